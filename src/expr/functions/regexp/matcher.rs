//! Finds the matches that Java would, with a translated pattern.

use std::ops::Range;

use regex::{Captures, Regex};

use super::translate::{GroupRole, Translation, translate};
use crate::error::{Context, Error, Result, bail, err};

/// What ends a line in Java, but not for the crate's `^` and `$`.
const UNICODE_LINE_ENDS: [char; 3] = ['\u{85}', '\u{2028}', '\u{2029}'];

pub struct JavaRegex {
    regex: Regex,
    translation: Translation,
}

impl JavaRegex {
    pub fn new(java: &str) -> Result<Self> {
        Self::compile(java).context(|| format!("in the regular expression '{java:.200}'"))
    }

    fn compile(java: &str) -> Result<Self> {
        let translation = translate(java)?;
        let regex = Regex::new(&translation.pattern).map_err(|error| {
            // The lines before the last quote the translation, which the user has never seen.
            let message = error.to_string();
            let reason = message.lines().last().unwrap_or_default();
            err!(InvalidInput, "{}", reason.trim_start_matches("error: ")).with_source(error)
        })?;
        Ok(Self { regex, translation })
    }

    pub fn is_match(&self, text: &str) -> Result<bool> {
        let mut matches = self.matches(text)?;
        if self.translation.has_line_anchor {
            Ok(matches.next_match()?.is_some())
        } else {
            Ok(self.regex.is_match(text))
        }
    }

    /// Fails for a text whose line ends the translation does not treat as Java does.
    pub fn matches<'t>(&self, text: &'t str) -> Result<RegexMatches<'_, 't>> {
        if self.translation.continues_past_end
            && (text.ends_with(['\n', '\r']) || text.ends_with(UNICODE_LINE_ENDS))
        {
            return Err(unsupported_at_line_end("goes on after `$`"));
        }
        if self.translation.has_line_anchor && text.contains(UNICODE_LINE_ENDS) {
            bail!(
                Unsupported,
                "(?m) is not supported for a text with U+0085, U+2028 or U+2029 as a line end"
            );
        }
        Ok(RegexMatches {
            regex: self,
            text,
            next_start: Some(0),
        })
    }

    /// The crate's numbers of the groups with this role.
    fn groups(&self, role: GroupRole) -> impl Iterator<Item = usize> {
        let roles = self.translation.groups.iter().zip(1..);
        roles.filter_map(move |(found, index)| (*found == role).then_some(index))
    }

    /// Where the groups with this role start, if they took part in a match.
    fn starts(&self, role: GroupRole, captures: &Captures<'_>) -> impl Iterator<Item = usize> {
        self.groups(role)
            .filter_map(|index| Some(captures.get(index)?.start()))
    }
}

fn unsupported_at_line_end(pattern_trait: &str) -> Error {
    err!(
        Unsupported,
        "a regular expression that {pattern_trait} is not supported for a text whose last line is empty"
    )
}

/// The matches in one text. Unlike the crate's, an empty one may directly follow another.
pub struct RegexMatches<'r, 't> {
    regex: &'r JavaRegex,
    text: &'t str,
    next_start: Option<usize>,
}

impl<'r, 't> RegexMatches<'r, 't> {
    pub fn next_match(&mut self) -> Result<Option<RegexMatch<'r, 't>>> {
        let regex = self.regex;
        let text = self.text;
        let start = self.next_start.take();
        let Some(captures) = start.and_then(|start| regex.regex.captures_at(text, start)) else {
            return Ok(None);
        };
        let Some(mut range) = captures.get(0).map(|whole| whole.range()) else {
            return Ok(None);
        };
        if regex
            .starts(GroupRole::LineStart, &captures)
            .any(|at| at == text.len())
        {
            // Java rejects this match. Only here is it certain that it finds no other.
            if range.is_empty() && !regex.translation.has_alternatives {
                return Ok(None);
            }
            return Err(unsupported_at_line_end("can end in (?m)^"));
        }
        if let Some(line_end) = regex.starts(GroupRole::LastLineEnd, &captures).min() {
            range.end = line_end;
        }
        self.next_start = if range.is_empty() {
            let next = text[range.end..].chars().next();
            next.map(|c| range.end + c.len_utf8())
        } else {
            Some(range.end)
        };
        Ok(Some(RegexMatch {
            regex,
            text,
            captures,
            range,
        }))
    }
}

pub struct RegexMatch<'r, 't> {
    regex: &'r JavaRegex,
    text: &'t str,
    captures: Captures<'t>,
    pub range: Range<usize>,
}

impl<'t> RegexMatch<'_, 't> {
    pub fn has_group(&self, number: i64) -> bool {
        self.group_index(number).is_some()
    }

    fn group_index(&self, number: i64) -> Option<usize> {
        let mut indexes = std::iter::once(0).chain(self.regex.groups(GroupRole::Written));
        indexes.nth(number.try_into().ok()?)
    }

    /// The text of a group by Java's number. It is empty if the group took no part.
    pub fn group(&self, number: i64) -> Result<&'t str> {
        match self.group_index(number) {
            Some(index) => Ok(self.text_of(index)),
            None => bail!(InvalidInput, "the pattern has no group {number}"),
        }
    }

    pub fn named_group(&self, name: &str) -> Result<&'t str> {
        match self
            .regex
            .regex
            .capture_names()
            .position(|found| found == Some(name))
        {
            Some(index) => Ok(self.text_of(index)),
            None => bail!(InvalidInput, "the pattern has no group named {name}"),
        }
    }

    fn text_of(&self, index: usize) -> &'t str {
        let group = self.captures.get(index);
        let within_match = group.and_then(|group| {
            self.text
                .get(group.start()..group.end().min(self.range.end))
        });
        within_match.unwrap_or_default()
    }
}
