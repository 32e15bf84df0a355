//! Statements that borrow a call's key, and leave it in the local `key`.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote, quote_spanned};
use syn::{Expr, Index, Type};

use super::{at, local};
use crate::{
    model::Model,
    parameters::{self, Parameter},
    tokens::{bare, bare_type, name},
};

/// Picks how to keep what `reference` points to.
pub(super) fn keeping(reference: &impl ToTokens, culprit: &impl ToTokens) -> TokenStream {
    quote_spanned!(at(culprit)=> (&&&&&__vc::Argument::of(#reference)).keeping())
}

pub(super) fn of_call(model: &Model) -> TokenStream {
    let parts = match &model.options.key {
        Some(key) => parts_of_option(key, &model.parameters),
        None => parts_of(&model.parameters),
    };
    with_tenant(
        parts,
        model.options.tenant.as_ref().map(ToTokens::to_token_stream),
    )
}

/// Puts the tenant before the parts that the statements `parts` add.
pub(super) fn with_tenant(parts: TokenStream, tenant: Option<TokenStream>) -> TokenStream {
    let (key, text) = (local("key"), local("tenant"));
    let tenant = tenant.map(|tenant| {
        let part = part(&quote!(), &text, None);
        quote_spanned! {at(&tenant)=>
            let #text = __vc::Tenant::of(&(#tenant));
            let #text = #text.text();
            #part
        }
    });
    quote!(let #key = (); #parts #tenant)
}

pub(super) fn parts_of(parameters: &[Parameter]) -> TokenStream {
    let parts = parameters.iter().rev().flat_map(|parameter| {
        let bindings = parameter.key_bindings().rev();
        bindings.map(|binding| part(&parameter.conditions, &binding.name, binding.ty.as_ref()))
    });
    parts.collect()
}

pub(super) fn parts_of_option(key: &Expr, parameters: &[Parameter]) -> TokenStream {
    match bare(key) {
        Expr::Tuple(tuple) => tuple
            .elems
            .iter()
            .rev()
            .map(|it| parts_of_option(it, parameters))
            .collect(),
        key => {
            let binding = name(key).and_then(|name| parameters::find(parameters, name));
            part(
                &quote!(),
                key,
                binding.and_then(|binding| binding.ty.as_ref()),
            )
        }
    }
}

/// Puts `value` at the front of the key. A tuple goes in piece by piece, so that it may hold
/// references and floats.
fn part(conditions: &TokenStream, value: &dyn ToTokens, ty: Option<&Type>) -> TokenStream {
    if let Some(Type::Tuple(tuple)) = ty.map(bare_type) {
        let pieces = tuple.elems.iter().enumerate().rev().map(|(index, ty)| {
            let index = Index::from(index);
            part(conditions, &quote!(#value.#index), Some(ty))
        });
        return pieces.collect();
    }
    let (key, argument) = (local("key"), local("argument"));
    let keeping = keeping(&argument, &value);
    quote_spanned! {at(&value)=>
        #conditions let #argument = &(#value);
        #conditions let #key = (__vc::view(#keeping, #argument), #key);
    }
}

/// A path of `depends_on` that moves no parameter.
pub(super) fn borrowed_path(path: &Expr) -> TokenStream {
    match bare(path) {
        Expr::Tuple(tuple) => {
            let segments = tuple.elems.iter();
            quote!((#(&(#segments),)*))
        }
        Expr::Path(_) | Expr::Field(_) => quote!(::core::clone::Clone::clone(&#path)),
        _ => quote!(#path),
    }
}
