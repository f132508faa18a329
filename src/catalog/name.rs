//! How a statement refers to a table: by location or by identifier.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The one catalog, by Spark's name for it.
pub const CATALOG_NAME: &str = "spark_catalog";
pub const DEFAULT_DATABASE: &str = "default";
pub const GLOBAL_TEMP_DATABASE: &str = "global_temp";
/// Ends the name of a database's folder.
pub const DATABASE_SUFFIX: &str = ".db";

/// A table's name, before the catalog has resolved it.
#[derive(Debug, Clone, PartialEq)]
pub enum TableName {
    /// ``delta.`path` ``: a path or URL.
    Path(String),
    /// Any other name, with its parts joined by dots.
    Identifier(String),
}

impl TableName {
    /// The name whose dot-separated parts these are.
    pub fn from_parts(parts: Vec<String>) -> Self {
        match parts.as_slice() {
            [format, path] if format.eq_ignore_ascii_case("delta") => Self::Path(path.clone()),
            _ => Self::Identifier(parts.join(".")),
        }
    }

    /// The word that may qualify the table's columns: the last part of an identifier.
    pub fn qualifier(&self) -> Option<String> {
        match self {
            Self::Identifier(name) => name.rsplit('.').next().map(str::to_owned),
            Self::Path(_) => None,
        }
    }
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Path(path) => write!(f, "delta.`{path}`"),
            Self::Identifier(name) => f.write_str(name),
        }
    }
}

/// A name in a database, in lower case: `database.name`. Only the name may have more dots.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct NameKey(String);

impl NameKey {
    pub fn new(database: &str, name: &str) -> Self {
        Self(format!("{database}.{name}").to_lowercase())
    }

    pub fn in_default(name: &str) -> Self {
        Self::new(DEFAULT_DATABASE, name)
    }

    pub fn database(&self) -> &str {
        self.0.split_once('.').map_or("", |(database, _)| database)
    }

    pub fn name(&self) -> &str {
        self.0.split_once('.').map_or("", |(_, name)| name)
    }
}

/// The name that means `name` in `database`, whatever else the session calls so.
pub fn full_name(database: &str, name: &str) -> TableName {
    TableName::Identifier(format!("{CATALOG_NAME}.{database}.{name}"))
}

/// What follows `spark_catalog.`, if the name starts so.
pub fn strip_catalog(identifier: &str) -> Option<&str> {
    let (catalog, rest) = identifier.split_once('.')?;
    catalog.eq_ignore_ascii_case(CATALOG_NAME).then_some(rest)
}
