//! A watch's SQL for SQLite, from the templates in `sqlite/`.
//!
//! There is one writer at a time, so triggers simply give a random stamp to the table and to each
//! value that is written. `schema_version` covers the changes that they can't see.

use super::names::{Names, fill, quote};

const TRIGGERS: [&str; 6] = [
    "insert",
    "update",
    "delete",
    "move",
    "insert_over",
    "update_over",
];

pub(super) fn install(names: &Names) -> String {
    let Names { table, column, .. } = names;
    // A query can read `schema_version` of no other.
    if let Some(attached) = names.schema.as_ref().filter(|it| *it != "main") {
        let problem =
            format!("cannot watch {attached}.{table}: open its file as the main database");
        return format!("SELECT {};\n", complaint(&problem));
    }
    let (name, quoted) = (names.prefix(), identifier(table));
    let (probe, uninstall, catalog) = (probe(names), uninstall(names), catalog(names));
    let common = [
        ("name", &*name),
        ("table", &quoted),
        ("probe", &probe),
        ("uninstall", &uninstall),
        ("catalog", &catalog),
    ];
    let Some(column) = column else {
        let missing = identifier(&format!("no such table: {table}"));
        let values = [&common[..], &[("missing", &missing)]].concat();
        return fill(include_str!("sqlite/install.sql"), &values);
    };
    let missing = format!("no such table or column: {table}.{column}");
    let incomparable = format!("cannot watch {table} by {column}, which has a custom collation");
    let key_of = |row: &str| key(&format!("{row}.{}", identifier(column)));
    let displaced = format!(
        "(SELECT (SELECT {} FROM {quoted} other WHERE _rowid_ = new._rowid_) FROM (SELECT NULL AS _rowid_) new)",
        key_of("other")
    );
    let own = [
        ("column", &*identifier(column)),
        ("missing", &identifier(&missing)),
        ("incomparable", &identifier(&incomparable)),
        ("old_key", &key_of("old")),
        ("new_key", &key_of("new")),
        ("displaced", &displaced),
        ("must_count", &must_count(table, column)),
    ];
    fill(
        include_str!("sqlite/install_by.sql"),
        &[&common[..], &own].concat(),
    )
}

pub(super) fn uninstall(names: &Names) -> String {
    let name = format!("{}.{}", schema(names), names.prefix());
    let triggers = TRIGGERS.map(|it| format!("DROP TRIGGER IF EXISTS {name}_{it};\n"));
    let tables = ["", "_values"].map(|it| format!("DROP TABLE IF EXISTS {name}{it};\n"));
    match names.column {
        Some(_) => triggers.concat() + &tables.concat(),
        None => triggers[..3].concat() + &tables[0],
    }
}

pub(super) fn version(names: &Names, advice: &str) -> String {
    let common = [
        ("name", &*names.prefix()),
        ("schema", &schema(names)),
        ("catalog", &catalog(names)),
        ("complaint", &complaint(advice)),
    ];
    let Some(column) = &names.column else {
        return fill(include_str!("sqlite/version.sql"), &common);
    };
    let own = [
        ("table", &*identifier(&names.table)),
        ("column", &identifier(column)),
        ("given_key", &key("?1")),
        ("must_count", &must_count(&names.table, column)),
    ];
    fill(
        include_str!("sqlite/version_by.sql"),
        &[&common[..], &own].concat(),
    )
}

/// A query that fails, with SQLite's own message, if the table or the column is missing.
pub(super) fn probe(names: &Names) -> String {
    let column = names.column.as_deref().map_or("1".into(), identifier);
    let (schema, table) = (schema(names), identifier(&names.table));
    format!("SELECT {column} FROM {schema}.{table} WHERE 0")
}

/// One row: how many of the watch's `triggers` the table has, and its `definition`.
fn catalog(names: &Names) -> String {
    let (name, table) = (names.prefix(), quote('\'', &names.table));
    // Triggers follow a column that is renamed, and then have its name in double quotes. It is
    // enough to search one of them.
    let is_on_column = names.column.as_ref().map(|column| {
        let [ours, renamed] = ['`', '"'].map(|mark| quote('\'', &quote(mark, column)));
        format!(
            " AND (name <> '{name}_move' OR instr(sql, {ours}) OR instr(lower(sql), {renamed}))"
        )
    });
    format!(
        "(
    SELECT count(*) FILTER (WHERE type = 'trigger' AND name BETWEEN '{name}_' AND '{name}_z'{}) AS triggers,
        group_concat(sql) FILTER (WHERE type = 'table' OR type = 'index' AND sql GLOB 'CREATE UNIQUE*') AS definition
    FROM sqlite_master WHERE tbl_name = {table} COLLATE NOCASE
)",
        is_on_column.unwrap_or_default()
    )
}

/// Whether `REPLACE` can displace a row of another value through a unique index. No trigger can
/// find that row without knowing the index, so the version then counts the value's rows.
fn must_count(table: &str, column: &str) -> String {
    let [table, column] = [table, column].map(|it| quote('\'', it));
    format!(
        "EXISTS (
        SELECT * FROM pragma_index_list({table}) list WHERE `unique`
        AND NOT EXISTS (SELECT * FROM pragma_index_info(list.name) WHERE name = {column} COLLATE NOCASE)
    )"
    )
}

/// What a value's stamp is filed under. `NULL` shares that of the empty text.
fn key(value: &str) -> String {
    format!("CASE typeof({value}) WHEN 'text' THEN rtrim({value}) ELSE coalesce({value}, '') END")
}

/// An expression that fails with `message`. Outside a trigger SQLite has no `RAISE`, but it quotes
/// a bad JSON path.
fn complaint(message: &str) -> String {
    format!("json_extract('0', {})", quote('\'', message))
}

fn schema(names: &Names) -> String {
    names.schema.as_deref().map_or("main".into(), identifier)
}

/// In double quotes, the name of a missing column would be taken for a string.
fn identifier(name: &str) -> String {
    quote('`', name)
}
