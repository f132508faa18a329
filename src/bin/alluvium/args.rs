//! The commands, and the arguments that several of them share.

use std::path::PathBuf;
use std::time::Duration;

use alluvium::chrono::{DateTime, Utc};
use alluvium::{AsOf, Result, Snapshot, Table};
use clap::{Args, Parser, Subcommand};

use crate::{Context, maintain, picture, query, units, write};

/// Read, write and maintain Delta Lake tables.
///
/// TABLE is a path, or a URL: s3://, az://, abfss://, gs:// or file://.
#[derive(Parser)]
#[command(
    name = "alluvium",
    version,
    after_help = "Example:\n  alluvium write flights flights.csv\n  alluvium scan flights --where \"dest = 'SFO'\" --limit 5"
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub global: Global,
}

#[derive(Args)]
#[command(next_help_heading = "Options of every command")]
pub struct Global {
    /// Print the result as one JSON value
    #[arg(long, global = true)]
    pub json: bool,
    /// Show no progress and no warnings
    #[arg(long, short, global = true)]
    pub quiet: bool,
    /// Set one of object_store's keys, such as aws_region=eu-west-1; its environment variables work too
    #[arg(long, global = true, value_name = "KEY=VALUE")]
    storage_option: Vec<String>,
    #[arg(skip)]
    pub storage_options: Vec<(String, String)>,
    /// Hold at most about this much data in memory, and spill the rest [default: 1GiB]
    #[arg(long, global = true, value_name = "SIZE", value_parser = units::size)]
    pub memory_limit: Option<u64>,
    /// Spill to this folder [default: the system's temporary folder]
    #[arg(long, global = true, value_name = "DIR")]
    pub spill_dir: Option<PathBuf>,
    /// Keep what is read of remote data files in this folder
    #[arg(long, global = true, value_name = "DIR")]
    pub cache_dir: Option<PathBuf>,
    /// Keep the cache below this size [default: 10GiB]
    #[arg(long, global = true, value_name = "SIZE", value_parser = units::size)]
    pub cache_limit: Option<u64>,
    /// Keep trying a contested commit for this long [default: 5m]
    #[arg(long, global = true, value_name = "DURATION", value_parser = units::duration)]
    pub commit_timeout: Option<Duration>,
}

