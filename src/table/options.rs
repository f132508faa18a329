//! Opening a table, and the settings that its handle keeps.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use object_store::ObjectStore;
use tracing::Instrument;

use super::Table;
use crate::error::{Result, bail, err};
use crate::log::committer::Committer;
use crate::ops::maintenance::optimize::AutoCompactionHook;
use crate::protocol::time_zone::TimeZone;
use crate::runtime::clock::Clock;
use crate::runtime::memory::MemoryPool;
use crate::storage::settings::HandleSettings;
use crate::storage::settings::PageCodec;
use crate::storage::{Storage, parse_location};
use crate::transaction::UpkeepTiming;
use crate::transaction::handle::CommitSettings;
use crate::transaction::handle::TableHandle;
use crate::transaction::handle::hooks::{Hooks, PostCommitHook};
use crate::transaction::manifest_upkeep::SymlinkManifestHook;
use crate::transaction::upkeep::{CheckpointHook, ChecksumHook, IndexUpkeepHook};

const MIN_MEMORY: usize = 64 << 10;

/// How tables are reached, and what they may use. One value can open any number of tables.
///
/// ```no_run
/// # #[tokio::main] async fn main() -> alluvium::Result<()> {
/// let options = alluvium::Options::new().storage_option("aws_region", "eu-west-1").memory_limit(256 << 20);
/// let table = options.open("s3://lake/flights").await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Default)]
pub struct Options {
    pub(crate) settings: HandleSettings,
    committer: Option<Arc<dyn Committer>>,
    hooks: Vec<Arc<dyn PostCommitHook>>,
    upkeep: UpkeepTiming,
}

impl Options {
    /// The defaults: credentials from the environment, 1 GiB of memory, and no disk cache.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets one of object_store's configuration keys, over what the environment says. Local tables
    /// take none.
    pub fn storage_option(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.settings.options.insert(key.into(), value.into());
        self
    }

    /// Uses this store. The path of a table's URL is then its place in the store, and the scheme
    /// may be anything.
    ///
    /// The store must honour [`PutMode::Create`](object_store::PutMode::Create), which is checked
    /// before the first commit, and must have made a write durable when it reports success.
    pub fn store(mut self, store: Arc<dyn ObjectStore>) -> Self {
        self.settings.store = Some(store);
        self
    }

    /// Bounds the rows that one operation holds in memory; past it, work spills to disk. The
    /// default is 1 GiB.
    pub fn memory_limit(mut self, bytes: usize) -> Self {
        self.settings.memory.operation_limit = bytes;
        self
    }

    /// Makes operations reserve their memory from `pool`, which bounds all that run at once. Each
    /// still keeps to the [memory limit](Self::memory_limit).
    pub fn memory_pool(mut self, pool: &MemoryPool) -> Self {
        self.settings.memory.pool = Some(pool.clone());
        self
    }

    /// Chooses the code that encodes and decodes Parquet pages.
    pub fn page_codec(mut self, codec: PageCodec) -> Self {
        self.settings.page_codec = codec;
        self
    }

    /// Where work spills. The default is the system's folder for temporary files.
    pub fn spill_dir(mut self, folder: impl Into<PathBuf>) -> Self {
        self.settings.spill_dir = Some(folder.into());
        self
    }

    /// Keeps what is read of a remote table's data and index files in this folder, which processes
    /// may share.
    pub fn cache_dir(mut self, folder: impl Into<PathBuf>) -> Self {
        self.settings.cache_dir = Some(folder.into());
        self
    }

    /// Bounds the disk cache, which drops what was used longest ago. The default is 10 GiB.
    pub fn cache_limit(mut self, bytes: u64) -> Self {
        self.settings.cache_limit = bytes;
        self
    }

    /// How long a commit, or an operation that is being redone, keeps trying. The default is five
    /// minutes.
    pub fn commit_timeout(mut self, timeout: Duration) -> Self {
        self.settings.commit_timeout = timeout;
        self
    }

