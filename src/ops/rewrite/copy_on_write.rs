//! Reads changed files, and writes the rows that replace them.
//!
//! Without deletion vectors a file is read in full, and its unchanged rows are copied. With them,
//! only the changed rows are read, to update or record them.

use arrow::array::new_null_array;
use arrow::buffer::BooleanBuffer;
use futures::TryStreamExt;
use futures::stream::{self, BoxStream};

use super::assign::Assignments;
use super::file_change::{FileChange, FileRows, RowAction, RowEdit};
use super::find::CHUNK_OVERHEAD_BYTES;
use super::sink::{RecordedRows, SinkDestination, SinkOutput, TableSink};
use crate::batch::rows::{Rows, expand_by_mask, if_else};
use crate::error::Result;
use crate::protocol::deletion_vector::RowSet;
use crate::protocol::metadata_column::MetadataColumn;
use crate::runtime::progress::ProgressStage;
use crate::scan::changes::{DELETE, POSTIMAGE, PREIMAGE};
use crate::scan::deletion_vectors;
use crate::scan::read::{DataFileReader, FileRead, RowChunk};
use crate::write::layout::{FileContent, FileSizing};

/// What one chunk of a file becomes.
struct EditedChunk {
    file_index: usize,
    /// `None` if all of its rows were deleted.
    data: Option<Rows>,
    recorded: Vec<RecordedRows>,
}

impl EditedChunk {
    fn bytes(&self) -> usize {
        let data_bytes = self.data.as_ref().map_or(0, Rows::bytes);
        let recorded_bytes: usize = self.recorded.iter().map(|part| part.rows.bytes()).sum();
        data_bytes + recorded_bytes + CHUNK_OVERHEAD_BYTES
    }
}

/// Writes the data files and change data files that result from applying `edit` to `changes`.
pub async fn rewrite_files(
    destination: &SinkDestination,
    changes: &[FileChange],
    edit: &RowEdit,
    stage: &ProgressStage,
) -> Result<SinkOutput> {
    let config = &destination.config;
    let mut chunks = read_and_edit(destination, changes, edit, stage);
    let mut sink = TableSink::new(
        destination,
        FileContent::Rewritten,
        FileSizing::default(),
        edit.recording,
    )?;
    let may_change_partition = match &edit.action {
        RowAction::Delete => false,
        RowAction::Update(assignments) => config
            .partition_columns
            .iter()
            .any(|&column| assignments.may_change(column)),
    };
    // One new file for each old one keeps whatever clustering they had.
    let keeps_file_boundaries = !config.writes_deletion_vectors() && !may_change_partition;

    let mut current_file = 0;
    while let Some(chunk) = chunks.try_next().await? {
        if keeps_file_boundaries && chunk.file_index != current_file {
            sink.data.end_files().await?;
        }
        current_file = chunk.file_index;
        sink.set_source(Some(&changes[current_file].add)).await?;
        for recorded in chunk.recorded {
            sink.record(recorded.change_type, &recorded.rows).await?;
        }
        let Some(rows) = chunk.data else { continue };
        if may_change_partition {
            sink.data.write(rows).await?;
        } else {
            let partition = &changes[current_file].add.partition_values;
            sink.data.write_to(partition, &rows).await?;
        }
    }
    sink.finish().await
}

/// No predicate goes to the reader: pruning by it would skip rows that must be copied.
fn read_and_edit(
    destination: &SinkDestination,
    changes: &[FileChange],
    edit: &RowEdit,
    stage: &ProgressStage,
) -> BoxStream<'static, Result<EditedChunk>> {
    let reads_whole_files = !destination.config.writes_deletion_vectors();
    let reader = DataFileReader {
        wants_positions: reads_whole_files,
        progress: stage.clone(),
        ..DataFileReader::for_rewrite(&destination.staging.storage, &destination.config)
    };
    let reads: Vec<_> = changes
        .iter()
        .map(|change| match &change.rows {
            FileRows::Only(positions) if !reads_whole_files => {
                Ok(FileRead::only(&change.add, positions.clone()))
            }
            _ => Ok(FileRead::whole(&change.add)),
        })
        .collect();
    let changes = changes.to_vec();
    let edit = edit.clone();
    reader.read_with(
        stream::iter(reads),
        move |chunk| {
            let changed = match &changes[chunk.file_index].rows {
                FileRows::Only(positions) if reads_whole_files => {
                    membership_mask(positions, &chunk.positions)
                }
                _ => BooleanBuffer::new_set(chunk.rows.len),
            };
            edit_chunk(chunk, &changed, &edit)
        },
        EditedChunk::bytes,
    )
}

/// Which of the ascending `positions` are in `set`.
fn membership_mask(set: &RowSet, positions: &[u64]) -> BooleanBuffer {
    let first = positions.first().copied().unwrap_or(0);
    let last = positions.last().copied().unwrap_or(0);
    let span = deletion_vectors::mask(set, first, (last - first) as usize + 1);
    let is_contiguous = span.len() == positions.len();
    if is_contiguous {
        return span;
    }
    positions
        .iter()
        .map(|position| span.value((position - first) as usize))
        .collect()
}

fn edit_chunk(chunk: RowChunk, changed: &BooleanBuffer, edit: &RowEdit) -> Result<EditedChunk> {
    let rows = chunk.rows;
    let mut edited = EditedChunk {
        file_index: chunk.file_index,
        data: None,
        recorded: Vec::new(),
    };
    if changed.count_set_bits() == 0 {
        edited.data = Some(rows);
        return Ok(edited);
    }
    match &edit.action {
        RowAction::Delete => {
            if edit.recording.is_on() {
                let deleted = rows.filter(changed)?;
                edited.recorded.push(RecordedRows::new(DELETE, deleted));
            }
            let kept = rows.filter(&!changed)?;
            if kept.len > 0 {
                edited.data = Some(kept);
            }
        }
        RowAction::Update(assignments) => {
            let old = rows.filter(changed)?;
            let new = assignments.update(&old)?;
            edited.data = Some(if new.len == rows.len {
                new.clone()
            } else {
                splice(rows, changed, &new, assignments)?
            });
            if edit.recording.is_on() {
                edited.recorded.push(RecordedRows::new(PREIMAGE, old));
                edited.recorded.push(RecordedRows::new(POSTIMAGE, new));
            }
        }
    }
    Ok(edited)
}

/// Puts the `updated` rows back among `rows`, where `changed` is set. Columns that cannot change
/// are not copied.
fn splice(
    mut rows: Rows,
    changed: &BooleanBuffer,
    updated: &Rows,
    assignments: &Assignments,
) -> Result<Rows> {
    let config = &assignments.rules.config;
    for column in 0..config.fields.len() {
        if assignments.may_change(column) {
            let new_values = expand_by_mask(updated.column(column)?, changed)?;
            rows.set(column, if_else(changed, &new_values, rows.column(column)?)?);
        }
    }
    // A NULL row commit version stands for that of the commit that adds the file.
    let version_column = MetadataColumn::RowCommitVersion.position(config);
    if let Some(versions) = rows.get(version_column) {
        let nulls = new_null_array(versions.data_type(), rows.len);
        rows.set(version_column, if_else(changed, &nulls, versions)?);
    }
    Ok(rows)
}
