//! UPDATE: sets columns of the rows for which every filter is TRUE.
//!
//! It reads the filters' columns to find the rows, and then those rows, to compute their new values
//! and check them against the table's constraints. The old rows go by deletion vector, or their
//! files are rewritten. It all goes into one commit, and there is none if no row matches. After a
//! conflict, only the files that the other writer touched are done again.

use super::row_change::{ChangeReport, RowChangeRequest, RowVerb};
use crate::error::{Result, bail};
use crate::expr::builder::{Expr, Operand, lit};
use crate::ops::job::Job;
use crate::ops::rewrite::assign::SetItem;

/// Updates rows. See [`Table::update`](crate::Table::update).
#[must_use = "an operation does nothing until it is awaited"]
pub struct Update {
    job: Job,
    set_items: Vec<SetItem>,
    filters: Vec<Expr>,
    txn: Option<(String, i64)>,
    dry_run: bool,
}

operation!(Update writes => ChangeReport);

impl Update {
    pub(crate) fn new(job: Job) -> Self {
        Self {
            job,
            set_items: Vec::new(),
            filters: Vec::new(),
            txn: None,
            dry_run: false,
        }
    }

    /// Sets a column, or a field such as `a.b`, to an expression of the old row. `DEFAULT` is its
    /// default.
    ///
    /// A string is SQL text. For text that comes from outside, use [`set_value`](Self::set_value).
    pub fn set(mut self, column: impl Into<String>, value: impl Into<Expr>) -> Self {
        self.set_items.push(SetItem {
            column: column.into(),
            value: value.into(),
        });
        self
    }

    /// Sets a column, or a field such as `a.b`, to a value. A string is stored as it is, and never
    /// read as SQL.
    pub fn set_value(self, column: impl Into<String>, value: impl Into<Operand>) -> Self {
        self.set(column, lit(value))
    }

    /// Updates only the rows for which `predicate` is TRUE. Several filters must all hold.
    pub fn filter(mut self, predicate: impl Into<Expr>) -> Self {
        self.filters.push(predicate.into());
        self
    }

    /// Makes the update happen exactly once: it is skipped if `app_id` has recorded `version` or a
    /// later one.
    pub fn txn(mut self, app_id: impl Into<String>, version: i64) -> Self {
        self.txn = Some((app_id.into(), version));
        self
    }

    /// Reports how many rows would change, and writes nothing. The new values are computed and
    /// checked, so it fails where the update would.
    pub fn dry_run(mut self) -> Self {
        self.dry_run = true;
        self
    }

    async fn run(self) -> Result<ChangeReport> {
        if self.set_items.is_empty() {
            bail!(InvalidInput, "an update needs at least one column to set");
        }
        let request = RowChangeRequest {
            verb: RowVerb::Update(self.set_items),
            filters: self.filters,
            txn: self.txn,
        };
        if self.dry_run {
            request.preview(&self.job).await
        } else {
            request.run(&self.job).await
        }
    }
}
