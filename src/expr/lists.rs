//! Takes Arrow's lists and maps apart and builds them, within what 32-bit offsets can address.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, ListArray, MapArray, StringArray, StructArray, new_empty_array,
};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::compute::interleave;
use arrow::datatypes::DataType as ArrowType;

use super::compare::{comparator, normalize_floats};
use crate::batch::rows::validity;
use crate::error::{Result, bail};
use crate::protocol::schema::DataType;
use crate::protocol::text::describe_value;

/// Which of several arrays, and which row of it.
pub type Pick = (usize, usize);

/// How the items of lists or maps are divided among the rows.
#[derive(Clone)]
pub struct ListShape {
    offsets: OffsetBuffer<i32>,
    nulls: Option<NullBuffer>,
}

/// The elements of lists, or the entries of maps as structs.
pub struct Items {
    pub shape: ListShape,
    pub values: ArrayRef,
}

impl ListShape {
    /// `None` stands for a NULL row.
    pub fn from_lengths(lengths: &[Option<usize>]) -> Result<Self> {
        let counts = || lengths.iter().map(|length| length.unwrap_or(0));
        check_size(counts().fold(0, usize::saturating_add))?;
        Ok(Self {
            offsets: OffsetBuffer::from_lengths(counts()),
            nulls: Some(lengths.iter().map(Option::is_some).collect()),
        })
    }

    /// The positions of a row's items. `None` if the row is NULL.
    pub fn range(&self, row: usize) -> Option<Range<usize>> {
        let is_valid = self.nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
        is_valid.then(|| self.offsets[row] as usize..self.offsets[row + 1] as usize)
    }

    pub fn ranges(&self) -> impl Iterator<Item = Option<Range<usize>>> {
        (0..self.offsets.len() - 1).map(|row| self.range(row))
    }

    /// Lists of these elements, or maps of these entries, whose keys are not checked.
    pub fn fill(self, data_type: &DataType, values: ArrayRef) -> Result<ArrayRef> {
        match data_type.to_arrow() {
            ArrowType::List(item) => {
                let lists = ListArray::try_new(item, self.offsets, values, self.nulls)?;
                Ok(Arc::new(lists))
            }
            _ => self.fill_map(data_type, values.as_struct().columns().to_vec()),
        }
    }

    /// Maps of `columns`, which are the keys and the values. The keys are not checked.
    pub fn fill_map(self, data_type: &DataType, columns: Vec<ArrayRef>) -> Result<ArrayRef> {
        if let ArrowType::Map(entry, is_sorted) = data_type.to_arrow()
            && let ArrowType::Struct(fields) = entry.data_type()
        {
            let entries = StructArray::try_new(fields.clone(), columns, None)?;
            let maps = MapArray::try_new(entry, self.offsets, entries, self.nulls, is_sorted)?;
            return Ok(Arc::new(maps));
        }
        bail!(Internal, "{data_type} is not a map")
    }

    /// Like [`Self::fill_map`], but a key that is NULL or repeated is an error.
    pub fn fill_new_map(self, data_type: &DataType, columns: Vec<ArrayRef>) -> Result<ArrayRef> {
        let keys = normalize_floats(&columns[0]);
        if keys.logical_null_count() > 0 {
            bail!(InvalidInput, "a map's key cannot be NULL");
        }
        if !keys.is_empty() {
            let order = comparator(&keys, &keys)?;
            for range in self.ranges().flatten() {
                let mut sorted: Vec<_> = range.collect();
                sorted.sort_unstable_by(|a, b| order(*a, *b));
                let mut pairs = sorted.windows(2);
                if let Some(pair) = pairs.find(|pair| order(pair[0], pair[1]).is_eq()) {
                    let key = describe_value(&keys, pair[0]);
                    bail!(InvalidInput, "a map cannot have the key {key} twice");
                }
            }
        }
        self.fill_map(data_type, columns)
    }
}

impl Items {
    /// The items of a list or map array. `values` may also hold some that belong to no row.
    pub fn of(array: &ArrayRef) -> Self {
        let (offsets, values): (_, ArrayRef) = match array.as_map_opt() {
            Some(maps) => (maps.offsets(), Arc::new(maps.entries().clone())),
            None => {
                let lists = array.as_list::<i32>();
                (lists.offsets(), lists.values().clone())
            }
        };
        let shape = ListShape {
            offsets: offsets.clone(),
            nulls: array.nulls().cloned(),
        };
        Self { shape, values }
    }

    /// Only the items of the rows that are not NULL, so that no other can cause an error.
    pub fn compact(array: &ArrayRef) -> Result<Self> {
        let all = Self::of(array);
        let used: usize = all.shape.ranges().flatten().map(|range| range.len()).sum();
        if used == all.values.len() {
            return Ok(all);
        }
        let rows = all.shape.ranges().map(|range| Ok(range.map(from_first)));
        Self::gather(&[&all.values], rows)
    }

