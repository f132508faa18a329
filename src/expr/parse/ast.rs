//! The syntax tree: a few kinds of node, to which all of SQL's spellings reduce.

use crate::expr::arithmetic::Arithmetic;
use crate::expr::bound::BoundExpr;
use crate::expr::cast::CastMode;
use crate::expr::compare::Comparison;
use crate::protocol::schema::DataType;

/// The name under which `value[index]` is a call.
pub const SUBSCRIPT: &str = "[]";

/// An expression whose names are not yet resolved, and in which only literals have types.
#[derive(Debug, Clone, PartialEq)]
#[cfg_attr(feature = "datafusion", derive(serde::Serialize, serde::Deserialize))]
pub struct Ast {
    pub syntax: Syntax,
    pub args: Vec<Ast>,
}

/// The kind of one node of an [`Ast`].
#[derive(Debug, Clone, PartialEq)]
#[cfg_attr(feature = "datafusion", derive(serde::Serialize, serde::Deserialize))]
pub enum Syntax {
    Literal(BoundExpr),
    /// A column, with any qualifier before it and fields after it.
    Name(Vec<String>),
    /// A field of a computed struct.
    Field(String),
    Cast {
        to: DataType,
        mode: CastMode,
    },
    Compare(Comparison),
    Arithmetic(Arithmetic),
    Interval(CalendarInterval),
    /// The text, then the pattern.
    Like {
        ignore_case: bool,
    },
    /// The value, then the list.
    In,
    IsNull,
    Not,
    And,
    Or,
    /// Conditions and results in turn, then the ELSE result.
    Case,
    /// A function, by its lower-case name.
    Call(String),
    /// The names of its parameters. The one argument is its body.
    Lambda(Vec<String>),
}

/// An INTERVAL. Months are kept apart, because they differ in length.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
#[cfg_attr(feature = "datafusion", derive(serde::Serialize, serde::Deserialize))]
pub struct CalendarInterval {
    pub months: i64,
    pub micros: i64,
    /// The shortest unit that it is written with, which decides whether a date stays one.
    pub finest_unit: IntervalUnit,
}

/// A field of an interval, from the longest to the shortest.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
#[cfg_attr(feature = "datafusion", derive(serde::Serialize, serde::Deserialize))]
pub enum IntervalUnit {
    #[default]
    Year,
    Month,
    Day,
    Hour,
    Minute,
    Second,
}

impl Ast {
    pub fn new(syntax: Syntax, args: Vec<Self>) -> Self {
        Self { syntax, args }
    }

    pub fn leaf(syntax: Syntax) -> Self {
        Self::new(syntax, Vec::new())
    }

    pub fn literal(value: BoundExpr) -> Self {
        Self::leaf(Syntax::Literal(value))
    }

    pub fn negated(self) -> Self {
        Self::new(Syntax::Not, vec![self])
    }
}

impl CalendarInterval {
    pub fn negated(self) -> Self {
        Self {
            months: self.months.saturating_neg(),
            micros: self.micros.saturating_neg(),
            ..self
        }
    }
}
