//! Replays the whole log in a plain way of its own, and holds checkpoints and checksum files to the result.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};

use super::{Problem, VerifyReport};
use crate::error::{Result, bail};
use crate::log::checkpoint::Checkpoint;
use crate::log::checksum::{Checksum, FileTotals};
use crate::log::commit::Commit;
use crate::log::listing::{self, CheckpointFiles, CommitFile, Listing};
use crate::ops::job::Job;
use crate::protocol::actions::{Actions, Metadata};
use crate::protocol::deletion_vector::unique_id;
use crate::protocol::features::Protocol;
use crate::protocol::paths::TableRoot;
use crate::runtime::progress::Unit;
use crate::snapshot::Snapshot;
use crate::storage::Storage;

#[derive(Default)]
struct State {
    protocol: Option<Protocol>,
    metadata: Option<Metadata>,
    domains: BTreeMap<String, String>,
    txns: BTreeMap<String, i64>,
    /// By path: the deletion vector's id, and the size.
    files: HashMap<String, (String, u64)>,
    bytes: u64,
}

impl State {
    fn apply(&mut self, actions: &Actions, root: &TableRoot) {
        self.protocol = actions
            .protocol
            .as_deref()
            .map(|it| it.clone().normalized())
            .or(self.protocol.take());
        self.metadata = actions
            .metadata
            .as_deref()
            .cloned()
            .or(self.metadata.take());
        self.txns.extend(
            actions
                .txns
                .iter()
                .map(|txn| (txn.app_id.clone(), txn.version)),
        );
        for domain in &actions.domains {
            self.domains.remove(&domain.domain);
            self.domains.extend(
                (!domain.removed).then(|| (domain.domain.clone(), domain.configuration.clone())),
            );
        }
        for remove in &actions.removes {
            let path = root.identity(&remove.path);
            if self
                .files
                .get(path.as_ref())
                .is_some_and(|(vector, _)| *vector == unique_id(remove.deletion_vector.as_deref()))
            {
                self.bytes = self
                    .bytes
                    .wrapping_sub(self.files.remove(path.as_ref()).map_or(0, |(_, size)| size));
            }
        }
        for add in &actions.adds {
            let replaced = self.files.insert(
                root.identity(&add.path).into_owned(),
                (unique_id(add.deletion_vector.as_deref()), add.bytes()),
            );
            self.bytes = self
                .bytes
                .wrapping_add(add.bytes())
                .wrapping_sub(replaced.map_or(0, |(_, size)| size));
        }
    }

    async fn of_checkpoint(storage: &Arc<Storage>, files: &CheckpointFiles) -> Result<Self> {
        let (checkpoint, mut state) = (Checkpoint::new(storage, files.clone()), Self::default());
        state.apply(
            &Actions {
                adds: Vec::new(),
                removes: Vec::new(),
                ..checkpoint.manifest().await?.actions.clone()
            },
            &storage.root,
        );
        let contents = checkpoint.contents().await?;
        let mut batches = contents.map_files(
            true,
            Arc::new(|batch| Ok((0..batch.len()).map(|row| batch.add(row)).collect())),
        );
        while let Some(adds) = batches.try_next().await? {
            state.apply(
                &Actions {
                    adds,
                    ..Actions::default()
                },
                &storage.root,
            );
        }
        contents.tombstones().try_for_each(async |_| Ok(())).await?;
        Ok(state)
    }

    /// How a stored state differs from this one. Application versions may have expired from it.
    fn check(&self, stored: &Self) -> Result<()> {
        let essence = |state: &Self| {
            state.metadata.clone().map(|it| {
                (
                    it.id,
                    it.schema_string,
                    it.partition_columns,
                    it.configuration,
                )
            })
        };
        let features = |state: &Self| {
            state.protocol.as_ref().map(|it| {
                it.features()
                    .into_iter()
                    .map(str::to_owned)
                    .collect::<std::collections::BTreeSet<_>>()
            })
        };
        if let Some(path) = self
            .files
            .keys()
            .chain(stored.files.keys())
            .find(|path| self.files.get(*path) != stored.files.get(*path))
        {
            bail!(
                Corrupt,
                "it disagrees with the commits about the file {path}"
            );
        } else if essence(self) != essence(stored)
            || features(self) != features(stored)
            || self.domains != stored.domains
        {
            bail!(
                Corrupt,
                "it disagrees with the commits about the table's metadata or protocol"
            );
        } else if let Some((id, _)) = stored
            .txns
            .iter()
            .find(|(id, version)| self.txns.get(*id).is_some_and(|known| known != *version))
        {
            bail!(
                Corrupt,
                "it disagrees with the commits about the application {id}"
            );
        }
        Ok(())
    }
}

