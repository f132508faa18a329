//! A stored Parquet file: its footer, and decoders for parts of it.

use std::io::{BufReader, Read};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef, TimeUnit};
use bytes::{Buf, Bytes};
use parquet::DecodeResult;

use parquet::arrow::arrow_reader::*;
use parquet::basic::Type as PhysicalType;
use parquet::errors::ParquetError;
use parquet::file::FOOTER_SIZE;
use parquet::file::metadata::{FooterTail, ParquetMetaDataReader};
use parquet::file::metadata::{PageIndexPolicy, ParquetMetaData, ParquetMetaDataPushDecoder};
use parquet::file::reader::{ChunkReader, Length};

use super::decode::PartDecoder;
use super::thrift;
use crate::error::{OrInvalid, Result, bail};
use crate::runtime::task::{self, Producer, guarded};
use crate::storage::object::{Immutable, LocalFile, Object};

/// A file up to this size is read in one go.
const WHOLE_FILE: u64 = 512 << 10;
/// This much of a larger file's end usually holds its footer.
const FOOTER_GUESS: u64 = 64 << 10;
const BATCH_ROWS: usize = 8192;
const BATCH_BYTES: usize = 8 << 20;

/// Bytes of a file that a decoder can reach without waiting on the network.
#[derive(Clone)]
pub struct Source {
    len: u64,
    /// Sorted by offset.
    pieces: Arc<[(u64, Bytes)]>,
    /// A local file is read a page at a time, as decoding needs it.
    file: Option<LocalFile>,
    /// Whether only some pages of each column are here.
    pub(super) is_sparse: bool,
}

impl Source {
    fn held(&self, start: u64, length: u64) -> Option<Bytes> {
        let earlier = &self.pieces[..self.pieces.partition_point(|(offset, _)| *offset <= start)];
        let (offset, bytes) = earlier
            .iter()
            .rev()
            .find(|(offset, bytes)| start + length.max(1) <= offset + bytes.len() as u64)?;
        Some(bytes.slice((start - offset) as usize..))
    }
}

impl Length for Source {
    fn len(&self) -> u64 {
        self.len
    }
}

impl ChunkReader for Source {
    type T = Box<dyn Read + Send>;

    fn get_read(&self, start: u64) -> Result<Self::T, ParquetError> {
        match &self.file {
            Some(file) => Ok(Box::new(BufReader::with_capacity(1024, file.reader(start)))),
            None => Ok(Box::new(
                self.held(start, 0).ok_or_else(|| outside(start))?.reader(),
            )),
        }
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        let end = start
            .checked_add(length as u64)
            .ok_or_else(|| outside(start))?;
        match &self.file {
            _ if length == 0 => Ok(Bytes::new()),
            Some(file) => file
                .read(start..end)
                .map_err(|error| ParquetError::External(Box::new(error))),
            None => Ok(self
                .held(start, length as u64)
                .ok_or_else(|| outside(start))?
                .slice(..length)),
        }
    }
}

fn outside(offset: u64) -> ParquetError {
    ParquetError::General(format!("a page at byte {offset} lies outside its column"))
}

#[derive(Clone)]
pub struct ParquetFile {
    pub object: Object,
    immutable: Option<Immutable>,
    source: Source,
    reader: ArrowReaderMetadata,
}

/// What to decode from one row group.
#[derive(Clone)]
pub struct Part {
    pub row_group: usize,
    /// Parquet's leaf columns.
    pub leaves: Vec<usize>,
    /// `None` for all rows.
    pub rows: Option<BooleanBuffer>,
}

