//! Post-commit hooks: what follows a commit. Nothing here can undo it, so a failure is a warning.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex, OnceLock};

use futures::FutureExt;
use futures::future::BoxFuture;

use super::TableHandle;
use crate::batch::metrics::FileCount;
use crate::error::{Error, Result, Warning, warning};
use crate::log::checksum::FileTotals;
use crate::log::commit::Commit;
use crate::runtime::task::{self, lock};
use crate::snapshot::Snapshot;
use crate::transaction::pending::{CompactionSettings, PendingCommit, UpkeepTiming};

/// Work that follows each commit of a handle. See
/// [`Options::post_commit_hook`](crate::Options::post_commit_hook).
///
/// Checkpoints, index upkeep and auto-compaction are such hooks. An operation returns once its
/// hooks have run. An error or a panic in one becomes a warning in the operation's report, and the
/// other hooks still run.
///
/// A hook runs at most once for a version: not at all if the process dies first, or if the store
/// fails just after the commit. The hooks of successive versions may overlap. A commit that a hook
/// makes runs the hooks too.
///
/// ```
/// use alluvium::futures::future::BoxFuture;
/// use alluvium::transactions::{CommitEvent, PostCommitHook};
///
/// struct Announce;
///
/// impl PostCommitHook for Announce {
///     fn name(&self) -> &str {
///         "the announcement"
///     }
///
///     fn run<'a>(&'a self, commit: &'a CommitEvent) -> BoxFuture<'a, alluvium::Result<()>> {
///         Box::pin(async move {
///             println!("{} made version {}", commit.operation(), commit.snapshot().version());
///             Ok(())
///         })
///     }
/// }
///
/// let options = alluvium::Options::new().post_commit_hook(std::sync::Arc::new(Announce));
/// ```
pub trait PostCommitHook: Send + Sync + 'static {
    /// What a warning calls the hook, as in "version 7 is committed, but NAME failed".
    fn name(&self) -> &str;

    /// Acts on a commit that has landed.
    fn run<'a>(&'a self, commit: &'a CommitEvent) -> BoxFuture<'a, Result<()>>;
}

/// A commit that has landed, as a [`PostCommitHook`] sees it. Appends that shared a version are one
/// commit.
pub struct CommitEvent {
    pub(crate) handle: Arc<TableHandle>,
    pub(crate) trigger: HookTrigger,
    /// Set if auto-compaction may follow.
    pub(crate) compaction: Option<CompactionSettings>,
    /// The files that the checkpoint hook counted, if it wrote a checkpoint.
    pub(crate) checkpoint_totals: OnceLock<FileTotals>,
    /// The version that the auto-compaction hook made, if it committed.
    pub(crate) compaction_version: OnceLock<u64>,
    snapshot: Snapshot,
    operation: String,
    upkeep: UpkeepTiming,
    warnings: Mutex<Vec<Warning>>,
}

/// Why hooks run.
pub(crate) enum HookTrigger {
    /// This commit has just landed.
    Commit(Arc<Commit>),
    /// The caller asks for whatever upkeep earlier commits have left undone.
    CatchUp,
}

impl CommitEvent {
    pub(super) fn after_commit(
        handle: &Arc<TableHandle>,
        snapshot: &Snapshot,
        commit: Arc<Commit>,
        pending: &PendingCommit,
    ) -> Self {
        Self {
            handle: handle.clone(),
            trigger: HookTrigger::Commit(commit),
            compaction: pending.compaction.clone(),
            checkpoint_totals: OnceLock::new(),
            compaction_version: OnceLock::new(),
            snapshot: snapshot.clone(),
            operation: pending.operation.name.to_string(),
            upkeep: pending.upkeep,
            warnings: Mutex::default(),
        }
    }

