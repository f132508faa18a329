//! Values as text for people, as Java lays them out in English: `format_number` and `printf`.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType as ArrowType, Decimal128Type, Float64Type, Int64Type};

use super::call::FunctionCall;
use super::rounding::{RoundingMode, drop_digits, round_double};
use super::scalar::Parameter::{Any, Integer};
use super::scalar::ReturnType::Fixed;
use super::scalar::ScalarFunction;
use super::scalar::Signature::{Exact, Variadic};
use super::strings::GeneratedLength;
use crate::error::{Result, bail};
use crate::expr::bound::BoundExpr;
use crate::expr::coerce;
use crate::expr::escapes::take_char;
use crate::protocol::schema::DataType;
use crate::protocol::text::format_value;

/// Java prints no more digits of a double after the point.
const MAX_FRACTION_DIGITS: usize = 340;
const DEFAULT_FRACTION_DIGITS: usize = 6;

static FORMAT_NUMBER: ScalarFunction = ScalarFunction {
    names: &["format_number"],
    signature: Exact(&[Any, Integer]),
    returns: Fixed(DataType::String),
    kernel: format_number,
};

static FORMAT_STRING: ScalarFunction = ScalarFunction {
    names: &["format_string"],
    signature: Variadic(Any),
    returns: Fixed(DataType::String),
    kernel: format_string,
};

/// Binds `format_number(value, digits)`.
pub(super) fn bind_format_number(value: BoundExpr, digits: BoundExpr) -> Result<BoundExpr> {
    if digits.data_type == DataType::String {
        bail!(
            Unsupported,
            "format_number() with a pattern is not supported; give a number of digits"
        );
    }
    let value = match value.data_type.as_decimal() {
        Some(_) => coerce::cast_to_decimal(value)?,
        None => coerce::number(value)?.cast_to(&DataType::Double)?,
    };
    FORMAT_NUMBER.bind(vec![value, digits])
}

/// Binds `format_string(format, value, ...)`.
pub(super) fn bind_format_string(mut args: Vec<BoundExpr>) -> Result<BoundExpr> {
    use DataType::{Boolean, String, Void};
    args[0] = args[0].clone().cast_to(&String)?;
    for BoundExpr { data_type, .. } in &args {
        // Spark prints its inner form of the others, such as a date's number of days.
        if !data_type.is_numeric() && !matches!(data_type, Boolean | String | Void) {
            bail!(
                Unsupported,
                "format_string() of a {data_type} is not supported; cast it to a string"
            );
        }
    }
    FORMAT_STRING.bind(args)
}

fn format_number(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    call.nullable_strings(|row| {
        let Ok(digits) = usize::try_from(row.integer(1)) else {
            return Ok(None);
        };
        check_fraction_digits(digits)?;
        let (is_negative, magnitude) = match call.args[0].as_primitive_opt::<Decimal128Type>() {
            Some(decimals) => {
                let unscaled = decimals.value(row.index);
                let scale = decimals.scale().unsigned_abs().into();
                (unscaled < 0, decimal_digits(unscaled.abs(), scale, digits))
            }
            None if row.float(0).is_nan() => return Ok(Some("NaN".to_owned())),
            None => (
                row.float(0).is_sign_negative(),
                double_digits(row.float(0).abs(), digits),
            ),
        };
        let sign = if is_negative { "-" } else { "" };
        Ok(Some(format!("{sign}{}", grouped(&magnitude))))
    })
}

fn check_fraction_digits(digits: usize) -> Result<()> {
    if digits > MAX_FRACTION_DIGITS {
        bail!(
            InvalidInput,
            "at most {MAX_FRACTION_DIGITS} digits may follow the point"
        );
    }
    Ok(())
}

