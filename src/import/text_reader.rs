//! A file as UTF-8 text, in chunks that end where records do.

use std::io::{Cursor, Read};

use super::decompress::open_decompressed;
use super::encoding::{MalformedText, TextDecoder};
use super::input::ImportInput;
use super::location::{LineError, TextName, count_lines};
use crate::error::{Error, ErrorKind, Hint, Result};
use crate::runtime::progress::ProgressStage;

const READ_BYTES: usize = 1 << 20;
const MIN_CHUNK_BYTES: usize = READ_BYTES / 2;
/// A record longer than this is nearly always a quote that was never closed.
const MAX_RECORD_BYTES: usize = 256 << 20;
/// The bytes from which the encoding is guessed.
const ENCODING_SAMPLE_BYTES: u64 = 512;

/// Whole records, which one thread parses.
pub struct TextChunk {
    pub text: String,
    pub first_line: u64,
    /// Whether any byte of the file, up to here, was read as Windows-1252 by a guess.
    pub has_guessed_encoding: bool,
}

/// Decodes a file. All its methods that read also block.
pub struct TextReader {
    bytes: Box<dyn Read + Send>,
    decoder: TextDecoder,
    /// Decoded, and not yet handed out.
    buffer: String,
    /// The line on which `buffer` starts.
    line: u64,
    /// The bytes of text that have been handed out.
    position: usize,
    is_exhausted: bool,
    file: TextName,
}

impl TextReader {
    /// Opens the file and buffers its start. `label` is the encoding that the user named.
    pub fn open(
        input: &ImportInput,
        file: TextName,
        label: Option<&str>,
        progress: &ProgressStage,
    ) -> Result<Self> {
        let mut bytes = open_decompressed(input, progress)?;
        let mut start = Vec::new();
        (&mut bytes)
            .take(ENCODING_SAMPLE_BYTES)
            .read_to_end(&mut start)
            .map_err(|error| unreadable(&file, error))?;
        let (decoder, bom_length) = TextDecoder::choose(&start, label)?;
        let after_bom = Cursor::new(start.split_off(bom_length));
        let mut reader = Self {
            bytes: Box::new(after_bom.chain(bytes)),
            decoder,
            buffer: String::new(),
            line: 1,
            position: 0,
            is_exhausted: false,
            file,
        };
        reader.read_more()?;
        Ok(reader)
    }

    /// The text that is decoded and not yet handed out.
    pub fn buffered(&self) -> &str {
        &self.buffer
    }

    /// Whether the file has nothing beyond what is buffered.
    pub fn is_exhausted(&self) -> bool {
        self.is_exhausted
    }

    /// The bytes of text that have been handed out.
    pub fn position(&self) -> usize {
        self.position
    }

    pub fn has_guessed_encoding(&self) -> bool {
        self.decoder.has_guessed()
    }

    /// Buffers this many lines, or as much as the file or one record may have.
    pub fn buffer_lines(&mut self, lines: u64) -> Result<()> {
        while !self.is_exhausted
            && self.buffer.len() <= MAX_RECORD_BYTES
            && count_lines(&self.buffer) < lines
        {
            self.read_more()?;
        }
        Ok(())
    }

    /// Passes over the first `length` bytes of text. Returns whether a character ends there.
    pub fn skip(&mut self, length: usize) -> Result<bool> {
        while !self.is_exhausted && self.buffer.len() < length {
            self.read_more()?;
        }
        let is_boundary = self.buffer.is_char_boundary(length);
        if is_boundary {
            self.take(length);
        }
        Ok(is_boundary)
    }

    /// Hands out the first `length` buffered bytes.
    pub fn take(&mut self, length: usize) -> TextChunk {
        let rest = self.buffer.split_off(length);
        let chunk = TextChunk {
            text: std::mem::replace(&mut self.buffer, rest),
            first_line: self.line,
            has_guessed_encoding: self.has_guessed_encoding(),
        };
        self.line += self.file.numbering.count(&chunk.text);
        self.position += length;
        chunk
    }

    /// The next chunk. `whole_records_length` gives the length of the whole records at the start of
    /// a text.
    pub fn next_chunk(
        &mut self,
        whole_records_length: impl Fn(&str) -> usize,
    ) -> Result<Option<TextChunk>> {
        while !self.is_exhausted {
            if self.buffer.len() >= MIN_CHUNK_BYTES {
                let length = whole_records_length(&self.buffer);
                // A JSON record needs no line end, so one more byte of it fits the buffer.
                if length > MAX_RECORD_BYTES && !self.buffer[..length].ends_with(['\n', '\r']) {
                    return Err(self.record_too_long());
                }
                if length > 0 {
                    return Ok(Some(self.take(length)));
                }
            }
            if self.buffer.len() > MAX_RECORD_BYTES {
                return Err(self.record_too_long());
            }
            self.read_more()?;
        }
        if self.buffer.is_empty() {
            return Ok(None);
        }
        Ok(Some(self.take(self.buffer.len())))
    }

    /// Fails if the buffer is too long for a record, and has no line end.
    pub fn check_line_length(&self) -> Result<()> {
        if self.buffer.len() > MAX_RECORD_BYTES && !self.buffer.contains(['\n', '\r']) {
            return Err(self.record_too_long());
        }
        Ok(())
    }

    fn record_too_long(&self) -> Error {
        let message = format!(
            "the record is longer than the limit of {} MiB; a quote or bracket may be unclosed",
            MAX_RECORD_BYTES >> 20
        );
        LineError::new(self.line, message).into_error(&self.file)
    }

    fn read_more(&mut self) -> Result<()> {
        // Doubling keeps the repeated search for the end of a long record linear. It stops one
        // byte past the limit, where the line end of the longest record is.
        let room = (MAX_RECORD_BYTES + 1).saturating_sub(self.buffer.len());
        let wanted = READ_BYTES.max(self.buffer.len()).min(room.max(1));
        let mut bytes = self.decoder.take_partial_character();
        bytes.reserve(wanted);
        let count = (&mut self.bytes)
            .take(wanted as u64)
            .read_to_end(&mut bytes)
            .map_err(|error| unreadable(&self.file, error))?;
        self.is_exhausted = count < wanted;
        let decoded = self
            .decoder
            .decode(&bytes, self.is_exhausted, &mut self.buffer);
        decoded.map_err(|MalformedText(encoding)| {
            let line = self.line + count_lines(&self.buffer);
            LineError::new(line, format!("the text is not valid {encoding}"))
                .with_hint(Hint::SetEncoding)
                .into_error(&self.file)
        })
    }
}

fn unreadable(file: &TextName, error: std::io::Error) -> Error {
    Error::caused_by(ErrorKind::InvalidInput, error).context(format_args!("cannot read {file}"))
}
