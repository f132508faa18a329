//! The SET list of an UPDATE or of a merge clause, and the values of a merge's INSERT.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, StructArray, new_null_array};
use arrow::buffer::NullBuffer;

use crate::batch::rows::{Rows, struct_field, validity, with_nulls};
use crate::error::{Context, Result, bail};
use crate::expr::bind::Scope;
use crate::expr::bound::BoundExpr;
use crate::expr::builder::Expr;
use crate::protocol::metadata_column::MetadataColumn;
use crate::protocol::schema::{self, ColumnPath, DataType, Field};
use crate::write::rules::RowRules;

/// `column = value`, as the caller gave it.
#[derive(Debug, Clone)]
pub struct SetItem {
    pub column: String,
    pub value: Expr,
}

/// A column or nested field, and a value that already has its type.
pub struct BoundSetItem {
    pub path: ColumnPath,
    pub value: BoundExpr,
}

/// Builds updated or inserted rows that satisfy the table's rules.
pub struct Assignments {
    pub rules: Arc<RowRules>,
    items: Vec<BoundSetItem>,
    /// The columns that the table computes anew in an update.
    recomputed: Vec<usize>,
    /// The structs of which `items` set some fields, each with the struct that those come from.
    partial_structs: Vec<BoundSetItem>,
}

impl Assignments {
    /// `scope` is what the values may read.
    pub fn bind(rules: &Arc<RowRules>, scope: &Scope<'_>, items: &[SetItem]) -> Result<Self> {
        let mut bound = Vec::with_capacity(items.len());
        let mut defaulted = Vec::new();
        for item in items {
            let path = resolve_column(&rules.config.fields, scope, &item.column)?;
            let sql = item.value.sql().trim();
            let value = match path[..] {
                [column] if sql.eq_ignore_ascii_case("default") => {
                    if rules.is_computed(column) {
                        defaulted.push(column);
                        continue;
                    }
                    rules.default_of(column)?
                }
                _ => cast_for_storage(scope.bind_value(sql)?, &rules.config.field(&path).data_type)
                    .context(|| format!("cannot set {}", item.column))?,
            };
            bound.push(BoundSetItem { path, value });
        }
        if let Some(item) = bound.iter().find(|item| defaulted.contains(&item.path[0])) {
            let name = schema::display_path(&rules.config.fields, &item.path);
            bail!(InvalidInput, "{name} is set twice");
        }
        Ok(Self {
            recomputed: dependent_columns(rules, &bound, &defaulted),
            ..Self::new(rules, bound)?
        })
    }

    /// Fails if an update would have to hand out identity values, as only an insert does.
    pub fn check_update(&self) -> Result<()> {
        for &column in &self.recomputed {
            let field = &self.rules.config.fields[column];
            if field.is_identity() {
                bail!(
                    InvalidInput,
                    "an update cannot set the identity column `{}` to DEFAULT",
                    field.name
                );
            }
        }
        Ok(())
    }

    /// Has an update leave these structs NULL where they are, and their sources are too. Inner
    /// structs must come first.
    pub fn keeping_null_structs(self, partial_structs: Vec<BoundSetItem>) -> Self {
        Self {
            partial_structs,
            ..self
        }
    }

    /// Fails if two items overlap, or one sets a column that only the table may fill.
    pub fn new(rules: &Arc<RowRules>, items: Vec<BoundSetItem>) -> Result<Self> {
        for (index, BoundSetItem { path, .. }) in items.iter().enumerate() {
            rules.check_explicit(path[0])?;
            let overlaps = items[..index]
                .iter()
                .any(|earlier| overlap(&earlier.path, path));
            if overlaps {
                let name = schema::display_path(&rules.config.fields, path);
                bail!(InvalidInput, "{name} is set twice");
            }
        }
        Ok(Self {
            rules: rules.clone(),
            recomputed: dependent_columns(rules, &items, &[]),
            partial_structs: Vec::new(),
            items,
        })
    }

    fn replaces_whole(&self, column: usize) -> bool {
        self.items.iter().any(|item| item.path == [column])
    }

    /// Whether a column may differ in an updated row.
    pub fn may_change(&self, column: usize) -> bool {
        self.recomputed.contains(&column) || self.items.iter().any(|item| item.path[0] == column)
    }

    /// The columns that the values read.
    pub fn input_columns(&self) -> impl Iterator<Item = usize> {
        self.items.iter().flat_map(|item| item.value.columns())
    }

    /// The columns of the old row that an updated row keeps, in whole or in part.
    pub fn kept_columns(&self) -> Vec<usize> {
        let config = &self.rules.config;
        let kept = (0..config.fields.len())
            .filter(|&column| !self.replaces_whole(column) && !self.recomputed.contains(&column));
        // An updated row keeps its row id, but not its row commit version.
        let row_id = MetadataColumn::row_tracking_positions(config)
            .into_iter()
            .next();
        kept.chain(row_id).collect()
    }

