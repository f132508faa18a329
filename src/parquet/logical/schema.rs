//! Works out the Arrow type that each column of a Parquet file stands for.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use arrow::datatypes::{
    DataType as ArrowType, Field as ArrowField, FieldRef, Fields, IntervalUnit, Schema, TimeUnit,
};
use parquet::basic::{ConvertedType, LogicalType, Type as PhysicalType};
use parquet::file::metadata::{FileMetaData, ParquetMetaData};
use parquet::schema::types::{SchemaDescriptor, Type, TypePtr};

use super::hints::{footer_entry, geometry_columns, hinted_columns};
use crate::error::{OrInvalid, Result};
use crate::protocol::extensions::{self, inner_fields, with_extension, with_inner_fields};
use crate::protocol::pandas::PANDAS_KEY;
use crate::protocol::schema::DataType;

/// The length of an INT96 and of an INTERVAL.
pub const RAW_LEAF_BYTES: i32 = 12;

/// The footer with each INT96 and INTERVAL leaf as plain bytes, whose pages are encoded the same
/// way. `None` if there is no such leaf.
pub fn with_raw_leaves(footer: &ParquetMetaData) -> Result<Option<ParquetMetaData>> {
    let file = footer.file_metadata();
    let stored = file.schema_descr();
    let mut leaves = stored.columns().iter();
    if !leaves.any(|leaf| is_decoded_with_loss(leaf.self_type())) {
        return Ok(None);
    }
    let file = FileMetaData::new(
        file.version(),
        file.num_rows(),
        file.created_by().map(str::to_owned),
        file.key_value_metadata().cloned(),
        Arc::new(SchemaDescriptor::new(raw_type(&stored.root_schema_ptr())?)),
        None,
    );
    let row_groups = footer.row_groups().to_vec();
    Ok(Some(ParquetMetaData::new(file, row_groups)))
}

fn is_decoded_with_loss(leaf: &Type) -> bool {
    leaf.get_physical_type() == PhysicalType::INT96
        || leaf.get_basic_info().converted_type() == ConvertedType::INTERVAL
}

fn raw_type(stored: &TypePtr) -> Result<TypePtr> {
    let raw = match &**stored {
        Type::GroupType { basic_info, fields } => Type::GroupType {
            basic_info: basic_info.clone(),
            fields: fields.iter().map(raw_type).collect::<Result<_>>()?,
        },
        leaf if is_decoded_with_loss(leaf) => {
            Type::primitive_type_builder(leaf.name(), PhysicalType::FIXED_LEN_BYTE_ARRAY)
                .with_repetition(leaf.get_basic_info().repetition())
                .with_length(RAW_LEAF_BYTES)
                .build()
                .or_invalid()?
        }
        _ => return Ok(stored.clone()),
    };
    Ok(Arc::new(raw))
}

/// The columns that `decoded` stand for, which are those of the file [`with_raw_leaves`].
pub fn logical_schema(footer: &ParquetMetaData, decoded: &Fields) -> Schema {
    let mut leaves = VecDeque::new();
    collect_leaves(footer.file_metadata().schema(), &mut leaves);
    let hints = hinted_columns(footer);
    let geometries = geometry_columns(footer);
    let mut fields = Vec::with_capacity(decoded.len());
    for (position, field) in decoded.iter().enumerate() {
        let hint = hint_named(&hints, position, field.name());
        let mut field = logical_field(field, hint, &mut leaves);
        if geometries.contains(field.name()) && field.extension_type_name().is_none() {
            field = with_extension(field, extensions::GEOMETRY);
        }
        fields.push(field);
    }
    let mut metadata = HashMap::new();
    if let Some(frame) = footer_entry(footer, PANDAS_KEY) {
        metadata.insert(PANDAS_KEY.to_owned(), frame.to_owned());
    }
    Schema::new_with_metadata(fields, metadata)
}

struct StoredLeaf<'a> {
    stored: &'a Type,
    /// Whether its own group is annotated as a variant.
    is_variant_part: bool,
}

