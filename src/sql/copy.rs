//! COPY INTO: files, each loaded once.

use super::grammar::{bracketed, check_one_value_each, once, settings, word};
use super::{Output, Session};
use crate::SchemaMode;
use crate::catalog::Name;
use crate::error::{Result, bail, err};
use crate::expr::tokens::Cursor;
use crate::import::{DateOrder, DecimalMark, Format, Source};

fn flag(key: &str, value: &str) -> Result<bool> {
    value
        .to_ascii_lowercase()
        .parse()
        .map_err(|_| err!(InvalidInput, "{key} must be true or false, not {value}"))
}

fn format_option(source: Source, key: &str, value: &str) -> Result<Source> {
    let wrong = || {
        err!(
            InvalidInput,
            "`{value}` is not a value for the format option {key}"
        )
    };
    Ok(match key.to_ascii_lowercase().as_str() {
        "header" if flag(key, value)? => source,
        "header" => source.no_header(),
        "delimiter" | "sep" => source.delimiter(value.parse().map_err(|_| wrong())?),
        "encoding" | "charset" => source.encoding(value),
        "skiprows" => source.skip_rows(value.parse().map_err(|_| wrong())?),
        "nullvalue" => source.null_values([value]),
        "trim" => source.trim(flag(key, value)?),
        "schema" => source.schema(value),
        "dateorder" if value.eq_ignore_ascii_case("dmy") => source.date_order(DateOrder::DayFirst),
        "dateorder" if value.eq_ignore_ascii_case("mdy") => {
            source.date_order(DateOrder::MonthFirst)
        }
        "decimalmark" if value == "," => source.decimal_mark(DecimalMark::Comma),
        "decimalmark" if value == "." => source.decimal_mark(DecimalMark::Point),
        "dateorder" | "decimalmark" => return Err(wrong()),
        // These are how files are always read.
        "inferschema" | "mergeschema" | "multiline" => flag(key, value).map(|_| source)?,
        _ => bail!(
            InvalidInput,
            "`{key}` is not a format option; use header, delimiter, encoding, skipRows, nullValue, trim, schema, dateOrder or decimalMark"
        ),
    })
}

impl Session {
    pub(super) async fn copy(&mut self, cursor: &mut Cursor<'_>) -> Result<Output> {
        let table = self.catalog.locate(&Name::read(cursor)?).await?;
        cursor.expect("FROM")?;
        let from = cursor.string()?;
        let below = |name: &String| format!("{}/{name}", from.trim_end_matches('/'));
        let mut locations = None;
        let mut format = None;
        let mut reading = Vec::new();
        let mut copying = Vec::new();
        while !cursor.is_done() {
            if cursor.eat("FILEFORMAT =") {
                let named = match word(cursor)?.to_ascii_lowercase().as_str() {
                    "csv" | "tsv" => Format::Csv,
                    "json" => Format::Json,
                    "parquet" => Format::Parquet,
                    "arrow" => Format::Arrow,
                    other => {
                        bail!(
                            Unsupported,
                            "the file format {other} is not supported; use CSV, JSON, PARQUET or ARROW"
                        )
                    }
                };
                once(&mut format, named, "FILEFORMAT")?;
            } else if cursor.eat("FILES =") {
                once(
                    &mut locations,
                    bracketed(cursor, Cursor::string)?
                        .iter()
                        .map(below)
                        .collect(),
                    "FILES or PATTERN",
                )?;
            } else if cursor.eat("PATTERN =") {
                once(
                    &mut locations,
                    vec![below(&cursor.string()?)],
                    "FILES or PATTERN",
                )?;
            } else if cursor.eat("FORMAT_OPTIONS") {
                reading.extend(settings(cursor)?);
            } else if cursor.eat("COPY_OPTIONS") {
                copying.extend(settings(cursor)?);
            } else {
                return Err(cursor
                    .expected("FILEFORMAT =, FILES =, PATTERN =, FORMAT_OPTIONS or COPY_OPTIONS"));
            }
        }
        for options in [&mut reading, &mut copying] {
            options
                .iter_mut()
                .for_each(|(key, _)| key.make_ascii_lowercase());
            check_one_value_each(options)?;
        }
        let says = |options: &[(String, String)], key: &str, value: &str| {
            options
                .iter()
                .any(|option| option.0 == key && option.1.eq_ignore_ascii_case(value))
        };
        let adds_columns = says(&copying, "mergeschema", "true") || !table.exists().await?;
        if says(&reading, "inferschema", "false") && adds_columns {
            bail!(
                Unsupported,
                "inferSchema = false is not supported for new columns; give their types with the option schema"
            );
        }
        let locations = locations.unwrap_or_else(|| vec![from.clone()]);
        let source = format
            .into_iter()
            .fold(Source::new(locations), Source::format);
        let source = reading.iter().try_fold(source, |source, (key, value)| {
            format_option(source, key, value)
        })?;
        let (mut load, mut is_forced) = (table.load(source), false);
        for (key, value) in &copying {
            match (key.to_ascii_lowercase().as_str(), flag(key, value)?) {
                ("force", on) => is_forced = on,
                ("mergeschema", on) => {
                    load = load.schema_mode(if on {
                        SchemaMode::Merge
                    } else {
                        SchemaMode::Enforce
                    })
                }
                _ => bail!(
                    InvalidInput,
                    "`{key}` is not a copy option; use force or mergeSchema"
                ),
            }
        }
        let load = if is_forced { load } else { load.skip_loaded() };
        load.on_progress(self.progress()).await.map(Output::Loaded)
    }
}
