//! What a table demands of its rows: types, defaults, generated and identity values, and constraints.

use std::sync::{Arc, Mutex};

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, RecordBatch, new_null_array};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::datatypes::Fields;

use crate::batch::rows::{Rows, validity, with_nulls};
use crate::error::{Context, Result, bail, err};
use crate::expr::bind::{Scope, comparison};
use crate::expr::bound::BoundExpr;
use crate::expr::compare::Comparison;
use crate::expr::conform::{CastMode, conform, match_fields};
use crate::protocol::evolution::ConfigurationEdit;
use crate::protocol::schema::{self, DataType, Field};
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::text::describe_value;
use crate::runtime::task;

/// A condition that every row must make TRUE: NULL fails it, unlike in standard SQL.
pub struct Check {
    description: String,
    pub condition: BoundExpr,
}

impl Check {
    pub fn new(description: String, sql: &str, fields: &[Field]) -> Result<Self> {
        Ok(Self {
            condition: Scope::of(fields).predicate(sql).context(|| &description)?,
            description: format!("{description} ({sql})"),
        })
    }

    pub fn enforce(&self, rows: &Rows, fields: &[Field]) -> Result<()> {
        let Some(row) = (!&self.condition.select(rows).context(|| &self.description)?)
            .set_indices()
            .next()
        else {
            return Ok(());
        };
        let show = |path: &Vec<usize>| {
            Ok(format!(
                "{} = {}",
                schema::display_path(fields, path),
                describe_value(&rows.at_path(path)?, row)
            ))
        };
        let values = self
            .condition
            .paths()
            .into_iter()
            .map(show)
            .collect::<Result<Vec<_>>>()?;
        bail!(
            InvalidInput,
            "{} fails for a row with {}",
            self.description,
            values.join(", ")
        )
    }
}

/// How a column gets its value when the input has none.
enum Filler {
    Null,
    Default(BoundExpr),
    Generated(BoundExpr),
    /// The last value handed out.
    Identity(Mutex<Option<i64>>),
}

pub struct RowRules {
    pub table: Arc<TableConfiguration>,
    fillers: Vec<Filler>,
    pub checks: Vec<Check>,
}

impl RowRules {
    /// Fails, before anything is written, on an expression that we cannot evaluate.
    pub fn new(table: &Arc<TableConfiguration>) -> Result<Arc<Self>> {
        let (fields, mut checks) = (&table.fields, Vec::new());
        for (name, sql) in table.properties().constraints() {
            checks.push(Check::new(
                format!("the CHECK constraint {name}"),
                sql,
                fields,
            )?);
        }
        column_checks(fields, &[], &mut checks)?;
        let mut filler = |(at, field): (usize, &Field)| {
            let value = |sql: &str, scope: &[Field]| {
                Scope::of(scope).value(sql)?.cast_now(&field.data_type)
            };
            Ok(
                match (field.text(schema::GENERATION), field.text(schema::DEFAULT)) {
                    (Some(sql), _) => {
                        let description = format!("the generated column `{}`", field.name);
                        let generated = value(sql, fields).context(|| &description)?;
                        let column = BoundExpr::column(vec![at], field.data_type.clone());
                        let stored =
                            if table.is_partition(at) && field.data_type == DataType::String {
                                value(&format!("nullif(CAST({sql} AS STRING), '')"), fields)?
                            } else {
                                generated.clone()
                            };
                        checks.push(Check {
                            description: format!("{description} ({sql})"),
                            condition: comparison(Comparison::Same, column, stored)?,
                        });
                        Filler::Generated(generated)
                    }
                    (_, Some(sql)) => Filler::Default(
                        value(sql, &[]).context(|| format!("the default of `{}`", field.name))?,
                    ),
                    _ if field.is_identity() => {
                        Filler::Identity(Mutex::new(field.number(schema::IDENTITY_MARK)))
                    }
                    _ => Filler::Null,
                },
            )
        };
        let fillers = fields
            .iter()
            .enumerate()
            .map(&mut filler)
            .collect::<Result<_>>()?;
        Ok(Arc::new(Self {
            table: table.clone(),
            fillers,
            checks,
        }))
    }

    pub fn is_generated(&self, column: usize) -> bool {
        matches!(self.fillers[column], Filler::Generated(_))
    }

    /// The value that `DEFAULT` stands for.
    pub fn default_of(&self, column: usize) -> BoundExpr {
        match &self.fillers[column] {
            Filler::Default(value) => value.clone(),
            _ => BoundExpr::null(self.table.fields[column].data_type.clone()),
        }
    }

