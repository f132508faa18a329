//! Clones, side files, checkpoints and features, in the form that Spark needs them.

use alluvium::Table;

use crate::lake::*;

/// A handle on the folder `name`, beside the table `t`.
fn beside(lake: &Lake, name: &str) -> Table {
    lake.options.table(lake.folder.path().join(name)).unwrap()
}

mod compaction;
mod deep_clone;
mod drop_feature;
mod hadoop_checksums;
mod iceberg;
mod manifests;
mod previews;
mod shallow_clone;
mod sidecars;
