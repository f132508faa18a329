//! A file as UTF-8 text, whatever its compression and encoding, in pieces that end where records do.

use std::io::{BufRead, BufReader, Cursor, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use encoding_rs::{CoderResult, Decoder, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::input::Input;
use crate::error::{Context, Result, bail, err};
use crate::runtime::progress::ProgressStage;

const READ_BYTES: usize = 1 << 20;
/// A record longer than this is nearly always a quote that was never closed.
const LONGEST_RECORD: usize = 256 << 20;

struct Counted<R>(R, ProgressStage);

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        self.0
            .read(buffer)
            .inspect(|count| self.1.advance(*count as u64))
    }
}

/// Blocks. The file's bytes, decompressed.
pub fn bytes_of(input: &Input, progress: &ProgressStage) -> Result<Box<dyn Read + Send>> {
    let mut raw =
        BufReader::with_capacity(1 << 16, Counted(input.open()?.reader(0), progress.clone()));
    Ok(match raw.fill_buf()? {
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(raw)),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => Box::new(zstd::Decoder::with_buffer(raw)?),
        [b'P', b'K', 3, 4, ..] => {
            bail!(
                InvalidInput,
                "{} is a zip archive or a spreadsheet; unpack it, or save it as CSV",
                input.name
            )
        }
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] | [0xfd, b'7', b'z', b'X', b'Z', ..] => {
            bail!(
                InvalidInput,
                "{} is compressed with bzip2 or xz; unpack it, or use gzip or zstd",
                input.name
            )
        }
        _ => Box::new(raw),
    })
}

/// Whole records, and the number of the line on which they start.
pub struct Piece {
    pub text: String,
    pub line: u64,
}

/// CR, LF and CRLF each end one line.
pub fn count_lines(text: &str) -> u64 {
    let bytes = text.as_bytes();
    let lone_returns =
        memchr::memchr_iter(b'\r', bytes).filter(|at| bytes.get(at + 1) != Some(&b'\n'));
    (memchr::memchr_iter(b'\n', bytes).count() + lone_returns.count()) as u64
}

pub struct TextReader {
    bytes: Box<dyn Read + Send>,
    /// `None` while the text is taken for UTF-8 that may have Windows-1252 in it.
    decoder: Option<Decoder>,
    /// The start of a character that the last read cut.
    partial: Vec<u8>,
    /// Decoded, and not yet handed out.
    pub buffer: String,
    pub is_exhausted: bool,
    pub line: u64,
    name: String,
    /// Set once any byte has been read as Windows-1252 by a guess.
    guessed: Arc<AtomicBool>,
}

impl TextReader {
    /// Blocks, as do the other methods.
    pub fn open(
        input: &Input,
        label: Option<&str>,
        progress: &ProgressStage,
        guessed: &Arc<AtomicBool>,
    ) -> Result<Self> {
        let (mut bytes, mut start) = (bytes_of(input, progress)?, Vec::new());
        (&mut bytes)
            .take(512)
            .read_to_end(&mut start)
            .map_err(|error| err!(InvalidInput, "cannot read {}: {error}", input.name))?;
        let named = label.map(|label| {
            Encoding::for_label(label.as_bytes())
                .ok_or_else(|| err!(InvalidInput, "`{label}` is not a text encoding"))
        });
        // Without its mark, UTF-16 shows by a zero in every other byte.
        let zeros = |parity: usize| {
            start
                .iter()
                .skip(parity)
                .step_by(2)
                .filter(|byte| **byte == 0)
                .count()
                * 4
                > start.len()
        };
        let unmarked = [(1, UTF_16LE), (0, UTF_16BE)]
            .into_iter()
            .find(|(parity, _)| zeros(*parity) && !zeros(1 - parity))
            .map(|it| it.1);
        let (marked, mark_length) = Encoding::for_bom(&start).unzip();
        let decoder = match (marked, named.transpose()?) {
            (Some(encoding), None) if encoding == UTF_8 => None,
            (marked, named) => marked
                .or(named)
                .or(unmarked)
                .map(Encoding::new_decoder_without_bom_handling),
        };
        let bytes = Box::new(Cursor::new(start.split_off(mark_length.unwrap_or(0))).chain(bytes));
        let (partial, buffer) = Default::default();
        let mut reader = Self {
            bytes,
            decoder,
            partial,
            buffer,
            is_exhausted: false,
            line: 1,
            name: input.name.clone(),
            guessed: guessed.clone(),
        };
        reader.read_more().map(|()| reader)
    }

