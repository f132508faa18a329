//! Finds the positions of the rows that a predicate selects, reading only the columns that decide.

use std::collections::HashMap;
use std::sync::Arc;

use futures::TryStreamExt;

use super::apply::FileChange;
use crate::error::Result;
use crate::expr::pruning::PruningPredicate;
use crate::ops::job::Job;
use crate::protocol::actions::Add;
use crate::protocol::deletion_vector::RowSet;
use crate::runtime::progress::Unit;
use crate::scan::plan::Planner;
use crate::scan::read::{FileRead, Reader};
use crate::scan::vectors;
use crate::snapshot::Snapshot;
use crate::storage::Storage;
use crate::transaction::conflict::ReadSet;

pub struct Found {
    pub changes: Vec<FileChange>,
    pub reads: ReadSet,
}

/// Remembers each file's matches, so that a redo reads only the files that are new.
#[derive(Default)]
pub struct Finder {
    known: HashMap<String, (Arc<Add>, Arc<RowSet>)>,
}

/// The rows that were deleted between two states of one file; `None` if any came back.
pub async fn deleted_since(storage: &Storage, before: &Add, now: &Add) -> Result<Option<RowSet>> {
    if before.deletion_vector == now.deletion_vector {
        return Ok(Some(RowSet::new()));
    }
    let [old, new] =
        [before, now].map(|add| vectors::load(storage, add.deletion_vector.as_deref()));
    let (old, new) = futures::try_join!(old, new)?;
    Ok(old.is_subset(&new).then(|| new - old))
}

impl Finder {
    pub async fn find(
        &mut self,
        job: &Job,
        snapshot: &Snapshot,
        judge: Option<Arc<PruningPredicate>>,
    ) -> Result<Found> {
        let storage = snapshot.storage();
        let candidates = Planner::new(snapshot, judge.clone()).collect().await?;
        let mut unread = Vec::new();
        for add in candidates
            .iter()
            .filter(|candidate| !candidate.always)
            .map(|candidate| &candidate.add)
        {
            let Some((before, rows)) = self.known.remove(&add.path) else {
                unread.push(add.clone());
                continue;
            };
            match deleted_since(storage, &before, add).await? {
                Some(gone) => drop(self.known.insert(
                    add.path.clone(),
                    (add.clone(), Arc::new(rows.as_ref() - gone)),
                )),
                None => unread.push(add.clone()),
            }
        }
        let reader = Reader {
            judge: judge.clone(),
            wants_positions: true,
            progress: job.progress.stage(
                "finding rows",
                Unit::Bytes,
                Some(unread.iter().map(|add| add.bytes()).sum()),
            ),
            ..Reader::new(storage, snapshot.config(), Vec::new())
        };
        let files = futures::stream::iter(
            unread
                .iter()
                .map(|add| Ok(FileRead::whole(add)))
                .collect::<Vec<_>>(),
        );
        let mut chunks = reader.read_with(
            files,
            |chunk| Ok((chunk.file, RowSet::from_iter(chunk.positions))),
            |(_, rows)| rows.serialized_size() + 64,
        );
        let mut matches = vec![RowSet::new(); unread.len()];
        while let Some((file, rows)) = chunks.try_next().await? {
            matches[file] |= rows;
        }
        self.known.extend(
            unread
                .into_iter()
                .zip(matches)
                .map(|(add, rows)| (add.path.clone(), (add, Arc::new(rows)))),
        );

        let changes =
            candidates
                .iter()
                .filter_map(|candidate| match self.known.get(&candidate.add.path) {
                    _ if candidate.always => Some(FileChange {
                        add: candidate.add.clone(),
                        rows: None,
                    }),
                    Some((_, rows)) if !rows.is_empty() => {
                        Some(FileChange::new(&candidate.add, rows.clone()))
                    }
                    _ => None,
                });
        let reads = ReadSet::new(
            judge.into(),
            candidates.iter().map(|candidate| candidate.add.as_ref()),
            &storage.root,
        );
        Ok(Found {
            changes: changes.collect(),
            reads,
        })
    }
}
