//! Parquet files that were joined end to end, and single ones that look a little like that.

use alluvium::ErrorKind::InvalidInput;
use alluvium::arrow::array::{BinaryArray, Float64Array};
use parquet::file::properties::{EnabledStatistics, WriterProperties};

use super::*;

/// A struct of one 32-bit field and one string, in Thrift's compact form.
const CHUNK_METADATA: &[u8] = b"\x15\x04\x18\x0ethe next field\x00";

fn with_bloom_filter(rows: &RecordBatch) -> Vec<u8> {
    let properties = WriterProperties::builder()
        .set_bloom_filter_enabled(true)
        .set_statistics_enabled(EnabledStatistics::Page);
    let mut writer =
        ArrowWriter::try_new(Vec::new(), rows.schema(), Some(properties.build())).unwrap();
    writer.write(rows).unwrap();
    writer.into_inner().unwrap()
}

fn footer_start(file: &[u8]) -> usize {
    let tail = file.len() - 8;
    tail - u32::from_le_bytes(file[tail..tail + 4].try_into().unwrap()) as usize
}

fn padded(file: &[u8], padding: &[u8]) -> Vec<u8> {
    let (pages, footer) = file.split_at(footer_start(file));
    [pages, padding, footer].concat()
}

#[tokio::test]
async fn joined_files_are_refused() {
    let first = parquet_file(&batch([("id", Arc::new(Float64Array::from(vec![1.5])))]));
    let second = parquet_file(&ids([7]));
    let large = parquet_file(&ids(0..200_000));
    let cases: [&[&[u8]]; 10] = [
        &[&first, &second],
        &[&second, &second, &second],
        &[&first, b"\n", &second],
        &[&first, &large],
        &[&large, &second],
        &[&first, &parquet_file(&ids([]))],
        &[&first[..footer_start(&first)], &second],
        &[&first, &with_bloom_filter(&ids([7]))],
        &[&first, &padded(&second, CHUNK_METADATA)],
        &[&first, &padded(&second, &vec![0; 3 << 20])],
    ];
    for parts in cases {
        let lake = Lake::empty();
        let loaded = load(&lake, "a.parquet", parts.concat()).await;
        assert_fails(loaded, InvalidInput, "joined end to end");
        saved(&lake, "t/a.parquet", parts.concat());
        assert_fails(
            lake.table.convert().await,
            InvalidInput,
            "a.parquet: it holds several",
        );
        assert!(lake.files("_delta_log").is_empty());
    }
}

#[tokio::test]
async fn a_single_file_is_read_whatever_lies_before_its_footer() {
    let plain = parquet_file(&ids([7]));
    let old_footer = &plain[footer_start(&plain)..];
    let inner = BinaryArray::from_iter_values([[&plain[..], &plain[..]].concat()]);
    let files = [
        with_bloom_filter(&ids([7])),
        padded(&plain, &[0; 4096]),
        padded(&plain, CHUNK_METADATA),
        // As a writer leaves it that appends a new footer.
        padded(&plain, old_footer),
        parquet_file(&batch([("id", longs([7])), ("file", Arc::new(inner))])),
    ];
    for bytes in files {
        let lake = Lake::empty();
        load(&lake, "a.parquet", &bytes).await.unwrap();
        assert_eq!(rows(lake.table.scan().select(["id"])).await, "7");
        let lake = Lake::empty();
        saved(&lake, "t/a.parquet", &bytes);
        assert_eq!(lake.table.convert().await.unwrap().rows, Some(1));
    }
}

#[tokio::test]
async fn the_check_costs_a_usual_remote_file_no_request() {
    let large = parquet_file(&ids(0..200_000));
    for bytes in [padded(&large, CHUNK_METADATA), large] {
        let lake = Lake::empty_remote();
        lake.put("t/a.parquet", bytes).await;
        lake.table.convert().await.unwrap();
        let mut requests = lake.requests();
        requests.retain(|request| request.path.ends_with("a.parquet"));
        // The footer is read for the schema, and again for the statistics.
        assert_eq!(requests.len(), 2, "{requests:?}");
    }
}
