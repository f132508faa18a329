//! What the general writer stores must read back, and damage must never give what the general reader would not.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, Decimal128Array, Int64Array, RecordBatch, StringArray};
use arrow::compute::{cast, concat};
use arrow::datatypes::{DataType, TimeUnit};
use bytes::Bytes;
use fastrand::Rng;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder as Reader;
use parquet::basic::Encoding;
use parquet::file::properties::{WriterProperties, WriterVersion};

use super::FlatColumn;
use super::runs::Runs;

fn stored(array: &ArrayRef, random: &mut Rng) -> Bytes {
    let is_optional = array.null_count() > 0 || random.bool();
    let batch =
        RecordBatch::try_from_iter_with_nullable([("c", array.clone(), is_optional)]).unwrap();
    let properties = WriterProperties::builder()
        .set_writer_version(
            [WriterVersion::PARQUET_1_0, WriterVersion::PARQUET_2_0][random.usize(..2)],
        )
        .set_encoding(Encoding::PLAIN)
        .set_dictionary_enabled(random.u8(..4) > 0)
        .set_dictionary_page_size_limit(1 << random.u32(6..20))
        .set_write_batch_size(random.usize(1..200))
        .set_data_page_row_count_limit(random.usize(1..2000));
    let mut writer =
        ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties.build())).unwrap();
    writer.write(&batch).unwrap();
    writer.into_inner().unwrap().into()
}

fn read(file: Bytes, like: &ArrayRef, random: &mut Rng) -> Option<ArrayRef> {
    let footer = Reader::try_new(file.clone()).unwrap().metadata().clone();
    let mut column = FlatColumn::new(
        &Arc::new(file),
        footer.row_group(0).column(0),
        like.data_type(),
        like.len(),
    )?;
    let step = random.usize(1..=like.len());
    let batches = (0..like.len())
        .step_by(step)
        .map(|start| column.read(step.min(like.len() - start)));
    Some(
        concat(
            &batches
                .collect::<Option<Vec<_>>>()?
                .iter()
                .map(AsRef::as_ref)
                .collect::<Vec<_>>(),
        )
        .unwrap(),
    )
}

/// An array of each type, with values and NULL in runs of any length.
fn samples(random: &mut Rng) -> Vec<ArrayRef> {
    let (rows, distinct) = (random.usize(1..3000), 1 << random.u32(..30));
    let (longest, null_share) = (
        [1, 1, 9, 700][random.usize(..4)],
        [0.0, 0.0, 0.1, 0.9, 1.0][random.usize(..5)],
    );
    let runs = std::iter::repeat_with(|| {
        let value = (random.f64() >= null_share).then(|| random.i64(0..distinct) - distinct / 2);
        std::iter::repeat_n(value, random.usize(1..=longest))
    });
    let numbers: Int64Array = runs.flatten().take(rows).collect();
    let text = |n: u64| {
        if n == 0 {
            String::new()
        } else {
            format!("{}{n}", "é".repeat(n as usize % 31))
        }
    };
    let texts: StringArray = numbers
        .iter()
        .map(|it| it.map(|it| text(it.unsigned_abs())))
        .collect();
    let decimals: Decimal128Array = numbers.unary(i128::from);
    let decimal = |precision| {
        Arc::new(
            decimals
                .clone()
                .with_precision_and_scale(precision, 2)
                .unwrap(),
        ) as ArrayRef
    };
    let ints = cast(&numbers, &DataType::Int32).unwrap();
    let time = DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()));
    let mut all = vec![decimal(9), decimal(18), cast(&numbers, &time).unwrap()];
    all.extend([DataType::Utf8, DataType::Binary].map(|to| cast(&texts, &to).unwrap()));
    let others = [
        DataType::Int32,
        DataType::Date32,
        DataType::Int64,
        DataType::Float32,
        DataType::Float64,
    ];
    all.extend(others.map(|to| cast(&ints, &to).unwrap()));
    all
}

#[test]
fn every_type_reads_from_every_layout_of_pages() {
    for seed in 0..150 {
        let mut random = Rng::with_seed(seed);
        for array in samples(&mut random) {
            let file = stored(&array, &mut random);
            assert!(
                read(file, &array, &mut random) == Some(array),
                "seed {seed}"
            );
        }
    }
}

#[test]
fn a_damaged_page_reads_as_in_the_general_reader_or_not_at_all() {
    let (mut declined, mut compared) = (0, 0);
    for seed in 0..150 {
        let mut random = Rng::with_seed(seed);
        for array in samples(&mut random) {
            let mut file = stored(&array, &mut random).to_vec();
            let footer = Reader::try_new(Bytes::from(file.clone()))
                .unwrap()
                .metadata()
                .clone();
            let (start, len) = footer.row_group(0).column(0).byte_range();
            file[random.u64(start..start + len) as usize] ^= 1 << random.u8(..8);
            let rows = array.len();
            let general = std::panic::catch_unwind(|| {
                let reader = Reader::try_new(Bytes::from(file.clone()))
                    .ok()?
                    .with_batch_size(rows);
                Some(reader.build().ok()?.next()?.ok()?.column(0).clone())
            });
            match (
                read(file.into(), &array, &mut random),
                general.ok().flatten(),
            ) {
                (None, _) => declined += 1,
                (Some(ours), general) => {
                    assert!(
                        general.is_none_or(|it| it.len() != array.len() || it == ours),
                        "seed {seed}"
                    );
                    compared += 1;
                }
            }
        }
    }
    assert!(declined > 0 && compared > 0);
}

#[test]
fn every_width_unpacks_with_or_without_its_padding() {
    let mut random = Rng::with_seed(0);
    for width in 0..=32usize {
        let values: Vec<u32> = (0..21)
            .map(|_| (random.u64(..) & ((1 << width) - 1)) as u32)
            .collect();
        let mut bytes = vec![0; 1 + (21 * width).div_ceil(8)];
        bytes[0] = 3 << 1 | 1;
        for bit in 0..21 * width {
            bytes[1 + bit / 8] |=
                (values[bit / width] >> (bit % width) & 1) as u8 * (1 << (bit % 8));
        }
        let mut runs = Runs::new(bytes.into(), width as u8).unwrap();
        assert_eq!(
            [
                runs.take(3).unwrap().to_vec(),
                runs.take(18).unwrap().to_vec()
            ]
            .concat(),
            values
        );
        assert_eq!(runs.take(4), None);
    }
}
