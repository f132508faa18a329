//! The commands that `layout` suggests. Each would run and would help, and no Z-order among them
//! costs another column its skipping.

use alluvium::operations::Optimize;
use alluvium::reports::{ColumnLayout, LayoutReport, OrderingEstimate};
use alluvium::{ErrorKind, Result, Table};
use serde::Serialize;

use crate::escape::escape;
use crate::units::{self, counted};

/// A column by which an equality skips less than this share of the table needs help.
const POOR_SKIPPING: f64 = 0.3;
/// A sentence names at most this many columns.
const MAX_LISTED_COLUMNS: usize = 4;

/// Whether the user said which columns queries filter by.
#[derive(Clone, Copy, PartialEq)]
pub enum ColumnChoice {
    Named,
    All,
}

/// A command to run, and the reason.
#[derive(Serialize)]
pub struct LayoutAdvice {
    pub why: String,
    pub command: String,
}

/// What to do about a table, and why an order is not among it.
#[derive(Default)]
pub struct LayoutAssessment {
    pub advice: Vec<LayoutAdvice>,
    pub notes: Vec<String>,
}

impl LayoutAssessment {
    fn suggest(&mut self, why: impl Into<String>, command: String) {
        let why = why.into();
        self.advice.push(LayoutAdvice { why, command });
    }
}

/// `location` is the table as the user named it.
pub async fn advise(
    table: &Table,
    location: &str,
    report: &LayoutReport,
    choice: ColumnChoice,
) -> Result<LayoutAssessment> {
    let location = shell_word(location);
    let optimize = format!("alluvium optimize {location}");
    let snapshot = table.snapshot().await?;
    let is_clustered = !snapshot.clustering_columns().is_empty();
    let mut assessment = LayoutAssessment::default();
    let mut poor_columns = Vec::new();
    if report.total.files > 1 {
        poor_columns.extend(report.columns.iter().filter(|column| skips_poorly(column)));
    }

    match &report.ordering {
        Some(_) if is_clustered => {
            if rewrites_files(table.optimize()).await? {
                let why = "To order the files that are not clustered yet";
                assessment.suggest(why, optimize.clone());
            }
        }
        Some(ordering) if !ordering.weakened_columns.is_empty() => {
            assessment.notes.push(trade_off(ordering));
        }
        Some(ordering) => {
            if rewrites_files(table.optimize().zorder_by(&ordering.columns)).await? {
                let why = match choice {
                    ColumnChoice::Named => "To skip more by these columns",
                    ColumnChoice::All => {
                        "To skip more, order by the columns that you filter by, for example"
                    }
                };
                let columns = shell_word(&ordering.columns.join(","));
                assessment.suggest(why, format!("{optimize} --zorder-by {columns}"));
            }
        }
        None => {
            let is_order_wanted = choice == ColumnChoice::Named
                && poor_columns.iter().any(|column| column.has_statistics);
            if is_order_wanted && !is_clustered {
                assessment.notes.push(why_no_order(report, &poor_columns));
            }
        }
    }

    // Ordering compacts too. On a clustered table, OPTIMIZE leaves ordered files however small.
    let needs_compaction = assessment.advice.is_empty()
        && report.small_files > 0
        && (!is_clustered || rewrites_files(table.optimize()).await?);
    if needs_compaction {
        let mut why = format!("To compact {}", counted(report.small_files, "small file"));
        // With partitions, a column may owe its skipping to them, and keep it.
        if snapshot.partition_columns().is_empty() && !is_clustered {
            why += &cost_of_compaction(report);
        }
        assessment.suggest(why, optimize.clone());
    }

    let to_index: Vec<_> = poor_columns
        .iter()
        .filter(|column| !column.has_statistics && column.is_indexable)
        .map(|column| column.column.as_str())
        .collect();
    if !to_index.is_empty() {
        let columns = shell_word(&to_index.join(","));
        assessment.suggest(
            "To find single values in columns without statistics",
            format!("alluvium index create {location} --columns {columns}"),
        );
    }
    if report.deleted_rows > 0 {
        let rows = counted(report.deleted_rows, "deleted row");
        let why = format!("To stop reading {rows}");
        assessment.suggest(why, format!("{optimize} --purge"));
    }
    Ok(assessment)
}

fn skips_poorly(column: &ColumnLayout) -> bool {
    column.skipped < POOR_SKIPPING && !column.is_partition && !column.is_indexed
}

/// False if the files are so ordered already, or the table takes no commits of ours.
async fn rewrites_files(optimize: Optimize) -> Result<bool> {
    match optimize.dry_run().await {
        Ok(plan) => Ok(plan.removed.files > 0),
        Err(error) if error.kind() == ErrorKind::Unsupported => Ok(false),
        Err(error) => Err(error),
    }
}

fn why_no_order(report: &LayoutReport, poor_columns: &[&ColumnLayout]) -> String {
    let unknown: Vec<_> = poor_columns
        .iter()
        .filter(|column| column.is_ordering_unknown)
        .map(|column| column.column.clone())
        .collect();
    if unknown.is_empty() {
        return format!(
            "A Z-order would skip no more files. That takes a column whose values differ, \
             in partitions that fill several files of {}.",
            units::bytes(report.target_file_size)
        );
    }
    format!(
        "The statistics cannot tell whether a Z-order by {} would skip more files. They are \
         missing, or show only a long start that the values share.",
        in_words(&unknown)
    )
}

/// A clause for the columns that skip by the very files which would be packed together, or nothing.
fn cost_of_compaction(report: &LayoutReport) -> String {
    let skipping: Vec<_> = report
        .columns
        .iter()
        .filter(|column| column.skipped >= POOR_SKIPPING)
        .map(|column| column.column.clone())
        .collect();
    if skipping.is_empty() || report.small_files < report.total.files / 2 {
        return String::new();
    }
    format!(
        " (a filter on {} may then read more rows)",
        in_words(&skipping)
    )
}

fn trade_off(ordering: &OrderingEstimate) -> String {
    format!(
        "A Z-order by {} would skip up to {:.0}% of the files, but lose the skipping by {}.",
        in_words(&ordering.columns),
        ordering.skipped * 100.0,
        in_words(&ordering.weakened_columns)
    )
}

/// `a, b and c`.
fn in_words(columns: &[String]) -> String {
    match columns {
        _ if columns.len() > MAX_LISTED_COLUMNS => {
            let (listed, others) = columns.split_at(MAX_LISTED_COLUMNS - 1);
            format!("{} and {} other columns", listed.join(", "), others.len())
        }
        [first @ .., last] if !first.is_empty() => format!("{} and {last}", first.join(", ")),
        _ => columns.concat(),
    }
}

/// Quotes `text` for a POSIX shell, if it needs that.
fn shell_word(text: &str) -> String {
    let is_plain = text
        .chars()
        .all(|c| c.is_alphanumeric() || "_-./:,=@".contains(c));
    if is_plain {
        text.to_owned()
    } else {
        format!("'{}'", escape(text).replace('\'', r"'\''"))
    }
}
