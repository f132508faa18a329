//! Optimistic commits. `spec/commits.md` has the procedure and the conflict rules.
//!
//! An operation describes what it read and wrote in a [`PendingCommit`], and gives that to its
//! table's [`handle`]. The handle's [`queue`] feeds the [`commit_loop`], which checks the commits
//! that got in first ([`winners`], by the rules of [`conflict`]), builds the next version
//! ([`assemble`]) and tries to create its file ([`commit_point`]). Then the handle runs its
//! post-commit hooks, among them those of [`upkeep`] and [`manifest_upkeep`]. [`manifest_rules`]
//! refuses the commits after which that could not work.

mod assemble;
mod backoff;
pub mod commit_info;
mod commit_loop;
mod commit_point;
pub mod conflict;
pub mod handle;
mod manifest_rules;
pub mod manifest_upkeep;
mod pending;
mod queue;
pub mod read_set;
mod snapshot_cache;
pub mod time_travel;
pub mod upkeep;
pub mod vacuum_start;
mod winners;

pub use self::assemble::ROW_TRACKING_DOMAIN;
pub use self::backoff::Backoff;
pub use self::pending::{
    CommitOutcome, Committed, CompactionSettings, FileSource, PendingCommit, UpkeepTiming,
    WriteStart,
};
