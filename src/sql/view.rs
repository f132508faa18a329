//! CREATE, ALTER and DROP VIEW, and the tables of CSV, JSON or Parquet files, which are views too.

use super::grammar::{parenthesized_list, property_list, set_once, table_name, text_until_close};
use super::output::Output;
use super::session::Session;
use super::view_paths::{absolute_location, with_absolute_paths};
use crate::catalog::name::TableName;
use crate::catalog::stored::ViewDefinition;
use crate::catalog::view::ViewLifetime;
use crate::error::{Result, bail};
use crate::expr::builder::string_literal;
use crate::expr::ddl;
use crate::expr::tokens::TokenCursor;
use crate::ops::dml::write::SaveMode;
use crate::protocol::schema::{self, Field};

const FILE_FORMATS: [&str; 3] = ["csv", "json", "parquet"];
/// Spark's, for a table of CSV files. `read_files` would guess instead.
const CSV_DEFAULTS: [(&str, &str); 2] = [("header", "false"), ("inferSchema", "false")];

/// The files of a table that is not a Delta table.
pub(super) struct FileTable<'a> {
    pub format: &'static str,
    pub location: Option<&'a str>,
    pub columns: &'a [Field],
    pub options: &'a [(String, String)],
}

impl FileTable<'_> {
    /// Reads the format after USING.
    pub fn parse_format(cursor: &mut TokenCursor<'_>) -> Result<&'static str> {
        let format = FILE_FORMATS.into_iter().find(|format| cursor.eat(format));
        format.ok_or_else(|| cursor.expected("DELTA, CSV, JSON or PARQUET"))
    }

    /// The query that reads the files, from whatever working directory.
    pub fn to_query(&self) -> Result<String> {
        let Some(location) = self.location else {
            bail!(
                Unsupported,
                "a table USING {} only reads files that are there, and needs their LOCATION; \
                 to write rows, use DELTA",
                self.format
            );
        };
        let path = absolute_location(location)?;
        let mut options = vec![("format", self.format.to_owned())];
        options.extend(
            self.options
                .iter()
                .map(|(key, value)| (key.as_str(), value.clone())),
        );
        if !self.columns.is_empty() {
            let definition =
                |field: &Field| format!("{} {}", schema::quote(&field.name), field.data_type);
            let columns: Vec<_> = self.columns.iter().map(definition).collect();
            options.push(("schema", columns.join(", ")));
        }
        for (key, value) in CSV_DEFAULTS {
            let is_given = options.iter().any(|(it, _)| it.eq_ignore_ascii_case(key));
            if self.format == "csv" && !is_given {
                options.push((key, value.to_owned()));
            }
        }
        let mut arguments = vec![string_literal(&path)];
        for (key, value) in options {
            arguments.push(format!(
                "{} => {}",
                schema::quote(key),
                string_literal(&value)
            ));
        }
        Ok(format!(
            "SELECT * FROM read_files({})",
            arguments.join(", ")
        ))
    }
}

/// What CREATE VIEW says.
pub(super) struct CreateViewStatement {
    pub name: TableName,
    pub lifetime: ViewLifetime,
    /// What to do about a view that is already there.
    pub mode: SaveMode,
    pub definition: ViewDefinition,
}

impl Session {
    /// Reads what follows VIEW.
    pub(super) async fn create_view(
        &mut self,
        cursor: &mut TokenCursor<'_>,
        lifetime: ViewLifetime,
        mode: SaveMode,
    ) -> Result<Output> {
        let name = table_name(cursor)?;
        let start = cursor.position;
        if cursor.eat("(") {
            text_until_close(cursor)?;
        }
        let has_format = cursor.next_is("USING");
        cursor.position = start;
        let definition = if has_format {
            self.view_of(parse_file_source(cursor)?)
        } else {
            self.parse_view(cursor)?
        };
        self.define_view(CreateViewStatement {
            name,
            lifetime,
            mode,
            definition,
        })
        .await
    }

    /// A view of this query in the current database.
    pub(super) fn view_of(&self, sql: String) -> ViewDefinition {
        ViewDefinition {
            sql,
            columns: Vec::new(),
            database: self.catalog.current_database().to_owned(),
            comment: None,
            is_table: false,
        }
    }

    /// `[(column, ...)] [COMMENT 'text'] AS query`.
    fn parse_view(&self, cursor: &mut TokenCursor<'_>) -> Result<ViewDefinition> {
        let mut columns = Vec::new();
        if cursor.next_is("(") {
            columns = parenthesized_list(cursor, parse_view_column)?;
        }
        let comment = cursor.eat("COMMENT").then(|| cursor.string()).transpose()?;
        cursor.expect("AS")?;
        if cursor.next_is("EXPLAIN") {
            return Err(cursor.expected("a query"));
        }
        Ok(ViewDefinition {
            columns,
            comment,
            ..self.view_of(cursor.rest()?.to_owned())
        })
    }

