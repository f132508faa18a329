//! MERGE: updates, deletes and inserts rows by how they match those of a source, in one commit.
//!
//! The source is read once, and joined to the target a slice at a time: the slice is the build side
//! of a hash join, its keys prune the target's files, and the remaining files probe it with their
//! key columns. Updated and inserted rows go to new files, and the old rows are deleted as by a
//! DELETE. There is no commit if nothing changes.
//!
//! The read set is the files that pruning left, and the rows that the keys could match. After a
//! conflict, the files already written are kept if the other writer touched no row that matters;
//! otherwise the join is run again.
//!
//! The builder fills in a `request`, which `bind` turns into a `plan`. `run` spools the `source`,
//! and drives the attempts. In each, `execute` makes a pass over the target with the `hash_join`,
//! and applies the `clauses` to the rows that it gives.

mod bind;
mod clauses;
mod execute;
mod hash_join;
mod plan;
mod request;
mod run;
mod source;

use arrow::datatypes::Schema;
use serde::Serialize;

use self::request::{ClauseAction, ClauseKind, MergeRequest, QueriedChange, WhenClause};
use crate::batch::metrics::FileCount;
use crate::batch::stream::Batches;
use crate::error::{Result, Warning, has_warnings};
use crate::expr::builder::{Expr, col};
use crate::ops::dml::row_change::{ChangeReport, RowChangeRequest, RowVerb};
use crate::ops::job::Job;
use crate::protocol::schema;

/// What a merge did.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct MergeReport {
    /// The table's version afterwards.
    pub version: u64,
    /// False if no row changed, or the transaction was a replay.
    pub committed: bool,
    /// Rows in the source.
    pub source_rows: u64,
    /// Rows inserted.
    pub rows_inserted: u64,
    /// Rows updated.
    pub rows_updated: u64,
    /// Rows deleted.
    pub rows_deleted: u64,
    /// Other rows, copied because their files were rewritten.
    pub rows_copied: u64,
    /// Target files that pruning left to be read.
    pub files_probed: u64,
    /// Data files written.
    pub added: FileCount,
    /// Data files that left the table.
    pub removed: FileCount,
    /// Files that stayed, with a new deletion vector.
    pub deletion_vectors: u64,
    /// Failures after the commit point, such as a checkpoint that could not be written.
    pub warnings: Vec<String>,
    /// The same warnings, with their kinds.
    #[serde(skip)]
    pub warning_details: Vec<Warning>,
}

has_warnings!(MergeReport);

/// Merges a source into a table. See [`Table::merge`](crate::Table::merge).
///
/// Expressions name the table as `target` or `t`, and the source as `source` or `s`. Of the clauses
/// for a row, the first whose condition holds is applied. Two source rows that would change one
/// target row are an error.
///
/// In conditions and assignments a string is SQL text. Give a value as [`lit(value)`](crate::lit).
#[must_use = "an operation does nothing until it is awaited"]
pub struct Merge {
    job: Job,
    source: Batches,
    request: MergeRequest,
}

operation!(Merge writes => MergeReport);

impl Merge {
    pub(crate) fn new(job: Job, source: Batches, on: Expr) -> Self {
        Self {
            job,
            source,
            request: MergeRequest::new(on),
        }
    }

    /// A merge on equal `keys` that updates or inserts every column.
    pub(crate) fn upsert(job: Job, source: Batches, keys: &[String]) -> Self {
        let source_schema = source.schema();
        let on = keys
            .iter()
            .map(|key| keys_are_equal(key, &source_schema))
            .reduce(Expr::and);
        let mut merge = Self::new(job, source, on.unwrap_or_else(|| "false".into()));
        merge.request.is_upsert = true;
        if keys.is_empty() {
            merge.request.builder_error = Some("an upsert needs at least one key column");
        }
        merge
            .when_matched_update_all()
            .when_not_matched_insert_all()
    }

    /// Resolves names as a MERGE statement does.
    pub(crate) fn with_sql_names(mut self) -> Self {
        self.request.is_sql = true;
        self
    }

    /// Leaves these columns out of the `SET *` or `INSERT *` just added.
    pub(crate) fn except(mut self, columns: Vec<String>) -> Self {
        if let Some(clause) = self.request.clauses.last_mut() {
            clause.excluded = columns;
        }
        self
    }

