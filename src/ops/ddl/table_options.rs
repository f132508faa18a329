//! What a new or replaced table is made with, besides its columns.

use std::sync::Arc;

use super::clustering::cluster_by;
use crate::error::Result;
use crate::expr::portable::definitions::{respell_column, respell_property};
use crate::protocol::evolution::ConfigurationEdit;
use crate::protocol::schema::{self, ColumnPath, Field};
use crate::protocol::table_config::TableConfiguration;
use crate::storage::settings::HandleSettings;

/// A table's configuration with its clustering columns, which the log keeps apart, in a metadata
/// domain.
pub struct TableDefinition {
    pub config: Arc<TableConfiguration>,
    pub clustering: Vec<ColumnPath>,
}

/// The options of CREATE TABLE. `None` means that the caller did not say.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct TableOptions {
    pub comment: Option<String>,
    pub partition_by: Option<Vec<String>>,
    pub cluster_by: Option<Vec<String>>,
    pub properties: Vec<(String, String)>,
    /// Columns that replace the inferred ones of the same names, or are added after them.
    pub declared: Vec<Field>,
}

impl TableOptions {
    /// With the handle's default properties, which these options' own overrule.
    pub fn with_defaults(&self, settings: &HandleSettings) -> Self {
        let defaults = settings.default_properties.clone().into_iter();
        Self {
            properties: defaults.chain(self.properties.iter().cloned()).collect(),
            ..self.clone()
        }
    }

    /// Adds the options to `edit`, and finishes it.
    pub fn apply(&self, mut edit: ConfigurationEdit) -> Result<TableDefinition> {
        for field in &self.declared {
            match schema::position(&edit.fields, &field.name) {
                Some(index) => edit.fields[index] = field.clone(),
                None => edit.fields.push(field.clone()),
            }
        }
        for column in 0..edit.fields.len() {
            if schema::position(&self.declared, &edit.fields[column].name).is_some() {
                respell_column(&mut edit.fields, column);
            }
        }
        if let Some(comment) = &self.comment {
            edit.metadata.description = Some(comment.clone());
        }
        for (key, value) in &self.properties {
            edit.set_property(key, &respell_property(key, value, &edit.fields))?;
        }
        if let Some(names) = &self.partition_by {
            edit.partition_by(names)?;
        }
        let clustering = match &self.cluster_by {
            Some(names) => cluster_by(&mut edit, names)?,
            None => Vec::new(),
        };
        Ok(TableDefinition {
            config: Arc::new(edit.finish()?),
            clustering,
        })
    }
}

/// The setters of a builder whose field `table` is a [`TableOptions`].
macro_rules! table_options {
    () => {
        /// Partitions a new table by these columns.
        pub fn partition_by(
            mut self,
            columns: impl IntoIterator<Item = impl Into<String>>,
        ) -> Self {
            self.table.partition_by = Some(into_strings(columns));
            self
        }

        /// Makes a new table a clustered one, which OPTIMIZE orders by these columns.
        pub fn cluster_by(mut self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
            self.table.cluster_by = Some(into_strings(columns));
            self
        }

        /// Sets a property of a new table. The protocol rises to what the properties need, and no
        /// higher.
        pub fn property(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
            self.table.properties.push((key.into(), value.into()));
            self
        }
    };
}
pub(crate) use table_options;
