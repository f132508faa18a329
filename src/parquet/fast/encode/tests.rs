//! Whatever this encoder writes must read back, and be described as the crate's writer describes
//! it.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, Decimal128Array, Float64Array, Int64Array, RecordBatch, StringArray,
};
use arrow::compute::{cast, concat_batches};
use arrow::datatypes::{DataType, TimeUnit};
use bytes::Bytes;
use fastrand::Rng;
use parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use parquet::arrow::arrow_reader::{ArrowReaderOptions, ParquetRecordBatchReaderBuilder as Reader};
use parquet::arrow::{ArrowSchemaConverter, ArrowWriter};
use parquet::basic::Compression;
use parquet::file::metadata::{PageIndexPolicy, ParquetMetaData};
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;

use super::{PAGE_ROWS, encode};

/// A file of the batch's one column, which the encoder gets in slices; `None` if it declines.
fn write_fast(
    batch: &RecordBatch,
    properties: &WriterProperties,
    slice_rows: usize,
) -> Option<Bytes> {
    let schema = ArrowSchemaConverter::new()
        .convert(batch.schema_ref())
        .unwrap();
    let array = batch.column(0);
    let slices: Vec<_> = (0..array.len())
        .step_by(slice_rows)
        .map(|start| array.slice(start, slice_rows.min(array.len() - start)))
        .collect();
    let slices: Vec<_> = slices.iter().collect();
    let chunk = encode(&schema.column(0), properties, &slices).unwrap()?;
    let properties = Arc::new(properties.clone());
    let mut file =
        SerializedFileWriter::new(Vec::new(), schema.root_schema_ptr(), properties).unwrap();
    let mut row_group = file.next_row_group().unwrap();
    row_group
        .append_column(&chunk.bytes, chunk.summary)
        .unwrap();
    row_group.close().unwrap();
    Some(file.into_inner().unwrap().into())
}

fn footer_from_crate(batch: &RecordBatch) -> Arc<ParquetMetaData> {
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), None).unwrap();
    writer.write(batch).unwrap();
    open(writer.into_inner().unwrap().into()).metadata().clone()
}

fn open(file: Bytes) -> Reader<Bytes> {
    let options = ArrowReaderOptions::new().with_page_index_policy(PageIndexPolicy::Required);
    Reader::try_new_with_options(file, options).unwrap()
}

fn check(array: ArrayRef, random: &mut Rng) {
    let is_optional = array.null_count() > 0 || random.bool();
    let batch = RecordBatch::try_from_iter_with_nullable([("c", array, is_optional)]).unwrap();
    let compressions = [
        Compression::UNCOMPRESSED,
        Compression::SNAPPY,
        Compression::ZSTD(Default::default()),
    ];
    let properties = WriterProperties::builder()
        .set_compression(random.choice(compressions).unwrap())
        .build();
    let slice_rows = random.usize(1..=batch.num_rows());
    let reader = open(write_fast(&batch, &properties, slice_rows).unwrap());
    let footer = reader.metadata().clone();
    let read: Vec<_> = reader.build().unwrap().map(Result::unwrap).collect();
    assert!(concat_batches(batch.schema_ref(), &read).unwrap() == batch);
    check_chunk_statistics(&batch, &footer);
    check_page_bounds(&batch, &footer);
}

fn check_chunk_statistics(batch: &RecordBatch, footer: &ParquetMetaData) {
    let expected_footer = footer_from_crate(batch);
    let expected = expected_footer.row_group(0).column(0);
    let actual = footer.row_group(0).column(0);
    // As text, so that the two zeros differ.
    assert_eq!(
        format!("{:?}", actual.statistics()),
        format!("{:?}", expected.statistics())
    );
    assert_eq!(
        actual.unencoded_byte_array_data_bytes(),
        expected.unencoded_byte_array_data_bytes()
    );
}

/// Each page must have the bounds that the crate gives a file of just its rows.
fn check_page_bounds(batch: &RecordBatch, footer: &ParquetMetaData) {
    let field = batch.schema_ref().field(0);
    let schema = footer.file_metadata().schema_descr();
    let converter = StatisticsConverter::from_column_index(0, field, schema).unwrap();
    let columns = footer.column_index().unwrap();
    let offsets = footer.offset_index().unwrap();
    let mins = converter.data_page_mins(columns, offsets, [&0]).unwrap();
    let maxes = converter.data_page_maxes(columns, offsets, [&0]).unwrap();
    let pages = offsets[0][0].page_locations();
    let mut boundaries: Vec<_> = pages
        .iter()
        .map(|page| page.first_row_index as usize)
        .collect();
    boundaries.push(batch.num_rows());
    for (page, span) in boundaries.windows(2).enumerate() {
        let expected = footer_from_crate(&batch.slice(span[0], span[1] - span[0]));
        let row_groups = expected.row_groups();
        assert_eq!(
            &mins.slice(page, 1),
            &converter.row_group_mins(row_groups).unwrap()
        );
        assert_eq!(
            &maxes.slice(page, 1),
            &converter.row_group_maxes(row_groups).unwrap()
        );
    }
}

