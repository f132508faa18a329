//! Finds the Parquet files of a folder that is to be converted, and makes sure that no other table
//! owns them.

use std::path::Path;
use std::sync::Arc;

use futures::TryStreamExt;

use crate::error::{Result, Warning, bail};
use crate::ops::adopt::{FoundFile, is_visible};
use crate::ops::hidden_files::{left_out_for_underscore, may_hide_data};
use crate::ops::ownership::{
    leave_out_nested_tables, partitioned_outer_table, take_outer_tables_files,
};
use crate::protocol::hive::folder_values;
use crate::storage::{FileEntry, ListDetail, Storage};

pub async fn check_convertible(storage: &Arc<Storage>) -> Result<()> {
    if !storage
        .list("_spark_metadata", "", ListDetail::Names)
        .await?
        .is_empty()
    {
        bail!(
            Unsupported,
            "{storage} is a Spark streaming sink, which may hold the files of failed batches; \
             copy its rows with Spark"
        );
    }
    if let Some(outer) = partitioned_outer_table(storage).await? {
        bail!(
            InvalidInput,
            "{storage} is a partition of the Delta table at {outer}, which owns its files"
        );
    }
    Ok(())
}

/// The folder's data files, sorted by path. There is at least one.
pub async fn list_data_files(
    storage: &Arc<Storage>,
    warnings: &mut Vec<Warning>,
) -> Result<Vec<FoundFile>> {
    let mut entries: Vec<FileEntry> = storage
        .walk(Arc::new(|name: &str| {
            is_visible(name) || may_hide_data(name)
        }))
        .try_filter(|entry| std::future::ready(entry.size > 0))
        .try_collect()
        .await?;
    entries.sort_unstable_by(|left, right| left.path.cmp(&right.path));
    let hidden: Vec<_> = entries
        .extract_if(.., |entry| !entry.path.split('/').all(is_visible))
        .map(|entry| entry.path)
        .filter(|path| may_be_parquet(path))
        .collect();
    let hidden_warning = left_out_for_underscore(&storage.to_string(), &hidden);

    let nested_table_warnings =
        Vec::from_iter(leave_out_nested_tables(storage, &mut entries).await?);
    let outer_table_files = take_outer_tables_files(storage, &mut entries).await?;
    if let Some(foreign) = outer_table_files.first() {
        bail!(
            InvalidInput,
            "{} is a file of a Delta table above {storage}, which owns it",
            foreign.path
        );
    }
    if entries.is_empty() {
        let exception = if nested_table_warnings.is_empty() {
            ""
        } else {
            ", other than those of the Delta tables below it"
        };
        let reason = match &hidden_warning {
            Some(warning) => format!("; {}", warning.message),
            None => String::new(),
        };
        bail!(
            NotFound,
            "there are no Parquet files in {storage}{exception}{reason}"
        );
    }
    warnings.extend(nested_table_warnings);
    warnings.extend(hidden_warning);

    let files = entries.into_iter().map(|entry| FoundFile {
        folder_values: folder_values(&entry.path),
        entry,
    });
    Ok(files.collect())
}

/// Hive gives its files no extension.
fn may_be_parquet(path: &str) -> bool {
    Path::new(path).extension().is_none_or(|extension| {
        let known = ["parquet", "parq", "pq"];
        known.iter().any(|it| extension.eq_ignore_ascii_case(it))
    })
}
