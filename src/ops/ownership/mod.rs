//! Which of the files in a table's folder are the table's own, and so may be deleted by VACUUM or DROP.
//!
//! A file is its own if it lies in no nested table, and either the log names it, or it is a failed writer's: it has
//! the name and place that Delta writers give their files, and came after the table.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::{Arc, LazyLock};

use futures::TryStreamExt;
use regex::Regex;

use crate::error::{Context, ErrorKind, OrInvalid, Result};
use crate::error::{Warning, warning};
use crate::log::LOG_DIRECTORY;
use crate::log::listing::{Listing, commit_path};
use crate::protocol::paths::{self, TableRoot, Target};
use crate::protocol::schema::ColumnMappingMode;
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::task;
use crate::snapshot::Snapshot;
use crate::storage::object::{Mode, Object};
use crate::storage::{Entry, PRIVATE_DIRECTORY, Storage};
use crate::write::layout::CHANGE_DIRECTORY;

/// The kernel stamps files from a clock that lags by up to a tick, while a commit is stamped exactly.
const FILE_TIME_LAG_MILLIS: i64 = 20;
/// The length of the random folder names that Spark writes into, unless `delta.randomPrefixLength` gives another.
const RANDOM_PREFIX_LENGTH: usize = 2;
const PATHS_IN_A_WARNING: usize = 5;

/// Why a file is not deleted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Doubt {
    NotFromAWriter,
    OlderThanTable,
    InNestedTable,
    /// A table further up has it, or has this folder as a partition.
    InOuterTable,
    /// A commit added it and none removed it, though the checkpoint lacks it.
    Contradicted,
}

/// The files that were kept, by the reason.
#[derive(Default)]
pub struct Kept(BTreeMap<Doubt, Vec<String>>);

impl Kept {
    pub fn add(&mut self, path: String, doubt: Doubt) {
        self.0.entry(doubt).or_default().push(path);
    }

    /// The paths in order, and a warning for each reason.
    pub fn report(mut self) -> (Vec<String>, Vec<Warning>) {
        self.0.values_mut().for_each(|paths| paths.sort_unstable());
        let warning = |(doubt, paths): (&Doubt, &Vec<String>)| {
            let reason = match doubt {
                Doubt::NotFromAWriter => "that no Delta writer makes",
                Doubt::OlderThanTable => "that was there before the table",
                Doubt::InNestedTable => "that lies in another table",
                Doubt::InOuterTable => "that may belong to the table around this one",
                Doubt::Contradicted => {
                    "that the commits count as live and a checkpoint does not (run verify)"
                }
            };
            warning!(FilesLeft, "kept each file {reason}: {}", some_of(paths))
        };
        let warnings = self.0.iter().map(warning).collect();
        let mut paths: Vec<_> = self.0.into_values().flatten().collect();
        paths.sort_unstable();
        (paths, warnings)
    }
}

fn some_of(paths: &[String]) -> String {
    match paths.split_at_checked(PATHS_IN_A_WARNING) {
        Some((first, rest)) if !rest.is_empty() => {
            format!("{} and {} more", first.join(", "), rest.len())
        }
        _ => paths.join(", "),
    }
}

/// Whether a name is one that Spark, delta-rs, the kernels, Flink, DuckDB, Trino or we give a table's files.
pub fn is_writers_name(name: &str) -> bool {
    static NAME: LazyLock<Result<Regex, regex::Error>> = LazyLock::new(|| {
        let uuid = "[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}";
        let start = r"((part|cdc)-([0-9]+-|tid-[0-9]+-)*|[0-9]+-|duckdb_)?";
        let end = r"([-_.]c?[0-9]+)*(\.(snappy|zstd|gz|gzip|lz4|lz4raw|lz4hadoop|lzo|br|brotli))?\.parquet";
        let trino = "[0-9]{8}_[0-9]{6}_[0-9]{5}_[0-9a-z]+[-_]";
        // object_store writes a local file under its name and `#1`, and then renames it.
        Regex::new(&format!(
            r"^({start}{uuid}{end}|deletion_vector_{uuid}\.bin|{trino}{uuid})(#[0-9]+)?$"
        ))
    });
    NAME.as_ref().is_ok_and(|pattern| pattern.is_match(name))
}

