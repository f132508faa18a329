//! The commit point: who decides that a version is ours.

use std::fmt;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use futures::future::BoxFuture;

use super::listing::commit_path;
use crate::error::{Cause, Error, ErrorKind, Result};
use crate::runtime::task::lock;
use crate::storage::Storage;
use crate::storage::object::WriteMode;

/// Creates a table's commit files. See [`Options::committer`](crate::Options::committer).
///
/// Without one, a commit is a create-if-absent of the version's file, which is
/// [`CommitRequest::write_to_log`]. Implement this to put a lock service or an approval in front of
/// that, or to write the file by other means on a store that has no conditional writes. Conflict
/// rules, retries and reading back an unclear outcome stay with the library.
///
/// A commit file must appear whole and never be replaced, and every writer of the table must
/// respect the same arbiter.
///
/// ```
/// use alluvium::futures::future::BoxFuture;
/// use alluvium::transactions::{CommitRequest, CommitResponse, Committer};
/// use alluvium::{Error, ErrorKind, Result};
///
/// struct AtMost(u64);
///
/// impl Committer for AtMost {
///     fn commit<'a>(&'a self, request: &'a CommitRequest) -> BoxFuture<'a, Result<CommitResponse>> {
///         Box::pin(async move {
///             if request.version() > self.0 {
///                 let refusal = Error::new(ErrorKind::Unsupported, "the table is frozen");
///                 return Ok(CommitResponse::Refused(refusal));
///             }
///             request.write_to_log().await
///         })
///     }
/// }
///
/// let options = alluvium::Options::new().committer(std::sync::Arc::new(AtMost(100)));
/// ```
pub trait Committer: Send + Sync + 'static {
    /// Makes one attempt to store the request's contents as its version.
    ///
    /// An `Err` means that the outcome is unclear. The library then reads the version, and sends
    /// the same request again if it is absent. If that never settles it, the operation fails with
    /// [`ErrorKind::CommitOutcomeUnknown`] and keeps its data files.
    ///
    /// The future is dropped if it has not answered by the commit timeout, or in a minute if that
    /// is longer.
    fn commit<'a>(&'a self, request: &'a CommitRequest) -> BoxFuture<'a, Result<CommitResponse>>;
}

/// A committer's answer.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum CommitResponse {
    /// The file is in the log, durably.
    Committed,
    /// The version exists, or another writer holds it. The library reads it, and checks it for
    /// conflicts.
    VersionTaken,
    /// This attempt wrote nothing, and never will. The operation fails with this error, and deletes
    /// its data files.
    Refused(Error),
}

/// One version that a writer wants to create.
pub struct CommitRequest {
    storage: Arc<Storage>,
    version: u64,
    txn_id: String,
    contents: Bytes,
    progress: Mutex<WriteProgress>,
}

/// What the calls of [`CommitRequest::write_to_log`] have achieved, whatever the committer then
/// said.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum WriteProgress {
    NotWritten,
    /// A request has been sent, and its outcome is not certain.
    MayBeWritten,
    Written,
}

impl CommitRequest {
    pub(crate) fn new(storage: &Arc<Storage>, version: u64, txn_id: &str, contents: Bytes) -> Self {
        Self {
            storage: storage.clone(),
            version,
            txn_id: txn_id.to_owned(),
            contents,
            progress: Mutex::new(WriteProgress::NotWritten),
        }
    }

    /// The table's location, as a URL.
    pub fn table_url(&self) -> String {
        self.storage.root.to_uri()
    }

    /// The version to create.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// The path of the version's file, relative to the table's root.
    pub fn path(&self) -> String {
        commit_path(self.version)
    }

    /// The `txnId` in the commit's `commitInfo`. Every attempt at one commit has the same, whatever
    /// its version.
    pub fn txn_id(&self) -> &str {
        &self.txn_id
    }

    /// The file's bytes: one JSON action on each line. They must be stored unchanged.
    pub fn contents(&self) -> &[u8] {
        &self.contents
    }

    /// Creates the version's file in the table's own store, if it is absent.
    pub async fn write_to_log(&self) -> Result<CommitResponse> {
        if let Err(error) = self.storage.check_create_if_absent().await {
            return Ok(CommitResponse::Refused(error));
        }
        let before = self.write_progress();
        if before == WriteProgress::Written {
            return Ok(CommitResponse::Committed);
        }
        // Set first, as the committer may drop this future with the request on its way.
        *lock(&self.progress) = WriteProgress::MayBeWritten;
        let file = self.storage.object(&self.path());
        match file.put(self.contents.clone(), WriteMode::Create).await {
            Ok(()) => {
                *lock(&self.progress) = WriteProgress::Written;
                Ok(CommitResponse::Committed)
            }
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                Ok(CommitResponse::VersionTaken)
            }
            Err(error) if self.may_have_landed(&error) => Err(error),
            Err(error) => {
                *lock(&self.progress) = before;
                Ok(CommitResponse::Refused(error))
            }
        }
    }

    /// A reply can be lost after the write landed, also on a network disk.
    fn may_have_landed(&self, error: &Error) -> bool {
        self.storage.capabilities().may_lose_replies
            || error.has_cause(Cause::Placing)
            || error.has_cause(Cause::NotDurable)
    }

    pub(crate) fn write_progress(&self) -> WriteProgress {
        *lock(&self.progress)
    }
}

impl fmt::Debug for CommitRequest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "CommitRequest({} at version {})",
            self.storage, self.version
        )
    }
}
