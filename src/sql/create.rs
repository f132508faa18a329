//! CREATE TABLE in all its forms, and CONVERT TO DELTA.
//!
//! CREATE TABLE makes an empty table, one like another, one from a query, or a clone, each in one
//! commit. With a LOCATION that already holds a matching table it commits nothing, and only gives
//! that table the name.

use arrow::array::RecordBatch;

use super::definition::{columns_like, options_like};
use super::grammar::{
    as_of, check_one_value_per_key, column_list, dotted_name, parenthesized_list, property_list,
    set_once, table_name, text_until_close,
};
use super::output::Output;
use super::session::Session;
use super::view::{CreateViewStatement, FileTable};
use crate::batch::stream::Batches;
use crate::catalog::name::TableName;
use crate::catalog::naming::NameRole;
use crate::catalog::view::ViewLifetime;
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
    /// `None` for a Delta table.
    file_format: Option<&'static str>,
    like: Option<TableName>,
    clone: Option<CloneClause>,
    query: Option<&'a str>,
}

#[derive(Clone, Copy)]
enum CloneDepth {
    Shallow,
    Deep,
}

impl CloneDepth {
    /// Reads `SHALLOW CLONE` or `[DEEP] CLONE`, if one follows.
    fn parse(cursor: &mut TokenCursor<'_>) -> Option<Self> {
        if cursor.eat("SHALLOW CLONE") {
            Some(Self::Shallow)
        } else if cursor.eat("DEEP CLONE") || cursor.eat("CLONE") {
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
        if cursor.eat("USING DELTA") {
            // That is the default.
        } else if cursor.eat("USING") {
            set_once(
                &mut self.file_format,
                FileTable::parse_format(cursor)?,
                "USING",
            )?;
        } else if cursor.eat("LIKE") {
            set_once(&mut self.like, table_name(cursor)?, "LIKE")?;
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
                 LIKE, SHALLOW CLONE, DEEP CLONE or AS",
            ));
        }
        Ok(())
    }

    /// Takes from `original` whatever the statement does not say itself.
    fn copy_definition(&mut self, original: &Snapshot) -> Result<()> {
        if !self.columns.is_empty() || self.query.is_some() || self.clone.is_some() {
            bail!(InvalidInput, "LIKE goes with no columns, query or CLONE");
        }
        self.columns = columns_like(original);
        let own = std::mem::replace(&mut self.options, options_like(original));
        let options = &mut self.options;
        if own.partition_by.is_some() || own.cluster_by.is_some() {
            options.partition_by = own.partition_by;
            options.cluster_by = own.cluster_by;
        }
        options.comment = own.comment.or(options.comment.take());
        options.properties.extend(own.properties);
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
    /// CREATE TABLE or CREATE VIEW.
    pub(super) async fn create(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let replaces = cursor.eat("OR REPLACE");
        let lifetime = if cursor.eat("GLOBAL TEMP") || cursor.eat("GLOBAL TEMPORARY") {
            ViewLifetime::GlobalTemporary
        } else if cursor.eat("TEMP") || cursor.eat("TEMPORARY") {
            ViewLifetime::Temporary
        } else {
            ViewLifetime::Stored
        };
        let is_external = cursor.eat("EXTERNAL TABLE");
        let is_table = is_external || cursor.eat("TABLE");
        if is_table && lifetime != ViewLifetime::Stored {
            bail!(
                Unsupported,
                "a table cannot be temporary; create a temporary view"
            );
        }
        if !is_table && !cursor.eat("VIEW") {
            return Err(cursor.expected("TABLE, VIEW, DATABASE or BLOOMFILTER INDEX"));
        }
        let mode = if replaces {
            SaveMode::Overwrite
        } else if cursor.eat("IF NOT EXISTS") {
            SaveMode::Ignore
        } else {
            SaveMode::ErrorIfExists
        };
        if !is_table {
            return self.create_view(cursor, lifetime, mode).await;
        }
        let name = table_name(cursor)?;
        let statement = CreateTableStatement::parse(cursor, mode, self.time_zone())?;
        if is_external && statement.location.is_none() && matches!(name, TableName::Identifier(_)) {
            bail!(
                InvalidInput,
                "an EXTERNAL table needs a LOCATION; \
                 in the warehouse, DROP TABLE would delete its files"
            );
        }
        self.create_table(name, statement).await
    }

    /// As CREATE OR REPLACE TABLE, but the table must exist.
    pub(super) async fn replace_table(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let name = table_name(cursor)?;
        let statement = CreateTableStatement::parse(cursor, SaveMode::Overwrite, self.time_zone())?;
        self.catalog.open(&name).await?;
        self.create_table(name, statement).await
    }

    async fn create_table(
        &mut self,
        name: TableName,
        mut statement: CreateTableStatement<'_>,
    ) -> Result<Output> {
        if let Some(format) = statement.file_format {
            return self.create_file_table(name, format, statement).await;
        }
        if self.catalog.view_definition(&name).await?.is_some() {
            if statement.mode == SaveMode::Ignore && !self.catalog.is_temporary_view(&name) {
                return Ok(Output::done(format!("{name} is already there.")));
            }
            bail!(AlreadyExists, "{name} already exists, as a view");
        }
        let location = statement.location.as_deref();
        let external = location.map(|it| self.catalog.table_at(it)).transpose()?;
        let existing = self.catalog.find(&name).await?;
        if let Some(existing) = &existing {
            let is_moved = external
                .as_ref()
                .is_some_and(|it| it.url() != existing.url());
            let is_rerun = match &external {
                Some(table) => self.catalog.was_named_earlier(&name, table).await?,
                None => false,
            };
            match statement.mode {
                SaveMode::Ignore => return unchanged(existing).await,
                SaveMode::ErrorIfExists if !is_rerun => {
                    bail!(AlreadyExists, "the table {name} already exists")
                }
                _ if is_moved && self.catalog.is_managed(&name).await? => bail!(
                    InvalidInput,
                    "{name} is at {}; drop it before giving its name another LOCATION",
                    existing.url()
                ),
                _ => {}
            }
        }
        if let Some(original) = statement.like.take() {
            statement.copy_definition(&self.catalog.pin(&original).await?.snapshot)?;
        }

        let Some(table) = external else {
            if existing.is_none() {
                self.catalog.forget_location(&name).await?;
            }
            let table = self.catalog.locate(&name).await?;
            return self.create_at(&table, statement).await;
        };
        let TableName::Identifier(identifier) = &name else {
            bail!(InvalidInput, "{name} is already a location");
        };
        // Fails for a database that is not there, before anything is written.
        let is_managed = self.catalog.is_managed(&name).await?;
        let replaces_managed = is_managed && existing.is_some();
        let role = if replaces_managed || !table.exists().await? {
            NameRole::Original
        } else {
            NameRole::Extra
        };
        let output = self.create_at(&table, statement).await?;
        self.catalog.name_external(identifier, table, role).await?;
        Ok(output)
    }

    async fn create_file_table(
        &mut self,
        name: TableName,
        format: &'static str,
        statement: CreateTableStatement<'_>,
    ) -> Result<Output> {
        let options = statement.options;
        if statement.query.is_some()
            || statement.clone.is_some()
            || statement.like.is_some()
            || options.partition_by.is_some()
            || options.cluster_by.is_some()
        {
            bail!(
                Unsupported,
                "a table USING {format} only reads files that are there, \
                 so it takes no AS, LIKE, CLONE, PARTITIONED BY or CLUSTER BY; use DELTA"
            );
        }
        let files = FileTable {
            format,
            location: statement.location.as_deref(),
            columns: &statement.columns,
            options: &options.properties,
        };
        let mut definition = self.view_of(files.to_query()?);
        definition.comment = options.comment;
        definition.is_table = true;
        if statement.mode == SaveMode::Ignore
            && let Ok(Some(existing)) = self.catalog.find(&name).await
        {
            return unchanged(&existing).await;
        }
        self.define_view(CreateViewStatement {
            name,
            lifetime: ViewLifetime::Stored,
            mode: statement.mode,
            definition,
        })
        .await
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
                "there is no Delta table at {}, and the statement gives no columns for one; \
                 give them, or let COPY INTO create the table from its files",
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
        if statement.replaces() && table.exists().await? {
            bail!(
                Unsupported,
                "a clone cannot replace the table at {}; drop that first",
                table.url()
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
            ..statement
                .options
                .with_defaults(&table.handle.storage.settings)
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
