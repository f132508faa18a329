//! Applies a merge's WHEN clauses to one chunk of rows. These are pure functions, which run on the
//! worker threads.

use arrow::array::AsArray;
use arrow::buffer::BooleanBuffer;

use super::hash_join::HashJoin;
use super::plan::{BoundAction, BoundClause, MergePlan, input_columns};
use crate::batch::rows::{Rows, is_true};
use crate::error::{Error, Result, err};
use crate::ops::rewrite::find::CHUNK_OVERHEAD_BYTES;
use crate::ops::rewrite::sink::RecordedRows;
use crate::protocol::deletion_vector::RowSet;
use crate::protocol::schema;
use crate::protocol::text::describe_value;
use crate::scan::changes::{DELETE, INSERT, POSTIMAGE, PREIMAGE};
use crate::scan::read::RowChunk;

/// How many rows some clauses have changed.
#[derive(Default, Clone, Copy)]
pub struct ClauseCounts {
    /// Updated or inserted.
    pub written: u64,
    pub deleted: u64,
}

impl ClauseCounts {
    pub fn add(&mut self, other: Self) {
        self.written += other.written;
        self.deleted += other.deleted;
    }
}

/// What the clauses made of one chunk.
#[derive(Default)]
pub struct ClauseOutput {
    /// Which of the files being read the chunk is from. Unused for source rows.
    pub file_index: usize,
    /// Positions that matched a source row.
    pub matched: RowSet,
    /// Positions that leave their file, because they are updated or deleted.
    pub changed: RowSet,
    pub new_rows: Vec<Rows>,
    pub recorded: Vec<RecordedRows>,
    pub counts: ClauseCounts,
}

impl ClauseOutput {
    fn for_chunk(chunk: &RowChunk) -> Self {
        Self {
            file_index: chunk.file_index,
            ..Self::default()
        }
    }

    pub fn bytes(&self) -> usize {
        let new_bytes: usize = self.new_rows.iter().map(Rows::bytes).sum();
        let recorded_bytes: usize = self.recorded.iter().map(|part| part.rows.bytes()).sum();
        // `changed` is taken to be as large as `matched`.
        let position_bytes = 2 * self.matched.serialized_size();
        new_bytes + recorded_bytes + position_bytes + CHUNK_OVERHEAD_BYTES
    }

    /// Updates or deletes the target rows `old`, as `clause` says.
    fn change_rows(&mut self, plan: &MergePlan, clause: &BoundClause, old: Rows) -> Result<()> {
        match &clause.action {
            BoundAction::Delete => {
                self.counts.deleted += old.len as u64;
                if plan.recording().is_on() {
                    self.recorded.push(RecordedRows::new(DELETE, old));
                }
            }
            BoundAction::Set(assignments) => {
                let new = assignments.update(&old)?;
                self.counts.written += old.len as u64;
                if plan.recording().is_on() {
                    self.recorded.push(RecordedRows::new(PREIMAGE, old));
                    self.recorded
                        .push(RecordedRows::new(POSTIMAGE, new.clone()));
                }
                self.new_rows.push(new);
            }
        }
        Ok(())
    }
}

/// Each clause with the mask of the rows for which it is the first that applies, if there are any.
fn first_applicable<'a>(
    clauses: &'a [BoundClause],
    rows: &Rows,
) -> Result<Vec<(&'a BoundClause, BooleanBuffer)>> {
    let mut undecided = BooleanBuffer::new_set(rows.len);
    let mut applicable = Vec::new();
    for clause in clauses {
        let applies = match &clause.condition {
            Some(condition) => {
                let result = condition.evaluate_where(rows, &undecided)?;
                &undecided & &is_true(result.as_boolean())
            }
            None => undecided.clone(),
        };
        undecided = &undecided & &!&applies;
        if applies.count_set_bits() > 0 {
            applicable.push((clause, applies));
        }
    }
    Ok(applicable)
}

