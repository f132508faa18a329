//! Protocol versions and table features: what a table demands, and what this library supports.

use serde::{Deserialize, Serialize};

use crate::error::{Result, bail};

pub const APPEND_ONLY: &str = "appendOnly";
pub const INVARIANTS: &str = "invariants";
pub const CHECK_CONSTRAINTS: &str = "checkConstraints";
pub const CHANGE_DATA_FEED: &str = "changeDataFeed";
pub const GENERATED_COLUMNS: &str = "generatedColumns";
pub const COLUMN_MAPPING: &str = "columnMapping";
pub const IDENTITY_COLUMNS: &str = "identityColumns";
pub const COLUMN_DEFAULTS: &str = "allowColumnDefaults";
pub const DELETION_VECTORS: &str = "deletionVectors";
pub const ROW_TRACKING: &str = "rowTracking";
pub const TIMESTAMP_NTZ: &str = "timestampNtz";
pub const DOMAIN_METADATA: &str = "domainMetadata";
pub const V2_CHECKPOINT: &str = "v2Checkpoint";
pub const CLUSTERING: &str = "clustering";
pub const IN_COMMIT_TIMESTAMP: &str = "inCommitTimestamp";
pub const TYPE_WIDENING: &str = "typeWidening";
pub const VARIANT_TYPE: &str = "variantType";
pub const VARIANT_SHREDDING: &str = "variantShredding";
pub const MATERIALIZE_PARTITIONS: &str = "materializePartitionColumns";
pub const CHECKPOINT_PROTECTION: &str = "checkpointProtection";
pub const VACUUM_PROTOCOL_CHECK: &str = "vacuumProtocolCheck";
pub const ICEBERG_COMPAT_V2: &str = "icebergCompatV2";
const COLLATIONS: &str = "collations";
pub const TYPE_WIDENING_PREVIEW: &str = "typeWidening-preview";
/// Not the same feature as its final form: its properties have other names.
pub const IN_COMMIT_TIMESTAMP_PREVIEW: &str = "inCommitTimestamp-preview";
/// The property that puts [`IN_COMMIT_TIMESTAMP_PREVIEW`] to use.
pub const ENABLE_TIMESTAMP_PREVIEW: &str = "delta.enableInCommitTimestamps-preview";

/// The property that gives the version before which [`CHECKPOINT_PROTECTION`] holds.
pub const PROTECTED_BEFORE_VERSION: &str = "delta.requireCheckpointProtectionBeforeVersion";

/// The earlier names that stand for a final one. Any other preview is a feature of its own.
const EARLIER_NAMES: [(&str, &str); 5] = [
    (TYPE_WIDENING_PREVIEW, TYPE_WIDENING),
    ("variantType-preview", VARIANT_TYPE),
    ("variantShredding-preview", VARIANT_SHREDDING),
    ("collations-preview", COLLATIONS),
    ("timestampWithoutTimezone", TIMESTAMP_NTZ),
];

/// The reader version that implies column mapping.
pub const COLUMN_MAPPING_READER_VERSION: i32 = 2;
/// The lowest writer version that implies column mapping.
const COLUMN_MAPPING_WRITER_VERSION: i32 = 5;
/// The reader version that lists its features. There is none higher.
pub const TABLE_FEATURES_READER_VERSION: i32 = 3;
/// The writer version that lists its features. There is none higher.
pub const TABLE_FEATURES_WRITER_VERSION: i32 = 7;

/// Who must understand a feature.
#[derive(Clone, Copy, PartialEq)]
enum FeatureKind {
    WriterOnly,
    ReaderWriter,
}

struct TableFeature {
    name: &'static str,
    kind: FeatureKind,
    /// The lowest writer version that can have the feature.
    writer_version: i32,
    requires: Option<&'static str>,
}

impl TableFeature {
    /// A feature that a protocol has only if it lists it.
    const fn listed(name: &'static str, kind: FeatureKind) -> Self {
        Self::legacy(name, kind, TABLE_FEATURES_WRITER_VERSION)
    }

    /// A feature from before table features, which the writer versions from `writer_version` to 6
    /// imply.
    const fn legacy(name: &'static str, kind: FeatureKind, writer_version: i32) -> Self {
        Self {
            name,
            kind,
            writer_version,
            requires: None,
        }
    }

