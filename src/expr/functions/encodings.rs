//! Bytes and integers as text, and back: hexadecimal, other bases, Base64 and character sets.

use base64::Engine;
use base64::alphabet::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};

use super::call::{RowArgs, in_range};
use super::scalar::Parameter::{Bytes, Text, Truncated};
use super::scalar::ReturnType::Fixed;
use super::scalar::ScalarFunction;
use super::scalar::Signature::{Exact, LastOptional};
use crate::error::{Result, bail};
use crate::expr::parse::literals::hex_bytes;
use crate::protocol::schema::DataType;

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &STANDARD,
    GeneralPurposeConfig::new()
        .with_decode_allow_trailing_bits(true)
        .with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// Spark writes MIME's Base64, whose lines hold this many bytes.
const BASE64_LINE_BYTES: usize = 57;

const BYTE_ORDER_MARK: u16 = 0xfeff;
const MAX_RADIX: u64 = 36;

pub(super) static FUNCTIONS: &[ScalarFunction] = &[
    ScalarFunction {
        names: &["hex"],
        signature: Exact(&[Bytes]),
        returns: Fixed(DataType::String),
        kernel: |call| call.strings(|row| Ok(to_hex(row.bytes(0)))),
    },
    ScalarFunction {
        names: &["unhex"],
        signature: Exact(&[Text]),
        returns: Fixed(DataType::Binary),
        kernel: |call| call.binaries(|row| Ok(hex_bytes(row.text(0)))),
    },
    ScalarFunction {
        names: &["bin"],
        signature: Exact(&[Truncated]),
        returns: Fixed(DataType::String),
        kernel: |call| call.strings(|row| Ok(format!("{:b}", row.integer(0)))),
    },
    ScalarFunction {
        names: &["conv"],
        signature: Exact(&[Text, Truncated, Truncated]),
        returns: Fixed(DataType::String),
        kernel: |call| call.nullable_strings(convert_radix),
    },
    ScalarFunction {
        names: &["base64"],
        signature: Exact(&[Bytes]),
        returns: Fixed(DataType::String),
        kernel: |call| call.strings(|row| Ok(to_base64(row.bytes(0)))),
    },
    ScalarFunction {
        names: &["unbase64"],
        signature: Exact(&[Text]),
        returns: Fixed(DataType::Binary),
        kernel: |call| call.binaries(|row| valid(from_base64(row.text(0)), "Base64")),
    },
    ScalarFunction {
        names: &["encode"],
        signature: Exact(&[Text, Text]),
        returns: Fixed(DataType::Binary),
        kernel: |call| call.binaries(|row| valid(encode(row.text(0), row.text(1))?, row.text(1))),
    },
    ScalarFunction {
        names: &["decode"],
        signature: Exact(&[Bytes, Text]),
        returns: Fixed(DataType::String),
        kernel: |call| {
            call.nullable_strings(|row| valid(decode(row.bytes(0), row.text(1))?, row.text(1)))
        },
    },
    ScalarFunction {
        names: &["to_binary"],
        signature: LastOptional(&[Text, Text]),
        returns: Fixed(DataType::Binary),
        kernel: |call| call.binaries(|row| valid(to_binary(row), row.text_or(1, "hex"))),
    },
    ScalarFunction {
        names: &["try_to_binary"],
        signature: LastOptional(&[Text, Text]),
        returns: Fixed(DataType::Binary),
        kernel: |call| call.binaries(|row| Ok(to_binary(row))),
    },
];

pub(super) static HEX_OF_NUMBER: ScalarFunction = ScalarFunction {
    names: &["hex"],
    signature: Exact(&[Truncated]),
    returns: Fixed(DataType::String),
    kernel: |call| call.strings(|row| Ok(format!("{:X}", row.integer(0)))),
};

/// Turns the `None` of a conversion into an error.
fn valid<T>(converted: Option<T>, format: &str) -> Result<Option<T>> {
    match converted {
        Some(_) => Ok(converted),
        None => bail!(InvalidInput, "a value is not valid as {format:.40}"),
    }
}

fn to_hex(bytes: &[u8]) -> String {
    let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 0xf]);
    digits.map(|digit| digit_char(digit.into())).collect()
}

fn digit_char(digit: u32) -> char {
    char::from_digit(digit, MAX_RADIX as u32).map_or('?', |c| c.to_ascii_uppercase())
}

fn to_base64(bytes: &[u8]) -> String {
    let lines = bytes.chunks(BASE64_LINE_BYTES);
    let lines: Vec<_> = lines.map(|line| BASE64.encode(line)).collect();
    lines.join("\r\n")
}

fn is_base64(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '+' | '/' | '=')
}

/// Other characters are skipped. The padding is whole or absent.
fn from_base64(text: &str) -> Option<Vec<u8>> {
    let symbols: String = text.chars().filter(|c| is_base64(*c)).collect();
    if symbols.ends_with('=') && !symbols.len().is_multiple_of(4) {
        return None;
    }
    BASE64.decode(symbols).ok()
}

