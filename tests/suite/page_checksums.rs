//! Every page that we write has a checksum, and every way of reading a page checks it.

use std::fs;
use std::sync::Arc;

use alluvium::ErrorKind::{Corrupt, InvalidInput};
use alluvium::arrow::array::RecordBatch;
use alluvium::arrow::compute::concat_batches;
use alluvium::{PageCodec, ParquetOptions, ParquetWriter, Table};
use bytes::Bytes;
use parquet::arrow::arrow_reader::{ArrowReaderOptions, ParquetRecordBatchReaderBuilder as Reader};
use parquet::file::metadata::{ColumnChunkMetaData, PageIndexPolicy};
use parquet::file::serialized_reader::SerializedPageReader;

use crate::lake::*;

const CODECS: [PageCodec; 2] = [PageCodec::Auto, PageCodec::ParquetCrate];
const MISMATCH: &str = "checksum mismatch";
/// Without compression, a changed byte still decodes.
const UNCOMPRESSED: &str = "TBLPROPERTIES (delta.parquet.compression.codec = uncompressed)";

fn with_codec(lake: &Lake, codec: PageCodec) -> Table {
    let options = lake.options.clone().page_codec(codec);
    options.table(lake.table.url()).unwrap()
}

fn open(file: &[u8]) -> Reader<Bytes> {
    let options = ArrowReaderOptions::new().with_page_index_policy(PageIndexPolicy::Required);
    Reader::try_new_with_options(Bytes::copy_from_slice(file), options).unwrap()
}

/// Each column chunk, with the position of the last byte of each of its pages.
fn page_ends(file: &[u8]) -> Vec<(ColumnChunkMetaData, Vec<usize>)> {
    let footer = open(file).metadata().clone();
    let chunks = footer.row_groups().iter().flat_map(|group| group.columns());
    let indexes = footer.offset_index().unwrap().iter().flatten();
    let mut found = Vec::new();
    for (chunk, index) in chunks.zip(indexes) {
        let mut ends = Vec::new();
        let mut next = chunk.data_page_offset();
        if chunk.dictionary_page_offset().is_some() {
            ends.push(next as usize - 1);
        }
        for page in index.page_locations() {
            assert_eq!(page.offset, next);
            next += i64::from(page.compressed_page_size);
            ends.push(next as usize - 1);
        }
        let (start, length) = chunk.byte_range();
        assert_eq!(next as u64, start + length);
        found.push((chunk.clone(), ends));
    }
    found
}

fn flipped(file: &[u8], position: usize) -> Vec<u8> {
    let mut damaged = file.to_vec();
    damaged[position] ^= 1;
    damaged
}

/// The `parquet` crate reads every page, and notices a changed bit in any of them.
fn assert_all_pages_have_checksums(file: &[u8]) {
    let read_pages = |file: Vec<u8>, chunk: &ColumnChunkMetaData| {
        let pages = SerializedPageReader::new(Arc::new(Bytes::from(file)), chunk, 0, None);
        pages.unwrap().collect::<Result<Vec<_>, _>>()
    };
    let chunks = page_ends(file);
    assert!(!chunks.is_empty());
    for (chunk, ends) in chunks {
        let pages = read_pages(file.to_vec(), &chunk).unwrap();
        assert_eq!(pages.len(), ends.len());
        for (page, end) in pages.iter().zip(ends) {
            // The dictionary of a column of NULLs has no byte to change.
            if !page.buffer().is_empty() {
                let error = read_pages(flipped(file, end), &chunk).unwrap_err();
                assert!(error.to_string().contains(MISMATCH), "{error}");
            }
        }
    }
}

/// `id` never repeats, and `k` suits our own codec.
fn numbered(rows: i64) -> RecordBatch {
    batch([
        ("id", longs(0..rows)),
        ("k", longs((0..rows).map(|row| row % 8))),
    ])
}

#[tokio::test]
async fn data_files_change_files_and_checkpoints_have_checksums() {
    for codec in CODECS {
        let lake = Lake::with(
            "(id long, k long, s struct<a: array<string>>) \
             TBLPROPERTIES (delta.enableChangeDataFeed = true)",
        )
        .await;
        let table = with_codec(&lake, codec);
        table.append(numbered(45_000)).await.unwrap();
        let update = "UPDATE t SET s = named_struct('a', array('x')) WHERE id = 7";
        run_on(&table, update).await.unwrap();
        table.checkpoint().await.unwrap();
        for kind in ["part-", "_change_data", "checkpoint.parquet"] {
            let files = lake.files(kind);
            assert!(!files.is_empty(), "{kind}");
            for path in files {
                assert_all_pages_have_checksums(&fs::read(path).unwrap());
            }
        }
    }
}

