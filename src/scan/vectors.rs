//! Loads deletion vectors.

use arrow::array::BooleanBufferBuilder;
use arrow::buffer::BooleanBuffer;

use crate::error::Result;
use crate::protocol::deletion_vector::{DeletionVectorDescriptor, RowSet};
use crate::runtime::task;
use crate::storage::Storage;

/// The rows that a vector deletes; none without a vector.
pub async fn load(storage: &Storage, vector: Option<&DeletionVectorDescriptor>) -> Result<RowSet> {
    let Some(vector) = vector.cloned() else {
        return Ok(RowSet::new());
    };
    let Some(path) = vector.file()? else {
        return vector.decode_inline();
    };
    let object = storage.resolve(&path)?;
    let bytes = object
        .read_ranges(&[vector.range()?], None)
        .await?
        .remove(0);
    task::blocking(move || vector.decode_stored(&bytes))
        .await
        .map_err(|error| error.in_file(object))
}

/// Which of the `len` rows from position `first` are in `rows`.
pub fn mask(rows: &RowSet, first: u64, len: usize) -> BooleanBuffer {
    let mut mask = BooleanBufferBuilder::new(len);
    mask.append_n(len, false);
    let mut positions = rows.iter();
    positions.advance_to(first);
    // `advance_to` is only a short cut, so the positions are still checked.
    for position in positions
        .skip_while(|it| *it < first)
        .take_while(|it| *it - first < len as u64)
    {
        mask.set_bit((position - first) as usize, true);
    }
    mask.finish()
}
