//! The `ALLUVIUM_*` variables, which stand in for flags.
//!
//! Clap is not used for them: it would refuse an empty variable, parse one that a flag overrules,
//! and quote a secret in its help and errors.

use std::ffi::OsString;
use std::fmt::Display;
use std::path::PathBuf;

use alluvium::Result;

use crate::usage::usage_error;

const STORAGE_OPTION: &str = "ALLUVIUM_STORAGE_OPTION";

/// An empty variable is unset, as shells clear a variable by emptying it.
fn raw(name: &str) -> Option<OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}

/// The value of `flag`, or else that of the variable `name`.
pub fn flag_or<T, E: Display>(
    flag: Option<T>,
    name: &str,
    parse: impl FnOnce(&str) -> Result<T, E>,
) -> Result<Option<T>> {
    if flag.is_some() {
        return Ok(flag);
    }
    let Some(value) = raw(name) else {
        return Ok(None);
    };
    let Some(text) = value.to_str() else {
        return Err(usage_error(format!("{name} is not valid Unicode")));
    };
    match parse(text) {
        Ok(value) => Ok(Some(value)),
        Err(cause) => Err(usage_error(format!("invalid value for {name}: {cause}"))),
    }
}

/// The folder of `flag`, or else that of the variable `name`.
pub fn folder_or(flag: Option<PathBuf>, name: &str) -> Option<PathBuf> {
    flag.or_else(|| raw(name).map(PathBuf::from))
}

/// Whether `flag` is given, or the variable `name` is true.
pub fn switch_or(flag: bool, name: &str) -> Result<bool> {
    Ok(flag || flag_or(None, name, boolean)? == Some(true))
}

fn boolean(text: &str) -> Result<bool, &'static str> {
    match text.to_ascii_lowercase().as_str() {
        "1" | "true" => Ok(true),
        "0" | "false" => Ok(false),
        _ => Err("expected 1, true, 0 or false"),
    }
}

/// How often `--verbose` is given, or else what its variable says.
pub fn verbosity_or(count: u8) -> Result<u8> {
    if count > 0 {
        return Ok(count);
    }
    let parse = |text: &str| text.parse().or_else(|_| boolean(text).map(u8::from));
    Ok(flag_or(None, "ALLUVIUM_VERBOSE", parse)?.unwrap_or(0))
}

/// The value of `--warehouse`, or else that of its variable.
pub fn warehouse_or(flag: Option<String>) -> Result<Option<String>> {
    flag_or(flag, "ALLUVIUM_WAREHOUSE", str::parse)
}

/// The storage options of the variable whose keys `flags` does not set, and then `flags`.
pub fn with_storage_options(flags: Vec<(String, String)>) -> Result<Vec<(String, String)>> {
    let mut options = flag_or(None, STORAGE_OPTION, pairs)?.unwrap_or_default();
    options.retain(|(key, _)| !flags.iter().any(|(set, _)| set.eq_ignore_ascii_case(key)));
    options.extend(flags);
    Ok(options)
}

/// Pairs with commas or white space between them. A value may hold either, as a key file's JSON
/// does, so it ends only where another `KEY=` starts.
fn pairs(text: &str) -> Result<Vec<(String, String)>, &'static str> {
    let is_separator = |c: char| c == ',' || c.is_whitespace();
    let is_key =
        |key: &str| !key.is_empty() && key.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    let mut pairs: Vec<(String, String)> = Vec::new();
    for piece in text.trim_start().split_inclusive(is_separator) {
        match piece.split_once('=') {
            Some((key, value)) if is_key(key) => pairs.push((key.into(), value.into())),
            _ => pairs.last_mut().ok_or("expected KEY=VALUE")?.1 += piece,
        }
    }
    for (_, value) in &mut pairs {
        value.truncate(value.trim_end_matches(is_separator).len());
    }
    Ok(pairs)
}
