//! Our parts of a plan, as they travel between a client, the scheduler and executors.
//!
//! A table travels as its URL. Each process reaches it with its own options, so credentials never do.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use ballista_core::serde::{BallistaLogicalExtensionCodec, BallistaPhysicalExtensionCodec};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::TableReference;
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, ScalarUDF, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::logical_plan::LogicalExtensionCodec;
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use futures::FutureExt;
use serde::{Deserialize, Serialize};

use crate::Options;
use crate::engine::file_source::{Source, piece_number};
use crate::engine::leaf::{Piece, Selection, Work};
use crate::engine::provider::Provider;
use crate::engine::{Outcome, theirs, udf};
use crate::error::{OrInvalid, Result, bail, err};
use crate::protocol::actions::Metadata;
use crate::protocol::features::Protocol;
use crate::protocol::table_config::TableConfiguration;

/// Starts our messages. Ballista's own are protobuf, which never starts with a zero.
const MARK: &[u8] = b"\0alluvium 1\0";

#[derive(Clone, Serialize, Deserialize)]
pub struct Payload {
    url: String,
    protocol: Protocol,
    metadata: Metadata,
    selection: Selection,
    pieces: Vec<Piece>,
}

#[derive(Serialize, Deserialize)]
enum Message {
    Table { url: String, version: u64 },
    Work(Box<Payload>),
}

impl Payload {
    pub fn new(work: &Work, pieces: Vec<Piece>) -> Self {
        let (protocol, metadata) = (work.table.protocol.clone(), work.table.metadata.clone());
        Self {
            url: work.storage.root.to_uri(),
            protocol,
            metadata,
            selection: work.selection.clone(),
            pieces,
        }
    }

    fn open(self, options: &Options) -> Result<Work> {
        let table = Arc::new(TableConfiguration::new(self.protocol, self.metadata)?);
        if self
            .selection
            .columns
            .iter()
            .any(|(at, _)| *at >= table.fields.len())
        {
            bail!(
                InvalidInput,
                "the plan reads a column that the table does not have"
            );
        }
        Ok(Work {
            storage: options.table(&self.url)?.handle.storage.clone(),
            table,
            selection: self.selection,
            pieces: self.pieces,
        })
    }
}

impl Message {
    fn write(&self, out: &mut Vec<u8>) -> Outcome<()> {
        out.extend(MARK);
        let json = serde_json::to_vec(self).or_invalid().map_err(theirs)?;
        Ok(zstd::stream::copy_encode(&json[..], out, 1)?)
    }

    /// `None` if the bytes are Ballista's.
    fn read(bytes: &[u8]) -> Outcome<Option<Self>> {
        let read = |packed: &[u8]| serde_json::from_slice(&zstd::decode_all(packed)?).or_invalid();
        bytes
            .strip_prefix(MARK)
            .map(read)
            .transpose()
            .map_err(theirs)
    }
}

/// Work that is already planned, as a table whose rows are its results.
pub struct RemoteTask(pub Work);

#[async_trait]
impl TableProvider for RemoteTask {
    fn schema(&self) -> SchemaRef {
        self.0.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        _: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Outcome<Arc<dyn ExecutionPlan>> {
        Ok(Source::plan(self.0.clone(), Default::default(), None))
    }
}

impl fmt::Debug for RemoteTask {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "work on {}", self.0.storage)
    }
}

#[derive(Debug, Default)]
pub struct Codec {
    options: Options,
    logical: BallistaLogicalExtensionCodec,
    physical: BallistaPhysicalExtensionCodec,
}

impl Codec {
    pub fn new(options: &Options) -> Arc<Self> {
        Arc::new(Self {
            options: options.clone(),
            ..Self::default()
        })
    }
}

fn our_function(name: &str) -> Outcome<Arc<ScalarUDF>> {
    (name == udf::NAME)
        .then(udf::function)
        .ok_or_else(|| theirs(err!(Unsupported, "the cluster has no function {name}()")))
}

impl LogicalExtensionCodec for Codec {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[LogicalPlan],
        context: &TaskContext,
    ) -> Outcome<Extension> {
        self.logical.try_decode(bytes, inputs, context)
    }

    fn try_encode(&self, node: &Extension, out: &mut Vec<u8>) -> Outcome<()> {
        self.logical.try_encode(node, out)
    }

    fn try_decode_table_provider(
        &self,
        bytes: &[u8],
        name: &TableReference,
        schema: SchemaRef,
        context: &TaskContext,
    ) -> Outcome<Arc<dyn TableProvider>> {
        match Message::read(bytes)? {
            Some(Message::Table { url, version }) => {
                let table = self.options.table(&url).map_err(theirs)?;
                let snapshot = async move { table.at_version(version).await }
                    .boxed()
                    .shared();
                Ok(Arc::new(Provider {
                    url,
                    version,
                    schema,
                    snapshot,
                }))
            }
            Some(Message::Work(parcel)) => Ok(Arc::new(RemoteTask(
                parcel.open(&self.options).map_err(theirs)?,
            ))),
            None => self
                .logical
                .try_decode_table_provider(bytes, name, schema, context),
        }
    }

    fn try_encode_table_provider(
        &self,
        name: &TableReference,
        table: Arc<dyn TableProvider>,
        out: &mut Vec<u8>,
    ) -> Outcome<()> {
        if let Some(Provider { url, version, .. }) = table.downcast_ref() {
            Message::Table {
                url: url.clone(),
                version: *version,
            }
            .write(out)
        } else if let Some(RemoteTask(work)) = table.downcast_ref() {
            Message::Work(Box::new(Payload::new(work, work.pieces.clone()))).write(out)
        } else {
            self.logical.try_encode_table_provider(name, table, out)
        }
    }

    fn try_decode_udf(&self, name: &str, _: &[u8]) -> Outcome<Arc<ScalarUDF>> {
        our_function(name)
    }
}

impl PhysicalExtensionCodec for Codec {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Outcome<Arc<dyn ExecutionPlan>> {
        match Message::read(bytes)? {
            Some(Message::Work(parcel)) => Ok(Source::plan(
                parcel.open(&self.options).map_err(theirs)?,
                Default::default(),
                None,
            )),
            _ => self.physical.try_decode(bytes, inputs, context, converter),
        }
    }

    fn try_encode(
        &self,
        node: Arc<dyn ExecutionPlan>,
        out: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Outcome<()> {
        let config = node
            .downcast_ref::<DataSourceExec>()
            .and_then(|exec| exec.data_source().downcast_ref::<FileScanConfig>());
        let Some((config, source)) =
            config.and_then(|it| Some((it, it.file_source.downcast_ref::<Source>()?)))
        else {
            return self.physical.try_encode(node, out, converter);
        };
        // The scheduler has cut the groups down to this task's, and only their pieces go.
        let piece = |file| source.work.pieces.get(piece_number(file).ok()?).cloned();
        let groups = config.file_groups.iter().map(|group| {
            if let [only] = group.files() {
                piece(only)
            } else {
                None
            }
        });
        let pieces = groups
            .collect::<Option<_>>()
            .ok_or_else(|| theirs(err!(Unsupported, "the plan has regrouped a scan")))?;
        let mut parcel = Payload::new(&source.work, pieces);
        parcel.selection.limit = config.limit;
        Message::Work(Box::new(parcel)).write(out)
    }

    fn try_decode_udf(&self, name: &str, _: &[u8]) -> Outcome<Arc<ScalarUDF>> {
        our_function(name)
    }
}
