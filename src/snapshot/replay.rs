//! Log replay: reconciles the commits after a checkpoint into a small overlay on it.
//!
//! A logical file is a path and a deletion vector's id, and the newest action on it wins. A path is
//! live only once, so an `add` also supersedes older adds of its path with other deletion vectors.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::buffer::BooleanBuffer;
use foldhash::{HashMap, HashMapExt};

use super::{Snapshot, StoredCommit, table_replaced};
use crate::error::{Result, bail};
use crate::log::checkpoint::{CheckpointContents, CheckpointReader};
use crate::log::commit::Commit;
use crate::log::file_batch::FileBatch;
use crate::log::segment::is_damaged_or_missing;
use crate::protocol::actions::{Add, Remove};
use crate::protocol::deletion_vector::unique_id;
use crate::protocol::paths::TableRoot;
use crate::runtime::task;

/// A replay of more commits than this goes to the compute threads.
const MAX_LIGHT_COMMITS: usize = 1000;

/// The actions on one path that replay has met so far, going from the newest.
#[derive(Default)]
struct SeenActions {
    has_add: bool,
    /// Whether there was one without a deletion vector. That is the usual case, and needs no
    /// allocation.
    has_no_deletion_vector: bool,
    deletion_vector_ids: Vec<String>,
}

impl SeenActions {
    fn contains(&self, deletion_vector_id: &str) -> bool {
        if deletion_vector_id.is_empty() {
            self.has_no_deletion_vector
        } else {
            self.deletion_vector_ids
                .iter()
                .any(|id| id == deletion_vector_id)
        }
    }

    /// Records an action, and returns whether it is the newest on its logical file.
    fn insert(&mut self, deletion_vector_id: String) -> bool {
        if self.contains(&deletion_vector_id) {
            return false;
        }
        if deletion_vector_id.is_empty() {
            self.has_no_deletion_vector = true;
        } else {
            self.deletion_vector_ids.reserve_exact(1);
            self.deletion_vector_ids.push(deletion_vector_id);
        }
        true
    }

    /// Records an `add`, and returns whether its file is live.
    fn insert_add(&mut self, deletion_vector_id: String) -> bool {
        let is_newest_action = self.insert(deletion_vector_id);
        let is_newest_add = !self.has_add;
        self.has_add = true;
        is_newest_action && is_newest_add
    }
}

/// The net effect of a run of commits on the files.
pub struct ReconciledFiles<'a> {
    seen: HashMap<Cow<'a, str>, SeenActions>,
    /// The files that they added and that are still live, oldest first.
    pub live: Vec<&'a Add>,
    /// The removals that nothing has undone.
    pub tombstones: Vec<Remove>,
}

impl<'a> ReconciledFiles<'a> {
    pub fn new(commits: &'a [Arc<Commit>], root: &TableRoot) -> Self {
        let add_count = commits.iter().map(|commit| commit.actions.adds.len()).sum();
        let mut seen = HashMap::<Cow<str>, SeenActions>::with_capacity(add_count);
        let mut live = Vec::new();
        let mut tombstones = Vec::new();
        for commit in commits.iter().rev() {
            for add in commit.actions.adds.iter().rev() {
                let on_path = seen.entry(root.identity(&add.path)).or_default();
                if on_path.insert_add(unique_id(add.deletion_vector.as_deref())) {
                    live.push(add);
                }
            }
            for remove in &commit.actions.removes {
                let on_path = seen.entry(root.identity(&remove.path)).or_default();
                if on_path.insert(unique_id(remove.deletion_vector.as_deref())) {
                    tombstones.push(remove.clone());
                }
            }
        }
        live.reverse();
        Self {
            seen,
            live,
            tombstones,
        }
    }
}

/// A version's file actions: a checkpoint's, and an overlay of what later commits did.
pub struct LogReplay {
    pub checkpoint: Option<Arc<CheckpointContents>>,
    /// The live files that the commits added, oldest first.
    pub added: Vec<Arc<FileBatch>>,
    /// The removals by the commits that nothing has undone.
    pub tombstones: Vec<Remove>,
    /// What the commits did, by normalised path. Empty if there is no checkpoint to apply it to.
    overlay: HashMap<String, SeenActions>,
    root: TableRoot,
}

