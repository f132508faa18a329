//! Column definitions and type names in SQL: `id long not null, tags array<string>`.

use serde_json::Value;

use super::tokens::TokenCursor;
use crate::error::{Context, Result, bail};
use crate::protocol::schema::{self, DataType, Field};

/// The precision of a bare `decimal`, as in Spark.
const DEFAULT_DECIMAL_PRECISION: u8 = 10;

/// A type as it was declared.
pub struct DeclaredType {
    pub data_type: DataType,
    /// `varchar(n)`, for a string of limited length, or an array or map of such. Delta keeps that
    /// in the field's metadata.
    pub varchar: Option<String>,
}

/// Parses column definitions with commas between them.
pub fn parse_columns(text: &str) -> Result<Vec<Field>> {
    parse_all(text, |cursor| cursor.list(column)).context(|| "cannot read the column definitions")
}

/// Parses a type, and ignores the length of a `varchar(n)`.
pub fn parse_type(text: &str) -> Result<DataType> {
    Ok(parse_all(text, declared_type)?.data_type)
}

/// Parses the new type of an existing column, and refuses a `varchar(n)`, whose length would be
/// lost.
pub fn parse_type_without_length(text: &str) -> Result<DataType> {
    let declared = parse_all(text, declared_type)?;
    if let Some(varchar) = declared.varchar {
        bail!(
            Unsupported,
            "a column's type cannot be changed to {varchar}; add a constraint on its length"
        );
    }
    Ok(declared.data_type)
}

