//! Parquet and Arrow input: its framing, the fate of each type, and schemas that differ.

mod fates;
mod folders;
mod ipc;
mod joined;
mod uniting;

use std::path::PathBuf;
use std::sync::Arc;

use alluvium::arrow::array::{ArrayRef, ListArray, RecordBatch, StructArray};
use alluvium::arrow::buffer::OffsetBuffer;
use alluvium::arrow::datatypes::{Field, Schema};
use alluvium::arrow::ipc::writer::{FileWriter, IpcWriteOptions, StreamWriter};
use alluvium::import::{LoadReport, Source};
use parquet::arrow::ArrowWriter;

use crate::lake::*;

fn saved(lake: &Lake, name: &str, bytes: impl AsRef<[u8]>) -> PathBuf {
    let path = lake.folder.path().join(name);
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    std::fs::write(&path, bytes).unwrap();
    path
}

async fn load(lake: &Lake, name: &str, bytes: impl AsRef<[u8]>) -> alluvium::Result<LoadReport> {
    let source = Source::new([saved(lake, name, bytes)]);
    lake.table.load(source).await
}

async fn columns(lake: &Lake) -> String {
    lake.reopened().detail().await.unwrap().columns.join(", ")
}

fn parquet_file(rows: &RecordBatch) -> Vec<u8> {
    let mut writer = ArrowWriter::try_new(Vec::new(), rows.schema(), None).unwrap();
    writer.write(rows).unwrap();
    writer.into_inner().unwrap()
}

fn arrow_stream(batches: &[RecordBatch], options: IpcWriteOptions) -> Vec<u8> {
    let schema = batches[0].schema();
    let mut writer = StreamWriter::try_new_with_options(Vec::new(), &schema, options).unwrap();
    for rows in batches {
        writer.write(rows).unwrap();
    }
    writer.into_inner().unwrap()
}

fn arrow_file(batches: &[RecordBatch], options: IpcWriteOptions) -> Vec<u8> {
    let schema = batches[0].schema();
    let mut writer = FileWriter::try_new_with_options(Vec::new(), &schema, options).unwrap();
    for rows in batches {
        writer.write(rows).unwrap();
    }
    writer.into_inner().unwrap()
}

/// Values with the field that describes them, which is named `a`.
#[derive(Clone)]
struct Sample {
    field: Field,
    values: ArrayRef,
}

impl Sample {
    fn new(values: ArrayRef) -> Self {
        let field = Field::new("a", values.data_type().clone(), true);
        Self { field, values }
    }

    fn extension(mut self, name: &str, settings: &str) -> Self {
        let metadata = self.field.metadata_mut();
        metadata.insert("ARROW:extension:name".into(), name.into());
        metadata.insert("ARROW:extension:metadata".into(), settings.into());
        self
    }

    /// One row of `struct<a:array<T>>`.
    fn nested(self) -> Self {
        let offsets = OffsetBuffer::from_lengths([self.values.len()]);
        let item = Arc::new(self.field.with_name("item"));
        let list = Self::new(Arc::new(ListArray::new(item, offsets, self.values, None)));
        let outer = StructArray::from(vec![(Arc::new(list.field), list.values)]);
        Self::new(Arc::new(outer))
    }

    fn rows(&self) -> RecordBatch {
        let schema = Arc::new(Schema::new(vec![self.field.clone()]));
        RecordBatch::try_new(schema, vec![self.values.clone()]).unwrap()
    }
}
