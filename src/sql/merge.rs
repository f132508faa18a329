//! MERGE INTO, from a table or a query. Each WHEN clause becomes a clause of the merge operation.

use super::common_tables::CommonTables;
use super::grammar::{assignments, column_path, parenthesized_list, value_tuple};
use super::output::Output;
use super::session::Session;
use crate::error::{Result, bail};
use crate::expr::tokens::TokenCursor;
use crate::ops::dml::merge::Merge;

/// The words after WHEN.
enum WhenKeyword {
    Matched,
    NotMatchedByTarget,
    NotMatchedBySource,
}

impl Session {
    pub(super) async fn merge(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        self.merge_with(&CommonTables::default(), cursor).await
    }

    pub(super) async fn merge_with(
        &mut self,
        common: &CommonTables<'_>,
        cursor: &mut TokenCursor<'_>,
    ) -> Result<Output> {
        let evolves_schema = cursor.eat("WITH SCHEMA EVOLUTION") || self.merges_schemas();
        cursor.expect("INTO")?;
        let target = self.open_target(cursor, "USING").await?;
        cursor.expect("USING")?;
        let source = self.open_merge_source(common, cursor).await?;
        if let Some(source_name) = &source.qualifier
            && let Some(target_name) = &target.qualifier
            && source_name.eq_ignore_ascii_case(target_name)
        {
            bail!(
                InvalidInput,
                "the target and the source have the same name; give one an alias"
            );
        }
        cursor.expect("ON")?;
        let condition = cursor.text_until(&["WHEN"])?;

        let mut merge = target.table.merge(source.rows, condition).with_sql_names();
        if let Some(qualifier) = target.qualifier {
            merge = merge.target_alias(qualifier);
        }
        if let Some(qualifier) = source.qualifier {
            merge = merge.source_alias(qualifier);
        }
        while !cursor.is_done() {
            merge = parse_when_clause(cursor, merge)?;
        }
        if evolves_schema {
            merge = merge.merge_schema();
        }
        let report = merge.on_progress(self.progress_callback()).await?;
        Ok(Output::Merged(report))
    }
}

/// `WHEN ... [AND condition] THEN action`.
fn parse_when_clause(cursor: &mut TokenCursor<'_>, merge: Merge) -> Result<Merge> {
    cursor.expect("WHEN")?;
    let keyword = if cursor.eat("MATCHED") {
        WhenKeyword::Matched
    } else if cursor.eat("NOT MATCHED BY SOURCE") {
        WhenKeyword::NotMatchedBySource
    } else if cursor.eat("NOT MATCHED BY TARGET") || cursor.eat("NOT MATCHED") {
        WhenKeyword::NotMatchedByTarget
    } else {
        return Err(cursor.expected("MATCHED or NOT MATCHED"));
    };
    let condition = if cursor.eat("AND") {
        Some(cursor.text_until(&["THEN"])?)
    } else {
        None
    };
    cursor.expect("THEN")?;
    let merge = match keyword {
        WhenKeyword::Matched => parse_matched_action(cursor, merge)?,
        WhenKeyword::NotMatchedByTarget => parse_insert_action(cursor, merge)?,
        WhenKeyword::NotMatchedBySource => parse_not_matched_by_source_action(cursor, merge)?,
    };
    Ok(match condition {
        Some(condition) => merge.only_if(condition),
        None => merge,
    })
}

fn parse_matched_action(cursor: &mut TokenCursor<'_>, merge: Merge) -> Result<Merge> {
    if cursor.eat("DELETE") {
        Ok(merge.when_matched_delete())
    } else if cursor.eat("UPDATE SET") {
        if cursor.eat("*") {
            return parse_except(cursor, merge.when_matched_update_all());
        }
        Ok(merge.when_matched_update(assignments(cursor, "WHEN")?))
    } else {
        Err(cursor.expected("UPDATE SET or DELETE"))
    }
}

/// Any `EXCEPT (column, ...)` after a `*`.
fn parse_except(cursor: &mut TokenCursor<'_>, merge: Merge) -> Result<Merge> {
    if !cursor.eat("EXCEPT") {
        return Ok(merge);
    }
    Ok(merge.except(parenthesized_list(cursor, TokenCursor::name)?))
}

fn parse_not_matched_by_source_action(cursor: &mut TokenCursor<'_>, merge: Merge) -> Result<Merge> {
    if cursor.eat("DELETE") {
        Ok(merge.when_not_matched_by_source_delete())
    } else if cursor.eat("UPDATE SET") {
        Ok(merge.when_not_matched_by_source_update(assignments(cursor, "WHEN")?))
    } else {
        Err(cursor.expected("UPDATE SET or DELETE"))
    }
}

fn parse_insert_action(cursor: &mut TokenCursor<'_>, merge: Merge) -> Result<Merge> {
    cursor.expect("INSERT")?;
    if cursor.eat("*") {
        return parse_except(cursor, merge.when_not_matched_insert_all());
    }
    let columns = parenthesized_list(cursor, column_path)?;
    cursor.expect("VALUES")?;
    let values = value_tuple(cursor)?;
    if columns.len() != values.len() {
        bail!(
            InvalidInput,
            "INSERT names {} columns, but gives {} values",
            columns.len(),
            values.len()
        );
    }
    Ok(merge.when_not_matched_insert(columns.into_iter().zip(values)))
}
