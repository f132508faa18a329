//! Turns a write's rows into files, and into the transaction that names them.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use serde_json::json;

use super::target::Target;
use super::{SaveMode, WriteOptions, WriteReport};
use crate::batch::metrics::FileCount;
use crate::batch::rows::{Rows, batch_bytes};
use crate::batch::stream::Batches;
use crate::error::Result;
use crate::expr::pruning::PruningPredicate;
use crate::ops::job::Job;
use crate::ops::rewrite::apply::{Applier, Edit, FileChange};
use crate::ops::rewrite::find::Finder;
use crate::ops::rewrite::sink::Sink;
use crate::protocol::actions::SetTransaction;
use crate::protocol::schema::ColumnPath;
use crate::runtime::progress::Unit;
use crate::runtime::task;
use crate::scan::builder::bind_filters;
use crate::scan::changes::INSERT;
use crate::snapshot::Snapshot;
use crate::storage::staging::Staging;
use crate::transaction::conflict::ReadSet;
use crate::transaction::{PendingCommit, WriteStart};
use crate::write::layout::Content;
use crate::write::rules::{Check, RowRules};

/// Input is checked and converted in pieces of at most this many rows and bytes.
const PIECE_ROWS: usize = 1 << 16;
const PIECE_BYTES: usize = 8 << 20;

/// A write whose input fits the version that it works on.
pub struct Writing<'a> {
    pub job: &'a Job,
    pub options: &'a WriteOptions,
    pub staging: &'a Staging,
    /// `None` when creating the table.
    pub read: Option<Snapshot>,
    pub target: Target,
    pub rules: Arc<RowRules>,
}

/// A write whose files are stored.
pub struct Staged {
    pub txn: PendingCommit,
    pub report: WriteReport,
    pub clustering: Vec<ColumnPath>,
}

