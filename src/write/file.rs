//! One data file being written.

use std::sync::Arc;

use parquet::file::writer::SerializedFileWriter;

use super::encode::EncodedGroup;
use super::layout::{Content, Layout};
use super::stats::{Tally, file_stats};
use crate::error::{OrInvalid, Result};
use crate::index::filter::{Filter, FilterBuilder};
use crate::protocol::actions::{Add, EXACT_STATS_TAG};
use crate::protocol::paths;
use crate::protocol::string_map::StringMap;
use crate::runtime::task;
use crate::storage::staging::Staging;
use crate::storage::upload::Upload;

pub struct OpenFile {
    upload: Upload,
    assembly: Assembly,
}

/// The part of a file's state that goes to blocking threads.
struct Assembly {
    layout: Arc<Layout>,
    add: Add,
    parquet: SerializedFileWriter<Vec<u8>>,
    tally: Tally,
    filters: Vec<FilterBuilder>,
}

pub struct FinishedFile {
    pub add: Add,
    /// One for each of the layout's indexes.
    pub filters: Vec<Filter>,
}

impl OpenFile {
    pub fn create(layout: &Arc<Layout>, staging: &Staging, partition: &StringMap) -> Result<Self> {
        let path = layout.new_path(partition);
        let (schema, properties) = (
            layout.parquet_schema.root_schema_ptr(),
            Arc::new(layout.properties().build()),
        );
        let assembly = Assembly {
            layout: layout.clone(),
            add: Add {
                path: paths::to_uri(&path),
                partition_values: partition.clone(),
                data_change: true,
                ..Add::default()
            },
            parquet: SerializedFileWriter::new(Vec::new(), schema, properties).or_invalid()?,
            tally: Tally::default(),
            filters: layout
                .indexes
                .iter()
                .map(|index| FilterBuilder::new(index.fpp))
                .collect(),
        };
        Ok(Self {
            upload: staging.create(&path),
            assembly,
        })
    }

    pub async fn append(self, group: EncodedGroup) -> Result<Self> {
        let Self {
            mut upload,
            mut assembly,
        } = self;
        let mut assembly =
            task::blocking(move || assembly.append(group).map(|()| assembly)).await?;
        upload
            .write(std::mem::take(assembly.parquet.inner_mut()).into())
            .await?;
        Ok(Self { upload, assembly })
    }

    pub async fn finish(self, last: Option<EncodedGroup>, now: i64) -> Result<FinishedFile> {
        let (mut file, bytes) = task::blocking(move || self.assembly.finish(last)).await?;
        file.add.size = self.upload.finish(bytes.into()).await? as i64;
        file.add.modification_time = now;
        Ok(file)
    }
}

impl Assembly {
    fn append(&mut self, group: EncodedGroup) -> Result<()> {
        self.parquet
            .inner_mut()
            .reserve(group.bytes() as usize + (16 << 10));
        let mut row_group = self.parquet.next_row_group().or_invalid()?;
        group
            .chunks
            .into_iter()
            .try_for_each(|chunk| chunk.append_to(&mut row_group))?;
        row_group.close().or_invalid()?;
        self.tally.add(&group.tally);
        self.filters
            .iter_mut()
            .zip(&group.hashes)
            .for_each(|(filter, hashes)| filter.extend(hashes));
        Ok(())
    }

    fn finish(mut self, last: Option<EncodedGroup>) -> Result<(FinishedFile, Vec<u8>)> {
        last.into_iter().try_for_each(|group| self.append(group))?;
        let (footer, layout) = (self.parquet.finish().or_invalid()?, &self.layout);
        if layout.content != Content::Changes {
            let columns = (layout.stats_columns.as_slice(), layout.string_prefix);
            self.add.stats = Some(file_stats(
                &footer,
                layout.schema.fields(),
                &layout.table,
                columns,
                |at| self.tally.get(at),
            ));
            self.add.tags.insert(EXACT_STATS_TAG, Some("1".into()));
        }
        let filters = self
            .filters
            .into_iter()
            .map(FilterBuilder::finish)
            .collect();
        Ok((
            FinishedFile {
                add: self.add,
                filters,
            },
            std::mem::take(self.parquet.inner_mut()),
        ))
    }
}
