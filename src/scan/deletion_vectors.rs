//! Loads deletion vectors, and turns sets of row positions into masks.

use arrow::array::BooleanBufferBuilder;
use arrow::buffer::BooleanBuffer;

use crate::error::Result;
use crate::protocol::deletion_vector::{DeletionVectorDescriptor, RowSet};
use crate::runtime::task;
use crate::storage::Storage;

/// The rows that a deletion vector removes; none without one.
pub async fn load(
    storage: &Storage,
    descriptor: Option<&DeletionVectorDescriptor>,
) -> Result<RowSet> {
    let Some(descriptor) = descriptor.cloned() else {
        return Ok(RowSet::new());
    };
    let Some(path) = descriptor.file_uri()? else {
        return descriptor.decode_inline();
    };
    let object = storage.resolve(&path)?;
    let bytes = object
        .read_ranges(&[descriptor.byte_range()?], None)
        .await?
        .remove(0);
    task::blocking(move || descriptor.decode_stored(&bytes))
        .await
        .map_err(|error| error.in_file(object))
}

/// Which of the `len` rows from position `first` are in `rows`.
pub fn mask(rows: &RowSet, first: u64, len: usize) -> BooleanBuffer {
    let mut mask = BooleanBufferBuilder::new(len);
    mask.append_n(len, false);
    let mut positions = rows.iter();
    positions.advance_to(first);
    for position in positions {
        // `advance_to` is only a short cut, so earlier positions may still come.
        let Some(row) = position.checked_sub(first) else {
            continue;
        };
        if row >= len as u64 {
            break;
        }
        mask.set_bit(row as usize, true);
    }
    mask.finish()
}
