//! SHOW, which only reads.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use arrow::compute::{SortColumn, lexsort_to_indices, take_record_batch};
use futures::TryStreamExt;

use super::definition::create_statement;
use super::grammar::{column_path, database_name, parenthesized_list, property_text, table_name};
use super::listing::{columns_as_rows, map_as_rows, string_column, text_rows};
use super::output::Output;
use super::session::Session;
use crate::batch::metrics::MetricsRecorder;
use crate::catalog::database::ListedName;
use crate::catalog::name::{GLOBAL_TEMP_DATABASE, TableName, full_name};
use crate::error::{HasWarnings, Result, Warning, bail, warning};
use crate::expr::builder::{Expr, string_literal};
use crate::expr::tokens::TokenCursor;
use crate::ops::maintenance::optimize::task::normalized_partition;
use crate::protocol::{schema, text};
use crate::scan::builder::bind_filters;
use crate::scan::plan::{ScanPlanner, reads_only_partition_columns};

/// A name that SHOW TABLES lists.
struct ShownName {
    /// Empty for a name of the session.
    database: String,
    listed: ListedName,
}

impl Session {
    pub(super) async fn show(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        if cursor.eat("TABLES") {
            self.show_tables(cursor).await
        } else if cursor.eat("VIEWS") {
            self.show_views(cursor).await
        } else if cursor.eat("DATABASES") || cursor.eat("SCHEMAS") || cursor.eat("NAMESPACES") {
            let pattern = NamePattern::parse(cursor)?;
            let mut databases = self.catalog.list_databases().await?;
            databases.retain(|database| pattern.matches(database));
            let rows = text_rows(["namespace"], databases.into_iter().map(|it| [Some(it)]))?;
            Ok(self.warehouse_listing(rows, Vec::new()))
        } else if cursor.eat("TBLPROPERTIES") {
            self.show_properties(cursor).await
        } else if cursor.eat("COLUMNS IN") || cursor.eat("COLUMNS FROM") {
            self.show_columns(cursor).await
        } else if cursor.eat("PARTITIONS") {
            self.show_partitions(cursor).await
        } else if cursor.eat("CREATE TABLE") {
            let name = table_name(cursor)?;
            cursor.finish()?;
            text_rows(
                ["createtab_stmt"],
                [[Some(self.statement_for(&name).await?)]],
            )
        } else {
            Err(cursor.expected(
                "TABLES, VIEWS, DATABASES, TBLPROPERTIES, COLUMNS IN, PARTITIONS or CREATE TABLE",
            ))
        }
    }

    /// Reads `[IN database] [LIKE pattern]`.
    async fn shown_names(
        &mut self,
        cursor: &mut TokenCursor<'_>,
    ) -> Result<BTreeMap<String, ShownName>> {
        let database = if cursor.eat("IN") || cursor.eat("FROM") {
            database_name(cursor)?
        } else {
            self.catalog.current_database().to_owned()
        };
        let pattern = NamePattern::parse(cursor)?;
        let mut names = BTreeMap::new();
        if database != GLOBAL_TEMP_DATABASE {
            for (name, listed) in self.catalog.list_names(&database).await? {
                let database = database.clone();
                names.insert(name, ShownName { database, listed });
            }
        }
        for (name, listed) in self.catalog.list_session_names().await {
            let (name, database) = match name.split_once('.') {
                Some((GLOBAL_TEMP_DATABASE, _)) if database != GLOBAL_TEMP_DATABASE => continue,
                Some((GLOBAL_TEMP_DATABASE, rest)) => (rest.to_owned(), database.clone()),
                _ => (name, String::new()),
            };
            names.insert(name, ShownName { database, listed });
        }
        names.retain(|name, _| pattern.matches(name));
        Ok(names)
    }