/// An empty object by which Hadoop or a console stands for a folder.
pub fn is_folder_marker(file: &Entry) -> bool {
    file.size == 0 && (file.name().ends_with("_$folder$") || is_partition_folder(file.name()))
}

fn is_partition_folder(name: &str) -> bool {
    name.split_once('=')
        .is_some_and(|(column, _)| !column.is_empty())
}

fn is_random_prefix(name: &str, length: usize) -> bool {
    name.len() == length && name.bytes().all(|byte| byte.is_ascii_alphanumeric())
}

/// The evidence about files that the log does not name.
pub struct Orphans {
    /// Files last written up to this time were there before the table.
    birth: i64,
    earlier: HashSet<String>,
    /// Each partition column's name in folders, with the `=`.
    partitions: Vec<String>,
    prefix_length: usize,
    has_random_prefixes: bool,
    is_in_outer_table: bool,
}

impl Orphans {
    pub async fn of(snapshot: &Snapshot) -> Result<Self> {
        let storage = snapshot.storage();
        let table = snapshot.config();
        let record = earlier_files_record(storage);
        let parse = |json: bytes::Bytes| {
            serde_json::from_slice(&json)
                .or_invalid()
                .map_err(|it| it.in_file(&record))
        };
        let prefix_length = table
            .properties()
            .get("delta.randomPrefixLength")
            .and_then(|text| text.parse().ok());
        Ok(Self {
            birth: birth_time(snapshot).await?,
            earlier: record
                .read()
                .await
                .optional()?
                .map(parse)
                .transpose()?
                .unwrap_or_default(),
            partitions: partition_prefixes(table),
            prefix_length: prefix_length.unwrap_or(RANDOM_PREFIX_LENGTH),
            has_random_prefixes: table.mapping != ColumnMappingMode::None
                || table.properties().is_on("delta.randomizeFilePrefixes"),
            is_in_outer_table: partitioned_outer_table(storage).await?.is_some(),
        })
    }

    /// `None` for a file that one of this table's writers left.
    pub fn doubt(&self, file: &Entry) -> Option<Doubt> {
        if !is_writers_name(file.name()) || !self.is_writers_place(file) {
            Some(Doubt::NotFromAWriter)
        } else if file.modified <= self.birth || self.earlier.contains(&file.path) {
            Some(Doubt::OlderThanTable)
        } else if self.is_in_outer_table {
            Some(Doubt::InOuterTable)
        } else {
            None
        }
    }

    fn is_writers_place(&self, file: &Entry) -> bool {
        let folders: Vec<&str> = file.path.rsplit('/').skip(1).collect();
        let folders = folders
            .strip_suffix(&[CHANGE_DIRECTORY])
            .unwrap_or(&folders);
        match folders {
            [prefix] if is_random_prefix(prefix, self.prefix_length) => {
                self.has_random_prefixes || file.path.ends_with(".bin")
            }
            _ => folders.iter().all(|name| {
                self.partitions
                    .iter()
                    .any(|it| paths::decode(name).starts_with(it))
            }),
        }
    }
}

/// How the names of the table's partition folders start.
pub fn partition_prefixes(table: &TableConfiguration) -> Vec<String> {
    table
        .partition_columns
        .iter()
        .map(|&at| format!("{}=", table.fields[at].physical_name(table.mapping)))
        .collect()
}

/// The later of the creator's time and the store's, as either clock may be behind.
async fn birth_time(snapshot: &Snapshot) -> Result<i64> {
    let storage = snapshot.storage();
    let first_commit = storage
        .object(&commit_path(0))
        .head()
        .await?
        .map(|file| file.modified - FILE_TIME_LAG_MILLIS);
    match first_commit.max(snapshot.config().metadata.created_time) {
        Some(time) => Ok(time),
        None => Ok(Listing::read(storage, 0, true)
            .await?
            .entries
            .iter()
            .map(|it| it.modified)
            .min()
            .unwrap_or(i64::MAX)),
    }
}

