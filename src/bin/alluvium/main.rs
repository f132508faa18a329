//! The `alluvium` command. It uses the library's public API only.
//!
//! `cli` parses the command line and picks one of `commands`, which share `args` and the value
//! parsers of `parse`. A command works with a `context`: the library's options, and a `console` for
//! reports, progress and warnings, whose remedies `hints` words as flags. Rows are printed by
//! `output`, on a terminal to fit the `screen`. `sql` has a `prompt`, which suspends the
//! `line_mode`. This file sets up the process and ends it, unless an `interrupt` does.

mod args;
mod builder;
mod cli;
mod commands;
mod console;
mod context;
mod diagnostic;
mod escape;
mod hints;
mod interrupt;
mod line_mode;
mod output;
mod parse;
mod prompt;
mod screen;
mod statement;
mod summary;
mod units;
mod usage;

use std::process::ExitCode;

use alluvium::Result;
use tokio::runtime::Runtime;

use crate::cli::Cli;
use crate::context::CommandContext;
use crate::diagnostic::{exit_code, is_closed_pipe};
use crate::output::destination::remove_unfinished_file;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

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
    cli.global.prepare(&context.console)?;
    let runtime = start_runtime(cli.global.threads)?;
    interrupt::listen(context.console.clone())?;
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
