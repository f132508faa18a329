//! Makes variants of JSON. As in Spark, a number keeps its digits wherever a decimal can hold them.

use std::collections::BTreeMap;

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::DECIMAL128_MAX_PRECISION;
use parquet_variant::{ObjectFieldBuilder, Variant, VariantBuilder, VariantBuilderExt};
use parquet_variant_compute::VariantArrayBuilder;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{finish, narrowest_decimal, narrowest_integer};
use crate::error::{Result, bail, err};
use crate::protocol::text::parse_decimal;

const MAX_JSON_DEPTH: usize = 128;

/// A string array of JSON texts as variants.
pub fn parse_variants(texts: &ArrayRef) -> Result<ArrayRef> {
    let mut builder = VariantArrayBuilder::new(texts.len());
    for text in texts.as_string::<i32>() {
        match text {
            Some(text) => append(parse(text)?, &mut builder, 0)?,
            None => builder.append_null(),
        }
    }
    finish(builder)
}

/// Like [`parse_variants`], but a text that it would refuse gives NULL.
pub fn try_parse_variants(texts: &ArrayRef) -> Result<ArrayRef> {
    let mut builder = VariantArrayBuilder::new(texts.len());
    for text in texts.as_string::<i32>() {
        // A builder for each row, so that a failure leaves nothing in the array's.
        let mut single = VariantBuilder::new();
        if let Some(Ok(json)) = text.map(parse)
            && append(json, &mut single, 0).is_ok()
        {
            let (metadata, value) = single.finish();
            builder.append_variant(Variant::new(&metadata, &value));
        } else {
            builder.append_null();
        }
    }
    finish(builder)
}

fn parse<'a, T: Deserialize<'a>>(json: &'a str) -> Result<T> {
    serde_json::from_str(json)
        .map_err(|error| err!(InvalidInput, "'{json:.80}' is not valid JSON: {error}"))
}

/// Values stay text until here, because a parsed number has already lost its digits.
fn append(value: &RawValue, builder: &mut impl VariantBuilderExt, depth: usize) -> Result<()> {
    if depth > MAX_JSON_DEPTH {
        bail!(
            InvalidInput,
            "a variant may nest at most {MAX_JSON_DEPTH} deep"
        );
    }
    let json = value.get();
    match json.chars().next() {
        Some('{') => {
            let mut object = builder.try_new_object()?;
            for (key, member) in parse::<BTreeMap<String, &RawValue>>(json)? {
                append(
                    member,
                    &mut ObjectFieldBuilder::new(&key, &mut object),
                    depth + 1,
                )?;
            }
            object.finish();
        }
        Some('[') => {
            let mut list = builder.try_new_list()?;
            for element in parse::<Vec<&RawValue>>(json)? {
                append(element, &mut list, depth + 1)?;
            }
            list.finish();
        }
        Some('"') => builder.append_value(parse::<String>(json)?.as_str()),
        Some('t' | 'f') => builder.append_value(parse::<bool>(json)?),
        Some('n') => builder.append_value(Variant::Null),
        _ => match exact_number(json) {
            Some(exact) => builder.append_value(exact),
            None => builder.append_value(parse::<f64>(json)?),
        },
    }
    Ok(())
}

/// The narrowest integer or decimal that holds the number, unless it has an exponent.
fn exact_number(number: &str) -> Option<Variant<'static, 'static>> {
    if let Ok(long) = number.parse() {
        return Some(narrowest_integer(long));
    }
    if number.contains(['e', 'E']) {
        return None;
    }
    let (_, fraction) = number.split_once('.').unwrap_or_default();
    let scale = u8::try_from(fraction.len()).ok()?;
    let unscaled = parse_decimal(number, DECIMAL128_MAX_PRECISION, scale)?.unscaled;
    narrowest_decimal(unscaled, scale)
}