    pub(super) async fn define_view(&mut self, statement: CreateViewStatement) -> Result<Output> {
        let CreateViewStatement {
            name,
            lifetime,
            mode,
            mut definition,
        } = statement;
        let TableName::Identifier(identifier) = &name else {
            bail!(InvalidInput, "{name} is a path, and a view takes a name");
        };
        if lifetime == ViewLifetime::Stored {
            let databases = self.catalog.list_databases().await?;
            definition.sql = with_absolute_paths(&definition.sql, &databases)?;
        }
        // From here on, the names that are looked up are those that the query reads.
        self.catalog.unpin_all();
        let query_schema = self.query(&definition.sql).await?.schema();
        let query_names = query_schema.fields().iter().map(|it| it.name().clone());
        check_column_names(&definition.columns, &query_names.collect::<Vec<_>>())?;
        if self.catalog.has_view(identifier, lifetime).await? {
            match mode {
                SaveMode::Ignore => return Ok(Output::done(format!("{name} is already there."))),
                SaveMode::ErrorIfExists => bail!(AlreadyExists, "{name} already exists"),
                SaveMode::Append | SaveMode::Overwrite => {}
            }
        }
        self.catalog
            .put_view(identifier, lifetime, definition)
            .await?;
        Ok(Output::done(format!("Created {name}.")))
    }

    pub(super) async fn alter_view(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let name = table_name(cursor)?;
        let Some(old) = self.catalog.view_definition(&name).await? else {
            bail!(NotFound, "there is no view named {name}");
        };
        if cursor.eat("RENAME TO") {
            return self.rename(&name, cursor).await;
        }
        let lifetime = if self.catalog.is_temporary_view(&name) {
            ViewLifetime::Temporary
        } else {
            ViewLifetime::Stored
        };
        let mut definition = self.parse_view(cursor)?;
        definition.comment = definition.comment.or(old.comment);
        self.define_view(CreateViewStatement {
            name,
            lifetime,
            mode: SaveMode::Overwrite,
            definition,
        })
        .await
    }

    pub(super) async fn drop_view(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let may_be_missing = cursor.eat("IF EXISTS");
        let name = table_name(cursor)?;
        cursor.finish()?;
        if self.catalog.view_definition(&name).await?.is_some() {
            self.catalog.drop_view(&name.to_string()).await?;
            Ok(Output::done(format!("Dropped the view {name}.")))
        } else if self.catalog.find(&name).await?.is_some() {
            bail!(InvalidInput, "{name} is a table; use DROP TABLE")
        } else if may_be_missing {
            Ok(Output::done("There is no such view."))
        } else {
            bail!(NotFound, "there is no view named {name}")
        }
    }
}

fn parse_view_column(cursor: &mut TokenCursor<'_>) -> Result<String> {
    let name = cursor.name()?;
    if cursor.next_is("COMMENT") {
        bail!(
            Unsupported,
            "a COMMENT on a view's column is not supported; comment on the view instead"
        );
    }
    Ok(name)
}

/// `[(column type, ...)] USING format OPTIONS (path 'path', ...)`, as a query.
fn parse_file_source(cursor: &mut TokenCursor<'_>) -> Result<String> {
    let mut columns = Vec::new();
    if cursor.next_is("(") {
        columns = parenthesized_list(cursor, ddl::column)?;
    }
    cursor.expect("USING")?;
    let format = if cursor.eat("DELTA") {
        None
    } else {
        Some(FileTable::parse_format(cursor)?)
    };
    cursor.expect("OPTIONS")?;
    let mut location = None;
    let mut options = Vec::new();
    for (key, value) in property_list(cursor)? {
        if key.eq_ignore_ascii_case("path") {
            set_once(&mut location, value, "path")?;
        } else {
            options.push((key, value));
        }
    }
    cursor.finish()?;
    match (format, location.as_deref()) {
        (Some(format), location) => FileTable {
            format,
            location,
            columns: &columns,
            options: &options,
        }
        .to_query(),
        (None, Some(path)) if columns.is_empty() && options.is_empty() => {
            Ok(format!("SELECT * FROM delta.{}", schema::backtick(path)))
        }
        (None, _) => bail!(Unsupported, "a view USING DELTA takes only the option path"),
    }
}

fn check_column_names(declared: &[String], of_query: &[String]) -> Result<()> {
    if !declared.is_empty() && declared.len() != of_query.len() {
        bail!(
            InvalidInput,
            "the view names {} columns, but its query has {}",
            declared.len(),
            of_query.len()
        );
    }
    let names = if declared.is_empty() {
        of_query
    } else {
        declared
    };
    for (index, name) in names.iter().enumerate() {
        if names[..index].iter().any(|it| schema::same_name(it, name)) {
            bail!(
                InvalidInput,
                "the view would have two columns named `{name}`"
            );
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_source_spells_out_sparks_defaults() {
        let query = |sql| parse_file_source(&mut TokenCursor::new(sql).unwrap()).unwrap();
        assert_eq!(
            query("(a long) USING CSV OPTIONS (path 's3://b/it\\'s', HEADER true)"),
            "SELECT * FROM read_files('s3://b/it\\'s', format => 'csv', HEADER => 'true', \
             schema => 'a long', inferSchema => 'false')"
        );
        assert_eq!(
            query("USING json OPTIONS (path = 's3://b/j')"),
            "SELECT * FROM read_files('s3://b/j', format => 'json')"
        );
    }
}
