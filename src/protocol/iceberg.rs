//! What `icebergCompatV2` rules out, so that another engine can describe the table to Iceberg.
//!
//! The rest of the feature is in how files are written: with nested field ids, and with their
//! partition columns. We write no Iceberg metadata.

use super::actions::Add;
use super::features::ICEBERG_COMPAT_V2;
use super::properties;
use super::schema::{self, ColumnMappingMode, DataType, Field};
use super::table_config::TableConfiguration;
use crate::error::{Context, Result, bail};

/// Tags a file that is written for Iceberg, so that Spark's `REORG ... UPGRADE UNIFORM` spares it.
pub const COMPAT_VERSION_TAG: &str = "ICEBERG_COMPAT_VERSION";
pub const COMPAT_VERSION: &str = "2";

/// Fails if `config` has the feature enabled, and either breaks its rules, may not follow `old`, or
/// may not take `adds`.
pub fn check_compatible(
    config: &TableConfiguration,
    old: Option<&TableConfiguration>,
    adds: &[Add],
) -> Result<()> {
    if !config.is_iceberg_compatible() {
        return Ok(());
    }
    check_features(config)
        .and_then(|()| check_columns(&config.fields))
        .and_then(|()| check_partitioning(config, old))
        .and_then(|()| adds.iter().try_for_each(check_file))
        .context(|| format!("with {ICEBERG_COMPAT_V2}"))
}

fn check_features(config: &TableConfiguration) -> Result<()> {
    if config.mapping == ColumnMappingMode::None {
        bail!(
            InvalidInput,
            "{} must be name or id",
            properties::COLUMN_MAPPING_MODE
        );
    }
    if config.writes_deletion_vectors() {
        bail!(
            InvalidInput,
            "{} cannot be true",
            properties::DELETION_VECTORS
        );
    }
    Ok(())
}

fn check_columns(fields: &[Field]) -> Result<()> {
    let is_unknown = |inner: &DataType| matches!(inner, DataType::Void | DataType::Variant);
    for column in fields {
        let has = |test: fn(&Field) -> bool| schema::any_field(std::slice::from_ref(column), &test);
        let fault = if column.data_type.any(&is_unknown) {
            "a void or variant type"
        } else if has(|field| field.user_defined.is_some()) {
            "an interval or user-defined type"
        } else if has(has_type_change_unknown_to_iceberg) {
            "a type change other than to a wider integer, from float to double, \
             or to a decimal of the same scale"
        } else if has(Field::lacks_nested_ids) {
            "an array or map without field ids"
        } else if has(has_oversized_id) {
            "a field id of more than 32 bits"
        } else {
            continue;
        };
        bail!(
            InvalidInput,
            "the column `{}` cannot have {fault}",
            column.name
        );
    }
    Ok(())
}

fn has_type_change_unknown_to_iceberg(field: &Field) -> bool {
    field.type_changes().any(|(from, to)| {
        match (DataType::from_name(from), DataType::from_name(to)) {
            (Ok(from), Ok(to)) => !from.widens_in_iceberg_to(&to),
            _ => true,
        }
    })
}

fn has_oversized_id(field: &Field) -> bool {
    let ids = [field.metadata_i64(schema::COLUMN_ID), field.max_nested_id()];
    ids.into_iter()
        .flatten()
        .any(|id| i32::try_from(id).is_err())
}

/// A table without partition columns may get some.
fn check_partitioning(config: &TableConfiguration, old: Option<&TableConfiguration>) -> Result<()> {
    let Some(old) = old else { return Ok(()) };
    let old_names = &old.metadata.partition_columns;
    let new_names = &config.metadata.partition_columns;
    if !old_names.is_empty() && old_names != new_names {
        bail!(
            InvalidInput,
            "the partition columns cannot change from ({}) to ({})",
            old_names.join(", "),
            new_names.join(", ")
        );
    }
    // The protocol allows this, but Spark would refuse every later commit.
    if has_decimal_partition(config) && !has_decimal_partition(old) {
        bail!(InvalidInput, "a partition column cannot be a decimal");
    }
    Ok(())
}

fn has_decimal_partition(config: &TableConfiguration) -> bool {
    let mut columns = config.partition_columns.iter();
    columns.any(|&column| matches!(config.fields[column].data_type, DataType::Decimal(..)))
}

fn check_file(add: &Add) -> Result<()> {
    if add.physical_rows().is_none() {
        bail!(
            InvalidInput,
            "{} cannot be added without the statistic numRecords",
            add.path
        );
    }
    if add.deletion_vector.is_some() {
        bail!(
            InvalidInput,
            "{} cannot be added with a deletion vector",
            add.path
        );
    }
    Ok(())
}
