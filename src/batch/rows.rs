//! Rows whose columns keep their positions in the table, and small helpers on Arrow arrays.

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, RecordBatch, RecordBatchOptions, UInt32Array,
    new_null_array,
};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::kernels::zip::zip;
use arrow::compute::{FilterBuilder, nullif, take};
use arrow::datatypes::{DataType, SchemaRef};

use crate::error::{Result, err};

/// A batch in which a column keeps its position in the table, so that a bound expression works on
/// any projection.
#[derive(Debug, Clone, Default)]
pub struct Rows {
    /// `None`, or beyond the end, for a column that was not read.
    pub columns: Vec<Option<ArrayRef>>,
    pub len: usize,
}

impl Rows {
    pub fn without_columns(len: usize) -> Self {
        Self {
            columns: Vec::new(),
            len,
        }
    }

    pub fn get(&self, position: usize) -> Option<&ArrayRef> {
        self.columns.get(position)?.as_ref()
    }

    pub fn set(&mut self, position: usize, array: ArrayRef) {
        if self.columns.len() <= position {
            self.columns.resize(position + 1, None);
        }
        self.columns[position] = Some(array);
    }

    /// Like [`Self::get`], but a column that was not read is an error.
    pub fn column(&self, position: usize) -> Result<&ArrayRef> {
        self.get(position)
            .ok_or_else(|| err!(InvalidInput, "column {position} is not available here"))
    }

    /// A column, or a field inside structs.
    pub fn nested_column(&self, path: &[usize]) -> Result<ArrayRef> {
        let mut array = self.column(path[0])?.clone();
        for &position in &path[1..] {
            array = struct_field(&array, position)?;
        }
        Ok(array)
    }

    fn map_columns(
        &self,
        len: usize,
        transform: impl Fn(&ArrayRef) -> Result<ArrayRef>,
    ) -> Result<Self> {
        let columns = self
            .columns
            .iter()
            .map(|column| column.as_ref().map(&transform).transpose())
            .collect::<Result<_>>()?;
        Ok(Self { columns, len })
    }

    pub fn filter(&self, keep: &BooleanBuffer) -> Result<Self> {
        let predicate = FilterBuilder::new(&BooleanArray::new(keep.clone(), None))
            .optimize()
            .build();
        self.map_columns(predicate.count(), |array| Ok(predicate.filter(array)?))
    }

    pub fn take(&self, indices: &UInt32Array) -> Result<Self> {
        self.map_columns(indices.len(), |array| Ok(take(array, indices, None)?))
    }

    pub fn slice(&self, offset: usize, len: usize) -> Self {
        let columns = self
            .columns
            .iter()
            .map(|column| column.as_ref().map(|array| array.slice(offset, len)))
            .collect();
        Self { columns, len }
    }

    /// Only these columns, in their own positions.
    pub fn project(&self, positions: &[usize]) -> Self {
        let mut projected = Self::without_columns(self.len);
        for &position in positions {
            if let Some(array) = self.get(position) {
                projected.set(position, array.clone());
            }
        }
        projected
    }

    pub fn bytes(&self) -> usize {
        self.columns
            .iter()
            .flatten()
            .map(|array| array_bytes(array))
            .sum()
    }
}

/// A record batch of `len` rows, even if it has no columns.
pub fn batch_with_len(
    schema: &SchemaRef,
    arrays: Vec<ArrayRef>,
    len: usize,
) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(len));
    Ok(RecordBatch::try_new_with_options(
        schema.clone(),
        arrays,
        &options,
    )?)
}

/// The bytes that an array's own rows take, even if it is a slice of a larger one.
pub fn array_bytes(array: &dyn Array) -> usize {
    match array.data_type() {
        DataType::List(_) => {
            let list = array.as_list::<i32>();
            list_bytes(list.value_offsets(), list.values())
        }
        DataType::Map(..) => {
            let map = array.as_map();
            list_bytes(map.value_offsets(), map.entries())
        }
        DataType::Struct(_) => array
            .as_struct()
            .columns()
            .iter()
            .map(|child| array_bytes(child))
            .sum(),
        _ => array
            .to_data()
            .get_slice_memory_size()
            .unwrap_or_else(|_| array.get_buffer_memory_size()),
    }
}

fn list_bytes(offsets: &[i32], elements: &dyn Array) -> usize {
    let start = offsets[0] as usize;
    let end = offsets[offsets.len() - 1] as usize;
    size_of_val(offsets) + array_bytes(&elements.slice(start, end - start))
}

/// The sum of [`array_bytes`] over a batch's columns.
pub fn batch_bytes(batch: &RecordBatch) -> usize {
    batch.columns().iter().map(|array| array_bytes(array)).sum()
}

/// One field of a struct array: NULL wherever the struct is, whatever the child holds there.
pub fn struct_field(parent: &dyn Array, position: usize) -> Result<ArrayRef> {
    let child = parent
        .as_struct_opt()
        .and_then(|parent| parent.columns().get(position))
        .ok_or_else(|| {
            err!(
                InvalidInput,
                "{} has no field {position}",
                parent.data_type()
            )
        })?;
    with_nulls(child, parent.nulls())
}

/// The array with these rows made NULL as well.
pub fn with_nulls(array: &ArrayRef, nulls: Option<&NullBuffer>) -> Result<ArrayRef> {
    match nulls {
        Some(nulls) if nulls.null_count() > 0 && *array.data_type() != DataType::Null => {
            let is_null = BooleanArray::new(!nulls.inner(), None);
            Ok(nullif(array, &is_null)?)
        }
        _ => Ok(array.clone()),
    }
}

/// The first value of `array`, `len` times.
pub fn repeat(array: &ArrayRef, len: usize) -> Result<ArrayRef> {
    if array.len() == 1 && len == 1 {
        return Ok(array.clone());
    }
    Ok(take(array, &UInt32Array::from_value(0, len), None)?)
}

/// Where an array is not NULL.
pub fn validity(array: &dyn Array) -> BooleanBuffer {
    match array.logical_nulls() {
        Some(nulls) => nulls.into_inner(),
        None => BooleanBuffer::new_set(array.len()),
    }
}

/// Where a boolean array is TRUE, not FALSE or NULL.
pub fn is_true(array: &BooleanArray) -> BooleanBuffer {
    match array.nulls() {
        Some(nulls) => array.values() & nulls.inner(),
        None => array.values().clone(),
    }
}

/// The inverse of a filter: puts `values` at the set rows of `mask`, with NULL at the others.
pub fn expand_by_mask(values: &ArrayRef, mask: &BooleanBuffer) -> Result<ArrayRef> {
    if values.is_empty() {
        return Ok(new_null_array(values.data_type(), mask.len()));
    }
    let mut value_indices = 0..;
    let indices: UInt32Array = mask
        .iter()
        .map(|is_set| if is_set { value_indices.next() } else { None })
        .collect();
    Ok(take(values, &indices, None)?)
}

/// `if_set` where `mask` is set, else `otherwise`.
pub fn if_else(mask: &BooleanBuffer, if_set: &ArrayRef, otherwise: &ArrayRef) -> Result<ArrayRef> {
    Ok(zip(
        &BooleanArray::new(mask.clone(), None),
        if_set,
        otherwise,
    )?)
}
