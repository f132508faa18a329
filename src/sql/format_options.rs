//! The options with which COPY INTO and `read_files` say how files are written.

use super::grammar::check_one_value_per_key;
use crate::error::{Result, bail, err};
use crate::import::{DateOrder, DecimalMark, Format, Source};

pub fn file_format(name: &str) -> Result<Format> {
    match name.to_ascii_lowercase().as_str() {
        "csv" | "tsv" => Ok(Format::Csv),
        "json" => Ok(Format::Json),
        "parquet" => Ok(Format::Parquet),
        "arrow" => Ok(Format::Arrow),
        "excel" => Ok(Format::Excel),
        other => bail!(
            Unsupported,
            "the file format {other} is not supported; use CSV, JSON, PARQUET, ARROW or EXCEL"
        ),
    }
}

/// Puts the keys in lower case, and refuses one that then has two values.
pub fn normalize_keys(mut options: Vec<(String, String)>) -> Result<Vec<(String, String)>> {
    for (key, _) in &mut options {
        key.make_ascii_lowercase();
    }
    check_one_value_per_key(&options)?;
    Ok(options)
}

pub fn parse_boolean(key: &str, value: &str) -> Result<bool> {
    value
        .to_ascii_lowercase()
        .parse()
        .map_err(|_| err!(InvalidInput, "{key} must be true or false, not {value}"))
}

pub fn apply_format_option(source: Source, key: &str, value: &str) -> Result<Source> {
    let bad_value = || {
        err!(
            InvalidInput,
            "`{value}` is not a value for the format option {key}"
        )
    };
    let character = || value.parse::<char>().map_err(|_| bad_value());
    Ok(match key {
        "header" if parse_boolean(key, value)? => source,
        "header" => source.no_header(),
        "delimiter" | "sep" if value.is_empty() => source.no_delimiter(),
        "delimiter" | "sep" => source.delimiter(character()?),
        // Spark spells "no quote" in both ways.
        "quote" if value.is_empty() || value == "\0" => source.no_quote(),
        "quote" => source.quote(character()?),
        "escape" => source.escape_in_quotes(character()?),
        "sheet" => source.sheet(value),
        "keepemptyrows" if parse_boolean(key, value)? => source.keep_empty_rows(),
        "keepemptyrows" => source,
        "encoding" | "charset" => source.encoding(value),
        "skiprows" => source.skip_rows(value.parse().map_err(|_| bad_value())?),
        "nullvalue" => source.null_values([value]),
        "trim" => source.trim(parse_boolean(key, value)?),
        "schema" => source.schema(value),
        "dateorder" => match value.to_ascii_lowercase().as_str() {
            "dmy" => source.date_order(DateOrder::DayFirst),
            "mdy" => source.date_order(DateOrder::MonthFirst),
            _ => return Err(bad_value()),
        },
        "decimalmark" => match value {
            "," => source.decimal_mark(DecimalMark::Comma),
            "." => source.decimal_mark(DecimalMark::Point),
            _ => return Err(bad_value()),
        },
        // These are how files are always read.
        "inferschema" | "mergeschema" | "multiline" => {
            parse_boolean(key, value)?;
            source
        }
        "mode" if value.eq_ignore_ascii_case("FAILFAST") => source,
        "mode" => bail!(
            Unsupported,
            "mode = `{value}` is not supported; a malformed record is an error, as with FAILFAST"
        ),
        _ => bail!(
            InvalidInput,
            "`{key}` is not a format option; use header, delimiter, quote, escape, encoding, \
             sheet, skipRows, keepEmptyRows, nullValue, trim, schema, dateOrder or decimalMark"
        ),
    })
}
