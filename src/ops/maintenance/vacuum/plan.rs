//! Chooses the files that VACUUM deletes. A removed file ages from its removal, and an unknown one
//! from its last write.

use std::collections::BTreeSet;
use std::mem;
use std::sync::Arc;

use futures::TryStreamExt;

use super::references::{CommitScope, LogReferences};
use crate::error::{Result, Warning, warning};
use crate::ops::ownership::{
    KeepReason, KeptFiles, OrphanRules, PartitionFolders, is_folder_marker, keep_other_tables_files,
};
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::progress::{ProgressReporter, Unit};
use crate::runtime::task;
use crate::snapshot::Snapshot;
use crate::storage::object::Object;
use crate::storage::{FileEntry, NameFilter};
use crate::write::layout::CHANGE_DIRECTORY;

/// Where VACUUM looks for files to delete.
#[derive(Clone, Copy)]
pub enum VacuumMode {
    /// In a listing of the table's folder, which also shows orphans.
    Full,
    /// Only among the files that the log has removed.
    Lite,
}

/// What VACUUM will delete, and what it keeps although no retained version needs it.
pub struct VacuumPlan {
    /// Sorted by path.
    pub to_delete: Vec<FileEntry>,
    pub kept: KeptFiles,
    pub warnings: Vec<Warning>,
    pub references: LogReferences,
}

impl VacuumPlan {
    /// Plans to delete what no version of the table after the time `cutoff` needs.
    pub async fn build(
        snapshot: &Snapshot,
        cutoff: i64,
        mode: VacuumMode,
        progress: &ProgressReporter,
    ) -> Result<Self> {
        let is_visible = visible_names(snapshot.config());
        let mut plan = Self {
            to_delete: Vec::new(),
            kept: KeptFiles::default(),
            warnings: Vec::new(),
            references: LogReferences::load(snapshot, cutoff, &is_visible).await?,
        };
        match mode {
            VacuumMode::Full => {
                plan.select_from_listing(snapshot, is_visible, progress)
                    .await?
            }
            VacuumMode::Lite => plan.select_from_log(snapshot, is_visible).await?,
        }
        Ok(plan)
    }

    async fn select_from_listing(
        &mut self,
        snapshot: &Snapshot,
        is_visible: NameFilter,
        progress: &ProgressReporter,
    ) -> Result<()> {
        let storage = snapshot.storage();
        let references = &mut self.references;
        let stage = progress.stage("listing", Unit::Files, None);
        let mut files = storage.walk(is_visible);
        while let Some(file) = files.try_next().await? {
            stage.advance(1);
            references.mark_listed(&file.path);
            let is_old = file.modified <= references.cutoff() || references.has_expired(&file);
            if is_old
                && !references.is_needed(&file.path)
                && !is_folder_marker(&file, storage.capabilities())
            {
                self.to_delete.push(file);
            }
        }
        if self.to_delete.is_empty() {
            return Ok(());
        }

        // The commits may know a file that the snapshot does not: as long removed, or as one that a
        // checkpoint lost.
        let scope = if self.has_unknown_files() {
            CommitScope::All
        } else {
            CommitScope::AfterCutoff
        };
        self.references.read_commits(scope).await?;
        self.drop_needed_files();
        keep_other_tables_files(storage, &mut self.to_delete, &mut self.kept).await?;

        // The log may spell a live file otherwise: through a link, in another case, or because it
        // is damaged.
        if self.references.has_unlisted_live_files() && self.has_unknown_files() {
            self.to_delete
                .retain(|file| self.references.has_expired(file));
            self.warnings.push(warning!(
                FilesLeft,
                "some live files are not where the log says, \
                 so files that it does not know were left alone; run verify"
            ));
        }
        self.keep_files_live_in_commits();
        self.keep_unknown_files_except_orphans(snapshot).await?;
        self.to_delete.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        Ok(())
    }

    async fn select_from_log(&mut self, snapshot: &Snapshot, is_visible: NameFilter) -> Result<()> {
        let storage = snapshot.storage();
        self.references.read_commits(CommitScope::All).await?;
        let references = &self.references;
        let paths: BTreeSet<_> = references
            .expired_paths()
            .filter(|path| !references.is_needed(path))
            .filter(|path| path.split('/').all(|name| is_visible(name)))
            .collect();
        let lookups: Vec<_> = paths
            .into_iter()
            .map(|path| look_up(storage.object(path), path.clone()))
            .collect();
        let found: Vec<_> = task::in_parallel(lookups, storage.io_concurrency())
            .try_collect()
            .await?;
        self.to_delete = found
            .into_iter()
            .flatten()
            .filter(|file| references.has_expired(file))
            .collect();
        keep_other_tables_files(storage, &mut self.to_delete, &mut self.kept).await?;
        self.keep_files_live_in_commits();
        Ok(())
    }

    /// Whether any candidate is not known as an expired file.
    fn has_unknown_files(&self) -> bool {
        self.to_delete
            .iter()
            .any(|file| !self.references.has_expired(file))
    }

    fn drop_needed_files(&mut self) {
        self.to_delete
            .retain(|file| !self.references.is_needed(&file.path));
    }

    fn keep_files_live_in_commits(&mut self) {
        let is_live = |file: &mut FileEntry| self.references.is_live_in_commits(&file.path);
        for file in self.to_delete.extract_if(.., is_live) {
            self.kept.add(file.path, KeepReason::MissingFromCheckpoint);
        }
    }

    async fn keep_unknown_files_except_orphans(&mut self, snapshot: &Snapshot) -> Result<()> {
        if !self.has_unknown_files() {
            return Ok(());
        }
        let orphan_rules = OrphanRules::load(snapshot).await?;
        for file in mem::take(&mut self.to_delete) {
            if !self.references.has_expired(&file)
                && let Some(reason) = orphan_rules.reason_to_keep(&file)
            {
                self.kept.add(file.path, reason);
            } else {
                self.to_delete.push(file);
            }
        }
        Ok(())
    }
}

/// Hidden files and folders belong to others, unless they hold partitions or changes. So does
/// Iceberg's `metadata`.
fn visible_names(config: &TableConfiguration) -> NameFilter {
    let partition_folders = PartitionFolders::new(config);
    Arc::new(move |name| {
        let is_hidden = name.starts_with(['_', '.']) || name == "metadata";
        !is_hidden || name == CHANGE_DIRECTORY || partition_folders.matches(name)
    })
}

/// The file as a listing would show it, if it exists.
async fn look_up(file: Object, path: String) -> Result<Option<FileEntry>> {
    Ok(file.head().await?.map(|entry| FileEntry { path, ..entry }))
}
