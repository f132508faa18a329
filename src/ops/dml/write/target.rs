//! The definition that a write leaves a table with.

use std::sync::Arc;

use arrow::datatypes::Schema;

use super::{SaveMode, SchemaMode, WriteOptions};
use crate::error::{Result, bail};
use crate::ops::ddl::create::TableOptions;
use crate::protocol::arrow_types::from_arrow;
use crate::protocol::evolution::{ConfigurationEdit, settle_void};
use crate::protocol::table_config::TableConfiguration;

use crate::protocol::properties::{CONSTRAINT_PREFIX, STATS_COLUMNS};
use crate::protocol::schema::{self, ColumnPath, Field};
use crate::snapshot::Snapshot;

pub struct Target {
    pub table: Arc<TableConfiguration>,
    pub clustering: Vec<ColumnPath>,
}

pub fn check_options(options: &WriteOptions) -> Result<()> {
    if options.replace_where.is_some() && options.mode != SaveMode::Overwrite {
        bail!(
            InvalidInput,
            "replace-where goes only with the overwrite mode"
        );
    }
    if options.schema_mode == SchemaMode::Overwrite
        && (options.mode != SaveMode::Overwrite || options.replace_where.is_some())
    {
        bail!(
            InvalidInput,
            "the schema can be overwritten only together with all of the table's rows"
        );
    }
    Ok(())
}

pub fn target(
    read: Option<&Snapshot>,
    input: &Schema,
    write: &WriteOptions,
    options: &TableOptions,
    now: i64,
) -> Result<Target> {
    let incoming = || from_arrow(input.fields(), false);
    let Some(snapshot) = read else {
        let (table, clustering) = options.finish(ConfigurationEdit::new_table(incoming()?, now))?;
        return Ok(Target { table, clustering });
    };
    let current = snapshot.config();
    current.check_writable()?;
    if write.creation.is_some() {
        return redefined(current, incoming()?, options);
    }
    check_properties(current, options)?;
    let table = match write.schema_mode {
        SchemaMode::Overwrite => return replaced(snapshot, incoming()?, options),
        SchemaMode::Merge => {
            let mut draft = ConfigurationEdit::edit(current);
            draft.merge_schema(&incoming()?);
            if draft.fields == current.fields {
                current.clone()
            } else {
                Arc::new(draft.finish()?)
            }
        }
        SchemaMode::Enforce => current.clone(),
    };
    let clustering = snapshot.clustering();
    let partitions: Vec<_> = table.partition_columns.iter().map(|&at| vec![at]).collect();
    for (asked, actual, what) in [
        (&options.partition_by, &partitions, "partitioned"),
        (&options.cluster_by, &clustering, "clustered"),
    ] {
        let Some(asked) = asked else { continue };
        if asked
            .iter()
            .map(|name| schema::resolve_name(&table.fields, name))
            .collect::<Result<Vec<_>>>()?
            != *actual
        {
            let names: Vec<_> = actual
                .iter()
                .map(|path| schema::display_path(&table.fields, path))
                .collect();
            let (is, asked) = (names.join(", "), asked.join(", "));
            bail!(
                InvalidInput,
                "the table is {what} by ({is}), not ({asked}); that changes only in an overwrite that replaces the schema"
            );
        }
    }
    Ok(Target { table, clustering })
}

/// A script may repeat the properties that it created the table with, but a write does not change them.
fn check_properties(current: &TableConfiguration, options: &TableOptions) -> Result<()> {
    for (key, value) in &options.properties {
        let mut draft = ConfigurationEdit::edit(current);
        draft.set_property(key, value)?;
        let after = draft.finish()?;
        if (&after.metadata.configuration, &after.protocol)
            != (&current.metadata.configuration, &current.protocol)
        {
            bail!(
                InvalidInput,
                "the table exists, and does not have {key}={value}; change its properties with alter"
            );
        }
    }
    Ok(())
}

/// A column that keeps its name and type keeps everything else too: NOT NULL, comments, expressions, indexes.
fn replaced(snapshot: &Snapshot, incoming: Vec<Field>, options: &TableOptions) -> Result<Target> {
    let current = snapshot.config();
    let keep = |mut new: Field| {
        settle_void(&mut new.data_type);
        let old = schema::position(&current.fields, &new.name).map(|at| &current.fields[at]);
        old.filter(|old| old.data_type.to_arrow() == new.data_type.to_arrow())
            .cloned()
            .unwrap_or(new)
    };
    let mut draft = ConfigurationEdit::edit(current);
    draft.fields = incoming.into_iter().map(keep).collect();
    let surviving = |names: Vec<String>| {
        if names
            .iter()
            .all(|name| schema::resolve_name(&draft.fields, name).is_ok())
        {
            names
        } else {
            Vec::new()
        }
    };
    let (partitions, clusters) = match (&options.partition_by, &options.cluster_by) {
        (None, None) => (
            surviving(snapshot.partition_columns().to_vec()),
            surviving(snapshot.clustering_columns()),
        ),
        (partitions, clusters) => (
            partitions.clone().unwrap_or_default(),
            clusters.clone().unwrap_or_default(),
        ),
    };
    finish(
        draft,
        &TableOptions {
            partition_by: Some(partitions),
            cluster_by: Some(clusters),
            ..TableOptions::default()
        },
    )
}

/// CREATE OR REPLACE: the old columns, constraints and layout go. The protocol and other properties stay.
fn redefined(
    current: &TableConfiguration,
    mut incoming: Vec<Field>,
    options: &TableOptions,
) -> Result<Target> {
    let mut draft = ConfigurationEdit::edit(current);
    incoming
        .iter_mut()
        .for_each(|field| settle_void(&mut field.data_type));
    draft.fields = if options.declared.is_empty() {
        incoming
    } else {
        Vec::new()
    };
    draft.metadata.description = None;
    draft
        .metadata
        .configuration
        .retain(|key, _| !key.starts_with(CONSTRAINT_PREFIX) && key != STATS_COLUMNS);
    finish(
        draft,
        &TableOptions {
            partition_by: options.partition_by.clone().or(Some(Vec::new())),
            ..options.clone()
        },
    )
}

fn finish(draft: ConfigurationEdit, options: &TableOptions) -> Result<Target> {
    options
        .finish(draft)
        .map(|(table, clustering)| Target { table, clustering })
}
