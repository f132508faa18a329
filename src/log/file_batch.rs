//! `add` actions in columns: the one form in which a file list is held, judged and checkpointed.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Mutex};

use arrow::array::*;
use arrow::buffer::{BooleanBuffer, NullBuffer, OffsetBuffer};
use arrow::datatypes::{DataType as Arrow, Fields, Int32Type, Int64Type};

use crate::error::{Result, bail};
use crate::expr::conform::{CastMode, conform};
use crate::expr::ddl;
use crate::protocol::actions::{Add, EXACT_STATS_TAG};
use crate::protocol::deletion_vector::{DeletionVectorDescriptor, unique_id};
use crate::protocol::schema::{ColumnMappingMode, DataType};
use crate::protocol::stats_read::{ColumnStats, file_bounds};
use crate::protocol::string_map::StringMap;
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::{stats_json, text};
use crate::runtime::task;

pub const VECTOR_TYPE: &str = "struct<storageType:string, pathOrInlineDv:string, offset:int, sizeInBytes:int, cardinality:long>";

pub static ADD_TYPE: LazyLock<DataType> = LazyLock::new(|| {
    let spelled = format!(
        "struct<path:string, partitionValues:map<string,string>, size:long, modificationTime:long, dataChange:boolean, \
         stats:string, tags:map<string,string>, deletionVector:{VECTOR_TYPE}, baseRowId:long, \
         defaultRowCommitVersion:long, clusteringProvider:string>"
    );
    ddl::parse_type(&spelled).unwrap_or(DataType::Void)
});

const PATH: usize = 0;
const PARTITION_VALUES: usize = 1;
const SIZE: usize = 2;
const MODIFIED: usize = 3;
const DATA_CHANGE: usize = 4;
pub const STATS: usize = 5;
const TAGS: usize = 6;
const VECTOR: usize = 7;
const BASE_ROW_ID: usize = 8;
const ROW_VERSION: usize = 9;
const PROVIDER: usize = 10;

pub struct FileBatch {
    /// Of [`ADD_TYPE`], with no NULL rows.
    adds: StructArray,
    /// Parsed statistics, by physical column and type.
    bounds: Mutex<HashMap<String, ColumnStats>>,
}

impl FileBatch {
    /// Takes a checkpoint's `add` rows, whichever fields its writer gave them.
    pub fn from_checkpoint(adds: &ArrayRef, stats: Option<ArrayRef>) -> Result<Self> {
        let (fields, mut columns, _) =
            conform(adds, &ADD_TYPE, CastMode::Stored(ColumnMappingMode::None))?
                .as_struct()
                .clone()
                .into_parts();
        if columns[PATH].null_count() > 0 || columns[SIZE].null_count() > 0 {
            bail!(Corrupt, "an add action has no path or size");
        }
        if let Some(stats) = stats {
            columns[STATS] = stats;
        }
        Self::new(fields, columns)
    }

    fn new(fields: Fields, mut columns: Vec<ArrayRef>) -> Result<Self> {
        columns[DATA_CHANGE] = Arc::new(BooleanArray::new(
            BooleanBuffer::new_unset(columns[PATH].len()),
            None,
        ));
        Ok(Self {
            adds: StructArray::try_new(fields, columns, None)?,
            bounds: Mutex::default(),
        })
    }

