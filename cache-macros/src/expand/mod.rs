//! The code that replaces a function: a static, a look for the result, and on a miss the body's run.
//!
//! The static and all other items lie in a block of their own, which the body can't see into. The
//! locals have mixed-site hygiene, so no parameter can clash with one.

mod batch;
mod helpers;
mod invalidate;
mod key;
mod rerun;
mod restore;
mod site;
mod slot;
mod version;

use proc_macro2::{Ident, Span, TokenStream};
use quote::{ToTokens, format_ident, quote, quote_spanned};
use syn::{AttrStyle, Expr, ItemFn, Lifetime, Pat, Type, spanned::Spanned, visit_mut::VisitMut};

use self::site::{has_literal_settings, settings, site};
use crate::{
    boxed_future::Wrapper,
    generics, literals,
    model::Model,
    parameters::{self, Parameter, Role},
    tokens::{bare, bare_type, has_impl_trait, names, same_name},
};

/// A local of the expansion.
fn local(name: impl std::fmt::Display) -> Ident {
    format_ident!("__vc_{}", name.to_string(), span = Span::mixed_site())
}

/// Our tokens, but at `tokens` as far as errors are concerned.
fn at(tokens: &impl Spanned) -> Span {
    Span::mixed_site().located_at(tokens.span())
}

/// A local, but at `place` as far as errors are concerned.
fn blame(place: Span, local: &Ident) -> Ident {
    let mut local = local.clone();
    local.set_span(place);
    local
}

