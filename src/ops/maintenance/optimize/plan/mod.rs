//! Decides which files to rewrite together.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use arrow::datatypes::{DataType as Arrow, Fields};
use futures::TryStreamExt;
use uuid::Uuid;
use xxhash_rust::xxh64::xxh64;

use super::task::RewriteTask;
use crate::error::{Result, bail};
use crate::expr::builder::Expr;
use crate::expr::conform::{CastMode, match_fields};
use crate::expr::pruning::PruningPredicate;
use crate::ops::ddl::create::ordering_columns;
use crate::protocol::actions::Add;
use crate::protocol::evolution::CHANGE_COLUMNS;
use crate::protocol::properties;
use crate::protocol::schema::{self, ColumnMappingMode, ColumnPath, DataType, Field};
use crate::protocol::string_map::StringMap;
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::text;
use crate::runtime::task;
use crate::scan::builder::bind_filters;
use crate::scan::plan::{Planner, only_partitions};
use crate::scan::read::open_data_file;
use crate::snapshot::Snapshot;
use crate::write::layout::FileSizing;

/// Marks an ordered file, as `columns:sizing:run`. The files of one run together cover their rows' space once.
pub const CLUSTER_TAG: &str = "alluvium.cluster";
pub const PROVIDER: &str = "alluvium";
/// A file with more than one in this many rows deleted is rewritten.
const DELETED_SHARE: u64 = 20;
/// A compaction task takes up to this many targets' worth of input, or the floor below if that is more.
const TASK_FILES: u64 = 8;
const TASK_FLOOR: u64 = 1 << 30;
const AUTO_FILES: usize = 50;
pub const AUTO_TARGET: u64 = 128 << 20;

#[derive(Debug, Clone, Default)]
pub struct OptimizeOptions {
    pub zorder_by: Vec<String>,
    pub filters: Vec<Expr>,
    pub sizing: FileSizing,
    pub purges: bool,
    /// Auto-compaction: only the partitions with many small files.
    pub is_automatic: bool,
    /// Limits the work to these partitions.
    pub partitions: Option<HashSet<StringMap>>,
    /// Limits the work to the files with these paths.
    pub paths: Option<HashSet<String>>,
    /// Leaves out the files with these paths.
    pub busy: HashSet<String>,
}

/// One spelling of a partition. An empty value is NULL, and writers differ on floats, decimals and times.
pub fn partition_of(add: &Add, table: &TableConfiguration) -> StringMap {
    let value = |field: &Field| {
        let name = field.physical_name(table.mapping);
        let given = add.partition_values.get(name).filter(|it| !it.is_empty());
        let varies = field.data_type.is_float()
            || matches!(
                field.data_type,
                DataType::Decimal(..) | DataType::Timestamp | DataType::TimestampNtz
            );
        let respell = || {
            text::format_partition_value(
                &text::parse_partition_values([given].into_iter(), &field.data_type).ok()?,
                0,
            )
            .ok()?
        };
        (
            name.to_owned(),
            varies.then(respell).flatten().or(given.map(str::to_owned)),
        )
    };
    table
        .partition_columns
        .iter()
        .map(|&at| value(&table.fields[at]))
        .collect()
}

struct Rules {
    sizing: FileSizing,
    target_bytes: u64,
    max_rows: u64,
    order: Vec<ColumnPath>,
    /// The first two parts of the tag that ordered files get.
    signature: (String, String),
    provider: Option<String>,
    /// Paths that must be rewritten, whatever their size.
    stale: HashSet<String>,
}

impl OptimizeOptions {
    fn order(&self, snapshot: &Snapshot) -> Result<Vec<ColumnPath>> {
        let (table, clustering) = (snapshot.config(), snapshot.clustering());
        if self.zorder_by.is_empty() {
            return Ok(if self.is_automatic {
                Vec::new()
            } else {
                clustering
            });
        } else if !clustering.is_empty() {
            bail!(
                InvalidInput,
                "a clustered table is ordered by plain OPTIMIZE; change its clustering columns with alter"
            );
        }
        let (columns, with_stats) = (
            ordering_columns(&table.fields, &self.zorder_by)?,
            table.stats_columns(&[])?,
        );
        for (path, name) in columns.iter().zip(&self.zorder_by) {
            if table.is_partition(path[0]) {
                bail!(
                    InvalidInput,
                    "cannot Z-order by {name}: it is a partition column, and already skips whole files"
                );
            } else if !with_stats.contains(path) {
                let (list, count) = (properties::STATS_COLUMNS, properties::INDEXED_COLUMNS);
                bail!(
                    InvalidInput,
                    "cannot Z-order by {name}: it has no statistics to skip by; name it in {list}, or raise {count}"
                );
            }
        }
        Ok(columns)
    }

