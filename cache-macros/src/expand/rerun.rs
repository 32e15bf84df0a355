//! Code that calls a function again from kept arguments and handles, for `refresh_after` and `cutoff`.

use proc_macro2::{Ident, TokenStream};
use quote::{format_ident, quote, quote_spanned};

use super::{
    allow_lints, at, helpers, imports, key, list, local,
    slot::{self, Handles},
};
use crate::{
    generics,
    model::Model,
    parameters::{Binding, Role},
    try_rewrite,
};

fn bindings(model: &Model, role: Role) -> impl DoubleEndedIterator<Item = &Binding> {
    model
        .parameters
        .iter()
        .flat_map(|it| &it.bindings)
        .filter(move |it| it.role == role)
}

/// A `cutoff` function that needs a skipped parameter can't be called, so its callers run again.
pub(super) fn is_wanted(model: &Model) -> bool {
    model.options.reruns() && bindings(model, Role::Skip).next().is_none()
}

fn numbered(name: &str, number: usize) -> Ident {
    local(format_args!("own_{name}{number}"))
}

pub(super) fn locals(model: &Model, name: &str) -> TokenStream {
    list((0..bindings(model, Role::Key).count()).map(|number| numbered(name, number)))
}

/// Statements that pick how to keep each key parameter.
pub(super) fn pick_adapters(model: &Model) -> TokenStream {
    let pick = |(number, Binding { name, .. }): (usize, &Binding)| {
        let (argument, adapter) = (numbered("argument", number), numbered("adapter", number));
        let pick = key::adapter(&argument, name, false);
        quote!(let #argument = &#name; let #adapter = #pick;)
    };
    bindings(model, Role::Key).enumerate().map(pick).collect()
}

/// Statements that end in the slot, once the adapters have been picked. `args` gives the kept arguments.
pub(super) fn build(model: &Model, tag: &TokenStream, args: &TokenStream) -> TokenStream {
    let [site, described] = ["site", "version"].map(local);
    let handles = Handles(bindings(model, Role::Handle).collect());
    let mut keys = 0..;
    let arguments =
        model
            .parameters
            .iter()
            .flat_map(|it| &it.bindings)
            .map(|Binding { name, role, ty }| {
                if *role == Role::Handle {
                    return handles.lent(name);
                }
                let number = keys.next().unwrap_or(0);
                let locals = (&numbered("adapter", number), &numbered("kept", number));
                slot::lent(
                    name,
                    locals,
                    ty.as_ref(),
                    &quote!(::core::default::Default::default()),
                )
            });
    let (call, awaited) = (
        helpers::call(model, arguments.collect()),
        model.is_async.then(|| quote!(.await)),
    );
    let call = quote!(let _ = #call #awaited; ::core::option::Option::None);
    let reader = slot::reader(&described, model.is_async, &locals(model, "kept"), &call);
    let (adapters, begin) = (locals(model, "adapter"), slot::begin(args));
    let (keepers, kept) = (handles.keepers(model), handles.kept(model));
    quote! {
        let #described = __vc::Version::of_call(#site, #tag, #adapters);
        #keepers
        #begin.through([#(#kept),*]).read_by(#reader).build()
    }
}

/// Statements that end in the slot for the call at hand.
fn of_call(model: &Model) -> TokenStream {
    let views = list((0..bindings(model, Role::Key).count()).map(|number| {
        let (argument, adapter) = (numbered("argument", number), numbered("adapter", number));
        quote!(#adapter.view(#argument))
    }));
    let (pick, tag) = (pick_adapters(model), local("tag"));
    let slot = build(model, &quote!(#tag), &quote!(#views.own()));
    quote!(#pick #slot)
}

/// The compiler can't tell within an `async fn` whether its own future is `Send`, so for one of
/// those the slot is made by a function of its own.
fn separate_name(model: &Model) -> Option<Ident> {
    let signature = &model.function.sig;
    signature
        .asyncness
        .filter(|_| is_wanted(model))
        .map(|_| format_ident!("__vc_rerun_{}", signature.ident))
}

fn separate_function(model: &Model) -> Option<TokenStream> {
    let (name, krate, generics) = (
        separate_name(model)?,
        &model.krate,
        &model.function.sig.generics,
    );
    let [site, tag, this] = ["site", "tag", "self"].map(local);
    let (names, types): (Vec<_>, Vec<_>) = model
        .parameters
        .iter()
        .map(|it| (&it.bindings[0].name, &it.ty))
        .unzip();
    // Each is a reference to the parameter here, where the shared code expects the parameter.
    let slot = dereferenced(of_call(model), &names);
    let (allow, imports, bounds) = (allow_lints(), imports(model), &generics.where_clause);
    let (names, slot) = (
        try_rewrite::without_self(quote!(#(#names)*), &this).into_iter(),
        try_rewrite::without_self(slot, &this),
    );
    Some(quote! {
        #allow
        fn #name #generics (
            #site: &'static #krate::__private::Site,
            #tag: ::core::primitive::u64,
            #(#names: &(#types),)*
        ) -> #krate::__private::Slot #bounds {
            #imports
            #slot
        }
    })
}

/// `tokens` with `&*name` for each `&name`.
fn dereferenced(tokens: TokenStream, names: &[&Ident]) -> TokenStream {
    use proc_macro2::{Group, TokenTree};
    let mut is_borrowed = false;
    let each = |token: TokenTree| {
        let was_borrowed = std::mem::replace(
            &mut is_borrowed,
            matches!(&token, TokenTree::Punct(it) if it.as_char() == '&'),
        );
        match token {
            TokenTree::Ident(name) if was_borrowed && names.contains(&&name) => quote!(*#name),
            TokenTree::Group(group) => {
                let mut inner = Group::new(group.delimiter(), dereferenced(group.stream(), names));
                inner.set_span(group.span());
                quote!(#inner)
            }
            token => quote!(#token),
        }
    };
    tokens.into_iter().map(each).collect()
}

/// The item that goes beside an async method.
pub(super) fn sibling(model: &Model) -> Option<TokenStream> {
    model.is_associated.then(|| separate_function(model))?
}

/// A statement that gives the miss its slot.
pub(super) fn term(model: &Model) -> Option<TokenStream> {
    is_wanted(model).then_some(())?;
    let [miss, site, tag, function] = ["miss", "site", "tag", "function"].map(local);
    let own_tag = if is_generic(model) {
        quote!(#function.tag())
    } else {
        quote!(#site.tag())
    };
    let slot = match separate_name(model) {
        Some(name) => {
            let names = model.parameters.iter().map(|it| &it.bindings[0].name);
            let types = helpers::type_arguments(model);
            let (item, owner) = if model.is_associated {
                (None, quote!(Self::))
            } else {
                (separate_function(model), quote!())
            };
            quote!(#item #owner #name #types(#site, #tag, #(&#names),*))
        }
        None => of_call(model),
    };
    let slot = quote!({ let #tag = #own_tag; #slot });
    Some(match model.options.given("cutoff") {
        Some(option) => {
            quote_spanned!(at(option)=> #miss.cutoff(#slot, (&&#miss.value_type()).digester());)
        }
        None => quote!(#miss.rerun(#slot);),
    })
}

/// Whether the function may have several instances.
pub(super) fn is_generic(model: &Model) -> bool {
    let signature = &model.function.sig;
    model.is_associated
        || generics::declared(&signature.generics).next().is_some()
        || model
            .parameters
            .iter()
            .any(|it| crate::tokens::has_impl_trait(&it.ty))
}
