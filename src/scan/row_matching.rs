//! Finds what a commit changed, by matching the rows that it removed and added by their row ids.
//!
//! A row on both sides was updated if its row commit version differs, and otherwise only copied.
//! Only the row tracking columns are read: those of the removed rows, of the added rows, and of the
//! removed rows again. Ids and positions are held in bitmaps, and no row is held at all.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{AsArray, Int64Array};
use arrow::datatypes::Int64Type;
use futures::TryStreamExt;

use super::changes::{ChangedRows, DELETE, INSERT, POSTIMAGE, PREIMAGE};
use super::read::{DataFileReader, FileRead, ReaderMemory, RowChunk};
use crate::error::{Error, Result, bail, err};
use crate::protocol::actions::Add;
use crate::protocol::deletion_vector::RowSet;
use crate::protocol::metadata_column::MetadataColumn;
use crate::protocol::table_config::TableConfiguration;
use crate::storage::Storage;

/// How many commits may be matched at once. They share the memory budget.
pub const MAX_CONCURRENT_MATCHES: usize = 4;

/// Narrows one commit's deletions and insertions to the rows that changed, and tells updates apart.
/// `config` is the configuration after the commit, and has row tracking enabled.
pub async fn match_rows(
    storage: &Arc<Storage>,
    config: &Arc<TableConfiguration>,
    changes: Vec<ChangedRows>,
) -> Result<Vec<ChangedRows>> {
    let has_kind = |kind| changes.iter().any(|change| change.kind == Some(kind));
    if !has_kind(DELETE) || !has_kind(INSERT) {
        return Ok(changes);
    }
    let (removed, added): (Vec<_>, Vec<_>) = changes
        .into_iter()
        .partition(|change| change.kind == Some(DELETE));
    let budget = storage.settings.memory.limit() / MAX_CONCURRENT_MATCHES;
    let columns = MetadataColumn::row_tracking_positions(config);
    let reader = DataFileReader {
        wants_positions: true,
        memory: ReaderMemory::Unreserved(budget),
        ..DataFileReader::new(storage, config, columns)
    };

    let mut matcher = RowMatcher::default();
    visit_rows(&reader, &removed, |_, _, row| matcher.note_removed(row)).await?;
    let (inserts, postimages) = split(&reader, &added, |row| matcher.match_added(row)).await?;
    let (deletes, preimages) = split(&reader, &removed, |row| Ok(matcher.fate_of(row))).await?;

    // Old rows go first, so that replaying the changes by key ends with the new rows.
    let mut matched = Vec::new();
    matched.extend(narrowed(&removed, deletes, DELETE));
    matched.extend(narrowed(&removed, preimages, PREIMAGE));
    matched.extend(narrowed(&added, postimages, POSTIMAGE));
    matched.extend(narrowed(&added, inserts, INSERT));
    Ok(matched)
}

/// What row tracking says of one row that a commit removed or added.
#[derive(Clone, Copy)]
struct TrackedRow {
    id: u64,
    /// The row commit version that its file stores, if any.
    materialized_version: Option<i64>,
    /// The version that first added its file.
    file_version: i64,
    /// The version that removed or added it.
    commit_version: u64,
}

impl TrackedRow {
    fn version(self) -> i64 {
        self.materialized_version.unwrap_or(self.file_version)
    }

    /// A clone's files store row commit versions of the original, and the clone uses those numbers
    /// again. One that is not older than its file cannot be this table's own.
    fn has_inherited_version(self) -> bool {
        self.materialized_version >= Some(self.file_version)
    }

    /// Whether the commit wrote its file, and did not bring an old one back.
    fn is_in_new_file(self) -> bool {
        u64::try_from(self.file_version) == Ok(self.commit_version)
    }

    fn repeated_id_error(self) -> Error {
        err!(
            Corrupt,
            "the changes of version {} cannot be found: two rows have the row id {}",
            self.commit_version,
            self.id as i64
        )
    }
}

/// What a commit did with a row.
#[derive(Clone, Copy)]
enum RowFate {
    /// It is on one side only: deleted, or inserted.
    Unmatched,
    Updated,
    Copied,
}

/// Sets of row ids, for one commit.
#[derive(Default)]
struct RowMatcher {
    removed: RowSet,
    removed_by_version: HashMap<i64, RowSet>,
    removed_with_inherited_version: RowSet,
    added: RowSet,
    updated: RowSet,
}

impl RowMatcher {
    fn note_removed(&mut self, row: Option<TrackedRow>) -> Result<()> {
        let Some(row) = row else {
            return Ok(());
        };
        if !self.removed.insert(row.id) {
            return Err(row.repeated_id_error());
        }
        let of_version = self.removed_by_version.entry(row.version()).or_default();
        of_version.insert(row.id);
        if row.has_inherited_version() {
            self.removed_with_inherited_version.insert(row.id);
        }
        Ok(())
    }