    /// For each of `rows`, the items of `sources` that it picks. `None` stands for a NULL row.
    pub fn gather<P: IntoIterator<Item = Pick>>(
        sources: &[&ArrayRef],
        rows: impl Iterator<Item = Result<Option<P>>>,
    ) -> Result<Self> {
        let mut picks = Vec::new();
        let mut lengths = Vec::new();
        for row in rows {
            let start = picks.len();
            lengths.push(row?.map(|row_picks| {
                picks.extend(row_picks);
                picks.len() - start
            }));
        }
        Ok(Self {
            shape: ListShape::from_lengths(&lengths)?,
            values: pick(sources, &picks)?,
        })
    }

    /// Only the items at the positions that are `kept`.
    pub fn retain(&self, kept: impl Fn(usize) -> bool) -> Result<Self> {
        let keep = |range: Range<usize>| from_first(range.filter(|item| kept(*item)));
        let rows = self.shape.ranges().map(|range| Ok(range.map(keep)));
        Self::gather(&[&self.values], rows)
    }

    pub fn into_array(self, data_type: &DataType) -> Result<ArrayRef> {
        self.shape.fill(data_type, self.values)
    }
}

/// Picks these rows of the first source.
pub fn from_first(rows: impl IntoIterator<Item = usize>) -> impl Iterator<Item = Pick> {
    rows.into_iter().map(|row| (0, row))
}

/// The picked rows of `sources`, which have one type.
pub fn pick(sources: &[&ArrayRef], picks: &[Pick]) -> Result<ArrayRef> {
    let data_type = sources[0].data_type();
    if picks.is_empty() {
        return Ok(new_empty_array(data_type));
    }
    if !data_type.is_primitive() {
        let sizes = picks
            .iter()
            .map(|&(source, row)| size_of_rows(sources[source], row..row + 1));
        check_size(sizes.fold(0, usize::saturating_add))?;
    }
    let sources: Vec<&dyn Array> = sources.iter().map(|source| source.as_ref()).collect();
    Ok(interleave(&sources, picks)?)
}

/// About the bytes of some rows, and no less than any offset that they need.
pub fn size_of_rows(array: &dyn Array, rows: Range<usize>) -> usize {
    let span = |offsets: &[i32]| offsets[rows.start] as usize..offsets[rows.end] as usize;
    let inner = match array.data_type() {
        ArrowType::Utf8 => span(array.as_string::<i32>().value_offsets()).len(),
        ArrowType::Binary => span(array.as_binary::<i32>().value_offsets()).len(),
        ArrowType::List(_) => {
            let lists = array.as_list::<i32>();
            size_of_rows(lists.values(), span(lists.value_offsets()))
        }
        ArrowType::Map(..) => {
            let maps = array.as_map();
            size_of_rows(maps.entries(), span(maps.value_offsets()))
        }
        ArrowType::Struct(_) => {
            let fields = array.as_struct().columns().iter();
            fields.map(|field| size_of_rows(field, rows.clone())).sum()
        }
        _ => 0,
    };
    inner + rows.len() * array.data_type().primitive_width().unwrap_or(1)
}

/// Fails for a size that 32-bit offsets cannot address.
pub fn check_size(bytes: usize) -> Result<()> {
    if i32::try_from(bytes).is_err() {
        bail!(
            InvalidInput,
            "the values for one batch of rows would take more than 2 GiB"
        );
    }
    Ok(())
}

pub fn string_array<T: AsRef<str>>(texts: &[Option<T>]) -> Result<ArrayRef> {
    check_size(texts.iter().flatten().map(|text| text.as_ref().len()).sum())?;
    let texts = texts.iter().map(|text| text.as_ref().map(AsRef::as_ref));
    Ok(Arc::new(texts.collect::<StringArray>()))
}

/// Structs of `columns`, with one row for each of `is_valid`.
pub fn struct_array(
    data_type: &DataType,
    columns: Vec<ArrayRef>,
    is_valid: impl Iterator<Item = bool>,
) -> Result<ArrayRef> {
    let ArrowType::Struct(fields) = data_type.to_arrow() else {
        bail!(Internal, "{data_type} is not a struct");
    };
    let nulls: NullBuffer = is_valid.collect();
    let len = nulls.len();
    let structs = StructArray::try_new_with_length(fields, columns, Some(nulls), len)?;
    Ok(Arc::new(structs))
}

/// For each row of `array` that is not NULL, the text that `write` gives.
pub fn texts_of_rows(array: &ArrayRef, write: impl Fn(usize) -> String) -> Vec<Option<String>> {
    let is_valid = validity(array);
    let text = |row| is_valid.value(row).then(|| write(row));
    (0..array.len()).map(text).collect()
}
