//! The Delta format as plain data. Nothing here does I/O.

pub mod actions;
pub mod arrow_types;
pub mod deletion_vector;
pub mod evolution;
pub mod features;
pub mod hive;
pub mod metadata_column;
pub mod paths;
pub mod properties;
pub mod schema;
pub mod stats_json;
pub mod stats_read;
pub mod stats_write;
pub mod string_map;
pub mod table_config;
pub mod text;
