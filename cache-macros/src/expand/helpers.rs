//! What `helpers` adds: a type of the function's name, or for a method, functions beside it.

use proc_macro2::{Ident, Span, TokenStream};
use quote::{format_ident, quote};
use syn::{Pat, ext::IdentExt};

use super::{
    allow_lints, imports,
    invalidate::{self, declare},
    local, look, parameters, settings, site, terms,
};
use crate::{generics, model::Model, parameters::Parameter, tokens::has_impl_trait};

/// The name of a helper.
fn named(model: &Model, helper: &str) -> Ident {
    match model.is_associated {
        true => format_ident!("{}_{helper}", model.function.sig.ident.unraw()),
        false => format_ident!("{helper}"),
    }
}

/// The name of one of the functions that give the static, the marker and the settings.
fn hidden(model: &Model, item: &str) -> Ident {
    match model.is_associated {
        true => format_ident!("__vc_{item}_{}", model.function.sig.ident.unraw()),
        false => format_ident!("__vc_{item}"),
    }
}

/// How the function and its helpers reach the static, the marker and the settings that they share.
pub(super) fn shared_with_function(model: &Model) -> [TokenStream; 3] {
    let (name, arguments) = (&model.function.sig.ident, type_arguments(model));
    let owner = if model.is_associated {
        quote!(Self)
    } else {
        quote!(#name)
    };
    let [site, marker, settings] = ["site", "marker", "settings"].map(|item| hidden(model, item));
    let opaque = opaque_bindings(model)
        .map(|(conditions, name)| quote!(#conditions __vc::Argument::of(&#name)));
    [
        quote!(#owner::#site()),
        quote!(#owner::#marker #arguments (#(#opaque),*)),
        quote!(#owner::#settings #arguments),
    ]
}

pub(super) fn own_site(model: &Model) -> TokenStream {
    let site = hidden(model, "site");
    quote!(Self::#site())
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

pub(super) fn type_arguments(model: &Model) -> TokenStream {
    let names = generics::declared(&model.function.sig.generics);
    quote!(::<#(#names),*>)
}

/// The engine has each operation under two names.
fn engine(model: &Model, name: &str) -> Ident {
    format_ident!("{name}{}", if model.is_async { "_async" } else { "" })
}

pub(super) fn expand(model: &Model) -> TokenStream {
    let allow = allow_lints();
    let allow = quote!(#allow #[allow(deprecated, non_snake_case, unreachable_pub)]);
    let methods = shared_items(model)
        .into_iter()
        .chain(removing(model))
        .chain(calling(model))
        .chain(looking(model));
    if model.is_associated {
        return quote!(#(#allow #methods)*);
    }
    let (visibility, ident) = (&model.function.vis, &model.function.sig.ident);
    let about = format!("Controls the cache of the function `{ident}`.");
    quote! {
        #[doc = #about]
        #[allow(non_camel_case_types, dead_code, unreachable_pub, clippy::pedantic)]
        #[derive(::core::clone::Clone, ::core::marker::Copy, ::core::fmt::Debug)]
        #visibility enum #ident {}

        #allow
        impl #ident { #(#methods)* }
    }
}

fn shared_items(model: &Model) -> [TokenStream; 3] {
    let (krate, imports, generics) = (&model.krate, imports(model), &model.function.sig.generics);
    let (bounds, site) = (&generics.where_clause, site(model));
    let [site_name, marker_name, settings_name] =
        ["site", "marker", "settings"].map(|item| hidden(model, item));
    let settings = settings(model).unwrap_or(quote!(__vc::Settings::DEFAULT));
    let opaque = opaque_bindings(model).map(|(conditions, _)| quote!(#conditions _: #krate::__private::Argument<impl ::core::marker::Sized>));
    [
        quote!(fn #site_name() -> &'static #krate::__private::Site { #imports #site }),
        quote!(fn #marker_name #generics (#(#opaque),*) -> impl ::core::marker::Copy #bounds { || () }),
        quote!(fn #settings_name #generics () -> #krate::__private::Settings #bounds { #imports #settings }),
    ]
}

/// `invalidate`, `clear` and `stats`.
fn removing(model: &Model) -> [TokenStream; 3] {
    let (krate, imports, visibility, site) = (
        &model.krate,
        imports(model),
        &model.function.vis,
        own_site(model),
    );
    let (asyncness, awaited) = (
        model.is_async.then(|| quote!(async)),
        model.is_async.then(|| quote!(.await)),
    );
    let [invalidate_name, clear_name, stats_name] =
        ["invalidate", "clear", "stats"].map(|it| named(model, it));
    let [invalidate, clear] = ["invalidate", "clear"].map(|name| engine(model, name));
    let invalidate::Method {
        generics,
        inputs,
        invalidation,
    } = invalidate::method(model);
    let (bounds, found, done) = (
        &generics.where_clause,
        local("found"),
        quote!(::core::result::Result<(), #krate::Error>),
    );
    [
        quote! {
            /// Invalidates the result of one key, and all that depends on it.
            ///
            /// # Errors
            /// If the store fails. It has then taken effect in this process.
            #visibility #asyncness fn #invalidate_name #generics (#(#inputs),*) -> #done #bounds {
                #imports
                let #found = { #invalidation };
                #found.#invalidate() #awaited
            }
        },
        quote! {
            /// Invalidates all results, and all that depends on them.
            ///
            /// # Errors
            /// If the store fails. It has then taken effect in this process.
            #visibility #asyncness fn #clear_name() -> #done {
                #krate::__private::#clear(#site) #awaited
            }
        },
        quote! {
            /// What the function has done since the program began.
            #visibility fn #stats_name() -> #krate::Stats {
                #krate::__private::stats(#site)
            }
        },
    ]
}

/// The helpers that call the function itself.
fn calling(model: &Model) -> Vec<TokenStream> {
    let (krate, output, site) = (&model.krate, &model.declared_output, own_site(model));
    let with = |helper: &str,
                about: &str,
                (through, intent): (&str, &str),
                returned: TokenStream| {
        let (through, intent) = (engine(model, through), format_ident!("{intent}"));
        forward(
            model,
            (helper, about),
            &model.inputs,
            &returned,
            |arguments| {
                let call = call(model, arguments);
                let (call, awaited) = if model.is_async {
                    (call, quote!(.await))
                } else {
                    (quote!(move || #call), quote!())
                };
                quote!(#krate::__private::#through(#site, #krate::__private::Intent::#intent, #call) #awaited)
            },
        )
    };
    let mut methods = vec![
        with(
            "refresh",
            "Invalidates the result and computes it again. Its dependents go.",
            ("with_intent", "Refresh"),
            quote!(#output),
        ),
        with(
            "prime",
            "Computes the result again while others get the old one, which stays if this run fails.",
            ("with_intent", "Prime"),
            quote!(#output),
        ),
        with(
            "uncached",
            "Runs the body and leaves the cache alone.",
            ("with_intent", "Bypass"),
            quote!(#output),
        ),
    ];
    methods.push(match &model.batch {
        None => with(
            "with_outcome",
            "Calls the function, and tells where its answer came from.",
            ("with_outcome", "Call"),
            quote!((#output, #krate::Outcome)),
        ),
        Some(batch) => {
            let returned = quote!(<#output as #krate::__private::BatchResult>::One);
            forward(
                model,
                ("one", "Calls the function for one element."),
                &model.parameters,
                &returned,
                |mut arguments| {
                    let element = &batch.element;
                    let place = model
                        .parameters
                        .iter()
                        .position(|it| it.binds(element))
                        .unwrap_or(0);
                    arguments[place] = quote!(&[#element]);
                    let (call, awaited) = (
                        call(model, arguments),
                        model.is_async.then(|| quote!(.await)),
                    );
                    quote!(#krate::__private::BatchResult::into_one(#call #awaited))
                },
            )
        }
    });
    methods
}

/// `explain` and `peek`, which look as the function does and never run its body.
fn looking(model: &Model) -> Vec<TokenStream> {
    let (krate, output, site) = (&model.krate, &model.declared_output, own_site(model));
    let bypassed = model
        .options
        .bypass_if
        .as_ref()
        .map_or(quote!(false), |bypass| quote!(#bypass));
    let [shape, found, miss] = ["shape", "found", "miss"].map(local);
    let label = syn::Lifetime::new("'__vc_look", Span::mixed_site());
    let method = |helper: &str,
                  intent: TokenStream,
                  returned: TokenStream,
                  context: TokenStream| {
        let (visibility, generics) = (&model.function.vis, &model.function.sig.generics);
        let (name, bounds, imports) =
            (named(model, helper), &generics.where_clause, imports(model));
        let infer = model.is_opaque.then(|| {
            let arguments = model
                .inputs
                .iter()
                .map(|it| plain_name(it).unwrap_or(quote!(__vc::absent())));
            let (by_call, call) = (engine(model, "by_call"), call(model, arguments.collect()));
            quote!(if false { #shape.#by_call(#call) })
        });
        let look = look(
            model,
            &quote!(__vc::Intent::#intent),
            Some(infer.unwrap_or_default()),
            &quote!(break #label ::core::option::Option::None),
        );
        let (inputs, terms, parameters) = (
            model.parameters.iter().map(declare),
            terms(model),
            parameters(model),
        );
        let helper = format_ident!("{helper}");
        let finish = quote!(__vc::Miss::#helper(#found, #context, #parameters));
        let (asyncness, finish) = if model.is_async {
            (quote!(async), quote!(#finish.await))
        } else {
            (quote!(), quote!(__vc::now(#finish)))
        };
        quote! {
            #visibility #asyncness fn #name #generics (#(#inputs),*) -> #returned #bounds {
                #imports
                let #found = #label: {
                    #look
                    match #found {
                        __vc::FirstLook::Miss(mut #miss) => { #terms ::core::option::Option::Some(#miss) }
                        __vc::FirstLook::Answer(_) => ::core::option::Option::None,
                    }
                };
                #finish
            }
        }
    };
    let explain = method(
        "explain",
        quote!(Explain),
        quote!(#krate::Explanation),
        quote!((#site.name(), #bypassed)),
    );
    let mut methods = vec![
        quote!(#[doc = "Tells whether a call would hit, if not why, and what its result depends on."] #explain),
    ];
    if model.batch.is_none() {
        let peek = method(
            "peek",
            quote!(Peek),
            quote!(::core::option::Option<#output>),
            bypassed.clone(),
        );
        methods.push(quote!(#[doc = "The cached answer if there is a valid one. It never runs the body."] #peek));
    }
    methods
}

/// A call of the function itself.
pub(super) fn call(model: &Model, arguments: Vec<TokenStream>) -> TokenStream {
    let syn::Signature { ident, safety, .. } = &model.function.sig;
    let arguments = model
        .inputs
        .iter()
        .zip(arguments)
        .map(|(Parameter { conditions, .. }, it)| quote!(#conditions #it));
    // With this hygiene, no parameter hides it.
    let mut function = ident.clone();
    function.set_span(Span::mixed_site());
    let (owner, types) = (
        model.is_associated.then(|| quote!(Self::)),
        type_arguments(model),
    );
    let call = quote!(#owner #function #types(#(#arguments),*));
    if quote!(#safety).is_empty() {
        call
    } else {
        quote!((#safety { #call }))
    }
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

/// A helper with these parameters, whose `body` is given their names.
fn forward(
    model: &Model,
    (helper, about): (&str, &str),
    parameters: &[Parameter],
    returned: &TokenStream,
    body: impl FnOnce(Vec<TokenStream>) -> TokenStream,
) -> TokenStream {
    let (
        visibility,
        syn::Signature {
            safety, generics, ..
        },
    ) = (&model.function.vis, &model.function.sig);
    let numbered = |number: usize| format_ident!("argument{number}", span = Span::mixed_site());
    let name = |(number, it): (usize, &Parameter)| {
        plain_name(it).unwrap_or_else(|| quote::ToTokens::into_token_stream(numbered(number)))
    };
    let names: Vec<_> = parameters.iter().enumerate().map(name).collect();
    let inputs = parameters
        .iter()
        .zip(&names)
        .map(|(Parameter { conditions, ty, .. }, name)| quote!(#conditions #name: #ty));
    let (helper, bounds, body) = (
        named(model, helper),
        &generics.where_clause,
        body(names.clone()),
    );
    let asyncness = model.is_async.then(|| quote!(async));
    quote!(#[doc = #about] #visibility #asyncness #safety fn #helper #generics (#(#inputs),*) -> #returned #bounds { #body })
}