    const fn requiring(mut self, feature: &'static str) -> Self {
        self.requires = Some(feature);
        self
    }

    fn is_legacy(&self) -> bool {
        self.writer_version < TABLE_FEATURES_WRITER_VERSION
    }
}

/// The features that we read and write.
const SUPPORTED: [TableFeature; 22] = {
    use FeatureKind::{ReaderWriter, WriterOnly};
    [
        TableFeature::legacy(APPEND_ONLY, WriterOnly, 2),
        TableFeature::legacy(INVARIANTS, WriterOnly, 2),
        TableFeature::legacy(CHECK_CONSTRAINTS, WriterOnly, 3),
        TableFeature::legacy(CHANGE_DATA_FEED, WriterOnly, 4),
        TableFeature::legacy(GENERATED_COLUMNS, WriterOnly, 4),
        TableFeature::legacy(COLUMN_MAPPING, ReaderWriter, COLUMN_MAPPING_WRITER_VERSION),
        TableFeature::legacy(IDENTITY_COLUMNS, WriterOnly, 6),
        TableFeature::listed(COLUMN_DEFAULTS, WriterOnly),
        TableFeature::listed(DELETION_VECTORS, ReaderWriter),
        TableFeature::listed(DOMAIN_METADATA, WriterOnly),
        TableFeature::listed(ROW_TRACKING, WriterOnly).requiring(DOMAIN_METADATA),
        TableFeature::listed(CLUSTERING, WriterOnly).requiring(DOMAIN_METADATA),
        TableFeature::listed(TIMESTAMP_NTZ, ReaderWriter),
        TableFeature::listed(V2_CHECKPOINT, ReaderWriter),
        TableFeature::listed(VACUUM_PROTOCOL_CHECK, ReaderWriter),
        TableFeature::listed(IN_COMMIT_TIMESTAMP, WriterOnly),
        TableFeature::listed(TYPE_WIDENING, ReaderWriter),
        TableFeature::listed(VARIANT_TYPE, ReaderWriter),
        TableFeature::listed(VARIANT_SHREDDING, ReaderWriter).requiring(VARIANT_TYPE),
        TableFeature::listed(MATERIALIZE_PARTITIONS, WriterOnly),
        TableFeature::listed(CHECKPOINT_PROTECTION, WriterOnly),
        TableFeature::listed(ICEBERG_COMPAT_V2, WriterOnly).requiring(COLUMN_MAPPING),
    ]
};

/// For a writer feature that we do not implement, but that constrains only commits: the property
/// without which it constrains nothing.
fn enabling_property(name: &str) -> Option<&'static str> {
    Some(match name {
        "icebergCompatV1" => "delta.enableIcebergCompatV1",
        "icebergCompatV3" => "delta.enableIcebergCompatV3",
        "icebergWriterCompatV1" => "delta.enableIcebergWriterCompatV1",
        "icebergWriterCompatV3" => "delta.enableIcebergWriterCompatV3",
        IN_COMMIT_TIMESTAMP_PREVIEW => ENABLE_TIMESTAMP_PREVIEW,
        _ => return None,
    })
}

/// A feature's final name, given that or its preview name.
fn stable_name(name: &str) -> &str {
    let renamed = EARLIER_NAMES.iter().find(|(earlier, _)| *earlier == name);
    renamed.map_or(name, |(_, stable)| stable)
}

fn find_supported(name: &str) -> Option<&'static TableFeature> {
    SUPPORTED
        .iter()
        .find(|feature| feature.name == stable_name(name))
}

/// Whether readers must understand the feature too.
pub fn is_reader_feature(name: &str) -> bool {
    find_supported(name).is_some_and(|feature| feature.kind == FeatureKind::ReaderWriter)
}

/// The reader version that goes with a writer version from before table features.
fn legacy_reader_version(writer_version: i32) -> i32 {
    if writer_version >= COLUMN_MAPPING_WRITER_VERSION {
        COLUMN_MAPPING_READER_VERSION
    } else {
        1
    }
}

/// The `protocol` action: what a reader and a writer of the table must understand.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Protocol {
    pub min_reader_version: i32,
    pub min_writer_version: i32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reader_features: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub writer_features: Option<Vec<String>>,
}

impl Default for Protocol {
    fn default() -> Self {
        Self {
            min_reader_version: 1,
            min_writer_version: 2,
            reader_features: None,
            writer_features: None,
        }
    }
}

