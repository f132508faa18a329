//! `table_changes(...)`: the change data feed as a table.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use futures::{TryFutureExt, TryStreamExt};

use super::{ours, theirs};
use crate::batch::rows::batch_of;
use crate::error::Result;
use crate::{AsOf, Table};

#[derive(Debug)]
pub struct Feed {
    pub table: Table,
    pub from: AsOf,
    pub to: AsOf,
    pub schema: SchemaRef,
}

impl Feed {
    pub fn into_table(self) -> Result<StreamingTable> {
        StreamingTable::try_new(self.schema.clone(), vec![Arc::new(self)]).map_err(ours)
    }
}

impl PartitionStream for Feed {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let (rows, schema) = (
            self.table
                .changes(self.from)
                .to(self.to)
                .into_future()
                .try_flatten_stream(),
            self.schema.clone(),
        );
        let rename = move |batch: RecordBatch| {
            std::future::ready(batch_of(
                &schema,
                batch.columns().to_vec(),
                batch.num_rows(),
            ))
        };
        Box::pin(RecordBatchStreamAdapter::new(
            self.schema.clone(),
            rows.and_then(rename).map_err(theirs),
        ))
    }
}
