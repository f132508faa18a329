//! One unit of OPTIMIZE's work, which can be carried out in this process or in another.

use std::sync::Arc;

use futures::future::BoxFuture;
use serde::{Deserialize, Serialize};

use crate::error::{Result, bail};
use crate::parquet::options::ParquetOptions;
use crate::protocol::actions::Add;
use crate::protocol::schema::{ColumnPath, DataType};
use crate::protocol::string_map::StringMap;
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::text;
use crate::protocol::time_zone::TimeZone;
use crate::runtime::progress::ProgressStage;
use crate::storage::staging::Staging;
use crate::write::layout::FileSizing;

/// Files of one partition, to be replaced by files with the same rows.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RewriteTask {
    pub files: Vec<Arc<Add>>,
    pub sizing: FileSizing,
    /// The columns to Z-order by. With none, the rows keep their order.
    pub order: Vec<ColumnPath>,
    /// The new files' `alluvium.cluster` tag.
    pub tag: Option<String>,
    /// The new files' `clusteringProvider`.
    pub provider: Option<String>,
    /// How the new files are encoded.
    #[serde(default)]
    pub parquet: ParquetOptions,
}

/// What a task needs from the process that runs it.
#[derive(Clone)]
pub struct TaskContext {
    pub config: Arc<TableConfiguration>,
    /// The table's clustering columns, which always get statistics.
    pub clustering: Vec<ColumnPath>,
    pub staging: Staging,
    /// The bytes that the task may use. The caller reserves them.
    pub memory: usize,
    pub progress: ProgressStage,
}

/// Carries out tasks, in this process or on a cluster.
pub trait TaskRunner: Send + Sync {
    /// Returns the task's new files, which it has added to the context's staging.
    fn run(&self, task: RewriteTask, context: TaskContext) -> BoxFuture<'static, Result<Vec<Add>>>;

    /// How many tasks a remote runner has under way; their results commit together at the end.
    ///
    /// `None` for a runner that uses this process's memory, which then limits the concurrency.
    fn remote_concurrency(&self) -> Option<usize> {
        None
    }
}

impl RewriteTask {
    /// The stored size of the input.
    pub fn bytes(&self) -> u64 {
        self.files.iter().map(|file| file.bytes()).sum()
    }

    /// An estimate of the stored size of the rows that are not deleted.
    pub fn live_bytes(&self) -> u64 {
        self.files
            .iter()
            .map(|file| (file.bytes() as f64 * live_fraction(file)) as u64)
            .sum()
    }

    /// The rows that the input's deletion vectors hide.
    pub fn deleted_rows(&self) -> u64 {
        self.files.iter().map(|file| file.deleted_rows()).sum()
    }

    /// The partition of a task that has files, as every planned task does.
    pub fn partition(&self, config: &TableConfiguration) -> StringMap {
        normalized_partition(&self.files[0], config)
    }

    /// Fails unless `adds` hold as many rows as the files that they replace.
    pub fn check_rows(&self, adds: &[Add]) -> Result<()> {
        let expected: Option<u64> = self.files.iter().map(|file| file.live_rows()).sum();
        let written: u64 = adds.iter().filter_map(Add::physical_rows).sum();
        if let Some(expected) = expected
            && expected != written
        {
            bail!(
                Corrupt,
                "the files beside {} hold {written} rows, but the log says {expected}; \
                 verify names the file",
                self.files[0].path
            );
        }
        Ok(())
    }
}

/// The share of a file's rows that are not deleted.
pub fn live_fraction(file: &Add) -> f64 {
    match (file.live_rows(), file.physical_rows()) {
        (Some(live), Some(physical)) => live as f64 / physical.max(1) as f64,
        _ => 1.0,
    }
}

/// A file's partition values in one spelling, so that equal partitions compare equal. An empty
/// value is NULL.
pub fn normalized_partition(add: &Add, config: &TableConfiguration) -> StringMap {
    config
        .partition_columns
        .iter()
        .map(|&index| {
            let field = &config.fields[index];
            let name = field.physical_name(config.mapping);
            let stored = add.partition_values.get(name);
            (name.to_owned(), normalized_value(stored, &field.data_type))
        })
        .collect()
}

/// Writers spell floats, decimals and timestamps differently. A value that does not parse stays as
/// it is, and a timestamp without an offset gets none.
fn normalized_value(stored: Option<&str>, data_type: &DataType) -> Option<String> {
    let stored = stored.filter(|value| !value.is_empty())?;
    let data_type = if text::is_local_timestamp(stored, data_type) {
        &DataType::TimestampNtz
    } else {
        data_type
    };
    let has_several_spellings = data_type.is_float()
        || matches!(
            data_type,
            DataType::Decimal(..) | DataType::Timestamp | DataType::TimestampNtz
        );
    if has_several_spellings
        && let Ok(parsed) =
            text::parse_partition_values([Some(stored)].into_iter(), data_type, TimeZone::UTC)
        && let Ok(Some(formatted)) = text::format_partition_value(&parsed, 0)
    {
        return Some(formatted);
    }
    Some(stored.to_owned())
}
