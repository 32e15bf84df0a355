//! `vcache watch`: prints the migration that installs or removes a watch.

use cache_core::Error;
use versioned_cache::sql::{Dialect, Watch};

use crate::{
    arguments::{Database, Watched},
    failure::{Outcome, invalid, printable},
    output::Output,
};

pub(crate) fn print(watched: Watched, output: Output) -> Outcome {
    let mut watch = Watch::table(name("table", watched.table)?);
    if let Some(column) = watched.by {
        watch = watch.by(name("column", column)?);
    }
    let dialect = match watched.dialect {
        Database::Postgres => Dialect::Postgres,
        Database::Sqlite => Dialect::Sqlite,
    };
    let sql = match watched.uninstall {
        true => watch.uninstall_sql(dialect),
        false => watch.install_sql(dialect),
    };
    let json = serde_json::json!({ "sql": sql, "version_sql": watch.version_sql(dialect) });
    output.print(&json, sql.trim_end().into())
}

/// The SQL must hold a name unchanged, so one that could act on a terminal is refused.
fn name(what: &str, text: String) -> Result<&'static str, Error> {
    let text = text.leak().trim();
    if text.is_empty() {
        Err(invalid(format!("the {what}'s name is empty")))
    } else if printable(text) != text {
        Err(invalid(format!(
            "the {what}'s name has a control character: {text}"
        )))
    } else {
        Ok(text)
    }
}
