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
use crate::error::{Context, Result, bail};
use crate::task;

#[derive(Clone)]
pub enum Object {
    Local(PathBuf),
    Remote(Arc<Remote>, String),
}

/// Says that a file never changes, which lets the disk cache hold it.
#[derive(Debug, Clone, Copy)]
pub struct Immutable {
    pub size: u64,
    /// Tells apart files that had the same name at different times.
    pub stamp: i64,
}

impl Object {
    pub async fn read(&self) -> Result<Bytes> {
        match self {
            Self::Remote(remote, key) => remote.get(key).await,
            Self::Local(_) => {
                let object = self.clone();
                task::blocking(move || object.read_local()).await
            }
        }
    }

    pub(super) fn read_local(&self) -> Result<Bytes> {
        let Self::Local(path) = self else { bail!(InvalidInput, "{self} is not a local file") };
        std::fs::read(path).map(Bytes::from).context(|| format!("cannot read {self}"))
    }

    pub async fn read_ranges(&self, ranges: &[Range<u64>], immutable: Option<Immutable>) -> Result<Vec<Bytes>> {
        let read = match self {
            Self::Remote(remote, key) => match remote.cache.as_ref().zip(immutable) {
                Some((cache, file)) => cache.read(remote, key, file, ranges).await,
                None => remote.get_ranges(key, ranges).await,
            },
            Self::Local(path) => {
                let (path, ranges) = (path.clone(), ranges.to_vec());
                task::blocking(move || {
                    let file = LocalFile::open(&path)?;
                    ranges.iter().map(|range| file.read(range.clone())).collect()
                })
                .await
            }
        };
        read.map_err(|error| error.in_file(self))
    }

    /// Its size and time; `None` if it is not there.
    pub async fn head(&self) -> Result<Option<Entry>> {
        match self {
            Self::Remote(remote, key) => remote.head(key).await.optional(),
            Self::Local(path) => {
                let path = path.clone();
                let stat = move || {
                    std::fs::metadata(&path).and_then(|it| local::entry(String::new(), &it)).context(|| path.display())
                };
                task::blocking(move || stat().optional()).await
            }
        }
    }

    /// Writes the whole file, durably.
    pub async fn put(&self, bytes: impl Into<Bytes>, mode: Mode) -> Result<()> {
        Upload::new(self.clone(), mode).finish(bytes.into()).await.map(drop)
    }
}

impl fmt::Display for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Local(path) => path.display().fmt(f),
            Self::Remote(remote, key) => write!(f, "{}/{key}", remote.address),
        }
    }
}

/// An open local file that many threads read at once.
#[derive(Clone)]
pub struct LocalFile {
    file: Arc<File>,
    pub len: u64,
}

impl LocalFile {
    pub fn open(path: &std::path::Path) -> Result<Self> {
        File::open(path).and_then(Self::new).context(|| format!("cannot read {}", path.display()))
    }

    pub fn new(file: File) -> io::Result<Self> {
        Ok(Self { len: file.metadata()?.len(), file: Arc::new(file) })
    }

    pub fn read(&self, range: Range<u64>) -> Result<Bytes> {
        if range.start > range.end || range.end > self.len {
            bail!(Corrupt, "it is shorter than expected");
        }
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.reader(range.start).read_exact(&mut bytes)?;
        Ok(bytes.into())
    }

    pub fn reader(&self, offset: u64) -> impl Read + Send + use<> {
        FileCursor { file: self.file.clone(), offset }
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
