//! COPY INTO: loads files into a table, which it creates if need be.
//!
//! Files that an earlier load took are skipped, unless the copy option `force` is set.

use super::copy_select::SelectList;
use super::format_options::{apply_format_option, file_format, normalize_keys, parse_boolean};
use super::grammar::{parenthesized_list, property_list, property_text, set_once, table_name};
use super::output::Output;
use super::session::Session;
use crate::error::{Result, bail};
use crate::expr::tokens::TokenCursor;
use crate::import::{Format, Source, TextTyping};
use crate::ops::dml::write::SchemaMode;

/// What follows the table's name in COPY INTO. The options' keys are in lower case.
struct CopyStatement {
    select: Option<SelectList>,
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
        if may_add_columns
            && statement.select.is_none()
            && has_option(&statement.format_options, "inferschema", "false")
        {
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

        // Expressions get the text as it is written, unless they ask for more.
        if statement.select.is_some()
            && !has_option(&statement.format_options, "inferschema", "true")
        {
            source = source.typing(TextTyping::JsonLiteralsOnly);
        }

        if let Some(select) = &statement.select {
            source = source.for_query();
            if select.names_file_metadata() {
                source = source.with_file_metadata();
            }
        }

        let mut load = table.load(source);
        if let Some(select) = statement.select {
            let zone = self.time_zone();
            load = load.project(move |rows, fields| select.apply(rows, fields, zone));
        }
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
        let mut select = None;
        if cursor.eat("( SELECT") {
            select = Some(SelectList::parse(cursor)?);
            cursor.expect("FROM")?;
        }
        let from = cursor.string()?;
        if select.is_some() {
            cursor.expect(")")?;
        }
        let mut names = None;
        let mut format = None;
        let mut format_options = Vec::new();
        let mut copy_options = Vec::new();
        while !cursor.is_done() {
            if cursor.eat("FILEFORMAT =") {
                set_once(
                    &mut format,
                    file_format(&property_text(cursor)?)?,
                    "FILEFORMAT",
                )?;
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
            select,
            locations,
            format,
            format_options: normalize_keys(format_options)?,
            copy_options: normalize_keys(copy_options)?,
        })
    }
}

fn has_option(options: &[(String, String)], wanted_key: &str, wanted_value: &str) -> bool {
    options
        .iter()
        .any(|(key, value)| key == wanted_key && value.eq_ignore_ascii_case(wanted_value))
}
