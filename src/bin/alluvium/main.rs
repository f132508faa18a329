//! The `alluvium` command. It uses the library's public API only.
//!
//! `cli` parses the command line and picks one of `commands`, which share `args` and the value
//! parsers of `parse`. A command works with a `context`: the library's options, and a `console` for
//! reports, progress and warnings, whose remedies `hints` words as flags. Rows are printed by
//! `output`. This file sets up the process and ends it.

mod args;
mod builder;
mod cli;
mod commands;
mod console;
mod context;
mod escape;
mod hints;
mod output;
mod parse;
mod summary;
mod units;
mod usage;

use std::process::ExitCode;

use alluvium::{Error, ErrorKind, Result};
use tokio::runtime::Runtime;

use crate::cli::Cli;
use crate::console::Console;
use crate::context::CommandContext;
use crate::output::destination::remove_unfinished_file;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The exit code that shells give a process that SIGINT ended.
const INTERRUPTED: i32 = 130;

fn main() -> ExitCode {
    let cli = Cli::from_command_line();
    silence_worker_panics();
    let context = CommandContext {
        options: cli.global.library_options(),
        console: cli.global.console(cli.command.hint_syntax()),
    };
    let result = run(cli, &context);
    context.console.clear_progress();
    remove_unfinished_file();
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) if usage::is_usage_error(&error) => cli::exit_with_usage(error.message()),
        Err(error) => {
            context.console.print_error(&error);
            ExitCode::from(exit_code(error.kind()))
        }
    }
}

fn run(cli: Cli, context: &CommandContext) -> Result<()> {
    let runtime = start_runtime(cli.global.threads)?;
    runtime.spawn(exit_on_interrupt(context.console.clone()));
    let result = runtime.block_on(cli.command.run(context));
    runtime.shutdown_background();
    result
}

/// `threads` bounds both the library's pool and Tokio's workers.
fn start_runtime(threads: Option<usize>) -> Result<Runtime> {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    if let Some(threads) = threads {
        // This comes first because it refuses zero, on which Tokio would panic.
        alluvium::set_threads(threads)?;
        // More workers than cores gain nothing, and thousands leave no room for other threads.
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        builder.worker_threads(threads.min(cores));
    }
    Ok(builder.enable_all().build()?)
}

/// The library turns a decoder's panic on a damaged file into an error, which is all that a user
/// should see.
fn silence_worker_panics() {
    let standard_hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        let is_main = std::thread::current().name() == Some("main");
        if is_main || std::env::var_os("RUST_BACKTRACE").is_some() {
            standard_hook(panic);
        }
    }));
}

/// A commit is one atomic step, so stopping at any moment leaves the table valid.
async fn exit_on_interrupt(console: Console) {
    if tokio::signal::ctrl_c().await.is_ok() {
        console.print_diagnostic(
            "interrupted; whatever was committed is whole, and VACUUM removes any files left over",
        );
        remove_unfinished_file();
        std::process::exit(INTERRUPTED);
    }
}

/// Code 2, for wrong usage, is clap's.
fn exit_code(kind: ErrorKind) -> u8 {
    match kind {
        ErrorKind::NotFound => 3,
        ErrorKind::AlreadyExists => 4,
        ErrorKind::Conflict => 5,
        ErrorKind::InvalidInput => 6,
        ErrorKind::Unsupported => 7,
        ErrorKind::Corrupt => 8,
        ErrorKind::Storage => 9,
        ErrorKind::CommitOutcomeUnknown => 10,
        _ => 1,
    }
}

/// Whether the reader of standard output has left, as `head` does when it has enough.
fn is_closed_pipe(error: &Error) -> bool {
    let cause =
        std::error::Error::source(error).and_then(|cause| cause.downcast_ref::<std::io::Error>());
    cause.is_some_and(|cause| cause.kind() == std::io::ErrorKind::BrokenPipe)
}
