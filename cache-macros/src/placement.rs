//! Whether a function lies in an `impl`. An attribute isn't shown that, so this reads the source file.

use std::fs;

use syn::Signature;

use crate::tokens::names;

pub(crate) fn is_associated(signature: &Signature) -> bool {
    let in_source = || {
        let span = signature.fn_token.span.unwrap();
        let source = fs::read_to_string(span.local_file()?).ok()?;
        let line: usize = source
            .split_inclusive('\n')
            .take(span.line().checked_sub(1)?)
            .map(str::len)
            .sum();
        let column: usize = source[line..]
            .chars()
            .take(span.column().checked_sub(1)?)
            .map(char::len_utf8)
            .sum();
        Some(ends_within_impl(&source[..line + column]))
    };
    names(signature)
        .iter()
        .any(|name| name == "self" || name == "Self")
        || in_source().unwrap_or(false)
}

/// Whether the innermost brace that `code` leaves open is that of an `impl` or a trait.
fn ends_within_impl(mut code: &str) -> bool {
    // For each open bracket, the first keyword of the item that it belongs to.
    let (mut open, mut keyword) = (Vec::new(), None);
    while let Some(character) = code.chars().next() {
        let (token, rest) = code.split_at(token_length(code).min(code.len()));
        match character {
            '{' | '(' | '[' => open.push(keyword.take()),
            ')' | ']' => keyword = open.pop().flatten(),
            '}' => keyword = open.pop().and(None),
            ';' => keyword = None,
            _ if ["impl", "trait", "fn", "const", "static", "let", "type"].contains(&token) => {
                keyword = keyword.or(Some(token));
            }
            _ => {}
        }
        code = rest;
    }
    matches!(open.last(), Some(Some("impl" | "trait")))
}

/// The length of the word, comment or literal that `code` begins with, or else of its first character.
fn token_length(code: &str) -> usize {
    let until = |from: usize, end: &str| {
        code[from..]
            .find(end)
            .map_or(code.len(), |at| from + at + end.len())
    };
    let word = code
        .find(|it: char| !it.is_alphanumeric() && it != '_')
        .unwrap_or(code.len());
    let hashes = code[word..]
        .bytes()
        .take_while(|&byte| byte == b'#')
        .count();
    let mut characters = code.chars();
    match (characters.next(), characters.next(), characters.next()) {
        _ if ["r", "br", "cr"].contains(&&code[..word])
            && code[word + hashes..].starts_with('"') =>
        {
            until(word + hashes + 1, &format!("\"{}", "#".repeat(hashes)))
        }
        _ if word > 0 => word,
        (Some('/'), Some('/'), _) => until(2, "\n"),
        (Some('/'), Some('*'), _) => {
            let mut end = until(2, "*/");
            while end < code.len()
                && code[..end].matches("/*").count() > code[..end].matches("*/").count()
            {
                end = until(end, "*/");
            }
            end
        }
        (Some('"'), ..) => {
            let mut is_escaped = true;
            let is_end = |it| {
                let was_escaped = is_escaped;
                is_escaped = it == '\\' && !was_escaped;
                it == '"' && !was_escaped
            };
            code.find(is_end).map_or(code.len(), |at| at + 1)
        }
        (Some('\''), Some('\\'), Some(_)) => until(3, "'"),
        (Some('\''), Some(inner), Some('\'')) => 2 + inner.len_utf8(),
        // A lifetime, which may be `'static`.
        (Some('\''), Some(_), _) => 1 + token_length(&code[1..]),
        (first, ..) => first.map_or(1, char::len_utf8),
    }
}

#[cfg(test)]
mod tests {
    use super::ends_within_impl;

    #[test]
    fn only_the_innermost_brace_counts() {
        for (code, is_within) in [
            ("", false),
            ("impl A { ", true),
            (
                "impl<const N: usize> A<[u8; N]> where F: Fn(u8) { fn a() {} pub ",
                true,
            ),
            ("impl A {} ", false),
            ("impl A { fn a() { ", false),
            ("fn a(x: impl B) -> impl C { ", false),
            (
                "fn a() { impl A<'static> { const C: char = '}'; /* } /* } */ } */ // }\n",
                true,
            ),
            (
                r##"impl A { const S: &str = "}\"}\\"; const R: &str = r#"}"}"#; "##,
                true,
            ),
            ("mod impl_of { ", false),
        ] {
            assert_eq!(ends_within_impl(code), is_within, "{code}");
        }
    }
}
