//! What operations run on: tasks and threads, the clock, and progress reports.

pub mod clock;
pub mod progress;
pub mod task;
pub mod threads;
