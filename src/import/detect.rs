//! Finds what a file is. A signature in its first bytes decides; only among kinds of text, which
//! have none, does the extension count.

use serde::de::IgnoredAny;

use super::decompress::FileCompression;
use super::file_names::{extension, format_by_extension, has_archive_extension};
use super::ipc::starts_as_arrow;
use super::options::{Format, ImportOptions};
use crate::error::{Error, Hint, Result, Warning, bail, err, warning};

/// Parquet's magic word, and the first byte of a page header or a footer that is not encrypted.
pub const PLAIN_PARQUET_START: &[u8] = b"PAR1\x15";
/// The first bytes of a file that are looked at.
pub const SAMPLE_BYTES: u64 = 4096;

const UTF8_BOM: &[u8] = b"\xef\xbb\xbf";
/// A nonce and a tag, which every encrypted part of a Parquet file has.
const MIN_ENCRYPTED_MODULE_BYTES: u8 = 28;

/// What a file's first bytes show, after any decompression.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FileSignature {
    Parquet,
    Arrow,
    /// An archive, or a document such as a workbook.
    Zip,
    Tar,
    /// The container of Office 97's documents, and of later ones that are encrypted.
    CompoundFile,
    /// A second layer of compression.
    Compressed,
    /// Something that is not read, as a message names it.
    Unsupported(&'static str),
}

const fn unsupported(what: &'static str) -> FileSignature {
    FileSignature::Unsupported(what)
}

const ENCRYPTED_PARQUET: FileSignature = unsupported("an encrypted Parquet file");

/// Each magic word with its offset. The first that matches decides.
const SIGNATURES: &[(usize, &[u8], FileSignature)] = &[
    // A tar archive starts with the name of its first member, which could be any magic word.
    (257, b"ustar\0", FileSignature::Tar),
    (257, b"ustar  \0", FileSignature::Tar),
    (0, b"PAR1", FileSignature::Parquet),
    (0, b"PK\x03\x04", FileSignature::Zip),
    (0, b"PK\x05\x06", FileSignature::Zip),
    (0, b"\xd0\xcf\x11\xe0\xa1\xb1", FileSignature::CompoundFile),
    (0, b"PARE", ENCRYPTED_PARQUET),
    (0, b"Obj\x01", unsupported("an Avro file")),
    (0, b"ORC", unsupported("an ORC file")),
    (0, b"SQLite format 3\0", unsupported("a SQLite database")),
    (8, b"DUCK", unsupported("a DuckDB database")),
    (4, b"Standard Jet DB\0", unsupported("an Access database")),
    (4, b"Standard ACE DB\0", unsupported("an Access database")),
    (0, b"\x89HDF\r\n", unsupported("an HDF5 file")),
    (0, b"\x93NUMPY", unsupported("a NumPy array")),
    (0, b"\x80\x02", unsupported("a Python pickle")),
    (0, b"\x80\x03", unsupported("a Python pickle")),
    (0, b"\x80\x04", unsupported("a Python pickle")),
    (0, b"\x80\x05", unsupported("a Python pickle")),
    (0, b"RDX", unsupported("a data file of R")),
    (0, b"X\n\0\0\0", unsupported("a data file of R")),
    (12, b"\xc2\xea\x81\x60", unsupported("a SAS data set")),
    (0, b"HEADER RECORD****", unsupported("a SAS transport file")),
    (0, b"<stata_dta>", unsupported("a Stata data set")),
    (0, b"$FL2", unsupported("an SPSS data set")),
    (0, b"$FL3", unsupported("an SPSS data set")),
    (0, b"%PDF-1.", unsupported("a PDF document")),
    (0, b"%PDF-2.", unsupported("a PDF document")),
    (0, b"{\\rtf1\\", unsupported("an RTF document")),
    (0, b"\x89PNG\r\n", unsupported("a PNG image")),
    (0, b"\xff\xd8\xff", unsupported("a JPEG image")),
    (0, b"GIF8", unsupported("a GIF image")),
    (0, b"II*\0", unsupported("a TIFF image")),
    (0, b"MM\0*", unsupported("a TIFF image")),
    (8, b"WEBP", unsupported("a WebP image")),
    (0, b"PK\x07\x08", unsupported("part of a split zip archive")),
    (0, b"7z\xbc\xaf\x27\x1c", unsupported("a 7z archive")),
    (0, b"Rar!\x1a\x07", unsupported("a RAR archive")),
    (0, b"\x04\x22\x4d\x18", unsupported("compressed with LZ4")),
    (4, b"sNaPpY", unsupported("compressed with Snappy")),
    (0, b"\x1f\x9d", unsupported("compressed with compress (.Z)")),
    (0, b"LZIP", unsupported("compressed with lzip")),
    (0, b"\x89LZO", unsupported("compressed with lzop")),
    (0, b"-----BEGIN PGP M", unsupported("encrypted with PGP")),
    (0, b"version https://git-lfs", unsupported(LFS_POINTER)),
];

