//! `table_changes(...)`: the change data feed as a table.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use futures::{TryFutureExt, TryStreamExt};

use super::error::{from_datafusion, to_datafusion};
use super::names::rename_columns;
use crate::error::Result;
use crate::table::Table;
use crate::transaction::time_travel::AsOf;

/// A range of the change data feed, as the only partition of a table. Each execution reads it
/// afresh.
#[derive(Debug)]
pub struct ChangeFeedPartition {
    pub table: Table,
    pub from: AsOf,
    pub to: AsOf,
    /// The feed's columns, named as the plan knows them.
    pub schema: SchemaRef,
}

impl ChangeFeedPartition {
    pub fn into_table(self) -> Result<StreamingTable> {
        StreamingTable::try_new(self.schema.clone(), vec![Arc::new(self)]).map_err(from_datafusion)
    }
}

impl PartitionStream for ChangeFeedPartition {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let changes = self.table.changes(self.from).to(self.to);
        let batches = changes.into_future().try_flatten_stream();
        let renamed = rename_columns(batches, self.schema.clone()).map_err(to_datafusion);
        Box::pin(RecordBatchStreamAdapter::new(self.schema.clone(), renamed))
    }
}
