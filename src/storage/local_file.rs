//! Reads of an open local file, at any offset and from any thread. All of them block.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;

use super::entry::{FileEntry, FilePrefix, changed_while_read, truncated};
use super::local;
use crate::error::{Context, Result};

/// An open local file that many threads read at once.
#[derive(Clone)]
pub struct LocalFile {
    file: Arc<File>,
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
        })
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
    pub fn reader(&self, offset: u64) -> impl Read + Send + use<> {
        FileCursor {
            file: self.file.clone(),
            offset,
        }
    }
}

struct FileCursor {
    file: Arc<File>,
    offset: u64,
}

impl Read for FileCursor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = read_at(&self.file, buffer, self.offset)?;
        self.offset += count as u64;
        Ok(count)
    }
}

/// Reads at an offset without relying on the cursor, which other threads share.
fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    #[cfg(unix)]
    return std::os::unix::fs::FileExt::read_at(file, buffer, offset);
    #[cfg(windows)]
    return std::os::windows::fs::FileExt::seek_read(file, buffer, offset);
}
