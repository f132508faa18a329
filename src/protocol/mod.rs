//! The Delta format as plain data. Nothing here does I/O.
//!
//! - The log: [`actions`] are the lines of a commit. File actions hold a [`string_map`] of
//!   partition values, a [`deletion_vector`] descriptor, and a URI that [`paths`] resolves.
//! - The table: [`table_config`] validates a protocol ([`features`]), a [`schema`] and
//!   [`properties`] together, and [`evolution`] is the one way to change them. [`metadata_column`]
//!   has the columns that only data files hold, and [`iceberg`] the rules of Iceberg compatibility.
//! - Values: [`arrow_types`] maps types to Arrow and back. [`text`] parses and formats single
//!   values, with [`datetime`] for dates and times, and [`hive`] reads them from directory names.
//! - Other programs' types: Arrow's [`extensions`], its [`ipc_schema`], and [`pandas`] metadata.
//! - File statistics: [`stats_write`] formats them, [`stats_json`] finds one column's in the JSON,
//!   and [`stats_read`] turns those into bounds that are safe to prune by.

pub mod actions;
pub mod arrow_types;
pub mod datetime;
pub mod deletion_vector;
pub mod evolution;
pub mod extensions;
pub mod features;
pub mod hive;
pub mod iceberg;
pub mod ipc_schema;
pub mod metadata_column;
pub mod pandas;
pub mod paths;
pub mod properties;
pub mod schema;
pub mod stats_json;
pub mod stats_read;
pub mod stats_write;
pub mod string_map;
pub mod table_config;
pub mod text;
pub mod time_zone;
