//! Numbers the partitions that rows fall into.

use arrow::array::{ArrayRef, RecordBatch};
use arrow::row::{RowConverter, SortField};
use foldhash::HashMap;

use super::layout::Layout;
use crate::batch::buckets::scatter;
use crate::batch::rows::Rows;
use crate::error::{Context, Result};
use crate::protocol::string_map::StringMap;
use crate::protocol::text;

#[derive(Default)]
pub struct Partitioner {
    /// Each partition's values, by its number.
    pub values: Vec<StringMap>,
    by_values: HashMap<StringMap, u32>,
    /// The same numbers by Arrow's row encoding, which spares formatting each row.
    by_encoding: HashMap<Box<[u8]>, u32>,
}

impl Partitioner {
    pub fn number(&mut self, values: &StringMap) -> u32 {
        if let Some(known) = self.by_values.get(values) {
            return *known;
        }
        self.values.push(values.clone());
        *self
            .by_values
            .entry(values.clone())
            .or_insert(self.values.len() as u32 - 1)
    }

    /// Blocks. Splits rows into stored batches, each with its partition's number.
    pub fn split(&mut self, layout: &Layout, input: &[Rows]) -> Result<Vec<(usize, RecordBatch)>> {
        let table = &layout.table;
        let fields: Vec<_> = table
            .partition_columns
            .iter()
            .map(|&at| &table.fields[at])
            .collect();
        let converter = RowConverter::new(
            fields
                .iter()
                .map(|field| SortField::new(field.data_type.to_arrow()))
                .collect(),
        )?;
        let mut ids = Vec::new();
        for rows in input {
            let keys: Vec<ArrayRef> = table
                .partition_columns
                .iter()
                .map(|&at| rows.column(at).cloned())
                .collect::<Result<_>>()?;
            let mut numbers = Vec::with_capacity(rows.len);
            for (row, encoded) in converter.convert_columns(&keys)?.iter().enumerate() {
                if let Some(known) = self.by_encoding.get(encoded.as_ref()) {
                    numbers.push(*known);
                    continue;
                }
                let values = fields.iter().zip(&keys).map(|(field, key)| {
                    let value = text::format_partition_value(key, row)
                        .context(|| format!("partition column `{}`", field.name))?;
                    Ok((field.physical_name(table.mapping).to_owned(), value))
                });
                let number = self.number(&values.collect::<Result<_>>()?);
                self.by_encoding.insert(encoded.as_ref().into(), number);
                numbers.push(number);
            }
            ids.push(numbers);
        }
        scatter(
            &input
                .iter()
                .map(|rows| layout.stored_batch(rows))
                .collect::<Result<Vec<_>>>()?,
            &ids,
        )
    }
}
