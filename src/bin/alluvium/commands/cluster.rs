//! The processes of a Ballista cluster, and the flag that sends work to one.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use alluvium::Result;
use alluvium::cluster::{Cluster, Executor, Scheduler};
use clap::Args;

use crate::{Context, With, units};

#[derive(Args)]
pub struct ClusterArg {
    /// Do the work on the cluster whose scheduler listens here
    #[arg(long, value_name = "HOST:PORT")]
    cluster: Option<String>,
}

impl ClusterArg {
    pub fn connect(self) -> Result<Option<Cluster>> {
        self.cluster.as_deref().map(Cluster::new).transpose()
    }
}

#[derive(Args)]
pub struct Listening {
    /// Listen on this address. Whoever reaches it can use this process's credentials
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    bind: IpAddr,
    /// The name by which the other processes reach this one [default: the address that it listens on]
    #[arg(long, value_name = "HOST")]
    advertise: Option<String>,
}

#[derive(Args)]
pub struct SchedulerArgs {
    #[command(flatten)]
    listening: Listening,
    /// Listen on this port
    #[arg(long, default_value_t = 50050)]
    port: u16,
    /// Give a silent executor's tasks to others after this long [default: 30s]
    #[arg(long, value_name = "DURATION", value_parser = units::duration)]
    executor_timeout: Option<Duration>,
}

pub async fn scheduler(args: SchedulerArgs, context: &Context) -> Result<()> {
    let address = SocketAddr::new(args.listening.bind, args.port);
    let scheduler = (Scheduler::new(context.options.clone()).bind(address))
        .with(args.listening.advertise, Scheduler::advertise)
        .with(args.executor_timeout, Scheduler::executor_timeout);
    context
        .console
        .complain(&format!("Starting a scheduler on {address}."));
    scheduler.serve().await
}

#[derive(Args)]
pub struct ExecutorArgs {
    /// The scheduler to work for
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:50050")]
    scheduler: String,
    #[command(flatten)]
    listening: Listening,
    /// Serve results on this port, and take tasks on the next
    #[arg(long, default_value_t = 50051)]
    port: u16,
    /// Run this many tasks at once [default: one for each core]
    #[arg(long, value_name = "N")]
    tasks: Option<usize>,
}

pub async fn executor(args: ExecutorArgs, context: &Context) -> Result<()> {
    let address = SocketAddr::new(args.listening.bind, args.port);
    let executor = (Executor::new(context.options.clone(), &Cluster::new(&args.scheduler)?)
        .bind(address))
    .with(args.listening.advertise, Executor::advertise)
    .with(args.tasks, Executor::tasks);
    context.console.complain(&format!(
        "Starting an executor on {address} for {}.",
        args.scheduler
    ));
    executor.serve().await
}
