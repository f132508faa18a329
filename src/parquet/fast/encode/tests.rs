//! Whatever this encoder writes must read back, and be described as the general writer describes it.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, Decimal128Array, Float64Array, Int64Array, RecordBatch, StringArray,
};
use arrow::compute::{cast, concat_batches};
use arrow::datatypes::{DataType, TimeUnit};
use bytes::Bytes;
use fastrand::Rng;
use parquet::arrow::arrow_reader::{ArrowReaderOptions, ParquetRecordBatchReaderBuilder as Reader};
use parquet::arrow::{ArrowSchemaConverter, ArrowWriter};
use parquet::basic::Compression;
use parquet::file::metadata::PageIndexPolicy;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;

use super::{PAGE_ROWS, encode};

/// `None` if the encoder declines.
fn ours(batch: &RecordBatch, properties: &WriterProperties, step: usize) -> Option<Bytes> {
    let (schema, array) = (
        ArrowSchemaConverter::new()
            .convert(batch.schema_ref())
            .unwrap(),
        batch.column(0),
    );
    let slices: Vec<_> = (0..array.len())
        .step_by(step)
        .map(|at| array.slice(at, step.min(array.len() - at)))
        .collect();
    let (bytes, closed) = encode(
        &schema.column(0),
        properties,
        &slices.iter().collect::<Vec<_>>(),
    )
    .unwrap()?;
    let mut file = SerializedFileWriter::new(
        Vec::new(),
        schema.root_schema_ptr(),
        properties.clone().into(),
    )
    .unwrap();
    let mut group = file.next_row_group().unwrap();
    group.append_column(&bytes, closed).unwrap();
    group.close().unwrap();
    Some(file.into_inner().unwrap().into())
}

fn general(batch: &RecordBatch) -> Bytes {
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), None).unwrap();
    writer.write(batch).unwrap();
    writer.into_inner().unwrap().into()
}

fn open(file: Bytes) -> Reader<Bytes> {
    Reader::try_new_with_options(
        file,
        ArrowReaderOptions::new().with_page_index_policy(PageIndexPolicy::Required),
    )
    .unwrap()
}

fn check(array: ArrayRef, random: &mut Rng) {
    let is_optional = array.null_count() > 0 || random.bool();
    let batch = RecordBatch::try_from_iter_with_nullable([("c", array, is_optional)]).unwrap();
    let codecs = [
        Compression::UNCOMPRESSED,
        Compression::SNAPPY,
        Compression::ZSTD(Default::default()),
    ];
    let properties = WriterProperties::builder().set_compression(codecs[random.usize(..3)]);
    let properties = properties
        .set_dictionary_enabled(random.u8(..4) > 0)
        .build();
    let reader = open(ours(&batch, &properties, random.usize(1..=batch.num_rows())).unwrap());
    let footer = reader.metadata().clone();
    let read: Vec<_> = reader.build().unwrap().map(Result::unwrap).collect();
    assert!(concat_batches(batch.schema_ref(), &read).unwrap() == batch);

    let expected = open(general(&batch)).metadata().clone();
    let [chunk, expected] = [&footer, &expected].map(|footer| footer.row_group(0).column(0));
    assert_eq!(
        format!("{:?}", chunk.statistics()),
        format!("{:?}", expected.statistics())
    );
    assert_eq!(
        chunk.unencoded_byte_array_data_bytes(),
        expected.unencoded_byte_array_data_bytes()
    );

    let field = batch.schema_ref().field(0);
    let converter = |footer: &Arc<parquet::file::metadata::ParquetMetaData>, pages: bool| {
        let schema = footer.file_metadata().schema_descr();
        let of = parquet::arrow::arrow_reader::statistics::StatisticsConverter::from_column_index(
            0, field, schema,
        );
        let (of, columns, offsets) = (
            of.unwrap(),
            footer.column_index().unwrap(),
            footer.offset_index().unwrap(),
        );
        match pages {
            true => [
                of.data_page_mins(columns, offsets, [&0]),
                of.data_page_maxes(columns, offsets, [&0]),
            ],
            false => [
                of.row_group_mins(footer.row_groups()),
                of.row_group_maxes(footer.row_groups()),
            ],
        }
        .map(Result::unwrap)
    };
    let pages = footer.offset_index().unwrap()[0][0].page_locations();
    let edges: Vec<_> = pages
        .iter()
        .map(|page| page.first_row_index as usize)
        .chain([batch.num_rows()])
        .collect();
    for (page, span) in edges.windows(2).enumerate() {
        let alone = open(general(&batch.slice(span[0], span[1] - span[0])))
            .metadata()
            .clone();
        assert_eq!(
            converter(&footer, true).map(|side| side.slice(page, 1)),
            converter(&alone, false)
        );
    }
}

