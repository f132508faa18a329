//! The command line as a whole: the list of commands, and the function that runs each.

use alluvium::Result;
use clap::{CommandFactory, Parser, Subcommand};
use clap_complete::Shell;

use crate::args::TableArg;
use crate::args::commit::Committing;
use crate::args::global::GlobalArgs;
use crate::args::selection::SelectionArgs;
#[cfg(feature = "ballista")]
use crate::commands::cluster;
use crate::commands::{
    alter, changes, checkpoint, convert, create, delete_update, describe, drop_feature, index,
    layout, manifest, merge, optimize, restore, scan, sql, vacuum, verify, write,
};
use crate::context::CommandContext;
use crate::hints::HintSyntax;
use crate::usage;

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
    pub global: GlobalArgs,
}

impl Cli {
    /// Parses the command line, or exits.
    pub fn from_command_line() -> Self {
        let mut cli = Self::try_parse().unwrap_or_else(|error| usage::exit(&error));
        if let Err(error) = cli.global.complete() {
            exit_with_usage(error.message());
        }
        cli
    }
}

/// Exits as clap does on wrong usage.
pub fn exit_with_usage(message: &str) -> ! {
    usage::exit(&Cli::command().error(clap::error::ErrorKind::ArgumentConflict, message))
}

/// The end of a command's help. A line break in `arguments` is continued as in a shell.
fn example(arguments: &str) -> String {
    let arguments = arguments.replace('\n', " \\\n    ");
    format!("Example:\n  alluvium {arguments}")
}

#[derive(Subcommand)]
pub enum Command {
    /// Create an empty table
    #[command(after_help = example("create events --schema \"id long not null, day date\"\n--partition-by day"))]
    Create(Committing<create::CreateArgs>),
    /// Write CSV, JSON, Parquet or Arrow files to a table in one commit, creating it if there is
    /// none
    #[command(after_help = example("write flights 'exports/*.csv.gz' --partition-by month --skip-loaded"))]
    Write(Box<Committing<write::WriteArgs>>),
    /// Print rows
    #[command(after_help = example("scan flights --columns carrier,dest --where \"dep_delay > 60\"\n--format csv"))]
    Scan(scan::ScanArgs),
    /// Count rows
    #[command(after_help = example("count flights --version 1 --where \"dest = 'SFO'\""))]
    Count(SelectionArgs),
    /// List the data files that a scan would open
    #[command(after_help = example("files flights --where \"dest = 'SEA'\" --explain"))]
    Files(SelectionArgs),
    /// Delete rows
    #[command(after_help = example("delete flights --where \"month = 10\""))]
    Delete(Committing<delete_update::DeleteArgs>),
    /// Update rows
    #[command(after_help = example("update flights --set \"dest = 'San Francisco'\" --where \"dest = 'SFO'\""))]
    Update(Committing<delete_update::UpdateArgs>),
    /// Update the rows whose keys are in a file, and insert its other rows
    #[command(after_help = example("merge customers changes.csv --on id"))]
    Merge(Box<Committing<merge::MergeArgs>>),
    /// Compact small files, or order rows so that filters skip more
    #[command(after_help = example("optimize flights --zorder-by dest,dep_delay"))]
    Optimize(Committing<optimize::OptimizeArgs>),
    /// Delete the files that no retained version needs
    #[command(after_help = example("vacuum flights --retain 14d --dry-run"))]
    Vacuum(Committing<vacuum::VacuumArgs>),
    /// List commits, newest first
    #[command(after_help = example("history flights --limit 10"))]
    History(describe::HistoryArgs),
    /// Describe a table
    #[command(after_help = example("detail flights --json"))]
    Detail(describe::DetailArgs),
    /// Make a new version that equals an earlier one
    #[command(after_help = example("restore flights --timestamp '2025-03-01 08:00'"))]
    Restore(Committing<restore::RestoreArgs>),
    /// Write a checkpoint now, and delete log files past their retention
    #[command(after_help = example("checkpoint flights"))]
    Checkpoint(TableArg),
    /// Write one log file that stands for the commits since the last checkpoint
    #[command(after_help = example("compact-log flights"))]
    CompactLog(TableArg),
    /// Write symlink manifests, for Presto, Athena and Hive
    #[command(after_help = example("manifest flights"))]
    Manifest(TableArg),
    /// Print the change data feed
    #[command(after_help = example("changes orders --from 12 --follow --format json"))]
    Changes(changes::ChangesArgs),
    /// Change columns, properties, constraints, features or clustering, in one commit
    #[command(after_help = example("alter flights --add-columns \"gate string\"\n--set-property delta.enableDeletionVectors=true"))]
    #[command(override_usage = "alluvium alter [OPTIONS] <TABLE> <CHANGE>...")]
    Alter(Box<Committing<alter::AlterArgs>>),
    /// Take a feature out of the protocol, so that engines which lack it can use the table
    #[command(after_help = example("drop-feature flights deletionVectors"))]
    DropFeature(Committing<drop_feature::DropFeatureArgs>),
    /// Create, drop or list bloom filter indexes
    #[command(after_help = example("index create orders --columns order_id"))]
    Index(index::IndexArgs),
    /// Make a table of a folder of Parquet files, in place
    #[command(after_help = example("convert exports/flights --partition-by \"year int\""))]
    Convert(Committing<convert::ConvertArgs>),
    /// Make a new table that shares or copies another's data files
    #[command(after_help = example("clone flights experiment --version 3"))]
    Clone(Committing<convert::CloneArgs>),
    /// Check the log and the live files for damage
    #[command(after_help = example("verify flights --data"))]
    Verify(verify::VerifyArgs),
    /// Drop from the log the data files that storage has lost
    #[command(after_help = example("repair flights --dry-run"))]
    Repair(Committing<verify::RepairArgs>),
    /// Show file sizes, and how well each column skips
    #[command(after_help = example("layout flights --columns dest,dep_delay"))]
    Layout(layout::LayoutArgs),
    /// Run SQL statements
    #[command(after_help = example("sql --table t=flights\n\"DELETE FROM t WHERE month = 10; OPTIMIZE t ZORDER BY (dest)\""))]
    Sql(Committing<sql::SqlArgs>),
    /// Run the scheduler of a cluster
    #[cfg(feature = "ballista")]
    #[command(after_help = example("scheduler --port 50050"))]
    Scheduler(cluster::SchedulerArgs),
    /// Run an executor of a cluster
    #[cfg(feature = "ballista")]
    #[command(after_help = example("executor --scheduler 127.0.0.1:50050 --port 50051"))]
    Executor(cluster::ExecutorArgs),
    /// Read part of a remote table into the disk cache
    #[command(after_help = example("cache s3://lake/flights --cache-dir ~/.cache/alluvium\n--columns dest --where \"year = 2013\""))]
    Cache(scan::CacheArgs),
    /// Print a script that completes commands in your shell
    #[command(after_help = example("completions bash\n> ~/.local/share/bash-completion/completions/alluvium"))]
    Completions {
        /// The shell
        shell: Shell,
    },
}

