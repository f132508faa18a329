//! `add` actions in columns: the one form in which a file list is held, pruned and checkpointed.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, LazyLock, Mutex};

use arrow::array::{
    Array, ArrayAccessor, ArrayRef, AsArray, BooleanArray, Int32Array, Int64Array, MapArray,
    StringArray, StringBuilder, StructArray, new_empty_array,
};
use arrow::buffer::{BooleanBuffer, NullBuffer, OffsetBuffer};
use arrow::datatypes::{DataType as ArrowType, Fields, Int32Type, Int64Type};

use super::checksum::FileTotals;
use super::typed_stats::raw_column_stats;
use crate::error::{Result, bail};
use crate::expr::conform::{CastMode, conform};
use crate::expr::ddl;
use crate::protocol::actions::{Add, EXACT_STATS_TAG, clamp_count};
use crate::protocol::deletion_vector::{DeletionVectorDescriptor, unique_id};
use crate::protocol::schema::{ColumnMappingMode, DataType};
use crate::protocol::stats_read::{ColumnStats, parse_column_stats};
use crate::protocol::string_map::StringMap;
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::{stats_json, text};
use crate::runtime::task;

const MAX_BATCH_FILES: usize = 8192;
/// Far below the 2 GiB that one string array can hold.
const MAX_BATCH_BYTES: usize = 64 << 20;

/// The type of a deletion vector's descriptor in a checkpoint.
pub const DELETION_VECTOR_TYPE: &str = "struct<storageType:string, pathOrInlineDv:string, \
    offset:int, sizeInBytes:int, cardinality:long>";

// The positions of the fields of `DELETION_VECTOR_TYPE`.
const STORAGE_TYPE: usize = 0;
const PATH_OR_INLINE_DV: usize = 1;
const OFFSET: usize = 2;
const SIZE_IN_BYTES: usize = 3;
const CARDINALITY: usize = 4;

static ADD_TYPE: LazyLock<DataType> = LazyLock::new(|| {
    let type_text = format!(
        "struct<path:string, partitionValues:map<string,string>, size:long, \
         modificationTime:long, dataChange:boolean, stats:string, tags:map<string,string>, \
         deletionVector:{DELETION_VECTOR_TYPE}, baseRowId:long, defaultRowCommitVersion:long, \
         clusteringProvider:string>"
    );
    ddl::parse_type(&type_text).unwrap_or(DataType::Void)
});

// The positions of the fields of `ADD_TYPE`.
const PATH: usize = 0;
const PARTITION_VALUES: usize = 1;
const SIZE: usize = 2;
const MODIFICATION_TIME: usize = 3;
const DATA_CHANGE: usize = 4;
pub(super) const STATS: usize = 5;
const TAGS: usize = 6;
const DELETION_VECTOR: usize = 7;
const BASE_ROW_ID: usize = 8;
const DEFAULT_ROW_COMMIT_VERSION: usize = 9;
const CLUSTERING_PROVIDER: usize = 10;

/// Whether a reader of the file list needs statistics, which are most of a checkpoint's bytes.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum WithStats {
    Yes,
    /// They may be left unread, or may come all the same.
    No,
}

impl WithStats {
    pub fn if_needed(is_needed: bool) -> Self {
        if is_needed { Self::Yes } else { Self::No }
    }
}

/// A batch of `add` actions, a row each. They describe a state and not a change, so `dataChange` is
/// always false.
pub struct FileBatch {
    /// Of [`ADD_TYPE`], with no NULL rows.
    adds: StructArray,
    /// A column's statistics are parsed on first use. The key holds all that the parsing depends
    /// on.
    parsed_stats: Mutex<HashMap<String, ColumnStats>>,
}

impl FileBatch {
    /// Takes a checkpoint's `add` rows, whichever fields its writer gave them. `stats` replaces
    /// their own.
    pub fn from_checkpoint(adds: &ArrayRef, stats: Option<ArrayRef>) -> Result<Self> {
        let adds = conform(adds, &ADD_TYPE, CastMode::Stored(ColumnMappingMode::None))?;
        let (fields, mut columns, _) = adds.as_struct().clone().into_parts();
        if columns[PATH].null_count() > 0 || columns[SIZE].null_count() > 0 {
            bail!(Corrupt, "an add action has no path or size");
        }
        if let Some(stats) = stats {
            columns[STATS] = stats;
        }
        Self::new(fields, columns)
    }

