//! What an operation that succeeded has to tell its caller.

use std::fmt;

use super::hint::{Hint, write_with_hint};

/// What a warning is about, at the grain at which a caller acts differently.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum WarningKind {
    /// The operation took effect, but what follows it failed: a checkpoint, a clean-up or another
    /// hook.
    UpkeepFailed,
    /// A bloom filter index is damaged or behind. That costs speed, never rows.
    Index,
    /// Files were left as they are: not deleted, not rewritten, or not taken into the table.
    FilesLeft,
    /// Another writer changed the table, which decided the rows that were written.
    ConcurrentChange,
    /// Other engines may not read something that is stored.
    Compatibility,
    /// Something about an input file was guessed, and the caller may want to overrule it.
    InputGuess,
    /// A setting or statement was accepted for Spark's sake, and does nothing here.
    NoEffect,
    /// A table that is listed cannot be opened: it is damaged, unsupported or out of reach.
    UnreadableTable,
}

/// A warning with its kind. A report's `warning_details` holds one for each text in its `warnings`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Warning {
    /// What it is about.
    pub kind: WarningKind,
    /// What happened, on one line and without the hint. The wording may change.
    pub message: String,
    /// What the caller can do about it.
    pub hint: Option<Hint>,
}

impl Warning {
    pub(crate) fn new(kind: WarningKind, message: impl Into<String>) -> Self {
        Self {
            kind,
            message: on_one_line(&message.into()),
            hint: None,
        }
    }

    pub(crate) fn with_hint(mut self, hint: Hint) -> Self {
        self.hint = Some(hint);
        self
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_with_hint(f, &self.message, self.hint)
    }
}

/// Escapes the control characters of a text that a message quotes, such as a cell's line breaks.
pub(crate) fn on_one_line(text: &str) -> String {
    let mut line = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() || matches!(character, '\u{2028}' | '\u{2029}') {
            line.extend(character.escape_default());
        } else {
            line.push(character);
        }
    }
    line
}

/// Keeps a report's `warnings` and `warning_details` in step. Nothing else writes to either.
pub(crate) trait HasWarnings: Sized {
    fn warning_lists(&mut self) -> (&mut Vec<String>, &mut Vec<Warning>);

    fn warn(&mut self, warning: Warning) {
        let (texts, details) = self.warning_lists();
        texts.push(warning.to_string());
        details.push(warning);
    }

    fn warn_all(&mut self, warnings: impl IntoIterator<Item = Warning>) {
        for warning in warnings {
            self.warn(warning);
        }
    }

    fn with_warnings(mut self, warnings: impl IntoIterator<Item = Warning>) -> Self {
        self.warn_all(warnings);
        self
    }

    fn take_warnings(&mut self) -> Vec<Warning> {
        let (texts, details) = self.warning_lists();
        texts.clear();
        std::mem::take(details)
    }
}

/// `warning!(Kind, "format", ...)` builds a [`Warning`].
macro_rules! warning {
    ($kind:ident, $($message:tt)*) => {
        $crate::error::Warning::new($crate::error::WarningKind::$kind, format!($($message)*))
    };
}

/// Implements [`HasWarnings`] for a report with the two fields.
macro_rules! has_warnings {
    ($report:ty) => {
        impl $crate::error::HasWarnings for $report {
            fn warning_lists(&mut self) -> (&mut Vec<String>, &mut Vec<$crate::error::Warning>) {
                (&mut self.warnings, &mut self.warning_details)
            }
        }
    };
}

pub(crate) use {has_warnings, warning};
