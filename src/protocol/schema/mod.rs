//! Delta's types, and the JSON in which `schemaString` holds them.

use std::collections::HashSet;
use std::fmt;

use serde_json::{Map, Value, json};

use crate::error::{Error, OrInvalid, Result, bail, err};

pub const PHYSICAL_NAME: &str = "delta.columnMapping.physicalName";
pub const COLUMN_ID: &str = "delta.columnMapping.id";
pub const GENERATION: &str = "delta.generationExpression";
pub const INVARIANTS: &str = "delta.invariants";
pub const DEFAULT: &str = "CURRENT_DEFAULT";
pub const COMMENT: &str = "comment";
pub const TYPE_CHANGES: &str = "delta.typeChanges";
pub const CHAR_TYPE: &str = "__CHAR_VARCHAR_TYPE_STRING";
pub const IDENTITY_START: &str = "delta.identity.start";
pub const IDENTITY_STEP: &str = "delta.identity.step";
pub const IDENTITY_MARK: &str = "delta.identity.highWaterMark";
pub const IDENTITY_EXPLICIT: &str = "delta.identity.allowExplicitInsert";

/// The deepest nesting of structs, arrays and maps in a schema that we write.
pub const MAX_NESTING: usize = 32;

#[derive(Debug, Clone, PartialEq)]
pub enum DataType {
    /// The type of a bare NULL.
    Void,
    Boolean,
    Byte,
    Short,
    Integer,
    Long,
    Float,
    Double,
    /// Precision and scale.
    Decimal(u8, u8),
    String,
    Binary,
    Date,
    Timestamp,
    TimestampNtz,
    Variant,
    Array {
        element: Box<DataType>,
        contains_null: bool,
    },
    Map {
        key: Box<DataType>,
        value: Box<DataType>,
        contains_null: bool,
    },
    Struct(Vec<Field>),
}

#[derive(Debug, Clone, PartialEq)]
pub struct Field {
    pub name: String,
    pub data_type: DataType,
    pub nullable: bool,
    pub metadata: Map<String, Value>,
    /// The type as it was stored, if that names a user-defined type of Spark's, which we read as its plain form.
    pub user_defined: Option<Box<Value>>,
}

/// How data files name a table's columns.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ColumnMappingMode {
    None,
    Name,
    Id,
}

/// A column or a field inside structs: its position at each level.
pub type ColumnPath = Vec<usize>;

const PRIMITIVES: [(&str, DataType); 14] = [
    ("void", DataType::Void),
    ("boolean", DataType::Boolean),
    ("byte", DataType::Byte),
    ("short", DataType::Short),
    ("integer", DataType::Integer),
    ("long", DataType::Long),
    ("float", DataType::Float),
    ("double", DataType::Double),
    ("string", DataType::String),
    ("binary", DataType::Binary),
    ("date", DataType::Date),
    ("timestamp", DataType::Timestamp),
    ("timestamp_ntz", DataType::TimestampNtz),
    ("variant", DataType::Variant),
];

impl DataType {
    pub fn decimal(precision: u64, scale: u64) -> Result<Self> {
        if !(1..=38).contains(&precision) || scale > precision {
            bail!(
                InvalidInput,
                "decimal({precision},{scale}) needs a precision of 1 to 38 and a scale no larger"
            );
        }
        Ok(Self::Decimal(precision as u8, scale as u8))
    }

    pub fn array(element: Self) -> Self {
        Self::Array {
            element: Box::new(element),
            contains_null: true,
        }
    }

    pub fn map(key: Self, value: Self) -> Self {
        Self::Map {
            key: Box::new(key),
            value: Box::new(value),
            contains_null: true,
        }
    }

    pub fn is_integer(&self) -> bool {
        matches!(self, Self::Byte | Self::Short | Self::Integer | Self::Long)
    }

    pub fn is_float(&self) -> bool {
        matches!(self, Self::Float | Self::Double)
    }

