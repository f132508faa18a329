//! The predicate of a dynamic partition overwrite: TRUE for exactly the partitions that got new
//! files.
//!
//! It compares typed values, since engines spell one timestamp, decimal or float in different ways.
//! The same predicate selects the files to remove and goes into the read set, so the two cannot
//! disagree.

use std::sync::Arc;

use crate::error::{Result, bail};
use crate::expr::bind::padded;
use crate::expr::bound::{BoundExpr, Op};
use crate::expr::compare::ValueSet;
use crate::expr::conform::pad_chars;
use crate::expr::pruning::PruningPredicate;
use crate::protocol::actions::Add;
use crate::protocol::schema::StringLengths;
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::text::parse_partition_values;

/// One partition's values as the log spells them, in partitioning order.
type PartitionTuple<'a> = Vec<Option<&'a str>>;

/// Selects the partitions of `files`, of which there must be some. `None` selects all of an
/// unpartitioned table.
pub fn partitions_of(
    files: &[Add],
    config: &TableConfiguration,
) -> Result<Option<Arc<PruningPredicate>>> {
    if config.partition_columns.is_empty() {
        return Ok(None);
    }
    let mut tuples: Vec<_> = files.iter().map(|add| tuple_of(add, config)).collect();
    tuples.sort_unstable();
    tuples.dedup();
    let predicate = is_one_of(&tuples, 0, config)?;
    Ok(Some(PruningPredicate::new(predicate, config)))
}

fn tuple_of<'a>(add: &'a Add, config: &TableConfiguration) -> PartitionTuple<'a> {
    config
        .partition_columns
        .iter()
        .map(|&column| config.fields[column].physical_name(config.mapping))
        .map(|name| add.partition_values.get(name))
        .map(|value| value.filter(|text| !text.is_empty()))
        .collect()
}

/// Whether the partition columns from `level` on match one of the sorted `tuples`, which agree
/// before `level`.
///
/// The result is a binary search tree. AND evaluates its second term only for the files that pass
/// its first, so a file costs a logarithmic number of tests, where a flat OR would cost one for
/// each partition.
fn is_one_of(
    tuples: &[PartitionTuple<'_>],
    level: usize,
    config: &TableConfiguration,
) -> Result<BoundExpr> {
    let has_listed_value = has_value_among(tuples, level, config)?;
    if level + 1 == config.partition_columns.len() {
        return Ok(has_listed_value);
    }
    let boundaries: Vec<usize> = (1..tuples.len())
        .filter(|&index| tuples[index - 1][level] != tuples[index][level])
        .collect();
    let matches_the_rest = match boundaries.get(boundaries.len() / 2) {
        None => is_one_of(tuples, level + 1, config)?,
        Some(&middle) => BoundExpr::any(vec![
            is_one_of(&tuples[..middle], level, config)?,
            is_one_of(&tuples[middle..], level, config)?,
        ]),
    };
    Ok(BoundExpr::all(vec![has_listed_value, matches_the_rest]))
}

/// A null-safe IN list on the partition column at `level`. It is never NULL, so AND can always stop
/// at it.
fn has_value_among(
    tuples: &[PartitionTuple<'_>],
    level: usize,
    config: &TableConfiguration,
) -> Result<BoundExpr> {
    let position = config.partition_columns[level];
    let field = &config.fields[position];
    if field.has_collation() {
        bail!(
            Unsupported,
            "`{}` has a collation, so its partitions cannot be compared",
            field.name
        );
    }
    let mut column = BoundExpr::column(vec![position], field.data_type.clone(), config.time_zone);
    let lengths = StringLengths::of(field);
    if let StringLengths::Char(width) = lengths {
        column = padded(column, width)?;
    }

    let texts = tuples.iter().map(|tuple| tuple[level]);
    let values = parse_partition_values(
        texts.filter(Option::is_some),
        &field.data_type,
        config.time_zone,
    )?;
    let list = Arc::new(ValueSet::new(&pad_chars(&values, &lengths)?)?);
    let is_listed = BoundExpr::predicate(Op::In(list), vec![column.clone()]);
    let is_null = BoundExpr::predicate(Op::IsNull, vec![column]);

    if tuples.iter().any(|tuple| tuple[level].is_none()) {
        return Ok(BoundExpr::any(vec![is_null, is_listed]));
    }
    let is_not_null = BoundExpr::predicate(Op::Not, vec![is_null]);
    Ok(BoundExpr::all(vec![is_not_null, is_listed]))
}
