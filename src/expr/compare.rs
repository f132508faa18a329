//! Comparison in Spark's order: NaN equals itself and sorts last, and -0.0 equals 0.0.

use std::cmp::Ordering;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, DynComparator, Scalar, make_array, make_comparator,
};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::kernels::cmp;
use arrow::compute::{SortOptions, filter, sort};
use arrow::datatypes::{DataType, Float32Type, Float64Type};

use crate::batch::rows::{is_true, repeat, validity};
use crate::error::Result;

/// Up to this many values, an IN list is tested one vectorised equality at a time, and not by
/// binary search.
const MAX_LINEAR_SEARCH_VALUES: usize = 8;

/// A comparison operator.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(feature = "datafusion", derive(serde::Serialize, serde::Deserialize))]
pub enum Comparison {
    Eq,
    NotEq,
    Lt,
    LtEq,
    Gt,
    GtEq,
    /// `<=>`, under which NULL equals NULL and the result is never NULL.
    NullSafeEq,
}

impl Comparison {
    pub fn symbol(self) -> &'static str {
        match self {
            Self::Eq => "=",
            Self::NotEq => "!=",
            Self::Lt => "<",
            Self::LtEq => "<=",
            Self::Gt => ">",
            Self::GtEq => ">=",
            Self::NullSafeEq => "<=>",
        }
    }

    /// The same test with its sides swapped.
    pub fn flipped(self) -> Self {
        match self {
            Self::Lt => Self::Gt,
            Self::LtEq => Self::GtEq,
            Self::Gt => Self::Lt,
            Self::GtEq => Self::LtEq,
            symmetric => symmetric,
        }
    }

    /// Whether the comparison holds for a left side that orders so against the right.
    pub fn accepts(self, order: Ordering) -> bool {
        match self {
            Self::Eq | Self::NullSafeEq => order.is_eq(),
            Self::NotEq => order.is_ne(),
            Self::Lt => order.is_lt(),
            Self::LtEq => order.is_le(),
            Self::Gt => order.is_gt(),
            Self::GtEq => order.is_ge(),
        }
    }
}

/// Gives floats one zero and one NaN, so that their bits order and hash as Spark compares them.
///
/// Adding 0.0 turns -0.0 into 0.0, and changes no other number.
pub fn normalize_floats(array: &ArrayRef) -> ArrayRef {
    match array.data_type() {
        DataType::Float32 => {
            let floats = array.as_primitive::<Float32Type>();
            Arc::new(
                floats.unary::<_, Float32Type>(|x| if x.is_nan() { f32::NAN } else { x + 0.0 }),
            )
        }
        DataType::Float64 => {
            let floats = array.as_primitive::<Float64Type>();
            Arc::new(
                floats.unary::<_, Float64Type>(|x| if x.is_nan() { f64::NAN } else { x + 0.0 }),
            )
        }
        DataType::Struct(_) | DataType::List(_) => {
            let data = array.to_data();
            let children = data
                .child_data()
                .iter()
                .map(|child| normalize_floats(&make_array(child.clone())).to_data())
                .collect();
            data.into_builder()
                .child_data(children)
                .build()
                .map_or_else(|_| array.clone(), make_array)
        }
        _ => array.clone(),
    }
}

/// The rows that hold NaN. There are none in an array that is not of floats.
pub fn is_nan(array: &dyn Array) -> BooleanBuffer {
    let nan = match array.data_type() {
        DataType::Float32 => {
            BooleanArray::from_unary(array.as_primitive::<Float32Type>(), f32::is_nan)
        }
        DataType::Float64 => {
            BooleanArray::from_unary(array.as_primitive::<Float64Type>(), f64::is_nan)
        }
        _ => return BooleanBuffer::new_unset(array.len()),
    };
    is_true(&nan)
}

/// Orders a row of `left` against a row of `right`, NULL first. The floats of both must be
/// normalised.
pub fn comparator(left: &dyn Array, right: &dyn Array) -> Result<DynComparator> {
    Ok(make_comparator(left, right, SortOptions::default())?)
}

/// Compares two arrays of one type. A `right` of one row stands for every row.
pub fn compare(comparison: Comparison, left: &ArrayRef, right: &ArrayRef) -> Result<BooleanArray> {
    let left = normalize_floats(left);
    let right = normalize_floats(right);
    if left.data_type().is_nested() {
        return compare_nested(comparison, &left, right);
    }
    let kernel = match comparison {
        Comparison::Eq => cmp::eq,
        Comparison::NotEq => cmp::neq,
        Comparison::Lt => cmp::lt,
        Comparison::LtEq => cmp::lt_eq,
        Comparison::Gt => cmp::gt,
        Comparison::GtEq => cmp::gt_eq,
        Comparison::NullSafeEq => cmp::not_distinct,
    };
    Ok(if right.len() == 1 {
        kernel(&left, &Scalar::new(right))?
    } else {
        kernel(&left, &right)?
    })
}