    pub fn is_numeric(&self) -> bool {
        self.is_integer() || self.is_float() || matches!(self, Self::Decimal(..))
    }

    pub fn is_temporal(&self) -> bool {
        matches!(self, Self::Date | Self::Timestamp | Self::TimestampNtz)
    }

    pub fn is_primitive(&self) -> bool {
        !matches!(
            self,
            Self::Void | Self::Variant | Self::Array { .. } | Self::Map { .. } | Self::Struct(_)
        )
    }

    /// Whether the log carries a minimum and maximum for this type.
    pub fn has_bounds(&self) -> bool {
        self.is_primitive() && *self != Self::Binary
    }

    /// The precision and scale of the narrowest decimal that holds every value of an exact numeric type.
    pub fn as_decimal(&self) -> Option<(u8, u8)> {
        match self {
            Self::Byte => Some((3, 0)),
            Self::Short => Some((5, 0)),
            Self::Integer => Some((10, 0)),
            Self::Long => Some((20, 0)),
            Self::Decimal(precision, scale) => Some((*precision, *scale)),
            _ => None,
        }
    }

    /// Whether the type widening feature allows a change from this type to `wider`.
    pub fn widens_to(&self, wider: &Self) -> bool {
        match (self, wider) {
            _ if self == wider => false,
            (from, to) if from.is_integer() && to.is_integer() => {
                from.as_decimal() < to.as_decimal()
            }
            (Self::Byte | Self::Short | Self::Integer | Self::Float, Self::Double) => true,
            (Self::Date, Self::TimestampNtz) => true,
            (Self::Byte | Self::Short, Self::Decimal(..)) => Self::Integer.widens_to(wider),
            (from, Self::Decimal(precision, scale)) => from
                .as_decimal()
                .is_some_and(|(p, s)| *scale >= s && precision - scale >= p - s),
            _ => false,
        }
    }

    /// Whether `wider` holds every value of this type. The feature's preview allowed a few more such changes.
    pub fn fits_in(&self, wider: &Self) -> bool {
        let digits = self
            .as_decimal()
            .zip(wider.as_decimal())
            .filter(|_| matches!(wider, Self::Decimal(..)));
        self == wider
            || self.widens_to(wider)
            || digits.is_some_and(|((p1, s1), (p2, s2))| s2 >= s1 && p2 - s2 >= p1 - s1)
    }

    /// Whether this type, or any type inside it, passes `test`.
    pub fn any(&self, test: &impl Fn(&Self) -> bool) -> bool {
        test(self)
            || match self {
                Self::Array { element, .. } => element.any(test),
                Self::Map { key, value, .. } => key.any(test) || value.any(test),
                Self::Struct(fields) => fields.iter().any(|field| field.data_type.any(test)),
                _ => false,
            }
    }

    /// Visits every field inside this type, parents first.
    pub fn visit_fields_mut(&mut self, visit: &mut impl FnMut(&mut Field)) {
        match self {
            Self::Array { element, .. } => element.visit_fields_mut(visit),
            Self::Map { key, value, .. } => {
                key.visit_fields_mut(visit);
                value.visit_fields_mut(visit);
            }
            Self::Struct(fields) => visit_fields_mut(fields, visit),
            _ => {}
        }
    }

    pub fn from_name(name: &str) -> Result<Self> {
        if let Some((_, primitive)) = PRIMITIVES.iter().find(|(known, _)| *known == name) {
            return Ok(primitive.clone());
        }
        if name == "decimal" {
            return Ok(Self::Decimal(10, 0));
        }
        if name.starts_with("varchar(") || name.starts_with("char(") {
            return Ok(Self::String);
        }
        let digits = name
            .strip_prefix("decimal(")
            .and_then(|rest| rest.strip_suffix(')')?.split_once(','));
        match digits.map(|(precision, scale)| (precision.trim().parse(), scale.trim().parse())) {
            Some((Ok(precision), Ok(scale))) => Self::decimal(precision, scale),
            _ => bail!(Unsupported, "the column type {name} is not supported"),
        }
    }

