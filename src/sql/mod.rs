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

mod alter;
mod change;
mod copy;
mod create;
mod describe;
pub(crate) mod grammar;
mod insert;
mod maintain;
mod output;
#[cfg(feature = "datafusion")]
mod query;
mod session;

pub use self::grammar::split;
pub use self::output::{DropReport, Output};
pub use self::session::Session;
