//! One anonymous temporary file that holds many copies in a row, so that an archive of thousands of
//! members keeps only one file open.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::path::PathBuf;
use std::sync::Arc;

use crate::error::{Error, ErrorKind, Result};
use crate::storage::Storage;
use crate::storage::local_file::LocalFile;

/// Takes the bytes of one copy after another. Its writes block, and are not buffered.
pub struct Spool {
    folder: PathBuf,
    /// Made on first use, since most imports copy nothing.
    file: Option<Arc<File>>,
    /// Where the copy that is being written starts.
    start: u64,
    end: u64,
}

impl Spool {
    pub fn new(storage: &Storage) -> Self {
        let spill_dir = storage.settings.spill_dir.clone();
        Self {
            folder: spill_dir.unwrap_or_else(std::env::temp_dir),
            file: None,
            start: 0,
            end: 0,
        }
    }

    /// The bytes written since the last call.
    pub fn finish_copy(&mut self) -> Result<LocalFile> {
        let file = self.file().map_err(|error| self.failure(error))?;
        let start = std::mem::replace(&mut self.start, self.end);
        Ok(LocalFile::section(file, start..self.end))
    }

    fn file(&mut self) -> io::Result<Arc<File>> {
        if let Some(file) = &self.file {
            return Ok(file.clone());
        }
        let file = Arc::new(tempfile::tempfile_in(&self.folder)?);
        Ok(self.file.insert(file).clone())
    }

    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        let mut file = self.file()?;
        // On Windows, reading an earlier copy moves the cursor.
        file.seek(SeekFrom::Start(self.end))?;
        file.write_all(bytes)?;
        self.end += bytes.len() as u64;
        Ok(())
    }

    fn failure(&self, error: io::Error) -> Error {
        let folder = self.folder.display();
        Error::caused_by(ErrorKind::Storage, error)
            .context(format_args!("cannot write a temporary file in {folder}"))
    }
}

impl Write for Spool {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self.append(bytes) {
            Ok(()) => Ok(bytes.len()),
            Err(error) => Err(io::Error::other(self.failure(error))),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
