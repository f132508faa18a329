//! CREATE TABLE.

use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use serde_json::json;

use crate::error::{Error, Result, bail, err};
use crate::expr::ddl;
use crate::ops::job::{CommitReport, Job, strings};
use crate::ops::ownership::record_earlier_files;
use crate::protocol::arrow_types::from_arrow;
use crate::protocol::evolution::ConfigurationEdit;
use crate::protocol::features;
use crate::protocol::schema::{self, ColumnPath, Field};
use crate::protocol::table_config::TableConfiguration;
use crate::storage::Storage;
use crate::transaction::{CommitOutcome, PendingCommit};
use crate::write::rules::RowRules;

/// The most columns that Spark lets a table be clustered by.
const MAX_CLUSTERING_COLUMNS: usize = 4;

/// A table's columns: SQL definitions such as `"id long not null, tags array<string>"`, or an Arrow schema.
#[derive(Debug, Clone)]
pub struct Columns(Spelling);

#[derive(Debug, Clone)]
enum Spelling {
    Sql(String),
    Arrow(SchemaRef),
    Parsed(Vec<Field>),
}

impl Columns {
    pub(crate) fn of(fields: Vec<Field>) -> Self {
        Self(Spelling::Parsed(fields))
    }

    pub(crate) fn fields(&self) -> Result<Vec<Field>> {
        match &self.0 {
            Spelling::Parsed(fields) => Ok(fields.clone()),
            Spelling::Sql(text) => ddl::parse_columns(text),
            Spelling::Arrow(schema) => from_arrow(schema.fields(), true),
        }
    }
}

impl From<&str> for Columns {
    fn from(definitions: &str) -> Self {
        definitions.to_owned().into()
    }
}

impl From<String> for Columns {
    fn from(definitions: String) -> Self {
        Self(Spelling::Sql(definitions))
    }
}

impl From<SchemaRef> for Columns {
    fn from(schema: SchemaRef) -> Self {
        Self(Spelling::Arrow(schema))
    }
}

impl From<Schema> for Columns {
    fn from(schema: Schema) -> Self {
        Arc::new(schema).into()
    }
}

/// What a new table is made with, besides its columns.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct TableOptions {
    pub comment: Option<String>,
    pub partition_by: Option<Vec<String>>,
    pub cluster_by: Option<Vec<String>>,
    pub properties: Vec<(String, String)>,
    /// Definitions that take the place of the inferred columns of the same names.
    pub declared: Vec<Field>,
}

impl TableOptions {
    /// Applies the options. Returns the definition, and its clustering columns.
    pub fn finish(
        &self,
        mut draft: ConfigurationEdit,
    ) -> Result<(Arc<TableConfiguration>, Vec<ColumnPath>)> {
        for field in &self.declared {
            match schema::position(&draft.fields, &field.name) {
                Some(at) => draft.fields[at] = field.clone(),
                None => draft.fields.push(field.clone()),
            }
        }
        draft.metadata.description = self.comment.clone().or(draft.metadata.description.take());
        self.properties
            .iter()
            .try_for_each(|(key, value)| draft.set_property(key, value))?;
        if let Some(names) = &self.partition_by {
            draft.partition_by(names)?;
        }
        let clustering = self
            .cluster_by
            .as_ref()
            .map(|names| cluster_by(&mut draft, names))
            .transpose()?;
        Ok((Arc::new(draft.finish()?), clustering.unwrap_or_default()))
    }
}

/// Checks clustering columns, and asks for the feature.
pub fn cluster_by(draft: &mut ConfigurationEdit, names: &[String]) -> Result<Vec<ColumnPath>> {
    if !names.is_empty() {
        if !draft.metadata.partition_columns.is_empty() {
            bail!(
                InvalidInput,
                "a table cannot be both partitioned and clustered"
            );
        } else if names.len() > MAX_CLUSTERING_COLUMNS {
            bail!(
                InvalidInput,
                "a table can be clustered by at most {MAX_CLUSTERING_COLUMNS} columns"
            );
        }
        draft.features.push(features::CLUSTERING.into());
    }
    ordering_columns(&draft.fields, names)
}

