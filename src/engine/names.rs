//! The case of column names.
//!
//! Spark ignores case and DataFusion does not. So DataFusion is given every name in lower case, and
//! the columns of the result get their spelling back.

use std::collections::HashMap;
use std::future::ready;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Field, Schema, SchemaRef};
use futures::{Stream, TryStreamExt};

use crate::batch::rows::batch_with_len;
use crate::error::Result;

/// The names in a query as they were written, by their lower case.
pub struct NameSpellings {
    aliases: HashMap<String, String>,
    /// The columns and nested fields of the query's tables.
    columns: HashMap<String, String>,
}

impl NameSpellings {
    pub fn new(aliases: HashMap<String, String>) -> Self {
        Self {
            aliases,
            columns: HashMap::new(),
        }
    }

    /// Notes a table's names. The first spelling wins, and a column's comes before a nested
    /// field's.
    pub fn add_table(&mut self, schema: &Schema) {
        let top_level = schema.fields().iter().map(AsRef::as_ref);
        for field in top_level.chain(schema.flattened_fields()) {
            self.columns
                .entry(field.name().to_lowercase())
                .or_insert_with(|| field.name().clone());
        }
    }

    #[cfg(feature = "ballista")]
    pub fn has_columns(&self) -> bool {
        !self.columns.is_empty()
    }

    /// The schema of a query's result, with its names as they were written and every column
    /// nullable.
    pub fn restore(&self, schema: &Schema) -> SchemaRef {
        map_fields(schema, |field| {
            let name = self.restore_name(field.name());
            field.clone().with_name(name).with_nullable(true)
        })
    }

    fn restore_name<'a>(&'a self, result_name: &'a str) -> &'a str {
        let name = self.nested_field_name(result_name).unwrap_or(result_name);
        let spelling = self.aliases.get(name).or(self.columns.get(name));
        spelling.map_or(name, String::as_str)
    }

    /// DataFusion names the field `a.b` as `t.a[b]`, and Spark as `b`.
    fn nested_field_name<'a>(&self, result_name: &'a str) -> Option<&'a str> {
        let (_, child) = result_name.strip_suffix(']')?.rsplit_once('[')?;
        let is_field = self.columns.contains_key(&child.to_lowercase());
        let is_column = self.columns.contains_key(result_name);
        (is_field && !is_column).then_some(child)
    }
}

/// `schema` with its top-level names in lower case.
pub fn with_lower_case_names(schema: &Schema) -> SchemaRef {
    map_fields(schema, |field| {
        field.clone().with_name(field.name().to_lowercase())
    })
}

/// Gives each batch the names of `schema`, which has the same columns in the same order.
pub fn rename_columns(
    batches: impl Stream<Item = Result<RecordBatch>>,
    schema: SchemaRef,
) -> impl Stream<Item = Result<RecordBatch>> {
    batches.and_then(move |batch| {
        ready(batch_with_len(
            &schema,
            batch.columns().to_vec(),
            batch.num_rows(),
        ))
    })
}

fn map_fields(schema: &Schema, change: impl Fn(&Field) -> Field) -> SchemaRef {
    let fields: Vec<_> = schema.fields().iter().map(|field| change(field)).collect();
    Arc::new(Schema::new(fields))
}
