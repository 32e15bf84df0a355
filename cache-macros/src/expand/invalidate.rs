//! The parameters of `f::invalidate`, and the key that it makes of them.

use proc_macro2::{Ident, Span, TokenStream};
use quote::{format_ident, quote};
use syn::{Expr, GenericParam, Generics, parse_quote};

use super::{absent_parameters, key, local};
use crate::{
    generics,
    model::Model,
    parameters::{self, Parameter},
    tokens::{bare, name, names, needs_its_function, same_name},
};

pub(super) struct Method {
    pub(super) generics: Generics,
    pub(super) inputs: Vec<TokenStream>,
    /// Statements that end in the engine's `Invalidation`.
    pub(super) invalidation: TokenStream,
}

/// What the method is given, as far as that has been worked out.
struct Inputs<'a> {
    model: &'a Model,
    /// Whether the type parameters in `computed` are used. Without them a value must be `Hash`.
    takes_floats: bool,
    /// Each with the place of the parameter that it stands for.
    declarations: Vec<(usize, TokenStream)>,
    /// The function's own parameters among them.
    at_hand: Vec<Ident>,
    /// The statements that add each part of `key`, in order.
    parts: Vec<TokenStream>,
    /// For each part of `key` whose type can't be written, a type parameter for how it hashes.
    computed: Vec<Ident>,
}

pub(super) fn declare(parameter: &Parameter) -> TokenStream {
    let Parameter {
        conditions,
        pattern,
        ty,
        ..
    } = parameter;
    quote!(#conditions #pattern: #ty)
}

pub(super) fn method(model: &Model) -> Method {
    let (mut inputs, mut tenant) = Inputs::new(model, true);
    let dropped = inputs.unused_generics(tenant.as_ref());
    let mut generics = generics::without(&model.function.sig.generics, &dropped);
    // More type parameters would get in the way of naming the function's own.
    if generics::declared(&generics).next().is_some() {
        (inputs, tenant) = Inputs::new(model, false);
    } else {
        generics.params.extend(
            inputs
                .computed
                .iter()
                .map(|how| -> GenericParam { parse_quote!(#how) }),
        );
    }
    let Inputs {
        mut declarations,
        parts,
        computed,
        ..
    } = inputs;
    declarations.sort_by_key(|&(place, _)| place);
    let inputs = declarations.into_iter().map(|(_, it)| it).collect();

    let (key, make_key) = (
        local("key"),
        key::with_tenant(&parts.into_iter().rev().collect(), tenant),
    );
    let site = super::helpers::own_site(model);
    let invalidation = if computed.is_empty() {
        quote!(#make_key __vc::Invalidation::of(#site, &#key))
    } else {
        let key_type = key_type(model, &dropped);
        quote!(#make_key __vc::Invalidation::of_given(#site, &#key, #key_type))
    };
    Method {
        generics,
        inputs,
        invalidation,
    }
}

/// The value of `key` or `tenant` stands where the first parameter that it is made of did.
fn place(option: &Expr, model: &Model) -> usize {
    let first = model.parameters.iter().position(|it| it.is_used_by(option));
    first.unwrap_or(model.parameters.len())
}

/// The name of the type of a call's key, if the method has all that it takes to infer that.
fn key_type(model: &Model, dropped: &[&Ident]) -> TokenStream {
    let Some(option) = &model.options.key else {
        return super::some(None);
    };
    let parameters = absent_parameters(model, option);
    let is_unknown = |name: &Ident| name == "impl" || name == "self" || dropped.contains(&name);
    if needs_its_function(option) || names(&quote!(#parameters #option)).iter().any(is_unknown) {
        return super::some(None);
    }
    let tenant = model.options.tenant.as_ref().map(|_| quote!(""));
    let (key, make_key) = (local("key"), key::with_tenant(&key::parts(model), tenant));
    quote!(__vc::key_type(|| { #parameters #make_key __vc::kept_as(&#key) }))
}

impl<'a> Inputs<'a> {
    /// With them, an expression for the tenant.
    fn new(model: &'a Model, takes_floats: bool) -> (Self, Option<TokenStream>) {
        let mut inputs = Self {
            model,
            takes_floats,
            declarations: Vec::new(),
            at_hand: Vec::new(),
            parts: Vec::new(),
            computed: Vec::new(),
        };
        match &model.options.key {
            None => inputs.take_key_parameters(),
            Some(option) => {
                let (pattern, ty) = inputs.take_value(option);
                inputs
                    .declarations
                    .push((place(option, model), quote!(#pattern: #ty)));
            }
        }
        let tenant = model
            .options
            .tenant
            .as_ref()
            .map(|it| inputs.take_tenant(it));
        (inputs, tenant)
    }

    fn take_key_parameters(&mut self) {
        for (place, parameter) in self.model.parameters.iter().enumerate() {
            if parameter.key_bindings().next().is_some() {
                self.declarations.push((place, declare(parameter)));
                self.at_hand
                    .extend(parameter.key_bindings().map(|it| it.name.clone()));
            }
        }
        self.parts.push(key::parts(self.model));
    }

    /// A pattern and a type for the value of `key`, or of an element of it.
    fn take_value(&mut self, value: &Expr) -> (TokenStream, TokenStream) {
        if let Expr::Tuple(tuple) = bare(value) {
            let (patterns, types): (Vec<_>, Vec<_>) =
                tuple.elems.iter().map(|it| self.take_value(it)).unzip();
            return (quote!((#(#patterns,)*)), quote!((#(#types,)*)));
        }
        if let Some((name, ty)) = name(value).zip(key::declared(value, self.model))
            && !self.has(name)
            && name != "self"
        {
            self.at_hand.push(name.clone());
            self.parts.push(key::part_of_option(value, self.model));
            return (quote!(#name), quote!(#ty));
        }
        let (number, krate, key) = (self.computed.len(), &self.model.krate, local("key"));
        let given = format_ident!("key{number}", span = Span::mixed_site());
        let how = format_ident!("__VcHashing{number}");
        self.parts
            .push(quote!(let #key = (__vc::given(&#given), #key);));
        let ty = match self.takes_floats {
            true => quote!(impl #krate::__private::GivenKey<#how>),
            false => quote!(impl #krate::__private::GivenKey<#krate::__private::ByHash>),
        };
        self.computed.push(how);
        (quote!(#given), ty)
    }

    /// An expression for the tenant, which is one more input unless the others give it.
    fn take_tenant(&mut self, tenant: &Expr) -> TokenStream {
        let mut needed = names(tenant);
        needed.retain(|name| parameters::find(&self.model.parameters, name).is_some());
        if !needed.is_empty() && needed.iter().all(|name| self.has(name)) {
            return quote!(#tenant);
        }
        let given = Ident::new("tenant", Span::mixed_site());
        self.declarations.push((
            place(tenant, self.model),
            quote!(#given: impl ::core::fmt::Display),
        ));
        quote!(#given)
    }

    fn has(&self, name: &Ident) -> bool {
        self.at_hand.iter().any(|it| same_name(it, name))
    }

    /// The type parameters that a call infers from parameters which the method doesn't take.
    fn unused_generics(&self, tenant: Option<&TokenStream>) -> Vec<&'a Ident> {
        let declarations = self.declarations.iter().map(|(_, it)| it);
        let taken = names(&quote!(#(#declarations)* #tenant));
        let inferred: Vec<_> = self
            .model
            .parameters
            .iter()
            .flat_map(|it| names(&it.ty))
            .collect();
        let all = generics::declared(&self.model.function.sig.generics);
        all.filter(|name| inferred.contains(name) && !taken.contains(name))
            .collect()
    }
}
