//! Arrow's extension types, which give a stored type another meaning, and walks over Arrow types.
//!
//! Parquet's annotations that Arrow has no type for are expressed as extension types too.

use arrow::datatypes::{DataType as ArrowType, Field as ArrowField, FieldRef, Fields};

use crate::error::{Warning, warning};

pub const NAME_KEY: &str = "ARROW:extension:name";
pub const METADATA_KEY: &str = "ARROW:extension:metadata";

pub const VARIANT: &str = "arrow.parquet.variant";
pub const UUID: &str = "arrow.uuid";
pub const BOOL8: &str = "arrow.bool8";
pub const GEOMETRY: &str = "geoarrow.wkb";
pub const PERIOD: &str = "pandas.period";
/// Polars' 128-bit integers, as 16 little-endian bytes. These names are never stored.
pub const INT128: &str = "alluvium.int128";
pub const UINT128: &str = "alluvium.uint128";
/// DuckDB's union in Parquet: a struct of an unnamed tag and the members.
pub const TAGGED_UNION: &str = "alluvium.tagged_union";
const JSON: &str = "arrow.json";

/// The extension types that are translated or refused, or whose stored values say everything.
const UNDERSTOOD: [&str; 8] = [
    VARIANT,
    UUID,
    BOOL8,
    PERIOD,
    INT128,
    UINT128,
    TAGGED_UNION,
    JSON,
];

pub fn with_extension(mut field: ArrowField, name: &str) -> ArrowField {
    field.metadata_mut().insert(NAME_KEY.into(), name.into());
    field
}

/// A struct's fields, a list's element, or a map's key and value. Encodings are looked through.
pub fn inner_fields(data_type: &ArrowType) -> &[FieldRef] {
    match data_type {
        ArrowType::Struct(fields) => fields,
        ArrowType::List(item)
        | ArrowType::LargeList(item)
        | ArrowType::ListView(item)
        | ArrowType::LargeListView(item)
        | ArrowType::FixedSizeList(item, _) => std::slice::from_ref(item),
        ArrowType::Map(entries, _) => inner_fields(entries.data_type()),
        ArrowType::Dictionary(_, values) => inner_fields(values),
        ArrowType::RunEndEncoded(_, values) => inner_fields(values.data_type()),
        _ => &[],
    }
}

/// A struct, list or map with other [`inner_fields`]. Any other type is returned as it is.
pub fn with_inner_fields(data_type: &ArrowType, inner: Vec<FieldRef>) -> ArrowType {
    match (data_type, inner.first()) {
        (ArrowType::Struct(_), _) => ArrowType::Struct(inner.into()),
        (ArrowType::List(_), Some(item)) => ArrowType::List(item.clone()),
        (ArrowType::Map(entries, is_sorted), _) => {
            let entries = ArrowField::new_struct(entries.name(), inner, false);
            ArrowType::Map(entries.into(), *is_sorted)
        }
        _ => data_type.clone(),
    }
}

/// A field and all those inside it, parents first. A variant's parts are left out.
pub fn nested_fields(field: &ArrowField) -> Vec<&ArrowField> {
    let mut found = vec![field];
    let mut next = 0;
    while let Some(&parent) = found.get(next) {
        if parent.extension_type_name() != Some(VARIANT) {
            found.extend(inner_fields(parent.data_type()).iter().map(AsRef::as_ref));
        }
        next += 1;
    }
    found
}

/// A warning for each column that has an extension type of which only the stored values are kept.
pub fn extension_warnings(columns: &Fields) -> Vec<Warning> {
    let mut warnings = Vec::new();
    for column in columns {
        let lost = nested_fields(column)
            .into_iter()
            .filter_map(ArrowField::extension_type_name)
            .find(|name| !UNDERSTOOD.contains(name));
        if let Some(name) = lost {
            warnings.push(warning!(
                InputGuess,
                "column `{}` has the extension type {name}, which Delta lacks; its stored values \
                 are kept, without the type and its settings",
                column.name()
            ));
        }
    }
    warnings
}