impl ParquetFile {
    /// Reads the footer. `stamp` is given for a file that never changes, and may be cached.
    pub async fn open(object: Object, size: u64, stamp: Option<i64>) -> Result<Self> {
        let immutable = stamp.map(|stamp| Immutable { size, stamp });
        let name = object.clone();
        let opened = async {
            if let Object::Local(path) = object.clone() {
                return task::blocking(move || Self::open_local(object, LocalFile::open(&path)?))
                    .await;
            }
            let tail = if size <= WHOLE_FILE {
                0
            } else {
                size - FOOTER_GUESS
            }..size;
            let pieces = [tail.start]
                .into_iter()
                .zip(object.read_ranges(&[tail], immutable).await?)
                .collect();
            let source = Source {
                len: size,
                pieces,
                file: None,
                is_sparse: false,
            };
            let read = |range: Range<u64>| fetch_range(&object, &source, immutable, range);
            let footer = read(footer_range(
                size,
                &read(size.saturating_sub(FOOTER_SIZE as u64)..size).await?,
            )?)
            .await?;
            task::blocking(move || {
                Self::with_footer(object, immutable, source, decode_footer(&footer)?)
            })
            .await
        };
        opened.await.map_err(|error| error.in_file(&name))
    }

    /// Blocks.
    pub fn open_local(object: Object, file: LocalFile) -> Result<Self> {
        let source = match file.len {
            len @ ..=WHOLE_FILE => Source {
                len,
                pieces: [(0, file.read(0..len)?)].into(),
                file: None,
                is_sparse: false,
            },
            len => Source {
                len,
                pieces: [].into(),
                file: Some(file),
                is_sparse: false,
            },
        };
        let read = |range: Range<u64>| {
            source
                .get_bytes(range.start, (range.end - range.start) as usize)
                .or_invalid()
        };
        let tail = read(source.len.saturating_sub(FOOTER_SIZE as u64)..source.len)?;
        let footer = decode_footer(&read(footer_range(source.len, &tail)?)?)?;
        Self::with_footer(object, None, source, footer)
    }

    fn with_footer(
        object: Object,
        immutable: Option<Immutable>,
        source: Source,
        footer: ParquetMetaData,
    ) -> Result<Self> {
        let is_sane = footer.row_groups().iter().all(|group| {
            let fits = |start: i64, len: i64| {
                start >= 0 && len >= 0 && start as u64 + len as u64 <= source.len
            };
            let chunk_fits = |it: &parquet::file::metadata::ColumnChunkMetaData| {
                fits(
                    it.dictionary_page_offset().unwrap_or(it.data_page_offset()),
                    it.compressed_size(),
                ) && it.num_values() >= group.num_rows()
            };
            (0..=i64::from(i32::MAX)).contains(&group.num_rows())
                && group.columns().iter().all(chunk_fits)
        });
        if !is_sane {
            bail!(Corrupt, "its footer describes more than the file holds");
        }
        // The Arrow schema that some writers embed would only make types vary from file to file.
        let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
        let footer = Arc::new(footer);
        let mut reader =
            ArrowReaderMetadata::try_new(footer.clone(), options.clone()).or_invalid()?;
        let leaves = footer.file_metadata().schema_descr().columns();
        if leaves
            .iter()
            .any(|leaf| leaf.physical_type() == PhysicalType::INT96)
        {
            let mut is_int96 = leaves
                .iter()
                .map(|leaf| leaf.physical_type() == PhysicalType::INT96);
            let fields: Vec<_> = reader
                .schema()
                .fields()
                .iter()
                .map(|field| int96_as_micros(field, &mut is_int96))
                .collect();
            reader = ArrowReaderMetadata::try_new(
                footer,
                options.with_schema(Arc::new(Schema::new(fields))),
            )
            .or_invalid()?;
        }
        Ok(Self {
            object,
            immutable,
            source,
            reader,
        })
    }

    /// The same file with its page indexes loaded, where it has them.
    pub async fn with_page_index(self) -> Result<Self> {
        let name = self.object.clone();
        let load = async {
            let decoder = ParquetMetaDataPushDecoder::try_new_with_metadata(
                self.source.len,
                self.footer().clone(),
            )
            .or_invalid()?;
            let decoder = decoder.with_page_index_policy(PageIndexPolicy::Optional);
            let footer = self.load_page_index(decoder).await?;
            Self::with_footer(self.object, self.immutable, self.source, footer)
        };
        load.await.map_err(|error| error.in_file(&name))
    }

