//! One pass of a merge over a snapshot: it writes the new rows, and finds the old ones that must
//! go.
//!
//! Each slice of the source is joined to the target for WHEN MATCHED, and its leftover rows go to
//! WHEN NOT MATCHED. Only after the last slice is it known which target rows are left for WHEN NOT
//! MATCHED BY SOURCE.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::clauses::{self, ClauseCounts, ClauseOutput};
use super::hash_join::HashJoin;
use super::plan::{BoundClause, JoinMatching, MergePlan};
use super::source::SpooledSource;
use crate::error::{Result, bail};
use crate::expr::bound::BoundExpr;
use crate::expr::pruning::PruningPredicate;
use crate::ops::job::Job;
use crate::ops::rewrite::file_change::FileChange;
use crate::ops::rewrite::find::deleted_since;
use crate::ops::rewrite::sink::{SinkDestination, SinkOutput, TableSink};
use crate::protocol::actions::Add;
use crate::protocol::deletion_vector::RowSet;
use crate::runtime::progress::Unit;
use crate::runtime::{task, threads};
use crate::scan::plan::{CandidateFile, ScanPlanner};
use crate::scan::read::{DataFileReader, FileRead, RowChunk};
use crate::snapshot::Snapshot;
use crate::transaction::read_set::{ReadPredicate, ReadSet};
use crate::write::layout::{FileContent, FileSizing};

/// Inserted rows are built from this many source rows at a time.
const INSERT_BATCH_ROWS: usize = 1 << 15;

type ClauseOutputs = BoxStream<'static, Result<ClauseOutput>>;

/// A target file that pruning left, and what the merge does to its rows.
struct VisitedFile {
    add: Arc<Add>,
    /// Positions that matched a source row.
    matched: Arc<RowSet>,
    /// Positions that are updated or deleted.
    changed: Arc<RowSet>,
    /// Whether WHEN NOT MATCHED BY SOURCE deletes all of it, without reading it.
    is_dropped: bool,
}

impl VisitedFile {
    fn new(add: &Arc<Add>) -> Self {
        Self {
            add: add.clone(),
            matched: Arc::default(),
            changed: Arc::default(),
            is_dropped: false,
        }
    }

    fn change(&self) -> Option<FileChange> {
        if self.is_dropped {
            Some(FileChange::whole_file(&self.add))
        } else if self.changed.is_empty() {
            None
        } else {
            Some(FileChange::new(&self.add, self.changed.clone()))
        }
    }

    /// Whether the merge's result depends on any of the file's rows.
    fn has_used_rows(&self) -> bool {
        self.is_dropped || !self.matched.is_empty() || !self.changed.is_empty()
    }

    /// Whether the merge's result depends on any of these rows.
    fn uses_any_of(&self, positions: &RowSet) -> bool {
        if self.is_dropped {
            return !positions.is_empty();
        }
        !positions.is_disjoint(&self.matched) || !positions.is_disjoint(&self.changed)
    }
}

/// A finished pass: the files that it wrote, and the target rows that it matched and changed.
pub struct MergePass {
    job: Job,
    pub plan: Arc<MergePlan>,
    /// By path.
    visited: BTreeMap<String, VisitedFile>,
    /// The target rows that the source could match.
    join_reads: ReadPredicate,
    pub written: SinkOutput,
    pub matched: ClauseCounts,
    pub not_matched: ClauseCounts,
    pub not_matched_by_source: ClauseCounts,
}

impl MergePass {
    /// `target` is a snapshot viewed under the plan's configuration.
    pub async fn run(
        job: &Job,
        plan: Arc<MergePlan>,
        target: &Snapshot,
        mut source: SpooledSource,
        destination: &SinkDestination,
    ) -> Result<Self> {
        let sizing = FileSizing::default();
        let mut sink = TableSink::new(
            destination,
            FileContent::Rewritten,
            sizing,
            plan.recording(),
        )?;
        let mut pass = Self {
            job: job.clone(),
            plan,
            visited: BTreeMap::new(),
            join_reads: ReadPredicate::Nothing,
            written: SinkOutput::default(),
            matched: ClauseCounts::default(),
            not_matched: ClauseCounts::default(),
            not_matched_by_source: ClauseCounts::default(),
        };
        while let Some(join) = pass.build_next_join(&mut source).await? {
            pass.join_reads = match pass.join_reads {
                ReadPredicate::Nothing => join.pruning.clone().into(),
                // The keys of several slices would not fit in memory, so the conflict check does
                // without them.
                _ => ReadPredicate::Everything,
            };
            pass.when_matched(&join, target, &mut sink).await?;
            pass.when_not_matched(&join, &mut sink).await?;
        }
        pass.when_not_matched_by_source(target, &mut sink).await?;
        pass.written = sink.finish().await?;
        Ok(pass)
    }

