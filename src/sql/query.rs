//! Finds the tables that a query names, and hands it to the engine.

use super::catalog::Name;
use super::{Session, grammar};
use crate::engine::query::{Input, Query};
use crate::engine::statement::{Point, Reference};
use crate::error::Result;
use crate::expr::tokens::Cursor;
use crate::ops::time_travel::snapshot_at;
use crate::{AsOf, Batches};

fn resolve(point: &Point) -> Result<AsOf> {
    match point {
        Point::Version(version) => Ok(AsOf::Version(*version)),
        Point::Time(sql) => grammar::timestamp(sql).map(AsOf::Timestamp),
    }
}

impl Session {
    pub(super) async fn query(&mut self, sql: &str) -> Result<Batches> {
        let mut query = Query::parse(sql, &self.catalog.options)?;
        for (label, reference) in query.references()? {
            let input = match reference {
                Reference::Table(parts, point) => {
                    let table = self.catalog.open(&Name::of(parts)).await?;
                    Input::Snapshot(match point {
                        Some(point) => snapshot_at(&table.handle, resolve(&point)?).await?,
                        None => table.snapshot().await?,
                    })
                }
                Reference::Changes(text, from, to) => {
                    let name = Cursor::new(&text)
                        .and_then(|mut it| Name::read(&mut it).and_then(|name| it.finish().map(|()| name)));
                    let table = self.catalog.open(&name.unwrap_or(Name::Path(text))).await?;
                    let latest = AsOf::Version(table.snapshot().await?.version());
                    Input::Changes(table, resolve(&from)?, to.as_ref().map_or(Ok(latest), resolve)?)
                }
            };
            query.provide(&label, input).await?;
        }
        #[cfg(feature = "ballista")]
        if let Some(cluster) = &self.cluster {
            query.distribute(cluster)?;
        }
        query.run().await
    }
}
