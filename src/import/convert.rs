//! Texts to values of a column's type. A value that would not survive is a fault, never a NULL or a rounding.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::array::*;
use arrow::datatypes::*;

use super::infer::number::{Moment, Number, is_float_word, is_null_word};
use super::infer::profile::Spelling;
use super::source::{DateOrder, DecimalMark};
use crate::protocol::schema::DataType as Type;
use crate::protocol::text::{self, MICROS_PER_DAY};

/// A value that does not fit, by its position in the column.
#[derive(Debug)]
pub struct Misfit {
    pub row: usize,
    /// The path to it from the column, for a nested field.
    pub field: String,
    pub message: String,
}

impl Misfit {
    pub fn new(row: usize, value: &str, data_type: &Type) -> Self {
        let value = format!("{value:.80}")
            .replace('\r', "\\r")
            .replace('\n', "\\n");
        Self {
            row,
            field: String::new(),
            message: format!("'{value}' is not a valid {data_type}"),
        }
    }
}

pub type Texts<'a> = [Option<Cow<'a, str>>];

/// `null_values` are the texts that mean NULL, if the user chose them.
pub fn primitives(
    texts: &Texts<'_>,
    data_type: &Type,
    spelling: Spelling,
    null_values: Option<&[String]>,
) -> Result<ArrayRef, Misfit> {
    let column = Column {
        texts,
        data_type,
        null_values,
    };
    let (mark, order) = (
        spelling.mark.unwrap_or(DecimalMark::Point),
        spelling.order.unwrap_or(DateOrder::DayFirst),
    );
    let decimal = |text: &str, precision: u8, scale: u8| {
        text::parse_decimal(&Number::parse(text, mark)?.plain, precision, scale)
            .filter(|(_, exact)| *exact)
            .map(|(value, _)| value)
    };
    let integer = |text: &str| {
        text.parse::<i64>()
            .ok()
            .or_else(|| decimal(text, 19, 0)?.try_into().ok())
    };
    let moment = |text: &str| {
        Moment::parse(text).and_then(|it| Some((it.days(order)?, it.time.unwrap_or_default())))
    };
    match data_type {
        Type::String => Ok(Arc::new(
            texts
                .iter()
                .map(|it| it.as_deref().filter(|text| !column.is_chosen_null(text)))
                .collect::<StringArray>(),
        )),
        Type::Binary => column.collect::<BinaryArray, _>(hexadecimal),
        Type::Boolean => column.collect::<BooleanArray, _>(text::parse_bool),
        Type::Byte => column.values::<Int8Type>(|text| integer(text)?.try_into().ok()),
        Type::Short => column.values::<Int16Type>(|text| integer(text)?.try_into().ok()),
        Type::Integer => column.values::<Int32Type>(|text| integer(text)?.try_into().ok()),
        Type::Long => column.values::<Int64Type>(integer),
        Type::Float => column.values::<Float32Type>(|text| float(text, mark, 24)),
        Type::Double => column.values::<Float64Type>(|text| float(text, mark, 53)),
        Type::Decimal(precision, scale) => {
            column.values::<Decimal128Type>(|text| decimal(text, *precision, *scale))
        }
        Type::Date => column.values::<Date32Type>(|text| {
            moment(text)
                .filter(|(_, time)| time.micros == 0)
                .map(|(days, _)| days)
        }),
        Type::Timestamp | Type::TimestampNtz => column.values::<TimestampMicrosecondType>(|text| {
            let (days, time) = moment(text)?;
            let offset = time.offset.unwrap_or(0);
            (!time.truncated && (offset == 0 || *data_type == Type::Timestamp))
                .then(|| i64::from(days) * MICROS_PER_DAY + time.micros - offset)
        }),
        _ => column
            .collect::<BooleanArray, bool>(|_| None)
            .map(|nulls| new_null_array(&data_type.to_arrow(), nulls.len())),
    }
}

/// A fraction takes the nearest float, as choosing the type implies; a whole number must keep its digits.
fn float<F: std::str::FromStr + Into<f64> + Copy>(
    text: &str,
    mark: DecimalMark,
    bits: i32,
) -> Option<F> {
    let Some(number) = Number::parse(text, mark) else {
        return is_float_word(text).then(|| text.parse().ok())?;
    };
    let value: F = number.plain.parse().ok()?;
    let is_kept = || {
        number.has_mark
            || number.has_exponent
            || value.into().abs() < 2f64.powi(bits)
            || format!("{:.0}", value.into()) == number.plain
    };
    (value.into().is_finite() && is_kept()).then_some(value)
}

fn hexadecimal(text: &str) -> Option<Vec<u8>> {
    let digits = text.strip_prefix("0x").unwrap_or(text);
    digits
        .bytes()
        .all(|byte| byte.is_ascii_hexdigit())
        .then_some(())?;
    (0..digits.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(digits.get(at..at + 2)?, 16).ok())
        .collect()
}

struct Column<'a, 'b> {
    texts: &'a Texts<'b>,
    data_type: &'a Type,
    null_values: Option<&'a [String]>,
}

impl Column<'_, '_> {
    fn is_chosen_null(&self, text: &str) -> bool {
        self.null_values
            .is_some_and(|words| words.iter().any(|word| word == text.trim()))
    }

    fn each<T>(
        &self,
        parse: impl Fn(&str) -> Option<T>,
    ) -> impl Iterator<Item = Result<Option<T>, Misfit>> {
        self.texts
            .iter()
            .enumerate()
            .map(move |(row, text)| match text.as_deref().map(str::trim) {
                Some(text) if !self.is_chosen_null(text) => match parse(text) {
                    None if text.is_empty() || is_null_word(text) => Ok(None),
                    None => Err(Misfit::new(row, text, self.data_type)),
                    parsed => Ok(parsed),
                },
                _ => Ok(None),
            })
    }

    fn collect<A: Array + FromIterator<Option<T>> + 'static, T>(
        &self,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<ArrayRef, Misfit> {
        Ok(Arc::new(self.each(parse).collect::<Result<A, _>>()?))
    }

    fn values<T: ArrowPrimitiveType>(
        &self,
        parse: impl Fn(&str) -> Option<T::Native>,
    ) -> Result<ArrayRef, Misfit> {
        let mut builder = PrimitiveBuilder::<T>::with_capacity(self.texts.len())
            .with_data_type(self.data_type.to_arrow());
        self.each(parse)
            .try_for_each(|value| value.map(|value| builder.append_option(value)))?;
        Ok(Arc::new(builder.finish()))
    }
}
