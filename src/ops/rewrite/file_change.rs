//! Which rows of a data file an operation changes, and what it does to them.

use std::sync::Arc;

use super::assign::Assignments;
use super::sink::ChangeRecording;
use crate::protocol::actions::Add;
use crate::protocol::deletion_vector::RowSet;

/// The rows to change in one file.
#[derive(Debug, Clone)]
pub struct FileChange {
    pub add: Arc<Add>,
    pub rows: FileRows,
}

#[derive(Debug, Clone, PartialEq)]
pub enum FileRows {
    /// Every live row, so the file leaves the table.
    All,
    /// The rows at these positions.
    Only(Arc<RowSet>),
}

impl FileChange {
    pub fn whole_file(add: &Arc<Add>) -> Self {
        Self {
            add: add.clone(),
            rows: FileRows::All,
        }
    }

    /// A change to the live rows at `positions`, which may turn out to be all of them.
    pub fn new(add: &Arc<Add>, positions: Arc<RowSet>) -> Self {
        if add.live_rows() == Some(positions.len()) {
            return Self::whole_file(add);
        }
        Self {
            add: add.clone(),
            rows: FileRows::Only(positions),
        }
    }

    /// Whether some of the file's rows stay as they are.
    pub fn is_partial(&self) -> bool {
        matches!(self.rows, FileRows::Only(_))
    }
}

/// What happens to the changed rows.
#[derive(Clone)]
pub enum RowAction {
    Delete,
    Update(Arc<Assignments>),
}

/// A [`RowAction`], and whether it writes change data files.
#[derive(Clone)]
pub struct RowEdit {
    pub action: RowAction,
    pub recording: ChangeRecording,
}

impl RowEdit {
    pub fn delete(recording: ChangeRecording) -> Self {
        Self {
            action: RowAction::Delete,
            recording,
        }
    }

    pub fn is_update(&self) -> bool {
        matches!(self.action, RowAction::Update(_))
    }
}
