//! Deletion vectors: their descriptors in the log, and their bytes.

use std::ops::Range;

use roaring::{RoaringBitmap, RoaringTreemap};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::error::{Result, bail, err};

const PORTABLE_MAGIC: u32 = 1_681_511_377;
/// An older layout, which the protocol's inline example uses: a count, then sized 32-bit bitmaps.
const NATIVE_MAGIC: u32 = 1_681_511_376;
const FILE_VERSION: u8 = 1;
const ENCODED_UUID_LEN: usize = 20;

/// Row positions, counted from the start of a Parquet file.
pub type RowSet = RoaringTreemap;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct DeletionVectorDescriptor {
    pub storage_type: String,
    pub path_or_inline_dv: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub offset: Option<i32>,
    pub size_in_bytes: i32,
    pub cardinality: i64,
}

/// With the path, this identifies a logical file. Empty for a file without a vector.
pub fn unique_id(vector: Option<&DeletionVectorDescriptor>) -> String {
    match vector {
        None => String::new(),
        Some(DeletionVectorDescriptor {
            storage_type,
            path_or_inline_dv,
            offset: None,
            ..
        }) => {
            format!("{storage_type}{path_or_inline_dv}")
        }
        Some(DeletionVectorDescriptor {
            storage_type,
            path_or_inline_dv,
            offset: Some(offset),
            ..
        }) => {
            format!("{storage_type}{path_or_inline_dv}@{offset}")
        }
    }
}

fn file_name(id: Uuid) -> String {
    format!("deletion_vector_{id}.bin")
}

impl DeletionVectorDescriptor {
    /// The vector's file as a log path; `None` for an inline vector.
    pub fn file(&self) -> Result<Option<String>> {
        let text = &self.path_or_inline_dv;
        match self.storage_type.as_str() {
            "i" => Ok(None),
            "p" => Ok(Some(text.clone())),
            "u" => {
                let parts = text
                    .len()
                    .checked_sub(ENCODED_UUID_LEN)
                    .and_then(|at| text.split_at_checked(at));
                let named = parts.and_then(|(prefix, id)| {
                    Some((prefix, Uuid::from_slice(&from_z85(id)?).ok()?))
                });
                let (prefix, id) = named.ok_or_else(|| {
                    err!(Corrupt, "'{text}' does not name a deletion vector file")
                })?;
                let slash = if prefix.is_empty() { "" } else { "/" };
                Ok(Some(super::paths::to_uri(&format!(
                    "{prefix}{slash}{}",
                    file_name(id)
                ))))
            }
            other => bail!(
                Unsupported,
                "the deletion vector storage type '{other}' is not supported"
            ),
        }
    }

    /// The bytes of its file that hold the length, the bitmap and the checksum.
    pub fn range(&self) -> Result<Range<u64>> {
        // Byte 0 is the file's version, so a vector without an offset starts after it.
        match (
            u64::try_from(self.offset.unwrap_or(0)),
            u64::try_from(self.size_in_bytes),
        ) {
            (Ok(start), Ok(size)) => Ok(start.max(1)..start.max(1) + size + 8),
            _ => bail!(Corrupt, "a deletion vector has a negative offset or size"),
        }
    }

    pub fn decode_inline(&self) -> Result<RowSet> {
        let bytes = from_z85(&self.path_or_inline_dv);
        let bitmap = bytes
            .as_ref()
            .and_then(|bytes| bytes.get(..usize::try_from(self.size_in_bytes).ok()?));
        self.decode_bitmap(
            bitmap.ok_or_else(|| err!(Corrupt, "an inline deletion vector is not valid Z85"))?,
        )
    }

