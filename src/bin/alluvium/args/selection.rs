//! The arguments that choose a table's rows, and the account of skipping that `--explain` prints.

use alluvium::reports::ScanMetrics;
use alluvium::{Result, Scan};
use clap::Args;

use crate::args::{TableArg, TimeTravelArgs};
use crate::builder::BuilderExt;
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
    /// A scan of the chosen version and rows.
    pub async fn scan(&self, context: &CommandContext) -> Result<Scan> {
        let table = self.table.open(context)?;
        let snapshot = self.time_travel.snapshot(&table, context).await?;
        let scan = snapshot.scan().with(self.predicate.as_ref(), Scan::filter);
        Ok(scan.bloom_filters(!self.no_index))
    }

    /// Says what the scan skipped, if the user asked.
    pub fn explain(&self, metrics: &ScanMetrics, context: &CommandContext) {
        if self.explain {
            context.console.print_diagnostic(&explanation(metrics));
        }
    }
}

fn explanation(metrics: &ScanMetrics) -> String {
    let file_counts = [
        ("skipped by partition", metrics.skipped_by_partition),
        ("skipped by statistics", metrics.skipped_by_statistics),
        ("skipped by bloom index", metrics.skipped_by_index),
        ("selected", metrics.selected),
    ];
    let mut lines: Vec<_> = file_counts
        .iter()
        .map(|(label, count)| format!("{label}: {}", units::files(*count)))
        .collect();
    if metrics.row_groups_read + metrics.row_groups_skipped > 0 {
        lines.push(format!(
            "row groups: {} read, {} skipped",
            units::grouped(metrics.row_groups_read),
            units::grouped(metrics.row_groups_skipped)
        ));
        lines.push(format!(
            "pages: {} skipped, with {}",
            units::grouped(metrics.pages_skipped),
            counted(metrics.rows_skipped_by_page, "row")
        ));
    }
    lines.join("\n")
}