impl Writing<'_> {
    /// Writes the files, and returns the transaction that would commit them.
    pub async fn stage(&self, data: Batches) -> Result<Staged> {
        let since = WriteStart::now(self.read.as_ref(), self.job.storage().now());
        let Target { table, clustering } = &self.target;
        let rules = &self.rules;
        let region = bind_filters(self.options.replace_where.as_slice(), table)?;
        let replaced = self.replaced_rows(region.clone()).await?;
        // A commit with change files is read from them alone, so they must then hold the inserts too.
        let records_changes =
            table.has_change_feed() && replaced.iter().any(|change| change.rows.is_some());

        let mut sink = Sink::new(
            table,
            clustering,
            self.staging,
            Content::Fresh,
            self.options.sizing,
            records_changes,
        )?;
        let stage = self.job.progress.stage("writing", Unit::Rows, None);
        let mut input = self.admit(data, rules)?;
        while let Some(rows) = input.try_next().await? {
            stage.advance(rows.len as u64);
            sink.record(INSERT, &rows).await?;
            sink.data.write(rows).await?;
        }
        let written = sink.finish().await?;

        let operation = if self.options.stream_of.is_some() {
            "STREAMING UPDATE"
        } else {
            self.options.creation.unwrap_or("WRITE")
        };
        let mut txn = PendingCommit::new(self.read.as_ref(), &rules.definition_after()?, operation);
        let mut report = WriteReport {
            rows: written.rows,
            added: FileCount::of(&written.adds),
            ..WriteReport::default()
        };
        txn.metrics([
            ("numFiles", report.added.files),
            ("numOutputRows", report.rows),
            ("numOutputBytes", report.added.bytes),
        ]);
        (txn.actions.adds, txn.actions.cdcs, txn.since) = (written.adds, written.cdcs, Some(since));
        txn.is_blind_append = self.options.mode != SaveMode::Overwrite;
        if self.options.mode == SaveMode::Overwrite {
            txn.reads = ReadSet::new(
                region.into(),
                replaced.iter().map(|change| change.add.as_ref()),
                &self.job.storage().root,
            );
            let edit = Edit {
                assignments: None,
                records_changes,
            };
            let applied = Applier::new(self.job, table, clustering, self.staging)
                .apply(replaced, edit, &mut txn.actions)
                .await?;
            (report.rows_deleted, report.removed) = (applied.rows_changed, applied.removed);
            report.added.add(applied.added.files, applied.added.bytes);
            txn.metrics([
                ("numRemovedFiles", report.removed.files),
                ("numRemovedBytes", report.removed.bytes),
            ]);
            txn.metrics([
                ("numDeletedRows", applied.rows_changed),
                ("numCopiedRows", applied.rows_copied),
            ]);
        }
        self.describe(&mut txn);
        Ok(Staged {
            txn,
            report,
            clustering: clustering.clone(),
        })
    }

    async fn replaced_rows(
        &self,
        region: Option<Arc<PruningPredicate>>,
    ) -> Result<Vec<FileChange>> {
        let Some(read) = self
            .read
            .as_ref()
            .filter(|_| self.options.mode == SaveMode::Overwrite)
        else {
            return Ok(Vec::new());
        };
        read.config().check_mutable()?;
        // The predicate may name columns that this write adds.
        let view = if region.is_some() {
            read.viewed_as(&self.target.table)
        } else {
            read.clone()
        };
        Ok(Finder::default()
            .find(self.job, &view, region)
            .await?
            .changes)
    }

    /// The input as checked rows, converted on all cores.
    fn admit(
        &self,
        data: Batches,
        rules: &Arc<RowRules>,
    ) -> Result<stream::BoxStream<'static, Result<Rows>>> {
        let region = self.options.replace_where.as_ref();
        let inside = Arc::new(
            region
                .map(|it| {
                    Check::new(
                        "the replace-where predicate".into(),
                        it.sql(),
                        &rules.table.fields,
                    )
                })
                .transpose()?,
        );
        let piece_bytes = PIECE_BYTES.min(self.job.storage().settings.memory.limit() / 64);
        let pieces = data.map_ok(move |batch| {
            let rows = batch.num_rows();
            let step = (rows.saturating_mul(piece_bytes) / batch_bytes(&batch).max(1))
                .clamp(1, PIECE_ROWS);
            stream::iter((0..rows).step_by(step))
                .map(move |start| Ok::<_, crate::Error>(batch.slice(start, step.min(rows - start))))
        });
        let rules = rules.clone();
        // Identity values follow the order of the rows.
        let width = if rules.table.fields.iter().any(|field| field.is_identity()) {
            1
        } else {
            task::cores()
        };
        let jobs = pieces.try_flatten().map_ok(move |batch| {
            let (rules, inside) = (rules.clone(), inside.clone());
            let admit = move || {
                let rows = rules.admit(&batch)?;
                inside
                    .iter()
                    .try_for_each(|check| check.enforce(&rows, &rules.table.fields))
                    .map(|()| rows)
            };
            (1, async { task::blocking(admit).await })
        });
        Ok(task::read_ahead(jobs, width))
    }

    fn describe(&self, txn: &mut PendingCommit) {
        let (table, now) = (&self.target.table, self.job.storage().now());
        txn.parameter(
            if self.options.stream_of.is_some() {
                "outputMode"
            } else {
                "mode"
            },
            format!("{:?}", self.options.mode),
        );
        txn.parameter("partitionBy", json!(table.metadata.partition_columns));
        self.options
            .replace_where
            .iter()
            .for_each(|predicate| txn.parameter("predicate", json!([predicate.sql()])));
        self.options
            .txn
            .iter()
            .for_each(|(app_id, version)| txn.record(app_id, *version, now));
        self.options
            .marks
            .iter()
            .for_each(|mark| txn.record(&mark.app_id, mark.version, SetTransaction::NEVER_EXPIRES));
        let before = self
            .read
            .as_ref()
            .map(|read| read.config().clustering_domain(&read.clustering()));
        let after = table.clustering_domain(&self.target.clustering);
        if before.map_or(!self.target.clustering.is_empty(), |before| before != after) {
            txn.actions.domains.push(after);
        }
    }
}