    /// The updated rows, complete and checked. Every value is computed from the old row.
    pub fn update(&self, old: &Rows) -> Result<Rows> {
        let mut rows = self.assign(old, old.project(&self.kept_columns()))?;
        for BoundSetItem { path, value } in &self.partial_structs {
            let is_valid = &validity(&old.nested_column(path)?) | &validity(&value.evaluate(old)?);
            let nulls = NullBuffer::new(is_valid);
            let value = with_nulls(&rows.nested_column(path)?, Some(&nulls))?;
            rows.set(
                path[0],
                with_field(rows.column(path[0])?, &path[1..], value)?,
            );
        }
        let untouched: Vec<_> = (0..self.rules.config.fields.len())
            .filter(|&column| !self.may_change(column))
            .collect();
        self.rules.complete_updated(rows, &untouched)
    }

    /// New rows, with a default or NULL in each column that is not set.
    pub fn insert(&self, source: &Rows) -> Result<Rows> {
        let rows = self.assign(source, Rows::without_columns(source.len))?;
        self.rules.complete(rows)
    }

    /// Evaluates the values on `input`, and stores them in `output`.
    fn assign(&self, input: &Rows, mut output: Rows) -> Result<Rows> {
        let fields = &self.rules.config.fields;
        for BoundSetItem { path, value } in &self.items {
            let value = value
                .evaluate(input)
                .context(|| format!("cannot set {}", schema::display_path(fields, path)))?;
            let column = path[0];
            let nested_path = &path[1..];
            if nested_path.is_empty() {
                output.set(column, value);
                continue;
            }
            let parent = match output.get(column) {
                Some(parent) => parent.clone(),
                None => new_null_array(&fields[column].data_type.to_arrow(), input.len),
            };
            output.set(column, with_field(&parent, nested_path, value)?);
        }
        Ok(output)
    }
}

/// The `defaulted` columns, and the generated columns that read those or what `items` set.
///
/// The others keep their values, which another writer may have computed in its own time zone.
fn dependent_columns(rules: &RowRules, items: &[BoundSetItem], defaulted: &[usize]) -> Vec<usize> {
    let mut changed: Vec<ColumnPath> = items.iter().map(|item| item.path.clone()).collect();
    changed.extend(defaulted.iter().map(|&column| vec![column]));
    let mut dependent = defaulted.to_vec();
    for column in 0..rules.config.fields.len() {
        let Some(expression) = rules.generation_expression(column) else {
            continue;
        };
        let is_changed = |source: &ColumnPath| changed.iter().any(|path| overlap(path, source));
        if expression.paths().into_iter().any(is_changed) {
            changed.push(vec![column]);
            dependent.push(column);
        }
    }
    dependent
}

/// Whether one path is the other, or lies inside it.
fn overlap(a: &[usize], b: &[usize]) -> bool {
    a.starts_with(b) || b.starts_with(a)
}

/// SQL lets the column be qualified by the table's alias.
fn resolve_column(fields: &[Field], scope: &Scope<'_>, name: &str) -> Result<ColumnPath> {
    let unqualified = schema::resolve_name(fields, name);
    if unqualified.is_err()
        && let Some((alias, rest)) = schema::split_name(name).split_first()
        && !rest.is_empty()
        && scope.is_target(alias)
    {
        return schema::resolve(fields, rest);
    }
    unqualified
}

/// A number is stored as a boolean or a time, or the other way round, only by an explicit CAST.
fn cast_for_storage(value: BoundExpr, column_type: &DataType) -> Result<BoundExpr> {
    if needs_explicit_cast(&value.data_type, column_type)
        || needs_explicit_cast(column_type, &value.data_type)
    {
        bail!(
            InvalidInput,
            "a value of type {} cannot be stored as {column_type} without a CAST",
            value.data_type
        );
    }
    value.cast_to(column_type)
}

fn needs_explicit_cast(number: &DataType, other: &DataType) -> bool {
    number.is_numeric() && (other.is_temporal() || *other == DataType::Boolean)
}

/// `parent` with the field at `path` replaced. A NULL struct becomes one whose other fields are
/// NULL.
fn with_field(parent: &ArrayRef, path: &[usize], value: ArrayRef) -> Result<ArrayRef> {
    let Some((&index, rest)) = path.split_first() else {
        return Ok(value);
    };
    let fields = parent.as_struct().fields();
    let mut children = (0..fields.len())
        .map(|child| struct_field(parent, child))
        .collect::<Result<Vec<_>>>()?;
    children[index] = with_field(&children[index], rest, value)?;
    let rebuilt = StructArray::try_new(fields.clone(), children, None)?;
    Ok(Arc::new(rebuilt))
}
