//! `delete` and `update`: change the rows that a predicate selects.

use alluvium::Result;
use alluvium::operations::{Delete, Update};
use alluvium::reports::ChangeReport;
use clap::Args;

use crate::args::TableArg;
use crate::builder::BuilderExt;
use crate::context::CommandContext;
use crate::parse;
use crate::summary::{file_changes, with_version};
use crate::units::counted;

#[derive(Args)]
pub struct DeleteArgs {
    #[command(flatten)]
    table: TableArg,
    /// Delete the rows for which this SQL predicate is true; "true" deletes all
    #[arg(long = "where", value_name = "P", allow_hyphen_values = true)]
    predicate: String,
    /// Count the rows, and change nothing
    #[arg(long)]
    dry_run: bool,
}

pub async fn delete(args: DeleteArgs, context: &CommandContext) -> Result<()> {
    let table = args.table.open(context)?;
    let report = table
        .delete(args.predicate)
        .with_if(args.dry_run, Delete::dry_run)
        .on_progress(context.console.progress())
        .await?;
    report_delete(&report, context)
}

#[derive(Args)]
pub struct UpdateArgs {
    #[command(flatten)]
    table: TableArg,
    /// Set a column to a SQL expression of the old row; may be repeated
    #[arg(long, required = true, value_name = "COLUMN = EXPR", value_parser = parse::assignment)]
    set: Vec<(String, String)>,
    /// Update only the rows for which this SQL predicate is true
    #[arg(long = "where", value_name = "P", allow_hyphen_values = true)]
    predicate: Option<String>,
    /// Count the rows and check their new values, and change nothing
    #[arg(long)]
    dry_run: bool,
}

pub async fn update(args: UpdateArgs, context: &CommandContext) -> Result<()> {
    let table = args.table.open(context)?;
    let report = table
        .update()
        .with_each(args.set, |update, (column, value)| {
            update.set(column, value)
        })
        .with(args.predicate, Update::filter)
        .with_if(args.dry_run, Update::dry_run)
        .on_progress(context.console.progress())
        .await?;
    report_update(&report, context)
}

pub fn report_delete(report: &ChangeReport, context: &CommandContext) -> Result<()> {
    let verb = if report.dry_run {
        "Would delete"
    } else {
        "Deleted"
    };
    report_change(verb, report, context)
}

pub fn report_update(report: &ChangeReport, context: &CommandContext) -> Result<()> {
    let verb = if report.dry_run {
        "Would update"
    } else {
        "Updated"
    };
    report_change(verb, report, context)
}

fn report_change(verb: &str, report: &ChangeReport, context: &CommandContext) -> Result<()> {
    let rows = counted(report.rows, "row");
    let files = if !report.dry_run {
        file_changes(report.removed, report.added, report.deletion_vectors)
    } else if report.rows > 0 {
        let touched = report.removed.files + report.deletion_vectors;
        format!(" in {}", counted(touched, "file"))
    } else {
        String::new()
    };
    let summary = with_version(&format!("{verb} {rows}{files}"), report.version);
    context
        .console
        .report(report, &report.warning_details, &summary)
}