macro_rules! commands {
    ($($(#[$doc:meta])* $name:ident($args:ty) = $example:literal,)*) => {
        #[derive(Subcommand)]
        pub enum Command {
            $($(#[$doc])* #[command(after_help = concat!("Example:\n  alluvium ", $example))] $name($args),)*
            /// Print a script that completes commands in your shell
            #[command(after_help = "Example:\n  alluvium completions bash > ~/.local/share/bash-completion/completions/alluvium")]
            Completions {
                /// The shell
                shell: clap_complete::Shell,
            },
        }
    };
}

commands! {
    /// Create an empty table
    Create(write::CreateArgs) = "create events --schema \"id long not null, day date\" --partition-by day",
    /// Write CSV, JSON, Parquet or Arrow files to a table in one commit, creating it if there is none
    Write(Box<write::WriteArgs>) = "write flights 'exports/*.csv.gz' --partition-by month --skip-loaded",
    /// Print rows
    Scan(query::ScanArgs) = "scan flights --columns carrier,dest --where \"dep_delay > 60\" --format csv",
    /// Count rows
    Count(query::Selection) = "count flights --version 1 --where \"dest = 'SFO'\"",
    /// List the data files that a scan would open
    Files(query::Selection) = "files flights --where \"dest = 'SEA'\" --explain",
    /// Delete rows
    Delete(write::DeleteArgs) = "delete flights --where \"month = 10\"",
    /// Update rows
    Update(write::UpdateArgs) = "update flights --set \"dest = 'San Francisco'\" --where \"dest = 'SFO'\"",
    /// Update the rows whose keys are in a file, and insert its other rows
    Merge(Box<write::MergeArgs>) = "merge customers changes.csv --on id",
    /// Compact small files, or order rows so that filters skip more
    Optimize(maintain::OptimizeArgs) = "optimize flights --zorder-by dest,dep_delay",
    /// Delete the files that no retained version needs
    Vacuum(maintain::VacuumArgs) = "vacuum flights --retain 14d --dry-run",
    /// List commits, newest first
    History(query::HistoryArgs) = "history flights --limit 10",
    /// Describe a table
    Detail(query::DetailArgs) = "detail flights --json",
    /// Make a new version that equals an earlier one
    Restore(maintain::RestoreArgs) = "restore flights --timestamp '2025-03-01 08:00'",
    /// Write a checkpoint now, and delete log files past their retention
    Checkpoint(TableArg) = "checkpoint flights",
    /// Print the change data feed
    Changes(query::ChangesArgs) = "changes orders --from 12 --follow --format json",
    /// Change columns, properties, constraints, features or clustering, in one commit
    Alter(Box<write::AlterArgs>) = "alter flights --add-columns \"gate string\" --set-property delta.enableDeletionVectors=true",
    /// Create, drop or list bloom filter indexes
    Index(maintain::IndexArgs) = "index create orders --columns order_id",
    /// Make a table of a folder of Parquet files, in place
    Convert(write::ConvertArgs) = "convert exports/flights --partition-by \"year int\"",
    /// Make a new table that shares another's data files
    Clone(write::CloneArgs) = "clone flights experiment --version 3",
    /// Check the log and the live files for damage
    Verify(maintain::VerifyArgs) = "verify flights --data",
    /// Drop from the log the data files that storage has lost
    Repair(maintain::RepairArgs) = "repair flights --dry-run",
    /// Show file sizes, and how well each column skips
    Layout(picture::LayoutArgs) = "layout flights --columns dest,dep_delay",
    /// Run SQL statements
    Sql(crate::sql::SqlArgs) = "sql --table t=flights \"DELETE FROM t WHERE month = 10; OPTIMIZE t ZORDER BY (dest)\"",
    /// Run the scheduler of a cluster
    #[cfg(feature = "ballista")]
    Scheduler(crate::cluster::SchedulerArgs) = "scheduler --port 50050",
    /// Run an executor of a cluster
    #[cfg(feature = "ballista")]
    Executor(crate::cluster::ExecutorArgs) = "executor --scheduler 127.0.0.1:50050 --port 50051",
    /// Read part of a remote table into the disk cache
    Cache(query::CacheArgs) = "cache s3://lake/flights --cache-dir ~/.cache/alluvium --columns dest --where \"year = 2013\"",
}

#[derive(Args)]
pub struct TableArg {
    /// The table's path or URL
    #[arg(value_name = "TABLE")]
    pub location: String,
}

impl TableArg {
    /// The handle does no I/O until it is used.
    pub fn table(&self, context: &Context) -> Result<Table> {
        if std::path::Path::new(&self.location).is_file() {
            let message = format!(
                "{} is a file, and a table is a folder; TABLE comes before any FILE",
                self.location
            );
            return Err(alluvium::Error::new(
                alluvium::ErrorKind::InvalidInput,
                message,
            ));
        }
        context.options.table(&self.location)
    }
}

#[derive(Args)]
#[group(multiple = false)]
pub struct At {
    /// Use this version
    #[arg(long, value_name = "N")]
    version: Option<u64>,
    /// Use the last version at or before this time, such as 2025-03-01T08:00:00Z; UTC unless it has an offset
    #[arg(long, value_name = "T", value_parser = units::timestamp)]
    timestamp: Option<DateTime<Utc>>,
}

impl At {
    pub fn point(&self) -> Option<AsOf> {
        self.version
            .map(AsOf::Version)
            .or(self.timestamp.map(AsOf::Timestamp))
    }

    pub async fn snapshot(&self, table: &Table) -> Result<Snapshot> {
        match (self.version, self.timestamp) {
            (Some(version), _) => table.at_version(version).await,
            (_, Some(time)) => table.at_timestamp(time).await,
            _ => table.snapshot().await,
        }
    }
}

impl Cli {
    /// Parses the command line, or exits.
    ///
    /// `--storage-option` is gathered here, because clap keeps a global list from only one side of the command,
    /// and would quote a malformed one, secret and all.
    pub fn read() -> Self {
        let mut cli = <Self as Parser>::parse();
        let words: Vec<_> = std::env::args_os()
            .map(|word| word.to_string_lossy().into_owned())
            .take_while(|word| word != "--")
            .collect();
        for (at, word) in words.iter().enumerate() {
            let following = (word == "--storage-option")
                .then(|| words.get(at + 1).map(String::as_str))
                .flatten();
            match word
                .strip_prefix("--storage-option=")
                .or(following)
                .map(units::pair)
            {
                Some(Ok(pair)) => cli.global.storage_options.push(pair),
                Some(Err(_)) => usage_error("--storage-option takes KEY=VALUE"),
                None => {}
            }
        }
        cli
    }
}

/// Exits as clap does on wrong usage.
pub fn usage_error(message: &str) -> ! {
    <Cli as clap::CommandFactory>::command()
        .error(clap::error::ErrorKind::ArgumentConflict, message)
        .exit()
}
