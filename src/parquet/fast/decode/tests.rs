//! What the crate's writer stores must read back, and damage must never give what the crate's
//! reader would not.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, Decimal128Array, Int64Array, RecordBatch, StringArray};
use arrow::compute::{cast, concat};
use arrow::datatypes::{DataType, TimeUnit};
use bytes::Bytes;
use fastrand::Rng;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder as Reader;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::properties::{WriterProperties, WriterVersion};
use parquet::file::statistics::Statistics;

use super::FastColumnReader;
use super::runs::RunDecoder;

fn write(array: &ArrayRef, is_optional: bool, properties: WriterProperties) -> Bytes {
    let columns = [("c", array.clone(), is_optional)];
    let batch = RecordBatch::try_from_iter_with_nullable(columns).unwrap();
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties)).unwrap();
    writer.write(&batch).unwrap();
    writer.into_inner().unwrap().into()
}

fn write_with_random_pages(array: &ArrayRef, random: &mut Rng) -> Bytes {
    let versions = [WriterVersion::PARQUET_1_0, WriterVersion::PARQUET_2_0];
    let properties = WriterProperties::builder()
        .set_writer_version(random.choice(versions).unwrap())
        .set_write_batch_size(random.usize(1..200))
        .set_data_page_row_count_limit(random.usize(1..2000));
    write(array, random.bool(), properties.build())
}

fn only_chunk(file: &Bytes) -> ColumnChunkMetaData {
    let reader = Reader::try_new(file.clone()).unwrap();
    reader.metadata().row_group(0).column(0).clone()
}

/// Reads as many rows as `like` has, of its type, in batches of a random size.
fn read(
    file: Bytes,
    chunk: &ColumnChunkMetaData,
    like: &ArrayRef,
    random: &mut Rng,
) -> Option<ArrayRef> {
    let rows = like.len();
    // With tiny pages, their headers would make any strings look long.
    let chunk = chunk.clone().into_builder().set_total_uncompressed_size(0);
    let chunk = chunk.build().unwrap();
    let mut reader = FastColumnReader::new(&Arc::new(file), &chunk, like.data_type(), rows)?;
    let batch_rows = random.usize(1..=rows);
    let mut batches = Vec::new();
    for start in (0..rows).step_by(batch_rows) {
        batches.push(reader.read(batch_rows.min(rows - start))?);
    }
    let batches: Vec<&dyn Array> = batches.iter().map(AsRef::as_ref).collect();
    Some(concat(&batches).unwrap())
}

fn read_with_crate(file: Bytes, rows: usize) -> Option<ArrayRef> {
    let mut reader = Reader::try_new(file)
        .ok()?
        .with_batch_size(rows)
        .build()
        .ok()?;
    Some(reader.next()?.ok()?.column(0).clone())
}

/// An array of each type, with values in runs of any length.
fn samples(random: &mut Rng) -> Vec<ArrayRef> {
    let rows = random.usize(1..3000);
    let distinct = 1 << random.u32(..30);
    let longest_run = random.choice([1, 1, 9, 700]).unwrap();
    let runs = std::iter::repeat_with(|| {
        let value = random.i64(0..distinct) - distinct / 2;
        std::iter::repeat_n(value, random.usize(1..=longest_run))
    });
    let numbers = Int64Array::from_iter_values(runs.flatten().take(rows));
    let timestamp = DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()));
    let mut arrays = vec![cast(&numbers, &timestamp).unwrap()];
    for precision in [9, 18] {
        let decimals: Decimal128Array = numbers.unary(i128::from);
        arrays.push(Arc::new(
            decimals.with_precision_and_scale(precision, 2).unwrap(),
        ));
    }
    // Strings of every length up to one on either side of a block's size.
    let longest = random.choice([1, 2, 8, 9, 16, 17, 31]).unwrap();
    let strings = numbers.values().iter().map(|number| {
        let length = number.rem_euclid(longest + 1) as usize;
        "é".repeat(length / 2) + &"x".repeat(length % 2)
    });
    arrays.push(Arc::new(StringArray::from_iter_values(strings)));
    let ints = cast(&numbers, &DataType::Int32).unwrap();
    for data_type in [
        DataType::Int32,
        DataType::Date32,
        DataType::Int64,
        DataType::Float32,
        DataType::Float64,
    ] {
        arrays.push(cast(&ints, &data_type).unwrap());
    }
    arrays
}

