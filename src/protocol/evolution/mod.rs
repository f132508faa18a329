//! Edits to a table's schema, partitioning, properties and features.
//!
//! An operation changes a [`ConfigurationEdit`] freely. [`ConfigurationEdit::finish`] is then the
//! one place that validates the result, assigns physical names and raises the protocol (`upgrade`).
//! `schema_merge` evolves the schema to take a write's columns.

mod schema_merge;
mod upgrade;

use uuid::Uuid;

pub use self::schema_merge::{record_type_changes, replace_void_with_string, type_change};
use super::actions::Metadata;
use super::features::ICEBERG_COMPAT_V2;
use super::iceberg;
use super::properties::{self, Properties};
use super::schema::{self, ColumnMappingMode, DataType, Field};
use super::table_config::TableConfiguration;
use super::time_zone::TimeZone;
use crate::error::{Context, Result, bail};

/// The columns that the change feed adds.
pub const CHANGE_COLUMNS: [&str; 3] = ["_change_type", "_commit_version", "_commit_timestamp"];

/// A table's configuration while it is being changed. Nothing is checked until [`Self::finish`].
pub struct ConfigurationEdit {
    /// The configuration being edited; `None` for a new table.
    base: Option<TableConfiguration>,
    pub metadata: Metadata,
    pub fields: Vec<Field>,
    /// Features wanted beyond those that the schema and properties imply.
    pub features: Vec<String>,
    time_zone: TimeZone,
}

impl ConfigurationEdit {
    /// Starts a table with a new id. `now` is in milliseconds since the epoch.
    pub fn new_table(fields: Vec<Field>, now: i64, time_zone: TimeZone) -> Self {
        let metadata = Metadata {
            id: Uuid::new_v4().to_string(),
            created_time: Some(now),
            ..Metadata::default()
        };
        Self {
            base: None,
            metadata,
            fields,
            features: Vec::new(),
            time_zone,
        }
    }

    /// Starts from an existing table's configuration.
    pub fn from_existing(base: &TableConfiguration) -> Self {
        Self {
            metadata: base.metadata.clone(),
            fields: base.fields.clone(),
            features: Vec::new(),
            base: Some(base.clone()),
            time_zone: base.time_zone,
        }
    }

