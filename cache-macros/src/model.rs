//! A function and its options, checked against each other.

use proc_macro_crate::{FoundCrate, crate_name};
use proc_macro2::{Delimiter, Group, TokenStream};
use quote::{ToTokens, format_ident, quote};
use syn::{
    AttrStyle, Block, Error, FnArg, GenericArgument, ItemFn, Lifetime, PathArguments, Result,
    ReturnType, Signature, Type, parse_quote,
    visit_mut::{self, VisitMut},
};

use crate::{
    boxed_future::{self, Unboxed, Wrapper},
    fingerprint,
    options::Options,
    parameters::{self, Parameter, UNNAMED},
    tokens::{bare_type, has_impl_trait, names},
    version::Version,
};

pub(crate) struct Model {
    pub(crate) function: ItemFn,
    pub(crate) options: Options,
    pub(crate) parameters: Vec<Parameter>,
    pub(crate) version: Option<Version>,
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
        options: Options,
        mut function: ItemFn,
        written: Option<Group>,
    ) -> Result<Self> {
        let code = fingerprint::of(&function, &options);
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
        let parameters: Vec<_> = inputs
            .iter()
            .map(|input| Parameter::new(input, &options))
            .collect();
        parameters::check(&parameters, &options)?;
        check_output(&output, &options)?;
        check_combinations(&options, &function)?;
        let version = options
            .version
            .as_ref()
            .map(|expr| Version::new(expr, &parameters, is_async));
        let version = version.transpose()?;
        let is_opaque = has_impl_trait(&output);
        let declared_output = output.clone();
        InferOpaque.visit_type_mut(&mut output);
        let krate = krate(&options);
        Ok(Self {
            function,
            options,
            parameters,
            version,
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

/// Whether the signature shows that it lies in an `impl` or a trait.
pub(crate) fn is_method(signature: &Signature) -> bool {
    names(signature)
        .iter()
        .any(|name| name == "self" || name == "Self")
}

fn check_combinations(options: &Options, function: &ItemFn) -> Result<()> {
    let (option, problem) = match (options.given("max_memory"), options.given("helpers")) {
        (Some(option), _) if options.weigh.is_none() && !options.has("persist") => (
            option,
            "`max_memory` needs the size of each value: add `weigh = f`, or `persist` for the encoded size",
        ),
        (_, Some(option)) if is_method(&function.sig) => (
            option,
            "`helpers` needs a free function: for a method, use `depends_on(path)` and `invalidate(path)`",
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
