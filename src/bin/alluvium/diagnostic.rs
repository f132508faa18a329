//! What standard error carries: lines for people, or with `--json` one object a line.

use std::io::Write;

use alluvium::{Error, ErrorKind};
use serde::Serialize;

use crate::escape::{escape, escape_json};
use crate::screen::Screen;

/// One message on standard error.
#[derive(Serialize)]
#[serde(
    tag = "level",
    rename_all = "camelCase",
    rename_all_fields = "camelCase"
)]
pub enum Diagnostic<'a> {
    Error {
        kind: &'a str,
        message: &'a str,
        exit_code: u8,
    },
    Warning {
        kind: &'a str,
        message: &'a str,
    },
    /// The only kind that may have several lines.
    Note {
        message: &'a str,
    },
}

impl Diagnostic<'_> {
    /// Messages quote data, which must not be able to drive the terminal or to start a line.
    pub fn print_text(&self) {
        print_line(&match self {
            Self::Error { message, .. } => {
                fit_standard_error(&format!("error: {}", escape(message)))
            }
            Self::Warning { message, .. } => {
                fit_standard_error(&format!("warning: {}", escape(message)))
            }
            Self::Note { message } => message.lines().map(escape).collect::<Vec<_>>().join("\n"),
        });
    }

    pub fn print_json(&self) {
        if let Ok(json) = serde_json::to_string(self) {
            print_line(&escape_json(&json));
        }
    }
}

/// `line`, wrapped if standard error is a terminal. A program or a log gets one line.
pub fn fit_standard_error(line: &str) -> String {
    match Screen::of_standard_error() {
        Some(screen) => screen.wrap_hanging(line),
        None => line.to_owned(),
    }
}

fn print_line(line: &str) {
    // There is nowhere left to report a failure of standard error.
    let _ = writeln!(std::io::stderr().lock(), "{line}");
}

/// Code 2, for wrong usage, is clap's.
pub fn exit_code(kind: ErrorKind) -> u8 {
    match kind {
        ErrorKind::NotFound => 3,
        ErrorKind::AlreadyExists => 4,
        ErrorKind::Conflict => 5,
        ErrorKind::InvalidInput => 6,
        ErrorKind::Unsupported => 7,
        ErrorKind::Corrupt => 8,
        ErrorKind::Storage => 9,
        ErrorKind::CommitOutcomeUnknown => 10,
        _ => 1,
    }
}

/// Whether the reader of standard output has left, as `head` does when it has enough.
pub fn is_closed_pipe(error: &Error) -> bool {
    let cause =
        std::error::Error::source(error).and_then(|cause| cause.downcast_ref::<std::io::Error>());
    cause.is_some_and(|cause| cause.kind() == std::io::ErrorKind::BrokenPipe)
}
