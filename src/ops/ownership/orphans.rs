//! Tells the files that a failed writer left from other files that the log does not name.

use std::collections::HashSet;

use super::kept::KeepReason;
use super::names::{
    DEFAULT_RANDOM_PREFIX_LENGTH, PartitionFolders, is_random_prefix, is_writer_file_name,
};
use super::other_tables::partitioned_outer_table;
use super::preexisting::read_preexisting_paths;
use crate::error::Result;
use crate::log::listing::{Listing, commit_path};
use crate::protocol::schema::ColumnMappingMode;
use crate::snapshot::Snapshot;
use crate::storage::FileEntry;
use crate::write::layout::CHANGE_DIRECTORY;

/// The operating system stamps files from a clock that lags by up to a tick, while a commit is
/// stamped exactly.
const FILE_TIME_LAG_MILLIS: i64 = 20;

/// What a file must look like to be an orphan of one table.
pub struct OrphanRules {
    /// Files last written up to this time were there before the table.
    table_created_at: i64,
    preexisting_paths: HashSet<String>,
    partition_folders: PartitionFolders,
    random_prefix_length: usize,
    /// Whether data files go into random folders. Deletion vectors may do so in any table.
    has_random_prefixes: bool,
    /// Whether another table's writers also write into this table's folder.
    is_in_outer_table: bool,
}

impl OrphanRules {
    pub async fn load(snapshot: &Snapshot) -> Result<Self> {
        let storage = snapshot.storage();
        let config = snapshot.config();
        let random_prefix_length = config
            .properties()
            .get("delta.randomPrefixLength")
            .and_then(|text| text.parse().ok())
            .unwrap_or(DEFAULT_RANDOM_PREFIX_LENGTH);
        Ok(Self {
            table_created_at: creation_time(snapshot).await?,
            preexisting_paths: read_preexisting_paths(storage).await?,
            partition_folders: PartitionFolders::new(config),
            random_prefix_length,
            has_random_prefixes: config.mapping != ColumnMappingMode::None
                || config
                    .properties()
                    .is_enabled("delta.randomizeFilePrefixes"),
            is_in_outer_table: partitioned_outer_table(storage).await?.is_some(),
        })
    }

    /// Why a file that the log does not name must stay; `None` if one of this table's writers left
    /// it.
    pub fn reason_to_keep(&self, file: &FileEntry) -> Option<KeepReason> {
        if !is_writer_file_name(file.name()) || !self.is_in_writer_folder(file) {
            Some(KeepReason::NotFromAWriter)
        } else if file.modified <= self.table_created_at
            || self.preexisting_paths.contains(&file.path)
        {
            Some(KeepReason::OlderThanTable)
        } else if self.is_in_outer_table {
            Some(KeepReason::InOuterTable)
        } else {
            None
        }
    }

    /// Writers use the root, partition folders or one random folder, and the same below
    /// `_change_data`.
    fn is_in_writer_folder(&self, file: &FileEntry) -> bool {
        let innermost_first: Vec<&str> = file.path.rsplit('/').skip(1).collect();
        let folders = innermost_first
            .strip_suffix(&[CHANGE_DIRECTORY])
            .unwrap_or(&innermost_first);
        match folders {
            [folder] if is_random_prefix(folder, self.random_prefix_length) => {
                let is_deletion_vector = file.path.ends_with(".bin");
                self.has_random_prefixes || is_deletion_vector
            }
            _ => folders
                .iter()
                .all(|folder| self.partition_folders.matches(folder)),
        }
    }
}

/// The later of the creator's time and the store's, as either clock may be behind.
///
/// With neither, it is the time of the oldest log file.
async fn creation_time(snapshot: &Snapshot) -> Result<i64> {
    let storage = snapshot.storage();
    let first_commit = storage.object(&commit_path(0)).head().await?;
    let store_time = first_commit.map(|file| file.modified - FILE_TIME_LAG_MILLIS);
    let creator_time = snapshot.config().metadata.created_time;
    if let Some(time) = [store_time, creator_time].into_iter().flatten().max() {
        return Ok(time);
    }
    let listing = Listing::read_with_metadata(storage, 0).await?;
    let oldest = listing.entries.iter().map(|file| file.modified).min();
    Ok(oldest.unwrap_or(i64::MAX))
}
