//! Which files VACUUM may delete. A removed file ages from its removal, and an unknown one from its last write.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use futures::TryStreamExt;
use xxhash_rust::xxh64::xxh64;

use crate::error::Result;
use crate::error::{Warning, warning};
use crate::index::{FileKey, file_key};
use crate::log::checksum::FileTotals;
use crate::log::commit::Commit;
use crate::log::history::file_times;
use crate::log::listing::{CommitFile, Listing};
use crate::ops::job::Job;
use crate::ops::ownership::{
    Doubt, Kept, Orphans, is_folder_marker, is_writers_name, partition_prefixes, spare_other_tables,
};
use crate::protocol::actions::{Actions, Remove};
use crate::protocol::deletion_vector::DeletionVectorDescriptor;
use crate::protocol::paths::{self, Target};
use crate::runtime::progress::Unit;
use crate::runtime::task;
use crate::snapshot::Snapshot;
use crate::storage::{Entry, NameFilter};
use crate::write::layout::CHANGE_DIRECTORY;

pub struct Needed {
    snapshot: Snapshot,
    pub cutoff: i64,
    /// Hashes of paths: a collision can only spare a file.
    kept: HashSet<u64>,
    /// The names of files that the log places outside the table, which may be inside it by another route.
    kept_names: HashSet<u64>,
    /// Files below the root whose removal is older than the cut-off, with their sizes where the log says.
    expired: HashMap<String, Option<u64>>,
    /// Hashes of the live files below the root that no listing has shown yet.
    unseen: HashSet<u64>,
    /// Hashes of the files that the commits read so far have added, and not removed.
    added: HashSet<u64>,
    pub index_keys: HashSet<FileKey>,
}

fn hash(text: &str) -> u64 {
    xxh64(text.as_bytes(), 0)
}

fn last_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

impl Needed {
    pub async fn gather(snapshot: &Snapshot, cutoff: i64) -> Result<Self> {
        let mut needed = Self {
            snapshot: snapshot.clone(),
            cutoff,
            kept: HashSet::new(),
            kept_names: HashSet::new(),
            expired: HashMap::new(),
            unseen: HashSet::new(),
            added: HashSet::new(),
            index_keys: HashSet::new(),
        };
        let (mut adds, visible) = (snapshot.adds(false), needed.visibility());
        let mut totals = FileTotals::default();
        while let Some(adds) = adds.try_next().await? {
            for add in &adds {
                totals = totals.plus(FileTotals {
                    files: 1,
                    bytes: add.bytes(),
                });
                if let Target::Inside(path) = snapshot.storage().root.resolve(&add.path)
                    && path.split('/').all(|name| visible(name))
                {
                    needed.unseen.insert(hash(&path));
                }
            }

            needed.keep_added(&Actions {
                adds,
                ..Actions::default()
            })?;
        }
        snapshot.check_totals(totals).await?;
        let mut tombstones = snapshot.tombstones();
        while let Some(tombstones) = tombstones.try_next().await? {
            tombstones
                .iter()
                .try_for_each(|remove| needed.note_removal(remove, remove.deletion_timestamp))?;
        }
        Ok(needed)
    }

    fn keep(
        &mut self,
        uri: &str,
        size: Option<i64>,
        vector: Option<&DeletionVectorDescriptor>,
    ) -> Result<()> {
        let root = &self.snapshot.storage().root;
        self.index_keys
            .extend(size.map(|size| file_key(root, uri, size.unsigned_abs())));
        for uri in vector
            .map(DeletionVectorDescriptor::file)
            .transpose()?
            .flatten()
            .as_deref()
            .into_iter()
            .chain([uri])
        {
            match root.resolve(uri) {
                // A writer that did not encode its path meant it as it stands.
                Target::Inside(path) => self.kept.extend([hash(&path), hash(uri)]),
                Target::Outside(place) => {
                    self.kept_names.insert(hash(last_name(&place.path)));
                }
            }
        }
        Ok(())
    }

