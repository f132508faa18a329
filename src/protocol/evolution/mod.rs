//! Edits to a table's definition. [`ConfigurationEdit::finish`] is the one place that checks an edit and raises the protocol.

use serde_json::{Value, json};
use uuid::Uuid;

use super::actions::Metadata;
use super::features::{self, Protocol};
use super::properties::{self, Properties};
use super::schema::{self, ColumnMappingMode, DataType, Field};
use super::table_config::TableConfiguration;
use crate::error::{Context, Result, bail};

/// The columns that the change feed adds.
pub const CHANGE_COLUMNS: [&str; 3] = ["_change_type", "_commit_version", "_commit_timestamp"];

pub struct ConfigurationEdit {
    /// The definition being edited; `None` for a new table.
    base: Option<TableConfiguration>,
    pub metadata: Metadata,
    pub fields: Vec<Field>,
    /// Features wanted beyond those that the schema and properties imply.
    pub features: Vec<String>,
}

impl ConfigurationEdit {
    pub fn new_table(fields: Vec<Field>, now: i64) -> Self {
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
        }
    }

    pub fn edit(base: &TableConfiguration) -> Self {
        Self {
            metadata: base.metadata.clone(),
            fields: base.fields.clone(),
            features: Vec::new(),
            base: Some(base.clone()),
        }
    }

    pub fn properties(&self) -> Properties<'_> {
        Properties(&self.metadata.configuration)
    }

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
        let is_word = ["true", "false", "name", "id", "none"]
            .iter()
            .any(|word| word.eq_ignore_ascii_case(value));
        let value = if is_word && key.starts_with("delta.") {
            value.to_ascii_lowercase()
        } else {
            value.to_owned()
        };
        self.metadata.configuration.insert(key, value);
        Ok(())
    }

    /// Returns whether the property was set.
    pub fn unset_property(&mut self, key: &str) -> bool {
        let before = self.metadata.configuration.len();
        let ignores_case = key.to_ascii_lowercase().starts_with("delta.");
        self.metadata
            .configuration
            .retain(|name, _| name != key && !(ignores_case && name.eq_ignore_ascii_case(key)));
        self.metadata.configuration.len() < before
    }

    pub fn partition_by(&mut self, names: &[String]) -> Result<()> {
        self.metadata.partition_columns.clear();
        for name in names {
            let [at] = schema::resolve_name(&self.fields, name).context(|| "cannot partition")?[..]
            else {
                bail!(InvalidInput, "cannot partition by the nested field {name}");
            };
            let field = &self.fields[at];
            if self.metadata.partition_columns.contains(&field.name) {
                bail!(InvalidInput, "the partition column `{name}` is named twice");
            }
            self.metadata.partition_columns.push(field.name.clone());
        }
        Ok(())
    }

    /// Adds the columns and nested fields of `incoming` that the table lacks, and widens types where that is enabled.
    pub fn merge_schema(&mut self, incoming: &[Field]) {
        let widen = self.properties().is_on(properties::TYPE_WIDENING);
        // A wider input can change what an expression gives. A false match only makes the write convert its values.
        let mut expressions: Vec<_> = self
            .properties()
            .constraints()
            .map(|(_, sql)| sql.to_owned())
            .collect();
        schema::visit_fields_mut(&mut self.fields, &mut |field| {
            expressions.extend(
                [schema::GENERATION, schema::INVARIANTS]
                    .iter()
                    .filter_map(|key| Some(field.text(key)?.to_owned())),
            );
        });
        let (expressions, mut fixed) = (
            expressions.join(" ").to_lowercase(),
            self.metadata.partition_columns.clone(),
        );
        let is_bound = |it: &&Field| {
            it.is_identity()
                || it.text(schema::GENERATION).is_some()
                || mentions(&expressions, &it.name.to_lowercase())
        };
        fixed.extend(
            self.fields
                .iter()
                .filter(is_bound)
                .map(|field| field.name.clone()),
        );
        merge_fields(&mut self.fields, incoming, &|name| {
            widen && !fixed.iter().any(|it| it == name)
        });
    }

    pub fn finish(mut self) -> Result<TableConfiguration> {
        if self.base.is_none() {
            self.fields
                .iter_mut()
                .for_each(|field| settle_void(&mut field.data_type));
        }
        schema::validate(&self.fields)?;
        self.properties().validate()?;
        self.check_columns()?;
        self.assign_physical_names()?;
        if self.properties().is_on(properties::ROW_TRACKING) {
            for (key, prefix) in [
                (properties::ROW_ID_COLUMN, "id"),
                (properties::ROW_VERSION_COLUMN, "commit-version"),
            ] {
                let fresh = || format!("_row-{prefix}-col-{}", Uuid::new_v4());
                self.metadata
                    .configuration
                    .entry(key.into())
                    .or_insert_with(fresh);
            }
        }
        let protocol = self.protocol()?;
        protocol.check_partitioning(&self.metadata.partition_columns)?;
        if self
            .base
            .as_ref()
            .is_none_or(|base| base.fields != self.fields)
        {
            self.metadata.schema_string = Some(schema::serialize(&self.fields));
        }
        TableConfiguration::new(protocol, self.metadata)
    }

    fn check_columns(&self) -> Result<()> {
        let partitions = &self.metadata.partition_columns;
        for field in self
            .fields
            .iter()
            .filter(|field| partitions.contains(&field.name))
        {
            if !field.data_type.is_primitive() {
                bail!(
                    InvalidInput,
                    "cannot partition by `{}`, which is a {}",
                    field.name,
                    field.data_type
                );
            }
        }
        if partitions.len() >= self.fields.len() {
            bail!(
                InvalidInput,
                "a table needs at least one column that is not a partition column"
            );
        }
        let reserved = CHANGE_COLUMNS
            .iter()
            .find(|name| schema::position(&self.fields, name).is_some());
        if let Some(name) = reserved.filter(|_| self.properties().is_on(properties::CHANGE_FEED)) {
            bail!(
                InvalidInput,
                "the column name `{name}` is reserved in a table with a change data feed"
            );
        }
        for field in self.fields.iter().filter(|field| field.is_identity()) {
            if field.data_type != DataType::Long || field.number(schema::IDENTITY_STEP) == Some(0) {
                bail!(
                    InvalidInput,
                    "the identity column `{}` must be a long, with a step other than 0",
                    field.name
                );
            }
        }
        let listed = self
            .properties()
            .get(properties::STATS_COLUMNS)
            .unwrap_or("");
        for name in schema::split_unquoted(listed, ',').filter(|name| !name.is_empty()) {
            schema::resolve_name(&self.fields, name).context(|| properties::STATS_COLUMNS)?;
        }
        if self.properties().is_on(properties::ROW_TRACKING)
            && self.properties().is_on(properties::ROW_TRACKING_SUSPENDED)
        {
            bail!(
                InvalidInput,
                "row tracking cannot be both enabled and suspended"
            );
        }
        Ok(())
    }

    fn assign_physical_names(&mut self) -> Result<()> {
        let mapping = self.properties().mapping()?;
        let before = self.base.as_ref().map_or(mapping, |base| base.mapping);
        let upgrading = (before, mapping) == (ColumnMappingMode::None, ColumnMappingMode::Name);
        if before != mapping && !upgrading {
            bail!(
                InvalidInput,
                "{} can change only from none to name",
                properties::MAPPING_MODE
            );
        }
        if mapping == ColumnMappingMode::None {
            return Ok(());
        }
        let mut last_id = self
            .properties()
            .number(properties::MAX_COLUMN_ID)?
            .unwrap_or(0);
        schema::visit_fields_mut(&mut self.fields, &mut |field| {
            last_id = last_id.max(field.number(schema::COLUMN_ID).unwrap_or(0));
        });
        schema::visit_fields_mut(&mut self.fields, &mut |field| {
            if upgrading || field.text(schema::PHYSICAL_NAME).is_none() {
                last_id = last_id.saturating_add(1);
                // Files written before the upgrade use the logical names.
                let name = if upgrading {
                    field.name.clone()
                } else {
                    format!("col-{}", Uuid::new_v4())
                };
                field
                    .metadata
                    .insert(schema::COLUMN_ID.into(), last_id.into());
                field
                    .metadata
                    .insert(schema::PHYSICAL_NAME.into(), name.into());
            }
        });
        self.metadata
            .configuration
            .insert(properties::MAX_COLUMN_ID.into(), last_id.to_string());
        Ok(())
    }

    fn protocol(&mut self) -> Result<Protocol> {
        let floor = [properties::MIN_READER, properties::MIN_WRITER]
            .map(|key| self.properties().number(key));
        self.metadata
            .configuration
            .retain(|key, _| key != properties::MIN_READER && key != properties::MIN_WRITER);
        let mut wanted = required_features(&self.fields, self.properties())?;
        wanted.extend(self.features.iter().map(String::as_str));
        let mut protocol = match &self.base {
            Some(base) => base.protocol.clone(),
            None => Protocol::lowest(&wanted)?,
        };
        wanted
            .iter()
            .try_for_each(|feature| protocol.add(feature))?;
        let [reader, writer] = floor;
        let (reader, writer) = (reader?.unwrap_or(1), writer?.unwrap_or(1));
        if !(1..=3).contains(&reader) || !(1..=7).contains(&writer) {
            bail!(
                Unsupported,
                "protocol versions run from 1 to 3 for readers and from 1 to 7 for writers"
            );
        }
        let legacy = [
            features::INVARIANTS,
            features::CHECK_CONSTRAINTS,
            features::CHANGE_DATA_FEED,
        ];
        let legacy = legacy
            .into_iter()
            .chain([features::COLUMN_MAPPING, features::IDENTITY_COLUMNS]);
        for (feature, _) in legacy
            .zip(2..)
            .filter(|(_, version)| writer < 7 && *version <= writer)
        {
            protocol.add(feature)?;
        }
        match (reader, writer) {
            (3, _) => protocol.list_reader_features(),
            (2, _) => protocol.add(features::COLUMN_MAPPING)?,
            _ => {}
        }
        if writer == 7 {
            protocol.list_features();
        }
        Ok(protocol)
    }
}

