//! The lengths of strings that were declared as `char(n)` or `varchar(n)`.
//!
//! The schema has them as plain strings. Spark records the declared type as text in the column's
//! metadata, such as `array<struct<code:char(2)>>`. A nested field may also have its own.

use super::{CHAR_TYPE, DataType, Field, find_name, position, quote};

/// The declared lengths within one type, in characters.
#[derive(Debug, Clone, PartialEq)]
pub enum StringLengths {
    Unlimited,
    /// A shorter value is read as if spaces filled it up.
    Char(usize),
    Varchar(usize),
    /// For a struct's fields, an array's element, or a map's key and value.
    Nested(Vec<StringLengths>),
}

impl StringLengths {
    pub fn of(field: &Field) -> Self {
        Self::of_field(field, "")
    }

    /// The `n` of the `char(n)` at `path`, if that is one.
    pub fn char_width(fields: &[Field], path: &[usize]) -> Option<usize> {
        let (&column, nested_path) = path.split_first()?;
        let of_column = Self::of(fields.get(column)?);
        let mut lengths = &of_column;
        for &position in nested_path {
            lengths = lengths.children().get(position)?;
        }
        match lengths {
            Self::Char(width) => Some(*width),
            _ => None,
        }
    }

    pub fn children(&self) -> &[Self] {
        match self {
            Self::Nested(children) => children,
            _ => &[],
        }
    }

    /// Whether there is a `char(n)` at any depth.
    pub fn has_char(&self) -> bool {
        matches!(self, Self::Char(_)) || self.children().iter().any(Self::has_char)
    }

    /// `data_type` as SQL, with these lengths.
    fn declaration(&self, data_type: &DataType) -> String {
        let child = |index: usize, data_type: &DataType| {
            let lengths = self.children().get(index).unwrap_or(&Self::Unlimited);
            lengths.declaration(data_type)
        };
        match (self, data_type) {
            (Self::Char(length), _) => format!("char({length})"),
            (Self::Varchar(length), _) => format!("varchar({length})"),
            (_, DataType::Array { element, .. }) => format!("array<{}>", child(0, element)),
            (_, DataType::Map { key, value, .. }) => {
                format!("map<{},{}>", child(0, key), child(1, value))
            }
            (_, DataType::Struct(fields)) => {
                let declare = |(index, field): (usize, &Field)| {
                    format!("{}:{}", quote(&field.name), child(index, &field.data_type))
                };
                let fields: Vec<_> = fields.iter().enumerate().map(declare).collect();
                format!("struct<{}>", fields.join(","))
            }
            _ => data_type.to_string(),
        }
    }

    /// `inherited` is what an enclosing field declares for this one.
    fn of_field(field: &Field, inherited: &str) -> Self {
        let declared = field.metadata_str(CHAR_TYPE).unwrap_or(inherited);
        Self::of_type(&field.data_type, declared.trim())
    }

    fn of_type(data_type: &DataType, declared: &str) -> Self {
        let parameters = type_parameters(declared);
        let parameter = |index: usize| parameters.get(index).copied().unwrap_or_default();
        let children = match data_type {
            DataType::String => return Self::of_string(declared).unwrap_or(Self::Unlimited),
            DataType::Array { element, .. } => vec![Self::of_type(element, parameter(0))],
            DataType::Map { key, value, .. } => vec![
                Self::of_type(key, parameter(0)),
                Self::of_type(value, parameter(1)),
            ],
            DataType::Struct(fields) => Self::of_struct(fields, &parameters),
            _ => Vec::new(),
        };
        if children.iter().all(|child| *child == Self::Unlimited) {
            return Self::Unlimited;
        }
        Self::Nested(children)
    }

    fn of_string(declared: &str) -> Option<Self> {
        let (name, length) = declared.strip_suffix(')')?.split_once('(')?;
        let length = length.trim().parse().ok()?;
        match name {
            "char" => Some(Self::Char(length)),
            "varchar" => Some(Self::Varchar(length)),
            _ => None,
        }
    }

    /// Each of `declared` is `name:type`. They go by name, as fields may have been added since.
    fn of_struct(fields: &[Field], declared: &[&str]) -> Vec<Self> {
        let declared: Vec<_> = declared
            .iter()
            .filter_map(|text| text.split_once(':'))
            .collect();
        let names = declared.iter().map(|(name, _)| name.trim_matches('`'));
        let of_child = |(index, field): (usize, &Field)| {
            // A field that was renamed has the place of a name that is gone.
            let is_renamed = declared.len() == fields.len()
                && position(fields, declared[index].0.trim_matches('`')).is_none();
            let position = find_name(names.clone(), &field.name).or(is_renamed.then_some(index));
            Self::of_field(field, position.map_or("", |position| declared[position].1))
        };
        fields.iter().enumerate().map(of_child).collect()
    }
}

impl Field {
    /// Brings the declared type up to date after a change inside the field. Spark takes it for the
    /// field's whole type.
    pub fn redeclare_lengths(&mut self) {
        let declared = StringLengths::of(self).declaration(&self.data_type);
        self.metadata.insert(CHAR_TYPE.into(), declared.into());
    }
}

/// What the commas separate between a type's outermost angle brackets.
fn type_parameters(declared: &str) -> Vec<&str> {
    let Some((_, inner)) = declared
        .strip_suffix('>')
        .and_then(|text| text.split_once('<'))
    else {
        return Vec::new();
    };
    let mut depth = 0_isize;
    let is_separator = |c: char| {
        match c {
            '<' | '(' => depth += 1,
            '>' | ')' => depth -= 1,
            _ => {}
        }
        c == ',' && depth == 0
    };
    inner.split(is_separator).map(str::trim).collect()
}
