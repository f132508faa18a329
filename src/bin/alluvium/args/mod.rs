//! The arguments that several commands share.
//!
//! `global` has those of every command, `commit` those of commits, `input` those about files to
//! read, and `selection` those that choose rows. The small groups are here. For `global`,
//! `variables` reads the environment, `folders` checks folders, and `traces` serves `--verbose`.

pub mod commit;
mod folders;
pub mod global;
pub mod input;
pub mod selection;
mod traces;
pub mod variables;

use std::path::Path;

use alluvium::chrono::{DateTime, Utc};
use alluvium::{AsOf, Error, ErrorKind, Result, Snapshot, Table};
use clap::Args;

use crate::context::CommandContext;
use crate::parse::{self, ColumnNames, TypedTime};

#[derive(Args)]
pub struct TableArg {
    /// The table's path or URL
    #[arg(value_name = "TABLE")]
    pub location: String,
}

impl TableArg {
    /// The handle does no I/O until it is used.
    pub fn open(&self, context: &CommandContext) -> Result<Table> {
        let location = &self.location;
        if Path::new(location).is_file() {
            let message = format!(
                "{location} is a file, and a table is a folder; TABLE comes before any FILE"
            );
            return Err(Error::new(ErrorKind::InvalidInput, message));
        }
        context.options.table(location)
    }
}

#[derive(Args)]
#[group(multiple = false)]
pub struct TimeTravelArgs {
    /// Use this version
    #[arg(long, value_name = "N")]
    version: Option<u64>,
    /// Use the last version at or before this time, such as 2025-03-01T08:00:00Z; without an
    /// offset it is in --time-zone
    #[arg(long, value_name = "T", value_parser = parse::timestamp)]
    timestamp: Option<TypedTime>,
}

impl TimeTravelArgs {
    /// `None` stands for the latest version.
    pub fn as_of(&self, context: &CommandContext) -> Option<AsOf> {
        self.version
            .map(AsOf::Version)
            .or(self.instant(context).map(AsOf::Timestamp))
    }

    pub async fn snapshot(&self, table: &Table, context: &CommandContext) -> Result<Snapshot> {
        if let Some(version) = self.version {
            table.at_version(version).await
        } else if let Some(instant) = self.instant(context) {
            table.at_timestamp(instant).await
        } else {
            table.snapshot().await
        }
    }

    fn instant(&self, context: &CommandContext) -> Option<DateTime<Utc>> {
        Some(self.timestamp?.instant_in(context.console.time_zone))
    }
}

#[derive(Args)]
pub struct NewTableArgs {
    /// Partition a new table by these columns
    #[arg(long, value_name = "L", value_parser = parse::names)]
    pub partition_by: Option<ColumnNames>,
    /// Cluster a new table by these columns; OPTIMIZE then orders it by them
    #[arg(long, value_name = "L", value_parser = parse::names)]
    pub cluster_by: Option<ColumnNames>,
    /// Set a property of a new table; may be repeated
    #[arg(long, value_name = "K=V", value_parser = parse::pair)]
    pub property: Vec<(String, String)>,
}

#[derive(Args)]
pub struct FileSizeArgs {
    /// Aim at files of this size [default: delta.targetFileSize, or 256MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse::size)]
    pub target_file_size: Option<u64>,
    /// Put at most this many rows in a file
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    pub max_rows_per_file: Option<u64>,
}
