//! Reconciles the commits after a checkpoint into a small overlay on it.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::buffer::BooleanBuffer;
use foldhash::{HashMap, HashMapExt};
use futures::TryFutureExt;

use super::load::is_damage;
use super::{Snapshot, StoredCommit, table_replaced};
use crate::error::{Result, bail};
use crate::log::checkpoint::{Checkpoint, Contents};
use crate::log::commit::Commit;
use crate::log::file_batch::FileBatch;
use crate::protocol::actions::Remove;
use crate::protocol::deletion_vector::unique_id;
use crate::protocol::paths::TableRoot;
use crate::runtime::task;

const BATCH_FILES: usize = 8192;
const BATCH_BYTES: usize = 64 << 20;
const LONG_TAIL: usize = 1000;

/// What the commits said of one path.
#[derive(Default)]
struct Mentions {
    is_added: bool,
    /// Whether it was added or removed without a deletion vector, and the ids of those with which it was.
    is_bare: bool,
    vectors: Vec<String>,
}

impl Mentions {
    fn has(&self, vector: &String) -> bool {
        if vector.is_empty() {
            self.is_bare
        } else {
            self.vectors.contains(vector)
        }
    }
}

pub struct Replay {
    pub checkpoint: Option<Arc<Contents>>,
    /// The live files that the commits added, oldest first.
    pub added: Vec<Arc<FileBatch>>,
    pub tombstones: Vec<Remove>,
    mentioned: HashMap<String, Mentions>,
    root: TableRoot,
}

impl Replay {
    /// The newest action on each file wins.
    fn new(
        checkpoint: Option<Arc<Contents>>,
        tail: &[Arc<Commit>],
        root: TableRoot,
    ) -> Result<Self> {
        let mut mentioned = HashMap::<Cow<str>, Mentions>::with_capacity(
            tail.iter().map(|it| it.actions.adds.len()).sum(),
        );
        let mut is_newest = |path, vector: String, is_add: bool| {
            let mentions = mentioned.entry(root.identity(path)).or_default();
            let is_first = !mentions.has(&vector);
            if vector.is_empty() {
                mentions.is_bare = true;
            } else if is_first {
                mentions.vectors.reserve_exact(1);
                mentions.vectors.push(vector);
            }
            is_first & !(is_add && std::mem::replace(&mut mentions.is_added, true))
        };
        let (mut live, mut tombstones) = (Vec::new(), Vec::new());
        for actions in tail.iter().rev().map(|commit| &commit.actions) {
            live.extend(actions.adds.iter().rev().filter(|add| {
                is_newest(&add.path, unique_id(add.deletion_vector.as_deref()), true)
            }));
            let removes = actions.removes.iter();
            let newest = removes.filter(|remove| {
                is_newest(
                    &remove.path,
                    unique_id(remove.deletion_vector.as_deref()),
                    false,
                )
            });
            tombstones.extend(newest.cloned());
        }
        // Only a checkpoint's files are looked up later.
        let mentioned = mentioned.into_iter().filter(|_| checkpoint.is_some());
        let mentioned = mentioned
            .map(|(path, mentions)| (path.into_owned(), mentions))
            .collect();
        live.reverse();
        let widest = live
            .iter()
            .map(|add| add.path.len() + add.stats.as_ref().map_or(0, String::len))
            .max()
            .unwrap_or(0);
        let batches = live.chunks((BATCH_BYTES / widest.max(1)).clamp(1, BATCH_FILES));
        let added = batches
            .map(|adds| FileBatch::from_adds(adds.iter().copied()).map(Arc::new))
            .collect::<Result<_>>()?;
        Ok(Self {
            checkpoint,
            added,
            tombstones,
            mentioned,
            root,
        })
    }

    /// Which of a checkpoint's files no later commit has replaced or removed.
    pub fn survivors(&self, batch: &FileBatch) -> BooleanBuffer {
        if self.mentioned.is_empty() {
            return BooleanBuffer::new_set(batch.len());
        }
        let paths = batch.paths();
        BooleanBuffer::collect_bool(batch.len(), |row| {
            let mentions = self
                .mentioned
                .get(self.root.identity(paths.value(row)).as_ref());
            mentions.is_none_or(|it| !it.is_added && !it.has(&batch.vector_id(row)))
        })
    }

    /// Whether a checkpoint's tombstone is still the newest action on its file.
    pub fn keeps(&self, tombstone: &Remove) -> bool {
        let mentions = self
            .mentioned
            .get(self.root.identity(&tombstone.path).as_ref());
        mentions.is_none_or(|it| !it.has(&unique_id(tombstone.deletion_vector.as_deref())))
    }
}

impl Snapshot {
    pub(super) async fn replay(&self) -> Result<Arc<Replay>> {
        self.0
            .replay
            .get_or_try_init(|| self.build_replay())
            .await
            .cloned()
    }

    /// A checkpoint is read on first use, by which time its name may be another table's.
    async fn check_table_of(&self, checkpoint: &Checkpoint) -> Result<()> {
        let stored = checkpoint.manifest().await?.actions.metadata.as_ref();
        if stored.is_some_and(|metadata| metadata.id == self.config().metadata.id) {
            return Ok(());
        } else if self.stored_commit().await? != StoredCommit::Same {
            return Err(table_replaced());
        }
        // Some writers have changed a table's id along with its schema.
        if self
            .0
            .tail
            .iter()
            .all(|commit| commit.actions.metadata.is_none())
        {
            bail!(
                Corrupt,
                "{} is damaged: it is the checkpoint of another table",
                checkpoint.files.parts[0].path
            );
        }
        Ok(())
    }

    /// A checkpoint that turns out damaged or cleaned up gives way to another, where the log allows.
    async fn build_replay(&self) -> Result<Arc<Replay>> {
        let (mut source, mut bad, mut first_error) = (self.clone(), Vec::new(), None);
        let contents = loop {
            let Some(checkpoint) = source.0.checkpoint.clone() else {
                break None;
            };
            match source
                .check_table_of(&checkpoint)
                .and_then(|()| checkpoint.contents())
                .await
            {
                Err(error) if is_damage(&error) => {
                    tracing::warn!(%error, "passing over a checkpoint");
                    bad.push(checkpoint.files.clone());
                    let error = first_error.get_or_insert(error).clone();
                    source = match Self::load_avoiding(self.storage(), Some(self.version()), &bad)
                        .await
                    {
                        Ok(Some(other)) if other.continues(self) => other,
                        Ok(Some(_)) => return Err(table_replaced()),
                        Err(other) if !is_damage(&other) => return Err(other),
                        _ => return Err(error),
                    };
                }
                contents => break Some(contents?),
            }
        };
        let is_long = source.0.tail.len() > LONG_TAIL;
        task::compute_if(is_long, move || {
            Replay::new(contents, &source.0.tail, source.storage().root.clone()).map(Arc::new)
        })
        .await
    }
}