impl Protocol {
    /// Every feature of the table, listed or implied by its versions.
    pub fn features(&self) -> Vec<&str> {
        let listed = self
            .writer_features
            .iter()
            .chain(&self.reader_features)
            .flatten()
            .map(String::as_str);
        let implied = SUPPORTED
            .iter()
            .filter(|feature| self.implies(feature))
            .map(|feature| feature.name);
        let mut names = Vec::new();
        for name in listed.chain(implied) {
            if !names.contains(&name) {
                names.push(name);
            }
        }
        names
    }

    fn has_legacy_writer_version(&self) -> bool {
        self.min_writer_version < TABLE_FEATURES_WRITER_VERSION
    }

    fn implies(&self, feature: &TableFeature) -> bool {
        let by_writer_version =
            self.has_legacy_writer_version() && feature.writer_version <= self.min_writer_version;
        let by_reader_version = feature.name == COLUMN_MAPPING
            && self.min_reader_version == COLUMN_MAPPING_READER_VERSION;
        by_writer_version || by_reader_version
    }

    /// Whether the table has this feature, under its final or its preview name. It need not be
    /// enabled.
    pub fn supports(&self, feature: &str) -> bool {
        self.features()
            .into_iter()
            .any(|name| stable_name(name) == feature)
    }

    /// Whether the table has a feature under exactly this name.
    pub fn lists(&self, name: &str) -> bool {
        self.features().contains(&name)
    }

    /// Fails if the table is both clustered and partitioned.
    pub fn check_partitioning(&self, columns: &[String]) -> Result<()> {
        if self.supports(CLUSTERING) && !columns.is_empty() {
            bail!(
                InvalidInput,
                "a table that has the clustering feature cannot be partitioned"
            );
        }
        Ok(())
    }

    /// Fails, naming the version or features, if we cannot read the table.
    pub fn check_readable(&self) -> Result<()> {
        let version = self.min_reader_version;
        if version > TABLE_FEATURES_READER_VERSION {
            bail!(
                Unsupported,
                "the table needs reader protocol version {version}; \
                 versions up to {TABLE_FEATURES_READER_VERSION} are supported"
            );
        }
        let listed = self.reader_features.iter().flatten();
        refuse_features(
            "reading",
            listed.filter(|name| find_supported(name).is_none()),
        )
    }

    /// Fails, naming the version or features, if we cannot write to the table.
    ///
    /// A few unsupported features are harmless unless their property is true, which `is_enabled`
    /// must tell.
    pub fn check_writable(&self, is_enabled: impl Fn(&str) -> bool) -> Result<()> {
        let version = self.min_writer_version;
        if version > TABLE_FEATURES_WRITER_VERSION {
            bail!(
                Unsupported,
                "the table needs writer protocol version {version}; \
                 versions up to {TABLE_FEATURES_WRITER_VERSION} are supported"
            );
        }
        let blocking = self
            .writer_features
            .iter()
            .flatten()
            .filter(|name| find_supported(stable_name(name)).is_none())
            // Strings are stored alike under any collation. Binding refuses to compare them.
            .filter(|name| stable_name(name) != COLLATIONS)
            .filter(|name| enabling_property(name).is_none_or(&is_enabled));
        refuse_features("writing to", blocking)
    }

    /// Raises the protocol as little as the feature `name` needs. Features that the old versions
    /// implied carry over.
    ///
    /// A preview is listed as such, since the engines that know it may not know its final name.
    pub fn add_feature(&mut self, name: &str) -> Result<()> {
        let ignoring_case = || {
            SUPPORTED
                .iter()
                .find(|feature| feature.name.eq_ignore_ascii_case(name))
        };
        let Some(feature) = find_supported(name).or_else(ignoring_case) else {
            bail!(Unsupported, "the table feature {name} is not supported");
        };
        if name.ends_with("-preview") {
            self.raise_for(feature, name);
        } else {
            self.raise_for(feature, feature.name);
        }
        Ok(())
    }

