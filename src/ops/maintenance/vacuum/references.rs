//! What the log says about each file, measured against VACUUM's cut-off: still needed, expired, or
//! nothing.

use std::collections::{HashMap, HashSet};

use futures::TryStreamExt;
use xxhash_rust::xxh64::xxh64;

use crate::error::Result;
use crate::index::{FileKey, file_key};
use crate::log::checksum::FileTotals;
use crate::log::commit::Commit;
use crate::log::file_batch::WithStats;
use crate::log::history::file_times;
use crate::log::listing::{CommitFile, Listing};
use crate::ops::ownership::{deletion_vector_uri, is_writer_file_name, referenced_uris};
use crate::protocol::actions::{Actions, Add, Remove};
use crate::protocol::deletion_vector::DeletionVectorDescriptor;
use crate::protocol::paths::{self, ResolvedPath};
use crate::snapshot::Snapshot;
use crate::storage::{FileEntry, NameFilter};

/// Which commit files to read.
#[derive(Clone, Copy, PartialEq)]
pub enum CommitScope {
    All,
    AfterCutoff,
}

/// The files that one snapshot, and the commits read so far, refer to.
///
/// Most are held as hashes of their paths, to bound memory.
pub struct LogReferences {
    snapshot: Snapshot,
    /// A file that was removed at or before this time has expired.
    cutoff: i64,
    /// Files below the root that a retained version needs. A collision can only keep a file.
    needed_paths: HashSet<u64>,
    /// The names of needed files that the log puts outside the table, which may be inside it by
    /// another route.
    needed_names: HashSet<u64>,
    /// The needed data files, as bloom indexes know them.
    needed_index_keys: HashSet<FileKey>,
    /// Expired files below the root, with their sizes where the log says.
    expired: HashMap<String, Option<u64>>,
    /// Live files below the root that the listing should show, and has not yet.
    unlisted_live_paths: HashSet<u64>,
    /// Files that the commits since the last gap in the log have added, and not removed.
    live_in_commits: HashSet<u64>,
}

impl LogReferences {
    /// Reads the live files and tombstones of `snapshot`. A listing will show the names that pass
    /// `is_visible`.
    pub async fn load(snapshot: &Snapshot, cutoff: i64, is_visible: &NameFilter) -> Result<Self> {
        let mut references = Self {
            snapshot: snapshot.clone(),
            cutoff,
            needed_paths: HashSet::new(),
            needed_names: HashSet::new(),
            needed_index_keys: HashSet::new(),
            expired: HashMap::new(),
            unlisted_live_paths: HashSet::new(),
            live_in_commits: HashSet::new(),
        };
        let mut totals = FileTotals::default();
        let mut live = snapshot.live_adds(WithStats::No);
        while let Some(adds) = live.try_next().await? {
            for add in &adds {
                totals = totals.plus(FileTotals {
                    files: 1,
                    bytes: add.bytes(),
                });
                if let ResolvedPath::Inside(path) = snapshot.storage().root.resolve(&add.path)
                    && path.split('/').all(|name| is_visible(name))
                {
                    references.unlisted_live_paths.insert(hash(&path));
                }
                references.mark_add_needed(add)?;
            }
        }
        // A file list that has lost entries would make live files look like orphans.
        snapshot.check_totals(totals).await?;

        let mut tombstones = snapshot.tombstones();
        while let Some(removes) = tombstones.try_next().await? {
            for remove in &removes {
                // A tombstone without a time says nothing; its commit may.
                if let Some(time) = remove.deletion_timestamp {
                    references.record_removal(remove, time)?;
                }
            }
        }
        Ok(references)
    }

    pub fn cutoff(&self) -> i64 {
        self.cutoff
    }

    /// Whether a retained version may need the file at this path. That outweighs its having
    /// expired.
    pub fn is_needed(&self, path: &str) -> bool {
        self.needed_paths.contains(&hash(path))
            || self.needed_names.contains(&hash(file_name(path)))
    }

    pub fn is_index_key_needed(&self, key: &FileKey) -> bool {
        self.needed_index_keys.contains(key)
    }

    /// Whether the log removed this very file by the cut-off. A name that no writer makes may have
    /// been used again.
    pub fn has_expired(&self, file: &FileEntry) -> bool {
        self.expired.get(&file.path).is_some_and(|logged_size| {
            logged_size.is_none_or(|size| size == file.size) || is_writer_file_name(file.name())
        })
    }

    pub fn expired_paths(&self) -> impl Iterator<Item = &String> {
        self.expired.keys()
    }

    /// Whether the commits that were read leave this file live, whatever the checkpoint says.
    pub fn is_live_in_commits(&self, path: &str) -> bool {
        self.live_in_commits.contains(&hash(path))
    }

    pub fn mark_listed(&mut self, path: &str) {
        self.unlisted_live_paths.remove(&hash(path));
        self.unlisted_live_paths.remove(&hash(&paths::decode(path)));
    }

