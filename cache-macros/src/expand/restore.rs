//! A function that makes a slot from stored arguments, so that after a restart a version can be
//! read without calling the cached function that it belongs to.

use std::fs;

use proc_macro2::{Ident, TokenStream};
use quote::quote;
use syn::{Lifetime, visit_mut::VisitMut};

use super::{local, version};
use crate::{
    model::Model,
    parameters::{Parameter, Role},
    tokens::names,
};

pub(super) fn expand(model: &Model) -> Option<TokenStream> {
    let slot = model.version.as_ref()?;
    let all_kept = slot
        .arguments
        .iter()
        .all(|argument| argument.role == Role::Key);
    if !(slot.arguments.is_empty() || all_kept && model.options.has("persist")) {
        return None;
    }
    let mentioned = names(&slot.expr);
    let is_needed = |parameter: &&Parameter| mentioned.iter().any(|name| parameter.binds(name));
    let parameters =
        model
            .parameters
            .iter()
            .filter(is_needed)
            .map(|Parameter { pattern, ty, .. }| {
                let mut ty = ty.clone();
                ElideLifetimes.visit_type_mut(&mut ty);
                quote!(let #pattern: #ty = __vc::absent();)
            });
    let parameters: TokenStream = parameters.collect();
    if mentioned
        .iter()
        .chain(&names(&parameters))
        .any(|name| is_generic(name, model))
    {
        return None;
    }

    let [site, bytes, read, described, args] =
        ["site", "bytes", "read", "version", "args"].map(local);
    let (ways, kept) = (
        version::locals(slot, "keeping", Role::Key),
        version::locals(slot, "kept", Role::Key),
    );
    let (arguments, call) = (version::arguments(slot), version::call_again(slot, true));
    let (callee, receiver) = (version::bind_callee(slot), version::receiver_type(slot));
    let describe = version::describe(model, slot, &quote!(::core::option::Option::None?));
    let reader = version::reader(slot);
    Some(quote! {
        fn __vc_restore(#site: &'static __vc::Site, #bytes: &[u8]) -> ::core::option::Option<__vc::Slot> {
            let #ways = __vc::conjure(|| { #parameters #arguments #ways });
            #callee
            #receiver
            let #read = __vc::Read::never(async { let #kept = __vc::absent_as(#ways); #call });
            #describe
            let #args = (&&#described.arguments()).recover(#bytes)?;
            ::core::option::Option::Some(#described.slot(#site, #args, #reader))
        }
    })
}

/// Whether a nested function would be unable to use this name.
fn is_generic(name: &Ident, model: &Model) -> bool {
    let generics = &model.function.sig.generics;
    let mut own = generics
        .type_params()
        .map(|it| &it.ident)
        .chain(generics.const_params().map(|it| &it.ident));
    ["self", "Self", "impl"].iter().any(|word| name == word)
        || own.any(|parameter| parameter == name)
        || name.to_string().starts_with(char::is_uppercase) && may_be_of_the_impl(name)
}

/// An attribute isn't shown the `impl` or trait around its function, so this asks whether any in
/// the file has a parameter of that name. A wrong "yes" costs a miss after a restart.
fn may_be_of_the_impl(name: &Ident) -> bool {
    let source = name
        .span()
        .unwrap()
        .local_file()
        .and_then(|file| fs::read_to_string(file).ok());
    let Some(source) = source else { return true };
    let name = name.to_string();
    let starts = source
        .match_indices("impl")
        .chain(source.match_indices("trait "));
    let headers = starts.map(|(at, keyword)| match keyword {
        "impl" => source[at + keyword.len()..].trim_start(),
        _ => source[at + keyword.len()..]
            .trim_start_matches(|it: char| it.is_alphanumeric() || "_$ ".contains(it)),
    });
    headers
        .filter_map(|header| header.strip_prefix('<'))
        .any(|list| declares(list, &name))
}

/// Whether a list of generic parameters, given from after its `<`, has one of this name.
fn declares(list: &str, name: &str) -> bool {
    let (mut depth, mut start) = (0, 0);
    for (at, character) in list.char_indices() {
        match character {
            '<' | '(' | '[' => depth += 1,
            '>' if list[..at].ends_with('-') => {}
            ',' | '>' if depth == 0 => {
                let declared = list[start..at]
                    .split([':', '='])
                    .next()
                    .and_then(|it| it.split_whitespace().last());
                if declared == Some(name) || character == '>' {
                    return declared == Some(name);
                }
                start = at + 1;
            }
            '>' | ')' | ']' => depth -= 1,
            '{' => break,
            _ => {}
        }
    }
    false
}

struct ElideLifetimes;

impl VisitMut for ElideLifetimes {
    fn visit_lifetime_mut(&mut self, lifetime: &mut Lifetime) {
        if lifetime.ident != "static" {
            lifetime.ident = Ident::new("_", lifetime.ident.span());
        }
    }
}