impl LogReplay {
    fn new(
        checkpoint: Option<Arc<CheckpointContents>>,
        commits: &[Arc<Commit>],
        root: TableRoot,
    ) -> Result<Self> {
        let ReconciledFiles {
            seen,
            live,
            tombstones,
        } = ReconciledFiles::new(commits, &root);
        let overlay = if checkpoint.is_some() {
            seen.into_iter()
                .map(|(path, actions)| (path.into_owned(), actions))
                .collect()
        } else {
            // Freed before the batches are built, to keep the peak down.
            drop(seen);
            HashMap::new()
        };
        let mut added = Vec::new();
        for adds in live.chunks(FileBatch::max_len(live.iter().copied())) {
            added.push(Arc::new(FileBatch::from_adds(adds.iter().copied())?));
        }
        Ok(Self {
            checkpoint,
            added,
            tombstones,
            overlay,
            root,
        })
    }

    fn later_actions(&self, path: &str) -> Option<&SeenActions> {
        self.overlay.get(self.root.identity(path).as_ref())
    }

    /// Which of a checkpoint's files no later commit has replaced or removed.
    pub fn live_mask(&self, batch: &FileBatch) -> BooleanBuffer {
        if self.overlay.is_empty() {
            return BooleanBuffer::new_set(batch.len());
        }
        let paths = batch.paths();
        BooleanBuffer::collect_bool(batch.len(), |row| {
            self.later_actions(paths.value(row)).is_none_or(|later| {
                !later.has_add && !later.contains(&batch.deletion_vector_id(row))
            })
        })
    }

    /// Whether a checkpoint's tombstone is still the newest action on its file.
    pub fn keeps_tombstone(&self, tombstone: &Remove) -> bool {
        self.later_actions(&tombstone.path)
            .is_none_or(|later| !later.contains(&unique_id(tombstone.deletion_vector.as_deref())))
    }
}

impl Snapshot {
    /// The file actions, which are read and reconciled on first use.
    pub(super) async fn replay(&self) -> Result<Arc<LogReplay>> {
        self.state
            .replay
            .get_or_try_init(|| self.build_replay())
            .await
            .cloned()
    }

    /// If the checkpoint turns out damaged or cleaned up, this version is loaded again without it.
    async fn build_replay(&self) -> Result<Arc<LogReplay>> {
        let mut snapshot = self.clone();
        let mut excluded = Vec::new();
        let mut first_error = None;
        let contents = loop {
            let Some(checkpoint) = snapshot.state.checkpoint.clone() else {
                break None;
            };
            let error = match snapshot.open_checkpoint(&checkpoint).await {
                Err(error) if is_damaged_or_missing(&error) => error,
                contents => break Some(contents?),
            };
            tracing::warn!(%error, "passing over a checkpoint");
            excluded.push(checkpoint.files.clone());
            let first_error = first_error.get_or_insert(error);
            let reloaded =
                Self::load_excluding(self.storage(), Some(self.version()), &excluded).await;
            snapshot = match reloaded {
                Ok(Some(reloaded)) if reloaded.continues(self) => reloaded,
                Ok(Some(_)) => return Err(table_replaced()),
                Err(error) if !is_damaged_or_missing(&error) => return Err(error),
                Ok(None) | Err(_) => return Err(first_error.clone()),
            };
        };
        let is_heavy = snapshot.state.commits.len() > MAX_LIGHT_COMMITS;
        task::compute_if(is_heavy, move || {
            let root = snapshot.storage().root.clone();
            LogReplay::new(contents, &snapshot.state.commits, root).map(Arc::new)
        })
        .await
    }

    /// A checkpoint is read on first use, by which time its name may be another table's.
    async fn open_checkpoint(
        &self,
        checkpoint: &CheckpointReader,
    ) -> Result<Arc<CheckpointContents>> {
        let metadata = checkpoint.manifest().await?.actions.metadata.as_ref();
        if metadata.is_none_or(|metadata| metadata.id != self.table_id()) {
            if self.stored_commit().await? != StoredCommit::Same {
                return Err(table_replaced());
            }
            // Some writers have changed a table's id along with its schema.
            let commits = &self.state.commits;
            if commits
                .iter()
                .all(|commit| commit.actions.metadata.is_none())
            {
                let path = checkpoint.files.path();
                bail!(
                    Corrupt,
                    "{path} is damaged: it is the checkpoint of another table"
                );
            }
        }
        checkpoint.contents().await
    }
}
