//! Turns input batches into rows that a table accepts.

use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use crate::batch::rows::{Rows, batch_bytes};
use crate::batch::stream::Batches;
use crate::error::{Error, Result};
use crate::runtime::memory::Share;
use crate::runtime::{task, threads};
use crate::write::rules::{RowCheck, RowRules};

/// Input is checked and converted in pieces of at most this many rows and bytes.
const MAX_PIECE_ROWS: usize = 1 << 16;
const MAX_PIECE_BYTES: usize = 8 << 20;

/// The rows of `batches`, in order: converted to the table's types, completed, and held to `rules`
/// and `extra_check`.
///
/// The work is spread over all cores. `memory` is the budget that the caller has reserved for the
/// write.
pub fn admit_batches(
    batches: Batches,
    rules: &Arc<RowRules>,
    extra_check: Option<RowCheck>,
    memory: usize,
) -> BoxStream<'static, Result<Rows>> {
    let piece_bytes = Share::InputPiece.of(memory).min(MAX_PIECE_BYTES);
    let pieces = batches
        .map_ok(move |batch| stream::iter(split(batch, piece_bytes)).map(Ok::<_, Error>))
        .try_flatten();

    // Identity values must follow the order of the rows.
    let has_identity = rules.config.fields.iter().any(|field| field.is_identity());
    let concurrency = if has_identity {
        1
    } else {
        threads::thread_count()
    };

    let rules = rules.clone();
    let extra_check = extra_check.map(Arc::new);
    let jobs = pieces.map_ok(move |piece| {
        let rules = rules.clone();
        let extra_check = extra_check.clone();
        let admit = move || admit_piece(&piece, &rules, extra_check.as_deref());
        let weight = 1;
        (weight, async { task::blocking(admit).await })
    });
    task::read_ahead(jobs, concurrency)
}

fn split(batch: RecordBatch, piece_bytes: usize) -> impl Iterator<Item = RecordBatch> {
    let total_rows = batch.num_rows();
    let rows_that_fit = total_rows.saturating_mul(piece_bytes) / batch_bytes(&batch).max(1);
    let piece_rows = rows_that_fit.clamp(1, MAX_PIECE_ROWS);
    (0..total_rows)
        .step_by(piece_rows)
        .map(move |start| batch.slice(start, piece_rows.min(total_rows - start)))
}

fn admit_piece(
    piece: &RecordBatch,
    rules: &RowRules,
    extra_check: Option<&RowCheck>,
) -> Result<Rows> {
    let rows = rules.conform_batch(piece)?;
    if let Some(check) = extra_check {
        check.enforce(&rows, &rules.config.fields)?;
    }
    Ok(rows)
}
