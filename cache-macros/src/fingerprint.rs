//! The hash of a function's source, which binds stored results to it. Comments and layout don't count.

use proc_macro2::{Delimiter, Spacing, TokenStream, TokenTree};
use quote::quote;
use syn::ItemFn;
use xxhash_rust::xxh3::xxh3_64;

use crate::options::Options;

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
    let (signature, body) = (&function.sig, &function.block);
    let source = quote! {
        #signature #body
        {#version} {#ttl} {#tenant} {#key} {#cache_if} {#cache_none} {#cache_err}
        {#(#skip),*} {#(#handle),*} {#(#depends_on),*}
    };
    let mut text = String::new();
    write(source, false, &mut text);
    xxh3_64(text.as_bytes())
}

/// Writes one token a line. `is_tuple` says that a lone trailing comma would have a meaning.
fn write(tokens: TokenStream, is_tuple: bool, text: &mut String) {
    let mut tokens: Vec<_> = tokens.into_iter().collect();
    let commas = tokens.iter().filter(|token| is_punct(token, ',')).count();
    tokens.pop_if(|last| is_punct(last, ',') && !(is_tuple && commas == 1));

    let mut rest = &tokens[..];
    let mut before = None;
    while let [token, tail @ ..] = rest {
        if let Some(after) = after_doc_comment(rest) {
            rest = after;
            continue;
        }
        match token {
            TokenTree::Group(group) if group.delimiter() == Delimiter::None => {
                write(group.stream(), true, text)
            }
            TokenTree::Group(group) => {
                let (open, is_tuple) = match group.delimiter() {
                    Delimiter::Parenthesis => ("(\n", !before.is_some_and(is_callee)),
                    Delimiter::Bracket => ("[\n", false),
                    _ => ("{\n", false),
                };
                text.push_str(open);
                write(group.stream(), is_tuple, text);
                text.push_str(")\n");
            }
            // Formatting puts a comma at the end of a long list of generics.
            _ if is_punct(token, ',') && tail.first().is_some_and(|next| is_punct(next, '>')) => {}
            // `a && b` is not `a & &b`. Elsewhere, spacing is layout.
            TokenTree::Punct(and) if and.spacing() == Spacing::Joint && is_punct(token, '&') => {
                text.push_str(if tail.first().is_some_and(|next| is_punct(next, '&')) {
                    "&"
                } else {
                    "&\n"
                });
            }
            _ => text.extend([&token.to_string(), "\n"]),
        }
        before = Some(token);
        rest = tail;
    }
}

fn is_punct(token: &TokenTree, character: char) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == character)
}

/// Whether parentheses after `token` hold arguments. In doubt they hold a tuple, which costs a miss at worst.
fn is_callee(token: &TokenTree) -> bool {
    const BEFORE_TUPLES: &[&str] = &[
        "as", "break", "else", "for", "if", "in", "let", "match", "mut", "const", "return", "while",
    ];
    is_punct(token, '!')
        || matches!(token, TokenTree::Ident(name) if BEFORE_TUPLES.iter().all(|word| name != word))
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
