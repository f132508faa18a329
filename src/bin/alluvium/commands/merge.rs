//! `merge`: upserts the rows of files by their keys.

use std::path::PathBuf;

use alluvium::Result;
use alluvium::operations::Merge;
use alluvium::reports::MergeReport;
use clap::Args;

use crate::args::TableArg;
use crate::args::input::InputArgs;
use crate::builder::BuilderExt;
use crate::context::CommandContext;
use crate::parse::{self, ColumnNames};
use crate::summary::{file_changes, with_version};
use crate::units::{self, counted};

#[derive(Args)]
pub struct MergeArgs {
    #[command(flatten)]
    table: TableArg,
    /// Files, folders, globs or URLs; - is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The key columns
    #[arg(long, value_name = "L", value_parser = parse::names)]
    on: ColumnNames,
    /// With "merge", add the columns that the table lacks
    #[arg(long, value_name = "MODE", value_parser = ["merge"])]
    schema_mode: Option<String>,
    /// Merge exactly once: do nothing if APP has already recorded N or more
    #[arg(long, value_name = "APP:N", value_parser = parse::txn)]
    txn: Option<parse::AppVersion>,
    #[command(flatten)]
    input: InputArgs,
}

pub async fn merge(args: MergeArgs, context: &CommandContext) -> Result<()> {
    let table = args.table.open(context)?;
    // A missing table is reported before the files are read.
    table.snapshot().await?;
    let source = args.input.source(&args.files).read_for(&table).await?;
    context.console.warn(&source.warning_details);
    let report = table
        .upsert(source.rows, args.on)
        .with_if(args.schema_mode.is_some(), Merge::merge_schema)
        .with(args.txn, |merge, txn| merge.txn(txn.app_id, txn.version))
        .on_progress(context.console.progress())
        .await?;
    report_merge(&report, context)
}

pub fn report_merge(report: &MergeReport, context: &CommandContext) -> Result<()> {
    let mut summary = format!(
        "Updated {} and inserted {}",
        counted(report.rows_updated, "row"),
        units::grouped(report.rows_inserted)
    );
    if report.rows_deleted > 0 {
        summary += &format!("; deleted {}", counted(report.rows_deleted, "row"));
    }
    summary += &file_changes(report.removed, report.added, report.deletion_vectors);
    let summary = with_version(&summary, report.version);
    context
        .console
        .report(report, &report.warning_details, &summary)
}
