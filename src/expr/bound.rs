//! The bound expression tree: names are resolved, types agree, and constants are folded.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, Int64Array, StringArray, new_null_array};
use arrow::datatypes::Int64Type;

use super::arithmetic::Arithmetic;
use super::cast::CastMode;
use super::compare::{Comparison, ValueSet};
use super::conform::conform;
use super::functions::scalar::ScalarFunction;
use crate::batch::rows::Rows;
use crate::error::{Result, bail};
use crate::protocol::schema::{self, ColumnPath, DataType};
use crate::protocol::time_zone::TimeZone;

/// An operation, its arguments and the type of its result.
#[derive(Debug, Clone, PartialEq)]
pub struct BoundExpr {
    pub op: Op,
    pub args: Vec<BoundExpr>,
    pub data_type: DataType,
    /// The zone of this node's casts and calls. Binding gives it to the leaves, and every other
    /// node takes it from its arguments.
    pub time_zone: TimeZone,
}

/// The operation of one node of a [`BoundExpr`].
#[derive(Debug, Clone, PartialEq)]
pub enum Op {
    /// An array of one value.
    Literal(ArrayRef),
    /// A column, or a field nested in one.
    Column(ColumnPath),
    /// The field at this position in a computed struct.
    Field(usize),
    Cast(CastMode),
    /// The same value, with the names that the result's type has for struct fields.
    RenameFields,
    /// Both arguments have one type, and any constant is the second.
    Compare(Comparison),
    In(Arc<ValueSet>),
    /// The text, then the pattern.
    Like {
        ignore_case: bool,
    },
    IsNull,
    Not,
    /// Takes any number of terms, so that long chains stay shallow.
    And,
    /// Takes any number of terms.
    Or,
    Arithmetic(Arithmetic),
    /// Conditions and results in turn, then the ELSE result.
    Case,
    Coalesce,
    Call(&'static ScalarFunction),
    /// A function and the bodies of its lambdas. A body has columns of its own: its parameters,
    /// and from [`MAX_PARAMETERS`] on the arguments that follow the function's own.
    HigherOrder(HigherOrder, Vec<BoundExpr>),
}

/// How many parameters a lambda may have.
pub const MAX_PARAMETERS: usize = 2;

/// A function that takes a lambda.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum HigherOrder {
    Transform,
    Filter,
    Exists,
    ForAll,
    Aggregate,
    /// Its one argument is the two arrays, zipped.
    ZipWith,
    MapFilter,
    TransformKeys,
    TransformValues,
}

impl HigherOrder {
    pub fn from_name(name: &str) -> Option<Self> {
        Some(match name {
            "transform" => Self::Transform,
            "filter" => Self::Filter,
            "exists" => Self::Exists,
            "forall" => Self::ForAll,
            "aggregate" | "reduce" => Self::Aggregate,
            "zip_with" => Self::ZipWith,
            "map_filter" => Self::MapFilter,
            "transform_keys" => Self::TransformKeys,
            "transform_values" => Self::TransformValues,
            _ => return None,
        })
    }

    /// Whether its items are structs, whose two fields are the lambda's parameters.
    pub(super) fn takes_pairs(self) -> bool {
        matches!(
            self,
            Self::ZipWith | Self::MapFilter | Self::TransformKeys | Self::TransformValues
        )
    }
}

impl BoundExpr {
    /// A node over `args`, folded if they are all constants. A failure waits until a row needs the
    /// value.
    pub fn new(op: Op, args: Vec<Self>, data_type: DataType) -> Self {
        // The constants that binding adds by itself are in UTC, whatever the zone.
        let mut zones = args.iter().map(|arg| arg.time_zone);
        let time_zone = zones
            .find(|zone| *zone != TimeZone::UTC)
            .unwrap_or_default();
        let node = Self {
            op,
            args,
            data_type,
            time_zone,
        };
        let is_constant = node.as_column().is_none()
            && node.args.iter().all(Self::is_literal)
            && !node.is_volatile();
        if is_constant && let Ok(value) = node.evaluate(&Rows::without_columns(1)) {
            return Self::literal(value, node.data_type).in_zone(time_zone);
        }
        node
    }

    /// A node with a boolean result.
    pub fn predicate(op: Op, args: Vec<Self>) -> Self {
        Self::new(op, args, DataType::Boolean)
    }

