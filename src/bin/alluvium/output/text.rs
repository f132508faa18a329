//! Results that are text with lines of its own: plans and statements.

use crate::escape::escape;
use crate::screen::{Screen, wrap};

/// How much further than its start the rest of a wrapped line is indented.
const HANGING_INDENT: usize = 4;

/// The lines of each row's last cell, under its other cells as headings.
///
/// Only text under a heading is wrapped. A statement has none, and may be copied to be run.
pub fn text_lines(rows: &[Vec<String>], screen: Option<Screen>) -> String {
    let mut out = String::new();
    for (text, headings) in rows.iter().filter_map(|row| row.split_last()) {
        for heading in headings {
            out += &format!("{}:\n", escape(heading));
        }
        for line in text.lines() {
            out += &match screen {
                _ if headings.is_empty() => format!("{}\n", escape(line)),
                Some(screen) => wrapped(&format!("  {}", escape(line)), screen.width),
                None => format!("  {}\n", escape(line)),
            };
        }
    }
    out
}

fn wrapped(line: &str, width: usize) -> String {
    let text = line.trim_start_matches(' ');
    let indent = " ".repeat((line.len() - text.len()).min(width / 2));
    let parts = wrap(text, width - indent.len() - HANGING_INDENT);
    let line_break = format!("\n{indent}{}", " ".repeat(HANGING_INDENT));
    format!("{indent}{}\n", parts.join(&line_break))
}
