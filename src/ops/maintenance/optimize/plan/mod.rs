//! Decides which files OPTIMIZE rewrites together.
//!
//! This file groups the live files by partition, and finds those that must be purged
//! (`dropped_columns` looks into their footers). Each partition is then planned by `sorted_runs` if
//! rows are to be sorted, and else by `bin_pack`.

mod bin_pack;
mod dropped_columns;
mod sorted_runs;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use futures::TryStreamExt;

use self::dropped_columns::files_with_dropped_columns;
use self::sorted_runs::SortTarget;
use super::cluster_tag::{self, CLUSTER_TAG, CLUSTERING_PROVIDER};
use super::task::{RewriteTask, normalized_partition};
use crate::error::{Result, bail};
use crate::expr::builder::Expr;
use crate::expr::pruning::PruningPredicate;
use crate::ops::ddl::clustering::ordering_columns;
use crate::parquet::options::ParquetOptions;
use crate::protocol::actions::Add;
use crate::protocol::properties;
use crate::protocol::schema::{ColumnMappingMode, ColumnPath};
use crate::protocol::string_map::StringMap;
use crate::protocol::table_config::TableConfiguration;
use crate::scan::builder::bind_filters;
use crate::scan::plan::{ScanPlanner, reads_only_partition_columns};
use crate::snapshot::Snapshot;
use crate::write::layout::{FileLimits, FileSizing};

/// A file with more than one in this many rows deleted is rewritten.
const ROWS_PER_TOLERATED_DELETION: u64 = 20;

/// What started an OPTIMIZE.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum OptimizeTrigger {
    #[default]
    Manual,
    /// Only bin-packs, and only the partitions with many small files.
    AutoCompaction,
}

/// What OPTIMIZE is asked to do.
#[derive(Debug, Clone, Default)]
pub struct OptimizeOptions {
    pub zorder_by: Vec<String>,
    pub filters: Vec<Expr>,
    pub sizing: FileSizing,
    /// Rewrites every file that holds a deleted row or a dropped column.
    pub purge: bool,
    pub trigger: OptimizeTrigger,
    /// Limits the work to these partitions, as [`normalized_partition`] spells them.
    pub only_partitions: Option<HashSet<StringMap>>,
    /// Limits the work to the files with these paths.
    pub only_paths: Option<HashSet<String>>,
    /// Leaves out the files with these paths.
    pub excluded_paths: HashSet<String>,
}

/// The tasks that bring `snapshot` into the shape that `options` ask for.
pub async fn plan_tasks(
    snapshot: &Snapshot,
    options: &OptimizeOptions,
    parquet: &ParquetOptions,
) -> Result<Vec<RewriteTask>> {
    let config = snapshot.config();
    let memory_limit = snapshot.storage().settings.memory.limit();
    let FileLimits {
        target_bytes,
        max_rows,
    } = options.sizing.limits(config, memory_limit)?;
    let sort_target = options.sort_target(snapshot, target_bytes)?;
    let partitions = options.files_by_partition(snapshot).await?;
    let rules = RewriteRules {
        sizing: options.sizing,
        target_bytes,
        max_rows,
        paths_to_purge: options.paths_to_purge(snapshot, &partitions).await?,
        parquet: parquet.clone(),
    };
    let tasks = partitions
        .into_values()
        .flat_map(|files| match &sort_target {
            Some(target) => sorted_runs::plan_partition(files, &rules, target),
            None => bin_pack::plan_partition(files, &rules, options.trigger),
        });
    Ok(tasks.collect())
}

type FilesByPartition = BTreeMap<StringMap, Vec<Arc<Add>>>;

impl OptimizeOptions {
    /// `None` if the rows keep their order.
    fn sort_target(&self, snapshot: &Snapshot, target_bytes: u64) -> Result<Option<SortTarget>> {
        let columns = self.sort_columns(snapshot)?;
        if columns.is_empty() {
            return Ok(None);
        }
        let physical_paths: Vec<_> = columns
            .iter()
            .map(|path| snapshot.config().physical_path(path))
            .collect();
        let is_clustering = self.zorder_by.is_empty();
        Ok(Some(SortTarget {
            columns_hash: cluster_tag::hash_columns(&physical_paths),
            sizing: cluster_tag::format_sizing(target_bytes, self.sizing.max_rows),
            provider: is_clustering.then(|| CLUSTERING_PROVIDER.to_owned()),
            columns,
        }))
    }

