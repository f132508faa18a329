//! One input of an import: a file that can be read twice, or a Delta table.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use super::options::Format;
use super::spool::Spool;
use crate::error::{Context, Result, bail};
use crate::protocol::hive::FolderValues;
use crate::runtime::task;
use crate::snapshot::Snapshot;
use crate::storage::local_file::LocalFile;
use crate::storage::object::Object;
use crate::storage::{FileEntry, Storage};

/// The bytes of one range request of a download.
const DOWNLOAD_RANGE_BYTES: u64 = 16 << 20;
/// The bytes of a download that are requested together.
const DOWNLOAD_WINDOW_BYTES: u64 = 4 * DOWNLOAD_RANGE_BYTES;
/// The location of a pipe, whatever its path.
const PIPE_LOCATION: &str = "-";

/// Where an input's bytes or rows are.
#[derive(Clone)]
pub enum InputContent {
    /// A file, with its size and time when it was listed.
    Stored {
        object: Object,
        listed: FileEntry,
    },
    /// A temporary copy of something that is remote or packed, or can be read only once.
    Copied(LocalFile),
    Table(Snapshot),
}

impl InputContent {
    /// A file that must stay as it was listed.
    pub fn stored(object: Object, listed: &FileEntry) -> Self {
        Self::Stored {
            object: object.pinned(listed),
            listed: listed.clone(),
        }
    }
}

/// A file or a table to read rows from.
#[derive(Clone)]
pub struct ImportInput {
    /// The name that messages use.
    pub name: String,
    /// The canonical URI, which is the same however the input was reached.
    pub location: String,
    pub size: u64,
    /// Milliseconds since the epoch. `None` for a pipe or a table.
    pub modified: Option<i64>,
    /// The values of the `name=value` folders between the input and the folder that was asked for.
    pub folder_values: FolderValues,
    /// Known only once the input has been unpacked. The content of a workbook is then the text of
    /// one sheet.
    pub format: Format,
    pub content: InputContent,
    /// What `content` was decompressed from, where that is what the mark of a loaded file hashes.
    pub compressed: Option<Box<InputContent>>,
}

impl ImportInput {
    /// Copies a pipe, or standard input if there is no `path`, to a temporary file, since it can be
    /// read only once.
    pub async fn copy_stream(name: &str, path: Option<PathBuf>, storage: &Storage) -> Result<Self> {
        let mut spool = Spool::new(storage);
        let name = name.to_owned();
        task::blocking(move || {
            let copied = match path {
                Some(path) => std::io::copy(&mut File::open(path)?, &mut spool),
                None => std::io::copy(&mut std::io::stdin().lock(), &mut spool),
            };
            let size = copied.context(|| format!("cannot read {name}"))?;
            Ok(Self {
                name,
                location: PIPE_LOCATION.into(),
                size,
                modified: None,
                folder_values: Vec::new(),
                format: Format::Csv,
                content: InputContent::Copied(spool.finish_copy()?),
                compressed: None,
            })
        })
        .await
    }

    /// The same input with other bytes.
    pub fn with_copy(&self, copy: LocalFile) -> Self {
        Self {
            size: copy.len,
            content: InputContent::Copied(copy),
            ..self.clone()
        }
    }

    /// Whether the input is a pipe, or was unpacked from one.
    pub fn is_piped(&self) -> bool {
        self.location.starts_with(PIPE_LOCATION)
    }

    /// The snapshot, if the input is a Delta table.
    pub fn table(&self) -> Option<&Snapshot> {
        match &self.content {
            InputContent::Table(snapshot) => Some(snapshot),
            _ => None,
        }
    }

    /// Reads `newer` instead, if the input is that table.
    pub fn repin(&mut self, newer: &Snapshot) {
        if let InputContent::Table(snapshot) = &mut self.content {
            snapshot.repin(newer);
        }
    }

    /// The object, if the input is in an object store and has not been downloaded.
    pub fn remote_object(&self) -> Option<&Object> {
        match &self.content {
            InputContent::Stored {
                object: object @ Object::Remote(..),
                ..
            } => Some(object),
            _ => None,
        }
    }

    /// Blocks. The input must have been [made local](Self::make_local).
    pub fn open(&self) -> Result<LocalFile> {
        match &self.content {
            InputContent::Stored {
                object: Object::Local(path),
                listed,
            } => {
                let file = LocalFile::open(path)?;
                file.check_unchanged(listed, &self.name)?;
                Ok(file)
            }
            InputContent::Copied(file) => Ok(file.clone()),
            _ => bail!(InvalidInput, "{} is not a file", self.name),
        }
    }

    /// Fails if a local file has changed since it was listed. Each read of a remote one checks that
    /// for itself.
    pub async fn check_unchanged(self) -> Result<()> {
        if let InputContent::Stored {
            object: Object::Local(_),
            ..
        } = self.content
        {
            task::blocking(move || self.open()).await?;
        }
        Ok(())
    }

    /// Downloads a remote file to `spool`, and hands that back.
    pub async fn make_local(&mut self, mut spool: Spool) -> Result<Spool> {
        let Some(object) = self.remote_object().cloned() else {
            return Ok(spool);
        };
        for window_start in (0..self.size).step_by(DOWNLOAD_WINDOW_BYTES as usize) {
            let window_end = self.size.min(window_start + DOWNLOAD_WINDOW_BYTES);
            let ranges: Vec<_> = (window_start..window_end)
                .step_by(DOWNLOAD_RANGE_BYTES as usize)
                .map(|start| start..window_end.min(start + DOWNLOAD_RANGE_BYTES))
                .collect();
            let buffers = object.read_ranges(&ranges, None).await?;
            spool = task::blocking(move || {
                for buffer in &buffers {
                    spool.write_all(buffer)?;
                }
                Ok(spool)
            })
            .await?;
        }
        self.content = InputContent::Copied(spool.finish_copy()?);
        Ok(spool)
    }
}
