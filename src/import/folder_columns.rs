//! Warns where an input's own column overrules a `name=value` folder that says otherwise.

use std::sync::Arc;

use futures::TryStreamExt;

use super::examine::{ExaminedInput, ImportPlan};
use super::infer::plan::ColumnPlan;
use super::options::Format;
use super::typed;
use crate::error::{Result, Warning};
use crate::ops::folder_conflicts::{FolderCheck, FolderConflict, TakenValue, conflict_warnings};
use crate::protocol::schema;
use crate::protocol::time_zone::TimeZone;
use crate::runtime::progress::ProgressStage;
use crate::runtime::{task, threads};
use crate::storage::settings::PageCodec;

/// Reads only the inputs that lie in a folder with the name of some input's column.
pub async fn check_folder_columns(plan: &ImportPlan, zone: TimeZone) -> Result<Vec<Warning>> {
    let text_columns: Arc<[ColumnPlan]> = plan.text_columns.as_slice().into();
    let is_column = |name: &str| schema::position(&plan.column_types.in_inputs, name).is_some();
    let mut checks = Vec::new();
    for examined in &plan.inputs {
        let mut folders = examined.input().folder_values.iter();
        if folders.any(|(name, _)| is_column(name)) {
            checks.push(find_conflicts(examined.clone(), text_columns.clone(), zone));
        }
    }
    let conflicts: Vec<_> = task::in_parallel(checks, threads::thread_count())
        .try_concat()
        .await?;
    Ok(conflict_warnings(&conflicts, TakenValue::File))
}

async fn find_conflicts(
    examined: ExaminedInput,
    text_columns: Arc<[ColumnPlan]>,
    zone: TimeZone,
) -> Result<Vec<FolderConflict>> {
    let input = examined.input();
    let mut check = FolderCheck::new(&input.name, &input.folder_values, zone);
    let progress = ProgressStage::default();
    let mut batches = match examined {
        ExaminedInput::Text(file) => file.convert(text_columns, progress).await?,
        ExaminedInput::Typed {
            input,
            format: Format::Parquet,
        } => return typed::check_parquet_folders(input, check).await,
        ExaminedInput::Typed { input, format } => {
            let rows = typed::open(&input, format, 0, PageCodec::default(), &progress).await?;
            rows.batches
        }
    };
    while let Some(batch) = batches.try_next().await? {
        check.observe(&batch);
    }
    Ok(check.conflicts)
}
