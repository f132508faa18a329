//! What every command works with.

use alluvium::Options;

use crate::console::Console;

/// What the options of every command amount to.
#[derive(Clone)]
pub struct CommandContext {
    pub options: Options,
    pub console: Console,
}
