//! Checks the columns that a table is clustered or Z-ordered by.

use crate::error::{Result, bail};
use crate::protocol::evolution::ConfigurationEdit;
use crate::protocol::features;
use crate::protocol::schema::{self, ColumnPath, Field};

/// Spark's limit.
const MAX_CLUSTERING_COLUMNS: usize = 4;

/// Resolves clustering columns, and adds the table feature to `edit` if there are any.
pub fn cluster_by(edit: &mut ConfigurationEdit, names: &[String]) -> Result<Vec<ColumnPath>> {
    if names.is_empty() {
        return Ok(Vec::new());
    }
    if !edit.metadata.partition_columns.is_empty() {
        bail!(
            InvalidInput,
            "a table cannot be both partitioned and clustered"
        );
    }
    if names.len() > MAX_CLUSTERING_COLUMNS {
        bail!(
            InvalidInput,
            "a table can be clustered by at most {MAX_CLUSTERING_COLUMNS} columns"
        );
    }
    edit.features.push(features::CLUSTERING.into());
    ordering_columns(&edit.fields, names)
}

/// Resolves columns to order rows by. They must be distinct, and of types that have statistics.
pub fn ordering_columns(fields: &[Field], names: &[String]) -> Result<Vec<ColumnPath>> {
    let mut columns = Vec::new();
    for name in names {
        let path = schema::resolve_name(fields, name)?;
        let data_type = &schema::field_at(fields, &path).data_type;
        if !data_type.has_bounds() {
            bail!(
                InvalidInput,
                "cannot order by {name}: a {data_type} has no minimum and maximum statistics"
            );
        }
        if columns.contains(&path) {
            bail!(InvalidInput, "the column {name} is named twice");
        }
        columns.push(path);
    }
    Ok(columns)
}
