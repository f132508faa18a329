//! What a handle was opened with.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use chrono::{DateTime, Utc};
use object_store::ObjectStore;

/// The source of time and chance. Replace it to test retention, or to make a simulation repeatable.
///
/// Waits and deadlines use Tokio's clock, which `tokio::time::pause` controls.
pub trait Clock: Send + Sync + 'static {
    /// The time that goes into the log, and against which retention is measured.
    fn now(&self) -> DateTime<Utc>;

    /// A number from 0 up to 1, which spreads out the retries of racing writers.
    fn jitter(&self) -> f64 {
        fastrand::f64()
    }
}

struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> DateTime<Utc> {
        Utc::now()
    }
}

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
