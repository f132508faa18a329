//! The ways in which a caller can give a list of columns.

use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};

use crate::error::Result;
use crate::expr::ddl;
use crate::protocol::arrow_types::{ArrowSchemaOrigin, delta_fields};
use crate::protocol::schema::Field;

/// A table's columns: SQL definitions such as `"id long not null, tags array<string>"`, or an Arrow
/// schema.
#[derive(Debug, Clone)]
pub struct Columns(ColumnsForm);

#[derive(Debug, Clone)]
enum ColumnsForm {
    Sql(String),
    Arrow(SchemaRef),
    Parsed(Vec<Field>),
}

impl Columns {
    pub(crate) fn from_fields(fields: Vec<Field>) -> Self {
        Self(ColumnsForm::Parsed(fields))
    }

    /// Parses or converts the columns, which is where a mistake in them shows.
    pub(crate) fn fields(&self) -> Result<Vec<Field>> {
        match &self.0 {
            ColumnsForm::Parsed(fields) => Ok(fields.clone()),
            ColumnsForm::Sql(text) => ddl::parse_columns(text),
            ColumnsForm::Arrow(schema) => {
                delta_fields(schema.fields(), ArrowSchemaOrigin::Declared)
            }
        }
    }
}

impl From<&str> for Columns {
    fn from(definitions: &str) -> Self {
        definitions.to_owned().into()
    }
}

impl From<String> for Columns {
    fn from(definitions: String) -> Self {
        Self(ColumnsForm::Sql(definitions))
    }
}

impl From<SchemaRef> for Columns {
    fn from(schema: SchemaRef) -> Self {
        Self(ColumnsForm::Arrow(schema))
    }
}

impl From<Schema> for Columns {
    fn from(schema: Schema) -> Self {
        Arc::new(schema).into()
    }
}
