//! Pulls single values out of statistics JSON without parsing the rest.
//!
//! A scan needs a few columns of statistics that may cover dozens, for every file of the table. So
//! this skips text without allocating or validating it. Malformed JSON gives no statistics, which
//! prunes nothing.

use std::borrow::Cow;

/// No real file has this many rows or bytes, and sums of numbers below it cannot overflow.
pub const MAX_PLAUSIBLE_COUNT: u64 = 1 << 42;

/// One column's statistics in one file, as raw JSON values.
#[derive(Debug, Default, Clone, Copy, PartialEq)]
pub struct RawStats<'a> {
    /// The file's `numRecords`.
    pub rows: Option<u64>,
    pub min: Option<&'a str>,
    pub max: Option<&'a str>,
    pub nulls: Option<u64>,
}

/// A position in JSON text. A method that moves it returns `None` if the text is malformed.
struct JsonCursor<'a> {
    text: &'a str,
    position: usize,
}

/// What comes next in an object.
enum NextKey<'a> {
    Key(Cow<'a, str>),
    EndOfObject,
}

/// What a well-formed value holds at a path.
enum PathValue<'a> {
    Found(&'a str),
    Missing,
}

impl<'a> PathValue<'a> {
    fn found(self) -> Option<&'a str> {
        match self {
            Self::Found(raw) => Some(raw),
            Self::Missing => None,
        }
    }
}

impl<'a> JsonCursor<'a> {
    /// A cursor before the first key of the object that `text` holds.
    #[inline]
    fn in_object(text: &'a str) -> Option<Self> {
        let mut cursor = Self { text, position: 0 };
        cursor.require(b'{')?;
        Some(cursor)
    }

    #[inline]
    fn rest(&self) -> Option<&'a [u8]> {
        self.text.as_bytes().get(self.position..)
    }

    /// Skips white space, and returns the next byte.
    fn peek(&mut self) -> Option<u8> {
        loop {
            match *self.text.as_bytes().get(self.position)? {
                b' ' | b'\n' | b'\r' | b'\t' => self.position += 1,
                byte => return Some(byte),
            }
        }
    }

    /// Moves past `byte` if it comes next.
    fn consume(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        self.position += usize::from(found);
        found
    }

    fn require(&mut self, byte: u8) -> Option<()> {
        self.consume(byte).then_some(())
    }

    /// Moves past a string whose opening quote has been taken.
    fn finish_string(&mut self) -> Option<()> {
        loop {
            let byte = *self.text.as_bytes().get(self.position)?;
            // A backslash takes the next byte with it.
            self.position += 1 + usize::from(byte == b'\\');
            if byte == b'"' {
                return Some(());
            }
        }
    }

    /// Moves past the end of the object that the cursor is in.
    fn finish_object(&mut self) -> Option<()> {
        // Usually the next brace ends it: no object or escape comes first, and the quotes before it
        // pair up.
        let rest = self.rest()?;
        let next = memchr::memchr3(b'}', b'{', b'\\', rest)?;
        if rest[next] != b'}' || memchr::memchr_iter(b'"', &rest[..next]).count() % 2 == 1 {
            return self.finish_container();
        }
        self.position += next + 1;
        Some(())
    }

    /// Moves past the end of the object or array that the cursor is in.
    fn finish_container(&mut self) -> Option<()> {
        let mut depth = 1usize;
        while depth > 0 {
            let byte = *self.text.as_bytes().get(self.position)?;
            self.position += 1;
            match byte {
                b'"' => self.finish_string()?,
                b'{' | b'[' => depth += 1,
                b'}' | b']' => depth -= 1,
                _ => {}
            }
        }
        Some(())
    }

    /// Moves past the next value, and returns its raw text.
    #[inline]
    fn value(&mut self) -> Option<&'a str> {
        let first = self.peek()?;
        let start = self.position;
        self.position += 1;
        match first {
            b'"' => self.finish_string()?,
            b'{' => self.finish_object()?,
            b'[' => self.finish_container()?,
            _ => {
                let rest = self.rest()?;
                // A number or a literal ends at a delimiter or at white space.
                self.position += rest
                    .iter()
                    .position(|byte| matches!(byte, b',' | b'}' | b']' | ..=b' '))?;
            }
        }
        self.text.get(start..self.position)
    }

    /// Moves past the next key and its colon, or past the end of the object.
    #[inline(always)]
    fn next_key(&mut self) -> Option<NextKey<'a>> {
        if self.consume(b'}') {
            return Some(NextKey::EndOfObject);
        }
        self.consume(b',');
        self.require(b'"')?;
        let start = self.position;
        let plain_len = self
            .rest()?
            .iter()
            .position(|byte| matches!(byte, b'"' | b'\\'))?;
        let plain_end = start + plain_len;
        self.position = plain_end;
        self.finish_string()?;
        let has_escapes = self.position != plain_end + 1;
        let key = if has_escapes {
            unquote(self.text.get(start - 1..self.position)?)?
        } else {
            Cow::Borrowed(self.text.get(start..plain_end)?)
        };
        self.require(b':')?;
        Some(NextKey::Key(key))
    }

    /// Moves past the next value, and returns what it holds at `path`.
    fn find(&mut self, path: &[&str]) -> Option<PathValue<'a>> {
        let Some((name, rest)) = path.split_first() else {
            return self.value().map(PathValue::Found);
        };
        if !self.consume(b'{') {
            self.value()?;
            return Some(PathValue::Missing);
        }
        while let NextKey::Key(key) = self.next_key()? {
            if key == *name {
                let value = self.find(rest)?;
                self.finish_object()?;
                return Some(value);
            }
            self.value()?;
        }
        Some(PathValue::Missing)
    }
}