    /// Runs a DELETE or UPDATE whose rows the source has selected from the table.
    ///
    /// The source starts with the table's columns `keys`. Every row that is identical to a source
    /// row in those, and that passes `filter`, is changed. `predicate` is for the history.
    pub(crate) async fn change_rows(
        mut self,
        verb: RowVerb,
        keys: Vec<String>,
        filter: Option<Expr>,
        predicate: Option<&str>,
    ) -> Result<ChangeReport> {
        let action = match &verb {
            RowVerb::Delete => ClauseAction::Delete,
            RowVerb::Update(items) => ClauseAction::Set(items.clone()),
        };
        self = self.clause(ClauseKind::Matched, action);
        if let Some(filter) = filter {
            self = self.only_if(filter);
        }
        let statement = RowChangeRequest {
            verb,
            filters: predicate.into_iter().map(Expr::from).collect(),
            txn: None,
        };
        self.request.queried_change = Some(QueriedChange { keys, statement });
        let report = self.await?;
        Ok(ChangeReport {
            version: report.version,
            committed: report.committed,
            dry_run: false,
            rows: report.rows_updated + report.rows_deleted,
            rows_copied: report.rows_copied,
            added: report.added,
            removed: report.removed,
            deletion_vectors: report.deletion_vectors,
            warnings: report.warnings,
            warning_details: report.warning_details,
        })
    }

    fn clause(mut self, kind: ClauseKind, action: ClauseAction) -> Self {
        self.request.clauses.push(WhenClause {
            kind,
            condition: None,
            action,
            excluded: Vec::new(),
        });
        self
    }

    /// Sets a matched row's columns to the source's columns of the same names.
    pub fn when_matched_update_all(self) -> Self {
        self.clause(ClauseKind::Matched, ClauseAction::SetAll)
    }

    /// Sets these columns of a matched row.
    pub fn when_matched_update(
        self,
        assignments: impl IntoIterator<Item = (impl Into<String>, impl Into<Expr>)>,
    ) -> Self {
        self.clause(ClauseKind::Matched, ClauseAction::set(assignments))
    }

    /// Deletes a matched row.
    pub fn when_matched_delete(self) -> Self {
        self.clause(ClauseKind::Matched, ClauseAction::Delete)
    }

    /// Inserts a source row that matches none, by column name.
    pub fn when_not_matched_insert_all(self) -> Self {
        self.clause(ClauseKind::NotMatched, ClauseAction::SetAll)
    }

    /// Inserts a row with these values for a source row that matches none.
    pub fn when_not_matched_insert(
        self,
        values: impl IntoIterator<Item = (impl Into<String>, impl Into<Expr>)>,
    ) -> Self {
        self.clause(ClauseKind::NotMatched, ClauseAction::set(values))
    }

    /// Sets these columns of a target row that no source row matches.
    pub fn when_not_matched_by_source_update(
        self,
        assignments: impl IntoIterator<Item = (impl Into<String>, impl Into<Expr>)>,
    ) -> Self {
        self.clause(
            ClauseKind::NotMatchedBySource,
            ClauseAction::set(assignments),
        )
    }

    /// Deletes a target row that no source row matches.
    pub fn when_not_matched_by_source_delete(self) -> Self {
        self.clause(ClauseKind::NotMatchedBySource, ClauseAction::Delete)
    }

    /// Limits the clause just added to the rows for which `condition` is TRUE.
    pub fn only_if(mut self, condition: impl Into<Expr>) -> Self {
        let Some(clause) = self.request.clauses.last_mut() else {
            self.request.builder_error = Some("only_if must follow the clause that it limits");
            return self;
        };
        let condition: Expr = condition.into();
        clause.condition = Some(match clause.condition.take() {
            Some(earlier) => earlier.and(condition),
            None => condition,
        });
        self
    }

    /// Gives the table another name in expressions. `target` keeps working, except where
    /// `target.x` names a field of a struct column.
    pub fn target_alias(mut self, alias: impl Into<String>) -> Self {
        self.request.target_alias = Some(alias.into());
        self
    }

    /// Gives the source another name in expressions. `source` keeps working, except where
    /// `source.x` names a field of a struct column.
    pub fn source_alias(mut self, alias: impl Into<String>) -> Self {
        self.request.source_alias = Some(alias.into());
        self
    }

    /// Adds to the table the source's columns and fields that the clauses write and the table
    /// lacks.
    pub fn merge_schema(mut self) -> Self {
        self.request.evolves_schema = true;
        self
    }

    /// Makes the merge happen exactly once: it is skipped if `app_id` has recorded `version` or a
    /// later one.
    pub fn txn(mut self, app_id: impl Into<String>, version: i64) -> Self {
        self.request.txn = Some((app_id.into(), version));
        self
    }

    async fn run(self) -> Result<MergeReport> {
        run::merge(&self.job, self.source, &self.request).await
    }
}

/// `target.key = source.key`. Dots lead into nested fields, unless the source has a column of that
/// very name.
fn keys_are_equal(key: &str, source: &Schema) -> Expr {
    let is_top_level = source
        .fields()
        .iter()
        .any(|field| schema::same_name(field.name(), key));
    let parts = if is_top_level {
        vec![key.to_owned()]
    } else {
        schema::split_name(key)
    };
    let mut target_key = col("target");
    let mut source_key = col("source");
    for part in &parts {
        target_key = target_key.field(part);
        source_key = source_key.field(part);
    }
    target_key.eq(source_key)
}
