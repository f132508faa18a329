//! The public form of an expression: SQL text, with a builder that quotes names and values safely.

use std::{fmt, ops};

use chrono::{DateTime, NaiveDate, NaiveDateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::protocol::schema::backtick;

/// A SQL expression, given as text or built with [`col`] and [`lit`].
///
/// A string is SQL text wherever an `impl Into<Expr>` is taken: in filters, in assignments, and in
/// [`and`](Self::and) and [`or`](Self::or). It is a value wherever an `impl Into<Operand>` is: in
/// [`lit`], the comparisons and the arithmetic. So `col("dest").eq(input)` and `lit(input)` are
/// safe for any `input`, and `.and(input)` is not. Mistakes are reported when the operation runs.
///
/// ```
/// use alluvium::{Expr, col};
///
/// let built = col("dest").eq("SFO").and(col("delay").gt(30));
/// assert_eq!(built.to_string(), "(`dest` = 'SFO') AND (`delay` > 30)");
/// let typed = Expr::from("dest = 'SFO' AND delay > 30");
/// ```
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(from = "String", into = "String")]
pub struct Expr {
    sql: String,
    top_level: TopLevelSyntax,
}

/// What the text is at its top level, which decides where it needs parentheses.
#[derive(Debug, Clone, Copy, PartialEq)]
enum TopLevelSyntax {
    /// A name or a constant, which needs none.
    Atom,
    And,
    Or,
    Other,
}

/// The column with exactly this name, ignoring case. Reach inside a struct with [`Expr::field`].
pub fn col(name: &str) -> Expr {
    Expr::atom(backtick(name))
}

/// A constant. `lit("a")` is the string, not a column.
pub fn lit(value: impl Into<Operand>) -> Expr {
    value.into().0
}

/// A value or an [`Expr`], as the argument of a builder method.
#[derive(Debug, Clone)]
pub struct Operand(Expr);

macro_rules! comparisons {
    ($($method:ident $operator:literal),*) => {$(
        #[doc = concat!("`self ", $operator, " other`.")]
        pub fn $method(self, other: impl Into<Operand>) -> Self {
            self.binary($operator, other.into())
        }
    )*};
}

impl Expr {
    fn atom(sql: String) -> Self {
        Self {
            sql,
            top_level: TopLevelSyntax::Atom,
        }
    }

    pub(crate) fn sql(&self) -> &str {
        &self.sql
    }

    /// The text, as an operand of any operator.
    fn parenthesized(self) -> String {
        match self.top_level {
            TopLevelSyntax::Atom => self.sql,
            // A line break ends any comment in the text.
            _ if self.sql.contains("--") => format!("({}\n)", self.sql),
            _ => format!("({})", self.sql),
        }
    }

    fn binary(self, operator: &str, other: Operand) -> Self {
        format!(
            "{} {operator} {}",
            self.parenthesized(),
            other.0.parenthesized()
        )
        .into()
    }

    /// Joins with AND or OR. A side that is already such a chain gets no parentheses, so thousands
    /// of terms stay flat.
    fn chain(self, top_level: TopLevelSyntax, separator: &str, other: Self) -> Self {
        Self {
            sql: self.into_chain_term(top_level) + separator + &other.into_chain_term(top_level),
            top_level,
        }
    }

    fn into_chain_term(self, chain: TopLevelSyntax) -> String {
        if self.top_level == chain {
            self.sql
        } else {
            self.parenthesized()
        }
    }

    comparisons!(eq "=", not_eq "!=", lt "<", lt_eq "<=", gt ">", gt_eq ">=", eq_null_safe "<=>", like "LIKE");

    /// `self AND other`. A string is SQL text; build a condition on a value with [`col`].
    pub fn and(self, other: impl Into<Self>) -> Self {
        self.chain(TopLevelSyntax::And, " AND ", other.into())
    }

    /// `self OR other`. A string is SQL text; build a condition on a value with [`col`].
    pub fn or(self, other: impl Into<Self>) -> Self {
        self.chain(TopLevelSyntax::Or, " OR ", other.into())
    }

    /// `self IS NULL`.
    pub fn is_null(self) -> Self {
        format!("{} IS NULL", self.parenthesized()).into()
    }

