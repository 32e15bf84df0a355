//! The type parameters that are in scope in a function, and that an item within it can't use.

use std::fs;

use proc_macro2::Ident;
use quote::ToTokens;
use syn::{GenericParam, Generics};

use crate::{model::Model, tokens::names};

/// The names of the type and const parameters.
pub(crate) fn declared(generics: &Generics) -> impl Iterator<Item = &Ident> {
    generics.params.iter().filter_map(name_of)
}

fn name_of(parameter: &GenericParam) -> Option<&Ident> {
    match parameter {
        GenericParam::Type(parameter) => Some(&parameter.ident),
        GenericParam::Const(parameter) => Some(&parameter.ident),
        GenericParam::Lifetime(_) => None,
    }
}

/// `generics` without some parameters, and without the bounds that speak of them.
pub(crate) fn without(generics: &Generics, dropped: &[&Ident]) -> Generics {
    let is_free =
        |tokens: &dyn ToTokens| !names(&tokens).iter().any(|name| dropped.contains(&name));
    let mut kept = generics.clone();
    let stays = |it: &&GenericParam| name_of(it).is_none_or(|name| !dropped.contains(&name));
    kept.params = generics.params.iter().filter(stays).cloned().collect();
    for parameter in kept.type_params_mut() {
        parameter.bounds = parameter
            .bounds
            .iter()
            .filter(|it| is_free(it))
            .cloned()
            .collect();
    }
    if let Some(clause) = &mut kept.where_clause {
        clause.predicates = clause
            .predicates
            .iter()
            .filter(|it| is_free(it))
            .cloned()
            .collect();
    }
    kept
}

/// Whether `tokens` may use any, of the function's or of the `impl` around it.
pub(crate) fn are_used(tokens: &impl ToTokens, model: &Model) -> bool {
    names(tokens).iter().any(|name| {
        ["self", "Self", "impl"].iter().any(|word| name == word)
            || declared(&model.function.sig.generics).any(|parameter| parameter == name)
            || name.to_string().starts_with(char::is_uppercase) && may_be_of_the_impl(name)
    })
}

/// An attribute isn't shown the `impl` or trait around its function, so this asks whether any in
/// the file has a parameter of that name. A wrong "yes" costs a miss after a restart.
fn may_be_of_the_impl(name: &Ident) -> bool {
    let source = name
        .span()
        .unwrap()
        .local_file()
        .and_then(|file| fs::read_to_string(file).ok());
    let Some(source) = source else { return true };
    let name = name.to_string();
    let starts = source
        .match_indices("impl")
        .chain(source.match_indices("trait "));
    let headers = starts.map(|(at, keyword)| match keyword {
        "impl" => source[at + keyword.len()..].trim_start(),
        _ => source[at + keyword.len()..]
            .trim_start_matches(|it: char| it.is_alphanumeric() || "_$ ".contains(it)),
    });
    headers
        .filter_map(|header| header.strip_prefix('<'))
        .any(|list| declares(list, &name))
}

/// Whether a list of generic parameters, given from after its `<`, has one of this name.
fn declares(list: &str, name: &str) -> bool {
    let (mut depth, mut start) = (0, 0);
    for (at, character) in list.char_indices() {
        match character {
            '<' | '(' | '[' => depth += 1,
            '>' if list[..at].ends_with('-') => {}
            ',' | '>' if depth == 0 => {
                let declared = list[start..at]
                    .split([':', '='])
                    .next()
                    .and_then(|it| it.split_whitespace().last());
                if declared == Some(name) || character == '>' {
                    return declared == Some(name);
                }
                start = at + 1;
            }
            '>' | ')' | ']' => depth -= 1,
            '{' => break,
            _ => {}
        }
    }
    false
}
