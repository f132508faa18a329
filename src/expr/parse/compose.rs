//! Builds, rewrites, prints and serialises syntax trees, for the planning of queries.

use std::fmt;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BinaryArray, Float64Array};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

use super::ast::{Ast, Syntax};
use crate::error::{Result, err};
use crate::expr::arithmetic::Arithmetic;
use crate::expr::bound::BoundExpr;
use crate::expr::cast::CastMode;
use crate::expr::compare::Comparison;
use crate::expr::recurse;
use crate::protocol::schema::{self, DataType, Field};
use crate::protocol::text;
use crate::protocol::time_zone::TimeZone;

impl Ast {
    pub fn null() -> Self {
        Self::literal(BoundExpr::null(DataType::Void))
    }

    pub fn boolean(value: bool) -> Self {
        Self::literal(BoundExpr::boolean(value))
    }

    pub fn long(value: i64) -> Self {
        Self::literal(BoundExpr::long(value))
    }

    pub fn double(value: f64) -> Self {
        let array = Arc::new(Float64Array::from(vec![value]));
        Self::literal(BoundExpr::literal(array, DataType::Double))
    }

    pub fn string(value: &str) -> Self {
        Self::literal(BoundExpr::string(value))
    }

    pub fn call(name: &str, args: impl IntoIterator<Item = Self>) -> Self {
        Self::new(Syntax::Call(name.to_owned()), args.into_iter().collect())
    }

    /// A struct of `values`.
    pub fn tuple(values: &[Self]) -> Self {
        let named = values.iter().enumerate();
        let pairs =
            named.flat_map(|(index, value)| [Self::string(&format!("col{index}")), value.clone()]);
        Self::call("named_struct", pairs)
    }

    pub fn when(condition: Self, result: Self, otherwise: Self) -> Self {
        Self::new(Syntax::Case, vec![condition, result, otherwise])
    }

    pub fn cast_to(self, to: DataType) -> Self {
        let mode = CastMode::Cast;
        Self::new(Syntax::Cast { to, mode }, vec![self])
    }

    pub fn try_cast_to(self, to: DataType) -> Self {
        let mode = CastMode::TryCast;
        Self::new(Syntax::Cast { to, mode }, vec![self])
    }

    pub fn arithmetic(self, op: Arithmetic, other: Self) -> Self {
        Self::new(Syntax::Arithmetic(op), vec![self, other])
    }

    pub fn compare(self, comparison: Comparison, other: Self) -> Self {
        Self::new(Syntax::Compare(comparison), vec![self, other])
    }

    #[expect(clippy::wrong_self_convention, reason = "it builds SQL's IS NULL")]
    pub fn is_null(self) -> Self {
        Self::new(Syntax::IsNull, vec![self])
    }

    pub fn field(self, name: &str) -> Self {
        Self::new(Syntax::Field(name.to_owned()), vec![self])
    }

    pub fn node_count(&self) -> usize {
        let below = self.args.iter().map(|arg| recurse(|| arg.node_count()));
        1 + below.sum::<usize>()
    }

    /// This tree with each outermost node for which `replace` gives another.
    pub fn replaced(&self, replace: &mut impl FnMut(&Self) -> Option<Self>) -> Self {
        replace(self).unwrap_or_else(|| {
            let args = self
                .args
                .iter()
                .map(|arg| recurse(|| arg.replaced(replace)));
            Self::new(self.syntax.clone(), args.collect())
        })
    }

    fn write_args(&self, f: &mut fmt::Formatter<'_>, prefix: &str, separator: &str) -> fmt::Result {
        write!(f, "{prefix}(")?;
        for (index, arg) in self.args.iter().enumerate() {
            if index > 0 {
                f.write_str(separator)?;
            }
            recurse(|| fmt::Display::fmt(arg, f))?;
        }
        f.write_str(")")
    }
}

/// For plans. It is not SQL.
impl fmt::Display for Ast {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let operator = match &self.syntax {
            Syntax::Literal(value) => {
                let text = value
                    .as_literal()
                    .map(|value| text::describe_value(value, 0));
                return f.write_str(&text.unwrap_or_default());
            }
            Syntax::Name(parts) => return f.write_str(&parts.join(".")),
            Syntax::Call(name) => return self.write_args(f, name, ", "),
            Syntax::Field(name) => return self.write_args(f, &format!("field {name}"), ""),
            Syntax::Cast { to, mode } => {
                return self.write_args(f, &format!("{mode:?} to {to}"), "");
            }
            Syntax::Compare(comparison) => comparison.symbol(),
            Syntax::Arithmetic(op) => Arithmetic::symbol(*op),
            Syntax::And => "AND",
            Syntax::Or => "OR",
            other => return self.write_args(f, &format!("{other:?}"), ", "),
        };
        self.write_args(f, "", &format!(" {operator} "))
    }
}

/// A type is serialised as the schema of one column.
impl Serialize for DataType {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        schema::serialize(&[Field::new("value", self.clone())]).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for DataType {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut fields =
            schema::parse(&String::deserialize(deserializer)?).map_err(de::Error::custom)?;
        let field = fields
            .pop()
            .ok_or_else(|| de::Error::custom("a type is missing"))?;
        Ok(field.data_type)
    }
}

/// A constant as it is serialised. Only NULL may be of a type that is not primitive.
#[derive(Serialize, Deserialize)]
enum SerialConstant {
    Null(DataType),
    Bytes(Vec<u8>),
    Text(DataType, String),
}

impl SerialConstant {
    fn new(constant: &BoundExpr) -> Result<Self> {
        let data_type = constant.data_type.clone();
        let value = constant
            .as_literal()
            .ok_or_else(|| err!(Internal, "a constant has no value"))?;
        if let Some(bytes) = value.as_binary_opt::<i32>()
            && bytes.is_valid(0)
        {
            return Ok(Self::Bytes(bytes.value(0).to_vec()));
        }
        Ok(match text::format_value(value, 0)? {
            Some(text) => Self::Text(data_type, text),
            None => Self::Null(data_type),
        })
    }

    fn into_constant(self) -> Result<BoundExpr> {
        Ok(match self {
            Self::Null(data_type) => BoundExpr::null(data_type),
            Self::Bytes(bytes) => {
                let value: ArrayRef = Arc::new(BinaryArray::from_iter_values([bytes]));
                BoundExpr::literal(value, DataType::Binary)
            }
            Self::Text(data_type, text) => {
                let value =
                    text::parse_all([Some(text.as_str())].into_iter(), &data_type, TimeZone::UTC)?;
                BoundExpr::literal(value, data_type)
            }
        })
    }
}

/// Only a constant, as in [`Syntax::Literal`].
impl Serialize for BoundExpr {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        SerialConstant::new(self)
            .map_err(ser::Error::custom)?
            .serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for BoundExpr {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        SerialConstant::deserialize(deserializer)?
            .into_constant()
            .map_err(de::Error::custom)
    }
}
