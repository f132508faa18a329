//! Column metadata that has no effect, because the table lacks its feature.
//!
//! Spark copies a column's metadata into any table that is made from it. No writer of that table is
//! bound by it, so its rows need not agree with it.

use super::Field;
use crate::protocol::features::{self, Protocol};

/// Each key, and the feature that gives it effect.
const GATED_KEYS: [(&str, &str); 8] = [
    (super::GENERATION_EXPRESSION, features::GENERATED_COLUMNS),
    (super::INVARIANTS, features::INVARIANTS),
    (super::CURRENT_DEFAULT, features::COLUMN_DEFAULTS),
    (super::TYPE_CHANGES, features::TYPE_WIDENING),
    (super::IDENTITY_START, features::IDENTITY_COLUMNS),
    (super::IDENTITY_STEP, features::IDENTITY_COLUMNS),
    (super::IDENTITY_HIGH_WATER_MARK, features::IDENTITY_COLUMNS),
    (
        super::IDENTITY_ALLOW_EXPLICIT_INSERT,
        features::IDENTITY_COLUMNS,
    ),
];

/// Removes, at every depth, the metadata whose feature `protocol` lacks.
pub fn remove_inert_metadata(fields: &mut [Field], protocol: &Protocol) {
    let inert_keys: Vec<_> = GATED_KEYS
        .into_iter()
        .filter(|(_, feature)| !protocol.supports(feature))
        .map(|(key, _)| key)
        .collect();
    super::visit_fields_mut(fields, &mut |field| {
        field
            .metadata
            .retain(|key, _| !inert_keys.contains(&key.as_str()));
    });
}
