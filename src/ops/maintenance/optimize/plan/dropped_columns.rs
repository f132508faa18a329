//! Finds the data files that still store a column or nested field which the table has dropped.

use std::sync::Arc;

use arrow::datatypes::{DataType as ArrowType, Fields};
use futures::TryStreamExt;

use crate::error::Result;
use crate::expr::conform::{CastMode, match_fields};
use crate::protocol::actions::Add;
use crate::protocol::evolution::CHANGE_COLUMNS;
use crate::protocol::schema::{self, DataType, Field};
use crate::runtime::task;
use crate::scan::read::open_data_file;
use crate::snapshot::Snapshot;

/// The paths of those among `files`. Reads every file's footer.
pub async fn files_with_dropped_columns(
    snapshot: &Snapshot,
    files: Vec<Arc<Add>>,
) -> Result<Vec<String>> {
    let checks = files
        .into_iter()
        .map(|file| path_if_affected(snapshot.clone(), file))
        .collect();
    let paths: Vec<_> = task::in_parallel(checks, snapshot.storage().io_concurrency())
        .try_collect()
        .await?;
    Ok(paths.into_iter().flatten().collect())
}

async fn path_if_affected(snapshot: Snapshot, file: Arc<Add>) -> Result<Option<String>> {
    let config = snapshot.config();
    let parquet = open_data_file(snapshot.storage(), &file).await?;
    let [change_type_column, ..] = CHANGE_COLUMNS;
    let metadata_columns: Vec<_> = config
        .row_tracking_columns()
        .into_iter()
        .flatten()
        .chain([change_type_column])
        .collect();
    let is_affected = has_dropped_field(
        parquet.schema().fields(),
        &config.fields,
        CastMode::Stored(config.mapping),
        &metadata_columns,
    );
    Ok(is_affected.then(|| file.path.clone()))
}

/// Whether `stored` has a field, at any depth, that is neither among `current` nor one of
/// `metadata_columns`.
fn has_dropped_field(
    stored: &Fields,
    current: &[Field],
    mode: CastMode,
    metadata_columns: &[&str],
) -> bool {
    let stored_positions = match_fields(stored, current, mode).unwrap_or_default();
    stored.iter().enumerate().any(|(position, field)| {
        let current_index = stored_positions
            .iter()
            .position(|matched| *matched == Some(position));
        match current_index {
            Some(index) => has_dropped_child(field.data_type(), &current[index].data_type, mode),
            None => !metadata_columns
                .iter()
                .any(|name| schema::same_name(name, field.name())),
        }
    })
}

fn has_dropped_child(stored: &ArrowType, current: &DataType, mode: CastMode) -> bool {
    match (stored, current) {
        (ArrowType::Struct(stored), DataType::Struct(fields)) => {
            has_dropped_field(stored, fields, mode, &[])
        }
        (ArrowType::List(item), DataType::Array { element, .. }) => {
            has_dropped_child(item.data_type(), element, mode)
        }
        (ArrowType::Map(entries, _), DataType::Map { key, value, .. }) => {
            let ArrowType::Struct(stored_pair) = entries.data_type() else {
                return false;
            };
            stored_pair
                .iter()
                .zip([key, value])
                .any(|(stored, current)| has_dropped_child(stored.data_type(), current, mode))
        }
        _ => false,
    }
}
