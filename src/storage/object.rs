//! One stored file, and the ways to read it. `upload` adds the ways to write it.

use std::fmt;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;

pub use super::cache::Immutable;
use super::entry::{FileEntry, FilePrefix};
use super::local;
pub use super::local::WriteMode;
use super::local_file::LocalFile;
use super::remote::Remote;
use crate::error::{Context, Result, bail};
use crate::runtime::task;

/// The address of a file, which need not exist.
#[derive(Clone)]
pub enum Object {
    Local(PathBuf),
    /// The store, the key, and the content that ranges must come from, if it is
    /// [pinned](Self::pinned).
    Remote(Arc<Remote>, String, Option<Arc<FileEntry>>),
}

impl Object {
    /// Makes reads of ranges fail once a remote file is no longer the one that was `listed`.
    pub fn pinned(self, listed: &FileEntry) -> Self {
        match self {
            Self::Remote(remote, key, _) => {
                Self::Remote(remote, key, Some(Arc::new(listed.clone())))
            }
            local => local,
        }
    }

    /// The whole file.
    pub async fn read(&self) -> Result<Bytes> {
        match self {
            Self::Remote(remote, key, _) => remote.get(key).await,
            Self::Local(_) => {
                let object = self.clone();
                task::blocking(move || object.read_local()).await
            }
        }
    }

    /// Blocks.
    pub(super) fn read_local(&self) -> Result<Bytes> {
        let Self::Local(path) = self else {
            bail!(InvalidInput, "{self} is not a local file")
        };
        std::fs::read(path)
            .map(Bytes::from)
            .context(|| format!("cannot read {self}"))
    }

    /// The bytes of each range, in order. An `immutable` remote file is read through the disk
    /// cache, if there is one.
    pub async fn read_ranges(
        &self,
        ranges: &[Range<u64>],
        immutable: Option<Immutable>,
    ) -> Result<Vec<Bytes>> {
        let read = match self {
            Self::Remote(remote, key, pin) => match (&remote.cache, immutable) {
                (Some(cache), Some(file)) => {
                    let url = remote.url(key);
                    let fetch = |missing: Vec<Range<u64>>| async move {
                        remote.get_ranges(key, &missing, None).await
                    };
                    cache.read(&url, file, ranges, fetch).await
                }
                _ => remote.get_ranges(key, ranges, pin.as_deref()).await,
            },
            Self::Local(path) => {
                let path = path.clone();
                let ranges = ranges.to_vec();
                task::blocking(move || {
                    let file = LocalFile::open(&path)?;
                    ranges.into_iter().map(|range| file.read(range)).collect()
                })
                .await
            }
        };
        read.map_err(|error| error.in_file(self))
    }

    /// Up to `limit` of the file's first bytes.
    pub async fn read_prefix(&self, limit: u64) -> Result<FilePrefix> {
        match self {
            Self::Remote(remote, key, _) => remote.get_prefix(key, limit).await,
            Self::Local(path) => {
                let path = path.clone();
                task::blocking(move || LocalFile::open(&path)?.read_prefix(limit)).await
            }
        }
    }

    /// Its size and time; `None` if it does not exist.
    pub async fn head(&self) -> Result<Option<FileEntry>> {
        match self {
            Self::Remote(remote, key, _) => remote.head(key).await.optional(),
            Self::Local(path) => {
                let path = path.clone();
                task::blocking(move || {
                    std::fs::metadata(&path)
                        .and_then(|metadata| local::entry(String::new(), &metadata))
                        .context(|| path.display())
                        .optional()
                })
                .await
            }
        }
    }
}

impl fmt::Display for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Local(path) => path.display().fmt(f),
            Self::Remote(remote, key, _) => f.write_str(&remote.url(key)),
        }
    }
}
