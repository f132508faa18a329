//! Fits a [`LeafPlan`] into DataFusion's physical plan.
//!
//! The node is a `DataSourceExec` over a `FileScanConfig`, as that is the one kind of leaf that
//! Ballista distributes by partition. Each of its "files" stands for a task, and is named by the
//! task's index.

use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::Statistics;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::config::ConfigOptions;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{
    FileGroup, FileOpenFuture, FileOpener, FileScanConfig, FileScanConfigBuilder, FileSource,
};
use datafusion::datasource::source::DataSourceExec;
use datafusion::datasource::table_schema::TableSchema;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::filter_pushdown::{FilterPushdownPropagation, PushedDown};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, Gauge, MetricBuilder};
use datafusion::physical_plan::{DisplayFormatType, ExecutionPlan};
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, TryStreamExt};
use object_store::ObjectStore;

use super::error::{DataFusionResult, to_datafusion};
use super::filters::FilterTranslator;
use super::leaf::{LeafPlan, LeafTask};
use crate::batch::metrics::{MetricsRecorder, ScanMetrics};
use crate::error::err;
use crate::expr::parse::Ast;

/// How much of a filter EXPLAIN shows.
const MAX_FILTER_CHARS: usize = 200;

/// The scan metrics that EXPLAIN ANALYZE shows, by name.
fn gauge_values(scan: &ScanMetrics) -> [(&'static str, u64); 11] {
    [
        (
            "files_skipped_by_partition",
            scan.skipped_by_partition.files,
        ),
        (
            "bytes_skipped_by_partition",
            scan.skipped_by_partition.bytes,
        ),
        (
            "files_skipped_by_statistics",
            scan.skipped_by_statistics.files,
        ),
        (
            "bytes_skipped_by_statistics",
            scan.skipped_by_statistics.bytes,
        ),
        ("files_skipped_by_index", scan.skipped_by_index.files),
        ("bytes_skipped_by_index", scan.skipped_by_index.bytes),
        ("data_files_read", scan.selected.files),
        ("data_file_bytes", scan.selected.bytes),
        ("row_groups_skipped", scan.row_groups_skipped),
        ("row_groups_read", scan.row_groups_read),
        ("pages_skipped", scan.pages_skipped),
    ]
}

#[derive(Clone)]
pub struct DeltaFileSource {
    pub leaf: Arc<LeafPlan>,
    schema: TableSchema,
    /// Filters that the plan above applies itself, and that here only prune. A join's are filled in
    /// once its build side is read.
    dynamic_filters: Vec<Arc<dyn PhysicalExpr>>,
    scan_metrics: MetricsRecorder,
    plan_metrics: ExecutionPlanMetricsSet,
    /// In the order of [`gauge_values`].
    gauges: Arc<[Gauge]>,
}

impl DeltaFileSource {
    /// The plan node, with one partition for each task. `scan_metrics` hold what planning has
    /// skipped.
    pub fn exec(
        leaf: LeafPlan,
        scan_metrics: MetricsRecorder,
        statistics: Option<Statistics>,
    ) -> Arc<dyn ExecutionPlan> {
        let file_groups = leaf
            .tasks
            .iter()
            .enumerate()
            .map(|(index, task)| task_as_file_group(index, task))
            .collect();
        let limit = leaf.pushdown.limit;
        let statistics = statistics.unwrap_or_else(|| Statistics::new_unknown(&leaf.schema()));
        let source = Arc::new(Self::new(leaf, scan_metrics));
        // DataFusion wants a store that it knows. It is never used.
        let config = FileScanConfigBuilder::new(ObjectStoreUrl::local_filesystem(), source)
            .with_file_groups(file_groups)
            .with_statistics(statistics)
            .with_limit(limit)
            .build();
        DataSourceExec::from_data_source(config)
    }

    fn new(leaf: LeafPlan, scan_metrics: MetricsRecorder) -> Self {
        let plan_metrics = ExecutionPlanMetricsSet::new();
        // The counts cover all partitions, and are shown under the first.
        let gauges = gauge_values(&ScanMetrics::default())
            .into_iter()
            .map(|(name, _)| MetricBuilder::new(&plan_metrics).gauge(name, 0))
            .collect();
        let source = Self {
            schema: leaf.schema().into(),
            leaf: Arc::new(leaf),
            dynamic_filters: Vec::new(),
            scan_metrics,
            plan_metrics,
            gauges,
        };
        source.update_gauges();
        source
    }

    fn update_gauges(&self) {
        let values = gauge_values(&self.scan_metrics.get());
        for (gauge, (_, value)) in self.gauges.iter().zip(values) {
            gauge.set(value as usize);
        }
    }

    /// The dynamic filters as they stand now, so far as they can be translated.
    fn current_dynamic_filters(&self) -> Vec<Ast> {
        let translator = FilterTranslator::for_dynamic_filters(self.schema.table_schema());
        self.dynamic_filters
            .iter()
            .filter_map(|filter| translator.implied(filter))
            .collect()
    }

    async fn open_task(
        self,
        task_index: usize,
    ) -> DataFusionResult<BoxStream<'static, DataFusionResult<RecordBatch>>> {
        let filters = self.current_dynamic_filters();
        let running = self
            .leaf
            .clone()
            .run_task(task_index, filters, self.scan_metrics.clone());
        let mut batches = running.await.map_err(to_datafusion)?.map_err(to_datafusion);
        let with_gauges = futures::stream::poll_fn(move |cx| {
            let polled = batches.poll_next_unpin(cx);
            self.update_gauges();
            polled
        });
        Ok(with_gauges.boxed())
    }
}

