//! Queries and OPTIMIZE on a [Ballista](https://datafusion.apache.org/ballista/) cluster.
//!
//! Every process must reach a table at the same URL, with [`Options`] of its own. Ballista has no authentication:
//! whoever reaches a process can use its credentials, so each listens on 127.0.0.1 unless told otherwise.
//!
//! ```no_run
//! # #[tokio::main] async fn main() -> alluvium::Result<()> {
//! use alluvium::cluster::Cluster;
//!
//! let table = alluvium::Table::open("s3://lake/flights").await?;
//! table.optimize().on_cluster(&Cluster::new("127.0.0.1:50050")?).await?;
//! # Ok(()) }
//! ```

mod codec;

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use arrow::array::AsArray;
use ballista_core::extension::{SessionConfigExt, SessionStateExt};
use ballista_executor::executor_process::{ExecutorProcessConfig, start_executor_process};
use ballista_scheduler::cluster::BallistaCluster;
use ballista_scheduler::config::SchedulerConfig;
use ballista_scheduler::scheduler_process::start_server;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::prelude::SessionContext;
use futures::FutureExt;
use futures::future::BoxFuture;

use self::codec::{Codec, RemoteTask};
use super::leaf::{Piece, Selection, Work};
use super::ours;
use crate::Options;
use crate::error::{Error, ErrorKind, OrInvalid, Result, bail, err};
use crate::operations::Optimize;
use crate::ops::maintenance::optimize::task::{RewriteTask, TaskContext, TaskRunner};
use crate::protocol::actions::Add;
use crate::protocol::paths;

/// A plan lists its files, and may be far larger than gRPC's default.
const MESSAGE_BYTES: u32 = 256 << 20;
const HEARTBEAT_SECONDS: u64 = 2;
/// How often a rewrite is sent. Ballista gives a job up when the executor that holds its result dies.
const ATTEMPTS: usize = 3;
/// Rewrites that are with the scheduler at once.
const JOBS: usize = 64;

/// The address of a running [`Scheduler`].
#[derive(Debug, Clone)]
pub struct Cluster {
    host: String,
    port: u16,
}

impl Cluster {
    /// Takes `host:port`. Nothing connects until there is work.
    pub fn new(address: &str) -> Result<Self> {
        let bare = address
            .split_once("://")
            .map_or(address, |(_, rest)| rest)
            .trim_end_matches('/');
        match bare
            .rsplit_once(':')
            .map(|(host, port)| (host, port.parse()))
        {
            Some((host, Ok(port))) if !host.is_empty() => Ok(Self {
                host: host.into(),
                port,
            }),
            _ => bail!(
                InvalidInput,
                "a scheduler's address is HOST:PORT, not {address}"
            ),
        }
    }

    /// `local`, but sending its plans here.
    pub(super) fn client(&self, local: SessionState) -> Result<SessionState> {
        let config = (local.config().clone().upgrade_for_ballista())
            .with_create_default_catalog_and_schema(false)
            .with_target_partitions(local.config().target_partitions().max(16))
            .with_ballista_grpc_client_max_message_size(MESSAGE_BYTES as usize)
            .with_ballista_logical_extension_codec(Codec::new(&Options::new()));
        let state = SessionStateBuilder::new_from_existing(local)
            .with_config(config)
            .build();
        state
            .upgrade_for_ballista(format!("http://{}:{}", self.host, self.port))
            .map_err(ours)
    }

    async fn rewrite(&self, work: &Work) -> Result<Vec<Add>> {
        let context = SessionContext::new_with_state(
            self.client(SessionStateBuilder::new().with_default_features().build())?,
        );
        let results = async {
            context
                .read_table(Arc::new(RemoteTask(work.clone())))?
                .collect()
                .await
        };
        let batches = results.await.map_err(|error| {
            ours(error)
                .with_kind(ErrorKind::Storage)
                .context("the cluster failed")
        })?;
        let lines = batches
            .iter()
            .filter_map(|batch| batch.columns().first()?.as_string_opt::<i32>())
            .flatten()
            .flatten();
        let adds: Vec<Add> = lines
            .map(|line| serde_json::from_str(line).or_invalid())
            .collect::<Result<_>>()?;
        // An executor with a disk of its own would have written them where the table is not.
        for add in &adds {
            if work
                .storage
                .resolve(&add.path)?
                .head()
                .await?
                .is_none_or(|file| file.size != add.bytes())
            {
                bail!(
                    NotFound,
                    "an executor wrote {}, but it is not in {}",
                    add.path,
                    work.storage
                );
            }
        }
        Ok(adds)
    }
}

impl TaskRunner for Cluster {
    fn run(&self, task: RewriteTask, place: TaskContext) -> BoxFuture<'static, Result<Vec<Add>>> {
        let (
            cluster,
            TaskContext {
                table,
                clustering,
                staging,
                progress,
                ..
            },
        ) = (self.clone(), place);
        let pieces = vec![Piece::Rewrite(task.clone(), clustering)];
        let work = Work {
            storage: staging.storage.clone(),
            table,
            selection: Selection::default(),
            pieces,
        };
        let run = async move {
            let mut attempts = 1;
            let adds = loop {
                match cluster.rewrite(&work).await {
                    Err(error) if error.kind() == ErrorKind::Storage && attempts < ATTEMPTS => {
                        attempts += 1
                    }
                    done => break done?,
                }
            };
            staging.adopt(adds.iter().map(|add| paths::decode(&add.path).into_owned()));
            task.check_rows(&adds)?;
            progress.advance(task.bytes());
            Ok(adds)
        };
        run.boxed()
    }

    fn width(&self) -> Option<usize> {
        Some(JOBS)
    }
}

