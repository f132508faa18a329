//! What a table demands of its rows: types, defaults, generated and identity values, and
//! constraints.

mod length_limits;

use std::sync::{Arc, Mutex};

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, RecordBatch, new_null_array};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::datatypes::{DataType as ArrowType, Fields, Schema};
use serde_json::Value;

use self::length_limits::check_lengths;
use super::not_null::find_forbidden_null;
use crate::batch::rows::{Rows, with_nulls};
use crate::error::{Context, Result, bail, err};
use crate::expr::bind::{Scope, comparison, padded};
use crate::expr::bound::BoundExpr;
use crate::expr::compare::Comparison;
use crate::expr::conform::{CastMode, conform, match_fields};
use crate::expr::foreign::TargetColumns;
use crate::protocol::evolution::ConfigurationEdit;
use crate::protocol::schema::{self, DataType, Field, StringLengths};
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::text::describe_value;
use crate::protocol::time_zone::TimeZone;
use crate::runtime::task;

/// A condition that every row must make TRUE: NULL fails it, unlike in standard SQL.
pub struct RowCheck {
    description: String,
    pub condition: BoundExpr,
    /// The column, if this checks a generated one against its expression.
    generated_column: Option<usize>,
}

impl RowCheck {
    /// Binds `sql` to the table's columns. The description names the check in errors.
    pub fn new(description: String, sql: &str, config: &TableConfiguration) -> Result<Self> {
        Self::in_scope(description, sql, &Scope::of_table(config))
    }

    fn in_scope(description: String, sql: &str, scope: &Scope<'_>) -> Result<Self> {
        let condition = scope.bind_predicate(sql).and_then(repeatable);
        Ok(Self {
            condition: condition.context(|| &description)?,
            description: format!("{description} ({sql})"),
            generated_column: None,
        })
    }

    /// Fails with the values of the first row that breaks the condition.
    pub fn enforce(&self, rows: &Rows, fields: &[Field]) -> Result<()> {
        let passing = self.condition.select(rows).context(|| &self.description)?;
        let failing = !&passing;
        let Some(row) = failing.set_indices().next() else {
            return Ok(());
        };
        let mut values = Vec::new();
        for path in self.condition.paths() {
            let name = schema::display_path(fields, path);
            let column = rows.nested_column(path)?;
            let value = describe_value(&column, row);
            let is_in_another_zone = matches!(column.data_type(), ArrowType::Timestamp(_, Some(_)))
                && column.is_valid(row)
                && self.condition.time_zone != TimeZone::UTC;
            let zone = if is_in_another_zone { " UTC" } else { "" };
            values.push(format!("{name} = {value}{zone}"));
        }
        bail!(
            InvalidInput,
            "{} fails for a row with {}",
            self.description,
            values.join(", ")
        )
    }
}

/// How a column gets its value when the input has none.
enum ColumnFill {
    Null,
    Default(BoundExpr),
    /// A default that we cannot evaluate.
    UnusableDefault,
    Generated(BoundExpr),
    Identity {
        /// The last value handed out, by this write or an earlier one.
        high_water_mark: Mutex<Option<i64>>,
    },
}

/// Completes and checks the rows of one write. It also hands out that write's identity values.
pub struct RowRules {
    pub config: Arc<TableConfiguration>,
    /// One for each top-level column.
    fills: Vec<ColumnFill>,
    /// One for each top-level column.
    lengths: Vec<StringLengths>,
    checks: Vec<RowCheck>,
}

impl RowRules {
    /// The rules of a table that is being defined. Fails on any expression that we cannot evaluate.
    pub fn new(config: &Arc<TableConfiguration>) -> Result<Arc<Self>> {
        for field in &config.fields {
            bind_default(field, config.time_zone)?;
        }
        Self::for_existing_table(config)
    }

    /// Fails, before anything is written, on an expression that we cannot evaluate. A default fails
    /// only the rows that need it.
    pub fn for_existing_table(config: &Arc<TableConfiguration>) -> Result<Arc<Self>> {
        let fields = &config.fields;
        schema::check_nesting(fields)?;
        check_storable(fields)?;
        let mut checks = Vec::new();
        for (name, sql) in config.properties().constraints() {
            let description = format!("the CHECK constraint {name}");
            checks.push(RowCheck::in_scope(
                description,
                sql,
                &Scope::for_new_rows(config),
            )?);
        }
        add_invariants(config, &[], &mut checks)?;
        let mut fills = Vec::with_capacity(fields.len());
        for position in 0..fields.len() {
            fills.push(column_fill(config, position, &mut checks)?);
        }
        Ok(Arc::new(Self {
            config: config.clone(),
            fills,
            lengths: fields.iter().map(StringLengths::of).collect(),
            checks,
        }))
    }