    /// Decodes the bytes of [`Self::range`].
    pub fn decode_stored(&self, bytes: &[u8]) -> Result<RowSet> {
        let framed = bytes
            .split_first_chunk::<4>()
            .and_then(|(size, rest)| Some((size, rest.split_last_chunk::<4>()?)));
        let Some((size, (bitmap, checksum))) = framed else {
            bail!(Corrupt, "the deletion vector is cut short");
        };
        if u32::from_be_bytes(*size) as usize != bitmap.len()
            || u32::from_be_bytes(*checksum) != crc32fast::hash(bitmap)
        {
            bail!(
                Corrupt,
                "the deletion vector does not match its size or checksum"
            );
        }
        self.decode_bitmap(bitmap)
    }

    fn decode_bitmap(&self, bytes: &[u8]) -> Result<RowSet> {
        let rows = match bytes.split_first_chunk::<4>() {
            Some((magic, rest)) if u32::from_le_bytes(*magic) == PORTABLE_MAGIC => {
                RowSet::deserialize_from(rest).ok()
            }
            Some((magic, rest)) if u32::from_le_bytes(*magic) == NATIVE_MAGIC => {
                native(rest, u32::from_le_bytes)
            }
            Some((magic, rest)) if u32::from_be_bytes(*magic) == NATIVE_MAGIC => {
                native(rest, u32::from_be_bytes)
            }
            _ => None,
        };
        let rows =
            rows.ok_or_else(|| err!(Corrupt, "the deletion vector is not a valid bitmap"))?;
        if i64::try_from(rows.len()) != Ok(self.cardinality) {
            bail!(
                Corrupt,
                "the deletion vector holds {} rows, but the log says {}",
                rows.len(),
                self.cardinality
            );
        }
        Ok(rows)
    }
}

fn from_z85(text: &str) -> Option<Vec<u8>> {
    // A last group padded with '#' is the crate's own extension, which some writers use; it must leave a byte.
    let is_whole = text.len().is_multiple_of(5)
        && !text
            .as_bytes()
            .rchunks(5)
            .take(1)
            .any(|last| last.starts_with(b"####"));
    is_whole.then(|| z85::decode(text).ok())?
}

fn native(bytes: &[u8], number: fn([u8; 4]) -> u32) -> Option<RowSet> {
    let (count, mut rest) = bytes.split_first_chunk::<4>()?;
    let mut bitmaps = Vec::new();
    for high in 0..number(*count) {
        let (size, tail) = rest.split_first_chunk::<4>()?;
        let (bitmap, tail) = tail.split_at_checked(number(*size) as usize)?;
        bitmaps.push((high, RoaringBitmap::deserialize_from(bitmap).ok()?));
        rest = tail;
    }
    Some(RowSet::from_bitmaps(
        bitmaps.into_iter().filter(|(_, bitmap)| !bitmap.is_empty()),
    ))
}

/// Packs vectors into one new file.
pub struct VectorFile {
    id: Uuid,
    pub bytes: Vec<u8>,
}

impl VectorFile {
    pub fn new() -> Self {
        Self {
            id: Uuid::new_v4(),
            bytes: vec![FILE_VERSION],
        }
    }

    pub fn path(&self) -> String {
        file_name(self.id)
    }

    pub fn push(&mut self, mut rows: RowSet) -> Result<DeletionVectorDescriptor> {
        rows.optimize();
        let mut bitmap = PORTABLE_MAGIC.to_le_bytes().to_vec();
        rows.serialize_into(&mut bitmap)?;
        let (Ok(offset), Ok(size)) = (i32::try_from(self.bytes.len()), i32::try_from(bitmap.len()))
        else {
            bail!(Unsupported, "a deletion vector file cannot pass 2 GiB");
        };
        self.bytes.extend(size.to_be_bytes());
        self.bytes.extend(&bitmap);
        self.bytes.extend(crc32fast::hash(&bitmap).to_be_bytes());
        Ok(DeletionVectorDescriptor {
            storage_type: "u".into(),
            path_or_inline_dv: z85::encode(self.id.as_bytes()),
            offset: Some(offset),
            size_in_bytes: size,
            cardinality: rows.len() as i64,
        })
    }
}
