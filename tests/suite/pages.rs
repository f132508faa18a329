//! Data files whose columns need both of our Parquet readers.

use std::sync::Arc;

use alluvium::arrow::array::{AsArray, BooleanArray, RecordBatch};
use alluvium::arrow::compute::{concat_batches, filter_record_batch};
use alluvium::arrow::datatypes::Int64Type;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::basic::Encoding;
use parquet::column::writer::ColumnCloseResult;
use parquet::file::properties::{WriterProperties, WriterVersion};
use parquet::file::writer::SerializedFileWriter;
use serde_json::json;

use crate::lake::*;

/// A file whose dictionary gives way to delta encoding part-way, though its footer lists only the plain one.
/// The footer also leaves out the last `hidden` rows.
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
                .any(|it| it == Encoding::DELTA_BINARY_PACKED)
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
    assert_fails(
        lake.table.scan().collect().await,
        alluvium::ErrorKind::Corrupt,
        "odd.parquet",
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_general_reader_takes_over_at_the_right_row() {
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
        let read = lake.table.scan().collect().await.unwrap();
        let read = concat_batches(read[0].schema_ref(), &read).unwrap();
        assert!(
            read.columns() == filter_record_batch(&rows, &kept).unwrap().columns(),
            "{below}"
        );
    }
}
