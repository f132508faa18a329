//! Deletion vectors: their descriptors in the log, and their bytes.
//!
//! A deletion vector file is a version byte and then frames. A frame is a bitmap between its size
//! and its CRC-32, which are big-endian. A small bitmap may instead be inline in its descriptor, as
//! Z85 text.

use std::ops::Range;

use roaring::{RoaringBitmap, RoaringTreemap};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::paths;
use crate::error::{Result, bail, err};

const PORTABLE_MAGIC: u32 = 1_681_511_377;
/// An older layout, which the protocol's inline example uses: a count, then sized 32-bit bitmaps.
const NATIVE_MAGIC: u32 = 1_681_511_376;
const FILE_VERSION: u8 = 1;
/// The version byte comes before it.
const FIRST_FRAME_OFFSET: u64 = 1;
/// A frame's size and checksum.
const FRAME_OVERHEAD_BYTES: u64 = 8;
const Z85_GROUP_LEN: usize = 5;
const Z85_UUID_LEN: usize = 20;

// The values of `storageType`.
const INLINE: &str = "i";
const ABSOLUTE_PATH: &str = "p";
const RELATIVE_UUID: &str = "u";

/// Row positions, counted from the start of a Parquet file.
pub type RowSet = RoaringTreemap;

/// Where a file's deletion vector is stored, and how many rows it deletes.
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

/// With the path, this identifies a logical file. Empty for a file without a deletion vector.
pub fn unique_id(descriptor: Option<&DeletionVectorDescriptor>) -> String {
    let Some(descriptor) = descriptor else {
        return String::new();
    };
    let storage_type = &descriptor.storage_type;
    let location = &descriptor.path_or_inline_dv;
    match descriptor.offset {
        Some(offset) => format!("{storage_type}{location}@{offset}"),
        None => format!("{storage_type}{location}"),
    }
}

fn file_name(id: Uuid) -> String {
    format!("deletion_vector_{id}.bin")
}

/// Decodes an optional directory followed by a UUID in Z85.
fn relative_path(encoded: &str) -> Option<String> {
    let (directory, id) = encoded.split_at_checked(encoded.len().checked_sub(Z85_UUID_LEN)?)?;
    let name = file_name(Uuid::from_slice(&from_z85(id)?).ok()?);
    if directory.is_empty() {
        Some(name)
    } else {
        Some(format!("{directory}/{name}"))
    }
}

impl DeletionVectorDescriptor {
    /// The deletion vector's file, as the log would spell it; `None` if it is inline.
    pub fn file_uri(&self) -> Result<Option<String>> {
        let text = &self.path_or_inline_dv;
        match self.storage_type.as_str() {
            INLINE => Ok(None),
            ABSOLUTE_PATH => Ok(Some(text.clone())),
            RELATIVE_UUID => match relative_path(text) {
                Some(path) => Ok(Some(paths::to_uri(&path))),
                None => bail!(Corrupt, "'{text}' does not name a deletion vector file"),
            },
            other => bail!(
                Unsupported,
                "the deletion vector storage type '{other}' is not supported"
            ),
        }
    }

    /// The bytes of its file that hold its frame.
    pub fn byte_range(&self) -> Result<Range<u64>> {
        let offset = self.offset.unwrap_or(0);
        if offset < 0 || self.size_in_bytes < 0 {
            bail!(Corrupt, "a deletion vector has a negative offset or size");
        }
        let start = u64::from(offset.unsigned_abs()).max(FIRST_FRAME_OFFSET);
        let size = u64::from(self.size_in_bytes.unsigned_abs());
        Ok(start..start + size + FRAME_OVERHEAD_BYTES)
    }

    /// Decodes a deletion vector that has no file.
    pub fn decode_inline(&self) -> Result<RowSet> {
        if let Some(padded) = from_z85(&self.path_or_inline_dv)
            && let Ok(size) = usize::try_from(self.size_in_bytes)
            && let Some(bitmap) = padded.get(..size)
        {
            return self.decode_bitmap(bitmap);
        }
        bail!(Corrupt, "an inline deletion vector is not valid Z85")
    }

