//! The names that a warehouse keeps between runs. spec/warehouse.md has the format.
//!
//! Each change creates the next numbered file if it is absent, as a commit does, so no change is
//! lost to another process.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::name::{DATABASE_SUFFIX, NameKey};
use crate::error::{Context, ErrorKind, Result, bail, err};
use crate::storage::object::WriteMode;
use crate::storage::{ListDetail, PRIVATE_DIRECTORY, Storage};

const FORMAT: u64 = 1;
const VERSION_DIGITS: usize = 20;
/// In a folder's name, this keeps any table name from leading to it.
pub(super) const UNSPELLABLE: char = '~';

/// What a stored name stands for.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "camelCase")]
pub enum NameTarget {
    /// A table whose files a drop leaves alone.
    External {
        location: String,
    },
    /// A table of the warehouse in a folder of another name.
    Managed {
        folder: String,
    },
    View(ViewDefinition),
}

/// A view as it was created.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ViewDefinition {
    pub sql: String,
    pub columns: Vec<String>,
    pub database: String,
    pub comment: Option<String>,
    /// Whether CREATE TABLE made it, of files that are not a Delta table.
    pub is_table: bool,
}

/// What CREATE DATABASE said of a database.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct DatabaseDefinition {
    pub comment: Option<String>,
    pub properties: BTreeMap<String, String>,
}

/// One version of a warehouse's names.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct StoredNames {
    format: u64,
    /// Tells a writer its own file.
    write_id: String,
    /// 0 before the first file.
    #[serde(skip)]
    version: u64,
    pub databases: BTreeMap<String, DatabaseDefinition>,
    /// Databases whose folders may have outlived them.
    pub dropped_databases: BTreeSet<String>,
    /// The warehouse's folders in which a table was created with a LOCATION. They outlive its name.
    #[serde(default)]
    pub external_folders: BTreeSet<String>,
    pub names: BTreeMap<NameKey, NameTarget>,
}

impl StoredNames {
    /// The latest version in `warehouse`.
    pub async fn read(warehouse: &Storage) -> Result<Self> {
        let files = warehouse.list(&directory(), "", ListDetail::Names).await?;
        let versions = files.iter().filter_map(|file| version_of(file.name()));
        let Some(version) = versions.max() else {
            return Ok(Self::default());
        };
        let object = warehouse.object(&file_path(version));
        let damaged = |error| err!(Corrupt, "cannot read the names in {object}: {error}");
        let json: serde_json::Value =
            serde_json::from_slice(&object.read().await?).map_err(damaged)?;
        if json["format"].as_u64().is_some_and(|found| found > FORMAT) {
            bail!(Unsupported, "{object} needs a later version of alluvium");
        }
        let names = serde_json::from_value(json).map_err(damaged)?;
        Ok(Self { version, ..names })
    }

    /// Stores these names as the version after the one that they were read from. Returns false if
    /// another writer has that version.
    pub async fn write_next(&mut self, warehouse: &Storage) -> Result<bool> {
        warehouse.check_create_if_absent().await?;
        self.format = FORMAT;
        self.write_id = Uuid::new_v4().to_string();
        self.version = self.version.saturating_add(1);
        let bytes = serde_json::to_vec(self).map_err(std::io::Error::other)?;
        let object = warehouse.object(&file_path(self.version));
        let Err(error) = object.put(bytes.clone(), WriteMode::Create).await else {
            return Ok(true);
        };
        // A request that failed, or that the client sent twice, may have landed.
        match object.read().await.optional() {
            Ok(Some(found)) => Ok(found == bytes),
            Ok(None) if error.kind() == ErrorKind::AlreadyExists => Ok(false),
            Ok(None) | Err(_) => Err(error),
        }
    }

    /// Gives another folder to each name whose own holds a renamed or external table.
    pub fn redirect_vacated_names(&mut self) {
        self.names.retain(|_, target| match target {
            NameTarget::Managed { folder } => !self.external_folders.contains(folder),
            _ => true,
        });
        let managed = self.names.values().filter_map(|target| match target {
            NameTarget::Managed { folder } => Some(folder),
            _ => None,
        });
        let folders = managed.chain(&self.external_folders);
        let spellable = folders.filter(|folder| !folder.contains(UNSPELLABLE));
        for taken in spellable.cloned().collect::<Vec<_>>() {
            self.names
                .entry(key_of_folder(&taken))
                .or_insert_with(|| NameTarget::Managed {
                    folder: format!("{taken}{UNSPELLABLE}{}", Uuid::new_v4().simple()),
                });
        }
    }

    /// Stores the name that leads to this folder, so that it is not redirected.
    pub fn keep_name_of(&mut self, folder: &str) {
        let target = NameTarget::Managed {
            folder: folder.to_owned(),
        };
        self.names.entry(key_of_folder(folder)).or_insert(target);
    }
}

/// The name that leads to a folder unless it is stored.
fn key_of_folder(folder: &str) -> NameKey {
    let lower_case = folder.to_lowercase();
    match lower_case.split_once(&format!("{DATABASE_SUFFIX}/")) {
        Some((database, table)) => NameKey::new(database, table),
        None => NameKey::in_default(folder),
    }
}

fn directory() -> String {
    format!("{PRIVATE_DIRECTORY}/names")
}

fn file_path(version: u64) -> String {
    format!("{}/{version:0VERSION_DIGITS$}.json", directory())
}

fn version_of(file_name: &str) -> Option<u64> {
    let digits = file_name.strip_suffix(".json")?;
    (digits.len() == VERSION_DIGITS)
        .then_some(digits)?
        .parse()
        .ok()
}
