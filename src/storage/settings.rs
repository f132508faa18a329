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

/// The values behind the public `Options`, which documents each of them.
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
        }
    }
}
