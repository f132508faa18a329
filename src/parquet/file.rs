//! A stored Parquet file: its footer, and the fetching and decoding of its parts.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef, TimeUnit};
use bytes::Bytes;
use parquet::DecodeResult;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use parquet::basic::Type as PhysicalType;
use parquet::file::FOOTER_SIZE;
use parquet::file::metadata::{
    FooterTail, PageIndexPolicy, ParquetMetaData, ParquetMetaDataPushDecoder,
    ParquetMetaDataReader, RowGroupMetaData,
};
use parquet::file::reader::ChunkReader;

use super::calendar::LegacyCalendar;
use super::decode::PartDecoder;
use super::part::{FetchedBytes, RowGroupPart, row_selection};
use super::thrift;
use crate::error::{OrInvalid, Result, bail};
use crate::runtime::prefetch::Producer;
use crate::runtime::task::{self, catch_decoder_panic};
use crate::storage::local_file::LocalFile;
use crate::storage::object::{Immutable, Object};
use crate::storage::settings::PageCodec;

/// What a file starts and ends with.
pub const MAGIC: &[u8] = b"PAR1";
/// A file up to this size is read in one request.
const MAX_WHOLE_FILE_BYTES: u64 = 512 << 10;
/// This much of a larger file's end usually holds its footer.
const FOOTER_GUESS_BYTES: u64 = 64 << 10;
const MAX_BATCH_ROWS: usize = 8192;
const MAX_BATCH_BYTES: usize = 8 << 20;
/// What a decoded number, or a string's offset, is taken to occupy.
const DECODED_VALUE_BYTES: i64 = 8;

/// Whether the disk cache may hold a remote file.
#[derive(Debug, Clone, Copy)]
pub enum FileCaching {
    /// The file may be replaced under the same name.
    Never,
    /// The file never changes. `stamp` tells it apart from an earlier file of the same name.
    Immutable { stamp: i64 },
}

/// A Parquet file whose footer has been read. Cheap to clone.
#[derive(Clone)]
pub struct ParquetFile {
    pub object: Object,
    immutable: Option<Immutable>,
    /// What was read along with the footer: all of a small file.
    fetched: FetchedBytes,
    pub(super) footer_start: u64,
    metadata: ArrowReaderMetadata,
    codec: PageCodec,
}

impl ParquetFile {
    /// Reads and checks the footer. `codec` is what will decode the pages.
    pub async fn open(
        object: Object,
        size: u64,
        caching: FileCaching,
        codec: PageCodec,
    ) -> Result<Self> {
        let opened = match object.clone() {
            Object::Local(path) => {
                let object = object.clone();
                task::blocking(move || Self::open_local(object, LocalFile::open(&path)?, codec))
                    .await
            }
            Object::Remote(..) => Self::open_remote(object.clone(), size, caching, codec).await,
        };
        opened.map_err(|error| error.in_file(&object))
    }

    async fn open_remote(
        object: Object,
        size: u64,
        caching: FileCaching,
        codec: PageCodec,
    ) -> Result<Self> {
        let immutable = match caching {
            FileCaching::Never => None,
            FileCaching::Immutable { stamp } => Some(Immutable { size, stamp }),
        };
        let start = if size <= MAX_WHOLE_FILE_BYTES {
            0
        } else {
            size - FOOTER_GUESS_BYTES
        };
        let end_of_file = start..size;
        let bytes = object
            .read_ranges(&[end_of_file], immutable)
            .await?
            .remove(0);
        let fetched = FetchedBytes::in_memory(size, [(start, bytes)]);
        let tail = fetch_range(&object, &fetched, immutable, tail_range(size)).await?;
        let range = footer_range(size, &tail)?;
        let footer = fetch_range(&object, &fetched, immutable, range.clone()).await?;
        task::blocking(move || {
            Ok(Self {
                object,
                immutable,
                fetched,
                footer_start: range.start,
                metadata: reader_metadata(decode_footer(&footer)?, size)?,
                codec,
            })
        })
        .await
    }

