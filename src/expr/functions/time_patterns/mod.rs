//! Java's time patterns, such as `yyyy-MM-dd`, which Spark formats and parses with.

mod format;
mod parse;

use std::iter::Peekable;
use std::str::Chars;

use crate::error::{Context, Result, bail};

const MONTH_NAMES: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];
const ERAS: [&str; 2] = ["BC", "AD"];
const FULL_ERAS: [&str; 2] = ["Before Christ", "Anno Domini"];
const HALF_DAYS: [&str; 2] = ["AM", "PM"];
/// The letters that a month's or a day's name is shortened to.
const SHORT_NAME_LEN: usize = 3;
const NANOSECOND_DIGITS: usize = 9;

/// What a pattern is for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum PatternUse {
    Format,
    Parse,
}

/// A pattern whose fields Spark accepts.
pub(super) struct TimePattern(Vec<PatternItem>);

#[derive(Clone, Copy, PartialEq)]
enum PatternItem {
    Literal(char),
    /// A letter, and how often it is repeated.
    Field(char, usize),
    OptionalStart,
    OptionalEnd,
}

impl TimePattern {
    pub fn new(pattern: &str, usage: PatternUse) -> Result<Self> {
        let items = read_items(pattern, usage);
        items
            .map(Self)
            .context(|| format!("the time pattern '{pattern:.80}'"))
    }

    /// With an era, years count away from year 1 in both directions.
    fn has_era(&self) -> bool {
        self.0
            .iter()
            .any(|item| matches!(item, PatternItem::Field('G', _)))
    }
}

fn read_items(pattern: &str, usage: PatternUse) -> Result<Vec<PatternItem>> {
    let mut items = Vec::new();
    let mut open_sections = 0;
    let mut chars = pattern.chars().peekable();
    while let Some(c) = chars.next() {
        match c {
            '\'' => read_quoted(&mut chars, &mut items)?,
            '[' => {
                open_sections += 1;
                items.push(PatternItem::OptionalStart);
            }
            ']' if open_sections > 0 => {
                open_sections -= 1;
                items.push(PatternItem::OptionalEnd);
            }
            ']' | '{' | '}' | '#' => bail!(InvalidInput, "{c} must be in quotes"),
            _ if c.is_ascii_alphabetic() => {
                let count = 1 + std::iter::from_fn(|| chars.next_if_eq(&c)).count();
                check_field(c, count, usage)?;
                items.push(PatternItem::Field(c, count));
            }
            _ => items.push(PatternItem::Literal(c)),
        }
    }
    items.extend(std::iter::repeat_n(PatternItem::OptionalEnd, open_sections));
    Ok(items)
}

/// Reads what follows an opening quote. A doubled quote stands for one, in and outside quoted text.
fn read_quoted(chars: &mut Peekable<Chars<'_>>, items: &mut Vec<PatternItem>) -> Result<()> {
    let start = items.len();
    while let Some(c) = chars.next() {
        if c == '\'' && chars.next_if_eq(&c).is_none() {
            if items.len() == start {
                items.push(PatternItem::Literal(c));
            }
            return Ok(());
        }
        items.push(PatternItem::Literal(c));
    }
    bail!(InvalidInput, "a quote is not closed")
}

fn check_field(letter: char, count: usize, usage: PatternUse) -> Result<()> {
    let is_field = matches!(
        (letter, count),
        ('a' | 'F', 1)
            | ('d' | 'H' | 'h' | 'K' | 'k' | 'm' | 's', 1..=2)
            | ('D', 1..=3)
            | ('G' | 'M' | 'L' | 'E' | 'Q' | 'q' | 'z', 1..=4)
            | ('X' | 'x' | 'Z', 1..=5)
            | ('y', 1..=6)
            | ('S', 1..=NANOSECOND_DIGITS)
            | ('O', 1 | 4)
            | ('V', 2)
    );
    if !is_field {
        let field = letter.to_string().repeat(count);
        bail!(InvalidInput, "{field:.20} is not a field of a time");
    }
    if usage == PatternUse::Parse && matches!(letter, 'E' | 'F' | 'Q' | 'q') {
        bail!(InvalidInput, "{letter} is only for formatting");
    }
    Ok(())
}

/// A month's or a day's name, for a field of `count` letters.
fn sized_name(name: &str, count: usize) -> &str {
    if count > SHORT_NAME_LEN {
        name
    } else {
        &name[..SHORT_NAME_LEN]
    }
}

/// The field of `X`, `x` or `O` that means the same as a field of `Z`. Any other is unchanged.
fn without_z(letter: char, count: usize) -> (char, usize) {
    match (letter, count) {
        ('Z', 4) => ('O', 4),
        ('Z', 5) => ('X', 5),
        ('Z', _) => ('x', 2),
        other => other,
    }
}