    /// A table that cannot be opened has its row, and a warning.
    async fn show_tables(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let mut names = self.shown_names(cursor).await?;
        for shown in names.values_mut() {
            if let ListedName::External { url } = &shown.listed {
                shown.listed = self.catalog.list_external(url.clone()).await;
            }
        }
        let mut warnings = Vec::new();
        let locations = names.iter().map(|(name, shown)| match &shown.listed {
            ListedName::Table { url } | ListedName::External { url } => Some(url),
            ListedName::Unreadable { url, cause } => {
                warnings.push(warning!(UnreadableTable, "cannot open {name}: {cause}"));
                Some(url)
            }
            ListedName::View => None,
        });
        let rows = columns_as_rows([
            ("tableName", string_column(names.keys().map(Some))),
            ("location", string_column(locations)),
        ])?;
        Ok(self.warehouse_listing(rows, warnings))
    }

    /// Gives a listing its warnings, and one more if the warehouse is missing.
    fn warehouse_listing(&mut self, listing: Output, mut warnings: Vec<Warning>) -> Output {
        let Output::Rows(rows) = listing else {
            return listing;
        };
        warnings.extend(self.catalog.warn_of_missing_warehouse());
        let recorder = MetricsRecorder::default();
        recorder.update(|metrics| metrics.warn_all(warnings));
        Output::Rows(rows.with_metrics(recorder))
    }

    async fn show_views(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let mut views = self.shown_names(cursor).await?;
        views.retain(|_, shown| matches!(shown.listed, ListedName::View));
        let databases = || views.values().map(|shown| shown.database.as_str());
        let is_temporary: BooleanArray = databases()
            .map(|database| Some(["", GLOBAL_TEMP_DATABASE].contains(&database)))
            .collect();
        let rows = columns_as_rows([
            ("namespace", string_column(databases().map(Some))),
            ("viewName", string_column(views.keys().map(Some))),
            ("isTemporary", Arc::new(is_temporary) as ArrayRef),
        ])?;
        Ok(self.warehouse_listing(rows, Vec::new()))
    }

    async fn show_properties(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let name = table_name(cursor)?;
        let snapshot = self.catalog.pin(&name).await?.snapshot;
        if !cursor.eat("(") {
            cursor.finish()?;
            return map_as_rows("key", "value", snapshot.properties());
        }
        let key = property_text(cursor)?;
        cursor.expect(")")?;
        cursor.finish()?;
        let value = match snapshot.properties().get(&key) {
            Some(value) => value.clone(),
            None => format!("Table {name} does not have property: {key}"),
        };
        text_rows(["key", "value"], [[Some(key), Some(value)]])
    }

    async fn show_columns(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let mut name = table_name(cursor)?;
        if cursor.eat("IN") || cursor.eat("FROM") {
            let database = database_name(cursor)?;
            let table = name.qualifier().unwrap_or_default();
            let written = name.to_string();
            if written != table && !written.eq_ignore_ascii_case(&format!("{database}.{table}")) {
                bail!(InvalidInput, "{name} is not in the database {database}");
            }
            name = full_name(&database, &table);
        }
        cursor.finish()?;
        let fields = self.columns_of(&name).await?;
        text_rows(["col_name"], fields.into_iter().map(|it| [Some(it.name)]))
    }

