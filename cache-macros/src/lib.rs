//! The attribute of `versioned-cache`. Internal: depend on `versioned-cache`, whose API is stable.
//!
//! Options are parsed, checked against the function into a model, and the model is expanded.

mod boxed_future;
mod expand;
mod fingerprint;
mod literals;
mod model;
mod options;
mod parameters;
mod tokens;
mod version;

use proc_macro::TokenStream;
use syn::{Error, ItemFn};

#[allow(missing_docs, reason = "documented where it is re-exported")]
#[proc_macro_attribute]
pub fn versioned_cache(options: TokenStream, item: TokenStream) -> TokenStream {
    match try_expand(options, item.clone()) {
        Ok(expansion) => expansion.into(),
        // The function stays, so that its callers give no errors of their own.
        Err(error) => [error.into_compile_error().into(), item]
            .into_iter()
            .collect(),
    }
}

fn try_expand(options: TokenStream, item: TokenStream) -> syn::Result<proc_macro2::TokenStream> {
    let function: ItemFn = syn::parse(item).map_err(|error| {
        Error::new(
            error.span(),
            "`versioned_cache` goes on a function or method with a body",
        )
    })?;
    let model = model::Model::new(syn::parse(options)?, function)?;
    Ok(expand::function(&model))
}