/// Copying a table resets its files' times, so the earlier files that look like a writer's are recorded by name.
fn earlier_files_record(storage: &Storage) -> Object {
    storage.object(&format!("{PRIVATE_DIRECTORY}/earlier-files.json"))
}

/// Looks at the folder in which a table is about to be created. Returns a warning if it holds anything.
pub async fn record_earlier_files(storage: &Storage) -> Result<Vec<Warning>> {
    let look = async {
        let visible = storage.walk(Arc::new(|name| {
            !name.starts_with(['_', '.']) || is_partition_folder(name)
        }));
        let mut visible = visible.try_filter(|file| std::future::ready(!is_folder_marker(file)));
        let Some(first) = visible.try_next().await? else {
            return Ok(None);
        };
        let is_like_ours = |name: &str| {
            is_writers_name(name)
                || is_partition_folder(name)
                || is_random_prefix(name, RANDOM_PREFIX_LENGTH)
                || name == CHANGE_DIRECTORY
        };
        let alike: Vec<String> = storage
            .walk(Arc::new(is_like_ours))
            .map_ok(|file| file.path)
            .try_collect()
            .await?;
        Ok::<_, crate::Error>(Some((first.path, alike)))
    };
    match look.await {
        Ok(None) => Ok(Vec::new()),
        Ok(Some((example, alike))) => {
            if !alike.is_empty() {
                earlier_files_record(storage)
                    .put(serde_json::to_vec(&alike).or_invalid()?, Mode::Replace)
                    .await?;
            }
            Ok(vec![warning!(
                FilesLeft,
                "{storage} already holds files, such as {example}. They are no part of the table: our VACUUM keeps them, \
                 and another engine's deletes them. Delete them if an interrupted write left them; convert makes a \
                 table of a finished folder of Parquet files"
            )])
        }
        // Their times still protect them.
        Err(error) => Ok(vec![warning!(
            FilesLeft,
            "cannot tell whether {storage} already holds files: {error}"
        )]),
    }
}

/// The folders above `storage`, nearest first, each with the name of the one below it.
fn folders_above(storage: &Storage) -> Vec<(TableRoot, String)> {
    let root = &storage.root;
    let names: Vec<_> = root
        .path
        .split('/')
        .filter(|name| !name.is_empty())
        .collect();
    let above = |depth: usize| {
        (
            TableRoot::new(&root.scheme, &root.authority, &names[..depth].join("/")),
            names[depth].to_owned(),
        )
    };
    (0..names.len()).rev().map(above).collect()
}

/// The table whose writers write into `storage`, as a partition or as its change data.
pub async fn partitioned_outer_table(storage: &Storage) -> Result<Option<Arc<Storage>>> {
    for (root, name) in folders_above(storage) {
        if !is_partition_folder(&name) && name != CHANGE_DIRECTORY {
            break;
        }
        let outer = storage.open_beside(root)?;
        if outer.has_files_in(LOG_DIRECTORY).await? {
            return Ok(Some(outer));
        }
    }
    Ok(None)
}

/// Takes out of `files` those that are live in a table further up, as they are after `convert` at both levels.
pub async fn take_outer_tables_files(
    storage: &Storage,
    files: &mut Vec<Entry>,
) -> Result<Vec<Entry>> {
    let mut theirs = HashSet::new();
    for (root, _) in if files.is_empty() {
        Vec::new()
    } else {
        folders_above(storage)
    } {
        let outer = storage.open_beside(root)?;
        // Credentials often reach no higher than the table.
        if !outer.has_files_in(LOG_DIRECTORY).await.unwrap_or(false) {
            continue;
        }
        let snapshot = match Snapshot::load(&outer, None).await {
            Ok(Some(snapshot)) => snapshot,
            Err(error) if error.kind() == ErrorKind::Storage => return Err(error),
            _ => continue,
        };
        let mut live = snapshot.adds(false);
        while let Some(adds) = live.try_next().await? {
            for add in adds {
                if let Target::Inside(path) = storage.root.resolve(&outer.root.absolute(&add.path))
                {
                    theirs.insert(path.into_owned());
                }
            }
        }
    }
    Ok(files
        .extract_if(.., |file| theirs.contains(&file.path))
        .collect())
}

