//! The arithmetic operators. Overflow and division by zero are errors.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Decimal128Array};
use arrow::compute::kernels::numeric;
use arrow::compute::try_binary;
use arrow::datatypes::{DECIMAL128_MAX_PRECISION, Decimal128Type, i256};

use super::compare::{Comparison, compare};
use crate::batch::rows::{is_true, validity};
use crate::error::{Result, bail, err};
use crate::protocol::schema::DataType;
use crate::protocol::text;

/// The fraction digits that a decimal result keeps even at the cost of integer digits, as in Spark.
const MIN_ADJUSTED_SCALE: u8 = 6;

/// A binary arithmetic operator.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(feature = "datafusion", derive(serde::Serialize, serde::Deserialize))]
pub enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
}

impl Arithmetic {
    pub fn symbol(self) -> &'static str {
        match self {
            Self::Add => "+",
            Self::Subtract => "-",
            Self::Multiply => "*",
            Self::Divide => "/",
            Self::Remainder => "%",
        }
    }

    /// The result type for two decimals, each given as precision and scale.
    ///
    /// Past the maximum precision, fraction digits give way to integer digits.
    pub fn decimal_type(self, (p1, s1): (u8, u8), (p2, s2): (u8, u8)) -> DataType {
        let (integer_digits, scale) = match self {
            Self::Add | Self::Subtract => ((p1 - s1).max(p2 - s2) + 1, s1.max(s2)),
            Self::Multiply => (p1 - s1 + p2 - s2 + 1, s1 + s2),
            Self::Divide => (p1 - s1 + s2, (s1 + p2 + 1).max(MIN_ADJUSTED_SCALE)),
            Self::Remainder => ((p1 - s1).min(p2 - s2), s1.max(s2)),
        };
        let precision = integer_digits + scale;
        if precision <= DECIMAL128_MAX_PRECISION {
            return DataType::Decimal(precision.max(1), scale);
        }
        let spare_digits = DECIMAL128_MAX_PRECISION.saturating_sub(integer_digits);
        let adjusted_scale = spare_digits.max(scale.min(MIN_ADJUSTED_SCALE));
        DataType::Decimal(DECIMAL128_MAX_PRECISION, adjusted_scale)
    }

    /// Applies the operator to two arrays of the type `result`, or to decimals of any precision and
    /// scale.
    pub fn apply(self, left: &ArrayRef, right: &ArrayRef, result: &DataType) -> Result<ArrayRef> {
        if let DataType::Decimal(precision, scale) = *result {
            let array = self.apply_to_decimals(
                left.as_primitive(),
                right.as_primitive(),
                precision,
                scale,
            )?;
            return Ok(Arc::new(array.with_data_type(result.to_arrow())));
        }
        // Arrow's float kernels would give infinity or NaN.
        if self.divides() {
            let is_zero = is_true(&compare(Comparison::Eq, right, &zero(result))?);
            if (&is_zero & &validity(left)).count_set_bits() > 0 {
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

    fn divides(self) -> bool {
        matches!(self, Self::Divide | Self::Remainder)
    }

    fn apply_to_decimals(
        self,
        left: &Decimal128Array,
        right: &Decimal128Array,
        precision: u8,
        scale: u8,
    ) -> Result<Decimal128Array> {
        let scales = DecimalScales {
            left: left.scale().into(),
            right: right.scale().into(),
            result: scale.into(),
        };
        let limit = 10u128.pow(precision.into());
        let factors = self.exact_factors(scales);
        let array = try_binary::<_, _, _, Decimal128Type>(left, right, |a: i128, b: i128| {
            if b == 0 && self.divides() {
                return Err(err!(InvalidInput, "division by zero").into());
            }
            let value = factors
                .and_then(|factors| self.apply_exactly(a, b, factors))
                .or_else(|| {
                    self.apply_to_unscaled(i256::from_i128(a), i256::from_i128(b), scales)?
                        .to_i128()
                });
            match value {
                Some(value) if value.unsigned_abs() < limit => Ok(value),
                _ => Err(err!(
                    InvalidInput,
                    "the result does not fit a decimal({precision},{scale})"
                )
                .into()),
            }
        })?;
        Ok(array)
    }

    /// What each operand is multiplied by, if the result then needs no rounding.
    fn exact_factors(self, scales: DecimalScales) -> Option<[i128; 2]> {
        let factor = |scale: i32| 10i128.checked_pow((scales.result - scale).try_into().ok()?);
        match self {
            Self::Add | Self::Subtract => Some([factor(scales.left)?, factor(scales.right)?]),
            Self::Multiply => Some([factor(scales.left + scales.right)?, 1]),
            Self::Divide | Self::Remainder => None,
        }
    }

    /// The common case, which 128 bits hold. `None` if they do not.
    #[inline]
    fn apply_exactly(self, left: i128, right: i128, factors: [i128; 2]) -> Option<i128> {
        let left = left.checked_mul(factors[0])?;
        let right = right.checked_mul(factors[1])?;
        match self {
            Self::Add => left.checked_add(right),
            Self::Subtract => left.checked_sub(right),
            Self::Multiply => left.checked_mul(right),
            Self::Divide | Self::Remainder => None,
        }
    }

    /// Computes in 256 bits, so that the result is rounded only once. `None` on overflow.
    #[inline]
    fn apply_to_unscaled(self, left: i256, right: i256, scales: DecimalScales) -> Option<i256> {
        match self {
            Self::Multiply => {
                let product = left.checked_mul(right)?;
                rescale(product, scales.result - scales.left - scales.right)
            }
            Self::Divide => {
                let shift = scales.result + scales.right - scales.left;
                let dividend = rescale(left, shift.max(0))?;
                let divisor = rescale(right, (-shift).max(0))?;
                divide_half_up(dividend, divisor)
            }
            Self::Add | Self::Subtract | Self::Remainder => {
                let common_scale = scales.left.max(scales.right);
                let left = rescale(left, common_scale - scales.left)?;
                let right = rescale(right, common_scale - scales.right)?;
                let value = match self {
                    Self::Add => left.checked_add(right),
                    Self::Subtract => left.checked_sub(right),
                    _ => left.checked_rem(right),
                };
                rescale(value?, scales.result - common_scale)
            }
        }
    }
}

#[derive(Clone, Copy)]
struct DecimalScales {
    left: i32,
    right: i32,
    result: i32,
}

/// Zero in a numeric type, as an array of one row.
pub fn zero(data_type: &DataType) -> ArrayRef {
    text::parse_or_null([Some("0")].into_iter(), data_type)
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

/// Divides, rounding a half away from zero.
fn divide_half_up(dividend: i256, divisor: i256) -> Option<i256> {
    let quotient = dividend.checked_div(divisor)?;
    let remainder = dividend.checked_rem(divisor)?.checked_abs()?;
    let is_half_or_more = remainder >= divisor.checked_abs()?.checked_sub(remainder)?;
    if is_half_or_more {
        quotient.checked_add(dividend.signum().checked_mul(divisor.signum())?)
    } else {
        Some(quotient)
    }
}
