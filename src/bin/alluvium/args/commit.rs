//! The argument of every command that commits.

use alluvium::{Options, Result};
use clap::Args;

use crate::builder::BuilderExt;
use crate::context::CommandContext;

/// A command's own arguments, and those of its commits.
#[derive(Args)]
pub struct Committing<A: Args> {
    #[command(flatten)]
    args: A,
    /// Store this note with each commit; history shows it as userMetadata
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true, help_heading = None)]
    user_metadata: Option<String>,
}

impl<A: Args> Committing<A> {
    /// Runs `command` in a context whose tables store the note.
    pub async fn run(
        self,
        command: impl AsyncFnOnce(A, &CommandContext) -> Result<()>,
        context: &CommandContext,
    ) -> Result<()> {
        let mut context = context.clone();
        context.options = context
            .options
            .with(self.user_metadata, Options::user_metadata);
        command(self.args, &context).await
    }
}
