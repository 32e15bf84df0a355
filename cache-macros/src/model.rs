//! A function and its options, checked against each other.

use proc_macro_crate::{FoundCrate, crate_name};
use proc_macro2::{Delimiter, Group, TokenStream};
use quote::{ToTokens, format_ident, quote};
use syn::{
    AttrStyle, Block, Error, FnArg, GenericArgument, ItemFn, Lifetime, PathArguments, Result,
    ReturnType, Type, parse_quote,
    visit_mut::{self, VisitMut},
};

use crate::{
    batch::Batch,
    boxed_future::{self, Unboxed, Wrapper},
    environment, fingerprint,
    options::Options,
    parameters::{self, Parameter, UNNAMED},
    placement,
    tokens::{bare_type, has_impl_trait},
    version::{self, Version},
};

pub(crate) struct Model {
    pub(crate) function: ItemFn,
    pub(crate) options: Options,
    /// The parameters as they are declared.
    pub(crate) inputs: Vec<Parameter>,
    /// Those of one entry: the same, but in a batch with the element in place of the slice.
    pub(crate) parameters: Vec<Parameter>,
    pub(crate) batch: Option<Batch>,
    pub(crate) versions: Vec<Version>,
    /// It lies in an `impl`. This is known only if some option needs to know.
    pub(crate) is_associated: bool,
    /// Expressions for what its `cfg` conditions and `env!` calls come to.
    pub(crate) environment: Vec<TokenStream>,
    /// What a call gives once awaited, with `_` for each `impl Trait`.
    pub(crate) output: Type,
    /// The same as it is declared.
    pub(crate) declared_output: Type,
    pub(crate) is_opaque: bool,
    pub(crate) body: Group,
    pub(crate) is_async: bool,
    /// For a function that isn't `async` but returns an async block.
    pub(crate) wrapper: Option<Wrapper>,
    /// The path of the `versioned-cache` crate.
    pub(crate) krate: TokenStream,
    pub(crate) code: u64,
}

