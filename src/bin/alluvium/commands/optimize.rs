//! `optimize`: compacts small files, or orders rows so that filters skip more.

use alluvium::Result;
use alluvium::operations::Optimize;
use alluvium::reports::OptimizeReport;
use clap::Args;

use crate::args::{FileSizeArgs, TableArg};
use crate::builder::BuilderExt;
use crate::context::CommandContext;
use crate::parse::{self, ColumnNames};
use crate::summary::with_version;
use crate::units::{self, counted};

#[derive(Args)]
pub struct OptimizeArgs {
    #[command(flatten)]
    table: TableArg,
    /// Order rows so that a filter on any of these columns skips files
    #[arg(long, value_name = "L", value_parser = parse::names)]
    zorder_by: Option<ColumnNames>,
    /// Work only in the partitions for which this predicate is true
    #[arg(long = "where", value_name = "P", allow_hyphen_values = true)]
    predicate: Option<String>,
    #[command(flatten)]
    size: FileSizeArgs,
    /// Also rewrite every file that still holds a deleted row or a dropped column
    #[arg(long)]
    purge: bool,
    #[cfg(feature = "ballista")]
    #[command(flatten)]
    cluster: super::cluster::ClusterArg,
    /// Say what would be rewritten, and change nothing
    #[arg(long)]
    dry_run: bool,
}

pub async fn optimize(args: OptimizeArgs, context: &CommandContext) -> Result<()> {
    let optimize = args.table.open(context)?.optimize();
    #[cfg(feature = "ballista")]
    let optimize = optimize.with(args.cluster.into_cluster()?.as_ref(), Optimize::on_cluster);
    let report = optimize
        .with(args.zorder_by, Optimize::zorder_by)
        .with(args.predicate, Optimize::filter)
        .with(args.size.target_file_size, Optimize::target_file_size)
        .with(args.size.max_rows_per_file, Optimize::max_rows_per_file)
        .with_if(args.purge, Optimize::purge)
        .with_if(args.dry_run, Optimize::dry_run)
        .on_progress(context.console.progress())
        .await?;
    report_optimize(&report, context)
}

pub fn report_optimize(report: &OptimizeReport, context: &CommandContext) -> Result<()> {
    let removed = units::files(report.removed);
    let mut summary = if report.removed.files == 0 {
        "There is nothing to rewrite".to_owned()
    } else if report.dry_run {
        let added = counted(report.added.files, "file");
        format!("Would rewrite {removed} into about {added}")
    } else {
        format!("Rewrote {removed} into {}", units::files(report.added))
    };
    if report.rows_purged > 0 {
        summary += &format!(", without {}", counted(report.rows_purged, "deleted row"));
    }
    if report.files_indexed > 0 {
        summary += &format!("; indexed {}", counted(report.files_indexed, "file"));
    }
    let summary = with_version(&summary, report.version);
    context
        .console
        .report(report, &report.warning_details, &summary)
}
