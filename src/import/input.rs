//! One input of an import: a file that can be read twice, or a Delta table.

use std::fs::File;
use std::io::{Read, Write};
use std::path::PathBuf;

use xxhash_rust::xxh64::Xxh64;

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
const HASH_BUFFER_BYTES: usize = 1 << 20;

/// Where an input's bytes or rows are.
#[derive(Clone)]
pub enum InputContent {
    /// A file, with its size and time when it was listed.
    Stored {
        object: Object,
        listed: FileEntry,
    },
    /// A temporary copy of something that is remote, or can be read only once.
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
    pub content: InputContent,
}

impl ImportInput {
    /// Copies a pipe, or standard input if there is no `path`, to a temporary file, since it can be
    /// read only once.
    pub async fn copy_stream(name: &str, path: Option<PathBuf>, storage: &Storage) -> Result<Self> {
        let mut copy = temporary_file(storage)?;
        let name = name.to_owned();
        task::blocking(move || {
            let copied = match path {
                Some(path) => std::io::copy(&mut File::open(path)?, &mut copy),
                None => std::io::copy(&mut std::io::stdin().lock(), &mut copy),
            };
            let size = copied.context(|| format!("cannot read {name}"))?;
            Ok(Self {
                name,
                location: "-".into(),
                size,
                modified: None,
                folder_values: Vec::new(),
                content: InputContent::Copied(LocalFile::new(copy)?),
            })
        })
        .await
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

    /// Downloads a remote file to a temporary one.
    pub async fn make_local(&mut self, storage: &Storage) -> Result<()> {
        let Some(object) = self.remote_object().cloned() else {
            return Ok(());
        };
        let mut copy = temporary_file(storage)?;
        for window_start in (0..self.size).step_by(DOWNLOAD_WINDOW_BYTES as usize) {
            let window_end = self.size.min(window_start + DOWNLOAD_WINDOW_BYTES);
            let ranges: Vec<_> = (window_start..window_end)
                .step_by(DOWNLOAD_RANGE_BYTES as usize)
                .map(|start| start..window_end.min(start + DOWNLOAD_RANGE_BYTES))
                .collect();
            let buffers = object.read_ranges(&ranges, None).await?;
            copy = task::blocking(move || {
                for buffer in &buffers {
                    copy.write_all(buffer)?;
                }
                Ok(copy)
            })
            .await?;
        }
        self.content = InputContent::Copied(LocalFile::new(copy)?);
        Ok(())
    }

    /// Identifies this content at this location. Tables store it, so it must never change. The
    /// input must have been made local.
    pub async fn fingerprint(&self) -> Result<String> {
        if let Some(table) = self.table() {
            let id = &table.config().metadata.id;
            return Ok(format!("{id}@{}", table.version()));
        }
        let input = self.clone();
        task::blocking(move || input.hash_file()).await
    }

    /// Blocks. A 128-bit hash of the location and the bytes, as two XXH64s with different seeds.
    fn hash_file(&self) -> Result<String> {
        let mut reader = self.open()?.reader(0);
        let mut high = Xxh64::new(0);
        let mut low = Xxh64::new(1);
        let location = format!("{}\0", self.location);
        high.update(location.as_bytes());
        low.update(location.as_bytes());
        let mut buffer = vec![0; HASH_BUFFER_BYTES];
        loop {
            let count = reader.read(&mut buffer)?;
            if count == 0 {
                return Ok(format!("{:016x}{:016x}", high.digest(), low.digest()));
            }
            high.update(&buffer[..count]);
            low.update(&buffer[..count]);
        }
    }
}

pub fn temporary_file(storage: &Storage) -> Result<File> {
    let spill_dir = storage.settings.spill_dir.clone();
    let folder = spill_dir.unwrap_or_else(std::env::temp_dir);
    tempfile::tempfile_in(&folder)
        .context(|| format!("cannot make a temporary file in {}", folder.display()))
}
