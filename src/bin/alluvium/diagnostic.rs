//! What standard error carries: lines for people, or with `--json` one object a line.

use std::io::Write;

use alluvium::ErrorKind;
use serde::Serialize;

use crate::escape::{escape, escape_json};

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
            Self::Error { message, .. } => format!("error: {}", escape(message)),
            Self::Warning { message, .. } => format!("warning: {}", escape(message)),
            Self::Note { message } => message.lines().map(escape).collect::<Vec<_>>().join("\n"),
        });
    }

    pub fn print_json(&self) {
        if let Ok(json) = serde_json::to_string(self) {
            print_line(&escape_json(&json));
        }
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
