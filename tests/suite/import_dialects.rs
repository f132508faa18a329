//! Random typed rows, written in random dialects, come back the same or are refused.
//!
//! Told the dialect, a load must give the rows. Left to guess, it may also refuse; it is then told
//! only what no reader could see in the file.

use alluvium::ErrorKind::InvalidInput;
use alluvium::import::{DateOrder, DecimalMark, Source};
use chrono::{DateTime, NaiveDateTime};
use fastrand::Rng;

use crate::import::saved;
use crate::lake::*;

const TYPES: [&str; 6] = ["long", "double", "boolean", "date", "timestamp", "string"];
const FRAGMENTS: [&str; 16] = [
    "a", "é", "🦀", " ", ",", ";", "\t", "|", "\"", "'", "\\", "\n", "\r\n", "7", "1,5", "NA",
];

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

enum Value {
    Null,
    /// Whole digits with their sign, and those of any fraction.
    Number(String, Option<String>),
    Boolean(bool),
    Date(NaiveDateTime),
    Timestamp(NaiveDateTime),
    Text(String),
}

impl Value {
    fn random(rng: &mut Rng, data_type: &str) -> Self {
        let magnitude = 10i64.pow(rng.u32(1..9));
        let whole = rng.i64(-magnitude..magnitude).to_string();
        let time = DateTime::from_timestamp(rng.i64(0..4_000_000_000), 0).unwrap();
        match data_type {
            _ if rng.usize(..6) == 0 => Self::Null,
            "long" => Self::Number(whole, None),
            "double" => {
                let fraction = (0..rng.usize(1..5)).map(|_| rng.digit(10)).collect();
                Self::Number(whole, Some(fraction))
            }
            "boolean" => Self::Boolean(rng.bool()),
            "date" => Self::Date(time.naive_utc()),
            "timestamp" => Self::Timestamp(time.naive_utc()),
            _ => {
                let mut parts: Vec<_> =
                    (0..rng.usize(..4)).map(|_| pick(rng, &FRAGMENTS)).collect();
                // With a letter in it, no text is also a value of another type.
                parts.insert(rng.usize(..=parts.len()), "x");
                Self::Text(parts.concat())
            }
        }
    }

