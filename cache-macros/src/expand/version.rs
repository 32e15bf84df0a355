//! Code that reads a function's version: for the call at hand, and again later for its dependents.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote, quote_spanned};
use syn::{Expr, Type, visit_mut::VisitMut};
use xxhash_rust::xxh3::xxh3_64;

use super::{
    at, blame,
    key::{keeping, with_owner},
    local,
};
use crate::{
    generics,
    model::Model,
    parameters::Role,
    tokens::{bare, name, referent},
    version::{Argument, Callee, Version, as_constant, is_place},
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
pub(super) fn arguments(model: &Model, version: &Version) -> TokenStream {
    let (mut evaluate, mut pick) = (TokenStream::new(), TokenStream::new());
    for (number, expr) in version.with_role(Role::Key) {
        let (argument, way) = (numbered("argument", number), numbered("keeping", number));
        let keeping = keeping(&argument, expr, model.options.has("persist"));
        let (owner, value) = with_owner(expr);
        evaluate.extend(quote_spanned!(at(expr)=> #owner let #argument = &(#value);));
        pick.extend(quote!(let #way = #keeping;));
    }
    // Only the callee can tell the type of a `None` or an `x.into()`, which the pick needs.
    let is_inferred = version
        .with_role(Role::Key)
        .any(|(_, it)| !is_place(it) || name(it).is_some_and(|it| it == "None"));
    let infer = is_inferred.then(|| {
        let call = call(version, false, |number, Argument { expr, role, .. }| {
            let argument = numbered("argument", number);
            match role {
                Role::Key => coercible(expr, &quote!(__vc::like(#argument))),
                _ => coercible(expr, &quote!(__vc::like(&(#expr)))),
            }
        });
        quote!(if false { let _ = #call; })
    });
    quote!(#evaluate #infer #pick)
}

/// A generic call that stands for the argument `expr`. Its type is settled before the compiler sees
/// what the callee takes, so that it is coerced as `expr` would be.
fn coercible(expr: &Expr, call: &TokenStream) -> TokenStream {
    quote_spanned!(at(expr)=> (#call,).0)
}

/// An argument for the call at hand, such that the parameters are left for the body.
fn passed(version: &Version, number: usize, argument: &Argument) -> TokenStream {
    let Argument {
        expr,
        role,
        moves,
        declared,
    } = argument;
    let is_receiver = number == 0 && matches!(version.callee, Callee::Method(..));
    let is_mutable = matches!(declared, Some(Type::Reference(it)) if it.mutability.is_some());
    let (evaluated, way) = (numbered("argument", number), numbered("keeping", number));
    match role {
        Role::Key if is_receiver => quote!(#evaluated),
        Role::Key => coercible(expr, &quote!(#way.pass(#evaluated))),
        _ if !is_receiver && is_mutable && name(expr).is_some() => {
            quote_spanned!(at(expr)=> &mut *#expr)
        }
        _ if is_receiver || !moves => quote!(#expr),
        Role::Handle if declared.is_some() => {
            let kept = keep_handle(argument);
            quote!(#kept.pass())
        }
        _ => quote_spanned!(at(expr)=> ::core::clone::Clone::clone(&#expr)),
    }
}

/// A clone of a handle. A `&'static` one is kept as it is, so what it points to needn't be `Clone`.
fn keep_handle(argument: &Argument) -> TokenStream {
    let handle = referent(&argument.expr);
    match argument.static_pointee() {
        Some(_) => quote_spanned!(at(handle)=> __vc::Handle::of(&#handle).keeper().keep(&#handle)),
        None => quote_spanned!(at(handle)=> (&&__vc::Handle::of(&#handle)).keeper().keep(&#handle)),
    }
}

/// Statements that leave the answer or the miss in the local `found`.
pub(super) fn find(model: &Model, version: &Version) -> TokenStream {
    let [shape, function, found, read, slot] =
        ["shape", "function", "found", "read", "version"].map(local);
    let (arguments, callee) = (arguments(model, version), bind_callee(version));
    let call = call(version, true, |number, it| passed(version, number, it));
    let awaited = &version.awaited;
    let call = quote!(#call #awaited);
    let checked = match version.fallible {
        true => quote_spanned!(at(&version.expr)=> __vc::or_return(#shape, __vc::attempt(#call))),
        false => quote!(::core::result::Result::Ok(#call)),
    };
    let views = list(version.with_role(Role::Key).map(|(number, _)| {
        let (argument, way) = (numbered("argument", number), numbered("keeping", number));
        quote!(#way.view(#argument))
    }));
    let (describe, reader) = (
        describe(model, version, &quote!(#function.tag())),
        reader(version),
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
    quote! {
        #arguments
        #callee
        let #read = #make_read;
        #describe
        let #found = #function.#find;
    }
}

/// Names the function once, so that the call settles its type arguments. A method has no type of
/// its own, so that of its receiver stands in, unless it is among the slot's arguments.
pub(super) fn bind_callee(version: &Version) -> TokenStream {
    let callee = match (&version.callee, version.arguments.first()) {
        (Callee::Function(function), _) => quote!(#function),
        (Callee::Method(..), Some(Argument { expr, role, .. })) if *role != Role::Key => {
            quote!(__vc::Handle::of(&#expr))
        }
        _ => quote!(()),
    };
    let name = local("callee");
    quote!(let #name = &#callee;)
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
        // The same words may mean something else in another function.
        Callee::MethodOfGlobal(_) | Callee::Expression(_) => {
            let site = local("site");
            let tag = match generics::are_used(&version.expr, model) {
                true => own_tag.clone(),
                false => quote!(#site.tag()),
            };
            quote!((#tag, ::core::option::Option::Some("its own expression")))
        }
    };
    let ways = locals(version, "keeping", Role::Key);
    let blamed = blame(at(&version.expr), &read);
    let stored = model
        .options
        .has("persist")
        .then(|| quote_spanned!(at(&version.expr)=> .stored()));
    let sharded = version.is_sharded(model.options.tenant.as_ref());
    quote_spanned! {at(&version.expr)=>
        let #read = #blamed.comparable() #stored;
        let #slot = #read.version(#callee, #tag, #ways, #sharded);
        let #slot = #slot.encoded((&&#slot.arguments()).encoder(), (&&#slot.value()).encoder());
    }
}

/// The call of the version function, without its `.await` or `?`.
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
        Callee::Function(function) => quote_spanned!(at(function)=> (&#function)),
        Callee::Method(method, types) => {
            let receiver = arguments.next();
            quote!((#receiver).#method #types)
        }
        Callee::MethodOfGlobal(method) => method.clone(),
        Callee::Expression(expr) => return quote!((#expr)),
    };
    quote_spanned!(at(&version.expr)=> #callee(#(#arguments),*))
}

/// A kept argument, as the version function takes it. That may ask for a `&'static`.
fn lent(number: usize, argument: &Argument) -> TokenStream {
    let expr = &argument.expr;
    let (kept, way) = (numbered("kept", number), numbered("keeping", number));
    let is_flat = |ty: &Type| !ty.to_token_stream().to_string().contains('&');
    let way = blame(at(expr), &way);
    if as_constant(bare(expr)).is_some() {
        quote!(#expr)
    } else if name(expr).is_some() && argument.static_pointee().is_some_and(is_flat) {
        quote_spanned!(at(expr)=> #way.lend(__vc::interned(#way, &#kept), __vc::no_scratch()))
    } else {
        quote_spanned!(at(expr)=> #way.lend(&#kept, &mut ::core::default::Default::default()))
    }
}

/// The version as an `Option`, read with kept arguments and handles.
pub(super) fn call_again(version: &Version, through_local: bool) -> TokenStream {
    let call = call(version, through_local, |number, argument| {
        if argument.role == Role::Key {
            return lent(number, argument);
        }
        let handle = blame(at(&argument.expr), &numbered("handle", number));
        let mut expr = argument.expr.clone();
        ReplaceName(quote_spanned!(at(&expr)=> #handle.lend())).visit_expr_mut(&mut expr);
        quote!(#expr)
    });
    let awaited = &version.awaited;
    let call = quote!(#call #awaited);
    match version.fallible {
        true => quote_spanned!(at(&version.expr)=> __vc::attempt(#call).succeeded()),
        false => quote!(::core::option::Option::Some(#call)),
    }
}

/// What calls the version function again, if anything can.
pub(super) fn reader(version: &Version) -> TokenStream {
    if !version.can_be_read_again() {
        return quote!(::core::option::Option::None);
    }
    let handles = version
        .arguments
        .iter()
        .filter(|it| it.role == Role::Handle);
    let clones = list(handles.map(keep_handle));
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
