//! The Markdown manual as modules, with its links rewritten for rustdoc.

use std::{env, fs, io, path::Path};

use proc_macro2::TokenStream;
use quote::{format_ident, quote};

/// A module for the README, and within it one for each page in `docs`.
pub(crate) fn expand() -> io::Result<TokenStream> {
    let root = env::var_os("CARGO_MANIFEST_DIR").unwrap_or_default();
    let root = Path::new(&root);
    let mut pages = Vec::new();
    for entry in fs::read_dir(root.join("docs"))? {
        let entry = entry?;
        if let Some(name) = module_of(&entry.file_name().to_string_lossy()) {
            let name = format_ident!("{name}");
            let text = with_rustdoc_links(&fs::read_to_string(entry.path())?);
            pages.push(quote!(#[doc = #text] pub mod #name {}));
        }
    }
    let readme = with_rustdoc_links(&fs::read_to_string(root.join("README.md"))?);
    Ok(quote! {
        /// The manual. These modules exist only in the documentation.
        ///
        #[doc = #readme]
        pub mod manual { #(#pages)* }
    })
}

/// The module of a page. The repository's other Markdown files have names in upper case.
fn module_of(file: &str) -> Option<String> {
    let name = file.trim_start_matches("docs/").strip_suffix(".md")?;
    let is_page = name.chars().all(|it| it.is_ascii_lowercase() || it == '-');
    is_page.then(|| name.replace('-', "_"))
}

fn with_rustdoc_links(markdown: &str) -> String {
    let parts = markdown.split("```").zip([true, false].into_iter().cycle());
    let parts = parts.map(|(part, is_prose)| if is_prose { relink(part) } else { part.into() });
    parts.collect::<Vec<_>>().join("```")
}

/// Points links to pages at their modules. Those to other files become plain text.
fn relink(mut prose: &str) -> String {
    let mut linked = String::new();
    while let Some((before, after)) = prose.split_once("](")
        && let Some((before, text)) = before.rsplit_once('[')
        && let Some((target, rest)) = after.split_once(')')
    {
        let (file, anchor) = target.split_at(target.find('#').unwrap_or(target.len()));
        linked += &match module_of(file) {
            Some(module) => format!("{before}[{text}](crate::manual::{module}{anchor})"),
            None if file.is_empty() || file.contains("://") => {
                format!("{before}[{text}]({target})")
            }
            None => format!("{}{text}", before.trim_end_matches('!')),
        };
        prose = rest;
    }
    linked + prose
}

#[cfg(test)]
mod tests {
    use super::with_rustdoc_links;

    #[test]
    fn links_lead_to_modules_and_code_is_left_alone() {
        for (markdown, rustdoc) in [
            (
                "[a](docs/from-cached.md)",
                "[a](crate::manual::from_cached)",
            ),
            (
                "[1] [a](web.md#tracing).",
                "[1] [a](crate::manual::web#tracing).",
            ),
            ("[a](#b) [c](https://d.md)", "[a](#b) [c](https://d.md)"),
            ("[a](CONTRIBUTING.md) ![b](hits.svg)", "a b"),
            ("```\nf[0](x)\n```\n[a](../b.h)", "```\nf[0](x)\n```\na"),
        ] {
            assert_eq!(with_rustdoc_links(markdown), rustdoc);
        }
    }
}
