//! DELETE, TRUNCATE and UPDATE. Expressions stay text here, and the operations bind them.

use super::grammar::{alias, assignments, strip_qualifier, table_name};
use super::output::Output;
use super::session::Session;
use crate::catalog::PinnedTable;
use crate::error::Result;
use crate::expr::tokens::TokenCursor;
use crate::snapshot::Snapshot;
use crate::table::Table;

/// The table that a DELETE, UPDATE or MERGE changes.
pub struct StatementTarget {
    pub table: Table,
    snapshot: Snapshot,
    /// Its alias, or else its name, which may stand before its columns.
    pub qualifier: Option<String>,
}

impl StatementTarget {
    /// DELETE and UPDATE know columns only by their bare names.
    fn unqualify(&self, sql: &str) -> Result<String> {
        match &self.qualifier {
            Some(qualifier) => strip_qualifier(sql, qualifier, &self.snapshot.config().fields),
            None => Ok(sql.to_owned()),
        }
    }

    /// The predicate of the WHERE clause that ends the statement, if there is one.
    fn parse_final_where(&self, cursor: &mut TokenCursor<'_>) -> Result<Option<String>> {
        let predicate = if cursor.eat("WHERE") {
            Some(self.unqualify(cursor.rest()?)?)
        } else {
            None
        };
        cursor.finish()?;
        Ok(predicate)
    }
}

impl Session {
    /// Reads `table [[AS] alias]`, which `next_keyword` may follow, and opens the table.
    pub(super) async fn open_target(
        &mut self,
        cursor: &mut TokenCursor<'_>,
        next_keyword: &str,
    ) -> Result<StatementTarget> {
        let name = table_name(cursor)?;
        let qualifier = alias(cursor, next_keyword)?.or_else(|| name.qualifier());
        let PinnedTable { table, snapshot } = self.catalog.pin(&name).await?;
        Ok(StatementTarget {
            table,
            snapshot,
            qualifier,
        })
    }

    pub(super) async fn delete(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let start = cursor.position;
        let target = self.open_target(cursor, "WHERE").await?;
        let predicate = match target.parse_final_where(cursor)? {
            Some(predicate) => predicate,
            None => {
                // Read again without an alias: in `DELETE FROM t WHER`, the typo would be one, and
                // every row would go.
                cursor.position = start;
                table_name(cursor)?;
                cursor.finish()?;
                "true".to_owned()
            }
        };
        let delete = target.table.delete(predicate);
        let report = delete.on_progress(self.progress_callback()).await?;
        Ok(Output::Deleted(report))
    }

    pub(super) async fn update(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let target = self.open_target(cursor, "SET").await?;
        let mut update = target.table.update();
        cursor.expect("SET")?;
        for (column, value) in assignments(cursor, "WHERE")? {
            update = update.set(target.unqualify(&column)?, target.unqualify(&value)?);
        }
        if let Some(predicate) = target.parse_final_where(cursor)? {
            update = update.filter(predicate);
        }
        let report = update.on_progress(self.progress_callback()).await?;
        Ok(Output::Updated(report))
    }
}
