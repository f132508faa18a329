//! Results to standard output; progress, warnings and errors to standard error.

use std::io::{IsTerminal, Write};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use alluvium::TimeZone;
use alluvium::{Error, Progress, Result, Unit, Warning};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use crate::escape::escape;
use crate::hints::HintSyntax;

const REDRAW_INTERVAL: Duration = Duration::from_millis(120);

/// How a command talks to its user.
#[derive(Clone)]
pub struct Console {
    pub wants_json: bool,
    /// The zone of the times that the user types and sees.
    pub time_zone: TimeZone,
    is_quiet: bool,
    hint_syntax: HintSyntax,
    bar: Arc<Mutex<Option<StageBar>>>,
}

impl Console {
    pub fn new(
        wants_json: bool,
        is_quiet: bool,
        hint_syntax: HintSyntax,
        time_zone: TimeZone,
    ) -> Self {
        Self {
            wants_json,
            time_zone,
            is_quiet,
            hint_syntax,
            bar: Arc::default(),
        }
    }

    /// A callback that draws a bar, on a terminal only.
    pub fn progress(&self) -> impl Fn(Progress) + Send + Sync + use<> {
        let console = self.clone();
        let is_shown = !self.is_quiet && std::io::stderr().is_terminal();
        move |progress| {
            if is_shown {
                console.draw_progress(&progress);
            }
        }
    }

    fn draw_progress(&self, progress: &Progress) {
        let Ok(mut current) = self.bar.lock() else {
            return;
        };
        if let Some(finished) = current.take_if(|shown| !shown.is_for(progress)) {
            finished.bar.finish_and_clear();
        }
        let shown = current.get_or_insert_with(|| StageBar::new(progress));
        shown.bar.set_position(progress.done);
    }

    pub fn clear_progress(&self) {
        let shown = self.bar.lock().ok().and_then(|mut current| current.take());
        if let Some(shown) = shown {
            shown.bar.finish_and_clear();
        }
    }

    /// Prints a line to standard output.
    pub fn print(&self, text: &str) -> Result<()> {
        self.clear_progress();
        Ok(writeln!(std::io::stdout().lock(), "{text}")?)
    }

    pub fn print_json(&self, value: &impl Serialize) -> Result<()> {
        self.print(&serde_json::to_string(value).map_err(std::io::Error::other)?)
    }

    /// Prints to standard error. Messages quote data, which must not be able to drive the terminal.
    pub fn print_diagnostic(&self, text: &str) {
        self.clear_progress();
        let lines: Vec<_> = text.lines().map(escape).collect();
        // There is nowhere left to report a failure of standard error.
        let _ = writeln!(std::io::stderr().lock(), "{}", lines.join("\n"));
    }

    /// An error's message, with its hint in the terms of this command.
    pub fn describe_error(&self, error: &Error) -> String {
        self.hint_syntax.describe(error.message(), error.hint())
    }

    fn describe_warning(&self, warning: &Warning) -> String {
        self.hint_syntax.describe(&warning.message, warning.hint)
    }

    pub fn print_error(&self, error: &Error) {
        self.print_diagnostic(&format!("error: {}", self.describe_error(error)));
    }

    pub fn warn(&self, warnings: &[Warning]) {
        if self.is_quiet {
            return;
        }
        for warning in warnings {
            self.print_diagnostic(&format!("warning: {}", self.describe_warning(warning)));
        }
    }

    /// Prints a report's warnings, and then the report as JSON or else its `summary`.
    pub fn report(
        &self,
        report: &impl Serialize,
        warnings: &[Warning],
        summary: &str,
    ) -> Result<()> {
        self.warn(warnings);
        if !self.wants_json {
            return self.print(summary);
        }
        if warnings.is_empty() {
            return self.print_json(report);
        }
        // The report's own texts word their hints for the Rust API.
        let mut json = serde_json::to_value(report).map_err(std::io::Error::other)?;
        if let Some(texts) = json.get_mut("warnings") {
            *texts = warnings
                .iter()
                .map(|warning| self.describe_warning(warning))
                .collect();
        }
        self.print_json(&json)
    }
}

/// The progress bar of one stage of an operation.
struct StageBar {
    bar: ProgressBar,
    stage: &'static str,
    total: Option<u64>,
}

impl StageBar {
    fn new(progress: &Progress) -> Self {
        let style = ProgressStyle::with_template(&bar_template(progress))
            .unwrap_or_else(|_| ProgressStyle::default_bar())
            .progress_chars("=> ");
        let bar = progress
            .total
            .map_or_else(ProgressBar::no_length, ProgressBar::new)
            .with_style(style)
            .with_message(progress.stage);
        bar.enable_steady_tick(REDRAW_INTERVAL);
        Self {
            bar,
            stage: progress.stage,
            total: progress.total,
        }
    }

    fn is_for(&self, progress: &Progress) -> bool {
        self.stage == progress.stage && self.total == progress.total
    }
}

fn bar_template(progress: &Progress) -> String {
    let is_bytes = matches!(progress.unit, Unit::Bytes);
    let done = if is_bytes {
        "{binary_bytes}"
    } else {
        "{human_pos}"
    };
    let rate = if is_bytes {
        "{binary_bytes_per_sec}"
    } else {
        "{per_sec:0}"
    };
    let total = match progress.unit {
        Unit::Bytes => "{binary_total_bytes}",
        Unit::Rows => "{human_len} rows",
        _ => "{human_len} files",
    };
    match progress.total {
        Some(_) => format!("{{msg}} [{{wide_bar}}] {done} of {total}, {rate}, {{eta}} left"),
        None => format!("{{spinner}} {{msg}} {done}, {rate}"),
    }
}
