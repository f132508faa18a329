//! INSERT INTO and INSERT OVERWRITE, from VALUES or from a query.
//!
//! The input's columns are matched to the table's by position, by a column list or BY NAME,
//! converted to the table's types, and written in one commit. An overwrite replaces the rows that
//! its PARTITION and REPLACE WHERE clauses select, or else all of them. A dynamic one replaces the
//! partitions that get rows.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::concat;
use arrow::datatypes::{Field as ArrowField, Schema};

use super::common_tables::CommonTables;
use super::grammar::{parenthesized_list, table_name, value_tuple};
use super::insert_evolution::evolve_by_position;
use super::output::Output;
use super::session::Session;
use super::store_assignment::convert_for_column;
use super::subqueries::has_subquery;
use crate::batch::rows::{Rows, batch_with_len, repeat};
use crate::batch::stream::Batches;
use crate::catalog::PinnedTable;
use crate::error::{Result, bail};
use crate::expr::bind::Scope;
use crate::expr::builder::{Expr, col};
use crate::expr::tokens::TokenCursor;
use crate::ops::dml::schema_merge::merge_schema;
use crate::ops::dml::write::SchemaMode;
use crate::protocol::arrow_types::{ArrowForm, ArrowSchemaOrigin, arrow_schema, delta_fields};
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

/// Where the rows come from.
enum InsertSource<'a> {
    /// The tuples of a VALUES that needs no query.
    Constants(Vec<Vec<&'a str>>),
    Query(String),
}

/// The rows that an insert replaces.
enum Replaced {
    Nothing,
    /// Those for which all of these hold.
    Matching(Vec<Expr>),
    /// The partitions that get rows.
    Partitions,
    /// The same, by REPLACE USING, for which NULL equals nothing.
    EqualPartitions,
}

/// The words with which a query may go on after VALUES and its tuples.
const AFTER_VALUES: [&str; 8] = [
    "UNION",
    "INTERSECT",
    "EXCEPT",
    "MINUS",
    "ORDER",
    "LIMIT",
    "OFFSET",
    "AS",
];

impl Session {
    pub(super) async fn insert(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        self.insert_with(&CommonTables::default(), cursor).await
    }

    pub(super) async fn insert_with(
        &mut self,
        common: &CommonTables<'_>,
        cursor: &mut TokenCursor<'_>,
    ) -> Result<Output> {
        let evolves_schema = cursor.eat("WITH SCHEMA EVOLUTION") || self.merges_schemas();
        let overwrites = cursor.eat("OVERWRITE");
        if !cursor.eat("INTO") && !overwrites {
            return Err(cursor.expected("INTO or OVERWRITE"));
        }
        cursor.eat("TABLE");
        let PinnedTable { table, snapshot } = self.catalog.pin(&table_name(cursor)?).await?;
        let mut rules = RowRules::for_existing_table(snapshot.config())?;

        let partitions = StaticPartitions::parse(cursor, &rules)?;
        let mut matching = InsertColumns::parse(cursor, &rules.config.fields)?;
        let replaced = match parse_replace(cursor, &partitions, &rules.config)? {
            Some(replaced) => replaced,
            None if overwrites => self.overwritten(&partitions, &rules.config)?,
            None => Replaced::Nothing,
        };

        let mut source = InsertSource::parse(cursor)?;
        // A new column takes its name and type from a query.
        if let InsertSource::Constants(tuples) = &source
            && evolves_schema
            && tuples[0].len() + partitions.columns.len() > rules.config.fields.len()
        {
            source = InsertSource::Query(union_of(tuples));
        }
        let InsertInput { rows, mut columns } = match source {
            InsertSource::Constants(tuples) => {
                match_values(&tuples, matching, &partitions.columns, &rules)?
            }
            InsertSource::Query(query) => {
                let rows = self.query(&common.before(&query)).await?;
                if evolves_schema {
                    let evolved = matching.evolve_schema(&rows, &partitions.columns, &rules)?;
                    rules = RowRules::for_existing_table(&evolved)?;
                }
                match_query_columns(rows, matching, &partitions.columns, &rules)?
            }
        };
        let fields = &rules.config.fields;
        columns.extend(partitions.columns);
        check_distinct(&columns, fields)?;
        let target_fields = columns.iter().map(|&column| fields[column].clone());
        let rows = convert_rows(
            rows,
            target_fields.collect(),
            partitions.values,
            rules.config.time_zone,
        );

        let mut write = match replaced {
            Replaced::Nothing => table.append(rows),
            Replaced::Matching(terms) => match terms.into_iter().reduce(Expr::and) {
                Some(predicate) => table.overwrite(rows).replace_where(predicate),
                None => table.overwrite(rows),
            },
            Replaced::Partitions => table.overwrite(rows).overwrite_partitions(),
            Replaced::EqualPartitions => {
                let rows = refuse_null_partitions(rows, &columns, &rules.config)?;
                table.overwrite(rows).overwrite_partitions()
            }
        };
        if rules.config.fields != snapshot.config().fields {
            write = write.schema_mode(SchemaMode::Merge);
        }
        // So that an overwrite notices whatever changes while its query runs.
        write.options.based_on = Some(snapshot);
        let report = write.on_progress(self.progress_callback()).await?;
        Ok(Output::Written(report))
    }

