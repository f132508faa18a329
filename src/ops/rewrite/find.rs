//! Finds the positions of the rows that a predicate selects, reading only the columns that it
//! tests.

use std::collections::HashMap;
use std::sync::Arc;

use futures::{TryStreamExt, stream};

use super::file_change::FileChange;
use crate::error::Result;
use crate::expr::pruning::PruningPredicate;
use crate::ops::job::Job;
use crate::protocol::actions::Add;
use crate::protocol::deletion_vector::RowSet;
use crate::runtime::progress::Unit;
use crate::scan::deletion_vectors;
use crate::scan::plan::{CandidateFile, ScanPlanner};
use crate::scan::read::{DataFileReader, FileRead};
use crate::snapshot::Snapshot;
use crate::storage::Storage;
use crate::transaction::read_set::ReadSet;

/// What a chunk's result counts for in the read-ahead budget, besides its contents.
pub const CHUNK_OVERHEAD_BYTES: usize = 64;

/// The rows that match, and what was read to learn that.
pub struct FoundRows {
    pub changes: Vec<FileChange>,
    pub reads: ReadSet,
}

/// The matching rows of a file, under the deletion vector that it had when they were found.
struct FileMatches {
    add: Arc<Add>,
    positions: Arc<RowSet>,
}

/// Remembers each file's matches, so that a retry reads only the files that are new.
#[derive(Default)]
pub struct RowFinder {
    matches_by_path: HashMap<String, FileMatches>,
}

impl RowFinder {
    /// Without a predicate, every row matches. All calls on one finder must give the same
    /// predicate.
    pub async fn find(
        &mut self,
        job: &Job,
        snapshot: &Snapshot,
        predicate: Option<Arc<PruningPredicate>>,
    ) -> Result<FoundRows> {
        let storage = snapshot.storage();
        let candidates = ScanPlanner::new(snapshot, predicate.clone())
            .collect()
            .await?;

        let mut unread = Vec::new();
        for candidate in &candidates {
            if !candidate.all_rows_match && !self.reuse_matches(storage, &candidate.add).await? {
                unread.push(candidate.add.clone());
            }
        }
        let matches = read_matches(job, snapshot, predicate.clone(), &unread).await?;
        for (add, positions) in unread.into_iter().zip(matches) {
            self.remember(add, positions);
        }

        let changes = candidates
            .iter()
            .filter_map(|candidate| self.change_to(candidate))
            .collect();
        let read_files = candidates.iter().map(|candidate| candidate.add.as_ref());
        let reads = ReadSet::new(predicate.into(), read_files, &storage.root);
        Ok(FoundRows { changes, reads })
    }

    fn remember(&mut self, add: Arc<Add>, positions: RowSet) {
        let path = add.path.clone();
        let positions = Arc::new(positions);
        self.matches_by_path
            .insert(path, FileMatches { add, positions });
    }

    /// Brings an earlier attempt's matches up to the file's current deletion vector. False if the
    /// file must be read.
    async fn reuse_matches(&mut self, storage: &Storage, add: &Arc<Add>) -> Result<bool> {
        let Some(earlier) = self.matches_by_path.remove(&add.path) else {
            return Ok(false);
        };
        let Some(deleted) = deleted_since(storage, &earlier.add, add).await? else {
            return Ok(false);
        };
        self.remember(add.clone(), earlier.positions.as_ref() - deleted);
        Ok(true)
    }

    fn change_to(&self, candidate: &CandidateFile) -> Option<FileChange> {
        if candidate.all_rows_match {
            return Some(FileChange::whole_file(&candidate.add));
        }
        let positions = &self.matches_by_path.get(&candidate.add.path)?.positions;
        if positions.is_empty() {
            return None;
        }
        Some(FileChange::new(&candidate.add, positions.clone()))
    }
}

/// The matching positions in each of `files`.
async fn read_matches(
    job: &Job,
    snapshot: &Snapshot,
    predicate: Option<Arc<PruningPredicate>>,
    files: &[Arc<Add>],
) -> Result<Vec<RowSet>> {
    let total_bytes = files.iter().map(|add| add.bytes()).sum();
    let progress = job
        .progress
        .stage("finding rows", Unit::Bytes, Some(total_bytes));
    let reader = DataFileReader {
        predicate,
        wants_positions: true,
        progress,
        ..DataFileReader::new(snapshot.storage(), snapshot.config(), Vec::new())
    };
    let reads: Vec<_> = files.iter().map(|add| Ok(FileRead::whole(add))).collect();
    let mut chunks = reader.read_with(
        stream::iter(reads),
        |chunk| Ok((chunk.file_index, RowSet::from_iter(chunk.positions))),
        |(_, positions)| positions.serialized_size() + CHUNK_OVERHEAD_BYTES,
    );
    let mut matches = vec![RowSet::new(); files.len()];
    while let Some((file_index, positions)) = chunks.try_next().await? {
        matches[file_index] |= positions;
    }
    Ok(matches)
}

/// The rows that were deleted between two states of one file; `None` if any came back, as after a
/// RESTORE.
pub async fn deleted_since(storage: &Storage, before: &Add, after: &Add) -> Result<Option<RowSet>> {
    if before.deletion_vector == after.deletion_vector {
        return Ok(Some(RowSet::new()));
    }
    let (deleted_before, deleted_after) = futures::try_join!(
        deletion_vectors::load(storage, before.deletion_vector.as_deref()),
        deletion_vectors::load(storage, after.deletion_vector.as_deref()),
    )?;
    if !deleted_before.is_subset(&deleted_after) {
        return Ok(None);
    }
    Ok(Some(deleted_after - deleted_before))
}
