//! The type of the function's name that `helpers` adds.

use proc_macro2::{Ident, Span, TokenStream};
use quote::{format_ident, quote};
use syn::{Expr, GenericParam, Pat};

use super::{allow_lints, imports, key, krate, local, look, settings, site, terms};
use crate::{
    model::Model,
    parameters::{self, Parameter},
    tokens::{bare, name, names},
};

/// How the function and its helpers reach the static and the settings that they share.
pub(super) fn site_and_settings(model: &Model) -> (TokenStream, TokenStream) {
    let (name, arguments) = (&model.function.sig.ident, type_arguments(model));
    (
        quote!(#name::__vc_site()),
        quote!(#name::__vc_settings #arguments),
    )
}

fn type_arguments(model: &Model) -> TokenStream {
    let names = model
        .function
        .sig
        .generics
        .params
        .iter()
        .filter_map(|parameter| match parameter {
            GenericParam::Type(parameter) => Some(&parameter.ident),
            GenericParam::Const(parameter) => Some(&parameter.ident),
            GenericParam::Lifetime(_) => None,
        });
    quote!(::<#(#names),*>)
}

pub(super) fn expand(model: &Model) -> TokenStream {
    let (visibility, signature) = (&model.function.vis, &model.function.sig);
    let syn::Signature {
        ident,
        asyncness,
        generics,
        ..
    } = signature;
    let bounds = &generics.where_clause;
    let (krate, imports, allow) = (krate(model), imports(model), allow_lints());
    let (site, settings) = (site(model), settings(model));
    let [key, found, miss] = ["key", "found", "miss"].map(local);
    let done = quote!(::core::result::Result<(), #krate::Error>);
    // The engine has each operation under two names.
    let engine = |name: &str| format_ident!("{name}{}", if model.is_async { "_async" } else { "" });
    let [invalidate, clear, explain] = ["invalidate", "clear", "explain"].map(engine);
    let awaited = asyncness.map(|_| quote!(.await));

    let (key_inputs, make_key) = key_inputs(model);
    let inputs = model.parameters.iter().map(declare);
    let (look, terms) = (look(model, &quote!(__vc::Intent::Explain)), terms(model));
    let bypassed = model
        .options
        .bypass_if
        .as_ref()
        .map_or(quote!(false), |bypass| quote!(#bypass));
    let refresh = forward(model, "refresh", &quote!(Refresh), &engine("with_intent"));
    let uncached = forward(model, "uncached", &quote!(Bypass), &engine("with_intent"));
    let about = format!("Controls the cache of the function `{ident}`.");
    quote! {
        #[doc = #about]
        #[allow(non_camel_case_types, dead_code, clippy::pedantic)]
        #[derive(Clone, Copy, Debug)]
        #visibility enum #ident {}

        #allow
        impl #ident {
            fn __vc_site() -> &'static #krate::__private::Site {
                #imports
                #site
            }

            fn __vc_settings #generics () -> #krate::__private::Settings #bounds {
                #imports
                #settings
            }

            /// Invalidates the result of one key, and all that depends on it.
            ///
            /// # Errors
            /// If the store fails. It has then taken effect in this process.
            #visibility #asyncness fn invalidate #generics (#(#key_inputs),*) -> #done #bounds {
                #imports
                let #found = { #make_key __vc::Invalidation::of(Self::__vc_site(), &#key) };
                #found.#invalidate() #awaited
            }

            /// Invalidates all results, and all that depends on them.
            ///
            /// # Errors
            /// If the store fails. It has then taken effect in this process.
            #visibility #asyncness fn clear() -> #done {
                #krate::__private::#clear(Self::__vc_site()) #awaited
            }

            /// Computes the result again and replaces the old one, whose dependents go.
            #refresh

            /// Runs the body and leaves the cache alone.
            #uncached

            /// Tells whether a call would hit, if not why, and what its result rests on.
            #visibility #asyncness fn explain #generics (#(#inputs),*) -> #krate::Explanation #bounds {
                #imports
                let #found = {
                    #look
                    let #found = #found.map_err(|mut #miss| { #terms #miss });
                    __vc::Miss::#explain(#found, Self::__vc_site().name(), #bypassed)
                };
                #found #awaited
            }

            /// What the function has done since the program began.
            #visibility fn stats() -> #krate::Stats {
                #krate::__private::stats(Self::__vc_site())
            }
        }
    }
}