/// In the order of the decoded leaves. Lists have several layouts, so the two trees differ above.
fn collect_leaves<'a>(group: &'a Type, leaves: &mut VecDeque<StoredLeaf<'a>>) {
    let annotation = group.get_basic_info().logical_type_ref();
    for child in group.get_fields() {
        if child.is_group() {
            collect_leaves(child, leaves);
        } else {
            leaves.push_back(StoredLeaf {
                stored: child,
                is_variant_part: matches!(annotation, Some(LogicalType::Variant(_))),
            });
        }
    }
}

fn hint_named<'a>(hints: &'a [FieldRef], position: usize, name: &str) -> Option<&'a FieldRef> {
    let likely = hints.get(position).into_iter();
    likely.chain(hints).find(|hint| hint.name() == name)
}

/// Takes one of `leaves` for each of the field's own.
fn logical_field(
    decoded: &ArrowField,
    hint: Option<&FieldRef>,
    leaves: &mut VecDeque<StoredLeaf<'_>>,
) -> ArrowField {
    let mut field = ArrowField::new(
        decoded.name(),
        decoded.data_type().clone(),
        decoded.is_nullable(),
    );
    for key in [extensions::NAME_KEY, extensions::METADATA_KEY] {
        if let Some(value) = hint.and_then(|hint| hint.metadata().get(key)) {
            field.metadata_mut().insert(key.into(), value.clone());
        }
    }
    if !field.data_type().is_nested() {
        return match leaves.pop_front() {
            Some(leaf) => logical_leaf(field, leaf.stored, hint),
            None => field,
        };
    }

    let is_struct = matches!(decoded.data_type(), ArrowType::Struct(_));
    let hints = hint.map_or(&[][..], |hint| inner_fields(hint.data_type()));
    let mut children = Vec::new();
    for (position, child) in inner_fields(decoded.data_type()).iter().enumerate() {
        let is_leaf = is_struct && !child.data_type().is_nested();
        if is_leaf && leaves.front().is_some_and(|leaf| leaf.is_variant_part) {
            field = with_extension(field, extensions::VARIANT);
        }
        if is_leaf && position == 0 && is_union_tag(child) {
            field = with_extension(field, extensions::TAGGED_UNION);
        }
        let hint = if is_struct {
            hint_named(hints, position, child.name())
        } else {
            hints.get(position)
        };
        children.push(Arc::new(logical_field(child, hint, leaves)));
    }
    field.with_data_type(with_inner_fields(decoded.data_type(), children))
}

fn is_union_tag(field: &ArrowField) -> bool {
    field.name().is_empty() && *field.data_type() == ArrowType::UInt8
}

fn logical_leaf(field: ArrowField, stored: &Type, hint: Option<&FieldRef>) -> ArrowField {
    use ArrowType::{Date64, Duration, Int32, Int64, Interval, Time32, Time64, Timestamp};
    let hinted = match hint.map(|hint| hint.data_type()) {
        Some(ArrowType::Dictionary(_, values)) => values,
        Some(other) => other,
        None => &ArrowType::Null,
    };
    let info = stored.get_basic_info();
    match info.logical_type_ref() {
        Some(LogicalType::Uuid) => return with_extension(field, extensions::UUID),
        Some(LogicalType::Geometry(_) | LogicalType::Geography(_)) => {
            return with_extension(field, extensions::GEOMETRY);
        }
        _ => {}
    }
    let is_interval = info.converted_type() == ConvertedType::INTERVAL;
    let is_enum = info.converted_type() == ConvertedType::ENUM;
    let data_type = match (field.data_type(), hinted) {
        _ if stored.get_physical_type() == PhysicalType::INT96 => DataType::Timestamp.to_arrow(),
        (_, Interval(IntervalUnit::DayTime)) if is_interval => hinted.clone(),
        _ if is_interval => Interval(IntervalUnit::MonthDayNano),
        _ if is_enum => ArrowType::Utf8,
        (Int64, Duration(_) | Timestamp(..) | Date64 | Time64(_))
        | (Int32, Time32(_) | Interval(IntervalUnit::YearMonth)) => hinted.clone(),
        // fastparquet stores a duration as a time of day.
        (Time64(TimeUnit::Microsecond), Duration(_)) => Duration(TimeUnit::Microsecond),
        _ => return field,
    };
    field.with_data_type(data_type)
}
