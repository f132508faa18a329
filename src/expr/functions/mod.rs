//! The SQL functions, with Spark's names and results.

mod dates;
mod hashes;
mod numbers;
pub mod special;
mod strings;

use std::fmt;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, PrimitiveArray};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{
    ArrowPrimitiveType, Date32Type, Float64Type, Int64Type, TimestampMicrosecondType,
};
use chrono::{NaiveDate, NaiveDateTime};

use super::bound::{BoundExpr, Op};
use crate::error::{Context, Result, bail};
use crate::protocol::schema::DataType;
use crate::protocol::text;

type Kernel = fn(&Call<'_>) -> Result<ArrayRef>;

pub struct Function {
    /// Its names, with spaces between them.
    names: &'static str,
    /// A letter for each parameter: `s`tring, `i`nteger, `f`loat, `d`ate, `t`imestamp or `a`ny type.
    /// Those after `|` are optional, and `*` repeats the last.
    parameters: &'static str,
    /// Void where the result has the type of the first argument.
    result: DataType,
    kernel: Kernel,
}

const fn function(
    names: &'static str,
    parameters: &'static str,
    result: DataType,
    kernel: Kernel,
) -> Function {
    Function {
        names,
        parameters,
        result,
        kernel,
    }
}

impl fmt::Debug for Function {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// Binds a call by the function's lower-case name.
pub fn call(name: &str, args: Vec<BoundExpr>) -> Result<BoundExpr> {
    let args = match special::bind(name, args)? {
        Ok(bound) => return Ok(bound),
        Err(args) => args,
    };
    match find(name) {
        Some(function) => function.bind(args).context(|| format!("{name}()")),
        None if knows_function(name) => {
            let types: Vec<_> = args.iter().map(|arg| arg.data_type.to_string()).collect();
            bail!(InvalidInput, "{name}() cannot take ({})", types.join(", "))
        }
        None => bail!(Unsupported, "the function {name}() is not supported"),
    }
}

fn find(name: &str) -> Option<&'static Function> {
    let tables = [
        &strings::FUNCTIONS[..],
        &dates::FUNCTIONS,
        &numbers::FUNCTIONS,
        &hashes::FUNCTIONS,
    ];
    tables
        .into_iter()
        .flatten()
        .find(|function| function.names == name || function.names.split(' ').any(|it| it == name))
}

/// The functions that [`special::bind`] types by their arguments.
const SPECIAL: &str = "coalesce nvl ifnull if iff nullif isnull isnotnull greatest least abs pmod mod floor ceil ceiling round \
                       to_date to_timestamp to_timestamp_ntz date timestamp string int bigint double float boolean size \
                       cardinality [] element_at array_contains array struct named_struct parse_json";

pub fn knows_function(name: &str) -> bool {
    find(name).is_some() || SPECIAL.split(' ').any(|known| known == name)
}

impl Function {
    pub fn name(&self) -> &'static str {
        self.names.split(' ').next().unwrap_or(self.names)
    }

    fn bind(&'static self, args: Vec<BoundExpr>) -> Result<BoundExpr> {
        let letters: Vec<char> = self
            .parameters
            .chars()
            .filter(char::is_ascii_alphabetic)
            .collect();
        let least = self.parameters.find('|').unwrap_or(letters.len());
        let most = if self.parameters.ends_with('*') {
            usize::MAX
        } else {
            letters.len()
        };
        if !(least..=most).contains(&args.len()) {
            bail!(
                InvalidInput,
                "{} is the wrong number of arguments",
                args.len()
            );
        }
        let coerce = |(at, arg): (usize, BoundExpr)| {
            let from = &arg.data_type;
            let (to, fits) = match letters[at.min(letters.len() - 1)] {
                's' => (DataType::String, from.is_primitive()),
                'i' => (DataType::Long, from.is_integer()),
                'f' => (DataType::Double, from.is_numeric()),
                'd' => (DataType::Date, from.is_temporal()),
                't' => (DataType::Timestamp, from.is_temporal()),
                _ => return Ok(arg),
            };
            if !fits && !matches!(from, DataType::String | DataType::Void) {
                bail!(
                    InvalidInput,
                    "argument {} must be a {to}, not a {from}",
                    at + 1
                );
            }
            arg.cast_now(&to)
        };
        let args: Vec<_> = args
            .into_iter()
            .enumerate()
            .map(coerce)
            .collect::<Result<_>>()?;
        let result = match (&self.result, args.first()) {
            (DataType::Void, Some(first)) => first.data_type.clone(),
            (declared, _) => declared.clone(),
        };
        Ok(self.over(args, result))
    }

    fn over(&'static self, args: Vec<BoundExpr>, result: DataType) -> BoundExpr {
        BoundExpr::new(Op::Call(self), args, result)
    }

    pub fn apply(&self, args: &[ArrayRef], len: usize, result: &DataType) -> Result<ArrayRef> {
        (self.kernel)(&Call { args, len, result }).context(|| format!("{}()", self.name()))
    }

    /// Whether the result never decreases as the one argument that is not a constant grows.
    ///
    /// For `date_format` that holds only among the results that start with a digit.
    pub fn keeps_order(&self, args: &[BoundExpr]) -> bool {
        let number = |at: usize| {
            args.get(at)?
                .as_literal()?
                .as_primitive_opt::<Int64Type>()?
                .iter()
                .next()?
        };
        match self.name() {
            "year" | "unix_date" | "unix_seconds" | "unix_millis" | "unix_micros" => true,
            "date_trunc" => args[0].as_text().is_some(),
            "trunc" => args[1].as_text().is_some(),
            "date_add" | "date_sub" | "left" => number(1).is_some(),
            "substring" => matches!(number(1), Some(0 | 1)) && number(2).is_some(),
            "date_format" => args[1].as_text().is_some_and(dates::is_sortable_pattern),
            _ => false,
        }
    }
}

