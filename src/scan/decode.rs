//! Turns one fetched row group of one file into chunks of the table's columns.

use std::sync::Arc;

use arrow::array::{BooleanBufferBuilder, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::Schema;

use super::scan_file::ScanFile;
use crate::batch::rows::{Rows, batch_with_len};
use crate::error::Result;
use crate::expr::pruning::PruningPredicate;
use crate::parquet::part::{FetchedBytes, RowGroupPart};
use crate::protocol::metadata_column::MetadataColumn;
use crate::runtime::prefetch::Producer;

/// The length of a batch for which no stored column is read.
const COLUMNLESS_BATCH_ROWS: usize = 8192;
/// Added to the size of anything that is read ahead, so that items without columns still fill the
/// buffer.
pub const ITEM_OVERHEAD_BYTES: usize = 64;

/// Rows of one file that are not deleted and pass the filter, in the file's order.
pub struct RowChunk {
    /// The file's position among those that are read.
    pub file_index: usize,
    pub rows: Rows,
    /// Each row's position in its file, if asked for.
    pub positions: Vec<u64>,
}

impl RowChunk {
    /// About how much memory it takes.
    pub fn bytes(&self) -> usize {
        self.rows.bytes() + size_of_val(self.positions.as_slice()) + ITEM_OVERHEAD_BYTES
    }
}

/// What to make of a row group's bytes.
pub struct DecodeRequest {
    pub columns: Vec<usize>,
    /// Applied to the decoded rows, so `columns` must include those that it reads.
    pub filter: Option<Arc<PruningPredicate>>,
    pub wants_positions: bool,
}

/// A row group whose bytes have been fetched.
pub struct FetchedRowGroup {
    pub file: Arc<ScanFile>,
    pub part: RowGroupPart,
    pub source: FetchedBytes,
    /// The position in the file of its first row.
    pub first_row: u64,
    pub request: DecodeRequest,
}

impl FetchedRowGroup {
    /// Its chunks, none of them empty. Blocks, as does the producer.
    pub fn decode(self) -> Result<Producer<RowChunk>> {
        let Self {
            file,
            part,
            source,
            first_row,
            mut request,
        } = self;
        let batches = if part.leaves.is_empty() {
            let selected_rows = match &part.rows {
                Some(selection) => selection.count_set_bits(),
                None => file.parquet.row_group_rows(part.row_group),
            };
            columnless_batches(selected_rows)
        } else {
            file.parquet.decode(source, &part)?
        };
        // Default row ids are computed from positions.
        request.wants_positions |= request
            .columns
            .contains(&MetadataColumn::RowId.position(&file.config));
        let mut builder = ChunkBuilder {
            roots: file.roots(&request.columns),
            file,
            request,
            selection: part.rows,
            first_row,
            next_row: 0,
        };
        let chunks = batches
            .map(move |batch| builder.build(batch?))
            .filter(|chunk| !chunk.as_ref().is_ok_and(|chunk| chunk.rows.len == 0));
        Ok(Box::new(chunks))
    }

    /// Which of the row group's rows pass the filter. The request must want positions. Blocks.
    pub fn matching_rows(self) -> Result<BooleanBuffer> {
        let first_row = self.first_row;
        let len = self.file.parquet.row_group_rows(self.part.row_group);
        let mut mask = BooleanBufferBuilder::new(len);
        mask.append_n(len, false);
        for chunk in self.decode()? {
            for position in chunk?.positions {
                mask.set_bit((position - first_row) as usize, true);
            }
        }
        Ok(mask.finish())
    }
}

/// Batches that have only a length, `rows` in all.
fn columnless_batches(rows: usize) -> Producer<RecordBatch> {
    let schema = Arc::new(Schema::empty());
    let starts = (0..rows).step_by(COLUMNLESS_BATCH_ROWS);
    Box::new(starts.map(move |start| {
        batch_with_len(&schema, Vec::new(), COLUMNLESS_BATCH_ROWS.min(rows - start))
    }))
}

/// Turns a row group's decoded batches into chunks, one after the other.
struct ChunkBuilder {
    file: Arc<ScanFile>,
    request: DecodeRequest,
    roots: Vec<usize>,
    /// The rows of the row group that are decoded; `None` for all.
    selection: Option<BooleanBuffer>,
    first_row: u64,
    /// The row of the row group after the last one that was given a position.
    next_row: usize,
}

impl ChunkBuilder {
    fn build(&mut self, batch: RecordBatch) -> Result<RowChunk> {
        let mut rows = self
            .file
            .to_rows(&self.request.columns, &self.roots, &batch)?;
        // Arrays that were converted are freed before the filter copies the rest.
        drop(batch);
        let mut positions = Vec::new();
        if self.request.wants_positions {
            positions = self.next_positions(rows.len);
            self.file.fill_row_tracking(&mut rows, &positions)?;
        }
        if let Some(filter) = &self.request.filter {
            let keep = filter.predicate().select(&rows)?;
            rows = rows.filter(&keep)?;
            if self.request.wants_positions {
                positions = keep
                    .set_indices()
                    .filter_map(|row| positions.get(row).copied())
                    .collect();
            }
        }
        Ok(RowChunk {
            file_index: self.file.index,
            rows,
            positions,
        })
    }

    /// The positions in the file of the next `count` decoded rows.
    fn next_positions(&mut self, count: usize) -> Vec<u64> {
        let start = self.first_row + self.next_row as u64;
        let positions: Vec<u64> = match &self.selection {
            Some(selection) => {
                let rest = selection.slice(self.next_row, selection.len() - self.next_row);
                rest.set_indices()
                    .take(count)
                    .map(|row| start + row as u64)
                    .collect()
            }
            None => (start..start + count as u64).collect(),
        };
        if let Some(last) = positions.last() {
            self.next_row = (last - self.first_row) as usize + 1;
        }
        positions
    }
}