    /// The Z-order columns if any are given, and else the table's clustering columns.
    fn sort_columns(&self, snapshot: &Snapshot) -> Result<Vec<ColumnPath>> {
        let clustering = snapshot.clustering();
        if self.zorder_by.is_empty() {
            return Ok(match self.trigger {
                OptimizeTrigger::Manual => clustering,
                OptimizeTrigger::AutoCompaction => Vec::new(),
            });
        }
        if !clustering.is_empty() {
            bail!(
                InvalidInput,
                "a clustered table is ordered by plain OPTIMIZE; \
                 change its clustering columns with alter"
            );
        }
        let config = snapshot.config();
        let columns = ordering_columns(&config.fields, &self.zorder_by)?;
        let stats_columns = config.stats_columns(&[])?;
        for (path, name) in columns.iter().zip(&self.zorder_by) {
            if config.is_partition(path[0]) {
                bail!(
                    InvalidInput,
                    "cannot Z-order by {name}: it is a partition column, \
                     and already skips whole files"
                );
            }
            if !stats_columns.contains(path) {
                bail!(
                    InvalidInput,
                    "cannot Z-order by {name}: it has no statistics to skip by; \
                     name it in {}, or raise {}",
                    properties::STATS_COLUMNS,
                    properties::NUM_INDEXED_COLUMNS
                );
            }
        }
        Ok(columns)
    }

    fn partition_predicate(
        &self,
        config: &TableConfiguration,
    ) -> Result<Option<Arc<PruningPredicate>>> {
        let predicate = bind_filters(&self.filters, config)?;
        if let Some(predicate) = &predicate
            && !reads_only_partition_columns(predicate, config)
        {
            let columns = match &config.metadata.partition_columns[..] {
                [] => "the table has none".to_owned(),
                names => format!("the table's are ({})", names.join(", ")),
            };
            bail!(
                InvalidInput,
                "OPTIMIZE can be limited only by partition columns, and {columns}"
            );
        }
        Ok(predicate)
    }

    async fn files_by_partition(&self, snapshot: &Snapshot) -> Result<FilesByPartition> {
        let config = snapshot.config();
        let mut partitions = FilesByPartition::new();
        let mut candidates = ScanPlanner::new(snapshot, self.partition_predicate(config)?).stream();
        while let Some(candidate) = candidates.try_next().await? {
            let partition = normalized_partition(&candidate.add, config);
            if self.includes(&partition, &candidate.add.path) {
                partitions.entry(partition).or_default().push(candidate.add);
            }
        }
        Ok(partitions)
    }

    fn includes(&self, partition: &StringMap, path: &str) -> bool {
        let partitions = self.only_partitions.as_ref();
        let paths = self.only_paths.as_ref();
        !self.excluded_paths.contains(path)
            && partitions.is_none_or(|partitions| partitions.contains(partition))
            && paths.is_none_or(|paths| paths.contains(path))
    }

    async fn paths_to_purge(
        &self,
        snapshot: &Snapshot,
        partitions: &FilesByPartition,
    ) -> Result<HashSet<String>> {
        let mut paths = HashSet::new();
        for file in partitions.values().flatten() {
            if self.trigger == OptimizeTrigger::Manual && self.has_too_many_deletions(file) {
                paths.insert(file.path.clone());
            }
        }
        // Only a table with column mapping can drop a column.
        if self.purge && snapshot.config().mapping != ColumnMappingMode::None {
            let files = partitions.values().flatten().cloned().collect();
            paths.extend(files_with_dropped_columns(snapshot, files).await?);
        }
        Ok(paths)
    }

    fn has_too_many_deletions(&self, file: &Add) -> bool {
        let tolerated = if self.purge {
            0
        } else {
            file.physical_rows().unwrap_or(0) / ROWS_PER_TOLERATED_DELETION
        };
        file.deleted_rows() > tolerated
    }
}

/// What holds for every partition of one plan.
struct RewriteRules {
    /// As the caller gave it.
    sizing: FileSizing,
    /// This and `max_rows` are `sizing` with the table's defaults filled in.
    target_bytes: u64,
    max_rows: u64,
    /// Files that are rewritten whatever their size, to drop deleted rows or columns.
    paths_to_purge: HashSet<String>,
    parquet: ParquetOptions,
}

impl RewriteRules {
    fn must_purge(&self, file: &Add) -> bool {
        self.paths_to_purge.contains(&file.path)
    }

    fn compaction_task(&self, files: Vec<Arc<Add>>) -> RewriteTask {
        RewriteTask {
            files,
            sizing: self.sizing,
            order: Vec::new(),
            tag: None,
            provider: None,
            parquet: self.parquet.clone(),
        }
    }

    /// Rewrites one file by itself and keeps its tags, so that it stays a part of its sorted run.
    fn single_file_task(&self, file: &Arc<Add>) -> RewriteTask {
        RewriteTask {
            tag: file.tags.get(CLUSTER_TAG).map(str::to_owned),
            provider: file.clustering_provider.clone(),
            ..self.compaction_task(vec![file.clone()])
        }
    }
}