    /// Copies actions into columns. See [`Self::max_len`] for how many.
    pub fn from_adds<'a>(adds: impl Iterator<Item = &'a Add> + Clone) -> Result<Self> {
        let ArrowType::Struct(fields) = ADD_TYPE.to_arrow() else {
            bail!(InvalidInput, "an add action is a struct")
        };
        let partition_values = adds.clone().map(|add| Some(&add.partition_values));
        let tags = adds
            .clone()
            .map(|add| (!add.tags.is_empty()).then_some(&add.tags));
        let deletion_vectors = adds.clone().map(|add| add.deletion_vector.as_deref());
        let columns = vec![
            string_column(adds.clone().map(|add| Some(add.path.as_str()))),
            map_column(partition_values, fields[PARTITION_VALUES].data_type())?,
            long_column(adds.clone().map(|add| Some(add.size))),
            long_column(adds.clone().map(|add| Some(add.modification_time))),
            // `new` fills in `dataChange`.
            new_empty_array(&ArrowType::Boolean),
            string_column(adds.clone().map(|add| add.stats.as_deref())),
            map_column(tags, fields[TAGS].data_type())?,
            deletion_vector_column(deletion_vectors, fields[DELETION_VECTOR].data_type())?,
            long_column(adds.clone().map(|add| add.base_row_id)),
            long_column(adds.clone().map(|add| add.default_row_commit_version)),
            string_column(adds.map(|add| add.clustering_provider.as_deref())),
        ];
        Self::new(fields, columns)
    }

    fn new(fields: Fields, mut columns: Vec<ArrayRef>) -> Result<Self> {
        let all_false = BooleanBuffer::new_unset(columns[PATH].len());
        columns[DATA_CHANGE] = Arc::new(BooleanArray::new(all_false, None));
        Ok(Self {
            adds: StructArray::try_new(fields, columns, None)?,
            parsed_stats: Mutex::default(),
        })
    }

    /// How many of `adds` to put in one batch, so that its size is bounded however long their
    /// statistics are.
    pub fn max_len<'a>(adds: impl Iterator<Item = &'a Add>) -> usize {
        let sizes = adds.map(|add| add.path.len() + add.stats.as_ref().map_or(0, String::len));
        let largest = sizes.max().unwrap_or(0).max(1);
        (MAX_BATCH_BYTES / largest).clamp(1, MAX_BATCH_FILES)
    }

    pub fn len(&self) -> usize {
        self.adds.len()
    }

    /// The actions in the form of a checkpoint's `add` column.
    pub fn as_struct(&self) -> &StructArray {
        &self.adds
    }

    fn strings(&self, field: usize) -> &StringArray {
        self.adds.column(field).as_string()
    }

    fn long(&self, field: usize, row: usize) -> Option<i64> {
        non_null(self.adds.column(field).as_primitive::<Int64Type>(), row)
    }

    fn maps(&self, field: usize) -> StringMapColumn<'_> {
        StringMapColumn::new(self.adds.column(field).as_map())
    }

    /// The paths as the log spells them: URI-encoded.
    pub fn paths(&self) -> &StringArray {
        self.strings(PATH)
    }

    /// Each file's statistics JSON.
    pub fn stats(&self) -> &StringArray {
        self.strings(STATS)
    }

    /// Each file's map of tags; NULL if it has none.
    pub fn tags(&self) -> &ArrayRef {
        self.adds.column(TAGS)
    }

    /// Each file's descriptor, of [`DELETION_VECTOR_TYPE`].
    pub fn deletion_vectors(&self) -> &StructArray {
        self.adds.column(DELETION_VECTOR).as_struct()
    }

    /// A file's size, as [`Add::bytes`] gives it.
    pub fn bytes(&self, row: usize) -> u64 {
        clamp_count(self.long(SIZE, row).unwrap_or(0))
    }

    /// The number and bytes of the `selected` files.
    pub fn totals(&self, selected: &BooleanBuffer) -> FileTotals {
        FileTotals::from_sizes(selected.set_indices().map(|row| self.bytes(row)))
    }

    fn deletion_vector(&self, row: usize) -> Option<DeletionVectorDescriptor> {
        let descriptors = self.deletion_vectors();
        if descriptors.is_null(row) {
            return None;
        }
        let string = |field: usize| non_null(descriptors.column(field).as_string::<i32>(), row);
        let int =
            |field: usize| non_null(descriptors.column(field).as_primitive::<Int32Type>(), row);
        let cardinalities = descriptors.column(CARDINALITY).as_primitive::<Int64Type>();
        // Some writers leave the struct present and its fields empty.
        let storage_type = string(STORAGE_TYPE).filter(|text| !text.is_empty())?;
        Some(DeletionVectorDescriptor {
            storage_type: storage_type.to_owned(),
            path_or_inline_dv: string(PATH_OR_INLINE_DV).unwrap_or_default().to_owned(),
            offset: int(OFFSET),
            size_in_bytes: int(SIZE_IN_BYTES).unwrap_or(0),
            cardinality: non_null(cardinalities, row).unwrap_or(0),
        })
    }

    /// The unique id of a file's deletion vector; empty if it has none.
    pub fn deletion_vector_id(&self, row: usize) -> String {
        unique_id(self.deletion_vector(row).as_ref())
    }

    /// A file's rows that are not deleted, if the statistics say.
    pub fn live_rows(&self, row: usize) -> Option<u64> {
        let deleted = match self.deletion_vector(row) {
            Some(descriptor) => u64::try_from(descriptor.cardinality).ok()?,
            None => 0,
        };
        let physical = stats_json::num_records(non_null(self.stats(), row)?)?;
        physical.checked_sub(deleted)
    }

    /// Copies one action out.
    pub fn add(&self, row: usize) -> Add {
        Add {
            path: self.paths().value(row).to_owned(),
            partition_values: self.maps(PARTITION_VALUES).to_map(row),
            size: self.long(SIZE, row).unwrap_or(0),
            modification_time: self.long(MODIFICATION_TIME, row).unwrap_or(0),
            data_change: false,
            stats: non_null(self.stats(), row).map(str::to_owned),
            tags: self.maps(TAGS).to_map(row),
            deletion_vector: self.deletion_vector(row).map(Box::new),
            base_row_id: self.long(BASE_ROW_ID, row),
            default_row_commit_version: self.long(DEFAULT_ROW_COMMIT_VERSION, row),
            clustering_provider: non_null(self.strings(CLUSTERING_PROVIDER), row)
                .map(str::to_owned),
        }
    }

    /// The typed values of a partition column in the `live` files; NULL in the others, which may be
    /// of another schema.
    pub fn partition_values(
        &self,
        config: &TableConfiguration,
        column: usize,
        live: &BooleanBuffer,
    ) -> Result<ArrayRef> {
        let field = &config.fields[column];
        let name = field.physical_name(config.mapping);
        let maps = self.maps(PARTITION_VALUES);
        let mut texts = vec![None; self.len()];
        for row in live.set_indices() {
            texts[row] = maps.get(row, name);
        }
        text::parse_partition_values(texts.iter().copied(), &field.data_type, config.time_zone)
    }

    /// A column's statistics in each file, as bounds that are safe to prune by.
    pub fn column_stats(&self, config: &TableConfiguration, column: &[usize]) -> ColumnStats {
        let field = config.field(column);
        let physical_path = config.physical_path(column);
        let string_prefix = config.properties().string_prefix_length().unwrap_or(0);
        let key = format!("{physical_path:?} {} {string_prefix}", field.data_type);
        let mut cache = task::lock(&self.parsed_stats);
        let stats = cache.entry(key).or_insert_with(|| {
            let raw = raw_column_stats(self.stats(), &physical_path);
            parse_column_stats(&raw, &self.has_exact_stats(), field, string_prefix)
        });
        stats.clone()
    }

    fn has_exact_stats(&self) -> BooleanBuffer {
        let tags = self.maps(TAGS);
        BooleanBuffer::collect_bool(self.len(), |row| tags.get(row, EXACT_STATS_TAG).is_some())
    }
}