    pub fn check_explicit(&self, column: usize) -> Result<()> {
        let field = &self.table.fields[column];
        if field.is_identity()
            && field
                .metadata
                .get(schema::IDENTITY_EXPLICIT)
                .and_then(|it| it.as_bool())
                != Some(true)
        {
            bail!(
                InvalidInput,
                "`{}` is an identity column that is always generated; leave it out of the data",
                field.name
            );
        }
        Ok(())
    }

    /// Refuses input of this shape before any of it is read.
    pub fn check_input(&self, fields: &Fields) -> Result<()> {
        let schema = Arc::new(arrow::datatypes::Schema::new(fields.clone()));
        self.admit(&RecordBatch::new_empty(schema)).map(drop)
    }

    /// An input batch as complete, checked rows.
    pub fn admit(&self, batch: &RecordBatch) -> Result<Rows> {
        let (fields, mut rows) = (&self.table.fields, Rows::without_columns(batch.num_rows()));
        for (at, place) in match_fields(batch.schema_ref().fields(), fields, CastMode::Exact)?
            .into_iter()
            .enumerate()
        {
            if let Some(place) = place {
                self.check_explicit(at)?;
                let field = &fields[at];
                rows.set(
                    at,
                    conform(batch.column(place), &field.data_type, CastMode::Exact)
                        .context(|| format!("column `{}`", field.name))?,
                );
            }
        }
        self.complete(rows)
    }

    /// Fills in the columns that `rows` lacks, then checks the finished rows.
    pub fn complete(&self, mut rows: Rows) -> Result<Rows> {
        let fields = &self.table.fields;
        // Generated columns come second, as they read the others.
        for generated in [false, true] {
            for at in (0..fields.len()).filter(|&at| self.is_generated(at) == generated) {
                let array = match (rows.get(at), &self.fillers[at]) {
                    (Some(given), _) => given.clone(),
                    (None, Filler::Null) => {
                        new_null_array(&fields[at].data_type.to_arrow(), rows.len)
                    }
                    (None, Filler::Default(value) | Filler::Generated(value)) => {
                        value.evaluate(&rows)?
                    }
                    (None, Filler::Identity(last)) => {
                        next_identities(&fields[at], &mut task::lock(last), rows.len)?
                    }
                };
                rows.set(
                    at,
                    if self.table.is_partition(at) {
                        empty_as_null(&array)?
                    } else {
                        array
                    },
                );
            }
        }
        let all = BooleanBuffer::new_set(rows.len);
        for (at, field) in fields.iter().enumerate() {
            let why = if self.table.is_partition(at) {
                " (an empty partition value is NULL)"
            } else {
                ""
            };
            check_nulls(rows.column(at)?, &field.data_type, field.nullable, &all).map_err(
                |inner| {
                    err!(
                        InvalidInput,
                        "`{}{inner}` is NOT NULL, but a row has NULL there{why}",
                        field.name
                    )
                },
            )?;
        }
        self.checks
            .iter()
            .try_for_each(|check| check.enforce(&rows, fields))?;
        Ok(rows)
    }

    /// The definition with the identity values handed out so far recorded; the same one if there were none.
    pub fn definition_after(&self) -> Result<Arc<TableConfiguration>> {
        let marks = self
            .fillers
            .iter()
            .enumerate()
            .filter_map(|(at, filler)| match filler {
                Filler::Identity(last) => task::lock(last).map(|last| (at, last)),
                _ => None,
            });
        let moved: Vec<_> = marks
            .filter(|(at, last)| {
                self.table.fields[*at].number(schema::IDENTITY_MARK) != Some(*last)
            })
            .collect();
        if moved.is_empty() {
            return Ok(self.table.clone());
        }
        let mut draft = ConfigurationEdit::edit(&self.table);
        for (at, last) in moved {
            draft.fields[at]
                .metadata
                .insert(schema::IDENTITY_MARK.into(), last.into());
        }
        draft.finish().map(Arc::new)
    }
}

