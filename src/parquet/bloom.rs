//! Parquet's own bloom filters, which hash a value as that file stores it.

use std::ops::Range;
use std::panic::catch_unwind;

use arrow::array::{ArrayRef, AsArray};
use arrow::buffer::BooleanBuffer;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Decimal128Type, Float64Type, Int32Type, Int64Type};
use futures::future;
use parquet::basic::Type as PhysicalType;
use parquet::bloom_filter::Sbbf;
use parquet::schema::types::ColumnDescriptor;

use super::calendar::has_julian_era_value;
use super::file::ParquetFile;
use super::statistics::LeafColumn;

/// With more values than this, a filter lets nearly every row group through.
const MAX_PROBED_VALUES: usize = 256;

/// The row groups in which the column `leaf` may hold one of `values`; `None` if bloom filters
/// cannot tell.
///
/// Only the filters of the `candidates` are read. A row group whose filter is absent, unread or
/// damaged may hold any.
pub async fn row_groups_containing(
    file: &ParquetFile,
    leaf: &LeafColumn<'_>,
    values: &ArrayRef,
    candidates: &BooleanBuffer,
) -> Option<BooleanBuffer> {
    // A file from before the column was widened hashed other bytes.
    if values.len() > MAX_PROBED_VALUES || leaf.stored.data_type() != values.data_type() {
        return None;
    }
    if has_julian_era_value(values) {
        return None;
    }
    let mut ranges = vec![None; candidates.len()];
    for row_group in candidates.set_indices() {
        ranges[row_group] = filter_range(file, row_group, leaf.index);
    }
    if ranges.iter().all(Option::is_none) {
        return None;
    }
    let column = file
        .footer()
        .file_metadata()
        .schema_descr()
        .column(leaf.index);
    let keys = encode_keys(values, &column)?;
    let checks: Vec<_> = ranges
        .into_iter()
        .map(|range| may_contain(file, range, &keys))
        .collect();
    Some(future::join_all(checks).await.into_iter().collect())
}

/// Where in the file a column chunk's bloom filter is, if the footer says.
fn filter_range(file: &ParquetFile, row_group: usize, leaf: usize) -> Option<Range<u64>> {
    let chunk = file.footer().row_group(row_group).column(leaf);
    let start = u64::try_from(chunk.bloom_filter_offset()?).ok()?;
    let len = u64::try_from(chunk.bloom_filter_length()?).ok()?;
    Some(start..start + len)
}

async fn may_contain(
    file: &ParquetFile,
    filter_range: Option<Range<u64>>,
    keys: &[Vec<u8>],
) -> bool {
    let Some(range) = filter_range else {
        return true;
    };
    let Ok(bytes) = file.read_range(range).await else {
        return true;
    };
    // The `parquet` crate may panic on damaged bytes.
    match catch_unwind(|| Sbbf::from_bytes(&bytes).ok()) {
        Ok(Some(filter)) if filter.num_blocks() > 0 => {
            keys.iter().any(|key| filter.check(key.as_slice()))
        }
        _ => true,
    }
}

/// Every byte string that stands for one of `values` in this column; `None` if they cannot be
/// listed.
fn encode_keys(values: &ArrayRef, column: &ColumnDescriptor) -> Option<Vec<Vec<u8>>> {
    if let Some(decimals) = values.as_primitive_opt::<Decimal128Type>() {
        let unscaled = decimals.values().iter();
        return unscaled
            .map(|value| encode_decimal(*value, column))
            .collect();
    }
    let keys = match column.physical_type() {
        PhysicalType::INT32 => {
            let array = cast(values, &DataType::Int32).ok()?;
            let ints = array.as_primitive::<Int32Type>().values();
            ints.iter().map(|int| int.to_le_bytes().to_vec()).collect()
        }
        PhysicalType::INT64 => {
            let array = cast(values, &DataType::Int64).ok()?;
            let longs = array.as_primitive::<Int64Type>().values();
            longs
                .iter()
                .map(|long| long.to_le_bytes().to_vec())
                .collect()
        }
        PhysicalType::FLOAT => equal_floats(values)?
            .into_iter()
            .map(|double| (double as f32).to_le_bytes().to_vec())
            .collect(),
        PhysicalType::DOUBLE => equal_floats(values)?
            .into_iter()
            .map(|double| double.to_le_bytes().to_vec())
            .collect(),
        PhysicalType::BYTE_ARRAY => {
            let array = cast(values, &DataType::Binary).ok()?;
            let strings = array.as_binary::<i32>().iter().flatten();
            strings.map(<[u8]>::to_vec).collect()
        }
        _ => return None,
    };
    Some(keys)
}

fn encode_decimal(unscaled: i128, column: &ColumnDescriptor) -> Option<Vec<u8>> {
    match column.physical_type() {
        PhysicalType::INT32 => Some((unscaled as i32).to_le_bytes().to_vec()),
        PhysicalType::INT64 => Some((unscaled as i64).to_le_bytes().to_vec()),
        PhysicalType::FIXED_LEN_BYTE_ARRAY => {
            let bytes = unscaled.to_be_bytes();
            let stored_len = usize::try_from(column.type_length()).ok()?;
            let start = bytes.len().checked_sub(stored_len)?;
            Some(bytes[start..].to_vec())
        }
        _ => None,
    }
}

/// Every float that equals one of `values`. Zero has two bit patterns, and NaN has too many to
/// list.
fn equal_floats(values: &ArrayRef) -> Option<Vec<f64>> {
    let array = cast(values, &DataType::Float64).ok()?;
    let mut floats = array.as_primitive::<Float64Type>().values().to_vec();
    if floats.iter().any(|float| float.is_nan()) {
        return None;
    }
    if floats.contains(&0.0) {
        floats.extend([0.0, -0.0]);
    }
    Some(floats)
}