impl Command {
    pub fn hint_syntax(&self) -> HintSyntax {
        match self {
            Self::Sql(_) => HintSyntax::Sql,
            _ => HintSyntax::Flags,
        }
    }

    pub async fn run(self, context: &CommandContext) -> Result<()> {
        match self {
            Self::Create(args) => args.run(create::create, context).await,
            Self::Write(args) => args.run(write::write, context).await,
            Self::Scan(args) => scan::scan(args, context).await,
            Self::Count(args) => scan::count(args, context).await,
            Self::Files(args) => scan::files(args, context).await,
            Self::Delete(args) => args.run(delete_update::delete, context).await,
            Self::Update(args) => args.run(delete_update::update, context).await,
            Self::Merge(args) => args.run(merge::merge, context).await,
            Self::Optimize(args) => args.run(optimize::optimize, context).await,
            Self::Vacuum(args) => args.run(vacuum::vacuum, context).await,
            Self::History(args) => describe::history(args, context).await,
            Self::Detail(args) => describe::detail(args, context).await,
            Self::Restore(args) => args.run(restore::restore, context).await,
            Self::Checkpoint(args) => checkpoint::checkpoint(args, context).await,
            Self::CompactLog(args) => checkpoint::compact_log(args, context).await,
            Self::Manifest(args) => manifest::manifest(args, context).await,
            Self::Changes(args) => changes::changes(args, context).await,
            Self::Alter(args) => args.run(alter::alter, context).await,
            Self::DropFeature(args) => args.run(drop_feature::drop_feature, context).await,
            Self::Index(args) => index::index(args, context).await,
            Self::Convert(args) => args.run(convert::convert, context).await,
            Self::Clone(args) => args.run(convert::clone, context).await,
            Self::Verify(args) => verify::verify(args, context).await,
            Self::Repair(args) => args.run(verify::repair, context).await,
            Self::Layout(args) => layout::layout(args, context).await,
            Self::Sql(args) => args.run(sql::sql, context).await,
            #[cfg(feature = "ballista")]
            Self::Scheduler(args) => cluster::scheduler(args, context).await,
            #[cfg(feature = "ballista")]
            Self::Executor(args) => cluster::executor(args, context).await,
            Self::Cache(args) => scan::cache(args, context).await,
            Self::Completions { shell } => print_completions(shell, context),
        }
    }
}

fn print_completions(shell: Shell, context: &CommandContext) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "alluvium", &mut script);
    context
        .console
        .print(String::from_utf8_lossy(&script).trim_end())
}
