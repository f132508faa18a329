//! Delta's SQL statements. Each calls the same operation as the Rust API.
//!
//! Queries need the `datafusion` feature; every other statement works without it.
//!
//! ```
//! # #[tokio::main] async fn main() -> alluvium::Result<()> {
//! use alluvium::sql::{Output, Session};
//!
//! let mut session = Session::new(alluvium::Options::new());
//! session.execute("CREATE TABLE stock (item string, count int) LOCATION 'memory:///stock'").await?;
//! session.execute("INSERT INTO stock VALUES ('bolt', 40), ('nut', 0)").await?;
//! let Output::Deleted(report) = session.execute("DELETE FROM stock WHERE count = 0").await? else { panic!() };
//! assert_eq!(report.rows, 1);
//! # Ok(()) }
//! ```

// `session` picks a statement by its first words. Each statement's file parses the rest with the
// pieces in `grammar`, resolves names through the catalog, and runs an operation. `query` hands
// SELECT to the engine. `unimplemented` names the syntax that Spark has besides.
mod alter;
mod change;
mod common_tables;
mod configuration;
mod copy;
mod copy_select;
mod create;
mod database;
mod definition;
mod describe;
mod files;
mod format_options;
mod grammar;
mod index;
mod insert;
mod insert_evolution;
mod listing;
mod maintain;
mod merge;
mod merge_source;
mod output;
#[cfg(feature = "datafusion")]
mod query;
mod report_rows;
mod session;
mod set;
mod show;
mod store_assignment;
mod subqueries;
mod target;
mod unimplemented;
mod view;
mod view_paths;

pub use self::grammar::split;
pub use self::output::{Output, StatementReport};
pub use self::session::Session;
pub use crate::catalog::drop::DropReport;
