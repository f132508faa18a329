//! Which files VACUUM may delete. A removed file ages from its removal, and an unknown one from its last write.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use futures::TryStreamExt;
use xxhash_rust::xxh64::xxh64;

use super::job::Job;
use crate::error::Result;
use crate::index::{FileKey, file_key};
use crate::log::LOG_DIRECTORY;
use crate::log::commit::Commit;
use crate::log::history::file_times;
use crate::log::listing::{Listing, Step};
use crate::progress::Unit;
use crate::protocol::actions::{Actions, Remove};
use crate::protocol::deletion_vector::Descriptor;
use crate::protocol::paths::{self, Target};
use crate::snapshot::Snapshot;
use crate::storage::{Entry, NameFilter};
use crate::task;
use crate::write::layout::CHANGE_DIRECTORY;

pub struct Needed {
    snapshot: Snapshot,
    pub cutoff: i64,
    /// Hashes of paths: a collision can only spare a file.
    kept: HashSet<u64>,
    /// The names of files that the log places outside the table, which may be inside it by another route.
    kept_names: HashSet<u64>,
    /// Files below the root whose removal is older than the cut-off.
    expired: HashSet<String>,
    /// Hashes of the live files below the root that no listing has shown yet.
    unseen: HashSet<u64>,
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
        let (kept, kept_names, expired, unseen, index_keys) = Default::default();
        let mut needed = Self { snapshot: snapshot.clone(), cutoff, kept, kept_names, expired, unseen, index_keys };
        let (mut adds, visible) = (snapshot.adds(false), needed.visibility());
        while let Some(adds) = adds.try_next().await? {
            for add in &adds {
                if let Target::Inside(path) = snapshot.storage().root.resolve(&add.path)
                    && path.split('/').all(|name| visible(name))
                {
                    needed.unseen.insert(hash(&path));
                }
            }

            needed.keep_added(&Actions { adds, ..Actions::default() })?;
        }
        let mut tombstones = snapshot.tombstones();
        while let Some(tombstones) = tombstones.try_next().await? {
            tombstones.iter().try_for_each(|remove| needed.note_removal(remove, remove.deletion_timestamp))?;
        }
        Ok(needed)
    }

    fn keep(&mut self, uri: &str, size: Option<i64>, vector: Option<&Descriptor>) -> Result<()> {
        let root = &self.snapshot.storage().root;
        self.index_keys.extend(size.map(|size| file_key(root, uri, size.unsigned_abs())));
        for uri in vector.map(Descriptor::file).transpose()?.flatten().as_deref().into_iter().chain([uri]) {
            match root.resolve(uri) {
                // A writer that did not encode its path meant it as it stands.
                Target::Inside(path) => self.kept.extend([hash(&path), hash(uri)]),
                Target::Outside(place) => drop(self.kept_names.insert(hash(last_name(&place.path)))),
            }
        }
        Ok(())
    }

    pub fn keep_added(&mut self, actions: &Actions) -> Result<()> {
        actions.cdcs.iter().try_for_each(|cdc| self.keep(&cdc.path, None, None))?;
        actions.adds.iter().try_for_each(|add| self.keep(&add.path, Some(add.size), add.deletion_vector.as_deref()))
    }

    fn expire(&mut self, uri: &str) {
        if let Target::Inside(path) = self.snapshot.storage().root.resolve(uri) {
            self.expired.insert(path.into_owned());
        }
    }

    fn note_removal(&mut self, remove: &Remove, time: Option<i64>) -> Result<()> {
        let vector = remove.deletion_vector.as_deref();
        match time {
            Some(time) if time > self.cutoff => self.keep(&remove.path, remove.size, vector)?,
            Some(_) => vector
                .map(Descriptor::file)
                .transpose()?
                .flatten()
                .iter()
                .chain([&remove.path])
                .for_each(|uri| self.expire(uri)),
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
        let mut times: HashMap<_, _> = file_times(&Listing::read(&storage, 0, true).await?).into_iter().collect();
        times.retain(|version, time| *version <= latest && (all || *time > self.cutoff));
        let mut commits = Commit::read_present(
            &storage,
            times.keys().copied().collect::<BTreeSet<_>>().into_iter().map(Step::commit).collect(),
        );
        while let Some(commit) = commits.try_next().await? {
            let Some(commit) = commit else { continue };
            let stated = || commit.actions.info.as_ref()?.to_value()["timestamp"].as_i64();
            let time = commit.actions.in_commit_timestamp().or_else(stated).or(times.get(&commit.version).copied());
            commit
                .actions
                .removes
                .iter()
                .try_for_each(|remove| self.note_removal(remove, remove.deletion_timestamp.or(time)))?;
            for cdc in &commit.actions.cdcs {
                self.note_removal(&Remove { path: cdc.path.clone(), ..Remove::default() }, time)?;
            }
        }
        Ok(())
    }

    /// Hidden files and folders belong to others, unless they hold partitions or changes. So does Iceberg's `metadata`.
    fn visibility(&self) -> NameFilter {
        let table = self.snapshot.definition();
        let names = table.partition_columns.iter().map(|&at| table.fields[at].physical_name(table.mapping));
        let partitions: Vec<String> = names.map(|name| format!("{name}=")).collect();
        Arc::new(move |name| {
            (!name.starts_with(['_', '.']) && name != "metadata")
                || name == CHANGE_DIRECTORY
                || partitions.iter().any(|it| paths::decode(name).starts_with(it))
        })
    }

    /// The garbage among all the table's files.
    pub async fn unneeded_files(&mut self, job: &Job, warnings: &mut Vec<String>) -> Result<Vec<Entry>> {
        let (storage, stage) = (job.storage(), job.progress.stage("listing", Unit::Files, None));
        let (mut files, mut garbage) = (storage.walk(self.visibility()), Vec::new());
        while let Some(file) = files.try_next().await? {
            stage.advance(1);
            self.unseen.remove(&hash(&file.path));
            self.unseen.remove(&hash(&paths::decode(&file.path)));
            if !self.keeps(&file.path) && (file.modified <= self.cutoff || self.expired.contains(&file.path)) {
                garbage.push(file);
            }
        }
        if !garbage.is_empty() {
            self.read_commits(false).await?;
        }
        // The log may spell a live file otherwise: through a link, in another case, or because it is damaged.
        if !self.unseen.is_empty() && garbage.extract_if(.., |file| !self.expired.contains(&file.path)).count() > 0 {
            warnings.push("some live files are not where the log says, so files that it does not know were left alone; run verify".into());
        }
        // A folder with a log of its own is another table.
        let unknown = garbage.iter().filter(|file| !self.expired.contains(&file.path));
        let folders = unknown.flat_map(|file| file.path.match_indices('/').map(|(at, _)| &file.path[..=at]));
        let check = |folder: &str| {
            let (storage, folder) = (storage.clone(), folder.to_owned());
            async move {
                Ok((!storage.list(&format!("{folder}{LOG_DIRECTORY}"), "", false).await?.is_empty()).then_some(folder))
            }
        };
        let checks: Vec<_> = folders.collect::<BTreeSet<_>>().into_iter().map(check).collect();
        let tables: Vec<Option<String>> = task::in_parallel(checks, storage.width()).try_collect().await?;
        let tables: Vec<_> = tables.into_iter().flatten().collect();
        garbage.retain(|file| !self.keeps(&file.path) && !tables.iter().any(|folder| file.path.starts_with(folder)));
        garbage.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        Ok(garbage)
    }

    /// The garbage among the files that the log names.
    pub async fn removed_files(&mut self) -> Result<Vec<Entry>> {
        self.read_commits(true).await?;
        let (storage, visible) = (self.snapshot.storage(), self.visibility());
        let paths: BTreeSet<_> =
            self.expired.iter().filter(|path| !self.keeps(path) && path.split('/').all(|name| visible(name))).collect();
        let find = |path: &String| {
            let (file, path) = (storage.object(path), path.clone());
            async move { Ok(file.head().await?.map(|entry| Entry { path, ..entry })) }
        };
        let finds: Vec<_> = paths.into_iter().map(find).collect();
        let found: Vec<_> = task::in_parallel(finds, storage.width()).try_collect().await?;
        Ok(found.into_iter().flatten().collect())
    }
}
