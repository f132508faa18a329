//! Views: queries with a name, for the session or stored in the warehouse.

use super::Catalog;
use super::name::{GLOBAL_TEMP_DATABASE, NameKey, TableName, full_name};
use super::stored::{NameTarget, ViewDefinition};
use super::warehouse::{ResolvedName, check_folder_name, check_unchanged};
use crate::error::{Result, bail};

/// What a query needs to know of a view.
#[cfg_attr(not(feature = "datafusion"), allow(dead_code))]
#[derive(Debug, Clone, PartialEq)]
pub struct View {
    pub sql: String,
    /// New names for the query's columns; empty if they keep their own.
    pub columns: Vec<String>,
    /// The database of the names in `sql` that give none.
    pub database: String,
}

/// How long a view lasts.
#[derive(Clone, Copy, PartialEq)]
pub enum ViewLifetime {
    Stored,
    Temporary,
    /// Temporary, and named in the database `global_temp`.
    GlobalTemporary,
}

/// A place where a statement looked for a view.
#[derive(PartialEq)]
pub(super) enum ViewLookup {
    Temporary(String),
    Stored(NameKey),
}

impl Catalog {
    /// The view of this name, if that is what the name stands for.
    #[cfg_attr(not(feature = "datafusion"), allow(dead_code))]
    pub async fn view(&mut self, name: &TableName) -> Result<Option<View>> {
        let definition = self.view_definition(name).await?;
        Ok(definition.map(|definition| View {
            sql: definition.sql,
            columns: definition.columns,
            database: definition.database,
        }))
    }

    /// Makes a name that is written in a view of `database` independent of the current database.
    #[cfg_attr(not(feature = "datafusion"), allow(dead_code))]
    pub fn qualify(&self, name: TableName, database: &str) -> TableName {
        match &name {
            TableName::Identifier(identifier)
                if !identifier.contains('.') && !self.is_session_name(identifier) =>
            {
                full_name(database, identifier)
            }
            _ => name,
        }
    }

    pub(super) fn is_session_name(&self, identifier: &str) -> bool {
        let lower_case = identifier.to_lowercase();
        self.registered.contains_key(&lower_case) || self.temporary_views.contains_key(&lower_case)
    }

    pub fn is_temporary_view(&self, name: &TableName) -> bool {
        matches!(name, TableName::Identifier(identifier)
            if self.temporary_views.contains_key(&identifier.to_lowercase()))
    }

    pub async fn view_definition(&mut self, name: &TableName) -> Result<Option<ViewDefinition>> {
        let TableName::Identifier(identifier) = name else {
            return Ok(None);
        };
        let lower_case = identifier.to_lowercase();
        let temporary = self.temporary_views.get(&lower_case).cloned();
        self.view_lookups.push(ViewLookup::Temporary(lower_case));
        if self.is_session_name(identifier) {
            return Ok(temporary);
        }
        let resolved = self.resolve(identifier).await?;
        self.view_lookups.push(ViewLookup::Stored(resolved.key));
        Ok(match resolved.stored {
            Some(NameTarget::View(definition)) => Some(definition),
            _ => None,
        })
    }

    /// Whether there is a view that a new one of this name and lifetime would replace. Fails if the
    /// name cannot be a view's.
    pub async fn has_view(&mut self, identifier: &str, lifetime: ViewLifetime) -> Result<bool> {
        if let Some(key) = temporary_key(identifier, lifetime)? {
            return Ok(self.temporary_views.contains_key(&key));
        }
        let resolved = self.resolve_view_name(identifier).await?;
        Ok(matches!(resolved.stored, Some(NameTarget::View(_))))
    }

    async fn resolve_view_name(&mut self, identifier: &str) -> Result<ResolvedName> {
        let resolved = self.resolve(identifier).await?;
        if let Some((database, _)) = resolved.spelling.split_once('.') {
            bail!(NotFound, "there is no database named {database}");
        }
        check_folder_name(&resolved.spelling)?;
        let name = full_name(resolved.key.database(), &resolved.spelling);
        let is_view = matches!(resolved.stored, Some(NameTarget::View(_)));
        let is_registered = self.registered.contains_key(&identifier.to_lowercase());
        if is_registered || (!is_view && self.find(&name).await?.is_some()) {
            bail!(AlreadyExists, "{identifier} is a table, and not a view");
        }
        Ok(resolved)
    }

