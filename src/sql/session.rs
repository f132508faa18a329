//! Runs statements, and remembers the names that they give.

use std::fmt;

use futures::FutureExt;
use futures::future::BoxFuture;
use tracing::Instrument;

use super::common_tables::CommonTables;
use super::configuration::SessionConfiguration;
use super::grammar::{split, table_name};
use super::output::Output;
use super::unimplemented::explain_refusal;
use crate::catalog::Catalog;
#[cfg(feature = "ballista")]
use crate::engine::cluster::Cluster;
use crate::error::{Result, bail};
use crate::expr::tokens::TokenCursor;
use crate::protocol::time_zone::TimeZone;
use crate::runtime::progress::{Progress, ProgressReporter};
use crate::table::{Options, Table};

/// A series of SQL statements, and the names by which they know tables.
///
/// A table is ``delta.`path` ``, a name given by [`register`](Self::register) or by `LOCATION`, or
/// a folder of the [`warehouse`](Self::warehouse). Names match ignoring case. The warehouse
/// keeps databases, views and the names with a `LOCATION`; without one they last for the session.
pub struct Session {
    pub(super) catalog: Catalog,
    pub(super) configuration: SessionConfiguration,
    pub(super) progress: ProgressReporter,
    #[cfg(feature = "ballista")]
    pub(super) cluster: Option<Cluster>,
}

impl Session {
    /// A session that opens tables with these options.
    pub fn new(options: Options) -> Self {
        Self {
            catalog: Catalog::new(options),
            configuration: SessionConfiguration::default(),
            progress: ProgressReporter::default(),
            #[cfg(feature = "ballista")]
            cluster: None,
        }
    }

    /// Makes each folder at this path or URL a table of its name. `DROP TABLE` deletes such a
    /// table's files.
    pub fn warehouse(mut self, location: impl Into<String>) -> Self {
        self.catalog.warehouse = Some(location.into());
        self
    }

    /// Calls `callback` as a statement advances, possibly from several threads.
    pub fn on_progress(mut self, callback: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        self.progress = ProgressReporter::new(callback);
        self
    }

    /// Runs queries, and the rewriting of `OPTIMIZE`, on a cluster.
    #[cfg(feature = "ballista")]
    pub fn cluster(mut self, cluster: Cluster) -> Self {
        self.cluster = Some(cluster);
        self
    }

    /// Gives a table a name.
    pub fn register(&mut self, name: &str, table: Table) {
        self.catalog.register(name, table);
    }

    /// Runs one statement. [`split`] takes a script apart.
    pub fn execute<'a>(&'a mut self, statement: &'a str) -> BoxFuture<'a, Result<Output>> {
        let run = async move {
            self.catalog.unpin_all();
            let statements = split(statement)?;
            let [only] = statements[..] else {
                bail!(
                    InvalidInput,
                    "expected one statement, found {}",
                    statements.len()
                );
            };
            let mut cursor = TokenCursor::new(only)?;
            let result = self.dispatch(&mut cursor).await;
            result.map_err(|error| explain_refusal(only, error))
        };
        run.instrument(tracing::info_span!("sql")).boxed()
    }

