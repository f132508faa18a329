//! Builds the files that tests load, and loads them.

use std::io::{Cursor, Write};
use std::path::PathBuf;

use alluvium::Result;
use alluvium::arrow::ipc::writer::FileWriter;
use alluvium::import::{LoadReport, Source};
use parquet::arrow::ArrowWriter;
use rust_xlsxwriter::Workbook;
use zip::write::SimpleFileOptions;

use crate::lake::*;

/// Writes a file beside the table.
pub fn save(lake: &Lake, name: &str, bytes: impl AsRef<[u8]>) -> PathBuf {
    let path = lake.folder.path().join(name);
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    std::fs::write(&path, bytes).unwrap();
    path
}

/// What a load into a new table gave.
pub struct Loaded {
    pub rows: String,
    pub warnings: String,
}

pub async fn load_with(
    name: &str,
    bytes: impl AsRef<[u8]>,
    configure: impl FnOnce(Source) -> Source,
) -> Result<Loaded> {
    let lake = Lake::empty();
    let source = configure(Source::new([save(&lake, name, bytes)]));
    let report = lake.table.load(source).await?;
    Ok(Loaded {
        rows: lake.rows().await,
        warnings: warnings(&report),
    })
}

pub async fn load(name: &str, bytes: impl AsRef<[u8]>) -> Result<Loaded> {
    load_with(name, bytes, |source| source).await
}

pub fn warnings(report: &LoadReport) -> String {
    report.write.warnings.join("\n")
}

#[track_caller]
pub fn assert_mentions(text: &str, part: &str) {
    assert!(text.contains(part), "expected {part:?} in {text:?}");
}

/// The members are stored as they are, so a test can find and change their bytes.
pub fn zip_of(members: &[(impl AsRef<str>, impl AsRef<[u8]>)]) -> Vec<u8> {
    let options = SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored);
    let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (path, bytes) in members {
        zip.start_file(path.as_ref(), options).unwrap();
        zip.write_all(bytes.as_ref()).unwrap();
    }
    zip.finish().unwrap().into_inner()
}

pub fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(bytes.as_ref()).unwrap();
    gzip.finish().unwrap()
}

pub fn arrow_of(id: i64) -> Vec<u8> {
    let rows = ids([id]);
    let mut writer = FileWriter::try_new(Vec::new(), &rows.schema()).unwrap();
    writer.write(&rows).unwrap();
    writer.into_inner().unwrap()
}

pub fn parquet_of(id: i64) -> Vec<u8> {
    let rows = ids([id]);
    let mut writer = ArrowWriter::try_new(Vec::new(), rows.schema(), None).unwrap();
    writer.write(&rows).unwrap();
    writer.into_inner().unwrap()
}

/// A workbook whose sheets each have one row with this id.
pub fn workbook_of(sheets: &[(&str, i32)]) -> Workbook {
    let mut book = Workbook::new();
    for (name, id) in sheets {
        let sheet = book.add_worksheet().set_name(*name).unwrap();
        sheet.write(0, 0, "id").unwrap();
        sheet.write(1, 0, *id).unwrap();
    }
    book
}

pub fn xlsx_of(sheets: &[(&str, i32)]) -> Vec<u8> {
    workbook_of(sheets).save_to_buffer().unwrap()
}

/// `bytes` with `new` written over the first occurrence of `old`.
pub fn overwritten(mut bytes: Vec<u8>, old: &[u8], new: &[u8]) -> Vec<u8> {
    let start = memchr::memmem::find(&bytes, old).unwrap();
    bytes[start..start + new.len()].copy_from_slice(new);
    bytes
}