/// `to_binary(text[, format])`.
fn to_binary(row: RowArgs<'_>) -> Option<Vec<u8>> {
    let text = row.text(0);
    match row.text_or(1, "hex").to_ascii_lowercase().as_str() {
        "hex" => hex_bytes(text),
        "utf-8" | "utf8" => Some(text.into()),
        "base64"
            if text
                .chars()
                .all(|c| is_base64(c) || c.is_ascii_whitespace()) =>
        {
            from_base64(text)
        }
        _ => None,
    }
}

/// `conv(number, from, to)`. The digits end at the first character that is none. The value has 64
/// bits, and a sign only if `to` is negative.
fn convert_radix(row: RowArgs<'_>) -> Result<Option<String>> {
    let text = row.text(0).trim_matches(' ');
    let from = row.integer(1).cast_unsigned();
    let to = row.integer(2).unsigned_abs();
    if text.is_empty()
        || ![from, to]
            .iter()
            .all(|radix| (2..=MAX_RADIX).contains(radix))
    {
        return Ok(None);
    }
    let unsigned = text.strip_prefix('-').unwrap_or(text);
    let mut digits = unsigned.chars().map_while(|c| c.to_digit(from as u32));
    let mut value = in_range(digits.try_fold(0u64, |value, digit| {
        value.checked_mul(from)?.checked_add(digit.into())
    }))?;
    let has_minus = unsigned.len() < text.len();
    let has_sign_bit = value.cast_signed() < 0;
    let mut sign = "";
    if row.integer(2) < 0 && (has_minus || has_sign_bit) {
        sign = "-";
        value = value.cast_signed().unsigned_abs();
    } else if has_minus {
        value = if has_sign_bit {
            u64::MAX
        } else {
            value.wrapping_neg()
        };
    }
    let quotients = std::iter::successors(Some(value), |rest| (*rest >= to).then(|| rest / to));
    let digits: Vec<_> = quotients
        .map(|rest| digit_char((rest % to) as u32))
        .collect();
    Ok(Some(sign.chars().chain(digits.into_iter().rev()).collect()))
}

#[derive(Clone, Copy, PartialEq)]
enum Charset {
    Ascii,
    Latin1,
    Utf8,
    /// With a byte order mark.
    Utf16,
    Utf16Be,
    Utf16Le,
}

impl Charset {
    fn named(name: &str) -> Result<Self> {
        Ok(match name.to_ascii_uppercase().as_str() {
            "US-ASCII" => Self::Ascii,
            "ISO-8859-1" => Self::Latin1,
            "UTF-8" => Self::Utf8,
            "UTF-16" => Self::Utf16,
            "UTF-16BE" => Self::Utf16Be,
            "UTF-16LE" => Self::Utf16Le,
            _ => bail!(
                InvalidInput,
                "the character set '{name:.40}' is none of US-ASCII, ISO-8859-1, UTF-8, \
                 UTF-16, UTF-16BE and UTF-16LE"
            ),
        })
    }
}

/// `None` if the character set lacks a character.
fn encode(text: &str, charset: &str) -> Result<Option<Vec<u8>>> {
    let units = text.encode_utf16();
    Ok(match Charset::named(charset)? {
        Charset::Ascii => text.is_ascii().then(|| text.into()),
        Charset::Latin1 => text.chars().map(|c| u8::try_from(c).ok()).collect(),
        Charset::Utf8 => Some(text.into()),
        Charset::Utf16 if !text.is_empty() => {
            let marked = std::iter::once(BYTE_ORDER_MARK).chain(units);
            Some(marked.flat_map(u16::to_be_bytes).collect())
        }
        Charset::Utf16 | Charset::Utf16Be => Some(units.flat_map(u16::to_be_bytes).collect()),
        Charset::Utf16Le => Some(units.flat_map(u16::to_le_bytes).collect()),
    })
}

/// `None` if the bytes are malformed.
fn decode(bytes: &[u8], charset: &str) -> Result<Option<String>> {
    Ok(match Charset::named(charset)? {
        Charset::Ascii if !bytes.is_ascii() => None,
        Charset::Ascii | Charset::Latin1 => Some(bytes.iter().copied().map(char::from).collect()),
        Charset::Utf8 => String::from_utf8(bytes.into()).ok(),
        Charset::Utf16 => match bytes {
            [0xff, 0xfe, rest @ ..] => decode_utf16(rest, u16::from_le_bytes),
            [0xfe, 0xff, rest @ ..] | rest => decode_utf16(rest, u16::from_be_bytes),
        },
        Charset::Utf16Be => decode_utf16(bytes, u16::from_be_bytes),
        Charset::Utf16Le => decode_utf16(bytes, u16::from_le_bytes),
    })
}

fn decode_utf16(bytes: &[u8], to_unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (pairs, []) = bytes.as_chunks::<2>() else {
        return None;
    };
    let chars = char::decode_utf16(pairs.iter().copied().map(to_unit));
    chars.map(|c| c.ok()).collect()
}