/// Up to `distinct` numbers, in runs of any length, with NULL in runs too. The first is not NULL.
fn numbers(random: &mut Rng, rows: usize, distinct: i64) -> Int64Array {
    let longest_run = random.choice([1, 1, 9, 70, PAGE_ROWS * 2]).unwrap();
    let null_fraction = random.choice([0.0, 0.1, 0.9]).unwrap();
    let runs = std::iter::repeat_with(|| {
        let value = (random.f64() >= null_fraction).then(|| random.i64(0..distinct) - distinct / 2);
        std::iter::repeat_n(value, random.usize(1..=longest_run))
    });
    std::iter::once(Some(0))
        .chain(runs.flatten())
        .take(rows)
        .collect()
}

/// Lengths cross those of a short key and of a bound, and some strings differ only by NULs at the
/// end.
fn string(number: i64) -> String {
    // Few enough for the dictionary to hold.
    let number = number.unsigned_abs() as usize % 10_000;
    format!(
        "{}{}{}",
        "é".repeat(number % 37),
        number / 111,
        "\0".repeat(number % 3)
    )
}

#[test]
fn every_type_reads_back_with_the_same_statistics() {
    let timestamp = DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()));
    for seed in 0..60 {
        let mut random = Rng::with_seed(seed);
        let rows = if seed % 6 == 0 {
            random.usize(PAGE_ROWS..3 * PAGE_ROWS)
        } else {
            random.usize(1..1200)
        };
        let distinct = 1 << random.u32(..30);
        let longs = numbers(&mut random, rows, distinct);
        let ints = cast(&longs, &DataType::Int32).unwrap();
        for data_type in [
            DataType::Int8,
            DataType::Int16,
            DataType::Int32,
            DataType::Date32,
            DataType::Float32,
        ] {
            check(cast(&ints, &data_type).unwrap(), &mut random);
        }
        for data_type in [DataType::Int64, timestamp.clone(), DataType::Float64] {
            check(cast(&longs, &data_type).unwrap(), &mut random);
        }
        for precision in [9, 18] {
            let decimals: Decimal128Array = longs.unary(i128::from);
            let decimals = decimals.with_precision_and_scale(precision, 2).unwrap();
            check(Arc::new(decimals), &mut random);
        }
        let strings: StringArray = longs.iter().map(|number| number.map(string)).collect();
        check(Arc::new(strings), &mut random);
    }
}

#[test]
fn long_strings_end_a_page_by_their_bytes() {
    for seed in 0..3 {
        let strings = (0..3000).map(|row| format!("{:01000}", row / 10));
        check(
            Arc::new(StringArray::from_iter_values(strings)),
            &mut Rng::with_seed(seed),
        );
    }
}

#[test]
fn extreme_values_keep_their_bits() {
    let signalling_nan = f64::from_bits(0x7ff0_0000_0000_07a2);
    let highest_string = char::MAX.to_string().repeat(30);
    let arrays: [ArrayRef; 5] = [
        Arc::new(Float64Array::from(vec![f64::NAN, 0.0, -0.0, -f64::NAN])),
        Arc::new(Float64Array::from(vec![
            f64::INFINITY,
            f64::NAN,
            f64::NEG_INFINITY,
        ])),
        Arc::new(Float64Array::from(vec![1.0, signalling_nan, 5.0])),
        Arc::new(Int64Array::from(vec![i64::MAX, i64::MIN, -1])),
        Arc::new(StringArray::from(vec!["", "\0", &highest_string])),
    ];
    let mut random = Rng::with_seed(0);
    for array in arrays {
        for _ in 0..6 {
            check(array.clone(), &mut random);
        }
    }
}

fn declines(array: impl Array + 'static, properties: &WriterProperties) -> bool {
    let batch = RecordBatch::try_from_iter([("c", Arc::new(array) as ArrayRef)]).unwrap();
    write_fast(&batch, properties, batch.num_rows()).is_none()
}

#[test]
fn a_page_without_bounds_or_a_dictionary_that_overflows_is_declined() {
    let defaults = WriterProperties::default();
    assert!(declines(
        Float64Array::from(vec![Some(f64::NAN), None]),
        &defaults
    ));
    assert!(declines(Float64Array::from(vec![None, None]), &defaults));
    assert!(declines(
        Int64Array::from_iter_values(0..170_000),
        &defaults
    ));
}

#[test]
fn properties_that_it_does_not_honour_are_declined() {
    let builder = WriterProperties::builder;
    for properties in [
        builder().set_dictionary_enabled(false),
        builder().set_dictionary_page_size_limit(100),
        builder().set_data_page_size_limit(100),
        builder().set_data_page_row_count_limit(100),
        builder().set_bloom_filter_enabled(true),
        builder().set_compression(Compression::LZ4_RAW),
    ] {
        assert!(declines(Int64Array::from(vec![1, 1]), &properties.build()));
    }
}
