//! How a statement refers to a table: by location or by identifier.

use std::fmt;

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
