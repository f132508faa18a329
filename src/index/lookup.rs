//! Asks the index which files may hold a predicate's values.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::buffer::BooleanBuffer;
use futures::{StreamExt, future, stream};

use super::pack::Pack;
use super::{FileKey, IndexedColumn, keys, list_packs};
use crate::error::{Error, ErrorKind};
use crate::error::{Warning, warning};
use crate::expr::pruning::PruningPredicate;
use crate::protocol::table_config::TableConfiguration;
use crate::storage::Storage;

/// With more values than this over the false-positive rate, nearly every file passes by chance.
const USEFUL_FALSE_POSITIVES: f64 = 4.0;

pub struct Lookup {
    storage: Arc<Storage>,
    /// For each of the judge's probes that an index serves: its column, and its hashes.
    probes: Vec<Option<(IndexedColumn, Vec<u64>)>>,
    /// Opened on first use.
    packs: Option<Vec<Pack>>,
    pub warnings: Vec<Warning>,
}

impl Lookup {
    /// `None` if no index serves the predicate.
    pub fn new(
        storage: &Arc<Storage>,
        table: &TableConfiguration,
        judge: &PruningPredicate,
    ) -> Option<Self> {
        let serve = |probe: &crate::expr::pruning::Probe| {
            let column = IndexedColumn::at(table, &probe.column)?;
            (probe.values.len() as f64 * column.fpp <= USEFUL_FALSE_POSITIVES)
                .then(|| (column, keys::hashes(&probe.values)))
        };
        let probes: Vec<_> = judge.probes().iter().map(serve).collect();
        probes.iter().any(Option::is_some).then(|| Self {
            storage: storage.clone(),
            probes,
            packs: None,
            warnings: Vec::new(),
        })
    }

    fn warn(&mut self, error: &Error) {
        // A pack that has just been merged into another is no fault.
        let warning = warning!(Index, "reading without part of the bloom index: {error}");
        if error.kind() != ErrorKind::NotFound && !self.warnings.contains(&warning) {
            tracing::warn!("{warning}");
            self.warnings.push(warning);
        }
    }

    async fn open(&mut self) -> Vec<Pack> {
        let mut entries = list_packs(&self.storage)
            .await
            .inspect_err(|error| self.warn(error))
            .unwrap_or_default();
        entries.retain(|entry| {
            self.probes
                .iter()
                .flatten()
                .any(|(column, _)| column.owns(entry))
        });
        let opening: Vec<_> = entries
            .into_iter()
            .map(|entry| Pack::open(&self.storage, entry))
            .collect();
        let opened: Vec<_> = stream::iter(opening)
            .buffered(self.storage.io_concurrency())
            .collect()
            .await;
        opened
            .into_iter()
            .filter_map(|pack| pack.inspect_err(|error| self.warn(error)).ok())
            .collect()
    }

    /// For each probe, which of `files` may hold one of its values. A file without a sound filter may.
    pub async fn check(&mut self, files: &[FileKey]) -> Vec<Option<BooleanBuffer>> {
        let packs = match self.packs.take() {
            Some(packs) => packs,
            None => self.open().await,
        };
        let wanted: HashSet<FileKey> = files.iter().copied().collect();
        let (mut masks, mut errors) = (Vec::new(), Vec::new());
        for probe in &self.probes {
            let Some((column, hashes)) = probe else {
                masks.push(None);
                continue;
            };
            let mut absent = HashSet::new();
            let own: Vec<_> = packs
                .iter()
                .filter(|pack| column.owns(&pack.entry))
                .collect();
            for run in own.chunks(self.storage.io_concurrency()) {
                for result in future::join_all(
                    run.iter()
                        .map(|pack| pack.rule_out(hashes, |key| wanted.contains(key))),
                )
                .await
                {
                    result.map_or_else(|error| errors.push(error), |keys| absent.extend(keys));
                }
            }
            masks.push(Some(
                files.iter().map(|key| !absent.contains(key)).collect(),
            ));
        }
        errors.iter().for_each(|error| self.warn(error));
        self.packs = Some(packs);
        masks
    }
}
