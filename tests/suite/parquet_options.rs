//! `ParquetOptions`, checked in the footers and pages of the files that operations write.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use alluvium::arrow::array::{RecordBatch, StringArray};
use alluvium::{ErrorKind, ParquetCompression, ParquetOptions};
use parquet::basic::{Compression, Encoding};
use parquet::column::page::Page;
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData};
use parquet::file::reader::{FileReader, SerializedFileReader};
use serde_json::json;

use crate::lake::*;

const ID: usize = 0;
const BUCKET: usize = 1;

/// `id` is distinct, while `bucket` and `name` have ten values.
fn sample(rows: i64) -> RecordBatch {
    let names = StringArray::from_iter_values((0..rows).map(|row| format!("n{}", row % 10)));
    batch([
        ("id", longs(0..rows)),
        ("bucket", longs((0..rows).map(|row| row % 10))),
        ("name", Arc::new(names)),
    ])
}

/// The one data file that `version` added.
fn added_file(lake: &Lake, version: u64) -> PathBuf {
    lake.path(lake.action(version, "add")["path"].as_str().unwrap())
}

fn open(file: &Path) -> SerializedFileReader<File> {
    SerializedFileReader::new(File::open(file).unwrap()).unwrap()
}

fn footer(file: &Path) -> ParquetMetaData {
    open(file).metadata().clone()
}

fn first_chunks(file: &Path) -> Vec<ColumnChunkMetaData> {
    footer(file).row_group(0).columns().to_vec()
}

fn row_group_sizes(file: &Path) -> Vec<i64> {
    footer(file)
        .row_groups()
        .iter()
        .map(|row_group| row_group.num_rows())
        .collect()
}

/// The pages of a column in the first row group, decompressed.
fn pages(file: &Path, column: usize) -> Vec<Page> {
    let reader = open(file);
    let pages = reader
        .get_row_group(0)
        .unwrap()
        .get_column_page_reader(column);
    pages.unwrap().map(Result::unwrap).collect()
}

fn with_dictionary(file: &Path) -> Vec<bool> {
    let chunks = first_chunks(file);
    chunks
        .iter()
        .map(|chunk| chunk.dictionary_page_offset().is_some())
        .collect()
}

fn with_bloom_filter(file: &Path) -> Vec<bool> {
    let chunks = first_chunks(file);
    chunks
        .iter()
        .map(|chunk| chunk.bloom_filter_offset().is_some())
        .collect()
}

/// Writes the sample to a new table, and checks its rows and statistics. The file lives as long as
/// the lake.
async fn write(rows: i64, options: ParquetOptions) -> (Lake, PathBuf) {
    let lake = Lake::empty();
    lake.table
        .append(sample(rows))
        .parquet_options(options)
        .await
        .unwrap();
    assert_eq!(lake.rows().await, text(&[sample(rows)]));
    assert_eq!(
        lake.matching("id = 77").await,
        text(&[sample(rows).slice(77, 1)])
    );
    let expected = json!({
        "numRecords": rows,
        "minValues": {"id": 0, "bucket": 0, "name": "n0"},
        "maxValues": {"id": rows - 1, "bucket": 9, "name": "n9"},
        "nullCount": {"id": 0, "bucket": 0, "name": 0},
    });
    assert_eq!(lake.stats(0), expected);
    let file = added_file(&lake, 0);
    (lake, file)
}

#[tokio::test]
async fn compression_overrides_the_table_and_names_the_file() {
    let lake = Lake::with(
        "(id long, bucket long, name string) TBLPROPERTIES (delta.parquet.compression.codec = 'gzip')",
    )
    .await;
    let cases = [
        (
            ParquetCompression::Uncompressed,
            "parquet",
            Compression::UNCOMPRESSED,
        ),
        (
            ParquetCompression::Snappy,
            "snappy.parquet",
            Compression::SNAPPY,
        ),
        (
            ParquetCompression::Gzip(9),
            "gz.parquet",
            Compression::GZIP(Default::default()),
        ),
        (
            ParquetCompression::Lz4Raw,
            "lz4raw.parquet",
            Compression::LZ4_RAW,
        ),
        (
            ParquetCompression::Zstd(9),
            "zstd.parquet",
            Compression::ZSTD(Default::default()),
        ),
    ];
    for (version, (compression, extension, expected)) in (1..).zip(cases) {
        let options = ParquetOptions::new().compression(compression);
        lake.table
            .append(sample(3000))
            .parquet_options(options)
            .await
            .unwrap();
        let file = added_file(&lake, version);
        let name = file.file_name().unwrap().to_str().unwrap();
        assert_eq!(name.split_once('.').unwrap().1, extension);
        // A footer does not record the level.
        assert!(
            first_chunks(&file)
                .iter()
                .all(|chunk| chunk.compression() == expected)
        );
    }
    assert_eq!(
        lake.table
            .scan()
            .filter("bucket = 3")
            .count()
            .await
            .unwrap(),
        1500
    );
}

