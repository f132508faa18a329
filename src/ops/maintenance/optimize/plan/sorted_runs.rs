//! Plans the incremental Z-order or clustering of one partition.
//!
//! The unsorted files are sorted together with each earlier run that is at most twice the size of
//! what is gathered so far. So a row is rewritten a logarithmic number of times, and a small append
//! leaves a large run alone.

use std::collections::BTreeMap;
use std::sync::Arc;

use uuid::Uuid;

use super::RewriteRules;
use crate::ops::maintenance::optimize::cluster_tag::{CLUSTERING_PROVIDER, ClusterTag};
use crate::ops::maintenance::optimize::task::RewriteTask;
use crate::protocol::actions::Add;
use crate::protocol::schema::ColumnPath;
use crate::write::layout::FileSizing;

/// A run is sorted again if it has at most this many times the rows gathered so far.
const MAX_RUN_RATIO: u64 = 2;
/// For a file whose statistics give no row count.
const ASSUMED_ROW_BYTES: u64 = 32;

/// The order to bring files into, and how files in that order are tagged.
pub(super) struct SortTarget {
    pub columns: Vec<ColumnPath>,
    pub columns_hash: String,
    pub sizing: String,
    pub provider: Option<String>,
}

impl SortTarget {
    /// The run of a file that is already in this order. Its size matters only if the caller asked
    /// for one.
    fn run_id<'a>(&self, file: &'a Add, rules: &RewriteRules) -> Option<&'a str> {
        let tag = ClusterTag::from_add(file)?;
        let is_sized_right = tag.sizing == self.sizing || rules.sizing == FileSizing::default();
        (tag.columns_hash == self.columns_hash && is_sized_right).then_some(tag.run_id)
    }

    fn new_run_task(&self, files: Vec<Arc<Add>>, rules: &RewriteRules) -> RewriteTask {
        let tag = ClusterTag {
            columns_hash: &self.columns_hash,
            sizing: &self.sizing,
            run_id: &Uuid::new_v4().to_string(),
        };
        RewriteTask {
            order: self.columns.clone(),
            tag: Some(tag.to_string()),
            provider: self.provider.clone(),
            ..rules.compaction_task(files)
        }
    }
}

pub(super) fn plan_partition(
    files: Vec<Arc<Add>>,
    rules: &RewriteRules,
    target: &SortTarget,
) -> Vec<RewriteTask> {
    let mut to_sort = Vec::new();
    let mut left_in_order = Vec::new();
    let mut runs = BTreeMap::<String, Vec<Arc<Add>>>::new();
    for file in files {
        if has_other_clustering_provider(&file) {
            left_in_order.push(file);
        } else if let Some(run_id) = target.run_id(&file, rules) {
            runs.entry(run_id.to_owned()).or_default().push(file);
        } else {
            to_sort.push(file);
        }
    }

    let mut runs: Vec<_> = runs.into_values().collect();
    runs.sort_by_cached_key(|run| (estimated_rows(run), run[0].modification_time));
    for run in runs {
        if !to_sort.is_empty() && estimated_rows(&run) <= MAX_RUN_RATIO * estimated_rows(&to_sort) {
            to_sort.extend(run);
        } else {
            left_in_order.extend(run);
        }
    }

    let mut tasks = Vec::new();
    if !to_sort.is_empty() {
        tasks.push(target.new_run_task(to_sort, rules));
    }
    for file in &left_in_order {
        if rules.must_purge(file) {
            tasks.push(rules.single_file_task(file));
        }
    }
    tasks
}

/// The protocol leaves such a file to the implementation that clustered it.
fn has_other_clustering_provider(file: &Add) -> bool {
    file.clustering_provider
        .as_deref()
        .is_some_and(|provider| provider != CLUSTERING_PROVIDER)
}

fn estimated_rows(files: &[Arc<Add>]) -> u64 {
    files
        .iter()
        .map(|file| file.live_rows().unwrap_or(file.bytes() / ASSUMED_ROW_BYTES))
        .sum()
}
