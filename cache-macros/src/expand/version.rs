//! Code that reads a function's version: for the call at hand, and again later for its dependents.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote, quote_spanned};
use syn::{Expr, visit_mut::VisitMut};
use xxhash_rust::xxh3::xxh3_64;

use super::{at, key::keeping, local};
use crate::{
    model::Model,
    parameters::Role,
    tokens::referent,
    version::{Argument, Callee, Version},
};

/// `(first, (second, ()))`
fn list(items: impl DoubleEndedIterator<Item = impl ToTokens>) -> TokenStream {
    items.rfold(quote!(()), |rest, item| quote!((#item, #rest)))
}

fn numbered(name: &str, number: usize) -> proc_macro2::Ident {
    local(format_args!("{name}{number}"))
}

/// The list of the locals of this name, one for each argument in this role.
pub(super) fn locals(version: &Version, name: &str, role: Role) -> TokenStream {
    list(
        version
            .with_role(role)
            .map(|(number, _)| numbered(name, number)),
    )
}

/// Statements that evaluate the slot's arguments, and pick how to keep each.
pub(super) fn arguments(version: &Version) -> TokenStream {
    let statements = version.with_role(Role::Key).map(|(number, expr)| {
        let (argument, way) = (numbered("argument", number), numbered("keeping", number));
        let keeping = keeping(&argument, expr);
        quote_spanned!(at(expr)=> let #argument = &(#expr); let #way = #keeping;)
    });
    statements.collect()
}

/// Statements that leave the answer or the miss in the local `found`.
pub(super) fn find(model: &Model, version: &Version) -> TokenStream {
    let [shape, function, found, read, slot] =
        ["shape", "function", "found", "read", "version"].map(local);
    let (arguments, callee) = (arguments(version), bind_callee(version));
    let call = call(version, true, |number, argument| match argument {
        Argument {
            role: Role::Key, ..
        } => {
            let argument = numbered("argument", number);
            match version.callee {
                Callee::Method(..) if number == 0 => quote!(#argument),
                _ => quote!(#argument.clone()),
            }
        }
        Argument { expr, .. } if matches!(version.callee, Callee::Method(..)) && number == 0 => {
            quote!(#expr)
        }
        Argument {
            expr, moves: true, ..
        } => quote_spanned!(at(expr)=> (&#expr).clone()),
        Argument { expr, .. } => quote!(#expr),
    });
    let checked = match version.fallible {
        true => quote_spanned!(at(&version.expr)=> __vc::Fallible::check(#call)),
        false => quote!(::core::result::Result::Ok(#call)),
    };
    let views = list(version.with_role(Role::Key).map(|(number, _)| {
        let (argument, way) = (numbered("argument", number), numbered("keeping", number));
        quote!(__vc::view(#way, #argument))
    }));
    let (describe, reader) = (
        describe(model, version, &quote!(#function.tag())),
        reader(version),
    );
    let persistable = model.options.has("persist").then(
        || quote_spanned!(at(&version.expr)=> __vc::persistable(#slot.arguments(), #slot.value());),
    );
    let blocks = version.awaited.is_none();
    let (make_read, find) = match model.is_async {
        true => (
            quote!(__vc::Read::later(#shape, async { #checked })),
            quote!(find_versioned_async(#slot, #views, #read, &|| #reader, #blocks).await),
        ),
        false => (
            quote!(__vc::Read::now(#shape, || #checked)),
            quote!(find_versioned(#slot, #views, #read, &|| #reader)),
        ),
    };
    let receiver = receiver_type(version);
    quote! {
        #arguments
        #callee
        #receiver
        let #read = #make_read;
        #describe
        #persistable
        let #found = #function.#find;
    }
}

/// Names the function once, so that the call settles its type arguments.
pub(super) fn bind_callee(version: &Version) -> Option<TokenStream> {
    let (Callee::Function(function), callee) = (&version.callee, local("callee")) else {
        return None;
    };
    Some(quote!(let #callee = &#function;))
}

/// A method has no type of its own, so that of its receiver stands in.
pub(super) fn receiver_type(version: &Version) -> Option<TokenStream> {
    let (Callee::Method(..), callee) = (&version.callee, local("callee")) else {
        return None;
    };
    Some(match version.arguments.first()? {
        Argument {
            role: Role::Key, ..
        } => quote!(let #callee = &();),
        Argument { expr, .. } => quote!(let #callee = &__vc::Handle::of(&#expr);),
    })
}

/// Statements that leave the version function's description in the local `version`. `own_tag` is
/// for a function that can't be told from others, whose slots are then not shared.
pub(super) fn describe(model: &Model, version: &Version, own_tag: &TokenStream) -> TokenStream {
    let [callee, read, slot] = ["callee", "read", "version"].map(local);
    let tag = match &version.callee {
        Callee::Function(_) => {
            quote!((if __vc::Version::is_item(#callee) { 0 } else { #own_tag }, ::core::option::Option::None))
        }
        Callee::Method(method, types) => {
            // Which trait a method is of depends on the imports, so only one file's calls share a slot.
            let place = format!("{}:{method}", method.span().unwrap().file());
            let tag = xxh3_64(place.as_bytes()) | 1;
            let tag = if types.is_some() {
                own_tag.clone()
            } else {
                quote!(#tag)
            };
            let name = method.to_string();
            quote!((#tag, ::core::option::Option::Some(#name)))
        }
    };
    let ways = locals(version, "keeping", Role::Key);
    let sharded = version.is_sharded(model.options.tenant.as_ref());
    quote_spanned! {at(&version.expr)=>
        let #slot = __vc::Version::of(#callee, #tag, #ways, &#read, #sharded);
        let #slot = #slot.encoded((&&#slot.arguments()).encoder(), (&&#slot.value()).encoder());
    }
}

/// The call of the version function, as far as its `.await`.
fn call(
    version: &Version,
    through_local: bool,
    argument: impl Fn(usize, &Argument) -> TokenStream,
) -> TokenStream {
    let mut arguments = version
        .arguments
        .iter()
        .enumerate()
        .map(|(number, it)| argument(number, it));
    let callee = match &version.callee {
        Callee::Function(function) if through_local => {
            let mut callee = local("callee");
            callee.set_span(at(function));
            quote!(#callee)
        }
        Callee::Function(function) => quote!(#function),
        Callee::Method(method, types) => {
            let receiver = arguments.next();
            quote!((#receiver).#method #types)
        }
    };
    let awaited = &version.awaited;
    quote_spanned!(at(&version.expr)=> #callee(#(#arguments),*) #awaited)
}

/// The version as an `Option`, read with kept arguments and handles.
pub(super) fn call_again(version: &Version, through_local: bool) -> TokenStream {
    let call = call(version, through_local, |number, argument| {
        if argument.role == Role::Key {
            let (kept, way) = (numbered("kept", number), numbered("keeping", number));
            return quote!(#way.lend(&#kept, &mut ::core::default::Default::default()));
        }
        let handle = numbered("handle", number);
        let mut expr = argument.expr.clone();
        ReplaceName(quote!(#handle.lend())).visit_expr_mut(&mut expr);
        quote!(#expr)
    });
    match version.fallible {
        true => quote!(__vc::Attempt::succeeded(#call)),
        false => quote!(::core::option::Option::Some(#call)),
    }
}

/// What calls the version function again, if anything can.
pub(super) fn reader(version: &Version) -> TokenStream {
    if version.with_role(Role::Skip).next().is_some() {
        return quote!(::core::option::Option::None);
    }
    let clones = list(version.with_role(Role::Handle).map(|(_, expr)| {
        let handle = referent(expr);
        quote_spanned!(at(handle)=> (&&__vc::Handle::of(&#handle)).keep_handle(&#handle))
    }));
    let (handles, kept) = (
        locals(version, "handle", Role::Handle),
        locals(version, "kept", Role::Key),
    );
    let (slot, call) = (local("version"), call_again(version, false));
    match version.awaited {
        Some(_) => quote!(#slot.async_reader(#clones, move |#handles, #kept| async move { #call })),
        None => quote!(#slot.reader(#clones, move |#handles, #kept| #call)),
    }
}

struct ReplaceName(TokenStream);

impl VisitMut for ReplaceName {
    fn visit_expr_mut(&mut self, expr: &mut Expr) {
        match expr {
            Expr::Path(_) => *expr = Expr::Verbatim(self.0.clone()),
            _ => syn::visit_mut::visit_expr_mut(self, expr),
        }
    }
}
