//! The right-hand sides of an UPDATE or of a merge clause.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, StructArray};

use crate::batch::rows::{Rows, struct_field};
use crate::error::{Context, Result, bail};
use crate::expr::bind::Scope;
use crate::expr::bound::BoundExpr;
use crate::expr::builder::Expr;
use crate::protocol::metadata_column::MetadataColumn;
use crate::protocol::schema::DataType;
use crate::protocol::schema::{self, ColumnPath};
use crate::write::rules::RowRules;

pub struct Assignments {
    pub rules: Arc<RowRules>,
    /// Each value already has its column's type.
    values: Vec<(ColumnPath, BoundExpr)>,
}

impl Assignments {
    pub fn bind(
        rules: &Arc<RowRules>,
        scope: &Scope<'_>,
        pairs: &[(String, Expr)],
    ) -> Result<Self> {
        let fields = &rules.table.fields;
        let bind = |(name, value): &(String, Expr)| {
            // SQL lets the column be qualified by the table's alias.
            let path =
                schema::resolve_name(fields, name).or_else(
                    |unknown| match schema::split_name(name).split_first() {
                        Some((alias, rest)) if !rest.is_empty() && scope.is_target(alias) => {
                            schema::resolve(fields, rest)
                        }
                        _ => Err(unknown),
                    },
                )?;
            let bound = match value.sql().trim() {
                sql if sql.eq_ignore_ascii_case("default") && path.len() == 1 => {
                    rules.default_of(path[0])
                }
                sql => stored_as(scope.value(sql)?, &rules.table.field(&path).data_type)
                    .context(|| format!("cannot set {name}"))?,
            };
            Ok((path, bound))
        };
        Self::new(rules, pairs.iter().map(bind).collect::<Result<_>>()?)
    }

    pub fn new(rules: &Arc<RowRules>, values: Vec<(ColumnPath, BoundExpr)>) -> Result<Self> {
        for (at, (path, _)) in values.iter().enumerate() {
            rules.check_explicit(path[0])?;
            if values[..at]
                .iter()
                .any(|(earlier, _)| earlier.starts_with(path) || path.starts_with(earlier))
            {
                bail!(
                    InvalidInput,
                    "{} is set twice",
                    schema::display_path(&rules.table.fields, path)
                );
            }
        }
        Ok(Self {
            rules: rules.clone(),
            values,
        })
    }

    fn replaces(&self, column: usize) -> bool {
        self.values.iter().any(|(path, _)| *path == [column])
    }

    /// Whether a column may differ in an updated row.
    pub fn may_change(&self, column: usize) -> bool {
        self.rules.is_generated(column) || self.values.iter().any(|(path, _)| path[0] == column)
    }

    /// The columns that the values read.
    pub fn inputs(&self) -> impl Iterator<Item = usize> {
        self.values.iter().flat_map(|(_, value)| value.columns())
    }

    /// The columns of the old row that an updated row keeps, in whole or in part.
    pub fn carried(&self) -> Vec<usize> {
        let table = &self.rules.table;
        let kept = (0..table.fields.len())
            .filter(|&column| !self.replaces(column) && !self.rules.is_generated(column));
        // An updated row keeps its id, and takes the version of the commit.
        kept.chain(MetadataColumn::tracking(table).into_iter().take(1))
            .collect()
    }

    /// The updated rows, complete and checked. Every value is computed from the old row.
    pub fn update(&self, old: &Rows) -> Result<Rows> {
        self.assign(old, old.only(&self.carried()))
    }

    /// New rows, with a default or NULL in each column that is not set.
    pub fn insert(&self, source: &Rows) -> Result<Rows> {
        self.assign(source, Rows::without_columns(source.len))
    }

    fn assign(&self, input: &Rows, mut rows: Rows) -> Result<Rows> {
        let fields = &self.rules.table.fields;
        for (path, value) in &self.values {
            let value = value
                .evaluate(input)
                .context(|| format!("cannot set {}", schema::display_path(fields, path)))?;
            let blank =
                || arrow::array::new_null_array(&fields[path[0]].data_type.to_arrow(), input.len);
            let column = match &path[1..] {
                [] => value,
                inner => with_field(
                    &rows.get(path[0]).cloned().unwrap_or_else(blank),
                    inner,
                    value,
                )?,
            };
            rows.set(path[0], column);
        }
        self.rules.complete(rows)
    }
}

/// A number is stored as a boolean or a time, or the other way round, only by an explicit CAST.
fn stored_as(value: BoundExpr, to: &DataType) -> Result<BoundExpr> {
    let is_foreign = |number: &DataType, other: &DataType| {
        number.is_numeric() && (other.is_temporal() || *other == DataType::Boolean)
    };
    if is_foreign(&value.data_type, to) || is_foreign(to, &value.data_type) {
        bail!(
            InvalidInput,
            "a value of type {} cannot be stored as {to} without a CAST",
            value.data_type
        );
    }
    value.cast_now(to)
}

/// `parent` with one field replaced. A NULL struct becomes one whose other fields are NULL.
fn with_field(parent: &ArrayRef, path: &[usize], value: ArrayRef) -> Result<ArrayRef> {
    let Some((&at, rest)) = path.split_first() else {
        return Ok(value);
    };
    let fields = parent.as_struct().fields();
    let mut children = (0..fields.len())
        .map(|child| struct_field(parent, child))
        .collect::<Result<Vec<_>>>()?;
    children[at] = with_field(&children[at], rest, value)?;
    Ok(Arc::new(StructArray::try_new(
        fields.clone(),
        children,
        None,
    )?))
}
