//! The function's parameters, and the part that each plays in the key.

use proc_macro2::{Ident, TokenStream};
use quote::ToTokens;
use syn::{
    Attribute, Error, FnArg, Pat, PatIdent, ReceiverKind, Result, Type, parse_quote,
    visit_mut::{self, VisitMut},
};

use crate::{
    options::Options,
    tokens::{bare_type, names, nearest, same_name},
};

/// Begins a name that the attribute gives to a `_`.
pub(crate) const UNNAMED: &str = "__vc_unnamed";

#[derive(Clone)]
pub(crate) struct Parameter {
    /// Its `#[cfg]` attributes.
    pub(crate) conditions: TokenStream,
    pub(crate) pattern: Pat,
    pub(crate) ty: Type,
    /// The names that its pattern binds. They are all that the body can see of it.
    pub(crate) bindings: Vec<Binding>,
}

#[derive(Clone)]
pub(crate) struct Binding {
    pub(crate) name: Ident,
    pub(crate) role: Role,
    /// `None` within a pattern.
    pub(crate) ty: Option<Type>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Key,
    Skip,
    Handle,
}

impl Parameter {
    pub(crate) fn new(input: &FnArg, options: &Options) -> Self {
        let (attributes, pattern, ty): (_, Pat, Type) = match input {
            FnArg::Typed(typed) => (&typed.attrs, (*typed.pat).clone(), (*typed.ty).clone()),
            FnArg::Receiver(receiver) => {
                let ty = match &receiver.kind {
                    ReceiverKind::Reference(and, _, mutability) => {
                        parse_quote!(#and #mutability Self)
                    }
                    ReceiverKind::Typed(_, ty) => (**ty).clone(),
                    _ => parse_quote!(Self),
                };
                let ident = receiver.self_token.into();
                let name = PatIdent {
                    attrs: vec![],
                    by_ref: None,
                    mutability: None,
                    ident,
                    subpat: None,
                };
                (&receiver.attrs, Pat::Ident(name), ty)
            }
        };
        let is_condition = |attribute: &&Attribute| attribute.path().is_ident("cfg");
        let conditions = attributes.iter().filter(is_condition);
        let conditions = quote::quote!(#(#conditions)*);
        let is_whole = matches!(&pattern, Pat::Ident(name) if name.by_ref.is_none());
        let bindings = bound_names(&pattern).into_iter().map(|name| {
            let is_in = |list: &[Ident]| list.iter().any(|listed| same_name(listed, &name));
            let role = match (is_in(&options.skip), is_in(&options.handle)) {
                _ if name.to_string().starts_with(UNNAMED) => Role::Skip,
                (true, _) => Role::Skip,
                (_, true) => Role::Handle,
                _ => Role::Key,
            };
            Binding {
                name,
                role,
                ty: is_whole.then(|| bare_type(&ty).clone()),
            }
        });
        Self {
            conditions,
            bindings: bindings.collect(),
            pattern,
            ty,
        }
    }

    pub(crate) fn binds(&self, name: &Ident) -> bool {
        self.bindings
            .iter()
            .any(|binding| same_name(&binding.name, name))
    }

    pub(crate) fn is_used_by(&self, tokens: &impl ToTokens) -> bool {
        names(tokens).iter().any(|name| self.binds(name))
    }

    pub(crate) fn key_bindings(&self) -> impl DoubleEndedIterator<Item = &Binding> {
        self.bindings
            .iter()
            .filter(|binding| binding.role == Role::Key)
    }
}

pub(crate) fn bound_names(pattern: &Pat) -> Vec<Ident> {
    struct Names(Vec<Ident>);
    impl VisitMut for Names {
        fn visit_pat_ident_mut(&mut self, pattern: &mut PatIdent) {
            self.0.push(pattern.ident.clone());
            visit_mut::visit_pat_ident_mut(self, pattern);
        }
    }
    let mut names = Names(Vec::new());
    names.visit_pat_mut(&mut pattern.clone());
    names.0
}

pub(crate) fn find<'a>(parameters: &'a [Parameter], name: &Ident) -> Option<&'a Binding> {
    parameters
        .iter()
        .flat_map(|it| &it.bindings)
        .find(|binding| same_name(&binding.name, name))
}

