//! How a caller wants data files written.

use std::ops::RangeInclusive;

use parquet::basic::{Compression, GzipLevel, ZstdLevel};
use parquet::file::properties::{
    DEFAULT_WRITE_BATCH_SIZE, WriterProperties, WriterPropertiesBuilder,
};
use serde::{Deserialize, Serialize};

use crate::error::{Context, Result, bail, err};
use crate::protocol::schema::{self, ColumnPath, DataType};
use crate::protocol::table_config::TableConfiguration;

const DEFAULT_BLOOM_FILTER_FPP: f64 = 0.01;
const BLOOM_FILTER_FPP: RangeInclusive<f64> = 1e-7..=0.5;
/// A page's header holds its size as a 32-bit integer, and a page may run over its limit.
const MAX_PAGE_BYTES: usize = 1 << 30;

/// How the pages of a data file are compressed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ParquetCompression {
    /// No compression.
    Uncompressed,
    /// Snappy, which Spark writes by default.
    Snappy,
    /// Gzip at a level from 0 to 9. A table that asks for `gzip` gets level 6.
    Gzip(u32),
    /// LZ4 blocks, without the deprecated Hadoop framing.
    Lz4Raw,
    /// Zstandard at a level from 1 to 22. Level 1 is this library's default.
    Zstd(i32),
}

impl ParquetCompression {
    fn to_parquet(self) -> Result<Compression> {
        Ok(match self {
            Self::Uncompressed => Compression::UNCOMPRESSED,
            Self::Snappy => Compression::SNAPPY,
            Self::Lz4Raw => Compression::LZ4_RAW,
            Self::Gzip(level) => Compression::GZIP(GzipLevel::try_new(level).map_err(|error| {
                err!(
                    InvalidInput,
                    "the gzip level must be from 0 to 9, not {level}"
                )
                .with_source(error)
            })?),
            Self::Zstd(level) => Compression::ZSTD(ZstdLevel::try_new(level).map_err(|error| {
                err!(
                    InvalidInput,
                    "the zstd level must be from 1 to 22, not {level}"
                )
                .with_source(error)
            })?),
        })
    }
}

