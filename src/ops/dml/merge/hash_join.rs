//! A hash table over one slice of the source. A hash only proposes pairs; the whole ON condition decides.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::{DataType, Int32Type, Int64Type};

use super::plan::Plan;
use crate::batch::rows::{Rows, struct_field, validity};
use crate::error::Result;
use crate::expr::bound::{BoundExpr, Op};
use crate::expr::compare::ValueSet;
use crate::expr::conform::{CastMode, conform};
use crate::expr::pruning::PruningPredicate;
use crate::index::keys::for_each_hash;

const END: u32 = u32::MAX;
/// Pairs are tested this many at a time, so that a key that repeats on both sides cannot exhaust memory.
const PAIRS: usize = 8192;

pub struct Probe {
    pub plan: Arc<Plan>,
    pub source: Rows,
    /// Which target rows can match at all; `None` if any can.
    pub judge: Option<Arc<PruningPredicate>>,
    hashes: Vec<u64>,
    heads: Vec<u32>,
    next: Vec<u32>,
    matched: Vec<AtomicBool>,
}

/// Row `target[i]` of a chunk goes with row `source[i]` of the slice. Targets never decrease.
#[derive(Default)]
pub struct Pairs {
    pub target: Vec<u32>,
    pub source: Vec<u32>,
}

fn mix(hash: u64, value: u64) -> u64 {
    let product = u128::from(hash ^ value ^ 0x243f_6a88_85a3_08d3) * 0x9e37_79b9_7f4a_7c15;
    (product >> 64) as u64 ^ product as u64
}

/// A NULL, or a type with no hash, leaves the row's hash as it is.
fn mix_column(hashes: &mut [u64], array: &ArrayRef) -> Result<()> {
    fn integers<T: Copy + Into<i64>>(hashes: &mut [u64], values: &[T], array: &dyn Array) {
        match array.nulls() {
            None => hashes
                .iter_mut()
                .zip(values)
                .for_each(|(hash, value)| *hash = mix(*hash, (*value).into() as u64)),
            Some(nulls) => nulls
                .valid_indices()
                .for_each(|row| hashes[row] = mix(hashes[row], values[row].into() as u64)),
        }
    }
    match array.data_type() {
        DataType::Int64 => integers(hashes, array.as_primitive::<Int64Type>().values(), array),
        DataType::Int32 => integers(hashes, array.as_primitive::<Int32Type>().values(), array),
        DataType::Struct(fields) => {
            (0..fields.len()).try_for_each(|at| mix_column(hashes, &struct_field(array, at)?))?
        }
        _ => drop(for_each_hash(array, |row, hash| {
            hashes[row] = mix(hashes[row], hash)
        })),
    }
    Ok(())
}

/// A widened column and its keys, back in the column's own type: only a bare column has an index and buckets.
fn in_column_type<'a>(target: &'a BoundExpr, keys: &ArrayRef) -> Result<(&'a BoundExpr, ArrayRef)> {
    match (&target.op, target.args.as_slice()) {
        (Op::Cast(_), [column])
            if column.as_column().is_some() && column.data_type.widens_to(&target.data_type) =>
        {
            Ok((column, conform(keys, &column.data_type, CastMode::TryCast)?))
        }
        _ => Ok((target, keys.clone())),
    }
}

impl Probe {
    /// Blocks.
    pub fn new(plan: Arc<Plan>, source: Rows) -> Result<Self> {
        let (mut hashes, mut joinable) = (vec![0; source.len], BooleanBuffer::new_set(source.len));
        let mut terms = plan.target_terms.clone();
        for key in &plan.keys {
            let values = key.source.evaluate(&source)?;
            mix_column(&mut hashes, &values)?;
            if !key.is_null_safe {
                joinable = &joinable & &validity(&values);
            }
            if key.target.data_type.is_primitive() {
                let (tested, values) = in_column_type(&key.target, &values)?;
                let set = ValueSet::new(&values)?;
                let null = (set.has_null && key.is_null_safe)
                    .then(|| BoundExpr::predicate(Op::IsNull, vec![tested.clone()]));
                let listed = BoundExpr::predicate(Op::In(Arc::new(set)), vec![tested.clone()]);
                terms.push(BoundExpr::any(null.into_iter().chain([listed]).collect()));
            }
        }
        // Mostly empty, because most target rows match nothing and should find that out at once.
        let mut heads = vec![END; (source.len * 4).next_power_of_two()];
        let mut next = vec![END; source.len];
        for row in joinable.set_indices() {
            let slot = hashes[row] as usize & (heads.len() - 1);
            next[row] = std::mem::replace(&mut heads[slot], row as u32);
        }
        let judge =
            (!terms.is_empty()).then(|| PruningPredicate::new(BoundExpr::all(terms), &plan.table));
        Ok(Self {
            matched: (0..source.len).map(|_| AtomicBool::new(false)).collect(),
            plan,
            source,
            judge,
            hashes,
            heads,
            next,
        })
    }

    /// Calls `visit` with the pairs for which ON is TRUE, and marks their source rows as matched.
    pub fn join(&self, target: &Rows, mut visit: impl FnMut(Pairs) -> Result<()>) -> Result<()> {
        let mut hashes = vec![0; target.len];
        self.plan
            .keys
            .iter()
            .try_for_each(|key| mix_column(&mut hashes, &key.target.evaluate(target)?))?;
        let mut proposed = Pairs::default();
        for (row, hash) in hashes.iter().enumerate() {
            let mut at = self.heads[*hash as usize & (self.heads.len() - 1)];
            while at != END {
                if self.hashes[at as usize] == *hash {
                    proposed.target.push(row as u32);
                    proposed.source.push(at);
                    if proposed.target.len() == PAIRS {
                        visit(self.confirm(target, std::mem::take(&mut proposed))?)?;
                    }
                }
                at = self.next[at as usize];
            }
        }
        if proposed.target.is_empty() {
            Ok(())
        } else {
            visit(self.confirm(target, proposed)?)
        }
    }

    fn confirm(&self, target: &Rows, proposed: Pairs) -> Result<Pairs> {
        let holds = self.plan.on.select(&self.side_by_side(
            target,
            &proposed,
            &self.plan.on.columns(),
        )?)?;
        let keep = |rows: &[u32]| holds.set_indices().map(|at| rows[at]).collect::<Vec<_>>();
        let pairs = Pairs {
            target: keep(&proposed.target),
            source: keep(&proposed.source),
        };
        pairs
            .source
            .iter()
            .for_each(|&row| self.matched[row as usize].store(true, Ordering::Relaxed));
        Ok(pairs)
    }

    /// One row for each pair, with these columns of either side.
    pub fn side_by_side(&self, target: &Rows, pairs: &Pairs, columns: &[usize]) -> Result<Rows> {
        let mut rows = target
            .only(columns)
            .take(&UInt32Array::from(pairs.target.clone()))?;
        let source = self
            .source
            .only(columns)
            .take(&UInt32Array::from(pairs.source.clone()))?;
        source
            .columns
            .into_iter()
            .enumerate()
            .for_each(|(at, array)| array.into_iter().for_each(|array| rows.set(at, array)));
        Ok(rows)
    }

    pub fn unmatched(&self) -> BooleanBuffer {
        self.matched
            .iter()
            .map(|matched| !matched.load(Ordering::Relaxed))
            .collect()
    }
}