    fn from_json(json: &Value) -> Result<Self> {
        if let Some(name) = json.as_str() {
            return Self::from_name(name);
        }
        let inner = |key: &str| Self::from_json(&json[key]).map(Box::new);
        let flag = |key: &str| json[key].as_bool().unwrap_or(true);
        Ok(match (json["type"].as_str(), json["fields"].as_array()) {
            (Some("struct"), Some(fields)) => {
                Self::Struct(fields.iter().map(Field::from_json).collect::<Result<_>>()?)
            }
            (Some("array"), _) => Self::Array {
                element: inner("elementType")?,
                contains_null: flag("containsNull"),
            },
            (Some("map"), _) => Self::Map {
                key: inner("keyType")?,
                value: inner("valueType")?,
                contains_null: flag("valueContainsNull"),
            },
            (Some("udt"), _) => *inner("sqlType")?,
            (Some(name), None) if name != "struct" => Self::from_name(name)?,
            _ => bail!(InvalidInput, "the schema holds {json} where a type belongs"),
        })
    }

    fn to_json(&self) -> Value {
        match self {
            Self::Array {
                element,
                contains_null,
            } => {
                json!({"type": "array", "elementType": element.to_json(), "containsNull": contains_null})
            }
            Self::Map {
                key,
                value,
                contains_null,
            } => json!({
                "type": "map", "keyType": key.to_json(), "valueType": value.to_json(),
                "valueContainsNull": contains_null,
            }),
            Self::Struct(fields) => struct_json(fields),
            primitive => Value::String(primitive.to_string()),
        }
    }
}

impl fmt::Display for DataType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Decimal(precision, scale) => write!(f, "decimal({precision},{scale})"),
            Self::Array { element, .. } => write!(f, "array<{element}>"),
            Self::Map { key, value, .. } => write!(f, "map<{key},{value}>"),
            Self::Struct(fields) => {
                let fields: Vec<_> = fields
                    .iter()
                    .map(|it| format!("{}:{}", quote(&it.name), it.data_type))
                    .collect();
                write!(f, "struct<{}>", fields.join(","))
            }
            primitive => f.write_str(
                PRIMITIVES
                    .iter()
                    .find(|(_, known)| known == primitive)
                    .map_or("?", |it| it.0),
            ),
        }
    }
}

impl Field {
    pub fn new(name: impl Into<String>, data_type: DataType) -> Self {
        Self {
            name: name.into(),
            data_type,
            nullable: true,
            metadata: Map::new(),
            user_defined: None,
        }
    }

    pub fn text(&self, key: &str) -> Option<&str> {
        self.metadata.get(key)?.as_str()
    }

    pub fn number(&self, key: &str) -> Option<i64> {
        let value = self.metadata.get(key)?;
        value.as_i64().or_else(|| value.as_str()?.parse().ok())
    }

    /// The name in data files, statistics and partition values.
    pub fn physical_name(&self, mapping: ColumnMappingMode) -> &str {
        match mapping {
            ColumnMappingMode::None => &self.name,
            ColumnMappingMode::Name | ColumnMappingMode::Id => {
                self.text(PHYSICAL_NAME).unwrap_or(&self.name)
            }
        }
    }

    pub fn children(&self) -> &[Field] {
        match &self.data_type {
            DataType::Struct(fields) => fields,
            _ => &[],
        }
    }

    pub fn is_identity(&self) -> bool {
        self.metadata.contains_key(IDENTITY_START) || self.metadata.contains_key(IDENTITY_STEP)
    }

    /// The recorded widenings of this field, as (from, to) type names.
    pub fn type_changes(&self) -> impl Iterator<Item = (&str, &str)> {
        let changes = self
            .metadata
            .get(TYPE_CHANGES)
            .and_then(Value::as_array)
            .into_iter()
            .flatten();
        changes
            .filter_map(|change| Some((change["fromType"].as_str()?, change["toType"].as_str()?)))
    }

