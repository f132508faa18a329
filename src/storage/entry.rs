//! What a listing or a short read says about a file.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;

use crate::error::{Error, err};

/// A listed file.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct FileEntry {
    /// Relative to the table's root, not encoded.
    pub path: String,
    pub size: u64,
    /// Milliseconds since the epoch.
    pub modified: i64,
    /// Changes whenever the file is replaced. For a local file it is made from the inode and its
    /// exact time.
    pub etag: Option<String>,
}

impl FileEntry {
    /// The last segment of the path.
    pub fn name(&self) -> &str {
        self.path.rsplit('/').next().unwrap_or(&self.path)
    }

    /// Whether two entries for one path describe the same content.
    pub fn is_same_content(&self, other: &Self) -> bool {
        let is_same_write = match (&self.etag, &other.etag) {
            // Azure quotes an ETag in a header, and not in a listing.
            (Some(left), Some(right)) => left.trim_matches('"') == right.trim_matches('"'),
            // A header gives whole seconds.
            _ => self.modified / 1000 == other.modified / 1000,
        };
        is_same_write && self.size == other.size
    }
}

/// The start of a file, with the size of all of it.
#[derive(Default)]
pub struct FilePrefix {
    pub file_size: u64,
    pub bytes: Bytes,
}

/// Which fields of its entries a listing must fill.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ListDetail {
    /// Sizes and times may be zero, which on local disk saves a system call for each file.
    Names,
    /// Sizes, times and ETags too.
    Metadata,
}

/// Says, from its name, whether a walk takes a file or enters a folder.
pub type NameFilter = Arc<dyn Fn(&str) -> bool + Send + Sync>;

/// The error for a file that no longer matches its entry.
pub(super) fn changed_while_read(file: impl fmt::Display) -> Error {
    err!(
        Storage,
        "{file} changed while it was read; try again once it is complete"
    )
}

/// The error for a read past the end of a file. The caller names the file.
pub(super) fn truncated() -> Error {
    err!(Corrupt, "it is shorter than expected")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(size: u64, modified: i64, etag: Option<&str>) -> FileEntry {
        FileEntry {
            path: "a/b.parquet".into(),
            size,
            modified,
            etag: etag.map(str::to_owned),
        }
    }

    #[test]
    fn etags_decide_whatever_their_quotes() {
        let listed = entry(5, 1000, Some("x"));
        assert!(listed.is_same_content(&entry(5, 9000, Some("\"x\""))));
        assert!(!listed.is_same_content(&entry(5, 1000, Some("y"))));
        assert!(!listed.is_same_content(&entry(6, 1000, Some("x"))));
    }

    #[test]
    fn without_an_etag_whole_seconds_decide() {
        let listed = entry(5, 1999, None);
        assert!(listed.is_same_content(&entry(5, 1000, Some("x"))));
        assert!(!listed.is_same_content(&entry(5, 2000, None)));
    }
}
