//! Stores new generated columns, defaults and constraints in terms that Spark accepts, and warns of
//! those that have no such form.

use super::{DefinitionKind, to_portable};
use crate::error::{Warning, warning};
use crate::protocol::properties::CONSTRAINT_PREFIX;
use crate::protocol::schema::{self, Field};
use crate::protocol::table_config::TableConfiguration;

/// The metadata keys that hold an expression for the column at this position.
fn expression_keys(column: usize) -> [(&'static str, DefinitionKind); 2] {
    [
        (
            schema::GENERATION_EXPRESSION,
            DefinitionKind::Generated(column),
        ),
        (schema::CURRENT_DEFAULT, DefinitionKind::Default(column)),
    ]
}

/// Respells the expressions of a column that is being defined.
pub fn respell_column(fields: &mut [Field], column: usize) {
    for (key, kind) in expression_keys(column) {
        if let Some(sql) = fields[column].metadata_str(key) {
            let portable = to_portable(sql, kind, fields);
            fields[column]
                .metadata
                .insert(key.into(), portable.sql.into());
        }
    }
}

/// The value to store for a property that is being set. Only that of a constraint may differ.
pub fn respell_property(key: &str, value: &str, fields: &[Field]) -> String {
    if key.to_ascii_lowercase().starts_with(CONSTRAINT_PREFIX) {
        to_portable(value, DefinitionKind::Constraint, fields).sql
    } else {
        value.to_owned()
    }
}

/// A warning for each column expression that is new since `previous`, and that Spark rejects.
pub fn portability_warnings(
    config: &TableConfiguration,
    previous: Option<&TableConfiguration>,
) -> Vec<Warning> {
    let previous_fields = previous.map_or(&[][..], |previous| &previous.fields);
    let mut warnings = Vec::new();
    for (column, field) in config.fields.iter().enumerate() {
        for (key, kind) in expression_keys(column) {
            if let Some(sql) = field.metadata_str(key)
                && !previous_fields
                    .iter()
                    .any(|old| old.metadata_str(key) == Some(sql))
                && let Some(obstacle) = to_portable(sql, kind, &config.fields).obstacle
            {
                warnings.push(warning!(
                    Compatibility,
                    "Spark can read this table, but may refuse to change it: \
                     in the definition of `{}`, it does not accept {obstacle}",
                    field.name
                ));
            }
        }
    }
    warnings
}
