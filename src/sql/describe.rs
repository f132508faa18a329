//! DESCRIBE and SHOW.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};

use super::{Output, Session};
use crate::error::Result;
use crate::expr::tokens::Cursor;
use crate::protocol::schema::{COMMENT, Field};

fn texts<const N: usize>(
    names: [&str; N],
    rows: impl IntoIterator<Item = [Option<String>; N]>,
) -> Result<Output> {
    let rows: Vec<_> = rows.into_iter().collect();
    let column = |at: usize| {
        Arc::new(
            rows.iter()
                .map(|row| row[at].as_deref())
                .collect::<StringArray>(),
        ) as ArrayRef
    };
    Ok(Output::Rows(
        RecordBatch::try_from_iter(names.into_iter().zip((0..N).map(column)))?.into(),
    ))
}

impl Session {
    pub(super) async fn describe(&mut self, cursor: &mut Cursor<'_>) -> Result<Output> {
        if cursor.eat("HISTORY") {
            let history = self.table(cursor).await?.history();
            let history = if cursor.eat("LIMIT") {
                history.limit(cursor.number()?)
            } else {
                history
            };
            cursor.finish()?;
            return history.await.map(Output::History);
        }
        let wants_detail = cursor.eat("DETAIL");
        cursor.eat("TABLE");
        let snapshot = self.table(cursor).await?.snapshot().await?;
        cursor.finish()?;
        if wants_detail {
            return Ok(Output::Detail(Box::new(snapshot.detail().await?)));
        }
        let row = |it: &Field| {
            [
                Some(it.name.clone()),
                Some(it.data_type.to_string()),
                it.text(COMMENT).map(str::to_owned),
            ]
        };
        texts(
            ["col_name", "data_type", "comment"],
            snapshot.config().fields.iter().map(row),
        )
    }

    pub(super) async fn show(&mut self, cursor: &mut Cursor<'_>) -> Result<Output> {
        let (names, pairs) = if cursor.eat("TABLES") {
            (["tableName", "location"], self.catalog.names().await?)
        } else if cursor.eat("TBLPROPERTIES") {
            (
                ["key", "value"],
                self.table(cursor)
                    .await?
                    .snapshot()
                    .await?
                    .properties()
                    .clone(),
            )
        } else {
            return Err(cursor.expected("TABLES or TBLPROPERTIES"));
        };
        cursor.finish()?;
        texts(
            names,
            pairs
                .into_iter()
                .map(|(key, value)| [Some(key), Some(value)]),
        )
    }
}