    /// Creates or replaces a view. The statement must have planned its query, which shows the names
    /// that it reads.
    pub async fn put_view(
        &mut self,
        identifier: &str,
        lifetime: ViewLifetime,
        definition: ViewDefinition,
    ) -> Result<()> {
        if let Some(key) = temporary_key(identifier, lifetime)? {
            self.check_not_read(&ViewLookup::Temporary(key.clone()), identifier)?;
            self.temporary_views.insert(key, definition);
            return Ok(());
        }
        let resolved = self.resolve_view_name(identifier).await?;
        self.check_not_read(&ViewLookup::Stored(resolved.key.clone()), identifier)?;
        for lookup in &self.view_lookups {
            if let ViewLookup::Temporary(read) = lookup
                && self.temporary_views.contains_key(read)
            {
                bail!(
                    InvalidInput,
                    "{identifier} would outlive the temporary view {read}, which it reads"
                );
            }
        }
        self.change_names(|names| {
            check_unchanged(names, &resolved)?;
            let target = NameTarget::View(definition.clone());
            names.names.insert(resolved.key.clone(), target);
            Ok(())
        })
        .await
    }

    fn check_not_read(&self, view: &ViewLookup, identifier: &str) -> Result<()> {
        if self.view_lookups.contains(view) {
            bail!(
                InvalidInput,
                "the view {identifier} would read itself; \
                 give it another name, or name the table with its database"
            );
        }
        Ok(())
    }

    /// Forgets the view that [`Self::view_definition`] finds.
    pub async fn drop_view(&mut self, identifier: &str) -> Result<()> {
        let lower_case = identifier.to_lowercase();
        if self.temporary_views.remove(&lower_case).is_some() {
            return Ok(());
        }
        let resolved = self.resolve(identifier).await?;
        self.forget(&resolved).await
    }
}

/// A temporary view's name in lower case; `None` for a stored view.
fn temporary_key(identifier: &str, lifetime: ViewLifetime) -> Result<Option<String>> {
    let prefix = match lifetime {
        ViewLifetime::Stored => return Ok(None),
        ViewLifetime::Temporary => String::new(),
        ViewLifetime::GlobalTemporary => format!("{GLOBAL_TEMP_DATABASE}."),
    };
    if identifier.contains('.') {
        bail!(
            InvalidInput,
            "a temporary view is in no database, so it cannot be named {identifier}"
        );
    }
    Ok(Some(prefix + &identifier.to_lowercase()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::table::Options;

    fn name(identifier: &str) -> TableName {
        TableName::Identifier(identifier.into())
    }

    async fn put(catalog: &mut Catalog, identifier: &str, lifetime: ViewLifetime) -> Result<()> {
        let definition = ViewDefinition {
            sql: format!("SELECT '{identifier}'"),
            columns: Vec::new(),
            database: "default".into(),
            comment: None,
            is_table: false,
        };
        catalog.put_view(identifier, lifetime, definition).await
    }

    #[tokio::test]
    async fn only_stored_views_outlive_the_session() {
        let folder = tempfile::tempdir().unwrap();
        let open = || {
            let mut catalog = Catalog::new(Options::new());
            catalog.warehouse = folder.path().to_str().map(str::to_owned);
            catalog
        };
        let mut first = open();
        put(&mut first, "Kept", ViewLifetime::Stored).await.unwrap();
        put(&mut first, "v", ViewLifetime::Temporary).await.unwrap();
        assert_eq!(first.qualify(name("V"), "db"), name("V"));

        let mut second = open();
        assert_eq!(second.view(&name("v")).await.unwrap(), None);
        let kept = second.qualify(name("kept"), "default");
        let view = second.view(&kept).await.unwrap().unwrap();
        assert_eq!(view.sql, "SELECT 'Kept'");
        let refusal = second.locate(&kept).await.unwrap_err();
        assert!(refusal.message().contains("is a view"));
        second.drop_view("kept").await.unwrap();
        assert_eq!(open().view(&kept).await.unwrap(), None);
    }

    #[tokio::test]
    async fn a_view_reads_neither_itself_nor_one_that_ends_sooner() {
        let mut catalog = Catalog::new(Options::new());
        let temporary = ViewLifetime::Temporary;
        put(&mut catalog, "v", temporary).await.unwrap();
        catalog.view(&name("v")).await.unwrap();
        assert!(put(&mut catalog, "v", temporary).await.is_err());
        assert!(put(&mut catalog, "w", ViewLifetime::Stored).await.is_err());
        put(&mut catalog, "w", temporary).await.unwrap();
    }
}