    pub fn is_generated(&self, column: usize) -> bool {
        self.generation_expression(column).is_some()
    }

    pub fn generation_expression(&self, column: usize) -> Option<&BoundExpr> {
        match &self.fills[column] {
            ColumnFill::Generated(expression) => Some(expression),
            _ => None,
        }
    }

    /// Whether the table computes the column's values: it is generated, or an identity column.
    pub fn is_computed(&self, column: usize) -> bool {
        self.is_generated(column) || self.config.fields[column].is_identity()
    }

    /// The value that `DEFAULT` stands for. A [computed](Self::is_computed) column has none, and is
    /// left out of the rows instead.
    pub fn default_of(&self, column: usize) -> Result<BoundExpr> {
        let field = &self.config.fields[column];
        match &self.fills[column] {
            ColumnFill::Null | ColumnFill::UnusableDefault => {
                bind_default(field, self.config.time_zone)
            }
            ColumnFill::Default(value) => Ok(value.clone()),
            ColumnFill::Generated(_) | ColumnFill::Identity { .. } => bail!(
                InvalidInput,
                "the table computes `{}`, so give it DEFAULT in every row or in none",
                field.name
            ),
        }
    }

    /// Fails if a caller may not give this column's values.
    pub fn check_explicit(&self, column: usize) -> Result<()> {
        let field = &self.config.fields[column];
        if field.has_interval() {
            return Err(field.interval_error());
        }
        let allows_explicit =
            field.metadata.get(schema::IDENTITY_ALLOW_EXPLICIT_INSERT) == Some(&Value::Bool(true));
        if field.is_identity() && !allows_explicit {
            bail!(
                InvalidInput,
                "`{}` is an identity column that is always generated; leave it out of the data",
                field.name
            );
        }
        Ok(())
    }

    /// Refuses input with these fields before any of it is read.
    pub fn check_input(&self, fields: &Fields) -> Result<()> {
        let schema = Arc::new(Schema::new(fields.clone()));
        self.conform_batch(&RecordBatch::new_empty(schema))?;
        Ok(())
    }

    /// An input batch as complete, checked rows of the table's types.
    pub fn conform_batch(&self, batch: &RecordBatch) -> Result<Rows> {
        let fields = &self.config.fields;
        let batch = TargetColumns::of_table(fields).translate(batch)?;
        let input_positions = match_fields(batch.schema_ref().fields(), fields, CastMode::Exact)?;
        let mut rows = Rows::without_columns(batch.num_rows());
        for (column, input_position) in input_positions.into_iter().enumerate() {
            let Some(input_position) = input_position else {
                continue;
            };
            self.check_explicit(column)?;
            let field = &fields[column];
            let array = conform(
                batch.column(input_position),
                &field.data_type,
                CastMode::Exact.in_zone(self.config.time_zone),
            )
            .context(|| format!("column `{}`", field.name))?;
            rows.set(column, array);
        }
        self.complete(rows)
    }

    /// Fills in the columns that `rows` lacks, then checks the finished rows.
    pub fn complete(&self, rows: Rows) -> Result<Rows> {
        self.complete_updated(rows, &[])
    }

    /// Like [`Self::complete`], but the generated columns among `untouched` are not checked.
    pub fn complete_updated(&self, mut rows: Rows, untouched: &[usize]) -> Result<Rows> {
        let fields = &self.config.fields;
        // Generated columns come second, as they read the others.
        let ordinary = (0..fields.len()).filter(|&column| !self.is_generated(column));
        let generated = (0..fields.len()).filter(|&column| self.is_generated(column));
        for column in ordinary.chain(generated) {
            let mut array = match rows.get(column) {
                Some(given) => given.clone(),
                None => self.fill(column, &rows)?,
            };
            if self.config.is_partition(column) {
                array = empty_as_null(&array)?;
            }
            rows.set(column, array);
        }
        self.check_not_null(&rows)?;
        let all_rows = BooleanBuffer::new_set(rows.len);
        for (column, lengths) in self.lengths.iter().enumerate() {
            check_lengths(
                &fields[column].name,
                rows.column(column)?,
                lengths,
                &all_rows,
            )?;
        }
        for check in &self.checks {
            if check
                .generated_column
                .is_none_or(|column| !untouched.contains(&column))
            {
                check.enforce(&rows, fields)?;
            }
        }
        Ok(rows)
    }

