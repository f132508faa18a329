//! Delta's types and fields.
//!
//! A schema is a slice of [`Field`]s. `json` reads and writes it as `schemaString`, `names` finds
//! and quotes columns, `widening` says which types may replace which, and `validation` refuses what
//! other engines would. `inert` drops the metadata that a table's protocol gives no effect.
//! `string_lengths` and `collations` read the metadata that refines a string type, and
//! `nested_ids` has the field ids inside arrays and maps.

mod collations;
mod inert;
mod json;
mod names;
mod nested_ids;
mod string_lengths;
mod validation;
mod widening;

use std::fmt;

use serde_json::{Map, Value};

pub use self::inert::remove_inert_metadata;
pub use self::json::{parse, serialize};
pub use self::names::{
    backtick, display_path, find_name, position, quote, resolve, resolve_name, same_name,
    split_name, split_unquoted, unknown_column,
};
pub use self::nested_ids::PARQUET_NESTED_IDS;
pub use self::string_lengths::StringLengths;
pub use self::validation::{check_nesting, validate};
use crate::error::{Result, bail};

// The keys of a field's metadata.
pub const PHYSICAL_NAME: &str = "delta.columnMapping.physicalName";
pub const COLUMN_ID: &str = "delta.columnMapping.id";
pub const GENERATION_EXPRESSION: &str = "delta.generationExpression";
pub const INVARIANTS: &str = "delta.invariants";
pub const CURRENT_DEFAULT: &str = "CURRENT_DEFAULT";
pub const COMMENT: &str = "comment";
pub const TYPE_CHANGES: &str = "delta.typeChanges";
pub const CHAR_TYPE: &str = "__CHAR_VARCHAR_TYPE_STRING";
pub const COLLATIONS: &str = "__COLLATIONS";
pub const IDENTITY_START: &str = "delta.identity.start";
pub const IDENTITY_STEP: &str = "delta.identity.step";
pub const IDENTITY_HIGH_WATER_MARK: &str = "delta.identity.highWaterMark";
pub const IDENTITY_ALLOW_EXPLICIT_INSERT: &str = "delta.identity.allowExplicitInsert";

/// The deepest nesting of structs, arrays and maps in a schema that we write.
pub const MAX_NESTING: usize = 32;
pub const MAX_DECIMAL_PRECISION: u64 = 38;
/// What `decimal` means without a precision and scale.
const DEFAULT_DECIMAL: DataType = DataType::Decimal(10, 0);

/// The type of a column, as the protocol has them.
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

/// A column, or a field of a struct.
#[derive(Debug, Clone, PartialEq)]
pub struct Field {
    pub name: String,
    pub data_type: DataType,
    pub nullable: bool,
    pub metadata: Map<String, Value>,
    /// The type as it was stored, if that names a user-defined type of Spark's or an interval.
    /// `data_type` is then its plain form.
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

/// The types that have no parameters, by their names in a schema.
const TYPE_NAMES: [(&str, DataType); 14] = [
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
        if !(1..=MAX_DECIMAL_PRECISION).contains(&precision) || scale > precision {
            bail!(
                InvalidInput,
                "decimal({precision},{scale}) needs a precision of 1 to {MAX_DECIMAL_PRECISION} \
                 and a scale no larger"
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

    /// Whether a value is a scalar, which can be a partition value. Void and variant are not.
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

    /// The precision and scale of the narrowest decimal that holds every value of an exact numeric
    /// type.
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

    /// Parses the name that a schema gives to a type other than a struct, array or map.
    pub fn from_name(name: &str) -> Result<Self> {
        if let Some((_, data_type)) = TYPE_NAMES.iter().find(|(known, _)| *known == name) {
            return Ok(data_type.clone());
        }
        if name == "decimal" {
            return Ok(DEFAULT_DECIMAL);
        }
        if name.starts_with("varchar(") || name.starts_with("char(") {
            return Ok(Self::String);
        }
        if let Some(arguments) = name.strip_prefix("decimal(")
            && let Some(arguments) = arguments.strip_suffix(')')
            && let Some((precision, scale)) = arguments.split_once(',')
            && let Ok(precision) = precision.trim().parse()
            && let Ok(scale) = scale.trim().parse()
        {
            return Self::decimal(precision, scale);
        }
        bail!(Unsupported, "the column type {name} is not supported")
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
                    .map(|field| format!("{}:{}", quote(&field.name), field.data_type))
                    .collect();
                write!(f, "struct<{}>", fields.join(","))
            }
            simple => {
                let entry = TYPE_NAMES.iter().find(|(_, known)| known == simple);
                f.write_str(entry.map_or("?", |(name, _)| name))
            }
        }
    }
}

impl Field {
    /// A nullable field without metadata.
    pub fn new(name: impl Into<String>, data_type: DataType) -> Self {
        Self {
            name: name.into(),
            data_type,
            nullable: true,
            metadata: Map::new(),
            user_defined: None,
        }
    }

