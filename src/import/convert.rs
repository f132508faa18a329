//! Converts texts to an array of a primitive type. A value that would not survive is an error,
//! never a NULL or a rounding.

use std::borrow::Cow;
use std::str::FromStr;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, BinaryArray, BooleanArray, PrimitiveBuilder, StringArray, new_null_array,
};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::{
    ArrowPrimitiveType, Date32Type, Decimal128Type, Float32Type, Float64Type, Int8Type, Int16Type,
    Int32Type, Int64Type, TimestampMicrosecondType,
};

use super::infer::date::ParsedDate;
use super::infer::number::ParsedNumber;
use super::infer::plan::ColumnPlan;
use super::infer::profile::Notation;
use super::infer::words::{is_float_word, is_null_word};
use super::location::{TextName, excerpt};
use super::options::{DateOrder, DecimalMark, NullValues};
use crate::batch::rows::if_else;
use crate::error::{Error, Hint, err, on_one_line};
use crate::protocol::datetime::MICROS_PER_DAY;
use crate::protocol::schema::DataType;
use crate::protocol::text;
use crate::protocol::time_zone::TimeZone;

/// The digits of the largest `long`.
const LONG_PRECISION: u8 = 19;

/// One column of a chunk, as text.
pub type TextValues<'a> = [Option<Cow<'a, str>>];

/// A value that does not fit its column.
#[derive(Debug)]
pub struct InvalidValue {
    /// Its position in the array that was being converted.
    pub row: usize,
    /// The path to it, with a dot before each name. It grows as the error leaves nested fields.
    path: String,
    message: String,
    may_mean_null: bool,
}

impl InvalidValue {
    pub fn new(row: usize, message: impl Into<String>) -> Self {
        Self {
            row,
            path: String::new(),
            message: message.into(),
            may_mean_null: false,
        }
    }

    pub fn wrong_type(row: usize, value: &str, data_type: &DataType) -> Self {
        let is_too_fine = || ParsedDate::parse(value)?.time.map(|time| time.truncated);
        let reason = match data_type {
            DataType::Binary => ", which is written in hexadecimal",
            _ if data_type.is_temporal() && is_too_fine() == Some(true) => {
                ": it is finer than the microseconds that Delta stores"
            }
            _ => "",
        };
        let message = format!("'{}' is not a valid {data_type}{reason}", excerpt(value));
        Self {
            may_mean_null: !value.contains(char::is_numeric),
            ..Self::new(row, message)
        }
    }

    /// Says that the value is in the field, or the column, of this name.
    pub fn in_field(mut self, name: &str) -> Self {
        self.path = format!(".{name}{}", self.path);
        self
    }

    /// `lines` has the line of each row of the chunk.
    pub fn into_error(self, file: &TextName, lines: &[u64]) -> Error {
        let mut location = match lines.get(self.row) {
            Some(line) => file.at(*line),
            None => file.to_string(),
        };
        if !self.path.is_empty() {
            let path = on_one_line(self.path.trim_start_matches('.'));
            location += &format!(", column `{path}`");
        }
        let error = err!(InvalidInput, "{location}: {}", self.message);
        if self.may_mean_null {
            return error.with_hint(Hint::SetColumnTypeOrNulls);
        }
        error
    }
}

/// Fails on a NULL in a NOT NULL column. The writer would refuse it too, but no longer knows its
/// line.
pub fn check_not_null(column: &ArrayRef, plan: &ColumnPlan) -> Result<(), InvalidValue> {
    if plan.is_required
        && let Some(nulls) = column.nulls()
        && let Some(row) = nulls.iter().position(|is_valid| !is_valid)
    {
        return Err(InvalidValue::new(
            row,
            "it is NOT NULL, but has no value here",
        ));
    }
    Ok(())
}

