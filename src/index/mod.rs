//! Bloom filter indexes. They are derived data: a missing or damaged one only costs speed.
//!
//! [`keys`] hashes a column's values, and [`filter`] makes one data file's bloom filter of them. A
//! `pack` stores many files' filters for one column as one object. [`maintain`] writes and merges
//! packs, and [`lookup`] prunes a scan's files by them. The stored format is in
//! `spec/bloom-index.md`.

pub mod filter;
pub mod keys;
pub mod lookup;
pub mod maintain;
mod pack;

use xxhash_rust::xxh64::xxh64;

use crate::error::Result;
use crate::protocol::actions::Add;
use crate::protocol::paths::TableRoot;
use crate::protocol::schema::{self, ColumnPath, DataType};
use crate::protocol::table_config::TableConfiguration;
use crate::storage::{FileEntry, ListDetail, PRIVATE_DIRECTORY, Storage};

/// The column metadata that turns an index on, and holds its false-positive probability (FPP). It
/// follows the column through any engine's renames.
pub const FPP_KEY: &str = "alluvium.bloomFilter.fpp";
pub const DEFAULT_FPP: f64 = 0.001;
pub const FPP_RANGE: std::ops::RangeInclusive<f64> = 1e-7..=0.5;
const PACK_SUFFIX: &str = ".bloom";

/// Where packs are stored, relative to the table's root.
pub fn directory() -> String {
    format!("{PRIVATE_DIRECTORY}/bloom")
}

pub fn can_index(data_type: &DataType) -> bool {
    data_type.is_primitive() && *data_type != DataType::Boolean
}

/// A column that has a bloom filter index.
#[derive(Debug, Clone, PartialEq)]
pub struct IndexedColumn {
    pub path: ColumnPath,
    pub fpp: f64,
    /// Starts the names of the column's packs. It comes from the physical name, which a rename
    /// keeps.
    pub prefix: String,
}

impl IndexedColumn {
    /// The table's indexed columns, in schema order.
    pub fn all(config: &TableConfiguration) -> Vec<Self> {
        schema::leaves(&config.fields, &[])
            .iter()
            .filter_map(|path| Self::for_path(config, path))
            .collect()
    }

    /// `None` unless the column has a valid setting, and can be indexed.
    pub fn for_path(config: &TableConfiguration, path: &ColumnPath) -> Option<Self> {
        let field = config.field(path);
        let fpp = field.metadata_str(FPP_KEY)?.parse().ok()?;
        if !FPP_RANGE.contains(&fpp) || !can_index(&field.data_type) || config.is_partition(path[0])
        {
            return None;
        }
        let physical_name = config.physical_path(path).join("\0");
        Some(Self {
            path: path.clone(),
            fpp,
            prefix: format!("{:016x}-", xxh64(physical_name.as_bytes(), 0)),
        })
    }

    /// Whether this pack holds the column's filters.
    pub fn owns(&self, pack: &FileEntry) -> bool {
        pack.name().starts_with(&self.prefix)
    }
}

/// The packs of all columns.
pub async fn list_packs(storage: &Storage) -> Result<Vec<FileEntry>> {
    let mut packs = storage.list(&directory(), "", ListDetail::Metadata).await?;
    packs.retain(|entry| entry.path.ends_with(PACK_SUFFIX));
    Ok(packs)
}

/// Identifies a data file by its path and size.
pub type FileKey = u128;

/// `uri` is the file's path as the log spells it.
pub fn file_key(root: &TableRoot, uri: &str, size: u64) -> FileKey {
    let identity = root.identity(uri);
    let high = xxh64(identity.as_bytes(), size);
    let low = xxh64(identity.as_bytes(), !size);
    (u128::from(high) << 64) | u128::from(low)
}

/// A deletion vector is no part of the key: a filter covers all of the data file's rows.
pub fn file_key_of(root: &TableRoot, add: &Add) -> FileKey {
    file_key(root, &add.path, add.bytes())
}
