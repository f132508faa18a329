//! One query, from its text to its rows.

use std::sync::Arc;
use std::task::Poll;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::error::DataFusionError;
use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::{EmptyRecordBatchStream, execute_stream};
use datafusion::prelude::SessionContext;
use datafusion::sql::parser::Statement;
use futures::{Stream, StreamExt, TryStreamExt, stream};

use super::changes::ChangeFeedPartition;
#[cfg(feature = "ballista")]
use super::cluster::Cluster;
use super::error::{DataFusionResult, from_datafusion};
use super::names::{NameSpellings, rename_columns, with_lower_case_names};
use super::provider::DeltaTableProvider;
use super::session::{reserve_query_memory, session_state};
use super::statement::{LabeledReference, QueryReference, parse_query};
use crate::batch::stream::Batches;
use crate::error::Result;
use crate::runtime::memory::Reservation;
use crate::snapshot::Snapshot;
use crate::table::{Options, Table};
use crate::transaction::time_travel::AsOf;

/// A parsed query in a session of its own. Register each of its [references](Self::references),
/// then run it.
pub struct DataFusionQuery {
    statement: Statement,
    /// The references that parsing replaced with labels.
    labeled_references: Vec<LabeledReference>,
    spellings: NameSpellings,
    context: SessionContext,
    /// The memory of the session's operators. It passes to the rows.
    reservation: Reservation,
    /// Whether every input can be read in another process.
    is_distributable: bool,
    /// The session that sends the plan to a cluster, if it is to run there.
    cluster_state: Option<SessionState>,
}

impl DataFusionQuery {
    pub fn parse(sql: &str, options: &Options) -> Result<Self> {
        let parsed = parse_query(sql)?;
        let reservation = reserve_query_memory(options);
        let state = session_state(options, &reservation).map_err(from_datafusion)?;
        Ok(Self {
            statement: Statement::Statement(Box::new(parsed.statement)),
            labeled_references: parsed.references,
            spellings: NameSpellings::new(parsed.aliases),
            context: SessionContext::new_with_state(state),
            reservation,
            is_distributable: true,
            cluster_state: None,
        })
    }

    /// What the query reads, each with the label under which to register it.
    pub fn references(&self) -> Result<Vec<LabeledReference>> {
        let state = self.context.state();
        let tables = state
            .resolve_table_references(&self.statement)
            .map_err(from_datafusion)?;
        let mut references = self.labeled_references.clone();
        for table in tables {
            let name = table.table();
            let is_function = state.table_functions().contains_key(name);
            let is_listed = references.iter().any(|listed| listed.label == name);
            if !is_function && !is_listed {
                // A plain name is its own label.
                references.push(LabeledReference {
                    label: name.to_owned(),
                    reference: QueryReference::Table {
                        name_parts: vec![name.to_owned()],
                        as_of: None,
                    },
                });
            }
        }
        Ok(references)
    }

    pub fn register_snapshot(&mut self, label: &str, snapshot: &Snapshot) -> Result<()> {
        let mut provider = DeltaTableProvider::new(snapshot);
        if provider.url.starts_with("memory:") {
            self.is_distributable = false;
        }
        self.spellings.add_table(&provider.schema);
        provider.schema = with_lower_case_names(&provider.schema);
        self.register(label, Arc::new(provider))
    }

    pub async fn register_changes(
        &mut self,
        label: &str,
        table: &Table,
        from: AsOf,
        to: AsOf,
    ) -> Result<()> {
        let schema = table.changes(from).to(to).await?.schema();
        self.is_distributable = false;
        self.spellings.add_table(&schema);
        let changes = ChangeFeedPartition {
            table: table.clone(),
            from,
            to,
            schema: with_lower_case_names(&schema),
        };
        self.register(label, Arc::new(changes.into_table()?))
    }

    fn register(&self, label: &str, provider: Arc<dyn TableProvider>) -> Result<()> {
        self.context
            .register_table(TableReference::bare(label), provider)
            .map_err(from_datafusion)?;
        Ok(())
    }