/// The invariants and length limits of the fields below `prefix`.
fn column_checks(all: &[Field], prefix: &[usize], checks: &mut Vec<Check>) -> Result<()> {
    let fields = if prefix.is_empty() {
        all
    } else {
        schema::field_at(all, prefix).children()
    };
    for (at, field) in fields.iter().enumerate() {
        let path = [prefix, &[at]].concat();
        let name = || {
            schema::fields_along(all, &path)
                .iter()
                .map(|it| schema::backtick(&it.name))
                .collect::<Vec<_>>()
                .join(".")
        };
        if let Some(json) = field.text(schema::INVARIANTS) {
            let parsed: serde_json::Value = serde_json::from_str(json).unwrap_or_default();
            let sql = parsed["expression"]["expression"].as_str().ok_or_else(|| {
                err!(
                    Unsupported,
                    "the invariant of {} is not an expression",
                    name()
                )
            })?;
            checks.push(Check::new(
                format!("the invariant of {}", name()),
                sql,
                all,
            )?);
        }
        let limit = field.text(schema::CHAR_TYPE).and_then(|it| {
            it.strip_suffix(')')?
                .split_once("char(")?
                .1
                .parse::<u32>()
                .ok()
        });
        if let Some(limit) = limit.filter(|_| field.data_type == DataType::String) {
            checks.push(Check::new(
                format!("the length limit of {}", name()),
                &format!("{0} IS NULL OR length({0}) <= {limit}", name()),
                all,
            )?);
        }
        column_checks(all, &path, checks)?;
    }
    Ok(())
}

fn next_identities(field: &Field, last: &mut Option<i64>, count: usize) -> Result<ArrayRef> {
    let [start, step] = [schema::IDENTITY_START, schema::IDENTITY_STEP]
        .map(|key| i128::from(field.number(key).unwrap_or(1)));
    if step == 0 {
        bail!(
            Corrupt,
            "the identity column `{}` has a step of 0",
            field.name
        );
    }
    // The mark need not lie on the sequence, if it was taken from explicit values.
    let taken = last.map_or(0, |last| {
        (((i128::from(last) - start) * step.signum()).div_euclid(step.abs()) + 1).max(0)
    });
    let values: Option<Vec<i64>> = (taken..)
        .take(count)
        .map(|nth| i64::try_from(start + nth * step).ok())
        .collect();
    let values = values.ok_or_else(|| {
        err!(
            InvalidInput,
            "the identity column `{}` has run out of values",
            field.name
        )
    })?;
    *last = values.last().copied().or(*last);
    Ok(Arc::new(Int64Array::from(values)))
}

/// The log cannot tell an empty partition value from NULL, so constraints must see it as NULL too.
fn empty_as_null(array: &ArrayRef) -> Result<ArrayRef> {
    let offsets = array
        .as_string_opt::<i32>()
        .map(|it| it.offsets())
        .or_else(|| array.as_binary_opt::<i32>().map(|it| it.offsets()));
    with_nulls(
        array,
        offsets
            .map(|offsets| {
                offsets
                    .lengths()
                    .map(|length| length > 0)
                    .collect::<NullBuffer>()
            })
            .as_ref(),
    )
}

/// Looks for a NULL where the type forbids one, among the `present` rows. The error is the path to it.
fn check_nulls(
    array: &ArrayRef,
    data_type: &DataType,
    nullable: bool,
    present: &BooleanBuffer,
) -> Result<(), String> {
    let is_strict = |inner: &DataType| match inner {
        DataType::Struct(fields) => fields.iter().any(|field| !field.nullable),
        DataType::Array { contains_null, .. } | DataType::Map { contains_null, .. } => {
            !contains_null
        }
        _ => false,
    };
    if nullable && !data_type.any(&is_strict) {
        return Ok(());
    }
    let filled = present & &validity(array);
    if !nullable && filled != *present {
        return Err(String::new());
    }
    let items =
        |offsets: &[i32], values: &ArrayRef, inner: &DataType, nullable: bool, step: &str| {
            let mut used = arrow::array::BooleanBufferBuilder::new(values.len());
            used.append_n(offsets[0] as usize, false);
            offsets
                .windows(2)
                .zip(&filled)
                .for_each(|(span, filled)| used.append_n((span[1] - span[0]) as usize, filled));
            used.append_n(values.len() - used.len(), false);
            check_nulls(values, inner, nullable, &used.finish())
                .map_err(|rest| format!(".{step}{rest}"))
        };
    match data_type {
        DataType::Struct(fields) => {
            fields
                .iter()
                .zip(array.as_struct().columns())
                .try_for_each(|(field, child)| {
                    check_nulls(child, &field.data_type, field.nullable, &filled)
                        .map_err(|rest| format!(".{}{rest}", field.name))
                })
        }
        DataType::Array {
            element,
            contains_null,
        } => {
            let list = array.as_list::<i32>();
            items(
                list.value_offsets(),
                list.values(),
                element,
                *contains_null,
                "element",
            )
        }
        DataType::Map {
            key,
            value,
            contains_null,
        } => {
            let map = array.as_map();
            items(map.value_offsets(), map.keys(), key, false, "key")?;
            items(
                map.value_offsets(),
                map.values(),
                value,
                *contains_null,
                "value",
            )
        }
        _ => Ok(()),
    }
}
