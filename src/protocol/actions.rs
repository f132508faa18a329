//! The actions of a commit, and their JSON lines.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

use super::deletion_vector::DeletionVectorDescriptor;
use super::features::Protocol;
use super::stats_json::{self, MAX_PLAUSIBLE_COUNT};
use super::string_map::StringMap;
use crate::error::{Error, ErrorKind, OrInvalid, Result};

/// What this library writes as `engineInfo`.
pub const ENGINE_INFO: &str = concat!("alluvium/", env!("CARGO_PKG_VERSION"));

/// Tags a file whose bounds are exact: no hidden NaN, and no decimal that went through a float.
pub const EXACT_STATS_TAG: &str = "alluvium.exactStats";

/// The member of our `commitInfo` that counts the commit's other actions, to detect a commit file
/// that was truncated between two lines.
pub const ACTION_COUNT_KEY: &str = "alluviumActions";

const BYTE_ORDER_MARK: char = '\u{feff}';

/// Whether a file action changes the table's rows, or only rearranges them as OPTIMIZE does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DataChange {
    Yes,
    No,
}

/// Adds a logical file: a data file, less the rows of its deletion vector.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Add {
    pub path: String,
    #[serde(default)]
    pub partition_values: StringMap,
    pub size: i64,
    #[serde(default)]
    pub modification_time: i64,
    #[serde(default = "default_data_change")]
    pub data_change: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stats: Option<String>,
    #[serde(default, skip_serializing_if = "StringMap::is_empty")]
    pub tags: StringMap,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deletion_vector: Option<Box<DeletionVectorDescriptor>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub base_row_id: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub default_row_commit_version: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub clustering_provider: Option<String>,
}

fn default_data_change() -> bool {
    true
}

/// A size or row count from the log, kept within the plausible so that sums cannot overflow.
pub fn clamp_count(count: i64) -> u64 {
    count.max(0).unsigned_abs().min(MAX_PLAUSIBLE_COUNT)
}

impl Add {
    /// The data file's size, clamped so that a damaged log cannot overflow a sum.
    pub fn bytes(&self) -> u64 {
        clamp_count(self.size)
    }

    /// Rows in the Parquet file, deleted ones included, if the statistics say.
    pub fn physical_rows(&self) -> Option<u64> {
        stats_json::num_records(self.stats.as_deref()?)
    }

    /// Rows that the deletion vector hides.
    pub fn deleted_rows(&self) -> u64 {
        self.deletion_vector
            .as_ref()
            .map_or(0, |descriptor| clamp_count(descriptor.cardinality))
    }

    /// Rows that a scan returns, if the statistics say.
    pub fn live_rows(&self) -> Option<u64> {
        self.physical_rows()?.checked_sub(self.deleted_rows())
    }

    /// The action that removes exactly this logical file: the path is echoed as it was spelled.
    pub fn to_remove(&self, deletion_timestamp: i64, data_change: DataChange) -> Remove {
        Remove {
            path: self.path.clone(),
            deletion_timestamp: Some(deletion_timestamp),
            data_change: data_change == DataChange::Yes,
            extended_file_metadata: Some(true),
            partition_values: Some(self.partition_values.clone()),
            size: Some(self.size),
            tags: self.tags.clone(),
            deletion_vector: self.deletion_vector.clone(),
            base_row_id: self.base_row_id,
            default_row_commit_version: self.default_row_commit_version,
        }
    }
}

/// Removes a logical file, and stays as its tombstone until the retention period ends.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Remove {
    pub path: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deletion_timestamp: Option<i64>,
    #[serde(default = "default_data_change")]
    pub data_change: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub extended_file_metadata: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub partition_values: Option<StringMap>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub size: Option<i64>,
    #[serde(default, skip_serializing_if = "StringMap::is_empty")]
    pub tags: StringMap,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deletion_vector: Option<Box<DeletionVectorDescriptor>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub base_row_id: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub default_row_commit_version: Option<i64>,
}

