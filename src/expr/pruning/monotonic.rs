//! Monotonic casts and functions, which carry a bound on their argument over to their result.
//!
//! They let `year(time) = 2024` be decided from the minimum and maximum of `time`.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::TimestampMicrosecondType;

use crate::batch::rows::{Rows, validity};
use crate::expr::bound::{BoundExpr, Op};
use crate::expr::cast::CastMode;
use crate::protocol::schema::DataType;
use crate::protocol::time_zone::MAX_UTC_OFFSET_MICROS;

/// The fields of a time pattern, most significant first.
const TIME_FIELDS: [&[u8]; 6] = [b"yyyy", b"MM", b"dd", b"HH", b"mm", b"ss"];
const TIME_SEPARATORS: &[u8] = b"-/ :";

/// The argument that is not a constant, if there is exactly one.
pub(super) fn variable_argument(node: &BoundExpr) -> Option<&BoundExpr> {
    let mut variables = node.args.iter().filter(|arg| !arg.is_literal());
    let variable = variables.next()?;
    variables.next().is_none().then_some(variable)
}

/// The [`variable_argument`], if `node` never decreases as it grows.
///
/// For `date_format` that holds only among the results that
/// [have a four-digit year](has_four_digit_year).
pub(super) fn monotonic_argument(node: &BoundExpr) -> Option<&BoundExpr> {
    let variable = variable_argument(node)?;
    let from = &variable.data_type;
    let to = &node.data_type;
    let is_monotonic = match &node.op {
        Op::Cast(CastMode::TryCast) => false,
        Op::Cast(_) if from.is_float() => *to == DataType::Double,
        Op::Cast(_) => {
            (from.is_numeric() && to.is_numeric()) || (from.is_temporal() && to.is_temporal())
        }
        Op::Call(function) => is_monotonic_call(function.name(), &node.args),
        _ => false,
    };
    is_monotonic.then_some(variable)
}

fn is_monotonic_call(name: &str, args: &[BoundExpr]) -> bool {
    let integer_constant = |index: usize| args.get(index)?.as_long();
    match name {
        "year" | "unix_date" | "unix_timestamp" | "unix_seconds" | "unix_millis"
        | "unix_micros" => true,
        "date_trunc" => args[0].as_text().is_some(),
        "trunc" => args[1].as_text().is_some(),
        "datediff" => args[1].is_literal(),
        "date_add" | "date_sub" | "left" => integer_constant(1).is_some(),
        // Only a prefix keeps the order, and both 0 and 1 mean the first character.
        "substring" => matches!(integer_constant(1), Some(0 | 1)) && integer_constant(2).is_some(),
        "date_format" => args[1].as_text().is_some_and(is_sortable_pattern),
        _ => false,
    }
}

/// Whether text in this time pattern sorts as the times do, in the years 0 to 9999.
fn is_sortable_pattern(pattern: &str) -> bool {
    let fields: Vec<_> = pattern
        .as_bytes()
        .chunk_by(|a, b| a == b)
        .filter(|run| !TIME_SEPARATORS.contains(&run[0]))
        .collect();
    pattern.starts_with("yyyy") && TIME_FIELDS.starts_with(&fields)
}

/// How far outward a bound on `argument` must move for `node` to carry it over.
///
/// Where clocks jump, only times that are further apart than any two offsets keep their order.
pub(super) fn clock_jump_margin(node: &BoundExpr, argument: &BoundExpr) -> Option<i64> {
    let is_time = matches!(
        argument.data_type,
        DataType::Timestamp | DataType::TimestampNtz
    );
    (is_time && !node.time_zone.is_fixed()).then_some(2 * MAX_UTC_OFFSET_MICROS)
}

/// `None` if `bounds` are not timestamps.
pub(super) fn shift_timestamps(bounds: &ArrayRef, micros: i64) -> Option<ArrayRef> {
    let shifted = bounds
        .as_primitive_opt::<TimestampMicrosecondType>()?
        .unary::<_, TimestampMicrosecondType>(|time| time.saturating_add(micros));
    Some(Arc::new(shifted.with_data_type(bounds.data_type().clone())))
}

/// Evaluates `node` for these values of its variable argument. `None` if it fails or gives NULL for
/// any of them.
pub(super) fn apply_to_values(node: &BoundExpr, values: &ArrayRef) -> Option<ArrayRef> {
    let mut args = Vec::with_capacity(node.args.len());
    for arg in &node.args {
        if arg.is_literal() {
            args.push(arg.evaluate(&Rows::without_columns(values.len())).ok()?);
        } else {
            args.push(values.clone());
        }
    }
    let result = node.apply(&args, values.len()).ok()?;
    (result.null_count() == values.null_count()).then_some(result)
}

/// Which formatted times are of a year from 0 to 9999. The others start with a sign, and sort
/// before all of those.
pub(super) fn has_four_digit_year(formatted: &ArrayRef) -> BooleanBuffer {
    let Some(texts) = formatted.as_string_opt::<i32>() else {
        return BooleanBuffer::new_unset(formatted.len());
    };
    let starts_with_digit = BooleanBuffer::collect_bool(texts.len(), |row| {
        texts.value(row).starts_with(|c: char| c.is_ascii_digit())
    });
    &starts_with_digit & &validity(formatted)
}
