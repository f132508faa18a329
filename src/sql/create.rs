//! The statements that make and drop tables.

use arrow::array::RecordBatch;

use super::grammar::{
    as_of, bracketed, check_one_value_each, column, dotted, items, once, settings,
};
use super::{Output, Session};
use crate::catalog::Name;
use crate::error::{Result, bail};
use crate::expr::ddl;
use crate::expr::tokens::Cursor;
use crate::operations::{Create, ShallowClone, Write};
use crate::ops::ddl::create::TableOptions;
use crate::ops::dml::write::WriteOptions;
use crate::ops::job::CommitReport;
use crate::protocol::arrow_types::{ArrowForm, arrow_schema};
use crate::protocol::properties::CONSTRAINT_PREFIX;
use crate::protocol::schema::{self, Field};
use crate::{AsOf, Columns, SaveMode, SchemaMode, Table};

#[derive(Default)]
struct Statement<'a> {
    /// What to do about a table that is already there.
    mode: SaveMode,
    columns: Vec<Field>,
    options: TableOptions,
    location: Option<String>,
    original: Option<(Name, Option<AsOf>)>,
    query: Option<&'a str>,
}

impl<'a> Statement<'a> {
    fn read_column(&mut self, cursor: &mut Cursor<'a>) -> Result<()> {
        if !cursor.eat("CONSTRAINT") {
            return ddl::column(cursor).map(|field| self.columns.push(field));
        }
        let key = format!("{CONSTRAINT_PREFIX}{}", cursor.name()?.to_lowercase());
        cursor.expect("CHECK (")?;
        self.options
            .properties
            .push((key, cursor.text_until(&[])?.to_owned()));
        cursor.expect(")")
    }

    /// A partition column may be defined here, instead of among the others.
    fn read_partition(&mut self, cursor: &mut Cursor<'a>) -> Result<String> {
        let name = cursor.name()?;
        if !cursor.sees(",") && !cursor.sees(")") {
            self.columns
                .push(ddl::field_named(cursor, name.clone(), 0)?);
        }
        Ok(name)
    }

    fn read_clause(&mut self, cursor: &mut Cursor<'a>) -> Result<()> {
        if cursor.eat("USING") {
            cursor.expect("DELTA")?;
        } else if cursor.eat("LOCATION") {
            once(&mut self.location, cursor.string()?, "LOCATION")?;
        } else if cursor.eat("PARTITIONED BY") {
            let columns = bracketed(cursor, |cursor| self.read_partition(cursor))?;
            once(&mut self.options.partition_by, columns, "PARTITIONED BY")?;
        } else if cursor.eat("CLUSTER BY") {
            once(
                &mut self.options.cluster_by,
                items(cursor, column)?,
                "CLUSTER BY",
            )?;
        } else if cursor.eat("TBLPROPERTIES") {
            self.options.properties.extend(settings(cursor)?);
        } else if cursor.eat("OPTIONS") {
            for (key, value) in settings(cursor)? {
                if key.eq_ignore_ascii_case("path") {
                    once(&mut self.location, value, "LOCATION")?;
                } else {
                    self.options.properties.push((key, value));
                }
            }
        } else if cursor.eat("COMMENT") {
            once(&mut self.options.comment, cursor.string()?, "COMMENT")?;
        } else if cursor.eat("SHALLOW CLONE") {
            once(
                &mut self.original,
                (Name::read(cursor)?, as_of(cursor, &["LOCATION"])?),
                "SHALLOW CLONE",
            )?;
        } else if cursor.eat("AS") {
            self.query = Some(cursor.rest()?);
        } else {
            let clauses = "USING DELTA, LOCATION, PARTITIONED BY, CLUSTER BY, TBLPROPERTIES, COMMENT, SHALLOW CLONE or AS";
            return Err(cursor.expected(clauses));
        }
        Ok(())
    }

    /// Whether a table that is already there is what the statement describes, so that it can simply be named.
    async fn describes(&self, table: &Table) -> Result<bool> {
        let (snapshot, options) = (table.snapshot().await?, &self.options);
        let same_names = |asked: &Option<Vec<String>>, actual: &[String]| {
            asked
                .as_ref()
                .is_none_or(|asked| asked.join(",").eq_ignore_ascii_case(&actual.join(",")))
        };
        let (fields, has) = (
            &snapshot.config().fields,
            |(key, value): &(String, String)| {
                snapshot
                    .properties()
                    .iter()
                    .any(|it| it.0.eq_ignore_ascii_case(key) && it.1.eq_ignore_ascii_case(value))
            },
        );
        // IF NOT EXISTS says that the details may have changed since.
        let is_strict = self.mode != SaveMode::Ignore;
        let has_details = |actual: &Field, asked: &Field| {
            (asked.nullable || !actual.nullable)
                && asked
                    .metadata
                    .iter()
                    .all(|(key, it)| actual.metadata.get(key) == Some(it))
        };
        let is_there = |asked: &Field| {
            schema::position(fields, &asked.name)
                .map(|at| &fields[at])
                .is_some_and(|actual| {
                    actual.data_type.to_arrow() == asked.data_type.to_arrow()
                        && (!is_strict || has_details(actual, asked))
                })
        };
        let has_comment =
            options.comment.is_none() || options.comment == snapshot.config().metadata.description;
        Ok((self.columns.is_empty()
            || (self.columns.len() == fields.len() && self.columns.iter().all(is_there)))
            && same_names(&options.partition_by, snapshot.partition_columns())
            && same_names(&options.cluster_by, &snapshot.clustering_columns())
            && (!is_strict || has_comment)
            && options.properties.iter().all(has))
    }
}

