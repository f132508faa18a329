//! Finds a name's place in the warehouse, and changes the names that are stored there.

use std::sync::Arc;

use super::Catalog;
use super::name::{DATABASE_SUFFIX, DEFAULT_DATABASE, NameKey, strip_catalog};
use super::stored::{NameTarget, StoredNames};
use crate::error::{Result, bail};
use crate::protocol::paths;
use crate::storage::Storage;
use crate::table::Table;
use crate::transaction::Backoff;

/// What an identifier means.
pub(super) struct ResolvedName {
    pub key: NameKey,
    /// The name within its database, in the case in which it was written.
    pub spelling: String,
    pub stored: Option<NameTarget>,
}

impl Catalog {
    /// The stored names, as of the first time that the statement needed them.
    pub(super) async fn names(&mut self) -> Result<&StoredNames> {
        if !self.has_fresh_names
            && let Some(warehouse) = self.warehouse_storage()?
        {
            self.names = StoredNames::read(&warehouse).await?;
            self.has_fresh_names = true;
        }
        Ok(&self.names)
    }

    /// Applies `change` to the latest names, and stores the result. It is applied again if another
    /// process gets in first. Without a warehouse, the names last for the session.
    pub(super) async fn change_names(
        &mut self,
        change: impl Fn(&mut StoredNames) -> Result<()> + Send,
    ) -> Result<()> {
        let started = tokio::time::Instant::now();
        let mut backoff = Backoff::new();
        loop {
            self.has_fresh_names = false;
            let mut changed = self.names().await?.clone();
            change(&mut changed)?;
            changed.redirect_vacated_names();
            if changed != self.names
                && let Some(warehouse) = self.warehouse_storage()?
                && !changed.write_next(&warehouse).await?
            {
                if started.elapsed() >= self.options.settings.commit_timeout {
                    bail!(Conflict, "others kept changing the names in {warehouse}");
                }
                backoff.wait(&warehouse).await;
                continue;
            }
            self.names = changed;
            return Ok(());
        }
    }

    /// A dotted name is in the database that it starts with, unless there is none, or the default
    /// database has a table of that whole name.
    pub(super) async fn resolve(&mut self, identifier: &str) -> Result<ResolvedName> {
        let full = strip_catalog(identifier).and_then(|rest| rest.split_once('.'));
        let current = self.database.clone();
        let (database, name) = if let Some((database, name)) = full {
            self.check_database(database).await?;
            (database, name)
        } else if let Some((database, name)) = identifier.split_once('.') {
            if self.has_database(database).await? && !self.has_dotted_table(identifier).await? {
                (database, name)
            } else {
                (DEFAULT_DATABASE, identifier)
            }
        } else {
            (current.as_str(), identifier)
        };
        let key = NameKey::new(database, name);
        Ok(ResolvedName {
            stored: self.names().await?.names.get(&key).cloned(),
            spelling: name.to_owned(),
            key,
        })
    }

    async fn has_dotted_table(&mut self, identifier: &str) -> Result<bool> {
        let key = NameKey::in_default(identifier);
        let folder = match self.names().await?.names.get(&key) {
            Some(NameTarget::Managed { folder }) => Some(folder.clone()),
            Some(_) => return Ok(true),
            None => self.find_folder("", identifier).await?,
        };
        match folder {
            Some(folder) => self.table_in(&folder)?.exists().await,
            None => Ok(false),
        }
    }

    /// The folder, below the warehouse, that a name has unless it is stored. A new one is in lower
    /// case.
    pub(super) async fn own_folder(&mut self, name: &ResolvedName) -> Result<String> {
        check_folder_name(&name.spelling)?;
        let parent = self.database_folder(name.key.database()).await?;
        let found = self.find_folder(&parent, &name.spelling).await?;
        let folder = found.unwrap_or_else(|| name.key.name().to_owned());
        Ok(if parent.is_empty() {
            folder
        } else {
            format!("{parent}/{folder}")
        })
    }

    /// Empty for the default database, which is the warehouse itself.
    pub(super) async fn database_folder(&mut self, database: &str) -> Result<String> {
        if database == DEFAULT_DATABASE {
            return Ok(String::new());
        }
        let folder = format!("{database}{DATABASE_SUFFIX}");
        Ok(self.find_folder("", &folder).await?.unwrap_or(folder))
    }

