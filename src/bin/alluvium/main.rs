//! The `alluvium` command. It uses the library's public API only.

mod args;
mod commands;
mod console;
mod input;
mod output;
mod units;

use std::process::ExitCode;

use alluvium::{Error, ErrorKind, Options, Result};
use clap::CommandFactory;

use crate::args::{Cli, Command, Global};
#[cfg(feature = "ballista")]
use crate::commands::cluster;
use crate::commands::{layout as picture, maintain, query, sql, write};
use crate::console::Console;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const INTERRUPTED: i32 = 130;

/// What every command works with.
struct Context {
    options: Options,
    console: Console,
}

fn main() -> ExitCode {
    let cli = Cli::read();
    // The library turns a decoder's panic on a damaged file into an error, which is all that a user should see.
    let standard_hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if std::thread::current().name() == Some("main")
            || std::env::var_os("RUST_BACKTRACE").is_some()
        {
            standard_hook(panic);
        }
    }));
    let context = Context {
        options: options(&cli.global),
        console: Console::new(cli.global.json, cli.global.quiet),
    };
    let result =
        tokio::runtime::Builder::new_multi_thread().enable_all().build().map_err(Error::from).and_then(|runtime| {
            let console = context.console.clone();
            // A commit is one atomic step, so stopping at any moment leaves the table valid.
            runtime.spawn(async move {
                if tokio::signal::ctrl_c().await.is_ok() {
                    console.complain(
                        "interrupted; whatever was committed is whole, and VACUUM removes any files left over",
                    );
                    output::remove_unfinished();
                    std::process::exit(INTERRUPTED);
                }
            });
            let result = runtime.block_on(run(cli.command, &context));
            runtime.shutdown_background();
            result
        });
    context.console.clear_progress();
    output::remove_unfinished();
    match result {
        Err(error) if !is_closed_pipe(&error) => {
            context.console.complain(&format!("error: {error}"));
            ExitCode::from(exit_code(error.kind()))
        }
        _ => ExitCode::SUCCESS,
    }
}

fn options(global: &Global) -> Options {
    let mut options = global
        .storage_options
        .iter()
        .fold(Options::new(), |options, (key, value)| {
            options.storage_option(key, value)
        });
    options = options.with(global.memory_limit, |options, bytes| {
        options.memory_limit(usize::try_from(bytes).unwrap_or(usize::MAX))
    });
    options
        .with(global.cache_dir.clone(), Options::cache_dir)
        .with(global.cache_limit, Options::cache_limit)
        .with(global.spill_dir.clone(), Options::spill_dir)
        .with(global.commit_timeout, Options::commit_timeout)
}

/// Applies a builder's method where the user gave its argument.
trait With: Sized {
    /// Applies `set` to each of `values`, of which an `Option` has one or none.
    fn with<T>(
        self,
        values: impl IntoIterator<Item = T>,
        set: impl FnMut(Self, T) -> Self,
    ) -> Self {
        values.into_iter().fold(self, set)
    }

    /// Applies `set` if `flag` is on.
    fn with_if(self, flag: bool, set: impl FnOnce(Self) -> Self) -> Self {
        if flag { set(self) } else { self }
    }
}

impl<B> With for B {}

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

fn is_closed_pipe(error: &Error) -> bool {
    let cause =
        std::error::Error::source(error).and_then(|cause| cause.downcast_ref::<std::io::Error>());
    cause.is_some_and(|cause| cause.kind() == std::io::ErrorKind::BrokenPipe)
}

async fn run(command: Command, context: &Context) -> Result<()> {
    match command {
        Command::Create(args) => write::create(args, context).await,
        Command::Write(args) => write::write(*args, context).await,
        Command::Delete(args) => write::delete(args, context).await,
        Command::Update(args) => write::update(args, context).await,
        Command::Merge(args) => write::merge(*args, context).await,
        Command::Alter(args) => write::alter(*args, context).await,
        Command::Convert(args) => write::convert(args, context).await,
        Command::Clone(args) => write::clone(args, context).await,
        Command::Scan(args) => query::scan(args, context).await,
        Command::Count(args) => query::count(args, context).await,
        Command::Files(args) => query::files(args, context).await,
        Command::Cache(args) => query::cache(args, context).await,
        Command::Changes(args) => query::changes(args, context).await,
        Command::History(args) => query::history(args, context).await,
        Command::Detail(args) => query::detail(args, context).await,
        Command::Layout(args) => picture::layout(args, context).await,
        Command::Optimize(args) => maintain::optimize(args, context).await,
        Command::Vacuum(args) => maintain::vacuum(args, context).await,
        Command::Restore(args) => maintain::restore(args, context).await,
        Command::Checkpoint(args) => maintain::checkpoint(args, context).await,
        Command::Index(args) => maintain::index(args, context).await,
        Command::Verify(args) => maintain::verify(args, context).await,
        Command::Repair(args) => maintain::repair(args, context).await,
        Command::Sql(args) => sql::sql(args, context).await,
        #[cfg(feature = "ballista")]
        Command::Scheduler(args) => cluster::scheduler(args, context).await,
        #[cfg(feature = "ballista")]
        Command::Executor(args) => cluster::executor(args, context).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "alluvium", &mut script);
            context
                .console
                .print(String::from_utf8_lossy(&script).trim_end())
        }
    }
}
