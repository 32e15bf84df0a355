//! The code that replaces a function: a static, a look for the result, and on a miss the body's run.
//!
//! The static and all other items lie in a block of their own, which the body can't see into. The
//! locals have mixed-site hygiene, so no parameter can clash with one.

mod helpers;
mod invalidate;
mod key;
mod restore;
mod version;

use proc_macro2::{Ident, Span, TokenStream};
use quote::{ToTokens, format_ident, quote, quote_spanned};
use syn::{AttrStyle, Expr, ItemFn, Lifetime, Pat, Type, spanned::Spanned, visit_mut::VisitMut};

use crate::{
    boxed_future::Wrapper,
    model::Model,
    parameters::Parameter,
    tokens::{bare, bare_type},
};

/// A local of the expansion.
fn local(name: impl std::fmt::Display) -> Ident {
    format_ident!("__vc_{}", name.to_string(), span = Span::mixed_site())
}

/// Our tokens, but at `tokens` as far as errors are concerned.
fn at(tokens: &impl Spanned) -> Span {
    Span::mixed_site().located_at(tokens.span())
}

/// A local, but at `place` as far as errors are concerned.
fn blame(place: Span, local: &Ident) -> Ident {
    let mut local = local.clone();
    local.set_span(place);
    local
}

/// What each block of the expansion begins with.
fn imports(model: &Model) -> TokenStream {
    let krate = &model.krate;
    quote!(use #krate::__private::{self as __vc, probes::*};)
}

/// Declares the parameters that `tokens` use, for code that never runs and lies outside the function.
fn absent_parameters(model: &Model, tokens: &impl ToTokens) -> TokenStream {
    struct ElideLifetimes;
    impl VisitMut for ElideLifetimes {
        fn visit_lifetime_mut(&mut self, lifetime: &mut Lifetime) {
            if lifetime.ident != "static" {
                lifetime.ident = Ident::new("_", lifetime.ident.span());
            }
        }
    }
    let used = model.parameters.iter().filter(|it| it.is_used_by(tokens));
    let declare = |Parameter {
                       conditions,
                       pattern,
                       ty,
                       ..
                   }: &Parameter| {
        let mut ty = ty.clone();
        ElideLifetimes.visit_type_mut(&mut ty);
        quote!(#conditions let #pattern: #ty = __vc::absent();)
    };
    used.map(declare).collect()
}

fn allow_lints() -> TokenStream {
    quote!(#[allow(unused, unused_qualifications, non_camel_case_types, clippy::all, clippy::pedantic, clippy::nursery)])
}

pub(crate) fn function(model: &Model) -> TokenStream {
    let Model { body, output, .. } = model;
    let (miss, found, result) = (local("miss"), local("found"), local("result"));
    let (allow, imports) = (allow_lints(), imports(model));
    let bypass = model.options.bypass_if.as_ref();
    let intent = bypass.map_or(
        quote!(__vc::Intent::Call),
        |bypass| quote!(if (#bypass) { __vc::Intent::Bypass } else { __vc::Intent::Call }),
    );
    let (look, terms) = (look(model, &intent, None), terms(model));
    let run = if model.is_async {
        let statements = body.stream();
        // The first `return` gives the block its type, which `?` and coercions need.
        quote! {
            #miss.run_async(async move {
                #[allow(unreachable_code, clippy::all, clippy::pedantic)]
                if let ::core::option::Option::Some(#result) = ::core::option::Option::None::<#output> {
                    return #result;
                }
                #statements
            }).await
        }
    } else {
        quote!(#miss.run(move || #body))
    };
    let mut cached = quote! {
        #allow
        let #miss = {
            #imports
            #look
            let mut #miss = match #found {
                ::core::result::Result::Ok(#result) => return #result,
                ::core::result::Result::Err(#miss) => #miss,
            };
            #terms
            #miss
        };
        #run
    };
    if let Some(Wrapper { pin, patterns }) = &model.wrapper {
        cached = quote!(async move { #(#patterns)* #cached });
        cached = pin.iter().fold(cached, |future, pin| quote!(#pin(#future)));
    }

    let ItemFn {
        attrs,
        vis,
        sig,
        block,
        ..
    } = &model.function;
    let (inner, outer): (Vec<_>, Vec<_>) = attrs
        .iter()
        .partition(|it| matches!(it.style, AttrStyle::Inner(_)));
    let block = quote_spanned!(block.brace_token.span.join()=> { #(#inner)* #cached });
    let helpers = model.options.has("helpers").then(|| helpers::expand(model));
    quote!(#(#outer)* #vis #sig #block #helpers)
}

/// Statements that leave the answer or the miss in the local `found`. The statement `infer` may
/// settle the type of the local `shape`.
fn look(model: &Model, intent: &TokenStream, infer: Option<TokenStream>) -> TokenStream {
    let Model {
        options, output, ..
    } = model;
    let [site, shape, key, function, found] =
        ["site", "shape", "key", "function", "found"].map(local);
    let [get_site, marker, settings] = match options.has("helpers") {
        true => helpers::shared_with_function(model),
        false => {
            let settings =
                settings(model).map_or(quote!(__vc::Settings::defaults), |it| quote!(|| #it));
            [self::site(model), quote!(|| ()), settings]
        }
    };
    let (none, err) = (options.has("cache_none"), options.has("cache_err"));
    let here = at(&model.declared_output);
    let returns = blame(here, &shape);
    let pick_shape = match bare_type(output) {
        Type::Infer(_) => quote!(#shape.opaque()),
        // The body settles the type, so it can't be checked yet.
        _ if model.is_opaque => quote!((&&#shape).shape()),
        _ => quote_spanned!(here=> __vc::cacheable((&&#returns).shape())),
    };
    let make_key = key::of_call(model);
    let find = match &model.version {
        Some(version) => version::find(model, version),
        None => quote!(let #found = #function.find();),
    };
    quote! {
        let #shape = __vc::Returns::<#output, #none, #err>::IT;
        #infer
        let #shape = #pick_shape;
        #make_key
        let #site = #get_site;
        let #function = __vc::Function::new(#site, __vc::Marker::of(#marker), #settings, #shape, #key, #intent);
        #find
    }
}

/// A block that holds the function's static, and gives a reference to it.
fn site(model: &Model) -> TokenStream {
    let Model { options, code, .. } = model;
    let name = some(options.name.as_ref().map(|name| quote!(#name)));
    let revision = options.revision.as_ref().map_or(
        quote!(0),
        |revision| quote!((#revision) as ::core::primitive::u64),
    );
    let persist = options.has("persist");
    let restorer = restore::expand(model);
    let restore = some(restorer.as_ref().map(|_| quote!(__vc_restore)));
    quote! {{
        enum __vc_path {}
        #restorer
        static __VC_SITE: __vc::Site = __vc::Site::new(__vc::Source {
            name: #name,
            path: ::core::any::type_name::<__vc_path>,
            place: ::core::concat!(::core::file!(), ":", ::core::line!(), ":", ::core::column!()),
            code: #code,
            revision: #revision,
            persist: #persist,
            restore: #restore,
        });
        #[__vc::linkme::distributed_slice(__vc::VERSIONED_CACHE_SITES)]
        #[linkme(crate = __vc::linkme)]
        static __VC_LISTED: &__vc::Site = &__VC_SITE;
        &__VC_SITE
    }}
}

/// The options that hold for all calls, if any is given.
fn settings(model: &Model) -> Option<TokenStream> {
    let options = &model.options;
    let fields = options.constants().filter_map(|(option, value)| {
        let field = format_ident!("{option}");
        match (option, bare(value)) {
            ("name" | "revision", _) => None,
            // Arithmetic on literals must be done in `usize`, but a constant may be of any width.
            ("capacity" | "max_memory", Expr::Path(_)) => {
                Some(quote_spanned!(at(value)=> #field: __vc::Count::count(#value),))
            }
            ("capacity" | "max_memory", _) => Some(quote!(#field: #value,)),
            _ => Some(quote_spanned!(at(value)=> #field: __vc::IntoTtl::into_ttl(#value),)),
        }
    });
    let lru = options.has("policy").then(|| quote!(lru: true,));
    let fields: TokenStream = fields.chain(lru).collect();
    (!fields.is_empty()).then(|| quote!(__vc::Settings { #fields ..__vc::Settings::DEFAULT }))
}

/// The option `weigh` or `cache_if`, such that an `f(&str)` takes a `&String`.
fn callback(f: &Expr) -> TokenStream {
    let value = local("value");
    match bare(f) {
        Expr::Closure(closure) if !matches!(closure.inputs.first(), Some(Pat::Type(_))) => {
            quote!(#closure)
        }
        _ => quote_spanned!(at(f)=> |#value| (#f)(#value)),
    }
}

/// Statements that give the miss the options which a hit has no use for.
fn terms(model: &Model) -> TokenStream {
    let options = &model.options;
    let (miss, tenant) = (local("miss"), local("tenant"));
    let mut terms = TokenStream::new();
    terms.extend(
        options
            .ttl
            .iter()
            .map(|ttl| quote_spanned!(at(ttl)=> #miss.ttl(#ttl);)),
    );
    terms.extend(options.depends_on.iter().map(|path| {
        let borrowed = key::borrowed_path(path, model);
        quote_spanned!(at(path)=> #miss.depends_on(#borrowed);)
    }));
    terms.extend(
        options
            .weigh
            .iter()
            .map(callback)
            .map(|f| quote!(#miss.weigh(#f);)),
    );
    terms.extend(
        options
            .cache_if
            .iter()
            .map(callback)
            .map(|f| quote!(#miss.cache_if(#f);)),
    );
    terms.extend(
        options
            .tenant
            .iter()
            .map(|_| quote!(#miss.tenant(#tenant);)),
    );
    if options.has("persist") {
        let tenant = some(options.tenant.as_ref().map(|_| quote!(#tenant)));
        let here = at(&model.declared_output);
        let miss = blame(here, &miss);
        terms.extend(quote_spanned!(here=> #miss.persist(#tenant);));
    }
    terms
}

fn some(value: Option<TokenStream>) -> TokenStream {
    match value {
        Some(value) => quote!(::core::option::Option::Some(#value)),
        None => quote!(::core::option::Option::None),
    }
}
