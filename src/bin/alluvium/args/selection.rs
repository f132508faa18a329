//! The arguments that choose a table's rows, and the account of skipping that `--explain` prints.

use alluvium::reports::{FileCount, ScanMetrics};
use alluvium::{Result, Scan, Snapshot};
use clap::Args;

use crate::args::{TableArg, TimeTravelArgs};
use crate::builder::BuilderExt;
use crate::console::Console;
use crate::context::CommandContext;
use crate::units::{self, counted};

#[derive(Args)]
pub struct SelectionArgs {
    #[command(flatten)]
    table: TableArg,
    #[command(flatten)]
    time_travel: TimeTravelArgs,
    /// Take only the rows for which this SQL predicate is true
    #[arg(long = "where", value_name = "P", allow_hyphen_values = true)]
    predicate: Option<String>,
    /// Use no bloom filters
    #[arg(long)]
    no_index: bool,
    /// Say on standard error what each level of skipping saved
    #[arg(long)]
    pub explain: bool,
}

impl SelectionArgs {
    /// A scan of the chosen version and rows, and what explains it afterwards.
    pub async fn scan(&self, context: &CommandContext) -> Result<(Scan, Explainer)> {
        let table = self.table.open(context)?;
        let snapshot = self.time_travel.snapshot(&table, context).await?;
        let scan = snapshot
            .scan()
            .with(self.predicate.as_ref(), Scan::filter)
            .bloom_filters(!self.no_index);
        let explainer = Explainer(self.explain.then_some(snapshot));
        Ok((scan, explainer))
    }
}

/// Accounts for each file of the scanned version. It holds none unless the user asked.
pub struct Explainer(Option<Snapshot>);

impl Explainer {
    /// For a scan that read rows, and may have stopped before its last file.
    pub async fn explain_read(&self, metrics: &ScanMetrics, console: &Console) -> Result<()> {
        self.explain(metrics, metrics.opened, console).await
    }

    /// For a scan that only listed its files.
    pub async fn explain_listing(&self, metrics: &ScanMetrics, console: &Console) -> Result<()> {
        self.explain(metrics, metrics.selected, console).await
    }

    async fn explain(
        &self,
        metrics: &ScanMetrics,
        selected: FileCount,
        console: &Console,
    ) -> Result<()> {
        let Some(snapshot) = &self.0 else {
            return Ok(());
        };
        let detail = snapshot.detail().await?;
        let mut total = FileCount::default();
        total.files = detail.num_files;
        total.bytes = detail.size_in_bytes;
        let mut counts = skipped_counts(metrics, snapshot);
        if metrics.counted_from_log.files > 0 {
            counts.push(("counted from the log", metrics.counted_from_log));
            counts.push(("left to read", selected));
        } else {
            counts.push(("selected", selected));
        }
        let mut lines = file_lines(counts, total);
        lines.extend(row_group_lines(metrics));
        console.print_diagnostic(&lines.join("\n"));
        Ok(())
    }
}

fn skipped_counts(metrics: &ScanMetrics, snapshot: &Snapshot) -> Vec<(&'static str, FileCount)> {
    // The first level needs no statistics, so it also takes a filter that no row can pass.
    let is_impossible =
        snapshot.partition_columns().is_empty() && metrics.skipped_by_partition.files > 0;
    let first_level = if is_impossible {
        "skipped as the filter is never true"
    } else {
        "skipped by partition"
    };
    vec![
        (first_level, metrics.skipped_by_partition),
        ("skipped by statistics", metrics.skipped_by_statistics),
        ("skipped by bloom index", metrics.skipped_by_index),
    ]
}

/// Each of the `total` files is in exactly one line.
fn file_lines(mut counts: Vec<(&str, FileCount)>, total: FileCount) -> Vec<String> {
    let mut unreached = total;
    for (_, count) in &counts {
        unreached.files = unreached.files.saturating_sub(count.files);
        unreached.bytes = unreached.bytes.saturating_sub(count.bytes);
    }
    if unreached.files > 0 {
        counts.push(("not reached before the limit", unreached));
    }
    counts
        .into_iter()
        .map(|(label, count)| format!("{label}: {}", units::files(count)))
        .collect()
}

fn row_group_lines(metrics: &ScanMetrics) -> Vec<String> {
    if metrics.row_groups_read + metrics.row_groups_skipped == 0 {
        return Vec::new();
    }
    vec![
        format!(
            "row groups: {} read, {} skipped",
            units::grouped(metrics.row_groups_read),
            units::grouped(metrics.row_groups_skipped)
        ),
        format!(
            "pages: {} skipped, with {}",
            units::grouped(metrics.pages_skipped),
            counted(metrics.rows_skipped_by_page, "row")
        ),
    ]
}