/// The text of a raw JSON scalar; `None` for null, objects and arrays.
#[inline]
pub fn unquote(raw: &str) -> Option<Cow<'_, str>> {
    match raw
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'))
    {
        Some(inner) if inner.bytes().all(|byte| byte != b'\\') => Some(Cow::Borrowed(inner)),
        Some(_) => serde_json::from_str(raw).ok().map(Cow::Owned),
        None if raw == "null" || raw.starts_with(['{', '[']) => None,
        None => Some(Cow::Borrowed(raw)),
    }
}

/// The raw value of one top-level member.
pub fn member<'a>(object: &'a str, name: &str) -> Option<&'a str> {
    let mut cursor = JsonCursor::in_object(object)?;
    while let NextKey::Key(key) = cursor.next_key()? {
        let value = cursor.value()?;
        if key == name {
            return Some(value);
        }
    }
    None
}

/// A file's rows, deleted ones included, unless the count is missing or implausible.
pub fn num_records(stats: &str) -> Option<u64> {
    let rows = member(stats, "numRecords")?.parse().ok()?;
    (rows < MAX_PLAUSIBLE_COUNT).then_some(rows)
}

/// The statistics of the column with these physical names. Malformed JSON gives none.
pub fn column_stats<'a>(stats: &'a str, path: &[&str]) -> RawStats<'a> {
    read_column(stats, path).unwrap_or_default()
}

#[inline]
fn read_column<'a>(stats: &'a str, path: &[&str]) -> Option<RawStats<'a>> {
    let mut cursor = JsonCursor::in_object(stats)?;
    let mut raw = RawStats::default();
    while let NextKey::Key(key) = cursor.next_key()? {
        match key.as_ref() {
            "numRecords" => raw.rows = cursor.value()?.parse().ok(),
            "minValues" => raw.min = cursor.find(path)?.found(),
            "maxValues" => raw.max = cursor.find(path)?.found(),
            "nullCount" => {
                let count = cursor.find(path)?.found();
                raw.nulls = count.and_then(|count| count.parse().ok());
            }
            _ => {
                cursor.value()?;
            }
        }
    }
    Some(raw)
}

/// The statistics of a file that has gained a deletion vector: the same digits, marked as no longer
/// tight.
pub fn with_wide_bounds(stats: Option<&str>, physical_rows: u64) -> String {
    let columns = stats.and_then(column_members).unwrap_or_default();
    format!("{{\"numRecords\":{physical_rows}{columns},\"tightBounds\":false}}")
}

