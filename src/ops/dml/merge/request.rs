//! A merge as the caller gave it, before its names are resolved.

use crate::expr::builder::Expr;
use crate::ops::dml::row_change::RowChangeRequest;
use crate::ops::rewrite::assign::SetItem;
use crate::protocol::schema::same_name;

/// Which rows a clause is for.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum ClauseKind {
    /// Pairs of a target row and a source row.
    Matched,
    /// Source rows that match no target row.
    NotMatched,
    /// Target rows that match no source row.
    NotMatchedBySource,
}

#[derive(Debug, Clone)]
pub enum ClauseAction {
    Delete,
    /// Updates or inserts every column that the source has.
    SetAll,
    /// Updates or inserts these columns.
    Set(Vec<SetItem>),
}

impl ClauseAction {
    pub fn set(items: impl IntoIterator<Item = (impl Into<String>, impl Into<Expr>)>) -> Self {
        let items = items.into_iter().map(|(column, value)| SetItem {
            column: column.into(),
            value: value.into(),
        });
        Self::Set(items.collect())
    }
}

#[derive(Debug, Clone)]
pub struct WhenClause {
    pub kind: ClauseKind,
    pub condition: Option<Expr>,
    pub action: ClauseAction,
    /// The columns that `* EXCEPT` leaves out.
    pub excluded: Vec<String>,
}

impl WhenClause {
    pub fn excludes(&self, column: &str) -> bool {
        self.excluded.iter().any(|name| same_name(name, column))
    }
}

/// A DELETE or UPDATE that runs as a merge, because a query of the table has selected its rows.
#[derive(Debug, Clone)]
pub struct QueriedChange {
    /// The target's columns that the source's first columns hold. A source row stands for all the
    /// target rows that are identical to it in those.
    pub keys: Vec<String>,
    /// What the history records.
    pub statement: RowChangeRequest,
}

#[derive(Debug, Clone)]
pub struct MergeRequest {
    pub on: Expr,
    pub clauses: Vec<WhenClause>,
    pub target_alias: Option<String>,
    pub source_alias: Option<String>,
    pub evolves_schema: bool,
    /// In an upsert, as in a write, a source column that the table lacks is an error.
    pub is_upsert: bool,
    /// In SQL, `source.x` is first of all a field of a column named `source`.
    pub is_sql: bool,
    pub queried_change: Option<QueriedChange>,
    /// An application id and its version.
    pub txn: Option<(String, i64)>,
    /// A mistake in the use of the builder, which is reported when the merge is awaited.
    pub builder_error: Option<&'static str>,
}

impl MergeRequest {
    pub fn new(on: Expr) -> Self {
        Self {
            on,
            clauses: Vec::new(),
            target_alias: None,
            source_alias: None,
            evolves_schema: false,
            is_upsert: false,
            is_sql: false,
            queried_change: None,
            txn: None,
            builder_error: None,
        }
    }

    /// The clauses of one kind, in order.
    pub fn clauses_for(&self, kind: ClauseKind) -> impl Iterator<Item = &WhenClause> {
        self.clauses
            .iter()
            .filter(move |clause| clause.kind == kind)
    }
}
