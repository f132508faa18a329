//! Reading commit files.

use std::collections::HashSet;
use std::sync::Arc;

use futures::stream::BoxStream;
use xxhash_rust::xxh64::xxh64;

use super::listing::{self, CommitFile};
use crate::error::{Context, Result, bail};
use crate::protocol::actions::Actions;
use crate::protocol::deletion_vector::{DeletionVectorDescriptor, unique_id};
use crate::storage::Storage;
use crate::storage::object::Object;

/// Tells one commit file from another of the same version, in a table that was dropped and made again.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Fingerprint {
    size: u64,
    start: u64,
}

impl Fingerprint {
    /// How much of a file's start is hashed: enough to cover its time or transaction id.
    pub const PREFIX: u64 = 1024;

    pub fn new(size: u64, start: &[u8]) -> Self {
        Self {
            size,
            start: xxh64(&start[..start.len().min(Self::PREFIX as usize)], 0),
        }
    }
}

/// What the start of a commit file says of which commit it is. A commit may be huge, and this costs one small read.
#[derive(Debug, Clone)]
pub struct CommitIdentity {
    pub fingerprint: Fingerprint,
    /// `None` unless the first line is a `commitInfo` with one.
    pub txn_id: Option<String>,
}

impl CommitIdentity {
    /// Enough for nearly any `commitInfo`.
    const START_BYTES: u64 = 16 << 10;

    /// `None` if the log has no such commit.
    pub async fn read(storage: &Storage, version: u64) -> Result<Option<Self>> {
        let file = storage.object(&listing::commit_path(version));
        let mut limit = Self::START_BYTES;
        let (size, start) = loop {
            let Some((size, start)) = file.read_start(limit).await.optional()? else {
                return Ok(None);
            };
            if limit >= size || start.contains(&b'\n') {
                break (size, start);
            }
            limit = limit.saturating_mul(16);
        };
        let first_line = start
            .split(|byte| *byte == b'\n')
            .next()
            .unwrap_or_default();
        let mut actions = Actions::default();
        let txn_id = actions
            .read_json(first_line)
            .ok()
            .and(actions.txn_id())
            .map(str::to_owned);
        Ok(Some(Self {
            fingerprint: Fingerprint::new(size, &start),
            txn_id,
        }))
    }
}

/// A commit, or a compaction of the commits up to `version`.
#[derive(Debug)]
pub struct Commit {
    pub version: u64,
    pub actions: Actions,
    /// `None` for a compaction.
    pub fingerprint: Option<Fingerprint>,
}

impl Commit {
    fn parse(step: &CommitFile, object: &Object, bytes: &[u8]) -> Result<Arc<Self>> {
        if bytes.trim_ascii().is_empty() && step.first == step.last {
            bail!(Corrupt, "{object} is damaged: the commit file is empty");
        }
        let mut actions = Actions::default();
        actions
            .read_json(bytes)
            .map_err(|error| error.in_file(object))?;
        if actions.is_cut_short() {
            bail!(Corrupt, "{object} is damaged: it is cut short");
        } else if step.first < step.last && !is_reconciled(&actions, bytes) {
            bail!(
                Corrupt,
                "{object} is damaged: it holds several actions on one thing, and does not say which is last"
            );
        }
        let fingerprint =
            (step.first == step.last).then(|| Fingerprint::new(bytes.len() as u64, bytes));
        Ok(Arc::new(Self {
            version: step.last,
            actions,
            fingerprint,
        }))
    }

    /// `None` for a compaction.
    pub fn identity(&self) -> Option<CommitIdentity> {
        Some(CommitIdentity {
            fingerprint: self.fingerprint?,
            txn_id: self.actions.txn_id().map(str::to_owned),
        })
    }

    /// The commit at `version`, if there is one.
    pub async fn read(storage: &Storage, version: u64) -> Result<Option<Arc<Self>>> {
        let mut found = Self::read_present(storage, vec![CommitFile::commit(version)]);
        Ok(futures::TryStreamExt::try_next(&mut found).await?.flatten())
    }

    /// Commits in order, read in parallel, with `None` for each that is not there.
    pub fn read_present(
        storage: &Storage,
        steps: Vec<CommitFile>,
    ) -> BoxStream<'static, Result<Option<Arc<Self>>>> {
        storage.read_each(located(storage, steps), |step, object, bytes| {
            bytes
                .optional()?
                .map(|bytes| Self::parse(&step, object, &bytes))
                .transpose()
        })
    }

    /// Commits in order, read in parallel. A missing one is a gap.
    pub fn read_all(
        storage: &Storage,
        steps: Vec<CommitFile>,
    ) -> BoxStream<'static, Result<Arc<Self>>> {
        storage.read_each(located(storage, steps), |step, object, bytes| {
            Self::parse(
                &step,
                object,
                &bytes.optional()?.ok_or_else(|| listing::gap(step.first))?,
            )
        })
    }
}

/// Some writers have only joined the commits of a compaction together, newest first.
fn is_reconciled(actions: &Actions, json: &[u8]) -> bool {
    let mut seen = HashSet::new();
    let vector = |vector: &Option<Box<DeletionVectorDescriptor>>| unique_id(vector.as_deref());
    let is_single = |name: &str| {
        memchr::memmem::find_iter(json, format!("{{\"{name}\":").as_bytes())
            .nth(1)
            .is_none()
    };
    actions.adds.iter().all(|add| {
        seen.insert(("add", &add.path, String::new()))
            && seen.insert(("file", &add.path, vector(&add.deletion_vector)))
    }) && actions
        .removes
        .iter()
        .all(|remove| seen.insert(("file", &remove.path, vector(&remove.deletion_vector))))
        && actions
            .txns
            .iter()
            .all(|txn| seen.insert(("txn", &txn.app_id, String::new())))
        && actions
            .domains
            .iter()
            .all(|domain| seen.insert(("domain", &domain.domain, String::new())))
        && is_single("metaData")
        && is_single("protocol")
}

fn located(storage: &Storage, steps: Vec<CommitFile>) -> Vec<(CommitFile, Object)> {
    steps
        .into_iter()
        .map(|step| (storage.object(&step.path), step))
        .map(|(object, step)| (step, object))
        .collect()
}
