//! Statements that borrow a call's key, and leave it in the local `key`.

use proc_macro2::{Ident, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::{Expr, Index, Type, spanned::Spanned};

use super::{at, blame, local};
use crate::{
    model::Model,
    parameters,
    tokens::{bare, bare_type, elements, name},
    version::Version,
};

/// Picks how to keep what `reference` points to.
pub(super) fn adapter(reference: &Ident, culprit: &impl ToTokens, stored: bool) -> TokenStream {
    let (here, stored) = (
        at(culprit),
        stored.then(|| quote_spanned!(at(culprit)=> .stored())),
    );
    let reference = blame(here, reference);
    quote_spanned!(here=> (&&&&&__vc::Argument::of(#reference)).adapter() #stored)
}

/// `expr`, and statements that keep alive the temporary which it borrows, as `f().as_str()` does.
/// Other temporaries are left to end at once, since one may be a lock's guard.
pub(super) fn with_owner(expr: &Expr) -> (TokenStream, Expr) {
    let is_view = |method: String| method.starts_with("as_") || method.starts_with("trim");
    let mut call = match bare(expr) {
        Expr::MethodCall(call) if is_view(call.method.to_string()) => call.clone(),
        _ => return (TokenStream::new(), expr.clone()),
    };
    let (mut statements, receiver) = with_owner(&call.receiver);
    if matches!(
        bare(&receiver),
        Expr::Call(_) | Expr::MethodCall(_) | Expr::Macro(_)
    ) {
        let owner = blame(at(expr), &local("owner"));
        statements.extend(quote!(let #owner = #receiver;));
        *call.receiver = Expr::Verbatim(quote!(#owner));
    }
    (statements, Expr::MethodCall(call))
}

/// Statements for the key of a call. They also collect each version's [`object_of`].
pub(super) fn of_call(model: &Model) -> TokenStream {
    let (key, options) = (local("key"), &model.options);
    let objects = |part: &Expr| -> TokenStream {
        let told = model
            .versions
            .iter()
            .filter(|version| version.is_told_apart_by(part));
        // A tuple goes into the key piece by piece.
        let is_whole = declared(part, model).is_none_or(|ty| !crate::version::is_tuple(ty));
        let front = if is_whole {
            quote!(#key.0)
        } else {
            quote!(#key)
        };
        told.filter_map(|version| object_of(model, version))
            .map(|object| quote!(let #object = (#front, #object);))
            .collect()
    };
    let parts = match &options.key {
        Some(option) => elements(option)
            .into_iter()
            .rev()
            .flat_map(|it| [part_of_option(it, model), objects(it)])
            .collect(),
        None => parts(model),
    };
    let empty = model
        .versions
        .iter()
        .filter_map(|version| object_of(model, version));
    let (statements, of_tenant) = (
        with_tenant(
            &parts,
            options.tenant.as_ref().map(ToTokens::to_token_stream),
        ),
        options.tenant.as_ref().map(objects),
    );
    quote!(#(let #empty = ();)* #statements #of_tenant)
}

/// The local with the parts of `key` and `tenant` that tell apart the values of a skipped parameter
/// or handle which `version` takes, if there are any.
pub(super) fn object_of(model: &Model, version: &Version) -> Option<Ident> {
    let mut options = model.options.key.iter().chain(&model.options.tenant);
    options
        .any(|it| version.is_told_apart_by(it))
        .then(|| local(format_args!("object{}", version.element)))
}

/// Puts the tenant before the parts that the statements `parts` add.
pub(super) fn with_tenant(parts: &TokenStream, tenant: Option<TokenStream>) -> TokenStream {
    let (key, text) = (local("key"), local("tenant"));
    let tenant = tenant.map(|tenant| {
        let part = part(&quote!(), &text, None, false);
        quote_spanned! {at(&tenant)=>
            let #text = __vc::Tenant::of(&(#tenant));
            let #text = #text.text();
            #part
        }
    });
    quote!(let #key = (); #parts #tenant)
}

/// Statements that add all of the key but the tenant.
pub(super) fn parts(model: &Model) -> TokenStream {
    if let Some(key) = &model.options.key {
        return elements(key)
            .into_iter()
            .rev()
            .map(|it| part_of_option(it, model))
            .collect();
    }
    let stored = model.options.has("persist");
    let parts = model.parameters.iter().rev().flat_map(|parameter| {
        let bindings = parameter.key_bindings().rev();
        bindings.map(move |it| part(&parameter.conditions, &it.name, it.ty.as_ref(), stored))
    });
    parts.collect()
}

/// The type of an element of `key` that is a whole parameter.
pub(super) fn declared<'a>(element: &Expr, model: &'a Model) -> Option<&'a Type> {
    parameters::find(&model.parameters, name(element)?)?
        .ty
        .as_ref()
}

pub(super) fn part_of_option(element: &Expr, model: &Model) -> TokenStream {
    let (owner, value) = with_owner(element);
    let part = part(
        &quote!(),
        &value,
        declared(element, model),
        model.options.has("persist"),
    );
    quote!(#owner #part)
}

/// Puts `value` at the front of the key. A tuple goes in piece by piece, so that it may hold
/// references and floats.
fn part(
    conditions: &TokenStream,
    value: &dyn ToTokens,
    ty: Option<&Type>,
    stored: bool,
) -> TokenStream {
    let pointee = ty.map(|ty| match bare_type(ty) {
        Type::Reference(reference) => bare_type(&reference.elem),
        ty => ty,
    });
    if let Some(Type::Tuple(tuple)) = pointee {
        let pieces = tuple.elems.iter().enumerate().rev().map(|(index, ty)| {
            let index = Index {
                span: value.span(),
                ..index.into()
            };
            part(
                conditions,
                &quote_spanned!(at(&value)=> #value.#index),
                Some(ty),
                stored,
            )
        });
        return pieces.collect();
    }
    let (key, argument) = (local("key"), local("argument"));
    // The branch that never runs only picks a type, and so costs a debug build no code.
    let adapter = adapter(&argument, &value, stored);
    quote_spanned! {at(&value)=>
        #conditions let #argument = &(#value);
        #conditions let #key = (__vc::View(#argument, if false { #adapter } else { __vc::KeyAdapter::IT }), #key);
    }
}

/// A path of `depends_on` that moves no parameter.
pub(super) fn borrowed_path(path: &Expr, model: &Model) -> TokenStream {
    match bare(path) {
        Expr::Tuple(tuple) => {
            let segments = tuple.elems.iter();
            quote!((#(&(#segments),)*))
        }
        Expr::Path(_) if parameters::first_used(&model.parameters, path).is_none() => quote!(#path),
        Expr::Path(_) | Expr::Field(_) => {
            quote_spanned!(at(path)=> ::core::clone::Clone::clone(&#path))
        }
        _ => quote!(#path),
    }
}
