//! One version of a table, as DataFusion's `TableProvider`.
//!
//! Planning a scan prunes the table's files by the pushed-down filters, and divides the rest among
//! tasks.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::stats::Precision;
use datafusion::common::{DFSchema, Statistics};
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::{Expr as LogicalExpr, TableProviderFilterPushDown, TableType};
use datafusion::physical_expr::create_physical_expr;
use datafusion::physical_plan::ExecutionPlan;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};

use super::error::{DataFusionResult, to_datafusion};
use super::file_source::DeltaFileSource;
use super::filters::{FilterTranslator, bind_pushed_filters};
use super::leaf::{LeafPlan, LeafTask, PushedColumn, ScanPushdown};
use crate::batch::metrics::FileCount;
use crate::error::{Result, err};
use crate::expr::parse::Ast;
use crate::import::FILE_METADATA;
use crate::protocol::arrow_types::{ArrowForm, arrow_schema};
use crate::protocol::schema::Field;
use crate::protocol::time_zone::TimeZone;
use crate::scan::plan::{CandidateFile, ScanPlanner};
use crate::snapshot::Snapshot;

/// A filter is guessed to keep one row in this many, where statistics cannot say. It is
/// DataFusion's own guess.
const ROWS_PER_MATCH: u64 = 5;
/// The guessed size of a row in a file that has no row count.
const STORED_ROW_BYTES: u64 = 32;
/// The guessed size in memory of a string, or another value of no fixed size.
const VARIABLE_VALUE_BYTES: usize = 24;

pub struct DeltaTableProvider {
    pub url: String,
    pub version: u64,
    /// The table's columns, and perhaps `_metadata` after them.
    pub schema: SchemaRef,
    pub time_zone: TimeZone,
    /// A scheduler is sent only the URL and version, and loads the snapshot when it plans.
    pub snapshot: Shared<BoxFuture<'static, Result<Snapshot>>>,
}

impl Snapshot {
    /// This version as a table for DataFusion.
    ///
    /// Projections, filters and limits are pushed down, and a join's keys skip files once its
    /// smaller side is read.
    ///
    /// ```
    /// # use alluvium::arrow::datatypes as arrow_schema;
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let table = alluvium::Table::new("memory:///t")?;
    /// # table.append(alluvium::arrow::array::record_batch!(("id", Int64, [1, 2]))?).await?;
    /// let context = alluvium::datafusion::prelude::SessionContext::new();
    /// context.register_table("t", table.snapshot().await?.table_provider())?;
    /// assert_eq!(context.sql("SELECT * FROM t WHERE id > 1").await?.count().await?, 1);
    /// # Ok(()) }
    /// ```
    pub fn table_provider(&self) -> Arc<dyn TableProvider> {
        Arc::new(DeltaTableProvider::with_fields(self, &self.config().fields))
    }
}

impl DeltaTableProvider {
    pub fn with_fields(snapshot: &Snapshot, fields: &[Field]) -> Self {
        Self {
            url: snapshot.storage().root.to_uri(),
            version: snapshot.version(),
            schema: arrow_schema(fields, ArrowForm::Rows),
            time_zone: snapshot.config().time_zone,
            snapshot: std::future::ready(Ok(snapshot.clone())).boxed().shared(),
        }
    }

    /// The filter as one of our expressions, if there is one with exactly its meaning.
    fn translate(&self, filter: &LogicalExpr) -> Option<Ast> {
        let mut columns = filter.column_refs().into_iter();
        if filter.is_volatile() || columns.any(|column| column.name == FILE_METADATA) {
            return None;
        }
        let schema = DFSchema::try_from(self.schema.clone()).ok()?;
        let physical = create_physical_expr(
            &unnormalize_col(filter.clone()),
            &schema,
            &ExecutionProps::new(),
            &Default::default(),
        );
        FilterTranslator::new(&self.schema, self.time_zone).exact(&physical.ok()?)
    }

    fn translate_all(&self, filters: &[LogicalExpr]) -> Result<Vec<Ast>> {
        let mut translated = Vec::new();
        for filter in filters {
            let unsupported = || err!(Unsupported, "cannot push down {filter}");
            translated.push(self.translate(filter).ok_or_else(unsupported)?);
        }
        Ok(translated)
    }

    fn pushed_columns(&self, projection: &[usize]) -> Vec<PushedColumn> {
        let column = |&index: &usize| PushedColumn {
            index,
            name: self.schema.field(index).name().clone(),
        };
        projection.iter().map(column).collect()
    }