const LFS_POINTER: &str = "a Git LFS pointer that stands in for the real file";

/// The signature in `sample`, which is the start of the file called `name`.
pub fn find_signature(name: &str, sample: &[u8]) -> Option<FileSignature> {
    // A CSV header may start with a short word too, but goes on as text.
    const MAX_AMBIGUOUS_BYTES: usize = 6;
    let is_binary = sample.contains(&0) || has_control_bytes(sample);
    if FileCompression::detect(sample).is_some() {
        return Some(FileSignature::Compressed);
    }
    // Where only the columns are encrypted, each starts with its length.
    if let [b'P', b'A', b'R', b'1', low, high, 0, 0, ..] = *sample
        && !sample.starts_with(PLAIN_PARQUET_START)
        && (low >= MIN_ENCRYPTED_MODULE_BYTES || high > 0)
    {
        return Some(ENCRYPTED_PARQUET);
    }
    for (offset, magic, signature) in SIGNATURES {
        let is_word = magic.len() <= MAX_AMBIGUOUS_BYTES && magic.is_ascii();
        let rest = sample.get(*offset..).unwrap_or_default();
        if rest.starts_with(magic) && (is_binary || !is_word) {
            return Some(*signature);
        }
    }
    if is_binary && starts_as_arrow(sample) {
        return Some(FileSignature::Arrow);
    }
    let is_utf8 =
        std::str::from_utf8(sample).map_or_else(|cut| cut.error_len().is_none(), |_| true);
    if is_utf8 && !is_binary {
        return None;
    }
    // These have no magic word.
    match extension(name).as_str() {
        "br" => Some(unsupported("compressed with Brotli")),
        "snappy" => Some(unsupported("compressed with Snappy")),
        "lz4" => Some(unsupported("compressed with LZ4")),
        "lzma" => Some(unsupported("compressed with LZMA")),
        "deflate" => Some(unsupported("compressed with zlib")),
        "gpg" | "pgp" => Some(unsupported("encrypted with PGP")),
        "dta" => Some(unsupported("a Stata data set")),
        _ => None,
    }
}

/// The format of a file that has no signature.
pub fn format_without_signature(
    name: &str,
    sample: &[u8],
    options: &ImportOptions,
    warnings: &mut Vec<Warning>,
) -> Result<Format> {
    let named = options.format.or_else(|| format_by_extension(name));
    let text = TextKind::of(sample);
    if named == Some(Format::Excel) && text == TextKind::Other {
        bail!(InvalidInput, "{name} is not a workbook, or is damaged");
    }
    if has_archive_extension(name) && text == TextKind::Other {
        bail!(InvalidInput, "{name} is not an archive, or is damaged");
    }
    if let Some(chosen) = options.format {
        return match (chosen, text) {
            (Format::Csv, _)
            | (_, TextKind::Other)
            | (Format::Json, TextKind::Json | TextKind::Plain) => Ok(chosen),
            _ => Err(wrong_format(name, text.description(), chosen)),
        };
    }
    let is_said_to_be_csv = options.delimiter.is_some() || options.lacks_header;
    let found = match (named, text) {
        (_, TextKind::Markup) => {
            return Err(unsupported_file(name, text.description()).with_hint(Hint::SetFormat));
        }
        (None, _) if matches!(visible(sample)[..], [b'{', ..] | [b'[', b'{' | b']', ..]) => {
            return Ok(Format::Json);
        }
        (None, _) => return Ok(Format::Csv),
        (Some(Format::Csv), TextKind::Json) if !is_said_to_be_csv => Format::Json,
        (Some(_), TextKind::Delimited) => Format::Csv,
        // The format's own reader says what is wrong, if anything is.
        (Some(format @ (Format::Csv | Format::Json)), _) | (Some(format), TextKind::Other) => {
            format
        }
        // This may well be a server's error message, saved under the name that was asked for.
        (Some(format), _) => {
            return Err(wrong_format(name, text.description(), format).with_hint(Hint::SetFormat));
        }
    };
    if named != Some(found) {
        let warning = warning!(
            InputGuess,
            "{name} was read as {}, despite its extension",
            format_description(found)
        );
        warnings.push(warning.with_hint(Hint::SetFormat));
    }
    Ok(found)
}

