//! SELECT: resolves the tables that a query names, and hands it to the engine.
//!
//! The rows remember the snapshots that they came from. A write of them into one of those tables
//! can therefore run the query again on a newer version, instead of losing another writer's change.

use futures::FutureExt;
use futures::future::BoxFuture;

use super::grammar::{evaluate_timestamp, table_name};
use super::session::Session;
use crate::batch::stream::Batches;
use crate::catalog::name::TableName;
#[cfg(feature = "ballista")]
use crate::engine::cluster::Cluster;
use crate::engine::query::DataFusionQuery;
use crate::engine::statement::{AsOfClause, LabeledReference, QueryReference};
use crate::error::{Result, bail};
use crate::expr::tokens::TokenCursor;
use crate::protocol::time_zone::TimeZone;
use crate::scan::origin::{Origin, TableRead};
use crate::snapshot::Snapshot;
use crate::table::{Options, Table};
use crate::transaction::time_travel::{AsOf, snapshot_at};

/// A query whose names have been resolved, so that it can run again without its session.
#[derive(Clone)]
struct ResolvedQuery {
    sql: String,
    options: Options,
    inputs: Vec<QueryInput>,
    #[cfg(feature = "ballista")]
    cluster: Option<Cluster>,
}

/// One table that a query reads.
#[derive(Clone)]
struct QueryInput {
    /// The name by which the engine knows it.
    label: String,
    table: Table,
    /// The version whose rows are read, or with which the changes end.
    snapshot: Snapshot,
    /// For `table_changes`, where the changes start.
    changes_from: Option<AsOf>,
}

impl Session {
    pub(super) async fn query(&mut self, sql: &str) -> Result<Batches> {
        if self.time_zone() != TimeZone::UTC {
            bail!(Unsupported, "a query runs only in the time zone UTC");
        }
        let query = DataFusionQuery::parse(sql, &self.catalog.options)?;
        let mut inputs = Vec::new();
        for reference in query.references()? {
            inputs.push(self.resolve_input(reference).await?);
        }
        let resolved = ResolvedQuery {
            sql: sql.to_owned(),
            options: self.catalog.options.clone(),
            inputs,
            #[cfg(feature = "ballista")]
            cluster: self.cluster.clone(),
        };
        resolved.run(query).await
    }

    async fn resolve_input(&mut self, labeled: LabeledReference) -> Result<QueryInput> {
        let mut changes_from = None;
        let (name, as_of) = match labeled.reference {
            QueryReference::Table { name_parts, as_of } => {
                (TableName::from_parts(name_parts), as_of)
            }
            QueryReference::Changes { table, from, to } => {
                changes_from = Some(evaluate_as_of(&from, self.time_zone())?);
                // `table_changes` takes a name or a bare path in the same string.
                let name = parse_table_name(&table).unwrap_or(TableName::Path(table));
                (name, to)
            }
        };
        let pinned = self.catalog.pin(&name).await?;
        let snapshot = match as_of {
            Some(clause) => {
                snapshot_at(
                    &pinned.table.handle,
                    evaluate_as_of(&clause, self.time_zone())?,
                )
                .await?
            }
            None => pinned.snapshot,
        };
        Ok(QueryInput {
            label: labeled.label,
            table: pinned.table,
            snapshot,
            changes_from,
        })
    }
}

impl ResolvedQuery {
    /// Runs `query`, which is this one's text, parsed. The future is boxed because the rows can run
    /// it again.
    fn run(self, mut query: DataFusionQuery) -> BoxFuture<'static, Result<Batches>> {
        let run = async move {
            for input in &self.inputs {
                input.register_with(&mut query).await?;
            }
            #[cfg(feature = "ballista")]
            if let Some(cluster) = &self.cluster {
                query.distribute(cluster)?;
            }
            let rows = query.run().await?;
            let reads = self
                .inputs
                .iter()
                .map(|input| TableRead::whole(&input.snapshot))
                .collect();
            let origin = Origin::new(reads).with_reread(move |newer| self.clone().rerun(newer));
            Ok(rows.with_origin(origin))
        };
        run.boxed()
    }

    /// Runs the query again, with a newer version of one of its tables.
    async fn rerun(mut self, newer: Snapshot) -> Result<Batches> {
        for input in &mut self.inputs {
            input.snapshot.repin(&newer);
        }
        let query = DataFusionQuery::parse(&self.sql, &self.options)?;
        self.run(query).await
    }
}

impl QueryInput {
    async fn register_with(&self, query: &mut DataFusionQuery) -> Result<()> {
        match self.changes_from {
            Some(from) => {
                let to = AsOf::Version(self.snapshot.version());
                query
                    .register_changes(&self.label, &self.table, from, to)
                    .await
            }
            None => query.register_snapshot(&self.label, &self.snapshot),
        }
    }
}

fn evaluate_as_of(clause: &AsOfClause, zone: TimeZone) -> Result<AsOf> {
    match clause {
        AsOfClause::Version(version) => Ok(AsOf::Version(*version)),
        AsOfClause::Timestamp(sql) => evaluate_timestamp(sql, zone).map(AsOf::Timestamp),
    }
}

fn parse_table_name(text: &str) -> Result<TableName> {
    let mut cursor = TokenCursor::new(text)?;
    let name = table_name(&mut cursor)?;
    cursor.finish()?;
    Ok(name)
}
