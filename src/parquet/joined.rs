//! Recognises Parquet files that were joined end to end, as by `cat`.
//!
//! The last footer counts its offsets from the start of its own file, so it would be applied to the
//! first file's pages. All that it describes then ends too early, by the length of what precedes its
//! file. Padding leaves such a gap too, so a second file's magic number must confirm it.

use std::ops::Range;

use parquet::file::metadata::{ColumnChunkMetaData, RowGroupMetaData};

use super::file::{MAGIC, ParquetFile};
use super::thrift;
use crate::error::{Result, bail};

/// Two magic numbers and a footer's length. No file is shorter.
const MIN_FILE_BYTES: u64 = 12;
/// A longer gap is more than one column chunk's metadata.
const MAX_CHUNK_METADATA_BYTES: u64 = 32 << 10;
const SEARCH_WINDOW_BYTES: u64 = 1 << 20;
/// Holds two magic numbers, with a line break between them.
const WINDOW_OVERLAP_BYTES: u64 = 16;

/// Fails if another file precedes the one that the footer describes. Reads nothing if the footer
/// accounts for the bytes before it.
pub async fn check_single_file(file: &ParquetFile) -> Result<()> {
    let gap = described_end(file)..file.footer_start;
    let gap_bytes = gap.end.saturating_sub(gap.start);
    if gap_bytes < MIN_FILE_BYTES || is_chunk_metadata(file, gap).await? {
        return Ok(());
    }
    if let Some(start) = find_later_start(file, gap_bytes).await? {
        bail!(
            InvalidInput,
            "it holds several Parquet files joined end to end, of which one starts at byte \
             {start}; keep each in a file of its own"
        );
    }
    Ok(())
}

/// The end of the last page, bloom filter or page index.
fn described_end(file: &ParquetFile) -> u64 {
    let row_groups = file.footer().row_groups().iter();
    row_groups
        .flat_map(RowGroupMetaData::columns)
        .flat_map(part_ends)
        .filter(|end| *end <= file.footer_start)
        .fold(MAGIC.len() as u64, u64::max)
}

fn part_ends(chunk: &ColumnChunkMetaData) -> impl Iterator<Item = u64> {
    let (start, length) = chunk.byte_range();
    let extras = [
        (chunk.bloom_filter_offset(), chunk.bloom_filter_length()),
        (chunk.column_index_offset(), chunk.column_index_length()),
        (chunk.offset_index_offset(), chunk.offset_index_length()),
    ];
    let extra_ends = extras.into_iter().filter_map(|(offset, length)| {
        u64::try_from(offset?.checked_add(length.unwrap_or(0).into())?).ok()
    });
    extra_ends.chain([start + length])
}

/// Older writers repeat a chunk's metadata after it. That came along with the footer, whereas the
/// search would cost a request.
async fn is_chunk_metadata(file: &ParquetFile, gap: Range<u64>) -> Result<bool> {
    if gap.end - gap.start > MAX_CHUNK_METADATA_BYTES {
        return Ok(false);
    }
    Ok(thrift::is_chunk_metadata(&file.read_range(gap).await?))
}

/// Where a later file starts. The last one does at `gap_bytes`, less any padding of its own.
async fn find_later_start(file: &ParquetFile, gap_bytes: u64) -> Result<Option<u64>> {
    let mut end = gap_bytes + MAGIC.len() as u64;
    loop {
        let start = end.saturating_sub(SEARCH_WINDOW_BYTES);
        let bytes = file.read_range(start..end).await?;
        for (index, word) in bytes.windows(MAGIC.len()).enumerate().rev() {
            let position = start + index as u64;
            // A file that was cut short leaves no magic number of its own before the next.
            if word == MAGIC
                && (position == gap_bytes || bytes[..index].trim_ascii_end().ends_with(MAGIC))
            {
                return Ok(Some(position));
            }
        }
        if start == 0 {
            return Ok(None);
        }
        end = start + WINDOW_OVERLAP_BYTES;
    }
}
