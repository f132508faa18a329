//! Keeps row ids unique through a RESTORE.
//!
//! Dropping row tracking forgets the high-water mark, so a later enabling hands out the same ids
//! again. No id from before a drop may come back.

use std::collections::HashMap;

use futures::TryStreamExt;

use crate::error::{Result, bail};
use crate::ops::job::Job;
use crate::protocol::actions::{Add, Remove};
use crate::protocol::features::ROW_TRACKING;
use crate::protocol::paths::TableRoot;
use crate::snapshot::Snapshot;

#[derive(Clone, Copy)]
struct FileRowIds {
    base_row_id: i64,
    default_row_commit_version: Option<i64>,
}

/// The row ids of the files that were removed after the restored version, and after the last drop.
#[derive(Default)]
pub struct LaterRowIds {
    by_path: HashMap<String, FileRowIds>,
}

impl LaterRowIds {
    /// Fails if `target` has row ids, and the table has dropped them since.
    pub async fn read(job: &Job, target: &Snapshot, latest: &Snapshot) -> Result<Self> {
        let mut later = Self::default();
        let has_row_ids = target.config().protocol.supports(ROW_TRACKING);
        if !has_row_ids && !latest.config().assigns_row_ids() {
            return Ok(later);
        }
        let snapshots = &job.handle.snapshots;
        let mut commits = snapshots.commits(target.version() + 1, latest.version());
        while let Some(commit) = commits.try_next().await? {
            later.record(&commit.actions.removes, &latest.storage().root);
            if let Some(protocol) = &commit.actions.protocol
                && !protocol.supports(ROW_TRACKING)
            {
                if has_row_ids {
                    bail!(
                        Unsupported,
                        "that version has row ids, which the table lost when it dropped \
                         {ROW_TRACKING} in version {}",
                        commit.version
                    );
                }
                later.by_path.clear();
            }
        }
        Ok(later)
    }

    /// A returning file that got row ids after the restored version keeps them.
    pub fn give_to(mut self, returning: &mut [Add], leaving: &[Remove], latest: &Snapshot) {
        if !latest.config().assigns_row_ids() {
            return;
        }
        let root = &latest.storage().root;
        self.record(leaving, root);
        for add in returning.iter_mut().filter(|add| add.base_row_id.is_none()) {
            if let Some(ids) = self.by_path.get(root.identity(&add.path).as_ref()) {
                add.base_row_id = Some(ids.base_row_id);
                add.default_row_commit_version = ids.default_row_commit_version;
            }
        }
    }

    fn record(&mut self, removes: &[Remove], root: &TableRoot) {
        for remove in removes {
            if let Some(base_row_id) = remove.base_row_id {
                let ids = FileRowIds {
                    base_row_id,
                    default_row_commit_version: remove.default_row_commit_version,
                };
                let path = root.identity(&remove.path).into_owned();
                self.by_path.insert(path, ids);
            }
        }
    }
}
