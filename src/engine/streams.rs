//! Rows that are not a snapshot's, such as a change feed or files, as a table.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use futures::future::BoxFuture;
use futures::{TryFutureExt, TryStreamExt};

use super::error::{from_datafusion, to_datafusion};
use crate::batch::rows::batch_with_len;
use crate::batch::stream::Batches;
use crate::error::Result;
use crate::expr::conform::{CastMode, conform};
use crate::protocol::arrow_types::{ArrowForm, ArrowSchemaOrigin, arrow_schema, delta_fields};
use crate::protocol::schema::Field;

type OpenRows = dyn Fn() -> BoxFuture<'static, Result<Batches>> + Send + Sync;

/// Rows that each execution of a plan reads afresh.
#[derive(Clone)]
pub struct RowSource {
    pub fields: Vec<Field>,
    schema: SchemaRef,
    open: Arc<OpenRows>,
}

impl RowSource {
    /// Opens the rows once, for their columns.
    pub async fn new(
        open: impl Fn() -> BoxFuture<'static, Result<Batches>> + Send + Sync + 'static,
    ) -> Result<Self> {
        let fields = delta_fields(open().await?.schema().fields(), ArrowSchemaOrigin::Data)?;
        Ok(Self {
            schema: arrow_schema(&fields, ArrowForm::Rows),
            fields,
            open: Arc::new(open),
        })
    }

    pub(super) fn to_table(&self) -> Result<StreamingTable> {
        StreamingTable::try_new(self.schema.clone(), vec![Arc::new(self.clone())])
            .map_err(from_datafusion)
    }
}

impl PartitionStream for RowSource {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let fields = self.fields.clone();
        let batches = (self.open)()
            .map_ok(move |rows| with_fields(rows, fields))
            .try_flatten_stream()
            .map_err(to_datafusion);
        Box::pin(RecordBatchStreamAdapter::new(self.schema.clone(), batches))
    }
}

/// `rows` with the names, and the standard Arrow types, of `fields`.
pub(super) fn with_fields(rows: Batches, fields: Vec<Field>) -> Batches {
    let schema = arrow_schema(&fields, ArrowForm::Rows);
    let batch_schema = schema.clone();
    let converted = rows.and_then(move |batch| {
        let columns = std::iter::zip(batch.columns(), &fields)
            .map(|(column, field)| conform(column, &field.data_type, CastMode::Cast))
            .collect::<Result<_>>();
        let converted =
            columns.and_then(|columns| batch_with_len(&batch_schema, columns, batch.num_rows()));
        std::future::ready(converted)
    });
    Batches::from_stream(schema, converted)
}

impl fmt::Debug for RowSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RowSource").finish_non_exhaustive()
    }
}
