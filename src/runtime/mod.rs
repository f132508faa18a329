//! What operations run on: [`task`]s on the caller's Tokio runtime, a pool of [`threads`] for CPU
//! work, streams that [`prefetch`] on both, the [`memory`] budget, the [`clock`], and [`progress`]
//! reports.

pub mod clock;
pub mod memory;
pub mod prefetch;
pub mod progress;
pub mod task;
pub mod threads;
