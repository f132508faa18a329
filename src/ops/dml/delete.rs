//! DELETE: removes the rows for which a predicate is TRUE.
//!
//! A file whose partition values or statistics show that every row matches is removed unread. Other
//! files are read for the predicate's columns, and then get a deletion vector or are rewritten. It
//! all goes into one commit, and there is none if no row matches. After a conflict, only the files
//! that the other writer touched are done again.

use super::row_change::{ChangeReport, RowChangeRequest, RowVerb};
use crate::error::Result;
use crate::expr::builder::Expr;
use crate::ops::job::Job;

/// Deletes rows. See [`Table::delete`](crate::Table::delete).
#[must_use = "an operation does nothing until it is awaited"]
pub struct Delete {
    job: Job,
    predicate: Expr,
    txn: Option<(String, i64)>,
    dry_run: bool,
}

operation!(Delete writes => ChangeReport);

impl Delete {
    pub(crate) fn new(job: Job, predicate: Expr) -> Self {
        Self {
            job,
            predicate,
            txn: None,
            dry_run: false,
        }
    }

    /// Makes the delete happen exactly once: it is skipped if `app_id` has recorded `version` or a
    /// later one.
    pub fn txn(mut self, app_id: impl Into<String>, version: i64) -> Self {
        self.txn = Some((app_id.into(), version));
        self
    }

    /// Reports how many rows would go, and writes nothing.
    pub fn dry_run(mut self) -> Self {
        self.dry_run = true;
        self
    }

    async fn run(self) -> Result<ChangeReport> {
        let request = RowChangeRequest {
            verb: RowVerb::Delete,
            filters: vec![self.predicate],
            txn: self.txn,
        };
        if self.dry_run {
            request.preview(&self.job).await
        } else {
            request.run(&self.job).await
        }
    }
}
