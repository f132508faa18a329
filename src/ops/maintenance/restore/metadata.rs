//! The table configuration that RESTORE commits: the old one, except for what may never go back.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::error::Result;
use crate::protocol::schema::{self, Field};
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::{features, properties};

const IN_COMMIT_TIMESTAMP_PROPERTIES: [&str; 3] = [
    properties::IN_COMMIT_TIMESTAMPS,
    properties::IN_COMMIT_ENABLEMENT_TIMESTAMP,
    properties::IN_COMMIT_ENABLEMENT_VERSION,
];

/// The `old` metadata, with the features of both protocols, and with the counters that keep ids
/// unique not set back.
pub fn restored_config(
    old: &TableConfiguration,
    current: &TableConfiguration,
) -> Result<Arc<TableConfiguration>> {
    let mut protocol = current.protocol.clone();
    let current_features = current.protocol.features();
    for feature in old.protocol.features() {
        if !current_features.contains(&feature) {
            protocol.add_feature(feature)?;
        }
    }
    protocol.check_partitioning(&old.metadata.partition_columns)?;

    let mut metadata = old.metadata.clone();
    metadata.id.clone_from(&current.metadata.id);
    keep_managed_properties(&mut metadata.configuration, current);

    let mut fields = old.fields.clone();
    for field in fields.iter_mut().filter(|field| field.is_identity()) {
        let physical_name = field.physical_name(old.mapping);
        let current_field = current
            .fields
            .iter()
            .find(|candidate| candidate.physical_name(current.mapping) == physical_name);
        keep_high_water_mark(field, current_field);
    }
    // The old text may have inert metadata, to which a higher protocol would give effect.
    let woken = TableConfiguration::new(protocol.clone(), metadata.clone(), current.time_zone)?;
    if fields != woken.fields {
        metadata.schema_string = Some(schema::serialize(&fields));
    }
    TableConfiguration::new(protocol, metadata, current.time_zone).map(Arc::new)
}

/// Gives the properties that the table maintains itself their current values.
///
/// In-commit timestamps also stay on or off as they are, or time travel would misread the versions
/// in between.
fn keep_managed_properties(restored: &mut BTreeMap<String, String>, current: &TableConfiguration) {
    let supports_timestamps = current.protocol.supports(features::IN_COMMIT_TIMESTAMP);
    let keys = properties::MANAGED
        .into_iter()
        .chain([properties::IN_COMMIT_TIMESTAMPS]);
    for key in keys {
        if let Some(value) = current.metadata.configuration.get(key) {
            restored.insert(key.to_owned(), value.clone());
        } else if supports_timestamps && IN_COMMIT_TIMESTAMP_PROPERTIES.contains(&key) {
            restored.remove(key);
        }
    }
}

/// Gives an identity column whichever high-water mark is further along its step, so that no value
/// is issued twice.
fn keep_high_water_mark(restored: &mut Field, current: Option<&Field>) {
    let direction = restored
        .metadata_i64(schema::IDENTITY_STEP)
        .unwrap_or(1)
        .signum();
    let old_mark = restored.metadata_i64(schema::IDENTITY_HIGH_WATER_MARK);
    let current_mark =
        current.and_then(|field| field.metadata_i64(schema::IDENTITY_HIGH_WATER_MARK));
    let furthest = [old_mark, current_mark]
        .into_iter()
        .flatten()
        .max_by_key(|mark| i128::from(*mark) * i128::from(direction));
    if let Some(mark) = furthest {
        restored
            .metadata
            .insert(schema::IDENTITY_HIGH_WATER_MARK.into(), mark.into());
    }
}
