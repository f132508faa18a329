//! DESCRIBE and SHOW, which only read.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};

use super::output::Output;
use super::session::Session;
use crate::error::Result;
use crate::expr::tokens::TokenCursor;
use crate::protocol::schema::{COMMENT, Field};

impl Session {
    pub(super) async fn describe(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        if cursor.eat("HISTORY") {
            return self.describe_history(cursor).await;
        }
        let wants_detail = cursor.eat("DETAIL");
        cursor.eat("TABLE");
        let snapshot = self.open_table(cursor).await?.snapshot().await?;
        cursor.finish()?;
        if wants_detail {
            Ok(Output::Detail(Box::new(snapshot.detail().await?)))
        } else {
            describe_columns(&snapshot.config().fields)
        }
    }

    async fn describe_history(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let mut history = self.open_table(cursor).await?.history();
        if cursor.eat("LIMIT") {
            history = history.limit(cursor.number()?);
        }
        cursor.finish()?;
        history.await.map(Output::History)
    }

    pub(super) async fn show(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        if cursor.eat("TABLES") {
            let tables = self.catalog.list_tables().await?;
            cursor.finish()?;
            map_as_rows("tableName", "location", &tables)
        } else if cursor.eat("TBLPROPERTIES") {
            let snapshot = self.open_table(cursor).await?.snapshot().await?;
            cursor.finish()?;
            map_as_rows("key", "value", snapshot.properties())
        } else {
            Err(cursor.expected("TABLES or TBLPROPERTIES"))
        }
    }
}

fn describe_columns(fields: &[Field]) -> Result<Output> {
    let names = fields.iter().map(|field| Some(&field.name));
    let types = fields.iter().map(|field| Some(field.data_type.to_string()));
    let comments = fields.iter().map(|field| field.metadata_str(COMMENT));
    let batch = RecordBatch::try_from_iter([
        ("col_name", string_column(names)),
        ("data_type", string_column(types)),
        ("comment", string_column(comments)),
    ])?;
    Ok(Output::Rows(batch.into()))
}

fn map_as_rows(key_name: &str, value_name: &str, map: &BTreeMap<String, String>) -> Result<Output> {
    let batch = RecordBatch::try_from_iter([
        (key_name, string_column(map.keys().map(Some))),
        (value_name, string_column(map.values().map(Some))),
    ])?;
    Ok(Output::Rows(batch.into()))
}

fn string_column(values: impl Iterator<Item = Option<impl AsRef<str>>>) -> ArrayRef {
    Arc::new(values.collect::<StringArray>())
}
