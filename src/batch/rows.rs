//! A batch in which a column keeps its position in the table, whichever columns were read.

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, RecordBatch, RecordBatchOptions, UInt32Array,
};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::{FilterBuilder, take};
use arrow::datatypes::{DataType, SchemaRef};

use crate::error::{Result, err};

#[derive(Debug, Clone, Default)]
pub struct Rows {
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

    pub fn get(&self, at: usize) -> Option<&ArrayRef> {
        self.columns.get(at)?.as_ref()
    }

    pub fn set(&mut self, at: usize, array: ArrayRef) {
        if self.columns.len() <= at {
            self.columns.resize(at + 1, None);
        }
        self.columns[at] = Some(array);
    }

    pub fn column(&self, at: usize) -> Result<&ArrayRef> {
        self.get(at)
            .ok_or_else(|| err!(InvalidInput, "column {at} is not available here"))
    }

    /// A column or a field inside structs.
    pub fn at_path(&self, path: &[usize]) -> Result<ArrayRef> {
        path[1..]
            .iter()
            .try_fold(self.column(path[0])?.clone(), |parent, &at| {
                struct_field(&parent, at)
            })
    }

    fn map(&self, len: usize, change: impl Fn(&ArrayRef) -> Result<ArrayRef>) -> Result<Self> {
        let columns = self
            .columns
            .iter()
            .map(|column| column.as_ref().map(&change).transpose());
        Ok(Self {
            columns: columns.collect::<Result<_>>()?,
            len,
        })
    }

    pub fn filter(&self, keep: &BooleanBuffer) -> Result<Self> {
        let predicate = FilterBuilder::new(&BooleanArray::new(keep.clone(), None))
            .optimize()
            .build();
        self.map(predicate.count(), |array| Ok(predicate.filter(array)?))
    }

    pub fn take(&self, indices: &UInt32Array) -> Result<Self> {
        self.map(indices.len(), |array| Ok(take(array, indices, None)?))
    }

    pub fn slice(&self, offset: usize, len: usize) -> Self {
        Self {
            columns: self
                .columns
                .iter()
                .map(|it| it.as_ref().map(|array| array.slice(offset, len)))
                .collect(),
            len,
        }
    }

    /// Only these columns, in their own positions.
    pub fn only(&self, wanted: &[usize]) -> Self {
        let mut kept = Self::without_columns(self.len);
        wanted
            .iter()
            .filter_map(|&at| Some((at, self.get(at)?)))
            .for_each(|(at, array)| kept.set(at, array.clone()));
        kept
    }

    pub fn bytes(&self) -> usize {
        self.columns
            .iter()
            .flatten()
            .map(|array| array_bytes(array))
            .sum()
    }
}

pub fn batch_of(schema: &SchemaRef, arrays: Vec<ArrayRef>, len: usize) -> Result<RecordBatch> {
    Ok(RecordBatch::try_new_with_options(
        schema.clone(),
        arrays,
        &RecordBatchOptions::new().with_row_count(Some(len)),
    )?)
}

/// The bytes that an array's own rows take, even if it is a slice of a larger one.
pub fn array_bytes(array: &dyn Array) -> usize {
    let below = |offsets: &[i32], values: &dyn Array| {
        let (first, last) = (offsets[0] as usize, offsets[offsets.len() - 1] as usize);
        offsets.len() * 4 + array_bytes(&values.slice(first, last - first))
    };
    match array.data_type() {
        DataType::List(_) => below(
            array.as_list::<i32>().value_offsets(),
            array.as_list::<i32>().values(),
        ),
        DataType::Map(..) => below(array.as_map().value_offsets(), array.as_map().entries()),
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

pub fn batch_bytes(batch: &RecordBatch) -> usize {
    batch.columns().iter().map(|array| array_bytes(array)).sum()
}

/// One field of a struct array: NULL wherever the struct is, whatever the child holds there.
pub fn struct_field(parent: &dyn Array, at: usize) -> Result<ArrayRef> {
    let child = parent
        .as_struct_opt()
        .and_then(|parent| parent.columns().get(at));
    with_nulls(
        child.ok_or_else(|| err!(InvalidInput, "{} has no field {at}", parent.data_type()))?,
        parent.nulls(),
    )
}

/// The array with these rows made NULL as well.
pub fn with_nulls(array: &ArrayRef, nulls: Option<&NullBuffer>) -> Result<ArrayRef> {
    let Some(nulls) =
        nulls.filter(|nulls| nulls.null_count() > 0 && *array.data_type() != DataType::Null)
    else {
        return Ok(array.clone());
    };
    let is_null = BooleanArray::new(!nulls.inner(), None);
    Ok(arrow::compute::nullif(array, &is_null)?)
}

/// The first value of `array`, `len` times.
pub fn repeat(array: &ArrayRef, len: usize) -> Result<ArrayRef> {
    match (array.len(), len) {
        (1, 1) => Ok(array.clone()),
        _ => Ok(take(array, &UInt32Array::from_value(0, len), None)?),
    }
}

/// Where an array is not NULL.
pub fn validity(array: &dyn Array) -> BooleanBuffer {
    array.logical_nulls().map_or_else(
        || BooleanBuffer::new_set(array.len()),
        NullBuffer::into_inner,
    )
}

/// Where a boolean array is TRUE, not FALSE or NULL.
pub fn is_true(array: &BooleanArray) -> BooleanBuffer {
    array.nulls().map_or_else(
        || array.values().clone(),
        |nulls| array.values() & nulls.inner(),
    )
}

/// Puts `values` at the set rows of `mask`, with NULL at the others.
pub fn spread(values: &ArrayRef, mask: &BooleanBuffer) -> Result<ArrayRef> {
    let mut next = 0..;
    let indices: UInt32Array = mask
        .iter()
        .map(|set| if set { next.next() } else { None })
        .collect();
    match values.is_empty() {
        true => Ok(arrow::array::new_null_array(values.data_type(), mask.len())),
        false => Ok(take(values, &indices, None)?),
    }
}

/// `chosen` where `mask` is set, else `other`.
pub fn choose(mask: &BooleanBuffer, chosen: &ArrayRef, other: &ArrayRef) -> Result<ArrayRef> {
    Ok(arrow::compute::kernels::zip::zip(
        &BooleanArray::new(mask.clone(), None),
        chosen,
        other,
    )?)
}