    fn fill(&self, column: usize, rows: &Rows) -> Result<ArrayRef> {
        let field = &self.config.fields[column];
        match &self.fills[column] {
            ColumnFill::Null => Ok(new_null_array(&field.data_type.to_arrow(), rows.len)),
            ColumnFill::Default(value) | ColumnFill::Generated(value) => value.evaluate(rows),
            ColumnFill::UnusableDefault => {
                bind_default(field, self.config.time_zone)?.evaluate(rows)
            }
            ColumnFill::Identity { high_water_mark } => {
                next_identities(field, &mut task::lock(high_water_mark), rows.len)
            }
        }
    }

    fn check_not_null(&self, rows: &Rows) -> Result<()> {
        let all_rows = BooleanBuffer::new_set(rows.len);
        for (column, field) in self.config.fields.iter().enumerate() {
            if let Some(path) = find_forbidden_null(field, rows.column(column)?, &all_rows) {
                let note = if self.config.is_partition(column) {
                    " (an empty partition value is NULL)"
                } else {
                    ""
                };
                bail!(
                    InvalidInput,
                    "`{path}` is NOT NULL, but a row has NULL there{note}"
                );
            }
        }
        Ok(())
    }

    /// The configuration with the identity values handed out so far recorded; the same one if there
    /// were none.
    pub fn config_with_identity_marks(&self) -> Result<Arc<TableConfiguration>> {
        let mut moved_marks = Vec::new();
        for (column, fill) in self.fills.iter().enumerate() {
            if let ColumnFill::Identity { high_water_mark } = fill
                && let Some(mark) = *task::lock(high_water_mark)
                && self.config.fields[column].metadata_i64(schema::IDENTITY_HIGH_WATER_MARK)
                    != Some(mark)
            {
                moved_marks.push((column, mark));
            }
        }
        if moved_marks.is_empty() {
            return Ok(self.config.clone());
        }
        let mut edit = ConfigurationEdit::from_existing(&self.config);
        for (column, mark) in moved_marks {
            let metadata = &mut edit.fields[column].metadata;
            metadata.insert(schema::IDENTITY_HIGH_WATER_MARK.into(), mark.into());
        }
        edit.finish().map(Arc::new)
    }
}

/// Void is left out of data files, so it may not be all that a table, struct, array or map holds.
fn check_storable(fields: &[Field]) -> Result<()> {
    let is_void = |data_type: &DataType| *data_type == DataType::Void;
    let are_void = |fields: &[Field]| fields.iter().all(|field| is_void(&field.data_type));
    let holds_only_void = |data_type: &DataType| match data_type {
        DataType::Struct(fields) => !fields.is_empty() && are_void(fields),
        DataType::Array { element, .. } => is_void(element),
        DataType::Map { key, value, .. } => is_void(key) || is_void(value),
        _ => false,
    };
    let is_all_void = are_void(fields);
    for field in fields {
        if is_all_void || field.data_type.any(&holds_only_void) {
            bail!(
                Unsupported,
                "data files cannot hold `{}`, of type {}; merge a schema that gives it another",
                field.name,
                field.data_type
            );
        }
    }
    Ok(())
}

/// How a top-level column is filled. A generated one also adds the check that given values agree
/// with its expression.
fn column_fill(
    config: &TableConfiguration,
    column: usize,
    checks: &mut Vec<RowCheck>,
) -> Result<ColumnFill> {
    let field = &config.fields[column];
    let bind = |sql: &str| {
        let value = Scope::for_new_rows(config).bind_value(sql)?;
        if builds_unnamed_struct(sql) {
            value.convert(&field.data_type, CastMode::Cast)
        } else {
            value.cast_to(&field.data_type)
        }
    };
    if let Some(sql) = field.metadata_str(schema::GENERATION_EXPRESSION) {
        let description = format!("the generated column `{}`", field.name);
        let generated = bind(sql).and_then(repeatable).context(|| &description)?;
        // An empty partition value has become NULL by the time the check runs.
        let mut expected = if config.is_partition(column) && field.data_type == DataType::String {
            bind(&format!("nullif(CAST({sql} AS STRING), '')"))?
        } else {
            generated.clone()
        };
        let mut actual = BoundExpr::column(vec![column], field.data_type.clone(), config.time_zone);
        if let StringLengths::Char(width) = StringLengths::of(field) {
            actual = padded(actual, width)?;
            expected = padded(expected, width)?;
        }
        checks.push(RowCheck {
            description: format!("{description} ({sql})"),
            condition: comparison(Comparison::NullSafeEq, actual, expected)?,
            generated_column: Some(column),
        });
        return Ok(ColumnFill::Generated(generated));
    }
    if field.metadata_str(schema::CURRENT_DEFAULT).is_some() {
        return Ok(bind_default(field, config.time_zone)
            .map_or(ColumnFill::UnusableDefault, ColumnFill::Default));
    }
    if field.is_identity() {
        let high_water_mark = Mutex::new(field.metadata_i64(schema::IDENTITY_HIGH_WATER_MARK));
        return Ok(ColumnFill::Identity { high_water_mark });
    }
    Ok(ColumnFill::Null)
}

