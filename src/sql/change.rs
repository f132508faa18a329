//! DELETE, UPDATE and MERGE.

use super::grammar::{alias, as_of, bracketed, column, unqualified};
use super::{Output, Session};
use crate::catalog::Name;
use crate::error::{Result, bail};
use crate::expr::tokens::Cursor;
use crate::operations::Merge;
use crate::transaction::time_travel::snapshot_at;
use crate::{Batches, Snapshot, Table};

/// The table that a DELETE or UPDATE changes, and what its expressions may call it.
struct Target {
    table: Table,
    snapshot: Snapshot,
    qualifier: Option<String>,
}

impl Target {
    fn plain(&self, sql: &str) -> Result<String> {
        match &self.qualifier {
            Some(name) => unqualified(sql, name, &self.snapshot.config().fields),
            None => Ok(sql.to_owned()),
        }
    }

    /// The WHERE clause that ends the statement, if there is one.
    fn predicate(&self, cursor: &mut Cursor<'_>) -> Result<Option<String>> {
        let predicate = cursor
            .eat("WHERE")
            .then(|| self.plain(cursor.rest()?))
            .transpose()?;
        cursor.finish().map(|()| predicate)
    }
}

fn assignments(cursor: &mut Cursor<'_>, next: &str) -> Result<Vec<(String, String)>> {
    cursor.list(|cursor| {
        let name = column(cursor)?;
        cursor.expect("=")?;
        Ok((name, cursor.text_until(&[",", next])?.to_owned()))
    })
}

impl Session {
    async fn target(&mut self, cursor: &mut Cursor<'_>, next: &str) -> Result<Target> {
        let name = Name::read(cursor)?;
        let qualifier = alias(cursor, &[next])?.or_else(|| name.qualifier());
        let (table, snapshot) = self.catalog.pin(&name).await?;
        Ok(Target {
            table,
            snapshot,
            qualifier,
        })
    }

    pub(super) async fn delete(&mut self, cursor: &mut Cursor<'_>) -> Result<Output> {
        let start = cursor.at;
        let target = self.target(cursor, "WHERE").await?;
        let predicate = target.predicate(cursor)?;
        // In `DELETE FROM t WHER`, the slip would be an alias, and every row would go.
        if predicate.is_none() {
            cursor.at = start;
            Name::read(cursor)?;
            cursor.finish()?;
        }
        let delete = target
            .table
            .delete(predicate.unwrap_or_else(|| "true".into()));
        delete
            .on_progress(self.progress())
            .await
            .map(Output::Deleted)
    }

    pub(super) async fn update(&mut self, cursor: &mut Cursor<'_>) -> Result<Output> {
        let target = self.target(cursor, "SET").await?;
        let mut update = target.table.update();
        cursor.expect("SET")?;
        for (name, value) in assignments(cursor, "WHERE")? {
            update = update.set(target.plain(&name)?, target.plain(&value)?);
        }
        let update = target
            .predicate(cursor)?
            .into_iter()
            .fold(update, |update, predicate| update.filter(predicate));
        update
            .on_progress(self.progress())
            .await
            .map(Output::Updated)
    }

    pub(super) async fn merge(&mut self, cursor: &mut Cursor<'_>) -> Result<Output> {
        let evolves = cursor.eat("WITH SCHEMA EVOLUTION");
        cursor.expect("INTO")?;
        let target = self.target(cursor, "USING").await?;
        cursor.expect("USING")?;
        let (rows, name) = self.merge_source(cursor).await?;
        let name = alias(cursor, &["ON"])?.or(name);
        if name
            .as_ref()
            .zip(target.qualifier.as_ref())
            .is_some_and(|(a, b)| a.eq_ignore_ascii_case(b))
        {
            bail!(
                InvalidInput,
                "the target and the source have the same name; give one an alias"
            );
        }
        cursor.expect("ON")?;
        let mut merge = target.table.merge(rows, cursor.text_until(&["WHEN"])?);
        merge = target
            .qualifier
            .into_iter()
            .fold(merge, Merge::target_alias);
        merge = name.into_iter().fold(merge, Merge::source_alias);
        while !cursor.is_done() {
            merge = clause(cursor, merge)?;
        }
        let merge = if evolves { merge.merge_schema() } else { merge };
        merge.on_progress(self.progress()).await.map(Output::Merged)
    }

    /// A query in brackets or a table, and the name that it has without an alias.
    async fn merge_source(&mut self, cursor: &mut Cursor<'_>) -> Result<(Batches, Option<String>)> {
        if cursor.eat("(") {
            let query = cursor.text_until(&[])?;
            cursor.expect(")")?;
            return Ok((self.query(query).await?, None));
        }
        let name = Name::read(cursor)?;
        let (table, pinned) = self.catalog.pin(&name).await?;
        let scan = match as_of(cursor, &["AS", "ON"])? {
            Some(point) => snapshot_at(&table.handle, point).await?.scan(),
            None => pinned.scan().of_latest(),
        };
        Ok((scan.stream().await?, name.qualifier()))
    }
}

fn clause(cursor: &mut Cursor<'_>, merge: Merge) -> Result<Merge> {
    cursor.expect("WHEN")?;
    let is_matched = cursor.eat("MATCHED");
    let is_by_source = !is_matched && cursor.eat("NOT MATCHED BY SOURCE");
    if !is_matched
        && !is_by_source
        && !cursor.eat("NOT MATCHED BY TARGET")
        && !cursor.eat("NOT MATCHED")
    {
        return Err(cursor.expected("MATCHED or NOT MATCHED"));
    }
    let condition = cursor
        .eat("AND")
        .then(|| cursor.text_until(&["THEN"]))
        .transpose()?;
    cursor.expect("THEN")?;
    let merge = if !is_matched && !is_by_source {
        insert_action(cursor, merge)?
    } else if cursor.eat("DELETE") {
        if is_matched {
            merge.when_matched_delete()
        } else {
            merge.when_not_matched_by_source_delete()
        }
    } else if !cursor.eat("UPDATE SET") {
        return Err(cursor.expected("UPDATE SET or DELETE"));
    } else if is_by_source {
        merge.when_not_matched_by_source_update(assignments(cursor, "WHEN")?)
    } else if cursor.eat("*") {
        merge.when_matched_update_all()
    } else {
        merge.when_matched_update(assignments(cursor, "WHEN")?)
    };
    Ok(condition.into_iter().fold(merge, Merge::only_if))
}

fn insert_action(cursor: &mut Cursor<'_>, merge: Merge) -> Result<Merge> {
    cursor.expect("INSERT")?;
    if cursor.eat("*") {
        return Ok(merge.when_not_matched_insert_all());
    }
    let columns = bracketed(cursor, column)?;
    cursor.expect("VALUES")?;
    let values = bracketed(cursor, |cursor| cursor.text_until(&[","]))?;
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