    async fn load_page_index(
        &self,
        mut decoder: ParquetMetaDataPushDecoder,
    ) -> Result<ParquetMetaData> {
        loop {
            let step;
            (step, decoder) =
                task::blocking(move || Ok((decoder.try_decode().or_invalid()?, decoder))).await?;
            let ranges = match step {
                DecodeResult::Data(footer) => return Ok(footer),
                DecodeResult::Finished => bail!(Corrupt, "it has no footer"),
                DecodeResult::NeedsData(ranges) => ranges,
            };
            for range in ranges {
                let bytes = self.read_range(range.clone()).await?;
                let chunks = self
                    .footer()
                    .row_groups()
                    .iter()
                    .flat_map(|group| group.columns());
                let starts = chunks
                    .flat_map(|chunk| [chunk.column_index_offset(), chunk.offset_index_offset()])
                    .flatten();
                let mut inside = starts
                    .map(i64::unsigned_abs)
                    .filter(|start| range.contains(start));
                inside.try_for_each(|start| {
                    thrift::check_page_index(&bytes[(start - range.start) as usize..])
                })?;
                decoder.push_range(range, bytes).or_invalid()?;
            }
        }
    }

    pub fn footer(&self) -> &ParquetMetaData {
        self.reader.metadata()
    }

    pub fn schema(&self) -> &SchemaRef {
        self.reader.schema()
    }

    pub fn group_rows(&self, row_group: usize) -> usize {
        self.footer().row_group(row_group).num_rows() as usize
    }

    pub fn rows(&self) -> u64 {
        self.footer()
            .row_groups()
            .iter()
            .map(|group| group.num_rows().unsigned_abs())
            .sum()
    }

    /// The leaf columns whose paths, as lists of names, pass `wanted`.
    pub fn leaves_where(&self, wanted: impl Fn(&[String]) -> bool) -> Vec<usize> {
        let leaves = self.reader.parquet_schema().columns();
        (0..leaves.len())
            .filter(|&at| wanted(leaves[at].path().parts()))
            .collect()
    }

    /// The leaf columns below these top-level columns.
    pub fn leaves_of(&self, roots: &[usize]) -> Vec<usize> {
        let schema = self.reader.parquet_schema();
        (0..schema.num_columns())
            .filter(|&leaf| roots.contains(&schema.get_column_root_idx(leaf)))
            .collect()
    }

    /// About how many bytes these columns of a row group take once decoded.
    pub fn decoded_bytes(&self, row_group: usize, leaves: &[usize]) -> usize {
        let chunk_bytes = |&leaf: &usize| {
            let chunk = self.footer().row_group(row_group).column(leaf);
            let text = chunk.unencoded_byte_array_data_bytes().unwrap_or(0);
            text.saturating_add(chunk.num_values().saturating_mul(8))
                .max(chunk.uncompressed_size())
                .max(0) as usize
        };
        leaves
            .iter()
            .map(chunk_bytes)
            .fold(0, usize::saturating_add)
    }

    pub async fn read_range(&self, range: Range<u64>) -> Result<Bytes> {
        fetch_range(&self.object, &self.source, self.immutable, range).await
    }

    /// Makes a part's bytes reachable: only the pages that hold its rows, where a page index says which.
    pub async fn fetch(&self, part: &Part) -> Result<Source> {
        if self.source.file.is_some() || self.source.held(0, self.source.len).is_some() {
            return Ok(self.source.clone());
        }
        let few_rows = part
            .rows
            .as_ref()
            .filter(|rows| rows.count_set_bits() < rows.len() / 2)
            .map(selection);
        let index = self
            .footer()
            .offset_index()
            .and_then(|index| index.get(part.row_group));
        let (mut ranges, mut is_sparse) = (Vec::new(), false);
        for &leaf in &part.leaves {
            let (start, len) = self
                .footer()
                .row_group(part.row_group)
                .column(leaf)
                .byte_range();
            let pages = index
                .and_then(|index| index.get(leaf))
                .map(|it| it.page_locations().as_slice());
            match (&few_rows, pages) {
                (Some(rows), Some(pages @ [first, _, ..])) => {
                    // A dictionary comes before the first data page.
                    ranges.push(start..first.offset.unsigned_abs().max(start));
                    ranges.extend(rows.scan_ranges(pages));
                    is_sparse = true;
                }
                _ => ranges.push(start..start + len),
            }
        }
        ranges.sort_unstable_by_key(|range| (range.start, range.end));
        let fetched = self.object.read_ranges(&ranges, self.immutable).await?;
        let pieces = ranges
            .iter()
            .map(|range| range.start)
            .zip(fetched)
            .collect();
        Ok(Source {
            len: self.source.len,
            pieces,
            file: None,
            is_sparse,
        })
    }

