//! The `version` option, taken apart.

use proc_macro2::{Ident, TokenStream};
use quote::{ToTokens, quote};
use syn::{Error, Expr, ExprMethodCall, Result, Type, UnOp};

use crate::{
    options::Options,
    parameters::{self, Binding, Parameter, Role},
    tokens::{bare, bare_type, elements, name, names, needs_its_function, referent, same_name},
    try_rewrite,
};

/// One version. A tuple has one for each element.
pub(crate) struct Version {
    pub(crate) element: u8,
    pub(crate) callee: Callee,
    /// A method's receiver comes first.
    pub(crate) arguments: Vec<Argument>,
    pub(crate) check: Check,
    pub(crate) awaited: Option<TokenStream>,
    pub(crate) fallible: bool,
    /// Keys of one tenant may have different slots, since `key` tells a skipped argument apart.
    is_per_key: bool,
    /// As it was written, for errors to point at.
    pub(crate) expr: Expr,
}

pub(crate) enum Callee {
    Function(Expr),
    /// The name, and any type arguments.
    Method(Ident, Option<TokenStream>),
    /// A method of something that no parameter gives, such as a static.
    MethodOfGlobal(Expr, Ident, Option<TokenStream>),
    /// Any other expression that uses no parameter. It is evaluated for each read.
    Expression(Expr),
}

/// What it takes to tell later whether the arguments are still the same.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Check {
    /// Nothing: they are parameters, their fields and constants.
    Plain,
    /// Evaluating them again, from kept parameters and handles.
    Computed,
    /// A parameter that isn't kept.
    Unrepeatable,
}

pub(crate) struct Argument {
    pub(crate) expr: Expr,
    /// `Key` if it is part of the slot, which is all but a bare skipped parameter or handle.
    pub(crate) role: Role,
    /// It runs no code, and so can't read data.
    pub(crate) is_plain: bool,
    /// Passing it as written would move a parameter that the body needs.
    pub(crate) moves: bool,
    /// The type of the parameter that it is, if that is written.
    pub(crate) declared: Option<Type>,
}

/// The versions of the option, in order.
pub(crate) fn all(
    options: &Options,
    parameters: &[Parameter],
    is_async: bool,
) -> Result<Vec<Version>> {
    let Some(whole) = &options.version else {
        return Ok(Vec::new());
    };
    let list = match elements(without_closure(whole)) {
        list if list.len() > usize::from(u8::MAX / 2) => {
            return Err(Error::new_spanned(
                whole,
                "a tuple has at most 127 versions",
            ));
        }
        list if !list.is_empty() && matches!(without_closure(whole), Expr::Tuple(_)) => list,
        _ => vec![whole],
    };
    let is_in_tuple = !std::ptr::eq(list[0], whole);
    let version =
        |(element, expr)| Version::new((element, is_in_tuple), expr, options, parameters, is_async);
    (0..).zip(list).map(version).collect()
}

fn without_closure(expr: &Expr) -> &Expr {
    match bare(expr) {
        Expr::Closure(closure) if closure.inputs.is_empty() => bare(&closure.body),
        expr => expr,
    }
}

impl Version {
    fn new(
        (element, is_in_tuple): (u8, bool),
        whole: &Expr,
        options: &Options,
        parameters: &[Parameter],
        is_async: bool,
    ) -> Result<Self> {
        let (mut expr, mut awaited) = (without_closure(whole), None);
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
        let (callee, arguments) = match is_in_tuple && as_constant(expr).is_some() {
            true => (Callee::Expression(expr.clone()), vec![]),
            false => take_apart(expr, parameters)?,
        };
        let arguments: Vec<_> = arguments
            .into_iter()
            .map(|expr| Argument::new(expr, parameters))
            .collect();
        let check = check(&callee, &arguments, options, parameters);
        let mut version = Self {
            element,
            callee,
            arguments,
            check,
            awaited,
            fallible,
            is_per_key: false,
            expr: whole.clone(),
        };
        let mut in_key = options.key.iter().flat_map(elements);
        version.is_per_key = in_key
            .any(|it| version.is_told_apart_by(it) && !is_tenant(it, options.tenant.as_ref()));
        Ok(version)
    }

    pub(crate) fn with_role(&self, role: Role) -> impl DoubleEndedIterator<Item = (usize, &Expr)> {
        let numbered = self.arguments.iter().enumerate();
        numbered
            .filter(move |(_, it)| it.role == role)
            .map(|(number, it)| (number, &it.expr))
    }

    pub(crate) fn takes_skipped(&self) -> bool {
        self.with_role(Role::Skip).next().is_some()
    }

    /// The parameters in this role that its computed arguments use.
    pub(crate) fn computed_from<'a>(
        &self,
        parameters: &'a [Parameter],
        role: Role,
    ) -> Vec<&'a Binding> {
        let computed = self
            .arguments
            .iter()
            .filter(|it| !it.is_plain && self.check == Check::Computed);
        let used: Vec<_> = computed.flat_map(|it| names(&it.expr)).collect();
        let bindings = parameters.iter().flat_map(|it| &it.bindings);
        bindings
            .filter(|it| it.role == role && used.iter().any(|name| same_name(name, &it.name)))
            .collect()
    }

    /// Whether `expr` uses a skipped parameter or handle that this version takes whole.
    pub(crate) fn is_told_apart_by(&self, expr: &Expr) -> bool {
        let used = names(expr);
        let set_aside = self.arguments.iter().filter(|it| it.role != Role::Key);
        set_aside
            .filter_map(|it| name(referent(&it.expr)))
            .any(|it| used.iter().any(|name| same_name(name, it)))
    }

    /// Whether all keys of a tenant have one slot.
    pub(crate) fn is_sharded(&self, tenant: Option<&Expr>) -> bool {
        !self.is_per_key && self.with_role(Role::Key).all(|it| is_tenant(it.1, tenant))
    }
}