    async fn plan_scan(
        &self,
        projection: &[usize],
        filters: &[LogicalExpr],
        limit: Option<usize>,
        target_partitions: usize,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let snapshot = self.snapshot.clone().await?;
        let config = snapshot.config();
        let filters = self.translate_all(filters)?;
        let planner = ScanPlanner::new(&snapshot, bind_pushed_filters(&filters, config)?);
        let files = planner.collect().await?;
        // Files count as read only when a task opens them, as a join may yet skip them.
        planner
            .metrics
            .update(|metrics| metrics.selected = FileCount::default());

        let row_count = estimate_row_count(&files, limit);
        // One task stops as soon as it has the limit's rows; several would each read that many.
        let max_tasks = if limit.is_some() {
            1
        } else {
            target_partitions
        };
        let leaf = LeafPlan {
            storage: snapshot.storage().clone(),
            config: config.clone(),
            pushdown: ScanPushdown {
                columns: self.pushed_columns(projection),
                filters,
                limit,
                concurrency: target_partitions,
            },
            tasks: balance_tasks(files, max_tasks),
        };
        let statistics = scan_statistics(&leaf.schema(), row_count);
        Ok(DeltaFileSource::exec(
            leaf,
            planner.metrics,
            Some(statistics),
        ))
    }
}

/// Exact only where the log settles every file, since DataFusion answers COUNT from an exact one.
fn estimate_row_count(files: &[CandidateFile], limit: Option<usize>) -> Precision<usize> {
    let total = files
        .iter()
        .map(estimate_matching_rows)
        .fold(0, u64::saturating_add);
    let total = usize::try_from(total).unwrap_or(usize::MAX);
    let has_exact_count =
        |file: &CandidateFile| file.all_rows_match && file.add.live_rows().is_some();
    match limit {
        Some(limit) => Precision::Inexact(total.min(limit)),
        None if files.iter().all(has_exact_count) => Precision::Exact(total),
        None => Precision::Inexact(total),
    }
}

fn estimate_matching_rows(file: &CandidateFile) -> u64 {
    let rows = file
        .add
        .live_rows()
        .unwrap_or(file.add.bytes() / STORED_ROW_BYTES);
    if file.all_rows_match {
        rows
    } else {
        rows.div_ceil(ROWS_PER_MATCH)
    }
}

fn scan_statistics(schema: &Schema, row_count: Precision<usize>) -> Statistics {
    let row_bytes: usize = schema
        .fields()
        .iter()
        .map(|field| {
            field
                .data_type()
                .primitive_width()
                .unwrap_or(VARIABLE_VALUE_BYTES)
        })
        .sum();
    Statistics {
        num_rows: row_count,
        total_byte_size: row_count
            .to_inexact()
            .map(|rows| rows.saturating_mul(row_bytes)),
        ..Statistics::new_unknown(schema)
    }
}

/// Divides files among at least one task and at most `max_tasks`, giving each file to the smallest
/// so far.
///
/// That also parts neighbouring files, which a dynamic filter tends to keep or skip together.
fn balance_tasks(files: Vec<CandidateFile>, max_tasks: usize) -> Vec<LeafTask> {
    #[derive(Clone, Default)]
    struct Group {
        bytes: u64,
        files: Vec<CandidateFile>,
    }

    let task_count = max_tasks.min(files.len()).max(1);
    let mut groups = vec![Group::default(); task_count];
    for file in files {
        if let Some(smallest) = groups.iter_mut().min_by_key(|group| group.bytes) {
            smallest.bytes = smallest.bytes.saturating_add(file.add.bytes());
            smallest.files.push(file);
        }
    }
    groups
        .into_iter()
        .map(|group| LeafTask::Read(group.files))
        .collect()
}

#[async_trait]
impl TableProvider for DeltaTableProvider {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&LogicalExpr],
    ) -> DataFusionResult<Vec<TableProviderFilterPushDown>> {
        let support = filters.iter().map(|filter| match self.translate(filter) {
            Some(_) => TableProviderFilterPushDown::Exact,
            None => TableProviderFilterPushDown::Unsupported,
        });
        Ok(support.collect())
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[LogicalExpr],
        limit: Option<usize>,
    ) -> DataFusionResult<Arc<dyn ExecutionPlan>> {
        let projection = match projection {
            Some(projection) => projection.clone(),
            None => (0..self.schema.fields().len()).collect(),
        };
        let target_partitions = state.config().target_partitions();
        self.plan_scan(&projection, filters, limit, target_partitions)
            .await
            .map_err(to_datafusion)
    }
}

impl fmt::Debug for DeltaTableProvider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} at version {}", self.url, self.version)
    }
}