    /// As Arrow displays it.
    fn expected(&self) -> String {
        match self {
            Self::Null => "NULL".into(),
            Self::Number(whole, None) => whole.clone(),
            Self::Number(whole, Some(fraction)) => {
                let double: f64 = format!("{whole}.{fraction}").parse().unwrap();
                format!("{double:?}")
            }
            Self::Boolean(value) => value.to_string(),
            Self::Date(time) => time.format("%F").to_string(),
            Self::Timestamp(time) => time.format("%FT%TZ").to_string(),
            Self::Text(text) => text.clone(),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Style {
    QuotedWhereNeeded,
    AllQuoted,
    SingleQuoted,
    BackslashInQuotes,
    BackslashOnly,
    JsonLines,
    JsonArray,
}

#[derive(Debug)]
struct Dialect {
    style: Style,
    delimiter: char,
    line_end: &'static str,
    encoding: &'static str,
    has_header: bool,
    has_title: bool,
    mark: DecimalMark,
    groups_thousands: bool,
    date_pattern: &'static str,
    null_word: &'static str,
    is_table_typed: bool,
}

impl Dialect {
    fn random(rng: &mut Rng) -> Self {
        use Style::*;
        let csv_styles = [AllQuoted, SingleQuoted, BackslashInQuotes, BackslashOnly];
        let style = match rng.usize(..4) {
            0 => pick(rng, &[JsonLines, JsonArray]),
            1 => QuotedWhereNeeded,
            _ => pick(rng, &csv_styles),
        };
        let is_table_typed = rng.bool();
        let has_header = !is_table_typed || rng.usize(..3) > 0;
        Self {
            style,
            delimiter: pick(rng, &[',', ',', ';', '\t', '|', '\u{1}']),
            line_end: pick(rng, &["\n", "\r\n", "\r"]),
            encoding: pick(rng, &["utf-8", "utf-8", "utf-8-sig", "utf-16", "utf-32"]),
            has_header,
            has_title: has_header && style == QuotedWhereNeeded && rng.bool(),
            mark: pick(rng, &[DecimalMark::Point, DecimalMark::Comma]),
            groups_thousands: rng.usize(..3) == 0,
            date_pattern: pick(
                rng,
                &["%F", "%d/%m/%Y", "%-m/%-d/%Y", "%d.%m.%Y", "%-d %b %Y"],
            ),
            null_word: pick(rng, &["", "", "NA", "null"]),
            is_table_typed,
        }
    }

    fn is_json(&self) -> bool {
        matches!(self.style, Style::JsonLines | Style::JsonArray)
    }

    fn spell(&self, value: &Value, data_type: &str) -> String {
        let (mark, separator) = match self.mark {
            DecimalMark::Point => ('.', ','),
            _ => (',', '.'),
        };
        match value {
            Value::Null if data_type == "string" || !self.is_table_typed => String::new(),
            Value::Null => self.null_word.into(),
            Value::Number(whole, fraction) => {
                let mut text = whole.clone();
                let digits = whole.trim_start_matches('-').len();
                // Unless a table says so, 1.234.567 may be a code, and stays text.
                if self.groups_thousands && (self.is_table_typed || separator == ',') {
                    for end in (3..digits).step_by(3) {
                        text.insert(whole.len() - end, separator);
                    }
                }
                match fraction {
                    Some(fraction) => format!("{text}{mark}{fraction}"),
                    None => text,
                }
            }
            Value::Date(time) => time.format(self.date_pattern).to_string(),
            Value::Timestamp(time) => format!("{} {}", time.format(self.date_pattern), time.time()),
            other => other.expected(),
        }
    }

    fn cell(&self, text: &str) -> String {
        let needs_quotes = text.contains([self.delimiter, '"', '\n', '\r']) || text.trim() != text;
        match self.style {
            Style::SingleQuoted => format!("'{}'", text.replace('\'', "''")),
            Style::BackslashInQuotes if needs_quotes || text.contains('\\') => {
                format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
            }
            Style::BackslashOnly => {
                let special = [self.delimiter, '\\', '\n', '\r'];
                let escaped = |c: char| special.contains(&c).then_some('\\').into_iter().chain([c]);
                text.chars().flat_map(escaped).collect()
            }
            _ if needs_quotes || self.style == Style::AllQuoted => {
                format!("\"{}\"", text.replace('"', "\"\""))
            }
            _ => text.into(),
        }
    }

    fn json_value(&self, value: &Value, data_type: &str) -> String {
        match value {
            Value::Null => "null".into(),
            Value::Number(..) | Value::Boolean(_) if !self.is_table_typed => value.expected(),
            _ => serde_json::to_string(&self.spell(value, data_type)).unwrap(),
        }
    }

    fn text(&self, types: &[&str], rows: &[Vec<Value>]) -> String {
        let line = |cells: Vec<String>| {
            let cells: Vec<_> = cells.iter().map(|text| self.cell(text)).collect();
            cells.join(&self.delimiter.to_string())
        };
        let mut lines = Vec::new();
        if self.has_title {
            lines.extend(["Report".to_owned(), String::new()]);
        }
        if self.has_header && !self.is_json() {
            lines.push(line(
                (0..types.len()).map(|nth| format!("c{nth}")).collect(),
            ));
        }
        for row in rows {
            let values = row.iter().zip(types);
            if self.is_json() {
                let member = |(nth, (value, data_type)): (usize, (&Value, &&str))| {
                    format!("\"c{nth}\": {}", self.json_value(value, data_type))
                };
                let members: Vec<_> = values.enumerate().map(member).collect();
                lines.push(format!("{{{}}}", members.join(", ")));
            } else {
                lines.push(line(
                    values.map(|(it, kind)| self.spell(it, kind)).collect(),
                ));
            }
        }
        match self.style {
            Style::JsonArray => format!("[{}]", lines.join(&format!(",{}", self.line_end))),
            _ => lines.join(self.line_end) + self.line_end,
        }
    }

    fn encode(&self, text: &str) -> Vec<u8> {
        let marked = format!("\u{feff}{text}");
        match self.encoding {
            "utf-8" => text.into(),
            "utf-8-sig" => marked.into(),
            "utf-16" => marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            _ => marked
                .chars()
                .flat_map(|c| u32::from(c).to_be_bytes())
                .collect(),
        }
    }

    /// Says what the file cannot show.
    fn tell_the_invisible(&self, mut source: Source, types: &[&str], text: &str) -> Source {
        source = source.keep_empty_rows();
        if !self.has_header {
            source = source.no_header();
        }
        // Nothing sets a title off from the header of a single column.
        if self.has_title && types.len() == 1 {
            source = source.skip_rows(2);
        }
        match self.style {
            Style::BackslashOnly => source.no_quote().escape('\\').trim(false),
            Style::BackslashInQuotes if !text.contains("\\\"") => source.escape('\\'),
            _ => source,
        }
    }

    fn tell_everything(&self, source: Source) -> Source {
        let order = match self.date_pattern {
            "%-m/%-d/%Y" => DateOrder::MonthFirst,
            _ => DateOrder::DayFirst,
        };
        let source = source
            .delimiter(self.delimiter)
            .skip_rows(if self.has_title { 2 } else { 0 })
            .date_order(order)
            .decimal_mark(self.mark);
        match self.style {
            Style::BackslashOnly => source,
            Style::SingleQuoted => source.quote('\'').escape('\''),
            Style::BackslashInQuotes => source.quote('"').escape('\\'),
            _ => source.quote('"').escape('"'),
        }
    }
}

/// The rows that a load gives, or `None` if it refuses and commits nothing.
async fn load(dialect: &Dialect, types: &[&str], source: Source) -> Option<String> {
    let lake = if dialect.is_table_typed {
        let columns = types.iter().enumerate();
        let columns: Vec<_> = columns.map(|(nth, it)| format!("c{nth} {it}")).collect();
        Lake::remote(&format!("({})", columns.join(", "))).await
    } else {
        Lake::empty_remote()
    };
    let Err(error) = lake.table.load(source).await else {
        return Some(lake.rows().await);
    };
    assert_eq!(error.kind(), InvalidInput, "{error}");
    let version = lake.table.snapshot().await.map(|it| it.version());
    assert_eq!(version.ok(), dialect.is_table_typed.then_some(0));
    None
}

#[tokio::test]
async fn random_rows_in_random_dialects_come_back_or_are_refused() {
    let folder = Lake::empty();
    let seeds = cases(200).cases;
    let mut refusals = 0;
    let mut misread = Vec::new();
    for seed in 0..seeds {
        let rng = &mut Rng::with_seed(seed.into());
        let dialect = Dialect::random(rng);
        let types: Vec<_> = (0..rng.usize(1..6)).map(|_| pick(rng, &TYPES)).collect();
        let mut rows: Vec<Vec<Value>> = Vec::new();
        while rows.len() < 1 + seed as usize % 8 {
            let row: Vec<_> = types.iter().map(|it| Value::random(rng, it)).collect();
            // A file of nothing but NULLs may be no more than blank lines.
            if !rows.is_empty() || row.iter().any(|value| !matches!(value, Value::Null)) {
                rows.push(row);
            }
        }
        let shown = |row: &Vec<Value>| {
            row.iter()
                .map(Value::expected)
                .collect::<Vec<_>>()
                .join(",")
        };
        let mut expected: Vec<_> = rows.iter().map(shown).collect();
        expected.sort();
        let expected = expected.join(" ");

        let text = dialect.text(&types, &rows);
        let name = if dialect.is_json() { "a.json" } else { "a.csv" };
        let source = saved(&folder, name, dialect.encode(&text));
        let source = dialect.tell_the_invisible(source, &types, &text);
        let told = load(&dialect, &types, dialect.tell_everything(source.clone())).await;
        let guessed = load(&dialect, &types, source).await;
        refusals += u32::from(guessed.is_none());
        if told.as_ref() != Some(&expected) || guessed.as_ref().is_some_and(|it| *it != expected) {
            misread.push(format!(
                "seed {seed}: {dialect:?} {types:?}\n{text:?}\n{expected:?}\n{told:?}\n{guessed:?}"
            ));
        }
    }
    assert!(misread.is_empty(), "{}", misread.join("\n\n"));
    assert!(refusals < seeds / 4, "{refusals} of {seeds} were refused");
}
