//! Reads commit files and log compactions, and tells apart commits that share a version.

use std::collections::HashSet;
use std::sync::Arc;

use futures::TryStreamExt;
use futures::stream::BoxStream;
use xxhash_rust::xxh64::xxh64;

use super::listing::{self, CommitFile};
use crate::error::{Context, Result, bail};
use crate::protocol::actions::Actions;
use crate::protocol::deletion_vector::unique_id;
use crate::storage::Storage;
use crate::storage::object::Object;

/// Tells one commit file from another of the same version, in a table that was dropped and made
/// again.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Fingerprint {
    size: u64,
    prefix_hash: u64,
}

impl Fingerprint {
    /// How much of a file's start is hashed: enough to cover its time or transaction id.
    pub const PREFIX_BYTES: u64 = 1024;

    /// Of a file of `size` bytes that begins with `start`.
    pub fn new(size: u64, start: &[u8]) -> Self {
        let prefix = &start[..start.len().min(Self::PREFIX_BYTES as usize)];
        Self {
            size,
            prefix_hash: xxh64(prefix, 0),
        }
    }
}

/// What the start of a commit file says of which commit it is. A commit may be huge, and this costs
/// one small read.
#[derive(Debug, Clone)]
pub struct CommitIdentity {
    pub fingerprint: Fingerprint,
    /// `None` unless the first line is a `commitInfo` with one.
    pub txn_id: Option<String>,
}

impl CommitIdentity {
    /// Enough for nearly any `commitInfo`.
    const FIRST_READ_BYTES: u64 = 16 << 10;
    /// How much longer each further read is, while the first line has not ended.
    const READ_GROWTH: u64 = 16;

    /// `None` if the log has no such commit.
    pub async fn read(storage: &Storage, version: u64) -> Result<Option<Self>> {
        let file = storage.object(&listing::commit_path(version));
        let mut limit = Self::FIRST_READ_BYTES;
        loop {
            let Some(prefix) = file.read_prefix(limit).await.optional()? else {
                return Ok(None);
            };
            if limit >= prefix.file_size || prefix.bytes.contains(&b'\n') {
                return Ok(Some(Self {
                    fingerprint: Fingerprint::new(prefix.file_size, &prefix.bytes),
                    txn_id: first_line_txn_id(&prefix.bytes),
                }));
            }
            limit = limit.saturating_mul(Self::READ_GROWTH);
        }
    }
}

fn first_line_txn_id(json: &[u8]) -> Option<String> {
    let first_line = json.split(|byte| *byte == b'\n').next()?;
    let mut actions = Actions::default();
    actions.read_json(first_line).ok()?;
    actions.txn_id().map(str::to_owned)
}

/// The actions of a commit, or of a compaction of the commits up to `version`.
#[derive(Debug)]
pub struct Commit {
    pub version: u64,
    pub actions: Actions,
    /// `None` for a compaction.
    pub fingerprint: Option<Fingerprint>,
}

impl Commit {
    fn parse(file: &CommitFile, object: &Object, json: &[u8]) -> Result<Arc<Self>> {
        if json.trim_ascii().is_empty() && !file.is_compaction() {
            bail!(Corrupt, "{object} is damaged: the commit file is empty");
        }
        let mut actions = Actions::default();
        actions
            .read_json(json)
            .map_err(|error| error.in_file(object))?;
        if actions.is_truncated() {
            bail!(Corrupt, "{object} is damaged: it is cut short");
        }
        if file.is_compaction() && !is_reconciled(&actions, json) {
            bail!(
                Corrupt,
                "{object} is damaged: it holds several actions on one thing, \
                 and does not say which is last"
            );
        }
        let fingerprint = if file.is_compaction() {
            None
        } else {
            Some(Fingerprint::new(json.len() as u64, json))
        };
        Ok(Arc::new(Self {
            version: file.last,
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
        let mut commits = Self::read_present(storage, vec![CommitFile::commit(version)]);
        Ok(commits.try_next().await?.flatten())
    }

    /// Commits in order, read in parallel, with `None` for each that is not there.
    pub fn read_present(
        storage: &Storage,
        files: Vec<CommitFile>,
    ) -> BoxStream<'static, Result<Option<Arc<Self>>>> {
        storage.read_each(with_objects(storage, files), |file, object, bytes| {
            let json = bytes.optional()?;
            json.map(|json| Self::parse(&file, object, &json))
                .transpose()
        })
    }

    /// Commits in order, read in parallel. A missing one is a gap in the log.
    pub fn read_all(
        storage: &Storage,
        files: Vec<CommitFile>,
    ) -> BoxStream<'static, Result<Arc<Self>>> {
        storage.read_each(with_objects(storage, files), |file, object, bytes| {
            let json = bytes
                .optional()?
                .ok_or_else(|| listing::missing_commit(file.first))?;
            Self::parse(&file, object, &json)
        })
    }
}

fn with_objects(storage: &Storage, files: Vec<CommitFile>) -> Vec<(CommitFile, Object)> {
    let mut pairs = Vec::with_capacity(files.len());
    for file in files {
        let object = storage.object(&file.path);
        pairs.push((file, object));
    }
    pairs
}

/// Whether a compaction has at most one action on each file, application id and domain, and on the
/// table itself.
///
/// Some writers have only concatenated the commits, newest first, which would replay in the wrong
/// order.
fn is_reconciled(actions: &Actions, json: &[u8]) -> bool {
    let added = actions
        .adds
        .iter()
        .map(|add| (&add.path, unique_id(add.deletion_vector.as_deref())));
    let removed = actions
        .removes
        .iter()
        .map(|remove| (&remove.path, unique_id(remove.deletion_vector.as_deref())));
    are_distinct(actions.adds.iter().map(|add| &add.path))
        && are_distinct(added.chain(removed))
        && are_distinct(actions.set_transactions.iter().map(|txn| &txn.app_id))
        && are_distinct(actions.domain_metadata.iter().map(|domain| &domain.domain))
        && !has_several(json, "metaData")
        && !has_several(json, "protocol")
}

fn are_distinct<T: Eq + std::hash::Hash>(mut keys: impl Iterator<Item = T>) -> bool {
    let mut seen = HashSet::new();
    keys.all(|key| seen.insert(key))
}

/// Parsing keeps only one `action` of this kind, so they are counted in the text.
fn has_several(json: &[u8], action: &str) -> bool {
    let opening = format!("{{\"{action}\":");
    memchr::memmem::find_iter(json, opening.as_bytes())
        .nth(1)
        .is_some()
}
