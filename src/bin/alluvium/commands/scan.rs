//! `scan`, `count`, `files` and `cache`: four uses of one selection of rows.

use std::io::{BufWriter, IsTerminal, Write};

use alluvium::reports::ScanMetrics;
use alluvium::{Files, Result, Scan, WarningKind};
use clap::Args;
use futures::TryStreamExt;

use crate::args::selection::SelectionArgs;
use crate::builder::BuilderExt;
use crate::context::CommandContext;
use crate::escape::escape;
use crate::output::{OutputArgs, Paging};
use crate::parse::{self, ColumnNames};
use crate::units::counted;

#[derive(Args)]
pub struct ScanArgs {
    #[command(flatten)]
    selection: SelectionArgs,
    /// Print only these columns; a.b is a nested field
    #[arg(long, value_name = "L", value_parser = parse::names)]
    columns: Option<ColumnNames>,
    /// Also print each row's _row_id and _row_commit_version
    #[arg(long)]
    row_tracking: bool,
    /// Give strings and binary values as Arrow views, at every depth, for --format arrow
    #[arg(long)]
    string_views: bool,
    /// Stop after this many rows
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    #[command(flatten)]
    output: OutputArgs,
}

pub async fn scan(args: ScanArgs, context: &CommandContext) -> Result<()> {
    args.output.check()?;
    // A bar would be torn by rows that scroll on the same terminal.
    let shows_progress = args.output.goes_to_file() || !std::io::stdout().is_terminal();
    let (scan, explainer) = args.selection.scan(context).await?;
    let mut rows = scan
        .with(args.columns, Scan::select)
        .with_if(args.row_tracking, Scan::with_row_tracking)
        .with_if(args.string_views, Scan::with_string_views)
        .with(args.limit, Scan::limit)
        .with_if(shows_progress, |scan| {
            scan.on_progress(context.console.progress())
        })
        .stream()
        .await?;
    let paging =
        Paging::new("Choose with --limit and --columns, or see all with `| less -S` or -o FILE.")
            .total(async { args.selection.scan(context).await?.0.count().await })
            .with_if(args.selection.explain, Paging::read_all)
            .with_if(args.limit.is_some(), Paging::show_all);
    args.output
        .print(&mut rows, paging, &context.console)
        .await?;
    explainer
        .explain_read(&rows.metrics(), &context.console)
        .await
}

pub async fn count(args: SelectionArgs, context: &CommandContext) -> Result<()> {
    let (scan, explainer) = args.scan(context).await?;
    let (rows, metrics) = scan
        .on_progress(context.console.progress())
        .count_with_metrics()
        .await?;
    context.console.warn(&metrics.warning_details);
    explainer.explain_read(&metrics, &context.console).await?;
    context.console.print(&rows.to_string())
}

pub async fn files(args: SelectionArgs, context: &CommandContext) -> Result<()> {
    let (scan, explainer) = args.scan(context).await?;
    let mut files = scan.files().await?;
    let mut out = BufWriter::new(std::io::stdout());
    if context.console.wants_json {
        write_json_array(&mut files, &mut out).await?;
    } else {
        write_paths(&mut files, &mut out).await?;
    }
    out.flush()?;
    let metrics = files.metrics();
    context.console.warn(&metrics.warning_details);
    explainer.explain_listing(&metrics, &context.console).await
}

async fn write_json_array(files: &mut Files, out: &mut impl Write) -> Result<()> {
    let mut is_empty = true;
    while let Some(file) = files.try_next().await? {
        let separator = if is_empty { "[" } else { ",\n" };
        let json = serde_json::to_string(&file).map_err(std::io::Error::other)?;
        write!(out, "{separator}{json}")?;
        is_empty = false;
    }
    Ok(writeln!(out, "{}", if is_empty { "[]" } else { "]" })?)
}

/// A program gets each path as it is, unless it would span lines.
async fn write_paths(files: &mut Files, out: &mut impl Write) -> Result<()> {
    let is_terminal = std::io::stdout().is_terminal();
    while let Some(file) = files.try_next().await? {
        if is_terminal || file.path.contains('\n') {
            writeln!(out, "{}", escape(&file.path))?;
        } else {
            writeln!(out, "{}", file.path)?;
        }
    }
    Ok(())
}

#[derive(Args)]
pub struct CacheArgs {
    #[command(flatten)]
    selection: SelectionArgs,
    /// Read only these columns
    #[arg(long, value_name = "L", value_parser = parse::names)]
    columns: Option<ColumnNames>,
}

pub async fn cache(args: CacheArgs, context: &CommandContext) -> Result<()> {
    let (scan, explainer) = args.selection.scan(context).await?;
    let metrics = scan
        .with(args.columns, Scan::select)
        .on_progress(context.console.progress())
        .preload()
        .await?;
    explainer.explain_read(&metrics, &context.console).await?;
    report_cache(&metrics, context)
}

pub fn report_cache(metrics: &ScanMetrics, context: &CommandContext) -> Result<()> {
    let files = counted(metrics.selected.files, "file");
    let mut warnings = metrics.warning_details.iter();
    let summary = if warnings.any(|warning| warning.kind == WarningKind::NoEffect) {
        format!("Read {files}.")
    } else {
        format!("Read {files} through the cache.")
    };
    context
        .console
        .report(metrics, &metrics.warning_details, &summary)
}
