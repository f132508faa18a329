//! Protocol versions and table features: what a table demands, and what we can honour.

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

struct Feature {
    name: &'static str,
    binds_readers: bool,
    /// The writer version that implies the feature; 7 where it must be listed.
    writer_version: i32,
    needs: Option<&'static str>,
}

const fn writers(name: &'static str, writer_version: i32, needs: Option<&'static str>) -> Feature {
    Feature {
        name,
        binds_readers: false,
        writer_version,
        needs,
    }
}

const fn everyone(name: &'static str, writer_version: i32, needs: Option<&'static str>) -> Feature {
    Feature {
        name,
        binds_readers: true,
        writer_version,
        needs,
    }
}

/// The features that we read and write.
const HONOURED: [Feature; 21] = [
    writers(APPEND_ONLY, 2, None),
    writers(INVARIANTS, 2, None),
    writers(CHECK_CONSTRAINTS, 3, None),
    writers(CHANGE_DATA_FEED, 4, None),
    writers(GENERATED_COLUMNS, 4, None),
    everyone(COLUMN_MAPPING, 5, None),
    writers(IDENTITY_COLUMNS, 6, None),
    writers(COLUMN_DEFAULTS, 7, None),
    everyone(DELETION_VECTORS, 7, None),
    writers(DOMAIN_METADATA, 7, None),
    writers(ROW_TRACKING, 7, Some(DOMAIN_METADATA)),
    writers(CLUSTERING, 7, Some(DOMAIN_METADATA)),
    everyone(TIMESTAMP_NTZ, 7, None),
    everyone(V2_CHECKPOINT, 7, None),
    everyone("vacuumProtocolCheck", 7, None),
    writers(IN_COMMIT_TIMESTAMP, 7, None),
    everyone(TYPE_WIDENING, 7, None),
    everyone(VARIANT_TYPE, 7, None),
    everyone(VARIANT_SHREDDING, 7, Some(VARIANT_TYPE)),
    writers(MATERIALIZE_PARTITIONS, 7, None),
    writers(CHECKPOINT_PROTECTION, 7, None),
];

/// Writer features that we cannot honour in a commit, but that ask nothing of a checkpoint or a VACUUM.
const COMMITS_ONLY: [&str; 6] = [
    "icebergCompatV1",
    "icebergCompatV2",
    "icebergCompatV3",
    "icebergWriterCompatV1",
    "icebergWriterCompatV3",
    "collations",
];

/// A feature's final name, given that or its preview name.
fn stable_name(name: &str) -> &str {
    match name {
        "timestampWithoutTimezone" => TIMESTAMP_NTZ,
        _ => name.strip_suffix("-preview").unwrap_or(name),
    }
}

