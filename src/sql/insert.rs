//! INSERT, from constants or from a query.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::compute::concat;
use arrow::datatypes::{Field as ArrowField, Schema};

use super::grammar::bracketed;
use super::{Output, Session};
use crate::batch::rows::{Rows, batch_of, repeat};
use crate::catalog::Name;
use crate::error::{Context, Result, bail};
use crate::expr::bind::Scope;
use crate::expr::conform::{CastMode, conform};
use crate::expr::tokens::Cursor;
use crate::protocol::arrow_types::delta_type;
use crate::protocol::schema::{self, DataType, Field};
use crate::protocol::table_config::TableConfiguration;
use crate::write::rules::RowRules;
use crate::{Batches, Expr, col};

/// SQL rounds a number to a float or decimal column, and takes a date for a time. All else must survive unchanged.
fn stored(array: &ArrayRef, field: &Field) -> Result<ArrayRef> {
    let (from, to) = (delta_type(array.data_type())?, &field.data_type);
    let is_cast = (from.is_numeric() && to.is_numeric() && !to.is_integer())
        || (from.is_temporal() && to.is_temporal() && *to != DataType::Date)
        || (from == DataType::String && to.is_temporal())
        || matches!(to, DataType::Struct(_));
    conform(
        array,
        to,
        if is_cast {
            CastMode::Cast
        } else {
            CastMode::Exact
        },
    )
    .context(|| format!("column `{}`", field.name))
}

fn constant(sql: &str, rules: &RowRules, column: usize) -> Result<ArrayRef> {
    let value = if sql.eq_ignore_ascii_case("default") {
        rules.default_of(column)
    } else {
        Scope::of(&[]).value(sql)?
    };
    stored(
        &value.evaluate(&Rows::without_columns(1))?,
        &rules.table.fields[column],
    )
}

/// The table's columns that the input fills, in its order.
fn filled(
    named: Option<Vec<usize>>,
    fixed: &[usize],
    width: usize,
    rules: &RowRules,
) -> Result<Vec<usize>> {
    let mut columns = named
        .clone()
        .unwrap_or_else(|| rules.table.visible_columns());
    if named.is_none() {
        columns.retain(|column| !fixed.contains(column));
        if columns.len() > width {
            columns.retain(|&column| {
                !rules.is_generated(column) && !rules.table.fields[column].is_identity()
            });
        }
    }
    if columns.len() != width {
        bail!(
            InvalidInput,
            "the insert is into {} columns, but its rows have {width}",
            columns.len()
        );
    }
    Ok(columns)
}

fn literal_rows(rows: &[Vec<&str>], columns: &[usize], rules: &RowRules) -> Result<Batches> {
    if let Some(odd) = rows.iter().position(|row| row.len() != columns.len()) {
        bail!(
            InvalidInput,
            "row {} has {} values, and the first has {}",
            odd + 1,
            rows[odd].len(),
            columns.len()
        );
    }
    let column = |(at, &column): (usize, &usize)| {
        let values = rows
            .iter()
            .map(|row| constant(row[at], rules, column))
            .collect::<Result<Vec<_>>>()?;
        Ok((
            &rules.table.fields[column].name,
            concat(&values.iter().map(AsRef::as_ref).collect::<Vec<_>>())?,
        ))
    };
    Ok(RecordBatch::try_from_iter(
        columns
            .iter()
            .enumerate()
            .map(column)
            .collect::<Result<Vec<_>>>()?,
    )?
    .into())
}

/// `rows` as the table's `columns`. The last of those are not in the rows, and hold the `fixed` values.
fn placed(rows: Batches, columns: Vec<Field>, fixed: Vec<ArrayRef>) -> Batches {
    let field = |field: &Field| ArrowField::new(&field.name, field.data_type.to_arrow(), true);
    let schema = Arc::new(Schema::new(columns.iter().map(field).collect::<Vec<_>>()));
    rows.map_batches(schema.clone(), move |batch| {
        let given = batch
            .columns()
            .iter()
            .zip(&columns)
            .map(|(array, field)| stored(array, field));
        let arrays = given.chain(fixed.iter().map(|value| repeat(value, batch.num_rows())));
        batch_of(&schema, arrays.collect::<Result<_>>()?, batch.num_rows())
    })
}

