//! JSON records. Values stay as their text until their column's type is known, so no digit passes through a float.

use std::borrow::Cow;
use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use arrow::array::{ArrayRef, StringArray};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::convert::{Misfit, primitives};
use super::csv::records::Fault;
use super::infer::profile::{Spelling, Token};
use super::infer::shape::{Plan, Shape};
use super::source::DecimalMark;
use super::text_reader::{Piece, count_lines};
use crate::expr::conform::{assemble, parse_variants};
use crate::protocol::schema::{self, DataType, MAX_NESTING};
use crate::protocol::stats_json::unquote;

/// The end of the string whose content starts at `at`.
fn string_end(bytes: &[u8], mut at: usize) -> Option<usize> {
    loop {
        at += memchr::memchr2(b'"', b'\\', bytes.get(at..)?)? + 1;
        if bytes[at - 1] == b'"' {
            return Some(at);
        }
        at += 1;
    }
}

/// The end of the object that starts at `at`.
fn object_end(bytes: &[u8], mut at: usize) -> Option<usize> {
    let mut depth = 0;
    loop {
        at += memchr::memchr3(b'"', b'{', b'}', &bytes[at..])? + 1;
        match bytes[at - 1] {
            b'"' => at = string_end(bytes, at)?,
            b'{' => depth += 1,
            _ if depth == 1 => return Some(at),
            _ => depth -= 1,
        }
    }
}

/// Passes over what may stand between records: space, commas, an enclosing array's brackets, and comments.
fn next_record(text: &str, mut at: usize, brackets: &mut i64) -> usize {
    loop {
        match text.as_bytes().get(at) {
            Some(b'[') => *brackets += 1,
            Some(b']') => *brackets -= 1,
            Some(b',' | b' ' | b'\t' | b'\r' | b'\n' | 0x1e) => {}
            _ if text[at..].starts_with("//") || text[at..].starts_with("```") => {
                at += text[at..].find(['\r', '\n']).unwrap_or(text.len() - at - 1)
            }
            _ => return at,
        }
        at = text.ceil_char_boundary(at + 1);
    }
}

/// The length of the whole records at the start of `text`. Anything unexpected goes with them, to be reported.
pub fn whole_records(text: &str) -> usize {
    let mut end = 0;
    loop {
        let start = next_record(text, end, &mut 0);
        match text.as_bytes().get(start) {
            Some(b'{') => match object_end(text.as_bytes(), start) {
                Some(after) => end = after,
                None => return end,
            },
            Some(_) if start + 3 < text.len() => return text.len(),
            _ => return end,
        }
    }
}

pub struct Records<'a> {
    /// Each is a valid JSON object.
    pub texts: Vec<Cow<'a, str>>,
    pub lines: Vec<u64>,
    /// How many more enclosing brackets opened than closed. Over a whole file it must be zero.
    pub brackets: i64,
}

pub fn records(piece: &Piece) -> Result<Records<'_>, Fault> {
    let (text, mut line, mut at) = (piece.text.as_str(), piece.line, 0);
    let mut records = Records {
        texts: Vec::new(),
        lines: Vec::new(),
        brackets: 0,
    };
    let mut counted = 0;
    loop {
        let start = next_record(text, at, &mut records.brackets);
        line += count_lines(&text[counted..start]);
        counted = start;
        at = match text.as_bytes().get(start) {
            None => return Ok(records),
            Some(b'{') => object_end(text.as_bytes(), start).unwrap_or(text.len()),
            Some(_) => {
                return Err(Fault {
                    line,
                    message: format!(
                        "expected a JSON object, found '{:.40}'",
                        text[start..].lines().next().unwrap_or("")
                    ),
                });
            }
        };
        let check = |json: &str| serde_json::from_str::<&RawValue>(json).map(drop);
        records.texts.push(match check(&text[start..at]) {
            Ok(()) => Cow::Borrowed(&text[start..at]),
            Err(error) => Some(mend(&text[start..at]))
                .filter(|mended| check(mended).is_ok())
                .map(Cow::Owned)
                .ok_or_else(|| {
                    let reason = error.to_string();
                    Fault {
                        line: line
                            + (error.line() as u64).saturating_sub(1) * u64::from(at < text.len()),
                        message: format!(
                            "this is not valid JSON: {}",
                            reason.split(" at line").next().unwrap_or("")
                        ),
                    }
                })?,
        });
        records.lines.push(line);
    }
}

