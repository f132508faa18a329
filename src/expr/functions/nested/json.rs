//! The functions that read and write JSON in strings.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::Int32Type;

use super::{function, text};
use crate::error::{Result, bail};
use crate::expr::bound::BoundExpr;
use crate::expr::ddl;
use crate::expr::functions::call::{FunctionCall, PatternCache};
use crate::expr::functions::scalar::ScalarFunction;
use crate::expr::json::Json;
use crate::expr::json::decode::JsonDecoder;
use crate::expr::json::encode::encode;
use crate::expr::json::parse::{Leniency, parse_json};
use crate::expr::json::path::{self, parse_path};
use crate::expr::lists::{ListShape, string_array};
use crate::protocol::schema::DataType;

pub(super) const NAMES: &[&str] = &[
    "get_json_object",
    "json_array_length",
    "json_object_keys",
    "from_json",
    "to_json",
    ":",
];

static GET_OBJECT: ScalarFunction = function(&["get_json_object"], get_object);
static EXTRACT: ScalarFunction = function(&[":"], extract);
static ARRAY_LENGTH: ScalarFunction = function(&["json_array_length"], array_length);
static OBJECT_KEYS: ScalarFunction = function(&["json_object_keys"], object_keys);
static PERMISSIVE: ScalarFunction = function(&["from_json"], |call| Ok(from_json(call)?.values));
static FAIL_FAST: ScalarFunction = function(&["from_json"], |call| {
    let decoded = from_json(call)?;
    if decoded.has_misfit {
        bail!(InvalidInput, "a text is not JSON for a {}", call.result);
    }
    Ok(decoded.values)
});
static TO_JSON: ScalarFunction = function(&["to_json"], |call| {
    string_array(&encode(&call.args[0], call.zone)?)
});

pub(super) fn bind(name: &str, args: &[BoundExpr]) -> Result<Option<BoundExpr>> {
    use DataType::{Integer, String, Void};
    let texts = || args.iter().map(text).collect::<Result<Vec<_>>>();
    Ok(Some(match (name, args) {
        ("to_json", [value]) if !value.data_type.is_primitive() && value.data_type != Void => {
            let is_plain = |key: &DataType| *key == String || key.is_integer() || key.is_float();
            if has_map_key(&value.data_type, |key| !is_plain(key) && *key != Void) {
                bail!(Unsupported, "a map's keys must be strings or numbers");
            }
            TO_JSON.call_with_type(args.to_vec(), String)
        }
        ("to_json", [_, _]) => bail!(Unsupported, "options are not supported"),
        (_, [json, ..]) if !matches!(json.data_type, String | Void) => return Ok(None),
        ("get_json_object", [_, _]) => GET_OBJECT.call_with_type(texts()?, String),
        (":", [_, _]) => EXTRACT.call_with_type(texts()?, String),
        ("json_array_length", [_]) => ARRAY_LENGTH.call_with_type(texts()?, Integer),
        ("json_object_keys", [_]) => OBJECT_KEYS.call_with_type(texts()?, DataType::array(String)),
        ("from_json", [json, schema]) => {
            PERMISSIVE.call_with_type(vec![text(json)?], parse_schema(schema)?)
        }
        ("from_json", [json, schema, options]) => {
            with_options(options)?.call_with_type(vec![text(json)?], parse_schema(schema)?)
        }
        _ => return Ok(None),
    }))
}

/// Whether a map at any depth has keys of a type that passes `test`.
pub(super) fn has_map_key(data_type: &DataType, test: impl Fn(&DataType) -> bool) -> bool {
    data_type.any(&|inner| matches!(inner, DataType::Map { key, .. } if test(key)))
}

/// A type, or the definitions of a struct's fields.
fn parse_schema(schema: &BoundExpr) -> Result<DataType> {
    let Some(schema) = schema.as_text() else {
        bail!(InvalidInput, "the schema must be a constant string");
    };
    let mut data_type =
        ddl::parse_type(schema).or_else(|_| ddl::parse_columns(schema).map(DataType::Struct))?;
    if data_type.is_primitive() || has_map_key(&data_type, |key| *key != DataType::String) {
        bail!(InvalidInput, "JSON cannot be read as {data_type}");
    }
    data_type.visit_fields_mut(&mut |field| field.nullable = true);
    Ok(data_type)
}

