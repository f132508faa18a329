//! The names that Delta writers and other tools give to files and folders.

use std::sync::LazyLock;

use regex::Regex;

use crate::protocol::paths;
use crate::protocol::table_config::TableConfiguration;
use crate::storage::FileEntry;
use crate::storage::capabilities::Capabilities;

/// The length of the random folder names that Spark writes into, unless `delta.randomPrefixLength`
/// gives another.
pub const DEFAULT_RANDOM_PREFIX_LENGTH: usize = 2;

/// Whether a name is one that Spark, delta-rs, the kernels, Flink, DuckDB, Trino or we give a
/// table's files.
pub fn is_writer_file_name(name: &str) -> bool {
    static PATTERN: LazyLock<Result<Regex, regex::Error>> = LazyLock::new(|| {
        let uuid = "[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}";
        let prefix = "((part|cdc)-([0-9]+-|tid-[0-9]+-)*|[0-9]+-|duckdb_)?";
        let counters = "([-_.]c?[0-9]+)*";
        let codec = r"(\.(snappy|zstd|gz|gzip|lz4|lz4raw|lz4hadoop|lzo|br|brotli))?";
        let data_file = format!(r"{prefix}{uuid}{counters}{codec}\.parquet");
        let deletion_vector = format!(r"deletion_vector_{uuid}\.bin");
        let trino_query = "[0-9]{8}_[0-9]{6}_[0-9]{5}_[0-9a-z]+[-_]";
        // object_store writes a local file under its name and `#1`, and then renames it.
        let temporary = "(#[0-9]+)?";
        Regex::new(&format!(
            "^({data_file}|{deletion_vector}|{trino_query}{uuid}){temporary}$"
        ))
    });
    PATTERN.as_ref().is_ok_and(|pattern| pattern.is_match(name))
}

/// Whether this is an empty object by which Hadoop or a console stands for a folder.
///
/// A disk has real folders, so there such a file is somebody's.
pub fn is_folder_marker(file: &FileEntry, capabilities: Capabilities) -> bool {
    capabilities.has_folder_markers
        && file.size == 0
        && (file.name().ends_with("_$folder$") || is_partition_folder(file.name()))
}

/// Whether a name has the form `column=value`, for any column.
pub fn is_partition_folder(name: &str) -> bool {
    name.split_once('=')
        .is_some_and(|(column, _)| !column.is_empty())
}

pub fn is_random_prefix(name: &str, length: usize) -> bool {
    name.len() == length && name.bytes().all(|byte| byte.is_ascii_alphanumeric())
}

/// Recognises the partition folders of one table.
pub struct PartitionFolders {
    /// Each partition column's physical name, with the `=`.
    prefixes: Vec<String>,
}

impl PartitionFolders {
    pub fn new(config: &TableConfiguration) -> Self {
        let prefixes = config
            .partition_columns
            .iter()
            .map(|&index| format!("{}=", config.fields[index].physical_name(config.mapping)))
            .collect();
        Self { prefixes }
    }

    pub fn matches(&self, name: &str) -> bool {
        self.prefixes
            .iter()
            .any(|prefix| paths::decode(name).starts_with(prefix))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_object_store_has_folder_markers() {
        let file = |path: &str, size| FileEntry {
            path: path.into(),
            size,
            ..FileEntry::default()
        };
        for path in ["day=1", "year=1/day=1", "data_$folder$"] {
            assert!(is_folder_marker(&file(path, 0), Capabilities::OBJECT_STORE));
            assert!(!is_folder_marker(
                &file(path, 1),
                Capabilities::OBJECT_STORE
            ));
            assert!(!is_folder_marker(&file(path, 0), Capabilities::LOCAL_DISK));
        }
        assert!(!is_folder_marker(
            &file("day=1/empty", 0),
            Capabilities::OBJECT_STORE
        ));
    }

    #[test]
    fn writer_file_names_are_told_from_others() {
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
        assert_eq!(writers.iter().find(|name| !is_writer_file_name(name)), None);
        assert_eq!(others.iter().find(|name| is_writer_file_name(name)), None);
    }
}
