//! Data files that are stored and not yet committed, in a form that can travel between processes.

use std::collections::HashSet;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use serde_json::json;
use xxhash_rust::xxh64::xxh64;

use crate::batch::metrics::FileCount;
use crate::error::{ConflictRule, Context, Error, OrInvalid, Result, bail, err};
use crate::ops::adopt::is_visible;
use crate::protocol::actions::Add;
use crate::protocol::paths;
use crate::protocol::schema::Field;
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::text::parse_partition_values;
use crate::snapshot::Snapshot;
use crate::storage::Storage;
use crate::transaction::WriteStart;

/// The version of the serialised form, which `spec/commits.md` defines.
const FORMAT: u32 = 1;

/// Data files in a table's folder that no commit names yet.
/// [`Transaction::add_files`](super::Transaction::add_files) commits them, in this process or
/// another.
///
/// Send or store the value as its text (`to_string` and `parse`), or with serde in a
/// self-describing format such as JSON. It holds statistics, and so some of the rows' values. Files
/// that are never committed are left to VACUUM.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[must_use = "staged files are no part of the table until a transaction commits them"]
pub struct StagedFiles {
    format: SupportedFormat,
    table_id: String,
    /// The version whose schema and constraints the rows were held to.
    read_version: u64,
    config_digest: String,
    /// No file is older than this, in milliseconds since the epoch.
    write_start: i64,
    writer: FileWriter,
    files: Vec<Add>,
}

/// Who wrote the files, and so chose their names.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) enum FileWriter {
    /// Each name is new, so nothing overwrites the file.
    Library,
    /// Each `modificationTime` is the store's, which shows whether the file has been written again.
    Caller,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(try_from = "u32")]
struct SupportedFormat(u32);

impl TryFrom<u32> for SupportedFormat {
    type Error = String;

    fn try_from(format: u32) -> Result<Self, String> {
        if format != FORMAT {
            return Err(format!("format {format} is not known to this release"));
        }
        Ok(Self(format))
    }
}

impl StagedFiles {
    pub(super) fn new(
        snapshot: &Snapshot,
        write_start: i64,
        writer: FileWriter,
        files: Vec<Add>,
    ) -> Self {
        Self {
            format: SupportedFormat(FORMAT),
            table_id: snapshot.config().metadata.id.clone(),
            read_version: snapshot.version(),
            config_digest: config_digest(snapshot.config()),
            write_start,
            writer,
            files,
        }
    }

    /// The files' paths, relative to the table's root and not URI-encoded.
    pub fn paths(&self) -> Vec<String> {
        self.files
            .iter()
            .map(|add| paths::decode(&add.path).into_owned())
            .collect()
    }

    /// How many files there are, and their size.
    pub fn count(&self) -> FileCount {
        FileCount::from_adds(&self.files)
    }

    /// How many rows they hold.
    pub fn rows(&self) -> u64 {
        self.files
            .iter()
            .filter_map(Add::physical_rows)
            .fold(0, u64::saturating_add)
    }

    pub(super) fn write_start(&self) -> WriteStart {
        WriteStart {
            next_version: self.read_version.saturating_add(1),
            time: self.write_start,
        }
    }

    pub(super) fn adds(&self) -> &[Add] {
        &self.files
    }

    /// Fails unless the files are for the table of `snapshot`, and none is among `already_added`.
    pub(super) fn check_addable(
        &self,
        snapshot: &Snapshot,
        already_added: &HashSet<String>,
    ) -> Result<()> {
        if self.table_id != snapshot.config().metadata.id {
            bail!(
                InvalidInput,
                "the files were staged for another table, or for one that has since been replaced"
            );
        }
        let mut seen = HashSet::new();
        for path in self.paths() {
            check_data_path(&path)?;
            if already_added.contains(&path) || !seen.insert(path.clone()) {
                bail!(InvalidInput, "{path} is added twice");
            }
        }
        Ok(())
    }

    /// Fails unless the rows were checked against the configuration that `snapshot` has (rule C1).
    pub(super) fn check_config(&self, snapshot: &Snapshot) -> Result<()> {
        let config = snapshot.config();
        if self.config_digest != config_digest(config) {
            let rule = ConflictRule::MetadataChanged;
            let error = err!(
                Conflict,
                "the files were staged for version {}, whose metadata or protocol differs from \
                 that of the transaction's version {} (rule {rule})",
                self.read_version,
                snapshot.version()
            );
            return Err(error.with_conflict(rule, self.read_version.max(snapshot.version())));
        }
        match self.files.iter().find(|add| !is_new_data_file(add, config)) {
            Some(add) => bail!(
                InvalidInput,
                "the staged description of {} has been altered",
                add.path
            ),
            None => Ok(()),
        }
    }

    /// One check for each file, that it is still as it was staged. It may have waited long, or be
    /// of a copy of the table.
    pub(super) fn check_stored(
        &self,
        storage: &Storage,
    ) -> Vec<impl Future<Output = Result<()>> + use<>> {
        let writer = self.writer;
        let mut checks = Vec::new();
        for add in &self.files {
            let file = storage.object(&paths::decode(&add.path));
            let size = add.bytes();
            let modified = add.modification_time;
            checks.push(async move {
                let Some(found) = file.head().await? else {
                    bail!(NotFound, "the staged file {file} is not there");
                };
                if found.size != size
                    || (writer == FileWriter::Caller && found.modified != modified)
                {
                    bail!(InvalidInput, "{file} has changed since it was staged");
                }
                Ok(())
            });
        }
        checks
    }
}

/// A data file lies below the table's root, and in no hidden folder such as the log's.
pub(super) fn check_data_path(path: &str) -> Result<()> {
    let is_plain_name = |name: &str| !name.is_empty() && is_visible(name);
    if paths::AbsoluteUri::parse(path).is_some() || !path.split('/').all(is_plain_name) {
        bail!(
            InvalidInput,
            "{path} is not a path below the table's root, without hidden names"
        );
    }
    Ok(())
}

/// Whether `add` has the form that staging gives it. Its text may have passed through anything
/// since.
fn is_new_data_file(add: &Add, config: &TableConfiguration) -> bool {
    let has_valid_value = |field: &Field| {
        let name = field.physical_name(config.mapping);
        add.partition_values.iter().any(|(key, value)| {
            key == name
                && parse_partition_values([value].into_iter(), &field.data_type, config.time_zone)
                    .is_ok()
        })
    };
    let partition_columns = &config.partition_columns;
    add.partition_values.iter().count() == partition_columns.len()
        && partition_columns
            .iter()
            .all(|&column| has_valid_value(&config.fields[column]))
        && add.data_change
        && add.physical_rows().is_some()
        && add.deletion_vector.is_none()
        && add.base_row_id.is_none()
        && add.default_row_commit_version.is_none()
}

/// Stands for all that decides how rows are checked and stored.
fn config_digest(config: &TableConfiguration) -> String {
    let metadata = &config.metadata;
    let mut features: Vec<_> = config.protocol.features().into_iter().collect();
    features.sort_unstable();
    let text = json!([
        metadata.schema_string,
        metadata.partition_columns,
        metadata.configuration,
        features
    ]);
    format!("{:016x}", xxh64(text.to_string().as_bytes(), 0))
}

impl fmt::Display for StagedFiles {
    /// One line of JSON.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&serde_json::to_string(self).map_err(|_| fmt::Error)?)
    }
}

impl FromStr for StagedFiles {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        serde_json::from_str(text)
            .or_invalid()
            .context(|| "the text does not describe staged files")
    }
}
