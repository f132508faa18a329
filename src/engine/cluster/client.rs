//! Sends queries and the rewrite tasks of OPTIMIZE to a scheduler.
//!
//! Executors only write files. The client checks that those are in the table and hold the right
//! number of rows, and commits them itself.

use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use ballista_core::extension::{SessionConfigExt, SessionStateExt};
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::prelude::SessionContext;
use futures::FutureExt;
use futures::future::BoxFuture;

use super::codec::{DeltaPlanCodec, MAX_MESSAGE_BYTES, RemoteTask};
use crate::engine::error::{DataFusionResult, from_datafusion};
use crate::engine::leaf::{LeafPlan, LeafTask, ScanPushdown};
use crate::error::{ErrorKind, OrInvalid, Result, bail};
use crate::ops::maintenance::optimize::Optimize;
use crate::ops::maintenance::optimize::task::{RewriteTask, TaskContext, TaskRunner};
use crate::protocol::actions::Add;
use crate::protocol::paths;
use crate::storage::Storage;
use crate::table::Options;

/// How often a rewrite is sent. Ballista gives a job up when the executor that holds its result
/// dies.
const MAX_REWRITE_ATTEMPTS: usize = 3;
/// Rewrites that are with the scheduler at once.
const MAX_CONCURRENT_REWRITES: usize = 64;
/// The client's own cores say little about the cluster's.
const MIN_TARGET_PARTITIONS: usize = 16;

/// The address of a running [`Scheduler`](super::Scheduler).
#[derive(Debug, Clone)]
pub struct Cluster {
    pub(super) host: String,
    pub(super) port: u16,
}

impl Cluster {
    /// Takes `host:port`. Nothing connects until there is work.
    pub fn new(address: &str) -> Result<Self> {
        let without_scheme = address.split_once("://").map_or(address, |(_, rest)| rest);
        if let Some((host, port)) = without_scheme.trim_end_matches('/').rsplit_once(':')
            && let Ok(port) = port.parse()
            && !host.is_empty()
        {
            return Ok(Self {
                host: host.into(),
                port,
            });
        }
        bail!(
            InvalidInput,
            "a scheduler's address is HOST:PORT, not {address}"
        )
    }

    /// A session like `local` that sends its plans to this cluster.
    pub(in crate::engine) fn client_state(&self, local: SessionState) -> Result<SessionState> {
        let target_partitions = local
            .config()
            .target_partitions()
            .max(MIN_TARGET_PARTITIONS);
        let config = local
            .config()
            .clone()
            .upgrade_for_ballista()
            .with_create_default_catalog_and_schema(false)
            .with_target_partitions(target_partitions)
            .with_ballista_grpc_client_max_message_size(MAX_MESSAGE_BYTES as usize)
            // A client only encodes, so its codec opens no table.
            .with_ballista_logical_extension_codec(DeltaPlanCodec::new(&Options::new()));
        SessionStateBuilder::new_from_existing(local)
            .with_config(config)
            .build()
            .upgrade_for_ballista(format!("http://{}:{}", self.host, self.port))
            .map_err(from_datafusion)
    }

    async fn rewrite_with_retries(&self, leaf: &LeafPlan) -> Result<Vec<Add>> {
        for _ in 1..MAX_REWRITE_ATTEMPTS {
            match self.rewrite(leaf).await {
                Err(error) if error.kind() == ErrorKind::Storage => {}
                result => return result,
            }
        }
        self.rewrite(leaf).await
    }

    /// Runs a rewrite as one job, and returns the files that it wrote.
    async fn rewrite(&self, leaf: &LeafPlan) -> Result<Vec<Add>> {
        let local = SessionStateBuilder::new().with_default_features().build();
        let context = SessionContext::new_with_state(self.client_state(local)?);
        let batches = run_job(&context, leaf).await.map_err(|error| {
            from_datafusion(error)
                .with_kind(ErrorKind::Storage)
                .context("the cluster failed")
        })?;
        let adds = parse_adds(&batches)?;
        check_files_exist(&leaf.storage, &adds).await?;
        Ok(adds)
    }
}

async fn run_job(context: &SessionContext, leaf: &LeafPlan) -> DataFusionResult<Vec<RecordBatch>> {
    let results = context.read_table(Arc::new(RemoteTask(leaf.clone())))?;
    results.collect().await
}

/// Reads the result of a [`LeafTask::Rewrite`].
fn parse_adds(batches: &[RecordBatch]) -> Result<Vec<Add>> {
    let json_columns = batches
        .iter()
        .filter_map(|batch| batch.columns().first()?.as_string_opt::<i32>());
    let mut adds = Vec::new();
    for column in json_columns {
        for json in column.iter().flatten() {
            adds.push(serde_json::from_str(json).or_invalid()?);
        }
    }
    Ok(adds)
}

/// An executor with a disk of its own would have written the files where the table is not.
async fn check_files_exist(storage: &Arc<Storage>, adds: &[Add]) -> Result<()> {
    for add in adds {
        let file = storage.resolve(&add.path)?.head().await?;
        if file.is_none_or(|file| file.size != add.bytes()) {
            bail!(
                NotFound,
                "an executor wrote {}, but it is not in {storage}",
                add.path
            );
        }
    }
    Ok(())
}

impl TaskRunner for Cluster {
    fn run(&self, task: RewriteTask, context: TaskContext) -> BoxFuture<'static, Result<Vec<Add>>> {
        let cluster = self.clone();
        let leaf = LeafPlan {
            storage: context.staging.storage.clone(),
            config: context.config,
            pushdown: ScanPushdown::default(),
            tasks: vec![LeafTask::Rewrite(
                Box::new(task.clone()),
                context.clustering,
            )],
        };
        let run = async move {
            let adds = cluster.rewrite_with_retries(&leaf).await?;
            // Staged before the check, so that they are deleted if it fails.
            let new_paths = adds.iter().map(|add| paths::decode(&add.path).into_owned());
            context.staging.adopt(new_paths);
            task.check_rows(&adds)?;
            context.progress.advance(task.bytes());
            Ok(adds)
        };
        run.boxed()
    }

    fn remote_concurrency(&self) -> Option<usize> {
        Some(MAX_CONCURRENT_REWRITES)
    }
}

impl Optimize {
    /// Has a cluster's executors rewrite the files. This process plans, and commits once at the
    /// end.
    pub fn on_cluster(self, cluster: &Cluster) -> Self {
        self.with_runner(Arc::new(cluster.clone()))
    }
}
