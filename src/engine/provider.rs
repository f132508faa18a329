//! One version of a table, as DataFusion's `TableProvider`.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::stats::Precision;
use datafusion::common::{DFSchema, Statistics};
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::{
    Expr as Logical, TableProviderFilterPushDown as PushDown, TableType,
};
use datafusion::physical_expr::create_physical_expr;
use datafusion::physical_plan::ExecutionPlan;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};

use super::file_source::Source;
use super::filters::Translator;
use super::leaf::{Piece, Selection, Work};
use super::{Outcome, theirs};
use crate::error::{Result, err};
use crate::protocol::arrow_types::{ArrowForm, arrow_schema};
use crate::protocol::schema;
use crate::reports::FileCount;
use crate::scan::builder::bind_filters;
use crate::scan::plan::{Candidate, Planner};
use crate::{Expr, Snapshot};

/// The share of a file's rows that a filter is guessed to keep, where statistics cannot say. DataFusion's own guess.
const SELECTIVITY: u64 = 5;

pub struct Provider {
    pub url: String,
    pub version: u64,
    pub schema: SchemaRef,
    /// A scheduler is given only the place and version, and loads the rest when it plans.
    pub snapshot: Shared<BoxFuture<'static, Result<Snapshot>>>,
}

impl Snapshot {
    /// This version as a table for DataFusion.
    ///
    /// Projections, filters and limits are pushed down, and a join's keys skip files once its smaller side is read.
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
        Arc::new(Provider::new(self))
    }
}

pub fn in_lower_case(schema: &Schema) -> SchemaRef {
    let fields = schema.fields().iter().map(|field| {
        field
            .as_ref()
            .clone()
            .with_name(field.name().to_lowercase())
    });
    Arc::new(Schema::new(fields.collect::<Vec<_>>()))
}

impl Provider {
    pub fn new(snapshot: &Snapshot) -> Self {
        let table = snapshot.config();
        Self {
            url: snapshot.storage().root.to_uri(),
            version: snapshot.version(),
            schema: arrow_schema(
                table
                    .visible_columns()
                    .into_iter()
                    .map(|at| &table.fields[at]),
                ArrowForm::Rows,
            ),
            snapshot: std::future::ready(Ok(snapshot.clone())).boxed().shared(),
        }
    }

    fn translate(&self, filter: &Logical) -> Option<Expr> {
        let schema = DFSchema::try_from(self.schema.clone()).ok()?;
        let physical = create_physical_expr(
            &unnormalize_col(filter.clone()),
            &schema,
            &ExecutionProps::new(),
            &Default::default(),
        );
        Translator(&self.schema)
            .exact(&physical.ok()?)
            .map(Expr::from)
    }

    async fn plan(
        &self,
        projection: &[usize],
        filters: &[Logical],
        limit: Option<usize>,
        width: usize,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let snapshot = self.snapshot.clone().await?;
        let table = snapshot.config();
        let locate = |&at: &usize| {
            let name = self.schema.field(at).name();
            Ok((schema::resolve(&table.fields, &[name])?[0], name.clone()))
        };
        let translate = |filter| {
            self.translate(filter)
                .ok_or_else(|| err!(Unsupported, "cannot push down {filter}"))
        };
        let filters = filters.iter().map(translate).collect::<Result<Vec<_>>>()?;
        let planner = Planner::new(&snapshot, bind_filters(&filters, table)?);
        let files = planner.collect().await?;
        // Files count as read when a piece comes to them, as a join may yet skip them.
        planner
            .counters
            .update(|metrics| metrics.selected = FileCount::default());

        let selection = Selection {
            columns: projection.iter().map(locate).collect::<Result<_>>()?,
            filters,
            limit,
            width,
        };
        let rows = row_count(&files, limit);
        let pieces = deal(files, if limit.is_some() { 1 } else { width });
        let work = Work {
            storage: snapshot.storage().clone(),
            table: table.clone(),
            selection,
            pieces,
        };
        let schema = work.schema();
        let row_bytes: usize = schema
            .fields()
            .iter()
            .map(|field| field.data_type().primitive_width().unwrap_or(24))
            .sum();
        let total_byte_size = rows.to_inexact().map(|rows| rows.saturating_mul(row_bytes));
        let statistics = Statistics {
            num_rows: rows,
            total_byte_size,
            ..Statistics::new_unknown(&schema)
        };
        Ok(Source::plan(work, planner.counters, Some(statistics)))
    }
}

/// Exact only where the log settles every file, since DataFusion answers COUNT from an exact one.
fn row_count(files: &[Candidate], limit: Option<usize>) -> Precision<usize> {
    let estimate = |Candidate { add, always }: &Candidate| {
        add.live_rows()
            .unwrap_or(add.bytes() / 32)
            .div_ceil(if *always { 1 } else { SELECTIVITY })
    };
    let rows = usize::try_from(files.iter().map(estimate).fold(0, u64::saturating_add))
        .unwrap_or(usize::MAX);
    match limit.is_none()
        && files
            .iter()
            .all(|file| file.always && file.add.live_rows().is_some())
    {
        true => Precision::Exact(rows),
        false => Precision::Inexact(rows.min(limit.unwrap_or(usize::MAX))),
    }
}

/// At least one piece, and at most `width`. Neighbours go apart, as a filter tends to keep or skip them together.
fn deal(files: Vec<Candidate>, width: usize) -> Vec<Piece> {
    let mut pieces = vec![(0u64, Vec::new()); width.min(files.len()).max(1)];
    for file in files {
        if let Some((bytes, lightest)) = pieces.iter_mut().min_by_key(|(bytes, _)| *bytes) {
            *bytes = bytes.saturating_add(file.add.bytes());
            lightest.push(file);
        }
    }
    pieces
        .into_iter()
        .map(|(_, files)| Piece::Read(files))
        .collect()
}

#[async_trait]
impl TableProvider for Provider {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(&self, filters: &[&Logical]) -> Outcome<Vec<PushDown>> {
        let support = |filter: &&Logical| {
            if self.translate(filter).is_some() {
                PushDown::Exact
            } else {
                PushDown::Unsupported
            }
        };
        Ok(filters.iter().map(support).collect())
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Logical],
        limit: Option<usize>,
    ) -> Outcome<Arc<dyn ExecutionPlan>> {
        let projection = projection
            .cloned()
            .unwrap_or_else(|| (0..self.schema.fields().len()).collect());
        self.plan(
            &projection,
            filters,
            limit,
            state.config().target_partitions(),
        )
        .await
        .map_err(theirs)
    }
}

impl fmt::Debug for Provider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} at version {}", self.url, self.version)
    }
}