    /// Decodes the frame that was read from the deletion vector's file.
    pub fn decode_stored(&self, frame: &[u8]) -> Result<RowSet> {
        let truncated = || err!(Corrupt, "the deletion vector is cut short");
        let (size, rest) = frame.split_first_chunk::<4>().ok_or_else(truncated)?;
        let (bitmap, checksum) = rest.split_last_chunk::<4>().ok_or_else(truncated)?;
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
        let rows = deserialize_bitmap(bytes)
            .ok_or_else(|| err!(Corrupt, "the deletion vector is not a valid bitmap"))?;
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
    if !text.len().is_multiple_of(Z85_GROUP_LEN) {
        return None;
    }
    // A last group padded with '#' is the z85 crate's own extension, which some writers use; it
    // must leave a byte.
    let last_group = &text.as_bytes()[text.len().saturating_sub(Z85_GROUP_LEN)..];
    if last_group.starts_with(b"####") {
        return None;
    }
    z85::decode(text).ok()
}

fn deserialize_bitmap(bytes: &[u8]) -> Option<RowSet> {
    let (&magic, rest) = bytes.split_first_chunk::<4>()?;
    if u32::from_le_bytes(magic) == PORTABLE_MAGIC {
        RowSet::deserialize_from(rest).ok()
    } else if u32::from_le_bytes(magic) == NATIVE_MAGIC {
        deserialize_native(rest, u32::from_le_bytes)
    } else if u32::from_be_bytes(magic) == NATIVE_MAGIC {
        deserialize_native(rest, u32::from_be_bytes)
    } else {
        None
    }
}

/// In this layout, a 32-bit bitmap's position gives the high bits of its rows.
fn deserialize_native(bytes: &[u8], read_u32: fn([u8; 4]) -> u32) -> Option<RowSet> {
    let (count, mut rest) = bytes.split_first_chunk::<4>()?;
    let mut bitmaps = Vec::new();
    for high_bits in 0..read_u32(*count) {
        let (size, tail) = rest.split_first_chunk::<4>()?;
        let (serialized, tail) = tail.split_at_checked(read_u32(*size) as usize)?;
        let bitmap = RoaringBitmap::deserialize_from(serialized).ok()?;
        if !bitmap.is_empty() {
            bitmaps.push((high_bits, bitmap));
        }
        rest = tail;
    }
    Some(RowSet::from_bitmaps(bitmaps))
}

/// A new file of deletion vectors, built in memory.
pub struct DeletionVectorFile {
    id: Uuid,
    pub bytes: Vec<u8>,
}

impl DeletionVectorFile {
    pub fn new() -> Self {
        Self {
            id: Uuid::new_v4(),
            bytes: vec![FILE_VERSION],
        }
    }

    /// Where the file must be written, relative to the table's root.
    pub fn path(&self) -> String {
        file_name(self.id)
    }