    /// As in Spark, an overwrite is dynamic only if the rows give some partition column.
    fn overwritten(
        &self,
        partitions: &StaticPartitions,
        config: &TableConfiguration,
    ) -> Result<Replaced> {
        let is_static = |column: &usize| partitions.columns.contains(column);
        if !self.overwrites_partitions_dynamically()
            || config.partition_columns.iter().all(is_static)
        {
            partitions.check_not_empty(config)?;
            return Ok(Replaced::Matching(partitions.predicates.clone()));
        }
        for &column in &partitions.columns {
            check_is_partition(column, config)?;
        }
        Ok(Replaced::Partitions)
    }
}

/// `REPLACE WHERE predicate` or `REPLACE USING (column, ...)`, if one comes next.
fn parse_replace(
    cursor: &mut TokenCursor<'_>,
    partitions: &StaticPartitions,
    config: &TableConfiguration,
) -> Result<Option<Replaced>> {
    if cursor.eat("REPLACE WHERE") {
        let mut terms = partitions.predicates.clone();
        terms.push(cursor.text_until(&["SELECT", "WITH", "VALUES"])?.into());
        return Ok(Some(Replaced::Matching(terms)));
    }
    if !cursor.eat("REPLACE USING") {
        return Ok(None);
    }
    let columns = parenthesized_list(cursor, |cursor| {
        column_index(&config.fields, &cursor.name()?)
    })?;
    check_distinct(&columns, &config.fields)?;
    if columns.len() != config.partition_columns.len()
        || !columns.iter().all(|&column| config.is_partition(column))
    {
        bail!(
            Unsupported,
            "REPLACE USING is supported only with exactly the table's partition columns"
        );
    }
    Ok(Some(Replaced::EqualPartitions))
}

/// Overwriting the NULL partition, which an empty string is in too, would remove rows that REPLACE
/// USING keeps. `rows` hold the table's `columns`.
fn refuse_null_partitions(
    rows: Batches,
    columns: &[usize],
    config: &TableConfiguration,
) -> Result<Batches> {
    let mut positions = Vec::new();
    for partition in &config.partition_columns {
        let Some(position) = columns.iter().position(|column| column == partition) else {
            let name = &config.fields[*partition].name;
            bail!(InvalidInput, "REPLACE USING needs {name} in the rows");
        };
        positions.push(position);
    }
    let schema = rows.schema();
    Ok(rows.map_batches(schema, move |batch| {
        for &position in &positions {
            let values = batch.column(position);
            if values.null_count() > 0 || has_empty_string(values) {
                let name = batch.schema_ref().field(position).name();
                bail!(
                    Unsupported,
                    "REPLACE USING is not supported for a row whose {name} is NULL or empty"
                );
            }
        }
        Ok(batch)
    }))
}

