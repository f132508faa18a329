//! Our own page codec beside the `parquet` crate's: the switch between them, and files that need
//! both readers.

use std::sync::Arc;

use alluvium::arrow::array::{
    ArrayRef, AsArray, BooleanArray, Float64Array, Int64Array, RecordBatch, StringArray,
};
use alluvium::arrow::compute::{concat_batches, filter_record_batch};
use alluvium::arrow::datatypes::Int64Type;
use alluvium::{ErrorKind, PageCodec, Table};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::basic::Encoding;
use parquet::column::writer::ColumnCloseResult;
use parquet::file::properties::{WriterProperties, WriterVersion};
use parquet::file::writer::SerializedFileWriter;
use serde_json::json;

use crate::lake::*;

const CODECS: [PageCodec; 2] = [PageCodec::Auto, PageCodec::ParquetCrate];

fn with_codec(lake: &Lake, codec: PageCodec) -> Table {
    let options = lake.options.clone().page_codec(codec);
    options.table(lake.table.url()).unwrap()
}

async fn scan_all(table: &Table) -> RecordBatch {
    let batches = table.scan().collect().await.unwrap();
    concat_batches(batches[0].schema_ref(), &batches).unwrap()
}

/// A file whose dictionary gives way to delta encoding part-way, though its footer lists only the
/// plain one. The footer also leaves out the last `hidden` rows.
fn with_false_footer(rows: &RecordBatch, hidden: usize) -> Vec<u8> {
    let properties = WriterProperties::builder()
        .set_writer_version(WriterVersion::PARQUET_2_0)
        .set_dictionary_page_size_limit(1 << 17);
    let mut writer =
        ArrowWriter::try_new(Vec::new(), rows.schema(), Some(properties.build())).unwrap();
    writer.write(rows).unwrap();
    let honest = bytes::Bytes::from(writer.into_inner().unwrap());
    let footer = ParquetRecordBatchReaderBuilder::try_new(honest.clone())
        .unwrap()
        .metadata()
        .clone();
    assert!(
        hidden > 0
            || footer
                .row_group(0)
                .column(0)
                .encodings()
                .any(|encoding| encoding == Encoding::DELTA_BINARY_PACKED)
    );
    let schema = footer.file_metadata().schema_descr().root_schema_ptr();
    let mut file = SerializedFileWriter::new(Vec::new(), schema, Default::default()).unwrap();
    let mut group = file.next_row_group().unwrap();
    for chunk in footer.row_group(0).columns() {
        let closed = ColumnCloseResult {
            bytes_written: chunk.compressed_size() as u64,
            rows_written: (rows.num_rows() - hidden) as u64,
            metadata: chunk
                .clone()
                .into_builder()
                .set_encodings(vec![Encoding::PLAIN])
                .build()
                .unwrap(),
            bloom_filter: None,
            column_index: None,
            offset_index: None,
        };
        group.append_column(&honest, closed).unwrap();
    }
    group.close().unwrap();
    file.into_inner().unwrap()
}

fn add_file(lake: &Lake, bytes: &[u8]) {
    std::fs::write(lake.path("odd.parquet"), bytes).unwrap();
    let add = json!({"path": "odd.parquet", "partitionValues": {}, "size": bytes.len(), "modificationTime": 0, "dataChange": true});
    lake.forge(1, &[json!({"add": add})]);
}

#[tokio::test]
async fn rows_beyond_the_footers_count_are_damage() {
    let lake = Lake::with("(id long)").await;
    add_file(&lake, &with_false_footer(&ids(0..1000), 10));
    for codec in CODECS {
        let scanned = with_codec(&lake, codec).scan().collect().await;
        assert_fails(scanned, ErrorKind::Corrupt, "odd.parquet");
    }
}