/// Every member but `numRecords` and `tightBounds`, each with a comma before it.
fn column_members(stats: &str) -> Option<String> {
    let mut cursor = JsonCursor::in_object(stats)?;
    let mut members = String::new();
    while let NextKey::Key(key) = cursor.next_key()? {
        let value = cursor.value()?;
        if key != "numRecords" && key != "tightBounds" {
            members += &format!(",{}:{value}", serde_json::Value::from(key.as_ref()));
        }
    }
    Some(members)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::{Value, json};

    use super::*;

    const STATS: &str = concat!(
        r#"{"numRecords":3,"minValues":{"a":1,"s":{"a":"x}","b":-2.5E3},"s.a":7},"#,
        r#""maxValues":{"a":9,"s":{"a":"y\"{"}},"nullCount":{"a":0,"s":{"a":2}}}"#,
    );

    #[test]
    fn finds_a_column_by_its_path() {
        let expected = RawStats {
            rows: Some(3),
            min: Some(r#""x}""#),
            max: Some(r#""y\"{""#),
            nulls: Some(2),
        };
        assert_eq!(column_stats(STATS, &["s", "a"]), expected);
        assert_eq!(column_stats(STATS, &["s", "b"]).min, Some("-2.5E3"));
        assert_eq!(column_stats(STATS, &["a"]).max, Some("9"));
        assert_eq!(column_stats(STATS, &["s.a"]).min, Some("7"));
    }

    #[test]
    fn a_missing_column_has_only_the_row_count() {
        let expected = RawStats {
            rows: Some(3),
            ..RawStats::default()
        };
        assert_eq!(column_stats(STATS, &["b"]), expected);
        assert_eq!(column_stats(STATS, &["a", "below_a_number"]), expected);
    }

    #[test]
    fn truncated_json_gives_no_statistics() {
        for len in 0..STATS.len() {
            assert_eq!(
                column_stats(&STATS[..len], &["a"]),
                RawStats::default(),
                "{len}"
            );
        }
    }

    #[test]
    fn only_a_plausible_row_count_is_believed() {
        assert_eq!(
            num_records(r#"{ "x": [1, {"numRecords": 2}], "numRecords" : 5 }"#),
            Some(5)
        );
        for count in ["-1", "null", "1.5", "9223372036854775807"] {
            assert_eq!(num_records(&format!(r#"{{"numRecords":{count}}}"#)), None);
        }
    }

    #[test]
    fn unquotes_scalars_only() {
        assert_eq!(unquote(r#""\u00e9\n""#).as_deref(), Some("é\n"));
        assert_eq!(unquote(r#""null""#).as_deref(), Some("null"));
        assert_eq!(unquote("1.10").as_deref(), Some("1.10"));
        for raw in ["null", "{}", "[1]"] {
            assert_eq!(unquote(raw), None);
        }
    }

    #[test]
    fn wide_bounds_keep_every_digit() {
        let tight =
            r#"{"tightBounds":true,"numRecords":2,"maxValues":{"d":999999999999999999.10}}"#;
        let wide =
            r#"{"numRecords":4,"maxValues":{"d":999999999999999999.10},"tightBounds":false}"#;
        assert_eq!(with_wide_bounds(Some(tight), 4), wide);
        for stats in [None, Some("{\"minValues\":{")] {
            assert_eq!(
                with_wide_bounds(stats, 4),
                r#"{"numRecords":4,"tightBounds":false}"#
            );
        }
    }

    proptest! {
        #[test]
        fn agrees_with_a_full_parser(
            bounds in prop::collection::btree_map(r#"[a"\\{}é]{0,3}"#, r#"[a"\\{}\[\],: \né]{0,6}"#, 1..5),
        ) {
            let stats = json!({"other": [bounds], "minValues": {"s": bounds}, "maxValues": bounds, "numRecords": 1});
            for text in [stats.to_string(), format!("{stats:#}")] {
                for (name, bound) in &bounds {
                    let expected = Value::from(bound.as_str()).to_string();
                    let nested = column_stats(&text, &["s", name]);
                    prop_assert_eq!(nested.min, Some(expected.as_str()));
                    prop_assert_eq!(nested.rows, Some(1));
                    prop_assert_eq!(column_stats(&text, &[name]).max, Some(expected.as_str()));
                }
            }
        }
    }
}