    pub fn has_unlisted_live_files(&self) -> bool {
        !self.unlisted_live_paths.is_empty()
    }

    /// Marks as needed the data, deletion vector and change files that a commit adds.
    pub fn mark_added_files_needed(&mut self, actions: &Actions) -> Result<()> {
        for cdc in &actions.cdc_files {
            self.mark_needed(&cdc.path, None, None)?;
        }
        for add in &actions.adds {
            self.mark_add_needed(add)?;
        }
        Ok(())
    }

    /// Learns what the commit files say beyond the snapshot.
    ///
    /// A checkpoint drops tombstones by the retention of its day, which may be shorter than ours.
    /// Commits keep them.
    pub async fn read_commits(&mut self, scope: CommitScope) -> Result<()> {
        let storage = self.snapshot.storage().clone();
        let mut file_times = file_times(&Listing::read_with_metadata(&storage, 0).await?);
        file_times.retain(|version, time| {
            *version <= self.snapshot.version()
                && (scope == CommitScope::All || *time > self.cutoff)
        });
        let commit_files = file_times.keys().copied().map(CommitFile::commit).collect();
        let mut commits = Commit::read_present(&storage, commit_files);
        let mut next_version = 0;
        while let Some(commit) = commits.try_next().await? {
            let Some(commit) = commit else { continue };
            if commit.version != next_version {
                // The commits in the gap may have removed any file.
                self.live_in_commits.clear();
            }
            next_version = commit.version + 1;
            self.replay(&commit.actions)?;
            let file_time = file_times.get(&commit.version).copied();
            let commit_time = stated_time(&commit.actions).or(file_time);
            self.record_commit_removals(&commit.actions, commit_time)?;
        }
        Ok(())
    }

    fn replay(&mut self, actions: &Actions) -> Result<()> {
        let root = &self.snapshot.storage().root;
        for remove in &actions.removes {
            for uri in referenced_uris(&remove.path, remove.deletion_vector.as_deref())? {
                self.live_in_commits.remove(&hash(&root.identity(&uri)));
            }
        }
        for add in &actions.adds {
            for uri in referenced_uris(&add.path, add.deletion_vector.as_deref())? {
                self.live_in_commits.insert(hash(&root.identity(&uri)));
            }
        }
        Ok(())
    }

    fn record_commit_removals(
        &mut self,
        actions: &Actions,
        commit_time: Option<i64>,
    ) -> Result<()> {
        for remove in &actions.removes {
            if let Some(time) = remove.deletion_timestamp.or(commit_time) {
                self.record_removal(remove, time)?;
            }
        }
        // No action ever removes a change file: it ages from its commit.
        if let Some(time) = commit_time {
            for cdc in &actions.cdc_files {
                let remove = Remove {
                    path: cdc.path.clone(),
                    ..Remove::default()
                };
                self.record_removal(&remove, time)?;
            }
        }
        Ok(())
    }

    fn record_removal(&mut self, remove: &Remove, time: i64) -> Result<()> {
        let deletion_vector = remove.deletion_vector.as_deref();
        if time > self.cutoff {
            return self.mark_needed(&remove.path, remove.size, deletion_vector);
        }
        self.mark_expired(&remove.path, remove.size);
        if let Some(uri) = deletion_vector_uri(deletion_vector)? {
            self.mark_expired(&uri, None);
        }
        Ok(())
    }

    fn mark_add_needed(&mut self, add: &Add) -> Result<()> {
        self.mark_needed(&add.path, Some(add.size), add.deletion_vector.as_deref())
    }

    fn mark_needed(
        &mut self,
        path: &str,
        size: Option<i64>,
        deletion_vector: Option<&DeletionVectorDescriptor>,
    ) -> Result<()> {
        let root = &self.snapshot.storage().root;
        if let Some(size) = size {
            let key = file_key(root, path, size.unsigned_abs());
            self.needed_index_keys.insert(key);
        }
        for uri in referenced_uris(path, deletion_vector)? {
            match root.resolve(&uri) {
                ResolvedPath::Inside(decoded) => {
                    self.needed_paths.insert(hash(&decoded));
                    // A writer that did not encode its path meant it as it stands.
                    self.needed_paths.insert(hash(&uri));
                }
                ResolvedPath::Outside(location) => {
                    self.needed_names.insert(hash(file_name(&location.path)));
                }
            }
        }
        Ok(())
    }

    fn mark_expired(&mut self, uri: &str, size: Option<i64>) {
        if let ResolvedPath::Inside(path) = self.snapshot.storage().root.resolve(uri) {
            self.expired
                .insert(path.into_owned(), size.map(i64::unsigned_abs));
        }
    }
}

/// The in-commit timestamp, or else the time in `commitInfo`.
fn stated_time(actions: &Actions) -> Option<i64> {
    actions
        .in_commit_timestamp()
        .or_else(|| actions.commit_info.as_ref()?.to_value()["timestamp"].as_i64())
}

fn hash(text: &str) -> u64 {
    xxh64(text.as_bytes(), 0)
}

fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}
