//! What one leaf of a plan does, in pieces that can run in any process.

use std::sync::Arc;

use arrow::array::{RecordBatch, StringArray};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use futures::TryStreamExt;
use serde::{Deserialize, Serialize};

use crate::batch::metrics::{FileCount, MetricsRecorder};
use crate::batch::rows::batch_of;
use crate::error::{OrInvalid, Result};
use crate::log::file_batch::FileBatch;
use crate::ops::maintenance::optimize::task::{RewriteTask, TaskContext};
use crate::protocol::arrow_types::{ArrowForm, arrow_field};
use crate::protocol::schema::ColumnPath;
use crate::protocol::table_config::TableConfiguration;
use crate::runtime::task;
use crate::scan::builder::{bind_filters, read_batches};
use crate::scan::plan::{Candidate, FilePruner};
use crate::scan::read::{FileRead, Reader};
use crate::storage::Storage;
use crate::storage::staging::Staging;
use crate::{Batches, Expr};

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Selection {
    /// Positions in the table, with the names that the plan knows them by.
    pub columns: Vec<(usize, String)>,
    pub filters: Vec<Expr>,
    pub limit: Option<usize>,
    /// How many pieces may be under way in one process, and share its memory.
    pub width: usize,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Piece {
    Read(Vec<Candidate>),
    /// With the table's clustering columns. It gives one row of JSON for each new file.
    Rewrite(RewriteTask, Vec<ColumnPath>),
}

#[derive(Clone)]
pub struct Work {
    pub storage: Arc<Storage>,
    pub table: Arc<TableConfiguration>,
    pub selection: Selection,
    pub pieces: Vec<Piece>,
}

impl Piece {
    pub fn bytes(&self) -> u64 {
        match self {
            Self::Read(files) => FileCount::of(files.iter().map(|file| file.add.as_ref())).bytes,
            Self::Rewrite(task, _) => task.bytes(),
        }
    }
}

impl Work {
    pub fn schema(&self) -> SchemaRef {
        let column = |(at, name): &(usize, String)| {
            Some(arrow_field(self.table.fields.get(*at)?, ArrowForm::Rows).with_name(name))
        };
        Arc::new(Schema::new(match self.pieces.first() {
            Some(Piece::Rewrite(..)) => vec![Field::new("add", DataType::Utf8, false)],
            _ => self.selection.columns.iter().filter_map(column).collect(),
        }))
    }

    /// `hints` hold for every row that the plan will use, such as the keys of a join's other side.
    pub async fn run(
        self: Arc<Self>,
        piece: usize,
        hints: Vec<Expr>,
        counters: MetricsRecorder,
    ) -> Result<Batches> {
        match self
            .pieces
            .get(piece)
            .cloned()
            .unwrap_or(Piece::Read(Vec::new()))
        {
            Piece::Read(files) => self.read(files, hints, counters).await,
            Piece::Rewrite(task, clustering) => {
                let (staging, memory) = (
                    Staging::new(&self.storage),
                    self.storage.settings.memory.limit(),
                );
                let place = TaskContext {
                    table: self.table.clone(),
                    clustering,
                    staging,
                    memory,
                    progress: Default::default(),
                };
                let adds = place
                    .staging
                    .discard_on_error(task.run(&place).await)
                    .await?;
                self.storage.sync_names(&place.staging.paths()).await?;
                let lines = adds
                    .iter()
                    .map(|add| serde_json::to_string(add).or_invalid())
                    .collect::<Result<Vec<_>>>()?;
                Ok(
                    RecordBatch::try_new(self.schema(), vec![Arc::new(StringArray::from(lines))])?
                        .into(),
                )
            }
        }
    }

    async fn read(
        self: Arc<Self>,
        mut files: Vec<Candidate>,
        mut hints: Vec<Expr>,
        counters: MetricsRecorder,
    ) -> Result<Batches> {
        let (
            work,
            Selection {
                columns,
                limit,
                width,
                ..
            },
        ) = (self.clone(), &self.selection);
        let (judge, is_hinted) = task::blocking(move || {
            // A hint only saves work, so one that does not bind is dropped.
            hints.retain(|hint| {
                bind_filters(std::slice::from_ref(hint), &work.table)
                    .is_ok_and(|judge| judge.is_some())
            });
            Ok((
                bind_filters(&[&work.selection.filters[..], &hints].concat(), &work.table)?,
                !hints.is_empty(),
            ))
        })
        .await?;
        if let Some(judge) = judge.clone().filter(|_| is_hinted) {
            files = narrow(
                FilePruner {
                    storage: self.storage.clone(),
                    table: self.table.clone(),
                    judge,
                    counters: counters.clone(),
                },
                files,
            )
            .await?;
        }
        let opened = FileCount::of(files.iter().map(|file| file.add.as_ref()));
        counters.update(|metrics| metrics.selected.add(opened.files, opened.bytes));

        let mut positions: Vec<_> = columns.iter().map(|(at, _)| *at).collect();
        let outputs = positions.iter().map(|&at| vec![at]).collect();
        positions.sort_unstable();
        positions.dedup();
        let memory = self.storage.settings.memory.limit() / (*width).max(1);
        let reader = Reader {
            judge,
            limit: *limit,
            memory,
            counters,
            ..Reader::new(&self.storage, &self.table, positions)
        };
        let reads = futures::stream::iter(files.into_iter().map(|file| Ok(FileRead::from(file))));
        let (rows, schema) = (
            read_batches(&reader, Box::pin(reads), outputs),
            self.schema(),
        );
        let rename = move |batch: RecordBatch| {
            std::future::ready(batch_of(
                &schema,
                batch.columns().to_vec(),
                batch.num_rows(),
            ))
        };
        Ok(Batches::from_stream(self.schema(), rows.and_then(rename)))
    }
}

/// The files that pass every level of `sieve`.
async fn narrow(sieve: FilePruner, files: Vec<Candidate>) -> Result<Vec<Candidate>> {
    let by_log = sieve.clone();
    let files: Vec<_> = task::blocking(move || {
        let batch = FileBatch::from_adds(files.iter().map(|file| file.add.as_ref()))?;
        let verdicts = by_log.by_log(&batch, &BooleanBuffer::new_set(files.len()))?;
        Ok(verdicts
            .maybe
            .set_indices()
            .map(|at| Candidate {
                always: verdicts.always.value(at),
                ..files[at].clone()
            })
            .collect())
    })
    .await?;
    match sieve.lookup().filter(|_| !files.is_empty()) {
        Some(mut lookup) => sieve.by_index(&mut lookup, files).await,
        None => Ok(files),
    }
}
