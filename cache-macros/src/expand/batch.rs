//! The body of a `batch` function: a look for each element, and then runs for those that are left.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::{Pat, Type};

use super::{
    allow_lints, async_body, at, callback, imports, intent, local, look, parameters, terms,
};
use crate::{batch::Batch, model::Model, parameters::Parameter, tokens::bare_type};

pub(super) fn expand(model: &Model, Batch { element, slice }: &Batch) -> TokenStream {
    let [batch, found, miss, result, asked, returns] =
        ["batch", "found", "miss", "result", "asked", "returns"].map(local);
    let (krate, output, body) = (&model.krate, &model.output, &model.body);
    let (allow, imports, parameters) = (allow_lints(), imports(model), parameters(model));
    let (look, terms) = (
        look(model, &intent(model), None, &quote!(return #result)),
        terms(model),
    );
    let cache_if = model
        .options
        .cache_if
        .as_ref()
        .map(callback)
        .map(|test| quote!(#batch.cache_if(#test);));
    // Another caller's run may fail, and then the body runs once more for its elements.
    let copies = model
        .inputs
        .iter()
        .filter(|it| !matches!(bare_type(&it.ty), Type::Reference(_)))
        .map(copy);
    let (fetch, run) = match model.is_async {
        true => {
            let body = async_body(model);
            (
                quote!(#batch.fetch(#parameters).await),
                quote!(#batch.run_async(#returns, async #body).await),
            )
        }
        false => (
            quote!(#krate::__private::now(#batch.fetch(#parameters))),
            quote!(#batch.run(#returns, || #body)),
        ),
    };
    let new = quote_spanned!(at(&model.declared_output)=> #krate::__private::Batch::new(#returns, #slice));
    let all = quote! {
        let mut #batch = #new;
        #allow
        for #element in #slice {
            #imports
            let #element = ::core::clone::Clone::clone(#element);
            let #found = {
                #look
                match #found {
                    __vc::FirstLook::Miss(mut #miss) => { #terms __vc::FirstLook::Miss(#miss) }
                    #found => #found,
                }
            };
            #batch.add(#element, #found);
        }
        #cache_if
        loop {
            #fetch;
            let ::core::option::Option::Some(#asked) = #batch.asked() else {
                break #batch.finish(#returns);
            };
            let #slice = &#asked[..];
            #(#copies)*
            let #result = #run;
            if let ::core::option::Option::Some(#result) = #batch.commit(#result) {
                break #result;
            }
        }
    };
    // The first `return` gives the block its type, which a `?` in an option needs.
    let all = quote!({
        #allow
        if let ::core::option::Option::Some(#result) = ::core::option::Option::None::<#output> {
            return #result;
        }
        let #returns = ::core::marker::PhantomData::<#output>;
        #all
    });
    match model.is_async {
        true => quote!(#krate::__private::in_one_session_async(async move #all).await),
        false => quote!(#krate::__private::in_one_session(move || #all)),
    }
}

fn copy(
    Parameter {
        conditions,
        pattern,
        bindings,
        ..
    }: &Parameter,
) -> TokenStream {
    let mutability =
        matches!(pattern, Pat::Ident(it) if it.mutability.is_some()).then(|| quote!(mut));
    let names = bindings.iter().map(|it| &it.name);
    quote!(#(#conditions #[allow(unused, clippy::all, clippy::pedantic)] let #mutability #names = ::core::clone::Clone::clone(&#names);)*)
}
