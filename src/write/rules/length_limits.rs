//! Finds a string that is longer than its `char(n)` or `varchar(n)` allows, at any depth.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::buffer::BooleanBuffer;

use crate::batch::rows::validity;
use crate::error::{Result, bail};
use crate::expr::conform::NestedParts;
use crate::protocol::schema::StringLengths;
use crate::protocol::text::describe_value;
use crate::write::not_null::present_items;

/// Fails on the first string in `array` that is too long. Trailing spaces count, as in Spark.
///
/// Only the `present` rows count: what lies below a NULL struct, list or map is arbitrary.
pub(super) fn check_lengths(
    column_name: &str,
    array: &ArrayRef,
    lengths: &StringLengths,
    present: &BooleanBuffer,
) -> Result<()> {
    if *lengths == StringLengths::Unlimited {
        return Ok(());
    }
    let non_null = present & &validity(array);
    if let StringLengths::Char(limit) | StringLengths::Varchar(limit) = *lengths
        && let Some(strings) = array.as_string_opt::<i32>()
    {
        let is_too_long = |text: &str| text.len() > limit && text.chars().count() > limit;
        if let Some(row) = non_null
            .set_indices()
            .find(|&row| is_too_long(strings.value(row)))
        {
            bail!(
                InvalidInput,
                "the length limit of `{column_name}`, {limit} characters, fails for {}",
                describe_value(array, row)
            );
        }
    }
    let Some(NestedParts { children, offsets }) = NestedParts::of(array) else {
        return Ok(());
    };
    for (child, lengths) in children.iter().zip(lengths.children()) {
        let present = match offsets {
            Some(offsets) => present_items(offsets, child.len(), &non_null),
            None => non_null.clone(),
        };
        check_lengths(column_name, child, lengths, &present)?;
    }
    Ok(())
}
