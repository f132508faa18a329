//! `checkpoint` and `compact-log`: make a table faster to open.

use alluvium::Result;

use crate::args::TableArg;
use crate::context::CommandContext;
use crate::summary::with_version;
use crate::units::counted;

pub async fn checkpoint(table: TableArg, context: &CommandContext) -> Result<()> {
    let table = table.open(context)?;
    let report = table
        .checkpoint()
        .on_progress(context.console.progress())
        .await?;
    let outcome = if report.written {
        "Wrote"
    } else {
        "There is already"
    };
    let mut summary = format!("{outcome} a checkpoint of version {}", report.version);
    if report.log_files_deleted > 0 {
        let deleted = counted(report.log_files_deleted, "expired log file");
        summary += &format!("; deleted {deleted}");
    }
    summary.push('.');
    context
        .console
        .report(&report, &report.warning_details, &summary)
}

pub async fn compact_log(table: TableArg, context: &CommandContext) -> Result<()> {
    let report = table
        .open(context)?
        .compact_log()
        .on_progress(context.console.progress())
        .await?;
    let summary = match report.commits_compacted {
        0 => "There is nothing to compact".to_owned(),
        commits => format!("Compacted the last {}", counted(commits, "commit")),
    };
    let summary = with_version(&summary, report.version);
    context.console.report(&report, &[], &summary)
}