    /// Sets the zone in which expressions, generated columns, and times without an offset are
    /// understood. The default is UTC.
    ///
    /// Give every engine that writes a table the same zone: the log records none. Timestamps that
    /// are read stay instants, labelled UTC.
    pub fn time_zone(mut self, zone: TimeZone) -> Self {
        self.settings.time_zone = zone;
        self
    }

    /// Stores a note with every commit whose operation gives none, which history shows as
    /// `userMetadata`.
    pub fn user_metadata(mut self, note: impl Into<String>) -> Self {
        self.settings.user_metadata = Some(note.into());
        self
    }

    /// Replaces the source of time and chance.
    pub fn clock(mut self, clock: Arc<dyn Clock>) -> Self {
        self.settings.clock = clock;
        self
    }

    /// Creates commit files through `committer`, in place of a create-if-absent in the table's
    /// store.
    pub fn committer(mut self, committer: Arc<dyn Committer>) -> Self {
        self.committer = Some(committer);
        self
    }

    /// Runs `hook` after each commit of the tables that are opened with these options. Hooks run in
    /// the order given.
    pub fn post_commit_hook(mut self, hook: Arc<dyn PostCommitHook>) -> Self {
        self.hooks.push(hook);
        self
    }

    /// Makes every commit leave checkpoints, index upkeep and auto-compaction to [`Table::upkeep`].
    ///
    /// Commits then take an even time. Until upkeep runs, the log gets slower to open with each of
    /// them.
    pub fn defer_upkeep(mut self) -> Self {
        self.upkeep = UpkeepTiming::Deferred;
        self
    }

    fn commit_settings(&self) -> CommitSettings {
        let mut hooks = Hooks::default();
        hooks.add_upkeep(CheckpointHook::new());
        hooks.add_upkeep(IndexUpkeepHook::default());
        hooks.add_for_every_commit(Arc::new(ChecksumHook));
        hooks.add_for_every_commit(Arc::new(SymlinkManifestHook::default()));
        for hook in &self.hooks {
            hooks.add_for_every_commit(hook.clone());
        }
        // Last, because it makes a commit of its own, whose hooks should run after this one's.
        hooks.add_upkeep(AutoCompactionHook::default());
        CommitSettings {
            committer: self.committer.clone(),
            hooks,
            upkeep: self.upkeep,
        }
    }

    /// A handle on a path or URL, without looking whether a table is there. A write creates one if
    /// not.
    pub fn table(&self, location: impl AsRef<Path>) -> Result<Table> {
        if self.settings.memory.limit() < MIN_MEMORY {
            bail!(
                InvalidInput,
                "the memory limit, and a memory pool, must be at least 64 KiB"
            );
        }
        let location = location.as_ref();
        let text = location.to_str().ok_or_else(|| {
            err!(
                InvalidInput,
                "the path {} is not valid Unicode",
                location.display()
            )
        })?;
        let storage = Storage::open(parse_location(text)?, self.settings.clone())?;
        Ok(Table {
            handle: TableHandle::new(storage, self.commit_settings()),
        })
    }

    /// Opens the table at a path or URL, which must exist.
    pub fn open(&self, location: impl AsRef<Path>) -> BoxFuture<'static, Result<Table>> {
        let table = self.table(location);
        let open = async move {
            let table = table?;
            table.handle.latest().await?;
            Ok(table)
        };
        Box::pin(open.instrument(tracing::info_span!("open")))
    }
}

impl Table {
    /// Another handle on this table, which commits in the same way.
    pub(crate) fn with_settings(&self, settings: HandleSettings) -> Self {
        let storage = self.handle.storage.with_settings(settings);
        Self {
            handle: TableHandle::new(storage, self.handle.settings.clone()),
        }
    }
}

impl std::fmt::Debug for Options {
    /// Storage options are left out, as they may be secrets.
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Options")
            .field("memory_limit", &self.settings.memory.limit())
            .finish_non_exhaustive()
    }
}
