//! The two layers of path encoding: escaped directory names, and the URIs of them that the log
//! holds.

use std::borrow::Cow;
use std::fmt::Write;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

/// Stands for NULL in a directory name. A table's partition values come from its log, never from
/// these names.
pub const NULL_DIRECTORY: &str = "__HIVE_DEFAULT_PARTITION__";

/// File systems allow 255 bytes in a name; a value is cut well before that, as the log holds it
/// whole.
const MAX_NAME_BYTES: usize = 120;

/// The length of `%XX`.
const ESCAPE_BYTES: usize = 3;

/// The characters that the log's URIs encode.
const URI_ENCODED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'=')
    .remove(b'/');

/// The directory, with its trailing slash, for one partition value.
pub fn partition_directory(column: &str, value: Option<&str>) -> String {
    let value = value.map_or_else(|| NULL_DIRECTORY.to_owned(), escape);
    format!("{}={value}/", escape(column))
}

fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for byte in text.bytes() {
        if escaped.len() + ESCAPE_BYTES > MAX_NAME_BYTES {
            break;
        }
        if byte.is_ascii_alphanumeric() || b"-_.".contains(&byte) {
            escaped.push(char::from(byte));
        } else {
            // Writing to a `String` cannot fail.
            let _ = write!(escaped, "%{byte:02X}");
        }
    }
    escaped
}

/// A stored path as the log spells it.
pub fn to_uri(path: &str) -> String {
    utf8_percent_encode(path, URI_ENCODED).to_string()
}

/// Removes one layer of percent-encoding. Text that would not decode to UTF-8 is kept as it is.
pub fn decode(uri: &str) -> Cow<'_, str> {
    percent_decode_str(uri)
        .decode_utf8()
        .unwrap_or(Cow::Borrowed(uri))
}

/// The parts of an absolute URI.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct AbsoluteUri<'a> {
    pub scheme: &'a str,
    pub authority: &'a str,
    /// Still encoded, and without its leading slash.
    pub path: &'a str,
}

impl<'a> AbsoluteUri<'a> {
    /// Splits `scheme://authority/path` or `scheme:/path`. `None` for a relative path, even one
    /// that holds a colon.
    pub fn parse(uri: &'a str) -> Option<Self> {
        let (scheme, rest) = uri.split_once(":/")?;
        let is_scheme = scheme.starts_with(|c: char| c.is_ascii_alphabetic())
            && scheme
                .chars()
                .all(|c| c.is_ascii_alphanumeric() || "+-.".contains(c));
        if !is_scheme {
            return None;
        }
        let (authority, path) = match rest.strip_prefix('/') {
            Some(rest) => rest.split_once('/').unwrap_or((rest, "")),
            None => ("", rest),
        };
        Some(Self {
            scheme,
            authority,
            path,
        })
    }
}

/// A table's location, against which the log's paths resolve.
#[derive(Debug, Clone)]
pub struct TableRoot {
    pub scheme: String,
    pub authority: String,
    /// Decoded, with no leading or trailing slash.
    pub path: String,
    /// The scheme before it was normalised. Hadoop picks a file system by it.
    spelled_scheme: String,
}

impl PartialEq for TableRoot {
    fn eq(&self, other: &Self) -> bool {
        self.scheme == other.scheme && self.authority == other.authority && self.path == other.path
    }
}

/// Where a path in the log points.
#[derive(Debug, PartialEq)]
pub enum ResolvedPath<'a> {
    /// Decoded, and relative to the table's root.
    Inside(Cow<'a, str>),
    /// The file's own location, as for a shallow clone's source files.
    Outside(TableRoot),
}

