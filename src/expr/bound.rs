//! An expression whose names are resolved and whose types agree.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, Int64Array, StringArray, new_null_array};

use super::arithmetic::Arithmetic;
use super::compare::{Comparison, ValueSet};
use super::conform::{CastMode, conform};
use super::functions::Function;
use crate::batch::rows::Rows;
use crate::error::Result;
use crate::protocol::schema::{ColumnPath, DataType};

#[derive(Debug, Clone)]
pub struct BoundExpr {
    pub op: Op,
    pub args: Vec<BoundExpr>,
    pub data_type: DataType,
}

#[derive(Debug, Clone)]
pub enum Op {
    /// An array of one value.
    Literal(ArrayRef),
    Column(ColumnPath),
    Field(usize),
    Cast(CastMode),
    Compare(Comparison),
    In(Arc<ValueSet>),
    Like {
        ignore_case: bool,
    },
    IsNull,
    Not,
    And,
    Or,
    Arithmetic(Arithmetic),
    /// Conditions and results in turn, then the ELSE result.
    Case,
    Coalesce,
    Call(&'static Function),
}

impl BoundExpr {
    /// A node over `args`, folded if they are all constants. A failure waits until a row needs the value.
    pub fn new(op: Op, args: Vec<Self>, data_type: DataType) -> Self {
        let node = Self {
            op,
            args,
            data_type,
        };
        let is_constant = !matches!(node.op, Op::Column(_))
            && node.args.iter().all(|arg| arg.as_literal().is_some());
        match is_constant.then(|| node.evaluate(&Rows::without_columns(1))) {
            Some(Ok(value)) => Self::literal(value, node.data_type),
            _ => node,
        }
    }

    pub fn predicate(op: Op, args: Vec<Self>) -> Self {
        Self::new(op, args, DataType::Boolean)
    }

    pub fn literal(value: ArrayRef, data_type: DataType) -> Self {
        Self {
            op: Op::Literal(value),
            args: Vec::new(),
            data_type,
        }
    }

    pub fn column(path: ColumnPath, data_type: DataType) -> Self {
        Self {
            op: Op::Column(path),
            args: Vec::new(),
            data_type,
        }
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

    pub fn all(mut terms: Vec<Self>) -> Self {
        terms.retain(|term| !term.is_true());
        if terms.len() == 1 {
            terms.remove(0)
        } else {
            Self::predicate(Op::And, terms)
        }
    }

    pub fn any(mut terms: Vec<Self>) -> Self {
        if terms.len() == 1 {
            terms.remove(0)
        } else {
            Self::predicate(Op::Or, terms)
        }
    }

    pub fn is_true(&self) -> bool {
        self.as_literal()
            .and_then(|value| value.as_boolean_opt())
            .is_some_and(|value| value.true_count() == 1)
    }

    pub fn as_literal(&self) -> Option<&ArrayRef> {
        if let Op::Literal(value) = &self.op {
            Some(value)
        } else {
            None
        }
    }

    pub fn as_text(&self) -> Option<&str> {
        self.as_literal()?.as_string_opt::<i32>()?.iter().next()?
    }

    pub fn as_column(&self) -> Option<&ColumnPath> {
        if let Op::Column(path) = &self.op {
            Some(path)
        } else {
            None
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

    /// This as another type. A constant is converted at once, so that a bad one is an error even with no rows.
    pub fn convert(self, to: &DataType, how: CastMode) -> Result<Self> {
        if self.data_type == *to {
            return Ok(self);
        }
        if let Some(value) = self.as_literal() {
            return Ok(Self::literal(conform(value, to, how)?, to.clone()));
        }
        conform(&new_null_array(&self.data_type.to_arrow(), 0), to, how)?;
        Ok(Self {
            op: Op::Cast(how),
            args: vec![self],
            data_type: to.clone(),
        })
    }

    pub fn cast_now(self, to: &DataType) -> Result<Self> {
        self.convert(to, CastMode::Cast)
    }

    pub fn visit<'a>(&'a self, visit: &mut impl FnMut(&'a Self)) {
        visit(self);
        self.args.iter().for_each(|arg| arg.visit(visit));
    }

    /// The columns and nested fields that this reads.
    pub fn paths(&self) -> BTreeSet<&ColumnPath> {
        let mut paths = BTreeSet::new();
        self.visit(&mut |node| paths.extend(node.as_column()));
        paths
    }

    /// The top-level columns that this reads, in order.
    pub fn columns(&self) -> Vec<usize> {
        let mut columns: Vec<_> = self.paths().into_iter().map(|path| path[0]).collect();
        columns.dedup();
        columns
    }

    pub fn reads_only(&self, allowed: &impl Fn(usize) -> bool) -> bool {
        self.as_column().is_none_or(|path| allowed(path[0]))
            && self.args.iter().all(|arg| arg.reads_only(allowed))
    }
}
