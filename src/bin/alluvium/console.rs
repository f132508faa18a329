//! Results to standard output; progress, warnings and errors to standard error.

use std::io::{IsTerminal, Write};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use alluvium::{Progress, Result, Unit};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use crate::output::escape;

/// A bar, and the stage and total that it is for.
type Shown = (ProgressBar, &'static str, Option<u64>);

#[derive(Clone)]
pub struct Console {
    pub wants_json: bool,
    is_quiet: bool,
    bar: Arc<Mutex<Option<Shown>>>,
}

impl Console {
    pub fn new(wants_json: bool, is_quiet: bool) -> Self {
        Self {
            wants_json,
            is_quiet,
            bar: Arc::default(),
        }
    }

    /// A callback that draws a bar, on a terminal only.
    pub fn progress(&self) -> impl Fn(Progress) + Send + Sync + use<> {
        let (slot, is_shown) = (
            self.bar.clone(),
            !self.is_quiet && std::io::stderr().is_terminal(),
        );
        move |progress| {
            let (true, Ok(mut slot)) = (is_shown, slot.lock()) else {
                return;
            };
            if let Some((old, ..)) = slot
                .take_if(|(_, stage, total)| (*stage, *total) != (progress.stage, progress.total))
            {
                old.finish_and_clear();
            }
            slot.get_or_insert_with(|| (new_bar(&progress), progress.stage, progress.total))
                .0
                .set_position(progress.done);
        }
    }

    pub fn clear_progress(&self) {
        if let Some((bar, ..)) = self.bar.lock().ok().and_then(|mut slot| slot.take()) {
            bar.finish_and_clear();
        }
    }

    pub fn print(&self, text: &str) -> Result<()> {
        self.clear_progress();
        Ok(writeln!(std::io::stdout().lock(), "{text}")?)
    }

    pub fn print_json(&self, value: &impl Serialize) -> Result<()> {
        self.print(&serde_json::to_string(value).map_err(std::io::Error::other)?)
    }

    /// Messages quote data, which must not be able to drive the terminal.
    pub fn complain(&self, text: &str) {
        self.clear_progress();
        let _ = writeln!(
            std::io::stderr().lock(),
            "{}",
            text.lines().map(escape).collect::<Vec<_>>().join("\n")
        );
    }

    pub fn warn(&self, warnings: &[String]) {
        warnings
            .iter()
            .filter(|_| !self.is_quiet)
            .for_each(|warning| self.complain(&format!("warning: {warning}")));
    }

    /// Prints a report: as JSON, or else in these words.
    pub fn report(&self, report: &impl Serialize, warnings: &[String], words: &str) -> Result<()> {
        self.warn(warnings);
        if self.wants_json {
            self.print_json(report)
        } else {
            self.print(words)
        }
    }
}

fn new_bar(progress: &Progress) -> ProgressBar {
    let (done, total, rate) = match progress.unit {
        Unit::Bytes => (
            "{binary_bytes}",
            "{binary_total_bytes}",
            "{binary_bytes_per_sec}",
        ),
        Unit::Rows => ("{human_pos}", "{human_len} rows", "{per_sec:0}"),
        _ => ("{human_pos}", "{human_len} files", "{per_sec:0}"),
    };
    let template = match progress.total {
        Some(_) => format!("{{msg}} [{{wide_bar}}] {done} of {total}, {rate}, {{eta}} left"),
        None => format!("{{spinner}} {{msg}} {done}, {rate}"),
    };
    let style = ProgressStyle::with_template(&template)
        .unwrap_or_else(|_| ProgressStyle::default_bar())
        .progress_chars("=> ");
    let bar = progress
        .total
        .map_or_else(ProgressBar::no_length, ProgressBar::new)
        .with_style(style)
        .with_message(progress.stage);
    bar.enable_steady_tick(Duration::from_millis(120));
    bar
}
