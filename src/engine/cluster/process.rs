//! The two kinds of server process: Ballista's own, set up with our codec.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use ballista_core::error::BallistaError;
use ballista_executor::executor_process::{ExecutorProcessConfig, start_executor_process};
use ballista_scheduler::cluster::BallistaCluster;
use ballista_scheduler::config::SchedulerConfig;
use ballista_scheduler::scheduler_process::start_server;

use super::client::Cluster;
use super::codec::{DeltaPlanCodec, MAX_MESSAGE_BYTES};
use crate::error::{Error, ErrorKind, Result, bail, err};
use crate::runtime::threads;
use crate::table::Options;

const DEFAULT_SCHEDULER_PORT: u16 = 50050;
const DEFAULT_EXECUTOR_PORT: u16 = 50051;
const DEFAULT_EXECUTOR_TIMEOUT: Duration = Duration::from_secs(30);
const HEARTBEAT_SECONDS: u64 = 2;
/// One late heartbeat must not count as an executor's death.
const MIN_EXECUTOR_TIMEOUT_SECONDS: u64 = 2 * HEARTBEAT_SECONDS;
const DEAD_EXECUTOR_CHECK_SECONDS: u64 = 1;
/// How long an executor waits for its scheduler to come up.
const CONNECT_TIMEOUT_SECONDS: u16 = 60;

/// The methods that both kinds of process have, over their fields `address` and `advertised_host`.
macro_rules! address_methods {
    () => {
        /// Listens on this address.
        pub fn bind(mut self, address: SocketAddr) -> Self {
            self.address = address;
            self
        }

        /// Gives the name by which the other processes reach this one. The default is the address
        /// that it listens on.
        pub fn advertise(mut self, host: impl Into<String>) -> Self {
            self.advertised_host = Some(host.into());
            self
        }

        fn external_host(&self) -> Result<String> {
            if let Some(host) = &self.advertised_host {
                return Ok(host.clone());
            }
            let ip = self.address.ip();
            if ip.is_unspecified() {
                bail!(
                    InvalidInput,
                    "a process that listens on {ip} must advertise its name"
                );
            }
            Ok(ip.to_string())
        }
    };
}

/// The process that plans a cluster's queries, and assigns their tasks.
#[derive(Debug)]
pub struct Scheduler {
    options: Options,
    address: SocketAddr,
    advertised_host: Option<String>,
    executor_timeout: Duration,
}

impl Scheduler {
    /// A scheduler on 127.0.0.1:50050 that reads tables' logs with `options`.
    pub fn new(options: Options) -> Self {
        Self {
            options,
            address: (Ipv4Addr::LOCALHOST, DEFAULT_SCHEDULER_PORT).into(),
            advertised_host: None,
            executor_timeout: DEFAULT_EXECUTOR_TIMEOUT,
        }
    }

    address_methods!();

    /// Gives an executor's tasks to others once it has been silent this long. The default is 30
    /// seconds.
    pub fn executor_timeout(mut self, timeout: Duration) -> Self {
        self.executor_timeout = timeout;
        self
    }

    /// Serves until the future is dropped.
    pub async fn serve(self) -> Result<()> {
        let codec = DeltaPlanCodec::new(&self.options);
        let config = SchedulerConfig {
            external_host: self.external_host()?,
            bind_host: self.address.ip().to_string(),
            bind_port: self.address.port(),
            executor_timeout_seconds: self
                .executor_timeout
                .as_secs()
                .max(MIN_EXECUTOR_TIMEOUT_SECONDS),
            expire_dead_executor_interval_seconds: DEAD_EXECUTOR_CHECK_SECONDS,
            grpc_server_max_decoding_message_size: MAX_MESSAGE_BYTES,
            grpc_server_max_encoding_message_size: MAX_MESSAGE_BYTES,
            grpc_client_max_message_size: MAX_MESSAGE_BYTES as _,
            override_logical_codec: Some(codec.clone()),
            override_physical_codec: Some(codec),
            ..SchedulerConfig::default()
        };
        let cluster = BallistaCluster::new_from_config(&config)
            .await
            .map_err(from_ballista)?;
        start_server(cluster, self.address, Arc::new(config))
            .await
            .map_err(from_ballista)
    }
}

/// A process that carries out a cluster's tasks.
#[derive(Debug)]
pub struct Executor {
    options: Options,
    cluster: Cluster,
    address: SocketAddr,
    advertised_host: Option<String>,
    tasks: usize,
}

impl Executor {
    /// An executor for `cluster` that reaches tables with `options`, whose memory limit holds for
    /// each task.
    ///
    /// It listens on 127.0.0.1:50051, and always on the next port too.
    pub fn new(options: Options, cluster: &Cluster) -> Self {
        Self {
            options,
            cluster: cluster.clone(),
            address: (Ipv4Addr::LOCALHOST, DEFAULT_EXECUTOR_PORT).into(),
            advertised_host: None,
            tasks: threads::thread_count(),
        }
    }

    address_methods!();

    /// Runs this many tasks at once. The default is one for each core.
    pub fn tasks(mut self, tasks: usize) -> Self {
        self.tasks = tasks.max(1);
        self
    }

    /// Serves until the process is told to stop.
    pub async fn serve(self) -> Result<()> {
        let codec = DeltaPlanCodec::new(&self.options);
        let port = self.address.port();
        let spill_dir = self.options.settings.spill_dir.clone();
        let work_dir = tempfile::tempdir_in(spill_dir.unwrap_or_else(std::env::temp_dir))?;
        let config = ExecutorProcessConfig {
            external_host: Some(self.external_host()?),
            bind_host: self.address.ip().to_string(),
            port,
            grpc_port: port
                .checked_add(1)
                .ok_or_else(|| err!(InvalidInput, "an executor needs the port after {port} too"))?,
            scheduler_host: self.cluster.host,
            scheduler_port: self.cluster.port,
            scheduler_connect_timeout_seconds: CONNECT_TIMEOUT_SECONDS,
            vcores: self.tasks,
            work_dir: Some(work_dir.path().to_string_lossy().into_owned()),
            executor_heartbeat_interval_seconds: HEARTBEAT_SECONDS,
            grpc_max_decoding_message_size: MAX_MESSAGE_BYTES,
            grpc_max_encoding_message_size: MAX_MESSAGE_BYTES,
            override_logical_codec: Some(codec.clone()),
            override_physical_codec: Some(codec),
            ..ExecutorProcessConfig::default()
        };
        start_executor_process(Arc::new(config))
            .await
            .map_err(from_ballista)
    }
}

fn from_ballista(error: BallistaError) -> Error {
    Error::caused_by(ErrorKind::Storage, error)
}