    fn read_more(&mut self) -> Result<()> {
        let (mut bytes, wanted) = (
            std::mem::take(&mut self.partial),
            READ_BYTES.max(self.buffer.len()),
        );
        bytes.reserve(wanted);
        let count = (&mut self.bytes)
            .take(wanted as u64)
            .read_to_end(&mut bytes)
            .map_err(|error| err!(InvalidInput, "cannot read {}: {error}", self.name))?;
        self.is_exhausted = count < wanted;
        if self.decoder.is_none() {
            self.decode_utf8(&bytes);
        }
        if let Some(decoder) = &mut self.decoder {
            self.buffer
                .reserve(decoder.max_utf8_buffer_length(bytes.len()).unwrap_or(0));
            let (result, _, is_malformed) =
                decoder.decode_to_string(&bytes, &mut self.buffer, self.is_exhausted);
            if is_malformed || result == CoderResult::OutputFull {
                let line =
                    self.line + count_lines(self.buffer.split('\u{fffd}').next().unwrap_or(""));
                bail!(
                    InvalidInput,
                    "{}, line {line}: the text is not valid {}; name its encoding with --encoding",
                    self.name,
                    decoder.encoding().name()
                );
            }
        }
        Ok(())
    }

    /// Mostly valid UTF-8 has its stray bytes read as Windows-1252; otherwise that takes over from here on.
    fn decode_utf8(&mut self, bytes: &[u8]) {
        let complete = match std::str::from_utf8(bytes) {
            Ok(text) => return self.buffer.push_str(text),
            Err(_) if self.is_exhausted => bytes.len(),
            Err(_) => (bytes.len().saturating_sub(3)..bytes.len())
                .rfind(|at| bytes[*at] >= 0xc0)
                .unwrap_or(bytes.len()),
        };
        let chunks = || bytes[..complete].utf8_chunks();
        let stray: usize = chunks().map(|chunk| chunk.invalid().len()).sum();
        self.guessed.fetch_or(stray > 0, Ordering::Relaxed);
        if stray
            > chunks()
                .map(|chunk| chunk.valid().bytes().filter(|byte| *byte >= 0xc0).count())
                .sum()
        {
            self.decoder = Some(WINDOWS_1252.new_decoder_without_bom_handling());
            return;
        }
        chunks().for_each(|chunk| {
            self.buffer.extend([
                chunk.valid().into(),
                WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0,
            ])
        });
        self.partial = bytes[complete..].to_vec();
    }

    /// Hands out the first `length` bytes of the buffer.
    pub fn take(&mut self, length: usize) -> Piece {
        let rest = self.buffer.split_off(length);
        let piece = Piece {
            text: std::mem::replace(&mut self.buffer, rest),
            line: self.line,
        };
        self.line += count_lines(&piece.text);
        piece
    }

    /// The next piece. `cut` gives the length of the whole records at the start of a text.
    pub fn next_piece(&mut self, mut cut: impl FnMut(&str) -> usize) -> Result<Option<Piece>> {
        loop {
            if self.is_exhausted {
                return Ok((!self.buffer.is_empty()).then(|| self.take(self.buffer.len())));
            } else if let length @ 1.. = if self.buffer.len() >= READ_BYTES / 2 {
                cut(&self.buffer)
            } else {
                0
            } {
                return Ok(Some(self.take(length)));
            } else if self.buffer.len() > LONGEST_RECORD {
                return Err(err!(
                    InvalidInput,
                    "the record is longer than 256 MiB; a quote or bracket may be unclosed"
                ))
                .context(|| format!("{}, line {}", self.name, self.line));
            }
            self.read_more()?;
        }
    }
}
