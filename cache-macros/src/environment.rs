//! The `cfg` conditions and `env!` variables in a function. They change what it does, and not its tokens.

use proc_macro2::{Delimiter, TokenStream, TokenTree};
use quote::quote;

/// An expression of type `Option<&str>` for each, which gives what it is in this build.
pub(crate) fn of(tokens: TokenStream) -> Vec<TokenStream> {
    let mut found = Vec::new();
    collect(tokens, false, &mut found);
    found
}

fn collect(tokens: TokenStream, is_attribute: bool, found: &mut Vec<TokenStream>) {
    let tokens: Vec<_> = tokens.into_iter().collect();
    let word = |back: usize, at: usize| match at.checked_sub(back).map(|at| &tokens[at]) {
        Some(TokenTree::Group(_)) | None => String::new(),
        Some(token) => token.to_string(),
    };
    for (at, token) in tokens.iter().enumerate() {
        let TokenTree::Group(group) = token else {
            continue;
        };
        let first = first_argument(group.stream());
        match (&*word(2, at), &*word(1, at)) {
            ("cfg", "!") => found.push(condition(&first)),
            (_, "cfg" | "cfg_attr") if is_attribute => found.push(condition(&first)),
            ("cfg_select", "!") => found.extend(arms(group.stream()).iter().map(condition)),
            // Under a `cfg` that is off, the variable needn't be set.
            ("env" | "option_env", "!") if !first.to_string().contains('$') => {
                found.push(quote!(::core::option_env!(#first)))
            }
            _ => {}
        }
        let opens_attribute =
            group.delimiter() == Delimiter::Bracket && (word(1, at) == "#" || word(2, at) == "#");
        collect(group.stream(), is_attribute || opens_attribute, found);
    }
    // A macro that the function defines has conditions that only its calls complete.
    found.retain(|it| !it.to_string().contains('$'));
}

fn condition(predicate: &TokenStream) -> TokenStream {
    quote!(if ::core::cfg!(#predicate) {
        ::core::option::Option::Some("")
    } else {
        ::core::option::Option::None
    })
}

fn is_punct(token: &TokenTree, character: char) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == character)
}

fn first_argument(tokens: TokenStream) -> TokenStream {
    tokens
        .into_iter()
        .take_while(|token| !is_punct(token, ','))
        .collect()
}

/// The predicates of `cfg_select!`, each of which stands between the arm before it and a `=>`.
fn arms(tokens: TokenStream) -> Vec<TokenStream> {
    let tokens: Vec<_> = tokens.into_iter().collect();
    let ends_arm = |token: &TokenTree| {
        is_punct(token, ',')
            || matches!(token, TokenTree::Group(it) if it.delimiter() == Delimiter::Brace)
    };
    let arrows = (1..tokens.len())
        .filter(|&at| is_punct(&tokens[at - 1], '=') && is_punct(&tokens[at], '>'));
    let predicates = arrows.filter_map(|at| tokens[..at - 1].rsplit(ends_arm).next());
    predicates
        .map(|it| it.iter().cloned().collect::<TokenStream>())
        .filter(|it| it.to_string() != "_")
        .collect()
}