pub async fn check(job: &Job, report: &mut VerifyReport) -> Result<()> {
    let storage = job.storage();
    let listing = Listing::read(storage, 0, false).await?;
    let latest = listing.latest().ok_or_else(|| Snapshot::missing(storage))?;
    let mut versions: Vec<u64> = listing
        .commits
        .keys()
        .copied()
        .chain(listing.checkpoints.iter().map(|it| it.version))
        .collect();
    versions.sort_unstable();
    versions.dedup();
    let stage = job
        .progress
        .stage("checking the log", Unit::Files, Some(versions.len() as u64));
    let steps = listing
        .commits
        .keys()
        .map(|version| CommitFile::commit(*version))
        .collect();
    let mut commits = Commit::read_all(storage, steps);
    let located = listing
        .checksums
        .iter()
        .map(|version| (*version, storage.object(&listing::checksum_path(*version))))
        .collect();
    let mut checksums = storage
        .read_each(located, |version, file, bytes| {
            Ok((
                version,
                bytes.and_then(|bytes| Checksum::parse(file, &bytes)),
            ))
        })
        .peekable();

    // `None` from a break in the log until the next checkpoint.
    let (mut state, mut expected) = (
        (versions[0] == 0).then(State::default),
        listing.earliest().unwrap_or(0),
    );
    for version in versions {
        if version > expected {
            report.problems.push(Problem::new(
                listing::commit_path(expected),
                listing::gap(expected),
            ));
            state = None;
        }
        expected = expected.max(version + 1);
        let commit = if listing.commits.contains_key(&version) {
            commits.next().await
        } else {
            None
        };
        report.log_files += u64::from(commit.is_some());
        match (commit, &mut state) {
            (Some(Ok(commit)), Some(state)) => state.apply(&commit.actions, &storage.root),
            (Some(Err(error)), _) => {
                report
                    .problems
                    .push(Problem::of(&listing::commit_path(version), error)?);
                state = None;
            }
            _ => state = None,
        }
        for files in listing
            .checkpoints
            .iter()
            .filter(|files| files.version == version)
        {
            report.log_files += files.parts.len() as u64;
            let checked =
                State::of_checkpoint(storage, files)
                    .await
                    .and_then(|stored| match &state {
                        Some(replayed) => replayed.check(&stored),
                        None => {
                            state = Some(stored);
                            Ok(())
                        }
                    });
            report.problems.extend(
                checked
                    .err()
                    .map(|error| Problem::of(&files.parts[0].path, error))
                    .transpose()?,
            );
        }
        while let Some(next) = std::pin::Pin::new(&mut checksums)
            .next_if(|next| next.as_ref().map_or(true, |(at, _)| *at <= version))
            .await
        {
            let (at, checksum) = next?;
            report.log_files += 1;
            let replayed = state
                .as_ref()
                .filter(|_| at == version)
                .map(|state| FileTotals {
                    files: state.files.len() as u64,
                    bytes: state.bytes,
                });
            let checked = checksum.and_then(|checksum| match (checksum.totals(), replayed) {
                (stored, Some(real)) if stored != real => {
                    bail!(
                        Corrupt,
                        "it counts {} files of {} bytes, but the log gives {} of {}",
                        stored.files,
                        stored.bytes,
                        real.files,
                        real.bytes
                    )
                }
                _ => Ok(()),
            });
            report.problems.extend(
                checked
                    .err()
                    .map(|error| Problem::of(&listing::checksum_path(at), error))
                    .transpose()?,
            );
        }
        stage.advance(1);
    }
    // A checksum file is written after its commit, so one beyond the last shows that commits are gone.
    if listing.checksums.last().is_some_and(|last| *last > latest)
        && Commit::read(storage, latest + 1).await?.is_none()
    {
        report.problems.push(Problem::new(
            listing::commit_path(latest + 1),
            "it is missing, though a checksum file shows that it was committed",
        ));
    }
    Ok(())
}
