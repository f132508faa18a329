//! The definition of a function: its names, its signature and its kernel.

use std::fmt;

use arrow::array::ArrayRef;

use super::call::FunctionCall;
use crate::error::{Context, Result};
use crate::protocol::schema::DataType;
use crate::protocol::time_zone::TimeZone;

/// A function that gives one value for each row.
pub struct ScalarFunction {
    /// The canonical name, then any aliases, all in lower case.
    pub(super) names: &'static [&'static str],
    pub(super) signature: Signature,
    pub(super) returns: ReturnType,
    pub(super) kernel: fn(&FunctionCall<'_>) -> Result<ArrayRef>,
}

/// The arguments that a function takes.
#[derive(Clone, Copy)]
pub(super) enum Signature {
    Exact(&'static [Parameter]),
    LastOptional(&'static [Parameter]),
    /// This many of these, and any more of them.
    AtLeast(usize, &'static [Parameter]),
    /// One or more of these.
    Variadic(Parameter),
}

/// What an argument may be, and what it is cast to. A string or NULL may stand for any of them.
#[derive(Clone, Copy)]
pub(super) enum Parameter {
    /// Any primitive, as a string.
    Text,
    /// A binary value, or a string as its UTF-8.
    Bytes,
    /// Any integer, as a long.
    Integer,
    /// Any number, as a long without its fraction.
    Truncated,
    /// Any number, as a double.
    Float,
    /// A date or timestamp, as a date.
    Date,
    /// A date or timestamp, as a timestamp.
    Timestamp,
    /// The same, but a timestamp without a time zone stays one.
    AnyTimestamp,
    /// Anything, as it is.
    Any,
}

pub(super) enum ReturnType {
    Fixed(DataType),
    /// Depends on the arguments: it is the type of the first, unless the function has a binder of
    /// its own.
    Derived,
}

impl ScalarFunction {
    /// The canonical name.
    pub fn name(&self) -> &'static str {
        self.names[0]
    }

    /// Whether it gives another value on each call.
    pub fn is_volatile(&self) -> bool {
        matches!(self.name(), "rand" | "randn" | "uuid")
    }

    /// Runs the kernel on arguments of `len` rows each.
    pub fn apply(
        &self,
        args: &[ArrayRef],
        len: usize,
        result: &DataType,
        zone: TimeZone,
    ) -> Result<ArrayRef> {
        let call = FunctionCall {
            args,
            len,
            result,
            zone,
        };
        (self.kernel)(&call).context(|| format!("{}()", self.name()))
    }
}

impl PartialEq for ScalarFunction {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl fmt::Debug for ScalarFunction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
