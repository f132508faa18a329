//! `alter`: changes a table's columns, properties, constraints, features or clustering, in one
//! commit.

use alluvium::Result;
use alluvium::operations::Alter;
use alluvium::reports::CommitReport;
use clap::Args;

use crate::args::TableArg;
use crate::builder::BuilderExt;
use crate::context::CommandContext;
use crate::parse::{self, ColumnNames};
use crate::summary::with_version;
use crate::usage::usage_error;

#[derive(Args)]
pub struct AlterArgs {
    #[command(flatten)]
    table: TableArg,
    #[command(flatten)]
    changes: Option<AlterChanges>,
}

/// They apply in the order in which they stand here, and each may be repeated.
#[derive(Args)]
#[command(next_help_heading = "Changes")]
struct AlterChanges {
    /// Add a table feature by its protocol name
    #[arg(long, value_name = "NAME")]
    add_feature: Vec<String>,
    /// Set a property
    #[arg(long, alias = "property", value_name = "K=V", value_parser = parse::pair)]
    set_property: Vec<(String, String)>,
    /// Remove a property
    #[arg(long, value_name = "KEY")]
    unset_property: Vec<String>,
    /// Drop a CHECK constraint
    #[arg(long, value_name = "NAME")]
    drop_constraint: Vec<String>,
    /// Drop a column; needs delta.columnMapping.mode=name
    #[arg(long, value_name = "COLUMN")]
    drop_column: Vec<String>,
    /// Rename a column; needs delta.columnMapping.mode=name
    #[arg(long, value_name = "OLD=NEW", value_parser = parse::assignment)]
    rename_column: Vec<(String, String)>,
    /// Add nullable columns or nested fields: "note string, address.zip int"
    #[arg(long, alias = "add-column", value_name = "COLUMNS")]
    add_columns: Vec<String>,
    /// Widen a column's type; needs delta.enableTypeWidening=true
    #[arg(long, value_name = "COLUMN=TYPE", value_parser = parse::assignment)]
    widen_column: Vec<(String, String)>,
    /// Describe a column
    #[arg(long, value_name = "COLUMN=TEXT", value_parser = parse::assignment)]
    comment_column: Vec<(String, String)>,
    /// Add a CHECK constraint, after checking the rows that are there
    #[arg(long, value_name = "NAME=P", value_parser = parse::pair)]
    add_constraint: Vec<(String, String)>,
    /// Set the clustering columns
    #[arg(long, value_name = "L", value_parser = parse::names)]
    cluster_by: Option<ColumnNames>,
    /// Stop clustering
    #[arg(long, conflicts_with = "cluster_by")]
    no_clustering: bool,
    /// Describe the table
    #[arg(long, value_name = "TEXT")]
    comment: Option<String>,
}

pub async fn alter(args: AlterArgs, context: &CommandContext) -> Result<()> {
    // Clap would spell out every change, twice.
    let Some(changes) = args.changes else {
        return Err(usage_error(
            "alter needs a <CHANGE>; `alluvium alter --help` lists them",
        ));
    };
    let table = args.table.open(context)?;
    let report = table
        .alter()
        .with_each(changes.add_feature, Alter::add_feature)
        .with_each(changes.set_property, |alter, (key, value)| {
            alter.set_property(key, value)
        })
        .with_each(changes.unset_property, Alter::unset_property)
        .with_each(changes.drop_constraint, Alter::drop_constraint)
        .with_each(changes.drop_column, Alter::drop_column)
        .with_each(changes.rename_column, |alter, (old, new)| {
            alter.rename_column(old, new.trim_matches('`'))
        })
        .with_each(changes.add_columns, Alter::add_columns)
        .with_each(changes.widen_column, |alter, (column, data_type)| {
            alter.widen_column(column, data_type)
        })
        .with_each(changes.comment_column, |alter, (column, text)| {
            alter.comment_column(column, text)
        })
        .with_each(changes.add_constraint, |alter, (name, condition)| {
            alter.add_constraint(name, condition.trim())
        })
        .with(changes.cluster_by, Alter::cluster_by)
        .with_if(changes.no_clustering, |alter| {
            alter.cluster_by(Vec::<String>::new())
        })
        .with(changes.comment, Alter::comment)
        .on_progress(context.console.progress())
        .await?;
    report_alter(&report, context)
}

pub fn report_alter(report: &CommitReport, context: &CommandContext) -> Result<()> {
    let outcome = if report.committed {
        "Altered the table"
    } else {
        "The table is already so"
    };
    let summary = with_version(outcome, report.version);
    context
        .console
        .report(report, &report.warning_details, &summary)
}
