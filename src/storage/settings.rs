//! What a handle was opened with.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use object_store::ObjectStore;

use crate::runtime::clock::{Clock, SystemClock};

#[derive(Clone)]
pub struct Settings {
    /// May hold secrets, which is why this type has no `Debug`.
    pub options: BTreeMap<String, String>,
    pub store: Option<Arc<dyn ObjectStore>>,
    pub memory_limit: usize,
    pub commit_timeout: Duration,
    pub clock: Arc<dyn Clock>,
    pub cache_dir: Option<PathBuf>,
    pub cache_limit: u64,
    pub spill_dir: Option<PathBuf>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            options: BTreeMap::new(),
            store: None,
            memory_limit: 1 << 30,
            commit_timeout: Duration::from_secs(300),
            clock: Arc::new(SystemClock),
            cache_dir: None,
            cache_limit: 10 << 30,
            spill_dir: None,
        }
    }
}
