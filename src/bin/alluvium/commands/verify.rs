//! `verify` and `repair`: find damage, and drop lost data files from the log.

use alluvium::operations::{Repair, Verify};
use alluvium::reports::RepairReport;
use alluvium::{Error, ErrorKind, Result};
use clap::Args;

use crate::args::TableArg;
use crate::builder::BuilderExt;
use crate::context::CommandContext;
use crate::summary::{one_per_line, with_version};
use crate::units::counted;

#[derive(Args)]
pub struct VerifyArgs {
    #[command(flatten)]
    table: TableArg,
    /// Also read every row, and check the statistics against them
    #[arg(long, alias = "stats")]
    data: bool,
}

/// Prints every problem, and then fails if there is any.
pub async fn verify(args: VerifyArgs, context: &CommandContext) -> Result<()> {
    let table = args.table.open(context)?;
    let report = table
        .verify()
        .with_if(args.data, Verify::data)
        .on_progress(context.console.progress())
        .await?;
    let problems: Vec<_> = report
        .problems
        .iter()
        .map(|problem| format!("{}: {}", problem.path, problem.message))
        .collect();
    let found = counted(problems.len() as u64, "problem");
    let summary = format!(
        "{}Checked {} and {}: {found}.",
        one_per_line(&problems),
        counted(report.log_files, "log file"),
        counted(report.data_files, "data file")
    );
    context
        .console
        .report(&report, &report.warning_details, &summary)?;
    if let Some(first) = report.problems.first() {
        let message = format!("the table has {found}, starting with {}", first.path);
        return Err(Error::new(ErrorKind::Corrupt, message));
    }
    Ok(())
}

#[derive(Args)]
pub struct RepairArgs {
    #[command(flatten)]
    table: TableArg,
    /// List the missing files, and change nothing
    #[arg(long)]
    dry_run: bool,
}

pub async fn repair(args: RepairArgs, context: &CommandContext) -> Result<()> {
    let table = args.table.open(context)?;
    let report = table
        .repair()
        .with_if(args.dry_run, Repair::dry_run)
        .on_progress(context.console.progress())
        .await?;
    report_repair(&report, context)
}

pub fn report_repair(report: &RepairReport, context: &CommandContext) -> Result<()> {
    let verb = if report.dry_run {
        "Would drop"
    } else {
        "Dropped"
    };
    let summary = format!(
        "{}{verb} {}, with {}",
        one_per_line(&report.paths),
        counted(report.dropped.files, "missing file"),
        counted(report.rows_lost, "row")
    );
    let summary = with_version(&summary, report.version);
    context
        .console
        .report(report, &report.warning_details, &summary)
}
