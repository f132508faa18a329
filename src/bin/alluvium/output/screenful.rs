//! Rows on a terminal: a screenful of them, and a note on the rest.

use std::time::Duration;

use alluvium::{Batches, Result};
use futures::future::LocalBoxFuture;
use futures::{FutureExt, TryStreamExt};
use tokio::time::timeout;

use super::fitted::FittedTable;
use super::writer::{cell_rows, table_header};
use crate::console::Console;
use crate::screen::Screen;
use crate::units::counted;

/// Rows that are not shown are read, to count them, only up to this many or for this long.
const MAX_COUNTED_ROWS: u64 = 1_000_000;
const MAX_COUNTING_TIME: Duration = Duration::from_secs(2);

pub const SEE_ALL_ROWS: &str = "See all with `| less -S` or -o FILE.";

/// What becomes of the rows that a terminal has no room for.
#[derive(Clone, Copy, PartialEq)]
enum Overflow {
    Shown,
    CountedIfQuick,
    Counted,
}

/// How one command's rows go on a terminal.
pub struct Paging<'a> {
    overflow: Overflow,
    /// A sentence on how to see what is left out.
    advice: &'a str,
    total: Option<LocalBoxFuture<'a, Result<u64>>>,
}

impl<'a> Paging<'a> {
    pub fn new(advice: &'a str) -> Self {
        Self {
            overflow: Overflow::CountedIfQuick,
            advice,
            total: None,
        }
    }

    /// Shows every row, as when the user has said how many.
    pub fn show_all(mut self) -> Self {
        self.overflow = Overflow::Shown;
        self
    }

    /// Reads the rows that are not shown, however long that takes.
    pub fn read_all(mut self) -> Self {
        self.overflow = Overflow::Counted;
        self
    }

    /// A way to count all the rows that is quicker than reading them.
    pub fn total(mut self, total: impl Future<Output = Result<u64>> + 'a) -> Self {
        self.total = Some(total.boxed_local());
        self
    }

    pub(super) async fn print(
        self,
        rows: &mut Batches,
        screen: Screen,
        console: &Console,
    ) -> Result<()> {
        let advice = self.advice;
        let mut table = FittedTable::new(&table_header(&rows.schema()), screen);
        let mut has_more_rows = false;
        if self.overflow == Overflow::Shown {
            print_every_row(rows, &mut table, console).await?;
        } else {
            let (shown, read) = print_first_rows(rows, &mut table, screen, console).await?;
            has_more_rows = read > shown;
            if has_more_rows {
                console.print(&screen.wrap(&self.count_rest(rows, shown, read).await?))?;
            }
        }
        if has_more_rows || table.is_abridged {
            console.print(&screen.wrap(advice))?;
        }
        console.warn(&rows.metrics().warning_details);
        Ok(())
    }

    async fn count_rest(self, rows: &mut Batches, shown: u64, mut read: u64) -> Result<String> {
        let total = match (self.overflow, self.total) {
            (Overflow::Counted, _) => count_up_to(u64::MAX, rows, &mut read).await?,
            (_, Some(total)) => timeout(MAX_COUNTING_TIME, total).await.ok().transpose()?,
            (_, None) => {
                let total = count_up_to(MAX_COUNTED_ROWS, rows, &mut read);
                let total = timeout(MAX_COUNTING_TIME, total).await;
                total.unwrap_or(Ok(None))?
            }
        };
        let more_rows = counted(total.unwrap_or(0).max(read) - shown, "more row");
        Ok(match total {
            Some(_) => more_rows,
            None => format!("At least {more_rows}"),
        })
    }
}

async fn print_every_row(
    rows: &mut Batches,
    table: &mut FittedTable,
    console: &Console,
) -> Result<()> {
    while let Some(batch) = rows.try_next().await? {
        let mut lines = String::new();
        for row in cell_rows(&batch, console.time_zone)? {
            table.push(row, &mut lines);
        }
        console.print_lines(&lines)?;
        // Rows that are always ready would keep Ctrl-C from being noticed.
        tokio::task::yield_now().await;
    }
    console.print_lines(&table.take_lines())
}

/// Returns how many rows it has shown, and how many it has read.
async fn print_first_rows(
    rows: &mut Batches,
    table: &mut FittedTable,
    screen: Screen,
    console: &Console,
) -> Result<(u64, u64)> {
    let mut first_rows = Vec::new();
    let mut read = 0;
    while read <= screen.max_rows()
        && let Some(batch) = rows.try_next().await?
    {
        read += batch.num_rows();
        let start = batch.slice(0, batch.num_rows().min(screen.max_rows()));
        first_rows.extend(cell_rows(&start, console.time_zone)?);
    }
    let shown = screen.rows_to_show(read);
    let mut lines = String::new();
    for row in first_rows.into_iter().take(shown) {
        table.push(row, &mut lines);
    }
    console.print_lines(&(lines + &table.take_lines()))?;
    Ok((shown as u64, read as u64))
}

/// Adds the rows to `count`, and returns that if they end before it passes `limit`.
async fn count_up_to(limit: u64, rows: &mut Batches, count: &mut u64) -> Result<Option<u64>> {
    while *count <= limit {
        match rows.try_next().await? {
            Some(batch) => *count += batch.num_rows() as u64,
            None => return Ok(Some(*count)),
        }
        tokio::task::yield_now().await;
    }
    Ok(None)
}