/// Columns to order rows by: distinct, and of types that have bounds.
pub fn ordering_columns(fields: &[Field], names: &[String]) -> Result<Vec<ColumnPath>> {
    let mut columns = Vec::new();
    for name in names {
        let path = schema::resolve_name(fields, name)?;
        let data_type = &schema::field_at(fields, &path).data_type;
        if !data_type.has_bounds() {
            bail!(
                InvalidInput,
                "cannot order by {name}: a {data_type} has no minimum and maximum statistics"
            );
        } else if columns.contains(&path) {
            bail!(InvalidInput, "the column {name} is named twice");
        }
        columns.push(path);
    }
    Ok(columns)
}

pub fn already_exists(storage: &Storage) -> Error {
    err!(AlreadyExists, "there is already a Delta table at {storage}")
}

/// The options that `create` and `write` share.
macro_rules! table_options {
    () => {
        /// Partitions a new table by these columns.
        pub fn partition_by(
            mut self,
            columns: impl IntoIterator<Item = impl Into<String>>,
        ) -> Self {
            self.table.partition_by = Some(strings(columns));
            self
        }

        /// Makes a new table a clustered one, which OPTIMIZE orders by these columns.
        pub fn cluster_by(mut self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
            self.table.cluster_by = Some(strings(columns));
            self
        }

        /// Sets a property of a new table. The protocol rises to what the properties need, and no higher.
        pub fn property(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
            self.table.properties.push((key.into(), value.into()));
            self
        }
    };
}
pub(crate) use table_options;

/// Creates an empty table. See [`Table::create`](crate::Table::create).
#[must_use = "an operation does nothing until it is awaited"]
pub struct Create {
    job: Job,
    columns: Columns,
    table: TableOptions,
    if_not_exists: bool,
}

operation!(Create commits => CommitReport);

impl Create {
    pub(crate) fn new(job: Job, columns: Columns, table: TableOptions) -> Self {
        Self {
            job,
            columns,
            table,
            if_not_exists: false,
        }
    }

    table_options!();

    /// Describes the table.
    pub fn comment(mut self, comment: impl Into<String>) -> Self {
        self.table.comment = Some(comment.into());
        self
    }

    /// Leaves a table that is already there as it is, instead of failing.
    pub fn if_not_exists(mut self) -> Self {
        self.if_not_exists = true;
        self
    }

    async fn run(self) -> Result<CommitReport> {
        let draft = ConfigurationEdit::new_table(self.columns.fields()?, self.job.storage().now());
        let (table, clustering) = self.table.finish(draft)?;
        RowRules::new(&table)?;
        if self.job.handle.refresh().await?.is_none() {
            let mut txn = PendingCommit::new(None, &table, "CREATE TABLE");
            txn.parameter("partitionBy", json!(table.metadata.partition_columns));
            txn.parameter(
                "clusterBy",
                json!(self.table.cluster_by.clone().unwrap_or_default()),
            );
            txn.parameter(
                "description",
                self.table.comment.clone().unwrap_or_default(),
            );
            txn.parameter("isManaged", false);
            txn.parameter("properties", json!(table.metadata.configuration));
            txn.actions
                .domains
                .extend((!clustering.is_empty()).then(|| table.clustering_domain(&clustering)));
            txn.is_blind_append = true;
            let warnings = record_earlier_files(self.job.storage()).await?;
            if let CommitOutcome::Committed(mut committed) = self.job.try_commit(txn).await? {
                committed.warnings.splice(..0, warnings);
                return Ok(CommitReport::of(committed));
            }
        }
        match self.if_not_exists {
            true => Ok(CommitReport::unchanged(&self.job.handle.latest().await?)),
            false => Err(already_exists(self.job.storage())),
        }
    }
}
