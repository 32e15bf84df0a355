//! The `version` option, taken apart.

use proc_macro2::{Ident, TokenStream};
use quote::{ToTokens, quote};
use syn::{Error, Expr, Result, Type};

use crate::{
    parameters::{self, Parameter, Role},
    tokens::{bare, name, referent},
};

pub(crate) struct Version {
    pub(crate) callee: Callee,
    /// A method's receiver comes first.
    pub(crate) arguments: Vec<Argument>,
    pub(crate) awaited: Option<TokenStream>,
    pub(crate) fallible: bool,
    /// The whole option, for errors to point at.
    pub(crate) expr: Expr,
}

pub(crate) enum Callee {
    Function(Expr),
    /// The name, and any type arguments.
    Method(Ident, Option<TokenStream>),
}

pub(crate) struct Argument {
    pub(crate) expr: Expr,
    /// `Key` if it is part of the slot, which is all but a bare skipped parameter or handle.
    pub(crate) role: Role,
    /// Passing it as written would move a parameter that the body needs.
    pub(crate) moves: bool,
}

impl Version {
    pub(crate) fn new(whole: &Expr, parameters: &[Parameter], is_async: bool) -> Result<Self> {
        let (mut expr, mut awaited) = (bare(whole), None);
        let fallible = matches!(expr, Expr::Try(_));
        if let Expr::Try(attempt) = expr {
            expr = bare(&attempt.expr);
        }
        if let Expr::Await(syn::ExprAwait {
            base,
            dot_token,
            await_token,
            ..
        }) = expr
        {
            if !is_async {
                let problem = "an async version needs an `async fn`: make this function async";
                return Err(Error::new_spanned(await_token, problem));
            }
            (expr, awaited) = (bare(base), Some(quote!(#dot_token #await_token)));
        }
        let is_function = |callee: &Expr| {
            matches!(bare(callee), Expr::Path(_))
                && name(callee).is_none_or(|name| parameters::find(parameters, name).is_none())
        };
        let (callee, arguments) = match expr {
            _ if is_function(expr) => (Callee::Function(expr.clone()), vec![]),
            Expr::Call(call) if is_function(&call.func) => (
                Callee::Function(bare(&call.func).clone()),
                call.args.iter().collect(),
            ),
            Expr::MethodCall(call) => {
                let types = call.turbofish.as_ref().map(ToTokens::to_token_stream);
                let arguments = [&*call.receiver].into_iter().chain(&call.args).collect();
                (Callee::Method(call.method.clone(), types), arguments)
            }
            Expr::Lit(literal) => {
                let fix = match literal.lit {
                    syn::Lit::Int(_) => format!("revision = {}", literal.to_token_stream()),
                    _ => "revision = 2".into(),
                };
                let problem = format!(
                    "`version` names a function that is called at run time: for a constant, write `{fix}`"
                );
                return Err(Error::new_spanned(expr, problem));
            }
            _ => {
                let problem = "write `version = f` or `version = f(a, b)` with a function `f`; it may end in `.await`, `?` or both";
                return Err(Error::new_spanned(expr, problem));
            }
        };
        let arguments = arguments
            .into_iter()
            .map(|expr| Argument::new(expr, parameters))
            .collect();
        Ok(Self {
            callee,
            arguments,
            awaited,
            fallible,
            expr: whole.clone(),
        })
    }

    pub(crate) fn with_role(&self, role: Role) -> impl DoubleEndedIterator<Item = (usize, &Expr)> {
        let numbered = self.arguments.iter().enumerate();
        numbered
            .filter(move |(_, it)| it.role == role)
            .map(|(number, it)| (number, &it.expr))
    }

    /// Whether the slot has no argument but the tenant.
    pub(crate) fn is_sharded(&self, tenant: Option<&Expr>) -> bool {
        let text = |expr| referent(expr).to_token_stream().to_string();
        self.with_role(Role::Key)
            .all(|(_, argument)| Some(text(argument)) == tenant.map(text))
    }
}

impl Argument {
    fn new(expr: &Expr, parameters: &[Parameter]) -> Self {
        let binding = name(referent(expr)).and_then(|name| parameters::find(parameters, name));
        let by_value = binding.is_some_and(|it| !matches!(it.ty, Some(Type::Reference(_))));
        let role = binding.map_or(Role::Key, |binding| binding.role);
        Self {
            expr: expr.clone(),
            role,
            moves: by_value && name(expr).is_some(),
        }
    }
}