/// Adds a change data file, which only the change data feed reads.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Cdc {
    pub path: String,
    #[serde(default)]
    pub partition_values: StringMap,
    pub size: i64,
    #[serde(default)]
    pub data_change: bool,
}

/// The `metaData` action as stored. `TableConfiguration` is its parsed and validated form.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Metadata {
    #[serde(default)]
    pub id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
    #[serde(default)]
    pub format: MetadataFormat,
    pub schema_string: Option<String>,
    #[serde(default)]
    pub partition_columns: Vec<String>,
    #[serde(default, deserialize_with = "without_nulls")]
    pub configuration: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub created_time: Option<i64>,
}

fn without_nulls<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<BTreeMap<String, String>, D::Error> {
    let entries = StringMap::deserialize(deserializer)?;
    Ok(entries
        .iter()
        .filter_map(|(key, value)| Some((key.to_owned(), value?.to_owned())))
        .collect())
}

/// The encoding of a table's data files.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct MetadataFormat {
    pub provider: String,
    #[serde(default)]
    pub options: StringMap,
}

impl Default for MetadataFormat {
    fn default() -> Self {
        Self {
            provider: "parquet".into(),
            options: StringMap::default(),
        }
    }
}

/// The `txn` action: the last version that an application wrote, which makes its writes idempotent.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SetTransaction {
    pub app_id: String,
    pub version: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_updated: Option<i64>,
}

impl SetTransaction {
    /// The `lastUpdated` of a transaction that records a stream's offset or a loaded file:
    /// 9999-12-31.
    ///
    /// Under `delta.setTransactionRetentionDuration`, Spark drops an id that has an old time, or
    /// none.
    pub const NEVER_EXPIRES: i64 = 253_402_214_400_000;

    /// Starts the application id that records a loaded file.
    pub const LOADED_PREFIX: &str = "alluvium.loaded:";
}

/// The configuration of one named domain, or with `removed` its tombstone.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct DomainMetadata {
    pub domain: String,
    #[serde(default)]
    pub configuration: String,
    #[serde(default)]
    pub removed: bool,
}

/// A Parquet file that holds some of a V2 checkpoint's file actions.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Sidecar {
    pub path: String,
    pub size_in_bytes: u64,
}

/// A commit's provenance. It may be any JSON, so it is parsed only when asked, and leniently.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub struct CommitInfo(Box<RawValue>);

impl CommitInfo {
    pub fn new(fields: &Value) -> Result<Self> {
        serde_json::value::to_raw_value(fields)
            .map(Self)
            .or_invalid()
    }

    pub fn to_value(&self) -> Value {
        serde_json::from_str(self.0.get()).unwrap_or_default()
    }

    fn member(&self, name: &str) -> Option<&str> {
        stats_json::member(self.0.get(), name)
    }

    pub fn is_blind_append(&self) -> bool {
        self.member("isBlindAppend") == Some("true")
    }

    /// Whether this library wrote the commit.
    pub fn is_from_alluvium(&self) -> bool {
        self.member("engineInfo")
            .is_some_and(|engine| engine.starts_with("\"alluvium/"))
    }

    pub fn in_commit_timestamp(&self) -> Option<i64> {
        self.member("inCommitTimestamp")?.parse().ok()
    }
}

/// The actions of one commit or checkpoint, by kind: their order in the file means nothing.
#[derive(Debug, Clone, Default)]
pub struct Actions {
    pub commit_info: Option<CommitInfo>,
    pub protocol: Option<Box<Protocol>>,
    pub metadata: Option<Box<Metadata>>,
    pub set_transactions: Vec<SetTransaction>,
    pub domain_metadata: Vec<DomainMetadata>,
    pub adds: Vec<Add>,
    pub removes: Vec<Remove>,
    pub cdc_files: Vec<Cdc>,
    pub sidecars: Vec<Sidecar>,
}

