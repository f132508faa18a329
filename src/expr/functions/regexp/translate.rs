//! Respells a Java regular expression for the `regex` crate, or refuses it.
//!
//! Flags are applied here and not passed on, and every literal is written as a number, so nothing
//! depends on syntax that only looks alike.

use super::classes::{self, Repertoire};
use crate::error::{Error, Result, err};
use crate::expr::escapes::{take_char, take_number, take_utf16_char};

const MAX_CLASS_DEPTH: usize = 64;

/// A pattern for the crate, and what its matches need in order to be Java's.
#[derive(Default)]
pub(super) struct Translation {
    pub pattern: String,
    /// What each capturing group is for, from the first on.
    pub groups: Vec<GroupRole>,
    /// Whether something may have to match after a `$`.
    pub continues_past_end: bool,
    /// Whether it has a `^` or `$` for every line.
    pub has_line_anchor: bool,
    pub has_alternatives: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum GroupRole {
    /// One of the Java pattern's own.
    Written,
    /// Java's `$` also matches before a last line end. The crate cannot look ahead, so this group
    /// consumes the line end, which is then taken off the match.
    LastLineEnd,
    /// Marks a `^` for every line, which in Java never matches at the end of the text.
    LineStart,
}

pub(super) fn translate(java: &str) -> Result<Translation> {
    let unquoted = expand_quotes(java);
    let mut translator = PatternTranslator {
        rest: &unquoted,
        output: Translation::default(),
        flags: String::new(),
        open_groups: Vec::new(),
        is_past_end: false,
    };
    while let Some(c) = translator.next_significant() {
        translator.element(c)?;
    }
    if !translator.open_groups.is_empty() {
        return Err(invalid("a group is not closed"));
    }
    Ok(translator.output)
}

/// Replaces each `\Q...\E` with an escape for each of its characters.
fn expand_quotes(mut rest: &str) -> String {
    let mut expanded = String::new();
    while let Some(c) = take_char(&mut rest) {
        if c != '\\' {
            expanded.push(c);
        } else if let Some(opened) = rest.strip_prefix('Q') {
            let (quoted, after) = opened.split_once(r"\E").unwrap_or((opened, ""));
            expanded.extend(quoted.chars().map(numbered));
            rest = after;
        } else {
            expanded.push(c);
            expanded.extend(take_char(&mut rest));
        }
    }
    expanded
}

/// An escape that both Java and the crate read as `c`.
fn numbered(c: char) -> String {
    format!(r"\x{{{:X}}}", u32::from(c))
}

fn invalid(reason: &str) -> Error {
    err!(InvalidInput, "{reason}")
}

fn untranslatable(construct: &str) -> Error {
    err!(Unsupported, "{construct} is not supported")
}

/// What an escape, or a member of a class, stands for.
enum Characters {
    One(char),
    /// A class in brackets.
    Set(String),
}

struct OpenGroup {
    outer_flags: String,
    starts_past_end: bool,
    /// Whether one of the alternatives so far has a `$`.
    ends_past_end: bool,
}

struct PatternTranslator<'a> {
    rest: &'a str,
    output: Translation,
    /// The letters of the flags that are on, as in `(?i)`.
    flags: String,
    open_groups: Vec<OpenGroup>,
    /// Whether a `$` may have matched before this point.
    is_past_end: bool,
}

impl<'a> PatternTranslator<'a> {
    fn has_flag(&self, letter: char) -> bool {
        self.flags.contains(letter)
    }

    /// Among which letters case is ignored, if it is.
    fn case_folding(&self) -> Option<Repertoire> {
        self.has_flag('i').then(|| self.repertoire('u'))
    }

    fn repertoire(&self, unicode_flag: char) -> Repertoire {
        if self.has_flag(unicode_flag) {
            Repertoire::Unicode
        } else {
            Repertoire::Ascii
        }
    }

