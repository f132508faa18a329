//! The options of every command.

use std::path::PathBuf;
use std::time::Duration;

use alluvium::{Options, Result, TimeZone};
use clap::{ArgAction, Args};

use super::folders::{check_cache_dir, check_spill_dir};
use super::traces::show_traces;
use super::variables::{flag_or, folder_or, switch_or, verbosity_or, with_storage_options};
use crate::builder::BuilderExt;
use crate::console::Console;
use crate::hints::HintSyntax;
use crate::parse;
use crate::usage::usage_error;

#[derive(Args)]
#[command(next_help_heading = "Options of every command")]
pub struct GlobalArgs {
    /// Print the result as one JSON value [env: ALLUVIUM_JSON]
    #[arg(long, global = true)]
    json: bool,
    /// Show no progress and no warnings [env: ALLUVIUM_QUIET]
    #[arg(long, short, global = true)]
    quiet: bool,
    /// Trace the work on standard error; -vv adds each request to a store [env: ALLUVIUM_VERBOSE]
    #[arg(long, short, global = true, action = ArgAction::Count)]
    verbose: u8,
    /// Set one of object_store's keys, such as aws_region=eu-west-1; its environment variables work
    /// too [env: ALLUVIUM_STORAGE_OPTION]
    #[arg(long, global = true, value_name = "KEY=VALUE")]
    storage_option: Vec<String>,
    // Clap only accepts and documents the flag above: `complete` fills this.
    #[arg(skip)]
    storage_options: Vec<(String, String)>,
    /// Hold at most about this much data in memory, and spill the rest [default: 1GiB] [env:
    /// ALLUVIUM_MEMORY_LIMIT]
    #[arg(long, global = true, value_name = "SIZE", value_parser = parse::size)]
    memory_limit: Option<u64>,
    /// Read and print times, and evaluate expressions, in this zone, such as Europe/Paris or +05:30
    /// [default: UTC] [env: ALLUVIUM_TIME_ZONE]
    #[arg(
        long,
        global = true,
        value_name = "ZONE",
        value_parser = parse::time_zone,
        allow_hyphen_values = true
    )]
    time_zone: Option<TimeZone>,
    /// Work on this many threads [default: one for each core] [env: ALLUVIUM_THREADS]
    #[arg(long, global = true, value_name = "N")]
    pub threads: Option<usize>,
    /// Spill to this folder [default: the system's temporary folder] [env: ALLUVIUM_SPILL_DIR]
    #[arg(long, global = true, value_name = "DIR")]
    spill_dir: Option<PathBuf>,
    /// Keep what is read of remote data files in this folder [env: ALLUVIUM_CACHE_DIR]
    #[arg(long, global = true, value_name = "DIR")]
    cache_dir: Option<PathBuf>,
    /// Keep the cache below this size [default: 10GiB] [env: ALLUVIUM_CACHE_LIMIT]
    #[arg(long, global = true, value_name = "SIZE", value_parser = parse::size)]
    cache_limit: Option<u64>,
    /// Keep trying a contested commit for this long [default: 5m] [env: ALLUVIUM_COMMIT_TIMEOUT]
    #[arg(long, global = true, value_name = "DURATION", value_parser = parse::duration)]
    commit_timeout: Option<Duration>,
}

impl GlobalArgs {
    /// Adds what clap does not read: the storage options, and a variable for each flag that is not
    /// given.
    pub fn complete(&mut self) -> Result<()> {
        self.json = switch_or(self.json, "ALLUVIUM_JSON")?;
        self.quiet = switch_or(self.quiet, "ALLUVIUM_QUIET")?;
        self.verbose = verbosity_or(self.verbose)?;
        self.storage_options = with_storage_options(storage_option_flags()?)?;
        self.memory_limit = flag_or(self.memory_limit, "ALLUVIUM_MEMORY_LIMIT", parse::size)?;
        self.time_zone = flag_or(self.time_zone, "ALLUVIUM_TIME_ZONE", parse::time_zone)?;
        self.threads = flag_or(self.threads, "ALLUVIUM_THREADS", set_threads)?;
        self.spill_dir = folder_or(self.spill_dir.take(), "ALLUVIUM_SPILL_DIR");
        self.cache_dir = folder_or(self.cache_dir.take(), "ALLUVIUM_CACHE_DIR");
        self.cache_limit = flag_or(self.cache_limit, "ALLUVIUM_CACHE_LIMIT", parse::size)?;
        self.commit_timeout = flag_or(
            self.commit_timeout,
            "ALLUVIUM_COMMIT_TIMEOUT",
            parse::duration,
        )?;
        Ok(())
    }

    /// What comes before any work: starts the traces, and checks the folders.
    pub fn prepare(&self, console: &Console) -> Result<()> {
        show_traces(self.verbose, console);
        tracing::debug!("alluvium {}", env!("CARGO_PKG_VERSION"));
        if let Some(folder) = &self.spill_dir {
            check_spill_dir(folder)?;
        }
        if let Some(folder) = &self.cache_dir {
            check_cache_dir(folder)?;
        }
        Ok(())
    }

    fn time_zone(&self) -> TimeZone {
        self.time_zone.unwrap_or(TimeZone::UTC)
    }

    pub fn library_options(&self) -> Options {
        let memory_limit = self
            .memory_limit
            .map(|bytes| usize::try_from(bytes).unwrap_or(usize::MAX));
        Options::new()
            .time_zone(self.time_zone())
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
        Console::new(self.json, self.quiet, hint_syntax, self.time_zone())
    }
}

/// Only the library knows the range, and it checks a number by taking it.
fn set_threads(text: &str) -> Result<usize, Box<dyn std::error::Error>> {
    let threads = text.parse()?;
    alluvium::set_threads(threads)?;
    Ok(threads)
}

/// Reads `--storage-option` from the raw command line, because clap keeps a global list from only
/// one side of the command, and would quote a malformed value, secret and all.
fn storage_option_flags() -> Result<Vec<(String, String)>> {
    let mut words = std::env::args_os()
        .map(|word| word.to_string_lossy().into_owned())
        .take_while(|word| word != "--")
        .peekable();
    let mut pairs = Vec::new();
    while let Some(word) = words.next() {
        let value = if word == "--storage-option" {
            words.peek().map(String::as_str)
        } else {
            word.strip_prefix("--storage-option=")
        };
        if let Some(value) = value {
            let pair =
                parse::pair(value).map_err(|_| usage_error("--storage-option takes KEY=VALUE"))?;
            pairs.push(pair);
        }
    }
    Ok(pairs)
}
