//! The actions of a commit, and their JSON lines.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

use super::deletion_vector::DeletionVectorDescriptor;
use super::features::Protocol;
use super::stats_json;
use super::string_map::StringMap;
use crate::error::{OrInvalid, Result};

/// What this library writes as `engineInfo`.
pub const ENGINE: &str = concat!("alluvium/", env!("CARGO_PKG_VERSION"));

/// Tags a file whose bounds are exact: no hidden NaN, and no decimal that went through a float.
pub const EXACT_STATS_TAG: &str = "alluvium.exactStats";

/// The member of our `commitInfo` that counts the commit's other actions, so that a cut between lines shows.
pub const ACTION_COUNT: &str = "alluviumActions";
/// No real file has this many rows or bytes, and sums of numbers below it cannot overflow.
pub const MAX_PLAUSIBLE_COUNT: u64 = 1 << 42;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Add {
    pub path: String,
    #[serde(default)]
    pub partition_values: StringMap,
    pub size: i64,
    #[serde(default)]
    pub modification_time: i64,
    #[serde(default = "yes")]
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

fn yes() -> bool {
    true
}

impl Add {
    pub fn bytes(&self) -> u64 {
        self.size.max(0).unsigned_abs().min(MAX_PLAUSIBLE_COUNT)
    }

    /// Rows in the Parquet file, deleted ones included, if the statistics say.
    pub fn physical_rows(&self) -> Option<u64> {
        stats_json::num_records(self.stats.as_deref()?)
    }

    pub fn deleted_rows(&self) -> u64 {
        self.deletion_vector.as_ref().map_or(0, |vector| {
            vector
                .cardinality
                .max(0)
                .unsigned_abs()
                .min(MAX_PLAUSIBLE_COUNT)
        })
    }

    pub fn live_rows(&self) -> Option<u64> {
        self.physical_rows()?.checked_sub(self.deleted_rows())
    }

    /// The action that removes exactly this logical file: the path is echoed as it was spelled.
    pub fn remove(&self, now: i64, data_change: bool) -> Remove {
        Remove {
            path: self.path.clone(),
            deletion_timestamp: Some(now),
            data_change,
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

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Remove {
    pub path: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deletion_timestamp: Option<i64>,
    #[serde(default = "yes")]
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
    pub format: Format,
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

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Format {
    pub provider: String,
    #[serde(default)]
    pub options: StringMap,
}

impl Default for Format {
    fn default() -> Self {
        Self {
            provider: "parquet".into(),
            options: StringMap::default(),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SetTransaction {
    pub app_id: String,
    pub version: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_updated: Option<i64>,
}

impl SetTransaction {
    /// The `lastUpdated` of a mark, which is a stream's offset or a loaded file: 9999-12-31.
    ///
    /// Under `delta.setTransactionRetentionDuration`, Spark drops an id that has an old time, or none.
    pub const NEVER_EXPIRES: i64 = 253_402_214_400_000;

    /// Starts the application id that records a loaded file.
    pub const LOADED_PREFIX: &str = "alluvium.loaded:";
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct DomainMetadata {
    pub domain: String,
    #[serde(default)]
    pub configuration: String,
    #[serde(default)]
    pub removed: bool,
}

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

    pub fn is_ours(&self) -> bool {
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
    pub info: Option<CommitInfo>,
    pub protocol: Option<Box<Protocol>>,
    pub metadata: Option<Box<Metadata>>,
    pub txns: Vec<SetTransaction>,
    pub domains: Vec<DomainMetadata>,
    pub adds: Vec<Add>,
    pub removes: Vec<Remove>,
    pub cdcs: Vec<Cdc>,
    pub sidecars: Vec<Sidecar>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Line {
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
    /// Takes in JSON lines. Unknown actions and fields are ignored.
    pub fn read_json(&mut self, bytes: &[u8]) -> Result<()> {
        let text = std::str::from_utf8(bytes)
            .map_err(|error| crate::error::err!(InvalidInput, "{error}"))?;
        for line in serde_json::Deserializer::from_str(text.trim_start_matches('\u{feff}'))
            .into_iter::<Line>()
        {
            let line = line.or_invalid()?;
            self.info = self.info.take().or(line.commit_info);
            self.protocol = line.protocol.or(self.protocol.take());
            self.metadata = line.meta_data.or(self.metadata.take());
            self.txns.extend(line.txn);
            self.domains.extend(line.domain_metadata);
            self.adds.extend(line.add);
            self.removes.extend(line.remove);
            self.cdcs.extend(line.cdc);
            self.sidecars.extend(line.sidecar);
        }
        self.adds.shrink_to_fit();
        Ok(())
    }

    /// The text of a commit file. `commitInfo` leads, as in-commit timestamps require.
    pub fn to_json(&self) -> Result<Vec<u8>> {
        fn lines<T: Serialize>(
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
        let mut out = Vec::new();
        lines(&mut out, "commitInfo", &self.info)?;
        lines(&mut out, "protocol", &self.protocol)?;
        lines(&mut out, "metaData", &self.metadata)?;
        lines(&mut out, "txn", &self.txns)?;
        lines(&mut out, "domainMetadata", &self.domains)?;
        lines(&mut out, "remove", &self.removes)?;
        lines(&mut out, "add", &self.adds)?;
        lines(&mut out, "cdc", &self.cdcs)?;
        Ok(out)
    }

    /// How many actions there are, besides `commitInfo`.
    pub fn count(&self) -> usize {
        let files = self.adds.len() + self.removes.len() + self.cdcs.len();
        files
            + self.txns.len()
            + self.domains.len()
            + self.protocol.iter().len()
            + self.metadata.iter().len()
    }

    pub fn is_cut_short(&self) -> bool {
        self.info
            .as_ref()
            .and_then(|info| info.member(ACTION_COUNT)?.parse().ok())
            .is_some_and(|stated: usize| stated > self.count())
    }

    pub fn txn_id(&self) -> Option<&str> {
        Some(self.info.as_ref()?.member("txnId")?.trim_matches('"'))
    }

    pub fn changes_data(&self) -> bool {
        self.adds.iter().any(|add| add.data_change) || self.removes_data()
    }

    pub fn removes_data(&self) -> bool {
        self.removes.iter().any(|remove| remove.data_change)
    }

    pub fn in_commit_timestamp(&self) -> Option<i64> {
        self.info.as_ref()?.in_commit_timestamp()
    }
}