#[tokio::test]
async fn the_compression_level_is_used() {
    let mut sizes = Vec::new();
    for level in [0, 9] {
        let options = ParquetOptions::new().compression(ParquetCompression::Gzip(level));
        let (_lake, file) = write(3000, options).await;
        sizes.push(file.metadata().unwrap().len());
    }
    assert!(sizes[0] > 2 * sizes[1], "{sizes:?}");
}

#[tokio::test]
async fn row_groups_hold_at_most_the_given_rows() {
    let (_lake, file) = write(2500, ParquetOptions::new().max_row_group_rows(1000)).await;
    assert_eq!(row_group_sizes(&file), [1000, 1000, 500]);
}

#[tokio::test]
async fn a_row_group_may_be_longer_than_the_default() {
    let lake = Lake::empty();
    let options = ParquetOptions::new().max_row_group_rows(2_000_000);
    let rows = ids(std::iter::repeat_n(1, 1_100_000));
    lake.table
        .append(rows)
        .parquet_options(options)
        .await
        .unwrap();
    assert_eq!(row_group_sizes(&added_file(&lake, 0)), [1_100_000]);
}

#[tokio::test]
async fn a_file_ends_before_it_has_more_row_groups_than_parquet_allows() {
    let lake = Lake::empty();
    let options = ParquetOptions::new()
        .max_row_group_rows(1)
        .compression(ParquetCompression::Uncompressed);
    let rows = i64::from(i16::MAX) + 2;
    lake.table
        .append(ids(0..rows))
        .parquet_options(options)
        .await
        .unwrap();
    assert_eq!(lake.actions(0, "add").len(), 2);
    assert_eq!(lake.table.scan().count().await.unwrap(), rows as u64);
}

#[tokio::test]
async fn data_pages_follow_their_limits() {
    let (_lake, file) = write(5000, ParquetOptions::new().data_page_rows(500)).await;
    for column in [ID, BUCKET] {
        let mut pages = pages(&file, column);
        pages.retain(Page::is_data_page);
        let rows: Vec<_> = pages.iter().map(Page::num_values).collect();
        assert_eq!(rows, [500; 10]);
    }

    let (_lake, file) = write(20_000, ParquetOptions::new().data_page_bytes(16_000)).await;
    let sizes: Vec<_> = pages(&file, ID)
        .iter()
        .map(|page| page.buffer().len())
        .collect();
    assert!(sizes.iter().all(|size| *size <= 2 * 16_000), "{sizes:?}");
}

#[tokio::test]
async fn dictionaries_can_be_forced_forbidden_and_limited() {
    let (_lake, file) = write(5000, ParquetOptions::new()).await;
    assert_eq!(with_dictionary(&file), [false, true, true]);
    let (_lake, file) = write(5000, ParquetOptions::new().dictionary(false)).await;
    assert_eq!(with_dictionary(&file), [false; 3]);

    let forced = ParquetOptions::new().dictionary(true);
    let (_lake, file) = write(5000, forced.clone()).await;
    assert_eq!(with_dictionary(&file), [true; 3]);
    assert_eq!(pages(&file, ID)[0].num_values(), 5000);

    let (_lake, file) = write(5000, forced.dictionary_page_bytes(8000)).await;
    let pages = pages(&file, ID);
    assert!(
        pages[0].buffer().len() <= 2 * 8000,
        "{}",
        pages[0].buffer().len()
    );
    assert_eq!(pages.last().unwrap().encoding(), Encoding::PLAIN);
}

#[tokio::test]
async fn bloom_filters_go_to_the_named_columns_under_column_mapping() {
    let lake = Lake::with(
        "(part long, id long, inner struct<a: long, b: string>, name string) PARTITIONED BY (part) \
         TBLPROPERTIES (delta.columnMapping.mode = 'name')",
    )
    .await;
    lake.run("INSERT INTO t VALUES (1, 5, named_struct('a', 1, 'b', 'x'), 'n')")
        .await;
    let rows = lake.table.scan().collect().await.unwrap();
    let options = ParquetOptions::new()
        .bloom_filter("ID")
        .bloom_filter("Inner.B");
    lake.table
        .append(rows)
        .parquet_options(options)
        .await
        .unwrap();
    assert_eq!(with_bloom_filter(&added_file(&lake, 1)), [false; 4]);
    assert_eq!(
        with_bloom_filter(&added_file(&lake, 2)),
        [true, false, true, false]
    );
    let matching = lake.table.scan().filter("id = 5 AND inner.b = 'x'");
    assert_eq!(matching.count().await.unwrap(), 2);
}