#[tokio::test]
async fn surplus_rows_within_the_last_batch_are_damage() {
    let lake = Lake::with("(id long)").await;
    let rows = batch([("id", longs((0..10_000).map(|row| row % 7)))]);
    add_file(&lake, &with_false_footer(&rows, 10));
    for codec in CODECS {
        let scanned = with_codec(&lake, codec).scan().collect().await;
        assert_fails(scanned, ErrorKind::Corrupt, "odd.parquet");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_crates_reader_takes_over_at_the_right_row() {
    let lake = Lake::with(&format!(
        "(id long, odd boolean, a long, b long, c long) {VECTORS}"
    ))
    .await;
    let odd = Arc::new(
        (0..50_000)
            .map(|id| Some(id % 2 == 1))
            .collect::<BooleanArray>(),
    );
    let cycle = |period: i64| longs((0..50_000).map(|id| id % period));
    let rows = batch([
        ("id", longs(0..50_000)),
        ("odd", odd),
        ("a", cycle(3)),
        ("b", cycle(5)),
        ("c", cycle(11)),
    ]);
    add_file(&lake, &with_false_footer(&rows, 0));
    let ids = rows.column(0).as_primitive::<Int64Type>();
    // The last limit deletes whole batches.
    for below in [0, 100, 20_000] {
        lake.table
            .delete(format!("id < {below} OR (id % 7 = 0 AND {below} > 0)"))
            .await
            .unwrap();
        let kept = BooleanArray::from_unary(ids, |id| id >= below && (id % 7 != 0 || below == 0));
        let expected = filter_record_batch(&rows, &kept).unwrap();
        for codec in CODECS {
            let read = scan_all(&with_codec(&lake, codec)).await;
            assert!(read.columns() == expected.columns(), "{below} {codec:?}");
        }
    }
}

/// Columns that our codec takes in both directions, in one, and in neither.
fn mixed_rows() -> RecordBatch {
    let rows = || 0..50_000i64;
    let strings = |string: fn(i64) -> String| -> ArrayRef {
        Arc::new(StringArray::from_iter_values(rows().map(string)))
    };
    let sparse: Int64Array = rows()
        .map(|row| (row % 10 > 0).then_some(row % 50))
        .collect();
    let halves = Float64Array::from_iter_values(rows().map(|row| (row % 9) as f64 / 2.0));
    batch([
        ("id", longs(rows())),
        ("few", longs(rows().map(|row| row % 100 - 50))),
        ("sparse", Arc::new(sparse)),
        ("half", Arc::new(halves)),
        ("code", strings(|row| format!("c{}", row % 10))),
        // Short on average, so only its dictionary shows that our reader must decline it.
        (
            "note",
            strings(|row| "n".repeat(if row % 100 == 0 { 32 } else { 1 })),
        ),
    ])
}

#[tokio::test(flavor = "multi_thread")]
async fn each_codec_reads_what_the_other_writes_with_the_same_statistics() {
    let rows = mixed_rows();
    let expected_stats = json!({
        "numRecords": 50_000,
        "minValues": {"id": 0, "few": -50, "sparse": 1, "half": -0.0, "code": "c0", "note": "n"},
        "maxValues": {"id": 49_999, "few": 49, "sparse": 49, "half": 4.0, "code": "c9", "note": "n".repeat(32)},
        "nullCount": {"id": 0, "few": 0, "sparse": 5000, "half": 0, "code": 0, "note": 0},
    });
    let mut files = Vec::new();
    for writer in CODECS {
        let lake = Lake::empty();
        with_codec(&lake, writer)
            .append(rows.clone())
            .await
            .unwrap();
        assert_eq!(lake.stats(0), expected_stats, "{writer:?}");
        for reader in CODECS {
            let read = scan_all(&with_codec(&lake, reader)).await;
            assert!(read.columns() == rows.columns(), "{writer:?} {reader:?}");
        }
        files.push(std::fs::read(&lake.files(".parquet")[0]).unwrap());
    }
    // The two end their pages at different rows, which shows that the switch has an effect.
    assert!(files[0] != files[1]);
}
