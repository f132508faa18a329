//! Applies a merge's clauses to rows.

use arrow::array::AsArray;
use arrow::buffer::BooleanBuffer;

use super::hash_join::Probe;
use super::plan::{BoundClause, Plan, inputs};
use crate::batch::rows::{Rows, is_true};
use crate::error::{Error, Result, err};
use crate::protocol::deletion_vector::RowSet;
use crate::protocol::schema;
use crate::protocol::text::describe_value;
use crate::scan::changes::{DELETE, INSERT, POSTIMAGE, PREIMAGE};
use crate::scan::read::Chunk;

/// What the clauses made of one chunk.
#[derive(Default)]
pub struct Effects {
    pub file: usize,
    /// Positions that matched a source row.
    pub matched: RowSet,
    /// Positions that leave their file, because they are updated or deleted.
    pub changed: RowSet,
    pub new_rows: Vec<Rows>,
    pub changes: Vec<(&'static str, Rows)>,
    /// Rows updated or inserted.
    pub written: u64,
    pub deleted: u64,
}

impl Effects {
    pub fn bytes(&self) -> usize {
        let rows = self
            .new_rows
            .iter()
            .chain(self.changes.iter().map(|(_, rows)| rows));
        rows.map(Rows::bytes).sum::<usize>() + 2 * self.matched.serialized_size() + 64
    }

    /// Applies a clause to target rows.
    fn change(&mut self, plan: &Plan, clause: &BoundClause, old: Rows) -> Result<()> {
        let new = clause
            .assignments
            .as_ref()
            .map(|assignments| assignments.update(&old))
            .transpose()?;
        *(if new.is_some() {
            &mut self.written
        } else {
            &mut self.deleted
        }) += old.len as u64;
        if plan.records_changes() {
            self.changes
                .push((if new.is_some() { PREIMAGE } else { DELETE }, old));
            self.changes.extend(new.clone().map(|new| (POSTIMAGE, new)));
        }
        self.new_rows.extend(new);
        Ok(())
    }
}

/// Each clause with the rows for which it is the first that applies.
fn dispatch<'a>(
    clauses: &'a [BoundClause],
    rows: &Rows,
) -> Result<Vec<(&'a BoundClause, BooleanBuffer)>> {
    let (mut open, mut taken) = (BooleanBuffer::new_set(rows.len), Vec::new());
    for clause in clauses {
        let applies = match &clause.condition {
            Some(condition) => {
                &open & &is_true(condition.evaluate_where(rows, &open)?.as_boolean())
            }
            None => open.clone(),
        };
        open = &open & &!&applies;
        taken.extend((applies.count_set_bits() > 0).then_some((clause, applies)));
    }
    Ok(taken)
}

/// Only notes which rows of a chunk match.
pub fn find_matches(probe: &Probe, chunk: &Chunk) -> Result<Effects> {
    let mut effects = Effects {
        file: chunk.file,
        ..Effects::default()
    };
    probe.join(&chunk.rows, |pairs| {
        effects.matched.extend(
            pairs
                .target
                .iter()
                .map(|&row| chunk.positions[row as usize]),
        );
        Ok(())
    })?;
    Ok(effects)
}

/// WHEN MATCHED. `earlier` holds the file's positions that other slices of the source have changed.
pub fn on_matches(probe: &Probe, chunk: &Chunk, earlier: Option<&RowSet>) -> Result<Effects> {
    let plan = &probe.plan;
    let columns = [plan.needs(&plan.matched), inputs(&plan.matched)].concat();
    let mut effects = Effects {
        file: chunk.file,
        ..Effects::default()
    };
    probe.join(&chunk.rows, |pairs| {
        let position = |pair: usize| chunk.positions[pairs.target[pair] as usize];
        effects
            .matched
            .extend((0..pairs.target.len()).map(position));
        let rows = probe.side_by_side(&chunk.rows, &pairs, &columns)?;
        for (clause, applies) in dispatch(&plan.matched, &rows)? {
            let mut is_first = |pair: usize| {
                !earlier.is_some_and(|it| it.contains(position(pair)))
                    && effects.changed.insert(position(pair))
            };
            let first =
                BooleanBuffer::collect_bool(rows.len, |pair| applies.value(pair) && is_first(pair));
            if let Some(repeat) = (&applies ^ &first)
                .set_indices()
                .next()
                .filter(|_| !plan.allows_duplicates())
            {
                return Err(ambiguity(plan, &chunk.rows, pairs.target[repeat] as usize));
            }
            effects.change(plan, clause, rows.filter(&first)?)?;
        }
        Ok(())
    })?;
    Ok(effects)
}

fn ambiguity(plan: &Plan, target: &Rows, row: usize) -> Error {
    let show = |path: &Vec<usize>| {
        let value = target
            .at_path(path)
            .ok()
            .filter(|_| path[0] < plan.table.fields.len())?;
        Some(format!(
            "{} = {}",
            schema::display_path(&plan.table.fields, path),
            describe_value(&value, row)
        ))
    };
    let key: Vec<_> = plan.on.paths().into_iter().filter_map(show).collect();
    err!(
        InvalidInput,
        "several source rows match the target row with {}, and would each change it; remove the duplicates from the source",
        key.join(", ")
    )
}

/// WHEN NOT MATCHED, for source rows that matched nothing.
pub fn on_new_rows(plan: &Plan, source: &Rows) -> Result<Effects> {
    let mut effects = Effects::default();
    for (clause, applies) in dispatch(&plan.not_matched, source)? {
        let Some(assignments) = &clause.assignments else {
            continue;
        };
        let rows = assignments.insert(&source.filter(&applies)?)?;
        effects.written += rows.len as u64;
        effects
            .changes
            .extend(plan.records_changes().then(|| (INSERT, rows.clone())));
        effects.new_rows.push(rows);
    }
    Ok(effects)
}

/// WHEN NOT MATCHED BY SOURCE, for target rows that matched nothing.
pub fn when_not_matched_by_source(plan: &Plan, chunk: &Chunk) -> Result<Effects> {
    let mut effects = Effects {
        file: chunk.file,
        ..Effects::default()
    };
    for (clause, applies) in dispatch(&plan.by_source, &chunk.rows)? {
        effects
            .changed
            .extend(applies.set_indices().map(|row| chunk.positions[row]));
        effects.change(plan, clause, chunk.rows.filter(&applies)?)?;
    }
    Ok(effects)
}
