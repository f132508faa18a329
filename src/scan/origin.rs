//! Where a stream's rows came from, which matters when they are written back to the table that they were read from.

use std::sync::Arc;
use std::time::Instant;

use futures::FutureExt;
use futures::future::BoxFuture;

use crate::batch::stream::Batches;
use crate::error::Result;
use crate::expr::pruning::PruningPredicate;
use crate::snapshot::Snapshot;

/// A read of one table's latest version.
#[derive(Clone)]
pub struct TableRead {
    pub snapshot: Snapshot,
    /// The rows that were asked for; `None` for any.
    pub filter: Option<Arc<PruningPredicate>>,
}

impl TableRead {
    pub fn whole(snapshot: &Snapshot) -> Self {
        Self {
            snapshot: snapshot.clone(),
            filter: None,
        }
    }
}

/// Makes the rows again, with this newer snapshot in place of its table's old one. Other tables stay as they were.
pub type Reread = Arc<dyn Fn(Snapshot) -> BoxFuture<'static, Result<Batches>> + Send + Sync>;

#[derive(Clone)]
pub struct Origin {
    pub reads: Vec<TableRead>,
    /// `None` if the rows are tied to their versions.
    pub reread: Option<Reread>,
    /// When the stream was handed to its caller.
    pub created: Instant,
}

impl Origin {
    /// Time travel is left out of `reads`: what an old version holds does not depend on any later commit.
    pub fn new(mut reads: Vec<TableRead>) -> Self {
        reads.retain(|read| !read.snapshot.is_historic());
        Self {
            reads,
            reread: None,
            created: Instant::now(),
        }
    }

    pub fn with_reread<F>(self, reread: impl Fn(Snapshot) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Batches>> + Send + 'static,
    {
        Self {
            reread: Some(Arc::new(move |newer| reread(newer).boxed())),
            ..self
        }
    }
}

impl Snapshot {
    /// Moves a snapshot that a statement has pinned on to `newer`, if that is of its table.
    pub(crate) fn repin(&mut self, newer: &Self) {
        if !self.is_historic() && self.is_same_table(newer) {
            *self = newer.clone();
        }
    }
}
