//! The commands that only read.

use std::io::{BufWriter, IsTerminal, Write};

use alluvium::chrono::{DateTime, SecondsFormat, Utc};
use alluvium::reports::{Detail, HistoryEntry, ScanMetrics};
use alluvium::{Result, Scan};
use clap::Args;
use futures::TryStreamExt;

use crate::args::{At, TableArg, usage_error};
use crate::output::{OutputArgs, escape, render};
use crate::units::{self, Names};
use crate::{Context, With};

#[derive(Args)]
pub struct Selection {
    #[command(flatten)]
    table: TableArg,
    #[command(flatten)]
    at: At,
    /// Take only the rows for which this SQL predicate is true
    #[arg(long = "where", value_name = "P", allow_hyphen_values = true)]
    predicate: Option<String>,
    /// Use no bloom filters
    #[arg(long)]
    no_index: bool,
    /// Say on standard error what each level of skipping saved
    #[arg(long)]
    explain: bool,
}

impl Selection {
    async fn scan(&self, context: &Context) -> Result<Scan> {
        let snapshot = self.at.snapshot(&self.table.table(context)?).await?;
        Ok(snapshot
            .scan()
            .with(&self.predicate, Scan::filter)
            .bloom_filters(!self.no_index))
    }

    fn explain(&self, metrics: &ScanMetrics, context: &Context) {
        if self.explain {
            context.console.complain(&explanation(metrics));
        }
    }
}

pub fn explanation(metrics: &ScanMetrics) -> String {
    let skipped = [
        (metrics.skipped_by_partition, "partition"),
        (metrics.skipped_by_statistics, "statistics"),
        (metrics.skipped_by_index, "bloom index"),
    ];
    let mut lines: Vec<_> = skipped
        .iter()
        .map(|(count, level)| format!("skipped by {level}: {}", units::files(*count)))
        .collect();
    lines.push(format!("selected: {}", units::files(metrics.selected)));
    if metrics.row_groups_read + metrics.row_groups_skipped > 0 {
        lines.push(format!(
            "row groups: {} read, {} skipped",
            units::grouped(metrics.row_groups_read),
            units::grouped(metrics.row_groups_skipped)
        ));
        lines.push(format!(
            "pages: {} skipped, with {}",
            units::grouped(metrics.pages_skipped),
            units::counted(metrics.rows_skipped_by_page, "row")
        ));
    }
    lines.join("\n")
}

#[derive(Args)]
pub struct ScanArgs {
    #[command(flatten)]
    selection: Selection,
    /// Print only these columns; a.b is a nested field
    #[arg(long, value_name = "L", value_parser = units::names)]
    columns: Option<Names>,
    /// Stop after this many rows
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    #[command(flatten)]
    output: OutputArgs,
}

pub async fn scan(args: ScanArgs, context: &Context) -> Result<()> {
    // A bar would be torn by rows that scroll on the same terminal.
    let shows_progress = args.output.goes_to_file() || !std::io::stdout().is_terminal();
    let scan = args
        .selection
        .scan(context)
        .await?
        .with(args.columns, |scan, names| scan.select(names.0))
        .with(args.limit, Scan::limit);
    let mut rows = scan
        .with_if(shows_progress, |scan| {
            scan.on_progress(context.console.progress())
        })
        .stream()
        .await?;
    args.output.print(&mut rows, &context.console).await?;
    args.selection.explain(&rows.metrics(), context);
    Ok(())
}

pub async fn count(args: Selection, context: &Context) -> Result<()> {
    let (rows, metrics) = args
        .scan(context)
        .await?
        .on_progress(context.console.progress())
        .count_with_metrics()
        .await?;
    context.console.warn(&metrics.warnings);
    args.explain(&metrics, context);
    context.console.print(&rows.to_string())
}

pub async fn files(args: Selection, context: &Context) -> Result<()> {
    let mut files = args.scan(context).await?.files().await?;
    let (mut out, mut separator, is_terminal) = (
        BufWriter::new(std::io::stdout()),
        "[",
        std::io::stdout().is_terminal(),
    );
    while let Some(file) = files.try_next().await? {
        match context.console.wants_json {
            true => write!(
                out,
                "{}{}",
                std::mem::replace(&mut separator, ",\n"),
                serde_json::to_string(&file).map_err(std::io::Error::other)?
            )?,
            false if is_terminal || file.path.contains('\n') => {
                writeln!(out, "{}", escape(&file.path))?
            }
            false => writeln!(out, "{}", file.path)?,
        }
    }
    if context.console.wants_json {
        writeln!(out, "{}]", if separator == "[" { "[" } else { "" })?;
    }
    out.flush()?;
    context.console.warn(&files.metrics().warnings);
    args.explain(&files.metrics(), context);
    Ok(())
}

#[derive(Args)]
pub struct CacheArgs {
    #[command(flatten)]
    selection: Selection,
    /// Read only these columns
    #[arg(long, value_name = "L", value_parser = units::names)]
    columns: Option<Names>,
}

pub async fn cache(args: CacheArgs, context: &Context) -> Result<()> {
    let scan = args
        .selection
        .scan(context)
        .await?
        .with(args.columns, |scan, names| scan.select(names.0));
    let metrics = scan
        .on_progress(context.console.progress())
        .preload()
        .await?;
    args.selection.explain(&metrics, context);
    report_cache(&metrics, context)
}