    pub(crate) fn catch_up(
        handle: &Arc<TableHandle>,
        latest: Snapshot,
        compaction: CompactionSettings,
    ) -> Self {
        Self {
            handle: handle.clone(),
            trigger: HookTrigger::CatchUp,
            compaction: Some(compaction),
            checkpoint_totals: OnceLock::new(),
            compaction_version: OnceLock::new(),
            snapshot: latest,
            operation: String::new(),
            upkeep: UpkeepTiming::AfterCommit,
            warnings: Mutex::default(),
        }
    }

    /// The table's location, as a URL. One hook serves every table that its options open.
    pub fn table_url(&self) -> String {
        self.handle.storage.root.to_uri()
    }

    /// The version that the commit made.
    pub fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    /// The operation's name in the table's history, such as `WRITE` or `OPTIMIZE`.
    pub fn operation(&self) -> &str {
        &self.operation
    }

    /// The data files of its `add` actions.
    pub fn added(&self) -> FileCount {
        match &self.trigger {
            HookTrigger::Commit(commit) => FileCount::from_adds(&commit.actions.adds),
            HookTrigger::CatchUp => FileCount::default(),
        }
    }

    /// Whether it added or removed rows, and did not only rearrange them or change the table's
    /// definition.
    pub fn changes_data(&self) -> bool {
        match &self.trigger {
            HookTrigger::Commit(commit) => commit.actions.changes_data(),
            HookTrigger::CatchUp => false,
        }
    }

    /// For a hook that goes on after a failure.
    pub(crate) fn warn_of_failure(&self, step: &str, error: &Error) {
        tracing::warn!(%error, "{step} failed");
        let version = self.snapshot.version();
        self.warn(warning!(
            UpkeepFailed,
            "version {version} is committed, but {step} failed: {error}"
        ));
    }

    pub(crate) fn warn(&self, warning: Warning) {
        lock(&self.warnings).push(warning);
    }

    pub(crate) fn take_warnings(&self) -> Vec<Warning> {
        std::mem::take(&mut lock(&self.warnings))
    }
}

impl fmt::Debug for CommitEvent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CommitEvent")
            .field("operation", &self.operation)
            .field("snapshot", &self.snapshot)
            .finish_non_exhaustive()
    }
}

/// Whether a hook waits when the caller defers upkeep.
#[derive(Clone, Copy, PartialEq)]
enum HookKind {
    Upkeep,
    EveryCommit,
}

/// A handle's hooks, in the order in which they run.
#[derive(Clone, Default)]
pub struct Hooks(Vec<(HookKind, Arc<dyn PostCommitHook>)>);

impl Hooks {
    /// Adds a hook that a caller may defer. It must also work from a [`HookTrigger::CatchUp`].
    pub fn add_upkeep(&mut self, hook: impl PostCommitHook) {
        self.0.push((HookKind::Upkeep, Arc::new(hook)));
    }

    pub fn add_for_every_commit(&mut self, hook: Arc<dyn PostCommitHook>) {
        self.0.push((HookKind::EveryCommit, hook));
    }

    /// Runs the hooks that follow a commit, and returns their failures as warnings.
    pub(super) async fn run(&self, event: CommitEvent) -> Vec<Warning> {
        for (kind, hook) in &self.0 {
            if *kind == HookKind::Upkeep && event.upkeep == UpkeepTiming::Deferred {
                continue;
            }
            // The async block also catches a panic before the hook has returned its future.
            let caught = AssertUnwindSafe(async { hook.run(&event).await })
                .catch_unwind()
                .await;
            if let Err(error) = caught.unwrap_or_else(|panic| Err(task::panic_error(panic))) {
                event.warn_of_failure(hook.name(), &error);
            }
        }
        event.take_warnings()
    }

    /// Runs the hooks that can be deferred. With no commit to report, the first failure is the
    /// result.
    pub async fn run_upkeep(&self, event: &CommitEvent) -> Result<()> {
        for (kind, hook) in &self.0 {
            if *kind == HookKind::Upkeep {
                hook.run(event)
                    .await
                    .map_err(|error| error.context(format_args!("{} failed", hook.name())))?;
            }
        }
        Ok(())
    }
}
