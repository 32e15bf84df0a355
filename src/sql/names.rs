//! Reads the names that a user gives, and puts them into SQL as text.

use std::{borrow::Cow, fmt::Write};

use xxhash_rust::xxh3::xxh3_64;

use super::{Dialect, Watch};

/// A watch's names as the database knows them.
pub(super) struct Names {
    pub(super) schema: Option<String>,
    pub(super) table: String,
    pub(super) column: Option<String>,
}

impl Names {
    pub(super) fn new(watch: &Watch, dialect: Dialect) -> Self {
        let name = |text: &str| match dialect {
            Dialect::Postgres => unquote(text),
            // SQLite's names ignore the case of ASCII letters.
            Dialect::Sqlite => unquote(text).to_ascii_lowercase(),
        };
        let (schema, table) = split_schema(watch.table);
        Self {
            schema: schema.map(name),
            table: name(table),
            column: watch.column.map(name),
        }
    }

    /// What the names of the watch's own tables, functions and triggers begin with. It needs no
    /// quotes, and with any suffix fits the 63 bytes of PostgreSQL.
    ///
    /// Installed watches are found by it, so it must stay the same in all releases.
    pub(super) fn prefix(&self) -> String {
        let both = match &self.column {
            Some(column) => format!("{}\0{column}", self.table),
            None => self.table.clone(),
        };
        let plain = |it: char| match it.is_ascii_alphanumeric() {
            true => it.to_ascii_lowercase(),
            false => '_',
        };
        let readable: String = both.chars().map(plain).take(26).collect();
        let hash = xxh3_64(both.as_bytes()) as u32;
        format!("vcache_watch_{readable}_{hash:08x}")
    }
}

/// What is said when the triggers aren't in order.
pub(super) fn advice(watch: &Watch, dialect: Dialect) -> String {
    let table = watch.table.trim();
    let mut command = format!("vcache watch {}", shell_word(table));
    if let Some(column) = watch.column {
        _ = write!(command, " --by {}", shell_word(column.trim()));
    }
    let dialect = match dialect {
        Dialect::Postgres => "postgres",
        Dialect::Sqlite => "sqlite",
    };
    format!(
        "the triggers that watch {table} are missing or off: call Watch::install, \
         or run the SQL from `{command} --dialect {dialect}`"
    )
}

fn shell_word(text: &str) -> Cow<'_, str> {
    let is_plain = |it: char| it.is_alphanumeric() || "._".contains(it);
    match text.chars().all(is_plain) {
        true => text.into(),
        false => format!("'{}'", text.replace('\'', r"'\''")).into(),
    }
}

/// Splits at the first dot that is not within a quoted name.
fn split_schema(text: &str) -> (Option<&str>, &str) {
    let text = text.trim();
    let is_outside =
        |dot: &usize| !text.starts_with('"') || text[..*dot].matches('"').count().is_multiple_of(2);
    match text.match_indices('.').map(|it| it.0).find(is_outside) {
        Some(dot) => (Some(&text[..dot]), &text[dot + 1..]),
        None => (None, text),
    }
}

fn unquote(text: &str) -> String {
    let text = text.trim();
    match text.strip_prefix('"').and_then(|it| it.strip_suffix('"')) {
        Some(inner) => inner.replace("\"\"", "\""),
        None => text.into(),
    }
}

/// `text` between two of `mark`, which is doubled within it.
pub(super) fn quote(mark: char, text: &str) -> String {
    let inner = text.replace(mark, &format!("{mark}{mark}"));
    format!("{mark}{inner}{mark}")
}

/// Replaces each `{key}` of a template. What is put in is not searched again.
pub(super) fn fill(template: &str, values: &[(&str, &str)]) -> String {
    let mut pieces = template.split('{');
    let mut filled = String::from(pieces.next().unwrap_or_default());
    for piece in pieces {
        let (key, rest) = piece.split_once('}').expect("a template closes its braces");
        let found = values.iter().find(|it| it.0 == key);
        filled.extend([found.expect("each key of a template has a value").1, rest]);
    }
    filled
}
