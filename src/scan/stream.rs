//! Streams of record batches: what a scan gives, and what a write takes.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use arrow::array::{RecordBatch, RecordBatchReader};
use arrow::datatypes::{Schema, SchemaRef};
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt, TryStreamExt};

use super::metrics::{Counters, ScanMetrics};
use crate::error::{Error, Result};
use crate::expr::rows::batch_bytes;
use crate::task;

/// How far a blocking reader runs ahead of its consumer.
const READER_AHEAD: usize = 1 << 20;

/// A stream of Arrow record batches with a known schema. It is read once.
///
/// A scan gives one, and every operation that takes rows takes one, or a batch, or a `Vec` of batches.
///
/// ```
/// # #[tokio::main] async fn main() -> alluvium::Result<()> {
/// use alluvium::arrow::{array::record_batch, datatypes as arrow_schema};
/// use alluvium::{Batches, Table};
///
/// let batch = record_batch!(("id", Int64, [1, 2, 3]))?;
/// let source = futures::stream::iter([Ok::<_, alluvium::Error>(batch.clone())]);
/// let (table, copy) = (Table::new("memory:///a")?, Table::new("memory:///b")?);
/// table.append(Batches::from_stream(batch.schema(), source)).await?;
/// copy.append(table.scan().stream().await?).await?;
/// assert_eq!(copy.scan().count().await?, 3);
/// # Ok(()) }
/// ```
pub struct Batches {
    schema: SchemaRef,
    batches: BoxStream<'static, Result<RecordBatch>>,
    counters: Counters,
}

impl Batches {
    /// Batches from an async source. An error from it ends the operation, with nothing committed.
    pub fn from_stream<E: Into<Error>>(
        schema: SchemaRef,
        batches: impl Stream<Item = Result<RecordBatch, E>> + Send + 'static,
    ) -> Self {
        Self { schema, batches: batches.map(|batch| batch.map_err(Into::into)).boxed(), counters: Counters::default() }
    }

    /// Batches from a blocking reader, which is driven off the async threads.
    pub fn from_reader(reader: impl RecordBatchReader + Send + 'static) -> Self {
        let schema = reader.schema();
        Self::from_stream(schema, task::produce(Box::new(reader.map(|batch| Ok(batch?))), READER_AHEAD, batch_bytes))
    }

    pub(crate) fn counted(self, counters: Counters) -> Self {
        Self { counters, ..self }
    }

    /// The schema of the batches.
    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    /// What the scan behind these batches has skipped so far; all zero if they come from elsewhere.
    pub fn metrics(&self) -> ScanMetrics {
        self.counters.get()
    }

    /// Reads every batch into memory.
    pub async fn into_vec(self) -> Result<Vec<RecordBatch>> {
        self.batches.try_collect().await
    }
}

impl Stream for Batches {
    type Item = Result<RecordBatch>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.batches.poll_next_unpin(cx)
    }
}

impl fmt::Debug for Batches {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batches").field("schema", &self.schema).finish_non_exhaustive()
    }
}

impl From<Vec<RecordBatch>> for Batches {
    fn from(batches: Vec<RecordBatch>) -> Self {
        let schema = batches.first().map_or_else(|| Arc::new(Schema::empty()), RecordBatch::schema);
        Self::from_stream(schema, stream::iter(batches).map(Ok::<_, Error>))
    }
}

impl From<RecordBatch> for Batches {
    fn from(batch: RecordBatch) -> Self {
        vec![batch].into()
    }
}