impl Model {
    /// `written` is the function's block before it was parsed.
    pub(crate) fn new(
        mut options: Options,
        mut function: ItemFn,
        written: Option<Group>,
    ) -> Result<Self> {
        let code = fingerprint::of(&function, &options);
        let (signature, block, per_call) = (&function.sig, &function.block, options.per_call());
        let cache_if = &options.cache_if;
        let environment = environment::of(quote!(#signature #block #(#per_call)* #cache_if));
        name_opaque_parameters(&mut function);
        let signature = &function.sig;
        if let Some(constness) = signature.constness {
            let problem =
                "a `const fn` cannot use a cache, which lives at run time: remove `const`";
            return Err(Error::new_spanned(constness, problem));
        }
        let (inputs, mut output, body, wrapper) = match boxed_future::unbox(&function) {
            Some(Unboxed {
                inputs,
                output,
                wrapper,
                body,
            }) => (inputs, output, braced(&body), Some(wrapper)),
            None => {
                let has_inner_attributes = function
                    .attrs
                    .iter()
                    .any(|it| matches!(it.style, AttrStyle::Inner(_)));
                let output = match &signature.output {
                    ReturnType::Type(_, output) => (**output).clone(),
                    ReturnType::Default => parse_quote!(()),
                };
                (
                    signature.inputs.iter().cloned().collect(),
                    output,
                    // Tokens that were never taken apart keep the precedence of a `$fragment`.
                    written
                        .filter(|_| !has_inner_attributes)
                        .unwrap_or_else(|| braced(&function.block)),
                    None,
                )
            }
        };
        let is_async = signature.asyncness.is_some() || wrapper.is_some();
        let inputs: Vec<_> = inputs
            .iter()
            .map(|input| Parameter::new(input, &options))
            .collect();
        let batch = options.batch.take();
        let parameters = match &batch {
            Some(batch) => batch.per_element(&inputs, &options)?,
            None => inputs.clone(),
        };
        parameters::check(&parameters, &options)?;
        // A batch's map may borrow its keys from the slice. The compiler checks the values.
        if batch.is_none() {
            check_output(&output, &options)?;
        }
        check_combinations(&options, &function)?;
        let versions = version::all(&options, &parameters, is_async)?;
        let is_associated =
            (options.has("helpers") || options.reruns()) && placement::is_associated(signature);
        let is_opaque = has_impl_trait(&output);
        let declared_output = output.clone();
        InferOpaque.visit_type_mut(&mut output);
        let krate = krate(&options);
        Ok(Self {
            function,
            options,
            inputs,
            parameters,
            batch,
            versions,
            is_associated,
            environment,
            output,
            is_opaque,
            body,
            is_async,
            wrapper,
            declared_output,
            krate,
            code,
        })
    }
}

fn braced(block: &Block) -> Group {
    let statements = &block.stmts;
    let mut group = Group::new(Delimiter::Brace, quote!(#(#statements)*));
    group.set_span(block.brace_token.span.join());
    group
}

fn krate(options: &Options) -> TokenStream {
    if let Some(path) = &options.krate {
        return quote!(#path);
    }
    let name = match crate_name("versioned-cache") {
        Ok(FoundCrate::Name(name)) => format_ident!("{name}"),
        _ => format_ident!("versioned_cache"),
    };
    quote!(::#name)
}

/// The type of an `_: impl Trait` tells instances apart, and only a binding can say what it is.
fn name_opaque_parameters(function: &mut ItemFn) {
    for (number, input) in function.sig.inputs.iter_mut().enumerate() {
        if let FnArg::Typed(typed) = input
            && parameters::bound_names(&typed.pat).is_empty()
            && has_impl_trait(&typed.ty)
        {
            let name = format_ident!("{UNNAMED}{number}");
            *typed.pat = parse_quote!(#name);
        }
    }
}

fn check_combinations(options: &Options, function: &ItemFn) -> Result<()> {
    if let Some(attribute) = function
        .attrs
        .iter()
        .find(|it| it.path().is_ident("track_caller"))
    {
        let problem = "`#[track_caller]` cannot reach a cached body, which a hit doesn't run: remove it, or put it on a wrapper that checks the arguments";
        return Err(Error::new_spanned(attribute, problem));
    }
    let (option, problem) = match (options.given("max_memory"), options.given("jitter")) {
        (Some(option), _) if options.weigh.is_none() && !options.has("persist") => (
            option,
            "`max_memory` needs the size of each value: add `weigh = f`, or `persist` for the encoded size",
        ),
        (_, Some(option)) if !options.has("ttl") && !options.has("refresh_after") => (
            option,
            "`jitter` shortens `ttl` and `refresh_after`: add one of them",
        ),
        _ => return Ok(()),
    };
    Err(Error::new(option.span(), problem))
}

fn check_output(output: &Type, options: &Options) -> Result<()> {
    let mut cached = bare_type(output);
    // An error may borrow, since it isn't cached.
    if let Type::Path(path) = cached
        && let Some(last) = path
            .path
            .segments
            .last()
            .filter(|last| last.ident.to_string().ends_with("Result"))
        && let PathArguments::AngleBracketed(arguments) = &last.arguments
        && let Some(value) = arguments
            .args
            .iter()
            .find_map(as_type)
            .filter(|_| !options.has("cache_err"))
    {
        cached = value;
    }
    let mut borrow = FirstBorrow(None);
    borrow.visit_type_mut(&mut cached.clone());
    borrow.0.map_or(Ok(()), |borrow| {
        let problem = "a cached value outlives the call, so it cannot borrow: return an owned type, such as `String` or `Arc<str>`";
        Err(Error::new_spanned(borrow, problem))
    })
}

fn as_type(argument: &GenericArgument) -> Option<&Type> {
    match argument {
        GenericArgument::Type(ty) => Some(ty),
        _ => None,
    }
}

struct FirstBorrow(Option<TokenStream>);

impl VisitMut for FirstBorrow {
    fn visit_type_mut(&mut self, ty: &mut Type) {
        match ty {
            Type::Reference(it) if it.lifetime.as_ref().is_none_or(|it| it.ident != "static") => {
                self.0.get_or_insert_with(|| it.to_token_stream());
            }
            // What a function or closure borrows is its caller's affair.
            Type::FnPtr(_) | Type::TraitObject(_) | Type::ImplTrait(_) => {}
            _ => visit_mut::visit_type_mut(self, ty),
        }
    }

    fn visit_lifetime_mut(&mut self, lifetime: &mut Lifetime) {
        if lifetime.ident != "static" {
            self.0.get_or_insert_with(|| lifetime.to_token_stream());
        }
    }
}

struct InferOpaque;

impl VisitMut for InferOpaque {
    fn visit_type_mut(&mut self, ty: &mut Type) {
        match ty {
            Type::ImplTrait(_) => *ty = parse_quote!(_),
            _ => visit_mut::visit_type_mut(self, ty),
        }
    }
}