    /// A row for each partition that has files, with a column for each partition column.
    async fn show_partitions(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let name = table_name(cursor)?;
        let mut filters = Vec::new();
        if cursor.eat("PARTITION") {
            filters = parenthesized_list(cursor, |cursor| {
                let column = column_path(cursor)?;
                cursor.expect("=")?;
                let value = cursor.text_until(&[","])?;
                Ok(Expr::from(format!("{column} <=> ({value})")))
            })?;
        }
        cursor.finish()?;
        let snapshot = self.catalog.pin(&name).await?.snapshot;
        let config = snapshot.config();
        if config.partition_columns.is_empty() {
            bail!(InvalidInput, "{name} is not partitioned");
        }
        let predicate = bind_filters(&filters, config)?;
        if let Some(predicate) = &predicate
            && !reads_only_partition_columns(predicate, config)
        {
            bail!(InvalidInput, "PARTITION takes only partition columns");
        }
        let mut partitions = BTreeSet::new();
        let mut files = ScanPlanner::new(&snapshot, predicate).stream();
        while let Some(file) = files.try_next().await? {
            partitions.insert(normalized_partition(&file.add, config));
        }
        let mut columns = Vec::new();
        let mut sort_keys = Vec::new();
        for &column in &config.partition_columns {
            let field = &config.fields[column];
            let key = field.physical_name(config.mapping);
            let texts = partitions.iter().map(|partition| partition.get(key));
            let values = text::parse_partition_values(texts, &field.data_type, config.time_zone)?;
            columns.push((&field.name, values.clone()));
            sort_keys.push(SortColumn {
                values,
                options: None,
            });
        }
        let order = lexsort_to_indices(&sort_keys, None)?;
        let rows = take_record_batch(&RecordBatch::try_from_iter(columns)?, &order)?;
        Ok(Output::Rows(rows.into()))
    }

    /// The statement that would create this table or view.
    async fn statement_for(&mut self, name: &TableName) -> Result<String> {
        let quoted_name = match name {
            TableName::Path(path) => format!("delta.{}", schema::backtick(path)),
            TableName::Identifier(identifier) => {
                let parts: Vec<_> = identifier.split('.').map(schema::quote).collect();
                parts.join(".")
            }
        };
        if let Some(view) = self.catalog.view_definition(name).await? {
            if self.catalog.is_temporary_view(name) {
                bail!(
                    InvalidInput,
                    "{name} is a temporary view; DESCRIBE EXTENDED shows its query"
                );
            }
            let mut sql = format!("CREATE VIEW {quoted_name}");
            if !view.columns.is_empty() {
                let columns: Vec<_> = view.columns.iter().map(|it| schema::quote(it)).collect();
                sql += &format!(" ({})", columns.join(", "));
            }
            if let Some(comment) = &view.comment {
                sql += &format!("\nCOMMENT {}", string_literal(comment));
            }
            return Ok(format!("{sql}\nAS {}", view.sql));
        }
        let pinned = self.catalog.pin(name).await?;
        let is_external =
            matches!(name, TableName::Identifier(_)) && !self.catalog.is_managed(name).await?;
        let location = is_external.then(|| pinned.table.url());
        create_statement(&quoted_name, &pinned.snapshot, location.as_deref())
    }
}

/// Alternatives between `|`, in which `*` stands for any text. It ignores case.
struct NamePattern(String);

impl NamePattern {
    /// Reads `[[LIKE] 'pattern']`, which ends the statement.
    fn parse(cursor: &mut TokenCursor<'_>) -> Result<Self> {
        if cursor.is_done() {
            return Ok(Self("*".to_owned()));
        }
        cursor.eat("LIKE");
        let pattern = cursor.string()?;
        cursor.finish()?;
        // Spark would take these as parts of a regular expression.
        if let Some(symbol) = pattern.chars().find(|c| "[](){}?+^$\\".contains(*c)) {
            bail!(
                Unsupported,
                "a pattern of names takes * and |, but not {symbol}"
            );
        }
        Ok(Self(pattern.to_lowercase()))
    }

    /// `name` is in lower case.
    fn matches(&self, name: &str) -> bool {
        let mut alternatives = self.0.trim().split('|');
        alternatives.any(|alternative| matches_wildcards(alternative, name).is_some())
    }
}

fn matches_wildcards(pattern: &str, name: &str) -> Option<()> {
    let mut pieces = pattern.split('*');
    let mut rest = name.strip_prefix(pieces.next()?)?;
    let Some(last) = pieces.next_back() else {
        return rest.is_empty().then_some(());
    };
    for piece in pieces {
        rest = rest.split_once(piece)?.1;
    }
    rest.ends_with(last).then_some(())
}
