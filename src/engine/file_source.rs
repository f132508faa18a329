//! Our work as a leaf of DataFusion's plan.
//!
//! The leaf is a `DataSourceExec` over a `FileScanConfig`, as that is the one kind that Ballista deals out by
//! partition. Each of its "files" is the number of a piece of the work.

use std::fmt;
use std::sync::Arc;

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
use futures::{FutureExt, StreamExt, TryStreamExt};
use object_store::ObjectStore;

use super::filters::Translator;
use super::leaf::Work;
use super::{Outcome, theirs};
use crate::Expr;
use crate::batch::metrics::MetricsRecorder;
use crate::error::err;
use crate::reports::ScanMetrics;

type Reading = fn(&ScanMetrics) -> u64;

/// What EXPLAIN ANALYZE shows.
const GAUGES: [(&str, Reading); 11] = [
    ("files_skipped_by_partition", |it| {
        it.skipped_by_partition.files
    }),
    ("bytes_skipped_by_partition", |it| {
        it.skipped_by_partition.bytes
    }),
    ("files_skipped_by_statistics", |it| {
        it.skipped_by_statistics.files
    }),
    ("bytes_skipped_by_statistics", |it| {
        it.skipped_by_statistics.bytes
    }),
    ("files_skipped_by_index", |it| it.skipped_by_index.files),
    ("bytes_skipped_by_index", |it| it.skipped_by_index.bytes),
    ("data_files_read", |it| it.selected.files),
    ("data_file_bytes", |it| it.selected.bytes),
    ("row_groups_skipped", |it| it.row_groups_skipped),
    ("row_groups_read", |it| it.row_groups_read),
    ("pages_skipped", |it| it.pages_skipped),
];

#[derive(Clone)]
pub struct Source {
    pub work: Arc<Work>,
    schema: TableSchema,
    /// Filters that the plan applies itself. A join's are filled in once its other side is read.
    hints: Vec<Arc<dyn PhysicalExpr>>,
    counters: MetricsRecorder,
    metrics: ExecutionPlanMetricsSet,
    gauges: Arc<[Gauge]>,
}

impl Source {
    /// One partition for each piece. `counters` hold what planning has skipped.
    pub fn plan(
        work: Work,
        counters: MetricsRecorder,
        statistics: Option<Statistics>,
    ) -> Arc<dyn ExecutionPlan> {
        let piece = |(at, piece): (usize, &super::leaf::Piece)| {
            FileGroup::new(vec![PartitionedFile::new(at.to_string(), piece.bytes())])
        };
        let (groups, limit) = (
            work.pieces.iter().enumerate().map(piece).collect(),
            work.selection.limit,
        );
        let (schema, metrics) = (work.schema(), ExecutionPlanMetricsSet::new());
        let gauges = GAUGES
            .iter()
            .map(|(name, _)| MetricBuilder::new(&metrics).gauge(*name, 0))
            .collect();
        let statistics = statistics.unwrap_or_else(|| Statistics::new_unknown(&schema));
        let source = Self {
            work: Arc::new(work),
            schema: schema.into(),
            hints: Vec::new(),
            counters,
            metrics,
            gauges,
        };
        source.publish();
        // DataFusion wants a store that it knows. It is never used.
        let config =
            FileScanConfigBuilder::new(ObjectStoreUrl::local_filesystem(), Arc::new(source));
        DataSourceExec::from_data_source(
            config
                .with_file_groups(groups)
                .with_statistics(statistics)
                .with_limit(limit)
                .build(),
        )
    }

    fn publish(&self) {
        let counted = self.counters.get();
        self.gauges
            .iter()
            .zip(GAUGES)
            .for_each(|(gauge, (_, read))| _ = gauge.set(read(&counted) as usize));
    }
}

pub fn piece_number(file: &PartitionedFile) -> Outcome<usize> {
    file.path().as_ref().parse().map_err(|_| {
        theirs(err!(
            InvalidInput,
            "{} is not a piece of a scan",
            file.path()
        ))
    })
}

impl FileOpener for Source {
    fn open(&self, file: PartitionedFile) -> Outcome<FileOpenFuture> {
        let (source, piece) = (self.clone(), piece_number(&file)?);
        let open = async move {
            let translator = Translator(source.schema.table_schema());
            let hints = source
                .hints
                .iter()
                .filter_map(|hint| translator.implied(hint))
                .map(Expr::from)
                .collect();
            let rows = source
                .work
                .clone()
                .run(piece, hints, source.counters.clone())
                .await
                .map_err(theirs)?;
            let mut rows = rows.map_err(theirs);
            Ok(futures::stream::poll_fn(move |cx| {
                let next = rows.poll_next_unpin(cx);
                source.publish();
                next
            })
            .boxed())
        };
        Ok(open.boxed())
    }
}

impl FileSource for Source {
    fn create_file_opener(
        &self,
        _: Arc<dyn ObjectStore>,
        _: &FileScanConfig,
        _: usize,
    ) -> Outcome<Arc<dyn FileOpener>> {
        Ok(Arc::new(self.clone()))
    }

    fn table_schema(&self) -> &TableSchema {
        &self.schema
    }

    fn with_batch_size(&self, _: usize) -> Arc<dyn FileSource> {
        Arc::new(self.clone())
    }

    fn metrics(&self) -> &ExecutionPlanMetricsSet {
        &self.metrics
    }

    fn file_type(&self) -> &str {
        "delta"
    }

    fn fmt_extra(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, ", table={}", self.work.storage)?;
        self.work
            .selection
            .filters
            .iter()
            .try_for_each(|filter| write!(f, ", filter={:.200}", filter.sql()))
    }

    /// A piece has no byte ranges to split.
    fn supports_repartitioning(&self) -> bool {
        false
    }

    fn try_pushdown_filters(
        &self,
        filters: Vec<Arc<dyn PhysicalExpr>>,
        _: &ConfigOptions,
    ) -> Outcome<FilterPushdownPropagation<Arc<dyn FileSource>>> {
        let kept_above = FilterPushdownPropagation::with_parent_pushdown_result(vec![
            PushedDown::No;
            filters.len()
        ]);
        // A filter above a limit must not choose which rows the limit takes.
        if filters.is_empty() || self.work.selection.limit.is_some() {
            return Ok(kept_above);
        }
        Ok(kept_above.with_updated_node(Arc::new(Self {
            hints: [self.hints.clone(), filters].concat(),
            ..self.clone()
        }) as _))
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Outcome<TreeNodeRecursion>,
    ) -> Outcome<TreeNodeRecursion> {
        self.hints
            .iter()
            .try_fold(TreeNodeRecursion::Continue, |so_far, hint| {
                so_far.visit_sibling(|| visit(hint))
            })
    }
}