impl TableRoot {
    /// Normalises a location, so that two spellings of it are equal. `path` is already decoded.
    pub fn new(scheme: &str, authority: &str, path: &str) -> Self {
        let spelled_scheme = scheme.to_ascii_lowercase();
        let scheme = match spelled_scheme.as_str() {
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
                ".." => {
                    parts.pop();
                }
                _ => parts.push(part),
            }
        }
        Self {
            scheme,
            authority: authority.to_owned(),
            path: parts.join("/"),
            spelled_scheme,
        }
    }

    /// Resolves a path as the log spells it: relative or absolute, and encoded.
    pub fn resolve<'a>(&self, uri: &'a str) -> ResolvedPath<'a> {
        let location = if let Some(absolute) = AbsoluteUri::parse(uri) {
            Self::new(absolute.scheme, absolute.authority, &decode(absolute.path))
        } else if uri.starts_with('/') {
            self.with_path(&decode(uri))
        } else {
            let path = decode(uri);
            if path.split('/').all(|part| !matches!(part, "" | "." | "..")) {
                return ResolvedPath::Inside(path);
            }
            self.join(&path)
        };
        match self.relative_path(&location) {
            Some(relative) => ResolvedPath::Inside(Cow::Owned(relative.to_owned())),
            None => ResolvedPath::Outside(location),
        }
    }

    /// Another location in the same store.
    fn with_path(&self, path: &str) -> Self {
        Self::new(&self.spelled_scheme, &self.authority, path)
    }

    /// The path from this root to `location`, if that is below it.
    fn relative_path<'a>(&self, location: &'a Self) -> Option<&'a str> {
        if location.scheme != self.scheme || location.authority != self.authority {
            return None;
        }
        if self.path.is_empty() {
            return Some(&location.path);
        }
        location.path.strip_prefix(&self.path)?.strip_prefix('/')
    }

    /// One spelling for each file, however the log spells it.
    pub fn identity<'a>(&self, uri: &'a str) -> Cow<'a, str> {
        // Log replay calls this for every action, and nearly all paths are canonical already.
        let is_canonical = memchr::memchr2(b'%', b':', uri.as_bytes()).is_none()
            && !uri.starts_with(['/', '.'])
            && !uri.contains("/.")
            && !uri.contains("//");
        if is_canonical {
            return Cow::Borrowed(uri);
        }
        match self.resolve(uri) {
            ResolvedPath::Inside(path) => path,
            ResolvedPath::Outside(Self {
                scheme,
                authority,
                path,
                ..
            }) => Cow::Owned(format!("{scheme}://{authority}/{path}")),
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

    /// The absolute URI of a path in this table's log, spelled as Hadoop does.
    ///
    /// Spark's DELETE with deletion vectors finds a file by this text, and fails on any other.
    pub fn absolute_uri(&self, uri: &str) -> String {
        let location = self.locate(uri);
        location.hadoop_prefix() + &to_java_uri(&location.path)
    }

    /// Like [`Self::absolute_uri`], but not encoded.
    pub fn absolute_path(&self, uri: &str) -> String {
        let location = self.locate(uri);
        location.hadoop_prefix() + &location.path
    }

    fn locate(&self, uri: &str) -> Self {
        match self.resolve(uri) {
            ResolvedPath::Inside(path) => self.join(&path),
            ResolvedPath::Outside(location) => location,
        }
    }

    /// The location of a decoded path below this one.
    pub fn join(&self, path: &str) -> Self {
        self.with_path(&format!("{}/{path}", self.path))
    }

    /// What comes before the path. Hadoop leaves out an empty authority, as in `file:/`.
    fn hadoop_prefix(&self) -> String {
        if self.authority.is_empty() {
            format!("{}:/", self.spelled_scheme)
        } else {
            format!("{}://{}/", self.spelled_scheme, self.authority)
        }
    }
}

/// Encodes only what Java's `URI` does not allow in a path.
fn to_java_uri(path: &str) -> String {
    let mut uri = String::with_capacity(path.len());
    for character in path.chars() {
        let is_allowed = if character.is_ascii() {
            character.is_ascii_alphanumeric() || "_-!.~'()*,;:$&+=/@".contains(character)
        } else {
            !character.is_control() && !character.is_whitespace()
        };
        if is_allowed {
            uri.push(character);
        } else {
            let text = character.to_string();
            uri.extend(utf8_percent_encode(&text, NON_ALPHANUMERIC));
        }
    }
    uri
}

