//! CREATE TABLE in all its forms, and CONVERT TO DELTA.
//!
//! CREATE TABLE makes an empty table, a table from a query, or a clone, each in one commit.
//! With a LOCATION that already holds a matching table it commits nothing, and only gives that
//! table the name.

use arrow::array::RecordBatch;

use super::grammar::{
    as_of, check_one_value_per_key, column_list, dotted_name, parenthesized_list, property_list,
    set_once, table_name, text_until_close,
};
use super::output::Output;
use super::session::Session;
use crate::batch::stream::Batches;
use crate::catalog::name::TableName;
use crate::error::{Result, bail};
use crate::expr::ddl;
use crate::expr::portable::definitions::{respell_column, respell_property};
use crate::expr::tokens::TokenCursor;
use crate::ops::ddl::clone::{DeepClone, ShallowClone};
use crate::ops::ddl::columns::Columns;
use crate::ops::ddl::create::Create;
use crate::ops::ddl::table_options::TableOptions;
use crate::ops::dml::write::{SaveMode, SchemaMode, Write, WriteOptions};
use crate::ops::job::CommitReport;
use crate::protocol::arrow_types::{ArrowForm, arrow_schema};
use crate::protocol::properties::CONSTRAINT_PREFIX;
use crate::protocol::schema::{self, Field};
use crate::protocol::time_zone::TimeZone;
use crate::snapshot::Snapshot;
use crate::table::Table;
use crate::transaction::time_travel::AsOf;

/// What follows the table's name in CREATE TABLE.
#[derive(Default)]
struct CreateTableStatement<'a> {
    /// What to do about a table that is already there.
    mode: SaveMode,
    columns: Vec<Field>,
    options: TableOptions,
    location: Option<String>,
    clone: Option<CloneClause>,
    query: Option<&'a str>,
}

#[derive(Clone, Copy)]
enum CloneDepth {
    Shallow,
    Deep,
}

impl CloneDepth {
    /// Reads `SHALLOW CLONE` or `DEEP CLONE`, if one follows.
    fn parse(cursor: &mut TokenCursor<'_>) -> Option<Self> {
        if cursor.eat("SHALLOW CLONE") {
            Some(Self::Shallow)
        } else if cursor.eat("DEEP CLONE") {
            Some(Self::Deep)
        } else {
            None
        }
    }
}

/// `SHALLOW | DEEP CLONE source [VERSION AS OF n]`.
struct CloneClause {
    depth: CloneDepth,
    source: TableName,
    as_of: Option<AsOf>,
}

impl<'a> CreateTableStatement<'a> {
    fn parse(cursor: &mut TokenCursor<'a>, mode: SaveMode, zone: TimeZone) -> Result<Self> {
        let mut statement = Self {
            mode,
            ..Self::default()
        };
        if cursor.next_is("(") {
            parenthesized_list(cursor, |cursor| {
                statement.parse_column_or_constraint(cursor)
            })?;
        }
        while !cursor.is_done() {
            statement.parse_clause(cursor, zone)?;
        }
        check_one_value_per_key(&statement.options.properties)?;
        Ok(statement)
    }

    fn parse_column_or_constraint(&mut self, cursor: &mut TokenCursor<'a>) -> Result<()> {
        if cursor.eat("CONSTRAINT") {
            let key = format!("{CONSTRAINT_PREFIX}{}", cursor.name()?.to_lowercase());
            cursor.expect("CHECK (")?;
            let condition = text_until_close(cursor)?;
            self.options.properties.push((key, condition.to_owned()));
        } else {
            self.columns.push(ddl::column(cursor)?);
        }
        Ok(())
    }

    /// A partition column may be defined here, instead of among the others.
    fn parse_partition_column(&mut self, cursor: &mut TokenCursor<'a>) -> Result<String> {
        let name = cursor.name()?;
        let has_type = !cursor.next_is(",") && !cursor.next_is(")");
        if has_type {
            let field = ddl::column_named(cursor, name.clone())?;
            self.columns.push(field);
        }
        Ok(name)
    }

