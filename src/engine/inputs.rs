//! What a query reads: how it refers to each input, and what the session finds for that.

pub use super::streams::RowSource;
use crate::catalog::view::View;
use crate::snapshot::Snapshot;
use crate::transaction::time_travel::AsOf;

/// Something that a query names.
#[derive(Debug, Clone, PartialEq)]
pub struct Reference {
    pub target: ReferenceTarget,
    /// The database of the view that names it. `None` outside views.
    pub database: Option<String>,
    /// Whether the query names `_metadata`.
    pub wants_file_metadata: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub enum ReferenceTarget {
    /// A table, a view, or ``format.`path` ``.
    Name {
        parts: Vec<String>,
        as_of: Option<AsOf>,
    },
    /// `table_changes('table', from, to)`.
    Changes {
        table: String,
        from: AsOf,
        to: Option<AsOf>,
    },
    /// `read_files('path', option => value, ...)`.
    Files {
        path: String,
        options: Vec<(String, String)>,
    },
    /// `(DESCRIBE ...)` or `(SHOW ...)`, as its text.
    Statement(String),
}

/// What a [`Reference`] stands for.
#[derive(Clone)]
pub enum Input {
    Table(Snapshot),
    Rows(RowSource),
    /// Rows of files, whose last column is the hidden `_metadata`.
    RowsWithFileMetadata(RowSource),
    View(View),
}