fn task_as_file_group(index: usize, task: &LeafTask) -> FileGroup {
    FileGroup::new(vec![PartitionedFile::new(index.to_string(), task.bytes())])
}

/// The index of the task that `file` stands for.
pub fn task_index(file: &PartitionedFile) -> DataFusionResult<usize> {
    let name = file.path().as_ref();
    name.parse()
        .map_err(|_| to_datafusion(err!(InvalidInput, "{name} is not a piece of a scan")))
}

impl FileOpener for DeltaFileSource {
    fn open(&self, file: PartitionedFile) -> DataFusionResult<FileOpenFuture> {
        Ok(self.clone().open_task(task_index(&file)?).boxed())
    }
}

impl FileSource for DeltaFileSource {
    fn create_file_opener(
        &self,
        _: Arc<dyn ObjectStore>,
        _: &FileScanConfig,
        _: usize,
    ) -> DataFusionResult<Arc<dyn FileOpener>> {
        Ok(Arc::new(self.clone()))
    }

    fn table_schema(&self) -> &TableSchema {
        &self.schema
    }

    fn with_batch_size(&self, _: usize) -> Arc<dyn FileSource> {
        Arc::new(self.clone())
    }

    fn metrics(&self) -> &ExecutionPlanMetricsSet {
        &self.plan_metrics
    }

    fn file_type(&self) -> &str {
        "delta"
    }

    fn fmt_extra(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, ", table={}", self.leaf.storage)?;
        for filter in &self.leaf.pushdown.filters {
            write!(f, ", filter={:.MAX_FILTER_CHARS$}", filter.to_string())?;
        }
        Ok(())
    }

    /// A task has no byte ranges to split.
    fn supports_repartitioning(&self) -> bool {
        false
    }

    /// Takes the filters for pruning, and leaves it to the plan above to apply them.
    fn try_pushdown_filters(
        &self,
        filters: Vec<Arc<dyn PhysicalExpr>>,
        _: &ConfigOptions,
    ) -> DataFusionResult<FilterPushdownPropagation<Arc<dyn FileSource>>> {
        let not_applied = vec![PushedDown::No; filters.len()];
        let propagation = FilterPushdownPropagation::with_parent_pushdown_result(not_applied);
        // A filter above a limit must not choose which rows the limit takes.
        if filters.is_empty() || self.leaf.pushdown.limit.is_some() {
            return Ok(propagation);
        }
        let mut source = self.clone();
        source.dynamic_filters.extend(filters);
        Ok(propagation.with_updated_node(Arc::new(source) as _))
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> DataFusionResult<TreeNodeRecursion>,
    ) -> DataFusionResult<TreeNodeRecursion> {
        let mut recursion = TreeNodeRecursion::Continue;
        for filter in &self.dynamic_filters {
            recursion = recursion.visit_sibling(|| visit(filter))?;
        }
        Ok(recursion)
    }
}
