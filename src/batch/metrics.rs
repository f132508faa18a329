//! What a scan skipped at each level.

use std::sync::{Arc, Mutex};

use serde::Serialize;

use crate::error::{Warning, has_warnings};
use crate::protocol::actions::Add;
use crate::runtime::task;

/// Files, and their stored bytes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct FileCount {
    /// How many files.
    pub files: u64,
    /// Their total size.
    pub bytes: u64,
}

impl FileCount {
    pub(crate) fn add(&mut self, files: u64, bytes: u64) {
        self.files = self.files.saturating_add(files);
        self.bytes = self.bytes.saturating_add(bytes);
    }

    pub(crate) fn from_adds<'a>(adds: impl IntoIterator<Item = &'a Add>) -> Self {
        let mut count = Self::default();
        for add in adds {
            count.add(1, add.bytes());
        }
        count
    }
}

/// What a scan has skipped and read so far. Each level counts only what the levels before it let
/// through.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ScanMetrics {
    /// Files ruled out by their partition values.
    pub skipped_by_partition: FileCount,
    /// Files ruled out by the statistics in the log.
    pub skipped_by_statistics: FileCount,
    /// Files ruled out by a bloom filter index.
    pub skipped_by_index: FileCount,
    /// Files whose rows all match, and which a count took from the log without selecting them.
    pub counted_from_log: FileCount,
    /// Files that may hold matching rows.
    pub selected: FileCount,
    /// The selected files that were opened: all of them, unless the scan stopped early.
    pub opened: FileCount,
    /// Row groups ruled out by Parquet's statistics or bloom filters.
    pub row_groups_skipped: u64,
    /// Row groups that were read, at least in part.
    pub row_groups_read: u64,
    /// Pages of the filter's columns that Parquet's page index ruled out.
    pub pages_skipped: u64,
    /// The rows of those pages.
    pub rows_skipped_by_page: u64,
    /// Faults that cost speed but no rows, such as a damaged index.
    pub warnings: Vec<String>,
    /// The same warnings, with their kinds.
    #[serde(skip)]
    pub warning_details: Vec<Warning>,
}

has_warnings!(ScanMetrics);

/// The metrics of one scan, shared by its tasks and its stream.
#[derive(Clone, Default)]
pub(crate) struct MetricsRecorder(Arc<Mutex<ScanMetrics>>);

impl MetricsRecorder {
    pub fn update(&self, change: impl FnOnce(&mut ScanMetrics)) {
        change(&mut task::lock(&self.0));
    }

    pub fn get(&self) -> ScanMetrics {
        task::lock(&self.0).clone()
    }
}