#[cfg(test)]
mod tests {
    use super::*;

    fn root() -> TableRoot {
        TableRoot::new("s3", "lake", "/db/t/")
    }

    #[test]
    fn a_partition_value_is_encoded_twice_and_decoded_once() {
        let directory = partition_directory("p", Some("a b:/%é"));
        assert_eq!(directory, "p=a%20b%3A%2F%25%C3%A9/");
        let path = format!("{directory}f.parquet");
        let uri = to_uri(&path);
        assert_eq!(uri, "p=a%2520b%253A%252F%2525%25C3%25A9/f.parquet");
        assert_eq!(root().resolve(&uri), ResolvedPath::Inside(path.into()));
    }

    #[test]
    fn directory_names_suit_file_systems() {
        assert_eq!(
            partition_directory("a=b", None),
            "a%3Db=__HIVE_DEFAULT_PARTITION__/"
        );
        let long = "é".repeat(300);
        assert!(partition_directory(&long, Some(&long)).len() <= 255);
    }

    #[test]
    fn text_that_is_not_encoded_decodes_to_itself() {
        for text in ["100%", "a+b", "%FF"] {
            assert_eq!(decode(text), text);
        }
    }

    #[test]
    fn absolute_paths_keep_hadoops_scheme() {
        let hadoop = TableRoot::new("s3a", "lake", "db/t");
        assert_eq!(hadoop, root());
        assert_eq!(hadoop.absolute_uri("f"), "s3a://lake/db/t/f");
        assert_eq!(hadoop.absolute_path("f"), "s3a://lake/db/t/f");
        assert_eq!(root().absolute_uri("s3a://other/f"), "s3a://other/f");
        assert_eq!(hadoop.identity("s3://lake/db/t/f"), "f");
    }

    #[test]
    fn parses_absolute_uris_only() {
        for (uri, parts) in [
            ("s3://lake/a%20b/f", ["s3", "lake", "a%20b/f"]),
            ("s3://lake", ["s3", "lake", ""]),
            ("file:///tmp/f", ["file", "", "tmp/f"]),
            ("file:/tmp/f", ["file", "", "tmp/f"]),
        ] {
            let parsed = AbsoluteUri::parse(uri).unwrap();
            assert_eq!([parsed.scheme, parsed.authority, parsed.path], parts);
        }
        for relative in ["f", "/tmp/f", "t=10:30/f", "p=a:/f", "1a://b"] {
            assert_eq!(AbsoluteUri::parse(relative), None);
        }
    }

    #[test]
    fn every_spelling_of_a_file_has_one_identity() {
        for uri in [
            "p=north east/f",
            "p=north%20east/f",
            "./p%3Dnorth%20east//f",
            "../t/p=north east/f",
            "/db/t/p=north east/f",
            "s3://lake/db/t/p=north%20east/f",
            "S3A://lake/db/t/x/../p=north%20east/f",
        ] {
            assert_eq!(root().identity(uri), "p=north east/f", "{uri}");
        }
        let local = TableRoot::new("file", "", "t");
        assert_eq!(local.identity("file://localhost/t/f"), "f");
        assert_eq!(
            TableRoot::new("s3", "lake", "").identity("s3://lake/f"),
            "f"
        );
    }

    #[test]
    fn paths_that_leave_the_table_are_outside() {
        for (uri, absolute) in [
            ("../f", "s3://lake/db/f"),
            ("%2E%2E/f", "s3://lake/db/f"),
            ("s3://lake/db/t2/f", "s3://lake/db/t2/f"),
            ("s3://other/db/t/f", "s3://other/db/t/f"),
            ("gs://lake/db/t/a%20b", "gs://lake/db/t/a%20b"),
        ] {
            assert!(
                matches!(root().resolve(uri), ResolvedPath::Outside(_)),
                "{uri}"
            );
            assert_eq!(root().absolute_uri(uri), absolute);
        }
        assert_eq!(root().absolute_uri("a%2520b"), "s3://lake/db/t/a%2520b");
    }
}
