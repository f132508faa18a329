//! The minimum and maximum of a page or a column chunk, as Parquet records them.

use parquet::basic::Type as PhysicalType;
use parquet::data_type::ByteArray;
use parquet::file::statistics::{Statistics, ValueStatistics};

use crate::protocol::stats_write::prefix_upper_bound;

/// Both bounds of a column are always of the same variant, and never NaN.
#[derive(Clone, PartialEq, PartialOrd)]
pub enum BoundValue {
    Integer(i64),
    Float(f64),
    String(String),
}

impl BoundValue {
    /// Its plain encoding, without a string's length.
    pub fn to_bytes(&self, physical: PhysicalType) -> Vec<u8> {
        match (self, physical) {
            (Self::Integer(value), PhysicalType::INT32) => (*value as i32).to_le_bytes().into(),
            (Self::Integer(value), _) => value.to_le_bytes().into(),
            (Self::Float(value), PhysicalType::FLOAT) => (*value as f32).to_le_bytes().into(),
            (Self::Float(value), _) => value.to_le_bytes().into(),
            (Self::String(value), _) => value.as_bytes().into(),
        }
    }
}

#[derive(Clone)]
pub struct MinMax {
    pub min: BoundValue,
    pub max: BoundValue,
}

impl MinMax {
    pub fn integers(min: i64, max: i64) -> Self {
        Self {
            min: BoundValue::Integer(min),
            max: BoundValue::Integer(max),
        }
    }

    /// A bound of zero covers both of its signs.
    pub fn floats(min: f64, max: f64) -> Self {
        Self {
            min: BoundValue::Float(if min == 0.0 { -0.0 } else { min }),
            max: BoundValue::Float(if max == 0.0 { 0.0 } else { max }),
        }
    }

    pub fn strings(min: &str, max: &str) -> Self {
        Self {
            min: BoundValue::String(min.to_owned()),
            max: BoundValue::String(max.to_owned()),
        }
    }

    /// Widens these bounds to cover `other`.
    pub fn include(&mut self, other: Self) {
        if other.min < self.min {
            self.min = other.min;
        }
        if other.max > self.max {
            self.max = other.max;
        }
    }

    /// Whether neither bound is above its counterpart in `later`.
    pub fn precedes(&self, later: &Self) -> bool {
        self.min <= later.min && self.max <= later.max
    }

    /// Bounds at least as wide, with strings cut to about `max_bytes`.
    pub fn truncated(&self, max_bytes: Option<usize>) -> Self {
        if let Some(max_bytes) = max_bytes
            && let BoundValue::String(min) = &self.min
            && let BoundValue::String(max) = &self.max
        {
            let short_min = &min[..min.floor_char_boundary(max_bytes)];
            if max.len() > max_bytes
                && let Some(short_max) =
                    prefix_upper_bound(&max[..max.floor_char_boundary(max_bytes)])
            {
                return Self::strings(short_min, &short_max);
            }
            return Self::strings(short_min, max);
        }
        self.clone()
    }

    /// A column chunk's statistics, with strings cut to about `max_bytes`.
    pub fn to_statistics(
        &self,
        physical: PhysicalType,
        null_count: u64,
        max_bytes: Option<usize>,
    ) -> Option<Statistics> {
        use BoundValue::{Float, Integer, String};
        let truncated = self.truncated(max_bytes);
        let distinct_count = None;
        let is_deprecated = false;
        macro_rules! statistics {
            ($min:expr, $max:expr) => {
                ValueStatistics::new(
                    Some($min),
                    Some($max),
                    distinct_count,
                    Some(null_count),
                    is_deprecated,
                )
                .with_min_is_exact(truncated.min == self.min)
                .with_max_is_exact(truncated.max == self.max)
                // Old readers compare as signed, which is wrong for bytes.
                .with_backwards_compatible_min_max(physical != PhysicalType::BYTE_ARRAY)
                .into()
            };
        }
        Some(match (&truncated.min, &truncated.max, physical) {
            (Integer(min), Integer(max), PhysicalType::INT32) => {
                statistics!(*min as i32, *max as i32)
            }
            (Integer(min), Integer(max), _) => statistics!(*min, *max),
            (Float(min), Float(max), PhysicalType::FLOAT) => statistics!(*min as f32, *max as f32),
            (Float(min), Float(max), _) => statistics!(*min, *max),
            (String(min), String(max), _) => {
                statistics!(ByteArray::from(min.as_str()), ByteArray::from(max.as_str()))
            }
            _ => return None,
        })
    }
}
