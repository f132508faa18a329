//! A nameless temporary file for batches that do not fit in memory. It vanishes even if the process
//! is killed.

use std::fs::File;
use std::io::{BufReader, BufWriter, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::Path;

use arrow::array::RecordBatch;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;

use crate::error::{Context, Result};
use crate::storage::local_file::LocalFile;

const WRITE_BUFFER_BYTES: usize = 256 << 10;

/// An append-only file of Arrow IPC streams.
pub struct SpillFile {
    file: File,
    reader: LocalFile,
    len: u64,
}

/// Batches that were spilled together.
#[derive(Clone)]
pub struct SpilledBatches {
    file: LocalFile,
    range: Range<u64>,
}

impl SpillFile {
    /// Creates it in `folder`, or else in the system's temporary folder.
    pub fn new(folder: Option<&Path>) -> Result<Self> {
        let folder = folder.map_or_else(std::env::temp_dir, Path::to_owned);
        let file = tempfile::tempfile_in(&folder)
            .context(|| format!("cannot make a spill file in {}", folder.display()))?;
        tracing::debug!(folder = %folder.display(), "spilling to disk");
        Ok(Self {
            reader: LocalFile::new(file.try_clone()?)?,
            file,
            len: 0,
        })
    }

    /// Writes `batches`, which share a schema. Blocks.
    pub fn append(&mut self, batches: &[RecordBatch]) -> Result<SpilledBatches> {
        let start = self.len;
        if let Some(first) = batches.first() {
            self.file.seek(SeekFrom::Start(start))?;
            let buffered = BufWriter::with_capacity(WRITE_BUFFER_BYTES, &self.file);
            let writer = StreamWriter::try_new(buffered, first.schema_ref())?;
            write_all(writer, batches).context(|| "cannot spill to disk")?;
            self.len = self.file.stream_position()?;
        }
        Ok(SpilledBatches {
            file: self.reader.clone(),
            range: start..self.len,
        })
    }
}

fn write_all(mut writer: StreamWriter<impl Write>, batches: &[RecordBatch]) -> Result<()> {
    for batch in batches {
        writer.write(batch)?;
    }
    writer.finish()?;
    Ok(writer.flush()?)
}

impl SpilledBatches {
    /// Reads all the batches back. Blocks.
    pub fn read(&self) -> Result<Vec<RecordBatch>> {
        if self.range.is_empty() {
            return Ok(Vec::new());
        }
        let len = self.range.end - self.range.start;
        let bytes = self.file.reader(self.range.start).take(len);
        let batches = StreamReader::try_new(BufReader::new(bytes), None)?;
        Ok(batches.collect::<Result<_, _>>()?)
    }
}
