//! The maintenance statements: OPTIMIZE, REORG, VACUUM, RESTORE, FSCK REPAIR, GENERATE and
//! ANALYZE, and those about caches.

use std::time::Duration;

use super::grammar::{as_of, column_list, column_path, set_once, table_name};
use super::output::{Output, StatementReport};
use super::session::Session;
use super::view::CreateViewStatement;
use crate::catalog::view::ViewLifetime;
use crate::error::{HasWarnings, Result, bail, err, warning};
use crate::expr::tokens::TokenCursor;
use crate::ops::dml::write::SaveMode;
use crate::ops::job::Job;
use crate::ops::maintenance::analyze::analyze;
use crate::ops::maintenance::optimize::Optimize;
use crate::protocol::schema;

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

    /// Reads `table [FULL] [WHERE predicate]`. The predicate ends at one of `terminators`.
    async fn start_optimize(
        &mut self,
        cursor: &mut TokenCursor<'_>,
        terminators: &[&str],
    ) -> Result<Optimize> {
        let table = self.open_table(cursor).await?;
        // Every OPTIMIZE also orders the files that earlier clustering columns ordered.
        if cursor.eat("FULL") && table.snapshot().await?.clustering_columns().is_empty() {
            bail!(InvalidInput, "FULL needs a table with clustering columns");
        }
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
        if self.configuration.skips_retention_check {
            vacuum = vacuum.force();
        }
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

    /// Every form fills in the statistics of files, which are the only ones that a table has.
    pub(super) async fn analyze(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let pinned = self.catalog.pin(&table_name(cursor)?).await?;
        if cursor.next_is("PARTITION") {
            bail!(
                Unsupported,
                "ANALYZE TABLE with PARTITION is not supported; \
                 without it, only the files that lack statistics are read"
            );
        }
        cursor.expect("COMPUTE")?;
        cursor.eat("DELTA");
        cursor.expect("STATISTICS")?;
        if cursor.eat("FOR COLUMNS") {
            for column in cursor.list(column_path)? {
                schema::resolve_name(&pinned.snapshot.config().fields, &column)?;
            }
        } else if !cursor.eat("NOSCAN") {
            cursor.eat("FOR ALL COLUMNS");
        }
        cursor.finish()?;
        let job = Job {
            progress: self.progress.clone(),
            ..pinned.table.job()
        };
        analyze(&job).await.map(Output::Analyzed)
    }

    pub(super) async fn refresh(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        cursor.eat("TABLE");
        self.check_last_name(cursor).await?;
        Ok(Output::done("Every statement reads the latest version."))
    }

    /// Preloads the disk cache, if there is one. With a query, it makes a temporary view.
    pub(super) async fn cache_table(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let name = table_name(cursor)?;
        if cursor.eat("AS") || cursor.next_is("SELECT") {
            let statement = CreateViewStatement {
                name,
                lifetime: ViewLifetime::Temporary,
                mode: SaveMode::ErrorIfExists,
                definition: self.view_of(cursor.rest()?.to_owned()),
            };
            return self.define_view(statement).await;
        }
        cursor.finish()?;
        if self.catalog.view_definition(&name).await?.is_some() {
            return Ok(without_effect("a view's rows are not cached"));
        }
        let table = self.catalog.open(&name).await?;
        let settings = &table.handle.storage.settings;
        if settings.cache_dir.is_none() || !settings.uses_cache {
            return Ok(without_effect("there is no disk cache to preload"));
        }
        let scan = table.scan().on_progress(self.progress_callback());
        scan.preload().await.map(Output::Cached)
    }

    pub(super) async fn uncache_table(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        if cursor.eat("IF EXISTS") {
            table_name(cursor)?;
        } else {
            self.check_last_name(cursor).await?;
        }
        self.clear_cache(cursor).await
    }

    pub(super) async fn clear_cache(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        cursor.finish()?;
        Ok(without_effect(
            "the disk cache is never stale, and makes room by itself",
        ))
    }

    /// Reads the name that ends the statement, which must be a table's or a view's.
    async fn check_last_name(&mut self, cursor: &mut TokenCursor<'_>) -> Result<()> {
        let name = table_name(cursor)?;
        cursor.finish()?;
        if self.catalog.view_definition(&name).await?.is_none() {
            self.catalog.open(&name).await?;
        }
        Ok(())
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

fn without_effect(reason: &str) -> Output {
    let report = StatementReport::new("Nothing to do.");
    Output::Done(report.with_warnings([warning!(NoEffect, "{reason}")]))
}

/// `n HOURS`, where `n` may have a fraction.
fn parse_hours(cursor: &mut TokenCursor<'_>) -> Result<Duration> {
    let hours: f64 = cursor.number()?;
    cursor.expect("HOURS")?;
    Duration::try_from_secs_f64(hours * SECONDS_IN_HOUR)
        .map_err(|error| err!(InvalidInput, "cannot retain {hours} hours").with_source(error))
}