/// The skipped parameters and handles, in order.
pub(crate) fn set_aside(parameters: &[Parameter]) -> impl Iterator<Item = (&Parameter, &Binding)> {
    let bindings = parameters
        .iter()
        .flat_map(|it| it.bindings.iter().map(move |binding| (it, binding)));
    bindings.filter(|(_, binding)| binding.role != Role::Key)
}

/// The number of one of those.
pub(crate) fn number_aside(parameters: &[Parameter], name: &Ident) -> u8 {
    let place = set_aside(parameters).position(|(_, it)| same_name(&it.name, name));
    place
        .and_then(|place| place.try_into().ok())
        .unwrap_or(u8::MAX)
}

/// The `T` of a `&'static T`.
pub(crate) fn static_pointee(ty: &Type) -> Option<&Type> {
    match ty {
        Type::Reference(it) if it.lifetime.as_ref()?.ident == "static" => Some(&it.elem),
        _ => None,
    }
}

/// The first parameter that `tokens` use.
pub(crate) fn first_used(parameters: &[Parameter], tokens: &impl ToTokens) -> Option<Ident> {
    names(tokens)
        .into_iter()
        .find(|name| find(parameters, name).is_some())
}

pub(crate) fn check(parameters: &[Parameter], options: &Options) -> Result<()> {
    let bindings = || parameters.iter().flat_map(|parameter| &parameter.bindings);
    for listed in options.skip.iter().chain(&options.handle) {
        if find(parameters, listed).is_none() {
            let names: Vec<_> = bindings().map(|binding| binding.name.to_string()).collect();
            let fix = match nearest(&listed.to_string(), names.iter().map(String::as_str)) {
                Some(near) => format!("did you mean `{near}`?"),
                None if names.is_empty() => "the function has none".into(),
                None => format!("the parameters are `{}`", names.join("`, `")),
            };
            return Err(Error::new(
                listed.span(),
                format!("there is no parameter `{listed}`: {fix}"),
            ));
        }
    }
    if let Some(both) = options
        .handle
        .iter()
        .find(|it| options.skip.iter().any(|skip| same_name(skip, it)))
    {
        let problem = format!(
            "`{both}` is both skipped and a handle: `handle` alone leaves it out of the key"
        );
        return Err(Error::new(both.span(), problem));
    }
    for (option, value) in options.constants() {
        if let Some(name) = first_used(parameters, value) {
            let problem = format!(
                "`{option}` holds for all calls, so it cannot use the parameter `{name}`: give it a constant"
            );
            return Err(Error::new_spanned(value, problem));
        }
    }
    for Binding { name, role, ty } in bindings() {
        let is_kept = *role == Role::Handle
            || *role == Role::Key && (options.key.is_none() || options.reruns());
        if is_kept
            && matches!(ty, Some(Type::Reference(reference)) if reference.mutability.is_some())
        {
            let problem = format!(
                "`{name}` is `&mut`, and a hit would not change it: if that is fine, list it in `skip({name})`"
            );
            return Err(Error::new(name.span(), problem));
        }
    }
    check_rerun(parameters, options)
}

/// `refresh_after` and `cutoff` call the function again, which takes all of its arguments.
fn check_rerun(parameters: &[Parameter], options: &Options) -> Result<()> {
    if let (Some(_), Some(skipped)) = (options.given("refresh_after"), options.skip.first()) {
        let problem = format!(
            "`refresh_after` runs the body after the call has ended, when `{skipped}` is gone: keep it with `handle({skipped})`, or use `grace`"
        );
        return Err(Error::new(skipped.span(), problem));
    }
    let is_named = |it: &&Parameter| {
        matches!(&it.bindings[..], [only] if only.ty.is_some() && only.role != Role::Skip)
            && it.conditions.is_empty()
    };
    match parameters
        .iter()
        .find(|it| !is_named(it))
        .filter(|_| options.reruns() && options.skip.is_empty())
    {
        Some(it) => Err(Error::new_spanned(
            &it.pattern,
            "`refresh_after` and `cutoff` call the function again, so each parameter needs a plain name and no `cfg`",
        )),
        None => Ok(()),
    }
}