fn is_tenant(expr: &Expr, tenant: Option<&Expr>) -> bool {
    let text = |expr| referent(expr).to_token_stream().to_string();
    Some(text(expr)) == tenant.map(text)
}

fn check(
    callee: &Callee,
    arguments: &[Argument],
    options: &Options,
    parameters: &[Parameter],
) -> Check {
    let used = |argument: &Argument| {
        names(&argument.expr)
            .into_iter()
            .filter_map(|name| parameters::find(parameters, &name))
            .collect::<Vec<_>>()
    };
    // With the option `key`, a parameter that isn't in it is as good as skipped.
    let is_in_key = |binding: &Binding| {
        let is_it = |element: &&Expr| {
            name(referent(element)).is_some_and(|it| same_name(it, &binding.name))
        };
        binding.role == Role::Key
            && options
                .key
                .as_ref()
                .is_none_or(|key| elements(key).iter().any(is_it))
    };
    let is_known = |binding: &&Binding| binding.role == Role::Handle || is_in_key(binding);
    // A tuple is in the key piece by piece, so as a whole it may be of no type that can be kept.
    let is_tuple =
        |binding: &&Binding| binding.role == Role::Key && binding.ty.as_ref().is_some_and(is_tuple);
    // A method could read anything of its receiver, and a copy of that would never change.
    let receiver = arguments
        .first()
        .filter(|it| matches!(callee, Callee::Method(..)) && it.role == Role::Key);
    let mut computed = arguments.iter().filter(|it| !it.is_plain).peekable();
    if receiver.is_some_and(|it| !used(it).iter().all(is_known)) {
        Check::Unrepeatable
    } else if computed.peek().is_none() {
        Check::Plain
    } else if computed.all(|it| {
        used(it).iter().all(|it| is_known(it) && !is_tuple(it)) && try_rewrite::can_move(&it.expr)
    }) {
        Check::Computed
    } else {
        Check::Unrepeatable
    }
}

pub(crate) fn is_tuple(ty: &Type) -> bool {
    match bare_type(ty) {
        Type::Reference(reference) => is_tuple(&reference.elem),
        ty => matches!(ty, Type::Tuple(_)),
    }
}

/// What is called, and with which arguments.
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
    let types = |call: &ExprMethodCall| call.turbofish.as_ref().map(ToTokens::to_token_stream);
    Ok(match expr {
        _ if is_function(expr) => (Callee::Function(expr.clone()), vec![]),
        Expr::Call(call) if is_function(&call.func) => (
            Callee::Function(bare(&call.func).clone()),
            call.args.iter().collect(),
        ),
        _ if is_global(expr) && !matches!(expr, Expr::Closure(_)) => {
            (Callee::Expression(expr.clone()), vec![])
        }
        Expr::MethodCall(call) if is_global(&call.receiver) => (
            Callee::MethodOfGlobal((*call.receiver).clone(), call.method.clone(), types(call)),
            call.args.iter().collect(),
        ),
        Expr::MethodCall(call) if is_place(&call.receiver) => {
            let arguments = [&*call.receiver].into_iter().chain(&call.args).collect();
            (Callee::Method(call.method.clone(), types(call)), arguments)
        }
        _ => {
            let problem = "a version is one call, which may end in `.await`, `?` or both: move this into a function, and write `version = f(a, b)`";
            return Err(Error::new_spanned(expr, problem));
        }
    })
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
    root(expr).is_some()
}

fn root(expr: &Expr) -> Option<&Ident> {
    match referent(expr) {
        Expr::Field(field) => root(&field.base),
        other => name(other),
    }
}

/// Whether `expr` is made of literals, constants, parameters and their fields. A handle's field
/// doesn't count, since it is to be read from whichever handle is used later.
fn is_plain(expr: &Expr, parameters: &[Parameter]) -> bool {
    let binding = root(expr).and_then(|root| parameters::find(parameters, root));
    match bare(expr) {
        _ if binding.is_some() => binding.is_some_and(|it| it.role != Role::Handle),
        Expr::Lit(_) | Expr::Path(_) => true,
        Expr::Unary(negative) => matches!(
            (&negative.op, bare(&negative.expr)),
            (UnOp::Neg(_), Expr::Lit(_))
        ),
        Expr::Reference(reference) => is_plain(&reference.expr, parameters),
        Expr::Tuple(tuple) => tuple.elems.iter().all(|it| is_plain(it, parameters)),
        Expr::Array(array) => array.elems.iter().all(|it| is_plain(it, parameters)),
        _ => false,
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
            is_plain: role != Role::Key || is_plain(expr, parameters),
            declared: binding.and_then(|it| it.ty.clone()),
            moves: by_value && name(expr).is_some(),
        }
    }
}
