//! Encodes our nodes of a plan, as they travel between a client, the scheduler and executors.
//!
//! A table travels as its URL. Each process reaches it with its own options, so credentials never
//! do. The serialised names are fixed, as processes of different releases may meet.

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

use crate::engine::error::{DataFusionResult, to_datafusion};
use crate::engine::file_source::{DeltaFileSource, task_index};
use crate::engine::leaf::{LeafPlan, LeafTask, ScanPushdown};
use crate::engine::provider::DeltaTableProvider;
use crate::engine::udf::Template;
use crate::error::{OrInvalid, Result, bail, err};
use crate::expr::parse::Ast;
use crate::protocol::actions::Metadata;
use crate::protocol::features::Protocol;
use crate::protocol::schema;
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::time_zone::TimeZone;
use crate::table::Options;

/// A plan lists its files, and may be far larger than gRPC's default.
pub const MAX_MESSAGE_BYTES: u32 = 256 << 20;
/// Starts our messages. Ballista's own are protobuf, which never starts with a zero.
const MAGIC: &[u8] = b"\0alluvium 1\0";
const ZSTD_LEVEL: i32 = 1;

/// One of our nodes. It is sent as [`MAGIC`] and then compressed JSON.
#[derive(Serialize, Deserialize)]
enum PlanMessage {
    /// A table whose scan the scheduler is to plan.
    Table {
        url: String,
        version: u64,
        time_zone: Option<String>,
    },
    #[serde(rename = "Work")]
    Leaf(Box<LeafPayload>),
    /// A [`Template`], with its parameters as a schema.
    Expression {
        ast: Ast,
        parameters: String,
        time_zone: String,
    },
}

impl PlanMessage {
    fn encode(&self, out: &mut Vec<u8>) -> DataFusionResult<()> {
        out.extend(MAGIC);
        let json = serde_json::to_vec(self)
            .or_invalid()
            .map_err(to_datafusion)?;
        Ok(zstd::stream::copy_encode(&json[..], out, ZSTD_LEVEL)?)
    }

    /// `None` if the bytes are Ballista's.
    fn decode(bytes: &[u8]) -> Result<Option<Self>> {
        let Some(compressed) = bytes.strip_prefix(MAGIC) else {
            return Ok(None);
        };
        let json = zstd::decode_all(compressed)?;
        serde_json::from_slice(&json).or_invalid().map(Some)
    }
}

/// A [`LeafPlan`] with all that an executor needs, so that it never reads the log.
#[derive(Serialize, Deserialize)]
struct LeafPayload {
    url: String,
    protocol: Protocol,
    metadata: Metadata,
    time_zone: Option<String>,
    #[serde(rename = "selection")]
    pushdown: ScanPushdown,
    #[serde(rename = "pieces")]
    tasks: Vec<LeafTask>,
}

impl LeafPayload {
    /// `leaf` with only these of its tasks.
    fn new(leaf: &LeafPlan, tasks: Vec<LeafTask>) -> Self {
        Self {
            url: leaf.storage.root.to_uri(),
            protocol: leaf.config.protocol.clone(),
            metadata: leaf.config.metadata.clone(),
            time_zone: Some(leaf.config.time_zone.to_string()),
            pushdown: leaf.pushdown.clone(),
            tasks,
        }
    }

    fn into_leaf(self, options: &Options) -> Result<LeafPlan> {
        let zone = parse_zone(self.time_zone.as_deref())?;
        let config = Arc::new(TableConfiguration::new(self.protocol, self.metadata, zone)?);
        let columns = &self.pushdown.columns;
        if columns
            .iter()
            .any(|column| column.index > config.fields.len())
        {
            bail!(
                InvalidInput,
                "the plan reads a column that the table does not have"
            );
        }
        Ok(LeafPlan {
            storage: options.table(&self.url)?.handle.storage.clone(),
            config,
            pushdown: self.pushdown,
            tasks: self.tasks,
        })
    }
}

/// A leaf that is already planned, as a table whose rows are its results. A scheduler takes only
/// logical plans.
pub struct RemoteTask(pub LeafPlan);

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
    ) -> DataFusionResult<Arc<dyn ExecutionPlan>> {
        Ok(DeltaFileSource::exec(
            self.0.clone(),
            Default::default(),
            None,
        ))
    }
}

impl fmt::Debug for RemoteTask {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "work on {}", self.0.storage)
    }
}

/// Encodes our table providers, leaves and function, and leaves all else to Ballista's codecs.
#[derive(Debug, Default)]
pub struct DeltaPlanCodec {
    /// How this process reaches the tables that it decodes.
    options: Options,
    logical: BallistaLogicalExtensionCodec,
    physical: BallistaPhysicalExtensionCodec,
}

impl DeltaPlanCodec {
    pub fn new(options: &Options) -> Arc<Self> {
        Arc::new(Self {
            options: options.clone(),
            ..Self::default()
        })
    }
}