    /// Blocks. Reads and checks the footer of a local file that is already open.
    pub fn open_local(object: Object, file: LocalFile, codec: PageCodec) -> Result<Self> {
        let size = file.len;
        let fetched = if size <= MAX_WHOLE_FILE_BYTES {
            FetchedBytes::in_memory(size, [(0, file.read(0..size)?)])
        } else {
            FetchedBytes::on_disk(file)
        };
        let read = |range: Range<u64>| {
            let length = (range.end - range.start) as usize;
            fetched.get_bytes(range.start, length).or_invalid()
        };
        let tail = read(tail_range(size))?;
        let range = footer_range(size, &tail)?;
        let footer = read(range.clone())?;
        Ok(Self {
            object,
            immutable: None,
            fetched,
            footer_start: range.start,
            metadata: reader_metadata(decode_footer(&footer)?, size)?,
            codec,
        })
    }

    /// The same file with its page indexes loaded, where it has them.
    pub async fn with_page_index(mut self) -> Result<Self> {
        let loaded = self.load_page_index().await;
        self.metadata = loaded
            .and_then(|footer| reader_metadata(footer, self.fetched.file_size))
            .map_err(|error| error.in_file(&self.object))?;
        Ok(self)
    }

    /// The same bytes, described by another footer.
    pub(super) fn with_footer(mut self, footer: ParquetMetaData) -> Result<Self> {
        self.metadata = reader_metadata(footer, self.fetched.file_size)?;
        Ok(self)
    }

    async fn load_page_index(&self) -> Result<ParquetMetaData> {
        let footer = self.footer().clone();
        let mut decoder =
            ParquetMetaDataPushDecoder::try_new_with_metadata(self.fetched.file_size, footer)
                .or_invalid()?
                .with_page_index_policy(PageIndexPolicy::Optional);
        loop {
            // The decoder moves to a blocking thread and back.
            let (step, returned) =
                task::blocking(move || Ok((decoder.try_decode().or_invalid()?, decoder))).await?;
            decoder = returned;
            let ranges = match step {
                DecodeResult::Data(footer) => return Ok(footer),
                DecodeResult::Finished => bail!(Corrupt, "it has no footer"),
                DecodeResult::NeedsData(ranges) => ranges,
            };
            for range in ranges {
                let bytes = self.read_range(range.clone()).await?;
                self.check_page_indexes(&range, &bytes)?;
                decoder.push_range(range, bytes).or_invalid()?;
            }
        }
    }

    /// Checks each column index and offset index that starts within `range`, whose content is
    /// `bytes`.
    fn check_page_indexes(&self, range: &Range<u64>, bytes: &[u8]) -> Result<()> {
        let row_groups = self.footer().row_groups();
        for chunk in row_groups.iter().flat_map(RowGroupMetaData::columns) {
            let offsets = [chunk.column_index_offset(), chunk.offset_index_offset()];
            for offset in offsets.into_iter().flatten().map(i64::unsigned_abs) {
                if range.contains(&offset) {
                    thrift::check_page_index(&bytes[(offset - range.start) as usize..])?;
                }
            }
        }
        Ok(())
    }

    pub fn footer(&self) -> &ParquetMetaData {
        self.metadata.metadata()
    }

    /// The columns as the file has them, under their physical names.
    pub fn schema(&self) -> &SchemaRef {
        self.metadata.schema()
    }

    pub fn row_group_rows(&self, row_group: usize) -> usize {
        self.footer().row_group(row_group).num_rows() as usize
    }

    /// The rows of all row groups.
    pub fn rows(&self) -> u64 {
        count_rows(self.footer())
    }

    /// The leaf columns whose paths, as lists of names, pass `wanted`.
    pub fn leaves_where(&self, wanted: impl Fn(&[String]) -> bool) -> Vec<usize> {
        let leaves = self.metadata.parquet_schema().columns();
        (0..leaves.len())
            .filter(|&leaf| wanted(leaves[leaf].path().parts()))
            .collect()
    }

    /// The leaf columns below these top-level columns.
    pub fn leaves_of(&self, roots: &[usize]) -> Vec<usize> {
        let schema = self.metadata.parquet_schema();
        (0..schema.num_columns())
            .filter(|&leaf| roots.contains(&schema.get_column_root_idx(leaf)))
            .collect()
    }

