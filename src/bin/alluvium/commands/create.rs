//! `create`: makes an empty table.

use alluvium::Result;
use alluvium::operations::Create;
use alluvium::reports::CommitReport;
use clap::Args;

use crate::args::{NewTableArgs, TableArg};
use crate::builder::BuilderExt;
use crate::context::CommandContext;
use crate::summary::with_version;

#[derive(Args)]
pub struct CreateArgs {
    #[command(flatten)]
    table: TableArg,
    /// The columns, in SQL: "id long not null, tags array<string>"
    #[arg(long, value_name = "COLUMNS")]
    schema: String,
    #[command(flatten)]
    new_table: NewTableArgs,
    /// Describe the table
    #[arg(long, value_name = "TEXT")]
    comment: Option<String>,
    /// Succeed, changing nothing, if the table is already there
    #[arg(long)]
    if_not_exists: bool,
}

pub async fn create(args: CreateArgs, context: &CommandContext) -> Result<()> {
    let table = args.table.open(context)?;
    let report = table
        .create(args.schema)
        .with(args.new_table.partition_by, Create::partition_by)
        .with(args.new_table.cluster_by, Create::cluster_by)
        .with_each(args.new_table.property, |create, (key, value)| {
            create.property(key, value)
        })
        .with(args.comment, Create::comment)
        .with_if(args.if_not_exists, Create::if_not_exists)
        .await?;
    report_create(&report, context)
}

pub fn report_create(report: &CommitReport, context: &CommandContext) -> Result<()> {
    let outcome = if report.committed {
        "Created the table"
    } else {
        "The table is already there"
    };
    let summary = with_version(outcome, report.version);
    context
        .console
        .report(report, &report.warning_details, &summary)
}
