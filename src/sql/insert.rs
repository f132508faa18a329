//! INSERT INTO and INSERT OVERWRITE, from VALUES or from a query.
//!
//! The input's columns are matched to the table's by position, by a column list or BY NAME,
//! converted to the table's types, and written in one commit. An overwrite replaces the rows that
//! its PARTITION and REPLACE WHERE clauses select, or else all of them.

use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::compute::concat;
use arrow::datatypes::{Field as ArrowField, Schema};

use super::grammar::{parenthesized_list, table_name, value_tuple};
use super::output::Output;
use super::session::Session;
use crate::batch::rows::{Rows, batch_with_len, repeat};
use crate::batch::stream::Batches;
use crate::catalog::PinnedTable;
use crate::error::{Context, Result, bail};
use crate::expr::bind::Scope;
use crate::expr::builder::{Expr, col};
use crate::expr::conform::{CastMode, conform};
use crate::expr::tokens::TokenCursor;
use crate::protocol::arrow_types::{ArrowForm, arrow_schema, delta_type};
use crate::protocol::schema::{self, DataType, Field};
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::time_zone::TimeZone;
use crate::write::rules::RowRules;

/// The columns to which `PARTITION (column = value, ...)` gives a constant. The lists are parallel.
#[derive(Default)]
struct StaticPartitions {
    columns: Vec<usize>,
    /// Arrays of one row.
    values: Vec<ArrayRef>,
    /// `column <=> value`.
    predicates: Vec<Expr>,
}

/// How the input's columns are matched to the table's.
enum InsertColumns {
    ByPosition,
    ByName,
    /// The table's columns, in the input's order.
    Listed(Vec<usize>),
}

/// The rows to insert, and the table's column for each of theirs.
struct InsertInput {
    rows: Batches,
    columns: Vec<usize>,
}

impl Session {
    pub(super) async fn insert(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let mut overwrites = cursor.eat("OVERWRITE");
        if !cursor.eat("INTO") && !overwrites {
            return Err(cursor.expected("INTO or OVERWRITE"));
        }
        cursor.eat("TABLE");
        let PinnedTable { table, snapshot } = self.catalog.pin(&table_name(cursor)?).await?;
        let rules = RowRules::for_existing_table(snapshot.config())?;
        let fields = &rules.config.fields;

        let partitions = StaticPartitions::parse(cursor, &rules)?;
        let matching = InsertColumns::parse(cursor, fields)?;
        let mut replace_where = partitions.predicates;
        if cursor.eat("REPLACE WHERE") {
            overwrites = true;
            replace_where.push(cursor.text_until(&["SELECT", "WITH", "VALUES"])?.into());
        }

        let InsertInput { rows, mut columns } = if cursor.eat("VALUES") {
            parse_values(cursor, matching, &partitions.columns, &rules)?
        } else {
            let rows = self.query(cursor.rest()?).await?;
            match_query_columns(rows, matching, &partitions.columns, &rules)?
        };
        columns.extend(partitions.columns);
        check_distinct(&columns, fields)?;
        let target_fields = columns.iter().map(|&column| fields[column].clone());
        let rows = convert_rows(
            rows,
            target_fields.collect(),
            partitions.values,
            rules.config.time_zone,
        );

        let mut write = if overwrites {
            match replace_where.into_iter().reduce(Expr::and) {
                Some(predicate) => table.overwrite(rows).replace_where(predicate),
                None => table.overwrite(rows),
            }
        } else {
            table.append(rows)
        };
        // So that an overwrite notices whatever changes while its query runs.
        write.options.based_on = Some(snapshot);
        let report = write.on_progress(self.progress_callback()).await?;
        Ok(Output::Written(report))
    }
}

impl StaticPartitions {
    fn parse(cursor: &mut TokenCursor<'_>, rules: &RowRules) -> Result<Self> {
        let mut partitions = Self::default();
        if !cursor.eat("PARTITION") {
            return Ok(partitions);
        }
        let items =
            parenthesized_list(cursor, |cursor| parse_partition_item(cursor, &rules.config))?;
        for (column, sql) in items.into_iter().flatten() {
            let field = &rules.config.fields[column];
            let sql = partition_value_sql(sql, field)?;
            partitions.columns.push(column);
            partitions
                .values
                .push(evaluate_constant(&sql, column, rules)?);
            partitions
                .predicates
                .push(col(&field.name).eq_null_safe(Expr::from(sql)));
        }
        Ok(partitions)
    }
}