    async fn build_next_join(&self, source: &mut SpooledSource) -> Result<Option<Arc<HashJoin>>> {
        let Some(slice) = source.next_slice(self.plan.source_offset).await? else {
            return Ok(None);
        };
        let plan = self.plan.clone();
        let join = task::blocking(move || HashJoin::build(plan, slice)).await?;
        Ok(Some(Arc::new(join)))
    }

    async fn when_matched(
        &mut self,
        join: &Arc<HashJoin>,
        target: &Snapshot,
        sink: &mut TableSink,
    ) -> Result<()> {
        let candidates = ScanPlanner::new(target, join.pruning.clone())
            .collect()
            .await?;
        let mut files = Vec::with_capacity(candidates.len());
        for candidate in &candidates {
            self.visit(&candidate.add);
            files.push(FileRead::whole(&candidate.add));
        }

        let join_columns = self.plan.join_columns();
        let clause_columns = self.plan.target_columns_for(&self.plan.matched);
        let needs_other_columns = clause_columns
            .iter()
            .any(|column| !join_columns.contains(column));
        if needs_other_columns {
            // The other columns are then read only for the rows that match.
            files = self.narrow_to_matches(join, files).await?;
        }

        let mut already_changed = Vec::with_capacity(files.len());
        for file in &files {
            let visited = self.visit(&file.add);
            already_changed.push(match join.plan.matching {
                JoinMatching::Condition => visited.changed.clone(),
                // A volatile condition decides once for each row.
                JoinMatching::IdenticalKeys => visited.matched.clone(),
            });
        }
        let reader = if needs_other_columns {
            let columns = [join_columns, clause_columns].concat();
            self.reader(self.plan.target_columns(columns), None, &files)
        } else {
            self.join_column_reader(join, &files)
        };
        let join = join.clone();
        let outputs = read_chunks(&reader, &files, move |chunk| {
            clauses::when_matched(&join, chunk, &already_changed[chunk.file_index])
        });
        let counts = self.write_outputs(outputs, &files, sink).await?;
        self.matched.add(counts);
        Ok(())
    }

    /// Those of `files` that have a match, each limited to its matching rows.
    async fn narrow_to_matches(
        &self,
        join: &Arc<HashJoin>,
        files: Vec<FileRead>,
    ) -> Result<Vec<FileRead>> {
        let mut matches = vec![RowSet::new(); files.len()];
        let mut outputs = self.find_matches(join, &files);
        while let Some(output) = outputs.try_next().await? {
            matches[output.file_index] |= output.matched;
        }
        Ok(files
            .into_iter()
            .zip(matches)
            .filter(|(_, positions)| !positions.is_empty())
            .map(|(file, positions)| FileRead::only(&file.add, Arc::new(positions)))
            .collect())
    }

    fn find_matches(&self, join: &Arc<HashJoin>, files: &[FileRead]) -> ClauseOutputs {
        let reader = self.join_column_reader(join, files);
        let join = join.clone();
        read_chunks(&reader, files, move |chunk| {
            clauses::find_matches(&join, chunk)
        })
    }

    async fn when_not_matched(&mut self, join: &HashJoin, sink: &mut TableSink) -> Result<()> {
        if self.plan.matching == JoinMatching::IdenticalKeys
            && join.unmatched_source_rows().count_set_bits() > 0
        {
            bail!(
                Unsupported,
                "a row that the statement selects cannot be found again by its values"
            );
        }
        if self.plan.not_matched.is_empty() {
            return Ok(());
        }
        let is_unmatched = join.unmatched_source_rows();
        let mut jobs = Vec::new();
        for start in (0..join.source.len).step_by(INSERT_BATCH_ROWS) {
            let len = INSERT_BATCH_ROWS.min(join.source.len - start);
            let plan = self.plan.clone();
            let rows = join.source.slice(start, len);
            let is_unmatched = is_unmatched.slice(start, len);
            let insert = move || clauses::when_not_matched(&plan, &rows.filter(&is_unmatched)?);
            jobs.push(async move { task::blocking(insert).await });
        }
        let outputs = task::in_parallel(jobs, threads::thread_count());
        let counts = self.write_outputs(outputs, &[], sink).await?;
        self.not_matched.add(counts);
        Ok(())
    }

