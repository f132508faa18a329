//! What follows USING in a MERGE: a table, a view, a query, VALUES or files.

use std::sync::Arc;

use arrow::datatypes::Schema;

use super::common_tables::CommonTables;
use super::files::FileRelation;
use super::grammar::{
    alias, as_of, dotted_name, parenthesized_list, property_text, table_name, text_until_close,
    value_tuple,
};
use super::session::Session;
use crate::batch::rows::batch_with_len;
use crate::batch::stream::Batches;
use crate::error::{Result, bail};
use crate::expr::tokens::TokenCursor;
use crate::transaction::time_travel::snapshot_at;

pub struct UsingClause {
    pub rows: Batches,
    /// Its alias, or else its name, which may stand before its columns.
    pub qualifier: Option<String>,
}

impl Session {
    /// Reads `source [[AS] alias [(column, ...)]]`, and starts on its rows.
    pub(super) async fn open_merge_source(
        &mut self,
        common: &CommonTables<'_>,
        cursor: &mut TokenCursor<'_>,
    ) -> Result<UsingClause> {
        let mut source = match self.open_unnamed_source(common, cursor).await? {
            Some(rows) => UsingClause {
                rows,
                qualifier: None,
            },
            None => self.open_named_source(common, cursor).await?,
        };
        if let Some(alias) = alias(cursor, "ON")? {
            source.qualifier = Some(alias);
            if cursor.next_is("(") {
                let names = parenthesized_list(cursor, TokenCursor::name)?;
                source.rows = rename_columns(source.rows, &names)?;
            }
        }
        Ok(source)
    }

    /// `None`, with nothing consumed, if a name comes next.
    async fn open_unnamed_source(
        &mut self,
        common: &CommonTables<'_>,
        cursor: &mut TokenCursor<'_>,
    ) -> Result<Option<Batches>> {
        if let Some(files) = parse_files(cursor)? {
            return files.read(&self.catalog.options).await.map(Some);
        }
        let start = cursor.position;
        let query = if cursor.eat("(") {
            text_until_close(cursor)?
        } else if cursor.next_is("VALUES (") {
            cursor.expect("VALUES")?;
            cursor.list(value_tuple)?;
            cursor.text_since(start).unwrap_or_default()
        } else {
            return Ok(None);
        };
        self.query(&common.before(query)).await.map(Some)
    }

    /// A table with any time travel, or whatever else a query knows by a name.
    async fn open_named_source(
        &mut self,
        common: &CommonTables<'_>,
        cursor: &mut TokenCursor<'_>,
    ) -> Result<UsingClause> {
        let start = cursor.position;
        let name = table_name(cursor)?;
        let is_function = cursor.eat("(");
        if is_function {
            text_until_close(cursor)?;
        }
        let needs_query =
            is_function || common.defines(&name) || self.catalog.view(&name).await?.is_some();
        let rows = if needs_query {
            let relation = cursor.text_since(start).unwrap_or_default();
            let query = common.before(&format!("SELECT * FROM {relation}"));
            self.query(&query).await?
        } else {
            let pinned = self.catalog.pin(&name).await?;
            let scan = match as_of(cursor, &["AS", "ON"], self.time_zone())? {
                Some(as_of) => snapshot_at(&pinned.table.handle, as_of).await?.scan(),
                None => pinned.snapshot.scan().of_latest(),
            };
            scan.stream().await?
        };
        Ok(UsingClause {
            rows,
            qualifier: name.qualifier(),
        })
    }
}

/// `read_files('path', key => value, ...)` or ``format.`path` ``, if one comes next.
fn parse_files(cursor: &mut TokenCursor<'_>) -> Result<Option<FileRelation>> {
    if cursor.eat("read_files (") {
        let path = cursor.string()?;
        let mut options = Vec::new();
        while cursor.eat(",") {
            let key = cursor.name()?;
            cursor.expect("=>")?;
            options.push((key, property_text(cursor)?));
        }
        cursor.expect(")")?;
        return FileRelation::read_files(&path, &options).map(Some);
    }
    let start = cursor.position;
    let prefixes = ["csv .", "json .", "parquet ."];
    if prefixes.iter().any(|prefix| cursor.next_is(prefix))
        && let [format, path] = dotted_name(cursor)?.as_slice()
        // Without backticks, it is a table in a database of that name.
        && cursor.text_since(start).is_some_and(|text| text.ends_with('`'))
    {
        return FileRelation::of_format(format, path).map(Some);
    }
    cursor.position = start;
    Ok(None)
}

fn rename_columns(rows: Batches, names: &[String]) -> Result<Batches> {
    let original = rows.schema();
    if names.len() != original.fields().len() {
        bail!(
            InvalidInput,
            "the source has {} columns, but its alias names {}",
            original.fields().len(),
            names.len()
        );
    }
    let mut fields = Vec::new();
    for (field, name) in original.fields().iter().zip(names) {
        fields.push(field.as_ref().clone().with_name(name));
    }
    let schema = Arc::new(Schema::new(fields));
    Ok(rows.map_batches(schema.clone(), move |batch| {
        batch_with_len(&schema, batch.columns().to_vec(), batch.num_rows())
    }))
}