/// A `map<string,string>` column, downcast once.
struct StringMapColumn<'a> {
    maps: &'a MapArray,
    keys: &'a StringArray,
    values: &'a StringArray,
}

impl<'a> StringMapColumn<'a> {
    fn new(maps: &'a MapArray) -> Self {
        Self {
            maps,
            keys: maps.keys().as_string(),
            values: maps.values().as_string(),
        }
    }

    /// The positions of one row's entries in `keys` and `values`.
    fn entries(&self, row: usize) -> Range<usize> {
        if self.maps.is_null(row) {
            return 0..0;
        }
        let offsets = self.maps.value_offsets();
        offsets[row] as usize..offsets[row + 1] as usize
    }

    /// As [`StringMap::get`]: an exact match of the key, or else one that ignores case.
    fn get(&self, row: usize, key: &str) -> Option<&'a str> {
        let exact = self
            .entries(row)
            .find(|&entry| self.keys.value(entry) == key);
        let entry = exact.or_else(|| {
            self.entries(row)
                .find(|&entry| self.keys.value(entry).eq_ignore_ascii_case(key))
        })?;
        non_null(self.values, entry)
    }

    fn to_map(&self, row: usize) -> StringMap {
        self.entries(row)
            .map(|entry| {
                let value = non_null(self.values, entry).map(str::to_owned);
                (self.keys.value(entry).to_owned(), value)
            })
            .collect()
    }
}

