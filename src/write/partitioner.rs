//! Gives each partition that rows fall into an id, and splits rows by it.

use arrow::array::{ArrayRef, RecordBatch};
use arrow::row::{RowConverter, SortField};
use foldhash::HashMap;

use super::layout::FileLayout;
use crate::batch::buckets::scatter;
use crate::batch::rows::Rows;
use crate::error::{Context, Result};
use crate::protocol::string_map::StringMap;
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::text;

/// The partitions seen so far. Their ids count up from zero.
#[derive(Default)]
pub struct Partitioner {
    /// Each partition's values, by its id.
    pub values: Vec<StringMap>,
    ids_by_values: HashMap<StringMap, u32>,
    /// The same ids by Arrow's row encoding, which spares formatting each row.
    ids_by_encoding: HashMap<Box<[u8]>, u32>,
    /// Those of the file that the rows come from.
    local_timestamps: Vec<LocalTimestamp>,
}

/// A partition value that rows keep in its stored spelling, unless they change it. See
/// [`text::is_local_timestamp`].
#[derive(PartialEq)]
pub struct LocalTimestamp {
    /// The physical name.
    column: String,
    stored: String,
    /// As we would write the value that we read.
    standard: Option<String>,
}

impl LocalTimestamp {
    pub fn all_in(partition: &StringMap, config: &TableConfiguration) -> Result<Vec<Self>> {
        let mut found = Vec::new();
        for &position in &config.partition_columns {
            let field = &config.fields[position];
            let column = field.physical_name(config.mapping);
            if let Some(stored) = partition.get(column)
                && text::is_local_timestamp(stored, &field.data_type)
            {
                let value = text::parse_all(
                    [Some(stored)].into_iter(),
                    &field.data_type,
                    config.time_zone,
                )?;
                found.push(Self {
                    column: column.to_owned(),
                    stored: stored.to_owned(),
                    standard: text::format_partition_value(&value, 0)?,
                });
            }
        }
        Ok(found)
    }
}

impl Partitioner {
    /// The id of the partition with these values, which may be new.
    pub fn id(&mut self, values: &StringMap) -> u32 {
        if let Some(id) = self.ids_by_values.get(values) {
            return *id;
        }
        let id = self.values.len() as u32;
        self.values.push(values.clone());
        self.ids_by_values.insert(values.clone(), id);
        id
    }

    pub fn local_timestamps(&self) -> &[LocalTimestamp] {
        &self.local_timestamps
    }

    /// Applies to the rows that are split from now on.
    pub fn set_local_timestamps(&mut self, timestamps: Vec<LocalTimestamp>) {
        self.local_timestamps = timestamps;
        self.ids_by_encoding.clear();
    }

    /// Blocks. Splits rows into stored batches, each with its partition's id.
    pub fn split(
        &mut self,
        layout: &FileLayout,
        input: &[Rows],
    ) -> Result<Vec<(usize, RecordBatch)>> {
        let config = &layout.config;
        let sort_fields = config
            .partition_columns
            .iter()
            .map(|&position| SortField::new(config.fields[position].data_type.to_arrow()));
        let converter = RowConverter::new(sort_fields.collect())?;
        let ids = input
            .iter()
            .map(|rows| self.row_ids(config, &converter, rows))
            .collect::<Result<Vec<_>>>()?;
        let batches = input
            .iter()
            .map(|rows| layout.stored_batch(rows))
            .collect::<Result<Vec<_>>>()?;
        scatter(&batches, &ids)
    }

    /// The partition id of each row.
    fn row_ids(
        &mut self,
        config: &TableConfiguration,
        converter: &RowConverter,
        rows: &Rows,
    ) -> Result<Vec<u32>> {
        let columns: Vec<ArrayRef> = config
            .partition_columns
            .iter()
            .map(|&position| rows.column(position).cloned())
            .collect::<Result<_>>()?;
        let mut ids = Vec::with_capacity(rows.len);
        for (row, encoded) in converter.convert_columns(&columns)?.iter().enumerate() {
            if let Some(id) = self.ids_by_encoding.get(encoded.as_ref()) {
                ids.push(*id);
                continue;
            }
            let mut values = partition_values(config, &columns, row)?;
            for local in &self.local_timestamps {
                if values.get(&local.column) == local.standard.as_deref() {
                    values.insert(&local.column, Some(local.stored.clone()));
                }
            }
            let id = self.id(&values);
            self.ids_by_encoding.insert(encoded.as_ref().into(), id);
            ids.push(id);
        }
        Ok(ids)
    }
}

/// One row of the partition `columns`, as the log spells it.
fn partition_values(
    config: &TableConfiguration,
    columns: &[ArrayRef],
    row: usize,
) -> Result<StringMap> {
    let values = config
        .partition_columns
        .iter()
        .zip(columns)
        .map(|(&position, column)| {
            let field = &config.fields[position];
            let value = text::format_partition_value(column, row)
                .context(|| format!("partition column `{}`", field.name))?;
            Ok((field.physical_name(config.mapping).to_owned(), value))
        });
    values.collect()
}