/// `(first, (second, ()))`
fn list(items: impl DoubleEndedIterator<Item = impl ToTokens>) -> TokenStream {
    items.rfold(quote!(()), |rest, item| quote!((#item, #rest)))
}

/// What each block of the expansion begins with.
fn imports(model: &Model) -> TokenStream {
    let krate = &model.krate;
    quote!(use #krate::__private::{self as __vc, probes::*};)
}

/// Declares the parameters that `tokens` use, for code that never runs and lies outside the function.
fn absent_parameters(model: &Model, tokens: &impl ToTokens) -> TokenStream {
    struct ElideLifetimes;
    impl VisitMut for ElideLifetimes {
        fn visit_lifetime_mut(&mut self, lifetime: &mut Lifetime) {
            if lifetime.ident != "static" {
                lifetime.ident = Ident::new("_", lifetime.ident.span());
            }
        }
    }
    let used = model.parameters.iter().filter(|it| it.is_used_by(tokens));
    let declare = |Parameter {
                       conditions,
                       pattern,
                       ty,
                       ..
                   }: &Parameter| {
        let mut ty = ty.clone();
        ElideLifetimes.visit_type_mut(&mut ty);
        quote!(#conditions let #pattern: #ty = __vc::absent();)
    };
    used.map(declare).collect()
}

fn allow_lints() -> TokenStream {
    quote!(#[allow(unused, unexpected_cfgs, unused_qualifications, non_camel_case_types, clippy::all, clippy::pedantic, clippy::nursery)])
}

pub(crate) fn function(model: &Model) -> TokenStream {
    let mut cached = match &model.batch {
        Some(batch) => batch::expand(model, batch),
        None if is_plain(model) => plain(model),
        None => single(model),
    };
    if let Some(Wrapper { pin, patterns }) = &model.wrapper {
        cached = quote!(async move { #(#patterns)* #cached });
        cached = pin.iter().fold(cached, |future, pin| quote!(#pin(#future)));
    }

    let ItemFn {
        attrs,
        vis,
        sig,
        block,
        ..
    } = &model.function;
    let (inner, outer): (Vec<_>, Vec<_>) = attrs
        .iter()
        .partition(|it| matches!(it.style, AttrStyle::Inner(_)));
    let block = quote_spanned!(block.brace_token.span.join()=> { #(#inner)* #cached });
    let helpers = model.options.has("helpers").then(|| helpers::expand(model));
    let rerun = rerun::sibling(model);
    quote!(#(#outer)* #vis #sig #block #helpers #rerun)
}

/// Whether a call is sync, and has no option to evaluate but its key.
fn is_plain(model: &Model) -> bool {
    let options = &model.options;
    let others = [
        "version",
        "tenant",
        "bypass_if",
        "depends_on",
        "weigh",
        "cache_if",
        "persist",
    ];
    let is_constant = |ttl| match bare(ttl) {
        Expr::Path(_) => parameters::first_used(&model.parameters, ttl).is_none(),
        other => literals::is_duration(other),
    };
    !(model.is_async
        || model.is_opaque
        || options.reruns()
        || others.iter().any(|it| options.has(it)))
        && options.ttl.iter().all(is_constant)
        && parameters::set_aside(&model.parameters).next().is_none()
}

/// The body of such a function. It takes little stack and little time to compile.
fn plain(model: &Model) -> TokenStream {
    let [miss, key, types, unanswered, result] =
        ["miss", "key", "types", "unanswered", "result"].map(local);
    let (allow, imports, body) = (allow_lints(), imports(model), &model.body);
    let ([site, marker, settings], shape) = (instance(model), shape(model, &model.output, None));
    let (shape_local, mut make_key) = (local("shape"), key::of_call(model));
    if model.options.key.is_some() {
        make_key =
            quote!(let #unanswered = __vc::Unanswered::now(); #make_key #unanswered.pass_on(););
    }
    let ttl = model
        .options
        .ttl
        .as_ref()
        .map(|ttl| match literals::is_duration(ttl) {
            true => quote!(#ttl),
            false => quote_spanned!(at(ttl)=> __vc::IntoTtl::into_ttl(#ttl)),
        });
    let ttl = some(ttl);
    quote! {
        #allow
        let #miss = {
            #imports
            #make_key
            let #types = if false {
                #shape
                let #types = __vc::PlainTypes::of(#shape_local, #key);
                #types.with((&&#types.key_type()).describer(), (&&&#types.value_type()).comparer())
            } else {
                __vc::PlainTypes::IT
            };
            match #types.start(#site, __vc::Marker::of(#marker), #settings, #key, #ttl) {
                __vc::Started::Answer(#result) => return #result,
                __vc::Started::Body(#miss) => #miss,
            }
        };
        #miss.run(move || #body)
    }
}

/// The body of any other function but a batch.
fn single(model: &Model) -> TokenStream {
    let [miss, found, result] = ["miss", "found", "result"].map(local);
    let (allow, imports, body) = (allow_lints(), imports(model), &model.body);
    let is_apart = can_look_in_closure(model);
    let answer = if is_apart {
        quote!(return __vc::FirstLook::Answer(#result))
    } else {
        quote!(return #result)
    };
    let (look, terms) = (look(model, &intent(model), None, &answer), terms(model));
    let mut look = quote! {
        #look
        let mut #miss = match #found {
            __vc::FirstLook::Answer(#result) => #answer,
            __vc::FirstLook::Miss(#miss) => #miss,
        };
        #terms
    };
    if is_apart {
        look = quote! {
            let #miss = match (|| { #look __vc::FirstLook::Miss(#miss) })() {
                __vc::FirstLook::Answer(#result) => return #result,
                __vc::FirstLook::Miss(#miss) => #miss,
            };
        };
    }
    let parameters = parameters::set_aside(&model.parameters)
        .next()
        .map(|_| parameters(model));
    let (fetch, run) = match model.is_async {
        true => {
            let body = async_body(model);
            (
                parameters.map(|it| quote!(#miss.fetch_async(#it).await;)),
                quote!(#miss.run_async(async move #body).await),
            )
        }
        false => (
            parameters.map(|it| quote!(#miss.fetch(#it);)),
            quote!(#miss.run(move || #body)),
        ),
    };
    let fetch =
        fetch.map(|fetch| quote!(#allow let #miss = { let mut #miss = #miss; #fetch #miss };));
    quote! {
        #allow
        let #miss = {
            #imports
            #look
            #miss
        };
        #fetch
        #run
    }
}

/// In a debug build, a closure keeps the look's many locals off the stack while the body recurses.
/// No option may then leave the function, which any `?`, `return` or macro could do.
fn can_look_in_closure(model: &Model) -> bool {
    let options = model.options.per_call().map(ToTokens::to_token_stream);
    let text = options.map(|it| it.to_string()).collect::<String>();
    let own_tries = model.versions.iter().filter(|it| it.fallible).count();
    let may_leave =
        text.matches('?').count() > own_tries || text.contains('!') || text.contains("return");
    !(model.is_async || model.is_opaque || may_leave)
}

fn async_body(Model { body, output, .. }: &Model) -> TokenStream {
    let (statements, result) = (body.stream(), local("result"));
    // The first `return` gives the block its type, which `?` and coercions need.
    quote!({
        #[allow(unreachable_code, clippy::all, clippy::pedantic)]
        if let ::core::option::Option::Some(#result) = ::core::option::Option::None::<#output> {
            return #result;
        }
        #statements
    })
}

fn intent(model: &Model) -> TokenStream {
    match &model.options.bypass_if {
        Some(bypass) => quote!(if (#bypass) { __vc::Intent::Bypass } else { __vc::Intent::Call }),
        None => quote!(__vc::Intent::Call),
    }
}

/// The call's skipped parameters and handles, through which inner versions may be read.
fn parameters(model: &Model) -> TokenStream {
    let (krate, options) = (&model.krate, &model.options);
    let type_parameters: Vec<_> = generics::declared(&model.function.sig.generics).collect();
    let each = parameters::set_aside(&model.parameters).map(|(parameter, binding)| {
        let (name, ty) = (&binding.name, &parameter.ty);
        // A skipped value may be moved by an option, or be a future that a borrow would keep twice.
        let is_used = || {
            options
                .per_call()
                .filter(|it| {
                    Some(std::ptr::from_ref(*it))
                        != options.version.as_ref().map(std::ptr::from_ref)
                })
                .flat_map(names)
                .any(|it| same_name(&it, name))
        };
        let is_generic =
            || has_impl_trait(ty) || names(ty).iter().any(|it| type_parameters.contains(&it));
        let (value, is_by_value) = match binding.ty {
            _ if !parameter.conditions.is_empty() => (quote!(()), true),
            Some(Type::Reference(_)) => (quote!(*#name), false),
            _ if binding.role == Role::Skip && (is_used() || is_generic()) => (quote!(()), true),
            _ => (quote!(#name), true),
        };
        quote!(#krate::__private::Parameter::of(&#value, #is_by_value))
    });
    quote!(&[#(#each),*])
}

/// Statements that leave the answer or the miss in the local `found`, or evaluate `on_failure` if a
/// version can't be read. A helper gives `infer`, a statement that may settle the type of the local `shape`.
fn look(
    model: &Model,
    intent: &TokenStream,
    infer: Option<TokenStream>,
    on_failure: &TokenStream,
) -> TokenStream {
    let [function, found, unanswered] = ["function", "found", "unanswered"].map(local);
    let is_helper = infer.is_some();
    let reads = model
        .versions
        .iter()
        .map(|it| version::read(model, it, on_failure, is_helper));
    let versions = model
        .versions
        .iter()
        .map(|it| version::numbered("own", it, 0));
    let (call, parameters) = (call(model, intent, infer), parameters(model));
    let result = local("result");
    let repeat =
        (!is_helper && model.batch.is_none() && version::are_told_by_key(model)).then(|| {
            quote! {
                let #unanswered = match #function.repeat(#unanswered) {
                    ::core::result::Result::Ok(#result) => #on_failure,
                    ::core::result::Result::Err(#unanswered) => #unanswered,
                };
            }
        });
    // A single version keeps its type, which makes a hit quicker.
    let of_type = (model.versions.len() != 1).then(|| {
        let count = model.versions.len();
        quote!(as [&dyn __vc::OwnVersion; #count])
    });
    quote! {
        #call
        #repeat
        #(#reads)*
        let #found = #function.find(#unanswered, [#(&#versions),*] #of_type, #parameters);
    }
}

/// Expressions for the function's site, the marker of this instance, and what gives its settings.
fn instance(model: &Model) -> [TokenStream; 3] {
    if model.options.has("helpers") {
        return helpers::shared_with_function(model);
    }
    let settings = (!has_literal_settings(model))
        .then(|| settings(model))
        .flatten();
    let settings = settings.map_or(quote!(__vc::Settings::defaults), |it| quote!(|| #it));
    [site(model), quote!(|| ()), settings]
}

/// Statements that leave the shape of an entry's `output` in the local `shape`.
fn shape(model: &Model, output: &impl ToTokens, infer: Option<TokenStream>) -> TokenStream {
    let (none, err) = (
        model.options.has("cache_none"),
        model.options.has("cache_err"),
    );
    let (shape, here) = (local("shape"), at(&model.declared_output));
    let returns = blame(here, &shape);
    let pick = match bare_type(&model.output) {
        Type::Infer(_) => quote!(#shape.opaque()),
        // The body settles the type, so it can't be checked yet.
        _ if model.is_opaque => quote!((&&#shape).shape()),
        _ => quote_spanned!(here=> __vc::cacheable((&&#returns).shape())),
    };
    quote! {
        let #shape = __vc::Returns::<#output, #none, #err>::IT;
        #infer
        let #shape = #pick;
    }
}

/// Statements that leave the call with its key in the local `function`.
fn call(model: &Model, intent: &TokenStream, infer: Option<TokenStream>) -> TokenStream {
    let [site, shape, failure, key, function, unanswered] =
        ["site", "shape", "failure", "key", "function", "unanswered"].map(local);
    let ([get_site, marker, settings], output) = (instance(model), &model.output);
    let (entry_output, failure_shape) = match model.batch {
        Some(_) => (
            quote!(::core::option::Option<<#output as __vc::BatchResult>::Value>),
            quote!(__vc::Returns::<#output, false, false>::IT.opaque()),
        ),
        None => (quote!(#output), quote!(#shape)),
    };
    let (pick_shape, make_key) = (
        self::shape(model, &entry_output, infer),
        key::of_call(model),
    );
    let failure = (!model.versions.is_empty()).then(|| quote!(let #failure = #failure_shape;));
    let begin = if model.is_async {
        quote!(later)
    } else {
        quote!(now)
    };
    quote! {
        let #unanswered = __vc::Unanswered::#begin();
        #pick_shape
        #failure
        #make_key
        let #site = #get_site;
        let #function = __vc::Function::new(#site, __vc::Marker::of(#marker), #settings, #shape, #key, #intent);
    }
}

/// The option `weigh` or `cache_if`, such that an `f(&str)` takes a `&String`.
fn callback(f: &Expr) -> TokenStream {
    let value = local("value");
    match bare(f) {
        Expr::Closure(closure) if !matches!(closure.inputs.first(), Some(Pat::Type(_))) => {
            quote!(#closure)
        }
        _ => quote_spanned!(at(f)=> |#value| (#f)(#value)),
    }
}

/// Statements that give the miss the options which a hit has no use for.
fn terms(model: &Model) -> TokenStream {
    let options = &model.options;
    let (miss, tenant) = (local("miss"), local("tenant"));
    // The body settles an opaque type, so nothing can be asked about it yet.
    let compare = if model.is_opaque {
        quote!(__vc::Unable)
    } else {
        quote!((&&&#miss.value_type()).comparer())
    };
    let mut terms = quote!(#miss.capable((&&#miss.key_type()).describer(), #compare););
    terms.extend(
        options
            .ttl
            .iter()
            .map(|ttl| quote_spanned!(at(ttl)=> #miss.ttl(#ttl);)),
    );
    terms.extend(options.depends_on.iter().map(|path| {
        let borrowed = key::borrowed_path(path, model);
        quote_spanned!(at(path)=> #miss.depends_on(#borrowed);)
    }));
    terms.extend(
        options
            .weigh
            .iter()
            .map(callback)
            .map(|f| quote!(#miss.weigh(#f);)),
    );
    terms.extend(
        options
            .cache_if
            .iter()
            .filter(|_| model.batch.is_none())
            .map(callback)
            .map(|f| quote!(#miss.cache_if(#f);)),
    );
    terms.extend(
        options
            .tenant
            .iter()
            .map(|_| quote!(#miss.tenant(#tenant);)),
    );
    if options.has("persist") {
        let tenant = some(options.tenant.as_ref().map(|_| quote!(#tenant)));
        let here = at(&model.declared_output);
        let miss = blame(here, &miss);
        let is_sharded = model
            .versions
            .iter()
            .all(|it| it.is_sharded(options.tenant.as_ref()));
        terms.extend(quote_spanned!(here=> #miss.persist(#tenant, #is_sharded);));
    }
    terms.extend(rerun::term(model));
    terms
}

fn some(value: Option<TokenStream>) -> TokenStream {
    match value {
        Some(value) => quote!(::core::option::Option::Some(#value)),
        None => quote!(::core::option::Option::None),
    }
}
