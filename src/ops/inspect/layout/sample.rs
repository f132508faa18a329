//! The files from which a layout's skipping is estimated, by partition.

use std::collections::HashMap;
use std::sync::Arc;

use crate::error::Result;
use crate::log::file_batch::FileBatch;
use crate::ops::maintenance::optimize::task::{live_fraction, normalized_partition};
use crate::protocol::actions::Add;
use crate::protocol::string_map::StringMap;
use crate::protocol::table_config::TableConfiguration;

/// Counts over all the files of one partition.
#[derive(Default)]
pub struct PartitionSize {
    pub small_files: u64,
    live_bytes: u64,
}

impl PartitionSize {
    pub fn add(&mut self, file: &Add, target_bytes: u64) {
        let live_bytes = (file.bytes() as f64 * live_fraction(file)) as u64;
        self.live_bytes = self.live_bytes.saturating_add(live_bytes);
        self.small_files += u64::from(file.bytes() < target_bytes / 2);
    }
}

/// Some of a table's files.
pub struct FileSample {
    pub config: Arc<TableConfiguration>,
    pub adds: Vec<Add>,
    /// The same files, in columns.
    pub batch: FileBatch,
    pub partitions: Vec<SampledPartition>,
}

pub struct SampledPartition {
    /// The positions of its files in the sample.
    pub files: Vec<usize>,
    /// How many files a Z-order would make of the whole partition.
    pub files_if_ordered: u64,
}

impl FileSample {
    /// Blocks.
    pub fn new(
        config: Arc<TableConfiguration>,
        adds: Vec<Add>,
        sizes: &HashMap<StringMap, PartitionSize>,
        target_bytes: u64,
    ) -> Result<Self> {
        let mut positions = HashMap::<_, Vec<_>>::new();
        for (position, add) in adds.iter().enumerate() {
            let partition = normalized_partition(add, &config);
            positions.entry(partition).or_default().push(position);
        }
        let mut partitions = Vec::new();
        for (partition, files) in positions {
            let live_bytes = sizes.get(&partition).map_or(0, |size| size.live_bytes);
            partitions.push(SampledPartition {
                files,
                files_if_ordered: live_bytes.div_ceil(target_bytes).max(1),
            });
        }
        // In the log's order, so that sums of floats repeat.
        partitions.sort_by_key(|partition| partition.files[0]);
        Ok(Self {
            batch: FileBatch::from_adds(adds.iter())?,
            config,
            adds,
            partitions,
        })
    }
}
