//! Reads inputs of any format as one stream: a first pass settles the columns, and a second
//! converts the rows.

use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::columns::{ColumnTypes, complete_batch};
use super::examine::{ExaminedInput, ImportPlan, examine_inputs};
use super::file_metadata::{append_file_metadata, carried_metadata_field};
use super::folder_columns::check_folder_columns;
use super::infer::plan::ColumnPlan;
use super::input::ImportInput;
use super::options::{Format, ImportOptions};
use super::typed;
use crate::batch::stream::Batches;
use crate::error::{Result, Warning};
use crate::ops::job::Job;
use crate::protocol::arrow_types::{ArrowForm, arrow_schema};
use crate::protocol::schema::Field;
use crate::protocol::time_zone::TimeZone;
use crate::runtime::memory::{Reservation, Share};
use crate::runtime::progress::{ProgressStage, Unit};
use crate::runtime::{task, threads};
use crate::scan::origin::{Origin, TableRead};
use crate::snapshot::Snapshot;
use crate::storage::settings::PageCodec;

/// Runs the first pass, and returns the stream that runs the second. The columns in `table_fields`
/// keep their types.
///
/// Rows that come from Delta tables say so, and can be read again at a newer version after a
/// conflict. That is a recursion, hence the boxed future.
pub fn read_rows<'a>(
    job: &'a Job,
    inputs: Vec<ImportInput>,
    options: &'a ImportOptions,
    table_fields: &'a [Field],
    warnings: &'a mut Vec<Warning>,
) -> BoxFuture<'a, Result<Batches>> {
    Box::pin(async move {
        let table_reads: Vec<_> = inputs
            .iter()
            .filter_map(ImportInput::table)
            .map(TableRead::whole)
            .collect();
        if table_reads.is_empty() {
            return read_once(job, inputs, options, table_fields, warnings).await;
        }
        let rows = read_once(job, inputs.clone(), options, table_fields, warnings).await?;
        let request = Arc::new(ImportRequest {
            job: job.clone(),
            inputs,
            options: options.clone(),
            table_fields: table_fields.to_vec(),
        });
        let origin = Origin::new(table_reads)
            .with_reread(move |newer: Snapshot| request.clone().read_at(newer));
        Ok(rows.with_origin(origin))
    })
}

/// What it takes to read the same inputs again.
struct ImportRequest {
    job: Job,
    inputs: Vec<ImportInput>,
    options: ImportOptions,
    table_fields: Vec<Field>,
}

impl ImportRequest {
    async fn read_at(self: Arc<Self>, newer: Snapshot) -> Result<Batches> {
        let mut inputs = self.inputs.clone();
        for input in &mut inputs {
            input.repin(&newer);
        }
        // The first reading has reported the warnings.
        let mut warnings = Vec::new();
        read_rows(
            &self.job,
            inputs,
            &self.options,
            &self.table_fields,
            &mut warnings,
        )
        .await
    }
}

async fn read_once(
    job: &Job,
    inputs: Vec<ImportInput>,
    options: &ImportOptions,
    table_fields: &[Field],
    warnings: &mut Vec<Warning>,
) -> Result<Batches> {
    let total_bytes = inputs.iter().map(|input| input.size).sum();
    let mut plan = examine_inputs(job, inputs, options, table_fields, warnings).await?;
    warnings.extend(check_folder_columns(&plan, job.storage().settings.time_zone).await?);
    if options.adds_file_metadata {
        plan.fields.push(carried_metadata_field());
    }
    let schema = arrow_schema(&plan.fields, ArrowForm::Rows);
    let pass = Arc::new(ConversionPass {
        page_codec: job.storage().settings.page_codec,
        time_zone: job.storage().settings.time_zone,
        read_ahead: reserve_read_ahead(job, &plan),
        text_columns: plan.text_columns.into(),
        folder_fields: plan.folder_fields,
        column_types: plan.column_types,
        adds_file_metadata: options.adds_file_metadata,
        progress: job
            .progress
            .stage("loading", Unit::Bytes, Some(total_bytes)),
    });
    let openings = stream::iter(plan.inputs).map(move |input| Ok((1, pass.clone().open(input))));
    let batches = task::read_ahead(openings, threads::thread_count()).try_flatten();
    Ok(Batches::from_stream(schema, batches))
}

/// Memory for the decoded rows of Parquet files, if there are any. Files are decoded in turn, so
/// they share it.
fn reserve_read_ahead(job: &Job, plan: &ImportPlan) -> Option<Reservation> {
    if !plan
        .inputs
        .iter()
        .any(|input| input.format() == Format::Parquet)
    {
        return None;
    }
    let memory = &job.storage().settings.memory;
    let useful_bytes = typed::MAX_READ_AHEAD_PER_THREAD.saturating_mul(threads::thread_count());
    Some(memory.reserve(useful_bytes.min(memory.share(Share::ImportReadAhead))))
}

/// What the second pass over every input shares.
struct ConversionPass {
    text_columns: Arc<[ColumnPlan]>,
    folder_fields: Vec<Field>,
    column_types: ColumnTypes,
    adds_file_metadata: bool,
    page_codec: PageCodec,
    time_zone: TimeZone,
    read_ahead: Option<Reservation>,
    progress: ProgressStage,
}

impl ConversionPass {
    async fn open(
        self: Arc<Self>,
        examined: ExaminedInput,
    ) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let input = examined.input().clone();
        let batches = match examined {
            ExaminedInput::Text(file) => {
                file.convert(self.text_columns.clone(), self.progress.clone())
                    .await?
            }
            ExaminedInput::Typed { format, .. } => {
                let read_ahead_bytes = self.read_ahead.as_ref().map_or(0, Reservation::bytes);
                let rows = typed::open(
                    &input,
                    format,
                    read_ahead_bytes,
                    self.page_codec,
                    &self.progress,
                )
                .await?;
                rows.batches
            }
        };
        // A file that was written to during this pass may have given rows of two contents.
        let final_check = stream::once(input.clone().check_unchanged())
            .filter_map(|checked| std::future::ready(checked.err().map(Err)));
        let completed = batches.map(move |batch| {
            let batch = complete_batch(
                batch?,
                &input,
                &self.folder_fields,
                &self.column_types,
                self.time_zone,
            )?;
            if self.adds_file_metadata {
                return append_file_metadata(batch, &input);
            }
            Ok(batch)
        });
        Ok(completed.chain(final_check).boxed())
    }
}
