//! Gives tables names other than their folders': by LOCATION, or by renaming. No file moves.

use super::name::{TableName, full_name};
use super::stored::NameTarget;
use super::warehouse::{ResolvedName, check_folder_name, check_unchanged};
use super::{Catalog, no_such_table};
use crate::error::{Result, bail};
use crate::table::Table;

/// What a name with a LOCATION is to its table.
#[derive(Clone, Copy)]
pub enum NameRole {
    /// The table was created under it, so its folder is never the warehouse's.
    Original,
    /// The table was there, and keeps any name that it has.
    Extra,
}

impl Catalog {
    /// Gives a table a name whose drop deletes nothing.
    pub async fn name_external(
        &mut self,
        identifier: &str,
        table: Table,
        role: NameRole,
    ) -> Result<()> {
        let location = table.url();
        // A table in memory ends with the session, and so does a registered name.
        let is_in_memory = location.starts_with("memory:") && self.warehouse.is_some();
        if is_in_memory || self.is_session_name(identifier) {
            self.register(identifier, table);
            return Ok(());
        }
        let resolved = self.resolve(identifier).await?;
        let folder = match role {
            NameRole::Original => self.folder_of(&table)?,
            NameRole::Extra => None,
        };
        let namesake = match &folder {
            Some(folder) => self.folder_in_other_case(folder).await?,
            None => None,
        };
        self.change_names(|names| {
            let target = NameTarget::External {
                location: location.clone(),
            };
            if names.names.get(&resolved.key) != Some(&target) {
                check_unchanged(names, &resolved)?;
                names.names.insert(resolved.key.clone(), target);
            }
            names.external_folders.extend(folder.clone());
            if let Some(namesake) = &namesake {
                names.keep_name_of(namesake);
            }
            Ok(())
        })
        .await?;
        self.located_here.insert(resolved.key);
        self.handles.insert(location, table);
        Ok(())
    }

    /// Whether an earlier session gave this name to this table, as a script does each time it runs.
    pub async fn was_named_earlier(&mut self, name: &TableName, table: &Table) -> Result<bool> {
        let target = NameTarget::External {
            location: table.url(),
        };
        Ok(self.resolve_unregistered(name).await?.is_some_and(|name| {
            name.stored == Some(target) && !self.located_here.contains(&name.key)
        }))
    }

    /// Whether the name leads into the warehouse, so that a drop deletes files.
    pub async fn is_managed(&mut self, name: &TableName) -> Result<bool> {
        let resolved = self.resolve_unregistered(name).await?;
        Ok(resolved
            .is_some_and(|name| matches!(name.stored, None | Some(NameTarget::Managed { .. }))))
    }

    /// Forgets the LOCATION of a name whose table is gone, so that a new one is not put there.
    pub async fn forget_location(&mut self, name: &TableName) -> Result<()> {
        match self.resolve_unregistered(name).await? {
            Some(name) if matches!(name.stored, Some(NameTarget::External { .. })) => {
                self.forget(&name).await
            }
            _ => Ok(()),
        }
    }

    pub(super) async fn forget(&mut self, name: &ResolvedName) -> Result<()> {
        self.change_names(|names| {
            if names.names.contains_key(&name.key) {
                check_unchanged(names, name)?;
                names.names.remove(&name.key);
            }
            Ok(())
        })
        .await
    }

    async fn resolve_unregistered(&mut self, name: &TableName) -> Result<Option<ResolvedName>> {
        match name {
            TableName::Identifier(identifier) if !self.is_session_name(identifier) => {
                self.resolve(identifier).await.map(Some)
            }
            _ => Ok(None),
        }
    }

    /// Renames a table or view in one step. A new name without a database stays in the old one's.
    pub async fn rename(&mut self, old_name: &TableName, new_name: &TableName) -> Result<()> {
        let [TableName::Identifier(old), TableName::Identifier(new)] = [old_name, new_name] else {
            bail!(InvalidInput, "RENAME TO takes names, and not paths");
        };
        if self.view_definition(old_name).await?.is_none() && self.find(old_name).await?.is_none() {
            return Err(no_such_table(old_name));
        }
        if self.is_session_name(old) {
            self.check_free(new_name).await?;
            let old = old.to_lowercase();
            if let Some(view) = self.temporary_views.remove(&old) {
                self.temporary_views.insert(new.to_lowercase(), view);
            } else if let Some(table) = self.registered.remove(&old) {
                self.registered.insert(new.to_lowercase(), table);
            }
            return Ok(());
        }
        let source = self.resolve(old).await?;
        let new_name = self.qualify(new_name.clone(), source.key.database());
        let destination = self.resolve(&new_name.to_string()).await?;
        if let Some((database, _)) = destination.spelling.split_once('.') {
            self.check_database(database).await?;
        }
        check_folder_name(&destination.spelling)?;
        self.check_free(&new_name).await?;
        let full_name = full_name(destination.key.database(), &destination.spelling);
        self.check_free(&full_name).await?;
        let target = match source.stored.clone() {
            Some(target) => target,
            None => NameTarget::Managed {
                folder: self.own_folder(&source).await?,
            },
        };
        self.change_names(|names| {
            check_unchanged(names, &source)?;
            check_unchanged(names, &destination)?;
            names.names.remove(&source.key);
            names.names.insert(destination.key.clone(), target.clone());
            Ok(())
        })
        .await
    }

    async fn check_free(&mut self, name: &TableName) -> Result<()> {
        if self.view_definition(name).await?.is_some() || self.find(name).await?.is_some() {
            let short_name = name.qualifier().unwrap_or_default();
            bail!(AlreadyExists, "{short_name} already exists");
        }
        Ok(())
    }
}
