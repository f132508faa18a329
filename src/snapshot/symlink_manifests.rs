//! Symlink manifests: lists of a version's data files, for Presto, Athena and Hive, which do not
//! read the log.
//!
//! Each partition has a Hive folder below `_symlink_format_manifest`, with a file `manifest` that
//! gives one absolute path a line.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::future;
use std::sync::Arc;

use futures::TryStreamExt;
use futures::stream::BoxStream;

use super::Snapshot;
use crate::error::{Error, Result, bail, err};
use crate::log::file_batch::WithStats;
use crate::log::hadoop;
use crate::protocol::paths::NULL_DIRECTORY;
use crate::protocol::schema::ColumnMappingMode;
use crate::protocol::string_map::StringMap;
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::progress::{ProgressReporter, Unit};
use crate::runtime::task;
use crate::storage::Storage;
use crate::storage::object::WriteMode;

/// The property by which a table asks that every commit updates its manifests.
pub const MANIFESTS_ENABLED: &str = "delta.compatibility.symlinkFormatManifest.enabled";

const MANIFEST_DIRECTORY: &str = "_symlink_format_manifest";
const MANIFEST_NAME: &str = "manifest";
/// What Hive escapes in a folder's name, besides control characters.
const HIVE_ESCAPED: &str = "\"#%'*/:=?\\{[]^";

/// Which manifests to bring up to date.
pub enum ManifestScope {
    All,
    /// Those at these paths, as [`manifest_path`] gives them.
    Only(BTreeSet<String>),
}

impl ManifestScope {
    fn includes(&self, path: &str) -> bool {
        match self {
            Self::All => true,
            Self::Only(paths) => paths.contains(path),
        }
    }
}

/// The content of the manifests of one version, within a scope.
#[derive(PartialEq)]
pub struct SymlinkManifests {
    /// The data files, by the path of their manifest.
    files: BTreeMap<String, BTreeSet<String>>,
}

impl SymlinkManifests {
    /// Fails if a reader of the manifests would get wrong rows.
    pub async fn from_snapshot(snapshot: &Snapshot, scope: &ManifestScope) -> Result<Self> {
        let config = snapshot.config();
        check_no_column_mapping(config)?;
        let root = &snapshot.storage().root;
        let mut files = BTreeMap::<String, BTreeSet<String>>::new();
        if config.partition_columns.is_empty() {
            // An empty table has an empty manifest.
            files.insert(MANIFEST_NAME.to_owned(), BTreeSet::new());
        }
        let mut batches = snapshot.live_adds(WithStats::No);
        while let Some(adds) = batches.try_next().await? {
            for add in adds {
                if add.deleted_rows() > 0 {
                    return Err(deletion_vectors_refused());
                }
                let path = manifest_path(config, &add.partition_values);
                if scope.includes(&path) {
                    let data_file = root.absolute_path(&add.path);
                    files.entry(path).or_default().insert(data_file);
                }
            }
        }
        Ok(Self { files })
    }

    pub fn manifest_count(&self) -> u64 {
        self.files.len() as u64
    }

    pub fn data_file_count(&self) -> u64 {
        self.files.values().map(|files| files.len() as u64).sum()
    }

    /// Writes the manifests, and deletes the others of `scope`, whose partitions are empty. Returns
    /// how many it deleted.
    pub async fn store(
        &self,
        table: &Storage,
        scope: &ManifestScope,
        progress: &ProgressReporter,
    ) -> Result<u64> {
        let folder = manifest_folder(table)?;
        let total = Some(self.manifest_count());
        let stage = progress.stage("writing manifests", Unit::Files, total);
        let paths: Vec<String> = self.files.keys().cloned().collect();
        hadoop::delete_checksums(&folder, &paths).await?;
        let mut writes = Vec::new();
        for (path, data_files) in &self.files {
            let manifest = folder.object(path);
            let mut lines = String::new();
            for file in data_files {
                lines.extend([file.as_str(), "\n"]);
            }
            writes.push(async move { manifest.put(lines, WriteMode::Replace).await });
        }
        let mut written = task::in_parallel(writes, folder.io_concurrency());
        while written.try_next().await?.is_some() {
            stage.advance(1);
        }

        let mut stale: Vec<String> = match scope {
            ManifestScope::All => stored_manifests(&folder).try_collect().await?,
            ManifestScope::Only(paths) => paths.iter().cloned().collect(),
        };
        stale.retain(|path| !self.files.contains_key(path));
        let deleted = stale.len() as u64;
        hadoop::delete_checksums(&folder, &stale).await?;
        folder.delete(stale).await?;
        Ok(deleted)
    }
}

pub fn keeps_manifests(config: &TableConfiguration) -> bool {
    config.properties().is_enabled(MANIFESTS_ENABLED)
}

fn manifest_folder(table: &Storage) -> Result<Arc<Storage>> {
    table.open_beside(table.root.join(MANIFEST_DIRECTORY))
}

fn stored_manifests(folder: &Storage) -> BoxStream<'static, Result<String>> {
    let is_visible = |name: &str| name == MANIFEST_NAME || name.contains('=');
    let manifests = folder
        .walk(Arc::new(is_visible))
        .try_filter(|file| future::ready(file.name() == MANIFEST_NAME));
    Box::pin(manifests.map_ok(|file| file.path))
}

pub async fn has_manifests(table: &Storage) -> Result<bool> {
    let folder = manifest_folder(table)?;
    let mut manifests = stored_manifests(&folder);
    Ok(manifests.try_next().await?.is_some())
}

/// Whether a path below the table's root is that of a manifest.
pub fn is_manifest(path: &str) -> bool {
    let mut names = path.split('/');
    names.next() == Some(MANIFEST_DIRECTORY) && names.next_back() == Some(MANIFEST_NAME)
}

/// The path of a partition's manifest, below the folder of manifests.
///
/// It is spelled as Spark spells it, or each engine would leave the other's manifest stale.
pub fn manifest_path(config: &TableConfiguration, partition: &StringMap) -> String {
    let mut path = String::new();
    for column in &config.metadata.partition_columns {
        let value = match partition.get(column) {
            None | Some("") => NULL_DIRECTORY.to_owned(),
            Some(value) => escape_as_hive(value),
        };
        path += &format!("{}={value}/", escape_as_hive(column));
    }
    path + MANIFEST_NAME
}

fn escape_as_hive(text: &str) -> String {
    let mut escaped = String::new();
    for character in text.chars() {
        if character.is_ascii_control() || HIVE_ESCAPED.contains(character) {
            // Writing to a `String` cannot fail.
            let _ = write!(escaped, "%{:02X}", u32::from(character));
        } else {
            escaped.push(character);
        }
    }
    escaped
}

pub fn check_no_column_mapping(config: &TableConfiguration) -> Result<()> {
    if config.mapping != ColumnMappingMode::None {
        bail!(
            Unsupported,
            "symlink manifests cannot describe a table with column mapping: \
             their readers would not find its columns"
        );
    }
    Ok(())
}

pub fn deletion_vectors_refused() -> Error {
    err!(
        Unsupported,
        "symlink manifests cannot describe a table with deletion vectors: their readers would \
         see the deleted rows; turn deletion vectors off, and purge the table"
    )
}
