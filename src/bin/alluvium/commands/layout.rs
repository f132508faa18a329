//! `layout`: draws a table's file sizes and skipping, with the commands that would improve them.

use alluvium::Result;
use alluvium::operations::Layout;
use alluvium::reports::{ColumnLayout, LayoutReport};
use clap::Args;

use super::layout_advice::{ColumnChoice, LayoutAdvice, advise};
use crate::args::TableArg;
use crate::builder::BuilderExt;
use crate::context::CommandContext;
use crate::escape::escape;
use crate::output::aligned::{Alignment, render_table};
use crate::parse::{self, ColumnNames};
use crate::screen::wrap_whole_words;
use crate::units;

/// Leaves room in 80 columns for a name and a remark.
const BAR_WIDTH: f64 = 20.0;
const TEXT_WIDTH: usize = 80;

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
    let choice = match args.columns {
        Some(_) => ColumnChoice::Named,
        None => ColumnChoice::All,
    };
    let report = table
        .layout()
        .with(args.columns, Layout::columns)
        .on_progress(context.console.progress())
        .await?;
    let assessment = advise(&table, &args.table.location, &report, choice).await?;
    if context.console.wants_json {
        let mut json = serde_json::to_value(&report).map_err(std::io::Error::other)?;
        json["advice"] = serde_json::to_value(&assessment.advice).map_err(std::io::Error::other)?;
        json["notes"] = assessment.notes.into();
        return context.console.print_json(&json);
    }
    let total = units::files(report.total);
    let mut sections = vec![format!("Version {}: {total}.", report.version)];
    if report.total.files > 0 {
        sections.extend([size_histogram(&report), skipping_chart(&report)]);
    }
    sections.extend(assessment.notes.iter().map(|note| paragraph(note)));
    for LayoutAdvice { why, command } in &assessment.advice {
        let why = paragraph(&format!("{why}:"));
        sections.push(format!("{why}\n  {command}"));
    }
    context.console.print(&sections.join("\n\n"))
}

/// Breaks `text` between words, to stand below the charts.
fn paragraph(text: &str) -> String {
    wrap_whole_words(&escape(text), TEXT_WIDTH, "")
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
    vec![
        column.column.clone(),
        percentage,
        chart.trim_start().to_owned(),
    ]
}
