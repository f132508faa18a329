//! How a statement converts a value to the type of the column that stores it.

use arrow::array::ArrayRef;

use crate::error::{Context, Result};
use crate::expr::conform::{CastMode, conform};
use crate::protocol::arrow_types::delta_type;
use crate::protocol::schema::{DataType, Field};
use crate::protocol::time_zone::TimeZone;

/// A value that overflows its column, or a text that does not spell a value, is an error.
pub fn convert_for_column(array: &ArrayRef, field: &Field, zone: TimeZone) -> Result<ArrayRef> {
    let to = &field.data_type;
    let mode = if may_cast(&delta_type(array.data_type())?, to) {
        CastMode::Cast
    } else {
        CastMode::Exact
    };
    conform(array, to, mode.in_zone(zone)).context(|| format!("column `{}`", field.name))
}

/// ANSI store assignment, and the casts from text that Delta adds to it.
fn may_cast(from: &DataType, to: &DataType) -> bool {
    match (from, to) {
        (_, DataType::Void) => false,
        (DataType::Void, _) | (_, DataType::Struct(_)) => true,
        (DataType::Array { element: from, .. }, DataType::Array { element: to, .. }) => {
            may_cast(from, to)
        }
        (
            DataType::Map { key, value, .. },
            DataType::Map {
                key: to_key,
                value: to_value,
                ..
            },
        ) => may_cast(key, to_key) && may_cast(value, to_value),
        // Bytes must be valid text, or they would change.
        (DataType::Binary, DataType::String) => false,
        (DataType::String, other) | (other, DataType::String) => other.is_primitive(),
        _ => {
            from == to
                || (from.is_numeric() && to.is_numeric())
                || (from.is_temporal() && to.is_temporal())
        }
    }
}
