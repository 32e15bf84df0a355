//! A watch's SQL for PostgreSQL. The files in `postgres/` tell how it works.

use super::names::{Names, fill, quote};

pub(super) fn install(names: &Names, advice: &str) -> String {
    let bucket = |value: &str| match names.column {
        Some(_) => format!(r#"coalesce(hashtext({value}::text COLLATE "C") & 4095, -1)"#),
        None => "-1".into(),
    };
    // The server puts the column's name in place of `%2$I`.
    let bump = fill(
        include_str!("postgres/bump.sql"),
        &[
            ("bucket", &bucket("%2$I")),
            ("old_bucket", &bucket("OLD.%2$I")),
            ("new_bucket", &bucket("NEW.%2$I")),
        ],
    );
    let version = fill(
        include_str!("postgres/version.sql"),
        &[
            ("value_bucket", &bucket("value")),
            ("triggers", include_str!("postgres/triggers.sql").trim()),
        ],
    );
    let column = names.column.as_deref().map(literal);
    fill(
        include_str!("postgres/install.sql"),
        &[
            ("name", &names.prefix()),
            ("table", &table(names)),
            ("column", column.as_deref().unwrap_or("NULL")),
            ("advice", &literal(advice)),
            ("bump", &bump),
            ("version", &version),
        ],
    )
}

pub(super) fn uninstall(names: &Names) -> String {
    fill(
        include_str!("postgres/uninstall.sql"),
        &[
            ("name", &names.prefix()),
            ("table", &table(names)),
            ("schema", &literal(&schema(names))),
        ],
    )
}

pub(super) fn version(names: &Names) -> String {
    let (schema, function, table) = (schema(names), names.prefix(), table(names));
    let value = names.column.as_ref().map_or("NULL", |_| "$1::text");
    format!("SELECT {schema}{function}({table}::regclass, {value})")
}

/// The quoted schema and a dot, if there is one.
fn schema(names: &Names) -> String {
    let quoted = names.schema.as_ref().map(|it| quote('"', it) + ".");
    quoted.unwrap_or_default()
}

/// The table as the text of a `regclass`.
fn table(names: &Names) -> String {
    literal(&(schema(names) + &quote('"', &names.table)))
}

/// It holds no `$`, which could end a dollar-quoted block, and means the same under any
/// `standard_conforming_strings`.
fn literal(text: &str) -> String {
    match text.contains(['\\', '$']) {
        true => format!(
            "E{}",
            quote('\'', &text.replace('\\', r"\\").replace('$', r"\044"))
        ),
        false => quote('\'', text),
    }
}
