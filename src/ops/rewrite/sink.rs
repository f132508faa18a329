//! Where an operation's rows go: data files, and change files if the table keeps a change feed.

use std::sync::Arc;

use arrow::array::{ArrayRef, StringArray};

use crate::batch::rows::{Rows, repeat};
use crate::error::Result;
use crate::protocol::actions::{Add, Cdc};
use crate::protocol::metadata_column::MetadataColumn;
use crate::protocol::schema::ColumnPath;
use crate::protocol::table_config::TableConfiguration;
use crate::storage::staging::Staging;
use crate::write::layout::{Content, FileSizing, Layout};
use crate::write::writer::DataWriter;

pub struct Sink {
    pub data: DataWriter,
    changes: Option<DataWriter>,
    change_type: usize,
}

#[derive(Clone, Default)]
pub struct Written {
    pub adds: Vec<Add>,
    pub cdcs: Vec<Cdc>,
    /// Rows in the data files.
    pub rows: u64,
}

impl Sink {
    pub fn new(
        table: &Arc<TableConfiguration>,
        clustering: &[ColumnPath],
        staging: &Staging,
        content: Content,
        sizing: FileSizing,
        records_changes: bool,
    ) -> Result<Self> {
        let memory = staging.storage.settings.memory.limit() / (1 + usize::from(records_changes));
        let writer = |content: Content, sizing: FileSizing| {
            DataWriter::new(
                &Layout::new(
                    table,
                    clustering,
                    content,
                    &crate::ParquetOptions::default(),
                )?,
                staging,
                sizing,
                memory,
            )
        };
        Ok(Self {
            data: writer(content, sizing)?,
            changes: records_changes
                .then(|| writer(Content::Changes, FileSizing::default()))
                .transpose()?,
            change_type: MetadataColumn::ChangeType.position(table),
        })
    }

    /// Adds rows to the change feed, if one is being written.
    pub async fn record(&mut self, change_type: &str, rows: &Rows) -> Result<()> {
        let Some(changes) = &mut self.changes else {
            return Ok(());
        };
        let mut rows = rows.clone();
        rows.set(
            self.change_type,
            repeat(
                &(Arc::new(StringArray::from(vec![change_type])) as ArrayRef),
                rows.len,
            )?,
        );
        changes.write(rows).await
    }

    pub async fn finish(self) -> Result<Written> {
        let rows = self.data.rows();
        let changes = async {
            if let Some(changes) = self.changes {
                changes.finish().await
            } else {
                Ok(Vec::new())
            }
        };
        let (adds, changes) = futures::try_join!(self.data.finish(), changes)?;
        let cdc = |file: Add| Cdc {
            path: file.path,
            partition_values: file.partition_values,
            size: file.size,
            data_change: false,
        };
        Ok(Written {
            adds,
            cdcs: changes.into_iter().map(cdc).collect(),
            rows,
        })
    }
}
