//! The table that a DELETE, UPDATE or MERGE changes, and the names by which the statement knows it.

use super::grammar::{alias, strip_qualifier, table_name};
use super::session::Session;
use crate::catalog::PinnedTable;
use crate::catalog::name::TableName;
use crate::error::Result;
use crate::expr::tokens::TokenCursor;
use crate::protocol::schema::backtick;
use crate::snapshot::Snapshot;
use crate::table::Table;

pub struct StatementTarget {
    pub name: TableName,
    pub table: Table,
    pub snapshot: Snapshot,
    /// Its alias, or else its name, which may stand before its columns.
    pub qualifier: Option<String>,
    /// Its name and alias, as a query's FROM takes them.
    pub relation: String,
}

impl StatementTarget {
    /// DELETE and UPDATE know columns only by their bare names.
    pub fn unqualify(&self, sql: &str) -> Result<String> {
        match &self.qualifier {
            Some(qualifier) => strip_qualifier(sql, qualifier, &self.snapshot.config().fields),
            None => Ok(sql.to_owned()),
        }
    }
}

impl Session {
    /// Reads `table [[AS] alias]`, which `next_keyword` may follow, and opens the table.
    pub(super) async fn open_target(
        &mut self,
        cursor: &mut TokenCursor<'_>,
        next_keyword: &str,
    ) -> Result<StatementTarget> {
        let start = cursor.position;
        let name = table_name(cursor)?;
        let mut relation = match &name {
            TableName::Path(path) => format!("delta.{}", backtick(path)),
            _ => cursor.text_since(start).unwrap_or_default().to_owned(),
        };
        let alias = alias(cursor, next_keyword)?;
        if let Some(alias) = &alias {
            relation += &format!(" AS {}", backtick(alias));
        }
        let PinnedTable { table, snapshot } = self.catalog.pin(&name).await?;
        Ok(StatementTarget {
            qualifier: alias.or_else(|| name.qualifier()),
            name,
            table,
            snapshot,
            relation,
        })
    }
}
