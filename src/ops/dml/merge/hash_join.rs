//! The hash join of a merge. One slice of the source is the build side, and chunks of the target
//! probe it.
//!
//! Equal hashes only make a pair a candidate; the whole ON condition then decides. So a condition
//! without equalities needs no other code: every row has the same hash, and the join is a nested
//! loop.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arrow::array::{Array, ArrayRef, AsArray, DynComparator, UInt32Array};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::{DataType, Int32Type, Int64Type};

use super::plan::{JoinKey, JoinMatching, MergePlan};
use crate::batch::rows::{Rows, struct_field, validity};
use crate::error::Result;
use crate::expr::bound::{BoundExpr, Op};
use crate::expr::compare::{ValueSet, comparator};
use crate::expr::conform::{CastMode, NestedParts, conform};
use crate::expr::pruning::PruningPredicate;
use crate::index::keys::for_each_hash;

/// Candidates are tested this many at a time, so that a key that repeats on both sides cannot
/// exhaust memory.
const MAX_CANDIDATE_PAIRS: usize = 8192;
/// The table is kept sparse: most target rows match nothing, and should find an empty bucket.
const BUCKETS_PER_ROW: usize = 4;
const END_OF_CHAIN: u32 = u32::MAX;
/// Digits of pi and of the golden ratio, as constants with well-spread bits.
const HASH_SEED: u64 = 0x243f_6a88_85a3_08d3;
const HASH_MULTIPLIER: u128 = 0x9e37_79b9_7f4a_7c15;

/// Row `target[i]` of a chunk goes with row `source[i]` of the slice. Target rows are in ascending
/// order.
#[derive(Default)]
pub struct RowPairs {
    pub target: Vec<u32>,
    pub source: Vec<u32>,
}

/// The build side: a slice of the source, hashed on the join keys. Many threads may probe it at
/// once.
pub struct HashJoin {
    pub plan: Arc<MergePlan>,
    pub source: Rows,
    /// Which target rows can match at all; `None` if any can.
    pub pruning: Option<Arc<PruningPredicate>>,
    /// The source's side of each key.
    key_values: Vec<ArrayRef>,
    hash_table: ChainedHashTable,
    /// For each source row, whether a target row has matched it. A repeat starts as matched.
    is_matched: Vec<AtomicBool>,
}

impl HashJoin {
    /// Hashes `source`. This is CPU work, to be kept off the async threads.
    pub fn build(plan: Arc<MergePlan>, source: Rows) -> Result<Self> {
        let mut hashes = vec![0; source.len];
        let mut can_match = BooleanBuffer::new_set(source.len);
        let mut target_conjuncts = plan.target_conjuncts.clone();
        let mut key_values = Vec::with_capacity(plan.keys.len());
        for key in &plan.keys {
            let values = key.source.evaluate(&source)?;
            hash_column(&mut hashes, &values)?;
            if !key.is_null_safe {
                can_match = &can_match & &validity(&values);
            }
            if key.target.data_type.is_primitive() {
                target_conjuncts.push(target_key_in(key, &values)?);
            }
            key_values.push(values);
        }
        let mut is_repeat = BooleanBuffer::new_unset(source.len);
        if plan.matching == JoinMatching::IdenticalKeys {
            is_repeat = repeated_rows(&hashes, &KeyIdentity::new(&key_values, &key_values)?);
            can_match = &can_match & &!&is_repeat;
        }
        let pruning = if target_conjuncts.is_empty() {
            None
        } else {
            let predicate = BoundExpr::all(target_conjuncts);
            Some(PruningPredicate::new(predicate, &plan.config))
        };
        Ok(Self {
            hash_table: ChainedHashTable::new(hashes, &can_match),
            is_matched: is_repeat.iter().map(AtomicBool::new).collect(),
            key_values,
            plan,
            source,
            pruning,
        })
    }