impl LogicalExtensionCodec for DeltaPlanCodec {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[LogicalPlan],
        context: &TaskContext,
    ) -> DataFusionResult<Extension> {
        self.logical.try_decode(bytes, inputs, context)
    }

    fn try_encode(&self, node: &Extension, out: &mut Vec<u8>) -> DataFusionResult<()> {
        self.logical.try_encode(node, out)
    }

    fn try_decode_table_provider(
        &self,
        bytes: &[u8],
        name: &TableReference,
        schema: SchemaRef,
        context: &TaskContext,
    ) -> DataFusionResult<Arc<dyn TableProvider>> {
        match PlanMessage::decode(bytes).map_err(to_datafusion)? {
            Some(PlanMessage::Table {
                url,
                version,
                time_zone,
            }) => {
                let time_zone = parse_zone(time_zone.as_deref()).map_err(to_datafusion)?;
                let options = self.options.clone().time_zone(time_zone);
                let table = options.table(&url).map_err(to_datafusion)?;
                let load_snapshot = async move { table.at_version(version).await };
                Ok(Arc::new(DeltaTableProvider {
                    url,
                    version,
                    schema,
                    time_zone,
                    snapshot: load_snapshot.boxed().shared(),
                }))
            }
            Some(PlanMessage::Leaf(payload)) => {
                let leaf = payload.into_leaf(&self.options).map_err(to_datafusion)?;
                Ok(Arc::new(RemoteTask(leaf)))
            }
            _ => self
                .logical
                .try_decode_table_provider(bytes, name, schema, context),
        }
    }

    fn try_encode_table_provider(
        &self,
        name: &TableReference,
        table: Arc<dyn TableProvider>,
        out: &mut Vec<u8>,
    ) -> DataFusionResult<()> {
        if let Some(provider) = table.downcast_ref::<DeltaTableProvider>() {
            let message = PlanMessage::Table {
                url: provider.url.clone(),
                version: provider.version,
                time_zone: Some(provider.time_zone.to_string()),
            };
            message.encode(out)
        } else if let Some(RemoteTask(leaf)) = table.downcast_ref() {
            let payload = LeafPayload::new(leaf, leaf.tasks.clone());
            PlanMessage::Leaf(Box::new(payload)).encode(out)
        } else {
            self.logical.try_encode_table_provider(name, table, out)
        }
    }

    fn try_encode_udf(&self, function: &ScalarUDF, out: &mut Vec<u8>) -> DataFusionResult<()> {
        encode_udf(function, out)
    }

    fn try_decode_udf(&self, name: &str, bytes: &[u8]) -> DataFusionResult<Arc<ScalarUDF>> {
        decode_udf(name, bytes).map_err(to_datafusion)
    }
}

impl PhysicalExtensionCodec for DeltaPlanCodec {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> DataFusionResult<Arc<dyn ExecutionPlan>> {
        match PlanMessage::decode(bytes).map_err(to_datafusion)? {
            Some(PlanMessage::Leaf(payload)) => {
                let leaf = payload.into_leaf(&self.options).map_err(to_datafusion)?;
                Ok(DeltaFileSource::exec(leaf, Default::default(), None))
            }
            _ => self.physical.try_decode(bytes, inputs, context, converter),
        }
    }

    fn try_encode(
        &self,
        node: Arc<dyn ExecutionPlan>,
        out: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> DataFusionResult<()> {
        if let Some(exec) = node.downcast_ref::<DataSourceExec>()
            && let Some(scan) = exec.data_source().downcast_ref::<FileScanConfig>()
            && let Some(source) = scan.file_source.downcast_ref::<DeltaFileSource>()
        {
            return encode_leaf(&source.leaf, scan, out);
        }
        self.physical.try_encode(node, out, converter)
    }

    fn try_encode_udf(&self, function: &ScalarUDF, out: &mut Vec<u8>) -> DataFusionResult<()> {
        encode_udf(function, out)
    }

    fn try_decode_udf(&self, name: &str, bytes: &[u8]) -> DataFusionResult<Arc<ScalarUDF>> {
        decode_udf(name, bytes).map_err(to_datafusion)
    }
}

/// The scheduler has cut `scan`'s file groups down to those for one executor, and only their tasks
/// are sent.
fn encode_leaf(leaf: &LeafPlan, scan: &FileScanConfig, out: &mut Vec<u8>) -> DataFusionResult<()> {
    let mut tasks = Vec::new();
    for group in &scan.file_groups {
        if let [file] = group.files()
            && let Ok(index) = task_index(file)
            && let Some(task) = leaf.tasks.get(index)
        {
            tasks.push(task.clone());
        } else {
            return Err(to_datafusion(err!(
                Unsupported,
                "the plan has regrouped a scan"
            )));
        }
    }
    let mut payload = LeafPayload::new(leaf, tasks);
    payload.pushdown.limit = scan.limit;
    PlanMessage::Leaf(Box::new(payload)).encode(out)
}

/// A process of release 0.1.0 sends none, and means UTC.
fn parse_zone(name: Option<&str>) -> Result<TimeZone> {
    name.map_or(Ok(TimeZone::UTC), str::parse)
}

/// DataFusion's own functions travel by their names alone.
fn encode_udf(function: &ScalarUDF, out: &mut Vec<u8>) -> DataFusionResult<()> {
    let Some(template) = Template::of(function) else {
        return Ok(());
    };
    let message = PlanMessage::Expression {
        ast: template.ast.clone(),
        parameters: schema::serialize(&template.parameters),
        time_zone: template.time_zone.to_string(),
    };
    message.encode(out)
}

fn decode_udf(name: &str, bytes: &[u8]) -> Result<Arc<ScalarUDF>> {
    let Some(PlanMessage::Expression {
        ast,
        parameters,
        time_zone,
    }) = PlanMessage::decode(bytes)?
    else {
        bail!(
            Unsupported,
            "the cluster has no function {name}(); run one release in all its processes"
        );
    };
    let template = Template {
        ast,
        parameters: schema::parse(&parameters)?,
        time_zone: time_zone.parse()?,
    };
    template.into_udf()
}
