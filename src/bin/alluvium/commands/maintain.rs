//! The commands that look after a table without changing what its rows say.

use std::time::Duration;

use alluvium::operations::{CreateIndex, Optimize, Repair, Vacuum, Verify};
use alluvium::reports::{
    IndexInfo, IndexReport, OptimizeReport, RepairReport, RestoreReport, VacuumReport,
};
use alluvium::{Error, ErrorKind, Result};
use clap::{Args, Subcommand};

use crate::args::{At, TableArg, usage_error};
use crate::output::{escape, render};
use crate::units::{self, Names, counted};
use crate::write::{SizeArgs, ending};
use crate::{Context, With};

#[derive(Args)]
pub struct OptimizeArgs {
    #[command(flatten)]
    table: TableArg,
    /// Order rows so that a filter on any of these columns skips files
    #[arg(long, value_name = "L", value_parser = units::names)]
    zorder_by: Option<Names>,
    /// Work only in the partitions for which this predicate is true
    #[arg(long = "where", value_name = "P", allow_hyphen_values = true)]
    predicate: Option<String>,
    #[command(flatten)]
    size: SizeArgs,
    /// Also rewrite every file that still holds a deleted row or a dropped column
    #[arg(long)]
    purge: bool,
    #[cfg(feature = "ballista")]
    #[command(flatten)]
    cluster: crate::cluster::ClusterArg,
    /// Say what would be rewritten, and change nothing
    #[arg(long)]
    dry_run: bool,
}

pub async fn optimize(args: OptimizeArgs, context: &Context) -> Result<()> {
    let optimize = args.table.table(context)?.optimize();
    #[cfg(feature = "ballista")]
    let optimize = optimize.with(&args.cluster.connect()?, Optimize::on_cluster);
    let report = optimize
        .with(args.zorder_by, |optimize, names| {
            optimize.zorder_by(names.0)
        })
        .with(args.predicate, Optimize::filter)
        .with(args.size.target_file_size, Optimize::target_file_size)
        .with(args.size.max_rows_per_file, Optimize::max_rows_per_file)
        .with_if(args.purge, Optimize::purge)
        .with_if(args.dry_run, Optimize::dry_run)
        .on_progress(context.console.progress())
        .await?;
    report_optimize(&report, context)
}

pub fn report_optimize(report: &OptimizeReport, context: &Context) -> Result<()> {
    let mut words = match (report.removed.files, report.dry_run) {
        (0, _) => "There is nothing to rewrite".into(),
        (_, true) => {
            format!(
                "Would rewrite {} into about {}",
                units::files(report.removed),
                counted(report.added.files, "file")
            )
        }
        (_, false) => format!(
            "Rewrote {} into {}",
            units::files(report.removed),
            units::files(report.added)
        ),
    };
    words.extend(
        (report.rows_purged > 0)
            .then(|| format!(", without {}", counted(report.rows_purged, "deleted row"))),
    );
    words.extend(
        (report.files_indexed > 0)
            .then(|| format!("; indexed {}", counted(report.files_indexed, "file"))),
    );
    context
        .console
        .report(&report, &report.warnings, &ending(&words, report.version))
}

#[derive(Args)]
pub struct VacuumArgs {
    #[command(flatten)]
    table: TableArg,
    /// Keep what the versions of this period need [default: delta.deletedFileRetentionDuration, or 7d]
    #[arg(long, value_name = "DURATION", value_parser = units::duration)]
    retain: Option<Duration>,
    /// Take only files that the log names as removed, without listing the table
    #[arg(long)]
    lite: bool,
    /// List the files, and delete nothing
    #[arg(long)]
    dry_run: bool,
    /// Allow a retention below the table's, which can break running readers and writers
    #[arg(long)]
    force: bool,
}

fn listed(paths: &[String]) -> String {
    paths
        .iter()
        .map(|path| format!("{}\n", escape(path)))
        .collect()
}

pub async fn vacuum(args: VacuumArgs, context: &Context) -> Result<()> {
    let report = (args
        .table
        .table(context)?
        .vacuum()
        .with(args.retain, Vacuum::retain))
    .with_if(args.lite, Vacuum::lite)
    .with_if(args.dry_run, Vacuum::dry_run)
    .with_if(args.force, Vacuum::force)
    .on_progress(context.console.progress())
    .await?;
    report_vacuum(&report, context)
}

pub fn report_vacuum(report: &VacuumReport, context: &Context) -> Result<()> {
    let words = match report.dry_run {
        true => format!(
            "{}Would delete {}",
            listed(&report.paths),
            units::files(report.deleted)
        ),
        false => format!("Deleted {}", units::files(report.deleted)),
    };
    context
        .console
        .report(&report, &report.warnings, &ending(&words, report.version))
}

#[derive(Args)]
pub struct RestoreArgs {
    #[command(flatten)]
    table: TableArg,
    #[command(flatten)]
    at: At,
}

pub async fn restore(args: RestoreArgs, context: &Context) -> Result<()> {
    let Some(point) = args.at.point() else {
        usage_error("restore needs --version or --timestamp")
    };
    let report = args
        .table
        .table(context)?
        .restore(point)
        .on_progress(context.console.progress())
        .await?;
    report_restore(&report, context)
}

