//! What a function's kernel is given, and helpers that compute its result row by row.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, BooleanArray, Int32Array, PrimitiveArray, StringArray,
};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{
    ArrowPrimitiveType, DataType as ArrowType, Date32Type, Float64Type, Int64Type,
    TimestampMicrosecondType,
};
use chrono::{NaiveDate, NaiveDateTime};

use crate::error::{Result, err};
use crate::protocol::datetime;
use crate::protocol::schema::DataType;
use crate::protocol::time_zone::TimeZone;

/// One evaluation of a function, on a batch of rows.
pub(super) struct FunctionCall<'a> {
    /// Each has `len` rows, and the type of its parameter.
    pub args: &'a [ArrayRef],
    pub len: usize,
    pub result: &'a DataType,
    pub zone: TimeZone,
}

/// One row of a call's arguments, none of which is NULL. Its methods take an argument's position.
#[derive(Clone, Copy)]
pub(super) struct RowArgs<'a> {
    args: &'a [ArrayRef],
    pub index: usize,
    pub zone: TimeZone,
}

impl<'a> FunctionCall<'a> {
    /// Computes each row in which no argument is NULL; the others are NULL.
    pub fn map_rows<T>(
        &self,
        mut compute: impl FnMut(RowArgs<'a>) -> Result<Option<T>>,
    ) -> impl Iterator<Item = Result<Option<T>>> {
        let nulls = self.args.iter().fold(None, |all, arg| {
            NullBuffer::union(all.as_ref(), arg.logical_nulls().as_ref())
        });
        let args = self.args;
        let zone = self.zone;
        (0..self.len).map(move |index| match &nulls {
            Some(nulls) if nulls.is_null(index) => Ok(None),
            _ => compute(RowArgs { args, index, zone }),
        })
    }

    fn collect<A, T>(&self, mut compute: impl FnMut(RowArgs<'a>) -> Result<T>) -> Result<ArrayRef>
    where
        A: Array + FromIterator<Option<T>> + 'static,
    {
        let values = self.map_rows(|row| compute(row).map(Some));
        Ok(Arc::new(values.collect::<Result<A>>()?))
    }

    pub fn strings<T: AsRef<str>>(
        &self,
        compute: impl FnMut(RowArgs<'a>) -> Result<T>,
    ) -> Result<ArrayRef> {
        self.collect::<StringArray, T>(compute)
    }

    /// Strings, where `compute` may also give NULL.
    pub fn nullable_strings<T: AsRef<str>>(
        &self,
        compute: impl FnMut(RowArgs<'a>) -> Result<Option<T>>,
    ) -> Result<ArrayRef> {
        Ok(Arc::new(
            self.map_rows(compute).collect::<Result<StringArray>>()?,
        ))
    }

    /// Binary values, where `compute` may also give NULL.
    pub fn binaries<T: AsRef<[u8]>>(
        &self,
        compute: impl FnMut(RowArgs<'a>) -> Result<Option<T>>,
    ) -> Result<ArrayRef> {
        Ok(Arc::new(
            self.map_rows(compute).collect::<Result<BinaryArray>>()?,
        ))
    }

    /// Doubles, where `None` is NULL.
    pub fn doubles(&self, compute: impl Fn(RowArgs<'a>) -> Option<f64>) -> Result<ArrayRef> {
        self.primitives::<Float64Type>(|row| Ok(compute(row)))
    }

    pub fn booleans(&self, compute: impl FnMut(RowArgs<'a>) -> Result<bool>) -> Result<ArrayRef> {
        self.collect::<BooleanArray, bool>(compute)
    }

    pub fn integers(&self, compute: impl FnMut(RowArgs<'a>) -> Result<i32>) -> Result<ArrayRef> {
        self.collect::<Int32Array, i32>(compute)
    }

    /// Values of the call's result type, where `compute` may also give NULL.
    pub fn primitives<T: ArrowPrimitiveType>(
        &self,
        compute: impl FnMut(RowArgs<'a>) -> Result<Option<T::Native>>,
    ) -> Result<ArrayRef> {
        let array = self
            .map_rows(compute)
            .collect::<Result<PrimitiveArray<T>>>()?;
        Ok(Arc::new(array.with_data_type(self.result.to_arrow())))
    }
}

impl<'a> RowArgs<'a> {
    /// Whether an optional argument was given.
    pub fn has(self, arg: usize) -> bool {
        arg < self.args.len()
    }

    pub fn text(self, arg: usize) -> &'a str {
        self.args[arg].as_string::<i32>().value(self.index)
    }

    pub fn bytes(self, arg: usize) -> &'a [u8] {
        self.args[arg].as_binary::<i32>().value(self.index)
    }

    pub fn integer(self, arg: usize) -> i64 {
        self.args[arg].as_primitive::<Int64Type>().value(self.index)
    }

    pub fn text_or(self, arg: usize, default: &'a str) -> &'a str {
        if self.has(arg) {
            self.text(arg)
        } else {
            default
        }
    }

    pub fn integer_or(self, arg: usize, default: i64) -> i64 {
        if self.has(arg) {
            self.integer(arg)
        } else {
            default
        }
    }

    pub fn float(self, arg: usize) -> f64 {
        self.args[arg]
            .as_primitive::<Float64Type>()
            .value(self.index)
    }

    /// A date, as days since 1970.
    pub fn days(self, arg: usize) -> i32 {
        self.args[arg]
            .as_primitive::<Date32Type>()
            .value(self.index)
    }

    /// A timestamp, as microseconds since 1970.
    pub fn micros(self, arg: usize) -> i64 {
        self.args[arg]
            .as_primitive::<TimestampMicrosecondType>()
            .value(self.index)
    }

    pub fn date(self, arg: usize) -> Result<NaiveDate> {
        datetime::days_to_date(self.days(arg))
    }

    /// The zone in which a timestamp is on the wall clock: UTC for one without a time zone.
    pub fn zone_of(self, arg: usize) -> TimeZone {
        match self.args[arg].data_type() {
            ArrowType::Timestamp(_, None) => TimeZone::UTC,
            _ => self.zone,
        }
    }

    /// A timestamp on the wall clock.
    pub fn time(self, arg: usize) -> Result<NaiveDateTime> {
        datetime::micros_to_time(in_range(self.zone_of(arg).to_wall_clock(self.micros(arg)))?)
    }
}

/// Keeps the last pattern that was compiled. A pattern is nearly always a constant, so one entry is
/// enough.
pub(super) struct PatternCache<T> {
    last: Option<CompiledPattern<T>>,
}

struct CompiledPattern<T> {
    source: String,
    compiled: T,
}

impl<T> PatternCache<T> {
    pub fn new() -> Self {
        Self { last: None }
    }

    pub fn get(&mut self, pattern: &str, compile: impl FnOnce(&str) -> Result<T>) -> Result<&T> {
        let entry = match self.last.take() {
            Some(last) if last.source == pattern => last,
            _ => CompiledPattern {
                source: pattern.to_owned(),
                compiled: compile(pattern)?,
            },
        };
        Ok(&self.last.insert(entry).compiled)
    }
}

/// Turns the `None` of a checked computation into an error.
pub(super) fn in_range<T>(value: Option<T>) -> Result<T> {
    value.ok_or_else(|| err!(InvalidInput, "the result is out of range"))
}
