//! What a file's name says: its format, and whether a folder or an archive gives it as an input.

use super::options::Format;
use crate::error::{Hint, Warning};
use crate::ops::hidden_files::left_out;

const COMPRESSION_SUFFIXES: [&str; 6] = [".gz", ".gzip", ".zst", ".zstd", ".bz2", ".xz"];
const ARCHIVE_EXTENSIONS: [&str; 7] = ["zip", "tar", "tgz", "tbz", "tbz2", "txz", "tzst"];

/// A name's extension in lower case, looking past that of a compression. Empty if it has none.
pub fn extension(name: &str) -> String {
    let name = name.to_ascii_lowercase();
    let uncompressed = COMPRESSION_SUFFIXES
        .iter()
        .find_map(|suffix| name.strip_suffix(suffix))
        .unwrap_or(&name);
    let (_, extension) = uncompressed.rsplit_once('.').unwrap_or_default();
    extension.to_owned()
}

pub fn format_by_extension(name: &str) -> Option<Format> {
    match extension(name).as_str() {
        "csv" | "tsv" | "tab" | "psv" => Some(Format::Csv),
        "json" | "jsonl" | "ndjson" => Some(Format::Json),
        "parquet" | "parq" | "pq" => Some(Format::Parquet),
        "arrow" | "arrows" | "ipc" | "feather" => Some(Format::Arrow),
        "xlsx" | "xlsm" | "xlsb" | "xls" | "ods" => Some(Format::Excel),
        _ => None,
    }
}

pub fn has_archive_extension(name: &str) -> bool {
    ARCHIVE_EXTENSIONS.contains(&extension(name).as_str())
}

pub fn has_known_extension(name: &str) -> bool {
    format_by_extension(name).is_some() || has_archive_extension(name)
}

/// Whether a folder's file or subfolder is looked at. A partition folder may start with an
/// underscore.
pub fn is_visible(name: &str) -> bool {
    (!name.starts_with(['_', '.']) || name.contains('=')) && !is_lock_file(name)
}

/// Whether this is the file that Excel keeps beside a workbook while that is open.
pub fn is_lock_file(path: &str) -> bool {
    let name = path.rsplit('/').next().unwrap_or(path);
    name.starts_with("~$") && format_by_extension(name) == Some(Format::Excel)
}

pub fn left_out_for_extensions(container: &str, paths: &[String]) -> Option<Warning> {
    let warning = left_out(container, paths, "for their extensions")?;
    Some(warning.with_hint(Hint::SetFormatToTakeAllFiles))
}