    fn parse_clause(&mut self, cursor: &mut TokenCursor<'a>, zone: TimeZone) -> Result<()> {
        if cursor.eat("USING") {
            cursor.expect("DELTA")?;
        } else if cursor.eat("LOCATION") {
            set_once(&mut self.location, cursor.string()?, "LOCATION")?;
        } else if cursor.eat("PARTITIONED BY") {
            let columns = parenthesized_list(cursor, |cursor| self.parse_partition_column(cursor))?;
            set_once(&mut self.options.partition_by, columns, "PARTITIONED BY")?;
        } else if cursor.eat("CLUSTER BY") {
            let columns = column_list(cursor)?;
            set_once(&mut self.options.cluster_by, columns, "CLUSTER BY")?;
        } else if cursor.eat("TBLPROPERTIES") {
            self.options.properties.extend(property_list(cursor)?);
        } else if cursor.eat("OPTIONS") {
            for (key, value) in property_list(cursor)? {
                if key.eq_ignore_ascii_case("path") {
                    set_once(&mut self.location, value, "LOCATION")?;
                } else {
                    self.options.properties.push((key, value));
                }
            }
        } else if cursor.eat("COMMENT") {
            set_once(&mut self.options.comment, cursor.string()?, "COMMENT")?;
        } else if let Some(depth) = CloneDepth::parse(cursor) {
            let clone = CloneClause {
                depth,
                source: table_name(cursor)?,
                as_of: as_of(cursor, &["LOCATION"], zone)?,
            };
            set_once(&mut self.clone, clone, "CLONE")?;
        } else if cursor.eat("AS") {
            self.query = Some(cursor.rest()?);
        } else {
            return Err(cursor.expected(
                "USING DELTA, LOCATION, PARTITIONED BY, CLUSTER BY, TBLPROPERTIES, COMMENT, \
                 SHALLOW CLONE, DEEP CLONE or AS",
            ));
        }
        Ok(())
    }

    fn replaces(&self) -> bool {
        self.mode == SaveMode::Overwrite
    }

    /// Whether an existing table must also have the statement's comments, NOT NULLs and column
    /// metadata. IF NOT EXISTS says that those may have changed since.
    fn compares_details(&self) -> bool {
        self.mode != SaveMode::Ignore
    }

    /// Whether an existing table has all that the statement asks for, so that it can simply be
    /// named.
    fn matches_table(&self, snapshot: &Snapshot) -> bool {
        let config = snapshot.config();
        let options = &self.options;
        let has_comment =
            options.comment.is_none() || options.comment == config.metadata.description;
        let has_properties = options.properties.iter().all(|(key, value)| {
            has_property(snapshot, key, value)
                || has_property(snapshot, key, &respell_property(key, value, &config.fields))
        });
        // The table has its definitions as written, or in Spark's terms.
        let mut respelled = self.columns.clone();
        for column in 0..respelled.len() {
            respell_column(&mut respelled, column);
        }
        (self.matches_columns(&self.columns, &config.fields)
            || self.matches_columns(&respelled, &config.fields))
            && matches_names(
                options.partition_by.as_deref(),
                snapshot.partition_columns(),
            )
            && matches_names(
                options.cluster_by.as_deref(),
                &snapshot.clustering_columns(),
            )
            && (has_comment || !self.compares_details())
            && has_properties
    }

    fn matches_columns(&self, columns: &[Field], fields: &[Field]) -> bool {
        if columns.is_empty() {
            return true;
        }
        columns.len() == fields.len()
            && columns.iter().all(|declared| {
                schema::position(fields, &declared.name)
                    .is_some_and(|index| self.matches_column(declared, &fields[index]))
            })
    }

    fn matches_column(&self, declared: &Field, existing: &Field) -> bool {
        let has_type = existing.data_type.to_arrow() == declared.data_type.to_arrow();
        let has_nullability = declared.nullable || !existing.nullable;
        let has_metadata = declared
            .metadata
            .iter()
            .all(|(key, value)| existing.metadata.get(key) == Some(value));
        has_type && (!self.compares_details() || (has_nullability && has_metadata))
    }
}

/// A list of columns that the statement leaves out matches any.
fn matches_names(declared: Option<&[String]>, existing: &[String]) -> bool {
    declared.is_none_or(|names| names.join(",").eq_ignore_ascii_case(&existing.join(",")))
}

fn has_property(snapshot: &Snapshot, wanted_key: &str, wanted_value: &str) -> bool {
    snapshot.properties().iter().any(|(key, value)| {
        key.eq_ignore_ascii_case(wanted_key) && value.eq_ignore_ascii_case(wanted_value)
    })
}

impl Session {
    pub(super) async fn create_table(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let replaces = cursor.eat("OR REPLACE");
        let is_external = cursor.eat("EXTERNAL");
        cursor.expect("TABLE")?;
        let mode = if replaces {
            SaveMode::Overwrite
        } else if cursor.eat("IF NOT EXISTS") {
            SaveMode::Ignore
        } else {
            SaveMode::ErrorIfExists
        };
        let name = table_name(cursor)?;
        let statement = CreateTableStatement::parse(cursor, mode, self.time_zone())?;
        if is_external && statement.location.is_none() && matches!(name, TableName::Identifier(_)) {
            bail!(
                InvalidInput,
                "an EXTERNAL table needs a LOCATION; \
                 in the warehouse, DROP TABLE would delete its files"
            );
        }
        if let Some(existing) = self.catalog.find(&name).await? {
            match mode {
                SaveMode::Ignore => return unchanged(&existing).await,
                SaveMode::ErrorIfExists => bail!(AlreadyExists, "the table {name} already exists"),
                SaveMode::Append | SaveMode::Overwrite => {}
            }
        }

        let Some(location) = &statement.location else {
            let table = self.catalog.locate(&name).await?;
            return self.create_at(&table, statement).await;
        };
        let TableName::Identifier(identifier) = &name else {
            bail!(InvalidInput, "{name} is already a location");
        };
        let table = self.catalog.table_at(location)?;
        let output = self.create_at(&table, statement).await?;
        self.catalog.register(identifier, table);
        Ok(output)
    }