    pub fn keep_added(&mut self, actions: &Actions) -> Result<()> {
        actions
            .cdcs
            .iter()
            .try_for_each(|cdc| self.keep(&cdc.path, None, None))?;
        actions.adds.iter().try_for_each(|add| {
            self.keep(&add.path, Some(add.size), add.deletion_vector.as_deref())
        })
    }

    fn expire(&mut self, uri: &str, size: Option<i64>) {
        if let Target::Inside(path) = self.snapshot.storage().root.resolve(uri) {
            self.expired
                .insert(path.into_owned(), size.map(i64::unsigned_abs));
        }
    }

    /// Whether the log has removed this very file. A name that no writer makes may have been used again since.
    fn has_expired(&self, file: &Entry) -> bool {
        let is_same_file = |size: &Option<u64>| {
            size.is_none_or(|size| size == file.size) || is_writers_name(file.name())
        };
        self.expired.get(&file.path).is_some_and(is_same_file)
    }

    fn note_removal(&mut self, remove: &Remove, time: Option<i64>) -> Result<()> {
        let vector = remove.deletion_vector.as_deref();
        match time {
            Some(time) if time > self.cutoff => self.keep(&remove.path, remove.size, vector)?,
            Some(_) => {
                self.expire(&remove.path, remove.size);
                vector
                    .map(DeletionVectorDescriptor::file)
                    .transpose()?
                    .flatten()
                    .iter()
                    .for_each(|uri| self.expire(uri, None));
            }
            None => {}
        }
        Ok(())
    }

    pub fn keeps(&self, path: &str) -> bool {
        self.kept.contains(&hash(path)) || self.kept_names.contains(&hash(last_name(path)))
    }

    /// A checkpoint drops tombstones by the retention of its day, which may be shorter than ours. Commits keep them.
    async fn read_commits(&mut self, all: bool) -> Result<()> {
        let (storage, latest) = (self.snapshot.storage().clone(), self.snapshot.version());
        let mut times: HashMap<_, _> = file_times(&Listing::read(&storage, 0, true).await?)
            .into_iter()
            .collect();
        times.retain(|version, time| *version <= latest && (all || *time > self.cutoff));
        let mut commits = Commit::read_present(
            &storage,
            times
                .keys()
                .copied()
                .collect::<BTreeSet<_>>()
                .into_iter()
                .map(CommitFile::commit)
                .collect(),
        );
        let mut next_version = 0;
        while let Some(commit) = commits.try_next().await? {
            let Some(commit) = commit else { continue };
            if std::mem::replace(&mut next_version, commit.version + 1) != commit.version {
                self.added.clear();
            }
            self.replay(&commit.actions)?;
            let stated = || commit.actions.info.as_ref()?.to_value()["timestamp"].as_i64();
            let time = commit
                .actions
                .in_commit_timestamp()
                .or_else(stated)
                .or(times.get(&commit.version).copied());
            commit.actions.removes.iter().try_for_each(|remove| {
                self.note_removal(remove, remove.deletion_timestamp.or(time))
            })?;
            for cdc in &commit.actions.cdcs {
                self.note_removal(
                    &Remove {
                        path: cdc.path.clone(),
                        ..Remove::default()
                    },
                    time,
                )?;
            }
        }
        Ok(())
    }

    fn replay(&mut self, actions: &Actions) -> Result<()> {
        let root = &self.snapshot.storage().root;
        let hashes = |path: &str, vector: Option<&DeletionVectorDescriptor>| {
            let vector = vector
                .map(DeletionVectorDescriptor::file)
                .transpose()?
                .flatten();
            Ok::<Vec<_>, crate::Error>(
                [path]
                    .into_iter()
                    .chain(vector.as_deref())
                    .map(|uri| hash(&root.identity(uri)))
                    .collect(),
            )
        };
        for remove in &actions.removes {
            hashes(&remove.path, remove.deletion_vector.as_deref())?
                .iter()
                .for_each(|file| _ = self.added.remove(file));
        }
        for add in &actions.adds {
            self.added
                .extend(hashes(&add.path, add.deletion_vector.as_deref())?);
        }
        Ok(())
    }

