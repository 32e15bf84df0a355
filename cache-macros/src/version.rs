//! The `version` option, taken apart.

use proc_macro2::{Ident, TokenStream};
use quote::{ToTokens, quote};
use syn::{
    Error, Expr, ExprMethodCall, Result, Type,
    visit_mut::{self, VisitMut},
};

use crate::{
    parameters::{self, Parameter, Role},
    tokens::{bare, name, needs_its_function, referent},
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
    /// A method of something that no parameter gives, such as a static, as far as its `(`.
    MethodOfGlobal(TokenStream),
    /// Any other expression that uses no parameter. It is evaluated for each read.
    Expression(Expr),
}

pub(crate) struct Argument {
    pub(crate) expr: Expr,
    /// `Key` if it is part of the slot, which is all but a bare skipped parameter or handle.
    pub(crate) role: Role,
    /// Passing it as written would move a parameter that the body needs.
    pub(crate) moves: bool,
    /// The type of the parameter that it is, if that is written.
    pub(crate) declared: Option<Type>,
}

impl Version {
    pub(crate) fn new(whole: &Expr, parameters: &[Parameter], is_async: bool) -> Result<Self> {
        let (mut expr, mut awaited) = (bare(whole), None);
        if let Expr::Closure(closure) = expr
            && closure.inputs.is_empty()
        {
            expr = bare(&closure.body);
        }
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
        let (callee, arguments) = take_apart(expr, parameters)?;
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

    /// Whether calling it again with the kept arguments tells if the version has changed.
    pub(crate) fn can_be_read_again(&self) -> bool {
        let is_kept = |it: &Argument| it.role != Role::Skip && !may_read_data(&it.expr);
        self.arguments.iter().all(is_kept)
    }

    /// Whether the slot has no argument but the tenant.
    pub(crate) fn is_sharded(&self, tenant: Option<&Expr>) -> bool {
        let text = |expr| referent(expr).to_token_stream().to_string();
        self.with_role(Role::Key)
            .all(|(_, argument)| Some(text(argument)) == tenant.map(text))
    }
}

/// What is called, and with which arguments.
///
/// Arguments are kept so that the version can be read again, while the rest is evaluated anew. So
/// `f(a).unwrap()` is refused: as a method of the argument `f(a)` it would never be seen to change.
fn take_apart<'a>(expr: &'a Expr, parameters: &[Parameter]) -> Result<(Callee, Vec<&'a Expr>)> {
    let is_global = |expr: &Expr| {
        parameters::first_used(parameters, expr).is_none() && !needs_its_function(expr)
    };
    let is_function = |callee: &Expr| match bare(callee) {
        Expr::Path(_) => {
            name(callee).is_none_or(|name| parameters::find(parameters, name).is_none())
        }
        _ => false,
    };
    if let Some(constant) = as_constant(expr) {
        let problem = format!(
            "`version` names a function that is called at run time: for a constant, write `revision = {constant}`"
        );
        return Err(Error::new_spanned(expr, problem));
    }
    if name(expr).is_some_and(|name| parameters::find(parameters, name).is_some()) {
        let problem = "a parameter is no version function: leave it in the key, where each value has a result of its own, and remove `version`";
        return Err(Error::new_spanned(expr, problem));
    }
    Ok(match expr {
        _ if is_function(expr) => (Callee::Function(expr.clone()), vec![]),
        Expr::Call(call) if is_function(&call.func) => (
            Callee::Function(bare(&call.func).clone()),
            call.args.iter().collect(),
        ),
        _ if is_global(expr) && !matches!(expr, Expr::Closure(_)) => {
            (Callee::Expression(expr.clone()), vec![])
        }
        Expr::MethodCall(ExprMethodCall {
            receiver,
            method,
            turbofish,
            args,
            ..
        }) if is_global(receiver) => (
            Callee::MethodOfGlobal(quote!((#receiver).#method #turbofish)),
            args.iter().collect(),
        ),
        Expr::MethodCall(call) if is_place(&call.receiver) => {
            let types = call.turbofish.as_ref().map(ToTokens::to_token_stream);
            let arguments = [&*call.receiver].into_iter().chain(&call.args).collect();
            (Callee::Method(call.method.clone(), types), arguments)
        }
        _ => {
            let problem = "a version is one call, which may end in `.await`, `?` or both: move this into a function, and write `version = f(a, b)`";
            return Err(Error::new_spanned(expr, problem));
        }
    })
}

/// Whether `expr` may be what really reads the version, as in `seconds(modified(path))`: it calls a
/// function other than a constructor, can fail or is awaited. Its kept value would never change.
fn may_read_data(expr: &Expr) -> bool {
    fn is_constructor(callee: &Expr) -> bool {
        let Expr::Path(callee) = bare(callee) else {
            return false;
        };
        callee.path.segments.last().is_some_and(|last| {
            let name = last.ident.to_string();
            name.starts_with(char::is_uppercase) || ["new", "from", "default"].contains(&&*name)
        })
    }
    struct Search(bool);
    impl VisitMut for Search {
        fn visit_expr_mut(&mut self, expr: &mut Expr) {
            self.0 |= matches!(expr, Expr::Call(call) if !is_constructor(&call.func));
            visit_mut::visit_expr_mut(self, expr);
        }
    }
    let mut search = Search(needs_its_function(expr));
    search.visit_expr_mut(&mut expr.clone());
    search.0
}

/// What `revision` should be, if `expr` is a literal or is named like a constant.
pub(crate) fn as_constant(expr: &Expr) -> Option<String> {
    match expr {
        Expr::Lit(literal) => Some(match &literal.lit {
            syn::Lit::Int(number) => number.to_string(),
            _ => "2".into(),
        }),
        Expr::Path(path) => {
            let last = path.path.segments.last()?.ident.to_string();
            let is_constant =
                last.contains(char::is_uppercase) && !last.contains(char::is_lowercase);
            is_constant.then(|| path.to_token_stream().to_string().replace(' ', ""))
        }
        _ => None,
    }
}

/// Whether `expr` is a name, or a field of one.
pub(crate) fn is_place(expr: &Expr) -> bool {
    match referent(expr) {
        Expr::Field(field) => is_place(&field.base),
        other => name(other).is_some(),
    }
}

impl Argument {
    /// The `T` of a parameter that is a `&'static T`.
    pub(crate) fn static_pointee(&self) -> Option<&Type> {
        match &self.declared {
            Some(Type::Reference(it)) if it.lifetime.as_ref()?.ident == "static" => Some(&it.elem),
            _ => None,
        }
    }

    fn new(expr: &Expr, parameters: &[Parameter]) -> Self {
        let binding = name(referent(expr)).and_then(|name| parameters::find(parameters, name));
        let by_value = binding.is_some_and(|it| !matches!(it.ty, Some(Type::Reference(_))));
        let role = binding.map_or(Role::Key, |binding| binding.role);
        Self {
            expr: expr.clone(),
            role,
            declared: binding.and_then(|it| it.ty.clone()),
            moves: by_value && name(expr).is_some(),
        }
    }
}