impl Session {
    pub(super) async fn create(&mut self, cursor: &mut Cursor<'_>) -> Result<Output> {
        let replaces = cursor.eat("OR REPLACE");
        let is_external = cursor.eat("EXTERNAL");
        cursor.expect("TABLE")?;
        let mode = match replaces {
            true => SaveMode::Overwrite,
            false if cursor.eat("IF NOT EXISTS") => SaveMode::Ignore,
            false => SaveMode::ErrorIfExists,
        };
        let (name, mut statement) = (
            Name::read(cursor)?,
            Statement {
                mode,
                ..Statement::default()
            },
        );
        if cursor.sees("(") {
            bracketed(cursor, |cursor| statement.read_column(cursor))?;
        }
        while !cursor.is_done() {
            statement.read_clause(cursor)?;
        }
        check_one_value_each(&statement.options.properties)?;
        if is_external && statement.location.is_none() && matches!(name, Name::Plain(_)) {
            bail!(
                InvalidInput,
                "an EXTERNAL table needs a LOCATION; in the warehouse, DROP TABLE would delete its files"
            );
        }
        match (self.catalog.find(&name).await?, mode) {
            (Some(table), SaveMode::Ignore) => return unchanged(&table).await,
            (Some(_), SaveMode::ErrorIfExists) => {
                bail!(AlreadyExists, "the table {name} already exists")
            }
            _ => {}
        }
        let (table, new_name) = match (&name, &statement.location) {
            (Name::Path(_), Some(_)) => bail!(InvalidInput, "{name} is already a location"),
            (Name::Plain(name), Some(location)) => (self.catalog.at(location)?, Some(name)),
            (_, None) => (self.catalog.locate(&name).await?, None),
        };
        let output = self.make(&table, statement).await?;
        new_name
            .into_iter()
            .for_each(|name| self.catalog.register(name, table.clone()));
        Ok(output)
    }

    async fn make(&mut self, table: &Table, mut statement: Statement<'_>) -> Result<Output> {
        if let Some((original, at)) = statement.original.take() {
            if statement.query.is_some()
                || !statement.columns.is_empty()
                || statement.options != TableOptions::default()
            {
                bail!(
                    InvalidInput,
                    "a clone takes its columns and properties from the original; alter it afterwards"
                );
            }
            let clone = self.catalog.open(&original).await?.shallow_clone(table);
            return at
                .into_iter()
                .fold(clone, ShallowClone::at)
                .await
                .map(Output::Cloned);
        }
        let (exists, replaces) = (table.exists().await?, statement.mode == SaveMode::Overwrite);
        let (rows, operation) = match statement.query {
            Some(_) if !statement.columns.is_empty() => {
                bail!(
                    InvalidInput,
                    "a table made from a query takes its columns from it"
                )
            }
            Some(query) if replaces => (
                self.query(query).await?,
                "CREATE OR REPLACE TABLE AS SELECT",
            ),
            Some(query) => (self.query(query).await?, "CREATE TABLE AS SELECT"),
            None if exists && !replaces && statement.describes(table).await? => {
                return unchanged(table).await;
            }
            None if exists && !replaces => {
                bail!(
                    AlreadyExists,
                    "a table with other columns, partitioning, properties or comments is already at {}",
                    table.url()
                )
            }
            None if statement.columns.is_empty() => {
                bail!(
                    NotFound,
                    "there is no Delta table at {}, and the statement gives no columns for one",
                    table.url()
                )
            }
            None if exists => {
                let given = statement
                    .columns
                    .iter()
                    .filter(|field| !field.is_identity());
                (
                    RecordBatch::new_empty(arrow_schema(given, ArrowForm::Rows)).into(),
                    "CREATE OR REPLACE TABLE",
                )
            }
            None => {
                return Create::new(
                    table.job(),
                    Columns::of(statement.columns),
                    statement.options,
                )
                .await
                .map(Output::Created);
            }
        };
        let options = WriteOptions {
            mode: statement.mode,
            schema_mode: if replaces {
                SchemaMode::Overwrite
            } else {
                SchemaMode::Enforce
            },
            creation: Some(operation),
            ..WriteOptions::default()
        };
        let write = Write::new(
            table.job(),
            rows,
            options,
            TableOptions {
                declared: statement.columns,
                ..statement.options
            },
        );
        write
            .on_progress(self.progress())
            .await
            .map(Output::Written)
    }

    pub(super) async fn drop_table(&mut self, cursor: &mut Cursor<'_>) -> Result<Output> {
        let (must_exist, name) = (!cursor.eat("IF EXISTS"), Name::read(cursor)?);
        cursor.finish()?;
        self.catalog
            .drop(&name, must_exist)
            .await
            .map(Output::Dropped)
    }

    pub(super) async fn convert(&mut self, cursor: &mut Cursor<'_>) -> Result<Output> {
        let name = if cursor.eat("parquet .") {
            Name::Path(dotted(cursor)?.join("."))
        } else {
            Name::read(cursor)?
        };
        let mut convert = self.catalog.locate(&name).await?.convert();
        if cursor.eat("PARTITIONED BY") {
            convert = convert.partition_by(Columns::of(bracketed(cursor, ddl::column)?));
        }
        cursor.finish()?;
        convert
            .on_progress(self.progress())
            .await
            .map(Output::Converted)
    }
}

async fn unchanged(table: &Table) -> Result<Output> {
    Ok(Output::Created(CommitReport::unchanged(
        &table.snapshot().await?,
    )))
}
