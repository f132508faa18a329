//! Reads of an open local file, at any offset and from any thread. All of them block.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;

use super::entry::{FileEntry, FilePrefix, changed_while_read, truncated};
use super::local;
use crate::error::{Context, Result};

/// An open local file, or a section of one, that many threads read at once.
#[derive(Clone)]
pub struct LocalFile {
    file: Arc<File>,
    /// The bytes of `file` that reads may reach.
    bounds: Range<u64>,
    /// Its size when it was opened.
    pub len: u64,
}

impl LocalFile {
    pub fn open(path: &Path) -> Result<Self> {
        File::open(path)
            .and_then(Self::new)
            .context(|| format!("cannot read {}", path.display()))
    }

    pub fn new(file: File) -> io::Result<Self> {
        let metadata = file.metadata()?;
        if metadata.is_dir() {
            return Err(io::ErrorKind::IsADirectory.into());
        }
        Ok(Self {
            len: metadata.len(),
            file: Arc::new(file),
            bounds: 0..u64::MAX,
        })
    }

    /// The bytes in `range` of `file`, as a file of their own.
    pub fn section(file: Arc<File>, range: Range<u64>) -> Self {
        Self {
            file,
            len: range.end - range.start,
            bounds: range,
        }
    }

    pub fn read(&self, range: Range<u64>) -> Result<Bytes> {
        if range.start > range.end || range.end > self.len {
            return Err(truncated());
        }
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.reader(range.start).read_exact(&mut bytes)?;
        Ok(bytes.into())
    }

    /// Up to `limit` of the file's first bytes.
    pub fn read_prefix(&self, limit: u64) -> Result<FilePrefix> {
        Ok(FilePrefix {
            file_size: self.len,
            bytes: self.read(0..self.len.min(limit))?,
        })
    }

    /// Fails if the file is no longer the one that was `listed`.
    pub fn check_unchanged(&self, listed: &FileEntry, name: &str) -> Result<()> {
        let current = local::entry(String::new(), &self.file.metadata()?)?;
        if !current.is_same_content(listed) {
            return Err(changed_while_read(name));
        }
        Ok(())
    }

    /// A reader from `offset` on, with a position of its own.
    pub fn reader(&self, offset: u64) -> FileCursor {
        FileCursor {
            source: self.clone(),
            offset,
        }
    }
}

/// A position in a [`LocalFile`].
pub struct FileCursor {
    source: LocalFile,
    offset: u64,
}

impl Read for FileCursor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let LocalFile { file, bounds, .. } = &self.source;
        let position = bounds.start.saturating_add(self.offset);
        let length = bounds.end.saturating_sub(position).min(buffer.len() as u64);
        if length == 0 {
            return Ok(0);
        }
        let count = read_at(file, &mut buffer[..length as usize], position)?;
        self.offset += count as u64;
        Ok(count)
    }
}

impl Seek for FileCursor {
    fn seek(&mut self, target: SeekFrom) -> io::Result<u64> {
        let offset = match target {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::End(distance) => self.source.len.checked_add_signed(distance),
            SeekFrom::Current(distance) => self.offset.checked_add_signed(distance),
        };
        self.offset = offset.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.offset)
    }
}

/// Reads at an offset without relying on the cursor, which other threads share.
fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    #[cfg(unix)]
    return std::os::unix::fs::FileExt::read_at(file, buffer, offset);
    #[cfg(windows)]
    return std::os::windows::fs::FileExt::seek_read(file, buffer, offset);
}