    fn from_json(json: &Value) -> Result<Self> {
        let name = json["name"]
            .as_str()
            .ok_or_else(|| err!(InvalidInput, "a schema field has no name"))?;
        Ok(Self {
            name: name.to_owned(),
            data_type: DataType::from_json(&json["type"])?,
            nullable: json["nullable"].as_bool().unwrap_or(true),
            metadata: json["metadata"].as_object().cloned().unwrap_or_default(),
            user_defined: is_user_defined(&json["type"]).then(|| Box::new(json["type"].clone())),
        })
    }
}

fn is_user_defined(json: &Value) -> bool {
    json["type"] == "udt"
        || ["elementType", "keyType", "valueType"]
            .iter()
            .filter_map(|key| json.get(key))
            .any(is_user_defined)
}

fn struct_json(fields: &[Field]) -> Value {
    let field = |it: &Field| {
        let kept = it
            .user_defined
            .as_deref()
            .filter(|json| DataType::from_json(json).is_ok_and(|plain| plain == it.data_type));
        let data_type = kept.cloned().unwrap_or_else(|| it.data_type.to_json());
        json!({"name": it.name, "type": data_type, "nullable": it.nullable, "metadata": it.metadata})
    };
    json!({"type": "struct", "fields": fields.iter().map(field).collect::<Vec<_>>()})
}

pub fn parse(schema_string: &str) -> Result<Vec<Field>> {
    match DataType::from_json(&serde_json::from_str(schema_string).or_invalid()?)? {
        DataType::Struct(fields) => Ok(fields),
        other => bail!(InvalidInput, "the schema is a {other}, not a struct"),
    }
}

pub fn serialize(fields: &[Field]) -> String {
    struct_json(fields).to_string()
}

pub fn visit_fields_mut(fields: &mut [Field], visit: &mut impl FnMut(&mut Field)) {
    for field in fields {
        visit(field);
        field.data_type.visit_fields_mut(visit);
    }
}

/// Whether any field at any depth passes `test`.
pub fn any_field(fields: &[Field], test: &impl Fn(&Field) -> bool) -> bool {
    let holds_one =
        |inner: &DataType| matches!(inner, DataType::Struct(fields) if fields.iter().any(test));
    fields
        .iter()
        .any(|field| test(field) || field.data_type.any(&holds_one))
}

pub fn same_name(a: &str, b: &str) -> bool {
    a.eq_ignore_ascii_case(b)
        || (!(a.is_ascii() && b.is_ascii()) && a.to_lowercase() == b.to_lowercase())
}

/// The position of `name` among `names`: its exact spelling if present, else ignoring case.
pub fn find_name<'a>(
    mut names: impl Iterator<Item = &'a str> + Clone,
    name: &str,
) -> Option<usize> {
    names
        .clone()
        .position(|found| found == name)
        .or_else(|| names.position(|found| same_name(found, name)))
}

pub fn position(fields: &[Field], name: &str) -> Option<usize> {
    find_name(fields.iter().map(|field| field.name.as_str()), name)
}

/// Finds a column by the parts of its name.
pub fn resolve(mut fields: &[Field], parts: &[impl AsRef<str>]) -> Result<ColumnPath> {
    let mut path = Vec::new();
    for part in parts {
        let at =
            position(fields, part.as_ref()).ok_or_else(|| unknown_column(fields, part.as_ref()))?;
        path.push(at);
        fields = fields[at].children();
    }
    Ok(path)
}

/// Finds a column as a user lists it: by its whole name, else as a dotted path in which backticks quote.
pub fn resolve_name(fields: &[Field], name: &str) -> Result<ColumnPath> {
    position(fields, name).map_or_else(|| resolve(fields, &split_name(name)), |at| Ok(vec![at]))
}

pub fn split_name(name: &str) -> Vec<String> {
    let unquote = |part: &str| match part
        .strip_prefix('`')
        .and_then(|rest| rest.strip_suffix('`'))
    {
        Some(inner) => inner.replace("``", "`"),
        None => part.to_owned(),
    };
    split_unquoted(name, '.').map(unquote).collect()
}

