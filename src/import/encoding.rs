//! Finds a text's encoding, and decodes it to UTF-8.

use encoding_rs::{CoderResult, Decoder, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::utf32::Utf32;
use crate::error::{Result, bail};

/// A UTF-8 character has at most this many bytes after its first.
const MAX_CONTINUATION_BYTES: usize = 3;

enum Decoding {
    /// UTF-8 that may have Windows-1252 in it.
    ForgivingUtf8,
    Strict(Decoder),
    Utf32(Utf32),
}

/// The name of the encoding that a text breaks.
pub struct MalformedText(pub &'static str);

/// Decodes one text, piece by piece.
pub struct TextDecoder {
    decoding: Decoding,
    /// The start of a character that the last piece cut.
    partial_character: Vec<u8>,
    has_guessed: bool,
}

impl TextDecoder {
    /// The decoder of a text that begins with `start`, and the length of its byte order mark. That
    /// mark overrules the user's `label`, and the label a guess.
    pub fn choose(start: &[u8], label: Option<&str>) -> Result<(Self, usize)> {
        let named = label
            .map(|label| named_decoding(label, start))
            .transpose()?;
        let (decoding, bom_length) = match (Utf32::for_bom(start), Encoding::for_bom(start)) {
            (Some(order), _) => (Decoding::Utf32(order), Utf32::BOM_BYTES),
            (_, Some((marked, length))) if marked == UTF_8 && named.is_none() => {
                (Decoding::ForgivingUtf8, length)
            }
            (_, Some((marked, length))) => (strict(marked), length),
            (None, None) => (named.unwrap_or_else(|| guess_decoding(start)), 0),
        };
        let decoder = Self {
            decoding,
            partial_character: Vec::new(),
            has_guessed: false,
        };
        Ok((decoder, bom_length))
    }

    /// Whether any byte has been read as Windows-1252 by a guess.
    pub fn has_guessed(&self) -> bool {
        self.has_guessed
    }

    /// The bytes with which the next piece must start.
    pub fn take_partial_character(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.partial_character)
    }

    /// Appends a piece to `text`. After a failure, `text` ends where the mistake is.
    pub fn decode(
        &mut self,
        bytes: &[u8],
        is_last: bool,
        text: &mut String,
    ) -> Result<(), MalformedText> {
        match &mut self.decoding {
            Decoding::ForgivingUtf8 => self.decode_utf8(bytes, is_last, text),
            Decoding::Utf32(order) => {
                let rest = order.decode(bytes, text);
                if !Utf32::is_partial(rest) || (is_last && !rest.is_empty()) {
                    return Err(MalformedText("UTF-32"));
                }
                self.partial_character = rest.to_vec();
                Ok(())
            }
            Decoding::Strict(decoder) => {
                let start = text.len();
                text.reserve(decoder.max_utf8_buffer_length(bytes.len()).unwrap_or(0));
                let (result, _, is_malformed) = decoder.decode_to_string(bytes, text, is_last);
                if !is_malformed && result == CoderResult::InputEmpty {
                    return Ok(());
                }
                if let Some(offset) = text[start..].find(char::REPLACEMENT_CHARACTER) {
                    text.truncate(start + offset);
                }
                Err(MalformedText(decoder.encoding().name()))
            }
        }
    }

    /// Mostly valid UTF-8 has its stray bytes read as Windows-1252; otherwise that takes over from
    /// here on.
    fn decode_utf8(
        &mut self,
        bytes: &[u8],
        is_last: bool,
        text: &mut String,
    ) -> Result<(), MalformedText> {
        if let Ok(valid) = std::str::from_utf8(bytes) {
            text.push_str(valid);
            return Ok(());
        }
        let complete_length = if is_last {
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
        self.has_guessed |= stray_bytes > 0;
        if stray_bytes > multibyte_characters {
            self.decoding = strict(WINDOWS_1252);
            return self.decode(bytes, is_last, text);
        }
        for run in complete.utf8_chunks() {
            let (stray, _) = WINDOWS_1252.decode_without_bom_handling(run.invalid());
            text.push_str(run.valid());
            text.push_str(&stray);
        }
        self.partial_character = partial.to_vec();
        Ok(())
    }
}

fn starts_multibyte_character(byte: u8) -> bool {
    byte >= 0xc0
}

fn strict(encoding: &'static Encoding) -> Decoding {
    Decoding::Strict(encoding.new_decoder_without_bom_handling())
}

fn named_decoding(label: &str, start: &[u8]) -> Result<Decoding> {
    if let Some(order) = Utf32::for_label(label, start) {
        return Ok(Decoding::Utf32(order));
    }
    match Encoding::for_label(label.as_bytes()) {
        Some(encoding) => Ok(strict(encoding)),
        None => bail!(InvalidInput, "`{label}` is not a text encoding"),
    }
}

/// Without a byte order mark, UTF-16 shows by a zero in every other byte.
fn guess_decoding(start: &[u8]) -> Decoding {
    if let Some(order) = Utf32::guess(start) {
        return Decoding::Utf32(order);
    }
    let is_mostly_zero = |offset: usize| {
        let alternate = start.iter().skip(offset).step_by(2);
        alternate.filter(|byte| **byte == 0).count() * 4 > start.len()
    };
    match (is_mostly_zero(0), is_mostly_zero(1)) {
        (false, true) => strict(UTF_16LE),
        (true, false) => strict(UTF_16BE),
        _ => Decoding::ForgivingUtf8,
    }
}
