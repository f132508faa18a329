//! The arithmetic operators. Overflow and division by zero are errors.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Decimal128Array};
use arrow::compute::kernels::numeric;
use arrow::compute::try_binary;
use arrow::datatypes::{Decimal128Type, i256};

use super::compare::{Comparison, compare};
use crate::batch::rows::{is_true, validity};
use crate::error::{Result, bail, err};
use crate::protocol::schema::DataType;
use crate::protocol::text;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
}

impl Arithmetic {
    /// The result of combining two decimals. Past 38 digits, fraction digits give way, down to six.
    pub fn decimal_type(self, (p1, s1): (u8, u8), (p2, s2): (u8, u8)) -> DataType {
        let (whole, scale) = match self {
            Self::Add | Self::Subtract => ((p1 - s1).max(p2 - s2) + 1, s1.max(s2)),
            Self::Multiply => (p1 - s1 + p2 - s2 + 1, s1 + s2),
            Self::Divide => (p1 - s1 + s2, (s1 + p2 + 1).max(6)),
            Self::Remainder => ((p1 - s1).min(p2 - s2), s1.max(s2)),
        };
        match whole + scale {
            precision @ ..=38 => DataType::Decimal(precision.max(1), scale),
            _ => DataType::Decimal(38, 38u8.saturating_sub(whole).max(scale.min(6))),
        }
    }

    pub fn apply(self, left: &ArrayRef, right: &ArrayRef, result: &DataType) -> Result<ArrayRef> {
        if let DataType::Decimal(precision, scale) = result {
            let array = self.on_decimals(
                left.as_primitive(),
                right.as_primitive(),
                *precision,
                *scale,
            )?;
            return Ok(Arc::new(array.with_data_type(result.to_arrow())));
        }
        if matches!(self, Self::Divide | Self::Remainder) {
            let zero = text::parse_or_null([Some("0")].into_iter(), result);
            let by_zero = is_true(&compare(Comparison::Eq, right, &zero)?);
            if (&by_zero & &validity(left)).count_set_bits() > 0 {
                bail!(InvalidInput, "division by zero");
            }
        }
        let kernel = match self {
            Self::Add => numeric::add,
            Self::Subtract => numeric::sub,
            Self::Multiply => numeric::mul,
            Self::Divide => numeric::div,
            Self::Remainder => numeric::rem,
        };
        kernel(left, right)
            .map_err(|error| err!(InvalidInput, "the result does not fit a {result} ({error})"))
    }

    fn on_decimals(
        self,
        left: &Decimal128Array,
        right: &Decimal128Array,
        precision: u8,
        scale: u8,
    ) -> Result<Decimal128Array> {
        let (s1, s2, scale) = (
            i32::from(left.scale()),
            i32::from(right.scale()),
            i32::from(scale),
        );
        let limit = 10u128.pow(precision.into());
        let exact = |a: i256, b: i256| match self {
            Self::Multiply => rescale(a.checked_mul(b)?, scale - s1 - s2),
            Self::Divide => divide_half_up(
                rescale(a, (scale + s2 - s1).max(0))?,
                rescale(b, (s1 - s2 - scale).max(0))?,
            ),
            _ => {
                let common = s1.max(s2);
                let (a, b) = (rescale(a, common - s1)?, rescale(b, common - s2)?);
                let value = match self {
                    Self::Add => a.checked_add(b),
                    Self::Subtract => a.checked_sub(b),
                    _ => a.checked_rem(b),
                };
                rescale(value?, scale - common)
            }
        };
        Ok(try_binary::<_, _, _, Decimal128Type>(
            left,
            right,
            |a: i128, b: i128| {
                if b == 0 && matches!(self, Self::Divide | Self::Remainder) {
                    return Err(err!(InvalidInput, "division by zero").into());
                }
                let value = exact(i256::from_i128(a), i256::from_i128(b)).and_then(i256::to_i128);
                let overflow = || {
                    err!(
                        InvalidInput,
                        "the result does not fit a decimal({precision},{scale})"
                    )
                    .into()
                };
                value
                    .filter(|value| value.unsigned_abs() < limit)
                    .ok_or_else(overflow)
            },
        )?)
    }
}

/// Moves the decimal point right by `digits`, or left with rounding half up.
pub fn rescale(value: i256, digits: i32) -> Option<i256> {
    let factor = || i256::from_i128(10).checked_pow(digits.unsigned_abs());
    match digits {
        0 => Some(value),
        1.. => value.checked_mul(factor()?),
        _ => divide_half_up(value, factor()?),
    }
}

fn divide_half_up(value: i256, divisor: i256) -> Option<i256> {
    let (quotient, remainder) = (
        value.checked_div(divisor)?,
        value.checked_rem(divisor)?.checked_abs()?,
    );
    match remainder >= divisor.checked_abs()?.checked_sub(remainder)? {
        true => quotient.checked_add(value.signum().checked_mul(divisor.signum())?),
        false => Some(quotient),
    }
}
