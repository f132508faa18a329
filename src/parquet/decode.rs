//! Decodes part of a row group: flat columns by our own reader, and the others by the general one.

use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter_record_batch;
use arrow::datatypes::{FieldRef, Schema};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::*;

use super::fast::decode::FlatColumn;
use super::file::{Part, Source, selection};
use crate::error::{Error, OrInvalid, Result, err};
use crate::runtime::task;
use crate::runtime::task::guarded;

/// With fewer than one in this many rows wanted, skipping the rest beats decoding them quickly.
const DENSE_SHARE: usize = 4;
/// A batch with this many values has its columns decoded side by side, so one large row group uses several cores.
const PARALLEL_VALUES: usize = 1 << 15;

pub struct PartDecoder {
    source: Arc<Source>,
    file: ArrowReaderMetadata,
    part: Part,
    batch_rows: usize,
    total: usize,
    /// The wanted rows that are still to come.
    left: usize,
    /// While there are any, they and `general` decode every row up to `position`. Otherwise `general` does it all.
    flat: Vec<(usize, FlatColumn)>,
    position: usize,
    general: Option<ParquetRecordBatchReader>,
    /// The top-level columns that `general` gives beside the flat ones.
    general_roots: Vec<usize>,
}

impl PartDecoder {
    pub fn new(
        source: Source,
        file: &ArrowReaderMetadata,
        part: &Part,
        batch_rows: usize,
    ) -> Result<Self> {
        let (group, leaves) = (
            file.metadata().row_group(part.row_group),
            file.parquet_schema(),
        );
        let total = group.num_rows() as usize;
        let left = part
            .rows
            .as_ref()
            .map_or(total, BooleanBuffer::count_set_bits);
        let (is_dense, source) = (
            !source.is_sparse && left >= total / DENSE_SHARE,
            Arc::new(source),
        );
        let (mut flat, mut others) = (Vec::new(), Vec::new());
        // Largest first, so that the threads finish together.
        let mut by_size = part.leaves.clone();
        by_size.sort_by_key(|leaf| std::cmp::Reverse(group.column(*leaf).uncompressed_size()));
        for leaf in by_size {
            let root = leaves.get_column_root_idx(leaf);
            // The Arrow schema leaves out a group with no columns, which would shift the positions.
            let field = file
                .schema()
                .fields()
                .get(root)
                .filter(|it| it.name() == leaves.get_column_root(leaf).name());
            let open = |field: &FieldRef| {
                FlatColumn::new(&source, group.column(leaf), field.data_type(), total)
            };
            match field.filter(|_| is_dense).and_then(open) {
                Some(column) => flat.push((root, column)),
                None => others.push(leaf),
            }
        }
        let mut general_roots: Vec<_> = others
            .iter()
            .map(|leaf| leaves.get_column_root_idx(*leaf))
            .collect();
        general_roots.sort_unstable();
        general_roots.dedup();
        let (file, part) = (file.clone(), part.clone());
        let mut this = Self {
            source,
            file,
            part,
            batch_rows,
            total,
            left,
            flat,
            position: 0,
            general: None,
            general_roots,
        };
        if this.flat.is_empty() || !others.is_empty() {
            this.general = Some(this.open_general(
                &others,
                this.part.rows.as_ref().filter(|_| this.flat.is_empty()),
            )?);
        }
        Ok(this)
    }

    fn open_general(
        &self,
        leaves: &[usize],
        rows: Option<&BooleanBuffer>,
    ) -> Result<ParquetRecordBatchReader> {
        let mut builder = ParquetRecordBatchReaderBuilder::new_with_metadata(
            (*self.source).clone(),
            self.file.clone(),
        )
        .with_row_groups(vec![self.part.row_group])
        .with_projection(ProjectionMask::leaves(
            self.file.parquet_schema(),
            leaves.iter().copied(),
        ))
        .with_batch_size(self.batch_rows);
        if let Some(rows) = rows {
            builder = builder.with_row_selection(selection(rows));
        }
        if self.source.is_sparse {
            // The other policy decodes across the gaps, which were not fetched.
            builder = builder.with_row_selection_policy(RowSelectionPolicy::Selectors);
        }
        guarded(|| builder.build().or_invalid())
    }

    /// The wanted ones among the next rows; `None` if the flat readers cannot go on.
    fn next_flat(&mut self) -> Option<RecordBatch> {
        let len = self.batch_rows.min(self.total - self.position);
        let (fields, is_large) = (
            self.file.schema().fields(),
            len * self.flat.len() >= PARALLEL_VALUES,
        );
        let (mut flat, mut rest) = (None, None);
        let read = |(root, column): &mut (usize, FlatColumn)| {
            Some((*root, fields[*root].clone(), column.read(len)?))
        };
        let has_both = is_large && self.general.is_some();
        let mut read_flat = || {
            flat = task::map(&mut self.flat, is_large, read)
                .into_iter()
                .collect()
        };
        let mut read_rest = || rest = self.general.as_mut().map(Iterator::next);
        task::map(
            &mut [&mut read_rest as &mut (dyn FnMut() + Send), &mut read_flat],
            has_both,
            |read| read(),
        );
        let mut columns: Vec<_> = flat?;
        if let Some(rest) = rest {
            let rest = rest?
                .ok()
                .filter(|rest| rest.num_columns() == self.general_roots.len())?;
            let parts = self
                .general_roots
                .iter()
                .zip(rest.schema_ref().fields())
                .zip(rest.columns());
            columns
                .extend(parts.map(|((root, field), array)| (*root, field.clone(), array.clone())));
        }
        columns.sort_by_key(|(root, ..)| *root);
        let (fields, arrays): (Vec<_>, Vec<_>) = columns
            .into_iter()
            .map(|(_, field, array)| (field, array))
            .unzip();
        let mut batch = RecordBatch::try_new(Arc::new(Schema::new(fields)), arrays).ok()?;
        if let Some(rows) = &self.part.rows {
            batch = filter_record_batch(
                &batch,
                &BooleanArray::new(rows.slice(self.position, len), None),
            )
            .ok()?;
        }
        self.position += len;
        Some(batch)
    }

    fn has_surplus(&mut self) -> bool {
        self.flat.iter_mut().any(|(_, column)| column.has_more())
    }

    fn next_batch(&mut self) -> Result<RecordBatch> {
        while !self.flat.is_empty() {
            match self.next_flat() {
                Some(_) if self.position == self.total && self.has_surplus() => {
                    return Err(miscounted());
                }
                Some(batch) if batch.num_rows() == 0 => {}
                Some(batch) => return Ok(batch),
                None => {
                    let is_wanted =
                        |row: usize| self.part.rows.as_ref().is_none_or(|rows| rows.value(row));
                    let rest = BooleanBuffer::collect_bool(self.total, |row| {
                        row >= self.position && is_wanted(row)
                    });
                    self.general = Some(self.open_general(&self.part.leaves, Some(&rest))?);
                    self.flat.clear();
                }
            }
        }
        match self.general.as_mut().and_then(Iterator::next).transpose()? {
            Some(batch) if batch.num_rows() <= self.left => Ok(batch),
            _ => Err(miscounted()),
        }
    }
}

fn miscounted() -> Error {
    err!(
        Corrupt,
        "a row group does not hold the rows that the footer promises"
    )
}

impl Iterator for PartDecoder {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        let next = (self.left > 0).then(|| guarded(|| self.next_batch()))?;
        self.left -= next.as_ref().map_or(self.left, RecordBatch::num_rows);
        Some(next)
    }
}
