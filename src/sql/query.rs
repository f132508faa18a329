//! Finds the tables that a query names, and hands it to the engine.

use futures::future::BoxFuture;

use super::{Session, grammar};
use crate::catalog::Name;
use crate::engine::query::{Input, Query};
use crate::engine::statement::{Point, Reference};
use crate::error::Result;
use crate::expr::tokens::Cursor;
use crate::scan::origin::{Origin, TableRead};
use crate::transaction::time_travel::snapshot_at;
use crate::{AsOf, Batches, Options, Snapshot, Table};

fn resolve(point: &Point) -> Result<AsOf> {
    match point {
        Point::Version(version) => Ok(AsOf::Version(*version)),
        Point::Time(sql) => grammar::timestamp(sql).map(AsOf::Timestamp),
    }
}

/// One table that a query reads.
#[derive(Clone)]
struct QueryInput {
    label: String,
    /// The version whose rows are read, or with which the changes end.
    snapshot: Snapshot,
    /// For `table_changes`, the table and where its changes start.
    changes: Option<(Table, AsOf)>,
}

/// A query whose names have been resolved, so that it can run again without its session.
#[derive(Clone)]
struct ResolvedQuery {
    sql: String,
    options: Options,
    inputs: Vec<QueryInput>,
    #[cfg(feature = "ballista")]
    cluster: Option<crate::cluster::Cluster>,
}

impl Session {
    pub(super) async fn query(&mut self, sql: &str) -> Result<Batches> {
        let query = Query::parse(sql, &self.catalog.options)?;
        let mut inputs = Vec::new();
        for (label, reference) in query.references()? {
            let (name, from, to) = match reference {
                Reference::Table(parts, point) => (Name::of(parts), None, point),
                Reference::Changes(text, from, to) => {
                    let name = Cursor::new(&text).and_then(|mut it| {
                        Name::read(&mut it).and_then(|name| it.finish().map(|()| name))
                    });
                    (name.unwrap_or(Name::Path(text)), Some(resolve(&from)?), to)
                }
            };
            let (table, pinned) = self.catalog.pin(&name).await?;
            let snapshot = match to {
                Some(point) => snapshot_at(&table.handle, resolve(&point)?).await?,
                None => pinned,
            };
            inputs.push(QueryInput {
                label,
                snapshot,
                changes: from.map(|from| (table, from)),
            });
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
}

impl ResolvedQuery {
    fn run(self, mut query: Query) -> BoxFuture<'static, Result<Batches>> {
        Box::pin(async move {
            for QueryInput {
                label,
                snapshot,
                changes,
            } in self.inputs.clone()
            {
                let input = match changes {
                    Some((table, from)) => {
                        Input::Changes(table, from, AsOf::Version(snapshot.version()))
                    }
                    None => Input::Snapshot(snapshot),
                };
                query.provide(&label, input).await?;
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
            let reread = move |newer: Snapshot| {
                let mut again = self.clone();
                again
                    .inputs
                    .iter_mut()
                    .for_each(|input| input.snapshot.repin(&newer));
                async move {
                    let query = Query::parse(&again.sql, &again.options)?;
                    again.run(query).await
                }
            };
            Ok(rows.with_origin(Origin::new(reads).with_reread(reread)))
        })
    }
}
