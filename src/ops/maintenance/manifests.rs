//! GENERATE: writes the symlink manifests of the latest version.
//!
//! It replaces each partition's manifest, and deletes those of partitions that have no files. It
//! commits nothing. It refuses a table with column mapping or deletion vectors, before it writes.

use serde::Serialize;

use crate::error::Result;
use crate::ops::job::Job;
use crate::snapshot::symlink_manifests::ManifestScope;
use crate::transaction::manifest_upkeep::update_manifests;

/// What generating symlink manifests did.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ManifestReport {
    /// The version that the manifests describe.
    pub version: u64,
    /// One for each partition, or one for a table without partitions.
    pub manifests_written: u64,
    /// Those of partitions that have become empty.
    pub manifests_deleted: u64,
    /// The data files that the manifests name.
    pub files_listed: u64,
}

/// Writes symlink manifests. See [`Table::generate_manifests`](crate::Table::generate_manifests).
#[must_use = "an operation does nothing until it is awaited"]
pub struct GenerateManifests {
    job: Job,
}

operation!(GenerateManifests => ManifestReport);

impl GenerateManifests {
    pub(crate) fn new(job: Job) -> Self {
        Self { job }
    }

    async fn run(self) -> Result<ManifestReport> {
        let job = &self.job;
        let update = update_manifests(&job.handle, &ManifestScope::All, &job.progress).await?;
        Ok(ManifestReport {
            version: update.version,
            manifests_written: update.manifests.manifest_count(),
            manifests_deleted: update.deleted,
            files_listed: update.manifests.data_file_count(),
        })
    }
}
