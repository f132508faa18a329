//! Phrases that the summaries of several commands share.

use alluvium::reports::FileCount;

use crate::escape::escape;
use crate::units::{self, counted};

/// Ends a summary with the table's version.
pub fn with_version(summary: &str, version: u64) -> String {
    format!("{summary}. The table is at version {version}.")
}

/// Each item on a line of its own, to stand above a summary.
pub fn one_per_line(items: &[String]) -> String {
    items
        .iter()
        .map(|item| format!("{}\n", escape(item)))
        .collect()
}

/// What a change of rows did to files, as clauses that each start with a semicolon.
pub fn file_changes(removed: FileCount, added: FileCount, deletion_vectors: u64) -> String {
    let mut clauses = String::new();
    if removed.files > 0 {
        clauses += &format!("; removed {}", units::files(removed));
    }
    if added.files > 0 {
        clauses += &format!("; added {}", units::files(added));
    }
    if deletion_vectors > 0 {
        clauses += &format!("; wrote {}", counted(deletion_vectors, "deletion vector"));
    }
    clauses
}
