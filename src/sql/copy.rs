//! COPY INTO: loads files into a table, which it creates if need be.
//!
//! Files that an earlier load took are skipped, unless the copy option `force` is set.

use super::grammar::{
    check_one_value_per_key, parenthesized_list, property_list, property_text, set_once, table_name,
};
use super::output::Output;
use super::session::Session;
use crate::error::{Result, bail, err};
use crate::expr::tokens::TokenCursor;
use crate::import::{DateOrder, DecimalMark, Format, Source};
use crate::ops::dml::write::SchemaMode;

/// What follows the table's name in COPY INTO. The options' keys are in lower case.
struct CopyStatement {
    locations: Vec<String>,
    format: Option<Format>,
    format_options: Vec<(String, String)>,
    copy_options: Vec<(String, String)>,
}

impl Session {
    pub(super) async fn copy_into(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let table = self.catalog.locate(&table_name(cursor)?).await?;
        let statement = CopyStatement::parse(cursor)?;
        let may_add_columns =
            has_option(&statement.copy_options, "mergeschema", "true") || !table.exists().await?;
        if may_add_columns && has_option(&statement.format_options, "inferschema", "false") {
            bail!(
                Unsupported,
                "inferSchema = false is not supported for new columns; \
                 give their types with the option schema"
            );
        }

        let mut source = Source::new(statement.locations);
        if let Some(format) = statement.format {
            source = source.format(format);
        }
        for (key, value) in &statement.format_options {
            source = apply_format_option(source, key, value)?;
        }

        let mut load = table.load(source);
        let mut is_forced = false;
        for (key, value) in &statement.copy_options {
            let is_on = parse_boolean(key, value)?;
            match key.as_str() {
                "force" => is_forced = is_on,
                "mergeschema" if is_on => load = load.schema_mode(SchemaMode::Merge),
                "mergeschema" => load = load.schema_mode(SchemaMode::Enforce),
                _ => bail!(
                    InvalidInput,
                    "`{key}` is not a copy option; use force or mergeSchema"
                ),
            }
        }
        if !is_forced {
            load = load.skip_loaded();
        }
        let report = load.on_progress(self.progress_callback()).await?;
        Ok(Output::Loaded(report))
    }
}

impl CopyStatement {
    fn parse(cursor: &mut TokenCursor<'_>) -> Result<Self> {
        cursor.expect("FROM")?;
        let from = cursor.string()?;
        let mut names = None;
        let mut format = None;
        let mut format_options = Vec::new();
        let mut copy_options = Vec::new();
        while !cursor.is_done() {
            if cursor.eat("FILEFORMAT =") {
                set_once(&mut format, parse_file_format(cursor)?, "FILEFORMAT")?;
            } else if cursor.eat("FILES =") {
                let files = parenthesized_list(cursor, TokenCursor::string)?;
                set_once(&mut names, files, "FILES or PATTERN")?;
            } else if cursor.eat("PATTERN =") {
                set_once(&mut names, vec![cursor.string()?], "FILES or PATTERN")?;
            } else if cursor.eat("FORMAT_OPTIONS") {
                format_options.extend(property_list(cursor)?);
            } else if cursor.eat("COPY_OPTIONS") {
                copy_options.extend(property_list(cursor)?);
            } else {
                return Err(cursor
                    .expected("FILEFORMAT =, FILES =, PATTERN =, FORMAT_OPTIONS or COPY_OPTIONS"));
            }
        }
        let locations = match names {
            Some(names) => {
                let folder = from.trim_end_matches('/');
                names
                    .iter()
                    .map(|name| format!("{folder}/{name}"))
                    .collect()
            }
            None => vec![from],
        };
        Ok(Self {
            locations,
            format,
            format_options: normalize_keys(format_options)?,
            copy_options: normalize_keys(copy_options)?,
        })
    }
}

fn parse_file_format(cursor: &mut TokenCursor<'_>) -> Result<Format> {
    match property_text(cursor)?.to_ascii_lowercase().as_str() {
        "csv" | "tsv" => Ok(Format::Csv),
        "json" => Ok(Format::Json),
        "parquet" => Ok(Format::Parquet),
        "arrow" => Ok(Format::Arrow),
        other => bail!(
            Unsupported,
            "the file format {other} is not supported; use CSV, JSON, PARQUET or ARROW"
        ),
    }
}

/// Puts the keys in lower case, and refuses one that then has two values.
fn normalize_keys(mut options: Vec<(String, String)>) -> Result<Vec<(String, String)>> {
    for (key, _) in &mut options {
        key.make_ascii_lowercase();
    }
    check_one_value_per_key(&options)?;
    Ok(options)
}

fn has_option(options: &[(String, String)], wanted_key: &str, wanted_value: &str) -> bool {
    options
        .iter()
        .any(|(key, value)| key == wanted_key && value.eq_ignore_ascii_case(wanted_value))
}

fn parse_boolean(key: &str, value: &str) -> Result<bool> {
    value
        .to_ascii_lowercase()
        .parse()
        .map_err(|_| err!(InvalidInput, "{key} must be true or false, not {value}"))
}

fn apply_format_option(source: Source, key: &str, value: &str) -> Result<Source> {
    let bad_value = || {
        err!(
            InvalidInput,
            "`{value}` is not a value for the format option {key}"
        )
    };
    Ok(match key {
        "header" if parse_boolean(key, value)? => source,
        "header" => source.no_header(),
        "delimiter" | "sep" => source.delimiter(value.parse().map_err(|_| bad_value())?),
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
        _ => bail!(
            InvalidInput,
            "`{key}` is not a format option; use header, delimiter, encoding, skipRows, \
             nullValue, trim, schema, dateOrder or decimalMark"
        ),
    })
}