/// Splits at each `separator` outside backticks, and trims the parts.
pub fn split_unquoted(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut quoted = false;
    text.split(move |c| {
        quoted ^= c == '`';
        c == separator && !quoted
    })
    .map(str::trim)
}

/// A name as SQL needs it written.
pub fn quote(name: &str) -> String {
    let plain = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    if plain && name.starts_with(|c: char| !c.is_ascii_digit()) {
        name.to_owned()
    } else {
        backtick(name)
    }
}

pub fn backtick(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

/// The fields along `path`, outermost first.
pub fn fields_along<'a>(mut fields: &'a [Field], path: &[usize]) -> Vec<&'a Field> {
    let step = |&at: &usize| {
        let field = &fields[at];
        fields = field.children();
        field
    };
    path.iter().map(step).collect()
}

pub fn field_at<'a>(fields: &'a [Field], path: &[usize]) -> &'a Field {
    path[1..]
        .iter()
        .fold(&fields[path[0]], |field, &at| &field.children()[at])
}

pub fn display_path(fields: &[Field], path: &[usize]) -> String {
    fields_along(fields, path)
        .iter()
        .map(|field| quote(&field.name))
        .collect::<Vec<_>>()
        .join(".")
}

/// The paths of all fields at or below `prefix` that are not structs, in schema order.
pub fn leaves(fields: &[Field], prefix: &[usize]) -> Vec<ColumnPath> {
    let children = match prefix {
        [] => fields,
        _ => match &field_at(fields, prefix).data_type {
            DataType::Struct(children) => children,
            _ => return vec![prefix.to_vec()],
        },
    };
    (0..children.len())
        .flat_map(|at| leaves(fields, &[prefix, &[at]].concat()))
        .collect()
}

pub fn unknown_column(fields: &[Field], name: &str) -> Error {
    let distance = |field: &&Field| {
        strsim::damerau_levenshtein(&field.name.to_lowercase(), &name.to_lowercase())
    };
    let close = fields.iter().min_by_key(distance).filter(|field| {
        distance(field) <= name.len().div_ceil(3).min(name.len().saturating_sub(1))
    });
    let hint = match close {
        Some(field) => format!("; did you mean {}?", backtick(&field.name)),
        None if fields.is_empty() => String::new(),
        None => {
            let names: Vec<_> = fields
                .iter()
                .take(20)
                .map(|field| quote(&field.name))
                .collect();
            format!(
                "; the columns are {}{}",
                names.join(", "),
                if fields.len() > 20 { ", ..." } else { "" }
            )
        }
    };
    err!(InvalidInput, "there is no column {}{hint}", backtick(name))
}

/// Refuses a schema that other engines would refuse.
pub fn validate(fields: &[Field]) -> Result<()> {
    fn check(data_type: &DataType, depth: usize) -> Result<()> {
        match data_type {
            _ if depth > MAX_NESTING => {
                bail!(InvalidInput, "types may nest at most {MAX_NESTING} deep")
            }
            DataType::Array { element, .. } => check(element, depth + 1),
            DataType::Map { key, value, .. } => check(key, depth + 1).and(check(value, depth + 1)),
            DataType::Struct(fields) => check_fields(fields, depth + 1),
            _ => Ok(()),
        }
    }
    fn check_fields(fields: &[Field], depth: usize) -> Result<()> {
        if fields.is_empty() {
            bail!(InvalidInput, "a table or struct needs at least one column");
        }
        let mut seen = HashSet::new();
        for field in fields {
            if field.name.is_empty() {
                bail!(InvalidInput, "a column has no name");
            }
            if !seen.insert(field.name.to_lowercase()) {
                bail!(
                    InvalidInput,
                    "the column name `{}` is used twice (names ignore case)",
                    field.name
                );
            }
            check(&field.data_type, depth)?;
        }
        Ok(())
    }
    check_fields(fields, 0)
}
