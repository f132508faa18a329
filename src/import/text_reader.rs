//! A file as UTF-8 text, whatever its encoding, in chunks that end where records do.

use std::io::{Cursor, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use encoding_rs::{CoderResult, Decoder, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::decompress::open_decompressed;
use super::input::ImportInput;
use crate::error::{Error, ErrorKind, Hint, Result, bail};
use crate::runtime::progress::ProgressStage;

const READ_BYTES: usize = 1 << 20;
const MIN_CHUNK_BYTES: usize = READ_BYTES / 2;
/// A record longer than this is nearly always a quote that was never closed.
const MAX_RECORD_BYTES: usize = 256 << 20;
/// The bytes from which the encoding is guessed.
const ENCODING_SAMPLE_BYTES: u64 = 512;
/// A UTF-8 character has at most this many bytes after its first.
const MAX_CONTINUATION_BYTES: usize = 3;

/// Whole records, which one thread parses.
pub struct TextChunk {
    pub text: String,
    pub first_line: u64,
}

/// A mistake in a file's syntax, before the file's name is added.
#[derive(Debug)]
pub struct LineError {
    line: u64,
    message: String,
    hint: Option<Hint>,
}

impl LineError {
    pub fn new(line: u64, message: impl Into<String>) -> Self {
        Self {
            line,
            message: message.into(),
            hint: None,
        }
    }

    pub fn with_hint(mut self, hint: Hint) -> Self {
        self.hint = Some(hint);
        self
    }

    pub fn into_error(self, file_name: &str) -> Error {
        let error = Error::new(ErrorKind::InvalidInput, self.message)
            .context(line_location(file_name, self.line));
        match self.hint {
            Some(hint) => error.with_hint(hint),
            None => error,
        }
    }
}

/// How messages name a line of a file.
pub fn line_location(file_name: &str, line: u64) -> String {
    format!("{file_name}, line {line}")
}

/// The line ends in `text`. CR, LF and CRLF each end one line.
pub fn count_lines(text: &str) -> u64 {
    let bytes = text.as_bytes();
    let line_feeds = memchr::memchr_iter(b'\n', bytes).count();
    let lone_returns = memchr::memchr_iter(b'\r', bytes)
        .filter(|position| bytes.get(position + 1) != Some(&b'\n'))
        .count();
    (line_feeds + lone_returns) as u64
}

/// Decodes a file. All its methods that read also block.
pub struct TextReader {
    bytes: Box<dyn Read + Send>,
    /// `None` while the text is taken for UTF-8 that may have Windows-1252 in it.
    decoder: Option<Decoder>,
    /// The start of a character that the last read cut.
    partial_character: Vec<u8>,
    /// Decoded, and not yet handed out.
    buffer: String,
    /// The line on which `buffer` starts.
    line: u64,
    is_exhausted: bool,
    file_name: String,
    /// Set once any byte has been read as Windows-1252 by a guess.
    guessed_encoding: Arc<AtomicBool>,
}

impl TextReader {
    /// Opens the file and buffers its start. `label` is the encoding that the user named.
    pub fn open(
        input: &ImportInput,
        label: Option<&str>,
        progress: &ProgressStage,
        guessed_encoding: Arc<AtomicBool>,
    ) -> Result<Self> {
        let mut bytes = open_decompressed(input, progress)?;
        let mut start = Vec::new();
        (&mut bytes)
            .take(ENCODING_SAMPLE_BYTES)
            .read_to_end(&mut start)
            .map_err(|error| unreadable(&input.name, error))?;
        let encoding = choose_encoding(&start, label)?;
        let bom_length = Encoding::for_bom(&start).map_or(0, |(_, length)| length);
        let after_bom = Cursor::new(start.split_off(bom_length));
        let mut reader = Self {
            bytes: Box::new(after_bom.chain(bytes)),
            decoder: encoding.map(Encoding::new_decoder_without_bom_handling),
            partial_character: Vec::new(),
            buffer: String::new(),
            line: 1,
            is_exhausted: false,
            file_name: input.name.clone(),
            guessed_encoding,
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

    /// Hands out the first `length` buffered bytes.
    pub fn take(&mut self, length: usize) -> TextChunk {
        let rest = self.buffer.split_off(length);
        let chunk = TextChunk {
            text: std::mem::replace(&mut self.buffer, rest),
            first_line: self.line,
        };
        self.line += count_lines(&chunk.text);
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
                if length > 0 {
                    return Ok(Some(self.take(length)));
                }
            }
            if self.buffer.len() > MAX_RECORD_BYTES {
                let message =
                    "the record is longer than 256 MiB; a quote or bracket may be unclosed";
                return Err(LineError::new(self.line, message).into_error(&self.file_name));
            }
            self.read_more()?;
        }
        if self.buffer.is_empty() {
            return Ok(None);
        }
        Ok(Some(self.take(self.buffer.len())))
    }

    fn read_more(&mut self) -> Result<()> {
        // Doubling keeps the repeated search for the end of a long record linear.
        let wanted = READ_BYTES.max(self.buffer.len());
        let mut bytes = std::mem::take(&mut self.partial_character);
        bytes.reserve(wanted);
        let count = (&mut self.bytes)
            .take(wanted as u64)
            .read_to_end(&mut bytes)
            .map_err(|error| unreadable(&self.file_name, error))?;
        self.is_exhausted = count < wanted;
        if self.decoder.is_none() {
            // This may choose a decoder, and leave the bytes to it.
            self.decode_utf8(&bytes);
        }
        let Some(decoder) = &mut self.decoder else {
            return Ok(());
        };
        self.buffer
            .reserve(decoder.max_utf8_buffer_length(bytes.len()).unwrap_or(0));
        let (result, _, is_malformed) =
            decoder.decode_to_string(&bytes, &mut self.buffer, self.is_exhausted);
        if is_malformed || result == CoderResult::OutputFull {
            let valid = self
                .buffer
                .split(char::REPLACEMENT_CHARACTER)
                .next()
                .unwrap_or("");
            let message = format!("the text is not valid {}", decoder.encoding().name());
            let error = LineError::new(self.line + count_lines(valid), message);
            return Err(error
                .with_hint(Hint::SetEncoding)
                .into_error(&self.file_name));
        }
        Ok(())
    }

    /// Mostly valid UTF-8 has its stray bytes read as Windows-1252; otherwise that takes over from
    /// here on.
    fn decode_utf8(&mut self, bytes: &[u8]) {
        if let Ok(text) = std::str::from_utf8(bytes) {
            self.buffer.push_str(text);
            return;
        }
        let complete_length = if self.is_exhausted {
            bytes.len()
        } else {
            let tail = bytes.len().saturating_sub(MAX_CONTINUATION_BYTES)..bytes.len();
            let last_character = tail
                .rev()
                .find(|position| starts_multibyte_character(bytes[*position]));
            last_character.unwrap_or(bytes.len())
        };
        let (complete, partial) = bytes.split_at(complete_length);

        let mut stray_bytes = 0;
        let mut multibyte_characters = 0;
        for run in complete.utf8_chunks() {
            stray_bytes += run.invalid().len();
            multibyte_characters += run
                .valid()
                .bytes()
                .filter(|byte| starts_multibyte_character(*byte))
                .count();
        }
        self.guessed_encoding
            .fetch_or(stray_bytes > 0, Ordering::Relaxed);
        if stray_bytes > multibyte_characters {
            self.decoder = Some(WINDOWS_1252.new_decoder_without_bom_handling());
            return;
        }
        for run in complete.utf8_chunks() {
            let (stray, _) = WINDOWS_1252.decode_without_bom_handling(run.invalid());
            self.buffer.push_str(run.valid());
            self.buffer.push_str(&stray);
        }
        self.partial_character = partial.to_vec();
    }
}

fn starts_multibyte_character(byte: u8) -> bool {
    byte >= 0xc0
}

fn unreadable(file_name: &str, error: std::io::Error) -> Error {
    Error::caused_by(ErrorKind::InvalidInput, error)
        .context(format_args!("cannot read {file_name}"))
}

/// A byte order mark overrules the user's label, and that a guess. `None` stands for UTF-8 that
/// forgives stray bytes.
fn choose_encoding(start: &[u8], label: Option<&str>) -> Result<Option<&'static Encoding>> {
    let named = label.map(encoding_for_label).transpose()?;
    let marked = Encoding::for_bom(start).map(|(encoding, _)| encoding);
    if marked == Some(UTF_8) && named.is_none() {
        return Ok(None);
    }
    Ok(marked.or(named).or_else(|| guess_utf16(start)))
}

fn encoding_for_label(label: &str) -> Result<&'static Encoding> {
    match Encoding::for_label(label.as_bytes()) {
        Some(encoding) => Ok(encoding),
        None => bail!(InvalidInput, "`{label}` is not a text encoding"),
    }
}

/// Without a byte order mark, UTF-16 shows by a zero in every other byte.
fn guess_utf16(start: &[u8]) -> Option<&'static Encoding> {
    let is_mostly_zero = |offset: usize| {
        let alternate = start.iter().skip(offset).step_by(2);
        alternate.filter(|byte| **byte == 0).count() * 4 > start.len()
    };
    match (is_mostly_zero(0), is_mostly_zero(1)) {
        (false, true) => Some(UTF_16LE),
        (true, false) => Some(UTF_16BE),
        _ => None,
    }
}
