//! The statements that look after a table without changing what its rows say.

use std::time::Duration;

use super::grammar::{as_of, column, items, once};
use super::{Output, Session};
use crate::error::{Result, err};
use crate::expr::tokens::Cursor;
use crate::operations::Optimize;

impl Session {
    /// The table, and any WHERE clause up to one of `next`.
    async fn partitions(&mut self, cursor: &mut Cursor<'_>, next: &[&str]) -> Result<Optimize> {
        let optimize = self
            .table(cursor)
            .await?
            .optimize()
            .on_progress(self.progress());
        #[cfg(feature = "ballista")]
        let optimize = self.cluster.iter().fold(optimize, Optimize::on_cluster);
        Ok(if cursor.eat("WHERE") {
            optimize.filter(cursor.text_until(next)?)
        } else {
            optimize
        })
    }

    pub(super) async fn optimize(&mut self, cursor: &mut Cursor<'_>) -> Result<Output> {
        let mut optimize = self.partitions(cursor, &["ZORDER BY", "DRY RUN"]).await?;
        if cursor.eat("ZORDER BY") {
            optimize = optimize.zorder_by(items(cursor, column)?);
        }
        if cursor.eat("DRY RUN") {
            optimize = optimize.dry_run();
        }
        cursor.finish()?;
        optimize.await.map(Output::Optimized)
    }

    pub(super) async fn reorg(&mut self, cursor: &mut Cursor<'_>) -> Result<Output> {
        let optimize = self.partitions(cursor, &["APPLY ("]).await?;
        cursor.expect("APPLY ( PURGE )")?;
        cursor.finish()?;
        optimize.purge().await.map(Output::Optimized)
    }

    pub(super) async fn vacuum(&mut self, cursor: &mut Cursor<'_>) -> Result<Output> {
        let mut vacuum = self.table(cursor).await?.vacuum();
        let mut retention = None;
        let mut extent = None;
        while !cursor.is_done() {
            if cursor.eat("RETAIN") {
                let hours: f64 = cursor.number()?;
                cursor.expect("HOURS")?;
                let period = Duration::try_from_secs_f64(hours * 3600.0);
                let period =
                    period.map_err(|_| err!(InvalidInput, "cannot retain {hours} hours"))?;
                once(&mut retention, period, "RETAIN")?;
                vacuum = vacuum.retain(period);
            } else if cursor.eat("DRY RUN") {
                vacuum = vacuum.dry_run();
            } else if cursor.eat("LITE") {
                once(&mut extent, (), "LITE or FULL")?;
                vacuum = vacuum.lite();
            } else if cursor.eat("FORCE") {
                vacuum = vacuum.force();
            } else if cursor.eat("FULL") {
                once(&mut extent, (), "LITE or FULL")?;
            } else {
                return Err(cursor.expected("RETAIN n HOURS, LITE, FULL, FORCE or DRY RUN"));
            }
        }
        vacuum
            .on_progress(self.progress())
            .await
            .map(Output::Vacuumed)
    }

    pub(super) async fn restore(&mut self, cursor: &mut Cursor<'_>) -> Result<Output> {
        cursor.eat("TABLE");
        let table = self.table(cursor).await?;
        cursor.eat("TO");
        let point = as_of(cursor, &[])?
            .ok_or_else(|| cursor.expected("VERSION AS OF or TIMESTAMP AS OF"))?;
        cursor.finish()?;
        table
            .restore(point)
            .on_progress(self.progress())
            .await
            .map(Output::Restored)
    }

    pub(super) async fn repair(&mut self, cursor: &mut Cursor<'_>) -> Result<Output> {
        let repair = self.table(cursor).await?.repair();
        let repair = if cursor.eat("DRY RUN") {
            repair.dry_run()
        } else {
            repair
        };
        cursor.finish()?;
        repair
            .on_progress(self.progress())
            .await
            .map(Output::Repaired)
    }

    pub(super) async fn cache(&mut self, cursor: &mut Cursor<'_>) -> Result<Output> {
        let columns = (!cursor.eat("*"))
            .then(|| cursor.list(column))
            .transpose()?;
        cursor.expect("FROM")?;
        let mut scan = columns
            .into_iter()
            .fold(self.table(cursor).await?.scan(), |scan, names| {
                scan.select(names)
            });
        if cursor.eat("WHERE") {
            scan = scan.filter(cursor.rest()?);
        }
        cursor.finish()?;
        scan.on_progress(self.progress())
            .preload()
            .await
            .map(Output::Cached)
    }
}
