//! The two layers of path encoding: escaped directory names, and the URIs of them that the log holds.

use std::borrow::Cow;
use std::fmt::Write;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

/// Stands for NULL in a directory name. Values are never read back from names.
pub const NULL_DIRECTORY: &str = "__HIVE_DEFAULT_PARTITION__";

/// File systems allow 255 bytes in a name; a value is cut well before that, as the log holds it whole.
const MAX_NAME_BYTES: usize = 120;

const URI_PATH: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'=')
    .remove(b'/');

/// The directory, with its trailing slash, for one partition value.
pub fn partition_directory(column: &str, value: Option<&str>) -> String {
    format!(
        "{}={}/",
        escape(column),
        value.map_or_else(|| NULL_DIRECTORY.to_owned(), escape)
    )
}

fn escape(text: &str) -> String {
    let mut out = String::new();
    for byte in text.bytes() {
        if out.len() + 3 > MAX_NAME_BYTES {
            break;
        } else if byte.is_ascii_alphanumeric() || b"-_.".contains(&byte) {
            out.push(char::from(byte));
        } else {
            let _ = write!(out, "%{byte:02X}");
        }
    }
    out
}

/// A stored path as the log spells it.
pub fn to_uri(path: &str) -> String {
    utf8_percent_encode(path, URI_PATH).to_string()
}

pub fn decode(uri: &str) -> Cow<'_, str> {
    percent_decode_str(uri)
        .decode_utf8()
        .unwrap_or(Cow::Borrowed(uri))
}

/// Splits `scheme://authority/path` or `scheme:/path`. A relative path may hold a colon, but none before a slash.
pub fn split_absolute(uri: &str) -> Option<(&str, &str, &str)> {
    let (scheme, rest) = uri.split_once(":/")?;
    let is_scheme = scheme.starts_with(|c: char| c.is_ascii_alphabetic())
        && scheme
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "+-.".contains(c));
    is_scheme.then(|| match rest.strip_prefix('/') {
        Some(located) => {
            let (authority, path) = located.split_once('/').unwrap_or((located, ""));
            (scheme, authority, path)
        }
        None => (scheme, "", rest),
    })
}

/// A table's location, against which the log's paths resolve.
#[derive(Debug, Clone, PartialEq)]
pub struct TableRoot {
    pub scheme: String,
    pub authority: String,
    /// Decoded, with no leading or trailing slash.
    pub path: String,
}

/// Where a path in the log points.
#[derive(Debug, PartialEq)]
pub enum Target<'a> {
    /// Decoded, and relative to the table's root.
    Inside(Cow<'a, str>),
    Outside(TableRoot),
}

impl TableRoot {
    pub fn new(scheme: &str, authority: &str, path: &str) -> Self {
        let scheme = match scheme.to_ascii_lowercase().as_str() {
            "s3a" | "s3n" => "s3".to_owned(),
            other => other.to_owned(),
        };
        let authority = if scheme == "file" && authority == "localhost" {
            ""
        } else {
            authority
        };
        let mut parts = Vec::new();
        for part in path.split('/') {
            match part {
                "" | "." => {}
                ".." => drop(parts.pop()),
                _ => parts.push(part),
            }
        }
        Self {
            scheme,
            authority: authority.to_owned(),
            path: parts.join("/"),
        }
    }

    pub fn resolve<'a>(&self, uri: &'a str) -> Target<'a> {
        let target = match split_absolute(uri) {
            Some((scheme, authority, path)) => Self::new(scheme, authority, &decode(path)),
            None if uri.starts_with('/') => Self::new(&self.scheme, &self.authority, &decode(uri)),
            None => match decode(uri) {
                path if path.split('/').all(|part| !matches!(part, "" | "." | "..")) => {
                    return Target::Inside(path);
                }
                path => Self::new(
                    &self.scheme,
                    &self.authority,
                    &format!("{}/{path}", self.path),
                ),
            },
        };
        let below = match self.path.as_str() {
            "" => Some(target.path.as_str()),
            root => target
                .path
                .strip_prefix(root)
                .and_then(|rest| rest.strip_prefix('/')),
        };
        match below
            .filter(|_| (&target.scheme, &target.authority) == (&self.scheme, &self.authority))
        {
            Some(relative) => Target::Inside(Cow::Owned(relative.to_owned())),
            None => Target::Outside(target),
        }
    }

    /// One spelling for each file, however the log spells it.
    pub fn identity<'a>(&self, uri: &'a str) -> Cow<'a, str> {
        let is_plain =
            memchr::memchr2(b'%', b':', uri.as_bytes()).is_none() && !uri.starts_with(['/', '.']);
        if is_plain && !uri.contains("/.") && !uri.contains("//") {
            return Cow::Borrowed(uri);
        }
        match self.resolve(uri) {
            Target::Inside(path) => path,
            Target::Outside(at) => {
                Cow::Owned(format!("{}://{}/{}", at.scheme, at.authority, at.path))
            }
        }
    }

    pub fn to_uri(&self) -> String {
        format!(
            "{}://{}/{}",
            self.scheme,
            self.authority,
            to_uri(&self.path)
        )
    }

    /// The absolute URI of a path in this table's log.
    pub fn absolute(&self, uri: &str) -> String {
        match self.resolve(uri) {
            Target::Inside(path) => {
                format!("{}/{}", self.to_uri().trim_end_matches('/'), to_uri(&path))
            }
            Target::Outside(at) => at.to_uri(),
        }
    }
}
