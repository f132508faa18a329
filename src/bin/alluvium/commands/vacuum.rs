//! `vacuum`: deletes the files that no retained version needs.

use std::time::Duration;

use alluvium::Result;
use alluvium::operations::Vacuum;
use alluvium::reports::VacuumReport;
use clap::Args;

use crate::args::TableArg;
use crate::builder::BuilderExt;
use crate::context::CommandContext;
use crate::parse;
use crate::summary::{one_per_line, with_version};
use crate::units;

#[derive(Args)]
pub struct VacuumArgs {
    #[command(flatten)]
    table: TableArg,
    /// Keep what the versions of this period need [default: delta.deletedFileRetentionDuration, or
    /// 7d]
    #[arg(long, value_name = "DURATION", value_parser = parse::duration)]
    retain: Option<Duration>,
    /// Take only files that the log names as removed, without listing the table
    #[arg(long)]
    lite: bool,
    /// List the files, and delete nothing
    #[arg(long)]
    dry_run: bool,
    /// Allow a retention below the table's, which can break running readers and writers
    #[arg(long)]
    force: bool,
}

pub async fn vacuum(args: VacuumArgs, context: &CommandContext) -> Result<()> {
    let table = args.table.open(context)?;
    let report = table
        .vacuum()
        .with(args.retain, Vacuum::retain)
        .with_if(args.lite, Vacuum::lite)
        .with_if(args.dry_run, Vacuum::dry_run)
        .with_if(args.force, Vacuum::force)
        .on_progress(context.console.progress())
        .await?;
    report_vacuum(&report, context)
}

pub fn report_vacuum(report: &VacuumReport, context: &CommandContext) -> Result<()> {
    let deleted = units::files(report.deleted);
    let summary = if report.dry_run {
        format!("{}Would delete {deleted}", one_per_line(&report.paths))
    } else {
        format!("Deleted {deleted}")
    };
    let summary = with_version(&summary, report.version);
    context
        .console
        .report(report, &report.warning_details, &summary)
}
