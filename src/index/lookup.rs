//! Asks the index which files may hold a predicate's values.
//!
//! A lookup never fails: a pack that cannot be read prunes nothing, and gives a warning.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::buffer::BooleanBuffer;
use futures::future;

use super::pack::BloomPack;
use super::{FileKey, IndexedColumn, keys, list_packs};
use crate::error::{Error, ErrorKind, Warning, warning};
use crate::expr::pruning::{BloomProbe, PruningPredicate};
use crate::parquet::calendar::has_julian_era_value;
use crate::protocol::table_config::TableConfiguration;
use crate::storage::Storage;

/// With more false positives than this expected of each file, nearly every file passes by chance.
const MAX_EXPECTED_FALSE_POSITIVES: f64 = 4.0;

/// The values that a predicate seeks in an indexed column.
struct HashedProbe {
    column: IndexedColumn,
    hashes: Vec<u64>,
}

impl HashedProbe {
    /// `None` if the column has no index, or the values are too many for it to help.
    fn new(config: &TableConfiguration, probe: &BloomProbe) -> Option<Self> {
        let column = IndexedColumn::for_path(config, &probe.column)?;
        // Release 0.1.0 indexed a legacy file's old dates by their Julian numbers.
        if has_julian_era_value(&probe.values) {
            return None;
        }
        if probe.values.len() as f64 * column.fpp > MAX_EXPECTED_FALSE_POSITIVES {
            return None;
        }
        Some(Self {
            column,
            hashes: keys::hashes(&probe.values),
        })
    }
}

/// One scan's use of the bloom indexes.
pub struct BloomLookup {
    storage: Arc<Storage>,
    /// One for each of the predicate's probes; `None` where no index serves it.
    probes: Vec<Option<HashedProbe>>,
    /// Opened on first use.
    packs: Option<Vec<BloomPack>>,
    pub warnings: Vec<Warning>,
}

impl BloomLookup {
    /// `None` if no index serves the predicate.
    pub fn new(
        storage: &Arc<Storage>,
        config: &TableConfiguration,
        predicate: &PruningPredicate,
    ) -> Option<Self> {
        let probes: Vec<_> = predicate
            .probes()
            .iter()
            .map(|probe| HashedProbe::new(config, probe))
            .collect();
        if probes.iter().all(Option::is_none) {
            return None;
        }
        Some(Self {
            storage: storage.clone(),
            probes,
            packs: None,
            warnings: Vec::new(),
        })
    }

    /// For each probe that an index serves, which of `files` may hold one of its values. A file
    /// without a valid filter may.
    pub async fn may_contain(&mut self, files: &[FileKey]) -> Vec<Option<BooleanBuffer>> {
        let packs = match self.packs.take() {
            Some(packs) => packs,
            None => self.open_packs().await,
        };
        let candidates: HashSet<FileKey> = files.iter().copied().collect();
        let mut masks = Vec::new();
        let mut errors = Vec::new();
        for probe in &self.probes {
            let Some(probe) = probe else {
                masks.push(None);
                continue;
            };
            let ruled_out = self.rule_out(probe, &packs, &candidates, &mut errors).await;
            masks.push(Some(
                files.iter().map(|file| !ruled_out.contains(file)).collect(),
            ));
        }
        for error in &errors {
            self.warn(error);
        }
        self.packs = Some(packs);
        masks
    }

    /// The files that hold none of the probe's values. The errors of packs that fail are added to
    /// `errors`.
    async fn rule_out(
        &self,
        probe: &HashedProbe,
        packs: &[BloomPack],
        candidates: &HashSet<FileKey>,
        errors: &mut Vec<Error>,
    ) -> HashSet<FileKey> {
        let column_packs: Vec<_> = packs
            .iter()
            .filter(|pack| probe.column.owns(&pack.entry))
            .collect();
        let mut ruled_out = HashSet::new();
        for concurrent in column_packs.chunks(self.storage.io_concurrency()) {
            let reads = concurrent
                .iter()
                .map(|pack| pack.rule_out(&probe.hashes, candidates));
            for result in future::join_all(reads).await {
                match result {
                    Ok(files) => ruled_out.extend(files),
                    Err(error) => errors.push(error),
                }
            }
        }
        ruled_out
    }

    async fn open_packs(&mut self) -> Vec<BloomPack> {
        let mut entries = match list_packs(&self.storage).await {
            Ok(entries) => entries,
            Err(error) => {
                self.warn(&error);
                return Vec::new();
            }
        };
        entries.retain(|entry| {
            self.probes
                .iter()
                .flatten()
                .any(|probe| probe.column.owns(entry))
        });
        let mut packs = Vec::new();
        for opened in BloomPack::open_all(&self.storage, &entries).await {
            match opened {
                Ok(pack) => packs.push(pack),
                Err(error) => self.warn(&error),
            }
        }
        packs
    }

    fn warn(&mut self, error: &Error) {
        // A pack that has just been merged into another is no fault.
        if error.kind() == ErrorKind::NotFound {
            return;
        }
        let warning = warning!(Index, "reading without part of the bloom index: {error}");
        if !self.warnings.contains(&warning) {
            tracing::warn!("{warning}");
            self.warnings.push(warning);
        }
    }
}
