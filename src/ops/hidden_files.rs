//! The files that a folder's readers leave out for an underscore in front, and the warning of that.

use crate::error::{Warning, warning};
use crate::log::LOG_DIRECTORY;
use crate::write::layout::CHANGE_DIRECTORY;

/// What engines keep beside their data.
const BOOKKEEPING_NAMES: [&str; 12] = [
    LOG_DIRECTORY,
    CHANGE_DIRECTORY,
    "_alluvium",
    "_delta_index",
    "_symlink_format_manifest",
    "_spark_metadata",
    "_metadata",
    "_common_metadata",
    "_temporary",
    "_impala_insert_staging",
    "_checkpoints",
    "__MACOSX",
];
const BOOKKEEPING_PREFIXES: [&str; 4] = ["_SUCCESS", "_started_", "_committed_", "_tmp."];
const CHECKSUM_SUFFIXES: [&str; 4] = [".crc", ".md5", ".sha1", ".sha256"];

/// Whether a file or folder is hidden by an underscore, and yet may hold someone's rows.
pub fn may_hide_data(name: &str) -> bool {
    let is_bookkeeping = BOOKKEEPING_NAMES.contains(&name)
        || BOOKKEEPING_PREFIXES.iter().any(|it| name.starts_with(it))
        || CHECKSUM_SUFFIXES.iter().any(|it| name.ends_with(it));
    name.starts_with('_') && !is_bookkeeping
}

/// The warning, if there are any `paths`, that these files of a folder or an archive are not read.
pub fn left_out(container: &str, paths: &[String], reason: &str) -> Option<Warning> {
    let first = paths.first()?;
    Some(warning!(
        FilesLeft,
        "left out {} of {container}'s files, such as {first}, {reason}",
        paths.len()
    ))
}

pub fn left_out_for_underscore(container: &str, paths: &[String]) -> Option<Warning> {
    left_out(container, paths, "for an underscore in front")
}
