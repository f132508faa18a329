//! Evaluates bound expressions on Arrow arrays.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, Scalar, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::kernels::comparison::{ilike, like};
use arrow::compute::{and_kleene, not, or_kleene};

use super::bound::{BoundExpr, Op};
use super::compare::compare;
use super::conform::conform;
use crate::batch::rows::{Rows, choose, is_true, repeat, spread, struct_field, validity};
use crate::error::{Result, bail};

impl BoundExpr {
    pub fn evaluate(&self, rows: &Rows) -> Result<ArrayRef> {
        super::recurse(|| match &self.op {
            Op::Literal(value) => repeat(value, rows.len),
            Op::Column(path) => rows.at_path(path),
            Op::And | Op::Or => self.connective(rows),
            Op::Case | Op::Coalesce => self.first_that_applies(rows),
            op => {
                // Kernels take a constant right side as it is.
                let takes_constant = matches!(op, Op::Compare(_) | Op::Like { .. });
                let argument = |(at, arg): (usize, &Self)| match arg.as_literal() {
                    Some(constant) if takes_constant && at == 1 => Ok(constant.clone()),
                    _ => arg.evaluate(rows),
                };
                self.apply(
                    &self
                        .args
                        .iter()
                        .enumerate()
                        .map(argument)
                        .collect::<Result<Vec<_>>>()?,
                    rows.len,
                )
            }
        })
    }

    /// The rows for which a predicate is TRUE.
    pub fn select(&self, rows: &Rows) -> Result<BooleanBuffer> {
        Ok(is_true(self.evaluate(rows)?.as_boolean()))
    }

    /// Right at the `needed` rows, and anything at the others, where it also cannot fail.
    pub fn evaluate_where(&self, rows: &Rows, needed: &BooleanBuffer) -> Result<ArrayRef> {
        if self.args.iter().all(|arg| arg.args.is_empty())
            && let Ok(everywhere) = self.evaluate(rows)
        {
            return Ok(everywhere);
        }
        match needed.count_set_bits() {
            all if all == rows.len => self.evaluate(rows),
            0 => Ok(new_null_array(&self.data_type.to_arrow(), rows.len)),
            _ => spread(
                &self.evaluate(&rows.only(&self.columns()).filter(needed)?)?,
                needed,
            ),
        }
    }

    /// Applies an operator that always needs all of its arguments.
    pub(super) fn apply(&self, args: &[ArrayRef], len: usize) -> Result<ArrayRef> {
        let boolean = |array: BooleanArray| Arc::new(array) as ArrayRef;
        Ok(match (&self.op, args) {
            (Op::Field(at), [parent]) => struct_field(parent, *at)?,
            (Op::Cast(how), [value]) => conform(value, &self.data_type, *how)?,
            (Op::Compare(how), [left, right]) => boolean(compare(*how, left, right)?),
            (Op::In(set), [value]) => boolean(set.contains(value)?),
            (Op::Like { ignore_case }, [text, pattern]) => {
                let kernel = if *ignore_case { ilike } else { like };
                boolean(if pattern.len() == 1 {
                    kernel(text, &Scalar::new(pattern))?
                } else {
                    kernel(text, pattern)?
                })
            }
            (Op::IsNull, [value]) => boolean(BooleanArray::new(!&validity(value), None)),
            (Op::Not, [value]) => boolean(not(value.as_boolean())?),
            (Op::Arithmetic(op), [left, right]) => op.apply(left, right, &self.data_type)?,
            (Op::Call(function), _) => function.apply(args, len, &self.data_type)?,
            (op, _) => bail!(InvalidInput, "{op:?} cannot take {} arguments", args.len()),
        })
    }

    /// AND and OR. A term is not held to rows that the terms before it have decided, so `x != 0 AND 1 / x > 2` works.
    fn connective(&self, rows: &Rows) -> Result<ArrayRef> {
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

    /// CASE and COALESCE.
    fn first_that_applies(&self, rows: &Rows) -> Result<ArrayRef> {
        let mut result = new_null_array(&self.data_type.to_arrow(), rows.len);
        let mut open = BooleanBuffer::new_set(rows.len);
        let is_case = matches!(self.op, Op::Case);
        for branch in self.args.chunks(if is_case { 2 } else { 1 }) {
            let mut taken = match branch {
                [condition, _] => {
                    &open & &is_true(condition.evaluate_where(rows, &open)?.as_boolean())
                }
                _ => open.clone(),
            };
            let value = branch[branch.len() - 1].evaluate_where(rows, &taken)?;
            if !is_case {
                taken = &taken & &validity(&value);
            }
            result = choose(&taken, &value, &result)?;
            open = &open & &!&taken;
        }
        Ok(result)
    }
}