/// How one operation encodes the data files that it writes. Nothing of it is stored in the table.
///
/// The operation checks the values before it writes a data file, and fails with
/// [`InvalidInput`](crate::ErrorKind::InvalidInput) if one is out of range.
///
/// ```
/// # use alluvium::arrow::datatypes as arrow_schema;
/// # #[tokio::main] async fn main() -> alluvium::Result<()> {
/// use alluvium::{ParquetCompression, ParquetOptions};
///
/// # let table = alluvium::Table::new("memory:///orders")?;
/// # let orders = alluvium::arrow::array::record_batch!(("order_id", Int64, [1, 2]))?;
/// let options = ParquetOptions::new()
///     .compression(ParquetCompression::Zstd(6))
///     .max_row_group_rows(100_000)
///     .bloom_filter("order_id");
/// table.append(orders).parquet_options(options).await?;
/// # Ok(()) }
/// ```
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ParquetOptions {
    compression: Option<ParquetCompression>,
    max_row_group_rows: Option<usize>,
    data_page_bytes: Option<usize>,
    data_page_rows: Option<usize>,
    dictionary: Option<bool>,
    dictionary_page_bytes: Option<usize>,
    bloom_filters: Vec<BloomFilterOption>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct BloomFilterOption {
    column: String,
    fpp: f64,
}

impl ParquetOptions {
    /// The defaults, with which the table's properties and the data decide.
    pub fn new() -> Self {
        Self::default()
    }

    /// Overrides the table's `delta.parquet.compression.codec`. The files' extension names the
    /// codec.
    pub fn compression(mut self, compression: ParquetCompression) -> Self {
        self.compression = Some(compression);
        self
    }

    /// Puts at most this many rows in a row group. The default is 1,048,576.
    ///
    /// The memory limit and the target file size may end a row group sooner.
    pub fn max_row_group_rows(mut self, rows: usize) -> Self {
        self.max_row_group_rows = Some(rows);
        self
    }

    /// Ends a data page once it holds about this many bytes before compression. The default is 1
    /// MiB.
    pub fn data_page_bytes(mut self, bytes: usize) -> Self {
        self.data_page_bytes = Some(bytes);
        self
    }

    /// Ends a data page once it holds this many rows. The default is 20,000.
    ///
    /// The count is checked between runs of values, so a page can hold up to twice as many.
    pub fn data_page_rows(mut self, rows: usize) -> Self {
        self.data_page_rows = Some(rows);
        self
    }

    /// Turns dictionary encoding on or off for every column.
    ///
    /// By default, a sample of each column in each row group decides.
    pub fn dictionary(mut self, enabled: bool) -> Self {
        self.dictionary = Some(enabled);
        self
    }

    /// Once a dictionary holds about this many bytes, the rest of its column chunk goes without it.
    /// The default is 1 MiB.
    pub fn dictionary_page_bytes(mut self, bytes: usize) -> Self {
        self.dictionary_page_bytes = Some(bytes);
        self
    }

    /// Writes a Parquet bloom filter for this column in each row group, with 1% false positives.
    ///
    /// The name is the table's, in any case, with dots for the fields of a struct. The filter lets
    /// a reader that has opened the file skip row groups;
    /// [`Table::create_index`](crate::Table::create_index) also skips whole files.
    pub fn bloom_filter(self, column: impl Into<String>) -> Self {
        self.bloom_filter_with_fpp(column, DEFAULT_BLOOM_FILTER_FPP)
    }

    /// As [`bloom_filter`](Self::bloom_filter), with a false positive probability from 0.0000001 to
    /// 0.5.
    ///
    /// A column that is named twice, or is also indexed, gets the lowest of its probabilities.
    pub fn bloom_filter_with_fpp(mut self, column: impl Into<String>, fpp: f64) -> Self {
        self.bloom_filters.push(BloomFilterOption {
            column: column.into(),
            fpp,
        });
        self
    }

    /// Checks the options against a table, and fills in what the table's properties decide.
    pub(crate) fn resolve(&self, config: &TableConfiguration) -> Result<ResolvedParquetOptions> {
        self.check_limits()?;
        let compression = match self.compression {
            Some(chosen) => chosen.to_parquet()?,
            None => config.properties().compression_codec()?,
        };
        let mut properties = WriterProperties::builder().set_compression(compression);
        if let Some(bytes) = self.data_page_bytes {
            properties = properties.set_data_page_size_limit(bytes);
        }
        if let Some(rows) = self.data_page_rows {
            // The crate's writer checks the limit only between write batches.
            properties = properties
                .set_data_page_row_count_limit(rows)
                .set_write_batch_size(rows.min(DEFAULT_WRITE_BATCH_SIZE));
        }
        if let Some(bytes) = self.dictionary_page_bytes {
            properties = properties.set_dictionary_page_size_limit(bytes);
        }
        let mut bloom_filters = Vec::new();
        for filter in &self.bloom_filters {
            let context = || format!("cannot write a bloom filter for `{}`", filter.column);
            bloom_filters.push(filter.resolve(config).context(context)?);
        }
        Ok(ResolvedParquetOptions {
            properties,
            extension: extension(compression),
            max_row_group_rows: self.max_row_group_rows,
            dictionary: match self.dictionary {
                None => DictionaryUse::BySample,
                Some(true) => DictionaryUse::Always,
                Some(false) => DictionaryUse::Never,
            },
            bloom_filters,
        })
    }

    fn check_limits(&self) -> Result<()> {
        for (name, rows) in [
            ("row group", self.max_row_group_rows),
            ("data page", self.data_page_rows),
        ] {
            if rows.is_some_and(|rows| rows == 0 || i32::try_from(rows).is_err()) {
                bail!(
                    InvalidInput,
                    "the rows in a {name} must be from 1 to {}",
                    i32::MAX
                );
            }
        }
        for (name, bytes) in [
            ("data page", self.data_page_bytes),
            ("dictionary page", self.dictionary_page_bytes),
        ] {
            if bytes.is_some_and(|bytes| bytes == 0 || bytes > MAX_PAGE_BYTES) {
                bail!(
                    InvalidInput,
                    "the size of a {name} must be from 1 byte to 1 GiB"
                );
            }
        }
        Ok(())
    }
}

impl BloomFilterOption {
    fn resolve(&self, config: &TableConfiguration) -> Result<BloomFilterColumn> {
        if !BLOOM_FILTER_FPP.contains(&self.fpp) {
            bail!(
                InvalidInput,
                "the false positive probability must be from {} to {}, not {}",
                BLOOM_FILTER_FPP.start(),
                BLOOM_FILTER_FPP.end(),
                self.fpp
            );
        }
        let path = schema::resolve_name(&config.fields, &self.column)?;
        if config.is_partition(path[0]) {
            bail!(
                InvalidInput,
                "it is a partition column, which has one value in each file"
            );
        }
        let data_type = &config.field(&path).data_type;
        if !data_type.is_primitive() || *data_type == DataType::Boolean {
            bail!(InvalidInput, "its type must be primitive, and not boolean");
        }
        Ok(BloomFilterColumn {
            path,
            fpp: self.fpp,
        })
    }
}

/// [`ParquetOptions`] that have been checked against one table.
pub struct ResolvedParquetOptions {
    /// With the compression and the page limits set.
    pub properties: WriterPropertiesBuilder,
    /// The end of a file's name, from its first dot.
    pub extension: &'static str,
    pub max_row_group_rows: Option<usize>,
    pub dictionary: DictionaryUse,
    pub bloom_filters: Vec<BloomFilterColumn>,
}

/// Which column chunks are dictionary-encoded.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum DictionaryUse {
    /// Those in which a sample finds few distinct values.
    BySample,
    Always,
    Never,
}

/// A column that gets a Parquet bloom filter in each row group.
#[derive(Debug, Clone)]
pub struct BloomFilterColumn {
    pub path: ColumnPath,
    /// The false positive probability.
    pub fpp: f64,
}

fn extension(compression: Compression) -> &'static str {
    match compression {
        Compression::SNAPPY => ".snappy.parquet",
        Compression::GZIP(_) => ".gz.parquet",
        Compression::LZ4_RAW => ".lz4raw.parquet",
        Compression::ZSTD(_) => ".zstd.parquet",
        _ => ".parquet",
    }
}
