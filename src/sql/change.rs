//! DELETE, TRUNCATE and UPDATE. Expressions stay text here, and the operations bind them.

use super::common_tables::CommonTables;
use super::grammar::{assignments, table_name};
use super::output::Output;
use super::session::Session;
use super::subqueries::has_subquery;
use crate::error::{Result, bail};
use crate::expr::tokens::TokenCursor;
use crate::ops::dml::row_change::RowVerb;
use crate::ops::rewrite::assign::SetItem;

impl Session {
    /// The INSERT, MERGE, UPDATE or DELETE that follows a WITH clause.
    pub(super) async fn change_with(
        &mut self,
        common: CommonTables<'_>,
        cursor: &mut TokenCursor<'_>,
    ) -> Result<Output> {
        if cursor.eat("INSERT") {
            self.insert_with(&common, cursor).await
        } else if cursor.eat("MERGE") {
            self.merge_with(&common, cursor).await
        } else if cursor.eat("UPDATE") {
            self.update_with(&common, cursor).await
        } else {
            cursor.expect("DELETE FROM")?;
            self.delete_with(&common, cursor).await
        }
    }

    pub(super) async fn delete(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        self.delete_with(&CommonTables::default(), cursor).await
    }

    async fn delete_with(
        &mut self,
        common: &CommonTables<'_>,
        cursor: &mut TokenCursor<'_>,
    ) -> Result<Output> {
        let start = cursor.position;
        table_name(cursor)?;
        if cursor.next_is("PARTITION (") {
            bail!(
                Unsupported,
                "PARTITION is not supported in TRUNCATE or DELETE; use DELETE FROM with WHERE"
            );
        }
        cursor.position = start;
        let target = self.open_target(cursor, "WHERE").await?;
        let predicate = match parse_final_where(cursor)? {
            Some(predicate) => predicate,
            None => {
                // Read again without an alias: in `DELETE FROM t WHER`, the typo would be one, and
                // every row would go.
                cursor.position = start;
                table_name(cursor)?;
                cursor.finish()?;
                "true"
            }
        };
        if has_subquery(predicate)? {
            let delete = self.change_by_query(common, &target, RowVerb::Delete, Some(predicate));
            return delete.await.map(Output::Deleted);
        }
        let delete = target.table.delete(target.unqualify(predicate)?);
        let report = delete.on_progress(self.progress_callback()).await?;
        Ok(Output::Deleted(report))
    }

    pub(super) async fn update(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        self.update_with(&CommonTables::default(), cursor).await
    }

    async fn update_with(
        &mut self,
        common: &CommonTables<'_>,
        cursor: &mut TokenCursor<'_>,
    ) -> Result<Output> {
        let target = self.open_target(cursor, "SET").await?;
        cursor.expect("SET")?;
        let mut items = Vec::new();
        let mut needs_query = false;
        for (column, value) in assignments(cursor, "WHERE")? {
            needs_query |= has_subquery(&value)?;
            items.push(SetItem {
                column: target.unqualify(&column)?,
                value: value.into(),
            });
        }
        let predicate = parse_final_where(cursor)?;
        if needs_query || has_subquery(predicate.unwrap_or_default())? {
            let update = self.change_by_query(common, &target, RowVerb::Update(items), predicate);
            return update.await.map(Output::Updated);
        }

        let mut update = target.table.update();
        for item in items {
            update = update.set(item.column, target.unqualify(item.value.sql())?);
        }
        if let Some(predicate) = predicate {
            update = update.filter(target.unqualify(predicate)?);
        }
        let report = update.on_progress(self.progress_callback()).await?;
        Ok(Output::Updated(report))
    }
}

/// The predicate of the WHERE clause that ends the statement, if there is one.
fn parse_final_where<'a>(cursor: &mut TokenCursor<'a>) -> Result<Option<&'a str>> {
    let predicate = if cursor.eat("WHERE") {
        Some(cursor.rest()?)
    } else {
        None
    };
    cursor.finish()?;
    Ok(predicate)
}