impl<'a> InsertSource<'a> {
    /// Reads the rest of the statement.
    fn parse(cursor: &mut TokenCursor<'a>) -> Result<Self> {
        if cursor.eat("TABLE") {
            return Ok(Self::Query(format!("SELECT * FROM {}", cursor.rest()?)));
        }
        let start = cursor.position;
        if cursor.eat("VALUES") {
            let tuples = cursor.list(parse_row)?;
            if !AFTER_VALUES.iter().any(|word| cursor.next_is(word)) {
                cursor.finish()?;
                return Self::from_tuples(tuples);
            }
        }
        cursor.position = start;
        Ok(Self::Query(cursor.rest()?.to_owned()))
    }

    fn from_tuples(tuples: Vec<Vec<&'a str>>) -> Result<Self> {
        for value in tuples.iter().flatten() {
            if has_subquery(value)? {
                return Ok(Self::Query(union_of(&tuples)));
            }
        }
        Ok(Self::Constants(tuples))
    }
}

/// A row of one value needs no parentheses.
fn parse_row<'a>(cursor: &mut TokenCursor<'a>) -> Result<Vec<&'a str>> {
    if cursor.next_is("(") {
        return value_tuple(cursor);
    }
    let stops = [&AFTER_VALUES[..], &[","]].concat();
    Ok(vec![cursor.text_until(&stops)?])
}

/// The rows of a VALUES as SELECTs, which may hold subqueries. The columns have Spark's names.
fn union_of(tuples: &[Vec<&str>]) -> String {
    let mut selects = Vec::with_capacity(tuples.len());
    for tuple in tuples {
        let numbered = tuple.iter().zip(1..);
        let items: Vec<_> = numbered
            .map(|(value, number)| format!("{value} AS col{number}"))
            .collect();
        selects.push(format!("SELECT {}", items.join(", ")));
    }
    selects.join(" UNION ALL ")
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

    /// An empty string is stored as NULL, so it selects no partition. Spark fails too, and does not
    /// replace the rows that hold NULL.
    fn check_not_empty(&self, config: &TableConfiguration) -> Result<()> {
        for (&column, value) in self.columns.iter().zip(&self.values) {
            if config.is_partition(column) && has_empty_string(value) {
                let name = &config.fields[column].name;
                bail!(
                    InvalidInput,
                    "an empty partition value is stored as NULL; \
                     to overwrite that partition, write PARTITION ({name} = NULL)"
                );
            }
        }
        Ok(())
    }
}

fn has_empty_string(values: &ArrayRef) -> bool {
    let strings = values.as_string_opt::<i32>();
    strings.is_some_and(|strings| strings.iter().any(|text| text == Some("")))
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
    check_is_partition(column, config)?;
    Ok(None)
}

fn check_is_partition(column: usize, config: &TableConfiguration) -> Result<()> {
    if !config.is_partition(column) {
        let name = &config.fields[column].name;
        bail!(InvalidInput, "{name} is not a partition column");
    }
    Ok(())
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

    /// The table with the columns and fields that `rows` add. Afterwards `self` covers those too.
    fn evolve_schema(
        &mut self,
        rows: &Batches,
        static_columns: &[usize],
        rules: &RowRules,
    ) -> Result<Arc<TableConfiguration>> {
        let input = delta_fields(rows.schema().fields(), ArrowSchemaOrigin::Data)?;
        let mut columns = match self {
            Self::ByName => return merge_schema(&rules.config, &input),
            Self::ByPosition => positional_columns(input.len(), static_columns, rules),
            Self::Listed(columns) => {
                check_column_count(columns, input.len())?;
                columns.clone()
            }
        };
        let evolved = evolve_by_position(&rules.config, &mut columns, &input)?;
        *self = Self::Listed(columns);
        Ok(evolved)
    }
}

/// Evaluates the tuples after VALUES.
fn match_values(
    tuples: &[Vec<&str>],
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
    let input_count = tuples[0].len();
    let columns = match matching {
        InsertColumns::Listed(columns) => columns,
        _ => positional_columns(input_count, static_columns, rules),
    };
    check_column_count(&columns, input_count)?;
    check_distinct(&columns, &rules.config.fields)?;
    evaluate_tuples(tuples, &columns, rules)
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