/// The value in a row, unless it is NULL.
pub(super) fn non_null<A: ArrayAccessor>(array: A, row: usize) -> Option<A::Item> {
    array.is_valid(row).then(|| array.value(row))
}

fn string_column<'a>(strings: impl Iterator<Item = Option<&'a str>> + Clone) -> ArrayRef {
    // Statistics are large, so the buffer is sized first and never regrown.
    let bytes = strings.clone().flatten().map(str::len).sum();
    let mut builder = StringBuilder::with_capacity(strings.size_hint().0, bytes);
    builder.extend(strings);
    Arc::new(builder.finish())
}

fn long_column(longs: impl Iterator<Item = Option<i64>>) -> ArrayRef {
    Arc::new(longs.collect::<Int64Array>())
}

fn deletion_vector_column<'a>(
    descriptors: impl Iterator<Item = Option<&'a DeletionVectorDescriptor>> + Clone,
    data_type: &ArrowType,
) -> Result<ArrayRef> {
    let ArrowType::Struct(fields) = data_type else {
        bail!(InvalidInput, "a deletion vector is a struct")
    };
    let storage_types: StringArray = descriptors
        .clone()
        .map(|descriptor| Some(&descriptor?.storage_type))
        .collect();
    let paths: StringArray = descriptors
        .clone()
        .map(|descriptor| Some(&descriptor?.path_or_inline_dv))
        .collect();
    let offsets: Int32Array = descriptors
        .clone()
        .map(|descriptor| descriptor?.offset)
        .collect();
    let sizes: Int32Array = descriptors
        .clone()
        .map(|descriptor| Some(descriptor?.size_in_bytes))
        .collect();
    let cardinalities: Int64Array = descriptors
        .clone()
        .map(|descriptor| Some(descriptor?.cardinality))
        .collect();
    let nulls: NullBuffer = descriptors.map(|descriptor| descriptor.is_some()).collect();
    let columns: Vec<ArrayRef> = vec![
        Arc::new(storage_types),
        Arc::new(paths),
        Arc::new(offsets),
        Arc::new(sizes),
        Arc::new(cardinalities),
    ];
    Ok(Arc::new(StructArray::try_new(
        fields.clone(),
        columns,
        Some(nulls),
    )?))
}

fn map_column<'a>(
    maps: impl Iterator<Item = Option<&'a StringMap>> + Clone,
    data_type: &ArrowType,
) -> Result<ArrayRef> {
    let ArrowType::Map(entry_field, is_sorted) = data_type else {
        bail!(InvalidInput, "expected a map")
    };
    let ArrowType::Struct(key_and_value) = entry_field.data_type() else {
        bail!(InvalidInput, "expected map entries")
    };
    let mut keys = StringBuilder::new();
    let mut values = StringBuilder::new();
    for (key, value) in maps.clone().flatten().flat_map(StringMap::iter) {
        keys.append_value(key);
        values.append_option(value);
    }
    let columns: Vec<ArrayRef> = vec![Arc::new(keys.finish()), Arc::new(values.finish())];
    let entries = StructArray::try_new(key_and_value.clone(), columns, None)?;
    let lengths = maps
        .clone()
        .map(|map| map.map_or(0, |map| map.iter().count()));
    let offsets = OffsetBuffer::from_lengths(lengths);
    let nulls: NullBuffer = maps.map(|map| map.is_some()).collect();
    let array = MapArray::try_new(
        entry_field.clone(),
        offsets,
        entries,
        Some(nulls),
        *is_sorted,
    )?;
    Ok(Arc::new(array))
}