    /// Appends a deletion vector, and returns its descriptor.
    pub fn push(&mut self, mut rows: RowSet) -> Result<DeletionVectorDescriptor> {
        rows.optimize();
        let mut bitmap = PORTABLE_MAGIC.to_le_bytes().to_vec();
        rows.serialize_into(&mut bitmap)?;
        let too_large = |_| err!(Unsupported, "a deletion vector file cannot pass 2 GiB");
        let offset = i32::try_from(self.bytes.len()).map_err(too_large)?;
        let size = i32::try_from(bitmap.len()).map_err(too_large)?;
        self.bytes.extend(size.to_be_bytes());
        self.bytes.extend(&bitmap);
        self.bytes.extend(crc32fast::hash(&bitmap).to_be_bytes());
        Ok(DeletionVectorDescriptor {
            storage_type: RELATIVE_UUID.into(),
            path_or_inline_dv: z85::encode(self.id.as_bytes()),
            offset: Some(offset),
            size_in_bytes: size,
            cardinality: rows.len() as i64,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::ErrorKind;

    fn descriptor(
        storage_type: &str,
        path_or_inline_dv: &str,
        offset: Option<i32>,
    ) -> DeletionVectorDescriptor {
        DeletionVectorDescriptor {
            storage_type: storage_type.into(),
            path_or_inline_dv: path_or_inline_dv.into(),
            offset,
            size_in_bytes: 40,
            cardinality: 6,
        }
    }

    fn frame<'a>(file: &'a DeletionVectorFile, descriptor: &DeletionVectorDescriptor) -> &'a [u8] {
        let range = descriptor.byte_range().unwrap();
        &file.bytes[range.start as usize..range.end as usize]
    }

    #[test]
    fn resolves_the_protocols_examples() {
        let path = "ab/deletion_vector_d2c639aa-8816-431a-aaf6-d3fe2512ff61.bin";
        let relative = descriptor("u", "ab^-aqEH.-t@S}K{vb[*k^", Some(4));
        assert_eq!(relative.file_uri().unwrap().as_deref(), Some(path));
        assert_eq!(relative.byte_range().unwrap(), 4..4 + 4 + 40 + 4);

        let absolute = descriptor("p", "s3://mytable/dv.bin", Some(4));
        assert_eq!(absolute.file_uri().unwrap().unwrap(), "s3://mytable/dv.bin");

        let inline = descriptor(
            "i",
            "wi5b=000010000siXQKl0rr91000f55c8Xg0@@D72lkbi5=-{L",
            None,
        );
        assert_eq!(inline.file_uri().unwrap(), None);
        assert_eq!(
            inline.decode_inline().unwrap(),
            RowSet::from([3, 4, 7, 11, 18, 29])
        );
    }

    #[test]
    fn the_unique_id_has_the_offset_if_there_is_one() {
        assert_eq!(unique_id(Some(&descriptor("p", "x", Some(4)))), "px@4");
        assert_eq!(unique_id(Some(&descriptor("i", "x", None))), "ix");
        assert_eq!(unique_id(None), "");
    }

    #[test]
    fn bad_descriptors_are_errors() {
        let unknown = descriptor("x", "", None).file_uri().unwrap_err();
        assert_eq!(unknown.kind(), ErrorKind::Unsupported);
        for text in ["", "short", "#####", "éééééééééééa", "~~~~~~~~~~~~~~~~~~~~"] {
            assert!(descriptor("u", text, None).file_uri().is_err(), "{text}");
            assert!(
                descriptor("i", text, None).decode_inline().is_err(),
                "{text}"
            );
        }
        assert!(descriptor("p", "x", Some(-1)).byte_range().is_err());
    }

    #[test]
    fn a_written_file_has_the_protocols_layout_and_reads_back() {
        let mut file = DeletionVectorFile::new();
        for rows in [RowSet::from([0, 1 << 32, 1 << 40]), (5..100_000).collect()] {
            let descriptor = file.push(rows.clone()).unwrap();
            assert_eq!(descriptor.file_uri().unwrap(), Some(file.path()));
            let frame = frame(&file, &descriptor);
            assert_eq!(frame[..4], descriptor.size_in_bytes.to_be_bytes());
            assert_eq!(frame[4..8], 1_681_511_377u32.to_le_bytes());
            assert_eq!(descriptor.decode_stored(frame).unwrap(), rows);
        }
        assert_eq!(file.bytes[0], 1);
    }

    #[test]
    fn any_damage_to_a_frame_is_detected() {
        let mut file = DeletionVectorFile::new();
        let mut descriptor = file.push(RowSet::from([1, 2, 3])).unwrap();
        let intact = frame(&file, &descriptor);
        for index in 0..intact.len() {
            let mut flipped = intact.to_vec();
            flipped[index] ^= 1;
            assert!(descriptor.decode_stored(&flipped).is_err());
            assert!(descriptor.decode_stored(&intact[..index]).is_err());
        }
        descriptor.cardinality += 1;
        assert!(descriptor.decode_stored(intact).is_err());
    }
}