/// One line of a commit file. A well-formed line sets one field.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ActionLine {
    commit_info: Option<CommitInfo>,
    protocol: Option<Box<Protocol>>,
    meta_data: Option<Box<Metadata>>,
    txn: Option<SetTransaction>,
    domain_metadata: Option<DomainMetadata>,
    add: Option<Add>,
    remove: Option<Remove>,
    cdc: Option<Cdc>,
    sidecar: Option<Sidecar>,
}

impl Actions {
    /// Adds the actions of these JSON lines. Unknown actions and fields are ignored.
    ///
    /// If an action that should be single repeats, the first `commitInfo` wins, and the last
    /// protocol or metadata.
    pub fn read_json(&mut self, bytes: &[u8]) -> Result<()> {
        let text = std::str::from_utf8(bytes)
            .map_err(|error| Error::caused_by(ErrorKind::InvalidInput, error))?
            .trim_start_matches(BYTE_ORDER_MARK);
        for line in serde_json::Deserializer::from_str(text).into_iter::<ActionLine>() {
            let line = line.or_invalid()?;
            if self.commit_info.is_none() {
                self.commit_info = line.commit_info;
            }
            if line.protocol.is_some() {
                self.protocol = line.protocol;
            }
            if line.meta_data.is_some() {
                self.metadata = line.meta_data;
            }
            self.set_transactions.extend(line.txn);
            self.domain_metadata.extend(line.domain_metadata);
            self.adds.extend(line.add);
            self.removes.extend(line.remove);
            self.cdc_files.extend(line.cdc);
            self.sidecars.extend(line.sidecar);
        }
        self.adds.shrink_to_fit();
        Ok(())
    }

    /// The text of a commit file. `commitInfo` leads, as in-commit timestamps require.
    pub fn to_json(&self) -> Result<Vec<u8>> {
        let mut out = Vec::new();
        write_lines(&mut out, "commitInfo", &self.commit_info)?;
        write_lines(&mut out, "protocol", &self.protocol)?;
        write_lines(&mut out, "metaData", &self.metadata)?;
        write_lines(&mut out, "txn", &self.set_transactions)?;
        write_lines(&mut out, "domainMetadata", &self.domain_metadata)?;
        write_lines(&mut out, "remove", &self.removes)?;
        write_lines(&mut out, "add", &self.adds)?;
        write_lines(&mut out, "cdc", &self.cdc_files)?;
        Ok(out)
    }

    /// How many actions there are, besides `commitInfo`.
    pub fn count(&self) -> usize {
        let files = self.adds.len() + self.removes.len() + self.cdc_files.len();
        files
            + self.set_transactions.len()
            + self.domain_metadata.len()
            + usize::from(self.protocol.is_some())
            + usize::from(self.metadata.is_some())
    }

    /// Whether there are fewer actions than our `commitInfo` says that it was written with.
    pub fn is_truncated(&self) -> bool {
        self.stated_count()
            .is_some_and(|stated| stated > self.count())
    }

    fn stated_count(&self) -> Option<usize> {
        self.commit_info
            .as_ref()?
            .member(ACTION_COUNT_KEY)?
            .parse()
            .ok()
    }

    /// The commit's unique `txnId`, by which a writer recognises its own commit. It is no
    /// application id.
    pub fn txn_id(&self) -> Option<&str> {
        Some(
            self.commit_info
                .as_ref()?
                .member("txnId")?
                .trim_matches('"'),
        )
    }

    pub fn changes_data(&self) -> bool {
        self.adds.iter().any(|add| add.data_change) || self.removes_data()
    }

    pub fn removes_data(&self) -> bool {
        self.removes.iter().any(|remove| remove.data_change)
    }

    pub fn in_commit_timestamp(&self) -> Option<i64> {
        self.commit_info.as_ref()?.in_commit_timestamp()
    }
}

fn write_lines<T: Serialize>(
    out: &mut Vec<u8>,
    name: &str,
    actions: impl IntoIterator<Item = T>,
) -> Result<()> {
    for action in actions {
        out.extend_from_slice(format!("{{\"{name}\":").as_bytes());
        serde_json::to_writer(&mut *out, &action).or_invalid()?;
        out.extend_from_slice(b"}\n");
    }
    Ok(())
}
