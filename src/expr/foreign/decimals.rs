//! Decimals and integers with more digits than Delta's 38, narrowed without rounding.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Decimal128Array, Decimal256Array, StringArray};
use arrow::datatypes::{
    DataType as ArrowType, Decimal32Type, Decimal64Type, Decimal128Type, Field as ArrowField, i256,
};

use crate::error::{Result, bail};
use crate::protocol::extensions;
use crate::protocol::schema::{DataType, MAX_DECIMAL_PRECISION};

const MAX_DIGITS: u8 = MAX_DECIMAL_PRECISION as u8;
/// The scale through which a value reaches a float, which holds fewer digits than either side has.
const FLOAT_SCALE: u8 = 18;

/// Whether a type is a decimal with values that no Delta decimal holds.
pub fn is_wide_decimal(data_type: &ArrowType) -> bool {
    match data_type {
        ArrowType::Decimal32(precision, scale)
        | ArrowType::Decimal64(precision, scale)
        | ArrowType::Decimal128(precision, scale)
        | ArrowType::Decimal256(precision, scale) => {
            let scale = i16::from(*scale);
            i16::from(*precision).max(scale) - scale.min(0) > MAX_DIGITS.into()
        }
        _ => false,
    }
}

/// Exact numbers of any width.
pub struct WideDecimals {
    unscaled: Decimal256Array,
    scale: i8,
}

impl WideDecimals {
    /// `None` unless the field is a decimal or a 128-bit integer.
    pub fn of(field: &ArrowField, array: &ArrayRef) -> Option<Self> {
        let widen = i256::from_i128;
        let (unscaled, scale) = match array.data_type() {
            ArrowType::Decimal32(_, scale) => {
                let values = array.as_primitive::<Decimal32Type>();
                (values.unary(|value| widen(value.into())), *scale)
            }
            ArrowType::Decimal64(_, scale) => {
                let values = array.as_primitive::<Decimal64Type>();
                (values.unary(|value| widen(value.into())), *scale)
            }
            ArrowType::Decimal128(_, scale) => {
                (array.as_primitive::<Decimal128Type>().unary(widen), *scale)
            }
            ArrowType::Decimal256(_, scale) => (array.as_primitive().clone(), *scale),
            ArrowType::FixedSizeBinary(16) => {
                let decode: fn([u8; 16]) -> i256 = match field.extension_type_name()? {
                    extensions::INT128 => |bytes| i256::from_i128(i128::from_le_bytes(bytes)),
                    extensions::UINT128 => |bytes| i256::from_parts(u128::from_le_bytes(bytes), 0),
                    _ => return None,
                };
                let values = array.as_fixed_size_binary().iter();
                let values = values.map(|bytes| bytes?.try_into().ok().map(decode));
                (values.collect(), 0)
            }
            _ => return None,
        };
        Some(Self { unscaled, scale })
    }

    /// The values as text if that is the target, and otherwise as a Delta decimal.
    pub fn convert(&self, target: Option<&DataType>) -> Result<ArrayRef> {
        let own_scale = self.scale.max(0).unsigned_abs().min(MAX_DIGITS);
        match target {
            Some(DataType::String) => {
                let values = self.unscaled.iter();
                let texts: StringArray = values.map(|value| Some(self.text(value?))).collect();
                Ok(Arc::new(texts))
            }
            Some(DataType::Decimal(precision, scale)) => self.narrow(*precision, *scale),
            Some(target) if target.is_integer() => self.narrow(MAX_DIGITS, 0),
            Some(target) if target.is_float() => {
                self.narrow(MAX_DIGITS, own_scale.min(FLOAT_SCALE))
            }
            _ => self.narrow(MAX_DIGITS, own_scale),
        }
    }

    fn narrow(&self, precision: u8, scale: u8) -> Result<ArrayRef> {
        let limit = 10u128.saturating_pow(precision.into());
        let shift = i32::from(scale) - i32::from(self.scale);
        let factor = i256::from_i128(10).checked_pow(shift.unsigned_abs());
        let rescale = |value: i256| {
            let rescaled = if value == i256::ZERO {
                value
            } else if shift >= 0 {
                value.checked_mul(factor?)?
            } else if value.checked_rem(factor?)? == i256::ZERO {
                value.checked_div(factor?)?
            } else {
                return None;
            };
            let narrow = rescaled.to_i128()?;
            (narrow.unsigned_abs() < limit).then_some(narrow)
        };
        let narrowed: Decimal128Array = self.unscaled.unary_opt(rescale);
        let is_lost = |row: &usize| narrowed.is_null(*row) && self.unscaled.is_valid(*row);
        if let Some(row) = (0..narrowed.len()).find(is_lost) {
            bail!(
                InvalidInput,
                "{} does not fit the type decimal({precision},{scale}), and Delta's decimals have \
                 at most {MAX_DIGITS} digits; another scale or a string may hold it",
                self.text(self.unscaled.value(row))
            );
        }
        let narrowed = narrowed.with_precision_and_scale(precision, scale as i8)?;
        Ok(Arc::new(narrowed))
    }

    /// Arrow's own formatting cuts off the digits beyond the type's precision.
    fn text(&self, unscaled: i256) -> String {
        let signed = unscaled.to_string();
        let places = usize::from(self.scale.unsigned_abs());
        if self.scale <= 0 {
            let zeros = if unscaled == i256::ZERO { 0 } else { places };
            return signed + &"0".repeat(zeros);
        }
        let digits = signed.trim_start_matches('-');
        let sign = &signed[..signed.len() - digits.len()];
        let padded = format!("{digits:0>width$}", width = places + 1);
        let (whole, fraction) = padded.split_at(padded.len() - places);
        format!("{sign}{whole}.{fraction}")
    }
}
