//! Plans the compaction of one partition's small files.
//!
//! Small means under half full. The writer leaves at most one such file for each task, so repeated
//! runs converge.

use std::sync::Arc;

use super::{OptimizeTrigger, RewriteRules};
use crate::ops::maintenance::optimize::cluster_tag::CLUSTER_TAG;
use crate::ops::maintenance::optimize::task::RewriteTask;
use crate::protocol::actions::Add;

/// A bin is full at this many times the target file size, or at [`MIN_BIN_BYTES`] if that is more.
const TARGET_FILES_PER_BIN: u64 = 8;
const MIN_BIN_BYTES: u64 = 1 << 30;
/// With fewer candidates than this in a partition, its small files are left alone.
const MIN_FILES: usize = 2;
const MIN_FILES_FOR_AUTO_COMPACTION: usize = 50;

pub(super) fn plan_partition(
    files: Vec<Arc<Add>>,
    rules: &RewriteRules,
    trigger: OptimizeTrigger,
) -> Vec<RewriteTask> {
    let mut to_pack = Vec::new();
    let mut single_file_tasks = Vec::new();
    for file in files {
        let may_merge = trigger == OptimizeTrigger::Manual || !is_sorted(&file);
        if may_merge && is_small(&file, rules) {
            to_pack.push(file);
        } else if must_rewrite(&file, rules) {
            if is_sorted(&file) {
                single_file_tasks.push(rules.single_file_task(&file));
            } else {
                to_pack.push(file);
            }
        }
    }
    let min_files = match trigger {
        OptimizeTrigger::Manual => MIN_FILES,
        OptimizeTrigger::AutoCompaction => MIN_FILES_FOR_AUTO_COMPACTION,
    };
    if to_pack.len() < min_files {
        to_pack.retain(|file| must_rewrite(file, rules));
    }
    let bin_bytes = rules
        .target_bytes
        .saturating_mul(TARGET_FILES_PER_BIN)
        .max(MIN_BIN_BYTES);
    pack(to_pack, bin_bytes)
        .into_iter()
        .map(|bin| rules.compaction_task(bin))
        .chain(single_file_tasks)
        .collect()
}

fn is_sorted(file: &Add) -> bool {
    file.tags.get(CLUSTER_TAG).is_some() || file.clustering_provider.is_some()
}

fn is_small(file: &Add, rules: &RewriteRules) -> bool {
    file.bytes() < rules.target_bytes / 2
        && file.live_rows().unwrap_or(0) < rules.max_rows.div_ceil(2)
}

fn must_rewrite(file: &Add, rules: &RewriteRules) -> bool {
    let max_rows = rules.sizing.max_rows.unwrap_or(u64::MAX);
    rules.must_purge(file) || file.live_rows().is_some_and(|rows| rows > max_rows)
}

