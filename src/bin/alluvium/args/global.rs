//! The options of every command.

use std::path::PathBuf;
use std::time::Duration;

use alluvium::{Options, Result, TimeZone};
use clap::Args;

use crate::builder::BuilderExt;
use crate::console::Console;
use crate::hints::HintSyntax;
use crate::parse;
use crate::usage::usage_error;

#[derive(Args)]
#[command(next_help_heading = "Options of every command")]
pub struct GlobalArgs {
    /// Print the result as one JSON value
    #[arg(long, global = true)]
    json: bool,
    /// Show no progress and no warnings
    #[arg(long, short, global = true)]
    quiet: bool,
    /// Set one of object_store's keys, such as aws_region=eu-west-1; its environment variables work
    /// too
    #[arg(long, global = true, value_name = "KEY=VALUE")]
    storage_option: Vec<String>,
    // Clap only accepts and documents the flag above: `gather_storage_options` fills this.
    #[arg(skip)]
    storage_options: Vec<(String, String)>,
    /// Hold at most about this much data in memory, and spill the rest [default: 1GiB]
    #[arg(long, global = true, value_name = "SIZE", value_parser = parse::size)]
    memory_limit: Option<u64>,
    /// Read and print times, and evaluate expressions, in this zone, such as Europe/Paris or +05:30
    #[arg(
        long,
        global = true,
        value_name = "ZONE",
        env = "ALLUVIUM_TIME_ZONE",
        default_value = "UTC",
 value_parser = parse::time_zone,
        allow_hyphen_values = true
    )]
    time_zone: TimeZone,
    /// Work on this many threads [default: one for each core]
    #[arg(long, global = true, value_name = "N")]
    pub threads: Option<usize>,
    /// Spill to this folder [default: the system's temporary folder]
    #[arg(long, global = true, value_name = "DIR")]
    spill_dir: Option<PathBuf>,
    /// Keep what is read of remote data files in this folder
    #[arg(long, global = true, value_name = "DIR")]
    cache_dir: Option<PathBuf>,
    /// Keep the cache below this size [default: 10GiB]
    #[arg(long, global = true, value_name = "SIZE", value_parser = parse::size)]
    cache_limit: Option<u64>,
    /// Keep trying a contested commit for this long [default: 5m]
    #[arg(long, global = true, value_name = "DURATION", value_parser = parse::duration)]
    commit_timeout: Option<Duration>,
}

impl GlobalArgs {
    /// Reads `--storage-option` from the raw command line, because clap keeps a global list from
    /// only one side of the command, and would quote a malformed value, secret and all.
    pub fn gather_storage_options(&mut self) -> Result<()> {
        let mut words = std::env::args_os()
            .map(|word| word.to_string_lossy().into_owned())
            .take_while(|word| word != "--")
            .peekable();
        while let Some(word) = words.next() {
            let value = if word == "--storage-option" {
                words.peek().map(String::as_str)
            } else {
                word.strip_prefix("--storage-option=")
            };
            if let Some(value) = value {
                let pair = parse::pair(value)
                    .map_err(|_| usage_error("--storage-option takes KEY=VALUE"))?;
                self.storage_options.push(pair);
            }
        }
        Ok(())
    }

    pub fn library_options(&self) -> Options {
        let memory_limit = self
            .memory_limit
            .map(|bytes| usize::try_from(bytes).unwrap_or(usize::MAX));
        Options::new()
            .time_zone(self.time_zone)
            .with_each(self.storage_options.clone(), |options, (key, value)| {
                options.storage_option(key, value)
            })
            .with(memory_limit, Options::memory_limit)
            .with(self.cache_dir.clone(), Options::cache_dir)
            .with(self.cache_limit, Options::cache_limit)
            .with(self.spill_dir.clone(), Options::spill_dir)
            .with(self.commit_timeout, Options::commit_timeout)
    }

    pub fn console(&self, hint_syntax: HintSyntax) -> Console {
        Console::new(self.json, self.quiet, hint_syntax, self.time_zone)
    }
}
