//! The type of the function's name that `helpers` adds.

use proc_macro2::{Ident, Span, TokenStream};
use quote::{format_ident, quote};
use syn::Pat;

use super::{
    allow_lints, imports,
    invalidate::{self, declare},
    local, look, settings, site, terms,
};
use crate::{generics, model::Model, parameters::Parameter, tokens::has_impl_trait};

/// How the function and its helpers reach the static, the marker and the settings that they share.
pub(super) fn shared_with_function(model: &Model) -> [TokenStream; 3] {
    let (name, arguments) = (&model.function.sig.ident, type_arguments(model));
    let opaque = opaque_bindings(model)
        .map(|(conditions, name)| quote!(#conditions __vc::Argument::of(&#name)));
    [
        quote!(#name::__vc_site()),
        quote!(#name::__vc_marker #arguments (#(#opaque),*)),
        quote!(#name::__vc_settings #arguments),
    ]
}

/// The names whose types are type arguments too, though they can't be written.
fn opaque_bindings(model: &Model) -> impl Iterator<Item = (&TokenStream, &Ident)> {
    let opaque = model.parameters.iter().filter(|it| has_impl_trait(&it.ty));
    opaque.flat_map(|it| {
        it.bindings
            .iter()
            .map(|binding| (&it.conditions, &binding.name))
    })
}

fn type_arguments(model: &Model) -> TokenStream {
    let names = generics::declared(&model.function.sig.generics);
    quote!(::<#(#names),*>)
}

/// The engine has each operation under two names.
fn engine(model: &Model, name: &str) -> Ident {
    format_ident!("{name}{}", if model.is_async { "_async" } else { "" })
}

pub(super) fn expand(model: &Model) -> TokenStream {
    let (visibility, signature) = (&model.function.vis, &model.function.sig);
    let (ident, generics) = (&signature.ident, &signature.generics);
    let bounds = &generics.where_clause;
    let (krate, imports, allow) = (&model.krate, imports(model), allow_lints());
    let site = site(model);
    let settings = settings(model).unwrap_or(quote!(__vc::Settings::DEFAULT));
    let opaque = opaque_bindings(model).map(|(conditions, _)| quote!(#conditions _: #krate::__private::Argument<impl ::core::marker::Sized>));
    let [shape, found, miss] = ["shape", "found", "miss"].map(local);
    let done = quote!(::core::result::Result<(), #krate::Error>);
    let [invalidate, clear, explain, by_call] =
        ["invalidate", "clear", "explain", "by_call"].map(|name| engine(model, name));
    let asyncness = model.is_async.then(|| quote!(async));
    let awaited = model.is_async.then(|| quote!(.await));

    let invalidate::Method {
        generics: key_generics,
        inputs: key_inputs,
        invalidation,
    } = invalidate::method(model);
    let key_bounds = &key_generics.where_clause;
    let inputs = model.parameters.iter().map(declare);
    let infer = model.is_opaque.then(|| {
        let call = call(model, |_| quote!(__vc::absent()));
        quote!(if false { #shape.#by_call(#call) })
    });
    let (look, terms) = (
        look(model, &quote!(__vc::Intent::Explain), infer),
        terms(model),
    );
    let bypassed = model
        .options
        .bypass_if
        .as_ref()
        .map_or(quote!(false), |bypass| quote!(#bypass));
    let refresh = forward(model, "refresh", &quote!(Refresh));
    let uncached = forward(model, "uncached", &quote!(Bypass));
    let about = format!("Controls the cache of the function `{ident}`.");
    quote! {
        #[doc = #about]
        #[allow(non_camel_case_types, dead_code, unreachable_pub, clippy::pedantic)]
        #[derive(::core::clone::Clone, ::core::marker::Copy, ::core::fmt::Debug)]
        #visibility enum #ident {}

        #allow
        #[allow(deprecated, non_snake_case, unreachable_pub)]
        impl #ident {
            fn __vc_site() -> &'static #krate::__private::Site {
                #imports
                #site
            }

            fn __vc_marker #generics (#(#opaque),*) -> impl ::core::marker::Copy #bounds {
                || ()
            }

            fn __vc_settings #generics () -> #krate::__private::Settings #bounds {
                #imports
                #settings
            }

            /// Invalidates the result of one key, and all that depends on it.
            ///
            /// # Errors
            /// If the store fails. It has then taken effect in this process.
            #visibility #asyncness fn invalidate #key_generics (#(#key_inputs),*) -> #done #key_bounds {
                #imports
                let #found = { #invalidation };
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

/// A call of the function itself. `argument` gives one for each parameter that has no plain name.
fn call(model: &Model, argument: impl Fn(usize) -> TokenStream) -> TokenStream {
    let syn::Signature { ident, safety, .. } = &model.function.sig;
    let arguments = model.parameters.iter().enumerate().map(|(number, it)| {
        let (conditions, name) = (
            &it.conditions,
            plain_name(it).unwrap_or_else(|| argument(number)),
        );
        quote!(#conditions #name)
    });
    // With this hygiene, no parameter hides it.
    let mut function = ident.clone();
    function.set_span(Span::mixed_site());
    let types = type_arguments(model);
    quote!(#safety { #function #types(#(#arguments),*) })
}

fn plain_name(parameter: &Parameter) -> Option<TokenStream> {
    match &parameter.pattern {
        Pat::Ident(pattern) if pattern.by_ref.is_none() && pattern.subpat.is_none() => {
            let name = &pattern.ident;
            Some(quote!(#name))
        }
        _ => None,
    }
}

/// A method that calls the function itself, with an intent.
fn forward(model: &Model, method: &str, intent: &TokenStream) -> TokenStream {
    let Model {
        function,
        krate,
        declared_output,
        ..
    } = model;
    let (
        visibility,
        syn::Signature {
            safety, generics, ..
        },
    ) = (&function.vis, &function.sig);
    let (method, bounds) = (format_ident!("{method}"), &generics.where_clause);
    let numbered = |number: usize| {
        let name = format_ident!("argument{number}", span = Span::mixed_site());
        quote!(#name)
    };
    let inputs = model.parameters.iter().enumerate().map(|(number, it)| {
        let Parameter { conditions, ty, .. } = it;
        let name = plain_name(it).unwrap_or_else(|| numbered(number));
        quote!(#conditions #name: #ty)
    });
    let (call, with_intent) = (call(model, numbered), engine(model, "with_intent"));
    let (asyncness, call, awaited) = match model.is_async {
        true => (quote!(async), call, quote!(.await)),
        false => (quote!(), quote!(move || #call), quote!()),
    };
    quote! {
        #visibility #asyncness #safety fn #method #generics (#(#inputs),*) -> #declared_output #bounds {
            #krate::__private::#with_intent(Self::__vc_site(), #krate::__private::Intent::#intent, #call) #awaited
        }
    }
}
