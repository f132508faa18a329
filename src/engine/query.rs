//! Runs one query.

use std::task::Poll;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::error::DataFusionError;
use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::{EmptyRecordBatchStream, execute_stream};
use futures::{Stream, StreamExt, TryStreamExt, stream};

#[cfg(feature = "ballista")]
use super::cluster::Cluster;
use super::error::{DataFusionResult, from_datafusion};
pub use super::plan::{PlanOutcome, QueryEnvironment, QueryPlan, plan_query};
use super::session::{reserve_query_memory, session_state};
use super::streams::with_fields;
use crate::batch::stream::Batches;
use crate::error::Result;
use crate::runtime::memory::Reservation;
use crate::table::Options;

/// Where a query runs.
#[derive(Clone)]
pub struct QueryRunner {
    pub options: Options,
    /// It is not used for a query that reads no table, or rows that only this process can read.
    #[cfg(feature = "ballista")]
    pub cluster: Option<Cluster>,
}

impl QueryRunner {
    /// Runs the query as far as its first batch, so that most errors come before any row.
    pub async fn run(&self, query: QueryPlan) -> Result<Batches> {
        let reservation = reserve_query_memory(&self.options);
        let state = session_state(&self.options, &reservation).map_err(from_datafusion)?;
        #[cfg(feature = "ballista")]
        let state = match &self.cluster {
            Some(cluster) if query.suits_cluster => cluster.client_state(state)?,
            _ => state,
        };
        let started = start_with_join_fallback(state, &query.plan)
            .await
            .map_err(from_datafusion)?;
        let schema = started.schema();
        let batches = stream::iter(started.first_batch.map(Ok))
            .chain(started.rest)
            .map_err(from_datafusion);
        let rows = Batches::from_stream(schema, release_at_end(batches, reservation));
        Ok(with_fields(rows, query.fields))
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
        let environment = QueryEnvironment {
            inputs: &[],
            time_zone: Default::default(),
            start_time: 0,
        };
        let runner = QueryRunner {
            options,
            #[cfg(feature = "ballista")]
            cluster: None,
        };
        let run = || match plan_query("SELECT 1", &environment).unwrap() {
            PlanOutcome::Planned(query) => runner.run(*query),
            PlanOutcome::Needs(input) => unreachable!("{input:?}"),
        };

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
