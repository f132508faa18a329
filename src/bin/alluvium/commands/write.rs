//! `write`: loads files into a table in one commit.

use std::path::PathBuf;

use alluvium::import::{Load, LoadReport};
use alluvium::reports::WriteReport;
use alluvium::{Result, SaveMode, SchemaMode};
use clap::{Args, ValueEnum};

use crate::args::input::InputArgs;
use crate::args::{FileSizeArgs, NewTableArgs, TableArg};
use crate::builder::BuilderExt;
use crate::context::CommandContext;
use crate::parse;
use crate::summary::with_version;
use crate::units::{self, counted};
use crate::usage::usage_error;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum SaveModeArg {
    /// Add the rows
    Append,
    /// Replace the table's rows
    Overwrite,
    /// Fail if the table exists
    Error,
    /// Do nothing if the table exists
    Ignore,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum SchemaModeArg {
    /// Add the columns that the table lacks
    Merge,
    /// Replace the schema; needs --mode overwrite
    Overwrite,
}

#[derive(Args)]
pub struct WriteArgs {
    #[command(flatten)]
    table: TableArg,
    /// Files, folders, globs or URLs; - is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// What to do if the table exists [default: append]
    #[arg(long, value_enum)]
    mode: Option<SaveModeArg>,
    /// Replace only the rows for which this predicate is true; implies --mode overwrite
    #[arg(long, value_name = "P", allow_hyphen_values = true)]
    replace_where: Option<String>,
    /// Replace only the partitions that the files have rows for; implies --mode overwrite
    #[arg(long, conflicts_with = "replace_where")]
    overwrite_partitions: bool,
    /// What to do about columns that differ from the table's [default: refuse unknown ones]
    #[arg(long, value_enum, value_name = "MODE")]
    schema_mode: Option<SchemaModeArg>,
    #[command(flatten)]
    new_table: NewTableArgs,
    #[command(flatten)]
    size: FileSizeArgs,
    /// Write exactly once: do nothing if APP has already recorded N or more
    #[arg(long, value_name = "APP:N", value_parser = parse::txn)]
    txn: Option<parse::AppVersion>,
    /// Record the files, and skip those that an earlier write with this flag recorded
    #[arg(long)]
    skip_loaded: bool,
    #[command(flatten)]
    input: InputArgs,
}

pub async fn write(args: WriteArgs, context: &CommandContext) -> Result<()> {
    let mode = args.mode.map(|mode| match mode {
        SaveModeArg::Append => SaveMode::Append,
        SaveModeArg::Overwrite => SaveMode::Overwrite,
        SaveModeArg::Error => SaveMode::ErrorIfExists,
        SaveModeArg::Ignore => SaveMode::Ignore,
    });
    let schema_mode = args.schema_mode.map(|mode| match mode {
        SchemaModeArg::Merge => SchemaMode::Merge,
        SchemaModeArg::Overwrite => SchemaMode::Overwrite,
    });
    let may_overwrite = mode.is_none_or(|mode| mode == SaveMode::Overwrite);
    if args.replace_where.is_some() && !may_overwrite {
        return Err(usage_error(
            "--replace-where goes only with --mode overwrite",
        ));
    }
    if args.overwrite_partitions && !may_overwrite {
        return Err(usage_error(
            "--overwrite-partitions goes only with --mode overwrite",
        ));
    }
    let table = args.table.open(context)?;
    let report = table
        .load(args.input.source(&args.files))
        .with(mode, Load::mode)
        .with(args.replace_where, Load::replace_where)
        .with_if(args.overwrite_partitions, Load::overwrite_partitions)
        .with(schema_mode, Load::schema_mode)
        .with(args.new_table.partition_by, Load::partition_by)
        .with(args.new_table.cluster_by, Load::cluster_by)
        .with_each(args.new_table.property, |load, (key, value)| {
            load.property(key, value)
        })
        .with(args.size.target_file_size, Load::target_file_size)
        .with(args.size.max_rows_per_file, Load::max_rows_per_file)
        .with(args.txn.clone(), |load, txn| {
            load.txn(txn.app_id, txn.version)
        })
        .with_if(args.skip_loaded, Load::skip_loaded)
        .on_progress(context.console.progress())
        .await?;
    let no_commit_reason = match args.txn {
        _ if mode == Some(SaveMode::Ignore) => Some("the table exists".to_owned()),
        Some(txn) if report.files_skipped == 0 => Some(format!(
            "{} has already recorded {} or later",
            txn.app_id, txn.version
        )),
        _ => None,
    };
    report_load(&report, no_commit_reason, context)
}

/// `no_commit_reason` is shown if nothing was committed.
pub fn report_load(
    report: &LoadReport,
    no_commit_reason: Option<String>,
    context: &CommandContext,
) -> Result<()> {
    let write = &report.write;
    let has_files = report.files_loaded + report.files_skipped > 0;
    let has_reason = no_commit_reason.is_some();
    let mut summary = summarize_write(write);
    if !write.committed {
        if let Some(reason) = no_commit_reason {
            summary += &format!(": {reason}");
        } else if report.files_loaded > 0 {
            summary += ": there are no rows";
        }
    }
    if report.files_skipped > 0 {
        let skipped = counted(report.files_skipped, "file");
        summary += &format!("; skipped {skipped} already loaded");
    }
    // With no files there may be no table either.
    let summary = if has_files || has_reason || write.version > 0 {
        with_version(&summary, write.version)
    } else {
        format!("{summary}.")
    };
    context
        .console
        .report(report, &write.warning_details, &summary)
}

pub fn report_write(report: &WriteReport, context: &CommandContext) -> Result<()> {
    let summary = with_version(&summarize_write(report), report.version);
    context
        .console
        .report(report, &report.warning_details, &summary)
}

fn summarize_write(report: &WriteReport) -> String {
    if !report.committed {
        return "Wrote nothing".into();
    }
    let rows = counted(report.rows, "row");
    let mut summary = format!("Wrote {rows} in {}", units::files(report.added));
    if report.rows_deleted > 0 {
        summary += &format!(", in place of {}", counted(report.rows_deleted, "row"));
    }
    summary
}
