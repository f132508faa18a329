//! Makes typed values of JSON, as `from_json` does.
//!
//! A value that does not fit its type is NULL, and so are the arrays and maps around it, up to the
//! nearest struct.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryArray};
use base64::prelude::{BASE64_STANDARD, Engine};

use super::parse::NOT_FINITE;
use super::print::Spelling;
use super::{Json, is_integer};
use crate::batch::rows::validity;
use crate::error::Result;
use crate::expr::lists::{Items, ListShape, from_first, string_array, struct_array};
use crate::expr::variant::try_parse_variants;
use crate::protocol::datetime::{MICROS_PER_SECOND, micros_to_time};
use crate::protocol::schema::DataType;
use crate::protocol::text::parse_or_null_in;
use crate::protocol::time_zone::TimeZone;

/// Decodes columns of JSON values.
pub struct JsonDecoder {
    pub zone: TimeZone,
    /// Whether some value, at any depth, has not fitted its type.
    pub has_misfit: bool,
}

impl JsonDecoder {
    pub fn decode(&mut self, values: &[Option<&Json<'_>>], to: &DataType) -> Result<ArrayRef> {
        let decoded = match to {
            DataType::Struct(fields) => {
                let objects: Vec<_> = values.iter().map(|value| members((*value)?)).collect();
                let mut columns = Vec::new();
                for field in fields {
                    let named = objects.iter().map(|members| {
                        let last = (*members)?.iter().rfind(|(key, _)| *key == field.name);
                        last.map(|(_, value)| value)
                    });
                    columns.push(self.decode(&named.collect::<Vec<_>>(), &field.data_type)?);
                }
                struct_array(to, columns, objects.iter().map(Option::is_some))?
            }
            DataType::Array { element, .. } => {
                let arrays: Vec<_> = values.iter().map(|value| elements((*value)?)).collect();
                let lengths: Vec<_> = arrays.iter().map(|array| array.map(<[_]>::len)).collect();
                let items: Vec<_> = arrays.into_iter().flatten().flatten().map(Some).collect();
                let decoded = self.decode(&items, element)?;
                let shape = ListShape::from_lengths(&lengths)?;
                let misfits = misfits(&items, &decoded);
                without_misfits(&shape.fill(to, decoded)?, &misfits)?.into_array(to)?
            }
            DataType::Map { value, .. } => {
                let objects: Vec<_> = values.iter().map(|value| members((*value)?)).collect();
                let lengths: Vec<_> = objects.iter().map(|map| map.map(<[_]>::len)).collect();
                let entries = objects.into_iter().flatten().flatten();
                let (keys, items): (Vec<_>, Vec<_>) =
                    entries.map(|(key, item)| (Some(key), Some(item))).unzip();
                let decoded = self.decode(&items, value)?;
                let shape = ListShape::from_lengths(&lengths)?;
                let misfits = misfits(&items, &decoded);
                let maps = shape.fill_map(to, vec![string_array(&keys)?, decoded])?;
                without_misfits(&maps, &misfits)?.into_array(to)?
            }
            _ => self.decode_scalars(values, to)?,
        };
        self.has_misfit |= misfits(values, &decoded).contains(&true);
        Ok(decoded)
    }

    fn decode_scalars(&self, values: &[Option<&Json<'_>>], to: &DataType) -> Result<ArrayRef> {
        let texts = values.iter().map(|value| scalar_text((*value)?, to));
        match to {
            DataType::String => string_array(&texts.collect::<Vec<_>>()),
            DataType::Variant => try_parse_variants(&string_array(&texts.collect::<Vec<_>>())?),
            DataType::Binary => {
                let bytes = texts.map(|text| BASE64_STANDARD.decode(text?).ok());
                Ok(Arc::new(bytes.collect::<BinaryArray>()))
            }
            _ => Ok(parse_or_null_in(texts, to, self.zone)),
        }
    }
}

fn members<'a>(json: &'a Json<'a>) -> Option<&'a [(Cow<'a, str>, Json<'a>)]> {
    match json {
        Json::Object(members) => Some(members),
        _ => None,
    }
}

fn elements<'a>(json: &'a Json<'a>) -> Option<&'a [Json<'a>]> {
    match json {
        Json::Array(elements) => Some(elements),
        _ => None,
    }
}

/// For each of `values`, whether decoding has lost it.
fn misfits(values: &[Option<&Json<'_>>], decoded: &ArrayRef) -> Vec<bool> {
    let is_valid = validity(decoded);
    let rows = values.iter().zip(&is_valid);
    rows.map(|(value, is_valid)| !is_valid && !matches!(value, None | Some(Json::Null)))
        .collect()
}

/// The lists or maps, with NULL for each that has one of the `misfits`.
fn without_misfits(array: &ArrayRef, misfits: &[bool]) -> Result<Items> {
    let items = Items::of(array);
    let rows = items.shape.ranges().map(|range| {
        let fitting = range.filter(|range| !misfits[range.clone()].contains(&true));
        Ok(fitting.map(from_first))
    });
    Items::gather(&[&items.values], rows)
}

/// The text to parse as the type `to`. `None` if that type takes no such value.
fn scalar_text(json: &Json<'_>, to: &DataType) -> Option<String> {
    Some(match (json, to) {
        (_, DataType::Variant) => json.to_json(Spelling::AsRead),
        (Json::Null, _) => return None,
        (_, DataType::String) => json.to_text(Spelling::Copied),
        (Json::Boolean(value), DataType::Boolean) => value.to_string(),
        // Spark also takes a byte that has no sign.
        (Json::Number(number), DataType::Byte) if is_integer(number) => {
            number.parse::<u8>().map_or_else(
                |_| (*number).to_owned(),
                |byte| byte.cast_signed().to_string(),
            )
        }
        (Json::Number(number), _) if to.is_integer() && !is_integer(number) => return None,
        (Json::Number(number), _) if to.is_numeric() => (*number).to_owned(),
        (Json::Number(seconds), DataType::Timestamp) => {
            let micros = seconds
                .parse::<i64>()
                .ok()?
                .checked_mul(MICROS_PER_SECOND)?;
            format!("{}Z", micros_to_time(micros).ok()?)
        }
        (Json::Text(text), _) if to.is_float() && NOT_FINITE.contains(&&**text) => text.to_string(),
        (Json::Text(text), DataType::Decimal(..)) => text.replace(',', ""),
        (Json::Text(text), _) if to.is_temporal() || *to == DataType::Binary => text.to_string(),
        _ => return None,
    })
}
