//! Undoes what formatting may do to code besides moving white space.

use std::mem;

use proc_macro2::{Delimiter, Group, Span, TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::{
    Abi, Arm, Block, Expr, ExprClosure, Item, Lit, LitStr, Macro, MacroDelimiter, Pat, Stmt, Type,
    UseTree, WhereClause,
    visit_mut::{self, VisitMut},
};

/// Gives all layouts of some code the same tokens, but for trailing commas and doc comments. The
/// result is for hashing, and may no longer compile.
pub(crate) struct OneLayout;

/// Follows the only element of a tuple, so that its comma doesn't count as a trailing one.
fn end_of_tuple() -> TokenStream {
    quote!(#)
}

impl VisitMut for OneLayout {
    fn visit_expr_mut(&mut self, expr: &mut Expr) {
        visit_mut::visit_expr_mut(self, expr);
        match expr {
            Expr::Tuple(tuple) if tuple.elems.len() == 1 => {
                tuple.elems.push(Expr::Verbatim(end_of_tuple()))
            }
            Expr::Paren(outer)
                if outer.attrs.is_empty() && matches!(*outer.expr, Expr::Paren(_)) =>
            {
                *expr = take(&mut outer.expr)
            }
            _ => {}
        }
    }

    fn visit_pat_mut(&mut self, pattern: &mut Pat) {
        visit_mut::visit_pat_mut(self, pattern);
        match pattern {
            Pat::Tuple(tuple) if tuple.elems.len() == 1 => {
                tuple.elems.push(Pat::Verbatim(end_of_tuple()))
            }
            Pat::Or(cases) => cases.leading_vert = None,
            _ => {}
        }
    }

    fn visit_type_mut(&mut self, ty: &mut Type) {
        visit_mut::visit_type_mut(self, ty);
        if let Type::Tuple(tuple) = ty
            && tuple.elems.len() == 1
        {
            tuple.elems.push(Type::Verbatim(end_of_tuple()));
        }
    }

    fn visit_arm_mut(&mut self, arm: &mut Arm) {
        visit_mut::visit_arm_mut(self, arm);
        unwrap_block(&mut arm.body);
        arm.comma = Some(Default::default());
    }

    fn visit_expr_closure_mut(&mut self, closure: &mut ExprClosure) {
        visit_mut::visit_expr_closure_mut(self, closure);
        unwrap_block(&mut closure.body);
    }

    fn visit_block_mut(&mut self, block: &mut Block) {
        visit_mut::visit_block_mut(self, block);
        let is_empty =
            |it: &Stmt| matches!(it, Stmt::Expr(Expr::Verbatim(tokens), _) if tokens.is_empty());
        block.stmts.retain(|statement| !is_empty(statement));
        let last = block.stmts.len().saturating_sub(1);
        for (place, statement) in block.stmts.iter_mut().enumerate() {
            match statement {
                Stmt::Expr(Expr::While(_) | Expr::ForLoop(_), semicolon) => *semicolon = None,
                Stmt::Expr(Expr::Return(_) | Expr::Break(_) | Expr::Continue(_), semicolon)
                    if place == last =>
                {
                    *semicolon = None
                }
                Stmt::Expr(Expr::Loop(_), semicolon) if place != last => *semicolon = None,
                _ => {}
            }
        }
        sort_imports(&mut block.stmts);
    }

    fn visit_where_clause_mut(&mut self, clause: &mut WhereClause) {
        visit_mut::visit_where_clause_mut(self, clause);
        clause.predicates.pop_punct();
    }

    fn visit_abi_mut(&mut self, abi: &mut Abi) {
        abi.name
            .get_or_insert_with(|| LitStr::new("C", Span::call_site()));
    }

    /// The indentation after a `\` at the end of a line is no part of a string.
    fn visit_lit_mut(&mut self, literal: &mut Lit) {
        if let Lit::Str(text) = literal
            && text.token().to_string().contains("\\\n")
        {
            *text = LitStr::new(&text.value(), Span::call_site());
        }
    }

    fn visit_use_tree_mut(&mut self, tree: &mut UseTree) {
        visit_mut::visit_use_tree_mut(self, tree);
        if let UseTree::Group(group) = tree {
            let mut items: Vec<_> = mem::take(&mut group.items).into_iter().collect();
            items.sort_by_cached_key(text);
            match &items[..] {
                [only] if text(only) != "self" => *tree = only.clone(),
                _ => group.items = items.into_iter().collect(),
            }
        }
    }

    /// Arguments are formatted if they read as those of a function, or of `vec!`.
    fn visit_macro_mut(&mut self, call: &mut Macro) {
        let tokens = &call.tokens;
        match syn::parse2(quote!([#tokens])) {
            Ok(mut arguments) => {
                self.visit_expr_mut(&mut arguments);
                call.tokens = arguments.into_token_stream();
            }
            Err(_) => call.tokens = mark_tuples(tokens.clone()),
        }
        call.delimiter = MacroDelimiter::Paren(Default::default());
    }
}

/// In tokens of unknown grammar, a trailing comma in parentheses may make a tuple.
fn mark_tuples(tokens: TokenStream) -> TokenStream {
    let mark = |token| match token {
        TokenTree::Group(group) => {
            let mut inside = mark_tuples(group.stream());
            if group.delimiter() == Delimiter::Parenthesis {
                inside.extend(end_of_tuple());
            }
            Group::new(group.delimiter(), inside).into()
        }
        other => other,
    };
    tokens.into_iter().map(mark).collect()
}

fn take(expr: &mut Expr) -> Expr {
    mem::replace(expr, Expr::PLACEHOLDER)
}

fn text(tokens: &impl ToTokens) -> String {
    tokens.to_token_stream().to_string()
}

/// Makes `{ x }` into `x`.
fn unwrap_block(body: &mut Expr) {
    while let Expr::Block(block) = body
        && block.attrs.is_empty()
        && block.label.is_none()
    {
        *body = match &mut block.block.stmts[..] {
            [Stmt::Expr(only, None)] => take(only),
            [Stmt::Macro(only)] if only.semi_token.is_none() => {
                Expr::Verbatim(only.to_token_stream())
            }
            _ => return,
        };
    }
}

fn sort_imports(statements: &mut [Stmt]) {
    let is_import = |statement: &Stmt| matches!(statement, Stmt::Item(Item::Use(_)));
    for run in statements.chunk_by_mut(|a, b| is_import(a) && is_import(b)) {
        if run.len() > 1 {
            run.sort_by_cached_key(text);
        }
    }
}