    /// Runs the query on `cluster`, unless it reads no table, or one that only this process can
    /// read.
    #[cfg(feature = "ballista")]
    pub fn distribute(&mut self, cluster: &Cluster) -> Result<()> {
        if self.is_distributable && self.spellings.has_columns() {
            self.cluster_state = Some(cluster.client_state(self.context.state())?);
        }
        Ok(())
    }

    /// Runs the query as far as its first batch, so that most errors come before any row.
    pub async fn run(self) -> Result<Batches> {
        let local_state = self.context.state();
        let plan = local_state
            .statement_to_plan(self.statement)
            .await
            .map_err(from_datafusion)?;
        let state = self.cluster_state.unwrap_or(local_state);
        let started = start_with_join_fallback(state, &plan)
            .await
            .map_err(from_datafusion)?;
        let schema = self.spellings.restore(&started.schema());
        let batches = stream::iter(started.first_batch.map(Ok))
            .chain(started.rest)
            .map_err(from_datafusion);
        let batches = release_at_end(batches, self.reservation);
        Ok(Batches::from_stream(
            schema.clone(),
            rename_columns(batches, schema),
        ))
    }
}

/// A plan that has run as far as its first batch.
struct StartedQuery {
    first_batch: Option<RecordBatch>,
    rest: SendableRecordBatchStream,
}

impl StartedQuery {
    async fn start(state: &SessionState, plan: &LogicalPlan) -> DataFusionResult<Self> {
        let physical_plan = state.create_physical_plan(plan).await?;
        let mut rest = execute_stream(physical_plan, state.task_ctx())?;
        let first_batch = rest.try_next().await?;
        if first_batch.is_none() {
            // A stream that has ended must not be polled again.
            rest = Box::pin(EmptyRecordBatchStream::new(rest.schema()));
        }
        Ok(Self { first_batch, rest })
    }

    fn schema(&self) -> SchemaRef {
        match &self.first_batch {
            Some(batch) => batch.schema(),
            None => self.rest.schema(),
        }
    }
}

/// A hash join cannot spill and a sort-merge join can, so a plan that runs out of memory starts
/// again with those.
async fn start_with_join_fallback(
    mut state: SessionState,
    plan: &LogicalPlan,
) -> DataFusionResult<StartedQuery> {
    match StartedQuery::start(&state, plan).await {
        Err(error) if matches!(error.find_root(), DataFusionError::ResourcesExhausted(_)) => {
            state.config_mut().options_mut().optimizer.prefer_hash_join = false;
            StartedQuery::start(&state, plan).await
        }
        started => started,
    }
}

/// Holds `reservation` until `batches` end or are dropped. A consumer may keep a stream long after
/// its end.
fn release_at_end<S: Stream + Unpin>(
    mut batches: S,
    reservation: Reservation,
) -> impl Stream<Item = S::Item> {
    let mut reservation = Some(reservation);
    stream::poll_fn(move |cx| {
        let polled = batches.poll_next_unpin(cx);
        if matches!(polled, Poll::Ready(None)) {
            reservation.take();
        }
        polled
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::memory::MemoryPool;

    #[tokio::test]
    async fn memory_is_reserved_while_rows_are_streamed() {
        let pool = MemoryPool::new(1 << 30);
        let options = Options::new().memory_limit(128 << 20).memory_pool(&pool);
        let run = || DataFusionQuery::parse("SELECT 1", &options).unwrap().run();

        let mut rows = run().await.unwrap();
        assert_eq!(pool.reserved(), 128 << 20);
        while rows.try_next().await.unwrap().is_some() {}
        assert_eq!(pool.reserved(), 0);

        let unread = run().await.unwrap();
        assert_eq!(pool.reserved(), 128 << 20);
        drop(unread);
        assert_eq!(pool.reserved(), 0);
    }
}
