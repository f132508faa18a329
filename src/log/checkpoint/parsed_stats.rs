//! `stats_parsed`, the struct in which a checkpoint may hold statistics, to and from their JSON.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, StringArray};
use arrow::datatypes::Int64Type;

use crate::batch::rows::struct_field;
use crate::error::Result;
use crate::expr::conform::{CastMode, conform};
use crate::log::file_batch::non_null;
use crate::log::typed_stats::{StatsFieldNames, TypedStats, named_struct};
use crate::protocol::arrow_types::delta_type;
use crate::protocol::schema::{ColumnMappingMode, ColumnPath, DataType};
use crate::protocol::stats_write::{ColumnStatsJson, StatsBound, format_bound, format_stats};
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::{stats_json, text};

const NUM_RECORDS: &str = "numRecords";
const MIN_VALUES: &str = "minValues";
const MAX_VALUES: &str = "maxValues";
const NULL_COUNT: &str = "nullCount";
const TIGHT_BOUNDS: &str = "tightBounds";

/// `stats_parsed` for these files' statistics, with the leaf `columns`.
pub fn from_json(
    json: &StringArray,
    config: &TableConfiguration,
    columns: &[ColumnPath],
) -> Result<ArrayRef> {
    let typed = TypedStats::parse(json, config, columns, StatsFieldNames::Physical)?;
    let mut members = vec![(
        NUM_RECORDS,
        top_level_member(json, NUM_RECORDS, &DataType::Long),
    )];
    for (name, values) in [
        (MIN_VALUES, typed.min_values),
        (MAX_VALUES, typed.max_values),
        (NULL_COUNT, typed.null_count),
    ] {
        if let Some(values) = values {
            members.push((name, values));
        }
    }
    members.push((
        TIGHT_BOUNDS,
        top_level_member(json, TIGHT_BOUNDS, &DataType::Boolean),
    ));
    named_struct(members, json.nulls().cloned())
}

fn top_level_member(json: &StringArray, name: &str, data_type: &DataType) -> ArrayRef {
    let texts = json.iter().map(|json| stats_json::member(json?, name));
    text::parse_or_null(texts, data_type)
}

/// The statistics JSON of each of a checkpoint's `adds`: its `stats`, or else its `stats_parsed`
/// converted.
///
/// `None` if `stats_parsed` has nothing to add.
pub fn to_json(adds: &ArrayRef) -> Result<Option<ArrayRef>> {
    let stored_json = child(adds, "stats")
        .map(|json| conform_stored(&json, &DataType::String))
        .transpose()?;
    if stored_json
        .as_ref()
        .is_some_and(|json| json.null_count() == 0)
    {
        return Ok(None);
    }
    let Some(parsed) = child(adds, "stats_parsed") else {
        return Ok(None);
    };
    let parsed = ParsedStats::new(parsed);
    let json: StringArray = (0..adds.len())
        .map(|row| match &stored_json {
            Some(json) if json.is_valid(row) => Some(json.as_string::<i32>().value(row).to_owned()),
            _ => parsed.json(row),
        })
        .collect();
    Ok(Some(Arc::new(json)))
}

/// A `stats_parsed` column, taken apart by leaf column.
struct ParsedStats {
    whole: ArrayRef,
    num_records: Option<ArrayRef>,
    tight_bounds: Option<ArrayRef>,
    /// By physical path. In that order the leaves of one struct are next to each other.
    columns: BTreeMap<Vec<String>, ParsedColumnStats>,
}

#[derive(Default)]
struct ParsedColumnStats {
    min: Option<ArrayRef>,
    max: Option<ArrayRef>,
    null_count: Option<ArrayRef>,
}

impl ParsedStats {
    fn new(whole: ArrayRef) -> Self {
        let mut columns: BTreeMap<_, ParsedColumnStats> = BTreeMap::new();
        for (path, array) in leaves_below(&whole, MIN_VALUES) {
            columns.entry(path).or_default().min = Some(array);
        }
        for (path, array) in leaves_below(&whole, MAX_VALUES) {
            columns.entry(path).or_default().max = Some(array);
        }
        for (path, array) in leaves_below(&whole, NULL_COUNT) {
            columns.entry(path).or_default().null_count = Some(array);
        }
        // An empty path comes from a member that should have been a struct.
        columns.retain(|path, _| !path.is_empty());
        Self {
            num_records: child(&whole, NUM_RECORDS),
            tight_bounds: child(&whole, TIGHT_BOUNDS),
            columns,
            whole,
        }
    }

    fn json(&self, row: usize) -> Option<String> {
        if !self.whole.is_valid(row) {
            return None;
        }
        let columns: Vec<_> = self
            .columns
            .iter()
            .map(|(path, stats)| stats.in_row(path, row))
            .collect();
        let flags = self
            .tight_bounds
            .as_ref()
            .and_then(|flags| flags.as_boolean_opt());
        let tight_bounds = flags.and_then(|flags| non_null(flags, row));
        Some(format_stats(
            count_in_row(self.num_records.as_ref(), row),
            &columns,
            tight_bounds,
        ))
    }
}

impl ParsedColumnStats {
    fn in_row<'a>(&self, path: &'a [String], row: usize) -> ColumnStatsJson<'a> {
        // The checkpoint's writer has already truncated what it meant to.
        const NO_TRUNCATION: usize = usize::MAX;
        ColumnStatsJson {
            path: path.iter().map(String::as_str).collect(),
            min: self
                .min
                .as_ref()
                .and_then(|min| format_bound(min, row, StatsBound::Min, NO_TRUNCATION)),
            max: self
                .max
                .as_ref()
                .and_then(|max| format_bound(max, row, StatsBound::Max, NO_TRUNCATION)),
            nulls: count_in_row(self.null_count.as_ref(), row),
        }
    }
}

fn count_in_row(counts: Option<&ArrayRef>, row: usize) -> Option<u64> {
    let counts = counts?.as_primitive_opt::<Int64Type>()?;
    u64::try_from(non_null(counts, row)?).ok()
}

fn child(parent: &dyn Array, name: &str) -> Option<ArrayRef> {
    let (position, _) = parent.as_struct_opt()?.fields().find(name)?;
    struct_field(parent, position).ok()
}

fn conform_stored(array: &ArrayRef, data_type: &DataType) -> Result<ArrayRef> {
    conform(array, data_type, CastMode::Stored(ColumnMappingMode::None))
}

/// The leaves below the field `name` of `parent`, by their paths from there. Those of no Delta type
/// are left out.
fn leaves_below(parent: &dyn Array, name: &str) -> Vec<(Vec<String>, ArrayRef)> {
    let Some(array) = child(parent, name) else {
        return Vec::new();
    };
    let mut leaves = Vec::new();
    if let Some(members) = array.as_struct_opt() {
        for member in members.column_names() {
            for (mut path, leaf) in leaves_below(members, member) {
                path.insert(0, member.to_owned());
                leaves.push((path, leaf));
            }
        }
    } else if let Ok(data_type) = delta_type(array.data_type())
        && let Ok(leaf) = conform_stored(&array, &data_type)
    {
        leaves.push((Vec::new(), leaf));
    }
    leaves
}
