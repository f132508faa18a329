//! DESCRIBE, which only reads.

use std::collections::BTreeMap;

use super::grammar::{database_name, dotted_name, eat_before_name, table_name};
use super::listing::text_rows;
use super::output::Output;
use super::session::Session;
use crate::catalog::name::{CATALOG_NAME, TableName};
use crate::error::Result;
use crate::expr::tokens::TokenCursor;
use crate::protocol::arrow_types::{ArrowSchemaOrigin, delta_fields};
use crate::protocol::schema::{self, COMMENT, Field};

const COLUMN_HEADINGS: [&str; 3] = ["col_name", "data_type", "comment"];
const INFO_HEADINGS: [&str; 2] = ["info_name", "info_value"];

/// A row under [`COLUMN_HEADINGS`].
type DescribedRow = [Option<String>; 3];

impl Session {
    pub(super) async fn describe(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        if cursor.eat("HISTORY") {
            return self.describe_history(cursor).await;
        }
        if cursor.eat("DETAIL") {
            cursor.eat("TABLE");
            let snapshot = self.open_table(cursor).await?.snapshot().await?;
            cursor.finish()?;
            let detail = snapshot.detail_with_rows().await?;
            return Ok(Output::Detail(Box::new(detail)));
        }
        if eat_before_name(cursor, &["DATABASE", "SCHEMA", "NAMESPACE"]) {
            return self.describe_database(cursor).await;
        }
        let starts_query =
            |cursor: &TokenCursor<'_>| cursor.next_is("SELECT") || cursor.next_is("WITH");
        if eat_before_name(cursor, &["QUERY"]) || starts_query(cursor) {
            let fields = self.query_columns(cursor.rest()?).await?;
            return text_rows(COLUMN_HEADINGS, fields.iter().map(column_row));
        }
        cursor.eat("TABLE");
        let is_extended = eat_before_name(cursor, &["EXTENDED", "FORMATTED"]);
        let name = table_name(cursor)?;
        let fields = self.columns_of(&name).await?;
        if !cursor.is_done() {
            let path = schema::resolve(&fields, &dotted_name(cursor)?)?;
            cursor.finish()?;
            let values = column_row(schema::field_at(&fields, &path));
            let rows = COLUMN_HEADINGS.into_iter().zip(values);
            return text_rows(
                INFO_HEADINGS,
                rows.map(|(it, value)| [Some(it.into()), value]),
            );
        }
        let mut rows: Vec<_> = fields.iter().map(column_row).collect();
        if is_extended {
            rows.extend(self.extended_rows(&name).await?);
        }
        text_rows(COLUMN_HEADINGS, rows)
    }

    async fn describe_history(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let mut history = self.open_table(cursor).await?.history();
        if cursor.eat("LIMIT") {
            history = history.limit(cursor.number()?);
        }
        cursor.finish()?;
        history.await.map(Output::History)
    }

    async fn describe_database(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let is_extended = eat_before_name(cursor, &["EXTENDED"]);
        let database = database_name(cursor)?;
        cursor.finish()?;
        let (definition, url) = self.catalog.describe_database(&database).await?;
        let mut facts = vec![
            ("Catalog Name", CATALOG_NAME.to_owned()),
            ("Namespace Name", database),
            ("Comment", definition.comment.unwrap_or_default()),
            ("Location", url.unwrap_or_default()),
        ];
        if is_extended {
            facts.push(("Properties", property_summary(&definition.properties)));
        }
        let rows = facts
            .into_iter()
            .map(|(it, value)| [Some(it.into()), Some(value)]);
        text_rows(INFO_HEADINGS, rows)
    }

    /// The columns of a table or view.
    pub(super) async fn columns_of(&mut self, name: &TableName) -> Result<Vec<Field>> {
        if self.catalog.view_definition(name).await?.is_none() {
            return Ok(self
                .catalog
                .pin(name)
                .await?
                .snapshot
                .config()
                .fields
                .clone());
        }
        let parts: Vec<_> = name.to_string().split('.').map(schema::backtick).collect();
        let sql = format!("SELECT * FROM {}", parts.join("."));
        self.query_columns(&sql).await
    }

    async fn query_columns(&mut self, sql: &str) -> Result<Vec<Field>> {
        let query_schema = self.query(sql).await?.schema();
        delta_fields(query_schema.fields(), ArrowSchemaOrigin::Data)
    }

    /// What EXTENDED adds below the columns, in Spark's layout.
    async fn extended_rows(&mut self, name: &TableName) -> Result<Vec<DescribedRow>> {
        let mut rows = Vec::new();
        let mut facts = vec![("Name", Some(name.to_string()))];
        if let Some(view) = self.catalog.view_definition(name).await? {
            facts.push(("Type", Some("VIEW".to_owned())));
            facts.push(("Comment", view.comment));
            facts.push(("View Text", Some(view.sql)));
        } else {
            let pinned = self.catalog.pin(name).await?;
            let config = pinned.snapshot.config();
            let partitioning = config
                .partition_columns
                .iter()
                .map(|&it| vec![it])
                .collect();
            for (title, paths) in [
                ("# Partition Information", partitioning),
                ("# Clustering Information", pinned.snapshot.clustering()),
            ] {
                if !paths.is_empty() {
                    rows.push(text_row([title, "", ""]));
                    rows.push(text_row(["# col_name", "data_type", "comment"]));
                    rows.extend(paths.iter().map(|path| column_row(config.field(path))));
                }
            }
            let is_managed = self.catalog.is_managed(name).await?;
            let kind = if is_managed { "MANAGED" } else { "EXTERNAL" };
            let properties = property_summary(pinned.snapshot.properties());
            facts.push(("Type", Some(kind.to_owned())));
            facts.push(("Comment", config.metadata.description.clone()));
            facts.push(("Location", Some(pinned.table.url())));
            facts.push(("Provider", Some("delta".to_owned())));
            facts.push(("Table Properties", Some(properties)));
        }
        rows.push(text_row(["", "", ""]));
        rows.push(text_row(["# Detailed Table Information", "", ""]));
        for (label, value) in facts {
            rows.extend(value.map(|value| text_row([label, &value, ""])));
        }
        Ok(rows)
    }
}

fn column_row(field: &Field) -> DescribedRow {
    [
        Some(field.name.clone()),
        Some(field.data_type.to_string()),
        field.metadata_str(COMMENT).map(str::to_owned),
    ]
}

fn text_row(cells: [&str; 3]) -> DescribedRow {
    cells.map(|cell| Some(cell.to_owned()))
}

fn property_summary(properties: &BTreeMap<String, String>) -> String {
    let pairs: Vec<_> = properties
        .iter()
        .map(|(key, value)| format!("{key}={value}"))
        .collect();
    format!("[{}]", pairs.join(","))
}