/// Parses the values of a primitive column. A literal, such as a JSON number, has a decimal point,
/// whatever mark the texts beside it have.
pub fn parse_literals_and_texts(
    texts: &TextValues<'_>,
    is_literal: impl Fn(usize) -> bool,
    plan: &ColumnPlan,
    null_values: &NullValues,
) -> Result<ArrayRef, InvalidValue> {
    let data_type = &plan.field.data_type;
    let parse = |texts: &TextValues<'_>, notation| {
        parse_primitives(texts, data_type, notation, null_values)
    };
    let has_commas = plan.notation.decimal_mark == Some(DecimalMark::Comma);
    if !has_commas || !(0..texts.len()).any(&is_literal) {
        return parse(texts, plan.notation);
    }
    let literal_rows: BooleanBuffer = (0..texts.len()).map(is_literal).collect();
    let mut others = texts.to_vec();
    let mut literals = vec![None; texts.len()];
    for row in literal_rows.set_indices() {
        literals[row] = others[row].take();
    }
    let literal_notation = Notation {
        decimal_mark: Some(DecimalMark::Point),
        ..plan.notation
    };
    let literals = parse(&literals, literal_notation)?;
    let others = parse(&others, plan.notation)?;
    if_else(&literal_rows, &literals, &others)
        .map_err(|error| InvalidValue::new(0, error.message()))
}

/// Parses `texts` as values of a primitive type. One that needs a part of the notation which is not
/// known is invalid.
pub fn parse_primitives(
    texts: &TextValues<'_>,
    data_type: &DataType,
    notation: Notation,
    null_values: &NullValues,
) -> Result<ArrayRef, InvalidValue> {
    let column = TextColumn {
        texts,
        data_type,
        null_values,
    };
    let mark = notation.decimal_mark;
    let order = notation.date_order;
    match data_type {
        DataType::String => Ok(column.to_strings()),
        DataType::Binary => column.to_array::<BinaryArray, _>(parse_hexadecimal),
        DataType::Boolean => column.to_array::<BooleanArray, _>(text::parse_bool),
        DataType::Byte => column.to_primitives::<Int8Type>(|text| parse_integer(text, mark)),
        DataType::Short => column.to_primitives::<Int16Type>(|text| parse_integer(text, mark)),
        DataType::Integer => column.to_primitives::<Int32Type>(|text| parse_integer(text, mark)),
        DataType::Long => column.to_primitives::<Int64Type>(|text| parse_integer(text, mark)),
        DataType::Float => column
            .to_primitives::<Float32Type>(|text| parse_float(text, mark, f32::MANTISSA_DIGITS)),
        DataType::Double => column
            .to_primitives::<Float64Type>(|text| parse_float(text, mark, f64::MANTISSA_DIGITS)),
        DataType::Decimal(precision, scale) => column
            .to_primitives::<Decimal128Type>(|text| parse_decimal(text, mark, *precision, *scale)),
        DataType::Date => column.to_primitives::<Date32Type>(|text| parse_date(text, order)),
        DataType::Timestamp | DataType::TimestampNtz => column
            .to_primitives::<TimestampMicrosecondType>(|text| {
                parse_timestamp(text, order, data_type, notation.time_zone)
            }),
        _ => {
            // No text is a value of any other type, so this fails unless all are NULL.
            let nulls = column.to_array::<BooleanArray, bool>(|_| None)?;
            Ok(new_null_array(&data_type.to_arrow(), nulls.len()))
        }
    }
}

fn parse_number(text: &str, mark: Option<DecimalMark>) -> Option<ParsedNumber<'_>> {
    let number = ParsedNumber::parse(text, mark.unwrap_or(DecimalMark::Point))?;
    let is_ambiguous = mark.is_none()
        && number.is_grouped_by_mark
        && ParsedNumber::parse(text, DecimalMark::Comma).is_some();
    (!is_ambiguous).then_some(number)
}

fn days_in_order(date: &ParsedDate, order: Option<DateOrder>) -> Option<i32> {
    match order {
        Some(order) => date.days(order),
        None if date.is_ambiguous() => None,
        None => date
            .days(DateOrder::DayFirst)
            .or(date.days(DateOrder::MonthFirst)),
    }
}

fn parse_decimal(text: &str, mark: Option<DecimalMark>, precision: u8, scale: u8) -> Option<i128> {
    let number = parse_number(text, mark)?;
    let parsed = text::parse_decimal(&number.normalized, precision, scale)?;
    parsed.is_exact.then_some(parsed.unscaled)
}

/// Also takes grouped thousands, and a fraction of zero.
fn parse_integer<T: TryFrom<i64>>(text: &str, mark: Option<DecimalMark>) -> Option<T> {
    let value: i64 = match text.parse() {
        Ok(value) => value,
        Err(_) => parse_decimal(text, mark, LONG_PRECISION, 0)?
            .try_into()
            .ok()?,
    };
    value.try_into().ok()
}

