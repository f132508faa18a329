//! Drops a table by name.
//!
//! A registered name, or one with a LOCATION, is forgotten, and nothing is deleted. A table of the
//! warehouse loses its log and its own data files; other files in its folder stay, with a warning.
//! Nothing outside the warehouse is ever deleted.

use serde::Serialize;

use super::name::TableName;
use super::stored::NameTarget;
use super::{Catalog, no_such_table};
use crate::batch::metrics::FileCount;
use crate::error::{HasWarnings, Result, Warning, bail, has_warnings};
use crate::ops::ddl::drop::drop_table;

/// What `DROP TABLE` did.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct DropReport {
    /// False if there was no such table, and the statement said `IF EXISTS`.
    pub dropped: bool,
    /// The files that were deleted. Only a table of the warehouse loses any.
    pub deleted: FileCount,
    /// The files that were left in the table's folder, because they may not be the table's.
    pub kept: Vec<String>,
    /// Why they were left.
    pub warnings: Vec<String>,
    /// The same warnings, with their kinds.
    #[serde(skip)]
    pub warning_details: Vec<Warning>,
}

has_warnings!(DropReport);

/// What a drop does about a name that leads to no table.
#[derive(Clone, Copy)]
pub enum OnMissingTable {
    Fail,
    Ignore,
}

impl Catalog {
    /// Forgets a name, or deletes a table of the warehouse.
    pub async fn drop_table(
        &mut self,
        name: &TableName,
        on_missing: OnMissingTable,
    ) -> Result<DropReport> {
        let TableName::Identifier(identifier) = name else {
            bail!(
                InvalidInput,
                "{name} is a path, and DROP TABLE takes a name; \
                 it deletes nothing outside the warehouse"
            );
        };
        let forgotten = DropReport {
            dropped: true,
            ..DropReport::default()
        };
        if let Some(view) = self.view_definition(name).await? {
            if !view.is_table && !self.is_temporary_view(name) {
                bail!(InvalidInput, "{name} is a view; use DROP VIEW");
            }
            self.drop_view(identifier).await?;
            return Ok(forgotten);
        }
        if self.registered.remove(&identifier.to_lowercase()).is_some() {
            return Ok(forgotten);
        }
        let resolved = self.resolve(identifier).await?;
        if let Some(NameTarget::External { .. }) = resolved.stored {
            self.forget(&resolved).await?;
            return Ok(forgotten);
        }
        let Some(table) = self.find(name).await? else {
            return match on_missing {
                OnMissingTable::Fail => Err(no_such_table(name)),
                OnMissingTable::Ignore => Ok(DropReport::default()),
            };
        };
        let Some(folder) = self.folder_of(&table)? else {
            bail!(
                InvalidInput,
                "{name} is a link to {}, and DROP TABLE deletes nothing outside the warehouse",
                table.handle.storage
            );
        };
        if self.names().await?.external_folders.contains(&folder) {
            bail!(
                InvalidInput,
                "{name} is a link to {folder}, which was created with a LOCATION and is never deleted"
            );
        }
        let (deleted, kept_files) = drop_table(&table.snapshot().await?).await?;
        if resolved.stored.is_some() {
            self.forget(&resolved).await?;
        }
        let summary = kept_files.into_summary();
        let report = DropReport {
            dropped: true,
            deleted,
            kept: summary.paths,
            ..DropReport::default()
        };
        Ok(report.with_warnings(summary.warnings))
    }
}