    fn raise_for(&mut self, feature: &TableFeature, spelling: &str) {
        if let Some(required) = feature.requires.and_then(find_supported) {
            self.raise_for(required, required.name);
        }
        let reader_version_suffices =
            feature.kind == FeatureKind::WriterOnly || self.min_reader_version > 1;
        if self.supports(feature.name) && reader_version_suffices {
            return;
        }
        if feature.is_legacy() && self.has_legacy_writer_version() {
            self.min_writer_version = self.min_writer_version.max(feature.writer_version);
            let reader_version = legacy_reader_version(self.min_writer_version);
            self.min_reader_version = self.min_reader_version.max(reader_version);
            return;
        }
        self.list_writer_features();
        let listed = self.writer_features.get_or_insert_default();
        if !listed.iter().any(|name| name == spelling) {
            listed.push(spelling.to_owned());
        }
        if feature.kind == FeatureKind::ReaderWriter {
            self.list_reader_features();
        }
    }

    /// Moves to writer version 7, and lists the features that the old versions implied.
    pub fn list_writer_features(&mut self) {
        self.writer_features = Some(self.features().into_iter().map(str::to_owned).collect());
        self.min_writer_version = TABLE_FEATURES_WRITER_VERSION;
    }

    /// Moves to reader version 3, which needs writer version 7.
    pub fn list_reader_features(&mut self) {
        self.list_writer_features();
        let listed = self.writer_features.iter().flatten();
        let reader_features = listed.filter(|name| is_reader_feature(name));
        self.reader_features = Some(reader_features.cloned().collect());
        self.min_reader_version = TABLE_FEATURES_READER_VERSION;
    }

    /// The table's features that cannot be without `feature`.
    pub fn dependents(&self, feature: &str) -> Vec<&str> {
        let mut names = self.features();
        names.retain(|name| match find_supported(name) {
            Some(known) => known.requires == Some(feature),
            None => *name == "icebergCompatV3" && feature == ROW_TRACKING,
        });
        names
    }

    /// The lowest protocol that has exactly the other features.
    pub fn without(&self, feature: &str) -> Self {
        let mut names = self.features();
        names.retain(|name| *name != feature);
        for version in 1..TABLE_FEATURES_WRITER_VERSION {
            let legacy = Self {
                min_reader_version: legacy_reader_version(version),
                min_writer_version: version,
                ..Self::default()
            };
            if legacy.features().len() == names.len() && names.iter().all(|name| legacy.lists(name))
            {
                return legacy;
            }
        }
        let mut protocol = Self {
            min_reader_version: 1,
            min_writer_version: TABLE_FEATURES_WRITER_VERSION,
            reader_features: None,
            writer_features: Some(names.iter().map(|name| (*name).to_owned()).collect()),
        };
        names.retain(|name| is_reader_feature(name));
        match names[..] {
            [] => {}
            [COLUMN_MAPPING] => protocol.min_reader_version = COLUMN_MAPPING_READER_VERSION,
            _ => protocol.list_reader_features(),
        }
        protocol
    }

    /// The lowest protocol for a new table with these features.
    pub fn lowest(features: &[&str]) -> Result<Self> {
        let (legacy, mut listed): (Vec<&str>, Vec<&str>) = features
            .iter()
            .partition(|name| find_supported(name).is_some_and(TableFeature::is_legacy));
        // A preview that is asked for stands for the final feature that a property implies.
        listed.sort_by_key(|name| !name.ends_with("-preview"));
        let mut protocol = Self::default();
        // Listed features go first, so that a legacy one does not drag in all that its version
        // implies.
        for name in listed.into_iter().chain(legacy) {
            protocol.add_feature(name)?;
        }
        Ok(protocol)
    }

    /// Gives feature lists to the versions that have them, and drops the empty ones that some
    /// writers put on others.
    pub fn normalized(mut self) -> Self {
        if self.min_reader_version == TABLE_FEATURES_READER_VERSION {
            self.reader_features.get_or_insert_default();
        } else {
            self.reader_features.take_if(|names| names.is_empty());
        }
        if self.min_writer_version == TABLE_FEATURES_WRITER_VERSION {
            self.writer_features.get_or_insert_default();
        } else {
            self.writer_features.take_if(|names| names.is_empty());
        }
        self
    }
}