/// `from_json` with a constant map of options.
fn with_options(options: &BoundExpr) -> Result<&'static ScalarFunction> {
    let to = DataType::map(DataType::String, DataType::String);
    let options = options.clone().cast_to(&to)?;
    let Some(options) = options.as_literal() else {
        bail!(InvalidInput, "the options must be a constant map");
    };
    let entries = options.as_map().value(0);
    let mut function = &PERMISSIVE;
    for entry in 0..entries.len() {
        let part = |column| entries.column(column).as_string::<i32>().value(entry);
        function = match (&*part(0).to_lowercase(), &*part(1).to_lowercase()) {
            ("mode", "permissive") => &PERMISSIVE,
            ("mode", "failfast") => &FAIL_FAST,
            _ => bail!(Unsupported, "{} = {} is not supported", part(0), part(1)),
        };
    }
    Ok(function)
}

fn parse(text: &str) -> Option<Json<'_>> {
    parse_json(text, Leniency::ControlCharacters)
}

/// A text or a path that is malformed gives NULL.
fn get_object(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let mut paths = PatternCache::new();
    let texts = call.map_rows(|row| {
        let steps = paths.get(row.text(1), |path| Ok(parse_path(path, &['\''])))?;
        match (parse(row.text(0)), steps) {
            (Some(json), Some(steps)) => path::get_json_object(&json, steps),
            _ => Ok(None),
        }
    });
    string_array(&texts.collect::<Result<Vec<_>>>()?)
}

fn extract(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let mut paths = PatternCache::new();
    let texts = call.map_rows(|row| {
        let steps = paths.get(row.text(1), |path| match parse_path(path, &['\'', '"']) {
            Some(steps) => Ok(steps),
            None => bail!(InvalidInput, "'{path}' is not a path"),
        })?;
        match parse(row.text(0)) {
            Some(json) => path::extract(&json, steps, Json::to_text),
            None => Ok(None),
        }
    });
    string_array(&texts.collect::<Result<Vec<_>>>()?)
}

fn array_length(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    call.primitives::<Int32Type>(|row| match parse(row.text(0)) {
        Some(Json::Array(elements)) => Ok(Some(elements.len() as i32)),
        _ => Ok(None),
    })
}

fn object_keys(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let mut keys = Vec::new();
    let lengths = call.map_rows(|row| {
        let Some(Json::Object(members)) = parse(row.text(0)) else {
            return Ok(None);
        };
        let count = members.len();
        keys.extend(members.into_iter().map(|(key, _)| Some(key)));
        Ok(Some(count))
    });
    let shape = ListShape::from_lengths(&lengths.collect::<Result<Vec<_>>>()?)?;
    shape.fill(call.result, string_array(&keys)?)
}

struct DecodedJson {
    values: ArrayRef,
    /// Whether a text was malformed, or had a value of the wrong type.
    has_misfit: bool,
}

/// A blank text gives NULL. Any other that is no object gives a struct whose fields are NULL.
fn from_json(call: &FunctionCall<'_>) -> Result<DecodedJson> {
    use DataType::{Array, Struct};
    let mut decoder = JsonDecoder {
        zone: call.zone,
        has_misfit: false,
    };
    let documents = call.map_rows(|row| {
        if row.text(0).trim_ascii().is_empty() {
            return Ok(None);
        }
        let json = parse_json(row.text(0), Leniency::NotFiniteNumbers);
        Ok(match (json, call.result) {
            (Some(object @ Json::Object(_)), Array { element, .. })
                if matches!(**element, Struct(_)) =>
            {
                Some(Json::Array(vec![object]))
            }
            (Some(object @ Json::Object(_)), _) => Some(object),
            (json, result) if json.is_none() || matches!(result, Struct(_)) => {
                decoder.has_misfit = true;
                matches!(result, Struct(_)).then(|| Json::Object(Vec::new()))
            }
            (json, _) => json,
        })
    });
    let documents = documents.collect::<Result<Vec<_>>>()?;
    let documents: Vec<_> = documents.iter().map(Option::as_ref).collect();
    Ok(DecodedJson {
        values: decoder.decode(&documents, call.result)?,
        has_misfit: decoder.has_misfit,
    })
}
