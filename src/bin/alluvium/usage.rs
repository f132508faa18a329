//! Wrong usage. What clap cannot see by itself travels as an [`Error`], and `main` reports it as
//! clap would.

use std::fmt;
use std::io::Write;

use alluvium::{Error, ErrorKind};

use crate::diagnostic::{Diagnostic, fit_standard_error};

/// Clap's exit code for wrong usage.
const WRONG_USAGE: u8 = 2;
/// The values that clap takes to turn a flag off.
const FALSE_WORDS: [&str; 7] = ["", "0", "n", "no", "f", "false", "off"];

/// The source that marks an error as wrong usage.
#[derive(Debug)]
struct WrongUsage;

impl fmt::Display for WrongUsage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("wrong usage")
    }
}

impl std::error::Error for WrongUsage {}

pub fn usage_error(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::InvalidInput, message).with_source(WrongUsage)
}

pub fn is_usage_error(error: &Error) -> bool {
    std::error::Error::source(error).is_some_and(|source| source.is::<WrongUsage>())
}

/// Exits with clap's help or complaint, the latter as JSON if the user wants that.
pub fn exit(error: &clap::Error) -> ! {
    if !error.use_stderr() {
        error.exit();
    }
    let text = error.to_string();
    if !wants_json() {
        // Clap wraps its help, but not its complaints. One that fits keeps clap's colours.
        let fitted: Vec<_> = text.lines().map(fit_standard_error).collect();
        if text.lines().eq(fitted.iter().map(String::as_str)) {
            error.exit();
        }
        let _ = writeln!(std::io::stderr(), "{}", fitted.join("\n"));
        std::process::exit(WRONG_USAGE.into());
    }
    // Later paragraphs hold tips and the usage.
    let complaint = text.split("\n\n").next().unwrap_or_default();
    let lines: Vec<_> = complaint.lines().map(str::trim).collect();
    let message = lines.join(" ");
    let diagnostic = Diagnostic::Error {
        kind: "Usage",
        message: message
            .strip_prefix("error: ")
            .unwrap_or("a command is needed"),
        exit_code: WRONG_USAGE,
    };
    diagnostic.print_json();
    std::process::exit(WRONG_USAGE.into())
}

/// Read by hand, as clap gives nothing of a command line that it refuses.
fn wants_json() -> bool {
    let variable = std::env::var("ALLUVIUM_JSON").unwrap_or_default();
    let mut flags = std::env::args_os().take_while(|word| word != "--");
    flags.any(|word| word == "--json") || !FALSE_WORDS.contains(&variable.to_lowercase().as_str())
}