fn refuse_features<'a>(access: &str, unsupported: impl Iterator<Item = &'a String>) -> Result<()> {
    let names: Vec<_> = unsupported.map(String::as_str).collect();
    if !names.is_empty() {
        bail!(
            Unsupported,
            "{access} this table needs a table feature that is not supported: {}",
            names.join(", ")
        );
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn versions(protocol: &Protocol) -> [i32; 2] {
        [protocol.min_reader_version, protocol.min_writer_version]
    }

    fn listing(reader_features: &[&str], writer_features: &[&str]) -> Protocol {
        let owned = |names: &[&str]| Some(names.iter().map(|name| name.to_string()).collect());
        Protocol {
            min_reader_version: 3,
            min_writer_version: 7,
            reader_features: owned(reader_features),
            writer_features: owned(writer_features),
        }
    }

    #[test]
    fn a_legacy_feature_needs_only_its_versions() {
        for (feature, expected) in [
            ("appendOnly", [1, 2]),
            ("invariants", [1, 2]),
            ("checkConstraints", [1, 3]),
            ("changeDataFeed", [1, 4]),
            ("generatedColumns", [1, 4]),
            ("columnMapping", [2, 5]),
            ("identityColumns", [2, 6]),
        ] {
            let protocol = Protocol::lowest(&[feature]).unwrap();
            assert_eq!(versions(&protocol), expected, "{feature}");
            assert!(protocol.supports(feature));
            assert!(protocol.reader_features.is_none() && protocol.writer_features.is_none());
        }
    }

    #[test]
    fn moving_to_table_features_keeps_the_implied_ones() {
        let mut protocol = Protocol::lowest(&["columnMapping"]).unwrap();
        protocol.add_feature("deletionVectors").unwrap();
        let writer_features = [
            "appendOnly",
            "invariants",
            "checkConstraints",
            "changeDataFeed",
            "generatedColumns",
            "columnMapping",
            "deletionVectors",
        ];
        assert_eq!(
            protocol,
            listing(&["columnMapping", "deletionVectors"], &writer_features)
        );
    }

    #[test]
    fn a_writer_feature_brings_what_it_requires_and_spares_readers() {
        let protocol = Protocol::lowest(&["changeDataFeed", "rowTracking"]).unwrap();
        assert_eq!(versions(&protocol), [1, 7]);
        assert_eq!(protocol.reader_features, None);
        assert!(protocol.supports("domainMetadata") && protocol.supports("changeDataFeed"));
        assert!(!protocol.supports("checkConstraints"));
    }

    #[test]
    fn unknown_features_are_refused_by_name() {
        let for_readers = listing(&["teleport"], &["teleport"]);
        assert!(
            for_readers
                .check_readable()
                .unwrap_err()
                .message()
                .contains("teleport")
        );
        let for_writers = listing(&[], &["teleport"]);
        assert!(for_writers.check_readable().is_ok());
        let error = for_writers.check_writable(|_| false).unwrap_err();
        assert!(error.message().contains("teleport"));
        assert!(Protocol::default().add_feature("teleport").is_err());
    }

    #[test]
    fn later_versions_are_refused() {
        let later = Protocol {
            min_reader_version: 4,
            min_writer_version: 8,
            ..listing(&[], &[])
        };
        assert!(later.check_readable().is_err());
        assert!(later.check_writable(|_| false).is_err());
    }

    #[test]
    fn iceberg_compatibility_blocks_writes_only_while_enabled() {
        let protocol = listing(&[], &["icebergCompatV1"]);
        let check_with = |enabled: &str| protocol.check_writable(|key| key == enabled);
        assert!(check_with("delta.enableIcebergCompatV1").is_err());
        assert!(check_with("delta.enableIcebergCompatV3").is_ok());
    }

    #[test]
    fn a_preview_name_stands_for_its_feature() {
        let protocol = listing(&["typeWidening-preview"], &["typeWidening-preview"]);
        assert!(protocol.check_readable().is_ok());
        assert!(protocol.supports("typeWidening"));
    }

    #[test]
    fn only_table_feature_versions_have_lists() {
        let legacy = Protocol {
            min_reader_version: 1,
            min_writer_version: 2,
            ..listing(&[], &[])
        };
        let json = serde_json::to_string(&legacy.normalized()).unwrap();
        assert_eq!(json, r#"{"minReaderVersion":1,"minWriterVersion":2}"#);
        let unlisted = Protocol {
            min_reader_version: 3,
            min_writer_version: 7,
            ..Protocol::default()
        };
        assert_eq!(unlisted.normalized(), listing(&[], &[]));
    }
}
