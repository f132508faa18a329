//! What a handle was opened with.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use object_store::ObjectStore;

use crate::protocol::time_zone::TimeZone;
use crate::runtime::clock::{Clock, SystemClock};
use crate::runtime::memory::MemoryBudget;

const DEFAULT_COMMIT_TIMEOUT: Duration = Duration::from_secs(300);
const DEFAULT_CACHE_BYTES: u64 = 10 << 30;

/// Which code encodes and decodes Parquet pages. Either reads what the other writes, with the same
/// result.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum PageCodec {
    /// This library's own for the columns on which it is faster, and the `parquet` crate's for the
    /// rest.
    #[default]
    Auto,
    /// The `parquet` crate's for every column.
    ParquetCrate,
}

/// The values behind the public `Options`, which documents them, and those that only SQL sets.
#[derive(Clone)]
pub struct HandleSettings {
    /// May hold secrets, which is why this type has no `Debug`.
    pub options: BTreeMap<String, String>,
    pub store: Option<Arc<dyn ObjectStore>>,
    pub memory: MemoryBudget,
    pub page_codec: PageCodec,
    pub commit_timeout: Duration,
    pub clock: Arc<dyn Clock>,
    pub cache_dir: Option<PathBuf>,
    pub cache_limit: u64,
    pub spill_dir: Option<PathBuf>,
    pub time_zone: TimeZone,
    /// For a commit that has no note of its own.
    pub user_metadata: Option<String>,
    /// Whether reads go through the disk cache, if there is one.
    pub uses_cache: bool,
    pub uses_bloom_filters: bool,
    /// Whether the keys of one side of a join prune the files of the other.
    pub dynamic_file_pruning: bool,
    /// For an operation that sets no limit of its own.
    pub max_rows_per_file: Option<u64>,
    /// Overrules the table's property.
    pub auto_compact: Option<bool>,
    /// The properties of a new table, where it is given no other value.
    pub default_properties: BTreeMap<String, String>,
}

/// What a session's SET statements have changed in [`HandleSettings`].
#[derive(Clone, Default, PartialEq)]
pub struct SettingOverrides {
    pub time_zone: Option<TimeZone>,
    pub uses_cache: Option<bool>,
    pub uses_bloom_filters: Option<bool>,
    pub dynamic_file_pruning: Option<bool>,
    pub max_rows_per_file: Option<u64>,
    pub auto_compact: Option<bool>,
    pub default_properties: BTreeMap<String, String>,
}

impl SettingOverrides {
    pub fn applied_to(&self, base: &HandleSettings) -> HandleSettings {
        HandleSettings {
            time_zone: self.time_zone.unwrap_or(base.time_zone),
            uses_cache: self.uses_cache.unwrap_or(base.uses_cache),
            uses_bloom_filters: self.uses_bloom_filters.unwrap_or(base.uses_bloom_filters),
            dynamic_file_pruning: self
                .dynamic_file_pruning
                .unwrap_or(base.dynamic_file_pruning),
            max_rows_per_file: self.max_rows_per_file,
            auto_compact: self.auto_compact,
            default_properties: self.default_properties.clone(),
            ..base.clone()
        }
    }
}

impl Default for HandleSettings {
    fn default() -> Self {
        Self {
            options: BTreeMap::new(),
            store: None,
            memory: MemoryBudget::default(),
            page_codec: PageCodec::default(),
            commit_timeout: DEFAULT_COMMIT_TIMEOUT,
            clock: Arc::new(SystemClock),
            cache_dir: None,
            cache_limit: DEFAULT_CACHE_BYTES,
            spill_dir: None,
            time_zone: TimeZone::UTC,
            user_metadata: None,
            uses_cache: true,
            uses_bloom_filters: true,
            dynamic_file_pruning: true,
            max_rows_per_file: None,
            auto_compact: None,
            default_properties: BTreeMap::new(),
        }
    }
}