/// The arguments of one evaluation, each as long as the batch.
struct Call<'a> {
    args: &'a [ArrayRef],
    len: usize,
    result: &'a DataType,
}

/// One row of a call's arguments.
#[derive(Clone, Copy)]
struct Row<'a> {
    args: &'a [ArrayRef],
    at: usize,
}

impl<'a> Call<'a> {
    /// Computes each row in which no argument is NULL; the others are NULL.
    fn each<T>(
        &self,
        mut compute: impl FnMut(Row<'a>) -> Result<Option<T>>,
    ) -> impl Iterator<Item = Result<Option<T>>> {
        let nulls = self.args.iter().fold(None, |all, arg| {
            NullBuffer::union(all.as_ref(), arg.logical_nulls().as_ref())
        });
        let args = self.args;
        (0..self.len).map(
            move |at| match nulls.as_ref().is_some_and(|nulls| nulls.is_null(at)) {
                true => Ok(None),
                false => compute(Row { args, at }),
            },
        )
    }

    fn collect<A, T>(&self, mut compute: impl FnMut(Row<'a>) -> Result<T>) -> Result<ArrayRef>
    where
        A: Array + FromIterator<Option<T>> + 'static,
    {
        Ok(Arc::new(
            self.each(|row| compute(row).map(Some))
                .collect::<Result<A>>()?,
        ))
    }

    fn texts<T: AsRef<str>>(&self, compute: impl FnMut(Row<'a>) -> Result<T>) -> Result<ArrayRef> {
        self.collect::<arrow::array::StringArray, T>(compute)
    }

    fn booleans(&self, compute: impl FnMut(Row<'a>) -> Result<bool>) -> Result<ArrayRef> {
        self.collect::<arrow::array::BooleanArray, bool>(compute)
    }

    fn integers(&self, compute: impl FnMut(Row<'a>) -> Result<i32>) -> Result<ArrayRef> {
        self.collect::<arrow::array::Int32Array, i32>(compute)
    }

    /// Values of the call's result type, where `compute` may also give NULL.
    fn values<T: ArrowPrimitiveType>(
        &self,
        compute: impl FnMut(Row<'a>) -> Result<Option<T::Native>>,
    ) -> Result<ArrayRef> {
        let array = self.each(compute).collect::<Result<PrimitiveArray<T>>>()?;
        Ok(Arc::new(array.with_data_type(self.result.to_arrow())))
    }
}

impl<'a> Row<'a> {
    fn has(self, arg: usize) -> bool {
        arg < self.args.len()
    }

    fn text(self, arg: usize) -> &'a str {
        self.args[arg].as_string::<i32>().value(self.at)
    }

    fn integer(self, arg: usize) -> i64 {
        self.args[arg].as_primitive::<Int64Type>().value(self.at)
    }

    fn float(self, arg: usize) -> f64 {
        self.args[arg].as_primitive::<Float64Type>().value(self.at)
    }

    fn days(self, arg: usize) -> i32 {
        self.args[arg].as_primitive::<Date32Type>().value(self.at)
    }

    fn micros(self, arg: usize) -> i64 {
        self.args[arg]
            .as_primitive::<TimestampMicrosecondType>()
            .value(self.at)
    }

    fn date(self, arg: usize) -> Result<NaiveDate> {
        text::days_to_date(self.days(arg))
    }

    fn time(self, arg: usize) -> Result<NaiveDateTime> {
        text::micros_to_time(self.micros(arg))
    }
}

/// Remembers what the last row compiled from a pattern, which is nearly always a constant.
struct Compiled<T>(Option<(String, T)>);

impl<T> Compiled<T> {
    fn get(&mut self, pattern: &str, compile: impl FnOnce(&str) -> Result<T>) -> Result<&T> {
        let entry = match self.0.take() {
            Some(last) if last.0 == pattern => last,
            _ => (pattern.to_owned(), compile(pattern)?),
        };
        Ok(&self.0.insert(entry).1)
    }
}

fn in_range<T>(value: Option<T>) -> Result<T> {
    value.ok_or_else(|| crate::error::err!(InvalidInput, "the result is out of range"))
}