fn position(cursor: &mut Cursor<'_>, fields: &[Field]) -> Result<usize> {
    Ok(schema::resolve(fields, &[cursor.name()?])?[0])
}

/// The columns to which a `PARTITION (...)` clause gives a value, each with that value's SQL.
fn static_partitions(
    cursor: &mut Cursor<'_>,
    table: &TableConfiguration,
) -> Result<Vec<(usize, String)>> {
    let item = |cursor: &mut Cursor<'_>| {
        let column = position(cursor, &table.fields)?;
        if cursor.eat("=") {
            return Ok(Some((column, cursor.text_until(&[","])?.to_owned())));
        } else if !table.is_partition(column) {
            bail!(
                InvalidInput,
                "{} is not a partition column",
                table.fields[column].name
            );
        }
        Ok(None)
    };
    Ok(bracketed(cursor, item)?.into_iter().flatten().collect())
}

impl Session {
    pub(super) async fn insert(&mut self, cursor: &mut Cursor<'_>) -> Result<Output> {
        let mut overwrites = cursor.eat("OVERWRITE");
        if !cursor.eat("INTO") && !overwrites {
            return Err(cursor.expected("INTO or OVERWRITE"));
        }
        cursor.eat("TABLE");
        let (table, snapshot) = self.catalog.pin(&Name::read(cursor)?).await?;
        let rules = RowRules::new(snapshot.config())?;
        let fields = &rules.table.fields;

        let partitions = if cursor.eat("PARTITION") {
            static_partitions(cursor, &rules.table)?
        } else {
            Vec::new()
        };
        let fixed: Vec<_> = partitions.iter().map(|(column, _)| *column).collect();
        let values = partitions
            .iter()
            .map(|(column, sql)| constant(sql, &rules, *column))
            .collect::<Result<_>>()?;
        let mut region: Vec<_> = partitions
            .iter()
            .map(|(at, sql)| col(&fields[*at].name).eq_null_safe(Expr::from(sql)))
            .collect();
        let has_names = cursor.sees("(")
            && !["( SELECT", "( WITH", "( VALUES", "( ("]
                .iter()
                .any(|it| cursor.sees(it));
        let mut named = has_names
            .then(|| bracketed(cursor, |cursor| position(cursor, fields)))
            .transpose()?;
        let is_by_name = cursor.eat("BY NAME");
        if is_by_name && has_names {
            bail!(
                InvalidInput,
                "INSERT takes a list of columns or BY NAME, not both"
            );
        }
        if cursor.eat("REPLACE WHERE") {
            overwrites = true;
            region.push(cursor.text_until(&["SELECT", "WITH", "VALUES"])?.into());
        }

        let (rows, mut columns);
        if cursor.eat("VALUES") {
            if is_by_name {
                bail!(
                    InvalidInput,
                    "BY NAME needs a query, as VALUES has no names; list the columns instead"
                );
            }
            let tuples =
                cursor.list(|cursor| bracketed(cursor, |cursor| cursor.text_until(&[","])))?;
            cursor.finish()?;
            columns = filled(named, &fixed, tuples[0].len(), &rules)?;
            rows = literal_rows(&tuples, &columns, &rules)?;
        } else {
            rows = self.query(cursor.rest()?).await?;
            let given = rows.schema();
            if is_by_name {
                let find =
                    |field: &Arc<ArrowField>| Ok(schema::resolve(fields, &[field.name()])?[0]);
                named = Some(given.fields().iter().map(find).collect::<Result<_>>()?);
            }
            columns = filled(named, &fixed, given.fields().len(), &rules)?;
        }
        columns.extend(fixed);
        if let Some(twice) = (0..columns.len()).find(|&at| columns[..at].contains(&columns[at])) {
            bail!(
                InvalidInput,
                "the column {} is given twice",
                fields[columns[twice]].name
            );
        }
        let rows = placed(
            rows,
            columns.iter().map(|&at| fields[at].clone()).collect(),
            values,
        );
        let mut write = match region.into_iter().reduce(Expr::and) {
            Some(region) if overwrites => table.overwrite(rows).replace_where(region),
            None if overwrites => table.overwrite(rows),
            _ => table.append(rows),
        };
        // So that an overwrite notices whatever changes while its query runs.
        write.options.read = Some(snapshot);
        write
            .on_progress(self.progress())
            .await
            .map(Output::Written)
    }
}
