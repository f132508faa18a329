//! Turns file changes into actions: with deletion vectors where the table enables them, otherwise
//! by rewriting.

use std::collections::HashMap;

use super::copy_on_write::rewrite_files;
use super::deletion_vectors::{PartialDelete, write_deletion_vectors};
use super::file_change::{FileChange, FileRows, RowEdit};
use super::row_count::count_changed_files;
use super::sink::{ChangeRecording, SinkDestination, SinkOutput};
use crate::batch::metrics::FileCount;
use crate::error::Result;
use crate::ops::job::Job;
use crate::protocol::actions::{Actions, DataChange};
use crate::runtime::progress::{ProgressReporter, Unit};

/// Files are rewritten in groups of about this many stored bytes. A conflict on one file costs its
/// whole group.
const GROUP_BYTES: u64 = 256 << 20;

/// What applying changes did, for an operation's report and metrics.
#[derive(Debug, Default)]
pub struct AppliedChanges {
    pub rows_changed: u64,
    pub rows_copied: u64,
    pub added: FileCount,
    pub removed: FileCount,
    pub deletion_vectors_added: u64,
    pub deletion_vectors_removed: u64,
    pub deletion_vectors_updated: u64,
}

/// A group of changed files, and the files that were written for them.
struct RewrittenGroup {
    changes: Vec<FileChange>,
    recording: ChangeRecording,
    output: SinkOutput,
}

/// Keeps what it has written, so that a retry rewrites only the files that another writer touched.
pub struct ChangeApplier {
    destination: SinkDestination,
    progress: ProgressReporter,
    rewritten: Vec<RewrittenGroup>,
}

impl ChangeApplier {
    pub fn new(job: &Job, destination: SinkDestination) -> Self {
        Self {
            destination,
            progress: job.progress.clone(),
            rewritten: Vec::new(),
        }
    }

    /// Writes the files that these changes need, and appends their actions to `actions`.
    pub async fn apply(
        &mut self,
        mut changes: Vec<FileChange>,
        edit: RowEdit,
        actions: &mut Actions,
    ) -> Result<AppliedChanges> {
        let storage = &self.destination.staging.storage;
        let row_counts = count_changed_files(storage, &mut changes).await?;
        self.rewrite(&changes, &edit).await?;

        let mut applied = AppliedChanges::default();
        let mut rows_written = 0;
        for RewrittenGroup { output, .. } in &self.rewritten {
            for add in &output.adds {
                applied.added.add(1, add.bytes());
            }
            rows_written += output.rows;
            actions.adds.extend_from_slice(&output.adds);
            actions.cdc_files.extend_from_slice(&output.cdcs);
        }

        let uses_deletion_vectors = self.uses_deletion_vectors();
        let mut partial_deletes = Vec::new();
        for (FileChange { add, rows }, physical_rows) in changes.into_iter().zip(row_counts) {
            let old_deletion_vectors = u64::from(add.deletion_vector.is_some());
            applied.deletion_vectors_removed += old_deletion_vectors;
            applied.rows_changed += match &rows {
                FileRows::All => physical_rows.saturating_sub(add.deleted_rows()),
                FileRows::Only(positions) => positions.len(),
            };
            actions.removes.push(add.to_remove(0, DataChange::Yes));
            match rows {
                FileRows::Only(positions) if uses_deletion_vectors => {
                    applied.deletion_vectors_added += 1;
                    applied.deletion_vectors_updated += old_deletion_vectors;
                    partial_deletes.push(PartialDelete {
                        add,
                        positions,
                        physical_rows,
                    });
                }
                _ => applied.removed.add(1, add.bytes()),
            }
        }
        applied.rows_copied = if edit.is_update() {
            rows_written.saturating_sub(applied.rows_changed)
        } else {
            rows_written
        };
        let kept_files = write_deletion_vectors(&self.destination.staging, partial_deletes).await?;
        actions.adds.extend(kept_files);
        Ok(applied)
    }

    fn uses_deletion_vectors(&self) -> bool {
        self.destination.config.writes_deletion_vectors()
    }

    /// Leaves `self.rewritten` with the new files of exactly these changes.
    async fn rewrite(&mut self, changes: &[FileChange], edit: &RowEdit) -> Result<()> {
        let remaining = self.reuse_earlier_groups(changes, edit);
        let total_bytes = remaining.iter().map(|change| change.add.bytes()).sum();
        let stage = self
            .progress
            .stage("rewriting", Unit::Bytes, Some(total_bytes));
        for group in self.split_into_groups(remaining) {
            let output = rewrite_files(&self.destination, &group, edit, &stage).await?;
            self.rewritten.push(RewrittenGroup {
                changes: group,
                recording: edit.recording,
                output,
            });
        }
        Ok(())
    }

    /// Forgets the groups that other writers have invalidated. Returns the changes whose files must
    /// still be read.
    fn reuse_earlier_groups(&mut self, changes: &[FileChange], edit: &RowEdit) -> Vec<FileChange> {
        let mut remaining: HashMap<&str, &FileChange> = changes
            .iter()
            .filter(|change| self.needs_reading(change, edit))
            .map(|change| (change.add.path.as_str(), change))
            .collect();
        for group in std::mem::take(&mut self.rewritten) {
            let is_valid = group.recording == edit.recording
                && group.changes.iter().all(|earlier| {
                    let current = remaining.get(earlier.add.path.as_str());
                    current.is_some_and(|current| self.gives_same_output(earlier, current))
                });
            if is_valid {
                for change in &group.changes {
                    remaining.remove(change.add.path.as_str());
                }
                self.rewritten.push(group);
            }
        }
        changes
            .iter()
            .filter(|change| remaining.contains_key(change.add.path.as_str()))
            .cloned()
            .collect()
    }

    fn needs_reading(&self, change: &FileChange, edit: &RowEdit) -> bool {
        let copies_rows = change.is_partial() && !self.uses_deletion_vectors();
        copies_rows || edit.is_update() || edit.recording.is_on()
    }

    fn gives_same_output(&self, earlier: &FileChange, current: &FileChange) -> bool {
        // If only the changed rows are read, it does not matter what else was deleted around them.
        let reads_only_changed_rows = self.uses_deletion_vectors() && current.is_partial();
        current.rows == earlier.rows
            && (reads_only_changed_rows
                || current.add.deletion_vector == earlier.add.deletion_vector)
    }

    fn split_into_groups(&self, changes: Vec<FileChange>) -> Vec<Vec<FileChange>> {
        let mut groups = Vec::new();
        let mut group = Vec::new();
        let mut group_bytes = 0u64;
        for change in changes {
            group_bytes = group_bytes.saturating_add(self.estimated_bytes(&change));
            group.push(change);
            if group_bytes >= GROUP_BYTES {
                groups.push(std::mem::take(&mut group));
                group_bytes = 0;
            }
        }
        if !group.is_empty() {
            groups.push(group);
        }
        groups
    }

    /// The stored bytes of the rows that are read for `change`.
    fn estimated_bytes(&self, change: &FileChange) -> u64 {
        if self.uses_deletion_vectors()
            && let FileRows::Only(positions) = &change.rows
            && let Some(physical_rows) = change.add.physical_rows()
        {
            let bytes_per_row = change.add.bytes() / physical_rows.max(1);
            return bytes_per_row.saturating_mul(positions.len());
        }
        change.add.bytes()
    }
}
