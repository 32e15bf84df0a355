//! The function's static, and the options that hold for all of its calls.

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::Expr;

use super::{at, restore, some};
use crate::{model::Model, tokens::bare, version::Check};

/// A block that holds the function's static, and gives a reference to it.
pub(super) fn site(model: &Model) -> TokenStream {
    let Model { options, code, .. } = model;
    let flag = |name: &str, is_set: bool| {
        let name = format_ident!("{name}");
        is_set.then(|| quote!(#name: true,))
    };
    let flags = [
        flag("persist", options.has("persist")),
        flag(
            "is_keyed",
            options.has("helpers") || options.has("refresh_after"),
        ),
        flag(
            "has_computed_version",
            model.versions.iter().any(|it| it.check != Check::Plain),
        ),
        flag("no_audit", options.has("no_audit")),
    ];
    let name = options
        .name
        .as_ref()
        .map(|name| quote!(name: ::core::option::Option::Some(#name),));
    let revision = options.revision.as_ref().map(|revision| {
        let revision = some(
            (!options.is_bound_to_build()).then(|| quote!((#revision) as ::core::primitive::u64)),
        );
        quote!(revision: #revision,)
    });
    let environment = Some(&model.environment)
        .filter(|it| !it.is_empty())
        .map(|it| quote!(environment: const { &[#(#it),*] },));
    let settings = settings(model).filter(|_| has_literal_settings(model));
    let settings = settings.map(|it| quote!(settings: ::core::option::Option::Some(&#it),));
    let restorer = restore::expand(model);
    let restore = restorer
        .as_ref()
        .map(|_| quote!(restore: ::core::option::Option::Some(__vc_restore),));
    quote! {{
        enum __vc_path {}
        #restorer
        static __VC_SITE: __vc::Site = __vc::Site::new(__vc::Definition {
            path: ::core::any::type_name::<__vc_path>,
            place: ::core::concat!(::core::file!(), ":", ::core::line!(), ":", ::core::column!()),
            code: #code,
            #name #settings #revision #environment #restore #(#flags)*
            ..__vc::Definition::DEFAULT
        });
        __vc::enlist!(__vc::VERSIONED_CACHE_SITES, &__vc::Site, &__VC_SITE);
        &__VC_SITE
    }}
}

/// The options that hold for all calls, if any is given.
pub(super) fn settings(model: &Model) -> Option<TokenStream> {
    let options = &model.options;
    let fields = options.constants().filter_map(|(option, value)| {
        let field = format_ident!("{option}");
        let value = match (option, bare(value)) {
            ("name" | "revision", _) => return None,
            // Arithmetic on literals must be done in `usize`, but a constant may be of any width.
            ("capacity" | "max_memory", Expr::Path(_) | Expr::Unary(_)) => {
                quote_spanned!(at(value)=> __vc::Count::count(#value))
            }
            ("capacity" | "max_memory", _) => quote!(#value),
            _ => quote_spanned!(at(value)=> __vc::IntoTtl::into_ttl(#value)),
        };
        let value = if ["capacity", "refresh_after", "idle"].contains(&option) {
            some(Some(value))
        } else {
            value
        };
        Some(quote!(#field: #value,))
    });
    let lru = options.has("policy").then(|| quote!(lru: true,));
    let fields: TokenStream = fields.chain(lru).collect();
    (!fields.is_empty()).then(|| quote!(__vc::Settings { #fields ..__vc::Settings::DEFAULT }))
}

/// Whether the settings are a constant that the static can hold. That spares each function a closure.
pub(super) fn has_literal_settings(model: &Model) -> bool {
    model
        .options
        .constants()
        .all(|(option, value)| match option {
            "name" | "revision" => true,
            "capacity" | "max_memory" => matches!(value, Expr::Lit(_)),
            _ => false,
        })
}