    /// A blocking decoder of a part, over what [`Self::fetch`] gave for it or for more rows.
    pub fn decode(&self, source: Source, part: &Part) -> Result<Producer<RecordBatch>> {
        let row_bytes = self.decoded_bytes(part.row_group, &part.leaves)
            / self.group_rows(part.row_group).max(1);
        let (batch_rows, object) = (
            (BATCH_BYTES / row_bytes.max(1)).clamp(1, BATCH_ROWS),
            self.object.clone(),
        );
        let batches = PartDecoder::new(source, &self.reader, part, batch_rows)
            .map_err(|error| error.in_file(&object))?;
        Ok(Box::new(batches.map(move |batch| {
            batch.map_err(|error| error.in_file(&object))
        })))
    }
}

pub(super) fn selection(rows: &BooleanBuffer) -> RowSelection {
    RowSelection::from_consecutive_ranges(
        rows.set_slices().map(|(start, end)| start..end),
        rows.len(),
    )
}

async fn fetch_range(
    object: &Object,
    source: &Source,
    immutable: Option<Immutable>,
    range: Range<u64>,
) -> Result<Bytes> {
    if range.start > range.end || range.end > source.len {
        bail!(Corrupt, "its footer points outside the file");
    }
    match (
        source.held(range.start, range.end - range.start),
        source.file.clone(),
    ) {
        (Some(bytes), _) => Ok(bytes.slice(..(range.end - range.start) as usize)),
        (None, Some(file)) => task::blocking(move || file.read(range)).await,
        (None, None) => Ok(object.read_ranges(&[range], immutable).await?.remove(0)),
    }
}

/// Where the footer is, by the last bytes of a file.
fn footer_range(size: u64, tail: &[u8]) -> Result<Range<u64>> {
    let tail = FooterTail::try_from(tail).or_invalid()?;
    let end = size - FOOTER_SIZE as u64;
    match end.checked_sub(tail.metadata_length() as u64) {
        _ if tail.is_encrypted_footer() => {
            bail!(Unsupported, "encrypted Parquet files are not supported")
        }
        Some(start) => Ok(start..end),
        None => bail!(Corrupt, "its footer points outside the file"),
    }
}

fn decode_footer(bytes: &[u8]) -> Result<ParquetMetaData> {
    thrift::check_footer(bytes)?;
    guarded(|| ParquetMetaDataReader::decode_metadata(bytes).or_invalid())
}

/// INT96 would otherwise decode as nanoseconds, which overflow outside the years 1677 to 2262.
fn int96_as_micros(field: &FieldRef, is_int96: &mut dyn Iterator<Item = bool>) -> FieldRef {
    let data_type = match field.data_type() {
        DataType::Struct(fields) => DataType::Struct(
            fields
                .iter()
                .map(|child| int96_as_micros(child, is_int96))
                .collect(),
        ),
        DataType::List(item) => DataType::List(int96_as_micros(item, is_int96)),
        DataType::Map(entries, sorted) => {
            DataType::Map(int96_as_micros(entries, is_int96), *sorted)
        }
        _ if is_int96.next() == Some(true) => {
            DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()))
        }
        other => other.clone(),
    };
    Arc::new(field.as_ref().clone().with_data_type(data_type))
}
