//! Writes typed values as JSON, as `to_json` does.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{DataType as ArrowType, TimestampMicrosecondType};
use base64::prelude::{BASE64_STANDARD, Engine};

use super::print::{float, quoted};
use crate::batch::rows::struct_field;
use crate::error::{Result, bail};
use crate::expr::lists::{Items, texts_of_rows};
use crate::expr::variant::is_variant;
use crate::expr::variant::print::variant_texts;
use crate::protocol::datetime::micros_to_time;
use crate::protocol::text::format_value;
use crate::protocol::time_zone::TimeZone;

const TIME_FORMAT: &str = "%Y-%m-%dT%H:%M:%S%.3f";

/// Java writes a decimal with an exponent if its first digit is further than this after the point.
const MAX_PLAIN_PLACES: usize = 6;

/// The JSON of each row. A struct's fields that are NULL are left out.
pub fn encode(array: &ArrayRef, zone: TimeZone) -> Result<Vec<Option<String>>> {
    let or_null = |text: &Option<String>| text.clone().unwrap_or_else(|| "null".into());
    Ok(match array.data_type() {
        ArrowType::Null => vec![None; array.len()],
        variant if is_variant(variant) => variant_texts(array, zone)?,
        ArrowType::List(_) => {
            let items = Items::compact(array)?;
            let elements: Vec<_> = encode(&items.values, zone)?.iter().map(or_null).collect();
            texts_of_rows(array, |row| {
                let range = items.shape.range(row).unwrap_or_default();
                format!("[{}]", elements[range].join(","))
            })
        }
        ArrowType::Map(..) => {
            let items = Items::compact(array)?;
            let entries = items.values.as_struct();
            let mut members = Vec::new();
            for (entry, value) in encode(entries.column(1), zone)?.iter().enumerate() {
                let key = format_value(entries.column(0), entry)?.unwrap_or_default();
                members.push(format!("{}:{}", quoted(&key), or_null(value)));
            }
            texts_of_rows(array, |row| {
                let range = items.shape.range(row).unwrap_or_default();
                format!("{{{}}}", members[range].join(","))
            })
        }
        ArrowType::Struct(fields) => {
            let mut columns = Vec::new();
            for (position, field) in fields.iter().enumerate() {
                let values = encode(&struct_field(array, position)?, zone)?;
                columns.push((quoted(field.name()), values));
            }
            texts_of_rows(array, |row| {
                let members: Vec<_> = columns
                    .iter()
                    .filter_map(|(key, values)| Some(format!("{key}:{}", values[row].as_ref()?)))
                    .collect();
                format!("{{{}}}", members.join(","))
            })
        }
        _ => (0..array.len())
            .map(|row| array.is_valid(row).then(|| scalar(array, row, zone)))
            .map(Option::transpose)
            .collect::<Result<_>>()?,
    })
}

fn scalar(array: &ArrayRef, row: usize, zone: TimeZone) -> Result<String> {
    let text = || format_value(array, row).map(Option::unwrap_or_default);
    Ok(match array.data_type() {
        ArrowType::Utf8 | ArrowType::Date32 => quoted(&text()?),
        ArrowType::Float32 | ArrowType::Float64 => float(text()?),
        ArrowType::Decimal128(..) => decimal(text()?),
        ArrowType::Binary => quoted(&BASE64_STANDARD.encode(array.as_binary::<i32>().value(row))),
        ArrowType::Timestamp(_, kind) => {
            let time = micros_to_time(array.as_primitive::<TimestampMicrosecondType>().value(row))?;
            if kind.is_none() {
                return Ok(format!("\"{}\"", time.format(TIME_FORMAT)));
            }
            let offset = zone.offset_at(time.and_utc());
            let Some(wall_clock) = time.checked_add_offset(offset) else {
                bail!(InvalidInput, "a timestamp is out of range");
            };
            let suffix = match offset.local_minus_utc() {
                0 => "Z".to_owned(),
                _ => format!("{:.6}", offset.to_string()),
            };
            format!("\"{}{suffix}\"", wall_clock.format(TIME_FORMAT))
        }
        _ => text()?,
    })
}

fn decimal(plain: String) -> String {
    let Some((sign @ ("" | "-"), fraction)) = plain.split_once("0.") else {
        return plain;
    };
    let zeros = fraction.find(|c| c != '0').unwrap_or(fraction.len() - 1);
    if zeros < MAX_PLAIN_PLACES {
        return plain;
    }
    let (first, rest) = fraction[zeros..].split_at(1);
    let point = if rest.is_empty() { "" } else { "." };
    format!("{sign}{first}{point}{rest}E-{}", zeros + 1)
}
