//! Where a stream's rows came from, which matters when they are written back to the table that they
//! were read from.

use std::any::Any;
use std::sync::Arc;
use std::time::Instant;

use arrow::datatypes::SchemaRef;
use futures::future::BoxFuture;
use futures::{FutureExt, TryFutureExt};

use crate::batch::stream::{BatchOrigin, BatchTransform, Batches};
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

/// Makes the rows again, with this newer snapshot in place of its table's old one. Other tables
/// stay as they were.
pub type Reread = Arc<dyn Fn(Snapshot) -> BoxFuture<'static, Result<Batches>> + Send + Sync>;

/// The table reads behind a stream of rows, and how to repeat them.
#[derive(Clone)]
pub struct Origin {
    pub reads: Vec<TableRead>,
    /// `None` if the rows are tied to their versions.
    pub reread: Option<Reread>,
    /// When the stream was handed to its caller.
    pub created: Instant,
}

impl Origin {
    /// Time travel is left out of `reads`: what an old version holds does not depend on any later
    /// commit.
    pub fn new(mut reads: Vec<TableRead>) -> Self {
        reads.retain(|read| !read.snapshot.is_historic());
        Self {
            reads,
            reread: None,
            created: Instant::now(),
        }
    }

    /// Lets a write of these rows read them again after a conflict.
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

impl BatchOrigin for Origin {
    fn forbid_reread(&mut self) {
        self.reread = None;
    }

    fn transform_rereads(&mut self, schema: &SchemaRef, transform: &BatchTransform) {
        let Some(reread) = self.reread.take() else {
            return;
        };
        let schema = schema.clone();
        let transform = transform.clone();
        self.reread = Some(Arc::new(move |newer| {
            let schema = schema.clone();
            let transform = transform.clone();
            reread(newer)
                .map_ok(|rows| rows.transformed(schema, transform))
                .boxed()
        }));
    }
}

impl Batches {
    /// Records where the rows came from. An origin that read no table's latest version counts as
    /// none.
    pub(crate) fn with_origin(mut self, origin: Origin) -> Self {
        if origin.reads.is_empty() {
            self.set_dyn_origin(None);
        } else {
            self.set_dyn_origin(Some(Box::new(origin)));
        }
        self
    }

    pub(crate) fn origin(&self) -> Option<&Origin> {
        let origin: &dyn Any = self.dyn_origin()?;
        origin.downcast_ref()
    }
}
