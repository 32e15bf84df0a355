//! The hash of a function's source, which binds stored results to it. Comments and layout don't count.

use std::collections::BTreeSet;

use proc_macro2::{Delimiter, Spacing, TokenStream, TokenTree};
use quote::quote;
use syn::{ItemFn, visit_mut::VisitMut};
use xxhash_rust::xxh3::xxh3_64;

use crate::{batch::Batch, layout::OneLayout, options::Options};

pub(crate) fn of(function: &ItemFn, options: &Options) -> u64 {
    let Options {
        version,
        ttl,
        tenant,
        key,
        cache_if,
        skip,
        handle,
        depends_on,
        ..
    } = options;
    let (cache_none, cache_err) = (options.given("cache_none"), options.given("cache_err"));
    let (mut signature, mut body) = (function.sig.clone(), (*function.block).clone());
    OneLayout.visit_signature_mut(&mut signature);
    OneLayout.visit_block_mut(&mut body);
    let mut source = quote!(#signature #body {#cache_none} {#cache_err});
    let values = [version, ttl, tenant, key, cache_if].map(Option::as_slice);
    for values in values.into_iter().chain([&depends_on[..]]) {
        let mut values = values.to_vec();
        values
            .iter_mut()
            .for_each(|it| OneLayout.visit_expr_mut(it));
        source.extend(quote!({#(#values),*}));
    }
    for names in [skip, handle] {
        let names: BTreeSet<_> = names.iter().collect();
        source.extend(quote!({#(#names),*}));
    }
    source.extend(
        options
            .batch
            .iter()
            .map(|Batch { element, slice }| quote!({#element #slice})),
    );
    let mut text = String::new();
    write(source, &mut text);
    xxh3_64(text.as_bytes())
}

/// Writes one token a line, without trailing commas and doc comments.
fn write(tokens: TokenStream, text: &mut String) {
    let mut tokens: Vec<_> = tokens.into_iter().collect();
    tokens.pop_if(|last| is_punct(last, ','));

    let mut rest = &tokens[..];
    while let [token, tail @ ..] = rest {
        if let Some(after) = after_doc_comment(rest) {
            rest = after;
            continue;
        }
        let next_is = |character| tail.first().is_some_and(|next| is_punct(next, character));
        match token {
            TokenTree::Group(group) => {
                text.push_str(match group.delimiter() {
                    Delimiter::Parenthesis | Delimiter::None => "(\n",
                    Delimiter::Bracket => "[\n",
                    Delimiter::Brace => "{\n",
                });
                write(group.stream(), text);
                text.push_str(")\n");
            }
            TokenTree::Punct(punct) => match punct.as_char() {
                // Formatting puts a comma at the end of a long list of generics.
                ',' if next_is('>') => {}
                // `a && b` is not `a & &b`. Elsewhere, spacing is layout.
                '&' if punct.spacing() == Spacing::Joint && next_is('&') => text.push('&'),
                character => text.extend([character, '\n']),
            },
            _ => text.extend([&token.to_string(), "\n"]),
        }
        rest = tail;
    }
}

fn is_punct(token: &TokenTree, character: char) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == character)
}

fn after_doc_comment(tokens: &[TokenTree]) -> Option<&[TokenTree]> {
    let (hash, rest) = tokens.split_first()?;
    let inner = rest.first().is_some_and(|bang| is_punct(bang, '!'));
    let (TokenTree::Group(group), rest) = rest[usize::from(inner)..].split_first()? else {
        return None;
    };
    let is_doc = || matches!(group.stream().into_iter().next(), Some(TokenTree::Ident(name)) if name == "doc");
    (is_punct(hash, '#') && is_doc()).then_some(rest)
}

#[cfg(test)]
mod tests;
