//! The `batch` option, checked against the function.

use proc_macro2::Ident;
use syn::{
    Error, FnArg, Result, Token, Type,
    parse::{Parse, ParseStream},
    parse_quote,
};

use crate::{
    options::Options,
    parameters::{self, Parameter, Role},
    tokens::{bare_type, names, same_name},
};

/// Options that a batch can't have, with why.
const REFUSED: &[(&str, &str)] = &[
    (
        "cache_err",
        "an error belongs to the whole batch, and to none of its elements",
    ),
    (
        "refresh_after",
        "its elements would be refreshed one by one: use `ttl` with `grace`",
    ),
    ("cutoff", "its callers would check its elements one by one"),
];

/// `element in slice`
pub(crate) struct Batch {
    pub(crate) element: Ident,
    pub(crate) slice: Ident,
}

impl Parse for Batch {
    fn parse(input: ParseStream<'_>) -> Result<Self> {
        let parse = || Ok((input.parse()?, input.parse::<Token![in]>()?, input.parse()?));
        let form =
            |error: Error| Error::new(error.span(), "write this option as `batch(id in ids)`");
        let (element, _, slice) = parse().map_err(form)?;
        Ok(Self { element, slice })
    }
}

impl Batch {
    /// The parameters as each element's entry has them, with the element in the place of the slice.
    pub(crate) fn per_element(
        &self,
        inputs: &[Parameter],
        options: &Options,
    ) -> Result<Vec<Parameter>> {
        let Self { element, slice } = self;
        let refuse = |at: &Ident, problem: String| Err(Error::new(at.span(), problem));
        if let Some((option, why)) = REFUSED
            .iter()
            .find_map(|(name, why)| Some((options.given(name)?, why)))
        {
            return refuse(option, format!("`{option}` doesn't go with `batch`: {why}"));
        }
        let Some(binding) = parameters::find(inputs, slice).filter(|it| it.role == Role::Key)
        else {
            return refuse(
                slice,
                format!("`{slice}` must be a parameter, and neither skipped nor a handle"),
            );
        };
        let Some(ty) = binding.ty.as_ref().and_then(element_type) else {
            return refuse(
                slice,
                format!("`{slice}` must be a slice, such as `&[u64]`"),
            );
        };
        if parameters::find(inputs, element).is_some() {
            return refuse(
                element,
                format!("`{element}` is a parameter already: give the element another name"),
            );
        }
        if let Some(used) = options
            .per_call()
            .flat_map(names)
            .find(|name| same_name(name, slice))
        {
            return refuse(
                &used,
                format!(
                    "each element is cached by itself, so an option can use `{element}` but not `{slice}`"
                ),
            );
        }
        if let Some(key) = options
            .key
            .as_ref()
            .filter(|key| !names(key).iter().any(|name| same_name(name, element)))
        {
            return Err(Error::new_spanned(
                key,
                format!("all elements would have one result: put `{element}` in the key"),
            ));
        }
        let by_value = |it: &&parameters::Binding| {
            it.name == "self" && !matches!(it.ty, Some(Type::Reference(_)))
        };
        if let Some(receiver) = inputs.iter().flat_map(|it| &it.bindings).find(by_value) {
            return refuse(
                &receiver.name,
                "the body of a batch may run more than once, so take `&self`".into(),
            );
        }
        let element: FnArg = parse_quote!(#element: #ty);
        let replaced = |it: &Parameter| {
            if it.binds(slice) {
                Parameter::new(&element, options)
            } else {
                it.clone()
            }
        };
        Ok(inputs.iter().map(replaced).collect())
    }
}

fn element_type(slice: &Type) -> Option<&Type> {
    match slice {
        Type::Reference(it) if it.mutability.is_none() => match bare_type(&it.elem) {
            Type::Slice(slice) => Some(&slice.elem),
            _ => None,
        },
        _ => None,
    }
}
