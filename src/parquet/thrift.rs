//! Parquet's metadata, which is Thrift in its compact form, where the crate's own code falls short.
//!
//! Its decoder allocates by counts that it has not checked, and recurses without a limit. Either
//! would abort the process on a damaged file, so a first pass checks the counts and the depth. Its
//! encoder leaves the checksum out of a page's header.

use bytes::Bytes;
use parquet::basic::PageType;

use crate::error::{Error, Result, bail, err};

const MAX_DEPTH: usize = 32;
/// Groups in a schema, below its root: each level of a list or map takes two.
const MAX_SCHEMA_DEPTH: usize = 200;
/// The id of `FileMetaData.schema`.
const SCHEMA_FIELD: i64 = 2;
/// The id of `SchemaElement.num_children`.
const NUM_CHILDREN_FIELD: i64 = 5;

// The ids of `PageHeader`'s `type`, `compressed_page_size` and `crc`.
const PAGE_TYPE_FIELD: i64 = 1;
const PAGE_BYTES_FIELD: i64 = 3;
const PAGE_CRC_FIELD: i64 = 4;
/// A field's header, and the longest varint of 32 bits.
const MAX_CRC_FIELD_BYTES: usize = 6;

// The compact protocol's type codes. A struct's field holds its boolean in the code itself.
const TRUE: u8 = 1;
const FALSE: u8 = 2;
const BYTE: u8 = 3;
const I16: u8 = 4;
const I32: u8 = 5;
const I64: u8 = 6;
const DOUBLE: u8 = 7;
const BINARY: u8 = 8;
const LIST: u8 = 9;
const SET: u8 = 10;
const STRUCT: u8 = 12;
const UUID: u8 = 13;

/// Ends a struct, in place of a field's header.
const STOP: u8 = 0;
/// The low half of a header byte is a type code. The high half is a list's length, or the step to a
/// field's id.
const TYPE_MASK: u8 = 0x0f;
/// In place of a list's length, says that the length follows.
const LONG_LIST: u8 = 0x0f;
/// In a field's header, a step of one from the id before.
const NEXT_ID: u8 = 1 << 4;

/// Fails if decoding this footer could exhaust the memory or the stack.
pub fn check_footer(bytes: &[u8]) -> Result<()> {
    let mut cursor = ThriftCursor::new(bytes);
    let mut schema_depth = 0;
    let checked = cursor.for_each_field(|cursor, id, type_code| {
        if id != SCHEMA_FIELD || type_code != LIST {
            return cursor.skip(type_code, 1);
        }
        schema_depth = schema_depth.max(cursor.schema_depth()?);
        Some(())
    });
    checked.ok_or_else(|| cursor.error("footer"))?;
    if schema_depth > MAX_SCHEMA_DEPTH {
        bail!(
            Corrupt,
            "its footer is malformed, or past a limit: the groups of a schema may nest at most \
             {MAX_SCHEMA_DEPTH} deep"
        );
    }
    Ok(())
}

/// The same for the column index or offset index that `bytes` start with.
pub fn check_page_index(bytes: &[u8]) -> Result<()> {
    let mut cursor = ThriftCursor::new(bytes);
    let checked = cursor.skip(STRUCT, 0);
    checked.ok_or_else(|| cursor.error("page index"))
}

/// Whether `bytes` are one struct that opens as a `ColumnMetaData` does, with its type, or as a
/// `ColumnChunk`, with its offset.
pub fn is_chunk_metadata(bytes: &[u8]) -> bool {
    let first_fields = [NEXT_ID | I32, (2 * NEXT_ID) | I64];
    let mut cursor = ThriftCursor::new(bytes);
    bytes.first().is_some_and(|it| first_fields.contains(it))
        && cursor.skip(STRUCT, 0).is_some()
        && cursor.rest.is_empty()
}

/// The header of one page, as an encoder wrote it.
pub struct PageHeader {
    pub is_dictionary: bool,
    /// The length of the stored page that follows.
    pub body_bytes: usize,
    bytes: Bytes,
    /// Where in `bytes` a checksum belongs; `None` if there is one.
    crc_position: Option<usize>,
}

impl PageHeader {
    /// Takes the header that `pages` start with.
    pub fn split_from(pages: &mut Bytes) -> Option<Self> {
        let mut cursor = ThriftCursor::new(pages);
        let mut is_dictionary = false;
        let mut body_bytes = None;
        let mut crc_position = None;
        cursor.for_each_field(|cursor, id, type_code| {
            match id {
                PAGE_TYPE_FIELD => {
                    is_dictionary = cursor.zigzag()? == PageType::DICTIONARY_PAGE as i64;
                }
                PAGE_BYTES_FIELD => {
                    body_bytes = usize::try_from(cursor.zigzag()?).ok();
                    crc_position = Some(pages.len() - cursor.rest.len());
                }
                PAGE_CRC_FIELD => {
                    crc_position = None;
                    cursor.skip(type_code, 1)?;
                }
                _ => cursor.skip(type_code, 1)?,
            }
            Some(())
        })?;
        let length = pages.len() - cursor.rest.len();
        Some(Self {
            is_dictionary,
            body_bytes: body_bytes?,
            bytes: pages.split_to(length),
            crc_position,
        })
    }

