//! `convert` and `clone`: make a new table of data files that already exist.

use alluvium::Result;
use alluvium::operations::{Convert, DeepClone, ShallowClone};
use alluvium::reports::AdoptReport;
use clap::Args;

use crate::args::{TableArg, TimeTravelArgs};
use crate::builder::BuilderExt;
use crate::context::CommandContext;
use crate::parse;
use crate::summary::with_version;
use crate::units::{self, counted};

#[derive(Args)]
pub struct ConvertArgs {
    #[command(flatten)]
    table: TableArg,
    /// The partition columns with their types, "year int, day date" [default: from the folders'
    /// values]
    #[arg(long, value_name = "COLUMNS")]
    partition_by: Option<String>,
    /// Set a property of the table; may be repeated
    #[arg(long, value_name = "K=V", value_parser = parse::pair)]
    property: Vec<(String, String)>,
}

pub async fn convert(args: ConvertArgs, context: &CommandContext) -> Result<()> {
    let table = args.table.open(context)?;
    let report = table
        .convert()
        .with(args.partition_by, Convert::partition_by)
        .with_each(args.property, |convert, (key, value)| {
            convert.property(key, value)
        })
        .on_progress(context.console.progress())
        .await?;
    report_convert(&report, context)
}

#[derive(Args)]
pub struct CloneArgs {
    #[command(flatten)]
    table: TableArg,
    /// Where to make the new table
    target: String,
    #[command(flatten)]
    time_travel: TimeTravelArgs,
    /// Copy the data files, so that the clone does not depend on the original
    #[arg(long)]
    deep: bool,
}

pub async fn clone(args: CloneArgs, context: &CommandContext) -> Result<()> {
    let table = args.table.open(context)?;
    let target = context.options.table(&args.target)?;
    if args.deep {
        let report = table
            .deep_clone(&target)
            .with(args.time_travel.as_of(context), DeepClone::at)
            .on_progress(context.console.progress())
            .await?;
        return report_deep_clone(&report, context);
    }
    let report = table
        .shallow_clone(&target)
        .with(args.time_travel.as_of(context), ShallowClone::at)
        .await?;
    report_clone(&report, context)
}

pub fn report_convert(report: &AdoptReport, context: &CommandContext) -> Result<()> {
    report_adopted_files("Converted", report, context)
}

pub fn report_clone(report: &AdoptReport, context: &CommandContext) -> Result<()> {
    report_adopted_files("Made a clone that shares", report, context)
}

pub fn report_deep_clone(report: &AdoptReport, context: &CommandContext) -> Result<()> {
    report_adopted_files("Made a clone by copying", report, context)
}

fn report_adopted_files(verb: &str, report: &AdoptReport, context: &CommandContext) -> Result<()> {
    let mut summary = format!("{verb} {}", units::files(report.files));
    if let Some(rows) = report.rows {
        summary += &format!(" with {}", counted(rows, "row"));
    }
    let summary = with_version(&summary, report.version);
    context
        .console
        .report(report, &report.warning_details, &summary)
}