    /// Prefers the folder of exactly this name, then one that differs in case.
    async fn find_folder(&mut self, parent: &str, name: &str) -> Result<Option<String>> {
        let folders = self.folders_in(parent).await?;
        let lower_case = name.to_lowercase();
        let exact = folders.iter().find(|folder| *folder == name);
        let in_other_case = || folders.iter().find(|it| it.to_lowercase() == lower_case);
        Ok(exact.or_else(in_other_case).cloned())
    }

    /// Another folder beside this one to which the same name leads.
    pub(super) async fn folder_in_other_case(&mut self, folder: &str) -> Result<Option<String>> {
        let (parent, name) = folder.rsplit_once('/').unwrap_or(("", folder));
        let prefix = folder.strip_suffix(name).unwrap_or_default();
        let lower_case = name.to_lowercase();
        let siblings = self.folders_in(parent).await?;
        // Where the file system ignores case, another spelling is this very folder.
        if !siblings.iter().any(|it| it == name) {
            return Ok(None);
        }
        let is_namesake = |it: &&String| *it != name && it.to_lowercase() == lower_case;
        Ok(siblings
            .iter()
            .find(is_namesake)
            .map(|it| format!("{prefix}{it}")))
    }

    /// The table's folder below the warehouse, if its parent is the warehouse or a database's
    /// folder, with symbolic links resolved.
    pub(super) fn folder_of(&mut self, table: &Table) -> Result<Option<String>> {
        if self.warehouse.is_none() {
            return Ok(None);
        }
        let prefix = format!("{}/", self.table_in("")?.url().trim_end_matches('/'));
        let url = table.url();
        let Some(folder) = url.trim_end_matches('/').strip_prefix(&prefix) else {
            return Ok(None);
        };
        let is_reachable = folder.split_once('/').is_none_or(|(parent, rest)| {
            parent.to_lowercase().ends_with(DATABASE_SUFFIX) && !rest.contains('/')
        });
        let decoded = paths::decode(folder);
        Ok(is_reachable.then(|| decoded.into_owned()))
    }

    pub(super) async fn folders_in(&mut self, parent: &str) -> Result<Vec<String>> {
        if self.warehouse.is_none() {
            return Ok(Vec::new());
        }
        self.table_in(parent)?.handle.storage.folders().await
    }

    /// The handle on a folder below the warehouse, or on the warehouse if `folder` is empty.
    pub(super) fn table_in(&mut self, folder: &str) -> Result<Table> {
        let Some(warehouse) = self.warehouse.clone() else {
            bail!(NotFound, "there is no warehouse");
        };
        if folder.is_empty() {
            return self.table_at(&warehouse);
        }
        if folder.contains('\\')
            || folder
                .split('/')
                .any(|part| ["", ".", ".."].contains(&part))
        {
            bail!(Corrupt, "`{folder}` is not a folder of the warehouse");
        }
        let path = match paths::AbsoluteUri::parse(&warehouse) {
            Some(_) => paths::to_uri(folder),
            None => folder.to_owned(),
        };
        self.table_at(&format!("{}/{path}", warehouse.trim_end_matches('/')))
    }

    fn warehouse_storage(&mut self) -> Result<Option<Arc<Storage>>> {
        if self.warehouse.is_none() {
            return Ok(None);
        }
        Ok(Some(self.table_in("")?.handle.storage.clone()))
    }
}

/// Refuses a name that could lead out of the warehouse, which DROP TABLE must never leave.
pub(super) fn check_folder_name(name: &str) -> Result<()> {
    let is_allowed = |c: char| c.is_alphanumeric() || "_-.".contains(c);
    if !name.starts_with(char::is_alphanumeric) || !name.chars().all(is_allowed) {
        bail!(
            InvalidInput,
            "`{name}` cannot name a table in the warehouse; use letters, digits and _"
        );
    }
    Ok(())
}

/// Fails unless `name` still stands for what it did when the statement looked.
pub(super) fn check_unchanged(names: &StoredNames, name: &ResolvedName) -> Result<()> {
    if names.names.get(&name.key) != name.stored.as_ref() {
        bail!(
            Conflict,
            "another process has just changed what {} names",
            name.spelling
        );
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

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