    /// About how many bytes these columns of a row group take once decoded.
    pub fn decoded_bytes(&self, row_group: usize, leaves: &[usize]) -> usize {
        let mut total: usize = 0;
        for &leaf in leaves {
            let chunk = self.footer().row_group(row_group).column(leaf);
            let string_bytes = chunk.unencoded_byte_array_data_bytes().unwrap_or(0);
            let value_bytes = chunk.num_values().saturating_mul(DECODED_VALUE_BYTES);
            let estimate = string_bytes
                .saturating_add(value_bytes)
                .max(chunk.uncompressed_size());
            total = total.saturating_add(estimate.max(0) as usize);
        }
        total
    }

    /// Makes no request if the range was read along with the footer.
    pub async fn read_range(&self, range: Range<u64>) -> Result<Bytes> {
        fetch_range(&self.object, &self.fetched, self.immutable, range).await
    }

    /// Makes a part's bytes reachable. If it has under half of the rows, a page index narrows that
    /// to their pages.
    pub async fn fetch(&self, part: &RowGroupPart) -> Result<FetchedBytes> {
        if self.fetched.reaches_whole_file() {
            return Ok(self.fetched.clone());
        }
        let sparse_rows = match &part.rows {
            Some(rows) if rows.count_set_bits() < rows.len() / 2 => Some(row_selection(rows)),
            _ => None,
        };
        let row_group = self.footer().row_group(part.row_group);
        let offset_indexes = self
            .footer()
            .offset_index()
            .and_then(|all| all.get(part.row_group));
        let mut ranges = Vec::new();
        let mut is_sparse = false;
        for &leaf in &part.leaves {
            let (start, length) = row_group.column(leaf).byte_range();
            if let Some(rows) = &sparse_rows
                && let Some(offset_index) = offset_indexes.and_then(|indexes| indexes.get(leaf))
                && let pages @ [first_page, _, ..] = offset_index.page_locations().as_slice()
            {
                // A dictionary comes before the first data page.
                ranges.push(start..first_page.offset.unsigned_abs().max(start));
                ranges.extend(rows.scan_ranges(pages));
                is_sparse = true;
            } else {
                ranges.push(start..start + length);
            }
        }
        ranges.sort_unstable_by_key(|range| (range.start, range.end));
        let bytes = self.object.read_ranges(&ranges, self.immutable).await?;
        let offsets = ranges.iter().map(|range| range.start);
        let mut fetched = FetchedBytes::in_memory(self.fetched.file_size, offsets.zip(bytes));
        fetched.is_sparse = is_sparse;
        Ok(fetched)
    }

    /// A blocking decoder of a part, over what [`Self::fetch`] gave for it or for more rows.
    pub fn decode(
        &self,
        fetched: FetchedBytes,
        part: &RowGroupPart,
    ) -> Result<Producer<RecordBatch>> {
        let part_bytes = self.decoded_bytes(part.row_group, &part.leaves);
        let row_bytes = part_bytes / self.row_group_rows(part.row_group).max(1);
        let batch_rows = (MAX_BATCH_BYTES / row_bytes.max(1)).clamp(1, MAX_BATCH_ROWS);
        let object = self.object.clone();
        let batches = PartDecoder::new(fetched, &self.metadata, part, batch_rows, self.codec)
            .map_err(|error| error.in_file(&object))?;
        let calendar = LegacyCalendar::of(self.footer());
        let leaf_types = match calendar {
            Some(_) => self.physical_types(&part.leaves),
            None => Vec::new(),
        };
        Ok(Box::new(batches.map(move |batch| {
            let batch = match &calendar {
                Some(calendar) => batch.and_then(|batch| calendar.rebase(batch, &leaf_types)),
                None => batch,
            };
            batch.map_err(|error| error.in_file(&object))
        })))
    }

    /// In the file's order, which is that of a decoded batch.
    fn physical_types(&self, leaves: &[usize]) -> Vec<PhysicalType> {
        let mut leaves = leaves.to_vec();
        leaves.sort_unstable();
        leaves.dedup();
        let columns = self.metadata.parquet_schema().columns();
        leaves
            .into_iter()
            .map(|leaf| columns[leaf].physical_type())
            .collect()
    }
}

/// The rows of all row groups. A reader gives these, whatever total the footer states.
pub fn count_rows(footer: &ParquetMetaData) -> u64 {
    let row_groups = footer.row_groups().iter();
    row_groups
        .map(|row_group| row_group.num_rows().unsigned_abs())
        .sum()
}

