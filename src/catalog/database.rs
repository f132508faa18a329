//! Databases: the default one, those that were created, and the warehouse's `name.db` folders.

use std::collections::{BTreeMap, BTreeSet};

use super::Catalog;
use super::drop::{DropReport, OnMissingTable};
use super::name::{DATABASE_SUFFIX, DEFAULT_DATABASE, GLOBAL_TEMP_DATABASE, full_name};
use super::stored::{DatabaseDefinition, NameTarget, UNSPELLABLE};
use super::warehouse::check_folder_name;
use crate::error::{Context, Error, HasWarnings, Result, Warning, bail, warning};
use crate::table::Table;

/// What DROP DATABASE does about the tables and views that are in it.
#[derive(Clone, Copy, PartialEq)]
pub enum DropBehavior {
    Restrict,
    Cascade,
}

/// What a listed name stands for.
pub enum ListedName {
    Table {
        url: String,
    },
    /// A stored LOCATION that has not been looked at, as its store may be out of reach.
    External {
        url: String,
    },
    /// A table that cannot be opened, and why not.
    Unreadable {
        url: String,
        cause: Error,
    },
    View,
}

impl ListedName {
    /// `None` if there is no table in that place.
    async fn of_table(table: &Table) -> Option<Self> {
        let url = table.url();
        match table.exists().await {
            Ok(exists) => exists.then_some(Self::Table { url }),
            Err(cause) => Some(Self::Unreadable { url, cause }),
        }
    }

    /// For a name that was given to a place, and so is listed even if no table is there.
    async fn of_named_table(table: &Table) -> Self {
        let url = table.url();
        match table.snapshot().await {
            Ok(_) => Self::Table { url },
            Err(cause) => Self::Unreadable { url, cause },
        }
    }
}

impl Catalog {
    pub fn current_database(&self) -> &str {
        &self.database
    }

    pub async fn use_database(&mut self, database: &str) -> Result<()> {
        self.check_database(database).await?;
        self.database = database.to_lowercase();
        Ok(())
    }

    pub async fn check_database(&mut self, database: &str) -> Result<()> {
        if !self.has_database(database).await? {
            bail!(NotFound, "there is no database named {database}");
        }
        Ok(())
    }

    pub async fn has_database(&mut self, database: &str) -> Result<bool> {
        let database = database.to_lowercase();
        if database == DEFAULT_DATABASE || self.names().await?.databases.contains_key(&database) {
            return Ok(true);
        }
        Ok(self.list_databases().await?.contains(&database))
    }

    pub async fn list_databases(&mut self) -> Result<BTreeSet<String>> {
        let mut databases: BTreeSet<_> = self.names().await?.databases.keys().cloned().collect();
        databases.insert(DEFAULT_DATABASE.to_owned());
        for folder in self.folders_in("").await? {
            if let Some(database) = folder.to_lowercase().strip_suffix(DATABASE_SUFFIX)
                && check_database_name(database).is_ok()
                && !databases.contains(database)
                && !self.names.dropped_databases.contains(database)
                && matches!(self.table_in(&folder)?.exists().await, Ok(false))
            {
                databases.insert(database.to_owned());
            }
        }
        Ok(databases)
    }

    /// A database's definition, and its URL if there is a warehouse.
    pub async fn describe_database(
        &mut self,
        database: &str,
    ) -> Result<(DatabaseDefinition, Option<String>)> {
        self.check_database(database).await?;
        let definition = self.names().await?.databases.get(database).cloned();
        let folder = self.database_folder(database).await?;
        let url = self.table_in(&folder).optional()?.map(|place| place.url());
        Ok((definition.unwrap_or_default(), url))
    }

    /// `database` is in lower case.
    pub async fn create_database(
        &mut self,
        database: &str,
        definition: DatabaseDefinition,
    ) -> Result<()> {
        check_database_name(database)?;
        let is_there = self.has_database(database).await?;
        let folder = self.database_folder(database).await?;
        if !is_there
            && let Some(place) = self.table_in(&folder).optional()?
            && place.exists().await?
        {
            bail!(InvalidInput, "the database's folder {folder} is a table");
        }
        self.change_names(|names| {
            if is_there || names.databases.contains_key(database) {
                bail!(AlreadyExists, "the database {database} already exists");
            }
            names.dropped_databases.remove(database);
            names.databases.insert(database.into(), definition.clone());
            Ok(())
        })
        .await
    }

