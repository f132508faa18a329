//! A file is read as what it is, whatever it is called, or else the error says what it is.

use std::io::Write;

use alluvium::ErrorKind::InvalidInput;
use alluvium::import::{Format, Source};

use crate::input_files::*;
use crate::lake::*;

/// "id\n1\n", as Python's `lzma` compresses it.
const XZ: &[u8] = b"\
    \xfd\x37\x7a\x58\x5a\x00\x00\x01\x69\x22\xde\x36\x02\x00\x21\x01\x16\x00\x00\x00\x74\x2f\
    \xe5\xa3\x01\x00\x04\x69\x64\x0a\x31\x0a\x00\x00\x00\x00\x0f\xe9\x5b\xcd\x00\x01\x19\x05\
    \xbc\xe8\xec\xcb\x90\x42\x99\x0d\x01\x00\x00\x00\x00\x01\x59\x5a";

fn bzip2(text: &str) -> Vec<u8> {
    let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[tokio::test]
async fn a_signature_overrules_the_extension_on_disk_and_in_a_store() {
    let contents = [
        parquet_of(1),
        gzip(parquet_of(1)),
        arrow_of(1),
        xlsx_of(&[("Sales", 1)]),
    ];
    for bytes in contents {
        for name in ["a.csv", "a.txt", "a.parquet", "a.xls"] {
            assert_eq!(load(name, &bytes).await.unwrap().rows, "1", "{name}");
            let lake = Lake::empty_remote();
            lake.put(name, bytes.clone()).await;
            let source = Source::new([format!("test:///{name}")]);
            lake.table.load(source).await.unwrap();
            assert_eq!(lake.rows().await, "1", "{name}");
        }
    }
}

#[tokio::test]
async fn text_under_another_extension_is_read_with_a_warning() {
    let cases = [
        ("a.json", "id,n\n1,2\n", "read as CSV"),
        ("a.xls", "id\tn\r\n1\t2\r\n", "read as CSV"),
        ("a.parquet", "id;n\n1;2\n", "read as CSV"),
        ("a.csv", "{\"id\":1,\"n\":2}\n", "read as JSON"),
        ("a.csv", "[\n {\"id\":1,\"n\":2}\n]", "read as JSON"),
    ];
    for (name, text, warning) in cases {
        let loaded = load(name, text).await.unwrap();
        assert_eq!(loaded.rows, "1,2");
        assert_mentions(&loaded.warnings, warning);
    }
    let message = load("a.parquet", "Access denied\n").await;
    assert_fails(message, InvalidInput, "is text, not Parquet");
}

#[tokio::test]
async fn a_header_that_starts_like_a_signature_is_csv() {
    let names = [
        "PAR1", "PARENT", "BZh91AY", "PK", "ORCID", "ARROW1", "GIF89a", "RDX2", "<id>", "[id]",
    ];
    for first in names {
        for name in ["a.csv", "a"] {
            let loaded = load(name, format!("{first},n\n1,2\n")).await.unwrap();
            assert_eq!(loaded.rows, "1,2", "{first}");
        }
    }
}

#[tokio::test]
async fn a_chosen_format_is_obeyed_and_the_error_says_what_the_file_is() {
    let csv = b"id,n\n1,2\n".to_vec();
    let cases = [
        (parquet_of(1), Format::Csv, "is Parquet, not CSV"),
        (arrow_of(1), Format::Parquet, "is Arrow, not Parquet"),
        (xlsx_of(&[("S", 1)]), Format::Csv, "is a workbook, not CSV"),
        (csv.clone(), Format::Json, "is CSV, not JSON"),
        (csv, Format::Excel, "is CSV, not a workbook"),
    ];
    for (bytes, format, cause) in cases {
        let result = load_with("a", bytes, |source| source.format(format)).await;
        assert_fails(result, InvalidInput, cause);
    }
}

#[tokio::test]
async fn every_stream_of_a_compressed_file_is_read_and_a_cut_one_is_refused() {
    let cases = [
        ("a.csv.bz2", [bzip2("id\n"), bzip2("1\n")].concat()),
        ("a.csv.gz", [gzip("id\n"), gzip("1\n")].concat()),
        ("a.csv.gz.gz", gzip(gzip("id\n1\n"))),
        ("a.csv.xz", XZ.to_vec()),
    ];
    for (name, bytes) in cases {
        assert_eq!(load(name, &bytes).await.unwrap().rows, "1", "{name}");
        let cut = load(name, &bytes[..bytes.len() - 3]).await;
        assert_fails(cut, InvalidInput, "cut short");
    }
    let twice = load("a.csv.xz", XZ.repeat(2)).await.unwrap();
    assert_eq!(twice.rows, "1 1 id");
}

#[tokio::test]
async fn what_cannot_be_read_is_named() {
    let word = zip_of(&[("word/document.xml", "<w/>")]);
    let sas = [&[0; 12][..], b"\xc2\xea\x81\x60\xb3\x14"].concat();
    let cases: &[(&[u8], &str)] = &[
        (b"PARE\x40\0\0\0", "encrypted Parquet"),
        (b"PAR1\x40\0\0\0", "encrypted Parquet"),
        (b"Obj\x01\x04\x14avro.codec", "Avro"),
        (b"ORC\x11\0\0", "ORC"),
        (b"SQLite format 3\0", "SQLite"),
        (b"12345678DUCK\x40\0\0\0", "DuckDB"),
        (b"%PDF-1.7\n", "PDF"),
        (b"\xef\xbb\xbf\n<!DOCTYPE html>\n<p>a,b\nc,d", "HTML"),
        (b"<table border=1>\n<tr><td>1</td></tr></table>", "HTML"),
        (b"<?xml version=\"1.0\"?><a/>", "XML"),
        (b"\x89PNG\r\n\x1a\n", "PNG image"),
        (b"\xff\xd8\xff\xe0", "JPEG image"),
        (&word, "Word document"),
        (b"\x80\x04\x95", "pickle"),
        (b"\x89HDF\r\n\x1a\n", "HDF5"),
        (&sas, "SAS"),
        (b"<stata_dta><header>", "Stata"),
        (b"$FL2@(#) SPSS\x02\0", "SPSS"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        (b"7z\xbc\xaf\x27\x1c", "7z"),
        (b"Rar!\x1a\x07\0", "RAR"),
        (b"\x04\x22\x4d\x18", "LZ4"),
        (b"\xff\x06\0\0sNaPpY", "Snappy"),
        (b"\x1f\x9d\x90", "(.Z)"),
    ];
    for (bytes, what) in cases {
        for name in ["a.csv", "a.xls", "a"] {
            assert_fails(load(name, bytes).await, InvalidInput, what);
        }
    }
    let brotli = load("a.csv.br", b"\x0b\x02\x80id\n1\n\x03").await;
    assert_fails(brotli, InvalidInput, "Brotli");
}
