//! Version checksum files: a version's totals and everything but its files, in one small read.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::commit::CommitIdentity;
use super::listing::checksum_path;
use crate::error::{Context, ErrorKind, OrInvalid, Result};
use crate::protocol::actions::{Actions, Add, DomainMetadata, Metadata, SetTransaction};
use crate::protocol::features::Protocol;
use crate::storage::Storage;
use crate::storage::object::{Object, WriteMode};

/// The number and bytes of a version's live files.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct FileTotals {
    pub files: u64,
    pub bytes: u64,
}

impl FileTotals {
    /// The totals of files with these sizes.
    pub fn from_sizes(sizes: impl Iterator<Item = u64>) -> Self {
        sizes.fold(Self::default(), |sum, bytes| {
            sum.plus(Self { files: 1, bytes })
        })
    }

    pub fn plus(self, other: Self) -> Self {
        Self {
            files: self.files.saturating_add(other.files),
            bytes: self.bytes.saturating_add(other.bytes),
        }
    }

    /// The totals after a commit; `None` if its actions alone do not tell.
    ///
    /// Another engine may add a file that is already live, or remove one that is not. We add a live
    /// file again only in a commit that changes no data and removes nothing.
    pub fn after(self, actions: &Actions) -> Option<Self> {
        if actions.adds.is_empty() && actions.removes.is_empty() {
            return Some(self);
        }
        let is_our_commit = actions
            .commit_info
            .as_ref()
            .is_some_and(|info| info.is_from_alluvium());
        let adds_live_files =
            actions.removes.is_empty() && actions.adds.iter().any(|add| !add.data_change);
        if !is_our_commit || adds_live_files {
            return None;
        }
        let mut totals = self.plus(Self::from_sizes(actions.adds.iter().map(Add::bytes)));
        for remove in &actions.removes {
            let size = u64::try_from(remove.size?).ok()?;
            totals.files = totals.files.checked_sub(1)?;
            totals.bytes = totals.bytes.checked_sub(size)?;
        }
        Some(totals)
    }
}

/// The content of a version checksum file.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Checksum {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub txn_id: Option<String>,
    pub table_size_bytes: u64,
    pub num_files: u64,
    pub num_metadata: u64,
    pub num_protocol: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub in_commit_timestamp_opt: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub set_transactions: Option<Vec<SetTransaction>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub domain_metadata: Option<Vec<DomainMetadata>>,
    pub metadata: Option<Metadata>,
    pub protocol: Option<Protocol>,
}

impl Checksum {
    pub fn totals(&self) -> FileTotals {
        FileTotals {
            files: self.num_files,
            bytes: self.table_size_bytes,
        }
    }

    /// What this file can be trusted for, given its version's `commit` if the log has that.
    ///
    /// It may be left from another commit of its version, which someone has since deleted. So it is
    /// dropped if its `txnId` is another's, and it stands in for a checkpoint only if that is the
    /// commit's own.
    pub fn for_commit(self, commit: Option<&CommitIdentity>) -> Option<Self> {
        if self.txn_id.is_some()
            && let Some(commit) = commit
        {
            return (self.txn_id == commit.txn_id).then_some(self);
        }
        Some(Self {
            metadata: None,
            protocol: None,
            ..self
        })
    }

    /// The version's actions other than `add` and `remove`, if this file has them all.
    pub fn non_file_actions(&self) -> Option<Actions> {
        Some(Actions {
            protocol: Some(Box::new(self.protocol.clone()?)),
            metadata: Some(Box::new(self.metadata.clone()?)),
            set_transactions: self.set_transactions.clone()?,
            domain_metadata: self.domain_metadata.clone()?,
            ..Actions::default()
        })
    }

    pub fn parse(file: &Object, bytes: &[u8]) -> Result<Self> {
        serde_json::from_slice(bytes)
            .or_invalid()
            .map_err(|error| error.in_file(file))
    }

    /// `None` if the version has no checksum file.
    pub async fn read(storage: &Storage, version: u64) -> Result<Option<Self>> {
        let file = storage.object(&checksum_path(version));
        let json = file.read().await.optional()?;
        json.map(|json| Self::parse(&file, &json)).transpose()
    }

    /// Writes the version's checksum file, unless another writer already has.
    pub async fn write(&self, storage: &Storage, version: u64) -> Result<()> {
        let mut json = serde_json::to_vec(self).or_invalid()?;
        json.push(b'\n');
        let file = storage.object(&checksum_path(version));
        let json = Bytes::from(json);
        match file.put(json.clone(), WriteMode::Create).await {
            // A table with a committer of its own may be on a store that has no conditional writes.
            Err(error) if error.kind() == ErrorKind::Unsupported => {
                file.put(json, WriteMode::Replace).await
            }
            Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
            _ => Ok(()),
        }
    }
}