fn declare(
    Parameter {
        conditions,
        pattern,
        ty,
        ..
    }: &Parameter,
) -> TokenStream {
    quote!(#conditions #pattern: #ty)
}

/// A method that calls the function itself, with an intent.
fn forward(model: &Model, method: &str, intent: &TokenStream, with_intent: &Ident) -> TokenStream {
    let (visibility, krate) = (&model.function.vis, krate(model));
    let syn::Signature {
        ident,
        asyncness,
        safety,
        generics,
        output,
        ..
    } = &model.function.sig;
    let (method, bounds) = (format_ident!("{method}"), &generics.where_clause);
    let named = model.parameters.iter().enumerate().map(
        |(
            number,
            Parameter {
                conditions,
                pattern,
                ty,
                ..
            },
        )| {
            let mut name = match pattern {
                Pat::Ident(pattern) => pattern.ident.clone(),
                _ => format_ident!("argument{number}"),
            };
            name.set_span(Span::mixed_site());
            (quote!(#conditions #name: #ty), quote!(#conditions #name))
        },
    );
    let (inputs, arguments): (Vec<_>, Vec<_>) = named.unzip();
    let types = type_arguments(model);
    let call = quote!(#safety { #ident #types(#(#arguments),*) });
    let (call, awaited) = if model.is_async {
        (call, quote!(.await))
    } else {
        (quote!(move || #call), quote!())
    };
    quote! {
        #visibility #asyncness #safety fn #method #generics (#(#inputs),*) #output #bounds {
            #krate::__private::#with_intent(Self::__vc_site(), #krate::__private::Intent::#intent, #call) #awaited
        }
    }
}

/// The parameters of `invalidate`, and the statements that make the key of them. The value of `key`
/// or `tenant` stands where the first parameter that it is made of did.
fn key_inputs(model: &Model) -> (Vec<TokenStream>, TokenStream) {
    let Model {
        options,
        parameters,
        ..
    } = model;
    let uses =
        |expr: &Expr, parameter: &Parameter| names(expr).iter().any(|name| parameter.binds(name));
    let place = |expr: &Expr| {
        parameters
            .iter()
            .position(|it| uses(expr, it))
            .unwrap_or(parameters.len())
    };
    let [key, given_key, given_tenant] = [local("key"), mixed("key"), mixed("tenant")];

    let mut inputs = Vec::new();
    let mut at_hand = Vec::new();
    let parts = match options
        .key
        .as_ref()
        .map(|option| (option, declared(option, parameters)))
    {
        None => {
            let in_key = parameters
                .iter()
                .enumerate()
                .filter(|(_, it)| it.key_bindings().next().is_some());
            for (place, parameter) in in_key {
                inputs.push((place, declare(parameter)));
                at_hand.extend(parameter.key_bindings().map(|binding| binding.name.clone()));
            }
            key::parts_of(parameters)
        }
        Some((option, Some((pattern, ty)))) => {
            inputs.push((place(option), quote!(#pattern: #ty)));
            at_hand = names(option);
            key::parts_of_option(option, parameters)
        }
        Some((option, None)) => {
            inputs.push((place(option), quote!(#given_key: impl ::core::hash::Hash)));
            quote!(let #key = &#given_key;)
        }
    };
    let tenant = options.tenant.as_ref().map(|tenant| {
        let mut needed = names(tenant)
            .into_iter()
            .filter(|name| parameters::find(parameters, name).is_some())
            .peekable();
        if needed.peek().is_some() && needed.all(|name| at_hand.contains(&name)) {
            return quote!(#tenant);
        }
        inputs.push((
            place(tenant),
            quote!(#given_tenant: impl ::core::fmt::Display),
        ));
        quote!(#given_tenant)
    });
    inputs.sort_by_key(|&(place, _)| place);
    (
        inputs.into_iter().map(|(_, input)| input).collect(),
        key::with_tenant(parts, tenant),
    )
}

fn mixed(name: &str) -> Ident {
    Ident::new(name, Span::mixed_site())
}

/// A pattern and a type for `key`, if it is made of whole parameters.
fn declared(key: &Expr, parameters: &[Parameter]) -> Option<(TokenStream, TokenStream)> {
    if let Expr::Tuple(tuple) = bare(key) {
        let elements: Option<Vec<_>> = tuple
            .elems
            .iter()
            .map(|it| declared(it, parameters))
            .collect();
        let (patterns, types): (Vec<_>, Vec<_>) = elements?.into_iter().unzip();
        return Some((quote!((#(#patterns,)*)), quote!((#(#types,)*))));
    }
    let name = name(key)?;
    let ty = parameters::find(parameters, name)?.ty.as_ref()?;
    Some((quote!(#name), quote!(#ty)))
}
