//! `history` and `detail`: describe a table's commits, and one of its versions.

use alluvium::operations::History;
use alluvium::reports::{Detail, HistoryEntry};
use alluvium::{Result, TimeZone};
use clap::Args;
use unicode_width::UnicodeWidthStr;

use crate::args::{TableArg, TimeTravelArgs};
use crate::builder::BuilderExt;
use crate::context::CommandContext;
use crate::escape::escape;
use crate::output::aligned::render_table;
use crate::output::fitted::{CellKind, FittedTable};
use crate::screen::{RowLimit, Screen, wrap};
use crate::units;

/// Parameters and metrics with these values say nothing, and are left out of the history's table.
const EMPTY_VALUES: [&str; 5] = ["", "[]", "{}", "0", "false"];
const LABEL_WIDTH: usize = 16;
/// The prompts before and after the output.
const PROMPT_LINES: usize = 2;
const HISTORY_HEADER: [(&str, CellKind); 4] = [
    ("version", CellKind::Number),
    ("timestamp", CellKind::Time),
    ("operation", CellKind::Text),
    ("details", CellKind::Text),
];
const SEE_ALL: &str = "See all with `| less -S` or --json.";

#[derive(Args)]
pub struct HistoryArgs {
    #[command(flatten)]
    table: TableArg,
    /// Show only this many commits
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
}

pub async fn history(args: HistoryArgs, context: &CommandContext) -> Result<()> {
    let table = args.table.open(context)?;
    let entries = table.history().with(args.limit, History::limit).await?;
    report_history(&entries, RowLimit::of(args.limit), context)
}

pub fn report_history(
    entries: &[HistoryEntry],
    limit: RowLimit,
    context: &CommandContext,
) -> Result<()> {
    let zone = context.console.time_zone;
    let table = match context.console.screen() {
        Some(screen) => fitted_history(entries, limit, screen, zone),
        None => {
            let header = HISTORY_HEADER.map(|(name, kind)| (name, kind.alignment()));
            let rows = entries
                .iter()
                .map(|it| history_row(it, &history_details(it), zone));
            render_table(&header, rows)
        }
    };
    context.console.report(&entries, &[], &table)
}

fn fitted_history(
    entries: &[HistoryEntry],
    limit: RowLimit,
    screen: Screen,
    zone: TimeZone,
) -> String {
    let shown = match limit {
        RowLimit::Given => entries.len(),
        RowLimit::Screenful => screen.rows_to_show(entries.len()),
    };
    let mut table = FittedTable::new(&HISTORY_HEADER, screen);
    let mut text = String::new();
    for entry in &entries[..shown] {
        // There is room for few details, and the rows that changed say the most.
        let mut details = history_details(entry);
        details.sort_by_key(|detail| {
            let name = detail.split('=').next().unwrap_or_default();
            !name.contains("Rows") || name.contains("Copied")
        });
        table.push(history_row(entry, &details, zone), &mut text);
    }
    text += &table.take_lines();
    if shown < entries.len() {
        let rest = units::counted((entries.len() - shown) as u64, "more commit");
        text += &screen.wrap(&format!("{rest}. Give a limit for more. {SEE_ALL}"));
    } else if table.is_abridged {
        text += &screen.wrap(SEE_ALL);
    }
    text.trim_end().to_owned()
}

fn history_details(entry: &HistoryEntry) -> Vec<String> {
    let counts = entry
        .operation_metrics
        .iter()
        .filter(|(name, _)| name.starts_with("num") && !name.contains("Bytes"));
    entry
        .operation_parameters
        .iter()
        .chain(counts)
        .filter(|(_, value)| !EMPTY_VALUES.contains(&value.as_str()))
        .map(|(name, value)| format!("{name}={value:.60}"))
        .collect()
}

fn history_row(entry: &HistoryEntry, details: &[String], zone: TimeZone) -> Vec<String> {
    vec![
        entry.version.to_string(),
        units::time(entry.timestamp, zone),
        entry.operation.clone().unwrap_or_default(),
        details.join(" "),
    ]
}

#[derive(Args)]
pub struct DetailArgs {
    #[command(flatten)]
    table: TableArg,
    #[command(flatten)]
    time_travel: TimeTravelArgs,
}