/// A partition's value is text in Spark, so quotes around it make no difference.
fn partition_value_sql(sql: &str, field: &Field) -> Result<String> {
    if is_default(sql) {
        bail!(InvalidInput, "PARTITION takes a value, not DEFAULT");
    }
    let from = Scope::of_constants(TimeZone::UTC)
        .bind_value(sql)?
        .data_type;
    let to = &field.data_type;
    if to.is_primitive() && (from == DataType::String) != (*to == DataType::String) {
        return Ok(format!("CAST({sql} AS {to})"));
    }
    Ok(sql.to_owned())
}

/// `column = value` gives the column and the value's text. A bare `column` is dynamic: the rows
/// hold its values.
fn parse_partition_item<'a>(
    cursor: &mut TokenCursor<'a>,
    config: &TableConfiguration,
) -> Result<Option<(usize, &'a str)>> {
    let column = column_index(&config.fields, &cursor.name()?)?;
    if cursor.eat("=") {
        return Ok(Some((column, cursor.text_until(&[","])?)));
    }
    if !config.is_partition(column) {
        let name = &config.fields[column].name;
        bail!(InvalidInput, "{name} is not a partition column");
    }
    Ok(None)
}

impl InsertColumns {
    fn parse(cursor: &mut TokenCursor<'_>, fields: &[Field]) -> Result<Self> {
        let starts_query = ["( SELECT", "( WITH", "( VALUES", "( ("]
            .iter()
            .any(|start| cursor.next_is(start));
        if cursor.next_is("(") && !starts_query {
            let columns =
                parenthesized_list(cursor, |cursor| column_index(fields, &cursor.name()?))?;
            if cursor.eat("BY NAME") {
                bail!(
                    InvalidInput,
                    "INSERT takes a list of columns or BY NAME, not both"
                );
            }
            Ok(Self::Listed(columns))
        } else if cursor.eat("BY NAME") {
            Ok(Self::ByName)
        } else {
            Ok(Self::ByPosition)
        }
    }
}

/// Reads and evaluates the tuples after VALUES.
fn parse_values(
    cursor: &mut TokenCursor<'_>,
    matching: InsertColumns,
    static_columns: &[usize],
    rules: &RowRules,
) -> Result<InsertInput> {
    if matches!(matching, InsertColumns::ByName) {
        bail!(
            InvalidInput,
            "BY NAME needs a query, as VALUES has no names; list the columns instead"
        );
    }
    let tuples = cursor.list(value_tuple)?;
    cursor.finish()?;
    let input_count = tuples[0].len();
    let columns = match matching {
        InsertColumns::Listed(columns) => columns,
        _ => positional_columns(input_count, static_columns, rules),
    };
    check_column_count(&columns, input_count)?;
    check_distinct(&columns, &rules.config.fields)?;
    evaluate_tuples(&tuples, &columns, rules)
}

fn match_query_columns(
    rows: Batches,
    matching: InsertColumns,
    static_columns: &[usize],
    rules: &RowRules,
) -> Result<InsertInput> {
    let input_schema = rows.schema();
    let input_fields = input_schema.fields();
    let columns = match matching {
        InsertColumns::ByPosition => positional_columns(input_fields.len(), static_columns, rules),
        InsertColumns::ByName => input_fields
            .iter()
            .map(|field| column_index(&rules.config.fields, field.name()))
            .collect::<Result<_>>()?,
        InsertColumns::Listed(columns) => columns,
    };
    check_column_count(&columns, input_fields.len())?;
    Ok(InsertInput { rows, columns })
}

/// The columns that an input fills by position. One with too few leaves out the generated and
/// identity columns.
fn positional_columns(
    input_count: usize,
    static_columns: &[usize],
    rules: &RowRules,
) -> Vec<usize> {
    let mut columns: Vec<_> = (0..rules.config.fields.len()).collect();
    columns.retain(|column| !static_columns.contains(column));
    if columns.len() > input_count {
        columns.retain(|&column| !rules.is_computed(column));
    }
    columns
}

fn column_index(fields: &[Field], name: &str) -> Result<usize> {
    Ok(schema::resolve(fields, &[name])?[0])
}

