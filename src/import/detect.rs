//! Finds a file's format, by its extension or by its first bytes.

use std::io::Read;

use super::decompress::open_decompressed;
use super::input::ImportInput;
use super::ipc::starts_as_arrow;
use super::options::Format;
use crate::error::Result;
use crate::runtime::progress::ProgressStage;

const PARQUET_MAGIC: &[u8] = b"PAR1";
const SAMPLE_BYTES: u64 = 4096;

/// The format that a name's extension stands for, looking past that of a compression.
pub fn format_by_extension(name: &str) -> Option<Format> {
    let name = name.to_ascii_lowercase();
    let uncompressed = [".gz", ".gzip", ".zst", ".zstd"]
        .iter()
        .find_map(|suffix| name.strip_suffix(suffix))
        .unwrap_or(&name);
    let (_, extension) = uncompressed.rsplit_once('.')?;
    match extension {
        "csv" | "tsv" | "tab" | "psv" => Some(Format::Csv),
        "json" | "jsonl" | "ndjson" => Some(Format::Json),
        "parquet" | "parq" | "pq" => Some(Format::Parquet),
        "arrow" | "arrows" | "ipc" | "feather" => Some(Format::Arrow),
        _ => None,
    }
}

/// Blocks. The format that a file's first bytes show; CSV if they show no other.
pub fn format_by_content(input: &ImportInput) -> Result<Format> {
    let mut start = Vec::new();
    open_decompressed(input, &ProgressStage::default())?
        .take(SAMPLE_BYTES)
        .read_to_end(&mut start)?;
    if start.starts_with(PARQUET_MAGIC) {
        return Ok(Format::Parquet);
    }
    if starts_as_arrow(&start) {
        return Ok(Format::Arrow);
    }
    // This passes over spaces, a byte order mark and the zeros of UTF-16.
    let visible: Vec<u8> = start
        .into_iter()
        .filter(u8::is_ascii_graphic)
        .take(2)
        .collect();
    match visible.as_slice() {
        [b'{', ..] | [b'[', b'{' | b']'] => Ok(Format::Json),
        _ => Ok(Format::Csv),
    }
}
