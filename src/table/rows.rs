//! Rows from and to serde's data model.

use std::sync::Arc;

use arrow::datatypes::FieldRef;
use futures::TryStreamExt;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_arrow::schema::{SchemaLike, TracingOptions};

use crate::batch::stream::Batches;
use crate::error::{Error, ErrorKind, Result};
use crate::ops::ddl::columns::Columns;
use crate::protocol::arrow_types::{ArrowForm, arrow_field};
use crate::protocol::schema::{self, Field};
use crate::runtime::task;

fn invalid_rows(error: serde_arrow::Error) -> Error {
    Error::caused_by(ErrorKind::InvalidInput, error)
}

fn serialize<T: Serialize>(rows: &[T], declared: &[Field]) -> Result<Batches> {
    if rows.is_empty() {
        return Ok(Vec::new().into());
    }
    let options = TracingOptions::new()
        .allow_null_fields(true)
        .enums_without_data_as_strings(true);
    let mut fields = Vec::<FieldRef>::from_samples(rows, options).map_err(invalid_rows)?;
    for column in declared {
        let Some(index) = schema::find_name(
            fields.iter().map(|field| field.name().as_str()),
            &column.name,
        ) else {
            return Err(Error::new(
                ErrorKind::InvalidInput,
                format!("the rows have no field `{}`", column.name),
            ));
        };
        fields[index] =
            Arc::new(arrow_field(column, ArrowForm::Rows).with_name(fields[index].name()));
    }
    Ok(serde_arrow::to_record_batch(&fields, &rows)
        .map_err(invalid_rows)?
        .into())
}

impl Batches {
    /// Rows from structs or maps. Each field is a column, of the type that its values have.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> alluvium::Result<()> {
    /// use alluvium::{Batches, Table};
    ///
    /// #[derive(Debug, PartialEq, serde::Serialize, serde::Deserialize)]
    /// struct Reading {
    ///     sensor: String,
    ///     value: Option<f64>,
    /// }
    ///
    /// let readings = [Reading { sensor: "roof".into(), value: Some(21.5) }];
    /// let table = Table::new("memory:///readings")?;
    /// table.append(Batches::from_rows(&readings)?).await?;
    /// assert_eq!(table.scan().stream().await?.into_rows::<Reading>().await?, readings);
    /// # Ok(()) }
    /// ```
    pub fn from_rows<T: Serialize>(rows: &[T]) -> Result<Self> {
        serialize(rows, &[])
    }

    /// Like [`from_rows`](Self::from_rows), with types for some columns.
    ///
    /// serde has no dates, times, decimals or typed maps, so such a column needs its type given.
    ///
    /// ```
    /// let rows = [serde_json::json!({"day": "2024-03-25", "note": "first"})];
    /// let batches = alluvium::Batches::from_rows_as(&rows, "day date")?;
    /// assert!(batches.schema().field_with_name("day")?.data_type().is_temporal());
    /// # Ok::<(), alluvium::Error>(())
    /// ```
    pub fn from_rows_as<T: Serialize>(rows: &[T], columns: impl Into<Columns>) -> Result<Self> {
        serialize(rows, &columns.into().fields()?)
    }

    /// Reads every row into memory as a `T`, whose fields take the columns of the same names.
    pub async fn into_rows<T: DeserializeOwned + Send + 'static>(self) -> Result<Vec<T>> {
        self.and_then(|batch| {
            task::blocking(move || serde_arrow::from_record_batch(&batch).map_err(invalid_rows))
        })
        .try_concat()
        .await
    }
}