    /// An anti-join: reads the target's rows, except those that some slice of the source matched.
    async fn when_not_matched_by_source(
        &mut self,
        target: &Snapshot,
        sink: &mut TableSink,
    ) -> Result<()> {
        let plan = self.plan.clone();
        let by_source_clauses = &plan.not_matched_by_source;
        if by_source_clauses.is_empty() {
            return Ok(());
        }
        let can_drop_unread =
            !plan.recording().is_on() && by_source_clauses.iter().all(BoundClause::is_delete);
        let pruning = self.not_matched_by_source_pruning();

        let mut files = Vec::new();
        for candidate in ScanPlanner::new(target, pruning.clone()).collect().await? {
            let visited = self.visit(&candidate.add);
            let applies_to_all_rows = candidate.all_rows_match && visited.matched.is_empty();
            if can_drop_unread
                && applies_to_all_rows
                && let Some(live_rows) = candidate.add.live_rows()
            {
                visited.is_dropped = true;
                self.not_matched_by_source.deleted += live_rows;
            } else {
                files.push(FileRead {
                    all_rows_match: candidate.all_rows_match,
                    except: Some(visited.matched.clone()),
                    ..FileRead::whole(&candidate.add)
                });
            }
        }
        let reader = self.reader(plan.target_columns_for(by_source_clauses), pruning, &files);
        let outputs = read_chunks(&reader, &files, move |chunk| {
            clauses::when_not_matched_by_source(&plan, chunk)
        });
        let counts = self.write_outputs(outputs, &files, sink).await?;
        self.not_matched_by_source.add(counts);
        Ok(())
    }

    /// The OR of those clauses' conditions; `None` if one has none. ON says nothing of unmatched
    /// rows.
    fn not_matched_by_source_pruning(&self) -> Option<Arc<PruningPredicate>> {
        let mut conditions = Vec::new();
        for clause in &self.plan.not_matched_by_source {
            conditions.push(clause.condition.clone()?);
        }
        let predicate = BoundExpr::any(conditions);
        Some(PruningPredicate::new(predicate, &self.plan.config))
    }

    fn reader(
        &self,
        columns: Vec<usize>,
        predicate: Option<Arc<PruningPredicate>>,
        files: &[FileRead],
    ) -> DataFileReader {
        let total_bytes = files.iter().map(|file| file.add.bytes()).sum();
        let progress = &self.job.progress;
        DataFileReader {
            predicate,
            wants_positions: true,
            progress: progress.stage("matching", Unit::Bytes, Some(total_bytes)),
            ..DataFileReader::new(self.job.storage(), &self.plan.config, columns)
        }
    }

    /// The source's keys prune row groups and pages. Testing single rows is left to the hash table.
    fn join_column_reader(&self, join: &HashJoin, files: &[FileRead]) -> DataFileReader {
        DataFileReader {
            filters_rows: false,
            ..self.reader(self.plan.join_columns(), join.pruning.clone(), files)
        }
    }

    fn visit(&mut self, add: &Arc<Add>) -> &mut VisitedFile {
        self.visited
            .entry(add.path.clone())
            .or_insert_with(|| VisitedFile::new(add))
    }

    /// Writes the outputs' rows to `sink`, and notes their positions in the `files` that they came
    /// from.
    async fn write_outputs(
        &mut self,
        mut outputs: ClauseOutputs,
        files: &[FileRead],
        sink: &mut TableSink,
    ) -> Result<ClauseCounts> {
        let mut counts = ClauseCounts::default();
        while let Some(output) = outputs.try_next().await? {
            let has_positions = !output.matched.is_empty() || !output.changed.is_empty();
            if has_positions && let Some(file) = files.get(output.file_index) {
                let visited = self.visit(&file.add);
                *Arc::make_mut(&mut visited.matched) |= output.matched;
                *Arc::make_mut(&mut visited.changed) |= output.changed;
            }
            counts.add(output.counts);
            let source = files.get(output.file_index).map(|file| file.add.as_ref());
            sink.set_source(source).await?;
            for recorded in output.recorded {
                sink.record(recorded.change_type, &recorded.rows).await?;
            }
            for rows in output.new_rows {
                sink.data.write(rows).await?;
            }
        }
        Ok(counts)
    }

