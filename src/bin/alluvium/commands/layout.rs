//! `layout`: draws a table's file sizes and skipping, with the commands that would improve them.

use alluvium::Result;
use alluvium::operations::Layout;
use alluvium::reports::{ColumnLayout, LayoutReport};
use clap::Args;
use serde::Serialize;

use crate::args::TableArg;
use crate::builder::BuilderExt;
use crate::context::CommandContext;
use crate::escape::escape;
use crate::output::aligned::{Alignment, render_table};
use crate::parse::{self, ColumnNames};
use crate::units::{self, counted};

const BAR_WIDTH: f64 = 30.0;
/// A column by which an equality skips less than this share of the table is worth ordering by.
const POOR_SKIPPING: f64 = 0.3;
/// How many columns a suggested Z-order has at most, if the user named them and if not.
const MAX_CHOSEN_ZORDER_COLUMNS: usize = 4;
const MAX_GUESSED_ZORDER_COLUMNS: usize = 2;

#[derive(Args)]
pub struct LayoutArgs {
    #[command(flatten)]
    table: TableArg,
    /// The columns that queries filter by [default: all that have statistics]
    #[arg(long, value_name = "L", value_parser = parse::names)]
    columns: Option<ColumnNames>,
}

pub async fn layout(args: LayoutArgs, context: &CommandContext) -> Result<()> {
    let table = args.table.open(context)?;
    let report = table
        .layout()
        .with(args.columns.clone(), Layout::columns)
        .on_progress(context.console.progress())
        .await?;
    let clustering_columns = table.snapshot().await?.clustering_columns();
    let advice = advise(&report, &args, &clustering_columns);
    if context.console.wants_json {
        let mut json = serde_json::to_value(&report).map_err(std::io::Error::other)?;
        json["advice"] = serde_json::to_value(&advice).map_err(std::io::Error::other)?;
        return context.console.print_json(&json);
    }
    let total = units::files(report.total);
    let mut sections = vec![
        format!("Version {}: {total}.", report.version),
        size_histogram(&report),
        skipping_chart(&report),
    ];
    for LayoutAdvice { why, command } in &advice {
        sections.push(format!("{}:\n  {command}", escape(why)));
    }
    context.console.print(&sections.join("\n\n"))
}

fn bar(share: f64) -> String {
    "█".repeat((share * BAR_WIDTH).ceil() as usize)
}

fn size_histogram(report: &LayoutReport) -> String {
    let file_counts = report.sizes.iter().map(|class| class.count.files);
    let max_files = file_counts.max().unwrap_or(1);
    let header = [
        ("file size", Alignment::Left),
        ("files", Alignment::Right),
        ("bytes", Alignment::Right),
        ("", Alignment::Left),
    ];
    let rows = report.sizes.iter().map(|class| {
        vec![
            format!("under {}", units::bytes(class.below_bytes)),
            units::grouped(class.count.files),
            units::bytes(class.count.bytes),
            bar(class.count.files as f64 / max_files as f64),
        ]
    });
    render_table(&header, rows)
}

fn skipping_chart(report: &LayoutReport) -> String {
    let header = [
        ("column", Alignment::Left),
        ("an equality skips", Alignment::Right),
        ("", Alignment::Left),
    ];
    render_table(&header, report.columns.iter().map(skipping_row))
}

fn skipping_row(column: &ColumnLayout) -> Vec<String> {
    let mut chart = bar(column.skipped);
    if column.is_partition {
        chart += " partition";
    }
    if column.is_indexed {
        chart += " + bloom index";
    }
    if !column.has_statistics {
        chart += " no statistics";
    }
    let percentage = format!("{:.0}%", column.skipped * 100.0);
    vec![column.column.clone(), percentage, chart]
}

/// A command to run, and the reason.
#[derive(Serialize)]
struct LayoutAdvice {
    why: String,
    command: String,
}

fn advise(
    report: &LayoutReport,
    args: &LayoutArgs,
    clustering_columns: &[String],
) -> Vec<LayoutAdvice> {
    let table = shell_word(&args.table.location);
    let are_columns_chosen = args.columns.is_some();
    let (mut to_order, to_index): (Vec<_>, Vec<_>) = report
        .columns
        .iter()
        .filter(|column| report.total.files > 1 && skips_poorly(column))
        .partition(|column| column.has_statistics);
    to_order.truncate(if are_columns_chosen {
        MAX_CHOSEN_ZORDER_COLUMNS
    } else {
        MAX_GUESSED_ZORDER_COLUMNS
    });

    let mut advice = Vec::new();
    let mut suggest = |why: &str, command: String| {
        advice.push(LayoutAdvice {
            why: why.to_owned(),
            command,
        })
    };
    let optimize = format!("alluvium optimize {table}");
    // Ordering compacts too, so one of these three is enough.
    if !to_order.is_empty() && clustering_columns.is_empty() {
        let why = if are_columns_chosen {
            "To skip more by these columns"
        } else {
            "To skip more, order by the columns that you filter by, for example"
        };
        suggest(
            why,
            format!("{optimize} --zorder-by {}", name_list(&to_order)),
        );
    } else if to_order
        .iter()
        .any(|column| clustering_columns.contains(&column.column))
    {
        suggest(
            "To order the files that are not clustered yet",
            optimize.clone(),
        );
    } else if report.small_files > 0 {
        let files = counted(report.small_files, "small file");
        suggest(&format!("To compact {files}"), optimize.clone());
    }
    if !to_index.is_empty() {
        let columns = name_list(&to_index);
        suggest(
            "To find single values in columns without statistics",
            format!("alluvium index create {table} --columns {columns}"),
        );
    }
    if report.deleted_rows > 0 {
        let rows = counted(report.deleted_rows, "deleted row");
        suggest(
            &format!("To stop reading {rows}"),
            format!("{optimize} --purge"),
        );
    }
    advice
}

fn skips_poorly(column: &ColumnLayout) -> bool {
    column.skipped < POOR_SKIPPING && !column.is_partition && !column.is_indexed
}

fn name_list(columns: &[&ColumnLayout]) -> String {
    let names: Vec<_> = columns
        .iter()
        .map(|column| column.column.as_str())
        .collect();
    shell_word(&names.join(","))
}

/// Quotes `text` for a POSIX shell, if it needs that.
fn shell_word(text: &str) -> String {
    let is_plain = text
        .chars()
        .all(|c| c.is_alphanumeric() || "_-./:,=@".contains(c));
    if is_plain {
        text.to_owned()
    } else {
        format!("'{}'", escape(text).replace('\'', r"'\''"))
    }
}