pub async fn detail(args: DetailArgs, context: &CommandContext) -> Result<()> {
    let table = args.table.open(context)?;
    let snapshot = args.time_travel.snapshot(&table, context).await?;
    report_detail(&snapshot.detail_with_rows().await?, context)
}

pub fn report_detail(detail: &Detail, context: &CommandContext) -> Result<()> {
    let mut lines = describe(detail, context.console.time_zone);
    let text = match context.console.screen() {
        Some(screen) => fitted_detail(lines, &detail.columns, screen),
        None => {
            lines.add("columns", &detail.columns);
            lines.wrapped(usize::MAX).join("\n")
        }
    };
    context.console.report(detail, &[], &text)
}

/// The columns have a line each if the screen has room for that, and else run on.
fn fitted_detail(mut lines: LabelledLines, columns: &[String], screen: Screen) -> String {
    let max_lines = screen.height - PROMPT_LINES;
    if lines.wrapped(screen.width).len() + columns.len() <= max_lines {
        lines.add("columns", columns);
    } else {
        lines.add("columns", run_on(columns, screen.width - LABEL_WIDTH));
    }
    let mut lines = lines.wrapped(screen.width);
    if lines.len() > max_lines {
        let rest = lines.split_off(max_lines - 1);
        let rest = units::counted(rest.len() as u64, "more line");
        lines.push(screen.wrap(&format!("{rest}. {SEE_ALL}")));
    }
    lines.join("\n")
}

/// Lines of items with commas between them, which break only between items.
fn run_on(items: &[String], width: usize) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for item in items {
        match lines.last_mut() {
            Some(line) if format!("{line}, {item}").width() <= width => {
                line.extend([", ", item.as_str()])
            }
            _ => lines.push(item.clone()),
        }
    }
    lines
}

/// All but the columns.
fn describe(detail: &Detail, zone: TimeZone) -> LabelledLines {
    let rows = match detail.num_rows {
        Some(rows) => units::grouped(rows),
        None => "unknown, as a file has no statistics; `count` reads it".to_owned(),
    };
    let files = format!(
        "{} ({})",
        units::grouped(detail.num_files),
        units::bytes(detail.size_in_bytes)
    );
    let protocol = format!(
        "reader {}, writer {}",
        detail.min_reader_version, detail.min_writer_version
    );
    let properties = detail
        .properties
        .iter()
        .map(|(key, value)| format!("{key}={value}"));

    let in_zone = |time| units::time(time, zone);

    let mut lines = LabelledLines::default();
    lines.add("location", [&detail.location]);
    lines.add("id", [&detail.id]);
    lines.add("description", &detail.description);
    lines.add("version", [detail.version.to_string()]);
    lines.add("created", detail.created_at.map(in_zone));
    lines.add("last modified", detail.last_modified.map(in_zone));
    lines.add("rows", [rows]);
    lines.add("files", [files]);
    lines.add_list("partitioned by", &detail.partition_columns);
    lines.add_list("clustered by", &detail.clustering_columns);
    lines.add("protocol", [protocol]);
    lines.add_list("features", &detail.table_features);
    lines.add("properties", properties);
    lines
}

/// Values beside their labels. A label without a value is left out.
#[derive(Default)]
struct LabelledLines(Vec<(&'static str, String)>);

impl LabelledLines {
    /// One line for each value, with the label on the first.
    fn add(&mut self, mut label: &'static str, values: impl IntoIterator<Item = impl AsRef<str>>) {
        for value in values {
            self.0.push((label, escape(value.as_ref()).into_owned()));
            label = "";
        }
    }

    /// All values on one line.
    fn add_list(&mut self, label: &'static str, values: &[String]) {
        let list = values.join(", ");
        if !list.is_empty() {
            self.add(label, [list]);
        }
    }

    fn wrapped(&self, width: usize) -> Vec<String> {
        let mut lines = Vec::new();
        for (label, value) in &self.0 {
            let mut label = *label;
            for part in wrap(value, width - LABEL_WIDTH) {
                lines.push(format!("{label:LABEL_WIDTH$}{part}"));
                label = "";
            }
        }
        lines
    }
}