/// The features that a schema and properties put to use.
fn required_features(fields: &[Field], properties: Properties<'_>) -> Result<Vec<&'static str>> {
    let has_key = |key: &str| schema::any_field(fields, &|field| field.metadata.contains_key(key));
    let has_type = |wanted: DataType| {
        fields
            .iter()
            .any(|field| field.data_type.any(&|inner| *inner == wanted))
    };
    let uses = [
        (
            features::APPEND_ONLY,
            properties.is_on(properties::APPEND_ONLY),
        ),
        (
            features::INVARIANTS,
            has_key(schema::INVARIANTS) || schema::any_field(fields, &|field| !field.nullable),
        ),
        (
            features::CHECK_CONSTRAINTS,
            properties.constraints().next().is_some(),
        ),
        (
            features::CHANGE_DATA_FEED,
            properties.is_on(properties::CHANGE_FEED),
        ),
        (features::GENERATED_COLUMNS, has_key(schema::GENERATION)),
        (
            features::COLUMN_MAPPING,
            properties.mapping()? != ColumnMappingMode::None,
        ),
        (
            features::IDENTITY_COLUMNS,
            fields.iter().any(Field::is_identity),
        ),
        (features::COLUMN_DEFAULTS, has_key(schema::DEFAULT)),
        (
            features::DELETION_VECTORS,
            properties.is_on(properties::DELETION_VECTORS),
        ),
        (
            features::ROW_TRACKING,
            properties.is_on(properties::ROW_TRACKING),
        ),
        (features::TIMESTAMP_NTZ, has_type(DataType::TimestampNtz)),
        (features::V2_CHECKPOINT, properties.v2_checkpoints()?),
        (
            features::IN_COMMIT_TIMESTAMP,
            properties.is_on(properties::IN_COMMIT_TIMESTAMPS),
        ),
        (
            features::TYPE_WIDENING,
            properties.is_on(properties::TYPE_WIDENING) || has_key(schema::TYPE_CHANGES),
        ),
        (features::VARIANT_TYPE, has_type(DataType::Variant)),
        (
            features::VARIANT_SHREDDING,
            properties.is_on(properties::VARIANT_SHREDDING),
        ),
    ];
    Ok(uses
        .into_iter()
        .filter_map(|(feature, used)| used.then_some(feature))
        .collect())
}

/// Whether `name` stands in `text` as a whole word.
fn mentions(text: &str, name: &str) -> bool {
    let is_part = |c: char| c.is_alphanumeric() || c == '_';
    text.match_indices(name).any(|(at, _)| {
        !text[..at].ends_with(is_part) && !text[at + name.len()..].starts_with(is_part)
    })
}

/// A new column that has held only nulls becomes a string: most engines cannot read a void column.
pub fn settle_void(data_type: &mut DataType) {
    match data_type {
        DataType::Void => *data_type = DataType::String,
        DataType::Array { element, .. } => settle_void(element),
        DataType::Map { key, value, .. } => [key, value]
            .into_iter()
            .for_each(|inner| settle_void(inner)),
        DataType::Struct(fields) => fields
            .iter_mut()
            .for_each(|field| settle_void(&mut field.data_type)),
        _ => {}
    }
}

fn merge_fields(fields: &mut Vec<Field>, incoming: &[Field], may_widen: &dyn Fn(&str) -> bool) {
    for new in incoming {
        let Some(at) = schema::position(fields, &new.name) else {
            let mut added = Field::new(&new.name, new.data_type.clone());
            settle_void(&mut added.data_type);
            fields.push(added);
            continue;
        };
        let field = &mut fields[at];
        let mut changes = Vec::new();
        merge_type(
            &mut field.data_type,
            &new.data_type,
            may_widen(&field.name),
            "",
            &mut changes,
        );
        record_type_changes(field, changes);
    }
}

/// Other differences in type are left for the write to convert or refuse, value by value.
fn merge_type(
    current: &mut DataType,
    new: &DataType,
    widen: bool,
    path: &str,
    changes: &mut Vec<Value>,
) {
    let below = |step: &str| {
        if path.is_empty() {
            step.to_owned()
        } else {
            format!("{path}.{step}")
        }
    };
    match (current, new) {
        (DataType::Struct(fields), DataType::Struct(incoming)) => {
            merge_fields(fields, incoming, &|_| widen)
        }
        (DataType::Array { element, .. }, DataType::Array { element: new, .. }) => {
            merge_type(element, new, widen, &below("element"), changes);
        }
        (
            DataType::Map { key, value, .. },
            DataType::Map {
                key: new_key,
                value: new_value,
                ..
            },
        ) => {
            merge_type(key, new_key, widen, &below("key"), changes);
            merge_type(value, new_value, widen, &below("value"), changes);
        }
        (current, new) if widen && current.widens_to(new) => {
            changes.push(type_change(current, new, path));
            *current = new.clone();
        }
        _ => {}
    }
}

pub fn type_change(from: &DataType, to: &DataType, path: &str) -> Value {
    let mut change = json!({"fromType": from.to_string(), "toType": to.to_string()});
    if !path.is_empty() {
        change["fieldPath"] = path.into();
    }
    change
}

pub fn record_type_changes(field: &mut Field, changes: Vec<Value>) {
    if !changes.is_empty() {
        let earlier = field
            .metadata
            .get(schema::TYPE_CHANGES)
            .and_then(Value::as_array)
            .into_iter()
            .flatten()
            .cloned();
        field.metadata.insert(
            schema::TYPE_CHANGES.into(),
            earlier.chain(changes).collect(),
        );
    }
}