/// Quotes the NaN and Infinity that Python writes, and drops commas before closing brackets.
fn mend(mut json: &str) -> String {
    let mut out = String::new();
    while let Some(first) = json.chars().next() {
        let word = ["NaN", "Infinity", "-Infinity"]
            .into_iter()
            .find(|word| json.starts_with(word));
        let length = word
            .map(str::len)
            .or_else(|| (first == '"').then(|| string_end(json.as_bytes(), 1))?)
            .unwrap_or(first.len_utf8());
        let (token, rest) = json.split_at(length);
        match word {
            Some(word) => out.extend(["\"", word, "\""]),
            None if first == ',' && rest.trim_start().starts_with(['}', ']']) => {}
            None => out.push_str(token),
        }
        json = rest;
    }
    out
}

struct Members<'a>(Vec<(Cow<'a, str>, &'a str)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((key, value)) = map.next_entry::<&RawValue, &RawValue>()? {
            self.0.push((
                unquote(key.get())
                    .ok_or_else(|| serde::de::Error::custom("a key is not valid Unicode"))?,
                value.get(),
            ));
        }
        Ok(self)
    }
}

fn members(json: &str) -> Option<Vec<(Cow<'_, str>, &str)>> {
    json.starts_with('{').then(|| {
        serde_json::from_str::<Members<'_>>(json)
            .ok()
            .map(|members| members.0)
    })?
}

fn items(json: &str) -> Option<Vec<&str>> {
    json.starts_with('[').then(|| {
        serde_json::from_str::<Vec<&RawValue>>(json)
            .ok()
            .map(|items| items.into_iter().map(RawValue::get).collect())
    })?
}

/// Adds one value to what is known of its place. What is nested too deep counts as text.
pub fn observe(
    shape: &mut Shape,
    json: &str,
    depth: usize,
    place: &impl Fn() -> String,
    is_null: &impl Fn(&str) -> bool,
) {
    let is_shallow = depth < MAX_NESTING;
    if let Some(members) = is_shallow.then(|| members(json)).flatten() {
        shape.is_object = true;
        for (at, (key, value)) in members.into_iter().enumerate() {
            shape
                .field(&key, at)
                .into_iter()
                .for_each(|field| observe(field, value, depth + 1, place, is_null));
        }
    } else if let Some(items) = is_shallow.then(|| items(json)).flatten() {
        let element = shape.element.get_or_insert_default();
        items
            .into_iter()
            .for_each(|item| observe(element, item, depth + 1, place, is_null));
    } else if json != "null" {
        let token = if json.starts_with(['"', '{', '[']) {
            Token::Text
        } else {
            Token::Bare
        };
        let text = unquote(json).unwrap_or(Cow::Borrowed(json));
        if !is_null(&text) {
            shape.scalars.observe(&text, token, place);
        }
    }
}

/// The values of each of `plans`' fields, from objects.
pub fn fields(
    objects: &[Option<&str>],
    plans: &[Plan],
    null_values: Option<&[String]>,
) -> Result<Vec<ArrayRef>, Misfit> {
    let mut columns = vec![vec![None; objects.len()]; plans.len()];
    for (row, json) in objects
        .iter()
        .enumerate()
        .filter_map(|(row, json)| Some((row, (*json)?)))
    {
        let fault = |message: String| Misfit {
            row,
            field: String::new(),
            message,
        };
        for (hint, (key, value)) in members(json)
            .ok_or_else(|| fault(format!("'{json:.80}' is not a JSON object")))?
            .into_iter()
            .enumerate()
        {
            let is_here = plans.get(hint).is_some_and(|plan| plan.key == key);
            let at = if is_here {
                Some(hint)
            } else {
                schema::find_name(plans.iter().map(|plan| plan.key.as_str()), &key)
            };
            let at = at.ok_or_else(|| fault(format!("there is no field `{key}`")))?;
            if columns[at][row].replace(value).is_some() {
                return Err(fault(format!(
                    "the key `{key}` is there twice (names ignore case)"
                )));
            }
        }
    }
    let convert = |(plan, values): (&Plan, Vec<Option<&str>>)| {
        column(&values, plan, null_values).map_err(|misfit| Misfit {
            field: format!(".{}{}", plan.field.name, misfit.field),
            ..misfit
        })
    };
    plans.iter().zip(columns).map(convert).collect()
}

