//! Small questions about tokens and expressions.

use proc_macro2::{Delimiter, Group, Ident, Spacing, TokenStream, TokenTree};
use quote::ToTokens;
use syn::{
    Expr, Type, UnOp,
    ext::IdentExt,
    visit_mut::{self, VisitMut},
};

/// `expr` without parentheses, and without the invisible ones of `macro_rules!`.
pub(crate) fn bare(mut expr: &Expr) -> &Expr {
    loop {
        expr = match expr {
            Expr::Group(inner) => &inner.expr,
            Expr::Paren(inner) => &inner.expr,
            _ => return expr,
        }
    }
}

pub(crate) fn bare_type(mut ty: &Type) -> &Type {
    loop {
        ty = match ty {
            Type::Group(inner) => &inner.elem,
            Type::Paren(inner) => &inner.elem,
            _ => return ty,
        }
    }
}

/// What `expr` borrows or dereferences.
pub(crate) fn referent(mut expr: &Expr) -> &Expr {
    loop {
        expr = match bare(expr) {
            Expr::Reference(inner) => &inner.expr,
            Expr::Unary(inner) if matches!(inner.op, UnOp::Deref(_)) => &inner.expr,
            other => return other,
        }
    }
}

/// The name, if `expr` is nothing else.
pub(crate) fn name(expr: &Expr) -> Option<&Ident> {
    match bare(expr) {
        Expr::Path(path) if path.qself.is_none() => path.path.get_ident(),
        _ => None,
    }
}

/// The elements of a tuple, with those of the tuples within it. Any other expression is its own.
pub(crate) fn elements(expr: &Expr) -> Vec<&Expr> {
    match bare(expr) {
        Expr::Tuple(tuple) => tuple.elems.iter().flat_map(elements).collect(),
        expr => vec![expr],
    }
}

pub(crate) fn same_name(a: &Ident, b: &Ident) -> bool {
    a.unraw() == b.unraw()
}

/// The names in `tokens` that stand for themselves: not fields, methods or later parts of a path.
pub(crate) fn names(tokens: &impl ToTokens) -> Vec<Ident> {
    fn collect(tokens: TokenStream, found: &mut Vec<Ident>) {
        let mut before = String::new();
        let mut tokens = tokens.into_iter().peekable();
        while let Some(token) = tokens.next() {
            let leads_a_path = matches!(tokens.peek(), Some(TokenTree::Punct(it)) if it.as_char() == ':' && it.spacing() == Spacing::Joint);
            match token {
                TokenTree::Punct(punct) => {
                    before.push(punct.as_char());
                    continue;
                }
                TokenTree::Group(group) => collect(group.stream(), found),
                TokenTree::Ident(_) if before.ends_with('.') && !before.ends_with("..") => {}
                TokenTree::Ident(_) if before.ends_with("::") => {}
                TokenTree::Ident(module) if leads_a_path && module == "self" => {}
                TokenTree::Ident(name) => found.push(name),
                // A format string can name a parameter too.
                TokenTree::Literal(literal) => {
                    let text = literal.to_string();
                    let inside = text
                        .split('{')
                        .skip(1)
                        .filter_map(|rest| rest.split([':', '}']).next());
                    found.extend(inside.filter_map(|name| syn::parse_str::<Ident>(name).ok()));
                }
            }
            before.clear();
        }
    }
    let mut found = Vec::new();
    collect(tokens.to_token_stream(), &mut found);
    found
}

pub(crate) fn has_impl_trait(ty: &Type) -> bool {
    names(ty).iter().any(|name| name == "impl")
}

/// Whether `expr` has a `?` or `.await`, which tie it to the function that it is written for.
pub(crate) fn needs_its_function(expr: &Expr) -> bool {
    struct Search(bool);
    impl VisitMut for Search {
        fn visit_expr_mut(&mut self, expr: &mut Expr) {
            match expr {
                Expr::Try(_) | Expr::Await(_) | Expr::Return(_) => self.0 = true,
                Expr::Closure(_) | Expr::Async(_) => {}
                _ => visit_mut::visit_expr_mut(self, expr),
            }
        }
    }
    let mut search = Search(false);
    search.visit_expr_mut(&mut expr.clone());
    search.0
}

/// The block that `tokens` end in.
pub(crate) fn last_block(tokens: &TokenStream) -> Option<Group> {
    match tokens.clone().into_iter().last()? {
        TokenTree::Group(group) if group.delimiter() == Delimiter::None => {
            last_block(&group.stream())
        }
        TokenTree::Group(group) if group.delimiter() == Delimiter::Brace => Some(group),
        _ => None,
    }
}

/// The known word nearest to a mistyped one, if any is near.
pub(crate) fn nearest<'a>(
    typed: &str,
    known: impl IntoIterator<Item = &'a str>,
) -> Option<&'a str> {
    let typed = typed.to_lowercase();
    let distances = known
        .into_iter()
        .map(|word| (strsim::damerau_levenshtein(&typed, word), word));
    let near = distances.filter(|&(distance, word)| distance <= word.len().div_ceil(3));
    near.min().map(|(_, word)| word)
}
