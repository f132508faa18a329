//! Evaluates bound expressions on Arrow arrays.
//!
//! AND, OR, CASE and COALESCE short-circuit row by row: an argument cannot fail on a row that does
//! not need it.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, Scalar, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::kernels::comparison::{ilike, like};
use arrow::compute::{and_kleene, not, or_kleene};

use super::bound::{BoundExpr, Op};
use super::compare::compare;
use super::conform::{conform, rename_fields};
use super::lists::{check_size, size_of_rows};
use super::{higher_order, recurse};
use crate::batch::rows::{Rows, expand_by_mask, if_else, is_true, repeat, struct_field, validity};
use crate::error::{Result, bail};

impl BoundExpr {
    /// The value for each of `rows`.
    pub fn evaluate(&self, rows: &Rows) -> Result<ArrayRef> {
        recurse(|| match &self.op {
            Op::Literal(value) => {
                check_size(size_of_rows(value, 0..1).saturating_mul(rows.len))?;
                repeat(value, rows.len)
            }
            Op::Column(path) => rows.nested_column(path),
            Op::And | Op::Or => self.evaluate_and_or(rows),
            Op::Case => self.evaluate_case(rows),
            Op::Coalesce => self.evaluate_coalesce(rows),
            _ => self.apply(&self.evaluate_args(rows)?, rows.len),
        })
    }

    /// The rows for which a predicate is TRUE.
    pub fn select(&self, rows: &Rows) -> Result<BooleanBuffer> {
        Ok(is_true(self.evaluate(rows)?.as_boolean()))
    }

    /// The value for each of the `needed` rows. The other rows get any value, and cannot cause an
    /// error.
    pub fn evaluate_where(&self, rows: &Rows, needed: &BooleanBuffer) -> Result<ArrayRef> {
        // One operation on columns and constants costs less than filtering the rows for it.
        let is_shallow = self.args.iter().all(|arg| arg.args.is_empty());
        if is_shallow && let Ok(all_values) = self.evaluate(rows) {
            return Ok(all_values);
        }
        match needed.count_set_bits() {
            count if count == rows.len => self.evaluate(rows),
            0 => Ok(self.all_null(rows.len)),
            _ => {
                let values = self.evaluate(&rows.project(&self.columns()).filter(needed)?)?;
                expand_by_mask(&values, needed)
            }
        }
    }

    /// Applies an operator that always needs all of its arguments to their values.
    pub(super) fn apply(&self, args: &[ArrayRef], len: usize) -> Result<ArrayRef> {
        Ok(match (&self.op, args) {
            (Op::Field(position), [parent]) => struct_field(parent, *position)?,
            (Op::Cast(mode), [value]) => {
                conform(value, &self.data_type, mode.in_zone(self.time_zone))?
            }
            (Op::RenameFields, [value]) => rename_fields(value, &self.data_type.to_arrow())?,
            (Op::Compare(comparison), [left, right]) => {
                Arc::new(compare(*comparison, left, right)?)
            }
            (Op::In(set), [value]) => Arc::new(set.contains(value)?),
            (Op::Like { ignore_case }, [text, pattern]) => {
                let kernel = if *ignore_case { ilike } else { like };
                if pattern.len() == 1 {
                    Arc::new(kernel(text, &Scalar::new(pattern))?)
                } else {
                    Arc::new(kernel(text, pattern)?)
                }
            }
            (Op::IsNull, [value]) => Arc::new(BooleanArray::new(!&validity(value), None)),
            (Op::Not, [value]) => Arc::new(not(value.as_boolean())?),
            (Op::Arithmetic(op), [left, right]) => op.apply(left, right, &self.data_type)?,
            (Op::Call(function), _) => {
                function.apply(args, len, &self.data_type, self.time_zone)?
            }
            (Op::HigherOrder(function, bodies), _) => {
                higher_order::apply(*function, bodies, args, &self.data_type)?
            }
            (op, _) => bail!(InvalidInput, "{op:?} cannot take {} arguments", args.len()),
        })
    }

    fn evaluate_args(&self, rows: &Rows) -> Result<Vec<ArrayRef>> {
        // These kernels take a constant right side as a scalar, which saves repeating it for each
        // row.
        let takes_scalar = matches!(self.op, Op::Compare(_) | Op::Like { .. });
        let mut values = Vec::with_capacity(self.args.len());
        for (index, arg) in self.args.iter().enumerate() {
            values.push(match arg.as_literal() {
                Some(constant) if takes_scalar && index == 1 => constant.clone(),
                _ => arg.evaluate(rows)?,
            });
        }
        Ok(values)
    }

    /// A term is needed only for the rows that earlier terms left undecided, so
    /// `x != 0 AND 1 / x > 2` works.
    fn evaluate_and_or(&self, rows: &Rows) -> Result<ArrayRef> {
        let is_and = matches!(self.op, Op::And);
        let mut result = BooleanArray::new(BooleanBuffer::collect_bool(rows.len, |_| is_and), None);
        for term in &self.args {
            let decided = if is_and {
                is_true(&not(&result)?)
            } else {
                is_true(&result)
            };
            if decided.count_set_bits() == rows.len {
                break;
            }
            let value = term.evaluate_where(rows, &!&decided)?;
            result = if is_and {
                and_kleene(&result, value.as_boolean())?
            } else {
                or_kleene(&result, value.as_boolean())?
            };
        }
        Ok(Arc::new(result))
    }

    fn evaluate_case(&self, rows: &Rows) -> Result<ArrayRef> {
        let mut result = self.all_null(rows.len);
        let mut undecided = BooleanBuffer::new_set(rows.len);
        let (branches, otherwise) = self.args.as_chunks::<2>();
        for [condition, value] in branches {
            let holds = is_true(condition.evaluate_where(rows, &undecided)?.as_boolean());
            let taken = &undecided & &holds;
            result = if_else(&taken, &value.evaluate_where(rows, &taken)?, &result)?;
            undecided = &undecided & &!&taken;
        }
        if let [value] = otherwise {
            let values = value.evaluate_where(rows, &undecided)?;
            result = if_else(&undecided, &values, &result)?;
        }
        Ok(result)
    }

    fn evaluate_coalesce(&self, rows: &Rows) -> Result<ArrayRef> {
        let mut result = self.all_null(rows.len);
        let mut undecided = BooleanBuffer::new_set(rows.len);
        for arg in &self.args {
            let values = arg.evaluate_where(rows, &undecided)?;
            let taken = &undecided & &validity(&values);
            result = if_else(&taken, &values, &result)?;
            undecided = &undecided & &!&taken;
        }
        Ok(result)
    }

    fn all_null(&self, len: usize) -> ArrayRef {
        new_null_array(&self.data_type.to_arrow(), len)
    }
}
