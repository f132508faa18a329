//! `history` and `detail`: describe a table's commits, and one of its versions.

use alluvium::Result;
use alluvium::operations::History;
use alluvium::reports::{Detail, HistoryEntry};
use clap::Args;

use crate::args::{TableArg, TimeTravelArgs};
use crate::builder::BuilderExt;
use crate::context::CommandContext;
use crate::escape::escape;
use crate::output::aligned::{Alignment, render_table};
use crate::units;

/// Parameters and metrics with these values say nothing, and are left out of the history's table.
const EMPTY_VALUES: [&str; 5] = ["", "[]", "{}", "0", "false"];
const LABEL_WIDTH: usize = 16;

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
    report_history(&entries, context)
}

pub fn report_history(entries: &[HistoryEntry], context: &CommandContext) -> Result<()> {
    let header = [
        ("version", Alignment::Right),
        ("timestamp", Alignment::Left),
        ("operation", Alignment::Left),
        ("details", Alignment::Left),
    ];
    let table = render_table(&header, entries.iter().map(history_row));
    context.console.report(&entries, &[], &table)
}

fn history_row(entry: &HistoryEntry) -> Vec<String> {
    let counts = entry
        .operation_metrics
        .iter()
        .filter(|(name, _)| name.starts_with("num") && !name.contains("Bytes"));
    let details: Vec<_> = entry
        .operation_parameters
        .iter()
        .chain(counts)
        .filter(|(_, value)| !EMPTY_VALUES.contains(&value.as_str()))
        .map(|(name, value)| format!("{name}={value:.60}"))
        .collect();
    vec![
        entry.version.to_string(),
        units::time(entry.timestamp),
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
    report_detail(&snapshot.detail().await?, context)
}

pub fn report_detail(detail: &Detail, context: &CommandContext) -> Result<()> {
    context.console.report(detail, &[], &describe(detail))
}

fn describe(detail: &Detail) -> String {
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

    let mut lines = LabelledLines::default();
    lines.add("location", [&detail.location]);
    lines.add("id", [&detail.id]);
    lines.add("description", &detail.description);
    lines.add("version", [detail.version.to_string()]);
    lines.add("created", detail.created_at.map(units::time));
    lines.add("last modified", detail.last_modified.map(units::time));
    lines.add("files", [files]);
    lines.add_list("partitioned by", &detail.partition_columns);
    lines.add_list("clustered by", &detail.clustering_columns);
    lines.add("protocol", [protocol]);
    lines.add_list("features", &detail.table_features);
    lines.add("properties", properties);
    lines.add("columns", &detail.columns);
    lines.0.join("\n")
}

/// Values beside their labels. A label without a value is left out.
#[derive(Default)]
struct LabelledLines(Vec<String>);

impl LabelledLines {
    /// One line for each value, with the label on the first.
    fn add(&mut self, mut label: &str, values: impl IntoIterator<Item = impl AsRef<str>>) {
        for value in values {
            self.0
                .push(format!("{label:LABEL_WIDTH$}{}", escape(value.as_ref())));
            label = "";
        }
    }

    /// All values on one line.
    fn add_list(&mut self, label: &str, values: &[String]) {
        let list = values.join(", ");
        if !list.is_empty() {
            self.add(label, [list]);
        }
    }
}
