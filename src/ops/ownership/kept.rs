//! The files that VACUUM or DROP did not delete because they may not be the table's, and the
//! warnings about them.

use std::collections::BTreeMap;

use crate::error::{Warning, warning};

const MAX_PATHS_IN_WARNING: usize = 5;

/// Why a file is not deleted. Warnings come in this order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum KeepReason {
    /// No Delta writer gives a file this name, or puts it in this folder.
    NotFromAWriter,
    OlderThanTable,
    InNestedTable,
    /// A table further up has it, or has this folder as a partition.
    InOuterTable,
    /// A commit added it and none removed it, though the checkpoint lacks it.
    MissingFromCheckpoint,
}

impl KeepReason {
    /// Completes "each file".
    fn description(self) -> &'static str {
        match self {
            Self::NotFromAWriter => "that no Delta writer makes",
            Self::OlderThanTable => "that was there before the table",
            Self::InNestedTable => "that lies in another table",
            Self::InOuterTable => "that may belong to the table around this one",
            Self::MissingFromCheckpoint => {
                "that the commits count as live and a checkpoint does not (run verify)"
            }
        }
    }
}

/// The paths of the files that were kept, by the reason.
#[derive(Default)]
pub struct KeptFiles(BTreeMap<KeepReason, Vec<String>>);

/// What a report says of the kept files.
pub struct KeptSummary {
    /// Sorted.
    pub paths: Vec<String>,
    /// One for each reason.
    pub warnings: Vec<Warning>,
}

impl KeptFiles {
    pub fn add(&mut self, path: String, reason: KeepReason) {
        self.0.entry(reason).or_default().push(path);
    }

    pub fn into_summary(self) -> KeptSummary {
        let mut all_paths = Vec::new();
        let mut warnings = Vec::new();
        for (reason, mut paths) in self.0 {
            paths.sort_unstable();
            warnings.push(warning!(
                FilesLeft,
                "kept each file {}: {}",
                reason.description(),
                abbreviate_paths(&paths)
            ));
            all_paths.extend(paths);
        }
        all_paths.sort_unstable();
        KeptSummary {
            paths: all_paths,
            warnings,
        }
    }
}

/// The first few paths, and a count of the others.
pub fn abbreviate_paths(paths: &[String]) -> String {
    match paths.split_at_checked(MAX_PATHS_IN_WARNING) {
        Some((first, rest)) if !rest.is_empty() => {
            format!("{} and {} more", first.join(", "), rest.len())
        }
        _ => paths.join(", "),
    }
}
