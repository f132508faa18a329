//! Turns a write's rows into files, and into the commit that adds them and removes what they
//! replace.

use std::sync::Arc;

use futures::TryStreamExt;
use serde_json::json;

use super::partitions::partitions_of;
use super::{SaveMode, WriteOptions, WriteReport};
use crate::batch::metrics::FileCount;
use crate::batch::stream::Batches;
use crate::error::Result;
use crate::expr::pruning::PruningPredicate;
use crate::ops::ddl::table_options::TableDefinition;
use crate::ops::job::Job;
use crate::ops::rewrite::admit::admit_batches;
use crate::ops::rewrite::apply::ChangeApplier;
use crate::ops::rewrite::file_change::{FileChange, RowEdit};
use crate::ops::rewrite::find::RowFinder;
use crate::ops::rewrite::sink::{ChangeRecording, SinkDestination, SinkOutput, TableSink};
use crate::protocol::actions::{DomainMetadata, SetTransaction};
use crate::protocol::schema::ColumnPath;
use crate::runtime::progress::Unit;
use crate::scan::builder::bind_filters;
use crate::scan::changes::INSERT;
use crate::snapshot::Snapshot;
use crate::storage::staging::Staging;
use crate::transaction::read_set::ReadSet;
use crate::transaction::{PendingCommit, WriteStart};
use crate::write::layout::FileContent;
use crate::write::rules::{RowCheck, RowRules};

/// A write whose input schema fits the version that it works on.
pub struct PreparedWrite<'a> {
    pub job: &'a Job,
    pub options: &'a WriteOptions,
    pub staging: &'a Staging,
    /// `None` when creating the table.
    pub snapshot: Option<Snapshot>,
    /// The table after the write.
    pub target: TableDefinition,
    pub rules: Arc<RowRules>,
}

/// A write whose files are stored.
pub struct StagedWrite {
    pub commit: PendingCommit,
    pub report: WriteReport,
    pub clustering: Vec<ColumnPath>,
}

/// The rows that an overwrite removes, and its read set.
#[derive(Default)]
struct ReplacedRows {
    changes: Vec<FileChange>,
    reads: ReadSet,
}

