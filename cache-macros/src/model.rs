//! A function and its options, checked against each other.

use proc_macro2::TokenStream;
use quote::ToTokens;
use syn::{
    Block, Error, GenericArgument, ItemFn, Lifetime, PathArguments, Result, ReturnType, Stmt, Type,
    parse_quote,
    visit_mut::{self, VisitMut},
};

use crate::{
    boxed_future::{self, Unboxed},
    fingerprint,
    options::Options,
    parameters::{self, Parameter},
    tokens::{bare_type, names},
    version::Version,
};

pub(crate) struct Model {
    pub(crate) function: ItemFn,
    pub(crate) options: Options,
    pub(crate) parameters: Vec<Parameter>,
    pub(crate) version: Option<Version>,
    /// What a call gives once awaited, with `_` for each `impl Trait`.
    pub(crate) output: Type,
    pub(crate) is_opaque: bool,
    pub(crate) body: Block,
    pub(crate) is_async: bool,
    /// For a function that returns its future in a box, the statements that must come first.
    pub(crate) boxed: Option<Vec<Stmt>>,
    pub(crate) code: u64,
}

impl Model {
    pub(crate) fn new(options: Options, function: ItemFn) -> Result<Self> {
        let signature = &function.sig;
        if let Some(constness) = signature.constness {
            let problem =
                "a `const fn` cannot use a cache, which lives at run time: remove `const`";
            return Err(Error::new_spanned(constness, problem));
        }
        let (inputs, mut output, body, boxed) = match boxed_future::unbox(&function) {
            Some(Unboxed {
                inputs,
                output,
                patterns,
                body,
            }) => (inputs, output, body, Some(patterns)),
            None => {
                let output = match &signature.output {
                    ReturnType::Type(_, output) => (**output).clone(),
                    ReturnType::Default => parse_quote!(()),
                };
                (
                    signature.inputs.iter().cloned().collect(),
                    output,
                    (*function.block).clone(),
                    None,
                )
            }
        };
        let is_async = signature.asyncness.is_some() || boxed.is_some();
        let parameters: Vec<_> = inputs
            .iter()
            .map(|input| Parameter::new(input, &options))
            .collect();
        parameters::check(&parameters, &options)?;
        check_output(&output, &options)?;
        check_combinations(&options, &function, boxed.is_some())?;
        let version = options
            .version
            .as_ref()
            .map(|expr| Version::new(expr, &parameters, is_async));
        let version = version.transpose()?;
        let is_opaque = names(&output).iter().any(|name| name == "impl");
        InferOpaque.visit_type_mut(&mut output);
        let code = fingerprint::of(&function, &options);
        Ok(Self {
            function,
            options,
            parameters,
            version,
            output,
            is_opaque,
            body,
            is_async,
            boxed,
            code,
        })
    }
}

fn check_combinations(options: &Options, function: &ItemFn, boxed: bool) -> Result<()> {
    let is_method = || {
        names(&function.sig)
            .iter()
            .any(|name| name == "self" || name == "Self")
    };
    let (option, problem) = match (options.given("max_memory"), options.given("helpers")) {
        (Some(option), _) if options.weigh.is_none() && !options.has("persist") => (
            option,
            "`max_memory` needs the size of each value: add `weigh = f`, or `persist` for the encoded size",
        ),
        (_, Some(option)) if boxed || is_method() => (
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
