//! Bloom filter indexes. They are derived data: a missing or damaged one only costs speed.
//!
//! The stored format is in `spec/bloom-index.md`.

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
use crate::storage::{Entry, PRIVATE_DIRECTORY, Storage};

/// The column metadata that turns an index on. It follows the column through any engine's renames.
pub const FPP_KEY: &str = "alluvium.bloomFilter.fpp";
pub const DEFAULT_FPP: f64 = 0.001;
pub const FPP_RANGE: std::ops::RangeInclusive<f64> = 1e-7..=0.5;
const PACK_SUFFIX: &str = ".bloom";

pub fn directory() -> String {
    format!("{PRIVATE_DIRECTORY}/bloom")
}

pub fn can_index(data_type: &DataType) -> bool {
    data_type.is_primitive() && *data_type != DataType::Boolean
}

#[derive(Debug, Clone, PartialEq)]
pub struct IndexedColumn {
    pub path: ColumnPath,
    pub fpp: f64,
    /// Starts the names of the column's packs. It comes from the physical name, which a rename keeps.
    pub prefix: String,
}

impl IndexedColumn {
    pub fn all(table: &TableConfiguration) -> Vec<Self> {
        schema::leaves(&table.fields, &[])
            .iter()
            .filter_map(|path| Self::at(table, path))
            .collect()
    }

    pub fn at(table: &TableConfiguration, path: &ColumnPath) -> Option<Self> {
        let field = table.field(path);
        let fpp = field
            .text(FPP_KEY)?
            .parse()
            .ok()
            .filter(|fpp| FPP_RANGE.contains(fpp))?;
        let prefix = format!(
            "{:016x}-",
            xxh64(table.physical_path(path).join("\0").as_bytes(), 0)
        );
        (can_index(&field.data_type) && !table.is_partition(path[0])).then(|| Self {
            path: path.clone(),
            fpp,
            prefix,
        })
    }

    pub fn owns(&self, pack: &Entry) -> bool {
        pack.name().starts_with(&self.prefix)
    }
}

/// The packs of all columns.
pub async fn list_packs(storage: &Storage) -> Result<Vec<Entry>> {
    let mut packs = storage.list(&directory(), "", true).await?;
    packs.retain(|entry| entry.path.ends_with(PACK_SUFFIX));
    Ok(packs)
}

/// Identifies a data file by its path and size.
pub type FileKey = u128;

pub fn file_key(root: &TableRoot, path: &str, size: u64) -> FileKey {
    let identity = root.identity(path);
    u128::from(xxh64(identity.as_bytes(), size)) << 64
        | u128::from(xxh64(identity.as_bytes(), !size))
}

pub fn key_of(root: &TableRoot, add: &Add) -> FileKey {
    file_key(root, &add.path, add.bytes())
}
