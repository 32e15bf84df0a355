//! A function that makes a slot from a record, so that after a restart a version can be read
//! without calling the cached function that it belongs to.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote};
use syn::{Expr, ExprLit, Lit, Type};

use super::{
    absent_parameters, local, rerun,
    slot::{self, Handles, Inputs},
    version,
};
use crate::{
    generics,
    model::Model,
    parameters::{Role, static_pointee},
    tokens::bare,
    version::{Check, Version},
};

pub(super) fn expand(model: &Model) -> Option<TokenStream> {
    let arms: TokenStream = model
        .versions
        .iter()
        .filter_map(|it| of_version(model, it))
        .chain(of_cutoff(model))
        .collect();
    let [site, stored] = ["site", "stored"].map(local);
    (!arms.is_empty()).then(|| {
        quote! {
            fn __vc_restore(#site: &'static __vc::Site, #stored: &__vc::StoredSlot<'_>) -> ::core::option::Option<__vc::Slot> {
                match #stored.element {
                    #arms
                    _ => ::core::option::Option::None,
                }
            }
        }
    })
}

fn of_version(model: &Model, version: &Version) -> Option<TokenStream> {
    let (handles, inputs) = (Handles::of(model, version), Inputs::of(model, version));
    let is_all_kept =
        handles.0.is_empty() && version.arguments.iter().all(|it| it.role == Role::Key);
    let parameters = absent_parameters(model, &version.expr);
    if !(version.arguments.is_empty() || is_all_kept && model.options.has("persist"))
        || version.check == Check::Unrepeatable
        || generics::are_used(&version.expr, model)
        || generics::are_used(&parameters, model)
        || version.arguments.iter().any(|it| holds_text(&it.expr))
        || inputs.declared_types().any(borrows_for_good)
    {
        return None;
    }
    let [stored, read, described] = ["stored", "read", "version"].map(local);
    let adapters = version::locals(version, "adapter");
    let on_failure = quote!(return ::core::option::Option::None);
    let (arguments, pick) = (
        version::arguments(model, version, Some(&on_failure)),
        inputs.pick_adapters(),
    );
    let (kept, call) = (
        version::locals(version, "kept"),
        slot::call_again(version, &handles, true),
    );
    let (callee, picked) = (version::bind_callee(version), inputs.locals("adapter"));
    let describe = version::describe(model, version, &quote!(__vc::none()?), &quote!(0));
    let args = quote!((&&#described.arguments()).recover(#stored.args)?);
    let kept_parameters =
        quote!((&&#described.computed_from(#picked).arguments()).recover(#stored.parameters?)?);
    let (element, slot) = (
        version.element,
        slot::build(model, version, &args, &kept_parameters),
    );
    Some(quote! {
        #element => {
            let (#adapters, __vc_inputs) = __vc::conjure(async { #parameters #arguments #pick ::core::option::Option::Some((#adapters, #picked)) });
            let #picked = __vc_inputs;
            #callee
            let #read = __vc::Read::never(async {
                // What can't be reached has its types inferred, but not its borrows checked.
                return ::core::option::Option::None;
                let #kept = __vc::absent_as(#adapters);
                #call
            });
            #describe
            ::core::option::Option::Some(#slot)
        }
    })
}

fn of_cutoff(model: &Model) -> Option<TokenStream> {
    let mut bindings = model.parameters.iter().flat_map(|it| &it.bindings);
    let is_all_kept =
        bindings.all(|it| it.role == Role::Key && !it.ty.as_ref().is_some_and(borrows_for_good));
    let is_stored = model.options.has("persist") || model.parameters.is_empty();
    (model.options.has("cutoff") && is_all_kept && is_stored && !rerun::is_generic(model))
        .then_some(())?;
    let [site, stored, described] = ["site", "stored", "version"].map(local);
    let patterns = model.parameters.iter().map(|it| &it.pattern);
    let parameters = absent_parameters(model, &quote!(#(#patterns),*));
    let (adapters, pick) = (rerun::locals(model, "adapter"), rerun::pick_adapters(model));
    let slot = rerun::build(
        model,
        &quote!(#site.tag()),
        &quote!((&&#described.arguments()).recover(#stored.args)?),
    );
    Some(quote! {
        __vc::Version::RERUN => {
            let #adapters = __vc::conjure(async { #parameters #pick ::core::option::Option::Some(#adapters) });
            ::core::option::Option::Some({ #slot })
        }
    })
}

/// Whether a type has a `&'static` within it, which can't be read back from a store.
fn borrows_for_good(ty: &Type) -> bool {
    static_pointee(ty)
        .unwrap_or(ty)
        .to_token_stream()
        .to_string()
        .contains("'static")
}

/// Whether `expr` is a tuple with a `&'static str`.
fn holds_text(expr: &Expr) -> bool {
    let is_text = |it: &Expr| {
        matches!(
            bare(it),
            Expr::Lit(ExprLit {
                lit: Lit::Str(_),
                ..
            })
        )
    };
    matches!(bare(expr), Expr::Tuple(tuple) if tuple.elems.iter().any(|it| is_text(it) || holds_text(it)))
}
