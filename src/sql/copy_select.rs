//! The SELECT list of `COPY INTO t FROM (SELECT ... FROM 'path')`, which the core evaluator runs.

use super::store_assignment::convert_for_column;
use crate::batch::rows::{Rows, batch_with_len};
use crate::batch::stream::Batches;
use crate::error::{Result, bail};
use crate::expr::bind::Scope;
use crate::expr::parse::{Ast, Syntax, parse};
use crate::expr::tokens::TokenCursor;
use crate::import::{FILE_METADATA, file_metadata_field};
use crate::protocol::arrow_types::{ArrowForm, ArrowSchemaOrigin, arrow_schema, delta_fields};
use crate::protocol::schema::{self, Field};
use crate::protocol::time_zone::TimeZone;

enum SelectItem {
    Star,
    Column { name: String, value: Ast },
}

pub struct SelectList(Vec<SelectItem>);

impl SelectList {
    /// Reads the items up to FROM.
    pub fn parse(cursor: &mut TokenCursor<'_>) -> Result<Self> {
        let items = cursor.list(|cursor| parse_item(cursor.text_until(&[",", "FROM"])?))?;
        Ok(Self(items))
    }

    pub fn names_file_metadata(&self) -> bool {
        self.0.iter().any(|item| match item {
            SelectItem::Star => false,
            SelectItem::Column { value, .. } => names_file_metadata(value),
        })
    }

    /// The items' values. Those that are among `table_fields` convert as in an INSERT.
    ///
    /// `rows` end with `_metadata` if the list names that.
    pub fn apply(&self, rows: Batches, table_fields: &[Field], zone: TimeZone) -> Result<Batches> {
        let schema = rows.schema();
        let hidden_count = usize::from(self.names_file_metadata());
        let (visible, hidden) = schema
            .fields()
            .split_at(schema.fields().len() - hidden_count);
        let mut input = delta_fields(&visible.to_vec().into(), ArrowSchemaOrigin::Data)?;
        let columns = self.expand(&input);
        // A column of the files hides it.
        if !hidden.is_empty() && schema::position(&input, FILE_METADATA).is_none() {
            input.push(file_metadata_field());
        }
        let scope = Scope::from_fields(&input, zone);
        let mut fields = Vec::new();
        let mut values = Vec::new();
        for (name, value) in columns {
            let value = scope.bind(&value)?;
            if schema::position(&fields, &name).is_some() {
                bail!(InvalidInput, "the column {name} is given twice");
            }
            // A nested value keeps its type, as the load may add its fields to the table.
            let data_type = match schema::position(table_fields, &name) {
                Some(column) if value.data_type.is_primitive() => &table_fields[column].data_type,
                _ => &value.data_type,
            };
            fields.push(Field::new(&name, data_type.clone()));
            values.push(value);
        }
        let schema = arrow_schema(&fields, ArrowForm::Rows);
        Ok(rows.map_batches(schema.clone(), move |batch| {
            let rows = Rows {
                columns: batch.columns().iter().cloned().map(Some).collect(),
                len: batch.num_rows(),
            };
            let mut arrays = Vec::with_capacity(values.len());
            for (value, field) in values.iter().zip(&fields) {
                arrays.push(convert_for_column(&value.evaluate(&rows)?, field, zone)?);
            }
            batch_with_len(&schema, arrays, rows.len)
        }))
    }

    /// Each column's name and value.
    fn expand(&self, input: &[Field]) -> Vec<(String, Ast)> {
        let mut columns = Vec::new();
        for item in &self.0 {
            match item {
                SelectItem::Column { name, value } => columns.push((name.clone(), value.clone())),
                SelectItem::Star => columns.extend(input.iter().map(|field| {
                    let value = Ast::leaf(Syntax::Name(vec![field.name.clone()]));
                    (field.name.clone(), value)
                })),
            }
        }
        columns
    }
}

fn names_file_metadata(value: &Ast) -> bool {
    match &value.syntax {
        Syntax::Name(parts) => parts
            .first()
            .is_some_and(|name| schema::same_name(name, FILE_METADATA)),
        _ => value.args.iter().any(names_file_metadata),
    }
}

/// `*` or `expression [[AS] name]`.
fn parse_item(sql: &str) -> Result<SelectItem> {
    if sql == "*" {
        return Ok(SelectItem::Star);
    }
    let error = match parse(sql) {
        Ok(value) => {
            let Some(name) = implied_name(&value) else {
                bail!(InvalidInput, "give {sql:.200} a column's name with AS");
            };
            return Ok(SelectItem::Column { name, value });
        }
        Err(error) => error,
    };
    let mut cursor = TokenCursor::new(sql)?;
    cursor.rest()?;
    let last = cursor.position - 1;
    cursor.position = last;
    let Ok(name) = cursor.name() else {
        return Err(error);
    };
    cursor.position = last.saturating_sub(1);
    if !cursor.next_is("AS") {
        cursor.position = last;
    }
    let Some(expression) = cursor.text_since(0) else {
        return Err(error);
    };
    let value = parse(expression)?;
    Ok(SelectItem::Column { name, value })
}

/// A column or field keeps its name, also through a cast.
fn implied_name(mut value: &Ast) -> Option<String> {
    loop {
        match &value.syntax {
            Syntax::Name(parts) => return parts.last().cloned(),
            Syntax::Field(name) => return Some(name.clone()),
            Syntax::Cast { .. } => value = value.args.first()?,
            _ => return None,
        }
    }
}
