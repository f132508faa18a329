//! `stats_parsed`, the struct in which a checkpoint may hold statistics, to and from their JSON.

use std::sync::Arc;

use arrow::array::*;
use arrow::datatypes::{Field as ArrowField, Int64Type};

use crate::batch::rows::struct_field;
use crate::error::Result;
use crate::expr::conform::{CastMode, conform};
use crate::protocol::arrow_types::delta_type;
use crate::protocol::schema::{ColumnMappingMode, ColumnPath, DataType};
use crate::protocol::stats_json::{self, RawStats};
use crate::protocol::stats_write::{WrittenColumnStats, bound_json, stats_json};
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::text;

const SECTIONS: [&str; 3] = ["minValues", "maxValues", "nullCount"];

fn child(parent: &dyn Array, name: &str) -> Option<ArrayRef> {
    struct_field(parent, parent.as_struct_opt()?.fields().find(name)?.0).ok()
}

/// The leaves below `array`, in standard types.
fn leaves(array: ArrayRef, path: Vec<String>) -> Vec<(Vec<String>, ArrayRef)> {
    let Some(parent) = array.as_struct_opt() else {
        let standard = delta_type(array.data_type())
            .and_then(|to| conform(&array, &to, CastMode::Stored(ColumnMappingMode::None)));
        return standard.map(|array| (path, array)).into_iter().collect();
    };
    let below = |name: &str| {
        Some(leaves(
            child(parent, name)?,
            [path.as_slice(), &[name.to_owned()]].concat(),
        ))
    };
    parent
        .column_names()
        .into_iter()
        .filter_map(below)
        .flatten()
        .collect()
}

/// The statistics JSON of each of a checkpoint's `adds`; `None` where their `stats` column needs no help.
pub fn to_json(adds: &ArrayRef) -> Result<Option<ArrayRef>> {
    let written = child(adds, "stats")
        .map(|json| {
            conform(
                &json,
                &DataType::String,
                CastMode::Stored(ColumnMappingMode::None),
            )
        })
        .transpose()?;
    let Some(parsed) = child(adds, "stats_parsed")
        .filter(|_| written.as_ref().is_none_or(|json| json.null_count() > 0))
    else {
        return Ok(None);
    };
    let mut columns: Vec<(Vec<String>, [Option<ArrayRef>; 3])> = Vec::new();
    for (section, name) in SECTIONS.iter().enumerate() {
        for (path, array) in child(&parsed, name)
            .map(|values| leaves(values, Vec::new()))
            .unwrap_or_default()
        {
            let at = columns
                .iter()
                .position(|(known, _)| *known == path)
                .unwrap_or_else(|| {
                    columns.push((path, Default::default()));
                    columns.len() - 1
                });
            columns[at].1[section] = Some(array);
        }
    }
    columns.retain(|(path, _)| !path.is_empty());
    columns.sort_by(|a, b| a.0.cmp(&b.0));
    let (rows, tight) = (child(&parsed, "numRecords"), child(&parsed, "tightBounds"));
    let count = |array: &Option<ArrayRef>, row: usize| {
        let counts = array.as_ref()?.as_primitive_opt::<Int64Type>()?;
        u64::try_from(counts.is_valid(row).then(|| counts.value(row))?).ok()
    };
    let json = |row: usize| match written.as_ref().filter(|json| json.is_valid(row)) {
        Some(json) => Some(json.as_string::<i32>().value(row).to_owned()),
        None => parsed.is_valid(row).then(|| {
            let bound = |array: &Option<ArrayRef>, upper: bool| {
                bound_json(array.as_ref()?, row, upper, usize::MAX)
            };
            let stats = columns
                .iter()
                .map(|(path, [min, max, nulls])| WrittenColumnStats {
                    path: path.iter().map(String::as_str).collect(),
                    min: bound(min, false),
                    max: bound(max, true),
                    nulls: count(nulls, row),
                });
            let tight = tight
                .as_ref()
                .and_then(|it| it.as_boolean_opt())
                .filter(|it| it.is_valid(row))
                .map(|it| it.value(row));
            stats_json(count(&rows, row), &stats.collect::<Vec<_>>(), tight)
        }),
    };
    Ok(Some(Arc::new(
        (0..adds.len()).map(json).collect::<StringArray>(),
    )))
}

pub fn named_struct(
    members: Vec<(String, ArrayRef)>,
    nulls: Option<arrow::buffer::NullBuffer>,
) -> Result<ArrayRef> {
    let fields = members
        .iter()
        .map(|(name, array)| ArrowField::new(name, array.data_type().clone(), true))
        .collect();
    Ok(Arc::new(StructArray::try_new(
        fields,
        members.into_iter().map(|(_, array)| array).collect(),
        nulls,
    )?))
}

/// Nests leaves, of which those of one struct are next to each other.
fn nest(leaves: &[(Vec<&str>, ArrayRef)], depth: usize) -> Result<ArrayRef> {
    let member = |group: &[(Vec<&str>, ArrayRef)]| {
        let (path, array) = &group[0];
        Ok((
            path[depth].to_owned(),
            if path.len() == depth + 1 {
                array.clone()
            } else {
                nest(group, depth + 1)?
            },
        ))
    };
    named_struct(
        leaves
            .chunk_by(|a, b| a.0[depth] == b.0[depth])
            .map(member)
            .collect::<Result<_>>()?,
        None,
    )
}

/// `stats_parsed` for these statistics.
pub fn from_json(
    json: &StringArray,
    table: &TableConfiguration,
    columns: &[ColumnPath],
) -> Result<ArrayRef> {
    let mut sections: [Vec<(Vec<&str>, ArrayRef)>; 3] = Default::default();
    for column in columns {
        let (names, data_type) = (table.physical_path(column), &table.field(column).data_type);
        let raw: Vec<RawStats<'_>> = json
            .iter()
            .map(|it| {
                it.map(|it| stats_json::column(it, &names))
                    .unwrap_or_default()
            })
            .collect();
        if data_type.has_bounds() {
            sections[0].push((
                names.clone(),
                text::parse_or_null(raw.iter().map(|it| stats_json::unquote(it.min?)), data_type),
            ));
            sections[1].push((
                names.clone(),
                text::parse_or_null(raw.iter().map(|it| stats_json::unquote(it.max?)), data_type),
            ));
        }
        sections[2].push((
            names,
            Arc::new(
                raw.iter()
                    .map(|it| i64::try_from(it.nulls?).ok())
                    .collect::<Int64Array>(),
            ),
        ));
    }
    let member = |name: &str, data_type: DataType| {
        (
            name.to_owned(),
            text::parse_or_null(
                json.iter().map(|it| stats_json::member(it?, name)),
                &data_type,
            ),
        )
    };
    let mut members = vec![member("numRecords", DataType::Long)];
    for (name, leaves) in SECTIONS
        .iter()
        .zip(&sections)
        .filter(|(_, leaves)| !leaves.is_empty())
    {
        members.push(((*name).to_owned(), nest(leaves, 0)?));
    }
    members.push(member("tightBounds", DataType::Boolean));
    named_struct(members, json.nulls().cloned())
}