/// Takes out of `files`, and notes as kept, those that a table above or below this one may need.
///
/// Even our own log's word does not count against that: a shallow clone names the files of its original.
pub async fn spare_other_tables(
    storage: &Arc<Storage>,
    files: &mut Vec<Entry>,
    kept: &mut Kept,
) -> Result<()> {
    for file in take_nested_files(storage, files).await? {
        kept.add(file.path, Doubt::InNestedTable);
    }
    for file in take_outer_tables_files(storage, files).await? {
        kept.add(file.path, Doubt::InOuterTable);
    }
    Ok(())
}

/// Takes out of `files` those in a folder that has a log of its own.
async fn take_nested_files(storage: &Arc<Storage>, files: &mut Vec<Entry>) -> Result<Vec<Entry>> {
    fn folders_of(file: &Entry) -> impl Iterator<Item = &str> {
        file.path
            .match_indices('/')
            .map(|(at, _)| &file.path[..=at])
    }
    let check = |folder: &str| {
        let storage = storage.clone();
        let folder = folder.to_owned();
        async move {
            Ok(storage
                .has_files_in(&format!("{folder}{LOG_DIRECTORY}"))
                .await?
                .then_some(folder))
        }
    };
    let folders: BTreeSet<&str> = files.iter().flat_map(folders_of).collect();
    let checks = task::in_parallel(
        folders.into_iter().map(check).collect(),
        storage.io_concurrency(),
    );
    let tables: HashSet<String> = checks
        .try_filter_map(async |table| Ok(table))
        .try_collect()
        .await?;
    Ok(files
        .extract_if(.., |file| {
            folders_of(file).any(|folder| tables.contains(folder))
        })
        .collect())
}

/// The same for files that are to be read as plain ones, among which another table's would hold its deleted rows too.
pub async fn leave_out_nested_tables(
    storage: &Arc<Storage>,
    files: &mut Vec<Entry>,
) -> Result<Option<Warning>> {
    let nested: Vec<_> = take_nested_files(storage, files)
        .await?
        .into_iter()
        .map(|file| file.path)
        .collect();
    Ok((!nested.is_empty()).then(|| {
        warning!(
            FilesLeft,
            "left out the files of Delta tables below {storage}: {}",
            some_of(&nested)
        )
    }))
}

#[cfg(test)]
mod tests {
    use super::is_writers_name;

    #[test]
    fn writers_names_are_told_from_others() {
        let id = "3a0d65cd-4056-49b8-937b-95f9e3ee90e5";
        let writers = [
            format!("part-{id}.zstd.parquet"),
            format!("part-00000-{id}.c000.snappy.parquet"),
            format!("part-00001-{id}-c000.snappy.parquet"),
            format!("cdc-00000-{id}.c000.snappy.parquet"),
            format!("0-{id}-0.parquet"),
            format!("{id}.parquet"),
            format!("part-00000-tid-4711-{id}-12-1-c000.gz.parquet"),
            format!("part-00001-{id}-c000.snappy.parquet#1"),
            format!("deletion_vector_{id}.bin"),
            format!("20240101_120000_00007_abcde-{id}"),
        ];
        let others = [
            "a.csv".into(),
            "part-0.parquet".into(),
            format!("{id}.csv"),
            format!("report-{id}.parquet"),
            format!("part-{id}.zstd.backup.parquet"),
            id.into(),
        ];
        assert_eq!(writers.iter().find(|name| !is_writers_name(name)), None);
        assert_eq!(others.iter().find(|name| is_writers_name(name)), None);
    }
}
