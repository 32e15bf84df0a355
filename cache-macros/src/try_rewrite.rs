//! Moves an expression with `?` in it out of its function, into code that fails in another way.

use proc_macro2::{Group, Ident, TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::{
    Expr, Macro, Token,
    punctuated::Punctuated,
    visit_mut::{self, VisitMut},
};

struct Rewrite<'a> {
    on_failure: &'a TokenStream,
    /// It has a `return`, or a macro that may hide a `?`.
    is_stuck: bool,
}

impl VisitMut for Rewrite<'_> {
    fn visit_expr_mut(&mut self, expr: &mut Expr) {
        if matches!(expr, Expr::Closure(_) | Expr::Async(_)) {
            return;
        }
        visit_mut::visit_expr_mut(self, expr);
        self.is_stuck |= matches!(expr, Expr::Return(_));
        if let Expr::Try(attempt) = expr {
            let (tried, on_failure) = (&attempt.expr, self.on_failure);
            *expr = Expr::Verbatim(quote! {
                (match __vc::attempt(#tried).succeeded() {
                    ::core::option::Option::Some(__vc_value) => __vc_value,
                    ::core::option::Option::None => #on_failure,
                })
            });
        }
    }

    fn visit_macro_mut(&mut self, call: &mut Macro) {
        if !has_token(call.tokens.clone(), &|token| {
            token == "?" || token == "return"
        }) {
            return;
        }
        match call.parse_body_with(Punctuated::<Expr, Token![,]>::parse_terminated) {
            Ok(mut arguments) => {
                arguments.iter_mut().for_each(|it| self.visit_expr_mut(it));
                call.tokens = arguments.into_token_stream();
            }
            Err(_) => self.is_stuck = true,
        }
    }
}

fn has_token(tokens: TokenStream, test: &dyn Fn(&str) -> bool) -> bool {
    tokens.into_iter().any(|token| match token {
        TokenTree::Group(group) => has_token(group.stream(), test),
        token => test(&token.to_string()),
    })
}

/// `expr`, which evaluates `on_failure` where a `?` would have returned.
pub(crate) fn rewritten(expr: &Expr, on_failure: &TokenStream) -> Expr {
    let mut expr = expr.clone();
    Rewrite {
        on_failure,
        is_stuck: false,
    }
    .visit_expr_mut(&mut expr);
    expr
}

pub(crate) fn can_move(expr: &Expr) -> bool {
    let mut rewrite = Rewrite {
        on_failure: &TokenStream::new(),
        is_stuck: false,
    };
    rewrite.visit_expr_mut(&mut expr.clone());
    // A format string's `self` can't be given another name.
    !rewrite.is_stuck && !has_token(expr.to_token_stream(), &|token| token.contains("{self"))
}

pub(crate) fn has_await(expr: &Expr) -> bool {
    has_token(expr.to_token_stream(), &|token| token == "await")
}

/// `tokens` with `name` in place of the parameter `self`.
pub(crate) fn without_self(tokens: TokenStream, name: &Ident) -> TokenStream {
    let mut tokens = tokens.into_iter().peekable();
    let mut renamed = TokenStream::new();
    while let Some(token) = tokens.next() {
        let leads_a_path =
            matches!(tokens.peek(), Some(TokenTree::Punct(it)) if it.as_char() == ':');
        renamed.extend([match token {
            TokenTree::Ident(ident) if ident == "self" && !leads_a_path => name.clone().into(),
            TokenTree::Group(group) => {
                let mut inner = Group::new(group.delimiter(), without_self(group.stream(), name));
                inner.set_span(group.span());
                inner.into()
            }
            token => token,
        }]);
    }
    renamed
}