    /// Hidden files and folders belong to others, unless they hold partitions or changes. So does Iceberg's `metadata`.
    fn visibility(&self) -> NameFilter {
        let partitions = partition_prefixes(self.snapshot.config());
        Arc::new(move |name| {
            (!name.starts_with(['_', '.']) && name != "metadata")
                || name == CHANGE_DIRECTORY
                || partitions
                    .iter()
                    .any(|it| paths::decode(name).starts_with(it))
        })
    }

    /// The garbage among all the table's files.
    pub async fn unneeded_files(&mut self, job: &Job) -> Result<Garbage> {
        let stage = job.progress.stage("listing", Unit::Files, None);
        let mut files = job.storage().walk(self.visibility());
        let mut garbage = Garbage::default();
        while let Some(file) = files.try_next().await? {
            stage.advance(1);
            self.unseen.remove(&hash(&file.path));
            self.unseen.remove(&hash(&paths::decode(&file.path)));
            let is_old = file.modified <= self.cutoff || self.has_expired(&file);
            if is_old && !self.keeps(&file.path) && !is_folder_marker(&file) {
                garbage.files.push(file);
            }
        }
        if garbage.files.is_empty() {
            return Ok(garbage);
        }
        // The commits may know a file that the snapshot does not: as long removed, or as one that a checkpoint has lost.
        self.read_commits(garbage.files.iter().any(|file| !self.has_expired(file)))
            .await?;
        garbage.files.retain(|file| !self.keeps(&file.path));
        spare_other_tables(job.storage(), &mut garbage.files, &mut garbage.kept).await?;
        // The log may spell a live file otherwise: through a link, in another case, or because it is damaged.
        if !self.unseen.is_empty()
            && garbage
                .files
                .extract_if(.., |file| !self.has_expired(file))
                .count()
                > 0
        {
            garbage.warnings.push(warning!(FilesLeft, "some live files are not where the log says, so files that it does not know were left alone; run verify"));
        }
        self.spare_doubtful_files(&mut garbage).await?;
        garbage.files.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        Ok(garbage)
    }

    async fn spare_doubtful_files(&self, garbage: &mut Garbage) -> Result<()> {
        for file in garbage
            .files
            .extract_if(.., |file| self.added.contains(&hash(&file.path)))
        {
            garbage.kept.add(file.path, Doubt::Contradicted);
        }
        if garbage.files.iter().all(|file| self.has_expired(file)) {
            return Ok(());
        }
        let orphans = Orphans::of(&self.snapshot).await?;
        for file in std::mem::take(&mut garbage.files) {
            match if self.has_expired(&file) {
                None
            } else {
                orphans.doubt(&file)
            } {
                Some(doubt) => garbage.kept.add(file.path, doubt),
                None => garbage.files.push(file),
            }
        }
        Ok(())
    }

    /// The garbage among the files that the log names.
    pub async fn removed_files(&mut self) -> Result<Garbage> {
        self.read_commits(true).await?;
        let storage = self.snapshot.storage();
        let visible = self.visibility();
        let paths: BTreeSet<_> = self
            .expired
            .keys()
            .filter(|path| !self.keeps(path) && path.split('/').all(|name| visible(name)))
            .collect();
        let find = |path: &String| {
            let (file, path) = (storage.object(path), path.clone());
            async move { Ok(file.head().await?.map(|entry| Entry { path, ..entry })) }
        };
        let finds: Vec<_> = paths.into_iter().map(find).collect();
        let found: Vec<_> = task::in_parallel(finds, storage.io_concurrency())
            .try_collect()
            .await?;
        let files = found
            .into_iter()
            .flatten()
            .filter(|file| self.has_expired(file))
            .collect();
        let mut garbage = Garbage {
            files,
            ..Garbage::default()
        };
        spare_other_tables(storage, &mut garbage.files, &mut garbage.kept).await?;
        self.spare_doubtful_files(&mut garbage).await?;
        Ok(garbage)
    }
}

/// What VACUUM will delete, and what it would have, were it sure.
#[derive(Default)]
pub struct Garbage {
    pub files: Vec<Entry>,
    pub kept: Kept,
    pub warnings: Vec<Warning>,
}