/// Fills one bin after another, keeping the files' order. The file that reaches `bin_bytes` closes
/// its bin.
fn pack(files: Vec<Arc<Add>>, bin_bytes: u64) -> Vec<Vec<Arc<Add>>> {
    let mut bins = Vec::new();
    let mut bin = Vec::new();
    let mut bytes = 0u64;
    for file in files {
        bytes = bytes.saturating_add(file.bytes());
        bin.push(file);
        if bytes >= bin_bytes {
            bins.push(std::mem::take(&mut bin));
            bytes = 0;
        }
    }
    if !bin.is_empty() {
        bins.push(bin);
    }
    bins
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::parquet::options::ParquetOptions;
    use crate::write::layout::FileSizing;

    const MIB: u64 = 1 << 20;

    fn rules(max_rows: Option<u64>, paths_to_purge: &[&str]) -> RewriteRules {
        RewriteRules {
            sizing: FileSizing {
                target_bytes: None,
                max_rows,
            },
            target_bytes: 256 * MIB,
            max_rows: max_rows.unwrap_or(u64::MAX),
            paths_to_purge: paths_to_purge.iter().map(|&path| path.into()).collect(),
            parquet: ParquetOptions::default(),
        }
    }

    fn file(path: impl ToString, mebibytes: u64, rows: u64) -> Arc<Add> {
        Arc::new(Add {
            path: path.to_string(),
            size: (mebibytes * MIB) as i64,
            stats: Some(format!(r#"{{"numRecords":{rows}}}"#)),
            ..Add::default()
        })
    }

    fn sorted(file: Arc<Add>) -> Arc<Add> {
        let mut file = Arc::unwrap_or_clone(file);
        file.tags.insert(CLUSTER_TAG, Some("a:b:c".into()));
        Arc::new(file)
    }

    /// Each task's paths, joined.
    fn plan(files: Vec<Arc<Add>>, rules: &RewriteRules) -> Vec<String> {
        plan_partition(files, rules, OptimizeTrigger::Manual)
            .iter()
            .map(|task| task.files.iter().map(|file| file.path.as_str()).collect())
            .collect()
    }

    #[test]
    fn files_under_half_the_target_are_merged() {
        let files = vec![file("a", 127, 1), file("b", 128, 1), file("c", 1, 1)];
        assert_eq!(plan(files, &rules(None, &[])), ["ac"]);
    }

    #[test]
    fn a_lone_small_file_is_rewritten_only_to_purge_it() {
        let files = vec![file("a", 1, 1), file("b", 200, 1)];
        assert!(plan(files.clone(), &rules(None, &[])).is_empty());
        assert_eq!(plan(files.clone(), &rules(None, &["a"])), ["a"]);
        assert_eq!(plan(files, &rules(None, &["b"])), ["ab"]);
    }

    #[test]
    fn a_row_limit_leaves_files_that_are_half_full_to_full() {
        let files = vec![
            file("a", 1, 49),
            file("b", 1, 50),
            file("c", 1, 100),
            file("d", 1, 101),
        ];
        assert_eq!(plan(files, &rules(Some(100), &[])), ["ad"]);
    }

    #[test]
    fn a_large_sorted_file_is_purged_by_itself_and_keeps_its_tag() {
        let files = vec![sorted(file("a", 200, 1)), file("b", 1, 1), file("c", 1, 1)];
        let rules = rules(None, &["a"]);
        assert_eq!(plan(files.clone(), &rules), ["bc", "a"]);
        let tasks = plan_partition(files, &rules, OptimizeTrigger::Manual);
        assert_eq!(tasks[0].tag, None);
        assert_eq!(tasks[1].tag.as_deref(), Some("a:b:c"));
    }

    #[test]
    fn auto_compaction_waits_for_fifty_small_unsorted_files() {
        let rules = rules(None, &[]);
        let mut files: Vec<_> = (0..49).map(|index| file(index, 1, 1)).collect();
        files.push(sorted(file("sorted", 1, 1)));
        let tasks = plan_partition(files.clone(), &rules, OptimizeTrigger::AutoCompaction);
        assert!(tasks.is_empty());

        files.push(file("last", 1, 1));
        let tasks = plan_partition(files, &rules, OptimizeTrigger::AutoCompaction);
        assert_eq!(tasks.len(), 1);
        assert_eq!(tasks[0].files.len(), 50);
    }

    proptest! {
        #[test]
        fn every_small_file_lands_in_one_bin_of_bounded_size(
            sizes in prop::collection::vec(0..256u64, 0..300),
        ) {
            let files: Vec<_> = sizes.iter().enumerate().map(|(index, &size)| file(index, size, 1)).collect();
            let mut expected = files.clone();
            expected.retain(|file| file.bytes() < 128 * MIB);
            if expected.len() == 1 {
                expected.clear();
            }

            let tasks = plan_partition(files, &rules(None, &[]), OptimizeTrigger::Manual);
            let packed: Vec<_> = tasks.iter().flat_map(|task| task.files.clone()).collect();
            prop_assert_eq!(packed, expected);
            for (index, task) in tasks.iter().enumerate() {
                let last_file = task.files.last().unwrap();
                prop_assert!(task.bytes() - last_file.bytes() < 8 * 256 * MIB);
                prop_assert!(task.bytes() >= 8 * 256 * MIB || index == tasks.len() - 1);
            }
        }
    }
}
