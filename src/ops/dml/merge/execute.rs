//! One pass of a merge over a snapshot: it writes the new rows, and finds the old ones that must go.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::clauses::{self, Effects};
use super::hash_join::Probe;
use super::plan::Plan;
use super::source::Source;
use crate::error::Result;
use crate::expr::bound::BoundExpr;
use crate::expr::pruning::PruningPredicate;
use crate::ops::job::Job;
use crate::ops::rewrite::apply::FileChange;
use crate::ops::rewrite::find::deleted_since;
use crate::ops::rewrite::sink::{Sink, Written};
use crate::protocol::actions::Add;
use crate::protocol::deletion_vector::RowSet;
use crate::runtime::progress::Unit;
use crate::runtime::task;
use crate::scan::plan::{Candidate, Planner};
use crate::scan::read::{Chunk, FileRead, Reader};
use crate::snapshot::Snapshot;
use crate::storage::staging::Staging;
use crate::transaction::conflict::{ReadPredicate, ReadSet};
use crate::write::layout::{Content, FileSizing};

/// New rows are built from this many source rows at a time.
const INSERT_ROWS: usize = 1 << 15;

/// A target file that the merge looked at.
struct Seen {
    add: Arc<Add>,
    matched: Arc<RowSet>,
    changed: Arc<RowSet>,
    /// Deleted whole, unread.
    is_dropped: bool,
}

/// Rows written and deleted by one kind of clause.
#[derive(Default, Clone, Copy)]
pub struct Tally {
    pub written: u64,
    pub deleted: u64,
}

pub struct Execution {
    job: Job,
    pub plan: Arc<Plan>,
    seen: BTreeMap<String, Seen>,
    /// What each slice of the source could match; `None` for anything.
    regions: Vec<Option<Arc<PruningPredicate>>>,
    pub written: Written,
    pub matched: Tally,
    pub inserted: Tally,
    pub by_source: Tally,
}

impl Execution {
    /// `target` is a snapshot under the plan's definition.
    pub async fn run(
        job: &Job,
        plan: Arc<Plan>,
        target: &Snapshot,
        mut source: Source,
        staging: &Staging,
    ) -> Result<Self> {
        let mut sink = Sink::new(
            &plan.table,
            &target.clustering(),
            staging,
            Content::Rewritten,
            FileSizing::default(),
            plan.records_changes(),
        )?;
        let (written, tally) = (Written::default(), Tally::default());
        let mut this = Self {
            job: job.clone(),
            plan,
            seen: BTreeMap::new(),
            regions: Vec::new(),
            written,
            matched: tally,
            inserted: tally,
            by_source: tally,
        };
        while let Some(probe) = this.next_probe(&mut source).await? {
            // Past one slice, the keys would not fit in memory, and the conflict check does without them.
            this.regions
                .push(probe.judge.clone().filter(|_| this.regions.is_empty()));
            this.match_slice(&probe, target, &mut sink).await?;
            this.insert_slice(&probe, &mut sink).await?;
        }
        this.visit_lone_rows(target, &mut sink).await?;
        this.written = sink.finish().await?;
        Ok(this)
    }

    async fn next_probe(&self, source: &mut Source) -> Result<Option<Arc<Probe>>> {
        let (plan, Some(slice)) = (
            self.plan.clone(),
            source.next_slice(self.plan.source_offset).await?,
        ) else {
            return Ok(None);
        };
        task::blocking(move || Probe::new(plan, slice).map(|probe| Some(Arc::new(probe)))).await
    }

    fn reader(
        &self,
        columns: Vec<usize>,
        judge: Option<Arc<PruningPredicate>>,
        files: &[FileRead],
    ) -> Reader {
        let progress = self.job.progress.stage(
            "matching",
            Unit::Bytes,
            Some(files.iter().map(|file| file.add.bytes()).sum()),
        );
        Reader {
            judge,
            wants_positions: true,
            progress,
            ..Reader::new(self.job.storage(), &self.plan.table, columns)
        }
    }

