//! `drop-feature`: takes a feature out of a table's protocol.

use alluvium::Result;
use alluvium::reports::DropFeatureReport;
use clap::Args;

use crate::args::TableArg;
use crate::context::CommandContext;
use crate::summary::with_version;
use crate::units;

#[derive(Args)]
pub struct DropFeatureArgs {
    #[command(flatten)]
    table: TableArg,
    /// The feature's protocol name
    feature: String,
}

pub async fn drop_feature(args: DropFeatureArgs, context: &CommandContext) -> Result<()> {
    let table = args.table.open(context)?;
    let report = table
        .drop_feature(args.feature)
        .on_progress(context.console.progress())
        .await?;
    report_drop_feature(&report, context)
}

pub fn report_drop_feature(report: &DropFeatureReport, context: &CommandContext) -> Result<()> {
    let mut summary = format!("Dropped {}", report.feature);
    if report.rewritten.files > 0 {
        summary += &format!("; rewrote {}", units::files(report.rewritten));
    }
    summary += &format!(
        "; readers need protocol version {}, and writers {}",
        report.min_reader_version, report.min_writer_version
    );
    let summary = with_version(&summary, report.version);
    context
        .console
        .report(report, &report.warning_details, &summary)
}