    /// Calls `visit` with the pairs for which ON is TRUE, and marks their source rows as matched.
    pub fn probe(
        &self,
        target: &Rows,
        mut visit: impl FnMut(RowPairs) -> Result<()>,
    ) -> Result<()> {
        let mut hashes = vec![0; target.len];
        let mut target_keys = Vec::with_capacity(self.plan.keys.len());
        for key in &self.plan.keys {
            let values = key.target.evaluate(target)?;
            hash_column(&mut hashes, &values)?;
            target_keys.push(values);
        }
        let identity = match self.plan.matching {
            JoinMatching::Condition => KeyIdentity::default(),
            JoinMatching::IdenticalKeys => KeyIdentity::new(&target_keys, &self.key_values)?,
        };
        let hash_table = &self.hash_table;
        let mut candidates = RowPairs::default();
        for (target_row, &hash) in hashes.iter().enumerate() {
            let mut source_row = hash_table.first_in_bucket(hash);
            while source_row != END_OF_CHAIN {
                if hash_table.hashes[source_row as usize] == hash
                    && identity.holds(target_row, source_row as usize)
                {
                    candidates.target.push(target_row as u32);
                    candidates.source.push(source_row);
                    if candidates.target.len() == MAX_CANDIDATE_PAIRS {
                        visit(self.keep_matches(target, std::mem::take(&mut candidates))?)?;
                    }
                }
                source_row = hash_table.next_in_bucket[source_row as usize];
            }
        }
        if !candidates.target.is_empty() {
            visit(self.keep_matches(target, candidates)?)?;
        }
        Ok(())
    }

    fn keep_matches(&self, target: &Rows, candidates: RowPairs) -> Result<RowPairs> {
        let on = &self.plan.on;
        let is_match = on.select(&self.joined_rows(target, &candidates, &on.columns())?)?;
        let matches = RowPairs {
            target: select_rows(&candidates.target, &is_match),
            source: select_rows(&candidates.source, &is_match),
        };
        for &row in &matches.source {
            self.is_matched[row as usize].store(true, Ordering::Relaxed);
        }
        Ok(matches)
    }

    /// One row for each pair, with these columns of either side.
    pub fn joined_rows(&self, target: &Rows, pairs: &RowPairs, columns: &[usize]) -> Result<Rows> {
        let target_indices = UInt32Array::from(pairs.target.clone());
        let source_indices = UInt32Array::from(pairs.source.clone());
        let mut joined = target.project(columns).take(&target_indices)?;
        let source = self.source.project(columns).take(&source_indices)?;
        for (column, array) in source.columns.into_iter().enumerate() {
            if let Some(array) = array {
                joined.set(column, array);
            }
        }
        Ok(joined)
    }

    /// The source rows that no probe has matched so far.
    pub fn unmatched_source_rows(&self) -> BooleanBuffer {
        self.is_matched
            .iter()
            .map(|is_matched| !is_matched.load(Ordering::Relaxed))
            .collect()
    }
}

/// Compares the keys of a left row with those of a right row. Without keys, all rows are identical.
#[derive(Default)]
struct KeyIdentity(Vec<DynComparator>);

impl KeyIdentity {
    /// Floats are not normalised, so they compare by their bits.
    fn new(left: &[ArrayRef], right: &[ArrayRef]) -> Result<Self> {
        let pairs = left.iter().zip(right);
        let comparators = pairs.map(|(left, right)| comparator(left, right));
        Ok(Self(comparators.collect::<Result<_>>()?))
    }

    fn holds(&self, left: usize, right: usize) -> bool {
        self.0.iter().all(|compare| compare(left, right).is_eq())
    }
}

/// The rows that are identical to an earlier one.
fn repeated_rows(hashes: &[u64], identity: &KeyIdentity) -> BooleanBuffer {
    let mut seen = ChainedHashTable::new(hashes.to_vec(), &BooleanBuffer::new_unset(hashes.len()));
    BooleanBuffer::collect_bool(hashes.len(), |row| {
        let mut earlier = seen.first_in_bucket(hashes[row]);
        while earlier != END_OF_CHAIN {
            if identity.holds(row, earlier as usize) {
                return true;
            }
            earlier = seen.next_in_bucket[earlier as usize];
        }
        seen.insert(row);
        false
    })
}

fn select_rows(rows: &[u32], mask: &BooleanBuffer) -> Vec<u32> {
    mask.set_indices().map(|index| rows[index]).collect()
}

/// Row numbers by hash. The rows of a bucket form a linked list, which ends in [`END_OF_CHAIN`].
struct ChainedHashTable {
    /// By row.
    hashes: Vec<u64>,
    /// By bucket, of which there is a power of two.
    bucket_heads: Vec<u32>,
    /// By row.
    next_in_bucket: Vec<u32>,
}

impl ChainedHashTable {
    fn new(hashes: Vec<u64>, included: &BooleanBuffer) -> Self {
        let bucket_count = (hashes.len() * BUCKETS_PER_ROW).next_power_of_two();
        let mut table = Self {
            bucket_heads: vec![END_OF_CHAIN; bucket_count],
            next_in_bucket: vec![END_OF_CHAIN; hashes.len()],
            hashes,
        };
        for row in included.set_indices() {
            table.insert(row);
        }
        table
    }

