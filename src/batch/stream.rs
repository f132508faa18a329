//! Streams of record batches: what a scan gives, and what a write takes.

use std::any::Any;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use arrow::array::{RecordBatch, RecordBatchReader};
use arrow::datatypes::{Schema, SchemaRef};
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt, TryStreamExt};

use super::metrics::{MetricsRecorder, ScanMetrics};
use super::rows::batch_bytes;
use crate::error::{Error, Result};
use crate::runtime::{prefetch, task};

/// How far a blocking reader runs ahead of its consumer.
const READER_AHEAD_BYTES: usize = 1 << 20;

/// A function that [`Batches::map_batches`] applies to each batch.
pub(crate) type BatchTransform = Arc<dyn Fn(RecordBatch) -> Result<RecordBatch> + Send + Sync>;

/// Where a stream's rows came from, and how to read them again. Scans implement it, in a higher
/// layer.
pub(crate) trait BatchOrigin: Any + Send + Sync {
    /// Ties the rows to the versions that they were read from.
    fn forbid_reread(&mut self);

    /// Makes any later read of the rows go through `transform`, which gives batches of `schema`.
    fn transform_rereads(&mut self, schema: &SchemaRef, transform: &BatchTransform);
}

/// A stream of Arrow record batches with a known schema. It is read once.
///
/// A scan gives one, and every operation that takes rows takes one, or a batch, or a `Vec` of
/// batches.
///
/// ```
/// # #[tokio::main] async fn main() -> alluvium::Result<()> {
/// use alluvium::arrow::{array::record_batch, datatypes as arrow_schema};
/// use alluvium::{Batches, Table};
///
/// let batch = record_batch!(("id", Int64, [1, 2, 3]))?;
/// let source = futures::stream::iter([Ok::<_, alluvium::Error>(batch.clone())]);
/// let table = Table::new("memory:///a")?;
/// let copy = Table::new("memory:///b")?;
/// table.append(Batches::from_stream(batch.schema(), source)).await?;
/// copy.append(table.scan().stream().await?).await?;
/// assert_eq!(copy.scan().count().await?, 3);
/// # Ok(()) }
/// ```
///
/// # Writing a table's rows back to it
///
/// Batches from a scan or a query know which version they came from. A write or merge of them into
/// the same table counts that as part of what it read, so it loses no other writer's change.
///
/// | the rows came from | if the table has changed since |
/// | --- | --- |
/// | [`Table::scan`](crate::Table::scan), or a query | They are read again. |
/// | The [latest snapshot](crate::Table::snapshot) | An append adds them as they are. An overwrite or merge conflicts. |
/// | [Time travel](crate::Table::at_version) | They are written as they are. |
///
/// The second row also applies to a stream that has been partly consumed, and to one whose handle
/// has itself deleted or updated rows since the scan: reading again would silently give other rows
/// than the program meant to save.
///
/// [`map_batches`](Self::map_batches) keeps this knowledge. Collecting the batches, or wrapping the
/// stream, loses it.
pub struct Batches {
    schema: SchemaRef,
    batches: BoxStream<'static, Result<RecordBatch>>,
    metrics: MetricsRecorder,
    origin: Option<Box<dyn BatchOrigin>>,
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
            metrics: MetricsRecorder::default(),
            origin: None,
        }
    }

    /// Batches from a blocking reader, which is driven off the async threads.
    pub fn from_reader(reader: impl RecordBatchReader + Send + 'static) -> Self {
        let schema = reader.schema();
        let producer = Box::new(reader.map(|batch| Ok(batch?)));
        Self::from_stream(
            schema,
            prefetch::produce(producer, READER_AHEAD_BYTES, batch_bytes),
        )
    }

    /// Attaches the metrics of the scan that gives the rows.
    pub(crate) fn with_metrics(self, metrics: MetricsRecorder) -> Self {
        Self { metrics, ..self }
    }

    pub(crate) fn set_dyn_origin(&mut self, origin: Option<Box<dyn BatchOrigin>>) {
        self.origin = origin;
    }

    pub(crate) fn dyn_origin(&self) -> Option<&dyn BatchOrigin> {
        self.origin.as_deref()
    }

    /// Ties the rows to the versions that they were read from.
    pub(crate) fn forbid_reread(&mut self) {
        if let Some(origin) = &mut self.origin {
            origin.forbid_reread();
        }
    }

    /// Transforms each batch into one of `schema`, off the async threads.
    ///
    /// The result still [knows where its rows came from](Self#writing-a-tables-rows-back-to-it). If
    /// they are read again after a conflict, `transform` is applied to the new ones.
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

    /// [`Self::map_batches`] for a transform that is already shared.
    pub(crate) fn transformed(mut self, schema: SchemaRef, transform: BatchTransform) -> Self {
        if let Some(origin) = &mut self.origin {
            origin.transform_rereads(&schema, &transform);
        }
        let apply = move |batch: RecordBatch| {
            let transform = transform.clone();
            task::blocking(move || transform(batch))
        };
        Self {
            schema,
            batches: self.batches.and_then(apply).boxed(),
            ..self
        }
    }

    /// The schema of the batches.
    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    /// What the scan behind these batches has skipped so far; all zero if they come from elsewhere.
    pub fn metrics(&self) -> ScanMetrics {
        self.metrics.get()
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
