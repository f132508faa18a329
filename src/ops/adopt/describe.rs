//! Builds the `add` action of an existing Parquet file, with its partition values and statistics.

use std::collections::HashMap;
use std::sync::Arc;

use futures::{TryStreamExt, stream};

use super::FoundFile;
use super::types::{adoptable_fields, first_mismatch};
use crate::error::{Context, Result, bail};
use crate::parquet::file::ParquetFile;
use crate::protocol::actions::Add;
use crate::protocol::schema::ColumnPath;
use crate::protocol::string_map::StringMap;
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::{paths, text};
use crate::runtime::task;
use crate::scan::read::{DataFileReader, FileRead, open_data_file};
use crate::storage::{FileEntry, Storage};
use crate::write::stats::{ObservedColumn, ObservedStats, StatsSpec};

/// What a chunk's counts weigh in the read-ahead budget. They are tiny, so this only bounds the
/// chunks in flight.
const CHUNK_WEIGHT_BYTES: usize = 1 << 16;

#[derive(Clone)]
pub struct FileDescriber {
    storage: Arc<Storage>,
    config: Arc<TableConfiguration>,
    stats_columns: Arc<Vec<ColumnPath>>,
    string_prefix: usize,
}

impl FileDescriber {
    pub fn new(
        storage: &Arc<Storage>,
        config: &Arc<TableConfiguration>,
        clustering: &[ColumnPath],
    ) -> Result<Self> {
        Ok(Self {
            storage: storage.clone(),
            config: config.clone(),
            stats_columns: Arc::new(config.stats_columns(clustering)?),
            string_prefix: config.properties().string_prefix_length()?,
        })
    }

    /// Fails if the file's columns do not have the table's types.
    pub async fn describe(&self, file: FoundFile, parquet: ParquetFile) -> Result<Add> {
        let entry = &file.entry;
        let whole_file = Add {
            path: paths::to_uri(&entry.path),
            size: entry.size as i64,
            // The disk cache tells a rewritten file by this.
            modification_time: entry.modified,
            ..Add::default()
        };
        let float_counts = self.count_floats(whole_file).await?;
        let describer = self.clone();
        task::blocking(move || describer.build_add(&file, &parquet, &float_counts)).await
    }

    /// The statistics of a file of the table, over all its rows, deleted ones included.
    pub async fn statistics(&self, add: &Add) -> Result<String> {
        let parquet = open_data_file(&self.storage, add).await?;
        let whole_file = Add {
            deletion_vector: None,
            ..add.clone()
        };
        let float_counts = self.count_floats(whole_file).await?;
        Ok(self.format_statistics(&parquet, &float_counts))
    }

    /// The columns for which the table keeps statistics.
    pub fn stats_columns(&self) -> &[ColumnPath] {
        &self.stats_columns
    }

    fn format_statistics(
        &self,
        parquet: &ParquetFile,
        float_counts: &HashMap<usize, ObservedColumn>,
    ) -> String {
        let spec = StatsSpec {
            columns: &self.stats_columns,
            config: &self.config,
            string_prefix: self.string_prefix,
        };
        spec.file_stats(parquet.footer(), parquet.schema().fields(), |index| {
            float_counts.get(&index).copied()
        })
    }

    fn build_add(
        &self,
        file: &FoundFile,
        parquet: &ParquetFile,
        float_counts: &HashMap<usize, ObservedColumn>,
    ) -> Result<Add> {
        let entry = &file.entry;
        self.check_types(entry, parquet)?;
        let partition_values = self.partition_values(file)?;
        let stats = self.format_statistics(parquet, float_counts);
        Ok(Add {
            path: paths::to_uri(&entry.path),
            partition_values,
            size: entry.size as i64,
            modification_time: entry.modified,
            data_change: true,
            stats: Some(stats),
            ..Add::default()
        })
    }

    fn check_types(&self, entry: &FileEntry, parquet: &ParquetFile) -> Result<()> {
        let file_fields = adoptable_fields(parquet).context(|| &entry.path)?;
        let stored_columns = self.config.stored_columns().into_iter();
        let table_fields: Vec<_> = stored_columns
            .map(|column| self.config.fields[column].clone())
            .collect();
        if let Some(mismatch) = first_mismatch(&file_fields, &table_fields) {
            bail!(
                InvalidInput,
                "`{}` has the type {} in {}, but {} in the table",
                mismatch.in_file.name,
                mismatch.in_file.data_type,
                entry.path,
                mismatch.in_table.data_type
            );
        }
        Ok(())
    }

    /// The folders' values, respelled as the protocol has them.
    fn partition_values(&self, file: &FoundFile) -> Result<StringMap> {
        let columns = self.config.partition_columns.iter();
        let mut values = Vec::new();
        for (&column, (_, folder_value)) in columns.zip(&file.folder_values) {
            let field = &self.config.fields[column];
            let parsed = text::parse_all(
                [folder_value.as_deref()].into_iter(),
                &field.data_type,
                self.config.time_zone,
            )
            .context(|| &file.entry.path)?;
            let value = text::format_partition_value(&parsed, 0)?;
            values.push((field.name.clone(), value));
        }
        Ok(values.into_iter().collect())
    }

    /// The NULLs and NaNs of each float column, by its index among the statistics columns.
    ///
    /// This reads the data: a footer's maximum is valid only without NaN, and the footer cannot say
    /// if there is one.
    async fn count_floats(&self, add: Add) -> Result<HashMap<usize, ObservedColumn>> {
        let mut stats_indices = Vec::new();
        let mut float_paths = Vec::new();
        for (index, path) in self.stats_columns.iter().enumerate() {
            if self.config.field(path).data_type.is_float() {
                stats_indices.push(index);
                float_paths.push(path.clone());
            }
        }
        if float_paths.is_empty() {
            return Ok(HashMap::new());
        }
        let mut columns: Vec<usize> = float_paths.iter().map(|path| path[0]).collect();
        columns.dedup();

        let add = Arc::new(add);
        let mut chunk_counts = DataFileReader::new(&self.storage, &self.config, columns).read_with(
            stream::iter([Ok(FileRead::whole(&add))]),
            move |chunk| {
                let mut counts = ObservedStats::default();
                counts.observe(&chunk.rows, &float_paths)?;
                Ok(counts)
            },
            |_| CHUNK_WEIGHT_BYTES,
        );
        let mut total = ObservedStats::default();
        while let Some(counts) = chunk_counts.try_next().await? {
            total.merge(&counts);
        }
        Ok(stats_indices
            .into_iter()
            .enumerate()
            .filter_map(|(float_index, stats_index)| Some((stats_index, total.get(float_index)?)))
            .collect())
    }
}