#[tokio::test]
async fn a_lower_false_positive_probability_gives_a_larger_filter() {
    let mut lengths = Vec::new();
    for fpp in [0.1, 0.0001] {
        let (_lake, file) =
            write(5000, ParquetOptions::new().bloom_filter_with_fpp("id", fpp)).await;
        lengths.push(first_chunks(&file)[ID].bloom_filter_length().unwrap());
    }
    assert!(lengths[0] < lengths[1], "{lengths:?}");
}

#[tokio::test]
async fn bad_values_are_refused_before_any_file_is_written() {
    let lake =
        Lake::with("(id long, part long, flag boolean, tags array<string>) PARTITIONED BY (part)")
            .await;
    let new = ParquetOptions::new;
    for (options, cause) in [
        (
            new().compression(ParquetCompression::Zstd(23)),
            "zstd level",
        ),
        (
            new().compression(ParquetCompression::Gzip(10)),
            "gzip level",
        ),
        (new().max_row_group_rows(0), "rows in a row group"),
        (new().max_row_group_rows(usize::MAX), "rows in a row group"),
        (new().data_page_rows(0), "rows in a data page"),
        (new().data_page_bytes(0), "size of a data page"),
        (
            new().dictionary_page_bytes(usize::MAX),
            "size of a dictionary page",
        ),
        (new().bloom_filter_with_fpp("id", 0.0), "probability"),
        (new().bloom_filter_with_fpp("id", 1.0), "probability"),
        (new().bloom_filter_with_fpp("id", f64::NAN), "probability"),
        (new().bloom_filter("missing"), "bloom filter for `missing`"),
        (new().bloom_filter("part"), "partition column"),
        (new().bloom_filter("flag"), "not boolean"),
        (new().bloom_filter("tags"), "primitive"),
    ] {
        let appended = lake.table.append(ids(0..10)).parquet_options(options).await;
        assert_fails(appended, ErrorKind::InvalidInput, cause);
    }
    assert_eq!(lake.files(".parquet"), Vec::<PathBuf>::new());
    assert_eq!(lake.version().await, 0);
}

fn rewrite_options() -> ParquetOptions {
    ParquetOptions::new()
        .compression(ParquetCompression::Snappy)
        .max_row_group_rows(400)
        .bloom_filter("name")
}

/// Checks that `version` added files, and wrote each with [`rewrite_options`].
fn assert_rewritten_with_options(lake: &Lake, version: u64) {
    let adds = lake.actions(version, "add");
    assert!(!adds.is_empty());
    for add in adds {
        let file = lake.path(add["path"].as_str().unwrap());
        assert_eq!(first_chunks(&file)[ID].compression(), Compression::SNAPPY);
        assert_eq!(with_bloom_filter(&file), [false, false, true]);
        assert!(row_group_sizes(&file).iter().all(|rows| *rows <= 400));
    }
}

#[tokio::test]
async fn rewrites_by_delete_and_update_use_the_options() {
    let (lake, _) = write(1000, ParquetOptions::new()).await;
    let delete = lake.table.delete("id = 5");
    delete.parquet_options(rewrite_options()).await.unwrap();
    assert_rewritten_with_options(&lake, 1);
    let update = lake.table.update().set("bucket", "0").filter("id = 6");
    update.parquet_options(rewrite_options()).await.unwrap();
    assert_rewritten_with_options(&lake, 2);
}

#[tokio::test]
async fn rewrites_by_merge_use_the_options() {
    let (lake, _) = write(1000, ParquetOptions::new()).await;
    let upsert = lake.table.upsert(sample(1500), ["id"]);
    upsert.parquet_options(rewrite_options()).await.unwrap();
    assert_rewritten_with_options(&lake, 1);
}

#[tokio::test]
async fn rewrites_by_optimize_use_the_options() {
    let (lake, _) = write(1000, ParquetOptions::new()).await;
    lake.table.append(sample(1000)).await.unwrap();
    let compact = lake.table.optimize();
    compact.parquet_options(rewrite_options()).await.unwrap();
    assert_rewritten_with_options(&lake, 2);
    let zorder = lake.table.optimize().zorder_by(["id", "bucket"]);
    zorder.parquet_options(rewrite_options()).await.unwrap();
    assert_rewritten_with_options(&lake, 3);
}
