//! MERGE. The source is hashed, a budget's worth at a time, and the target is probed by its key columns.

mod clauses;
mod execute;
mod hash_join;
mod plan;
mod run;
mod source;

use serde::Serialize;

use crate::batch::metrics::FileCount;
use crate::batch::stream::Batches;
use crate::error::Result;
use crate::error::{Warning, has_warnings};
use crate::expr::builder::{Expr, col};
use crate::ops::job::Job;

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

/// Which rows a clause is for.
#[derive(Debug, Clone, Copy, PartialEq)]
enum When {
    Matched,
    NotMatched,
    NotMatchedBySource,
}

#[derive(Debug, Clone)]
enum Action {
    Delete,
    /// Updates or inserts every column that the source has.
    All,
    Set(Vec<(String, Expr)>),
}

#[derive(Debug, Clone)]
struct Clause {
    when: When,
    condition: Option<Expr>,
    action: Action,
}

#[derive(Debug, Clone)]
struct Request {
    on: Expr,
    clauses: Vec<Clause>,
    /// For the target, then the source.
    aliases: [Option<String>; 2],
    evolves_schema: bool,
    /// Whether a source column with no place in the table is an error, as it is in a write.
    is_upsert: bool,
    txn: Option<(String, i64)>,
    misuse: Option<&'static str>,
}

/// Merges a source into a table. See [`Table::merge`](crate::Table::merge).
///
/// Expressions name the table as `target` or `t`, and the source as `source` or `s`. Of the clauses for a row, the
/// first whose condition holds is applied. Two source rows that would change one target row are an error.
///
/// In conditions and assignments a string is SQL text. Give a value as [`lit(value)`](crate::lit).
#[must_use = "an operation does nothing until it is awaited"]
pub struct Merge {
    job: Job,
    source: Batches,
    request: Request,
}

operation!(Merge writes => MergeReport);

fn set(assignments: impl IntoIterator<Item = (impl Into<String>, impl Into<Expr>)>) -> Action {
    Action::Set(
        assignments
            .into_iter()
            .map(|(column, value)| (column.into(), value.into()))
            .collect(),
    )
}

impl Merge {
    pub(crate) fn new(job: Job, source: Batches, on: Expr) -> Self {
        let request = Request {
            on,
            clauses: Vec::new(),
            aliases: [None, None],
            evolves_schema: false,
            is_upsert: false,
            txn: None,
            misuse: None,
        };
        Self {
            job,
            source,
            request,
        }
    }

    pub(crate) fn upsert(job: Job, source: Batches, keys: &[String]) -> Self {
        let source_has = |name: &str| {
            source
                .schema()
                .fields()
                .iter()
                .any(|it| crate::protocol::schema::same_name(it.name(), name))
        };
        let side = |alias: &str, key: &String| match source_has(key) {
            true => col(alias).field(key),
            false => crate::protocol::schema::split_name(key)
                .iter()
                .fold(col(alias), |parent, part| parent.field(part)),
        };
        let on = keys
            .iter()
            .map(|key| side("target", key).eq(side("source", key)))
            .reduce(Expr::and);
        let mut merge = Self::new(job, source, on.clone().unwrap_or_else(|| "false".into()));
        (merge.request.is_upsert, merge.request.misuse) = (
            true,
            on.is_none()
                .then_some("an upsert needs at least one key column"),
        );
        merge
            .when_matched_update_all()
            .when_not_matched_insert_all()
    }

    fn clause(mut self, when: When, action: Action) -> Self {
        self.request.clauses.push(Clause {
            when,
            condition: None,
            action,
        });
        self
    }

    /// Sets a matched row's columns to the source's columns of the same names.
    pub fn when_matched_update_all(self) -> Self {
        self.clause(When::Matched, Action::All)
    }

    /// Sets these columns of a matched row.
    pub fn when_matched_update(
        self,
        assignments: impl IntoIterator<Item = (impl Into<String>, impl Into<Expr>)>,
    ) -> Self {
        self.clause(When::Matched, set(assignments))
    }

    /// Deletes a matched row.
    pub fn when_matched_delete(self) -> Self {
        self.clause(When::Matched, Action::Delete)
    }

    /// Inserts a source row that matches none, by column name.
    pub fn when_not_matched_insert_all(self) -> Self {
        self.clause(When::NotMatched, Action::All)
    }

    /// Inserts a row with these values for a source row that matches none.
    pub fn when_not_matched_insert(
        self,
        values: impl IntoIterator<Item = (impl Into<String>, impl Into<Expr>)>,
    ) -> Self {
        self.clause(When::NotMatched, set(values))
    }

    /// Sets these columns of a target row that no source row matches.
    pub fn when_not_matched_by_source_update(
        self,
        assignments: impl IntoIterator<Item = (impl Into<String>, impl Into<Expr>)>,
    ) -> Self {
        self.clause(When::NotMatchedBySource, set(assignments))
    }

    /// Deletes a target row that no source row matches.
    pub fn when_not_matched_by_source_delete(self) -> Self {
        self.clause(When::NotMatchedBySource, Action::Delete)
    }

    /// Limits the clause just added to the rows for which `condition` is TRUE.
    pub fn only_if(mut self, condition: impl Into<Expr>) -> Self {
        match self.request.clauses.last_mut() {
            Some(Clause {
                condition: slot, ..
            }) => {
                let condition = condition.into();
                *slot = Some(slot.take().map_or_else(
                    || condition.clone(),
                    |earlier| earlier.and(condition.clone()),
                ));
            }
            None => self.request.misuse = Some("only_if must follow the clause that it limits"),
        }
        self
    }

    /// Gives the table another name in expressions. `target` keeps working.
    pub fn target_alias(mut self, alias: impl Into<String>) -> Self {
        self.request.aliases[0] = Some(alias.into());
        self
    }

    /// Gives the source another name in expressions. `source` keeps working.
    pub fn source_alias(mut self, alias: impl Into<String>) -> Self {
        self.request.aliases[1] = Some(alias.into());
        self
    }

    /// Adds to the table the source's columns and fields that the clauses write and the table lacks.
    pub fn merge_schema(mut self) -> Self {
        self.request.evolves_schema = true;
        self
    }

    /// Makes the merge happen exactly once: it is skipped if `app_id` has recorded `version` or a later one.
    pub fn txn(mut self, app_id: impl Into<String>, version: i64) -> Self {
        self.request.txn = Some((app_id.into(), version));
        self
    }

    async fn run(self) -> Result<MergeReport> {
        run::merge(&self.job, self.source, &self.request).await
    }
}