/// Fails if the user chose a format other than the one that was `found`.
pub fn check_chosen_format(name: &str, found: Format, options: &ImportOptions) -> Result<()> {
    match options.format {
        Some(chosen) if chosen != found => {
            Err(wrong_format(name, format_description(found), chosen))
        }
        _ => Ok(()),
    }
}

pub fn unsupported_file(name: &str, what: &str) -> Error {
    err!(InvalidInput, "{name} is {what}, which cannot be read")
}

fn wrong_format(name: &str, what: &str, expected: Format) -> Error {
    let expected = format_description(expected);
    err!(InvalidInput, "{name} is {what}, not {expected}")
}

fn format_description(format: Format) -> &'static str {
    match format {
        Format::Csv => "CSV",
        Format::Json => "JSON",
        Format::Parquet => "Parquet",
        Format::Arrow => "Arrow",
        Format::Excel => "a workbook",
    }
}

/// What a file with no signature looks like.
#[derive(Clone, Copy, PartialEq, Eq)]
enum TextKind {
    Json,
    Markup,
    /// Several lines have the same delimiter.
    Delimited,
    Plain,
    /// Blank, or not text.
    Other,
}

impl TextKind {
    fn of(sample: &[u8]) -> Self {
        let is_wide = sample.starts_with(b"\xff\xfe") || sample.starts_with(b"\xfe\xff");
        let visible = visible(sample);
        if visible.is_empty() || (has_control_bytes(sample) && !is_wide) {
            return Self::Other;
        }
        match visible[..] {
            [b'{', b'"', ..] | [b'[', b'{', ..] if starts_with_json_value(sample) => Self::Json,
            // Faulty JSON has commas on every line too, as has JSON below a comment or a fence.
            [b'{' | b'[' | b'/' | b'`', ..] => Self::Plain,
            _ if is_markup(&visible) => Self::Markup,
            _ if is_delimited(sample) => Self::Delimited,
            _ => Self::Plain,
        }
    }

    fn description(self) -> &'static str {
        match self {
            Self::Json => "JSON",
            Self::Markup => "HTML or XML",
            Self::Delimited => "CSV",
            Self::Plain | Self::Other => "text",
        }
    }
}

/// Passes over spaces, a byte order mark and the zeros of UTF-16.
fn visible(sample: &[u8]) -> Vec<u8> {
    let bytes = sample.iter().copied();
    bytes.filter(u8::is_ascii_graphic).collect()
}

/// Zeros do not count, nor do the control characters that serve as delimiters.
fn has_control_bytes(sample: &[u8]) -> bool {
    sample
        .iter()
        .any(|byte| matches!(byte, 0x02..=0x08 | 0x0e..=0x19))
}

/// Whether the sample is the start of a JSON value, or has one that no delimiter follows.
fn starts_with_json_value(sample: &[u8]) -> bool {
    let text = sample.strip_prefix(UTF8_BOM).unwrap_or(sample);
    let mut values = serde_json::Deserializer::from_slice(text).into_iter::<IgnoredAny>();
    match values.next() {
        Some(Ok(_)) => {
            let rest = text[values.byte_offset()..].trim_ascii_start();
            matches!(rest, [] | [b'{' | b'[', ..])
        }
        Some(Err(error)) => error.is_eof(),
        None => false,
    }
}

fn is_markup(visible: &[u8]) -> bool {
    const STARTS: [&str; 4] = ["<?xml", "<!doctype", "<html", "mime-version:1.0"];
    let text = String::from_utf8_lossy(visible).to_ascii_lowercase();
    // A header such as `<id>,<name>` has no tag that another follows at once.
    let starts_with_tags = text.starts_with('<')
        && text
            .split_once('>')
            .is_some_and(|(_, rest)| rest.starts_with('<') && rest.contains("</"));
    starts_with_tags || STARTS.iter().any(|start| text.starts_with(start))
}

fn is_delimited(sample: &[u8]) -> bool {
    b",;\t|".iter().any(|delimiter| {
        let lines = sample.split(|byte| matches!(byte, b'\n' | b'\r'));
        lines.filter(|line| line.contains(delimiter)).count() > 1
    })
}
