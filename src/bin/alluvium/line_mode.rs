//! Keeps the terminal out of its line mode for as long as the prompt lasts.
//!
//! The line editor leaves that mode only while it reads. In between, the terminal would cut a line
//! that is typed ahead to a few thousand bytes, and deliver the rest as if it were whole.

use std::process::{Command, Stdio};
use std::sync::Mutex;

/// On these the line editor does no editing, and relies on the line mode.
const PLAIN_TERMINALS: [&str; 3] = ["dumb", "cons25", "emacs"];

/// What `stty -g` gave. It is global so that an interrupt can restore it.
static SAVED_SETTINGS: Mutex<Option<String>> = Mutex::new(None);

/// Lasts until [`restore_line_mode`]. Where there is no `stty`, it does nothing.
pub fn suspend_line_mode() {
    let terminal = std::env::var("TERM").unwrap_or_default().to_lowercase();
    if cfg!(unix)
        && !PLAIN_TERMINALS.contains(&terminal.as_str())
        && let Ok(mut saved) = SAVED_SETTINGS.lock()
        && let Some(settings) = stty(&["-g"])
    {
        *saved = Some(settings);
        stty(&["-icanon", "min", "1", "time", "0"]);
    }
}

pub fn restore_line_mode() {
    if let Ok(mut saved) = SAVED_SETTINGS.lock()
        && let Some(settings) = saved.take()
    {
        stty(&[settings.trim()]);
    }
}

/// What it prints, if it succeeds.
fn stty(arguments: &[&str]) -> Option<String> {
    let mut command = Command::new("stty");
    let output = command
        .args(arguments)
        .stdin(Stdio::inherit())
        .output()
        .ok()?;
    if !output.status.success() {
        return None;
    }
    String::from_utf8(output.stdout).ok()
}