    pub fn with_crc(self, crc: u32) -> Bytes {
        let Some(position) = self.crc_position else {
            return self.bytes;
        };
        let (before, after) = self.bytes.split_at(position);
        let mut header = Vec::with_capacity(self.bytes.len() + MAX_CRC_FIELD_BYTES);
        header.extend(before);
        header.push(NEXT_ID | I32);
        let mut zigzag = (crc << 1) ^ (crc.cast_signed() >> 31).cast_unsigned();
        while zigzag >= 0x80 {
            header.push(zigzag as u8 | 0x80);
            zigzag >>= 7;
        }
        header.push(zigzag as u8);
        let next_field = header.len();
        header.extend(after);
        // That field's id is now one step nearer, unless it is spelled out.
        if header[next_field] >= NEXT_ID {
            header[next_field] -= NEXT_ID;
        }
        header.into()
    }
}

/// Every method gives `None` for malformed input.
struct ThriftCursor<'a> {
    rest: &'a [u8],
    /// Whether it has stopped at [`MAX_DEPTH`].
    is_too_deep: bool,
}

struct ListHeader {
    length: u64,
    element_type: u8,
}

impl<'a> ThriftCursor<'a> {
    fn new(bytes: &'a [u8]) -> Self {
        Self {
            rest: bytes,
            is_too_deep: false,
        }
    }

    /// Why it stopped in this `part` of a file.
    fn error(&self, part: &str) -> Error {
        if self.is_too_deep {
            err!(Corrupt, "its {part} may nest at most {MAX_DEPTH} deep")
        } else {
            err!(Corrupt, "its {part} is malformed")
        }
    }

    fn advance(&mut self, bytes: u64) -> Option<()> {
        self.rest = self.rest.get(usize::try_from(bytes).ok()?..)?;
        Some(())
    }

    fn byte(&mut self) -> Option<u8> {
        self.rest.split_off_first().copied()
    }

    fn varint(&mut self) -> Option<u64> {
        let mut value = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = self.byte()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(value);
            }
        }
        None
    }

    fn zigzag(&mut self) -> Option<i64> {
        let encoded = self.varint()?;
        Some((encoded >> 1) as i64 ^ -((encoded & 1) as i64))
    }

    fn list_header(&mut self) -> Option<ListHeader> {
        let header = self.byte()?;
        let length = match header >> 4 {
            LONG_LIST => self.varint()?,
            short => u64::from(short),
        };
        // Every element takes at least a byte.
        if length > self.rest.len() as u64 {
            return None;
        }
        Some(ListHeader {
            length,
            element_type: header & TYPE_MASK,
        })
    }

    /// Reads a struct. `visit` gets each field's id and type code, and must consume its value.
    fn for_each_field(
        &mut self,
        mut visit: impl FnMut(&mut Self, i64, u8) -> Option<()>,
    ) -> Option<()> {
        let mut id = 0i64;
        loop {
            let header = self.byte()?;
            if header == STOP {
                return Some(());
            }
            id = match header >> 4 {
                0 => self.zigzag()?,
                step => id.checked_add(step.into())?,
            };
            visit(self, id, header & TYPE_MASK)?;
        }
    }

    fn skip(&mut self, type_code: u8, depth: usize) -> Option<()> {
        if depth > MAX_DEPTH {
            self.is_too_deep = true;
            return None;
        }
        match type_code {
            TRUE | FALSE => Some(()),
            BYTE => self.advance(1),
            I16 | I32 | I64 => self.varint().map(|_| ()),
            DOUBLE => self.advance(8),
            UUID => self.advance(16),
            BINARY => self.varint().and_then(|length| self.advance(length)),
            LIST | SET => {
                let list = self.list_header()?;
                match list.element_type {
                    TRUE | FALSE => self.advance(list.length),
                    other => (0..list.length).try_for_each(|_| self.skip(other, depth + 1)),
                }
            }
            STRUCT => {
                self.for_each_field(|cursor, _, field_type| cursor.skip(field_type, depth + 1))
            }
            _ => None,
        }
    }

    /// Reads the schema, and returns how deep the groups below its root nest. It is a tree,
    /// flattened depth first into a list in which each element counts its children.
    fn schema_depth(&mut self) -> Option<usize> {
        let mut depth = 0;
        // For each group that is open, the children still to come.
        let mut open_groups: Vec<u64> = Vec::new();
        for elements_left in (0..self.list_header()?.length).rev() {
            let children = self.schema_element_children()?;
            if children > elements_left {
                return None;
            }
            depth = depth.max(open_groups.len().saturating_sub(1));
            if let Some(siblings) = open_groups.last_mut() {
                *siblings -= 1;
            }
            open_groups.push(children);
            while open_groups.last() == Some(&0) {
                open_groups.pop();
            }
        }
        Some(depth)
    }

    /// Reads one `SchemaElement`, and returns its number of children.
    fn schema_element_children(&mut self) -> Option<u64> {
        let mut children = 0;
        self.for_each_field(|cursor, id, type_code| {
            if id != NUM_CHILDREN_FIELD {
                return cursor.skip(type_code, 2);
            }
            children = cursor.zigzag()?;
            Some(())
        })?;
        u64::try_from(children).ok()
    }
}
