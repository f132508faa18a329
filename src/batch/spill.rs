//! A nameless temporary file for batches that do not fit in memory. It vanishes even if the process is killed.

use std::fs::File;
use std::io::{BufReader, BufWriter, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::Path;

use arrow::array::RecordBatch;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;

use crate::error::{Context, Result};
use crate::storage::object::LocalFile;

pub struct SpillFile {
    file: File,
    reader: LocalFile,
    len: u64,
}

/// Batches that were spilled together.
#[derive(Clone)]
pub struct Spilled {
    file: LocalFile,
    range: Range<u64>,
}

impl SpillFile {
    pub fn new(folder: Option<&Path>) -> Result<Self> {
        let folder = folder.map_or_else(std::env::temp_dir, Path::to_owned);
        let file = tempfile::tempfile_in(&folder)
            .context(|| format!("cannot make a spill file in {}", folder.display()))?;
        Ok(Self {
            reader: LocalFile::new(file.try_clone()?)?,
            file,
            len: 0,
        })
    }

    /// Blocks. `batches` share a schema.
    pub fn append(&mut self, batches: &[RecordBatch]) -> Result<Spilled> {
        let start = self.len;
        if let Some(first) = batches.first() {
            self.file.seek(SeekFrom::Start(start))?;
            let mut writer = StreamWriter::try_new(
                BufWriter::with_capacity(1 << 18, &self.file),
                first.schema_ref(),
            )?;
            let written = batches
                .iter()
                .try_for_each(|batch| writer.write(batch))
                .and_then(|()| writer.finish());
            written
                .and_then(|()| writer.flush())
                .context(|| "cannot spill to disk")?;
            drop(writer);
            self.len = self.file.stream_position()?;
        }
        Ok(Spilled {
            file: self.reader.clone(),
            range: start..self.len,
        })
    }
}

impl Spilled {
    /// Blocks.
    pub fn read(&self) -> Result<Vec<RecordBatch>> {
        if self.range.is_empty() {
            return Ok(Vec::new());
        }
        let bytes = self
            .file
            .reader(self.range.start)
            .take(self.range.end - self.range.start);
        Ok(StreamReader::try_new(BufReader::new(bytes), None)?.collect::<Result<_, _>>()?)
    }
}