    /// Hands the cursor, after the statement's first words, to the method for that statement.
    pub(super) fn dispatch<'a>(
        &'a mut self,
        cursor: &'a mut TokenCursor<'_>,
    ) -> BoxFuture<'a, Result<Output>> {
        if let Some(common) = CommonTables::eat_before_change(cursor) {
            return self.change_with(common, cursor).boxed();
        }
        if starts_query(cursor) {
            return async move { self.query(cursor.rest()?).await.map(Output::Rows) }.boxed();
        }
        macro_rules! statements {
            ($($words:literal => $method:ident,)*) => {
                $(if cursor.eat($words) {
                    return self.$method(cursor).boxed();
                })*
            };
        }
        // The first match wins, so a phrase comes before any that it starts with.
        statements! {
            "CREATE BLOOMFILTER INDEX" => create_index,
            "DROP BLOOMFILTER INDEX" => drop_index,
            "CREATE DATABASE" => create_database,
            "CREATE SCHEMA" => create_database,
            "CREATE NAMESPACE" => create_database,
            "DROP DATABASE" => drop_database,
            "DROP SCHEMA" => drop_database,
            "DROP NAMESPACE" => drop_database,
            "ALTER DATABASE" => alter_database,
            "ALTER SCHEMA" => alter_database,
            "ALTER NAMESPACE" => alter_database,
            "USE" => use_database,
            "SET" => set,
            "RESET" => reset,
            "CREATE" => create,
            "REPLACE TABLE" => replace_table,
            "ALTER VIEW" => alter_view,
            "DROP VIEW" => drop_view,
            "COMMENT ON" => comment_on,
            "ANALYZE TABLE" => analyze,
            "REFRESH" => refresh,
            "CACHE TABLE" => cache_table,
            "CACHE LAZY TABLE" => cache_table,
            "UNCACHE TABLE" => uncache_table,
            "CLEAR CACHE" => clear_cache,
            "DROP TABLE" => drop_table,
            "ALTER TABLE" => alter_table,
            "CONVERT TO DELTA" => convert,
            "INSERT" => insert,
            "COPY INTO" => copy_into,
            "DELETE FROM" => delete,
            "TRUNCATE TABLE" => delete,
            "UPDATE" => update,
            "MERGE" => merge,
            "OPTIMIZE" => optimize,
            "REORG TABLE" => reorg,
            "VACUUM" => vacuum,
            "RESTORE" => restore,
            "FSCK REPAIR TABLE" => repair,
            "GENERATE" => generate,
            "CACHE SELECT" => cache,
            "DESCRIBE" => describe,
            "DESC" => describe,
            "SHOW" => show,
        }
        let error = cursor.expected(
            "a statement: SELECT, INSERT, COPY INTO, DELETE FROM, UPDATE, MERGE, CREATE, \
             ALTER, DROP, COMMENT ON, OPTIMIZE, REORG TABLE, VACUUM, RESTORE, CONVERT TO DELTA, \
             ANALYZE TABLE, GENERATE, CACHE, DESCRIBE, SHOW, USE, SET or RESET",
        );
        std::future::ready(Err(error)).boxed()
    }

    /// Reads a table's name, and opens the table.
    pub(super) async fn open_table(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Table> {
        self.catalog.open(&table_name(cursor)?).await
    }

    /// The zone in which statements now understand times: that of the options, until `SET TIME
    /// ZONE` changes it.
    pub fn time_zone(&self) -> TimeZone {
        self.catalog.options.settings.time_zone
    }

    /// Whether INSERT OVERWRITE replaces only the partitions that it has rows for.
    pub(super) fn overwrites_partitions_dynamically(&self) -> bool {
        self.configuration.overwrites_dynamically
    }

    /// Whether INSERT and MERGE add the columns that the table lacks.
    pub(super) fn merges_schemas(&self) -> bool {
        self.configuration.merges_schemas
    }

    /// The callback to give to an operation.
    pub(super) fn progress_callback(&self) -> impl Fn(Progress) + Send + Sync + use<> {
        self.progress.clone().into_callback()
    }

    #[cfg(not(feature = "datafusion"))]
    pub(super) async fn query(&mut self, _sql: &str) -> Result<crate::batch::stream::Batches> {
        bail!(
            Unsupported,
            "a query needs alluvium's `datafusion` feature; \
             install with `--features datafusion`, or read the table with `scan`"
        )
    }
}

fn starts_query(cursor: &TokenCursor<'_>) -> bool {
    ["SELECT", "WITH", "VALUES", "EXPLAIN", "("]
        .iter()
        .any(|word| cursor.next_is(word))
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session").finish_non_exhaustive()
    }
}
