//! A table's definition, as what would create its like: for CREATE TABLE LIKE and SHOW CREATE TABLE.

use crate::error::{Result, bail};
use crate::expr::builder::string_literal;
use crate::ops::ddl::table_options::TableOptions;
use crate::protocol::properties;
use crate::protocol::schema::{self, DataType, Field};
use crate::snapshot::Snapshot;

/// The column metadata that describes a table's files and rows, and not its definition.
const HISTORY_KEYS: [&str; 5] = [
    schema::PHYSICAL_NAME,
    schema::COLUMN_ID,
    schema::PARQUET_NESTED_IDS,
    schema::IDENTITY_HIGH_WATER_MARK,
    schema::TYPE_CHANGES,
];

/// The columns of an empty table like this one.
pub fn columns_like(snapshot: &Snapshot) -> Vec<Field> {
    let mut fields = snapshot.config().fields.clone();
    schema::visit_fields_mut(&mut fields, &mut |field| {
        field
            .metadata
            .retain(|key, _| !HISTORY_KEYS.contains(&key.as_str()));
    });
    fields
}

/// Its layout, its comment, and those of its properties that a user may set.
pub fn options_like(snapshot: &Snapshot) -> TableOptions {
    let partition_by = snapshot.partition_columns().iter();
    let partition_by: Vec<_> = partition_by.map(|name| schema::quote(name)).collect();
    let cluster_by = snapshot.clustering_columns();
    let all_properties = snapshot.properties().clone().into_iter();
    TableOptions {
        comment: snapshot.config().metadata.description.clone(),
        partition_by: (!partition_by.is_empty()).then_some(partition_by),
        cluster_by: (!cluster_by.is_empty()).then_some(cluster_by),
        properties: all_properties
            .filter(|(key, _)| properties::settable_key(key).is_ok())
            .collect(),
        declared: Vec::new(),
    }
}

/// The statement that creates an empty table like this one.
pub fn create_statement(name: &str, snapshot: &Snapshot, location: Option<&str>) -> Result<String> {
    let fields = &snapshot.config().fields;
    if schema::any_field(fields, &Field::has_collation) {
        bail!(
            Unsupported,
            "{name} has a collation, which CREATE TABLE cannot declare"
        );
    }
    let columns: Vec<_> = fields.iter().map(column_sql).collect();
    let mut sql = format!(
        "CREATE TABLE {name} (\n  {})\nUSING delta",
        columns.join(",\n  ")
    );
    let options = options_like(snapshot);
    if let Some(columns) = options.partition_by {
        sql += &format!("\nPARTITIONED BY ({})", columns.join(", "));
    }
    if let Some(columns) = options.cluster_by {
        sql += &format!("\nCLUSTER BY ({})", columns.join(", "));
    }
    if let Some(comment) = options.comment {
        sql += &format!("\nCOMMENT {}", string_literal(&comment));
    }
    if let Some(location) = location {
        sql += &format!("\nLOCATION {}", string_literal(location));
    }
    let pairs: Vec<_> = options
        .properties
        .iter()
        .map(|(key, value)| format!("{} = {}", string_literal(key), string_literal(value)))
        .collect();
    if !pairs.is_empty() {
        sql += &format!("\nTBLPROPERTIES (\n  {})", pairs.join(",\n  "));
    }
    Ok(sql)
}

fn column_sql(field: &Field) -> String {
    let data_type = match field.metadata_str(schema::CHAR_TYPE) {
        Some(declared) if !declared.contains("struct<") => declared.to_owned(),
        _ => type_sql(&field.data_type),
    };
    let mut sql = format!("{} {data_type}", schema::quote(&field.name));
    if !field.nullable {
        sql += " NOT NULL";
    }
    if let Some(expression) = field.metadata_str(schema::GENERATION_EXPRESSION) {
        sql += &format!(" GENERATED ALWAYS AS ({expression})");
    }
    if field.is_identity() {
        let allows_insert = field.metadata.get(schema::IDENTITY_ALLOW_EXPLICIT_INSERT);
        let when = match allows_insert.and_then(|flag| flag.as_bool()) {
            Some(true) => "BY DEFAULT",
            _ => "ALWAYS",
        };
        let start = field.metadata_i64(schema::IDENTITY_START).unwrap_or(1);
        let step = field.metadata_i64(schema::IDENTITY_STEP).unwrap_or(1);
        sql += &format!(" GENERATED {when} AS IDENTITY (START WITH {start} INCREMENT BY {step})");
    }
    if let Some(expression) = field.metadata_str(schema::CURRENT_DEFAULT) {
        sql += &format!(" DEFAULT {expression}");
    }
    if let Some(comment) = field.metadata_str(schema::COMMENT) {
        sql += &format!(" COMMENT {}", string_literal(comment));
    }
    sql
}

/// Unlike a type's name, this has the NOT NULLs and comments of nested fields.
fn type_sql(data_type: &DataType) -> String {
    match data_type {
        DataType::Array { element, .. } => format!("array<{}>", type_sql(element)),
        DataType::Map { key, value, .. } => format!("map<{}, {}>", type_sql(key), type_sql(value)),
        DataType::Struct(fields) => {
            let fields: Vec<_> = fields.iter().map(column_sql).collect();
            format!("struct<{}>", fields.join(", "))
        }
        simple => simple.to_string(),
    }
}