/// Only notes which rows of a chunk match, without applying any clause.
pub fn find_matches(join: &HashJoin, chunk: &RowChunk) -> Result<ClauseOutput> {
    let mut output = ClauseOutput::for_chunk(chunk);
    join.probe(&chunk.rows, |pairs| {
        let positions = pairs
            .target
            .iter()
            .map(|&row| chunk.positions[row as usize]);
        output.matched.extend(positions);
        Ok(())
    })?;
    Ok(output)
}

/// WHEN MATCHED. `already_changed` holds the file's positions that earlier slices of the source
/// have changed.
pub fn when_matched(
    join: &HashJoin,
    chunk: &RowChunk,
    already_changed: &RowSet,
) -> Result<ClauseOutput> {
    let plan = &join.plan;
    let mut columns = plan.target_columns_for(&plan.matched);
    columns.extend(input_columns(&plan.matched));
    let mut output = ClauseOutput::for_chunk(chunk);
    join.probe(&chunk.rows, |pairs| {
        let position_of = |pair: usize| chunk.positions[pairs.target[pair] as usize];
        output
            .matched
            .extend((0..pairs.target.len()).map(position_of));
        let joined = join.joined_rows(&chunk.rows, &pairs, &columns)?;
        for (clause, applies) in first_applicable(&plan.matched, &joined)? {
            // A target row is changed by the first pair that claims its position.
            let is_first_change = BooleanBuffer::collect_bool(joined.len, |pair| {
                applies.value(pair)
                    && !already_changed.contains(position_of(pair))
                    && output.changed.insert(position_of(pair))
            });
            let is_repeat = &applies ^ &is_first_change;
            if let Some(pair) = is_repeat.set_indices().next()
                && !plan.allows_multiple_matches()
            {
                let target_row = pairs.target[pair] as usize;
                return Err(multiple_matches_error(plan, &chunk.rows, target_row));
            }
            output.change_rows(plan, clause, joined.filter(&is_first_change)?)?;
        }
        Ok(())
    })?;
    Ok(output)
}

fn multiple_matches_error(plan: &MergePlan, target: &Rows, row: usize) -> Error {
    let fields = &plan.config.fields;
    let mut key = Vec::new();
    for path in plan.on.paths() {
        if path[0] < fields.len()
            && let Ok(values) = target.nested_column(path)
        {
            let name = schema::display_path(fields, path);
            key.push(format!("{name} = {}", describe_value(&values, row)));
        }
    }
    err!(
        InvalidInput,
        "several source rows match the target row with {}, and would each change it; \
         remove the duplicates from the source",
        key.join(", ")
    )
}

/// WHEN NOT MATCHED, for source rows that matched no target row.
pub fn when_not_matched(plan: &MergePlan, source: &Rows) -> Result<ClauseOutput> {
    let mut output = ClauseOutput::default();
    for (clause, applies) in first_applicable(&plan.not_matched, source)? {
        let Some(assignments) = clause.assignments() else {
            continue;
        };
        let rows = assignments.insert(&source.filter(&applies)?)?;
        output.counts.written += rows.len as u64;
        if plan.recording().is_on() {
            output
                .recorded
                .push(RecordedRows::new(INSERT, rows.clone()));
        }
        output.new_rows.push(rows);
    }
    Ok(output)
}

/// WHEN NOT MATCHED BY SOURCE, for a chunk of target rows that no source row matched.
pub fn when_not_matched_by_source(plan: &MergePlan, chunk: &RowChunk) -> Result<ClauseOutput> {
    let mut output = ClauseOutput::for_chunk(chunk);
    for (clause, applies) in first_applicable(&plan.not_matched_by_source, &chunk.rows)? {
        let positions = applies.set_indices().map(|row| chunk.positions[row]);
        output.changed.extend(positions);
        output.change_rows(plan, clause, chunk.rows.filter(&applies)?)?;
    }
    Ok(output)
}
