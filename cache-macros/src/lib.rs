//! The attribute of `versioned-cache`. Internal: depend on `versioned-cache`, whose API is stable.
//!
//! Options are parsed, checked against the function into a model, and the model is expanded.

mod batch;
mod boxed_future;
mod environment;
mod expand;
mod fingerprint;
mod foreign_options;
mod generics;
mod layout;
mod literals;
mod manual;
mod model;
mod options;
mod parameters;
mod placement;
mod tokens;
mod try_rewrite;
mod version;

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Error, ItemFn};

#[allow(missing_docs, reason = "documented where it is re-exported")]
#[proc_macro_attribute]
pub fn versioned_cache(
    options: proc_macro::TokenStream,
    item: proc_macro::TokenStream,
) -> proc_macro::TokenStream {
    let (options, item) = (TokenStream::from(options), TokenStream::from(item));
    let expansion =
        try_expand(&options, &item).unwrap_or_else(|error| refuse(&error, &options, &item));
    expansion.into()
}

/// The manual of `versioned-cache`, as modules for rustdoc.
#[doc(hidden)]
#[proc_macro]
pub fn manual(_: proc_macro::TokenStream) -> proc_macro::TokenStream {
    let expansion = manual::expand().unwrap_or_else(|error| {
        let problem = format!("cannot read the manual: {error}");
        quote!(::core::compile_error!(#problem);)
    });
    expansion.into()
}

/// The error, and the function as it was, so that its callers give no errors of their own.
fn refuse(error: &Error, options: &TokenStream, item: &TokenStream) -> TokenStream {
    let error = error.to_compile_error();
    let has_helpers = tokens::names(options).iter().any(|name| name == "helpers");
    match syn::parse2::<ItemFn>(item.clone()) {
        // A type that is an error has whatever methods are asked of it.
        Ok(ItemFn { vis, sig, .. }) if has_helpers && !placement::is_associated(&sig) => {
            let name = sig.ident;
            quote!(#[allow(non_camel_case_types)] #vis type #name = [(); { #error }]; #item)
        }
        _ => quote!(#error #item),
    }
}

fn try_expand(options: &TokenStream, item: &TokenStream) -> syn::Result<TokenStream> {
    let function: ItemFn = syn::parse2(item.clone()).map_err(|error| {
        let problem = "`versioned_cache` goes on a function or method with a body";
        match (
            tokens::names(item).iter().any(|it| it == "fn"),
            tokens::last_block(item),
        ) {
            (true, Some(_)) if error.to_string() != "expected `fn`" => error,
            _ => Error::new(error.span(), problem),
        }
    })?;
    let model = model::Model::new(
        syn::parse2(options.clone())?,
        function,
        tokens::last_block(item),
    )?;
    Ok(expand::function(&model))
}
