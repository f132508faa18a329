//! Resolves table names to tables, and pins one snapshot of each for the length of a statement.
//!
//! A [`TableName`] is a location, a registered name, or a folder of the warehouse, tried in that
//! order. `name` holds that type, and `drop` is the one part that deletes anything. Parsing a name
//! is the business of `sql`.

pub mod drop;
pub mod name;

use std::collections::BTreeMap;
use std::sync::Arc;

use self::name::TableName;
use crate::error::{Context, Error, Hint, Result, bail, err};
use crate::protocol::paths;
use crate::snapshot::Snapshot;
use crate::table::{Options, Table};

/// The tables that one session knows.
pub struct Catalog {
    pub options: Options,
    /// The path or URL whose folders are tables.
    pub warehouse: Option<String>,
    /// By lower-case name.
    registered: BTreeMap<String, Table>,
    /// By location. A handle that is kept reads only what is new in the log.
    handles: BTreeMap<String, Table>,
    /// The tables that the running statement has named.
    pinned: Vec<PinnedTable>,
}

/// A table, and the version of it that the whole of a statement sees.
#[derive(Clone)]
pub struct PinnedTable {
    pub table: Table,
    pub snapshot: Snapshot,
}

impl Catalog {
    pub fn new(options: Options) -> Self {
        Self {
            options,
            warehouse: None,
            registered: BTreeMap::new(),
            handles: BTreeMap::new(),
            pinned: Vec::new(),
        }
    }

    pub fn register(&mut self, name: &str, table: Table) {
        self.registered.insert(name.to_lowercase(), table);
    }

    /// The handle on a location, where there may be no table yet.
    pub fn table_at(&mut self, location: &str) -> Result<Table> {
        if let Some(table) = self.handles.get(location) {
            return Ok(table.clone());
        }
        let table = self.options.table(location)?;
        self.handles.insert(location.to_owned(), table.clone());
        Ok(table)
    }

    /// Where the table of this name is, or would be created.
    pub async fn locate(&mut self, name: &TableName) -> Result<Table> {
        let identifier = match name {
            TableName::Path(path) => return self.table_at(path),
            TableName::Identifier(identifier) => identifier,
        };
        if let Some(table) = self.registered.get(&identifier.to_lowercase()) {
            return Ok(table.clone());
        }
        match self.warehouse.clone() {
            Some(warehouse) => self.locate_in_warehouse(&warehouse, identifier).await,
            None => Err(no_such_table(name)),
        }
    }

    /// The table of this name, if it exists.
    pub async fn find(&mut self, name: &TableName) -> Result<Option<Table>> {
        let Some(table) = self.locate(name).await.optional()? else {
            return Ok(None);
        };
        Ok(table.exists().await?.then_some(table))
    }

    /// The table of this name, which must exist.
    pub async fn open(&mut self, name: &TableName) -> Result<Table> {
        Ok(self.pin(name).await?.table)
    }

    /// The table, and its latest version as of the first time that the statement named it, by
    /// whatever name.
    pub async fn pin(&mut self, name: &TableName) -> Result<PinnedTable> {
        let table = self.locate(name).await?;
        let has_same_handle =
            |pinned: &&PinnedTable| Arc::ptr_eq(&pinned.table.handle, &table.handle);
        if let Some(pinned) = self.pinned.iter().find(has_same_handle) {
            return Ok(pinned.clone());
        }
        let latest = table
            .snapshot()
            .await
            .context(|| format!("cannot open {name}"))?;
        // Two spellings of a location give two handles on one table.
        let is_same_table = |pinned: &&PinnedTable| pinned.snapshot.is_same_table(&latest);
        let snapshot = match self.pinned.iter().find(is_same_table) {
            Some(earlier) => earlier.snapshot.clone(),
            None => latest,
        };
        let pinned = PinnedTable { table, snapshot };
        self.pinned.push(pinned.clone());
        Ok(pinned)
    }

    pub async fn view(&mut self, _name: &TableName) -> Result<Option<()>> {
        Ok(None)
    }

    /// Lets the next statement see the tables as they are then.
    pub fn unpin_all(&mut self) {
        self.pinned.clear();
    }

    /// The URL of every table that has a name, by that name in lower case.
    pub async fn list_tables(&mut self) -> Result<BTreeMap<String, String>> {
        let mut names = self.warehouse_folders().await?;
        names.extend(self.registered.keys().cloned());
        let mut urls = BTreeMap::new();
        for name in names {
            // A folder that is no table, or cannot be read, must not hide the others.
            if let Ok(Some(table)) = self.find(&TableName::Identifier(name.clone())).await {
                urls.insert(name.to_lowercase(), table.url());
            }
        }
        Ok(urls)
    }

    /// Prefers the folder of exactly this name, then one that differs in case. A new folder is in
    /// lower case.
    async fn locate_in_warehouse(&mut self, warehouse: &str, name: &str) -> Result<Table> {
        check_folder_name(name)?;
        let folders = self.warehouse_folders().await?;
        let lower_case = name.to_lowercase();
        let folder = folders
            .iter()
            .find(|folder| *folder == name)
            .or_else(|| {
                folders
                    .iter()
                    .find(|folder| folder.to_lowercase() == lower_case)
            })
            .unwrap_or(&lower_case);
        let is_url = paths::AbsoluteUri::parse(warehouse).is_some();
        let segment = if is_url {
            paths::to_uri(folder)
        } else {
            folder.clone()
        };
        self.table_at(&format!("{}/{segment}", warehouse.trim_end_matches('/')))
    }

    async fn warehouse_folders(&mut self) -> Result<Vec<String>> {
        let Some(warehouse) = self.warehouse.clone() else {
            return Ok(Vec::new());
        };
        self.table_at(&warehouse)?.handle.storage.folders().await
    }
}

/// Refuses a name that could lead out of the warehouse, which DROP TABLE must never leave.
fn check_folder_name(name: &str) -> Result<()> {
    let is_allowed = |c: char| c.is_alphanumeric() || "_-.".contains(c);
    if !name.starts_with(char::is_alphanumeric) || !name.chars().all(is_allowed) {
        bail!(
            InvalidInput,
            "`{name}` cannot name a table in the warehouse; use letters, digits and _"
        );
    }
    Ok(())
}

fn no_such_table(name: &TableName) -> Error {
    err!(
        NotFound,
        "there is no table named {name}; write delta.`path`, or give the name a LOCATION"
    )
    .with_hint(Hint::NameTable)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::ErrorKind;

    #[tokio::test]
    async fn an_unknown_name_has_a_hint_and_names_no_flag() {
        let name = TableName::Identifier("orders".into());
        let error = Catalog::new(Options::new())
            .locate(&name)
            .await
            .unwrap_err();
        assert_eq!(error.kind(), ErrorKind::NotFound);
        assert_eq!(error.hint(), Some(Hint::NameTable));
        assert!(!error.to_string().contains("--"));
    }

    #[test]
    fn a_folder_name_stays_in_the_warehouse() {
        for name in ["orders", "sales.orders_2024", "a-b"] {
            assert!(check_folder_name(name).is_ok(), "{name}");
        }
        for name in ["", "..", "../orders", "a/b", "_delta_log"] {
            assert!(check_folder_name(name).is_err(), "{name}");
        }
    }
}