    pub fn properties(&self) -> Properties<'_> {
        Properties(&self.metadata.configuration)
    }

    /// Sets a property for a user. `delta.feature.NAME` is not stored: it adds the feature to the
    /// protocol.
    pub fn set_property(&mut self, key: &str, value: &str) -> Result<()> {
        let key = properties::settable_key(key)?;
        if let Some(feature) = key.strip_prefix(properties::FEATURE_PREFIX) {
            if !["supported", "enabled"].contains(&value.to_ascii_lowercase().as_str()) {
                bail!(
                    InvalidInput,
                    "the property {key} can only be set to 'supported'"
                );
            }
            self.features.push(feature.to_owned());
            return Ok(());
        }
        self.unset_property(&key);
        // Some engines parse booleans and modes only in lower case.
        let is_keyword = ["true", "false", "name", "id", "none"]
            .iter()
            .any(|word| word.eq_ignore_ascii_case(value));
        let value = if is_keyword && key.starts_with("delta.") {
            value.to_ascii_lowercase()
        } else {
            value.to_owned()
        };
        self.metadata.configuration.insert(key, value);
        Ok(())
    }

    /// Removes a property, and returns whether it was set. Only `delta.` keys match ignoring case.
    pub fn unset_property(&mut self, key: &str) -> bool {
        let before = self.metadata.configuration.len();
        let ignores_case = key.to_ascii_lowercase().starts_with("delta.");
        self.metadata
            .configuration
            .retain(|name, _| name != key && !(ignores_case && name.eq_ignore_ascii_case(key)));
        self.metadata.configuration.len() < before
    }

    /// Replaces the partition columns, spelling each as the schema does.
    pub fn partition_by(&mut self, names: &[String]) -> Result<()> {
        self.metadata.partition_columns.clear();
        for name in names {
            let path = schema::resolve_name(&self.fields, name).context(|| "cannot partition")?;
            let [column] = path[..] else {
                bail!(InvalidInput, "cannot partition by the nested field {name}");
            };
            let field = &self.fields[column];
            if self.metadata.partition_columns.contains(&field.name) {
                bail!(InvalidInput, "the partition column `{name}` is named twice");
            }
            self.metadata.partition_columns.push(field.name.clone());
        }
        Ok(())
    }

    /// Validates the edit, and gives it the lowest protocol that it needs, which is never below the
    /// old one.
    pub fn finish(mut self) -> Result<TableConfiguration> {
        let config = self.build()?;
        iceberg::check_compatible(&config, self.base.as_ref(), &[])?;
        Ok(config)
    }

    fn build(&mut self) -> Result<TableConfiguration> {
        if self.base.is_none() {
            for field in &mut self.fields {
                replace_void_with_string(&mut field.data_type);
            }
        }
        schema::validate(&self.fields)?;
        self.properties().validate()?;
        self.check_partition_columns()?;
        self.check_reserved_names()?;
        self.check_identity_columns()?;
        self.check_stats_columns()?;
        self.check_row_tracking()?;
        self.assign_physical_names()?;
        schema::visit_fields_mut(&mut self.fields, &mut Field::rekey_collations);
        self.assign_row_tracking_columns();
        if let Some(base) = &self.base {
            for field in &mut self.fields {
                if field.metadata.contains_key(schema::CHAR_TYPE) && !base.fields.contains(field) {
                    field.redeclare_lengths();
                }
            }
        }
        let protocol = self.upgrade_protocol()?;
        protocol.check_partitioning(&self.metadata.partition_columns)?;
        // An unchanged schema keeps its text, with whatever another writer put there that we do not
        // parse.
        let schema_changed = self
            .base
            .as_ref()
            .is_none_or(|base| base.fields != self.fields);
        if !schema_changed {
            let config =
                TableConfiguration::new(protocol.clone(), self.metadata.clone(), self.time_zone)?;
            // Unless the text has inert metadata to which the new protocol would give effect.
            if config.fields == self.fields {
                return Ok(config);
            }
        }
        self.metadata.schema_string = Some(schema::serialize(&self.fields));
        TableConfiguration::new(protocol, self.metadata.clone(), self.time_zone)
    }

    /// Whether the result will be held to `icebergCompatV2`.
    fn is_iceberg_compatible(&self) -> bool {
        let has_feature = self
            .base
            .as_ref()
            .is_some_and(|base| base.protocol.supports(ICEBERG_COMPAT_V2));
        let adds_feature = self
            .features
            .iter()
            .any(|name| name.eq_ignore_ascii_case(ICEBERG_COMPAT_V2));
        (has_feature || adds_feature) && self.properties().is_enabled(properties::ICEBERG_COMPAT_V2)
    }

    fn check_partition_columns(&self) -> Result<()> {
        let partition_columns = &self.metadata.partition_columns;
        for field in &self.fields {
            if partition_columns.contains(&field.name) && !field.data_type.is_primitive() {
                bail!(
                    InvalidInput,
                    "cannot partition by `{}`, which is a {}",
                    field.name,
                    field.data_type
                );
            }
        }
        if partition_columns.len() >= self.fields.len() {
            bail!(
                InvalidInput,
                "a table needs at least one column that is not a partition column"
            );
        }
        Ok(())
    }

    fn check_reserved_names(&self) -> Result<()> {
        if !self.properties().is_enabled(properties::CHANGE_FEED) {
            return Ok(());
        }
        for name in CHANGE_COLUMNS {
            if schema::position(&self.fields, name).is_some() {
                bail!(
                    InvalidInput,
                    "the column name `{name}` is reserved in a table with a change data feed"
                );
            }
        }
        Ok(())
    }

    fn check_identity_columns(&self) -> Result<()> {
        for field in self.fields.iter().filter(|field| field.is_identity()) {
            if field.data_type != DataType::Long
                || field.metadata_i64(schema::IDENTITY_STEP) == Some(0)
            {
                bail!(
                    InvalidInput,
                    "the identity column `{}` must be a long, with a step other than 0",
                    field.name
                );
            }
        }
        Ok(())
    }

    fn check_stats_columns(&self) -> Result<()> {
        let listed = self
            .properties()
            .get(properties::STATS_COLUMNS)
            .unwrap_or("");
        for name in schema::split_unquoted(listed, ',').filter(|name| !name.is_empty()) {
            schema::resolve_name(&self.fields, name).context(|| properties::STATS_COLUMNS)?;
        }
        Ok(())
    }

    fn check_row_tracking(&self) -> Result<()> {
        if self.properties().is_enabled(properties::ROW_TRACKING)
            && self
                .properties()
                .is_enabled(properties::ROW_TRACKING_SUSPENDED)
        {
            bail!(
                InvalidInput,
                "row tracking cannot be both enabled and suspended"
            );
        }
        Ok(())
    }

    /// Under column mapping, gives an id and a physical name to each field that has none.
    fn assign_physical_names(&mut self) -> Result<()> {
        let mode = self.properties().column_mapping_mode()?;
        let old_mode = self.base.as_ref().map_or(mode, |base| base.mapping);
        let is_upgrade = old_mode == ColumnMappingMode::None && mode == ColumnMappingMode::Name;
        if old_mode != mode && !is_upgrade {
            bail!(
                InvalidInput,
                "{} can change only from none to name",
                properties::COLUMN_MAPPING_MODE
            );
        }
        if mode == ColumnMappingMode::None {
            return Ok(());
        }
        let mut max_id = self
            .properties()
            .number(properties::MAX_COLUMN_ID)?
            .unwrap_or(0);
        schema::visit_fields_mut(&mut self.fields, &mut |field| {
            max_id = max_id.max(field.metadata_i64(schema::COLUMN_ID).unwrap_or(0));
            max_id = max_id.max(field.max_nested_id().unwrap_or(0));
        });
        schema::visit_fields_mut(&mut self.fields, &mut |field| {
            let physical_name = if is_upgrade {
                // Files written before the upgrade use the logical names.
                field.name.clone()
            } else if field.metadata_str(schema::PHYSICAL_NAME).is_none() {
                format!("col-{}", Uuid::new_v4())
            } else {
                return;
            };
            max_id = max_id.saturating_add(1);
            let metadata = &mut field.metadata;
            metadata.insert(schema::COLUMN_ID.into(), max_id.into());
            metadata.insert(schema::PHYSICAL_NAME.into(), physical_name.into());
        });
        if self.is_iceberg_compatible() {
            schema::visit_fields_mut(&mut self.fields, &mut |field| {
                field.assign_nested_ids(&mut max_id);
            });
        }
        self.metadata
            .configuration
            .insert(properties::MAX_COLUMN_ID.into(), max_id.to_string());
        Ok(())
    }

    /// Under row tracking, names the materialised columns, unless they have names.
    fn assign_row_tracking_columns(&mut self) {
        if !self.properties().is_enabled(properties::ROW_TRACKING) {
            return;
        }
        for (key, prefix) in [
            (properties::ROW_ID_COLUMN, "_row-id-col-"),
            (
                properties::ROW_COMMIT_VERSION_COLUMN,
                "_row-commit-version-col-",
            ),
        ] {
            self.metadata
                .configuration
                .entry(key.into())
                .or_insert_with(|| format!("{prefix}{}", Uuid::new_v4()));
        }
    }
}
