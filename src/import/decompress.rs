//! Opens a file as plain bytes, whatever compression its first bytes show.

use std::io::{self, BufRead, BufReader, Read};

use flate2::bufread::GzDecoder;

use super::input::ImportInput;
use crate::error::{Error, ErrorKind, Result};
use crate::runtime::progress::ProgressStage;

const BUFFER_BYTES: usize = 1 << 16;
/// The memory that an xz file may ask for. The strongest preset needs 65 MiB.
const MAX_XZ_MEMORY_KIB: u32 = 1 << 20;

/// A compression that wraps a whole file.
#[derive(Clone, Copy)]
pub enum FileCompression {
    Gzip,
    Zstd,
    Bzip2,
    Xz,
}

impl FileCompression {
    /// The compression that a file's first bytes show.
    pub fn detect(start: &[u8]) -> Option<Self> {
        // A text may start with "BZh" too, so what follows must be a block or the stream's end.
        const BZIP2_SECTIONS: [&[u8]; 2] = [b"1AY&SY", b"\x17rE8P\x90"];
        match start {
            [0x1f, 0x8b, ..] => Some(Self::Gzip),
            // The second is a skippable frame, with which pzstd starts.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Some(Self::Xz),
            [b'B', b'Z', b'h', b'1'..=b'9', rest @ ..]
                if BZIP2_SECTIONS.iter().any(|magic| rest.starts_with(magic)) =>
            {
                Some(Self::Bzip2)
            }
            _ => None,
        }
    }
}

/// Reports the bytes that are read as progress.
struct ProgressReader<R> {
    inner: R,
    progress: ProgressStage,
}

impl<R: Read> Read for ProgressReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(buffer)?;
        self.progress.advance(count as u64);
        Ok(count)
    }
}

/// Reads gzip members one after another. Unlike flate2's reader, it passes over the zeros with
/// which BSD tar pads its output.
struct GzipMembers<R>(Option<GzDecoder<R>>);

impl<R: BufRead> Read for GzipMembers<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(member) = &mut self.0 {
            let count = member.read(buffer)?;
            if count > 0 || buffer.is_empty() {
                return Ok(count);
            }
            let stored = member.get_mut();
            while stored.fill_buf()?.first() == Some(&0) {
                stored.consume(1);
            }
            self.0 = if stored.fill_buf()?.is_empty() {
                None
            } else {
                let finished = self.0.take();
                finished.map(|member| GzDecoder::new(member.into_inner()))
            };
        }
        Ok(0)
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
    Ok(match FileCompression::detect(stored.fill_buf()?) {
        Some(FileCompression::Gzip) => Box::new(GzipMembers(Some(GzDecoder::new(stored)))),
        Some(FileCompression::Zstd) => Box::new(zstd::Decoder::with_buffer(stored)?),
        Some(FileCompression::Bzip2) => Box::new(bzip2::bufread::MultiBzDecoder::new(stored)),
        Some(FileCompression::Xz) => {
            let allows_many_streams = true;
            Box::new(lzma_rust2::XzReader::new_mem_limit(
                stored,
                allows_many_streams,
                MAX_XZ_MEMORY_KIB,
            ))
        }
        None => Box::new(stored),
    })
}

/// The error of a decompressor or an archive's reader. It blames the file unless a disk failed.
pub fn unpack_error(name: &str, error: io::Error) -> Error {
    let is_ours = error.get_ref().is_some_and(|inner| inner.is::<Error>());
    if is_ours || error.raw_os_error().is_some() {
        return Error::from(error).context(format_args!("cannot unpack {name}"));
    }
    let fault = match error.kind() {
        io::ErrorKind::Unsupported => "is packed in a way that cannot be read",
        _ => "is damaged or cut short",
    };
    Error::caused_by(ErrorKind::InvalidInput, error).context(format_args!("{name} {fault}"))
}