    async fn create_at(
        &mut self,
        table: &Table,
        mut statement: CreateTableStatement<'_>,
    ) -> Result<Output> {
        if let Some(clone) = statement.clone.take() {
            return self.create_clone(table, clone, &statement).await;
        }
        let exists = table.exists().await?;
        if let Some(query) = statement.query {
            return self.create_as_select(table, query, statement).await;
        }
        if exists && !statement.replaces() {
            if statement.matches_table(&table.snapshot().await?) {
                return unchanged(table).await;
            }
            bail!(
                AlreadyExists,
                "a table with other columns, partitioning, properties or comments is already at {}",
                table.url()
            );
        }
        if statement.columns.is_empty() {
            bail!(
                NotFound,
                "there is no Delta table at {}, and the statement gives no columns for one",
                table.url()
            );
        }
        if exists {
            // Replacing a table is an overwrite with no rows. A write's input has no identity
            // columns.
            let supplied = statement
                .columns
                .iter()
                .filter(|field| !field.is_identity());
            let no_rows = RecordBatch::new_empty(arrow_schema(supplied, ArrowForm::Rows));
            return self
                .create_by_writing(table, no_rows.into(), statement, "CREATE OR REPLACE TABLE")
                .await;
        }
        let columns = Columns::from_fields(statement.columns);
        let create = Create::new(table.job(), columns, statement.options);
        create.await.map(Output::Created)
    }

    async fn create_clone(
        &mut self,
        table: &Table,
        clause: CloneClause,
        statement: &CreateTableStatement<'_>,
    ) -> Result<Output> {
        if statement.query.is_some()
            || !statement.columns.is_empty()
            || statement.options != TableOptions::default()
        {
            bail!(
                InvalidInput,
                "a clone takes its columns and properties from the original; alter it afterwards"
            );
        }
        let source = self.catalog.open(&clause.source).await?;
        match clause.depth {
            CloneDepth::Shallow => {
                let clone = source.shallow_clone(table);
                let clone = clause.as_of.into_iter().fold(clone, ShallowClone::at);
                clone.await.map(Output::Cloned)
            }
            CloneDepth::Deep => {
                let clone = source.deep_clone(table);
                let clone = clause.as_of.into_iter().fold(clone, DeepClone::at);
                let report = clone.on_progress(self.progress_callback()).await?;
                Ok(Output::DeepCloned(report))
            }
        }
    }

    async fn create_as_select(
        &mut self,
        table: &Table,
        query: &str,
        statement: CreateTableStatement<'_>,
    ) -> Result<Output> {
        if !statement.columns.is_empty() {
            bail!(
                InvalidInput,
                "a table made from a query takes its columns from it"
            );
        }
        let operation = if statement.replaces() {
            "CREATE OR REPLACE TABLE AS SELECT"
        } else {
            "CREATE TABLE AS SELECT"
        };
        let rows = self.query(query).await?;
        self.create_by_writing(table, rows, statement, operation)
            .await
    }

    /// Defines the table and writes `rows` in one commit, which history shows as `operation`.
    async fn create_by_writing(
        &self,
        table: &Table,
        rows: Batches,
        statement: CreateTableStatement<'_>,
        operation: &'static str,
    ) -> Result<Output> {
        let schema_mode = if statement.replaces() {
            SchemaMode::Overwrite
        } else {
            SchemaMode::Enforce
        };
        let write_options = WriteOptions {
            mode: statement.mode,
            schema_mode,
            creation: Some(operation),
            ..WriteOptions::default()
        };
        let table_options = TableOptions {
            declared: statement.columns,
            ..statement.options
        };
        let write = Write::new(table.job(), rows, write_options, table_options);
        let report = write.on_progress(self.progress_callback()).await?;
        Ok(Output::Written(report))
    }

    pub(super) async fn convert(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let name = if cursor.eat("parquet .") {
            TableName::Path(dotted_name(cursor)?.join("."))
        } else {
            table_name(cursor)?
        };
        let mut convert = self.catalog.locate(&name).await?.convert();
        if cursor.eat("PARTITIONED BY") {
            let columns = parenthesized_list(cursor, ddl::column)?;
            convert = convert.partition_by(Columns::from_fields(columns));
        }
        cursor.finish()?;
        let report = convert.on_progress(self.progress_callback()).await?;
        Ok(Output::Converted(report))
    }
}

async fn unchanged(table: &Table) -> Result<Output> {
    let snapshot = table.snapshot().await?;
    Ok(Output::Created(CommitReport::unchanged(&snapshot)))
}
