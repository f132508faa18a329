//! Type widening: which types may replace which without a rewrite, and the record of it in a
//! field's metadata.

use serde_json::Value;

use super::{DataType, Field, TYPE_CHANGES};

impl DataType {
    /// Whether the type widening feature allows a change from this type to `wider`.
    pub fn widens_to(&self, wider: &Self) -> bool {
        if self == wider {
            return false;
        }
        match (self, wider) {
            (from, to) if from.is_integer() && to.is_integer() => from.fits_digits_of(to),
            (Self::Byte | Self::Short | Self::Integer | Self::Float, Self::Double) => true,
            (Self::Date, Self::TimestampNtz) => true,
            // Parquet stores these as 32-bit integers, so the decimal must hold any of those.
            (Self::Byte | Self::Short, Self::Decimal(..)) => Self::Integer.fits_digits_of(wider),
            (from, Self::Decimal(..)) => from.fits_digits_of(wider),
            _ => false,
        }
    }

    /// Whether Iceberg allows the change too.
    pub fn widens_in_iceberg_to(&self, wider: &Self) -> bool {
        let is_same_kind = match (self, wider) {
            (Self::Decimal(_, scale), Self::Decimal(_, wider_scale)) => scale == wider_scale,
            (Self::Float, Self::Double) => true,
            _ => self.is_integer() && wider.is_integer(),
        };
        is_same_kind && self.widens_to(wider)
    }

    /// Whether `wider` holds every value of this type. The feature's preview allowed a few more
    /// such changes.
    pub fn fits_in(&self, wider: &Self) -> bool {
        self == wider
            || self.widens_to(wider)
            || (matches!(wider, Self::Decimal(..)) && self.fits_digits_of(wider))
    }

    /// Whether both are exact numeric types, and `wider` has as many digits on each side of the
    /// point.
    fn fits_digits_of(&self, wider: &Self) -> bool {
        let Some((precision, scale)) = self.as_decimal() else {
            return false;
        };
        let Some((wider_precision, wider_scale)) = wider.as_decimal() else {
            return false;
        };
        wider_scale >= scale && wider_precision - wider_scale >= precision - scale
    }
}

impl Field {
    /// The recorded widenings of this field, as (from, to) type names.
    pub fn type_changes(&self) -> impl Iterator<Item = (&str, &str)> {
        let changes = self.metadata.get(TYPE_CHANGES).and_then(Value::as_array);
        changes
            .into_iter()
            .flatten()
            .filter_map(|change| Some((change["fromType"].as_str()?, change["toType"].as_str()?)))
    }

    /// Whether older files may hold this field in a type that we cannot convert without loss.
    pub fn has_unsupported_type_change(&self) -> bool {
        self.type_changes().any(|(from, to)| {
            match (DataType::from_name(from), DataType::from_name(to)) {
                (Ok(from), Ok(to)) => !from.fits_in(&to),
                _ => true,
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::DataType::{
        Byte, Date, Decimal, Double, Float, Integer, Long, Short, Timestamp, TimestampNtz,
    };

    #[test]
    fn allows_the_protocols_changes_and_not_their_reverse() {
        for (from, to) in [
            (Byte, Short),
            (Short, Long),
            (Float, Double),
            (Integer, Double),
            (Date, TimestampNtz),
            (Decimal(5, 2), Decimal(7, 4)),
            (Byte, Decimal(10, 0)),
            (Integer, Decimal(12, 2)),
            (Long, Decimal(20, 0)),
        ] {
            assert!(from.widens_to(&to), "{from} to {to}");
            assert!(!to.fits_in(&from), "{to} to {from}");
        }
    }

    #[test]
    fn refuses_other_changes() {
        for (from, to) in [
            (Long, Long),
            (Long, Double),
            (Integer, Float),
            (Date, Timestamp),
            (Decimal(5, 2), Decimal(6, 4)),
            (Byte, Decimal(9, 0)),
            (Long, Decimal(20, 1)),
        ] {
            assert!(!from.widens_to(&to), "{from} to {to}");
        }
    }
}
