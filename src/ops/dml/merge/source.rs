//! A merge's source, read once and kept for every attempt: in memory if it fits, otherwise spilled
//! to disk.

use std::sync::Arc;

use arrow::array::{RecordBatch, new_null_array};
use arrow::compute::concat_batches;
use futures::TryStreamExt;

use crate::batch::buckets::{Bucket, Buckets};
use crate::batch::rows::{Rows, batch_bytes, batch_with_len};
use crate::batch::stream::Batches;
use crate::error::{Context, Result};
use crate::expr::conform::{CastMode, conform, match_fields};
use crate::expr::foreign::TargetColumns;
use crate::ops::job::Job;
use crate::protocol::arrow_types::{ArrowForm, arrow_schema};
use crate::protocol::schema::Field;
use crate::runtime::memory::{Reservation, Share};
use crate::runtime::progress::Unit;
use crate::runtime::task;

/// A slice becomes one batch, and the offsets in an array have 32 bits.
const MAX_SLICE_BYTES: usize = 512 << 20;
/// What a row costs in the hash table and in the lists of keys.
const ROW_OVERHEAD_BYTES: usize = 64;
/// A slice is made of whole batches, so they are cut to fit it at least this many times.
const MIN_BATCHES_PER_SLICE: usize = 4;
/// The source is not partitioned, so it is spooled to a single bucket.
const BUCKET: usize = 0;

/// Reading a slice consumes it. Clone the source to go through it again.
#[derive(Clone)]
pub struct SpooledSource {
    batches: Bucket,
    /// The memory for one slice, which is cut to what was granted.
    reservation: Arc<Reservation>,
}

impl SpooledSource {
    /// Reads all of `input`, converted to `fields`.
    pub async fn read(job: &Job, mut input: Batches, fields: &[Field]) -> Result<Self> {
        let memory = &job.storage().settings.memory;
        let reservation = memory.reserve(memory.share(Share::MergeSlice).min(MAX_SLICE_BYTES));
        let max_batch_bytes = reservation.bytes() / MIN_BATCHES_PER_SLICE;
        let mut spool = Buckets::new(job.storage(), reservation.bytes());
        let stage = job.progress.stage("reading the source", Unit::Rows, None);

        while let Some(batch) = input.try_next().await? {
            let fields = fields.to_vec();
            let batch = task::blocking(move || conform_batch(&batch, &fields)).await?;
            let rows = batch.num_rows();
            let rows_that_fit = rows.saturating_mul(max_batch_bytes) / batch_bytes(&batch).max(1);
            let step = rows_that_fit.max(1);
            for start in (0..rows).step_by(step) {
                spool.push(BUCKET, batch.slice(start, step.min(rows - start)));
                spool.spill_if_needed().await?;
            }
            stage.advance(rows as u64);
        }
        Ok(Self {
            batches: std::mem::take(spool.get(BUCKET)),
            reservation: Arc::new(reservation),
        })
    }

    pub fn rows(&self) -> u64 {
        self.batches.rows as u64
    }

    /// The next slice, with its columns at the positions from `column_offset` on.
    pub async fn next_slice(&mut self, column_offset: usize) -> Result<Option<Rows>> {
        let max_bytes = self.reservation.bytes();
        let max_rows = (max_bytes / ROW_OVERHEAD_BYTES).max(1);
        let batches = self.batches.take(max_rows, max_bytes).await?;
        let Some(schema) = batches.first().map(RecordBatch::schema) else {
            return Ok(None);
        };
        let batch = task::blocking(move || Ok(concat_batches(&schema, &batches)?)).await?;
        let mut rows = Rows::without_columns(batch.num_rows());
        for (index, array) in batch.columns().iter().enumerate() {
            rows.set(column_offset + index, array.clone());
        }
        Ok(Some(rows))
    }
}

/// `batch` with exactly the columns and types of `fields`. A column that it lacks is NULL.
fn conform_batch(batch: &RecordBatch, fields: &[Field]) -> Result<RecordBatch> {
    let batch = TargetColumns::of_table(fields).translate(batch)?;
    let indices = match_fields(batch.schema_ref().fields(), fields, CastMode::Exact)?;
    let mut columns = Vec::with_capacity(fields.len());
    for (field, index) in fields.iter().zip(indices) {
        columns.push(match index {
            Some(index) => conform(batch.column(index), &field.data_type, CastMode::Exact)
                .context(|| format!("source column `{}`", field.name))?,
            None => new_null_array(&field.data_type.to_arrow(), batch.num_rows()),
        });
    }
    let schema = arrow_schema(fields, ArrowForm::Rows);
    batch_with_len(&schema, columns, batch.num_rows())
}