    pub fn literal(value: ArrayRef, data_type: DataType) -> Self {
        Self {
            op: Op::Literal(value),
            args: Vec::new(),
            data_type,
            time_zone: TimeZone::UTC,
        }
    }

    pub fn column(path: ColumnPath, data_type: DataType, time_zone: TimeZone) -> Self {
        Self {
            op: Op::Column(path),
            args: Vec::new(),
            data_type,
            time_zone,
        }
    }

    /// This node in another zone, and with it the nodes that are then built on it.
    pub fn in_zone(self, time_zone: TimeZone) -> Self {
        Self { time_zone, ..self }
    }

    pub fn null(data_type: DataType) -> Self {
        Self::literal(new_null_array(&data_type.to_arrow(), 1), data_type)
    }

    pub fn boolean(value: bool) -> Self {
        Self::literal(Arc::new(BooleanArray::from(vec![value])), DataType::Boolean)
    }

    pub fn long(value: i64) -> Self {
        Self::literal(Arc::new(Int64Array::from(vec![value])), DataType::Long)
    }

    pub fn string(value: &str) -> Self {
        Self::literal(Arc::new(StringArray::from(vec![value])), DataType::String)
    }

    /// The AND of `terms`, which is TRUE if there are none.
    pub fn all(mut terms: Vec<Self>) -> Self {
        terms.retain(|term| !term.is_true());
        if terms.len() == 1 {
            terms.remove(0)
        } else {
            Self::predicate(Op::And, terms)
        }
    }

    /// The OR of `terms`, which is FALSE if there are none.
    pub fn any(mut terms: Vec<Self>) -> Self {
        if terms.len() == 1 {
            terms.remove(0)
        } else {
            Self::predicate(Op::Or, terms)
        }
    }

    /// Whether this is the constant TRUE.
    pub fn is_true(&self) -> bool {
        self.as_literal()
            .and_then(|value| value.as_boolean_opt())
            .is_some_and(|value| value.true_count() == 1)
    }

    pub fn is_literal(&self) -> bool {
        matches!(self.op, Op::Literal(_))
    }

    /// Whether this may give another value each time that it is evaluated.
    pub fn is_volatile(&self) -> bool {
        self.has_volatile_op() || self.args.iter().any(Self::is_volatile)
    }

    fn has_volatile_op(&self) -> bool {
        match &self.op {
            Op::Call(function) => function.is_volatile(),
            Op::HigherOrder(_, bodies) => bodies.iter().any(Self::is_volatile),
            _ => false,
        }
    }

    /// Whether this calls the function with this canonical name.
    pub fn is_call_to(&self, name: &str) -> bool {
        matches!(self.op, Op::Call(function) if function.name() == name)
    }

    /// The value of a constant, as an array of one row.
    pub fn as_literal(&self) -> Option<&ArrayRef> {
        match &self.op {
            Op::Literal(value) => Some(value),
            _ => None,
        }
    }

    /// The value of a string constant that is not NULL.
    pub fn as_text(&self) -> Option<&str> {
        self.as_literal()?.as_string_opt::<i32>()?.iter().next()?
    }

    /// The value of a long constant that is not NULL.
    pub fn as_long(&self) -> Option<i64> {
        let value = self.as_literal()?.as_primitive_opt::<Int64Type>()?;
        value.iter().next()?
    }

    pub fn as_column(&self) -> Option<&ColumnPath> {
        match &self.op {
            Op::Column(path) => Some(path),
            _ => None,
        }
    }

    /// The terms that must all be TRUE for this to be.
    pub fn conjuncts(&self) -> Vec<&Self> {
        if matches!(self.op, Op::And) {
            self.args.iter().flat_map(Self::conjuncts).collect()
        } else {
            vec![self]
        }
    }

    /// This as another type. In the modes of a CAST that is written out, struct fields are paired
    /// by position.
    pub fn convert(self, to: &DataType, mode: CastMode) -> Result<Self> {
        match mode {
            CastMode::Cast | CastMode::TryCast => {
                self.with_field_names_of(to).convert_by_name(to, mode)
            }
            CastMode::Exact | CastMode::Stored(_) => self.convert_by_name(to, mode),
        }
    }

    /// This with its struct fields named as those at the same positions in `model`.
    pub(super) fn with_field_names_of(self, model: &DataType) -> Self {
        let renamed = with_field_names(&self.data_type, model);
        if renamed == self.data_type {
            return self;
        }
        Self::new(Op::RenameFields, vec![self], renamed)
    }