/// JSON texts as an array of the plan's type.
pub fn column(
    values: &[Option<&str>],
    plan: &Plan,
    null_values: Option<&[String]>,
) -> Result<ArrayRef, Misfit> {
    let (data_type, values) = (
        &plan.field.data_type,
        values
            .iter()
            .map(|json| json.filter(|json| *json != "null"))
            .collect::<Vec<_>>(),
    );
    let failed = |error: crate::Error| Misfit {
        row: 0,
        field: String::new(),
        message: error.to_string(),
    };
    let is_nested = matches!(
        data_type,
        DataType::Struct(_) | DataType::Array { .. } | DataType::Map { .. }
    );
    let is_null_word = |json: &&str| {
        is_nested
            && json.starts_with('"')
            && unquote(json).is_some_and(|text| super::infer::number::is_null_word(text.trim()))
    };
    let values: Vec<_> = values
        .into_iter()
        .map(|json| json.filter(|json| !is_null_word(json)))
        .collect();
    let nest = |children: Vec<ArrayRef>, offsets: Option<OffsetBuffer<i32>>| {
        let nulls: NullBuffer = values.iter().map(Option::is_some).collect();
        assemble(
            &data_type.to_arrow(),
            values.len(),
            Some(nulls),
            children,
            offsets,
        )
        .map_err(failed)
    };
    match data_type {
        DataType::Struct(_) => nest(fields(&values, &plan.children, null_values)?, None),
        DataType::Variant => {
            let parse = |texts: &[Option<&str>]| {
                parse_variants(&(Arc::new(StringArray::from(texts.to_vec())) as ArrayRef))
            };
            let culprit = || {
                (0..values.len())
                    .find(|&row| parse(&values[row..=row]).is_err())
                    .unwrap_or(0)
            };
            parse(&values)
                .map_err(|_| Misfit::new(culprit(), values[culprit()].unwrap_or(""), data_type))
        }
        DataType::Array { .. } | DataType::Map { .. } => {
            let (mut keys, mut inner, mut owners, mut lengths) =
                (Vec::new(), Vec::new(), Vec::new(), Vec::new());
            for (row, json) in values.iter().enumerate() {
                let entries = match (json, data_type) {
                    (None, _) => Some(Vec::new()),
                    (Some(json), DataType::Map { .. }) => members(json),
                    (Some(json), _) => items(json).map(|items| {
                        items
                            .into_iter()
                            .map(|item| (Cow::Borrowed(""), item))
                            .collect()
                    }),
                };
                let entries =
                    entries.ok_or_else(|| Misfit::new(row, json.unwrap_or(""), data_type))?;
                if matches!(data_type, DataType::Map { .. }) {
                    let mut seen = HashSet::new();
                    if let Some(key) = entries
                        .iter()
                        .map(|entry| &*entry.0)
                        .find(|key| !seen.insert(*key))
                    {
                        let message = format!("the key `{key}` is there twice");
                        return Err(Misfit {
                            row,
                            field: String::new(),
                            message,
                        });
                    }
                }
                lengths.push(entries.len());
                for (key, value) in entries {
                    keys.push(Some(key));
                    inner.push(Some(value));
                    owners.push(row);
                }
            }
            let to_owner = |misfit: Misfit| Misfit {
                row: owners.get(misfit.row).copied().unwrap_or(0),
                ..misfit
            };
            let mut children =
                vec![column(&inner, &plan.children[0], null_values).map_err(to_owner)?];
            if let DataType::Map { key, .. } = data_type {
                children.insert(
                    0,
                    primitives(&keys, key, Spelling::default(), None).map_err(to_owner)?,
                );
            }
            nest(children, Some(OffsetBuffer::from_lengths(lengths)))
        }
        _ => {
            let texts = values.iter().enumerate().map(|(row, json)| match *json {
                Some(json) if json.starts_with('"') => unquote(json)
                    .map(Some)
                    .ok_or_else(|| Misfit::new(row, json, data_type)),
                other => Ok(other.map(Cow::Borrowed)),
            });
            let has_bare = values.iter().flatten().any(|json| !json.starts_with('"'));
            let spelling = if has_bare {
                Spelling {
                    mark: Some(DecimalMark::Point),
                    ..plan.spelling
                }
            } else {
                plan.spelling
            };
            primitives(
                &texts.collect::<Result<Vec<_>, _>>()?,
                data_type,
                spelling,
                null_values,
            )
        }
    }
}
