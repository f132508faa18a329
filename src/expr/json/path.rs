//! Paths into JSON and variants, such as `$.a['b c'][0]`, and what they find in JSON.

use super::Json;
use super::print::Spelling;
use crate::error::{Result, bail};
use crate::protocol::schema::same_name;

/// One step of a path.
#[derive(PartialEq)]
pub enum PathStep {
    /// `.name`
    Name(String),
    /// `['name']`
    QuotedName(String),
    Index(usize),
    /// `[*]`
    Every,
}

/// `None` if the path is malformed. A name in brackets is within one of `quotes`.
pub fn parse_path(path: &str, quotes: &[char]) -> Option<Vec<PathStep>> {
    let mut rest = path.strip_prefix('$')?;
    let mut steps = Vec::new();
    while !rest.is_empty() {
        if let Some(dotted) = rest.strip_prefix('.') {
            let (name, after) = dotted.split_at(dotted.find(['.', '[']).unwrap_or(dotted.len()));
            if name.is_empty() {
                return None;
            }
            steps.push(PathStep::Name(name.into()));
            rest = after;
            continue;
        }
        let inside = rest.strip_prefix('[')?;
        if let Some(quoted) = inside.strip_prefix(quotes) {
            let (name, after) = quoted.split_once(inside.chars().next()?)?;
            steps.push(PathStep::QuotedName(name.into()));
            rest = after.strip_prefix(']')?;
        } else {
            let (index, after) = inside.split_once(']')?;
            steps.push(match index {
                "*" => PathStep::Every,
                _ if index.starts_with('+') => return None,
                _ => PathStep::Index(index.parse().ok()?),
            });
            rest = after;
        }
    }
    Some(steps)
}

/// The result of `get_json_object`.
pub fn get_json_object(json: &Json<'_>, path: &[PathStep]) -> Result<Option<String>> {
    let parts: Vec<_> = path.split(|step| *step == PathStep::Every).collect();
    let (before, after) = match parts[..] {
        [_] => return Ok(find(json, path).map(|found| found.to_text(Spelling::Copied))),
        [before, after] => (before, after),
        _ => bail!(Unsupported, "a path with several [*] is not supported"),
    };
    let Some(Json::Array(elements)) = find(json, before) else {
        return Ok(None);
    };
    let mut found: Vec<_> = elements
        .iter()
        .filter_map(|element| Some(find(element, after)?.to_json(Spelling::Copied)))
        .collect();
    // Spark leaves out the brackets around a single match, unless an index precedes the `[*]`.
    let follows_index = matches!(before.last(), Some(PathStep::Index(_)));
    if found.is_empty() || (found.len() == 1 && !follows_index) {
        return Ok(found.pop());
    }
    Ok(Some(format!("[{}]", found.join(","))))
}

/// A member that is null counts as missing, but an element does not.
fn find<'a>(json: &'a Json<'a>, path: &[PathStep]) -> Option<&'a Json<'a>> {
    let Some((step, rest)) = path.split_first() else {
        return Some(json);
    };
    match (json, step) {
        (Json::Array(elements), PathStep::Index(index)) => find(elements.get(*index)?, rest),
        (Json::Object(members), PathStep::Name(name) | PathStep::QuotedName(name)) => members
            .iter()
            .filter(|(key, value)| key == name && !matches!(value, Json::Null))
            .find_map(|(_, value)| find(value, rest)),
        _ => None,
    }
}

/// The result of `text:path`, as in Databricks: a name without quotes ignores case, and null is
/// NULL. `write` spells the value that is found.
pub fn extract<'a>(
    json: &'a Json<'a>,
    path: &[PathStep],
    write: fn(&Json<'a>, Spelling) -> String,
) -> Result<Option<String>> {
    let Some((step, rest)) = path.split_first() else {
        return Ok((!matches!(json, Json::Null)).then(|| write(json, Spelling::AsRead)));
    };
    let found = match (json, step) {
        (Json::Array(elements), PathStep::Index(index)) => elements.get(*index),
        (Json::Array(elements), PathStep::Every) => {
            let mut texts = Vec::new();
            for element in elements {
                texts.push(extract(element, rest, Json::to_json)?.unwrap_or_else(|| "null".into()));
            }
            return Ok(Some(format!("[{}]", texts.join(","))));
        }
        (Json::Object(members), PathStep::QuotedName(name)) => {
            let member = members.iter().find(|(key, _)| key == name);
            member.map(|(_, value)| value)
        }
        (Json::Object(members), PathStep::Name(name)) => {
            let mut matching = members.iter().filter(|(key, _)| same_name(key, name));
            let first = matching.next();
            if matching.any(|(key, _)| first.is_some_and(|(first, _)| first != key)) {
                bail!(
                    InvalidInput,
                    "`{name}` matches several keys, as it ignores case; write ['{name}']"
                );
            }
            first.map(|(_, value)| value)
        }
        _ => None,
    };
    found.map_or(Ok(None), |found| extract(found, rest, write))
}
