//! Which features can be dropped, and the commit that takes one out of the protocol.

use std::sync::Arc;

use futures::TryStreamExt;

use crate::error::{Result, bail};
use crate::log::file_batch::WithStats;
use crate::ops::job::Job;
use crate::ops::retry::{Attempt, Retryable};
use crate::protocol::actions::{Add, DomainMetadata};
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::{features, properties};
use crate::snapshot::Snapshot;
use crate::storage::staging::Staging;
use crate::transaction::read_set::{ReadPredicate, ReadSet};
use crate::transaction::{Committed, PendingCommit, ROW_TRACKING_DOMAIN};

const DROPPABLE: [&str; 8] = [
    features::CHECK_CONSTRAINTS,
    features::DELETION_VECTORS,
    features::DOMAIN_METADATA,
    features::IN_COMMIT_TIMESTAMP,
    features::MATERIALIZE_PARTITIONS,
    features::ROW_TRACKING,
    features::V2_CHECKPOINT,
    features::VACUUM_PROTOCOL_CHECK,
];

/// The properties that go with a feature.
fn properties_of(feature: &str) -> &'static [&'static str] {
    match feature {
        features::DELETION_VECTORS => &[properties::DELETION_VECTORS],
        features::IN_COMMIT_TIMESTAMP => &[
            properties::IN_COMMIT_TIMESTAMPS,
            properties::IN_COMMIT_ENABLEMENT_TIMESTAMP,
            properties::IN_COMMIT_ENABLEMENT_VERSION,
        ],
        features::MATERIALIZE_PARTITIONS => &["delta.enableMaterializePartitionColumnsFeature"],
        features::ROW_TRACKING => &[
            properties::ROW_TRACKING,
            properties::ROW_TRACKING_SUSPENDED,
            properties::ROW_ID_COLUMN,
            properties::ROW_COMMIT_VERSION_COLUMN,
        ],
        _ => &[],
    }
}

/// The feature of the table that a user means by `name`, in any case, if it can be dropped.
pub fn find_feature(name: &str, config: &TableConfiguration) -> Result<&'static str> {
    let is_named = |feature: &&str| feature.eq_ignore_ascii_case(name);
    let present = config.protocol.features();
    if !present.iter().any(is_named) {
        bail!(
            InvalidInput,
            "the table does not have the feature {name}; it has ({})",
            present.join(", ")
        );
    }
    let Some(feature) = DROPPABLE.into_iter().find(is_named) else {
        bail!(
            Unsupported,
            "the feature {name} cannot be dropped; these can: {}",
            DROPPABLE.join(", ")
        );
    };
    Ok(feature)
}

/// Fails if the table needs `feature` for something that its owner must give up first.
pub fn check_droppable(feature: &str, config: &TableConfiguration) -> Result<()> {
    let dependents = config.protocol.dependents(feature);
    if !dependents.is_empty() {
        bail!(
            InvalidInput,
            "{feature} cannot be dropped while the table has {}",
            dependents.join(" and ")
        );
    }
    if feature == features::CHECK_CONSTRAINTS
        && let Some((name, _)) = config.properties().constraints().next()
    {
        bail!(
            InvalidInput,
            "{feature} cannot be dropped while the table has the constraint {name}"
        );
    }
    Ok(())
}

pub async fn has_deletion_vectors(snapshot: &Snapshot) -> Result<bool> {
    let mut batches = snapshot.live_adds(WithStats::No);
    while let Some(adds) = batches.try_next().await? {
        if adds.iter().any(|add| add.deletion_vector.is_some()) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The commit that drops a feature.
pub struct Downgrade {
    pub feature: &'static str,
}

impl Downgrade {
    fn downgraded_config(&self, old: &TableConfiguration) -> Result<TableConfiguration> {
        let mut protocol = old.protocol.clone();
        if features::is_reader_feature(self.feature) {
            protocol.add_feature(features::CHECKPOINT_PROTECTION)?;
        }
        let mut metadata = old.metadata.clone();
        for property in properties_of(self.feature) {
            let configuration = &mut metadata.configuration;
            configuration.retain(|key, _| !key.eq_ignore_ascii_case(property));
        }
        TableConfiguration::new(protocol.without(self.feature), metadata, old.time_zone)
    }

    /// Whether another writer has undone the preparation.
    async fn is_still_used(&self, snapshot: &Snapshot) -> Result<bool> {
        match self.feature {
            features::DELETION_VECTORS => has_deletion_vectors(snapshot).await,
            features::V2_CHECKPOINT => snapshot.config().properties().uses_v2_checkpoints(),
            _ => Ok(false),
        }
    }
}

impl Retryable for Downgrade {
    type Report = Committed;

    async fn attempt(&mut self, job: &Job, _: &Staging) -> Result<Attempt<Committed>> {
        let snapshot = job.writable_snapshot().await?;
        let feature = find_feature(self.feature, snapshot.config())?;
        check_droppable(feature, snapshot.config())?;
        if self.is_still_used(&snapshot).await? {
            bail!(
                Conflict,
                "another writer has used {feature} while it was being dropped; drop it again"
            );
        }
        let config = Arc::new(self.downgraded_config(snapshot.config())?);
        let mut commit = PendingCommit::new(Some(&snapshot), &config, "DROP FEATURE");
        commit.set_parameter("featureName", feature);
        commit.set_parameter("truncateHistory", false);
        match feature {
            // A concurrent RESTORE may bring deletion vectors back.
            features::DELETION_VECTORS => commit.read_set.predicate = ReadPredicate::Everything,
            features::DOMAIN_METADATA => {
                commit.actions.domain_metadata = snapshot.domains().values().map(removal).collect();
            }
            features::ROW_TRACKING => remove_row_ids(&snapshot, &mut commit).await?,
            _ => {}
        }
        let outcome = job.try_commit(commit).await?;
        Ok(Attempt::from_outcome(outcome, |committed| committed))
    }
}

fn removal(domain: &DomainMetadata) -> DomainMetadata {
    DomainMetadata {
        removed: true,
        ..domain.clone()
    }
}

/// Adds each file again without its row ids, which would clash with those of a later enabling.
async fn remove_row_ids(snapshot: &Snapshot, commit: &mut PendingCommit) -> Result<()> {
    let adds = snapshot.checked_adds().await?;
    commit.read_set = ReadSet::new(ReadPredicate::Everything, &adds, &snapshot.storage().root);
    for add in adds {
        if add.base_row_id.is_some() || add.default_row_commit_version.is_some() {
            commit.actions.adds.push(Add {
                base_row_id: None,
                default_row_commit_version: None,
                data_change: false,
                ..add
            });
        }
    }
    let high_water_mark = snapshot.domains().get(ROW_TRACKING_DOMAIN);
    commit.actions.domain_metadata = high_water_mark.map(removal).into_iter().collect();
    Ok(())
}
