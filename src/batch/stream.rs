//! Streams of record batches: what a scan gives, and what a write takes.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use arrow::array::{RecordBatch, RecordBatchReader};
use arrow::datatypes::{Schema, SchemaRef};
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt, TryFutureExt, TryStreamExt};

use super::metrics::{MetricsRecorder, ScanMetrics};
use super::rows::batch_bytes;
use crate::error::{Error, Result};
use crate::runtime::task;
use crate::scan::origin::Origin;

/// How far a blocking reader runs ahead of its consumer.
const READER_AHEAD: usize = 1 << 20;

type Transform = Arc<dyn Fn(RecordBatch) -> Result<RecordBatch> + Send + Sync>;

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
///
/// # Writing a table's rows back to it
///
/// Batches from a scan or a query know which version they came from. A write or merge of them into the same table
/// counts that as part of what it read, so it loses no other writer's change.
///
/// | the rows came from | if the table has changed since |
/// | --- | --- |
/// | [`Table::scan`](crate::Table::scan), or a query | They are read again. |
/// | The [latest snapshot](crate::Table::snapshot) | An append adds them as they are. An overwrite or merge conflicts. |
/// | [Time travel](crate::Table::at_version) | They are written as they are. |
///
/// The second row also applies to a stream that has been partly consumed, and to one whose handle has itself deleted
/// or updated rows since the scan: reading again would silently give other rows than the program meant to save.
///
/// [`map_batches`](Self::map_batches) keeps this knowledge. Collecting the batches, or wrapping the stream, loses it.
pub struct Batches {
    schema: SchemaRef,
    batches: BoxStream<'static, Result<RecordBatch>>,
    counters: MetricsRecorder,
    origin: Option<Origin>,
}

impl Batches {
    /// Batches from an async source. An error from it ends the operation, with nothing committed.
    pub fn from_stream<E: Into<Error>>(
        schema: SchemaRef,
        batches: impl Stream<Item = Result<RecordBatch, E>> + Send + 'static,
    ) -> Self {
        Self {
            schema,
            batches: batches.map(|batch| batch.map_err(Into::into)).boxed(),
            counters: MetricsRecorder::default(),
            origin: None,
        }
    }

    /// Batches from a blocking reader, which is driven off the async threads.
    pub fn from_reader(reader: impl RecordBatchReader + Send + 'static) -> Self {
        let schema = reader.schema();
        Self::from_stream(
            schema,
            task::produce(
                Box::new(reader.map(|batch| Ok(batch?))),
                READER_AHEAD,
                batch_bytes,
            ),
        )
    }

    pub(crate) fn counted(self, counters: MetricsRecorder) -> Self {
        Self { counters, ..self }
    }

    pub(crate) fn with_origin(self, origin: Origin) -> Self {
        Self {
            origin: (!origin.reads.is_empty()).then_some(origin),
            ..self
        }
    }

    pub(crate) fn origin(&self) -> Option<&Origin> {
        self.origin.as_ref()
    }

    /// Ties the rows to the versions that they were read from.
    pub(crate) fn forbid_reread(&mut self) {
        if let Some(origin) = &mut self.origin {
            origin.reread = None;
        }
    }

    /// Transforms each batch into one of `schema`, off the async threads.
    ///
    /// The result still [knows where its rows came from](Self#writing-a-tables-rows-back-to-it). If they are read
    /// again after a conflict, `transform` is applied to the new ones.
    ///
    /// ```
    /// # use alluvium::arrow::datatypes as arrow_schema;
    /// # #[tokio::main] async fn main() -> alluvium::Result<()> {
    /// # let table = alluvium::Table::new("memory:///t")?;
    /// # table.append(alluvium::arrow::array::record_batch!(("id", Int64, [1, 2, 3]))?).await?;
    /// let rows = table.scan().stream().await?;
    /// let schema = rows.schema();
    /// table.overwrite(rows.map_batches(schema, |batch| Ok(batch.slice(0, 1)))).await?;
    /// assert_eq!(table.scan().count().await?, 1);
    /// # Ok(()) }
    /// ```
    pub fn map_batches(
        self,
        schema: SchemaRef,
        transform: impl Fn(RecordBatch) -> Result<RecordBatch> + Send + Sync + 'static,
    ) -> Self {
        self.transformed(schema, Arc::new(transform))
    }

    fn transformed(self, schema: SchemaRef, transform: Transform) -> Self {
        let origin = self.origin.map(|origin| {
            let Some(reread) = origin.reread.clone() else {
                return origin;
            };
            let schema = schema.clone();
            let transform = transform.clone();
            origin.with_reread(move |newer| {
                let schema = schema.clone();
                let transform = transform.clone();
                reread(newer).map_ok(|rows| rows.transformed(schema, transform))
            })
        });
        let apply = move |batch: RecordBatch| {
            let transform = transform.clone();
            task::blocking(move || transform(batch))
        };
        Self {
            schema,
            batches: self.batches.and_then(apply).boxed(),
            counters: self.counters,
            origin,
        }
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
        // A second read would repeat the batches that have been taken.
        self.forbid_reread();
        self.batches.poll_next_unpin(cx)
    }
}

impl fmt::Debug for Batches {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batches")
            .field("schema", &self.schema)
            .finish_non_exhaustive()
    }
}

impl From<Vec<RecordBatch>> for Batches {
    fn from(batches: Vec<RecordBatch>) -> Self {
        let schema = batches
            .first()
            .map_or_else(|| Arc::new(Schema::empty()), RecordBatch::schema);
        Self::from_stream(schema, stream::iter(batches).map(Ok::<_, Error>))
    }
}

impl From<RecordBatch> for Batches {
    fn from(batch: RecordBatch) -> Self {
        vec![batch].into()
    }
}