    fn judge(&self, table: &TableConfiguration) -> Result<Option<Arc<PruningPredicate>>> {
        let judge = bind_filters(&self.filters, table)?;
        if judge
            .as_ref()
            .is_some_and(|judge| !only_partitions(judge, table))
        {
            bail!(
                InvalidInput,
                "OPTIMIZE can be limited only by partition columns, and the table's are ({})",
                table.metadata.partition_columns.join(", ")
            );
        }
        Ok(judge)
    }

    pub async fn plan(&self, snapshot: &Snapshot) -> Result<Vec<RewriteTask>> {
        let table = snapshot.config();
        let (target_bytes, max_rows) = self
            .sizing
            .resolve(table, snapshot.storage().settings.memory.limit())?;
        let order = self.order(snapshot)?;
        let names = format!(
            "{:?}",
            order
                .iter()
                .map(|path| table.physical_path(path))
                .collect::<Vec<_>>()
        );
        let mut rules = Rules {
            sizing: self.sizing,
            target_bytes,
            max_rows,
            signature: (
                format!("{:016x}", xxh64(names.as_bytes(), 0)),
                format!("{target_bytes}/{}", self.sizing.max_rows.unwrap_or(0)),
            ),
            provider: (self.zorder_by.is_empty() && !order.is_empty()).then(|| PROVIDER.to_owned()),
            order,
            stale: HashSet::new(),
        };
        let mut partitions: BTreeMap<StringMap, Vec<Arc<Add>>> = BTreeMap::new();
        let mut candidates = Planner::new(snapshot, self.judge(table)?).stream();
        while let Some(candidate) = candidates.try_next().await? {
            let (partition, add) = (partition_of(&candidate.add, table), candidate.add);
            if self.busy.contains(&add.path)
                || self
                    .partitions
                    .as_ref()
                    .is_some_and(|it| !it.contains(&partition))
                || self
                    .paths
                    .as_ref()
                    .is_some_and(|it| !it.contains(&add.path))
            {
                continue;
            }
            let allowed = if self.purges {
                0
            } else {
                add.physical_rows().unwrap_or(0) / DELETED_SHARE
            };
            if add.deleted_rows() > allowed && !self.is_automatic {
                rules.stale.insert(add.path.clone());
            }
            partitions.entry(partition).or_default().push(add);
        }
        if self.purges && table.mapping != ColumnMappingMode::None {
            rules
                .stale
                .extend(with_dropped_columns(snapshot, partitions.values().flatten()).await?);
        }
        let plan = |files: Vec<Arc<Add>>| {
            if rules.order.is_empty() {
                rules.compact(files, self.is_automatic)
            } else {
                rules.cluster(files)
            }
        };
        Ok(partitions.into_values().flat_map(plan).collect())
    }
}

impl Rules {
    fn task(&self, files: &[Arc<Add>]) -> RewriteTask {
        RewriteTask {
            files: files.to_vec(),
            sizing: self.sizing,
            order: Vec::new(),
            tag: None,
            provider: None,
        }
    }

    /// Rewrites one file as it is, so that it keeps its place among the ordered ones.
    fn in_place(&self, file: &Arc<Add>) -> RewriteTask {
        let (tag, provider) = (
            file.tags.get(CLUSTER_TAG).map(str::to_owned),
            file.clustering_provider.clone(),
        );
        RewriteTask {
            tag,
            provider,
            ..self.task(std::slice::from_ref(file))
        }
    }

    /// Small means under half full. The writer leaves at most one such file for each task, so this converges.
    fn compact(&self, files: Vec<Arc<Add>>, is_automatic: bool) -> Vec<RewriteTask> {
        let is_ordered =
            |file: &Add| file.tags.get(CLUSTER_TAG).is_some() || file.clustering_provider.is_some();
        let is_small = |file: &Add| {
            file.bytes() < self.target_bytes / 2
                && file.live_rows().unwrap_or(0) < self.max_rows.div_ceil(2)
                && !(is_automatic && is_ordered(file))
        };
        let must_go = |file: &Add| {
            self.stale.contains(&file.path)
                || file.live_rows() > self.sizing.max_rows.or(Some(u64::MAX))
        };
        let (alone, mut chosen): (Vec<_>, Vec<_>) = files
            .into_iter()
            .filter(|file| is_small(file) || must_go(file))
            .partition(|file| is_ordered(file) && !is_small(file));
        if chosen.len() < if is_automatic { AUTO_FILES } else { 2 } {
            chosen.retain(|file| must_go(file));
        }
        let (limit, mut bytes) = (
            self.target_bytes.saturating_mul(TASK_FILES).max(TASK_FLOOR),
            0u64,
        );
        let ends_task = |file: &Arc<Add>| {
            bytes = bytes.saturating_add(file.bytes());
            bytes >= limit && std::mem::take(&mut bytes) > 0
        };
        chosen
            .split_inclusive(ends_task)
            .map(|files| self.task(files))
            .chain(alone.iter().map(|file| self.in_place(file)))
            .collect()
    }

