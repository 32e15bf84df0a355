//! The code that replaces a function: a static, a look for the result, and on a miss the body's run.
//!
//! The static and all other items lie in a block of their own, which the body can't see into. The
//! locals have mixed-site hygiene, so no parameter can clash with one.

mod helpers;
mod key;
mod restore;
mod version;

use proc_macro_crate::{FoundCrate, crate_name};
use proc_macro2::{Ident, Span, TokenStream};
use quote::{format_ident, quote, quote_spanned};
use syn::{Stmt, Type, spanned::Spanned};

use crate::model::Model;

/// A local of the expansion.
fn local(name: impl std::fmt::Display) -> Ident {
    format_ident!("__vc_{}", name.to_string(), span = Span::mixed_site())
}

/// Our tokens, but at `tokens` as far as errors are concerned.
fn at(tokens: &impl Spanned) -> Span {
    Span::mixed_site().located_at(tokens.span())
}

/// The path of the `versioned-cache` crate.
fn krate(model: &Model) -> TokenStream {
    match (&model.options.krate, crate_name("versioned-cache")) {
        (Some(path), _) => quote!(#path),
        (None, Ok(FoundCrate::Name(name))) => {
            let name = format_ident!("{name}");
            quote!(::#name)
        }
        (None, _) => quote!(::versioned_cache),
    }
}

/// What each block of the expansion begins with.
fn imports(model: &Model) -> TokenStream {
    let krate = krate(model);
    quote!(use #krate::__private::{self as __vc, probes::*};)
}

fn allow_lints() -> TokenStream {
    quote!(#[allow(unused, unused_qualifications, clippy::all, clippy::pedantic, clippy::nursery)])
}

pub(crate) fn function(model: &Model) -> TokenStream {
    let Model { body, output, .. } = model;
    let (miss, found, result) = (local("miss"), local("found"), local("result"));
    let (allow, imports) = (allow_lints(), imports(model));
    let bypass = model.options.bypass_if.as_ref();
    let intent = bypass.map_or(
        quote!(__vc::Intent::Call),
        |bypass| quote!(if #bypass { __vc::Intent::Bypass } else { __vc::Intent::Call }),
    );
    let (look, terms) = (look(model, &intent), terms(model));
    let run = if model.is_async {
        let statements = &body.stmts;
        // The first `return` gives the block its type, which `?` and coercions need.
        quote! {
            #miss.run_async(async move {
                #[allow(unreachable_code, clippy::all, clippy::pedantic)]
                if let ::core::option::Option::Some(#result) = ::core::option::Option::None::<#output> {
                    return #result;
                }
                #(#statements)*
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
    if let Some(patterns) = &model.boxed {
        cached = quote!(::std::boxed::Box::pin(async move { #(#patterns)* #cached }));
    }

    let mut function = model.function.clone();
    function.block.stmts = vec![Stmt::Expr(syn::Expr::Verbatim(cached), None)];
    let helpers = model.options.has("helpers").then(|| helpers::expand(model));
    quote!(#function #helpers)
}

/// Statements that leave the answer or the miss in the local `found`.
fn look(model: &Model, intent: &TokenStream) -> TokenStream {
    let Model {
        options, output, ..
    } = model;
    let [shape, key, function, found] = ["shape", "key", "function", "found"].map(local);
    let (site, settings) = match options.has("helpers") {
        true => helpers::site_and_settings(model),
        false => {
            let settings = settings(model);
            (site(model), quote!(|| #settings))
        }
    };
    let (none, err) = (options.has("cache_none"), options.has("cache_err"));
    let returns = quote_spanned!(at(output)=> __vc::Returns::<#output, #none, #err>::IT);
    let pick_shape = match output {
        Type::Infer(_) => quote!(AnyReturn::shape(&#shape)),
        _ => quote_spanned!(at(output)=> (&&#shape).shape()),
    };
    let pick_shape = match model.is_opaque {
        true => quote!(__vc::infer(&#shape, #pick_shape)),
        false => pick_shape,
    };
    let make_key = key::of_call(model);
    let find = match &model.version {
        Some(version) => version::find(model, version),
        None => quote!(let #found = #function.find();),
    };
    quote! {
        let #shape = #returns;
        let #shape = #pick_shape;
        #make_key
        let #function = __vc::Function::new(#site, #settings, #shape, #key, #intent);
        #find
    }
}

/// A block that holds the function's static, and gives a reference to it.
fn site(model: &Model) -> TokenStream {
    let Model { options, code, .. } = model;
    let some = |value: Option<TokenStream>| match value {
        Some(value) => quote!(::core::option::Option::Some(#value)),
        None => quote!(::core::option::Option::None),
    };
    let name = some(options.name.as_ref().map(|name| quote!(#name)));
    let revision = options
        .revision
        .as_ref()
        .map_or(quote!(0), |revision| quote!((#revision) as u64));
    let persist = options.has("persist");
    let restorer = restore::expand(model);
    let restore = some(restorer.as_ref().map(|_| quote!(__vc_restore)));
    quote! {{
        fn __vc_path() -> &'static str {
            ::core::any::type_name_of_val(&__vc_path)
        }
        #restorer
        static __VC_SITE: __vc::Site = __vc::Site::new(__vc::Source {
            name: #name,
            path: __vc_path,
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

fn settings(model: &Model) -> TokenStream {
    let options = &model.options;
    let field = |name: &str, value: &Option<syn::Expr>, convert: TokenStream| {
        let name = format_ident!("{name}");
        value
            .as_ref()
            .map(|value| quote_spanned!(at(value)=> #name: #convert(#value),))
    };
    let fields = [
        field("capacity", &options.capacity, quote!()),
        field("max_memory", &options.max_memory, quote!()),
        field("grace", &options.grace, quote!(__vc::IntoTtl::into_ttl)),
        field(
            "stale_if_error",
            &options.stale_if_error,
            quote!(__vc::IntoTtl::into_ttl),
        ),
        field(
            "max_wait",
            &options.max_wait,
            quote!(__vc::IntoTtl::into_ttl),
        ),
    ];
    let lru = options.has("policy");
    quote!(__vc::Settings { #(#fields)* lru: #lru, ..__vc::Settings::DEFAULT })
}

/// Statements that give the miss the options which a hit has no use for.
fn terms(model: &Model) -> TokenStream {
    let options = &model.options;
    let (miss, tenant, value) = (local("miss"), local("tenant"), local("value"));
    // The closure lets `f(&str)` take a `&String`.
    let callback = |f: &syn::Expr| match f {
        syn::Expr::Closure(_) => quote!(#f),
        _ => quote_spanned!(at(f)=> |#value| #f(#value)),
    };
    let mut terms = TokenStream::new();
    terms.extend(
        options
            .ttl
            .iter()
            .map(|ttl| quote_spanned!(at(ttl)=> #miss.ttl(#ttl);)),
    );
    terms.extend(options.depends_on.iter().map(|path| {
        let borrowed = key::borrowed_path(path);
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
    terms.extend(options.given("persist").map(|persist| match options.tenant {
        Some(_) => quote_spanned!(at(persist)=> #miss.persist(::core::option::Option::Some(#tenant));),
        None => quote_spanned!(at(persist)=> #miss.persist(::core::option::Option::None);),
    }));
    terms
}