    /// A constant is converted at once, so that a bad one is an error even with no rows.
    fn convert_by_name(self, to: &DataType, mode: CastMode) -> Result<Self> {
        if self.data_type == *to {
            return Ok(self);
        }
        let time_zone = self.time_zone;
        if matches!(mode, CastMode::Cast | CastMode::TryCast)
            && let Some(text) = self.as_text()
            && let Some(value) = super::text_to_time::special_value(text, to, time_zone)
        {
            return Ok(Self::literal(value, to.clone()).in_zone(time_zone));
        }
        if let Some(value) = self.as_literal() {
            let converted = conform(value, to, mode.in_zone(time_zone))?;
            return Ok(Self::literal(converted, to.clone()).in_zone(time_zone));
        }
        // An empty array shows now whether there is any conversion between the types.
        conform(&new_null_array(&self.data_type.to_arrow(), 0), to, mode)?;
        Ok(Self {
            op: Op::Cast(mode),
            args: vec![self],
            data_type: to.clone(),
            time_zone,
        })
    }

    /// This as another type by the rules of SQL's CAST, but with struct fields paired by name, as
    /// an assignment pairs them. An array, a map or a struct does not become a string.
    pub fn cast_to(self, to: &DataType) -> Result<Self> {
        if makes_text_of_nested(&self.data_type, to) {
            bail!(
                InvalidInput,
                "a {} cannot be stored as {to}",
                self.data_type
            );
        }
        self.convert_by_name(to, CastMode::Cast)
    }

    /// Calls `visit` on every node, parents first.
    pub fn visit<'a>(&'a self, visit: &mut impl FnMut(&'a Self)) {
        visit(self);
        for arg in &self.args {
            arg.visit(visit);
        }
    }

    /// The columns and nested fields that this reads.
    pub fn paths(&self) -> BTreeSet<&ColumnPath> {
        let mut paths = BTreeSet::new();
        self.visit(&mut |node| {
            if let Some(path) = node.as_column() {
                paths.insert(path);
            }
        });
        paths
    }

    /// The top-level columns that this reads, in order.
    pub fn columns(&self) -> Vec<usize> {
        let mut columns: Vec<_> = self.paths().into_iter().map(|path| path[0]).collect();
        columns.dedup();
        columns
    }

    /// Whether the `allowed` top-level columns alone decide the value. None decide a random one.
    pub fn reads_only(&self, allowed: &impl Fn(usize) -> bool) -> bool {
        !self.has_volatile_op()
            && self.as_column().is_none_or(|path| allowed(path[0]))
            && self.args.iter().all(|arg| arg.reads_only(allowed))
    }
}

/// Whether a cast would write an array, a map or a struct as a string, at any depth.
fn makes_text_of_nested(from: &DataType, to: &DataType) -> bool {
    use DataType::{Array, Map, String, Struct};
    match (from, to) {
        (Array { .. } | Map { .. } | Struct(_), String) => true,
        (Array { element: from, .. }, Array { element: to, .. }) => makes_text_of_nested(from, to),
        (
            Map { key, value, .. },
            Map {
                key: to_key,
                value: to_value,
                ..
            },
        ) => makes_text_of_nested(key, to_key) || makes_text_of_nested(value, to_value),
        (Struct(from), Struct(to)) => from.iter().enumerate().any(|(index, field)| {
            let paired = to.get(schema::position(to, &field.name).unwrap_or(index));
            paired.is_some_and(|paired| makes_text_of_nested(&field.data_type, &paired.data_type))
        }),
        _ => false,
    }
}

/// `data_type` with the field names of `model`, wherever both have a struct of as many fields.
fn with_field_names(data_type: &DataType, model: &DataType) -> DataType {
    use DataType::{Array, Map, Struct};
    let mut renamed = data_type.clone();
    match (&mut renamed, model) {
        (Struct(fields), Struct(models)) if fields.len() == models.len() => {
            for (field, model) in fields.iter_mut().zip(models) {
                field.name.clone_from(&model.name);
                field.data_type = with_field_names(&field.data_type, &model.data_type);
            }
        }
        (Array { element, .. }, Array { element: model, .. }) => {
            **element = with_field_names(element, model);
        }
        (
            Map { key, value, .. },
            Map {
                key: model_key,
                value: model_value,
                ..
            },
        ) => {
            **key = with_field_names(key, model_key);
            **value = with_field_names(value, model_value);
        }
        _ => {}
    }
    renamed
}