    /// Every removed row must have been noted.
    fn match_added(&mut self, row: TrackedRow) -> Result<RowFate> {
        if !self.added.insert(row.id) {
            return Err(row.repeated_id_error());
        }
        if !self.removed.contains(row.id) {
            return Ok(RowFate::Unmatched);
        }
        if self.is_copy(row) {
            return Ok(RowFate::Copied);
        }
        self.updated.insert(row.id);
        Ok(RowFate::Updated)
    }

    /// Whether an added row is the same version of the row as the removed one with its id.
    fn is_copy(&self, added: TrackedRow) -> bool {
        let of_version = self.removed_by_version.get(&added.version());
        if !of_version.is_some_and(|ids| ids.contains(added.id)) {
            return false;
        }
        // In a clone, equal numbers may still be versions of two tables.
        if added.is_in_new_file() {
            return added.materialized_version.is_some();
        }
        added.has_inherited_version() == self.removed_with_inherited_version.contains(added.id)
    }

    /// Every added row must have been matched.
    fn fate_of(&self, removed: TrackedRow) -> RowFate {
        if self.updated.contains(removed.id) {
            RowFate::Updated
        } else if self.added.contains(removed.id) {
            RowFate::Copied
        } else {
            RowFate::Unmatched
        }
    }
}

/// For each of `files`, the positions of its unmatched rows; and those of its updated rows.
async fn split(
    reader: &DataFileReader,
    files: &[ChangedRows],
    mut fate_of: impl FnMut(TrackedRow) -> Result<RowFate>,
) -> Result<(Vec<RowSet>, Vec<RowSet>)> {
    let mut unmatched = vec![RowSet::new(); files.len()];
    let mut updated = vec![RowSet::new(); files.len()];
    visit_rows(reader, files, |file_index, position, row| {
        let positions = match row.map_or(Ok(RowFate::Unmatched), &mut fate_of)? {
            RowFate::Unmatched => &mut unmatched,
            RowFate::Updated => &mut updated,
            RowFate::Copied => return Ok(()),
        };
        positions[file_index].insert(position);
        Ok(())
    })
    .await?;
    Ok((unmatched, updated))
}

/// Calls `visit` with each row's file index, position and tracking. A row that was written before
/// row tracking has none.
async fn visit_rows(
    reader: &DataFileReader,
    files: &[ChangedRows],
    mut visit: impl FnMut(usize, u64, Option<TrackedRow>) -> Result<()>,
) -> Result<()> {
    let reads = files.iter().map(|file| without_default_version(&file.read));
    let mut chunks = reader.read_all(reads.collect());
    while let Some(chunk) = chunks.try_next().await? {
        let file = &files[chunk.file_index];
        let ids = longs(&chunk, MetadataColumn::RowId, &reader.config)?;
        let versions = longs(&chunk, MetadataColumn::RowCommitVersion, &reader.config)?;
        let file_version = file.read.add.default_row_commit_version;
        for (&position, (id, version)) in chunk.positions.iter().zip(ids.iter().zip(versions)) {
            let row = id.zip(file_version).map(|(id, file_version)| TrackedRow {
                id: id as u64,
                materialized_version: version,
                file_version,
                commit_version: file.version,
            });
            visit(chunk.file_index, position, row)?;
        }
    }
    Ok(())
}

/// The same rows, whose row commit version is NULL unless it is materialised.
fn without_default_version(read: &FileRead) -> FileRead {
    let add = Add {
        default_row_commit_version: None,
        ..Add::clone(&read.add)
    };
    FileRead {
        add: Arc::new(add),
        ..read.clone()
    }
}

fn longs<'a>(
    chunk: &'a RowChunk,
    column: MetadataColumn,
    config: &TableConfiguration,
) -> Result<&'a Int64Array> {
    let values = chunk.rows.column(column.position(config))?;
    let Some(values) = values.as_primitive_opt::<Int64Type>() else {
        bail!(Corrupt, "a row tracking column does not hold longs");
    };
    Ok(values)
}

/// The rows of `files` at `positions`, as changes of this `kind`.
fn narrowed(files: &[ChangedRows], positions: Vec<RowSet>, kind: &'static str) -> Vec<ChangedRows> {
    let mut changes = Vec::new();
    for (file, rows) in files.iter().zip(positions) {
        if !rows.is_empty() {
            changes.push(ChangedRows {
                read: FileRead::only(&file.read.add, Arc::new(rows)),
                kind: Some(kind),
                ..*file
            });
        }
    }
    changes
}