impl PreparedWrite<'_> {
    /// Writes the files, and returns the commit that would add them.
    pub async fn stage(&self, input: Batches) -> Result<StagedWrite> {
        let write_start = WriteStart::now(self.snapshot.as_ref(), self.job.storage().now());
        let config = &self.target.config;
        let overwrites = self.options.mode == SaveMode::Overwrite;
        let predicate = bind_filters(self.options.replace_where.as_slice(), config)?;
        if overwrites && let Some(snapshot) = &self.snapshot {
            snapshot.config().check_not_append_only()?;
        }

        // A commit that has change data files is read from them alone, so they must hold the
        // inserts too. That is why the replaced rows are found first. A dynamic overwrite cannot do
        // so, but it removes only whole files.
        let mut replaced = ReplacedRows::default();
        if overwrites && !self.options.dynamic_partitions {
            replaced = self.find_replaced(predicate).await?;
        }
        let needs_change_files = replaced.changes.iter().any(FileChange::is_partial);
        let recording = ChangeRecording::if_needed(config, needs_change_files);
        let written = self.write_files(input, recording).await?;
        if self.options.dynamic_partitions && !written.adds.is_empty() {
            let partitions = partitions_of(&written.adds, config)?;
            replaced = self.find_replaced(partitions).await?;
        }

        let mut staged = self.add_files(written)?;
        staged.commit.write_start = Some(write_start);
        staged.commit.is_blind_append = !overwrites;
        if overwrites {
            self.remove_replaced(replaced, recording, &mut staged)
                .await?;
        }
        self.record_parameters(&mut staged.commit);
        self.record_txns(&mut staged.commit);
        if let Some(domain) = self.changed_clustering_domain() {
            staged.commit.actions.domain_metadata.push(domain);
        }
        Ok(staged)
    }

    fn destination(&self) -> SinkDestination {
        let TableDefinition { config, clustering } = &self.target;
        SinkDestination::new(self.job, config, clustering, self.staging)
    }

    /// Without a predicate, every row is replaced.
    async fn find_replaced(
        &self,
        predicate: Option<Arc<PruningPredicate>>,
    ) -> Result<ReplacedRows> {
        let mut changes = Vec::new();
        if let Some(snapshot) = &self.snapshot {
            // The predicate may name columns that this write adds.
            let view = match &predicate {
                Some(_) => snapshot.with_config(&self.target.config),
                None => snapshot.clone(),
            };
            let mut finder = RowFinder::default();
            let found = finder.find(self.job, &view, predicate.clone()).await?;
            changes = found.changes;
        }
        let files = changes.iter().map(|change| change.add.as_ref());
        let reads = ReadSet::new(predicate.into(), files, &self.job.storage().root);
        Ok(ReplacedRows { changes, reads })
    }

    async fn write_files(&self, input: Batches, recording: ChangeRecording) -> Result<SinkOutput> {
        let sizing = self.options.sizing;
        let mut sink = TableSink::new(&self.destination(), FileContent::Fresh, sizing, recording)?;
        let stage = self.job.progress.stage("writing", Unit::Rows, None);
        let check = self.replace_where_check()?;
        let mut admitted = admit_batches(input, &self.rules, check, sink.memory());
        while let Some(rows) = admitted.try_next().await? {
            stage.advance(rows.len as u64);
            sink.record(INSERT, &rows).await?;
            sink.data.write(rows).await?;
        }
        sink.finish().await
    }

    fn replace_where_check(&self) -> Result<Option<RowCheck>> {
        let Some(predicate) = &self.options.replace_where else {
            return Ok(None);
        };
        let description = "the replace-where predicate".into();
        let check = RowCheck::new(description, predicate.sql(), &self.target.config)?;
        Ok(Some(check))
    }

    /// The commit and report of appending `written`.
    fn add_files(&self, written: SinkOutput) -> Result<StagedWrite> {
        let operation = if self.options.stream_of.is_some() {
            "STREAMING UPDATE"
        } else {
            self.options.creation.unwrap_or("WRITE")
        };
        let config = self.rules.config_with_identity_marks()?;
        let mut commit = PendingCommit::new(self.snapshot.as_ref(), &config, operation);
        let report = WriteReport {
            rows: written.rows,
            added: FileCount::from_adds(&written.adds),
            ..WriteReport::default()
        };
        commit.add_metrics([
            ("numFiles", report.added.files),
            ("numOutputRows", report.rows),
            ("numOutputBytes", report.added.bytes),
        ]);
        commit.actions.adds = written.adds;
        commit.actions.cdc_files = written.cdcs;
        Ok(StagedWrite {
            commit,
            report,
            clustering: self.target.clustering.clone(),
        })
    }

    async fn remove_replaced(
        &self,
        replaced: ReplacedRows,
        recording: ChangeRecording,
        staged: &mut StagedWrite,
    ) -> Result<()> {
        let StagedWrite { commit, report, .. } = staged;
        commit.read_set = replaced.reads;
        let edit = RowEdit::delete(recording);
        let applied = ChangeApplier::new(self.job, self.destination())
            .apply(replaced.changes, edit, &mut commit.actions)
            .await?;
        report.rows_deleted = applied.rows_changed;
        report.removed = applied.removed;
        report.added.add(applied.added.files, applied.added.bytes);
        commit.add_metrics([
            ("numRemovedFiles", applied.removed.files),
            ("numRemovedBytes", applied.removed.bytes),
            ("numDeletedRows", applied.rows_changed),
            ("numCopiedRows", applied.rows_copied),
        ]);
        Ok(())
    }

    fn record_parameters(&self, commit: &mut PendingCommit) {
        let mode_key = if self.options.stream_of.is_some() {
            "outputMode"
        } else {
            "mode"
        };
        commit.set_parameter(mode_key, format!("{:?}", self.options.mode));
        let partition_columns = &self.target.config.metadata.partition_columns;
        commit.set_parameter("partitionBy", json!(partition_columns));
        if let Some(predicate) = &self.options.replace_where {
            commit.set_parameter("predicate", json!([predicate.sql()]));
        }
        if self.options.dynamic_partitions {
            commit.set_parameter("isDynamicPartitionOverwrite", true);
        }
    }

    fn record_txns(&self, commit: &mut PendingCommit) {
        let now = self.job.storage().now();
        if let Some((app_id, version)) = &self.options.txn {
            commit.set_app_version(app_id, *version, now);
        }
        for txn in &self.options.conditional_txns {
            commit.set_app_version(&txn.app_id, txn.version, SetTransaction::NEVER_EXPIRES);
        }
    }

    fn changed_clustering_domain(&self) -> Option<DomainMetadata> {
        let TableDefinition { config, clustering } = &self.target;
        let domain = config.clustering_domain(clustering);
        let is_changed = match &self.snapshot {
            Some(before) => before.config().clustering_domain(&before.clustering()) != domain,
            None => !clustering.is_empty(),
        };
        is_changed.then_some(domain)
    }
}