    /// Returns what dropping its tables did. `database` is in lower case.
    pub async fn drop_database(
        &mut self,
        database: &str,
        behavior: DropBehavior,
    ) -> Result<DropReport> {
        if database == DEFAULT_DATABASE {
            bail!(InvalidInput, "the default database cannot be dropped");
        }
        let contents = self.list_names(database).await?;
        if let Some(name) = contents.keys().next()
            && behavior == DropBehavior::Restrict
        {
            bail!(
                InvalidInput,
                "the database {database} still holds {name}; add CASCADE to drop all that it holds"
            );
        }
        let mut total = DropReport::default();
        for (name, listed) in contents {
            match listed {
                ListedName::Table { .. } | ListedName::External { .. } => {
                    let name = full_name(database, &name);
                    let mut report = self.drop_table(&name, OnMissingTable::Ignore).await?;
                    total
                        .deleted
                        .add(report.deleted.files, report.deleted.bytes);
                    total.warn_all(report.take_warnings());
                }
                ListedName::Unreadable { url, cause } => total.warn(warning!(
                    FilesLeft,
                    "left the files of {url}, which cannot be opened: {cause}"
                )),
                ListedName::View => {}
            }
        }
        self.change_names(|names| {
            names.databases.remove(database);
            names.dropped_databases.insert(database.into());
            names.names.retain(|key, target| {
                // A folder's name is kept, as a table may have arrived there since the listing.
                key.database() != database || matches!(target, NameTarget::Managed { .. })
            });
            Ok(())
        })
        .await?;
        let folder = self.database_folder(database).await?;
        if let Some(place) = self.table_in(&folder).optional()? {
            place.handle.storage.remove_if_empty().await;
        }
        if self.database == database {
            self.database = DEFAULT_DATABASE.to_owned();
        }
        Ok(total)
    }

    /// The tables and stored views of a database, by name in lower case.
    pub async fn list_names(&mut self, database: &str) -> Result<BTreeMap<String, ListedName>> {
        self.check_database(database).await?;
        let folder = self.database_folder(database).await?;
        let mut candidates = self.folders_in(&folder).await?;
        let mut listed = BTreeMap::new();
        for (key, target) in &self.names().await?.names {
            if key.database() != database {
                continue;
            }
            match target {
                NameTarget::View(_) => {
                    listed.insert(key.name().to_owned(), ListedName::View);
                }
                NameTarget::External { location } => {
                    let url = location.clone();
                    listed.insert(key.name().to_owned(), ListedName::External { url });
                }
                NameTarget::Managed { .. } => candidates.push(key.name().to_owned()),
            }
        }
        for name in candidates {
            // A folder with that mark is listed under the stored name that leads to it.
            if listed.contains_key(&name.to_lowercase()) || name.contains(UNSPELLABLE) {
                continue;
            }
            let entry = match self.locate(&full_name(database, &name)).await {
                Ok(table) => ListedName::of_table(&table).await,
                Err(cause) => self.list_nameless(&folder, &name, cause).await,
            };
            listed.extend(entry.map(|entry| (name.to_lowercase(), entry)));
        }
        Ok(listed)
    }

    /// Whether the table at a stored LOCATION can be opened.
    pub async fn list_external(&mut self, url: String) -> ListedName {
        match self.table_at(&url) {
            Ok(table) => ListedName::of_named_table(&table).await,
            Err(cause) => ListedName::Unreadable { url, cause },
        }
    }

    /// A warning if the warehouse is a local folder that is not there. A store has no folders.
    pub fn warn_of_missing_warehouse(&mut self) -> Option<Warning> {
        let warehouse = self.table_in("").ok()?;
        let folder = warehouse.handle.storage.local_path()?;
        let url = warehouse.url();
        (!folder.is_dir()).then(|| warning!(UnreadableTable, "the warehouse {url} does not exist"))
    }

    /// A folder whose name cannot be typed is listed only if it holds a table that has no other name.
    async fn list_nameless(
        &mut self,
        parent: &str,
        name: &str,
        cause: Error,
    ) -> Option<ListedName> {
        let folder = format!("{parent}/{name}");
        let table = self.table_in(folder.trim_start_matches('/')).ok()?;
        let url = table.url();
        let is_named =
            self.names.names.values().any(
                |target| matches!(target, NameTarget::External { location } if *location == url),
            );
        let is_table = !is_named && table.exists().await.ok()?;
        is_table.then_some(ListedName::Unreadable { url, cause })
    }

    /// The registered tables, and the temporary views. They are in no database.
    pub async fn list_session_names(&self) -> BTreeMap<String, ListedName> {
        let mut listed = BTreeMap::new();
        for (name, registered) in &self.registered {
            let entry = ListedName::of_named_table(&registered.configured).await;
            listed.insert(name.clone(), entry);
        }
        let views = self.temporary_views.keys();
        listed.extend(views.map(|name| (name.clone(), ListedName::View)));
        listed
    }
}

fn check_database_name(database: &str) -> Result<()> {
    // ``delta.name`` is a path.
    let is_reserved = ["delta", GLOBAL_TEMP_DATABASE].contains(&database);
    if is_reserved || database.contains('.') || check_folder_name(database).is_err() {
        bail!(
            InvalidInput,
            "`{database}` cannot name a database; use letters, digits and _, \
             and neither delta nor {GLOBAL_TEMP_DATABASE}"
        );
    }
    Ok(())
}