fn decimal_digits(unscaled: i128, scale: usize, digits: usize) -> String {
    let kept = scale.min(digits);
    let rounded = drop_digits(unscaled, (scale - kept) as i64, RoundingMode::HalfEven);
    let text = format!("{rounded:0width$}", width = kept + 1);
    let (whole, fraction) = text.split_at(text.len() - kept);
    with_fraction_digits(&format!("{whole}.{fraction}"), digits)
}

/// The exact value is rounded, but digits beyond its shortest spelling are zeros.
fn double_digits(value: f64, digits: usize) -> String {
    let shortest = value.to_string();
    match shortest.split_once('.') {
        _ if value.is_infinite() => "∞".into(),
        Some((_, fraction)) if fraction.len() > digits => format!("{value:.digits$}"),
        _ => with_fraction_digits(&shortest, digits),
    }
}

/// Adds zeros to a number that has at most `digits` after its point.
fn with_fraction_digits(number: &str, digits: usize) -> String {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    match digits {
        0 => whole.into(),
        _ => format!("{whole}.{fraction:0<digits$}"),
    }
}

/// An unsigned number with commas between its thousands.
fn grouped(number: &str) -> String {
    let whole_digits = number.bytes().take_while(u8::is_ascii_digit).count();
    let mut text = number.to_owned();
    for comma in (1..=whole_digits)
        .rev()
        .step_by(3)
        .filter(|at| *at < whole_digits)
    {
        text.insert(comma, ',');
    }
    text
}

fn format_string(call: &FunctionCall<'_>) -> Result<ArrayRef> {
    let (formats, values) = call.args.split_at(1);
    let by_format = FunctionCall {
        args: formats,
        ..*call
    };
    let mut generated = GeneratedLength::default();
    by_format.strings(|row| {
        let mut text = String::new();
        let mut rest = row.text(0);
        let mut in_turn = values.iter();
        while let Some((literal, after)) = rest.split_once('%') {
            text.push_str(literal);
            rest = after;
            let specifier = FormatSpecifier::take(&mut rest)?;
            generated.add(specifier.width.try_into().unwrap_or(i64::MAX))?;
            let value = match (specifier.conversion, specifier.position) {
                ('%', _) => {
                    text.push_str(&specifier.justify("%"));
                    continue;
                }
                ('n', _) => {
                    text.push('\n');
                    continue;
                }
                (_, Some(position)) => position.checked_sub(1).and_then(|index| values.get(index)),
                (_, None) => in_turn.next(),
            };
            let Some(value) = value else {
                bail!(InvalidInput, "the format has a specifier without a value");
            };
            text.push_str(&specifier.format(&value.slice(row.index, 1))?);
        }
        Ok(text + rest)
    })
}

/// `%[position$][flags][width][.precision]conversion`.
struct FormatSpecifier<'a> {
    position: Option<usize>,
    flags: &'a str,
    width: usize,
    precision: Option<usize>,
    conversion: char,
}

impl<'a> FormatSpecifier<'a> {
    /// Consumes what follows a percent sign.
    fn take(rest: &mut &'a str) -> Result<Self> {
        let mut position = None;
        let mut ahead = *rest;
        if let Some(number) = take_count(&mut ahead)
            && let Some(after) = ahead.strip_prefix('$')
        {
            position = Some(number);
            *rest = after;
        }
        let flags = take_while(rest, |c| "-+ 0,".contains(c));
        let width = take_count(rest).unwrap_or(0);
        let mut precision = None;
        if let Some(after) = rest.strip_prefix('.') {
            *rest = after;
            precision = take_count(rest);
        }
        match take_char(rest) {
            Some(conversion) if "sSbBdxXof%n".contains(conversion) => Ok(Self {
                position,
                flags,
                width,
                precision,
                conversion,
            }),
            Some(other) => bail!(
                Unsupported,
                "`{other}` is not supported in a format specifier"
            ),
            None => bail!(InvalidInput, "the format ends within a specifier"),
        }
    }

