//! `manifest`: writes symlink manifests.

use alluvium::Result;
use alluvium::reports::ManifestReport;

use crate::args::TableArg;
use crate::context::CommandContext;
use crate::units::counted;

pub async fn manifest(table: TableArg, context: &CommandContext) -> Result<()> {
    let report = table
        .open(context)?
        .generate_manifests()
        .on_progress(context.console.progress())
        .await?;
    report_manifests(&report, context)
}

pub fn report_manifests(report: &ManifestReport, context: &CommandContext) -> Result<()> {
    let mut summary = format!(
        "Wrote {} for the {} of version {}",
        counted(report.manifests_written, "manifest"),
        counted(report.files_listed, "file"),
        report.version
    );
    if report.manifests_deleted > 0 {
        let deleted = counted(report.manifests_deleted, "stale manifest");
        summary += &format!("; deleted {deleted}");
    }
    summary.push('.');
    context.console.report(report, &[], &summary)
}