#[tokio::test]
async fn a_dictionary_that_fills_up_stays_before_its_pages() {
    let lake = Lake::with("(id long, k long)").await;
    let small_pages = ParquetOptions::new()
        .dictionary(true)
        .dictionary_page_bytes(16_000)
        .data_page_rows(500);
    let append = lake.table.append(numbered(5000));
    append.parquet_options(small_pages).await.unwrap();
    assert_all_pages_have_checksums(&fs::read(&lake.files("part-")[0]).unwrap());
    assert_eq!(lake.matching("id = 4321").await, "4321,1");
}

#[tokio::test]
async fn a_damaged_page_fails_a_scan_and_is_found_by_verify() {
    let lake = Lake::with(&format!("(id long, k long) {UNCOMPRESSED}")).await;
    lake.table.append(numbered(24_000)).await.unwrap();
    let path = lake.files("part-").remove(0);
    let name = path.file_name().unwrap().to_str().unwrap();
    let sound = fs::read(&path).unwrap();
    for end in page_ends(&sound).into_iter().flat_map(|(_, ends)| ends) {
        fs::write(&path, flipped(&sound, end)).unwrap();
        for codec in CODECS {
            let scanned = with_codec(&lake, codec).scan().collect().await;
            assert_fails(scanned.clone(), Corrupt, name);
            assert_fails(scanned, Corrupt, MISMATCH);
        }
        let problems = lake.reopened().verify().data().await.unwrap().problems;
        assert!(problems[0].path == name && problems[0].message.contains(MISMATCH));
        lake.refuses("UPDATE t SET k = 0", Corrupt, name).await;
    }
}

#[tokio::test]
async fn a_page_that_is_fetched_by_the_page_index_is_checked() {
    let lake = Lake::remote(&format!("(id long, k long) {UNCOMPRESSED}")).await;
    lake.table.append(numbered(100_000)).await.unwrap();
    let commit = lake.stored(&log_name(1, "json")).await.unwrap();
    let actions = json_lines(&commit);
    let mut paths = actions.iter().filter_map(|it| it["add"]["path"].as_str());
    let name = paths.next().unwrap();
    let sound = lake.stored(name).await.unwrap();
    for (_, ends) in page_ends(&sound) {
        let damaged = flipped(&sound, *ends.last().unwrap());
        lake.put(&format!("t/{name}"), damaged).await;
        assert_eq!(rows(lake.reopened().scan().filter("id = 9")).await, "9,1");
        let scanned = lake.reopened().scan().filter("id = 99999").collect().await;
        assert_fails(scanned, Corrupt, name);
    }
}

#[tokio::test]
async fn a_checkpoint_with_a_damaged_page_gives_way_or_is_named() {
    let lake = Lake::with(&format!(
        "(id long) {UNCOMPRESSED}; INSERT INTO t VALUES (1), (2)"
    ))
    .await;
    lake.table.checkpoint().await.unwrap();
    let path = lake.log_file(1, "checkpoint.parquet");
    let sound = fs::read(&path).unwrap();
    let mut chunks = page_ends(&sound).into_iter();
    let is_path = |chunk: &ColumnChunkMetaData| chunk.column_path().string() == "add.path";
    let (_, ends) = chunks.rfind(|(chunk, _)| is_path(chunk)).unwrap();
    fs::write(&path, flipped(&sound, ends[0])).unwrap();
    assert_eq!(rows(lake.reopened().scan()).await, "1 2");
    let problems = lake.reopened().verify().await.unwrap().problems;
    assert!(path.ends_with(&problems[0].path) && problems[0].message.contains(MISMATCH));

    fs::remove_file(lake.log_file(0, "json")).unwrap();
    let scanned = lake.reopened().scan().collect().await;
    assert_fails(scanned, Corrupt, "checkpoint.parquet");
}

#[tokio::test]
async fn a_file_of_results_has_checksums_and_is_refused_as_input_when_damaged() {
    let expected = numbered(30_000);
    let mut file = Vec::new();
    let mut writer = ParquetWriter::new(&mut file, expected.schema()).unwrap();
    writer.write(&expected.slice(0, 100)).unwrap();
    writer.write(&expected.slice(100, 29_900)).unwrap();
    writer.finish().unwrap();
    drop(writer);
    let read: Vec<_> = open(&file).build().unwrap().map(Result::unwrap).collect();
    assert!(concat_batches(expected.schema_ref(), &read).unwrap() == expected);
    assert_all_pages_have_checksums(&file);

    let lake = Lake::with("(id long, k long)").await;
    let input = lake.folder.path().join("input.parquet");
    fs::write(&input, flipped(&file, page_ends(&file)[1].1[0])).unwrap();
    let copy = format!(
        "COPY INTO t FROM '{}' FILEFORMAT = PARQUET",
        input.display()
    );
    lake.refuses(&copy, InvalidInput, "input.parquet").await;
}
