//! Reads changed files, and writes what takes their place.

use std::sync::Arc;

use arrow::array::new_null_array;
use arrow::buffer::BooleanBuffer;
use futures::TryStreamExt;

use super::apply::{Edit, FileChange};
use super::assign::Assignments;
use super::sink::{Sink, Written};
use crate::batch::rows::{Rows, choose, spread};
use crate::error::Result;
use crate::protocol::metadata_column::MetadataColumn;
use crate::protocol::schema::ColumnPath;
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::progress::ProgressStage;
use crate::scan::changes::{DELETE, POSTIMAGE, PREIMAGE};
use crate::scan::read::{Chunk, FileRead, Reader};
use crate::storage::staging::Staging;
use crate::write::layout::{Content, FileSizing};

pub struct Rewriter {
    pub table: Arc<TableConfiguration>,
    pub clustering: Vec<ColumnPath>,
    pub staging: Staging,
}

/// What one chunk of a file becomes.
struct Edited {
    file: usize,
    data: Option<Rows>,
    changes: Vec<(&'static str, Rows)>,
}

impl Edited {
    fn bytes(&self) -> usize {
        self.data
            .iter()
            .chain(self.changes.iter().map(|(_, rows)| rows))
            .map(Rows::bytes)
            .sum::<usize>()
            + 64
    }
}

impl Rewriter {
    /// A file that is rewritten is read in full: the predicate chose rows, and has no say here.
    pub async fn run(
        &self,
        changes: &[FileChange],
        edit: &Edit,
        stage: &ProgressStage,
    ) -> Result<Written> {
        let uses_vectors = self.table.writes_deletion_vectors();
        let reader = Reader {
            wants_positions: !uses_vectors,
            progress: stage.clone(),
            ..Reader::for_rewrite(&self.staging.storage, &self.table)
        };
        let read = |change: &FileChange| match change.rows.clone() {
            Some(rows) if uses_vectors => Ok(FileRead::only(&change.add, rows)),
            _ => Ok(FileRead::whole(&change.add)),
        };
        let (files, selections, how) = (
            changes.iter().map(read).collect::<Vec<_>>(),
            changes.to_vec(),
            edit.clone(),
        );
        let work = move |chunk: Chunk| {
            let changed = match selections[chunk.file]
                .rows
                .as_ref()
                .filter(|_| !uses_vectors)
            {
                Some(rows) => selected(rows, &chunk.positions),
                None => BooleanBuffer::new_set(chunk.rows.len),
            };
            edit_chunk(chunk, &changed, &how)
        };
        let mut edited = reader.read_with(futures::stream::iter(files), work, Edited::bytes);

        let mut sink = Sink::new(
            &self.table,
            &self.clustering,
            &self.staging,
            Content::Rewritten,
            FileSizing::default(),
            edit.records_changes,
        )?;
        let moves_rows = edit.assignments.as_ref().is_some_and(|it| {
            self.table
                .partition_columns
                .iter()
                .any(|&at| it.may_change(at))
        });
        let mut current = 0;
        while let Some(Edited {
            file,
            data,
            changes: recorded,
        }) = edited.try_next().await?
        {
            // A file for each file keeps whatever clustering they had.
            if std::mem::replace(&mut current, file) != file && !uses_vectors && !moves_rows {
                sink.data.end_files().await?;
            }
            for (change_type, rows) in recorded {
                sink.record(change_type, &rows).await?;
            }
            match data {
                Some(rows) if moves_rows => sink.data.write(rows).await?,
                Some(rows) => {
                    sink.data
                        .write_to(&changes[file].add.partition_values, &rows)
                        .await?
                }
                None => {}
            }
        }
        sink.finish().await
    }
}

/// Which of the rising `positions` are in `rows`.
fn selected(rows: &crate::protocol::deletion_vector::RowSet, positions: &[u64]) -> BooleanBuffer {
    let (first, last) = (
        positions.first().copied().unwrap_or(0),
        positions.last().copied().unwrap_or(0),
    );
    let span = crate::scan::vectors::mask(rows, first, (last - first) as usize + 1);
    if span.len() == positions.len() {
        span
    } else {
        positions
            .iter()
            .map(|at| span.value((at - first) as usize))
            .collect()
    }
}

fn edit_chunk(
    Chunk { file, rows, .. }: Chunk,
    changed: &BooleanBuffer,
    edit: &Edit,
) -> Result<Edited> {
    let mut edited = Edited {
        file,
        data: None,
        changes: Vec::new(),
    };
    match &edit.assignments {
        _ if changed.count_set_bits() == 0 => edited.data = Some(rows),
        None => {
            edited.changes.extend(
                edit.records_changes
                    .then(|| rows.filter(changed))
                    .transpose()?
                    .map(|old| (DELETE, old)),
            );
            edited.data = Some(rows.filter(&!changed)?).filter(|kept| kept.len > 0);
        }
        Some(assignments) => {
            let old = rows.filter(changed)?;
            let new = assignments.update(&old)?;
            edited.data = Some(if new.len == rows.len {
                new.clone()
            } else {
                splice(rows, changed, &new, assignments)?
            });
            edited.changes.extend(
                [(PREIMAGE, old), (POSTIMAGE, new)]
                    .into_iter()
                    .filter(|_| edit.records_changes),
            );
        }
    }
    Ok(edited)
}

/// Puts updated rows back in their places. The columns that no update touches are not copied.
fn splice(
    mut rows: Rows,
    changed: &BooleanBuffer,
    new: &Rows,
    assignments: &Assignments,
) -> Result<Rows> {
    let table = &assignments.rules.table;
    for column in (0..table.fields.len()).filter(|&column| assignments.may_change(column)) {
        rows.set(
            column,
            choose(
                changed,
                &spread(new.column(column)?, changed)?,
                rows.column(column)?,
            )?,
        );
    }
    let version = MetadataColumn::RowVersion.position(table);
    if let Some(old) = rows.get(version) {
        rows.set(
            version,
            choose(changed, &new_null_array(old.data_type(), rows.len), old)?,
        );
    }
    Ok(rows)
}
