//! A first pass over Parquet's metadata, which is Thrift in its compact form.
//!
//! The decoder allocates by counts that it has not checked, and recurses without a limit. Either would abort the process.

use crate::error::{Result, err};

const MAX_DEPTH: usize = 32;
/// Groups in a schema: each level of a list or map takes two.
const MAX_SCHEMA_DEPTH: usize = 200;
/// The field of the footer that lists the schema's elements, and the field of each that counts its children.
const SCHEMA: i64 = 2;
const CHILDREN: i64 = 5;
const LIST: u8 = 9;
const STRUCT: u8 = 12;

struct Walker<'a>(&'a [u8]);

pub fn check_footer(bytes: &[u8]) -> Result<()> {
    let is_schema = |id: i64, kind: u8| id == SCHEMA && kind == LIST;
    let walked = Walker(bytes).fields(|walker, id, kind| {
        if is_schema(id, kind) {
            walker.schema()
        } else {
            walker.skip(kind, 1)
        }
    });
    walked.ok_or_else(|| err!(Corrupt, "its footer is malformed"))
}

pub fn check_page_index(bytes: &[u8]) -> Result<()> {
    Walker(bytes)
        .skip(STRUCT, 0)
        .ok_or_else(|| err!(Corrupt, "its page index is malformed"))
}

impl Walker<'_> {
    fn advance(&mut self, bytes: u64) -> Option<()> {
        self.0.split_off(..usize::try_from(bytes).ok()?).map(drop)
    }

    fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    fn unsigned(&mut self) -> Option<u64> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(value);
            }
        }
        None
    }

    fn signed(&mut self) -> Option<i64> {
        self.unsigned()
            .map(|zigzag| (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
    }

    /// A list's length and kind. Every element takes at least a byte.
    fn list(&mut self) -> Option<(u64, u8)> {
        let header = self.byte()?;
        let length = if header >> 4 == 15 {
            self.unsigned()?
        } else {
            u64::from(header >> 4)
        };
        (length <= self.0.len() as u64).then_some((length, header & 15))
    }

    fn fields(&mut self, mut visit: impl FnMut(&mut Self, i64, u8) -> Option<()>) -> Option<()> {
        let mut id = 0i64;
        while let header @ 1.. = self.byte()? {
            id = if header >> 4 == 0 {
                self.signed()?
            } else {
                id.checked_add((header >> 4).into())?
            };
            visit(self, id, header & 15)?;
        }
        Some(())
    }

    fn skip(&mut self, kind: u8, depth: usize) -> Option<()> {
        match kind {
            _ if depth > MAX_DEPTH => None,
            // A field's header holds its boolean.
            1 | 2 => Some(()),
            3 => self.advance(1),
            4..=6 => self.unsigned().map(drop),
            7 => self.advance(8),
            8 => self.unsigned().and_then(|length| self.advance(length)),
            LIST | 10 => match self.list()? {
                (length, 1 | 2) => self.advance(length),
                (length, kind) => (0..length).try_for_each(|_| self.skip(kind, depth + 1)),
            },
            STRUCT => self.fields(|walker, _, kind| walker.skip(kind, depth + 1)),
            13 => self.advance(16),
            _ => None,
        }
    }

    fn schema(&mut self) -> Option<()> {
        // The children still to come, for each group that is open.
        let mut open: Vec<u64> = Vec::new();
        for left in (0..self.list()?.0).rev() {
            let mut children = 0;
            self.fields(|walker, id, kind| match id {
                CHILDREN => walker.signed().map(|count| children = count),
                _ => walker.skip(kind, 2),
            })?;
            open.last_mut()
                .into_iter()
                .for_each(|siblings| *siblings -= 1);
            open.push(
                u64::try_from(children)
                    .ok()
                    .filter(|children| *children <= left && open.len() < MAX_SCHEMA_DEPTH)?,
            );
            while open.pop_if(|siblings| *siblings == 0).is_some() {}
        }
        Some(())
    }
}
