//! What operations run on: tasks and threads, memory, the clock, and progress reports.

pub mod clock;
pub mod memory;
pub mod progress;
pub mod task;
pub mod threads;