    /// The string under `key` in the field's metadata.
    pub fn metadata_str(&self, key: &str) -> Option<&str> {
        self.metadata.get(key)?.as_str()
    }

    /// The integer under `key` in the field's metadata, which some writers store as a string.
    pub fn metadata_i64(&self, key: &str) -> Option<i64> {
        let value = self.metadata.get(key)?;
        value.as_i64().or_else(|| value.as_str()?.parse().ok())
    }

    /// The name in data files, statistics and partition values.
    pub fn physical_name(&self, mapping: ColumnMappingMode) -> &str {
        match mapping {
            ColumnMappingMode::None => &self.name,
            ColumnMappingMode::Name | ColumnMappingMode::Id => {
                self.metadata_str(PHYSICAL_NAME).unwrap_or(&self.name)
            }
        }
    }

    /// The fields of a struct; none for any other type.
    pub fn children(&self) -> &[Field] {
        match &self.data_type {
            DataType::Struct(fields) => fields,
            _ => &[],
        }
    }

    pub fn is_identity(&self) -> bool {
        self.metadata.contains_key(IDENTITY_START) || self.metadata.contains_key(IDENTITY_STEP)
    }
}

/// Visits every field at any depth, parents first.
pub fn visit_fields_mut(fields: &mut [Field], visit: &mut impl FnMut(&mut Field)) {
    for field in fields {
        visit(field);
        field.data_type.visit_fields_mut(visit);
    }
}

/// Whether any field at any depth passes `test`.
pub fn any_field(fields: &[Field], test: &impl Fn(&Field) -> bool) -> bool {
    let has_matching_child =
        |inner: &DataType| matches!(inner, DataType::Struct(fields) if fields.iter().any(test));
    fields
        .iter()
        .any(|field| test(field) || field.data_type.any(&has_matching_child))
}

/// The fields along `path`, outermost first.
pub fn fields_along<'a>(mut fields: &'a [Field], path: &[usize]) -> Vec<&'a Field> {
    let mut along = Vec::with_capacity(path.len());
    for &position in path {
        let field = &fields[position];
        along.push(field);
        fields = field.children();
    }
    along
}

/// The field at the end of `path`, which must not be empty.
pub fn field_at<'a>(fields: &'a [Field], path: &[usize]) -> &'a Field {
    let mut field = &fields[path[0]];
    for &position in &path[1..] {
        field = &field.children()[position];
    }
    field
}

/// The paths of all fields at or below `prefix` that are not structs, in schema order.
pub fn leaves(fields: &[Field], prefix: &[usize]) -> Vec<ColumnPath> {
    let children = if prefix.is_empty() {
        fields
    } else if let DataType::Struct(children) = &field_at(fields, prefix).data_type {
        children
    } else {
        return vec![prefix.to_vec()];
    };
    (0..children.len())
        .flat_map(|child| leaves(fields, &[prefix, &[child]].concat()))
        .collect()
}
