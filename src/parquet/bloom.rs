//! Parquet's own bloom filters, which hash a value as that file stores it.

use arrow::array::{ArrayRef, AsArray};
use arrow::buffer::BooleanBuffer;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Decimal128Type, Float64Type, Int32Type, Int64Type};
use futures::future;
use parquet::basic::Type as Physical;
use parquet::bloom_filter::Sbbf;
use parquet::schema::types::ColumnDescriptor;

use crate::expr::pruning::{Probe, PruningPredicate};
use crate::scan::decode::OpenFile;

/// With more values than this, a filter lets nearly every row group through.
const MAX_VALUES: usize = 256;

/// For each of the judge's probes, the row groups that may hold one of its values. Only `open` ones are asked.
pub async fn check(
    file: &OpenFile,
    judge: &PruningPredicate,
    open: &BooleanBuffer,
) -> Vec<Option<BooleanBuffer>> {
    future::join_all(
        judge
            .probes()
            .iter()
            .map(|probe| check_probe(file, probe, open))
            .collect::<Vec<_>>(),
    )
    .await
}

async fn check_probe(
    file: &OpenFile,
    probe: &Probe,
    open: &BooleanBuffer,
) -> Option<BooleanBuffer> {
    let (footer, leaf) = (
        file.parquet.footer(),
        file.leaf(&probe.column)
            .filter(|_| probe.values.len() <= MAX_VALUES)?,
    );
    let locate = |group: usize| {
        let chunk = footer.row_group(group).column(leaf.index);
        let start =
            u64::try_from(chunk.bloom_filter_offset().filter(|_| open.value(group))?).ok()?;
        Some(start..start + u64::try_from(chunk.bloom_filter_length()?).ok()?)
    };
    (0..open.len()).find_map(locate)?;
    // A file from before the column was widened hashed other bytes.
    (leaf.stored.data_type() == probe.values.data_type()).then_some(())?;
    let keys = stored_bytes(
        &probe.values,
        &footer.file_metadata().schema_descr().column(leaf.index),
    )?;
    let allows = async |group: usize| {
        let bytes = file.parquet.read_range(locate(group)?).await.ok()?;
        let filter = std::panic::catch_unwind(|| Sbbf::from_bytes(&bytes).ok()).ok()??;
        (filter.num_blocks() > 0).then(|| keys.iter().any(|key| filter.check(key.as_slice())))
    };
    let answers = future::join_all((0..open.len()).map(&allows).collect::<Vec<_>>()).await;
    Some(
        answers
            .into_iter()
            .map(|answer| answer != Some(false))
            .collect(),
    )
}

/// Every byte string that stands for one of `values` in this column; `None` if they cannot be listed.
fn stored_bytes(values: &ArrayRef, column: &ColumnDescriptor) -> Option<Vec<Vec<u8>>> {
    let as_type = |data_type: DataType| cast(values, &data_type).ok();
    Some(match (values.data_type(), column.physical_type()) {
        (DataType::Decimal128(..), physical) => {
            let encode = |value: &i128| match physical {
                Physical::INT32 => Some(value.to_le_bytes()[..4].to_vec()),
                Physical::INT64 => Some(value.to_le_bytes()[..8].to_vec()),
                Physical::FIXED_LEN_BYTE_ARRAY => Some(
                    value
                        .to_be_bytes()
                        .get(16usize.checked_sub(column.type_length().try_into().ok()?)?..)?
                        .to_vec(),
                ),
                _ => None,
            };
            values
                .as_primitive::<Decimal128Type>()
                .values()
                .iter()
                .map(encode)
                .collect::<Option<_>>()?
        }
        (_, Physical::INT32) => as_type(DataType::Int32)?
            .as_primitive::<Int32Type>()
            .values()
            .iter()
            .map(|it| it.to_le_bytes().to_vec())
            .collect(),
        (_, Physical::INT64) => as_type(DataType::Int64)?
            .as_primitive::<Int64Type>()
            .values()
            .iter()
            .map(|it| it.to_le_bytes().to_vec())
            .collect(),
        (_, physical @ (Physical::FLOAT | Physical::DOUBLE)) => {
            let mut floats = as_type(DataType::Float64)?
                .as_primitive::<Float64Type>()
                .values()
                .to_vec();
            // NaN has many spellings, and zero has two.
            floats.iter().all(|value| !value.is_nan()).then_some(())?;
            if floats.contains(&0.0) {
                floats.extend([0.0, -0.0]);
            }
            let encode = |it: f64| {
                if physical == Physical::FLOAT {
                    (it as f32).to_le_bytes().to_vec()
                } else {
                    it.to_le_bytes().to_vec()
                }
            };
            floats.into_iter().map(encode).collect()
        }
        (_, Physical::BYTE_ARRAY) => as_type(DataType::Binary)?
            .as_binary::<i32>()
            .iter()
            .flatten()
            .map(<[u8]>::to_vec)
            .collect(),
        _ => return None,
    })
}
