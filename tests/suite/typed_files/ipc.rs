//! Arrow files and streams: all of them are read, and only whole ones.

use std::io::Write;

use alluvium::ErrorKind::InvalidInput;
use alluvium::arrow::array::{
    BinaryArray, DictionaryArray, Float64Array, Int8Array, StringArray, StringViewArray,
};
use alluvium::arrow::ipc::writer::DictionaryHandling;
use alluvium::arrow::ipc::{CompressionType, MetadataVersion};

use super::*;

fn plain() -> IpcWriteOptions {
    IpcWriteOptions::try_new(8, false, MetadataVersion::V5).unwrap()
}

/// As Polars writes a file: the schema after the magic word has no length before it.
fn unframed(mut file: Vec<u8>) -> Vec<u8> {
    file.copy_within(16..24, 8);
    file
}

fn gzipped(bytes: &[u8]) -> Vec<u8> {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(bytes).unwrap();
    gzip.finish().unwrap()
}

fn coded(keys: &[i8], words: &[&str]) -> RecordBatch {
    let words = Arc::new(StringArray::from(words.to_vec()));
    let coded = DictionaryArray::new(Int8Array::from(keys.to_vec()), words);
    let views = StringViewArray::from(vec!["longer than twelve bytes"; keys.len()]);
    batch([("coded", Arc::new(coded)), ("view", Arc::new(views))])
}

#[tokio::test]
async fn every_framing_gives_the_same_rows() {
    let batches = [coded(&[0], &["a"]), coded(&[1], &["a", "b"])];
    let compressed = |codec| plain().try_with_compression(Some(codec)).unwrap();
    for options in [
        plain(),
        IpcWriteOptions::default(),
        IpcWriteOptions::try_new(8, true, MetadataVersion::V4).unwrap(),
        compressed(CompressionType::LZ4_FRAME),
        compressed(CompressionType::ZSTD),
    ] {
        let options = options.with_dictionary_handling(DictionaryHandling::Delta);
        let file = arrow_file(&batches, options.clone());
        let stream = arrow_stream(&batches, options);
        for bytes in [
            gzipped(&file),
            gzipped(&stream),
            unframed(file.clone()),
            file,
            stream,
        ] {
            let lake = Lake::empty();
            load(&lake, "no-extension", bytes).await.unwrap();
            assert_eq!(
                lake.rows().await,
                "a,longer than twelve bytes b,longer than twelve bytes"
            );
        }
    }
}

#[tokio::test]
async fn concatenated_files_and_streams_all_load() {
    let wider = batch([
        ("id", Arc::new(Float64Array::from(vec![2.5]))),
        ("n", longs([7])),
    ]);
    let no_batches = FileWriter::try_new(Vec::new(), &ids([]).schema()).unwrap();
    let parts = [
        arrow_file(&[ids([1])], plain()),
        arrow_file(&[ids([1])], plain()),
        arrow_stream(&[wider], plain()),
        unframed(arrow_file(&[ids([3])], plain())),
        arrow_stream(&[ids([4]), ids([5])], plain()),
        no_batches.into_inner().unwrap(),
    ];
    for first in 0..parts.len() {
        let bytes = [&parts[first..], &parts[..first]].concat().concat();
        let lake = Lake::empty();
        load(&lake, "all.arrow", bytes).await.unwrap();
        assert_eq!(
            lake.rows().await,
            "1.0,NULL 1.0,NULL 2.5,7 3.0,NULL 4.0,NULL 5.0,NULL"
        );
    }
}

#[tokio::test]
async fn a_file_inside_a_value_does_not_end_its_file() {
    let inner = arrow_file(&[ids([1])], plain());
    let outer = batch([("blob", Arc::new(BinaryArray::from(vec![&inner[..]])))]);
    let lake = Lake::empty();
    let bytes = arrow_file(&[outer], plain()).repeat(2);
    let report = load(&lake, "a.arrow", bytes).await.unwrap();
    assert_eq!(report.write.rows, 2);
    assert_eq!(columns(&lake).await, "blob binary");
}

#[tokio::test]
async fn no_prefix_is_taken_for_the_whole() {
    let batches = [ids([1]), ids([2])];
    let lake = Lake::empty();
    let stream = arrow_stream(&batches, plain());
    for whole in [&stream, &arrow_file(&batches, plain())] {
        for length in 0..whole.len() {
            let cut = load(&lake, "cut.arrow", &whole[..length]).await;
            assert_fails(cut, InvalidInput, "cut.arrow");
        }
    }
    let unmarked = &stream[..stream.len() - 8];
    for bytes in [unmarked.to_vec(), [unmarked, &stream].concat()] {
        let loaded = load(&lake, "cut.arrow", bytes).await;
        assert_fails(loaded, InvalidInput, "end-of-stream mark");
    }
    let packed = gzipped(&stream);
    let loaded = load(&lake, "cut.arrow.gz", &packed[..packed.len() - 4]).await;
    assert_fails(loaded, InvalidInput, "cut.arrow.gz");
    assert!(lake.files("").is_empty());
}

#[tokio::test]
async fn bytes_left_over_are_refused() {
    let lake = Lake::empty();
    let rows = [ids([1])];
    for whole in [arrow_stream(&rows, plain()), arrow_file(&rows, plain())] {
        for extra in [&b"\n"[..], b"id\n2\n3\n", &[0; 8]] {
            let loaded = load(&lake, "a.arrow", [&whole[..], extra].concat()).await;
            assert_fails(loaded, InvalidInput, "left over");
        }
    }
}

#[tokio::test]
async fn the_first_feather_is_refused_by_name() {
    for name in ["old.feather", "old"] {
        let loaded = load(&Lake::empty(), name, b"FEA1\0\0\0\0\x01\0\0\0FEA1").await;
        assert_fails(loaded, InvalidInput, "Feather version 1");
    }
}