    pub fn files_probed(&self) -> u64 {
        let probed = self.visited.values().filter(|file| !file.is_dropped);
        probed.count() as u64
    }

    /// The old rows that must leave the table.
    pub fn changes(&self) -> Vec<FileChange> {
        let files = self.visited.values();
        files.filter_map(VisitedFile::change).collect()
    }

    pub fn reads(&self) -> ReadSet {
        let files = self.visited.values().map(|file| file.add.as_ref());
        ReadSet::new(self.read_predicate(), files, &self.job.storage().root)
    }

    /// The rows that the source could match, or that WHEN NOT MATCHED BY SOURCE could change.
    fn read_predicate(&self) -> ReadPredicate {
        let mut alternatives = Vec::new();
        match &self.join_reads {
            ReadPredicate::Nothing => {}
            ReadPredicate::Matching(pruning) => alternatives.push(pruning.predicate().clone()),
            ReadPredicate::Everything => return ReadPredicate::Everything,
        }
        if !self.plan.not_matched_by_source.is_empty() {
            let Some(pruning) = self.not_matched_by_source_pruning() else {
                return ReadPredicate::Everything;
            };
            alternatives.push(pruning.predicate().clone());
        }
        let predicate = BoundExpr::any(alternatives);
        ReadPredicate::Matching(PruningPredicate::new(predicate, &self.plan.config))
    }

    /// Moves onto a newer snapshot, if a pass over it would give the same rows: other writers
    /// touched none that we matched or changed, and added none that we would have. After `false`,
    /// the pass is of no further use.
    pub async fn rebase(&mut self, target: &Snapshot, mut source: SpooledSource) -> Result<bool> {
        let mut current_files = BTreeMap::new();
        if !self.plan.not_matched_by_source.is_empty() {
            let pruning = self.not_matched_by_source_pruning();
            let candidates = ScanPlanner::new(target, pruning).collect().await?;
            if !self.unvisited(&candidates).is_empty() {
                return Ok(false);
            }
            current_files.extend(by_path(candidates));
        }
        while let Some(join) = self.build_next_join(&mut source).await? {
            let candidates = ScanPlanner::new(target, join.pruning.clone())
                .collect()
                .await?;
            let has_new_matches = self
                .find_matches(&join, &self.unvisited(&candidates))
                .try_any(async |output| !output.matched.is_empty())
                .await?;
            if has_new_matches {
                return Ok(false);
            }
            current_files.extend(by_path(candidates));
        }
        self.update_visited(current_files).await
    }

    fn unvisited(&self, candidates: &[CandidateFile]) -> Vec<FileRead> {
        candidates
            .iter()
            .filter(|candidate| !self.visited.contains_key(&candidate.add.path))
            .map(|candidate| FileRead::whole(&candidate.add))
            .collect()
    }

    /// Takes `current_files` as the visited ones. False if a row that the pass used is gone, or a
    /// deleted one is back.
    async fn update_visited(
        &mut self,
        mut current_files: BTreeMap<String, Arc<Add>>,
    ) -> Result<bool> {
        for (path, mut file) in std::mem::take(&mut self.visited) {
            let Some(current) = current_files.remove(&path) else {
                if file.has_used_rows() {
                    return Ok(false);
                }
                continue;
            };
            let Some(deleted) = deleted_since(self.job.storage(), &file.add, &current).await?
            else {
                return Ok(false);
            };
            if file.uses_any_of(&deleted) {
                return Ok(false);
            }
            file.add = current;
            self.visited.insert(path, file);
        }
        for add in current_files.values() {
            self.visit(add);
        }
        Ok(true)
    }
}

/// Runs `apply` on each chunk of `files`, in parallel and in order.
fn read_chunks(
    reader: &DataFileReader,
    files: &[FileRead],
    apply: impl Fn(&RowChunk) -> Result<ClauseOutput> + Send + Sync + 'static,
) -> ClauseOutputs {
    let files = stream::iter(files.to_vec()).map(Ok);
    reader.read_with(files, move |chunk| apply(&chunk), ClauseOutput::bytes)
}

fn by_path(candidates: Vec<CandidateFile>) -> impl Iterator<Item = (String, Arc<Add>)> {
    candidates
        .into_iter()
        .map(|candidate| (candidate.add.path.clone(), candidate.add))
}