    /// `self IS NOT NULL`.
    pub fn is_not_null(self) -> Self {
        format!("{} IS NOT NULL", self.parenthesized()).into()
    }

    /// `self IN (values)`; false if there are none.
    pub fn is_in(self, values: impl IntoIterator<Item = impl Into<Operand>>) -> Self {
        let values: Vec<_> = values
            .into_iter()
            .map(|value| value.into().0.parenthesized())
            .collect();
        if values.is_empty() {
            lit(false)
        } else {
            format!("{} IN ({})", self.parenthesized(), values.join(", ")).into()
        }
    }

    /// `self BETWEEN low AND high`, both ends included.
    pub fn between(self, low: impl Into<Operand>, high: impl Into<Operand>) -> Self {
        format!(
            "{} BETWEEN {} AND {}",
            self.parenthesized(),
            low.into().0.parenthesized(),
            high.into().0.parenthesized()
        )
        .into()
    }

    /// The field `name` of a struct, or the column `name` of a merge's `col("source")` or
    /// `col("target")`.
    pub fn field(self, name: &str) -> Self {
        Self::atom(format!("{}.{}", self.parenthesized(), backtick(name)))
    }
}

impl fmt::Display for Expr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.sql)
    }
}

impl From<String> for Expr {
    fn from(sql: String) -> Self {
        Self {
            sql,
            top_level: TopLevelSyntax::Other,
        }
    }
}

impl From<&str> for Expr {
    fn from(sql: &str) -> Self {
        sql.to_owned().into()
    }
}

impl From<&String> for Expr {
    fn from(sql: &String) -> Self {
        sql.clone().into()
    }
}

impl From<Expr> for String {
    fn from(expr: Expr) -> Self {
        expr.sql
    }
}

impl ops::Not for Expr {
    type Output = Self;

    fn not(self) -> Self {
        format!("NOT {}", self.parenthesized()).into()
    }
}

macro_rules! operators {
    ($($name:ident $method:ident $operator:literal),*) => {$(
        impl<T: Into<Operand>> ops::$name<T> for Expr {
            type Output = Self;

            fn $method(self, other: T) -> Self {
                self.binary($operator, other.into())
            }
        }
    )*};
}

operators!(Add add "+", Sub sub "-", Mul mul "*", Div div "/", Rem rem "%");

/// `text` as a quoted SQL string.
pub(crate) fn string_literal(text: &str) -> String {
    format!("'{}'", text.replace('\\', "\\\\").replace('\'', "\\'"))
}

pub(super) fn binary_literal(bytes: &[u8]) -> String {
    let hex: String = bytes.iter().map(|byte| format!("{byte:02X}")).collect();
    format!("X'{hex}'")
}

/// Implements `From<type> for Operand`, given each type's spelling as a SQL constant.
macro_rules! operands {
    ($($($source:ty),* => |$value:ident| $sql:expr;)*) => {$($(
        impl From<$source> for Operand {
            fn from($value: $source) -> Self {
                Self(Expr::atom($sql))
            }
        }
    )*)*};
}

operands! {
    bool, i8, i16, i32, u8, u16, u32, u64, usize => |value| value.to_string();
    i64 => |value| format!("{value}L");
    f32 => |value| format!("CAST('{value:?}' AS FLOAT)");
    f64 => |value| format!("CAST('{value:?}' AS DOUBLE)");
    &str, String, &String => |value| string_literal(AsRef::<str>::as_ref(&value));
    &[u8], Vec<u8> => |value| binary_literal(AsRef::<[u8]>::as_ref(&value));
    NaiveDate => |value| format!("DATE '{value}'");
    NaiveDateTime => |value| format!("CAST('{value}' AS TIMESTAMP_NTZ)");
    DateTime<Utc> => |value| format!("TIMESTAMP '{value}'");
}

impl From<Expr> for Operand {
    fn from(expr: Expr) -> Self {
        Self(expr)
    }
}

impl<T: Into<Operand>> From<Option<T>> for Operand {
    fn from(value: Option<T>) -> Self {
        match value {
            Some(value) => value.into(),
            None => Self(Expr::atom("NULL".into())),
        }
    }
}
