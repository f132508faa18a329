//! Where an operation's rows go: data files, and change data files if it records changes.

use std::sync::Arc;

use arrow::array::{ArrayRef, StringArray};

use crate::batch::rows::{Rows, repeat};
use crate::error::Result;
use crate::ops::job::Job;
use crate::parquet::options::ParquetOptions;
use crate::protocol::actions::{Add, Cdc};
use crate::protocol::metadata_column::MetadataColumn;
use crate::protocol::schema::ColumnPath;
use crate::protocol::string_map::StringMap;
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::memory::Reservation;
use crate::storage::staging::Staging;
use crate::write::layout::{FileContent, FileLayout, FileSizing};
use crate::write::writer::DataWriter;

/// Whether an operation writes change data files.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum ChangeRecording {
    On,
    Off,
}

impl ChangeRecording {
    /// On if the table has a change data feed, and a reader could not infer it from added and
    /// removed files.
    pub fn if_needed(config: &TableConfiguration, needs_change_files: bool) -> Self {
        if config.has_change_feed() && needs_change_files {
            Self::On
        } else {
            Self::Off
        }
    }

    pub fn is_on(self) -> bool {
        self == Self::On
    }
}

/// Rows of the change data feed that share a `_change_type`.
pub struct RecordedRows {
    pub change_type: &'static str,
    pub rows: Rows,
}

impl RecordedRows {
    pub fn new(change_type: &'static str, rows: Rows) -> Self {
        Self { change_type, rows }
    }
}

/// The table that an operation writes files for, and how it writes them.
#[derive(Clone)]
pub struct SinkDestination {
    pub config: Arc<TableConfiguration>,
    pub clustering: Vec<ColumnPath>,
    pub staging: Staging,
    pub parquet: ParquetOptions,
}

impl SinkDestination {
    pub fn new(
        job: &Job,
        config: &Arc<TableConfiguration>,
        clustering: &[ColumnPath],
        staging: &Staging,
    ) -> Self {
        Self {
            config: config.clone(),
            clustering: clustering.to_vec(),
            staging: staging.clone(),
            parquet: job.parquet.clone(),
        }
    }

    fn writer(
        &self,
        content: FileContent,
        sizing: FileSizing,
        memory: usize,
    ) -> Result<DataWriter> {
        let layout = FileLayout::new(&self.config, &self.clustering, content, &self.parquet)?;
        DataWriter::new(&layout, &self.staging, sizing, memory)
    }
}

/// The writers of an operation's new files. It holds the operation's memory budget until it is
/// finished or dropped.
pub struct TableSink {
    pub data: DataWriter,
    change_data: Option<DataWriter>,
    change_type_column: usize,
    reservation: Reservation,
}

/// The files of a finished [`TableSink`].
#[derive(Clone, Default)]
pub struct SinkOutput {
    pub adds: Vec<Add>,
    pub cdcs: Vec<Cdc>,
    /// Rows in the data files.
    pub rows: u64,
}

impl TableSink {
    /// `content` and `sizing` are those of the data files.
    pub fn new(
        destination: &SinkDestination,
        content: FileContent,
        sizing: FileSizing,
        recording: ChangeRecording,
    ) -> Result<Self> {
        let reservation = destination.staging.storage.settings.memory.reserve_all();
        let writer_count = if recording.is_on() { 2 } else { 1 };
        let memory = reservation.bytes() / writer_count;
        let data = destination.writer(content, sizing, memory)?;
        let change_data = match recording {
            ChangeRecording::On => {
                Some(destination.writer(FileContent::Changes, FileSizing::default(), memory)?)
            }
            ChangeRecording::Off => None,
        };
        Ok(Self {
            data,
            change_data,
            change_type_column: MetadataColumn::ChangeType.position(&destination.config),
            reservation,
        })
    }

    /// The budget that was granted, by which the caller sizes what it feeds to the sink.
    pub fn memory(&self) -> usize {
        self.reservation.bytes()
    }

    /// Names the file that the next rows come from; `None` for new rows.
    pub async fn set_source(&mut self, file: Option<&Add>) -> Result<()> {
        let no_partition = StringMap::default();
        let partition = file.map_or(&no_partition, |file| &file.partition_values);
        for writer in std::iter::once(&mut self.data).chain(&mut self.change_data) {
            writer.set_source_partition(partition).await?;
        }
        Ok(())
    }

    /// Adds rows to the change data feed, if changes are recorded.
    pub async fn record(&mut self, change_type: &str, rows: &Rows) -> Result<()> {
        let Some(writer) = &mut self.change_data else {
            return Ok(());
        };
        let change_type: ArrayRef = Arc::new(StringArray::from(vec![change_type]));
        let mut rows = rows.clone();
        rows.set(self.change_type_column, repeat(&change_type, rows.len)?);
        writer.write(rows).await
    }

    pub async fn finish(self) -> Result<SinkOutput> {
        let rows = self.data.rows();
        let (adds, cdcs) =
            futures::try_join!(self.data.finish(), finish_change_data(self.change_data))?;
        Ok(SinkOutput { adds, cdcs, rows })
    }
}

async fn finish_change_data(writer: Option<DataWriter>) -> Result<Vec<Cdc>> {
    let Some(writer) = writer else {
        return Ok(Vec::new());
    };
    let files = writer.finish().await?;
    Ok(files.into_iter().map(to_cdc).collect())
}

fn to_cdc(file: Add) -> Cdc {
    Cdc {
        path: file.path,
        partition_values: file.partition_values,
        size: file.size,
        data_change: false,
    }
}
