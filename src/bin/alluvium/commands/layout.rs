//! `layout`: a table's files as a picture, with the command that would improve them.

use alluvium::Result;
use alluvium::reports::{ColumnLayout, LayoutReport};
use clap::Args;

use crate::args::TableArg;
use crate::output::{escape, render};
use crate::units::{self, Names, counted};
use crate::{Context, With};

const BAR_WIDTH: f64 = 30.0;
/// A column that skips less than this is worth ordering by.
const POOR: f64 = 0.3;

#[derive(Args)]
pub struct LayoutArgs {
    #[command(flatten)]
    table: TableArg,
    /// The columns that queries filter by [default: all that have statistics]
    #[arg(long, value_name = "L", value_parser = units::names)]
    columns: Option<Names>,
}

fn bar(share: f64) -> String {
    "█".repeat((share * BAR_WIDTH).ceil() as usize)
}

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

pub async fn layout(args: LayoutArgs, context: &Context) -> Result<()> {
    let (table, is_chosen) = (args.table.table(context)?, args.columns.is_some());
    let report = table
        .layout()
        .with(args.columns, |layout, names| layout.columns(names.0))
        .on_progress(context.console.progress())
        .await?;
    let advice = advice(
        &report,
        &shell_word(&args.table.location),
        is_chosen,
        &table.snapshot().await?.clustering_columns(),
    );
    if context.console.wants_json {
        let mut json = serde_json::to_value(&report).map_err(std::io::Error::other)?;
        json["advice"] = advice
            .iter()
            .map(|(why, command)| serde_json::json!({"why": why, "command": command}))
            .collect();
        return context.console.print_json(&json);
    }
    let most = report
        .sizes
        .iter()
        .map(|class| class.count.files)
        .max()
        .unwrap_or(1) as f64;
    let sizes = report.sizes.iter().map(|class| {
        vec![
            format!("under {}", units::bytes(class.below_bytes)),
            units::grouped(class.count.files),
            units::bytes(class.count.bytes),
            bar(class.count.files as f64 / most),
        ]
    });
    let columns = report.columns.iter().map(|it| {
        let notes = [
            (it.is_partition, " partition"),
            (it.is_indexed, " + bloom index"),
            (!it.has_statistics, " no statistics"),
        ];
        vec![
            it.column.clone(),
            format!("{:.0}%", it.skipped * 100.0),
            bar(it.skipped)
                + &notes
                    .iter()
                    .filter(|note| note.0)
                    .map(|note| note.1)
                    .collect::<String>(),
        ]
    });
    let mut parts = vec![
        format!(
            "Version {}: {}.",
            report.version,
            units::files(report.total)
        ),
        render(&["file size", ">files", ">bytes", ""], sizes),
        render(&["column", ">an equality skips", ""], columns),
    ];
    parts.extend(
        advice
            .iter()
            .map(|(why, command)| format!("{}:\n  {command}", escape(why))),
    );
    context.console.print(&parts.join("\n\n"))
}

/// Reasons, each with its command.
fn advice(
    report: &LayoutReport,
    table: &str,
    is_chosen: bool,
    clustering: &[String],
) -> Vec<(String, String)> {
    let names = |columns: &[&ColumnLayout]| {
        shell_word(
            &columns
                .iter()
                .map(|it| it.column.as_str())
                .collect::<Vec<_>>()
                .join(","),
        )
    };
    let is_poor = |it: &&ColumnLayout| {
        it.skipped < POOR && !it.is_partition && !it.is_indexed && report.total.files > 1
    };
    let (poor, blind): (Vec<_>, Vec<_>) = report
        .columns
        .iter()
        .filter(is_poor)
        .partition(|it| it.has_statistics);
    let (mut advice, poor) = (
        Vec::new(),
        &poor[..poor.len().min(if is_chosen { 4 } else { 2 })],
    );
    if !poor.is_empty() && clustering.is_empty() {
        let why = if is_chosen {
            "To skip more by these columns"
        } else {
            "To skip more, order by the columns that you filter by, for example"
        };
        advice.push((
            why.to_owned(),
            format!("alluvium optimize {table} --zorder-by {}", names(poor)),
        ));
    } else if poor.iter().any(|it| clustering.contains(&it.column)) {
        advice.push((
            "To order the files that are not clustered yet".into(),
            format!("alluvium optimize {table}"),
        ));
    } else if report.small_files > 0 {
        advice.push((
            format!("To compact {}", counted(report.small_files, "small file")),
            format!("alluvium optimize {table}"),
        ));
    }
    if !blind.is_empty() {
        advice.push((
            "To find single values in columns without statistics".into(),
            format!("alluvium index create {table} --columns {}", names(&blind)),
        ));
    }
    if report.deleted_rows > 0 {
        advice.push((
            format!(
                "To stop reading {}",
                counted(report.deleted_rows, "deleted row")
            ),
            format!("alluvium optimize {table} --purge"),
        ));
    }
    advice
}