/// Fails for an expression that a row could pass once and fail later.
fn repeatable(expression: BoundExpr) -> Result<BoundExpr> {
    if expression.is_volatile() {
        bail!(
            InvalidInput,
            "it must give the same value each time, so it cannot be random"
        );
    }
    Ok(expression)
}

/// Whether a generation expression makes its structs with `struct(...)` alone. Their fields then
/// fill the column's by position, as in Spark and in the rows that release 0.1.0 stored.
fn builds_unnamed_struct(sql: &str) -> bool {
    let compact: String = sql.to_ascii_lowercase().split_whitespace().collect();
    compact.contains("struct(") && !compact.contains("named_struct(")
}

/// A column's default, which is NULL unless it declares one.
fn bind_default(field: &Field, zone: TimeZone) -> Result<BoundExpr> {
    let Some(sql) = field.metadata_str(schema::CURRENT_DEFAULT) else {
        return Ok(BoundExpr::null(field.data_type.clone()));
    };
    Scope::of_constants(zone)
        .bind_value(sql)
        .and_then(|value| value.cast_to(&field.data_type))
        .context(|| format!("the default of `{}`", field.name))
}

/// Adds the invariants of all fields below the path `parent`.
fn add_invariants(
    config: &TableConfiguration,
    parent: &[usize],
    checks: &mut Vec<RowCheck>,
) -> Result<()> {
    let table_fields = config.fields.as_slice();
    let children = if parent.is_empty() {
        table_fields
    } else {
        schema::field_at(table_fields, parent).children()
    };
    for (position, field) in children.iter().enumerate() {
        let path = [parent, &[position]].concat();
        if let Some(json) = field.metadata_str(schema::INVARIANTS) {
            let description = format!("the invariant of {}", quoted_path(table_fields, &path));
            let invariant: Value = serde_json::from_str(json).unwrap_or_default();
            let Some(sql) = invariant["expression"]["expression"].as_str() else {
                bail!(Unsupported, "{description} is not an expression");
            };
            checks.push(RowCheck::in_scope(
                description,
                sql,
                &Scope::for_new_rows(config),
            )?);
        }
        add_invariants(config, &path, checks)?;
    }
    Ok(())
}

/// A field's path as SQL, with every name in backticks.
fn quoted_path(table_fields: &[Field], path: &[usize]) -> String {
    let fields = schema::fields_along(table_fields, path);
    let names: Vec<_> = fields
        .iter()
        .map(|field| schema::backtick(&field.name))
        .collect();
    names.join(".")
}

/// The next `count` values of an identity column. Moves the mark to the last of them.
fn next_identities(
    field: &Field,
    high_water_mark: &mut Option<i64>,
    count: usize,
) -> Result<ArrayRef> {
    let start = i128::from(field.metadata_i64(schema::IDENTITY_START).unwrap_or(1));
    let step = i128::from(field.metadata_i64(schema::IDENTITY_STEP).unwrap_or(1));
    if step == 0 {
        bail!(
            Corrupt,
            "the identity column `{}` has a step of 0",
            field.name
        );
    }
    // The mark need not lie on the sequence, if it was taken from explicit values.
    let first_index = match *high_water_mark {
        Some(mark) => {
            let distance = (i128::from(mark) - start) * step.signum();
            (distance.div_euclid(step.abs()) + 1).max(0)
        }
        None => 0,
    };
    let values: Option<Vec<i64>> = (first_index..)
        .take(count)
        .map(|index| i64::try_from(start + index * step).ok())
        .collect();
    let values = values.ok_or_else(|| {
        err!(
            InvalidInput,
            "the identity column `{}` has run out of values",
            field.name
        )
    })?;
    if let Some(last) = values.last() {
        *high_water_mark = Some(*last);
    }
    Ok(Arc::new(Int64Array::from(values)))
}

/// The log cannot tell an empty partition value from NULL, so constraints must see it as NULL too.
fn empty_as_null(array: &ArrayRef) -> Result<ArrayRef> {
    let offsets = match array.data_type() {
        ArrowType::Utf8 => array.as_string::<i32>().offsets(),
        ArrowType::Binary => array.as_binary::<i32>().offsets(),
        _ => return Ok(array.clone()),
    };
    let non_empty: NullBuffer = offsets.lengths().map(|length| length > 0).collect();
    with_nulls(array, Some(&non_empty))
}