    pub fn from_adds<'a>(adds: impl Iterator<Item = &'a Add> + Clone) -> Result<Self> {
        let Arrow::Struct(fields) = ADD_TYPE.to_arrow() else {
            bail!(InvalidInput, "an add action is a struct")
        };
        let texts = |get: fn(&Add) -> Option<&str>| {
            let bytes = adds.clone().filter_map(get).map(str::len).sum();
            let mut texts = StringBuilder::with_capacity(adds.size_hint().0, bytes);
            texts.extend(adds.clone().map(get));
            Arc::new(texts.finish()) as ArrayRef
        };
        let longs = |get: fn(&Add) -> Option<i64>| {
            Arc::new(adds.clone().map(get).collect::<Int64Array>()) as ArrayRef
        };
        let columns = vec![
            texts(|add| Some(&add.path)),
            maps(
                adds.clone().map(|add| Some(&add.partition_values)),
                fields[PARTITION_VALUES].data_type(),
            )?,
            longs(|add| Some(add.size)),
            longs(|add| Some(add.modification_time)),
            new_empty_array(&Arrow::Boolean),
            texts(|add| add.stats.as_deref()),
            maps(
                adds.clone()
                    .map(|add| Some(&add.tags).filter(|tags| !tags.is_empty())),
                fields[TAGS].data_type(),
            )?,
            vectors(
                adds.clone().map(|add| add.deletion_vector.as_deref()),
                fields[VECTOR].data_type(),
            )?,
            longs(|add| add.base_row_id),
            longs(|add| add.default_row_commit_version),
            texts(|add| add.clustering_provider.as_deref()),
        ];
        Self::new(fields, columns)
    }

    pub fn len(&self) -> usize {
        self.adds.len()
    }

    pub fn as_struct(&self) -> &StructArray {
        &self.adds
    }

    fn texts(&self, column: usize) -> &StringArray {
        self.adds.column(column).as_string()
    }

    fn long(&self, column: usize, row: usize) -> Option<i64> {
        value(self.adds.column(column).as_primitive::<Int64Type>(), row)
    }

    pub fn paths(&self) -> &StringArray {
        self.texts(PATH)
    }

    pub fn stats(&self) -> &StringArray {
        self.texts(STATS)
    }

    pub fn bytes(&self, row: usize) -> u64 {
        self.long(SIZE, row)
            .unwrap_or(0)
            .max(0)
            .unsigned_abs()
            .min(crate::protocol::actions::MAX_PLAUSIBLE_COUNT)
    }

    pub fn vector(&self, row: usize) -> Option<DeletionVectorDescriptor> {
        vector_at(self.adds.column(VECTOR).as_struct(), row)
    }

    pub fn vector_id(&self, row: usize) -> String {
        unique_id(self.vector(row).as_ref())
    }

    /// Rows that are not deleted, if the statistics say.
    pub fn live_rows(&self, row: usize) -> Option<u64> {
        let deleted = self
            .vector(row)
            .map_or(Some(0), |vector| vector.cardinality.try_into().ok())?;
        stats_json::num_records(value(self.stats(), row)?)?.checked_sub(deleted)
    }

    fn entries<'a>(&'a self, column: usize) -> impl Fn(usize) -> MapRow<'a> + Clone {
        let map = self.adds.column(column).as_map();
        let (keys, values) = (
            map.keys().as_string::<i32>(),
            map.values().as_string::<i32>(),
        );
        move |row| {
            let offsets = map.value_offsets();
            MapRow {
                keys,
                values,
                range: if map.is_valid(row) {
                    offsets[row] as usize..offsets[row + 1] as usize
                } else {
                    0..0
                },
            }
        }
    }

    pub fn add(&self, row: usize) -> Add {
        Add {
            path: self.paths().value(row).to_owned(),
            partition_values: self.entries(PARTITION_VALUES)(row).to_map(),
            size: self.long(SIZE, row).unwrap_or(0),
            modification_time: self.long(MODIFIED, row).unwrap_or(0),
            data_change: false,
            stats: value(self.stats(), row).map(str::to_owned),
            tags: self.entries(TAGS)(row).to_map(),
            deletion_vector: self.vector(row).map(Box::new),
            base_row_id: self.long(BASE_ROW_ID, row),
            default_row_commit_version: self.long(ROW_VERSION, row),
            clustering_provider: value(self.texts(PROVIDER), row).map(str::to_owned),
        }
    }

    /// The typed values of a partition column in the `live` files; NULL in the others, which may be of another schema.
    pub fn partition_values(
        &self,
        table: &TableConfiguration,
        column: usize,
        live: &BooleanBuffer,
    ) -> Result<ArrayRef> {
        let (field, entries) = (&table.fields[column], self.entries(PARTITION_VALUES));
        let name = field.physical_name(table.mapping);
        let texts: Vec<_> = (0..self.len())
            .map(|row| live.value(row).then(|| entries(row).get(name))?)
            .collect();
        text::parse_partition_values(texts.iter().copied(), &field.data_type)
    }

    pub fn bounds(&self, table: &TableConfiguration, column: &[usize]) -> ColumnStats {
        let (field, names) = (table.field(column), table.physical_path(column));
        let prefix = table.properties().string_prefix().unwrap_or(0);
        let parse = || {
            let raw: Vec<_> = self
                .stats()
                .iter()
                .map(|json| {
                    json.map(|it| stats_json::column(it, &names))
                        .unwrap_or_default()
                })
                .collect();
            let tags = self.entries(TAGS);
            let exact = BooleanBuffer::collect_bool(self.len(), |row| {
                tags(row).get(EXACT_STATS_TAG).is_some()
            });
            file_bounds(&raw, &exact, field, prefix)
        };
        task::lock(&self.bounds)
            .entry(format!("{names:?} {} {prefix}", field.data_type))
            .or_insert_with(parse)
            .clone()
    }
}

