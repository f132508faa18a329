//! Queries and OPTIMIZE on a [Ballista](https://datafusion.apache.org/ballista/) cluster.
//!
//! Every process must reach a table at the same URL, with [`Options`](crate::Options) of its own.
//! Ballista has no authentication: whoever reaches a process can use its credentials, so each
//! listens on 127.0.0.1 unless told otherwise.
//!
//! ```no_run
//! # #[tokio::main] async fn main() -> alluvium::Result<()> {
//! use alluvium::cluster::Cluster;
//!
//! let table = alluvium::Table::open("s3://lake/flights").await?;
//! table.optimize().on_cluster(&Cluster::new("127.0.0.1:50050")?).await?;
//! # Ok(()) }
//! ```

// `client` sends plans, `process` has the servers that run them, and `codec` encodes our nodes for
// all of them.
mod client;
mod codec;
mod process;

pub use self::client::Cluster;
pub use self::process::{Executor, Scheduler};
