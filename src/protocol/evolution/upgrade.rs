//! The protocol that an edited table needs.

use super::ConfigurationEdit;
use crate::error::{Result, bail};
use crate::protocol::features::{
    self, COLUMN_MAPPING_READER_VERSION, Protocol, TABLE_FEATURES_READER_VERSION,
    TABLE_FEATURES_WRITER_VERSION,
};
use crate::protocol::properties::{self, Properties};
use crate::protocol::schema::{self, ColumnMappingMode, DataType, Field};

/// For each legacy writer version, a feature that raises a protocol to it.
const LEGACY_WRITER_VERSIONS: [(i32, &str); 5] = [
    (2, features::INVARIANTS),
    (3, features::CHECK_CONSTRAINTS),
    (4, features::CHANGE_DATA_FEED),
    (5, features::COLUMN_MAPPING),
    (6, features::IDENTITY_COLUMNS),
];

impl ConfigurationEdit {
    /// The old protocol, raised for the features in use and to the versions that the user asked
    /// for.
    pub(super) fn upgrade_protocol(&mut self) -> Result<Protocol> {
        let reader_version = self.take_requested_version(properties::MIN_READER_VERSION);
        let writer_version = self.take_requested_version(properties::MIN_WRITER_VERSION);
        let mut wanted = required_features(&self.fields, self.properties())?;
        wanted.extend(self.features.iter().map(String::as_str));
        let mut protocol = match &self.base {
            Some(base) => base.protocol.clone(),
            None => Protocol::lowest(&wanted)?,
        };
        for feature in wanted {
            protocol.add_feature(feature)?;
        }
        raise_to_versions(&mut protocol, reader_version?, writer_version?)?;
        Ok(protocol)
    }

    /// A version is asked for by a property, but stored only in the protocol.
    fn take_requested_version(&mut self, key: &str) -> Result<i64> {
        let version = self.properties().number(key)?;
        self.metadata.configuration.remove(key);
        Ok(version.unwrap_or(1))
    }
}

fn raise_to_versions(
    protocol: &mut Protocol,
    reader_version: i64,
    writer_version: i64,
) -> Result<()> {
    let reader_version = checked_version(reader_version, TABLE_FEATURES_READER_VERSION)?;
    let writer_version = checked_version(writer_version, TABLE_FEATURES_WRITER_VERSION)?;
    if writer_version < TABLE_FEATURES_WRITER_VERSION {
        for (version, feature) in LEGACY_WRITER_VERSIONS {
            if version <= writer_version {
                protocol.add_feature(feature)?;
            }
        }
    }
    match reader_version {
        TABLE_FEATURES_READER_VERSION => protocol.list_reader_features(),
        COLUMN_MAPPING_READER_VERSION => protocol.add_feature(features::COLUMN_MAPPING)?,
        _ => {}
    }
    if writer_version == TABLE_FEATURES_WRITER_VERSION {
        protocol.list_writer_features();
    }
    Ok(())
}

fn checked_version(version: i64, max_version: i32) -> Result<i32> {
    match i32::try_from(version) {
        Ok(version) if (1..=max_version).contains(&version) => Ok(version),
        _ => bail!(
            Unsupported,
            "protocol versions run from 1 to {TABLE_FEATURES_READER_VERSION} for readers \
             and from 1 to {TABLE_FEATURES_WRITER_VERSION} for writers"
        ),
    }
}

/// The features that a schema and properties put to use, in the order in which a protocol lists
/// them.
fn required_features(
    fields: &[Field],
    table_properties: Properties<'_>,
) -> Result<Vec<&'static str>> {
    let enabled = |key: &str| table_properties.is_enabled(key);
    let has_key = |key: &str| schema::any_field(fields, &|field| field.metadata.contains_key(key));
    let has_type = |wanted: DataType| {
        fields
            .iter()
            .any(|field| field.data_type.any(&|inner| *inner == wanted))
    };
    let has_invariants =
        has_key(schema::INVARIANTS) || schema::any_field(fields, &|field| !field.nullable);
    let has_constraints = table_properties.constraints().next().is_some();
    let maps_columns = table_properties.column_mapping_mode()? != ColumnMappingMode::None;
    let has_identity = fields.iter().any(Field::is_identity);
    let has_v2_checkpoints = table_properties.uses_v2_checkpoints()?;
    let widens_types = enabled(properties::TYPE_WIDENING) || has_key(schema::TYPE_CHANGES);
    let usage = [
        (features::APPEND_ONLY, enabled(properties::APPEND_ONLY)),
        (features::INVARIANTS, has_invariants),
        (features::CHECK_CONSTRAINTS, has_constraints),
        (features::CHANGE_DATA_FEED, enabled(properties::CHANGE_FEED)),
        (
            features::GENERATED_COLUMNS,
            has_key(schema::GENERATION_EXPRESSION),
        ),
        (features::COLUMN_MAPPING, maps_columns),
        (features::IDENTITY_COLUMNS, has_identity),
        (features::COLUMN_DEFAULTS, has_key(schema::CURRENT_DEFAULT)),
        (
            features::DELETION_VECTORS,
            enabled(properties::DELETION_VECTORS),
        ),
        (features::ROW_TRACKING, enabled(properties::ROW_TRACKING)),
        (features::TIMESTAMP_NTZ, has_type(DataType::TimestampNtz)),
        (features::V2_CHECKPOINT, has_v2_checkpoints),
        (
            features::IN_COMMIT_TIMESTAMP,
            enabled(properties::IN_COMMIT_TIMESTAMPS),
        ),
        (features::TYPE_WIDENING, widens_types),
        (features::VARIANT_TYPE, has_type(DataType::Variant)),
        (
            features::VARIANT_SHREDDING,
            enabled(properties::VARIANT_SHREDDING),
        ),
    ];
    Ok(usage
        .into_iter()
        .filter_map(|(feature, is_used)| is_used.then_some(feature))
        .collect())
}
