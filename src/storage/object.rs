//! One stored file.

use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;

pub use super::local::Mode;
use super::remote::Remote;
use super::upload::Upload;
use super::{Entry, local};
use crate::error::{Context, Error, Result, bail, err};
use crate::runtime::task;

#[derive(Clone)]
pub enum Object {
    Local(PathBuf),
    /// The store, the key, and the content that ranges must come from, if it is [pinned](Self::pinned).
    Remote(Arc<Remote>, String, Option<Arc<Entry>>),
}

/// Says that a file never changes, which lets the disk cache hold it.
#[derive(Debug, Clone, Copy)]
pub struct Immutable {
    pub size: u64,
    /// Tells apart files that had the same name at different times.
    pub stamp: i64,
}

impl Object {
    /// Makes reads of ranges fail once a remote file is no longer the one that was `listed`.
    pub fn pinned(self, listed: &Entry) -> Self {
        match self {
            Self::Remote(remote, key, _) => {
                Self::Remote(remote, key, Some(Arc::new(listed.clone())))
            }
            local => local,
        }
    }

    pub async fn read(&self) -> Result<Bytes> {
        match self {
            Self::Remote(remote, key, _) => remote.get(key).await,
            Self::Local(_) => {
                let object = self.clone();
                task::blocking(move || object.read_local()).await
            }
        }
    }

    pub(super) fn read_local(&self) -> Result<Bytes> {
        let Self::Local(path) = self else {
            bail!(InvalidInput, "{self} is not a local file")
        };
        std::fs::read(path)
            .map(Bytes::from)
            .context(|| format!("cannot read {self}"))
    }

    pub async fn read_ranges(
        &self,
        ranges: &[Range<u64>],
        immutable: Option<Immutable>,
    ) -> Result<Vec<Bytes>> {
        let read = match self {
            Self::Remote(remote, key, pin) => match remote.cache.as_ref().zip(immutable) {
                Some((cache, file)) => cache.read(remote, key, file, ranges).await,
                None => remote.get_ranges(key, ranges, pin.as_deref()).await,
            },
            Self::Local(path) => {
                let (path, ranges) = (path.clone(), ranges.to_vec());
                task::blocking(move || {
                    let file = LocalFile::open(&path)?;
                    ranges
                        .iter()
                        .map(|range| file.read(range.clone()))
                        .collect()
                })
                .await
            }
        };
        read.map_err(|error| error.in_file(self))
    }

    /// The file's size, and up to `limit` of its first bytes.
    pub async fn read_start(&self, limit: u64) -> Result<(u64, Bytes)> {
        match self {
            Self::Remote(remote, key, _) => remote.get_start(key, limit).await,
            Self::Local(path) => {
                let path = path.clone();
                task::blocking(move || LocalFile::open(&path)?.read_start(limit)).await
            }
        }
    }

    /// Its size and time; `None` if it is not there.
    pub async fn head(&self) -> Result<Option<Entry>> {
        match self {
            Self::Remote(remote, key, _) => remote.head(key).await.optional(),
            Self::Local(path) => {
                let path = path.clone();
                let stat = move || {
                    std::fs::metadata(&path)
                        .and_then(|it| local::entry(String::new(), &it))
                        .context(|| path.display())
                };
                task::blocking(move || stat().optional()).await
            }
        }
    }

    /// Writes the whole file, durably.
    pub async fn put(&self, bytes: impl Into<Bytes>, mode: Mode) -> Result<()> {
        Upload::new(self.clone(), mode)
            .finish(bytes.into())
            .await
            .map(drop)
    }
}

impl fmt::Display for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Local(path) => path.display().fmt(f),
            Self::Remote(remote, key, _) => write!(f, "{}/{key}", remote.address),
        }
    }
}

pub(super) fn changed_while_read(file: impl fmt::Display) -> Error {
    err!(
        Storage,
        "{file} changed while it was read; try again once it is complete"
    )
}

/// An open local file that many threads read at once.
#[derive(Clone)]
pub struct LocalFile {
    file: Arc<File>,
    pub len: u64,
}

impl LocalFile {
    pub fn open(path: &std::path::Path) -> Result<Self> {
        File::open(path)
            .and_then(Self::new)
            .context(|| format!("cannot read {}", path.display()))
    }

    pub fn new(file: File) -> io::Result<Self> {
        Ok(Self {
            len: file.metadata()?.len(),
            file: Arc::new(file),
        })
    }

    pub fn read(&self, range: Range<u64>) -> Result<Bytes> {
        if range.start > range.end || range.end > self.len {
            bail!(Corrupt, "it is shorter than expected");
        }
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.reader(range.start).read_exact(&mut bytes)?;
        Ok(bytes.into())
    }

    /// The file's size, and up to `limit` of its first bytes.
    pub fn read_start(&self, limit: u64) -> Result<(u64, Bytes)> {
        Ok((self.len, self.read(0..self.len.min(limit))?))
    }

    /// Fails if the file is no longer the one that was `listed`.
    pub fn check_unchanged(&self, listed: &Entry, name: &str) -> Result<()> {
        let now = local::entry(String::new(), &self.file.metadata()?)?;
        if now.is_same_content(listed) {
            Ok(())
        } else {
            Err(changed_while_read(name))
        }
    }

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
        let count = local::read_at(&self.file, buffer, self.offset)?;
        self.offset += count as u64;
        Ok(count)
    }
}
