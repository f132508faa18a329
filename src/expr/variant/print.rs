//! Writes variants as JSON, with Spark's spellings of numbers and times.

use arrow::array::ArrayRef;
use base64::prelude::{BASE64_STANDARD, Engine};
use chrono::NaiveDateTime;
use parquet_variant::Variant;

use super::{as_decimal, read_variants};
use crate::error::{Result, bail};
use crate::expr::json::print::{float, quoted};
use crate::expr::recurse;
use crate::protocol::text::format_float;
use crate::protocol::time_zone::TimeZone;

/// The JSON of each row of a variant array.
pub fn variant_texts(array: &ArrayRef, zone: TimeZone) -> Result<Vec<Option<String>>> {
    let variants = read_variants(array)?.into_iter();
    variants
        .map(|variant| variant.map(|variant| to_json(&variant, zone)).transpose())
        .collect()
}

pub(super) fn to_json(variant: &Variant<'_, '_>, zone: TimeZone) -> Result<String> {
    if let Some((unscaled, scale)) = as_decimal(variant) {
        return Ok(decimal(unscaled, scale.into()));
    }
    Ok(match variant {
        Variant::Null => "null".into(),
        Variant::BooleanTrue => "true".into(),
        Variant::BooleanFalse => "false".into(),
        Variant::Int8(number) => number.to_string(),
        Variant::Int16(number) => number.to_string(),
        Variant::Int32(number) => number.to_string(),
        Variant::Int64(number) => number.to_string(),
        Variant::Float(number) => float(format_float(*number)),
        Variant::Double(number) => float(format_float(*number)),
        Variant::String(text) => quoted(text),
        Variant::ShortString(text) => quoted(text.as_str()),
        Variant::Binary(bytes) => quoted(&BASE64_STANDARD.encode(bytes)),
        Variant::Uuid(uuid) => format!("\"{uuid}\""),
        Variant::Date(date) => format!("\"{date}\""),
        Variant::TimestampNtzMicros(time) => format!("\"{}\"", wall_clock(*time)),
        Variant::TimestampMicros(instant) => {
            let offset = zone.offset_at(*instant);
            let Some(time) = instant.naive_utc().checked_add_offset(offset) else {
                bail!(InvalidInput, "a variant's timestamp is out of range");
            };
            format!("\"{}{offset}\"", wall_clock(time))
        }
        Variant::List(list) => {
            let elements = list
                .iter()
                .map(|element| recurse(|| to_json(&element, zone)));
            format!("[{}]", elements.collect::<Result<Vec<_>>>()?.join(","))
        }
        Variant::Object(object) => {
            let mut members = Vec::new();
            for (key, value) in object.iter() {
                let value = recurse(|| to_json(&value, zone))?;
                members.push(format!("{}:{value}", quoted(key)));
            }
            format!("{{{}}}", members.join(","))
        }
        _ => bail!(
            Unsupported,
            "a variant holds a time of day or nanoseconds, for which Delta has no type"
        ),
    })
}

fn decimal(unscaled: i128, scale: usize) -> String {
    let sign = if unscaled < 0 { "-" } else { "" };
    let digits = format!("{:01$}", unscaled.unsigned_abs(), scale + 1);
    let (whole, fraction) = digits.split_at(digits.len() - scale);
    let point = if scale > 0 { "." } else { "" };
    format!("{sign}{whole}{point}{fraction}")
}

fn wall_clock(time: NaiveDateTime) -> String {
    let text = time.format("%Y-%m-%d %H:%M:%S%.6f").to_string();
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}
