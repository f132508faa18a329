//! Carries out a write.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use serde_json::json;

use super::target::{Target, check_options, target};
use super::{SaveMode, WriteOptions, WriteReport};
use crate::error::{Result, bail};
use crate::expr::judge::Judge;
use crate::expr::rows::{Rows, batch_bytes};
use crate::ops::change::apply::{Applier, Edit, FileChange};
use crate::ops::change::find::Finder;
use crate::ops::change::sink::Sink;
use crate::ops::create::{TableOptions, already_exists};
use crate::ops::job::{Job, is_replay};
use crate::ops::optimize::auto_compact;
use crate::progress::Unit;
use crate::scan::builder::judge_of;
use crate::scan::changes::INSERT;
use crate::scan::metrics::FileCount;
use crate::scan::stream::Batches;
use crate::snapshot::Snapshot;
use crate::storage::staging::Staging;
use crate::task;
use crate::transaction::conflict::ReadSet;
use crate::transaction::{Outcome, Since, Transaction};
use crate::write::layout::Content;
use crate::write::rules::{Check, RowRules};

/// Input is checked and converted in pieces of at most this many rows and bytes.
const PIECE_ROWS: usize = 1 << 16;
const PIECE_BYTES: usize = 8 << 20;

pub async fn write(job: Job, data: Batches, options: WriteOptions, table: TableOptions) -> Result<WriteReport> {
    check_options(&options)?;
    let read = match (&options.read, options.mode) {
        (Some(given), _) if given.storage().root != job.storage().root => {
            bail!(InvalidInput, "the snapshot is of another table")
        }
        (Some(given), _) => Some(given.clone()),
        (None, SaveMode::Append) => job.handle.recent().await?,
        (None, _) => job.handle.refresh().await?,
    };
    if let Some(report) = read.as_ref().map(|read| settled_already(read, &options)).transpose()?.flatten() {
        return Ok(report);
    }
    let target = target(read.as_ref(), &data.schema(), &options, &table, job.storage().now())?;
    let staging = Staging::new(job.storage());
    let write = Writing {
        since: Since::now(read.as_ref(), job.storage().now()),
        job,
        options,
        read,
        target,
        staging: staging.clone(),
    };
    let report = staging.discard_on_error(write.run(data).await).await?;
    if !report.committed {
        staging.discard().await;
    }
    Ok(report)
}

/// The report of a write that need not happen, or the error of one that must not.
pub fn settled_already(table: &Snapshot, options: &WriteOptions) -> Result<Option<WriteReport>> {
    if is_replay(table, options.txn.as_ref()) || options.mode == SaveMode::Ignore {
        return Ok(Some(WriteReport { version: table.version(), ..WriteReport::default() }));
    } else if options.mode == SaveMode::ErrorIfExists {
        return Err(already_exists(table.storage()));
    }
    match options.marks.iter().find(|mark| table.txn_version(&mark.app_id) != mark.expected) {
        Some(mark) => bail!(Conflict, "another writer has recorded progress for {}", mark.app_id),
        None => Ok(None),
    }
}

struct Writing {
    job: Job,
    options: WriteOptions,
    read: Option<Snapshot>,
    target: Target,
    staging: Staging,
    since: Since,
}

impl Writing {
    async fn run(self, data: Batches) -> Result<WriteReport> {
        let Target { table, clustering } = &self.target;
        let rules = RowRules::new(table)?;
        rules.check_input(data.schema().fields())?;
        let region = judge_of(self.options.replace_where.as_slice(), table)?;
        let replaced = self.replaced_rows(region.clone()).await?;
        // A commit with change files is read from them alone, so they must then hold the inserts too.
        let records_changes = table.has_change_feed() && replaced.iter().any(|change| change.rows.is_some());

        let mut sink =
            Sink::new(table, clustering, &self.staging, Content::Fresh, self.options.sizing, records_changes)?;
        let stage = self.job.progress.stage("writing", Unit::Rows, None);
        let mut input = self.admit(data, &rules)?;
        while let Some(rows) = input.try_next().await? {
            stage.advance(rows.len as u64);
            sink.record(INSERT, &rows).await?;
            sink.data.write(rows).await?;
        }
        let written = sink.finish().await?;

        let operation =
            if self.options.is_streaming { "STREAMING UPDATE" } else { self.options.creation.unwrap_or("WRITE") };
        let mut txn = Transaction::new(self.read.as_ref(), &rules.definition_after()?, operation);
        let mut report =
            WriteReport { rows: written.rows, added: FileCount::of(&written.adds), ..WriteReport::default() };
        txn.metrics([
            ("numFiles", report.added.files),
            ("numOutputRows", report.rows),
            ("numOutputBytes", report.added.bytes),
        ]);
        (txn.actions.adds, txn.actions.cdcs, txn.since) = (written.adds, written.cdcs, Some(self.since));
        txn.is_blind_append = self.options.mode != SaveMode::Overwrite;
        if self.options.mode == SaveMode::Overwrite {
            txn.reads = ReadSet::new(
                region.into(),
                replaced.iter().map(|change| change.add.as_ref()),
                &self.job.storage().root,
            );
            let edit = Edit { assignments: None, records_changes };
            let applied = Applier::new(&self.job, table, clustering, &self.staging)
                .apply(replaced, edit, &mut txn.actions)
                .await?;
            (report.rows_deleted, report.removed) = (applied.rows_changed, applied.removed);
            report.added.add(applied.added.files, applied.added.bytes);
            txn.metrics([("numRemovedFiles", report.removed.files), ("numRemovedBytes", report.removed.bytes)]);
            txn.metrics([("numDeletedRows", applied.rows_changed), ("numCopiedRows", applied.rows_copied)]);
        }
        self.describe(&mut txn);
        self.commit(txn, report).await
    }

