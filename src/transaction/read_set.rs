//! What an operation's result depends on, which concurrent commits must not have changed.

use std::collections::HashSet;
use std::sync::Arc;

use crate::expr::bound::BoundExpr;
use crate::expr::pruning::PruningPredicate;
use crate::protocol::actions::Add;
use crate::protocol::paths::TableRoot;
use crate::protocol::table_config::TableConfiguration;

/// The rows that an operation read, or would have read had they been there.
#[derive(Clone, Default)]
pub enum ReadPredicate {
    #[default]
    Nothing,
    Matching(Arc<PruningPredicate>),
    Everything,
}

impl From<Option<Arc<PruningPredicate>>> for ReadPredicate {
    /// A read without a filter reads everything.
    fn from(filter: Option<Arc<PruningPredicate>>) -> Self {
        filter.map_or(Self::Everything, Self::Matching)
    }
}

/// The rows and files that an operation read.
#[derive(Clone, Default)]
pub struct ReadSet {
    pub predicate: ReadPredicate,
    /// By [`TableRoot::identity`].
    pub files: HashSet<String>,
    /// Whether the result depends on the clustering columns.
    pub reads_clustering: bool,
}

impl ReadSet {
    pub fn new<'a>(
        predicate: ReadPredicate,
        files: impl IntoIterator<Item = &'a Add>,
        root: &TableRoot,
    ) -> Self {
        let identity = |add: &Add| root.identity(&add.path).into_owned();
        Self {
            predicate,
            files: files.into_iter().map(identity).collect(),
            reads_clustering: false,
        }
    }

    /// Adds what else was read. Both predicates must be bound to `config`.
    pub fn extend(&mut self, other: Self, config: &TableConfiguration) {
        self.files.extend(other.files);
        self.predicate = match (std::mem::take(&mut self.predicate), other.predicate) {
            (ReadPredicate::Nothing, only) | (only, ReadPredicate::Nothing) => only,
            (ReadPredicate::Matching(first), ReadPredicate::Matching(second)) => {
                let either =
                    BoundExpr::any(vec![first.predicate().clone(), second.predicate().clone()]);
                ReadPredicate::Matching(PruningPredicate::new(either, config))
            }
            _ => ReadPredicate::Everything,
        };
    }
}