async fn fetch_range(
    object: &Object,
    fetched: &FetchedBytes,
    immutable: Option<Immutable>,
    range: Range<u64>,
) -> Result<Bytes> {
    if range.start > range.end || range.end > fetched.file_size {
        bail!(Corrupt, "its footer points outside the file");
    }
    let length = range.end - range.start;
    if let Some(bytes) = fetched.bytes_from(range.start, length) {
        return Ok(bytes.slice(..length as usize));
    }
    match fetched.local_file.clone() {
        Some(file) => task::blocking(move || file.read(range)).await,
        None => Ok(object.read_ranges(&[range], immutable).await?.remove(0)),
    }
}

/// The last bytes of a file: the footer's length, and the magic number.
fn tail_range(file_size: u64) -> Range<u64> {
    file_size.saturating_sub(FOOTER_SIZE as u64)..file_size
}

/// Where the footer is, by the file's tail.
fn footer_range(file_size: u64, tail: &[u8]) -> Result<Range<u64>> {
    let tail = FooterTail::try_from(tail).or_invalid()?;
    if tail.is_encrypted_footer() {
        bail!(Unsupported, "encrypted Parquet files are not supported");
    }
    let end = file_size - FOOTER_SIZE as u64;
    match end.checked_sub(tail.metadata_length() as u64) {
        Some(start) => Ok(start..end),
        None => bail!(Corrupt, "its footer points outside the file"),
    }
}

fn decode_footer(bytes: &[u8]) -> Result<ParquetMetaData> {
    thrift::check_footer(bytes)?;
    catch_decoder_panic(|| ParquetMetaDataReader::decode_metadata(bytes).or_invalid())
}

/// Checks a footer against its file's size, and chooses the Arrow types to decode to.
fn reader_metadata(footer: ParquetMetaData, file_size: u64) -> Result<ArrowReaderMetadata> {
    if !footer
        .row_groups()
        .iter()
        .all(|row_group| is_plausible(row_group, file_size))
    {
        bail!(Corrupt, "its footer describes more than the file holds");
    }
    // The Arrow schema that some writers embed would only make types vary from file to file.
    let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
    let footer = Arc::new(footer);
    let inferred = ArrowReaderMetadata::try_new(footer.clone(), options.clone()).or_invalid()?;
    let leaves = inferred.parquet_schema().columns();
    let mut physical_types = leaves.iter().map(|leaf| leaf.physical_type());
    if !physical_types
        .clone()
        .any(|physical| physical == PhysicalType::INT96)
    {
        return Ok(inferred);
    }
    let fields: Vec<_> = inferred
        .schema()
        .fields()
        .iter()
        .map(|field| int96_as_micros(field, &mut physical_types))
        .collect();
    let options = options.with_schema(Arc::new(Schema::new(fields)));
    ArrowReaderMetadata::try_new(footer, options).or_invalid()
}

/// Whether every column chunk lies within the file, and has a value for each row.
fn is_plausible(row_group: &RowGroupMetaData, file_size: u64) -> bool {
    let rows = row_group.num_rows();
    if !(0..=i64::from(i32::MAX)).contains(&rows) {
        return false;
    }
    row_group.columns().iter().all(|chunk| {
        let start = chunk
            .dictionary_page_offset()
            .unwrap_or(chunk.data_page_offset());
        let length = chunk.compressed_size();
        let is_inside = start >= 0 && length >= 0 && start as u64 + length as u64 <= file_size;
        is_inside && chunk.num_values() >= rows
    })
}

/// INT96 would otherwise decode as nanoseconds, which overflow outside the years 1677 to 2262.
///
/// Takes one item of `physical_types` for each of the field's leaves.
fn int96_as_micros(
    field: &FieldRef,
    physical_types: &mut dyn Iterator<Item = PhysicalType>,
) -> FieldRef {
    let data_type = match field.data_type() {
        DataType::Struct(children) => {
            let children = children
                .iter()
                .map(|child| int96_as_micros(child, physical_types));
            DataType::Struct(children.collect())
        }
        DataType::List(item) => DataType::List(int96_as_micros(item, physical_types)),
        DataType::Map(entries, sorted) => {
            DataType::Map(int96_as_micros(entries, physical_types), *sorted)
        }
        leaf => match physical_types.next() {
            Some(PhysicalType::INT96) => {
                DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()))
            }
            _ => leaf.clone(),
        },
    };
    Arc::new(field.as_ref().clone().with_data_type(data_type))
}
