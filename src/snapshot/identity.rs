//! Whether the log still holds the commit that a snapshot ends with.
//!
//! A table can be deleted and made again, or put back from a copy, with commits of the same
//! versions and sizes. Only their content tells them apart. An ETag spares reading it again.

use super::Snapshot;
use crate::error::{Context, Error, Result, err};
use crate::log::commit::{Commit, CommitIdentity, Fingerprint};
use crate::log::listing::{Listing, commit_path};
use crate::runtime::task;
use crate::storage::local_file::LocalFile;
use crate::storage::object::Object;

/// What the log holds at a snapshot's version.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum StoredCommit {
    /// The snapshot's own commit.
    Same,
    /// A commit of another history.
    Other,
    /// Nothing: it was cleaned up, or the table was deleted.
    Missing,
}

/// The conflict of an operation whose table is no longer the one at its location.
pub fn table_replaced() -> Error {
    err!(
        Conflict,
        "the table was deleted or replaced while the operation ran"
    )
}

impl Snapshot {
    /// Whether both are versions of one table, at one location.
    pub(crate) fn is_same_table(&self, other: &Self) -> bool {
        self.table_id() == other.table_id() && self.storage().root == other.storage().root
    }

    /// Whether this is `earlier`, or a later version of the same table.
    pub(crate) fn continues(&self, earlier: &Self) -> bool {
        let is_other_commit = self.version() == earlier.version()
            && self.knows_its_commit()
            && self.compare_commit(earlier.state.summary.fingerprint) == StoredCommit::Other;
        self.is_same_table(earlier) && self.version() >= earlier.version() && !is_other_commit
    }

    /// Whether the commit's file was there to be read when this snapshot was made.
    pub(crate) fn knows_its_commit(&self) -> bool {
        self.state.summary.fingerprint.is_some()
    }

    /// Whether `commit` is the one that made this version.
    pub(crate) fn ends_with(&self, commit: &Commit) -> bool {
        commit.version == self.version()
            && self.compare_commit(commit.fingerprint) == StoredCommit::Same
    }

    fn compare_commit(&self, found: Option<Fingerprint>) -> StoredCommit {
        if found.is_none() {
            StoredCommit::Missing
        } else if found == self.state.summary.fingerprint {
            StoredCommit::Same
        } else {
            StoredCommit::Other
        }
    }

    /// Reads the start of this version's commit file.
    pub(crate) async fn stored_commit(&self) -> Result<StoredCommit> {
        let found = CommitIdentity::read(self.storage(), self.version()).await?;
        Ok(self.compare_commit(found.map(|identity| identity.fingerprint)))
    }

    /// Like [`Self::stored_commit`], but with no request if `listing` shows the ETag that the
    /// commit is known to have.
    pub(crate) async fn stored_commit_in(&self, listing: &Listing) -> Result<StoredCommit> {
        let Some(listed) = listing.commits.get(&self.version()) else {
            return Ok(StoredCommit::Missing);
        };
        if listed.etag.is_some() && listed.etag.as_ref() == self.state.summary.etag.get() {
            return Ok(StoredCommit::Same);
        }
        let stored = self.stored_commit().await?;
        if stored == StoredCommit::Same {
            self.learn_etag(listing);
        }
        Ok(stored)
    }

    /// Takes the commit's ETag from a listing that is known to show this very commit.
    pub(crate) fn learn_etag(&self, listing: &Listing) {
        if self.knows_its_commit()
            && let Some(listed) = listing.commits.get(&self.version())
            && let Some(etag) = &listed.etag
        {
            self.state.summary.etag.get_or_init(|| etag.clone());
        }
    }

    /// Whether this is still the latest version of a local table, by two file calls. False for a
    /// remote one.
    pub(super) async fn is_latest_on_disk(&self) -> Result<bool> {
        let file = |version: u64| self.storage().object(&commit_path(version));
        let Object::Local(own) = file(self.version()) else {
            return Ok(false);
        };
        let Object::Local(next) = file(self.version() + 1) else {
            return Ok(false);
        };
        let snapshot = self.clone();
        task::blocking(move || {
            if next.try_exists()? {
                return Ok(false);
            }
            // Clean-up goes oldest first, so if this commit is still there, the next one was not
            // cleaned up.
            let prefix = LocalFile::open(&own)
                .and_then(|file| file.read_prefix(Fingerprint::PREFIX_BYTES))
                .optional()?;
            let found = prefix.map(|prefix| Fingerprint::new(prefix.file_size, &prefix.bytes));
            Ok(snapshot.compare_commit(found) == StoredCommit::Same)
        })
        .await
    }
}
