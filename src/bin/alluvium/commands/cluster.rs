//! `scheduler` and `executor`: the processes of a Ballista cluster. Also the flag that sends work
//! to one.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use alluvium::Result;
use alluvium::cluster::{Cluster, Executor, Scheduler};
use clap::Args;

use crate::builder::BuilderExt;
use crate::context::CommandContext;
use crate::parse;

#[derive(Args)]
pub struct ClusterArg {
    /// Do the work on the cluster whose scheduler listens here
    #[arg(long, value_name = "HOST:PORT")]
    cluster: Option<String>,
}

impl ClusterArg {
    /// Only checks the address: nothing connects until there is work.
    pub fn into_cluster(self) -> Result<Option<Cluster>> {
        self.cluster.as_deref().map(Cluster::new).transpose()
    }
}

#[derive(Args)]
pub struct ListenArgs {
    /// Listen on this address. Whoever reaches it can use this process's credentials
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    bind: IpAddr,
    /// The name by which the other processes reach this one [default: the address that it listens
    /// on]
    #[arg(long, value_name = "HOST")]
    advertise: Option<String>,
}

#[derive(Args)]
pub struct SchedulerArgs {
    #[command(flatten)]
    listening: ListenArgs,
    /// Listen on this port
    #[arg(long, default_value_t = 50050)]
    port: u16,
    /// Give a silent executor's tasks to others after this long [default: 30s]
    #[arg(long, value_name = "DURATION", value_parser = parse::duration)]
    executor_timeout: Option<Duration>,
}

pub async fn scheduler(args: SchedulerArgs, context: &CommandContext) -> Result<()> {
    let address = SocketAddr::new(args.listening.bind, args.port);
    let scheduler = Scheduler::new(context.options.clone())
        .bind(address)
        .with(args.listening.advertise, Scheduler::advertise)
        .with(args.executor_timeout, Scheduler::executor_timeout);
    let notice = format!("Starting a scheduler on {address}.");
    context.console.print_diagnostic(&notice);
    scheduler.serve().await
}

#[derive(Args)]
pub struct ExecutorArgs {
    /// The scheduler to work for
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:50050")]
    scheduler: String,
    #[command(flatten)]
    listening: ListenArgs,
    /// Serve results on this port, and take tasks on the next
    #[arg(long, default_value_t = 50051)]
    port: u16,
    /// Run this many tasks at once [default: one for each core]
    #[arg(long, value_name = "N")]
    tasks: Option<usize>,
}

pub async fn executor(args: ExecutorArgs, context: &CommandContext) -> Result<()> {
    let address = SocketAddr::new(args.listening.bind, args.port);
    let cluster = Cluster::new(&args.scheduler)?;
    let executor = Executor::new(context.options.clone(), &cluster)
        .bind(address)
        .with(args.listening.advertise, Executor::advertise)
        .with(args.tasks, Executor::tasks);
    let notice = format!("Starting an executor on {address} for {}.", args.scheduler);
    context.console.print_diagnostic(&notice);
    executor.serve().await
}
