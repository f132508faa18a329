//! The table definition that a write leaves behind: the current one, a merged or replaced schema,
//! or a new table.

use arrow::datatypes::Schema;

use super::{SchemaMode, WriteOptions};
use crate::error::{Result, bail};
use crate::expr::foreign::TargetColumns;
use crate::expr::portable::definitions::respell_property;
use crate::ops::ddl::table_options::{TableDefinition, TableOptions};
use crate::ops::dml::schema_merge::merge_schema;
use crate::protocol::evolution::{ConfigurationEdit, replace_void_with_string};
use crate::protocol::properties::{CONSTRAINT_PREFIX, STATS_COLUMNS};
use crate::protocol::schema::{self, ColumnPath, Field};
use crate::protocol::table_config::TableConfiguration;
use crate::snapshot::Snapshot;
use crate::storage::Storage;

/// The definition after writing `input` to `snapshot`, or to a new table if that is `None`.
pub fn target_definition(
    snapshot: Option<&Snapshot>,
    input: &Schema,
    write_options: &WriteOptions,
    table_options: &TableOptions,
    storage: &Storage,
) -> Result<TableDefinition> {
    let Some(snapshot) = snapshot else {
        let zone = storage.settings.time_zone;
        let edit = ConfigurationEdit::new_table(input_fields(input)?, storage.now(), zone);
        return table_options.with_defaults(&storage.settings).apply(edit);
    };
    let current = snapshot.config();
    current.check_writable()?;
    if write_options.creation.is_some() {
        return replace_table(current, input_fields(input)?, table_options);
    }
    check_properties(current, table_options)?;
    let config = match write_options.schema_mode {
        SchemaMode::Enforce => current.clone(),
        SchemaMode::Merge => {
            let target = TargetColumns::of_table(&current.fields);
            merge_schema(current, &target.delta_fields(input.fields())?)?
        }
        SchemaMode::Overwrite => {
            return overwrite_schema(snapshot, input_fields(input)?, table_options);
        }
    };

    let clustering = snapshot.clustering();
    if let Some(requested) = &table_options.partition_by {
        let columns = config.partition_columns.iter();
        let actual: Vec<ColumnPath> = columns.map(|&column| vec![column]).collect();
        check_layout(&config.fields, "partitioned", requested, &actual)?;
    }
    if let Some(requested) = &table_options.cluster_by {
        check_layout(&config.fields, "clustered", requested, &clustering)?;
    }
    Ok(TableDefinition { config, clustering })
}

fn input_fields(input: &Schema) -> Result<Vec<Field>> {
    TargetColumns::default().delta_fields(input.fields())
}

/// A script may repeat the properties that it created the table with, but a write does not change
/// them.
fn check_properties(current: &TableConfiguration, options: &TableOptions) -> Result<()> {
    for (key, value) in &options.properties {
        if current.properties().get(key) == Some(value.as_str()) {
            continue;
        }
        let mut edit = ConfigurationEdit::from_existing(current);
        edit.set_property(key, &respell_property(key, value, &current.fields))?;
        let edited = edit.finish()?;
        if edited.metadata.configuration != current.metadata.configuration
            || edited.protocol != current.protocol
        {
            bail!(
                InvalidInput,
                "the table exists, and does not have {key}={value}; \
                 change its properties with alter"
            );
        }
    }
    Ok(())
}

/// Likewise for the partition or clustering columns. `layout` is the word for the message.
fn check_layout(
    fields: &[Field],
    layout: &str,
    requested: &[String],
    actual: &[ColumnPath],
) -> Result<()> {
    let requested_paths = requested
        .iter()
        .map(|name| schema::resolve_name(fields, name))
        .collect::<Result<Vec<_>>>()?;
    if requested_paths == actual {
        return Ok(());
    }
    let actual_names: Vec<_> = actual
        .iter()
        .map(|path| schema::display_path(fields, path))
        .collect();
    bail!(
        InvalidInput,
        "the table is {layout} by ({}), not ({}); \
         that changes only in an overwrite that replaces the schema",
        actual_names.join(", "),
        requested.join(", ")
    )
}

/// The partitioning or clustering stays, unless the write gives either or drops one of its columns.
fn overwrite_schema(
    snapshot: &Snapshot,
    incoming: Vec<Field>,
    options: &TableOptions,
) -> Result<TableDefinition> {
    let current = snapshot.config();
    let mut edit = ConfigurationEdit::from_existing(current);
    edit.fields = incoming
        .into_iter()
        .map(|field| keep_if_unchanged(field, &current.fields))
        .collect();

    let mut layout = TableOptions::default();
    if options.partition_by.is_none() && options.cluster_by.is_none() {
        let partition_columns = snapshot.partition_columns().to_vec();
        layout.partition_by = Some(all_or_none(partition_columns, &edit.fields));
        layout.cluster_by = Some(all_or_none(snapshot.clustering_columns(), &edit.fields));
    } else {
        layout.partition_by = Some(options.partition_by.clone().unwrap_or_default());
        layout.cluster_by = Some(options.cluster_by.clone().unwrap_or_default());
    }
    layout.apply(edit)
}

/// A column that keeps its name and type keeps everything else too: NOT NULL, comments,
/// expressions, indexes. Its name takes the incoming case.
fn keep_if_unchanged(mut incoming: Field, current: &[Field]) -> Field {
    replace_void_with_string(&mut incoming.data_type);
    if let Some(index) = schema::position(current, &incoming.name)
        && !current[index].has_interval()
        && current[index].data_type.to_arrow() == incoming.data_type.to_arrow()
    {
        return Field {
            name: incoming.name,
            ..current[index].clone()
        };
    }
    incoming
}

/// `names` if `fields` has all of them, and otherwise no names.
fn all_or_none(names: Vec<String>, fields: &[Field]) -> Vec<String> {
    let all_exist = names
        .iter()
        .all(|name| schema::resolve_name(fields, name).is_ok());
    if all_exist { names } else { Vec::new() }
}

/// CREATE OR REPLACE: the old columns, comment, constraints and layout go. The protocol and other
/// properties stay.
fn replace_table(
    current: &TableConfiguration,
    mut incoming: Vec<Field>,
    options: &TableOptions,
) -> Result<TableDefinition> {
    for field in &mut incoming {
        replace_void_with_string(&mut field.data_type);
    }
    let mut edit = ConfigurationEdit::from_existing(current);
    // Declared columns are added by the options, in their own order.
    edit.fields = if options.declared.is_empty() {
        incoming
    } else {
        Vec::new()
    };
    edit.metadata.description = None;
    edit.metadata
        .configuration
        .retain(|key, _| !key.starts_with(CONSTRAINT_PREFIX) && key != STATS_COLUMNS);
    let options = TableOptions {
        partition_by: Some(options.partition_by.clone().unwrap_or_default()),
        ..options.clone()
    };
    options.apply(edit)
}
