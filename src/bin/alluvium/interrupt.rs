//! Ctrl-C, which ends the process, or at the prompt only the running statement.
//!
//! A commit is one atomic step, so stopping at any moment leaves the table valid.

use std::sync::{Mutex, MutexGuard, PoisonError};

use futures::FutureExt;
use tokio::runtime::Builder;
use tokio::signal::ctrl_c;
use tokio::sync::oneshot;

use crate::console::Console;
use crate::diagnostic::{Diagnostic, fit_standard_error};
use crate::line_mode::restore_line_mode;
use crate::output::destination::remove_unfinished_file;

/// The exit code that shells give a process that SIGINT ended.
const INTERRUPTED: u8 = 130;
const EXIT_MESSAGE: &str =
    "interrupted; whatever was committed is whole, and VACUUM removes any files left over";

enum OnInterrupt {
    Exit,
    Cancel(oneshot::Sender<()>),
    Ignore,
}

static ON_INTERRUPT: Mutex<OnInterrupt> = Mutex::new(OnInterrupt::Exit);

fn on_interrupt() -> MutexGuard<'static, OnInterrupt> {
    ON_INTERRUPT.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Handles Ctrl-C from now on, on a thread and a runtime of its own, as the work may keep every
/// worker busy.
pub fn listen(console: Console) -> std::io::Result<()> {
    let runtime = Builder::new_current_thread().enable_io().build()?;
    // The first poll installs the handler. That must not be left to the thread, as the line editor
    // puts back whichever handler it found.
    let mut next = Box::pin(ctrl_c().fuse());
    if let Some(Ok(())) = runtime.block_on(async { next.as_mut().now_or_never() }) {
        exit(&console);
    }
    let listener = async move {
        while next.await.is_ok() {
            respond(&console);
            next = Box::pin(ctrl_c().fuse());
        }
    };
    std::thread::Builder::new()
        .name("interrupt".to_owned())
        .spawn(move || runtime.block_on(listener))?;
    Ok(())
}

fn respond(console: &Console) {
    let mut response = on_interrupt();
    // A second Ctrl-C ends a statement that does not heed the first.
    match std::mem::replace(&mut *response, OnInterrupt::Exit) {
        OnInterrupt::Exit => exit(console),
        OnInterrupt::Cancel(sender) => sender.send(()).unwrap_or_default(),
        OnInterrupt::Ignore => *response = OnInterrupt::Ignore,
    }
}

fn exit(console: &Console) -> ! {
    if console.wants_json {
        console.diagnose(&Diagnostic::Error {
            kind: "Interrupted",
            message: EXIT_MESSAGE,
            exit_code: INTERRUPTED,
        });
    } else {
        console.print_diagnostic(&fit_standard_error(EXIT_MESSAGE));
    }
    remove_unfinished_file();
    restore_line_mode();
    std::process::exit(INTERRUPTED.into())
}

/// The result of `work`, or `None` if Ctrl-C came first. Afterwards Ctrl-C does nothing.
pub async fn cancellable<T>(work: impl Future<Output = T>) -> Option<T> {
    let (sender, cancelled) = oneshot::channel();
    *on_interrupt() = OnInterrupt::Cancel(sender);
    let result = tokio::select! {
        biased;
        _ = cancelled => None,
        result = work => Some(result),
    };
    *on_interrupt() = OnInterrupt::Ignore;
    result
}
