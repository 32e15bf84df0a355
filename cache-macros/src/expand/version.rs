//! Code that reads one of a function's versions for the call at hand.

use proc_macro2::{Ident, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::{Expr, Type};
use xxhash_rust::xxh3::xxh3_64;

use super::{
    at, blame,
    key::{self, with_owner},
    list, local, slot,
};
use crate::{
    generics,
    model::Model,
    parameters::{self, Role},
    tokens::{bare, name, referent},
    try_rewrite,
    version::{Argument, Callee, Check, Version, is_place},
};

/// A local that belongs to one argument of one version.
pub(super) fn numbered(name: &str, version: &Version, number: usize) -> Ident {
    local(format_args!("{name}{}_{number}", version.element))
}

/// The list of the locals of this name, one for each argument in the slot.
pub(super) fn locals(version: &Version, name: &str) -> TokenStream {
    list(
        version
            .with_role(Role::Key)
            .map(|(number, _)| numbered(name, version, number)),
    )
}

/// The slot's arguments, borrowed.
pub(super) fn views(version: &Version) -> TokenStream {
    list(version.with_role(Role::Key).map(|(number, _)| {
        let (argument, adapter) = (
            numbered("argument", version, number),
            numbered("adapter", version, number),
        );
        quote!(#adapter.view(#argument))
    }))
}

/// A statement that evaluates one argument. A `?` in it evaluates `on_failure`, if there is that.
pub(super) fn evaluate(
    version: &Version,
    number: usize,
    on_failure: Option<&TokenStream>,
) -> TokenStream {
    let (expr, argument) = (
        &version.arguments[number].expr,
        numbered("argument", version, number),
    );
    let (owner, value) =
        with_owner(&on_failure.map_or(expr.clone(), |it| try_rewrite::rewritten(expr, it)));
    quote_spanned!(at(expr)=> #owner let #argument = &(#value);)
}

/// Statements that evaluate the slot's arguments, and pick how to keep each.
pub(super) fn arguments(
    model: &Model,
    version: &Version,
    on_failure: Option<&TokenStream>,
) -> TokenStream {
    let (mut evaluated, mut picked) = (TokenStream::new(), TokenStream::new());
    for (number, expr) in version.with_role(Role::Key) {
        let (argument, adapter) = (
            numbered("argument", version, number),
            numbered("adapter", version, number),
        );
        let pick = key::adapter(&argument, expr, model.options.has("persist"));
        evaluated.extend(evaluate(version, number, on_failure));
        picked.extend(quote!(let #adapter = #pick;));
    }
    // Only the callee can tell the type of a `None` or an `x.into()`, which the pick needs.
    let is_inferred = version
        .with_role(Role::Key)
        .any(|(_, it)| !is_place(it) || name(it).is_some_and(|it| it == "None"));
    let infer = is_inferred.then(|| {
        let call = call(version, false, |number, Argument { expr, role, .. }| {
            let argument = numbered("argument", version, number);
            match role {
                Role::Key => coercible(expr, &quote!(__vc::like(#argument))),
                _ => coercible(expr, &quote!(__vc::like(&(#expr)))),
            }
        });
        quote!(if false { let _ = #call; })
    });
    quote!(#evaluated #infer #picked)
}

/// A generic call that stands for the argument `expr`. Its type is settled before the compiler sees
/// what the callee takes, so that it is coerced as `expr` would be.
fn coercible(expr: &Expr, call: &TokenStream) -> TokenStream {
    quote_spanned!(at(expr)=> (#call,).0)
}

/// An argument for the call at hand, such that the parameters are left for the body.
fn passed(model: &Model, version: &Version, number: usize, argument: &Argument) -> TokenStream {
    let Argument {
        expr,
        role,
        moves,
        declared,
        ..
    } = argument;
    let is_receiver = number == 0 && matches!(version.callee, Callee::Method(..));
    let is_mutable = matches!(declared, Some(Type::Reference(it)) if it.mutability.is_some());
    let (evaluated, adapter) = (
        numbered("argument", version, number),
        numbered("adapter", version, number),
    );
    match role {
        Role::Key if is_receiver => quote!(#evaluated),
        Role::Key => coercible(expr, &quote!(#adapter.pass(#evaluated))),
        _ if !is_receiver && is_mutable && name(expr).is_some() => {
            quote_spanned!(at(expr)=> &mut *#expr)
        }
        _ if is_receiver || !moves => quote!(#expr),
        Role::Handle if declared.is_some() => {
            let keeper = slot::keeper(model, referent(expr));
            quote!(#keeper.pass(&#expr))
        }
        _ => quote_spanned!(at(expr)=> ::core::clone::Clone::clone(&#expr)),
    }
}

/// Statements that read the version into its local `own`. If that fails they evaluate `on_failure`,
/// with what the function is to return in the local `result`.
pub(super) fn read(
    model: &Model,
    version: &Version,
    on_failure: &TokenStream,
    is_helper: bool,
) -> TokenStream {
    let [shape, function, read, described, result] =
        ["failure", "function", "read", "version", "result"].map(local);
    let (own, make) = (numbered("own", version, 0), numbered("make", version, 0));
    let (arguments, callee) = (
        arguments(model, version, is_helper.then_some(on_failure)),
        bind_callee(version),
    );
    let (call, awaited) = (
        call(version, true, |number, it| {
            passed(model, version, number, it)
        }),
        &version.awaited,
    );
    let checked = match version.fallible {
        true => {
            quote_spanned!(at(&version.expr)=> __vc::or_return(#shape, __vc::attempt(#call #awaited)))
        }
        false => quote!(::core::result::Result::Ok(#call #awaited)),
    };
    let object = match key::object_of(model, version) {
        Some(object) => quote!(__vc::object(&#object)),
        None => quote!(0),
    };
    let (views, describe) = (
        views(version),
        describe(model, version, &quote!(#function.tag()), &object),
    );
    let (slot, blocks) = (slot::of_call(model, version), version.awaited.is_none());
    let (make_read, finish) = match model.is_async {
        true => (
            quote!(__vc::Read::later(#shape, async { #checked })),
            quote!(read_async(#described, #views, #read, &#make, #blocks).await),
        ),
        false => (
            quote!(__vc::Read::now(#shape, || #checked)),
            quote!(read(#described, #views, #read, &#make)),
        ),
    };
    quote! {
        #arguments
        #callee
        let #read = #make_read;
        #describe
        let #make = || #slot;
        let #own = match #function.#finish {
            ::core::result::Result::Ok(#own) => #own,
            ::core::result::Result::Err(#result) => #on_failure,
        };
    }
}

/// Names the function once, so that the call settles its type arguments. A method has no type of
/// its own, so those of its receiver or handles stand in.
pub(super) fn bind_callee(version: &Version) -> TokenStream {
    let callee = match (&version.callee, version.arguments.first()) {
        (Callee::Function(function), _) => quote!(#function),
        (Callee::Method(..), Some(Argument { expr, role, .. })) if *role != Role::Key => {
            quote!(__vc::Handle::of(&#expr))
        }
        (Callee::MethodOfGlobal(..), _) => list(
            version
                .with_role(Role::Handle)
                .map(|(_, it)| quote!(__vc::Handle::of(&#it))),
        ),
        _ => quote!(()),
    };
    let name = local("callee");
    quote!(let #name = &#callee;)
}

/// Statements that leave the version function's description in the local `version`. `own_tag` is
/// for a function that can't be told from others, whose slots are then not shared.
pub(super) fn describe(
    model: &Model,
    version: &Version,
    own_tag: &TokenStream,
    object: &TokenStream,
) -> TokenStream {
    let [callee, read, described, site] = ["callee", "read", "version", "site"].map(local);
    // Two elements of a tuple may be expressions of one type.
    let (element, text) = (version.element, |it: &dyn ToTokens| {
        it.to_token_stream().to_string().replace(' ', "")
    });
    let of_element =
        |tag: &TokenStream| quote!(((#tag) ^ (#element as ::core::primitive::u64) << 56));
    let of_site = of_element(&if generics::are_used(&version.expr, model) {
        own_tag.clone()
    } else {
        quote!(#site.tag())
    });
    let own_tag = of_element(own_tag);
    let (tag, name) = match &version.callee {
        Callee::Function(_) => (
            quote!(if __vc::Version::is_item(#callee) { 0 } else { #own_tag }),
            None,
        ),
        Callee::Method(method, Some(_)) => (own_tag, Some(method.to_string())),
        Callee::Method(method, None) => {
            // Which trait a method is of depends on the imports, so only one file's calls share a slot.
            let tag = xxh3_64(format!("{}:{method}", method.span().unwrap().file()).as_bytes()) | 1;
            (quote!(#tag), Some(method.to_string()))
        }
        Callee::MethodOfGlobal(receiver, method, types) => {
            let of_method = xxh3_64(method.to_string().as_bytes());
            let tag = match (bare(receiver), types) {
                (Expr::Path(_), None) => {
                    quote!((&&__vc::Receiver(&#receiver)).tag_of_slots(#of_method, #of_site))
                }
                _ => of_site,
            };
            (tag, Some(format!("{}.{method}", text(receiver))))
        }
        // The same words may mean something else in another function.
        Callee::Expression(expr) => (of_site, Some(text(expr))),
    };
    let (name, adapters) = (
        super::some(name.map(|name| quote!(#name))),
        locals(version, "adapter"),
    );
    let blamed = blame(at(&version.expr), &read);
    let stored = model
        .options
        .has("persist")
        .then(|| quote_spanned!(at(&version.expr)=> .stored()));
    quote_spanned! {at(&version.expr)=>
        let (#read, #described) = #blamed.comparable() #stored.version(#callee, (#tag, #name), #adapters, (#element, #object));
    }
}

/// The call of the version function, without its `.await` or `?`.
pub(super) fn call(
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
            blame(at(function), &local("callee")).into_token_stream()
        }
        Callee::Function(function) => quote_spanned!(at(function)=> (&#function)),
        Callee::Method(method, types) => {
            let receiver = arguments.next();
            quote!((#receiver).#method #types)
        }
        Callee::MethodOfGlobal(receiver, method, types) => quote!((#receiver).#method #types),
        Callee::Expression(expr) => return quote!((#expr)),
    };
    quote_spanned!(at(&version.expr)=> #callee(#(#arguments),*))
}

/// Whether there are versions, and calls with one key all have the same slots. A session can then
/// repeat its answer without a look at them.
pub(super) fn are_told_by_key(model: &Model) -> bool {
    let uses_other = |(_, argument): (usize, &Expr)| {
        parameters::set_aside(&model.parameters)
            .any(|(parameter, _)| parameter.is_used_by(argument))
    };
    let is_told =
        |it: &Version| it.check == Check::Plain && !it.with_role(Role::Key).any(uses_other);
    !model.versions.is_empty() && !model.options.has("key") && model.versions.iter().all(is_told)
}
