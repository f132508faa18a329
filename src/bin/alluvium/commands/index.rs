//! `index`: creates, drops and lists bloom filter indexes.

use alluvium::Result;
use alluvium::operations::{CreateIndex, DropIndex};
use alluvium::reports::{CommitReport, IndexInfo, IndexReport};
use clap::{Args, Subcommand};

use crate::args::TableArg;
use crate::args::commit::Committing;
use crate::builder::BuilderExt;
use crate::context::CommandContext;
use crate::output::aligned::{Alignment, render_table};
use crate::parse::{self, ColumnNames};
use crate::summary::with_version;
use crate::units::{self, counted};

#[derive(Args)]
pub struct IndexArgs {
    #[command(subcommand)]
    action: IndexAction,
}

#[derive(Subcommand)]
enum IndexAction {
    /// Index columns, including the files that are already there
    #[command(
        after_help = "Example:\n  alluvium index create orders --columns order_id,customer_id --fpp 0.01"
    )]
    Create(Committing<CreateIndexArgs>),
    /// Drop indexes
    #[command(after_help = "Example:\n  alluvium index drop orders --columns customer_id")]
    Drop(Committing<DropIndexArgs>),
    /// List indexes
    #[command(after_help = "Example:\n  alluvium index list orders")]
    List(TableArg),
}

#[derive(Args)]
struct CreateIndexArgs {
    #[command(flatten)]
    table: TableArg,
    /// The columns to index
    #[arg(long, value_name = "L", value_parser = parse::names)]
    columns: ColumnNames,
    /// The chance that a file without a value is still opened [default: 0.001]
    #[arg(long, value_name = "RATE")]
    fpp: Option<f64>,
}

#[derive(Args)]
struct DropIndexArgs {
    #[command(flatten)]
    table: TableArg,
    /// The columns whose indexes go [default: all]
    #[arg(long, value_name = "L", value_parser = parse::names)]
    columns: Option<ColumnNames>,
}

pub async fn index(args: IndexArgs, context: &CommandContext) -> Result<()> {
    match args.action {
        IndexAction::Create(args) => args.run(create_index, context).await,
        IndexAction::Drop(args) => args.run(drop_index, context).await,
        IndexAction::List(table) => {
            let indexes = table.open(context)?.indexes().await?;
            report_indexes(&indexes, context)
        }
    }
}

async fn create_index(args: CreateIndexArgs, context: &CommandContext) -> Result<()> {
    let table = args.table.open(context)?;
    let report = table
        .create_index(args.columns)
        .with(args.fpp, CreateIndex::fpp)
        .on_progress(context.console.progress())
        .await?;
    report_create_index(&report, context)
}

async fn drop_index(args: DropIndexArgs, context: &CommandContext) -> Result<()> {
    let table = args.table.open(context)?;
    let report = table
        .drop_index()
        .with(args.columns, DropIndex::columns)
        .await?;
    report_drop_index(&report, context)
}

pub fn report_create_index(report: &IndexReport, context: &CommandContext) -> Result<()> {
    let files = counted(report.files_indexed, "file");
    let summary = with_version(&format!("Indexed {files}"), report.version);
    context
        .console
        .report(report, &report.warning_details, &summary)
}

fn report_drop_index(report: &CommitReport, context: &CommandContext) -> Result<()> {
    let outcome = if report.committed {
        "Dropped the index"
    } else {
        "There is no index"
    };
    let summary = with_version(outcome, report.version);
    context
        .console
        .report(report, &report.warning_details, &summary)
}

fn report_indexes(indexes: &[IndexInfo], context: &CommandContext) -> Result<()> {
    let header = [
        ("column", Alignment::Left),
        ("fpp", Alignment::Right),
        ("indexed files", Alignment::Right),
        ("other files", Alignment::Right),
        ("size", Alignment::Right),
    ];
    let rows = indexes.iter().map(|index| {
        vec![
            index.column.clone(),
            index.fpp.to_string(),
            units::grouped(index.files_indexed),
            units::grouped(index.files_unindexed),
            units::bytes(index.bytes),
        ]
    });
    context
        .console
        .report(&indexes, &[], &render_table(&header, rows))
}
