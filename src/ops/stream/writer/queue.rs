//! What the clones of a stream writer share with its commit loop: the requests, and the state
//! behind the lock.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use crate::error::{Error, Result};
use crate::snapshot::Snapshot;
use crate::write::rules::RowRules;

/// Buffered bytes are counted in units of this size, as a semaphore holds fewer than 2^32.
pub const PERMIT_BYTES: usize = 1024;

/// Where in its source a batch ends. It is stored as an application id and version.
pub struct SourceOffset {
    pub source: String,
    pub offset: i64,
}

/// What a caller asks of the commit loop.
pub enum StreamRequest {
    Append {
        batch: RecordBatch,
        offset: Option<SourceOffset>,
        /// The batch's share of the buffer.
        permits: OwnedSemaphorePermit,
    },
    /// A batch that was dropped. Its receipt still waits its turn, as the original may not be
    /// committed yet.
    Replay,
    Flush,
}

impl StreamRequest {
    pub fn offset(&self) -> Option<&SourceOffset> {
        match self {
            Self::Append { offset, .. } => offset.as_ref(),
            Self::Replay | Self::Flush => None,
        }
    }
}

/// A request, and where to send the table's version once it is committed.
pub struct QueuedRequest {
    pub request: StreamRequest,
    pub reply: oneshot::Sender<Result<u64>>,
}

/// What decides whether a batch is accepted.
pub struct StreamWriterState {
    /// The table's schema and constraints, as of the writer's last commit.
    pub rules: Arc<RowRules>,
    /// The error of the commit that stopped the writer.
    pub failure: Option<Error>,
    /// The table when the writer started, which holds the offsets to resume from.
    start: Snapshot,
    /// The highest offset accepted from each source since, whether committed or not.
    accepted_offsets: HashMap<String, i64>,
}

impl StreamWriterState {
    pub fn new(start: &Snapshot) -> Result<Self> {
        Ok(Self {
            rules: RowRules::for_existing_table(start.config())?,
            failure: None,
            start: start.clone(),
            accepted_offsets: HashMap::new(),
        })
    }

    pub fn last_offset(&self, source: &str) -> Option<i64> {
        let accepted = self.accepted_offsets.get(source).copied();
        accepted.or_else(|| self.start.txn_version(source))
    }

    pub fn is_replay(&self, end: &SourceOffset) -> bool {
        self.last_offset(&end.source)
            .is_some_and(|last| last >= end.offset)
    }

    pub fn accept(&mut self, end: &SourceOffset) {
        self.accepted_offsets.insert(end.source.clone(), end.offset);
    }
}
