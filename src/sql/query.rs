//! SELECT: opens the inputs that a query names, and hands it to the engine.
//!
//! The rows remember the snapshots that they came from. A write of them into one of those tables
//! can therefore run the query again on a newer version, instead of losing another writer's change.

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use futures::FutureExt;
use futures::future::BoxFuture;

use super::files::FileRelation;
use super::format_options::file_format;
use super::grammar::table_name;
use super::output::Output;
use super::session::Session;
use crate::batch::stream::Batches;
use crate::catalog::name::TableName;
use crate::engine::inputs::{Input, Reference, ReferenceTarget, RowSource};
use crate::engine::query::{PlanOutcome, QueryEnvironment, QueryPlan, QueryRunner, plan_query};
use crate::error::{Result, bail, err};
use crate::expr::tokens::TokenCursor;
use crate::import::FILE_METADATA;
use crate::protocol::schema;
use crate::runtime::task;
use crate::scan::origin::{Origin, TableRead};
use crate::snapshot::Snapshot;
use crate::table::Table;
use crate::transaction::time_travel::{AsOf, snapshot_at};

/// A query with its inputs, so that it can run again without its session.
#[derive(Clone)]
struct OpenQuery {
    sql: String,
    runner: QueryRunner,
    start_time: i64,
    inputs: Vec<(Reference, Input)>,
    /// The inputs that are change feeds, by their positions.
    feeds: Vec<(usize, ChangeRange)>,
}

#[derive(Clone)]
struct ChangeRange {
    table: Table,
    from: AsOf,
    last: Snapshot,
}

impl Session {
    pub(super) async fn query(&mut self, sql: &str) -> Result<Batches> {
        let mut query = OpenQuery {
            sql: sql.to_owned(),
            runner: QueryRunner {
                options: self.catalog.options.clone(),
                #[cfg(feature = "ballista")]
                cluster: self.cluster.clone(),
            },
            start_time: chrono::Utc::now().timestamp_micros(),
            inputs: Vec::new(),
            feeds: Vec::new(),
        };
        // Only planning shows which names are tables, and what the views among them read.
        loop {
            match query.plan().await? {
                PlanOutcome::Planned(plan) => return query.run(*plan).await,
                PlanOutcome::Needs(reference) => {
                    let input = self.open_input(&reference, &mut query).await?;
                    query.inputs.push((reference, input));
                }
            }
        }
    }

    async fn open_input(&mut self, reference: &Reference, query: &mut OpenQuery) -> Result<Input> {
        let qualify = |session: &Self, name: TableName| match &reference.database {
            Some(database) => session.catalog.qualify(name, database),
            None => name,
        };
        match &reference.target {
            ReferenceTarget::Name { parts, as_of } => {
                if let [format, path] = parts.as_slice()
                    && as_of.is_none()
                    && self.is_file_format(format).await?
                {
                    return self
                        .open_files(FileRelation::of_format(format, path)?, reference)
                        .await;
                }
                let name = qualify(self, TableName::from_parts(parts.clone()));
                self.open_name(&name, *as_of).await
            }
            ReferenceTarget::Changes { table, from, to } => {
                // `table_changes` takes a name or a bare path in the same string.
                let name = parse_table_name(table).unwrap_or(TableName::Path(table.clone()));
                let (table, last) = self.open_version(&qualify(self, name), *to).await?;
                let range = ChangeRange {
                    table,
                    from: *from,
                    last,
                };
                query.feeds.push((query.inputs.len(), range.clone()));
                range.into_input().await
            }
            ReferenceTarget::Files { path, options } => {
                self.open_files(FileRelation::read_files(path, options)?, reference)
                    .await
            }
            ReferenceTarget::Statement(text) => {
                let output = self.dispatch(&mut TokenCursor::new(text)?).await?;
                let rows = report_rows(output).await?;
                let open = move || std::future::ready(Ok(rows.clone().into())).boxed();
                RowSource::new(open).await.map(Input::Rows)
            }
        }
    }

    /// Whether the first part of a name is a format, and not a database.
    async fn is_file_format(&mut self, word: &str) -> Result<bool> {
        Ok(file_format(word).is_ok() && !self.catalog.has_database(word).await?)
    }