/// Numbers under `distinct`, in runs of any length, with NULL in runs too. The first is not NULL.
fn numbers(random: &mut Rng, rows: usize, distinct: i64) -> Int64Array {
    let (longest, null_share) = (
        [1, 1, 9, 70, PAGE_ROWS * 2][random.usize(..5)],
        [0.0, 0.1, 0.9][random.usize(..3)],
    );
    let runs = std::iter::repeat_with(|| {
        let value = (random.f64() >= null_share).then(|| random.i64(0..distinct) - distinct / 2);
        std::iter::repeat_n(value, random.usize(1..=longest))
    });
    [Some(0)]
        .into_iter()
        .chain(runs.flatten())
        .take(rows)
        .collect()
}

#[test]
fn every_type_reads_back_with_the_same_statistics() {
    let time = DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()));
    for seed in 0..60 {
        let mut random = Rng::with_seed(seed);
        let rows = if seed % 6 == 0 {
            random.usize(PAGE_ROWS..3 * PAGE_ROWS)
        } else {
            random.usize(1..1200)
        };
        let distinct = 1 << random.u32(..30);
        let base = numbers(&mut random, rows, distinct);
        let ints = cast(&base, &DataType::Int32).unwrap();
        for to in [
            DataType::Int8,
            DataType::Int16,
            DataType::Int32,
            DataType::Date32,
            DataType::Float32,
        ] {
            check(cast(&ints, &to).unwrap(), &mut random);
        }
        for to in [DataType::Int64, time.clone(), DataType::Float64] {
            check(cast(&base, &to).unwrap(), &mut random);
        }
        for precision in [9, 18] {
            let decimals: Decimal128Array = base.unary(i128::from);
            check(
                Arc::new(decimals.with_precision_and_scale(precision, 2).unwrap()),
                &mut random,
            );
        }
        // Lengths cross those of a short key and of a bound, and some strings differ only by NUL at the end.
        let text = |n: u64| {
            format!(
                "{}{}{}",
                "é".repeat(n as usize % 37),
                n / 111,
                "\0".repeat(n as usize % 3)
            )
        };
        let texts: StringArray = base
            .iter()
            .map(|it| it.map(|it| text(it.unsigned_abs())))
            .collect();
        check(Arc::new(texts), &mut random);
    }
}

#[test]
fn a_dictionary_that_overflows_gives_way_to_plain_pages() {
    for seed in 0..3 {
        let texts = StringArray::from_iter_values((0..3000).map(|row| format!("{row:01000}")));
        check(Arc::new(texts), &mut Rng::with_seed(seed));
        check(
            Arc::new(Int64Array::from_iter_values((0..170_000).rev())),
            &mut Rng::with_seed(seed),
        );
    }
}

#[test]
fn extreme_values_keep_their_bits() {
    let mut random = Rng::with_seed(0);
    for _ in 0..6 {
        check(
            Arc::new(Float64Array::from(vec![f64::NAN, 0.0, -0.0, -f64::NAN])),
            &mut random,
        );
        check(
            Arc::new(Float64Array::from(vec![
                f64::INFINITY,
                f64::NAN,
                f64::NEG_INFINITY,
            ])),
            &mut random,
        );
        let signalling = f64::from_bits(0x7ff0_0000_0000_07a2);
        check(
            Arc::new(Float64Array::from(vec![1.0, signalling, 5.0])),
            &mut random,
        );
        check(
            Arc::new(Int64Array::from(vec![i64::MAX, i64::MIN, -1])),
            &mut random,
        );
        check(
            Arc::new(StringArray::from(vec![
                "",
                "\0",
                &char::MAX.to_string().repeat(30),
            ])),
            &mut random,
        );
    }
}

#[test]
fn a_page_without_bounds_is_left_to_the_general_writer() {
    for values in [vec![Some(f64::NAN), None], vec![None, None]] {
        let batch =
            RecordBatch::try_from_iter([("c", Arc::new(Float64Array::from(values)) as ArrayRef)])
                .unwrap();
        assert!(ours(&batch, &WriterProperties::default(), 2).is_none());
    }
}
