//! The maintenance statements: OPTIMIZE, REORG, VACUUM, RESTORE, FSCK REPAIR, GENERATE and CACHE
//! SELECT.

use std::time::Duration;

use super::grammar::{as_of, column_list, column_path, set_once};
use super::output::Output;
use super::session::Session;
use crate::error::{Result, err};
use crate::expr::tokens::TokenCursor;
use crate::ops::maintenance::optimize::Optimize;

const SECONDS_IN_HOUR: f64 = 3600.0;

impl Session {
    pub(super) async fn optimize(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let mut optimize = self
            .start_optimize(cursor, &["ZORDER BY", "DRY RUN"])
            .await?;
        if cursor.eat("ZORDER BY") {
            optimize = optimize.zorder_by(column_list(cursor)?);
        }
        if cursor.eat("DRY RUN") {
            optimize = optimize.dry_run();
        }
        cursor.finish()?;
        optimize.await.map(Output::Optimized)
    }

    pub(super) async fn reorg(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let optimize = self.start_optimize(cursor, &["APPLY ("]).await?;
        cursor.expect("APPLY ( PURGE )")?;
        cursor.finish()?;
        optimize.purge().await.map(Output::Optimized)
    }

    /// Reads `table [WHERE predicate]`. The predicate ends at one of `terminators`.
    async fn start_optimize(
        &mut self,
        cursor: &mut TokenCursor<'_>,
        terminators: &[&str],
    ) -> Result<Optimize> {
        let table = self.open_table(cursor).await?;
        let mut optimize = table.optimize().on_progress(self.progress_callback());
        #[cfg(feature = "ballista")]
        if let Some(cluster) = &self.cluster {
            optimize = optimize.on_cluster(cluster);
        }
        if cursor.eat("WHERE") {
            optimize = optimize.filter(cursor.text_until(terminators)?);
        }
        Ok(optimize)
    }

    pub(super) async fn vacuum(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let mut vacuum = self.open_table(cursor).await?.vacuum();
        let mut retention = None;
        let mut mode = None;
        while !cursor.is_done() {
            if cursor.eat("RETAIN") {
                let period = parse_hours(cursor)?;
                set_once(&mut retention, period, "RETAIN")?;
                vacuum = vacuum.retain(period);
            } else if cursor.eat("DRY RUN") {
                vacuum = vacuum.dry_run();
            } else if cursor.eat("FORCE") {
                vacuum = vacuum.force();
            } else if cursor.eat("LITE") {
                set_once(&mut mode, "LITE", "LITE or FULL")?;
                vacuum = vacuum.lite();
            } else if cursor.eat("FULL") {
                // This is the default.
                set_once(&mut mode, "FULL", "LITE or FULL")?;
            } else {
                return Err(cursor.expected("RETAIN n HOURS, LITE, FULL, FORCE or DRY RUN"));
            }
        }
        let report = vacuum.on_progress(self.progress_callback()).await?;
        Ok(Output::Vacuumed(report))
    }

    pub(super) async fn restore(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        cursor.eat("TABLE");
        let table = self.open_table(cursor).await?;
        cursor.eat("TO");
        let Some(target) = as_of(cursor, &[], self.time_zone())? else {
            return Err(cursor.expected("VERSION AS OF or TIMESTAMP AS OF"));
        };
        cursor.finish()?;
        let restore = table.restore(target);
        let report = restore.on_progress(self.progress_callback()).await?;
        Ok(Output::Restored(report))
    }

    pub(super) async fn repair(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let mut repair = self.open_table(cursor).await?.repair();
        if cursor.eat("DRY RUN") {
            repair = repair.dry_run();
        }
        cursor.finish()?;
        let report = repair.on_progress(self.progress_callback()).await?;
        Ok(Output::Repaired(report))
    }

    pub(super) async fn generate(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        cursor.expect("symlink_format_manifest FOR TABLE")?;
        let generate = self.open_table(cursor).await?.generate_manifests();
        cursor.finish()?;
        let report = generate.on_progress(self.progress_callback()).await?;
        Ok(Output::Generated(report))
    }

    pub(super) async fn cache(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let columns = if cursor.eat("*") {
            None
        } else {
            Some(cursor.list(column_path)?)
        };
        cursor.expect("FROM")?;
        let mut scan = self.open_table(cursor).await?.scan();
        if let Some(columns) = columns {
            scan = scan.select(columns);
        }
        if cursor.eat("WHERE") {
            scan = scan.filter(cursor.rest()?);
        }
        cursor.finish()?;
        let metrics = scan.on_progress(self.progress_callback()).preload().await?;
        Ok(Output::Cached(metrics))
    }
}

/// `n HOURS`, where `n` may have a fraction.
fn parse_hours(cursor: &mut TokenCursor<'_>) -> Result<Duration> {
    let hours: f64 = cursor.number()?;
    cursor.expect("HOURS")?;
    Duration::try_from_secs_f64(hours * SECONDS_IN_HOUR)
        .map_err(|error| err!(InvalidInput, "cannot retain {hours} hours").with_source(error))
}