pub fn report_cache(metrics: &ScanMetrics, context: &Context) -> Result<()> {
    context.console.report(
        metrics,
        &metrics.warnings,
        &format!(
            "Read {} through the cache.",
            units::counted(metrics.selected.files, "file")
        ),
    )
}

#[derive(Args)]
pub struct ChangesArgs {
    #[command(flatten)]
    table: TableArg,
    /// Start with this version
    #[arg(long, value_name = "N")]
    from: u64,
    /// End with this version [default: the latest]
    #[arg(long, value_name = "N", conflicts_with = "follow")]
    to: Option<u64>,
    /// Keep printing changes as they are committed
    #[arg(long, conflicts_with = "output")]
    follow: bool,
    #[command(flatten)]
    output: OutputArgs,
}

pub async fn changes(args: ChangesArgs, context: &Context) -> Result<()> {
    let table = args.table.table(context)?;
    if !args.follow {
        let mut rows = table
            .changes(args.from)
            .with(args.to, |changes, to| changes.to(to))
            .await?;
        return args.output.print(&mut rows, &context.console).await;
    } else if args.output.is_parquet() {
        usage_error("a Parquet file cannot be read until it ends, so it does not go with --follow");
    }
    let mut follower = table
        .follow()
        .change_feed()
        .from_version(args.from)
        .poll_interval(std::time::Duration::from_millis(500))
        .await?;
    let mut increment = follower.next().await?;
    let mut writer = args
        .output
        .start(&increment.rows.schema(), &context.console, true)?;
    loop {
        while let Some(batch) = increment.rows.try_next().await? {
            writer.write(&batch)?;
        }
        writer.flush()?;
        increment = follower.next().await?;
    }
}

#[derive(Args)]
pub struct HistoryArgs {
    #[command(flatten)]
    table: TableArg,
    /// Show only this many commits
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
}

fn time(time: DateTime<Utc>) -> String {
    time.to_rfc3339_opts(SecondsFormat::Millis, true)
}

pub async fn history(args: HistoryArgs, context: &Context) -> Result<()> {
    let entries = args
        .table
        .table(context)?
        .history()
        .with(args.limit, |history, limit| history.limit(limit))
        .await?;
    report_history(&entries, context)
}

pub fn report_history(entries: &[HistoryEntry], context: &Context) -> Result<()> {
    let row = |entry: &HistoryEntry| {
        let is_telling = |(_, value): &(&String, &String)| {
            !["", "[]", "{}", "0", "false"].contains(&value.as_str())
        };
        let counts = entry
            .operation_metrics
            .iter()
            .filter(|(name, _)| name.starts_with("num") && !name.contains("Bytes"));
        let facts: Vec<_> = entry
            .operation_parameters
            .iter()
            .chain(counts)
            .filter(is_telling)
            .map(|(name, value)| format!("{name}={value:.60}"))
            .collect();
        vec![
            entry.version.to_string(),
            time(entry.timestamp),
            entry.operation.clone().unwrap_or_default(),
            facts.join(" "),
        ]
    };
    context.console.report(
        &entries,
        &[],
        &render(
            &[">version", "timestamp", "operation", "details"],
            entries.iter().map(row),
        ),
    )
}

#[derive(Args)]
pub struct DetailArgs {
    #[command(flatten)]
    table: TableArg,
    #[command(flatten)]
    at: At,
}

pub async fn detail(args: DetailArgs, context: &Context) -> Result<()> {
    let detail = args
        .at
        .snapshot(&args.table.table(context)?)
        .await?
        .detail()
        .await?;
    report_detail(&detail, context)
}

pub fn report_detail(detail: &Detail, context: &Context) -> Result<()> {
    context.console.report(detail, &[], &describe(detail))
}

fn describe(detail: &Detail) -> String {
    let list = |names: &[String]| {
        Some(names.join(", "))
            .filter(|list| !list.is_empty())
            .into_iter()
            .collect()
    };
    let facts: [(&str, Vec<String>); 13] = [
        ("location", vec![detail.location.clone()]),
        ("id", vec![detail.id.clone()]),
        ("description", detail.description.iter().cloned().collect()),
        ("version", vec![detail.version.to_string()]),
        ("created", detail.created_at.map(time).into_iter().collect()),
        (
            "last modified",
            detail.last_modified.map(time).into_iter().collect(),
        ),
        (
            "files",
            vec![format!(
                "{} ({})",
                units::grouped(detail.num_files),
                units::bytes(detail.size_in_bytes)
            )],
        ),
        ("partitioned by", list(&detail.partition_columns)),
        ("clustered by", list(&detail.clustering_columns)),
        (
            "protocol",
            vec![format!(
                "reader {}, writer {}",
                detail.min_reader_version, detail.min_writer_version
            )],
        ),
        ("features", list(&detail.table_features)),
        (
            "properties",
            detail
                .properties
                .iter()
                .map(|(key, value)| format!("{key}={value}"))
                .collect(),
        ),
        ("columns", detail.columns.clone()),
    ];
    let lines = facts.iter().flat_map(|(name, values)| {
        values.iter().enumerate().map(move |(at, value)| {
            format!("{:16}{}", if at == 0 { name } else { "" }, escape(value))
        })
    });
    lines.collect::<Vec<_>>().join("\n")
}
