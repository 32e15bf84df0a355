//! A function that makes a slot from stored arguments, so that after a restart a version can be
//! read without calling the cached function that it belongs to.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Expr, ExprLit, Lit};

use super::{absent_parameters, local, version};
use crate::{generics, model::Model, parameters::Role, tokens::bare};

pub(super) fn expand(model: &Model) -> Option<TokenStream> {
    let slot = model.version.as_ref()?;
    let all_kept = slot
        .arguments
        .iter()
        .all(|argument| argument.role == Role::Key);
    if !(slot.arguments.is_empty() || all_kept && model.options.has("persist")) {
        return None;
    }
    let parameters = absent_parameters(model, &slot.expr);
    if generics::are_used(&slot.expr, model)
        || generics::are_used(&parameters, model)
        || !slot.can_be_read_again()
        || slot.arguments.iter().any(|it| holds_text(&it.expr))
    {
        return None;
    }

    let [site, bytes, read, described, args] =
        ["site", "bytes", "read", "version", "args"].map(local);
    let (ways, kept) = (
        version::locals(slot, "keeping", Role::Key),
        version::locals(slot, "kept", Role::Key),
    );
    let (arguments, call) = (
        version::arguments(model, slot),
        version::call_again(slot, true),
    );
    let callee = version::bind_callee(slot);
    let describe = version::describe(model, slot, &quote!(::core::option::Option::None?));
    let reader = version::reader(slot);
    Some(quote! {
        fn __vc_restore(#site: &'static __vc::Site, #bytes: &[::core::primitive::u8]) -> ::core::option::Option<__vc::Slot> {
            let #ways = __vc::conjure(|| { #parameters #arguments #ways });
            #callee
            let #read = __vc::Read::never(async {
                // What can't be reached has its types inferred, but not its borrows checked.
                return ::core::option::Option::None;
                let #kept = __vc::absent_as(#ways);
                #call
            });
            #describe
            let #args = (&&#described.arguments()).recover(#bytes)?;
            ::core::option::Option::Some(#described.slot(#site, #args, #reader))
        }
    })
}

/// Whether `expr` is a tuple with a `&'static str`, which can't be read back from a store.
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
