//! Column names: matching them as Spark does, ignoring case, and quoting them with backticks.

use super::{ColumnPath, Field, fields_along};
use crate::error::{Error, Result, err};

/// An error lists no more columns than this.
const MAX_LISTED_COLUMNS: usize = 20;

/// Whether two names are equal, ignoring case.
pub fn same_name(a: &str, b: &str) -> bool {
    if a.eq_ignore_ascii_case(b) {
        return true;
    }
    let both_ascii = a.is_ascii() && b.is_ascii();
    !both_ascii && a.to_lowercase() == b.to_lowercase()
}

/// The position of `name` among `names`: its exact spelling if present, else ignoring case.
pub fn find_name<'a>(
    mut names: impl Iterator<Item = &'a str> + Clone,
    name: &str,
) -> Option<usize> {
    names
        .clone()
        .position(|found| found == name)
        .or_else(|| names.position(|found| same_name(found, name)))
}

/// The position of the field called `name`, by the rule of [`find_name`].
pub fn position(fields: &[Field], name: &str) -> Option<usize> {
    find_name(fields.iter().map(|field| field.name.as_str()), name)
}

/// Finds a column by the parts of its name.
pub fn resolve(mut fields: &[Field], parts: &[impl AsRef<str>]) -> Result<ColumnPath> {
    let mut path = Vec::new();
    for part in parts {
        let name = part.as_ref();
        let index = position(fields, name).ok_or_else(|| unknown_column(fields, name))?;
        path.push(index);
        fields = fields[index].children();
    }
    Ok(path)
}

/// Finds a column as a user lists it: by its whole name, else as a dotted path in which backticks
/// quote.
pub fn resolve_name(fields: &[Field], name: &str) -> Result<ColumnPath> {
    match position(fields, name) {
        Some(index) => Ok(vec![index]),
        None => resolve(fields, &split_name(name)),
    }
}

/// The unquoted parts of a dotted name.
pub fn split_name(name: &str) -> Vec<String> {
    split_unquoted(name, '.').map(strip_backticks).collect()
}

fn strip_backticks(part: &str) -> String {
    match part
        .strip_prefix('`')
        .and_then(|rest| rest.strip_suffix('`'))
    {
        Some(inner) => inner.replace("``", "`"),
        None => part.to_owned(),
    }
}

/// Splits at each `separator` outside backticks, and trims the parts.
pub fn split_unquoted(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut quoted = false;
    text.split(move |c| {
        if c == '`' {
            quoted = !quoted;
        }
        c == separator && !quoted
    })
    .map(str::trim)
}

/// A name as SQL needs it: in backticks unless it is a plain identifier.
pub fn quote(name: &str) -> String {
    let plain = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    if plain && name.starts_with(|c: char| !c.is_ascii_digit()) {
        name.to_owned()
    } else {
        backtick(name)
    }
}

/// A name in backticks, whether it needs them or not.
pub fn backtick(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

/// A column's dotted name, with each part quoted if it needs to be.
pub fn display_path(fields: &[Field], path: &[usize]) -> String {
    let parts: Vec<_> = fields_along(fields, path)
        .iter()
        .map(|field| quote(&field.name))
        .collect();
    parts.join(".")
}

/// The error for a name that is not among `fields`. It suggests a similar name, or lists them.
pub fn unknown_column(fields: &[Field], name: &str) -> Error {
    let suggestion = match similar_field(fields, name) {
        Some(field) => format!("; did you mean {}?", backtick(&field.name)),
        None if fields.is_empty() => String::new(),
        None => format!("; the columns are {}", list_names(fields)),
    };
    err!(
        InvalidInput,
        "there is no column {}{suggestion}",
        backtick(name)
    )
}

/// The closest field, if it differs from `name` in about a third of its characters or fewer, and
/// not in all.
fn similar_field<'a>(fields: &'a [Field], name: &str) -> Option<&'a Field> {
    let max_distance = name.len().div_ceil(3).min(name.len().saturating_sub(1));
    let name = name.to_lowercase();
    let distance = |field: &Field| strsim::damerau_levenshtein(&field.name.to_lowercase(), &name);
    let closest = fields.iter().min_by_key(|field| distance(field))?;
    (distance(closest) <= max_distance).then_some(closest)
}

fn list_names(fields: &[Field]) -> String {
    let mut names: Vec<_> = fields
        .iter()
        .take(MAX_LISTED_COLUMNS)
        .map(|field| quote(&field.name))
        .collect();
    if fields.len() > MAX_LISTED_COLUMNS {
        names.push("...".to_owned());
    }
    names.join(", ")
}
