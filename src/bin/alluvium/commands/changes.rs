//! `changes`: prints the change data feed, for a range of versions or as it grows.

use std::time::Duration;

use alluvium::operations::Changes;
use alluvium::{Result, Table};
use clap::Args;
use futures::TryStreamExt;

use crate::args::TableArg;
use crate::builder::BuilderExt;
use crate::context::CommandContext;
use crate::output::{OutputArgs, Paging, SEE_ALL_ROWS};
use crate::usage::usage_error;

const POLL_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Args)]
pub struct ChangesArgs {
    #[command(flatten)]
    table: TableArg,
    /// Start with this version
    #[arg(long, value_name = "N")]
    from: u64,
    /// End with this version [default: the latest]
    #[arg(long, value_name = "N", conflicts_with = "follow")]
    to: Option<u64>,
    /// Keep printing changes as they are committed
    #[arg(long, conflicts_with = "output")]
    follow: bool,
    #[command(flatten)]
    output: OutputArgs,
}

pub async fn changes(args: ChangesArgs, context: &CommandContext) -> Result<()> {
    args.output.check()?;
    let table = args.table.open(context)?;
    if args.follow {
        return follow(&table, &args, context).await;
    }
    let mut rows = table.changes(args.from).with(args.to, Changes::to).await?;
    let paging = Paging::new(SEE_ALL_ROWS);
    args.output.print(&mut rows, paging, &context.console).await
}

/// Ends only with an error, such as a closed pipe.
async fn follow(table: &Table, args: &ChangesArgs, context: &CommandContext) -> Result<()> {
    if args.output.is_parquet() {
        let message =
            "a Parquet file cannot be read until it ends, so it does not go with --follow";
        return Err(usage_error(message));
    }
    let mut follower = table
        .follow()
        .change_feed()
        .from_version(args.from)
        .poll_interval(POLL_INTERVAL)
        .await?;
    let mut increment = follower.next().await?;
    let mut writer = args
        .output
        .endless_writer(&increment.rows.schema(), &context.console)?;
    loop {
        while let Some(batch) = increment.rows.try_next().await? {
            writer.write(&batch, context.console.time_zone)?;
        }
        writer.flush()?;
        increment = follower.next().await?;
    }
}
