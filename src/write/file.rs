//! One data file being written: row groups go in, and an `add` action comes out.

use std::sync::Arc;

use bytes::Bytes;
use parquet::file::writer::SerializedFileWriter;

use super::encode::EncodedRowGroup;
use super::layout::{FileContent, FileLayout};
use super::stats::{ObservedStats, StatsSpec};
use crate::error::{OrInvalid, Result};
use crate::index::filter::{BloomFilter, BloomFilterBuilder};
use crate::protocol::actions::{Add, EXACT_STATS_TAG};
use crate::protocol::string_map::StringMap;
use crate::protocol::{iceberg, paths};
use crate::runtime::task;
use crate::storage::staging::Staging;
use crate::storage::upload::Upload;

/// Room for a small footer after a row group, so that the buffer need not grow for it.
const FOOTER_ALLOWANCE_BYTES: usize = 16 << 10;

/// An open data file. Each row group is passed on to storage as it is appended.
pub struct DataFileWriter {
    upload: Upload,
    assembler: FileAssembler,
}

/// The part of a file's state that goes to blocking threads.
struct FileAssembler {
    layout: Arc<FileLayout>,
    add: Add,
    /// Its buffer holds only the bytes that have not been uploaded.
    parquet: SerializedFileWriter<Vec<u8>>,
    observed: ObservedStats,
    index_filters: Vec<BloomFilterBuilder>,
}

pub struct FinishedFile {
    pub add: Add,
    /// One for each of the layout's indexes.
    pub index_filters: Vec<BloomFilter>,
}

impl DataFileWriter {
    /// Names a new file in this partition, and stages it.
    pub fn create(
        layout: &Arc<FileLayout>,
        staging: &Staging,
        partition: &StringMap,
    ) -> Result<Self> {
        let path = layout.new_path(partition);
        let schema = layout.parquet_schema.root_schema_ptr();
        let properties = Arc::new(layout.properties.clone());
        let assembler = FileAssembler {
            layout: layout.clone(),
            add: Add {
                path: paths::to_uri(&path),
                partition_values: partition.clone(),
                data_change: true,
                ..Add::default()
            },
            parquet: SerializedFileWriter::new(Vec::new(), schema, properties).or_invalid()?,
            observed: ObservedStats::default(),
            index_filters: layout
                .indexes
                .iter()
                .map(|index| BloomFilterBuilder::new(index.fpp))
                .collect(),
        };
        Ok(Self {
            upload: staging.create(&path),
            assembler,
        })
    }

    pub async fn append(self, row_group: EncodedRowGroup) -> Result<Self> {
        let Self {
            mut upload,
            mut assembler,
        } = self;
        let mut assembler = task::blocking(move || {
            assembler.append(row_group)?;
            Ok(assembler)
        })
        .await?;
        upload.write(assembler.take_bytes()).await?;
        Ok(Self { upload, assembler })
    }

    /// Writes the `last` row group with the footer, which for most files makes one request of the
    /// whole.
    pub async fn finish(
        self,
        last: Option<EncodedRowGroup>,
        modification_time: i64,
    ) -> Result<FinishedFile> {
        let (mut file, bytes) = task::blocking(move || self.assembler.finish(last)).await?;
        file.add.size = self.upload.finish(bytes).await? as i64;
        file.add.modification_time = modification_time;
        tracing::debug!(path = %file.add.path, bytes = file.add.size, "wrote a file");
        Ok(file)
    }
}

impl FileAssembler {
    fn append(&mut self, row_group: EncodedRowGroup) -> Result<()> {
        let expected_bytes = row_group.compressed_bytes() as usize + FOOTER_ALLOWANCE_BYTES;
        self.parquet.inner_mut().reserve(expected_bytes);
        let mut writer = self.parquet.next_row_group().or_invalid()?;
        for chunk in row_group.chunks {
            chunk.append_to(&mut writer)?;
        }
        writer.close().or_invalid()?;
        self.observed.merge(&row_group.observed);
        for (filter, hashes) in self.index_filters.iter_mut().zip(&row_group.index_hashes) {
            filter.extend(hashes);
        }
        Ok(())
    }

    fn take_bytes(&mut self) -> Bytes {
        std::mem::take(self.parquet.inner_mut()).into()
    }

    /// The file, still without its size and time, and its last bytes.
    fn finish(mut self, last: Option<EncodedRowGroup>) -> Result<(FinishedFile, Bytes)> {
        if let Some(row_group) = last {
            self.append(row_group)?;
        }
        let footer = self.parquet.finish().or_invalid()?;
        let bytes = self.take_bytes();
        let layout = &self.layout;
        if layout.content != FileContent::Changes {
            let spec = StatsSpec {
                config: &layout.config,
                columns: &layout.stats_columns,
                string_prefix: layout.string_prefix,
            };
            let observed = |position| self.observed.get(position);
            self.add.stats = Some(spec.file_stats(&footer, layout.schema.fields(), observed));
            self.add.tags.insert(EXACT_STATS_TAG, Some("1".into()));
            if layout.config.is_iceberg_compatible() {
                let version = Some(iceberg::COMPAT_VERSION.into());
                self.add.tags.insert(iceberg::COMPAT_VERSION_TAG, version);
            }
        }
        let file = FinishedFile {
            add: self.add,
            index_filters: self
                .index_filters
                .into_iter()
                .map(BloomFilterBuilder::finish)
                .collect(),
        };
        Ok((file, bytes))
    }
}