    /// The text of an array's one value.
    fn format(&self, value: &ArrayRef) -> Result<String> {
        let data_type = value.data_type();
        let text = match (
            self.conversion.to_ascii_lowercase(),
            format_value(value, 0)?,
        ) {
            ('b', Some(text)) if *data_type == ArrowType::Boolean => self.format_text(&text),
            ('b', text) => self.format_text(&text.is_some().to_string()),
            (_, None) => self.format_text("null"),
            ('s', Some(text)) => self.format_text(&text),
            ('d' | 'x' | 'o', _) if data_type.is_integer() => self.format_integer(value)?,
            ('f', _) if data_type.is_floating() => {
                let doubles = cast(value, &ArrowType::Float64)?;
                self.format_double(doubles.as_primitive::<Float64Type>().value(0))?
            }
            (_, Some(text)) => bail!(
                InvalidInput,
                "%{} does not take the type of {text:.80}",
                self.conversion
            ),
        };
        Ok(if self.conversion.is_ascii_uppercase() {
            text.to_uppercase()
        } else {
            text
        })
    }

    fn format_text(&self, text: &str) -> String {
        let kept = text.chars().take(self.precision.unwrap_or(usize::MAX));
        self.justify(&kept.collect::<String>())
    }

    fn format_integer(&self, value: &ArrayRef) -> Result<String> {
        let long = cast(value, &ArrowType::Int64)?
            .as_primitive::<Int64Type>()
            .value(0);
        // Other bases show the two's complement, in the width of the type.
        let bytes = value
            .data_type()
            .primitive_width()
            .unwrap_or(size_of::<i64>());
        let bits = long.cast_unsigned() & (u64::MAX >> (u64::BITS - bytes as u32 * u8::BITS));
        Ok(match self.conversion {
            'd' => self.lay_out(self.sign(long as f64), &long.unsigned_abs().to_string()),
            'o' => self.lay_out("", &format!("{bits:o}")),
            _ => self.lay_out("", &format!("{bits:x}")),
        })
    }

    fn format_double(&self, value: f64) -> Result<String> {
        let digits = self.precision.unwrap_or(DEFAULT_FRACTION_DIGITS);
        check_fraction_digits(digits)?;
        Ok(if value.is_nan() {
            self.justify("NaN")
        } else if value.is_infinite() {
            self.justify(&format!("{}Infinity", self.sign(value)))
        } else {
            let rounded = round_double(value.abs(), digits as i64, RoundingMode::HalfUp);
            self.lay_out(
                self.sign(value),
                &with_fraction_digits(&rounded.to_string(), digits),
            )
        })
    }

    fn sign(&self, value: f64) -> &'static str {
        if value.is_sign_negative() {
            return "-";
        }
        let mut signs = ["+", " "].into_iter();
        signs.find(|flag| self.flags.contains(flag)).unwrap_or("")
    }

    fn lay_out(&self, sign: &str, magnitude: &str) -> String {
        let mut digits = if self.flags.contains(',') {
            grouped(magnitude)
        } else {
            magnitude.to_owned()
        };
        if self.flags.contains('0') {
            let missing = self.width.saturating_sub(sign.len() + digits.len());
            digits.insert_str(0, &"0".repeat(missing));
        }
        self.justify(&format!("{sign}{digits}"))
    }

    fn justify(&self, text: &str) -> String {
        let padding = " ".repeat(self.width.saturating_sub(text.encode_utf16().count()));
        if self.flags.contains('-') {
            text.to_owned() + &padding
        } else {
            padding + text
        }
    }
}

fn take_while<'a>(rest: &mut &'a str, accepts: impl Fn(char) -> bool) -> &'a str {
    let (taken, after) = rest.split_at(rest.find(|c| !accepts(c)).unwrap_or(rest.len()));
    *rest = after;
    taken
}

fn take_count(rest: &mut &str) -> Option<usize> {
    let digits = take_while(rest, |c| c.is_ascii_digit());
    (!digits.is_empty()).then(|| digits.parse().unwrap_or(usize::MAX))
}
