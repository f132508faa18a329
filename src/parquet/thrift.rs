//! A first pass over Parquet's metadata, which is Thrift in its compact form.
//!
//! The crate's decoder allocates by counts that it has not checked, and recurses without a limit.
//! Either would abort the process on a damaged file, so this pass checks the counts and the depth
//! first.

use crate::error::{Result, err};

const MAX_DEPTH: usize = 32;
/// Groups in a schema: each level of a list or map takes two.
const MAX_SCHEMA_DEPTH: usize = 200;
/// The id of `FileMetaData.schema`.
const SCHEMA_FIELD: i64 = 2;
/// The id of `SchemaElement.num_children`.
const NUM_CHILDREN_FIELD: i64 = 5;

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

/// Fails if decoding this footer could exhaust the memory or the stack.
pub fn check_footer(bytes: &[u8]) -> Result<()> {
    let checked = ThriftCursor { rest: bytes }.for_each_field(|cursor, id, type_code| {
        if id == SCHEMA_FIELD && type_code == LIST {
            cursor.skip_schema()
        } else {
            cursor.skip(type_code, 1)
        }
    });
    checked.ok_or_else(|| err!(Corrupt, "its footer is malformed"))
}

/// The same for the column index or offset index that `bytes` start with.
pub fn check_page_index(bytes: &[u8]) -> Result<()> {
    ThriftCursor { rest: bytes }
        .skip(STRUCT, 0)
        .ok_or_else(|| err!(Corrupt, "its page index is malformed"))
}

/// Every method gives `None` for malformed input.
struct ThriftCursor<'a> {
    rest: &'a [u8],
}

struct ListHeader {
    length: u64,
    element_type: u8,
}

impl ThriftCursor<'_> {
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

    /// The schema is a tree, flattened depth first into a list in which each element counts its
    /// children.
    fn skip_schema(&mut self) -> Option<()> {
        // For each group that is open, the children still to come.
        let mut open_groups: Vec<u64> = Vec::new();
        for elements_left in (0..self.list_header()?.length).rev() {
            let children = self.schema_element_children()?;
            if children > elements_left || open_groups.len() >= MAX_SCHEMA_DEPTH {
                return None;
            }
            if let Some(siblings) = open_groups.last_mut() {
                *siblings -= 1;
            }
            open_groups.push(children);
            while open_groups.last() == Some(&0) {
                open_groups.pop();
            }
        }
        Some(())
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
