//! Pulls single values out of statistics JSON without parsing the rest.

use std::borrow::Cow;

/// One column's statistics in one file, as raw JSON values.
#[derive(Debug, Default, Clone, Copy, PartialEq)]
pub struct RawStats<'a> {
    pub rows: Option<u64>,
    pub min: Option<&'a str>,
    pub max: Option<&'a str>,
    pub nulls: Option<u64>,
}

struct Cursor<'a> {
    text: &'a str,
    at: usize,
}

impl<'a> Cursor<'a> {
    fn peek(&mut self) -> Option<u8> {
        loop {
            match *self.text.as_bytes().get(self.at)? {
                b' ' | b'\n' | b'\r' | b'\t' => self.at += 1,
                byte => return Some(byte),
            }
        }
    }

    fn eat(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        self.at += usize::from(found);
        found
    }

    /// Moves past a string whose opening quote has been taken.
    fn finish_string(&mut self) -> Option<()> {
        loop {
            let byte = *self.text.as_bytes().get(self.at)?;
            self.at += 1 + usize::from(byte == b'\\');
            if byte == b'"' {
                return Some(());
            }
        }
    }

    /// Moves past the end of the object that the cursor is in.
    fn finish_object(&mut self) -> Option<()> {
        // Usually the next brace ends it: no object or escape comes first, and the quotes before it pair up.
        let rest = self.text.as_bytes().get(self.at..)?;
        let next = memchr::memchr3(b'}', b'{', b'\\', rest)?;
        if rest[next] != b'}' || memchr::memchr_iter(b'"', &rest[..next]).count() % 2 == 1 {
            return self.finish_container();
        }
        self.at += next + 1;
        Some(())
    }

    /// Moves past the end of the object or array that the cursor is in.
    fn finish_container(&mut self) -> Option<()> {
        let mut depth = 1usize;
        while depth > 0 {
            let byte = *self.text.as_bytes().get(self.at)?;
            self.at += 1;
            match byte {
                b'"' => self.finish_string()?,
                b'{' | b'[' => depth += 1,
                b'}' | b']' => depth -= 1,
                _ => {}
            }
        }
        Some(())
    }

    #[inline]
    fn value(&mut self) -> Option<&'a str> {
        let first = self.peek()?;
        let start = self.at;
        self.at += 1;
        match first {
            b'"' => self.finish_string()?,
            b'{' => self.finish_object()?,
            b'[' => self.finish_container()?,
            _ => {
                let rest = self.text.as_bytes().get(self.at..)?;
                self.at += rest
                    .iter()
                    .position(|byte| matches!(byte, b',' | b'}' | b']' | ..=b' '))?;
            }
        }
        self.text.get(start..self.at)
    }

    /// The next key of the current object, or `Some(None)` once it has ended.
    #[inline(always)]
    fn key(&mut self) -> Option<Option<Cow<'a, str>>> {
        if self.eat(b'}') {
            return Some(None);
        }
        self.eat(b',');
        self.eat(b'"').then_some(())?;
        let start = self.at;
        let end = start
            + self
                .text
                .as_bytes()
                .get(start..)?
                .iter()
                .position(|byte| matches!(byte, b'"' | b'\\'))?;
        self.at = end;
        self.finish_string()?;
        let key = match self.at == end + 1 {
            true => Cow::Borrowed(self.text.get(start..end)?),
            false => unquote(self.text.get(start - 1..self.at)?)?,
        };
        self.eat(b':').then_some(Some(key))
    }

    /// Moves past the next value, and returns what it holds at `path`. The outer `None` means bad JSON.
    fn find(&mut self, path: &[&str]) -> Option<Option<&'a str>> {
        let Some((name, rest)) = path.split_first() else {
            return self.value().map(Some);
        };
        if !self.eat(b'{') {
            return self.value().map(|_| None);
        }
        while let Some(key) = self.key()? {
            if key == *name {
                let found = self.find(rest)?;
                return self.finish_object().map(|()| found);
            }
            self.value()?;
        }
        Some(None)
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
    let mut cursor = Cursor {
        text: object,
        at: 0,
    };
    cursor.eat(b'{').then_some(())?;
    while let Some(key) = cursor.key()? {
        let value = cursor.value()?;
        if key == name {
            return Some(value);
        }
    }
    None
}

pub fn num_records(stats: &str) -> Option<u64> {
    member(stats, "numRecords")?
        .parse()
        .ok()
        .filter(|rows| *rows < super::actions::MAX_PLAUSIBLE_COUNT)
}

/// The statistics of the column with these physical names. Bad JSON gives none.
pub fn column<'a>(stats: &'a str, path: &[&str]) -> RawStats<'a> {
    let read = || {
        let mut cursor = Cursor { text: stats, at: 0 };
        let mut found = RawStats::default();
        cursor.eat(b'{').then_some(())?;
        while let Some(key) = cursor.key()? {
            match key.as_ref() {
                "numRecords" => found.rows = cursor.value()?.parse().ok(),
                "minValues" => found.min = cursor.find(path)?,
                "maxValues" => found.max = cursor.find(path)?,
                "nullCount" => {
                    found.nulls = cursor.find(path)?.and_then(|count| count.parse().ok())
                }
                _ => drop(cursor.value()?),
            }
        }
        Some(found)
    };
    read().unwrap_or_default()
}

/// The statistics of a file that has gained a deletion vector: the same digits, marked as no longer tight.
pub fn loosen(stats: Option<&str>, physical_rows: u64) -> String {
    let others = || {
        let mut cursor = Cursor {
            text: stats?,
            at: 0,
        };
        let mut members = String::new();
        cursor.eat(b'{').then_some(())?;
        while let Some(key) = cursor.key()? {
            let value = cursor.value()?;
            if key != "numRecords" && key != "tightBounds" {
                members += &format!(",{}:{value}", serde_json::Value::from(key.as_ref()));
            }
        }
        Some(members)
    };
    format!(
        "{{\"numRecords\":{physical_rows}{},\"tightBounds\":false}}",
        others().unwrap_or_default()
    )
}
