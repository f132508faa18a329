//! Resolves table names to tables, and pins one snapshot of each for the length of a statement.
//!
//! A [`TableName`] is a location, a temporary view, a registered name, a stored name, or a folder
//! of the warehouse, tried in that order. `name` holds that type. `warehouse` finds a name's folder,
//! and keeps the `stored` names, which `database`, `view` and `naming` change. `drop` is the one
//! part that deletes anything. Parsing a name is the business of `sql`.

pub mod database;
pub mod drop;
pub mod name;
pub mod naming;
pub mod stored;
pub mod view;
mod warehouse;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use self::name::{DEFAULT_DATABASE, NameKey, TableName};
use self::stored::{NameTarget, StoredNames, ViewDefinition};
use self::view::ViewLookup;
use crate::error::{Context, Error, Hint, Result, err};
use crate::snapshot::Snapshot;
use crate::storage::settings::{HandleSettings, SettingOverrides};
use crate::table::{Options, Table};

/// The tables that one session knows.
pub struct Catalog {
    /// With the overrides applied.
    pub options: Options,
    /// The path or URL whose folders are tables.
    pub warehouse: Option<String>,
    /// What the session began with.
    initial_settings: HandleSettings,
    overrides: SettingOverrides,
    /// The current database, in lower case.
    database: String,
    /// By lower-case name.
    registered: BTreeMap<String, RegisteredTable>,
    /// By lower-case name.
    temporary_views: BTreeMap<String, ViewDefinition>,
    names: StoredNames,
    /// Whether the running statement has read `names` from the warehouse.
    has_fresh_names: bool,
    /// The stored names to which this session has given a LOCATION.
    located_here: BTreeSet<NameKey>,
    /// By location. A handle that is kept reads only what is new in the log.
    handles: BTreeMap<String, Table>,
    /// The tables that the running statement has named.
    pinned: Vec<PinnedTable>,
    /// Where the running statement has looked for views.
    view_lookups: Vec<ViewLookup>,
}

/// A table that a caller opened, with settings of its own.
struct RegisteredTable {
    given: Table,
    /// The same, under the session's overrides.
    configured: Table,
}

impl RegisteredTable {
    fn new(given: Table, overrides: &SettingOverrides) -> Self {
        let configured = if *overrides == SettingOverrides::default() {
            given.clone()
        } else {
            given.with_settings(overrides.applied_to(&given.handle.storage.settings))
        };
        Self { given, configured }
    }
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
            initial_settings: options.settings.clone(),
            options,
            warehouse: None,
            overrides: SettingOverrides::default(),
            database: DEFAULT_DATABASE.to_owned(),
            registered: BTreeMap::new(),
            temporary_views: BTreeMap::new(),
            names: StoredNames::default(),
            has_fresh_names: false,
            located_here: BTreeSet::new(),
            handles: BTreeMap::new(),
            pinned: Vec::new(),
            view_lookups: Vec::new(),
        }
    }

    pub fn register(&mut self, name: &str, table: Table) {
        let registered = RegisteredTable::new(table, &self.overrides);
        self.temporary_views.remove(&name.to_lowercase());
        self.registered.insert(name.to_lowercase(), registered);
    }

    /// Puts every table under these overrides, in place of the earlier ones.
    pub fn configure(&mut self, overrides: SettingOverrides) {
        if overrides == self.overrides {
            return;
        }
        self.options.settings = overrides.applied_to(&self.initial_settings);
        for table in self.handles.values_mut() {
            *table = table.with_settings(self.options.settings.clone());
        }
        for table in self.registered.values_mut() {
            *table = RegisteredTable::new(table.given.clone(), &overrides);
        }
        self.overrides = overrides;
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
        if self.is_temporary_view(name) {
            return Err(not_a_table(name));
        }
        if let Some(table) = self.registered.get(&identifier.to_lowercase()) {
            return Ok(table.configured.clone());
        }
        let resolved = self.resolve(identifier).await?;
        match &resolved.stored {
            Some(NameTarget::External { location }) => self.table_at(location),
            Some(NameTarget::Managed { folder }) => self.table_in(folder),
            Some(NameTarget::View(_)) => Err(not_a_table(name)),
            None if self.warehouse.is_none() => Err(no_such_table(name)),
            None => {
                let folder = self.own_folder(&resolved).await?;
                self.table_in(&folder)
            }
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

    /// Lets the next statement see the tables and names as they are then.
    pub fn unpin_all(&mut self) {
        self.pinned.clear();
        self.view_lookups.clear();
        self.has_fresh_names = false;
    }
}

fn not_a_table(name: &TableName) -> Error {
    err!(
        InvalidInput,
        "{name} is a view, which can only be queried; this needs a Delta table"
    )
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
}