fn check_column_count(columns: &[usize], input_count: usize) -> Result<()> {
    if columns.len() != input_count {
        bail!(
            InvalidInput,
            "the insert is into {} columns, but its rows have {input_count}",
            columns.len()
        );
    }
    Ok(())
}

fn check_distinct(columns: &[usize], fields: &[Field]) -> Result<()> {
    for (index, column) in columns.iter().enumerate() {
        if columns[..index].contains(column) {
            let name = &fields[*column].name;
            bail!(InvalidInput, "the column {name} is given twice");
        }
    }
    Ok(())
}

/// A computed column that is DEFAULT throughout is left out, for the table to fill.
fn evaluate_tuples(
    tuples: &[Vec<&str>],
    columns: &[usize],
    rules: &RowRules,
) -> Result<InsertInput> {
    for (index, tuple) in tuples.iter().enumerate() {
        if tuple.len() != columns.len() {
            bail!(
                InvalidInput,
                "row {} has {} values, and the first has {}",
                index + 1,
                tuple.len(),
                columns.len()
            );
        }
    }
    let mut given_columns = Vec::new();
    let mut arrays = Vec::new();
    for (position, &column) in columns.iter().enumerate() {
        if rules.is_computed(column) && tuples.iter().all(|tuple| is_default(tuple[position])) {
            continue;
        }
        let values = tuples
            .iter()
            .map(|tuple| evaluate_constant(tuple[position], column, rules))
            .collect::<Result<Vec<_>>>()?;
        let values: Vec<_> = values.iter().map(AsRef::as_ref).collect();
        given_columns.push(column);
        arrays.push(concat(&values)?);
    }
    let fields = given_columns
        .iter()
        .map(|&column| &rules.config.fields[column]);
    let schema = arrow_schema(fields, ArrowForm::Rows);
    Ok(InsertInput {
        rows: batch_with_len(&schema, arrays, tuples.len())?.into(),
        columns: given_columns,
    })
}

fn is_default(sql: &str) -> bool {
    sql.eq_ignore_ascii_case("default")
}

/// A constant expression or DEFAULT, as one row of the column's type.
fn evaluate_constant(sql: &str, column: usize, rules: &RowRules) -> Result<ArrayRef> {
    let expr = if is_default(sql) {
        rules.default_of(column)?
    } else {
        Scope::of_constants(rules.config.time_zone).bind_value(sql)?
    };
    let value = expr.evaluate(&Rows::without_columns(1))?;
    convert_for_column(&value, &rules.config.fields[column], rules.config.time_zone)
}

/// Gives `rows` the names and types of `fields`. The last fields are not in the rows, and hold
/// `static_values`.
fn convert_rows(
    rows: Batches,
    fields: Vec<Field>,
    static_values: Vec<ArrayRef>,
    zone: TimeZone,
) -> Batches {
    let arrow_fields: Vec<_> = fields
        .iter()
        .map(|field| ArrowField::new(&field.name, field.data_type.to_arrow(), true))
        .collect();
    let schema = Arc::new(Schema::new(arrow_fields));
    rows.map_batches(schema.clone(), move |batch| {
        let mut arrays = Vec::with_capacity(fields.len());
        for (array, field) in batch.columns().iter().zip(&fields) {
            arrays.push(convert_for_column(array, field, zone)?);
        }
        for value in &static_values {
            arrays.push(repeat(value, batch.num_rows())?);
        }
        batch_with_len(&schema, arrays, batch.num_rows())
    })
}

/// SQL rounds a number to a float or decimal column, and takes a date for a time. All else must
/// survive unchanged.
fn convert_for_column(array: &ArrayRef, field: &Field, zone: TimeZone) -> Result<ArrayRef> {
    let from = delta_type(array.data_type())?;
    let to = &field.data_type;
    let may_cast = (from.is_numeric() && to.is_numeric() && !to.is_integer())
        || (from.is_temporal() && to.is_temporal() && *to != DataType::Date)
        || (from == DataType::String && to.is_temporal())
        || matches!(to, DataType::Struct(_));
    let mode = if may_cast {
        CastMode::Cast
    } else {
        CastMode::Exact
    };
    conform(array, to, mode.in_zone(zone)).context(|| format!("column `{}`", field.name))
}
