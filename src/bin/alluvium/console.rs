//! Results to standard output; progress, warnings and errors to standard error.

use std::io::{IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use alluvium::TimeZone;
use alluvium::{Error, Progress, Result, Unit, Warning, WarningKind};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use crate::diagnostic::{Diagnostic, exit_code};
use crate::hints::HintSyntax;
use crate::screen::Screen;

const REDRAW_INTERVAL: Duration = Duration::from_millis(120);

/// How a command talks to its user.
#[derive(Clone)]
pub struct Console {
    pub wants_json: bool,
    /// The zone of the times that the user types and sees.
    pub time_zone: TimeZone,
    /// Whether results are cut to the size of a terminal.
    pub fits_screen: bool,
    pub result_stream: ResultStream,
    is_quiet: bool,
    hint_syntax: HintSyntax,
    /// What to print before the result, once it is certain that there is one.
    separator: Arc<Mutex<Option<&'static str>>>,
    bar: Arc<Mutex<Option<StageBar>>>,
    is_progress_paused: Arc<AtomicBool>,
}

/// Where results go.
#[derive(Clone, Copy)]
pub enum ResultStream {
    StandardOutput,
    /// For reports, while standard output is kept for rows.
    StandardError,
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
            fits_screen: true,
            result_stream: ResultStream::StandardOutput,
            is_quiet,
            hint_syntax,
            separator: Arc::default(),
            bar: Arc::default(),
            is_progress_paused: Arc::default(),
        }
    }

    /// The terminal that results must fit, if they go to one.
    pub fn screen(&self) -> Option<Screen> {
        if self.fits_screen {
            Screen::of_standard_output()
        } else {
            None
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
        if self.is_progress_paused.load(Ordering::Relaxed) {
            return;
        }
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

    /// Draws no bar during `work`. The tasks of a cancelled statement may report for a while yet.
    pub fn without_progress<T>(&self, work: impl FnOnce() -> T) -> T {
        self.is_progress_paused.store(true, Ordering::Relaxed);
        self.clear_progress();
        let result = work();
        self.is_progress_paused.store(false, Ordering::Relaxed);
        result
    }

    /// Makes `separator` come before whatever this console first prints as a result.
    pub fn set_separator(&mut self, separator: &'static str) {
        self.separator = Arc::new(Mutex::new(Some(separator)));
    }

    /// The separator, unless a result has begun.
    pub fn take_separator(&self) -> Option<&'static str> {
        self.separator.lock().ok()?.take()
    }

    pub fn print_separator(&self) -> Result<()> {
        let separator = self.take_separator().unwrap_or_default();
        Ok(std::io::stdout().write_all(separator.as_bytes())?)
    }

    /// Prints a result, and ends its line.
    pub fn print(&self, text: &str) -> Result<()> {
        self.print_lines(&format!("{text}\n"))
    }

    /// Prints lines that have their ends.
    pub fn print_lines(&self, lines: &str) -> Result<()> {
        self.clear_progress();
        self.print_separator()?;
        Ok(match self.result_stream {
            ResultStream::StandardOutput => std::io::stdout().write_all(lines.as_bytes()),
            ResultStream::StandardError => std::io::stderr().write_all(lines.as_bytes()),
        }?)
    }

    pub fn print_json(&self, value: &impl Serialize) -> Result<()> {
        self.print(&serde_json::to_string(value).map_err(std::io::Error::other)?)
    }

    /// Prints a note to standard error.
    pub fn print_diagnostic(&self, text: &str) {
        self.diagnose(&Diagnostic::Note { message: text });
    }

    pub fn diagnose(&self, diagnostic: &Diagnostic<'_>) {
        self.clear_progress();
        if self.wants_json {
            diagnostic.print_json();
        } else {
            diagnostic.print_text();
        }
    }

    /// An error's message, with its hint in the terms of this command.
    pub fn describe_error(&self, error: &Error) -> String {
        self.hint_syntax.describe(error.message(), error.hint())
    }

    fn describe_warning(&self, warning: &Warning) -> String {
        self.hint_syntax.describe(&warning.message, warning.hint)
    }

    pub fn print_error(&self, error: &Error) {
        self.diagnose(&Diagnostic::Error {
            kind: &format!("{:?}", error.kind()),
            message: &self.describe_error(error),
            exit_code: exit_code(error.kind()),
        });
    }

    pub fn warn(&self, warnings: &[Warning]) {
        for warning in warnings {
            self.print_warning(warning.kind, &self.describe_warning(warning));
        }
    }

    pub fn print_warning(&self, kind: WarningKind, message: &str) {
        if !self.is_quiet {
            let kind = &format!("{kind:?}");
            self.diagnose(&Diagnostic::Warning { kind, message });
        }
    }

    /// A summary ends with a sentence. Any lines above it are paths or columns, which stay whole.
    fn wrap_last_sentence(&self, summary: &str) -> String {
        let (above, last) = summary.split_at(summary.rfind('\n').map_or(0, |end| end + 1));
        match self.screen() {
            Some(screen) if last.ends_with('.') => format!("{above}{}", screen.wrap(last)),
            _ => summary.to_owned(),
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
            return self.print(&self.wrap_last_sentence(summary));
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
