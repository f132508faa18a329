//! Columns that data files hold and the schema does not.

use super::evolution::CHANGE_COLUMNS;
use super::schema::{DataType, Field};
use super::table_config::TableConfiguration;

/// What a scan calls the row id and the row commit version.
pub const ROW_TRACKING_COLUMNS: [&str; 2] = ["_row_id", "_row_commit_version"];

/// A row tracking or change data column. In memory these follow the table's own columns, in this
/// order.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum MetadataColumn {
    RowId,
    RowCommitVersion,
    ChangeType,
}

impl MetadataColumn {
    pub const ALL: [Self; 3] = [Self::RowId, Self::RowCommitVersion, Self::ChangeType];

    /// Its position, counting the table's columns first.
    pub fn position(self, config: &TableConfiguration) -> usize {
        config.fields.len() + self as usize
    }

    /// The positions of the row id and row commit version, if the table preserves them through
    /// rewrites.
    pub fn row_tracking_positions(config: &TableConfiguration) -> Vec<usize> {
        if config.row_tracking_columns().is_none() {
            return Vec::new();
        }
        vec![
            Self::RowId.position(config),
            Self::RowCommitVersion.position(config),
        ]
    }

    /// The table's column, or the metadata column, at `position`.
    pub fn field_at(config: &TableConfiguration, position: usize) -> Field {
        if let Some(field) = config.fields.get(position) {
            return field.clone();
        }
        let [row_id, row_commit_version] = config.row_tracking_columns().unwrap_or_default();
        let [change_type, ..] = CHANGE_COLUMNS;
        match Self::ALL.get(position - config.fields.len()) {
            Some(Self::RowId) => Field::new(row_id, DataType::Long),
            Some(Self::RowCommitVersion) => Field::new(row_commit_version, DataType::Long),
            Some(Self::ChangeType) | None => Field::new(change_type, DataType::String),
        }
    }
}