/// Fails if `read` leaves any of the text.
fn parse_all<T>(text: &str, read: impl FnOnce(&mut TokenCursor<'_>) -> Result<T>) -> Result<T> {
    let mut cursor = TokenCursor::new(text)?;
    let value = read(&mut cursor)?;
    cursor.finish()?;
    Ok(value)
}

/// Reads one column definition with its options.
pub fn column(cursor: &mut TokenCursor<'_>) -> Result<Field> {
    let name = cursor.name()?;
    column_named(cursor, name)
}

/// Reads what follows a column's name in its definition.
pub fn column_named(cursor: &mut TokenCursor<'_>, name: String) -> Result<Field> {
    field_definition(cursor, name, 0)
}

/// Reads a type.
pub fn declared_type(cursor: &mut TokenCursor<'_>) -> Result<DeclaredType> {
    type_at_depth(cursor, 0)
}

/// The type and options of a column, or of a struct field that is nested `depth` deep.
fn field_definition(cursor: &mut TokenCursor<'_>, name: String, depth: usize) -> Result<Field> {
    cursor.eat(":");
    let declared = type_at_depth(cursor, depth)?;
    let mut field = Field::new(name, declared.data_type);
    if let Some(varchar) = declared.varchar {
        field
            .metadata
            .insert(schema::CHAR_TYPE.into(), varchar.into());
    }
    let is_column = depth == 0;
    loop {
        if cursor.eat("NOT NULL") {
            field.nullable = false;
        } else if cursor.eat("NULL") {
            // That is the default.
        } else if cursor.eat("COMMENT") {
            set_once(&mut field, schema::COMMENT, cursor.string()?)?;
        } else if is_column && cursor.eat("DEFAULT") {
            let sql = cursor.text_until(&[",", "NOT NULL", "COMMENT"])?;
            set_once(&mut field, schema::CURRENT_DEFAULT, sql)?;
        } else if is_column && cursor.eat("GENERATED ALWAYS AS (") {
            let sql = cursor.text_until(&[])?;
            cursor.expect(")")?;
            set_once(&mut field, schema::GENERATION_EXPRESSION, sql)?;
        } else if is_column && cursor.eat("GENERATED") {
            identity_options(cursor, &mut field)?;
        } else {
            return Ok(field);
        }
    }
}

fn set_once(field: &mut Field, key: &str, value: impl Into<Value>) -> Result<()> {
    if field.metadata.insert(key.into(), value.into()).is_some() {
        bail!(
            InvalidInput,
            "the column {} has one of COMMENT, DEFAULT and GENERATED twice",
            field.name
        );
    }
    Ok(())
}

/// `{ALWAYS | BY DEFAULT} AS IDENTITY [([START WITH n] [INCREMENT BY n])]`.
fn identity_options(cursor: &mut TokenCursor<'_>, field: &mut Field) -> Result<()> {
    let allows_explicit_insert = cursor.eat("BY DEFAULT");
    if allows_explicit_insert {
        cursor.expect("AS IDENTITY")?;
    } else {
        cursor.expect("ALWAYS AS IDENTITY")?;
    }
    let mut start = 1i64;
    let mut step = 1i64;
    if cursor.eat("(") {
        if cursor.eat("START WITH") {
            start = cursor.number()?;
        }
        if cursor.eat("INCREMENT BY") {
            step = cursor.number()?;
        }
        cursor.expect(")")?;
    }
    let metadata = &mut field.metadata;
    metadata.insert(schema::IDENTITY_START.into(), start.into());
    metadata.insert(schema::IDENTITY_STEP.into(), step.into());
    set_once(
        field,
        schema::IDENTITY_ALLOW_EXPLICIT_INSERT,
        allows_explicit_insert,
    )
}

fn type_at_depth(cursor: &mut TokenCursor<'_>, depth: usize) -> Result<DeclaredType> {
    if depth > schema::MAX_NESTING {
        bail!(
            InvalidInput,
            "types may nest at most {} deep",
            schema::MAX_NESTING
        );
    }
    let name = cursor
        .name()
        .map_err(|_| cursor.expected("a type"))?
        .to_ascii_lowercase();
    let mut sizes: Vec<u64> = Vec::new();
    if cursor.eat("(") {
        sizes = cursor.list(TokenCursor::number)?;
        cursor.expect(")")?;
    }
    let mut varchar = None;
    let data_type = match (name.as_str(), sizes.as_slice()) {
        ("array" | "map" | "struct", []) => return nested_type(cursor, &name, depth + 1),
        ("decimal" | "dec" | "numeric", []) => DataType::Decimal(DEFAULT_DECIMAL_PRECISION, 0),
        ("decimal" | "dec" | "numeric", [precision]) => DataType::decimal(*precision, 0)?,
        ("decimal" | "dec" | "numeric", [precision, scale]) => {
            DataType::decimal(*precision, *scale)?
        }
        ("varchar" | "char", [length]) => {
            varchar = Some(format!("varchar({length})"));
            DataType::String
        }
        ("varchar" | "text", []) => DataType::String,
        ("bool", []) => DataType::Boolean,
        ("tinyint", []) => DataType::Byte,
        ("smallint", []) => DataType::Short,
        ("int", []) => DataType::Integer,
        ("bigint", []) => DataType::Long,
        ("real", []) => DataType::Float,
        ("double", []) if cursor.eat("PRECISION") => DataType::Double,
        ("timestamp", []) if cursor.eat("WITHOUT TIME ZONE") => DataType::TimestampNtz,
        ("timestamp_ltz", []) => DataType::Timestamp,
        ("interval" | "time" | "void" | "geometry" | "geography", _) => {
            bail!(Unsupported, "the type {name} is not supported")
        }
        _ => match DataType::from_name(&name) {
            Ok(primitive) if sizes.is_empty() => primitive,
            _ => bail!(
                InvalidInput,
                "`{name}` is not a type; use boolean, byte, short, int, long, float, double, \
                 decimal(p,s), string, binary, date, timestamp, timestamp_ntz, variant, \
                 array<t>, map<k,v> or struct<name:t>"
            ),
        },
    };
    Ok(DeclaredType { data_type, varchar })
}

/// The angle brackets that follow the `keyword` array, map or struct.
fn nested_type(cursor: &mut TokenCursor<'_>, keyword: &str, depth: usize) -> Result<DeclaredType> {
    cursor.expect("<")?;
    let mut varchar = None;
    let data_type = match keyword {
        "array" => {
            let element = type_at_depth(cursor, depth)?;
            varchar = element.varchar.map(|text| format!("array<{text}>"));
            DataType::array(element.data_type)
        }
        "map" => {
            let key = type_at_depth(cursor, depth)?;
            cursor.expect(",")?;
            let value = type_at_depth(cursor, depth)?;
            if key.varchar.is_some() || value.varchar.is_some() {
                let key_text = key.varchar.unwrap_or_else(|| key.data_type.to_string());
                let value_text = value.varchar.unwrap_or_else(|| value.data_type.to_string());
                varchar = Some(format!("map<{key_text},{value_text}>"));
            }
            DataType::map(key.data_type, value.data_type)
        }
        _ => DataType::Struct(cursor.list(|cursor| {
            let name = cursor.name()?;
            field_definition(cursor, name, depth)
        })?),
    };
    cursor.expect(">")?;
    Ok(DeclaredType { data_type, varchar })
}
