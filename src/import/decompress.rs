//! Opens a file as plain bytes, whatever compression its first bytes show.

use std::io::{BufRead, BufReader, Read};

use super::input::ImportInput;
use crate::error::{Result, bail};
use crate::runtime::progress::ProgressStage;

const BUFFER_BYTES: usize = 1 << 16;
const GZIP_MAGIC: &[u8] = &[0x1f, 0x8b];
const ZSTD_MAGIC: &[u8] = &[0x28, 0xb5, 0x2f, 0xfd];
const ZIP_MAGIC: &[u8] = b"PK\x03\x04";
const XZ_MAGIC: &[u8] = b"\xfd7zXZ";

/// Reports the bytes that are read as progress.
struct ProgressReader<R> {
    inner: R,
    progress: ProgressStage,
}

impl<R: Read> Read for ProgressReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let count = self.inner.read(buffer)?;
        self.progress.advance(count as u64);
        Ok(count)
    }
}

/// Blocks. The file's bytes, decompressed. `progress` advances by the stored bytes.
pub fn open_decompressed(
    input: &ImportInput,
    progress: &ProgressStage,
) -> Result<Box<dyn Read + Send>> {
    let file = ProgressReader {
        inner: input.open()?.reader(0),
        progress: progress.clone(),
    };
    let mut stored = BufReader::with_capacity(BUFFER_BYTES, file);
    let start = stored.fill_buf()?;
    if start.starts_with(GZIP_MAGIC) {
        return Ok(Box::new(flate2::bufread::MultiGzDecoder::new(stored)));
    }
    if start.starts_with(ZSTD_MAGIC) {
        return Ok(Box::new(zstd::Decoder::with_buffer(stored)?));
    }
    if start.starts_with(ZIP_MAGIC) {
        bail!(
            InvalidInput,
            "{} is a zip archive or a spreadsheet; unpack it, or save it as CSV",
            input.name
        );
    }
    let is_bzip2 = matches!(start, [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..]);
    if is_bzip2 || start.starts_with(XZ_MAGIC) {
        bail!(
            InvalidInput,
            "{} is compressed with bzip2 or xz; unpack it, or use gzip or zstd",
            input.name
        );
    }
    Ok(Box::new(stored))
}
