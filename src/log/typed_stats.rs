//! Files' statistics JSON as typed struct arrays, for checkpoints and for file listings.
//!
//! The values are as the log records them. Pruning needs bounds that are widened first: see
//! `protocol::stats_read`.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, StringArray, StructArray};
use arrow::buffer::NullBuffer;
use arrow::datatypes::Field as ArrowField;

use crate::error::Result;
use crate::protocol::schema::{self, ColumnPath};
use crate::protocol::stats_json::{self, RawStats};
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::text;

/// Which of a column's names the structs use. They differ under column mapping.
#[derive(Clone, Copy)]
pub enum StatsFieldNames {
    Logical,
    Physical,
}

/// Structs that nest as the table's columns do, with a row for each file. One that would have no
/// field is `None`.
pub struct TypedStats {
    pub min_values: Option<ArrayRef>,
    pub max_values: Option<ArrayRef>,
    pub null_count: Option<ArrayRef>,
}

impl TypedStats {
    /// Parses the statistics of the leaf `columns`, given in schema order. What is absent or
    /// unreadable is NULL.
    pub fn parse(
        json: &StringArray,
        config: &TableConfiguration,
        columns: &[ColumnPath],
        names: StatsFieldNames,
    ) -> Result<Self> {
        let mut min_values = Vec::new();
        let mut max_values = Vec::new();
        let mut null_count = Vec::new();
        for column in columns {
            let physical_path = config.physical_path(column);
            let raw = raw_column_stats(json, &physical_path);
            let path = match names {
                StatsFieldNames::Physical => physical_path,
                StatsFieldNames::Logical => {
                    let fields = schema::fields_along(&config.fields, column);
                    fields
                        .into_iter()
                        .map(|field| field.name.as_str())
                        .collect()
                }
            };
            let data_type = &config.field(column).data_type;
            if data_type.has_bounds() {
                let minimums = raw.iter().map(|stats| stats_json::unquote(stats.min?));
                let maximums = raw.iter().map(|stats| stats_json::unquote(stats.max?));
                min_values.push(StatsLeaf::new(
                    &path,
                    text::parse_or_null(minimums, data_type),
                ));
                max_values.push(StatsLeaf::new(
                    &path,
                    text::parse_or_null(maximums, data_type),
                ));
            }
            let counts: Int64Array = raw
                .iter()
                .map(|stats| i64::try_from(stats.nulls?).ok())
                .collect();
            null_count.push(StatsLeaf::new(&path, Arc::new(counts)));
        }
        Ok(Self {
            min_values: nest_if_any(&min_values)?,
            max_values: nest_if_any(&max_values)?,
            null_count: nest_if_any(&null_count)?,
        })
    }
}

/// One column's statistics in each file's `json`.
pub fn raw_column_stats<'a>(json: &'a StringArray, physical_path: &[&str]) -> Vec<RawStats<'a>> {
    json.iter()
        .map(|json| match json {
            Some(json) => stats_json::column_stats(json, physical_path),
            None => RawStats::default(),
        })
        .collect()
}

/// One statistic of one leaf column, in every file.
struct StatsLeaf<'a> {
    path: Vec<&'a str>,
    values: ArrayRef,
}

impl<'a> StatsLeaf<'a> {
    fn new(path: &[&'a str], values: ArrayRef) -> Self {
        Self {
            path: path.to_vec(),
            values,
        }
    }
}

fn nest_if_any(leaves: &[StatsLeaf<'_>]) -> Result<Option<ArrayRef>> {
    if leaves.is_empty() {
        return Ok(None);
    }
    nest(leaves, 0).map(Some)
}

/// The struct of `leaves`, whose paths agree before `depth`. The leaves of one inner struct are
/// next to each other.
fn nest(leaves: &[StatsLeaf<'_>], depth: usize) -> Result<ArrayRef> {
    let mut members = Vec::new();
    for group in leaves.chunk_by(|left, right| left.path[depth] == right.path[depth]) {
        let first = &group[0];
        let array = if first.path.len() == depth + 1 {
            first.values.clone()
        } else {
            nest(group, depth + 1)?
        };
        members.push((first.path[depth], array));
    }
    named_struct(members, None)
}

/// A struct of these arrays, each a nullable field under its name. There must be at least one.
pub fn named_struct(members: Vec<(&str, ArrayRef)>, nulls: Option<NullBuffer>) -> Result<ArrayRef> {
    let fields = members
        .iter()
        .map(|(name, array)| ArrowField::new(*name, array.data_type().clone(), true))
        .collect();
    let arrays = members.into_iter().map(|(_, array)| array).collect();
    Ok(Arc::new(StructArray::try_new(fields, arrays, nulls)?))
}