/// Arrow's comparison kernels do not take structs or lists.
fn compare_nested(
    comparison: Comparison,
    left: &ArrayRef,
    right: ArrayRef,
) -> Result<BooleanArray> {
    let right = if right.len() == 1 {
        repeat(&right, left.len())?
    } else {
        right
    };
    let order = comparator(left, &right)?;
    let values = BooleanBuffer::collect_bool(left.len(), |row| comparison.accepts(order(row, row)));
    let nulls = match comparison {
        Comparison::NullSafeEq => None,
        _ => NullBuffer::union(left.nulls(), right.nulls()),
    };
    Ok(BooleanArray::new(values, nulls))
}

/// The constants of an IN list.
#[derive(Debug)]
pub struct ValueSet {
    /// Sorted, distinct and not NULL, with normalised floats.
    pub values: ArrayRef,
    pub has_null: bool,
}

impl PartialEq for ValueSet {
    fn eq(&self, other: &Self) -> bool {
        self.has_null == other.has_null && *self.values == *other.values
    }
}

impl ValueSet {
    pub fn new(values: &ArrayRef) -> Result<Self> {
        let is_valid = BooleanArray::new(validity(values), None);
        let non_null = filter(&normalize_floats(values), &is_valid)?;
        let sorted = sort(&non_null, None)?;
        let order = comparator(&sorted, &sorted)?;
        let is_first_of_run = BooleanBuffer::collect_bool(sorted.len(), |index| {
            index == 0 || order(index - 1, index).is_ne()
        });
        Ok(Self {
            values: filter(&sorted, &BooleanArray::new(is_first_of_run, None))?,
            has_null: non_null.len() < values.len(),
        })
    }

    /// For each row of `array`, how many of the values are less than it. For NULL, none is.
    pub fn count_below(&self, array: &ArrayRef) -> Result<Vec<usize>> {
        self.count_leading(array, Ordering::is_lt)
    }

    /// For each row of `array`, how many of the values are less than or equal to it. For NULL, none
    /// is.
    pub fn count_at_or_below(&self, array: &ArrayRef) -> Result<Vec<usize>> {
        self.count_leading(array, Ordering::is_le)
    }

    fn count_leading(
        &self,
        array: &ArrayRef,
        is_counted: impl Fn(Ordering) -> bool,
    ) -> Result<Vec<usize>> {
        let order = comparator(&self.values, &normalize_floats(array))?;
        let count = |row| partition_point(self.values.len(), |index| is_counted(order(index, row)));
        Ok((0..array.len()).map(count).collect())
    }

    /// `array IN (values)`. If the list has a NULL, a row that is not found gives NULL.
    pub fn contains(&self, array: &ArrayRef) -> Result<BooleanArray> {
        let found = if self.values.len() <= MAX_LINEAR_SEARCH_VALUES {
            self.linear_search(array)?
        } else {
            self.binary_search(array)?
        };
        let is_valid = if self.has_null {
            &validity(array) & &found
        } else {
            validity(array)
        };
        Ok(BooleanArray::new(found, Some(NullBuffer::new(is_valid))))
    }

    fn linear_search(&self, array: &ArrayRef) -> Result<BooleanBuffer> {
        let mut found = BooleanBuffer::new_unset(array.len());
        for index in 0..self.values.len() {
            let is_equal = compare(Comparison::Eq, array, &self.values.slice(index, 1))?;
            found = &found | is_equal.values();
        }
        Ok(found)
    }

    fn binary_search(&self, array: &ArrayRef) -> Result<BooleanBuffer> {
        let order = comparator(&self.values, &normalize_floats(array))?;
        let len = self.values.len();
        Ok(BooleanBuffer::collect_bool(array.len(), |row| {
            let index = partition_point(len, |index| order(index, row).is_lt());
            index < len && order(index, row).is_eq()
        }))
    }
}

/// [`slice::partition_point`], for the indices below `len`.
fn partition_point(len: usize, is_before: impl Fn(usize) -> bool) -> usize {
    let mut low = 0;
    let mut high = len;
    while low < high {
        let middle = low + (high - low) / 2;
        if is_before(middle) {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    low
}
