//! Comparison in Spark's order: NaN equals itself and sorts last, and -0.0 equals 0.0.

use std::cmp::Ordering;
use std::sync::Arc;

use arrow::array::*;
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::kernels::cmp;
use arrow::compute::{SortOptions, filter, sort};
use arrow::datatypes::{DataType, Float32Type, Float64Type};

use crate::batch::rows::{repeat, validity};
use crate::error::Result;

/// Up to this many values, an IN list is tested one vectorised equality at a time.
const SHORT_LIST: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Comparison {
    Eq,
    NotEq,
    Lt,
    LtEq,
    Gt,
    GtEq,
    /// `<=>`.
    Same,
}

impl Comparison {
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

    pub fn accepts(self, order: Ordering) -> bool {
        match self {
            Self::Eq | Self::Same => order.is_eq(),
            Self::NotEq => order.is_ne(),
            Self::Lt => order.is_lt(),
            Self::LtEq => order.is_le(),
            Self::Gt => order.is_gt(),
            Self::GtEq => order.is_ge(),
        }
    }
}

/// Gives floats one zero and one NaN, so that their bits order and hash as Spark compares them.
pub fn canonical(array: &ArrayRef) -> ArrayRef {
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
                .map(|child| canonical(&make_array(child.clone())).to_data())
                .collect();
            data.into_builder()
                .child_data(children)
                .build()
                .map_or_else(|_| array.clone(), make_array)
        }
        _ => array.clone(),
    }
}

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
    crate::batch::rows::is_true(&nan)
}

/// Orders a row of `left` against a row of `right`, NULL first. Both must be [`canonical`].
pub fn comparator(left: &dyn Array, right: &dyn Array) -> Result<DynComparator> {
    Ok(make_comparator(left, right, SortOptions::default())?)
}

/// Compares two arrays of one type. A `right` of one row stands for every row.
pub fn compare(how: Comparison, left: &ArrayRef, right: &ArrayRef) -> Result<BooleanArray> {
    let (left, right) = (canonical(left), canonical(right));
    if left.data_type().is_nested() {
        let right = if right.len() == 1 {
            repeat(&right, left.len())?
        } else {
            right
        };
        let order = comparator(&left, &right)?;
        let values = BooleanBuffer::collect_bool(left.len(), |row| how.accepts(order(row, row)));
        let nulls =
            NullBuffer::union(left.nulls(), right.nulls()).filter(|_| how != Comparison::Same);
        return Ok(BooleanArray::new(values, nulls));
    }
    let kernel = match how {
        Comparison::Eq => cmp::eq,
        Comparison::NotEq => cmp::neq,
        Comparison::Lt => cmp::lt,
        Comparison::LtEq => cmp::lt_eq,
        Comparison::Gt => cmp::gt,
        Comparison::GtEq => cmp::gt_eq,
        Comparison::Same => cmp::not_distinct,
    };
    Ok(if right.len() == 1 {
        kernel(&left, &Scalar::new(right))?
    } else {
        kernel(&left, &right)?
    })
}

/// The constants of an IN list.
#[derive(Debug)]
pub struct ValueSet {
    /// Sorted, distinct, canonical and not NULL.
    pub values: ArrayRef,
    pub has_null: bool,
}

impl ValueSet {
    pub fn new(values: &ArrayRef) -> Result<Self> {
        let present = filter(
            &canonical(values),
            &BooleanArray::new(validity(values), None),
        )?;
        let sorted = sort(&present, None)?;
        let order = comparator(&sorted, &sorted)?;
        let first =
            BooleanBuffer::collect_bool(sorted.len(), |at| at == 0 || order(at - 1, at).is_ne());
        Ok(Self {
            values: filter(&sorted, &BooleanArray::new(first, None))?,
            has_null: present.len() < values.len(),
        })
    }

    /// For each row of `array`, how many of the values are below it, or with `inclusive` not above it.
    pub fn ranks(&self, array: &ArrayRef, inclusive: bool) -> Result<Vec<usize>> {
        let order = comparator(&self.values, &canonical(array))?;
        let below = |at: usize, row: usize| {
            if inclusive {
                order(at, row).is_le()
            } else {
                order(at, row).is_lt()
            }
        };
        Ok((0..array.len())
            .map(|row| partition_point(self.values.len(), |at| below(at, row)))
            .collect())
    }

    pub fn contains(&self, array: &ArrayRef) -> Result<BooleanArray> {
        let mut found = BooleanBuffer::new_unset(array.len());
        if self.values.len() <= SHORT_LIST {
            for at in 0..self.values.len() {
                found =
                    &found | compare(Comparison::Eq, array, &self.values.slice(at, 1))?.values();
            }
        } else {
            let order = comparator(&self.values, &canonical(array))?;
            found = BooleanBuffer::collect_bool(array.len(), |row| {
                let at = partition_point(self.values.len(), |at| order(at, row).is_lt());
                at < self.values.len() && order(at, row).is_eq()
            });
        }
        let known = if self.has_null {
            &validity(array) & &found
        } else {
            validity(array)
        };
        Ok(BooleanArray::new(found, Some(NullBuffer::new(known))))
    }
}

fn partition_point(len: usize, is_before: impl Fn(usize) -> bool) -> usize {
    let (mut low, mut high) = (0, len);
    while low < high {
        let middle = low + (high - low) / 2;
        if is_before(middle) {
            low = middle + 1
        } else {
            high = middle
        }
    }
    low
}