    async fn replaced_rows(&self, region: Option<Arc<Judge>>) -> Result<Vec<FileChange>> {
        let Some(read) = self.read.as_ref().filter(|_| self.options.mode == SaveMode::Overwrite) else {
            return Ok(Vec::new());
        };
        read.definition().check_mutable()?;
        // The predicate may name columns that this write adds.
        let view = if region.is_some() { read.viewed_as(&self.target.table) } else { read.clone() };
        Ok(Finder::default().find(&self.job, &view, region).await?.changes)
    }

    /// The input as checked rows, converted on all cores.
    fn admit(&self, data: Batches, rules: &Arc<RowRules>) -> Result<stream::BoxStream<'static, Result<Rows>>> {
        let region = self.options.replace_where.as_ref();
        let inside = Arc::new(
            region
                .map(|it| Check::new("the replace-where predicate".into(), it.sql(), &rules.table.fields))
                .transpose()?,
        );
        let piece_bytes = PIECE_BYTES.min(self.job.storage().settings.memory_limit / 64);
        let pieces = data.map_ok(move |batch| {
            let rows = batch.num_rows();
            let step = (rows.saturating_mul(piece_bytes) / batch_bytes(&batch).max(1)).clamp(1, PIECE_ROWS);
            stream::iter((0..rows).step_by(step))
                .map(move |start| Ok::<_, crate::Error>(batch.slice(start, step.min(rows - start))))
        });
        let rules = rules.clone();
        // Identity values follow the order of the rows.
        let width = if rules.table.fields.iter().any(|field| field.is_identity()) { 1 } else { task::cores() };
        let jobs = pieces.try_flatten().map_ok(move |batch| {
            let (rules, inside) = (rules.clone(), inside.clone());
            let admit = move || {
                let rows = rules.admit(&batch)?;
                inside.iter().try_for_each(|check| check.enforce(&rows, &rules.table.fields)).map(|()| rows)
            };
            (1, async { task::blocking(admit).await })
        });
        Ok(task::read_ahead(jobs, width))
    }

    fn describe(&self, txn: &mut Transaction) {
        let (table, now) = (&self.target.table, self.job.storage().now());
        txn.parameter(
            if self.options.is_streaming { "outputMode" } else { "mode" },
            format!("{:?}", self.options.mode),
        );
        txn.parameter("partitionBy", json!(table.metadata.partition_columns));
        self.options.replace_where.iter().for_each(|predicate| txn.parameter("predicate", json!([predicate.sql()])));
        self.options.txn.iter().for_each(|(app_id, version)| txn.record(app_id, *version, Some(now)));
        // Without a time, a mark outlives `delta.setTransactionRetentionDuration`.
        self.options.marks.iter().for_each(|mark| txn.record(&mark.app_id, mark.version, None));
        let before = self.read.as_ref().map(|read| read.definition().clustering_domain(&read.clustering()));
        let after = table.clustering_domain(&self.target.clustering);
        if before.map_or(!self.target.clustering.is_empty(), |before| before != after) {
            txn.actions.domains.push(after);
        }
    }

    async fn commit(&self, mut txn: Transaction, mut report: WriteReport) -> Result<WriteReport> {
        loop {
            let actions = &txn.actions;
            let is_idle = !actions.changes_data()
                && actions.txns.is_empty()
                && actions.domains.is_empty()
                && !txn.changes_definition();
            if let Some(read) = txn.read.as_ref().filter(|_| is_idle) {
                return Ok(WriteReport { version: read.version(), ..report });
            }
            let conflict = match self.job.try_commit_files(txn.clone(), &self.staging).await? {
                Outcome::Conflict(conflict) => conflict,
                Outcome::Committed(mut committed) => {
                    (report.version, report.committed) = (committed.snapshot.version(), true);
                    auto_compact(&self.job, &mut committed, &txn.actions.adds).await;
                    return Ok(WriteReport { warnings: committed.warnings, ..report });
                }
            };
            let latest = self.job.handle.latest().await?;
            if let Some(report) = settled_already(&latest, &self.options)? {
                return Ok(report);
            }
            // Writers that set out to create one table, or to add the same columns, all get to append.
            let (ours, theirs) = (&txn.definition, latest.definition());
            let agree = (&ours.fields, &ours.partition_columns, &ours.protocol, &ours.metadata.configuration)
                == (&theirs.fields, &theirs.partition_columns, &theirs.protocol, &theirs.metadata.configuration);
            let has_identity = ours.fields.iter().any(|field| field.is_identity());
            if !(txn.is_blind_append
                && txn.changes_definition()
                && agree
                && !has_identity
                && latest.clustering() == self.target.clustering)
            {
                return Err(conflict);
            }
            (txn.definition, txn.actions.domains) = (theirs.clone(), Vec::new());
            txn.read = Some(latest);
        }
    }
}
