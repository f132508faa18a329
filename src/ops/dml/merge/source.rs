//! The source, read once and kept: in memory if it fits, otherwise on disk.

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use futures::TryStreamExt;

use crate::batch::buckets::{Bucket, Buckets};
use crate::batch::rows::{Rows, batch_bytes, batch_of};
use crate::batch::stream::Batches;
use crate::error::{Context, Result};
use crate::expr::conform::{CastMode, conform, match_fields};
use crate::ops::job::Job;
use crate::protocol::arrow_types::{ArrowForm, arrow_schema};
use crate::protocol::schema::Field;
use crate::runtime::progress::Unit;
use crate::runtime::task;

/// The source is hashed in slices of this share of the memory budget.
const SLICE_SHARE: usize = 8;
/// Offsets in one array are 32 bits.
const LARGEST_SLICE: usize = 512 << 20;
/// What a row costs in the hash table and in the lists of keys.
const ROW_OVERHEAD: usize = 64;

#[derive(Clone)]
pub struct Source {
    batches: Bucket,
    slice_bytes: usize,
}

impl Source {
    pub async fn read(job: &Job, mut input: Batches, fields: &[Field]) -> Result<Self> {
        let slice_bytes = (job.storage().settings.memory.limit() / SLICE_SHARE).min(LARGEST_SLICE);
        let (mut spool, stage) = (
            Buckets::new(job.storage(), slice_bytes),
            job.progress.stage("reading the source", Unit::Rows, None),
        );
        while let Some(batch) = input.try_next().await? {
            let fields = fields.to_vec();
            let batch = task::blocking(move || standardize(&batch, &fields)).await?;
            let rows = batch.num_rows();
            let step = (rows.saturating_mul(slice_bytes / 4) / batch_bytes(&batch).max(1)).max(1);
            for start in (0..rows).step_by(step) {
                spool.push(0, batch.slice(start, step.min(rows - start)));
                spool.spill_if_needed().await?;
            }
            stage.advance(rows as u64);
        }
        Ok(Self {
            batches: std::mem::take(spool.get(0)),
            slice_bytes,
        })
    }

    pub fn rows(&self) -> u64 {
        self.batches.rows as u64
    }

    /// The next slice, with its columns from `offset` on. Clone the source to go through it again.
    pub async fn next_slice(&mut self, offset: usize) -> Result<Option<Rows>> {
        let batches = self
            .batches
            .take((self.slice_bytes / ROW_OVERHEAD).max(1), self.slice_bytes)
            .await?;
        let Some(schema) = batches.first().map(RecordBatch::schema) else {
            return Ok(None);
        };
        let batch = task::blocking(move || Ok(concat_batches(&schema, &batches)?)).await?;
        let mut rows = Rows::without_columns(batch.num_rows());
        batch
            .columns()
            .iter()
            .enumerate()
            .for_each(|(at, array)| rows.set(offset + at, array.clone()));
        Ok(Some(rows))
    }
}

fn standardize(batch: &RecordBatch, fields: &[Field]) -> Result<RecordBatch> {
    let column = |(field, place): (&Field, Option<usize>)| match place {
        Some(place) => conform(batch.column(place), &field.data_type, CastMode::Exact)
            .context(|| format!("source column `{}`", field.name)),
        None => Ok(arrow::array::new_null_array(
            &field.data_type.to_arrow(),
            batch.num_rows(),
        )),
    };
    let columns = fields
        .iter()
        .zip(match_fields(
            batch.schema_ref().fields(),
            fields,
            CastMode::Exact,
        )?)
        .map(column)
        .collect::<Result<_>>()?;
    batch_of(
        &arrow_schema(fields, ArrowForm::Rows),
        columns,
        batch.num_rows(),
    )
}