struct MapRow<'a> {
    keys: &'a StringArray,
    values: &'a StringArray,
    range: std::ops::Range<usize>,
}

impl<'a> MapRow<'a> {
    fn get(&self, key: &str) -> Option<&'a str> {
        let exact = self.range.clone().find(|&at| self.keys.value(at) == key);
        value(
            self.values,
            exact.or_else(|| {
                self.range
                    .clone()
                    .find(|&at| self.keys.value(at).eq_ignore_ascii_case(key))
            })?,
        )
    }

    fn to_map(&self) -> StringMap {
        self.range
            .clone()
            .map(|at| {
                (
                    self.keys.value(at).to_owned(),
                    value(self.values, at).map(str::to_owned),
                )
            })
            .collect()
    }
}

fn value<A: ArrayAccessor>(array: A, row: usize) -> Option<A::Item> {
    array.is_valid(row).then(|| array.value(row))
}

fn vector_at(vectors: &StructArray, row: usize) -> Option<DeletionVectorDescriptor> {
    let text = |at: usize| value(vectors.column(at).as_string::<i32>(), row).map(str::to_owned);
    let int = |at: usize| value(vectors.column(at).as_primitive::<Int32Type>(), row);
    vectors.is_valid(row).then_some(())?;
    Some(DeletionVectorDescriptor {
        // Some writers leave the struct present and its fields empty.
        storage_type: text(0).filter(|storage_type| !storage_type.is_empty())?,
        path_or_inline_dv: text(1).unwrap_or_default(),
        offset: int(2),
        size_in_bytes: int(3).unwrap_or(0),
        cardinality: value(vectors.column(4).as_primitive::<Int64Type>(), row).unwrap_or(0),
    })
}

fn vectors<'a>(
    all: impl Iterator<Item = Option<&'a DeletionVectorDescriptor>> + Clone,
    data_type: &Arrow,
) -> Result<ArrayRef> {
    let Arrow::Struct(fields) = data_type else {
        bail!(InvalidInput, "a deletion vector is a struct")
    };
    let columns: Vec<ArrayRef> = vec![
        Arc::new(
            all.clone()
                .map(|it| Some(&it?.storage_type))
                .collect::<StringArray>(),
        ),
        Arc::new(
            all.clone()
                .map(|it| Some(&it?.path_or_inline_dv))
                .collect::<StringArray>(),
        ),
        Arc::new(all.clone().map(|it| it?.offset).collect::<Int32Array>()),
        Arc::new(
            all.clone()
                .map(|it| Some(it?.size_in_bytes))
                .collect::<Int32Array>(),
        ),
        Arc::new(
            all.clone()
                .map(|it| Some(it?.cardinality))
                .collect::<Int64Array>(),
        ),
    ];
    Ok(Arc::new(StructArray::try_new(
        fields.clone(),
        columns,
        Some(all.map(|it| it.is_some()).collect()),
    )?))
}

fn maps<'a>(
    all: impl Iterator<Item = Option<&'a StringMap>> + Clone,
    data_type: &Arrow,
) -> Result<ArrayRef> {
    let Arrow::Map(entry, _) = data_type else {
        bail!(InvalidInput, "expected a map")
    };
    let Arrow::Struct(pair) = entry.data_type() else {
        bail!(InvalidInput, "expected map entries")
    };
    let (mut keys, mut values) = (StringBuilder::new(), StringBuilder::new());
    for (key, value) in all.clone().flatten().flat_map(StringMap::iter) {
        keys.append_value(key);
        values.append_option(value);
    }
    let entries = StructArray::try_new(
        pair.clone(),
        vec![Arc::new(keys.finish()), Arc::new(values.finish())],
        None,
    )?;
    let offsets = OffsetBuffer::from_lengths(
        all.clone()
            .map(|map| map.map_or(0, |map| map.iter().count())),
    );
    let nulls: NullBuffer = all.map(|map| map.is_some()).collect();
    Ok(Arc::new(MapArray::try_new(
        entry.clone(),
        offsets,
        entries,
        Some(nulls),
        false,
    )?))
}