/// A fraction takes the nearest float, as choosing the type implies; a whole number must keep its
/// digits.
fn parse_float<F: FromStr + Into<f64> + Copy>(
    text: &str,
    mark: Option<DecimalMark>,
    mantissa_bits: u32,
) -> Option<F> {
    let Some(number) = parse_number(text, mark) else {
        return if is_float_word(text) {
            text.parse().ok()
        } else {
            None
        };
    };
    let value: F = number.normalized.parse().ok()?;
    let double: f64 = value.into();
    let is_underflow = double == 0.0 && number.is_nonzero();
    if !double.is_finite() || is_underflow {
        return None;
    }
    let is_faithful = !number.is_integer()
        || double.abs() < 2f64.powi(mantissa_bits as i32)
        || format!("{double:.0}") == number.normalized;
    is_faithful.then_some(value)
}

/// Days since 1970. A time is allowed only if it is midnight.
fn parse_date(text: &str, order: Option<DateOrder>) -> Option<i32> {
    let date = ParsedDate::parse(text)?;
    if date.time.is_some_and(|time| time.micros != 0) {
        return None;
    }
    days_in_order(&date, order)
}

/// Microseconds since 1970. A timestamp without a time zone cannot keep an offset.
fn parse_timestamp(
    text: &str,
    order: Option<DateOrder>,
    data_type: &DataType,
    zone: TimeZone,
) -> Option<i64> {
    let date = ParsedDate::parse(text)?;
    let days = days_in_order(&date, order)?;
    let time = date.time.unwrap_or_default();
    // The first day of the range starts before it does.
    let wall_clock = i128::from(days) * i128::from(MICROS_PER_DAY) + i128::from(time.micros);
    match (data_type, time.offset) {
        _ if time.truncated => None,
        (DataType::Timestamp, None) => zone.instant_on(days, time),
        (DataType::Timestamp, Some(offset)) => (wall_clock - i128::from(offset)).try_into().ok(),
        (_, None | Some(0)) => wall_clock.try_into().ok(),
        (_, Some(_)) => None,
    }
}

fn parse_hexadecimal(text: &str) -> Option<Vec<u8>> {
    let digits = text
        .strip_prefix("0x")
        .or(text.strip_prefix("\\x"))
        .unwrap_or(text);
    if !digits.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return None;
    }
    (0..digits.len())
        .step_by(2)
        .map(|start| u8::from_str_radix(digits.get(start..start + 2)?, 16).ok())
        .collect()
}

struct TextColumn<'a, 'text> {
    texts: &'a TextValues<'text>,
    data_type: &'a DataType,
    null_values: &'a NullValues,
}

impl TextColumn<'_, '_> {
    /// Strings are not trimmed, and only the user's words mean NULL in them.
    fn to_strings(&self) -> ArrayRef {
        let values = self.texts.iter().map(|text| {
            text.as_deref()
                .filter(|text| !self.null_values.contains(text))
        });
        Arc::new(values.collect::<StringArray>())
    }

    fn to_array<A: Array + FromIterator<Option<T>> + 'static, T>(
        &self,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<ArrayRef, InvalidValue> {
        let array: A = (0..self.texts.len())
            .map(|row| self.parse_row(row, &parse))
            .collect::<Result<_, _>>()?;
        Ok(Arc::new(array))
    }

    fn to_primitives<T: ArrowPrimitiveType>(
        &self,
        parse: impl Fn(&str) -> Option<T::Native>,
    ) -> Result<ArrayRef, InvalidValue> {
        let mut builder = PrimitiveBuilder::<T>::with_capacity(self.texts.len())
            .with_data_type(self.data_type.to_arrow());
        for row in 0..self.texts.len() {
            builder.append_option(self.parse_row(row, &parse)?);
        }
        Ok(Arc::new(builder.finish()))
    }

    #[inline]
    fn parse_row<T>(
        &self,
        row: usize,
        parse: &impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>, InvalidValue> {
        let Some(text) = self.texts[row].as_deref().map(str::trim) else {
            return Ok(None);
        };
        if self.null_values.contains(text) {
            return Ok(None);
        }
        match parse(text) {
            Some(value) => Ok(Some(value)),
            None if is_null_word(text) => Ok(None),
            None => Err(InvalidValue::wrong_type(row, text, self.data_type)),
        }
    }
}