    /// Reads the key columns of `files`. The source's keys choose row groups and pages; the hash table tests rows.
    fn probe_files(
        &self,
        probe: &Arc<Probe>,
        files: &[FileRead],
        work: impl Fn(&Probe, &Chunk) -> Result<Effects> + Send + Sync + 'static,
    ) -> BoxStream<'static, Result<Effects>> {
        let reader = Reader {
            filters_rows: false,
            ..self.reader(
                self.plan.target_columns(self.plan.on.columns()),
                probe.judge.clone(),
                files,
            )
        };
        let probe = probe.clone();
        reader.read_with(
            stream::iter(files.to_vec()).map(Ok),
            move |chunk| work(&probe, &chunk),
            Effects::bytes,
        )
    }

    fn see(&mut self, add: &Arc<Add>) -> &mut Seen {
        let blank = || Seen {
            add: add.clone(),
            matched: Arc::default(),
            changed: Arc::default(),
            is_dropped: false,
        };
        self.seen.entry(add.path.clone()).or_insert_with(blank)
    }

    async fn match_slice(
        &mut self,
        probe: &Arc<Probe>,
        target: &Snapshot,
        sink: &mut Sink,
    ) -> Result<()> {
        let plan = self.plan.clone();
        let candidates = Planner::new(target, probe.judge.clone()).collect().await?;
        let mut files: Vec<_> = candidates
            .iter()
            .map(|candidate| FileRead::whole(&candidate.add))
            .collect();
        files.iter().for_each(|file| _ = self.see(&file.add));
        let (keys, needs) = (
            plan.target_columns(plan.on.columns()),
            plan.needs(&plan.matched),
        );
        let keys_suffice = needs.iter().all(|column| keys.contains(column));
        if !keys_suffice {
            // Find the matches first, so that the other columns are read only for those.
            let (mut matches, mut found) = (
                vec![RowSet::new(); files.len()],
                self.probe_files(probe, &files, clauses::find_matches),
            );
            while let Some(effects) = found.try_next().await? {
                matches[effects.file] |= effects.matched;
            }
            let hits = files
                .into_iter()
                .zip(matches)
                .filter(|(_, rows)| !rows.is_empty());
            files = hits
                .map(|(file, rows)| FileRead::only(&file.add, Arc::new(rows)))
                .collect();
        }
        let earlier: Vec<_> = files
            .iter()
            .map(|file| {
                self.seen
                    .get(&file.add.path)
                    .map(|seen| seen.changed.clone())
            })
            .collect();
        let work = move |probe: &Probe, chunk: &Chunk| {
            clauses::on_matches(probe, chunk, earlier[chunk.file].as_deref())
        };
        let effects = if keys_suffice {
            self.probe_files(probe, &files, work)
        } else {
            let (reader, probe) = (
                self.reader(plan.target_columns([keys, needs].concat()), None, &files),
                probe.clone(),
            );
            reader.read_with(
                stream::iter(files.clone()).map(Ok),
                move |chunk| work(&probe, &chunk),
                Effects::bytes,
            )
        };
        self.matched = self.absorb(effects, &files, sink, self.matched).await?;
        Ok(())
    }

    async fn insert_slice(&mut self, probe: &Arc<Probe>, sink: &mut Sink) -> Result<()> {
        let (unmatched, total) = (
            probe.unmatched(),
            if self.plan.not_matched.is_empty() {
                0
            } else {
                probe.source.len
            },
        );
        let insert = |start: usize| {
            let len = INSERT_ROWS.min(total - start);
            let (plan, rows, unmatched) = (
                self.plan.clone(),
                probe.source.slice(start, len),
                unmatched.slice(start, len),
            );
            async move {
                task::blocking(move || clauses::on_new_rows(&plan, &rows.filter(&unmatched)?)).await
            }
        };
        let effects = task::in_parallel(
            (0..total).step_by(INSERT_ROWS).map(insert).collect(),
            task::cores(),
        );
        self.inserted = self.absorb(effects, &[], sink, self.inserted).await?;
        Ok(())
    }

    /// Only these clauses' own conditions may prune for them: the ON condition says nothing of unmatched rows.
    fn lone_rows_judge(&self) -> Option<Arc<PruningPredicate>> {
        let conditions: Option<Vec<BoundExpr>> = self
            .plan
            .by_source
            .iter()
            .map(|clause| clause.condition.clone())
            .collect();
        conditions
            .map(|conditions| PruningPredicate::new(BoundExpr::any(conditions), &self.plan.table))
    }

    async fn visit_lone_rows(&mut self, target: &Snapshot, sink: &mut Sink) -> Result<()> {
        let (plan, judge) = (self.plan.clone(), self.lone_rows_judge());
        if plan.by_source.is_empty() {
            return Ok(());
        }
        let only_deletes = !plan.records_changes()
            && plan
                .by_source
                .iter()
                .all(|clause| clause.assignments.is_none());
        let mut files = Vec::new();
        for Candidate { add, always } in Planner::new(target, judge.clone()).collect().await? {
            let seen = self.see(&add);
            match add
                .live_rows()
                .filter(|_| always && only_deletes && seen.matched.is_empty())
            {
                Some(rows) => {
                    seen.is_dropped = true;
                    self.by_source.deleted += rows;
                }
                None => files.push(FileRead {
                    always,
                    except: Some(seen.matched.clone()),
                    ..FileRead::whole(&add)
                }),
            }
        }
        let reader = self.reader(plan.needs(&plan.by_source), judge, &files);
        let effects = reader.read_with(
            stream::iter(files.clone()).map(Ok),
            move |chunk| clauses::when_not_matched_by_source(&plan, &chunk),
            Effects::bytes,
        );
        self.by_source = self.absorb(effects, &files, sink, self.by_source).await?;
        Ok(())
    }

    async fn absorb(
        &mut self,
        mut all: BoxStream<'static, Result<Effects>>,
        files: &[FileRead],
        sink: &mut Sink,
        mut tally: Tally,
    ) -> Result<Tally> {
        while let Some(effects) = all.try_next().await? {
            if let Some(file) = files
                .get(effects.file)
                .filter(|_| !effects.matched.is_empty() || !effects.changed.is_empty())
            {
                let seen = self.see(&file.add);
                *Arc::make_mut(&mut seen.matched) |= effects.matched;
                *Arc::make_mut(&mut seen.changed) |= effects.changed;
            }
            tally = Tally {
                written: tally.written + effects.written,
                deleted: tally.deleted + effects.deleted,
            };
            for (change_type, rows) in effects.changes {
                sink.record(change_type, &rows).await?;
            }
            for rows in effects.new_rows {
                sink.data.write(rows).await?;
            }
        }
        Ok(tally)
    }

    pub fn files_seen(&self) -> u64 {
        self.seen.values().filter(|seen| !seen.is_dropped).count() as u64
    }

    pub fn changes(&self) -> Vec<FileChange> {
        let change = |seen: &Seen| match seen.is_dropped {
            true => Some(FileChange {
                add: seen.add.clone(),
                rows: None,
            }),
            false => {
                (!seen.changed.is_empty()).then(|| FileChange::new(&seen.add, seen.changed.clone()))
            }
        };
        self.seen.values().filter_map(change).collect()
    }

    pub fn reads(&self) -> ReadSet {
        let lone = (!self.plan.by_source.is_empty()).then(|| self.lone_rows_judge());
        let parts: Option<Vec<BoundExpr>> = self
            .regions
            .iter()
            .chain(&lone)
            .map(|judge| Some(judge.as_ref()?.predicate().clone()))
            .collect();
        let region = parts.map_or(ReadPredicate::Everything, |parts| {
            ReadPredicate::Matching(PruningPredicate::new(
                BoundExpr::any(parts),
                &self.plan.table,
            ))
        });
        ReadSet::new(
            region,
            self.seen.values().map(|seen| seen.add.as_ref()),
            &self.job.storage().root,
        )
    }

    /// Moves onto a newer snapshot, if running again there would give the same rows: other writers touched
    /// none that we matched or changed, and added none that we would have.
    pub async fn rebase(&mut self, target: &Snapshot, mut source: Source) -> Result<bool> {
        let mut current = BTreeMap::new();
        if !self.plan.by_source.is_empty() {
            let candidates = Planner::new(target, self.lone_rows_judge())
                .collect()
                .await?;
            if candidates
                .iter()
                .any(|candidate| !self.seen.contains_key(&candidate.add.path))
            {
                return Ok(false);
            }
            current.extend(
                candidates
                    .into_iter()
                    .map(|candidate| (candidate.add.path.clone(), candidate.add)),
            );
        }
        while let Some(probe) = self.next_probe(&mut source).await? {
            let candidates = Planner::new(target, probe.judge.clone()).collect().await?;
            let fresh: Vec<_> = candidates
                .iter()
                .filter(|it| !self.seen.contains_key(&it.add.path))
                .map(|it| FileRead::whole(&it.add))
                .collect();
            if self
                .probe_files(&probe, &fresh, clauses::find_matches)
                .try_any(async |effects| !effects.matched.is_empty())
                .await?
            {
                return Ok(false);
            }
            current.extend(
                candidates
                    .into_iter()
                    .map(|candidate| (candidate.add.path.clone(), candidate.add)),
            );
        }
        for (path, seen) in std::mem::take(&mut self.seen) {
            let Some(now) = current.remove(&path) else {
                if seen.is_dropped || !seen.matched.is_empty() || !seen.changed.is_empty() {
                    return Ok(false);
                }
                continue;
            };
            let is_harmless = |gone: RowSet| {
                gone.is_empty()
                    || (!seen.is_dropped
                        && gone.is_disjoint(&seen.matched)
                        && gone.is_disjoint(&seen.changed))
            };
            if !deleted_since(self.job.storage(), &seen.add, &now)
                .await?
                .is_some_and(is_harmless)
            {
                return Ok(false);
            }
            self.seen.insert(path, Seen { add: now, ..seen });
        }
        current.values().for_each(|add| _ = self.see(add));
        Ok(true)
    }
}