    /// Passes over the white space and comments that `(?x)` allows.
    fn skip_comments(&mut self) {
        while self.has_flag('x') {
            self.rest = self
                .rest
                .trim_start_matches([' ', '\t', '\n', '\x0B', '\x0C', '\r']);
            if !self.rest.starts_with('#') {
                return;
            }
            self.rest = self.rest.trim_start_matches(|c| c != '\n' && c != '\r');
        }
    }

    fn next_significant(&mut self) -> Option<char> {
        self.skip_comments();
        take_char(&mut self.rest)
    }

    fn eat(&mut self, prefix: &str) -> bool {
        let after = self.rest.strip_prefix(prefix);
        self.rest = after.unwrap_or(self.rest);
        after.is_some()
    }

    /// Consumes the text up to and with `end`, and returns it without.
    fn take_until(&mut self, end: char) -> Result<&'a str> {
        let Some((inside, after)) = self.rest.split_once(end) else {
            return Err(invalid(&format!("a `{end}` is missing")));
        };
        self.rest = after;
        Ok(inside)
    }

    fn push(&mut self, text: &str) {
        self.output.pattern.push_str(text);
    }

    /// Translates the element that starts with `first`, and any quantifier after it.
    fn element(&mut self, first: char) -> Result<()> {
        match first {
            '(' => return self.open_group(),
            '|' => {
                self.next_alternative();
                return Ok(());
            }
            '*' | '+' | '?' | '{' => {
                return Err(invalid(&format!("a `{first}` has nothing to repeat")));
            }
            ')' => self.close_group()?,
            '^' if self.has_flag('m') => {
                self.output.groups.push(GroupRole::LineStart);
                let anchor = self.line_anchor('^');
                self.push(&format!("({anchor})"));
            }
            '$' if self.has_flag('m') => {
                let anchor = self.line_anchor('$');
                self.push(&anchor);
            }
            '^' => self.push(r"\A"),
            '$' => self.end_of_text(),
            '.' if self.has_flag('s') => self.push_consuming("(?s:.)"),
            '.' if self.has_flag('d') => self.push_consuming(r"[^\n]"),
            '.' => self.push_consuming(r"[^\n\r\x85\u2028\u2029]"),
            '[' => {
                let class = self.class(0)?;
                self.push_class(&class);
            }
            '\\' => self.escape()?,
            literal => self.push_literal(literal),
        }
        self.quantifier()
    }

    fn quantifier(&mut self) -> Result<()> {
        self.skip_comments();
        if self.eat("{") {
            let bounds = self.take_until('}')?;
            let is_valid = bounds.starts_with(|c: char| c.is_ascii_digit())
                && bounds.chars().all(|c| c.is_ascii_digit() || c == ',');
            if !is_valid {
                return Err(invalid(&format!("{{{bounds}}} is not a repetition")));
            }
            self.push(&format!("{{{bounds}}}"));
        } else if let Some(symbol) = ["*", "+", "?"].into_iter().find(|symbol| self.eat(symbol)) {
            self.push(symbol);
        } else {
            return Ok(());
        }
        self.skip_comments();
        if self.eat("?") {
            self.push("?");
        } else if self.eat("+") {
            return Err(untranslatable("a possessive quantifier"));
        }
        Ok(())
    }

    fn open_group(&mut self) -> Result<()> {
        let outer_flags = self.flags.clone();
        if ["?=", "?!", "?<=", "?<!"]
            .into_iter()
            .any(|start| self.eat(start))
        {
            return Err(untranslatable("look-ahead or look-behind"));
        } else if self.eat("?>") {
            return Err(untranslatable("an atomic group"));
        } else if self.eat("?<") {
            let name = self.take_until('>')?;
            self.output.groups.push(GroupRole::Written);
            self.push(&format!("(?P<{name}>"));
        } else if self.eat("?") {
            self.change_flags();
            if self.eat(")") {
                return Ok(());
            }
            if !self.eat(":") {
                return Err(invalid("a group has an unknown flag"));
            }
            self.push("(?:");
        } else {
            self.output.groups.push(GroupRole::Written);
            self.push("(");
        }
        self.open_groups.push(OpenGroup {
            outer_flags,
            starts_past_end: self.is_past_end,
            ends_past_end: false,
        });
        Ok(())
    }

    /// Consumes flags such as `is-m`.
    fn change_flags(&mut self) {
        let after = self.rest.trim_start_matches(|c| "idmsuxU-".contains(c));
        // `U` implies `u`.
        let letters = self.rest[..self.rest.len() - after.len()].replace('U', "Uu");
        let (on, off) = letters.split_once('-').unwrap_or((&letters, ""));
        self.flags.retain(|flag| !on.contains(flag));
        self.flags.push_str(on);
        self.flags.retain(|flag| !off.contains(flag));
        self.rest = after;
    }

    fn next_alternative(&mut self) {
        self.is_past_end = match self.open_groups.last_mut() {
            Some(group) => {
                group.ends_past_end |= self.is_past_end;
                group.starts_past_end
            }
            None => false,
        };
        self.output.has_alternatives = true;
        self.push("|");
    }

    fn close_group(&mut self) -> Result<()> {
        let group = self
            .open_groups
            .pop()
            .ok_or_else(|| invalid("a `)` closes no group"))?;
        self.flags = group.outer_flags;
        self.is_past_end |= group.ends_past_end;
        self.push(")");
        Ok(())
    }

    fn line_anchor(&mut self, symbol: char) -> String {
        self.output.has_line_anchor = true;
        let flags = if self.has_flag('d') { "m" } else { "mR" };
        format!("(?{flags}:{symbol})")
    }

    fn end_of_text(&mut self) {
        self.output.groups.push(GroupRole::LastLineEnd);
        self.is_past_end = true;
        if self.has_flag('d') {
            self.push(r"(?:(\n)?\z)");
        } else {
            // The inner `$` does not match between the two characters of `\r\n`.
            self.push(r"(?:((?mR:$)(?:\r\n|[\n\r])|[\x85\u2028\u2029])?\z)");
        }
    }

    fn push_consuming(&mut self, element: &str) {
        self.output.continues_past_end |= self.is_past_end;
        self.push(element);
    }

    fn push_class(&mut self, class: &str) {
        match self.case_folding() {
            Some(Repertoire::Unicode) => self.push_consuming(&format!("(?i:{class})")),
            _ => self.push_consuming(class),
        }
    }

    fn push_literal(&mut self, literal: char) {
        self.push_class(&format!("[{}]", self.range(literal, literal)));
    }

    /// A range as members of a class, with the other case of its ASCII letters if case is ignored.
    fn range(&self, first: char, last: char) -> String {
        let mut members = format!("{}-{}", numbered(first), numbered(last));
        if self.case_folding().is_some() {
            for letter in (first..=last.min('z')).filter(char::is_ascii_alphabetic) {
                members.extend([letter.to_ascii_lowercase(), letter.to_ascii_uppercase()]);
            }
        }
        members
    }

    /// What follows a backslash outside a class.
    fn escape(&mut self) -> Result<()> {
        if self.rest.starts_with("b{g}") {
            return Err(untranslatable(r"\b{g}"));
        }
        if let Some(anchor) = ["A", "z", "b", "B"]
            .into_iter()
            .find(|letter| self.eat(letter))
        {
            self.push(&format!(r"(?:\{anchor})"));
        } else if self.eat("Z") {
            self.end_of_text();
        } else if self.eat("R") {
            self.push_consuming(r"(?:\r\n|[\n-\r\x85\u2028\u2029])");
        } else {
            match self.escaped_characters()? {
                Characters::One(literal) => self.push_literal(literal),
                Characters::Set(class) => self.push_consuming(&class),
            }
        }
        Ok(())
    }

    /// What follows a backslash, if it means the same inside a class and outside.
    fn escaped_characters(&mut self) -> Result<Characters> {
        let letter = take_char(&mut self.rest).ok_or_else(|| invalid("it ends in a backslash"))?;
        if let Some(class) = classes::shorthand(letter, self.repertoire('U')) {
            return Ok(Characters::Set(class));
        }
        let literal = match letter {
            'p' => return Ok(Characters::Set(format!("[{}]", self.property()?))),
            'P' => return Ok(Characters::Set(format!("[^{}]", self.property()?))),
            '1'..='9' | 'k' => return Err(untranslatable("a back-reference")),
            'G' | 'N' | 'X' => return Err(untranslatable(&format!(r"\{letter}"))),
            'a' => Some('\x07'),
            'e' => Some('\x1B'),
            'f' => Some('\x0C'),
            'n' => Some('\n'),
            'r' => Some('\r'),
            't' => Some('\t'),
            'c' => take_char(&mut self.rest).and_then(|c| char::from_u32(u32::from(c) ^ 0x40)),
            '0' => self.octal(),
            'x' if self.eat("{") => {
                let code = u32::from_str_radix(self.take_until('}')?, 16);
                code.ok().and_then(char::from_u32)
            }
            'x' => take_number(&mut self.rest, "", 2, 16).and_then(char::from_u32),
            'u' => take_number(&mut self.rest, "", 4, 16)
                .and_then(|unit| take_utf16_char(unit, &mut self.rest)),
            other => (!other.is_ascii_alphabetic()).then_some(other),
        };
        literal
            .map(Characters::One)
            .ok_or_else(|| invalid(&format!(r"the escape \{letter} gives no character")))
    }

    /// Up to three digits, as long as they fit a byte.
    fn octal(&mut self) -> Option<char> {
        let max_digits = if self.rest.starts_with(['0', '1', '2', '3']) {
            3
        } else {
            2
        };
        (1..=max_digits)
            .rev()
            .find_map(|count| take_number(&mut self.rest, "", count, 8))
            .and_then(char::from_u32)
    }

    /// What follows `\p`, as members of a class.
    fn property(&mut self) -> Result<String> {
        let written = if self.eat("{") {
            self.take_until('}')?.to_owned()
        } else {
            take_char(&mut self.rest).into_iter().collect()
        };
        let name = match self.case_folding() {
            Some(_) => classes::without_case(&written),
            None => &written,
        };
        classes::property(name, self.repertoire('U'))
            .ok_or_else(|| untranslatable(&format!(r"\p{{{written}}}")))
    }

    /// What follows a `[`, which is inside `depth` others.
    fn class(&mut self, depth: usize) -> Result<String> {
        if depth > MAX_CLASS_DEPTH {
            return Err(invalid(&format!(
                "classes may nest at most {MAX_CLASS_DEPTH} deep"
            )));
        }
        let negation = if self.eat("^") { "^" } else { "" };
        let mut members = String::new();
        loop {
            match self.next_in_class()? {
                ']' if !members.is_empty() => break,
                '[' => members.push_str(&self.class(depth + 1)?),
                '&' if self.eat("&") => {
                    if members.is_empty() || self.rest.starts_with([']', '&']) {
                        return Err(untranslatable("`&&` with nothing on one side"));
                    }
                    members.push_str("&&");
                }
                first => match self.class_member(first)? {
                    Characters::One(start) => members.push_str(&self.range_from(start)?),
                    Characters::Set(class) => members.push_str(&class),
                },
            }
        }
        Ok(format!("[{negation}{members}]"))
    }

    fn next_in_class(&mut self) -> Result<char> {
        self.next_significant()
            .ok_or_else(|| invalid("a class is not closed"))
    }

    fn class_member(&mut self, first: char) -> Result<Characters> {
        match first {
            '\\' => self.escaped_characters(),
            literal => Ok(Characters::One(literal)),
        }
    }

    /// The range that begins with `start`, which is that alone unless a dash and an end follow.
    fn range_from(&mut self, start: char) -> Result<String> {
        self.skip_comments();
        if self.rest.starts_with("-]") || self.rest.starts_with("-[") || !self.eat("-") {
            return Ok(self.range(start, start));
        }
        let next = self.next_in_class()?;
        match self.class_member(next)? {
            Characters::One(end) if start <= end => Ok(self.range(start, end)),
            _ => Err(invalid(&format!(
                "the range from `{start}` has no valid end"
            ))),
        }
    }
}
