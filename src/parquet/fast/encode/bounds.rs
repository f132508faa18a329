//! The least and greatest value of a page or a column chunk, as Parquet records them.

use parquet::basic::Type as Physical;
use parquet::data_type::ByteArray;
use parquet::file::statistics::{Statistics, ValueStatistics};

use crate::protocol::stats_write::string_above;

#[derive(Clone, PartialEq, PartialOrd)]
pub enum Value {
    Integer(i64),
    Float(f64),
    Text(String),
}

impl Value {
    /// Its plain form, without a string's length.
    pub fn bytes(&self, physical: Physical) -> Vec<u8> {
        match (self, physical) {
            (Self::Integer(value), Physical::INT32) => (*value as i32).to_le_bytes().into(),
            (Self::Integer(value), _) => value.to_le_bytes().into(),
            (Self::Float(value), Physical::FLOAT) => (*value as f32).to_le_bytes().into(),
            (Self::Float(value), _) => value.to_le_bytes().into(),
            (Self::Text(text), _) => text.as_bytes().into(),
        }
    }
}

#[derive(Clone)]
pub struct Extremes {
    pub min: Value,
    pub max: Value,
}

impl Extremes {
    pub fn integers(min: i64, max: i64) -> Option<Self> {
        Some(Self {
            min: Value::Integer(min),
            max: Value::Integer(max),
        })
    }

    /// A bound of zero covers both of its signs.
    pub fn floats(min: f64, max: f64) -> Option<Self> {
        let (min, max) = (
            if min == 0.0 { -0.0 } else { min },
            if max == 0.0 { 0.0 } else { max },
        );
        (min <= max).then_some(Self {
            min: Value::Float(min),
            max: Value::Float(max),
        })
    }

    pub fn texts(min: &str, max: &str) -> Self {
        Self {
            min: Value::Text(min.to_owned()),
            max: Value::Text(max.to_owned()),
        }
    }

    pub fn union(self, other: Self) -> Self {
        Self {
            min: if other.min < self.min {
                other.min
            } else {
                self.min
            },
            max: if other.max > self.max {
                other.max
            } else {
                self.max
            },
        }
    }

    /// Bounds at least as wide, with strings cut to about `most` bytes.
    pub fn shortened(&self, most: Option<usize>) -> Self {
        let (Value::Text(min), Value::Text(max), Some(most)) = (&self.min, &self.max, most) else {
            return self.clone();
        };
        let above = (max.len() > most)
            .then(|| string_above(&max[..max.floor_char_boundary(most)]))
            .flatten();
        Self::texts(
            &min[..min.floor_char_boundary(most)],
            above.as_deref().unwrap_or(max),
        )
    }

    pub fn statistics(
        &self,
        physical: Physical,
        nulls: u64,
        most: Option<usize>,
    ) -> Option<Statistics> {
        let short = self.shortened(most);
        macro_rules! of {
            ($min:expr, $max:expr) => {
                ValueStatistics::new(Some($min), Some($max), None, Some(nulls), false)
                    .with_min_is_exact(short.min == self.min)
                    .with_max_is_exact(short.max == self.max)
                    // Old readers compare as signed, which is wrong for bytes.
                    .with_backwards_compatible_min_max(physical != Physical::BYTE_ARRAY)
                    .into()
            };
        }
        Some(match (&short.min, &short.max, physical) {
            (Value::Integer(min), Value::Integer(max), Physical::INT32) => {
                of!(*min as i32, *max as i32)
            }
            (Value::Integer(min), Value::Integer(max), _) => of!(*min, *max),
            (Value::Float(min), Value::Float(max), Physical::FLOAT) => {
                of!(*min as f32, *max as f32)
            }
            (Value::Float(min), Value::Float(max), _) => of!(*min, *max),
            (Value::Text(min), Value::Text(max), _) => {
                of!(ByteArray::from(min.as_str()), ByteArray::from(max.as_str()))
            }
            _ => return None,
        })
    }
}
