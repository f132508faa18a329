//! `restore`: makes a new version that equals an earlier one.

use alluvium::Result;
use alluvium::reports::RestoreReport;
use clap::Args;

use crate::args::{TableArg, TimeTravelArgs};
use crate::context::CommandContext;
use crate::summary::with_version;
use crate::units;
use crate::usage::usage_error;

#[derive(Args)]
pub struct RestoreArgs {
    #[command(flatten)]
    table: TableArg,
    #[command(flatten)]
    time_travel: TimeTravelArgs,
}

pub async fn restore(args: RestoreArgs, context: &CommandContext) -> Result<()> {
    let Some(as_of) = args.time_travel.as_of(context) else {
        return Err(usage_error("restore needs --version or --timestamp"));
    };
    let table = args.table.open(context)?;
    let report = table
        .restore(as_of)
        .on_progress(context.console.progress())
        .await?;
    report_restore(&report, context)
}

pub fn report_restore(report: &RestoreReport, context: &CommandContext) -> Result<()> {
    let summary = format!(
        "Restored version {}: brought back {} and removed {}",
        report.restored_version,
        units::files(report.restored),
        units::files(report.removed)
    );
    let summary = with_version(&summary, report.version);
    context
        .console
        .report(report, &report.warning_details, &summary)
}
