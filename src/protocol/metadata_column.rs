//! Columns that data files hold and the schema does not.

use super::evolution::CHANGE_COLUMNS;
use super::schema::{DataType, Field};
use super::table_config::TableConfiguration;

/// Columns that files hold and the schema does not. In memory they follow the table's own.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum MetadataColumn {
    RowId,
    RowVersion,
    ChangeType,
}

impl MetadataColumn {
    pub const ALL: [Self; 3] = [Self::RowId, Self::RowVersion, Self::ChangeType];

    pub fn position(self, table: &TableConfiguration) -> usize {
        table.fields.len() + self as usize
    }

    /// The row tracking columns, if the table keeps rows' ids through rewrites.
    pub fn tracking(table: &TableConfiguration) -> Vec<usize> {
        table
            .row_tracking_columns()
            .iter()
            .flat_map(|_| [Self::RowId, Self::RowVersion])
            .map(|it| it.position(table))
            .collect()
    }

    /// The table's column, or the hidden one, at `position`.
    pub fn field_at(table: &TableConfiguration, position: usize) -> Field {
        match position.checked_sub(table.fields.len()) {
            None => table.fields[position].clone(),
            Some(at @ (0 | 1)) => Field::new(
                table.row_tracking_columns().unwrap_or_default()[at],
                DataType::Long,
            ),
            Some(_) => Field::new(CHANGE_COLUMNS[0], DataType::String),
        }
    }
}