fn honoured(name: &str) -> Option<&'static Feature> {
    HONOURED
        .iter()
        .find(|feature| feature.name == stable_name(name))
}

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
        let implied = HONOURED.iter().filter(|feature| {
            (self.min_writer_version < 7 && feature.writer_version <= self.min_writer_version)
                || (feature.name == COLUMN_MAPPING && self.min_reader_version == 2)
        });
        let listed = self
            .writer_features
            .iter()
            .chain(&self.reader_features)
            .flatten();
        let mut names = Vec::new();
        for name in listed
            .map(String::as_str)
            .chain(implied.map(|feature| feature.name))
        {
            if !names.contains(&name) {
                names.push(name);
            }
        }
        names
    }

    pub fn supports(&self, feature: &str) -> bool {
        self.features()
            .into_iter()
            .any(|name| stable_name(name) == feature)
    }

    pub fn check_partitioning(&self, columns: &[String]) -> Result<()> {
        if self.supports(CLUSTERING) && !columns.is_empty() {
            bail!(
                InvalidInput,
                "a table that has the clustering feature cannot be partitioned"
            );
        }
        Ok(())
    }

    pub fn check_readable(&self) -> Result<()> {
        if self.min_reader_version > 3 {
            let version = self.min_reader_version;
            bail!(
                Unsupported,
                "the table needs reader protocol version {version}; versions up to 3 are supported"
            );
        }
        refuse(
            "reading",
            self.reader_features
                .iter()
                .flatten()
                .filter(|name| honoured(name).is_none()),
        )
    }

    /// Checks the writer side. `dormant` says which of the features that bind only commits may be passed over.
    pub fn check_writable(&self, dormant: impl Fn(&str) -> bool) -> Result<()> {
        if self.min_writer_version > 7 {
            let version = self.min_writer_version;
            bail!(
                Unsupported,
                "the table needs writer protocol version {version}; versions up to 7 are supported"
            );
        }
        let passes = |name: &str| {
            honoured(name).is_some() || (COMMITS_ONLY.contains(&name) && dormant(name))
        };
        refuse(
            "writing to",
            self.writer_features
                .iter()
                .flatten()
                .filter(|name| !passes(stable_name(name))),
        )
    }

    /// Raises the protocol as little as `name` needs. Features that the old versions implied carry over.
    pub fn add(&mut self, name: &str) -> Result<()> {
        let known = honoured(name).or_else(|| {
            HONOURED
                .iter()
                .find(|it| it.name.eq_ignore_ascii_case(name))
        });
        let Some(feature) = known else {
            bail!(Unsupported, "the table feature {name} is not supported");
        };
        if let Some(needed) = feature.needs {
            self.add(needed)?;
        }
        if self.supports(feature.name) && (!feature.binds_readers || self.min_reader_version > 1) {
            return Ok(());
        }
        if feature.writer_version < 7 && self.min_writer_version < 7 {
            self.min_writer_version = self.min_writer_version.max(feature.writer_version);
            // Writer versions from 5 imply column mapping, which binds readers.
            self.min_reader_version = self
                .min_reader_version
                .max(if self.min_writer_version >= 5 { 2 } else { 1 });
            return Ok(());
        }
        self.list_features();
        let list = self.writer_features.get_or_insert_default();
        if !list.iter().any(|listed| listed == feature.name) {
            list.push(feature.name.to_owned());
        }
        if feature.binds_readers {
            self.list_reader_features();
        }
        Ok(())
    }

    /// Moves to writer version 7.
    pub fn list_features(&mut self) {
        self.writer_features = Some(self.features().into_iter().map(str::to_owned).collect());
        self.min_writer_version = 7;
    }

    /// Moves to reader version 3.
    pub fn list_reader_features(&mut self) {
        self.list_features();
        let binds_readers =
            |name: &&String| honoured(name).is_some_and(|feature| feature.binds_readers);
        self.reader_features = Some(
            self.writer_features
                .iter()
                .flatten()
                .filter(binds_readers)
                .cloned()
                .collect(),
        );
        self.min_reader_version = 3;
    }

    /// The lowest protocol for a new table with these features.
    pub fn lowest(features: &[&str]) -> Result<Self> {
        let mut protocol = Self::default();
        // Listed features go first, so that a legacy one does not drag in all that its version implies.
        let is_legacy =
            |name: &&&str| honoured(name).is_some_and(|feature| feature.writer_version < 7);
        for name in features
            .iter()
            .filter(|name| !is_legacy(name))
            .chain(features.iter().filter(is_legacy))
        {
            protocol.add(name)?;
        }
        Ok(protocol)
    }

    /// Drops the empty lists that some writers put on versions that have none.
    pub fn normalized(mut self) -> Self {
        let keep = |list: Option<Vec<String>>, wanted: bool| match wanted {
            true => Some(list.unwrap_or_default()),
            false => list.filter(|names| !names.is_empty()),
        };
        self.reader_features = keep(self.reader_features, self.min_reader_version == 3);
        self.writer_features = keep(self.writer_features, self.min_writer_version == 7);
        self
    }
}

fn refuse<'a>(doing: &str, features: impl Iterator<Item = &'a String>) -> Result<()> {
    let names: Vec<_> = features.map(String::as_str).collect();
    if !names.is_empty() {
        bail!(
            Unsupported,
            "{doing} this table needs a table feature that is not supported: {}",
            names.join(", ")
        );
    }
    Ok(())
}