pub fn report_restore(report: &RestoreReport, context: &Context) -> Result<()> {
    let words = format!(
        "Restored version {}: brought back {} and removed {}",
        report.restored_version,
        units::files(report.restored),
        units::files(report.removed)
    );
    context
        .console
        .report(&report, &report.warnings, &ending(&words, report.version))
}

pub async fn checkpoint(table: TableArg, context: &Context) -> Result<()> {
    let report = table
        .table(context)?
        .checkpoint()
        .on_progress(context.console.progress())
        .await?;
    let mut words = format!(
        "{} a checkpoint of version {}",
        if report.written {
            "Wrote"
        } else {
            "There is already"
        },
        report.version
    );
    words.extend((report.log_files_deleted > 0).then(|| {
        format!(
            "; deleted {}",
            counted(report.log_files_deleted, "expired log file")
        )
    }));
    context
        .console
        .report(&report, &report.warnings, &(words + "."))
}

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
    Create {
        #[command(flatten)]
        table: TableArg,
        /// The columns to index
        #[arg(long, value_name = "L", value_parser = units::names)]
        columns: Names,
        /// The chance that a file without a value is still opened [default: 0.001]
        #[arg(long, value_name = "RATE")]
        fpp: Option<f64>,
    },
    /// Drop indexes
    #[command(after_help = "Example:\n  alluvium index drop orders --columns customer_id")]
    Drop {
        #[command(flatten)]
        table: TableArg,
        /// The columns whose indexes go [default: all]
        #[arg(long, value_name = "L", value_parser = units::names)]
        columns: Option<Names>,
    },
    /// List indexes
    #[command(after_help = "Example:\n  alluvium index list orders")]
    List(TableArg),
}

pub fn report_index(report: &IndexReport, context: &Context) -> Result<()> {
    let words = format!("Indexed {}", counted(report.files_indexed, "file"));
    context
        .console
        .report(report, &report.warnings, &ending(&words, report.version))
}

pub async fn index(args: IndexArgs, context: &Context) -> Result<()> {
    let console = &context.console;
    match args.action {
        IndexAction::Create {
            table,
            columns,
            fpp,
        } => {
            let report = table
                .table(context)?
                .create_index(columns.0)
                .with(fpp, CreateIndex::fpp)
                .on_progress(console.progress())
                .await?;
            report_index(&report, context)
        }
        IndexAction::Drop { table, columns } => {
            let report = table
                .table(context)?
                .drop_index()
                .with(columns, |drop, names| drop.columns(names.0))
                .await?;
            console.report(
                &report,
                &report.warnings,
                &ending(
                    if report.committed {
                        "Dropped the index"
                    } else {
                        "There is no index"
                    },
                    report.version,
                ),
            )
        }
        IndexAction::List(table) => {
            let indexes = table.table(context)?.indexes().await?;
            let row = |it: &IndexInfo| {
                vec![
                    it.column.clone(),
                    it.fpp.to_string(),
                    units::grouped(it.files_indexed),
                    units::grouped(it.files_unindexed),
                    units::bytes(it.bytes),
                ]
            };
            console.report(
                &indexes,
                &[],
                &render(
                    &["column", ">fpp", ">indexed files", ">other files", ">size"],
                    indexes.iter().map(row),
                ),
            )
        }
    }
}

#[derive(Args)]
pub struct VerifyArgs {
    #[command(flatten)]
    table: TableArg,
    /// Also read every row, and check the statistics against them
    #[arg(long, alias = "stats")]
    data: bool,
}

pub async fn verify(args: VerifyArgs, context: &Context) -> Result<()> {
    let report = args
        .table
        .table(context)?
        .verify()
        .with_if(args.data, Verify::data)
        .on_progress(context.console.progress())
        .await?;
    let problems: Vec<_> = report
        .problems
        .iter()
        .map(|problem| format!("{}: {}", problem.path, problem.message))
        .collect();
    let (checked, found) = (
        format!(
            "{} and {}",
            counted(report.log_files, "log file"),
            counted(report.data_files, "data file")
        ),
        counted(problems.len() as u64, "problem"),
    );
    context.console.report(
        &report,
        &report.warnings,
        &format!("{}Checked {checked}: {found}.", listed(&problems)),
    )?;
    match report.problems.first() {
        Some(first) => Err(Error::new(
            ErrorKind::Corrupt,
            format!("the table has {found}, starting with {}", first.path),
        )),
        None => Ok(()),
    }
}

#[derive(Args)]
pub struct RepairArgs {
    #[command(flatten)]
    table: TableArg,
    /// List the missing files, and change nothing
    #[arg(long)]
    dry_run: bool,
}

pub async fn repair(args: RepairArgs, context: &Context) -> Result<()> {
    let report = args
        .table
        .table(context)?
        .repair()
        .with_if(args.dry_run, Repair::dry_run)
        .on_progress(context.console.progress())
        .await?;
    report_repair(&report, context)
}

pub fn report_repair(report: &RepairReport, context: &Context) -> Result<()> {
    let (verb, lost) = (
        if report.dry_run {
            "Would drop"
        } else {
            "Dropped"
        },
        counted(report.rows_lost, "row"),
    );
    let words = format!(
        "{}{verb} {}, with {lost}",
        listed(&report.paths),
        counted(report.dropped.files, "missing file")
    );
    context
        .console
        .report(&report, &report.warnings, &ending(&words, report.version))
}
