//! The library and the binary as their users see them. One program, since each takes long to link.
//!
//! Topics are modules. `simulation` has its own variables; see `simulation/mod.rs`.

// clippy.toml allows these in test functions only, and not in their helpers.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod answers;
mod archives;
#[cfg(feature = "blocking")]
mod blocking;
mod changes;
mod checksums;
mod clauses;
mod cleanup;
#[cfg(feature = "cli")]
mod cli;
#[cfg(all(feature = "cli", feature = "ballista"))]
mod cluster;
#[cfg(feature = "cli")]
mod command_output;
mod commits;
mod damage;
mod detection;
mod dry_runs;
mod errors;
mod expressions;
#[cfg(all(
    target_os = "linux",
    target_env = "gnu",
    any(target_arch = "x86_64", target_arch = "aarch64")
))]
mod faulty_disk;
mod features;
mod file_relations;
#[cfg(feature = "cli")]
mod flags;
mod generated_pruning;
mod golden;
mod hooks;
mod import;
mod import_changes;
mod import_dialects;
mod import_guesses;
mod index;
mod input_files;
mod inserts;
mod lake;
#[cfg(feature = "cli")]
mod layout_advice;
mod limits;
mod listings;
mod loaded_files;
mod log;
mod maintenance;
mod manual;
mod marks;
mod memory;
mod model;
mod nested_values;
mod ordering;
#[cfg(feature = "cli")]
mod output;
mod ownership;
mod page_checksums;
mod pages;
mod parquet_options;
mod partitions;
#[cfg(feature = "datafusion")]
mod queries;
mod rebuilt;
mod released;
mod replacing;
mod requests;
mod restore;
mod row_changes;
mod row_ids;
mod schemas;
mod self_reads;
mod sessions;
mod simulation;
mod skipping;
mod spark_expressions;
mod spark_statements;
mod spark_tables;
mod spark_upkeep;
mod sql;
mod store;
mod streaming;
mod string_views;
#[cfg(feature = "datafusion")]
mod subqueries;
mod time_zones;
mod times;
mod transactions;
mod typed_files;
mod unimplemented;
mod vectors;
mod workbooks;