impl Optimize {
    /// Has a cluster's executors rewrite the files. This process plans, and commits once at the end.
    pub fn on_cluster(self, cluster: &Cluster) -> Self {
        self.run_by(Arc::new(cluster.clone()))
    }
}

fn stopped(error: ballista_core::error::BallistaError) -> Error {
    err!(Storage, "{error}")
}

/// The settings that both kinds of process have.
macro_rules! listening {
    () => {
        /// Listens on this address.
        pub fn bind(mut self, address: SocketAddr) -> Self {
            self.address = address;
            self
        }

        /// Gives the name by which the other processes reach this one. The default is the address that it listens on.
        pub fn advertise(mut self, host: impl Into<String>) -> Self {
            self.host = Some(host.into());
            self
        }

        fn host(&self) -> Result<String> {
            match (&self.host, self.address.ip()) {
                (Some(host), _) => Ok(host.clone()),
                (None, any) if any.is_unspecified() => {
                    bail!(
                        InvalidInput,
                        "a process that listens on {any} must advertise its name"
                    )
                }
                (None, address) => Ok(address.to_string()),
            }
        }
    };
}

/// The process that plans a cluster's queries, and deals out their tasks.
#[derive(Debug)]
pub struct Scheduler {
    options: Options,
    address: SocketAddr,
    host: Option<String>,
    executor_timeout: Duration,
}

impl Scheduler {
    /// A scheduler on 127.0.0.1:50050 that reads tables' logs with `options`.
    pub fn new(options: Options) -> Self {
        Self {
            options,
            address: (Ipv4Addr::LOCALHOST, 50050).into(),
            host: None,
            executor_timeout: Duration::from_secs(30),
        }
    }

    listening!();

    /// Gives an executor's tasks to others once it has been silent this long. The default is 30 seconds.
    pub fn executor_timeout(mut self, timeout: Duration) -> Self {
        self.executor_timeout = timeout;
        self
    }

    /// Serves until the future is dropped.
    pub async fn serve(self) -> Result<()> {
        let codec = Codec::new(&self.options);
        let config = SchedulerConfig {
            external_host: self.host()?,
            bind_host: self.address.ip().to_string(),
            bind_port: self.address.port(),
            executor_timeout_seconds: self.executor_timeout.as_secs().max(2 * HEARTBEAT_SECONDS),
            expire_dead_executor_interval_seconds: 1,
            grpc_server_max_decoding_message_size: MESSAGE_BYTES,
            grpc_server_max_encoding_message_size: MESSAGE_BYTES,
            grpc_client_max_message_size: MESSAGE_BYTES as _,
            override_logical_codec: Some(codec.clone()),
            override_physical_codec: Some(codec),
            ..SchedulerConfig::default()
        };
        let cluster = BallistaCluster::new_from_config(&config)
            .await
            .map_err(stopped)?;
        start_server(cluster, self.address, Arc::new(config))
            .await
            .map_err(stopped)
    }
}

/// A process that carries out a cluster's tasks.
#[derive(Debug)]
pub struct Executor {
    options: Options,
    cluster: Cluster,
    address: SocketAddr,
    host: Option<String>,
    tasks: usize,
}

impl Executor {
    /// An executor for `cluster` that reaches tables with `options`, whose memory limit holds for each task.
    ///
    /// It listens on 127.0.0.1:50051, and always on the next port too.
    pub fn new(options: Options, cluster: &Cluster) -> Self {
        let address = (Ipv4Addr::LOCALHOST, 50051).into();
        Self {
            options,
            cluster: cluster.clone(),
            address,
            host: None,
            tasks: crate::runtime::task::cores(),
        }
    }

    listening!();

    /// Runs this many tasks at once. The default is one for each core.
    pub fn tasks(mut self, tasks: usize) -> Self {
        self.tasks = tasks.max(1);
        self
    }

    /// Serves until the process is told to stop.
    pub async fn serve(self) -> Result<()> {
        let (codec, port) = (Codec::new(&self.options), self.address.port());
        let folder = tempfile::tempdir_in(
            self.options
                .settings
                .spill_dir
                .clone()
                .unwrap_or_else(std::env::temp_dir),
        )?;
        let config = ExecutorProcessConfig {
            external_host: Some(self.host()?),
            bind_host: self.address.ip().to_string(),
            port,
            grpc_port: port
                .checked_add(1)
                .ok_or_else(|| err!(InvalidInput, "an executor needs the port after {port} too"))?,
            scheduler_host: self.cluster.host,
            scheduler_port: self.cluster.port,
            scheduler_connect_timeout_seconds: 60,
            vcores: self.tasks,
            work_dir: Some(folder.path().to_string_lossy().into_owned()),
            executor_heartbeat_interval_seconds: HEARTBEAT_SECONDS,
            grpc_max_decoding_message_size: MESSAGE_BYTES,
            grpc_max_encoding_message_size: MESSAGE_BYTES,
            override_logical_codec: Some(codec.clone()),
            override_physical_codec: Some(codec),
            ..ExecutorProcessConfig::default()
        };
        start_executor_process(Arc::new(config))
            .await
            .map_err(stopped)
    }
}
