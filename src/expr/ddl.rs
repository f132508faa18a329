//! Column definitions and type names in SQL: `id long not null, tags array<string>`.

use serde_json::Value;

use super::tokens::Cursor;
use crate::error::{Context, Result, bail};
use crate::protocol::schema::{self, DataType, Field};

pub fn parse_columns(text: &str) -> Result<Vec<Field>> {
    whole(text, |cursor| cursor.list(column)).context(|| "cannot read the column definitions")
}

pub fn parse_type(text: &str) -> Result<DataType> {
    whole(text, |cursor| Ok(data_type(cursor, 0)?.0))
}

/// A type for a place that has nowhere to keep the length of a `varchar(n)`.
pub fn parse_type_without_length(text: &str) -> Result<DataType> {
    match whole(text, |cursor| data_type(cursor, 0))? {
        (_, Some(limited)) => {
            bail!(
                Unsupported,
                "a column's type cannot be changed to {limited}; add a constraint on its length"
            )
        }
        (data_type, None) => Ok(data_type),
    }
}

fn whole<T>(text: &str, read: impl FnOnce(&mut Cursor<'_>) -> Result<T>) -> Result<T> {
    let mut cursor = Cursor::new(text)?;
    let value = read(&mut cursor)?;
    cursor.finish().map(|()| value)
}

/// One column definition with its options.
pub fn column(cursor: &mut Cursor<'_>) -> Result<Field> {
    let name = cursor.name()?;
    field_named(cursor, name, 0)
}

/// What follows a column's name in its definition.
pub fn field_named(cursor: &mut Cursor<'_>, name: String, depth: usize) -> Result<Field> {
    cursor.eat(":");
    let (data_type, limited) = data_type(cursor, depth)?;
    let mut field = Field::new(name, data_type);
    field
        .metadata
        .extend(limited.map(|text| (schema::CHAR_TYPE.to_owned(), text.into())));
    loop {
        let (key, value): (_, Value) = if cursor.eat("NOT NULL") {
            field.nullable = false;
            continue;
        } else if cursor.eat("NULL") {
            continue;
        } else if cursor.eat("COMMENT") {
            (schema::COMMENT, cursor.string()?.into())
        } else if depth == 0 && cursor.eat("DEFAULT") {
            (
                schema::DEFAULT,
                cursor.text_until(&[",", "NOT NULL", "COMMENT"])?.into(),
            )
        } else if depth == 0 && cursor.eat("GENERATED ALWAYS AS (") {
            let sql = cursor.text_until(&[])?;
            cursor.expect(")")?;
            (schema::GENERATION, sql.into())
        } else if depth == 0 && cursor.eat("GENERATED") {
            (
                schema::IDENTITY_EXPLICIT,
                identity(cursor, &mut field)?.into(),
            )
        } else {
            return Ok(field);
        };
        if field.metadata.insert(key.into(), value).is_some() {
            bail!(
                InvalidInput,
                "the column {} has one of COMMENT, DEFAULT and GENERATED twice",
                field.name
            );
        }
    }
}

/// Returns whether the column accepts explicit values.
fn identity(cursor: &mut Cursor<'_>, field: &mut Field) -> Result<bool> {
    let explicit = cursor.eat("BY DEFAULT");
    cursor.expect(if explicit {
        "AS IDENTITY"
    } else {
        "ALWAYS AS IDENTITY"
    })?;
    let (mut start, mut step) = (1i64, 1i64);
    if cursor.eat("(") {
        if cursor.eat("START WITH") {
            start = cursor.number()?;
        }
        if cursor.eat("INCREMENT BY") {
            step = cursor.number()?;
        }
        cursor.expect(")")?;
    }
    field
        .metadata
        .insert(schema::IDENTITY_START.into(), start.into());
    field
        .metadata
        .insert(schema::IDENTITY_STEP.into(), step.into());
    Ok(explicit)
}

/// A type, and its spelling if it is a string of limited length.
pub fn data_type(cursor: &mut Cursor<'_>, depth: usize) -> Result<(DataType, Option<String>)> {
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
        sizes = cursor.list(Cursor::number)?;
        cursor.expect(")")?;
    }
    let found = match (name.as_str(), sizes.as_slice()) {
        ("array" | "map" | "struct", []) => nested(cursor, &name, depth + 1)?,
        ("decimal" | "dec" | "numeric", []) => DataType::Decimal(10, 0),
        ("decimal" | "dec" | "numeric", [precision]) => DataType::decimal(*precision, 0)?,
        ("decimal" | "dec" | "numeric", [precision, scale]) => {
            DataType::decimal(*precision, *scale)?
        }
        ("varchar" | "char", [length]) => {
            return Ok((DataType::String, Some(format!("varchar({length})"))));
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
        _ => match DataType::from_name(&name) {
            Ok(primitive) if sizes.is_empty() && primitive != DataType::Void => primitive,
            _ => bail!(
                InvalidInput,
                "`{name}` is not a type; use boolean, byte, short, int, long, float, double, decimal(p,s), string, \
                 binary, date, timestamp, timestamp_ntz, variant, array<t>, map<k,v> or struct<name:t>"
            ),
        },
    };
    Ok((found, None))
}

fn nested(cursor: &mut Cursor<'_>, kind: &str, depth: usize) -> Result<DataType> {
    cursor.expect("<")?;
    let found = match kind {
        "array" => DataType::array(data_type(cursor, depth)?.0),
        "map" => {
            let key = data_type(cursor, depth)?.0;
            cursor.expect(",")?;
            DataType::map(key, data_type(cursor, depth)?.0)
        }
        _ => DataType::Struct(cursor.list(|cursor| {
            cursor
                .name()
                .and_then(|name| field_named(cursor, name, depth))
        })?),
    };
    cursor.expect(">").map(|()| found)
}