#[test]
fn every_type_reads_from_every_layout_of_pages() {
    for seed in 0..150 {
        let mut random = Rng::with_seed(seed);
        for array in samples(&mut random) {
            let file = write_with_random_pages(&array, &mut random);
            let chunk = only_chunk(&file);
            assert!(
                read(file, &chunk, &array, &mut random) == Some(array),
                "seed {seed}"
            );
        }
    }
}

#[test]
fn nulls_long_strings_and_plain_pages_are_declined() {
    let mut random = Rng::with_seed(0);
    let with_null: ArrayRef = Arc::new(Int64Array::from(vec![Some(1), None, Some(1)]));
    let strings: ArrayRef = Arc::new(StringArray::from(vec!["b".repeat(32); 1000]));
    let distinct: ArrayRef = Arc::new(Int64Array::from_iter_values(0..50_000));
    let properties = WriterProperties::builder()
        .set_dictionary_page_size_limit(1000)
        .build();
    for array in [with_null, strings, distinct] {
        let file = write(&array, true, properties.clone());
        let honest = only_chunk(&file);
        assert!(read(file.clone(), &honest, &array, &mut random).is_none());

        // The pages decide, even if the footer promises no NULLs and says nothing of encodings.
        let no_nulls = Statistics::int64(None, None, None, Some(0), false);
        let misleading = honest
            .into_builder()
            .set_statistics(no_nulls)
            .clear_page_encoding_stats();
        assert!(read(file, &misleading.build().unwrap(), &array, &mut random).is_none());
    }
}

#[test]
fn a_damaged_page_reads_as_in_the_crates_reader_or_not_at_all() {
    let mut declined = 0;
    let mut compared = 0;
    for seed in 0..150 {
        let mut random = Rng::with_seed(seed);
        for array in samples(&mut random) {
            let intact = write_with_random_pages(&array, &mut random);
            let chunk = only_chunk(&intact);
            let (start, length) = chunk.byte_range();
            let mut damaged = intact.to_vec();
            damaged[random.u64(start..start + length) as usize] ^= 1 << random.u8(..8);
            let damaged = Bytes::from(damaged);

            let Some(actual) = read(damaged.clone(), &chunk, &array, &mut random) else {
                declined += 1;
                continue;
            };
            let rows = array.len();
            let expected = std::panic::catch_unwind(|| read_with_crate(damaged, rows));
            if let Ok(Some(expected)) = expected
                && expected.len() == rows
            {
                assert!(expected == actual, "seed {seed}");
                compared += 1;
            }
        }
    }
    assert!(declined > 0 && compared > 0);
}

#[test]
fn every_bit_width_unpacks_with_or_without_its_padding() {
    const COUNT: usize = 21;
    let mut random = Rng::with_seed(0);
    for bit_width in 0..=32usize {
        let values: Vec<u32> = (0..COUNT)
            .map(|_| (random.u64(..) & ((1 << bit_width) - 1)) as u32)
            .collect();
        let mut bytes = vec![0; 1 + (COUNT * bit_width).div_ceil(8)];
        // A packed run of three groups.
        bytes[0] = 3 << 1 | 1;
        for bit in 0..COUNT * bit_width {
            let is_set = (values[bit / bit_width] >> (bit % bit_width) & 1) as u8;
            bytes[1 + bit / 8] |= is_set << (bit % 8);
        }
        let mut runs = RunDecoder::new(bytes.into(), bit_width as u8).unwrap();
        assert_eq!(runs.take(3).unwrap(), &values[..3]);
        assert_eq!(runs.take(COUNT - 3).unwrap(), &values[3..]);
        assert_eq!(runs.take(4), None);
    }
}
