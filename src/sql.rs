//! Versions that the database keeps: triggers move them, whoever writes.
//!
//! ```
//! use versioned_cache::sql::{Dialect, Watch};
//!
//! static PRICES: Watch = Watch::table("prices").by("tenant");
//!
//! let migration = PRICES.install_sql(Dialect::Postgres);
//! let query = PRICES.version_sql(Dialect::Postgres); // Takes a tenant, and gives its version.
//! ```
//!
//! With the feature `sqlx-postgres` or `sqlx-sqlite`, a [`Watch`] runs this SQL itself, and
//! `version = PRICES.rows(db, tenant).await?` is all that a cached function needs.

mod names;
mod postgres;
mod sqlite;
#[cfg(any(feature = "sqlx-postgres", feature = "sqlx-sqlite"))]
mod sqlx;

use self::names::{Names, advice};

/// A kind of database.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Dialect {
    /// PostgreSQL 14 or later.
    Postgres,
    /// SQLite 3.38 or later.
    Sqlite,
}

/// A table whose writes move a version, within the writer's own transaction.
///
/// Keep it in a `static`: cached functions that name the same one, with the same value, read its
/// version once per session between them. Read the version from the server that gives the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Watch {
    table: &'static str,
    column: Option<&'static str>,
}

impl Watch {
    /// Watches `table` or `schema.table`.
    ///
    /// Names are quoted for you, so in PostgreSQL their case counts. Put one that holds a dot in
    /// double quotes.
    pub const fn table(name: &'static str) -> Self {
        Self {
            table: name,
            column: None,
        }
    }

    /// Also keeps a version for each value of a text, integer or UUID column.
    #[must_use]
    pub const fn by(self, column: &'static str) -> Self {
        Self {
            column: Some(column),
            ..self
        }
    }

    /// A migration that installs or repairs the triggers, entirely or not at all.
    pub fn install_sql(&self, dialect: Dialect) -> String {
        let names = Names::new(self, dialect);
        match dialect {
            Dialect::Postgres => postgres::install(&names, &advice(self, dialect)),
            Dialect::Sqlite => sqlite::install(&names),
        }
    }

    /// The reverse of [`install_sql`](Self::install_sql). It passes over what is gone already.
    pub fn uninstall_sql(&self, dialect: Dialect) -> String {
        let names = Names::new(self, dialect);
        match dialect {
            Dialect::Postgres => postgres::uninstall(&names),
            Dialect::Sqlite => sqlite::uninstall(&names),
        }
    }

    /// A query whose one text value is the version. It fails if the triggers are missing or off.
    ///
    /// After [`by`](Self::by) it has one parameter: a value of that column, or `NULL` for the whole
    /// table. In PostgreSQL the parameter is text, unless the client declares another type.
    pub fn version_sql(&self, dialect: Dialect) -> String {
        let names = Names::new(self, dialect);
        match dialect {
            Dialect::Postgres => postgres::version(&names),
            Dialect::Sqlite => sqlite::version(&names, &advice(self, dialect)),
        }
    }
}

impl crate::__private::SharesSlots for Watch {
    fn slot_tag(&self) -> u64 {
        crate::__private::object(self)
    }
}