    async fn open_files(&mut self, files: FileRelation, reference: &Reference) -> Result<Input> {
        let rows = self.file_rows(files.clone()).await?;
        // A column of the files with that name hides their metadata.
        if !reference.wants_file_metadata || schema::position(&rows.fields, FILE_METADATA).is_some()
        {
            return Ok(Input::Rows(rows));
        }
        let rows = self.file_rows(files.with_file_metadata()).await?;
        Ok(Input::RowsWithFileMetadata(rows))
    }

    async fn file_rows(&mut self, files: FileRelation) -> Result<RowSource> {
        let options = self.catalog.options.clone();
        let open = move || {
            let files = files.clone();
            let options = options.clone();
            async move { files.read(&options).await }.boxed()
        };
        RowSource::new(open).await
    }

    async fn open_name(&mut self, name: &TableName, as_of: Option<AsOf>) -> Result<Input> {
        match self.catalog.view(name).await? {
            Some(_) if as_of.is_some() => {
                bail!(InvalidInput, "{name} is a view, which has no versions")
            }
            Some(view) => Ok(Input::View(view)),
            None => Ok(Input::Table(self.open_version(name, as_of).await?.1)),
        }
    }

    async fn open_version(
        &mut self,
        name: &TableName,
        as_of: Option<AsOf>,
    ) -> Result<(Table, Snapshot)> {
        let pinned = self.catalog.pin(name).await?;
        let snapshot = match as_of {
            Some(as_of) => snapshot_at(&pinned.table.handle, as_of).await?,
            None => pinned.snapshot,
        };
        Ok((pinned.table, snapshot))
    }
}

impl OpenQuery {
    async fn plan(&self) -> Result<PlanOutcome> {
        let query = self.clone();
        task::blocking(move || {
            let environment = QueryEnvironment {
                inputs: &query.inputs,
                time_zone: query.runner.options.settings.time_zone,
                start_time: query.start_time,
            };
            plan_query(&query.sql, &environment)
        })
        .await
    }

    /// The future is boxed because the rows can run the query again.
    fn run(self, plan: QueryPlan) -> BoxFuture<'static, Result<Batches>> {
        let run = async move {
            let rows = self.runner.run(plan).await?;
            let tables = self.inputs.iter().filter_map(|(_, input)| match input {
                Input::Table(snapshot) => Some(snapshot),
                _ => None,
            });
            let feeds = self.feeds.iter().map(|(_, range)| &range.last);
            let reads = tables.chain(feeds).map(TableRead::whole).collect();
            let origin = Origin::new(reads).with_reread(move |newer| self.clone().rerun(newer));
            Ok(rows.with_origin(origin))
        };
        run.boxed()
    }

    /// Runs the query again, with a newer version of one of its tables.
    async fn rerun(mut self, newer: Snapshot) -> Result<Batches> {
        for (_, input) in &mut self.inputs {
            if let Input::Table(snapshot) = input {
                snapshot.repin(&newer);
            }
        }
        for (position, range) in &mut self.feeds {
            range.last.repin(&newer);
            self.inputs[*position].1 = range.clone().into_input().await?;
        }
        match self.plan().await? {
            PlanOutcome::Planned(plan) => self.run(*plan).await,
            PlanOutcome::Needs(_) => bail!(Internal, "a query that runs again names another input"),
        }
    }
}

impl ChangeRange {
    async fn into_input(self) -> Result<Input> {
        let to = AsOf::Version(self.last.version());
        let open = move || self.table.changes(self.from).to(to).into_future();
        RowSource::new(open).await.map(Input::Rows)
    }
}

async fn report_rows(output: Output) -> Result<RecordBatch> {
    match output {
        Output::Rows(rows) => Ok(concat_batches(&rows.schema(), &rows.into_vec().await?)?),
        report => report
            .listing()?
            .ok_or_else(|| err!(InvalidInput, "this statement gives no rows")),
    }
}

fn parse_table_name(text: &str) -> Result<TableName> {
    let mut cursor = TokenCursor::new(text)?;
    let name = table_name(&mut cursor)?;
    cursor.finish()?;
    Ok(name)
}
