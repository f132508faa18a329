//! Ctrl-C, which ends the process, or at the prompt only the running statement.
//!
//! A commit is one atomic step, so stopping at any moment leaves the table valid.

use std::sync::{Mutex, MutexGuard, PoisonError};

use futures::FutureExt;
use tokio::signal::ctrl_c;
use tokio::sync::oneshot;

use crate::console::Console;
use crate::diagnostic::Diagnostic;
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

/// Handles Ctrl-C from now on. It needs a runtime.
pub fn listen(console: Console) {
    // The first poll installs the handler. That must not be left to the task, as the line editor
    // puts back whichever handler it found.
    let mut next = Box::pin(ctrl_c().fuse());
    if let Some(Ok(())) = next.as_mut().now_or_never() {
        exit(&console);
    }
    tokio::spawn(async move {
        while next.await.is_ok() {
            respond(&console);
            next = Box::pin(ctrl_c().fuse());
        }
    });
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
        console.print_diagnostic(EXIT_MESSAGE);
    }
    remove_unfinished_file();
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
