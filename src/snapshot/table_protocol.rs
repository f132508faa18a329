//! The public view of a table's protocol action.

use super::Snapshot;

/// What an engine must support to read or to write a table, as the log's `protocol` action states
/// it.
///
/// Features are listed only from reader version 3 and writer version 7. Lower versions imply
/// theirs, and [`Detail::table_features`](crate::reports::Detail::table_features) includes those.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct TableProtocol {
    /// The lowest protocol version that can read the table.
    pub min_reader_version: i32,
    /// The lowest protocol version that can write to it.
    pub min_writer_version: i32,
    /// The features that a reader must support, in the log's order.
    pub reader_features: Vec<String>,
    /// The features that a writer must support, in the log's order.
    pub writer_features: Vec<String>,
}

impl Snapshot {
    /// The protocol versions and table features of this version.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> alluvium::Result<()> {
    /// # let table = alluvium::Table::new("memory:///t")?;
    /// table.create("id long").property("delta.enableDeletionVectors", "true").await?;
    /// let protocol = table.snapshot().await?.protocol();
    /// assert_eq!(protocol.min_reader_version, 3);
    /// assert_eq!(protocol.reader_features, ["deletionVectors"]);
    /// # Ok(()) }
    /// ```
    pub fn protocol(&self) -> TableProtocol {
        let protocol = &self.config().protocol;
        TableProtocol {
            min_reader_version: protocol.min_reader_version,
            min_writer_version: protocol.min_writer_version,
            reader_features: protocol.reader_features.clone().unwrap_or_default(),
            writer_features: protocol.writer_features.clone().unwrap_or_default(),
        }
    }
}
