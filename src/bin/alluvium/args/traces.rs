//! Shows the library's traces on standard error, as `--verbose` and `RUST_LOG` ask.

use std::fmt;
use std::io::{self, Write};

use alluvium::chrono::Utc;
use tracing::{Level, Metadata};
use tracing_subscriber::filter::{Targets, filter_fn};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::FormatTime;
use tracing_subscriber::layer::SubscriberExt;

use crate::console::Console;
use crate::escape::escape;

/// The crates whose traces hold no secrets. The HTTP clients below them can show a request's
/// headers, so `RUST_LOG` does not reach those.
const TRACED_CRATES: [&str; 2] = ["alluvium", "object_store"];

/// Shows each trace that either `verbosity` or `RUST_LOG` selects.
pub fn show_traces(verbosity: u8, console: &Console) {
    let mut filters = Vec::from_iter(rust_log_filter());
    if verbosity > 0 {
        let level = if verbosity == 1 {
            Level::DEBUG
        } else {
            Level::TRACE
        };
        filters.push(Targets::new().with_default(level));
    }
    if filters.is_empty() {
        return;
    }
    let is_shown = move |trace: &Metadata<'_>| {
        let target = trace.target();
        let selects = |filter: &Targets| filter.would_enable(target, trace.level());
        TRACED_CRATES.iter().any(|name| target.starts_with(name)) && filters.iter().any(selects)
    };
    let console = console.clone();
    let lines = tracing_subscriber::fmt::layer()
        .with_timer(TraceTime)
        .with_target(false)
        .with_writer(move || TraceLine(console.clone()));
    let subscriber = tracing_subscriber::registry()
        .with(lines)
        .with(filter_fn(is_shown));
    // This fails only if there is a subscriber already.
    let _ = tracing::subscriber::set_global_default(subscriber);
}

/// Other programs share the variable, so a directive in their syntax is passed over.
fn rust_log_filter() -> Option<Targets> {
    let text = std::env::var("RUST_LOG").ok()?;
    let directives: Vec<_> = text
        .split(',')
        .map(str::trim)
        .filter(|directive| !directive.is_empty() && directive.parse::<Targets>().is_ok())
        .collect();
    if directives.is_empty() {
        return None;
    }
    directives.join(",").parse().ok()
}

struct TraceTime;

impl FormatTime for TraceTime {
    fn format_time(&self, out: &mut Writer<'_>) -> fmt::Result {
        write!(out, "{}", Utc::now().format("%H:%M:%S%.3fZ"))
    }
}

/// Takes one whole trace in each write, and keeps it to one line whatever names it quotes.
struct TraceLine(Console);

impl Write for TraceLine {
    fn write(&mut self, trace: &[u8]) -> io::Result<usize> {
        let text = String::from_utf8_lossy(trace);
        self.0.print_diagnostic(&escape(text.trim_end()));
        Ok(trace.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
