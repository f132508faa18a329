//! The spellings of a number that a cast accepts, which are Java's.

use std::borrow::Cow;

use crate::protocol::schema::DataType;

/// `text` as Rust reads a number or boolean of the type `to`. `None` if only Rust would accept it.
pub(super) fn standard_spelling<'a>(text: &'a str, to: &DataType) -> Option<Cow<'a, str>> {
    let trims_delete = to.is_integer() || *to == DataType::Boolean;
    let text = text.trim_matches(|c: char| c <= ' ' || (trims_delete && c == '\u{7f}'));
    if !text.is_ascii() {
        return None;
    }
    if !to.is_float() {
        return Some(text.into());
    }
    let number = match text.strip_suffix(['f', 'F', 'd', 'D']) {
        Some(number) if number.ends_with(|c: char| c.is_ascii_digit() || c == '.') => number,
        _ => text,
    };
    let unsigned = number.strip_prefix(['-', '+']).unwrap_or(number);
    let sign = &number[..number.len() - unsigned.len()];
    if !sign.is_empty() && unsigned.eq_ignore_ascii_case("nan") && unsigned != "NaN" {
        return None;
    }
    match unsigned.split_at_checked(2) {
        Some(("0x" | "0X", hex)) => Some(format!("{sign}{:e}", hex_float(hex)?).into()),
        _ => Some(number.into()),
    }
}

/// Hexadecimal digits with any point, and then `p` and a power of two.
fn hex_float(text: &str) -> Option<f64> {
    let (mantissa, exponent) = text.split_once(['p', 'P'])?;
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    if mantissa.contains('+') {
        return None;
    }
    let digits = u128::from_str_radix(&format!("{whole}{fraction}"), 16).ok()?;
    let fraction_bits = i32::try_from(fraction.len() * 4).ok()?;
    let exponent = exponent.parse::<i32>().ok()?.saturating_sub(fraction_bits);
    Some(libm::scalbn(digits as f64, exponent))
}