    /// Orders the new files, together with each earlier run that is at most twice the size of what is gathered.
    /// So a row is rewritten a logarithmic number of times, and a small append leaves a large run alone.
    fn cluster(&self, files: Vec<Arc<Add>>) -> Vec<RewriteTask> {
        let (mut chosen, mut settled, mut runs) = (
            Vec::new(),
            Vec::new(),
            BTreeMap::<String, Vec<Arc<Add>>>::new(),
        );
        for file in files {
            let tag: Vec<_> = file
                .tags
                .get(CLUSTER_TAG)
                .unwrap_or("")
                .split(':')
                .collect();
            match tag[..] {
                // The protocol reserves a file that another implementation clustered.
                _ if file
                    .clustering_provider
                    .as_deref()
                    .is_some_and(|provider| provider != PROVIDER) =>
                {
                    settled.push(file)
                }
                [columns, sizing, run]
                    if columns == self.signature.0
                        && (sizing == self.signature.1 || self.sizing == FileSizing::default()) =>
                {
                    runs.entry(run.to_owned()).or_default().push(file);
                }
                _ => chosen.push(file),
            }
        }
        let rows = |files: &[Arc<Add>]| {
            files
                .iter()
                .map(|file| file.live_rows().unwrap_or(file.bytes() / 32))
                .sum::<u64>()
        };
        let mut runs: Vec<_> = runs.into_values().collect();
        runs.sort_by_cached_key(|run| (rows(run), run[0].modification_time));
        for run in runs {
            if !chosen.is_empty() && rows(&run) <= 2 * rows(&chosen) {
                chosen.extend(run)
            } else {
                settled.extend(run)
            }
        }
        let tag = Some(format!(
            "{}:{}:{}",
            self.signature.0,
            self.signature.1,
            Uuid::new_v4()
        ));
        let ordering = (!chosen.is_empty()).then(|| RewriteTask {
            order: self.order.clone(),
            tag,
            provider: self.provider.clone(),
            ..self.task(&chosen)
        });
        ordering
            .into_iter()
            .chain(
                settled
                    .iter()
                    .filter(|file| self.stale.contains(&file.path))
                    .map(|file| self.in_place(file)),
            )
            .collect()
    }
}

/// The paths of the files that hold a column or field which the table no longer has.
async fn with_dropped_columns(
    snapshot: &Snapshot,
    files: impl Iterator<Item = &Arc<Add>>,
) -> Result<Vec<String>> {
    fn has_stray(stored: &Fields, fields: &[Field], how: CastMode, hidden: &[&str]) -> bool {
        let places = match_fields(stored, fields, how).unwrap_or_default();
        stored.iter().enumerate().any(|(at, found)| {
            match places.iter().position(|place| *place == Some(at)) {
                Some(column) => type_has_stray(found.data_type(), &fields[column].data_type, how),
                None => !hidden
                    .iter()
                    .any(|name| schema::same_name(name, found.name())),
            }
        })
    }
    fn type_has_stray(stored: &Arrow, data_type: &DataType, how: CastMode) -> bool {
        match (stored, data_type) {
            (Arrow::Struct(stored), DataType::Struct(fields)) => {
                has_stray(stored, fields, how, &[])
            }
            (Arrow::List(item), DataType::Array { element, .. }) => {
                type_has_stray(item.data_type(), element, how)
            }
            (Arrow::Map(entries, _), DataType::Map { key, value, .. }) => {
                matches!(entries.data_type(), Arrow::Struct(pair)
                if pair.iter().zip([key, value]).any(|(side, inner)| type_has_stray(side.data_type(), inner, how)))
            }
            _ => false,
        }
    }
    let check = |file: &Arc<Add>| {
        let (snapshot, file) = (snapshot.clone(), file.clone());
        async move {
            let (table, parquet) = (
                snapshot.config(),
                open_data_file(snapshot.storage(), &file).await?,
            );
            let hidden: Vec<_> = table
                .row_tracking_columns()
                .into_iter()
                .flatten()
                .chain([CHANGE_COLUMNS[0]])
                .collect();
            Ok(has_stray(
                parquet.schema().fields(),
                &table.fields,
                CastMode::Stored(table.mapping),
                &hidden,
            )
            .then(|| file.path.clone()))
        }
    };
    let checks: Vec<_> = files.map(check).collect();
    let found: Vec<_> = task::in_parallel(checks, snapshot.storage().io_concurrency())
        .try_collect()
        .await?;
    Ok(found.into_iter().flatten().collect())
}
