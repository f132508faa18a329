//! Schema evolution, as a write and a merge both do it.

use std::sync::Arc;

use crate::error::Result;
use crate::protocol::evolution::ConfigurationEdit;
use crate::protocol::schema::Field;
use crate::protocol::table_config::TableConfiguration;

/// `current` with the columns and nested fields of `incoming` that it lacks; the same `Arc` if
/// there are none.
pub fn merge_schema(
    current: &Arc<TableConfiguration>,
    incoming: &[Field],
) -> Result<Arc<TableConfiguration>> {
    let mut edit = ConfigurationEdit::from_existing(current);
    edit.merge_schema(incoming);
    if edit.fields == current.fields {
        return Ok(current.clone());
    }
    Ok(Arc::new(edit.finish()?))
}