    fn insert(&mut self, row: usize) {
        let bucket = self.bucket_of(self.hashes[row]);
        self.next_in_bucket[row] = self.bucket_heads[bucket];
        self.bucket_heads[bucket] = row as u32;
    }

    fn bucket_of(&self, hash: u64) -> usize {
        hash as usize & (self.bucket_heads.len() - 1)
    }

    fn first_in_bucket(&self, hash: u64) -> u32 {
        self.bucket_heads[self.bucket_of(hash)]
    }
}

/// Combines each row's hash with its value in `array`. A NULL, or a type with no hash, leaves it as
/// it is.
fn hash_column(hashes: &mut [u64], array: &ArrayRef) -> Result<()> {
    match array.data_type() {
        DataType::Int64 => hash_integers(hashes, array.as_primitive::<Int64Type>().values(), array),
        DataType::Int32 => hash_integers(hashes, array.as_primitive::<Int32Type>().values(), array),
        DataType::Struct(fields) => {
            for index in 0..fields.len() {
                hash_column(hashes, &struct_field(array, index)?)?;
            }
        }
        DataType::List(_) | DataType::Map(..) => hash_elements(hashes, array)?,
        _ => {
            for_each_hash(array, |row, hash| hashes[row] = combine(hashes[row], hash));
        }
    }
    Ok(())
}

/// For a list or a map.
fn hash_elements(hashes: &mut [u64], array: &ArrayRef) -> Result<()> {
    let Some(NestedParts {
        children,
        offsets: Some(offsets),
    }) = NestedParts::of(array)
    else {
        return Ok(());
    };
    // A slice still holds the elements of the other rows.
    let first = offsets[0] as usize;
    let count = offsets[array.len()] as usize - first;
    let mut element_hashes = vec![0; count];
    for child in children {
        hash_column(&mut element_hashes, &child.slice(first, count))?;
    }
    for row in validity(array).set_indices() {
        let elements = offsets[row] as usize - first..offsets[row + 1] as usize - first;
        for &element in &element_hashes[elements] {
            hashes[row] = combine(hashes[row], element);
        }
    }
    Ok(())
}

fn hash_integers<T: Copy + Into<i64>>(hashes: &mut [u64], values: &[T], array: &dyn Array) {
    match array.nulls() {
        None => {
            for (hash, &value) in hashes.iter_mut().zip(values) {
                *hash = combine(*hash, value.into() as u64);
            }
        }
        Some(nulls) => {
            for row in nulls.valid_indices() {
                hashes[row] = combine(hashes[row], values[row].into() as u64);
            }
        }
    }
}

/// A folded multiply: the high and low halves of the product, XORed.
fn combine(hash: u64, value: u64) -> u64 {
    let product = u128::from(hash ^ value ^ HASH_SEED) * HASH_MULTIPLIER;
    (product >> 64) as u64 ^ product as u64
}

/// `key.target IN (source_values)`, by which the target is pruned.
fn target_key_in(key: &JoinKey, source_values: &ArrayRef) -> Result<BoundExpr> {
    // Only a bare column has a bloom filter index or derived partitions, so a widening cast moves
    // to the values.
    let tested = widened_column(&key.target);
    let set = match tested {
        Some(column) => ValueSet::new(&conform(
            source_values,
            &column.data_type,
            CastMode::TryCast,
        )?)?,
        None => ValueSet::new(source_values)?,
    };
    let tested = tested.unwrap_or(&key.target);

    let mut alternatives = Vec::new();
    if set.has_null && key.is_null_safe {
        alternatives.push(BoundExpr::predicate(Op::IsNull, vec![tested.clone()]));
    }
    let is_listed = BoundExpr::predicate(Op::In(Arc::new(set)), vec![tested.clone()]);
    alternatives.push(is_listed);
    Ok(BoundExpr::any(alternatives))
}

/// The column, if `expr` casts one to a wider type.
fn widened_column(expr: &BoundExpr) -> Option<&BoundExpr> {
    if matches!(expr.op, Op::Cast(_))
        && let [column] = expr.args.as_slice()
        && column.as_column().is_some()
        && column.data_type.widens_to(&expr.data_type)
    {
        return Some(column);
    }
    None
}
