//! Finds the files and streams in Arrow IPC input, and the messages of each. Everything here blocks.

use std::ops::Range;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use arrow::ipc::{self, root_as_footer, root_as_message};
use memchr::memmem;

use crate::error::{Error, Result, bail, err};
use crate::protocol::ipc_schema::{CONTINUATION, decode_schema};
use crate::protocol::schema::MAX_NESTING;
use crate::storage::local_file::LocalFile;

/// The start and the end of an Arrow IPC file.
const ARROW_FILE_MAGIC: &[u8] = b"ARROW1";
const FEATHER_V1_MAGIC: &[u8] = b"FEA1";
const MAGIC_BYTES: u64 = ARROW_FILE_MAGIC.len() as u64;
const LENGTH_BYTES: u64 = 4;
/// What may lie between a file's last message and its footer: the end-of-stream mark, and padding.
const MAX_GAP_BYTES: u64 = 64;
const SEARCH_WINDOW_BYTES: u64 = 1 << 20;

/// One file or stream.
pub struct IpcSection {
    pub schema: SchemaRef,
    pub rows: u64,
    /// Its dictionaries and batches, in the order in which they are decoded.
    pub(super) messages: Vec<IpcMessage>,
}

pub(super) struct IpcMessage {
    pub metadata: Range<u64>,
    pub body: Range<u64>,
    kind: MessageKind,
}

enum MessageKind {
    Schema(SchemaRef),
    Dictionary,
    Batch { rows: u64 },
}

/// What a length prefix introduces.
enum IpcFrame {
    Message(IpcMessage),
    EndOfStream { end: u64 },
}

impl IpcSection {
    fn new(schema: SchemaRef, messages: Vec<IpcMessage>) -> Self {
        let rows = messages.iter().map(|message| match message.kind {
            MessageKind::Batch { rows } => rows,
            _ => 0,
        });
        Self {
            schema,
            rows: rows.fold(0, u64::saturating_add),
            messages,
        }
    }
}

/// Whether these first bytes of some input are those of Arrow IPC, or of the first Feather.
pub fn starts_as_arrow(start: &[u8]) -> bool {
    if start.starts_with(ARROW_FILE_MAGIC) || start.starts_with(CONTINUATION) {
        return true;
    }
    // Text may start with the same letters, but has no padding after them.
    if let Some(rest) = start.strip_prefix(FEATHER_V1_MAGIC) {
        return rest.starts_with(&[0; 4]);
    }
    // An old stream has no mark, only a length and its schema.
    let header = start.get(LENGTH_BYTES as usize..).map(root_as_message);
    matches!(header, Some(Ok(header)) if header.header_as_schema().is_some())
}

/// Fails unless every byte belongs to a whole file or stream.
pub fn find_sections(file: &LocalFile) -> Result<Vec<IpcSection>> {
    let mut sections = Vec::new();
    let mut start = 0;
    while start < file.len || sections.is_empty() {
        let first_bytes = file.read(start..file.len.min(start + MAGIC_BYTES))?;
        if first_bytes.starts_with(FEATHER_V1_MAGIC) {
            bail!(
                InvalidInput,
                "it is Feather version 1, which is not supported; save it as version 2 or as Parquet"
            );
        }
        let (section, end) = if first_bytes == ARROW_FILE_MAGIC {
            read_file(file, start)?
        } else {
            read_stream(file, start)?
        };
        sections.push(section);
        start = end;
    }
    Ok(sections)
}

/// The stream at `start`, and its end.
fn read_stream(file: &LocalFile, start: u64) -> Result<(IpcSection, u64)> {
    let is_marked = file.read(start..file.len.min(start + LENGTH_BYTES))? == CONTINUATION;
    let (schema, mut offset) = match read_frame(file, start) {
        Ok(IpcFrame::Message(IpcMessage {
            kind: MessageKind::Schema(schema),
            body,
            ..
        })) => (schema, body.end),
        Err(error) if is_marked => return Err(error),
        _ if start == 0 => bail!(
            InvalidInput,
            "it does not start as an Arrow file or stream does"
        ),
        _ => bail!(
            InvalidInput,
            "{} bytes are left over after the Arrow data",
            file.len - start
        ),
    };
    let mut messages = Vec::new();
    // The format allows a stream to just stop, but so does one whose writer died.
    while offset < file.len {
        match read_frame(file, offset)? {
            IpcFrame::EndOfStream { end } => return Ok((IpcSection::new(schema, messages), end)),
            IpcFrame::Message(message) if matches!(message.kind, MessageKind::Schema(_)) => break,
            IpcFrame::Message(message) => {
                offset = message.body.end;
                messages.push(message);
            }
        }
    }
    bail!(
        InvalidInput,
        "a stream stops at byte {offset} without its end-of-stream mark, so rows may be missing; \
         its writer must close it"
    )
}

fn ends_early() -> Error {
    err!(InvalidInput, "it ends early, in the middle of a message")
}

/// The range of `length` bytes from `start`, which must lie within the file.
fn span(file: &LocalFile, start: u64, length: i64) -> Result<Range<u64>> {
    let Ok(length) = u64::try_from(length) else {
        bail!(InvalidInput, "a message has a negative length");
    };
    match start.checked_add(length) {
        Some(end) if end <= file.len => Ok(start..end),
        _ => Err(ends_early()),
    }
}

fn read_length(file: &LocalFile, offset: u64) -> Result<i32> {
    let bytes = file.read(span(file, offset, LENGTH_BYTES as i64)?)?;
    let bytes = bytes.first_chunk().ok_or_else(ends_early)?;
    Ok(i32::from_le_bytes(*bytes))
}

fn read_frame(file: &LocalFile, mut offset: u64) -> Result<IpcFrame> {
    let mut length = read_length(file, offset)?;
    if length.to_le_bytes() == CONTINUATION {
        offset += LENGTH_BYTES;
        length = read_length(file, offset)?;
    }
    let metadata = span(file, offset + LENGTH_BYTES, length.into())?;
    if metadata.is_empty() {
        return Ok(IpcFrame::EndOfStream { end: metadata.end });
    }
    let bytes = file.read(metadata.clone())?;
    let header = parse_message(&bytes)?;
    let kind = if let Some(schema) = header.header_as_schema() {
        MessageKind::Schema(Arc::new(decode_schema(schema)?))
    } else if let Some(batch) = header.header_as_record_batch() {
        let Ok(rows) = u64::try_from(batch.length()) else {
            bail!(InvalidInput, "a batch has a negative number of rows");
        };
        MessageKind::Batch { rows }
    } else if header.header_as_dictionary_batch().is_some() {
        MessageKind::Dictionary
    } else {
        bail!(
            InvalidInput,
            "it has a {:?} message, which holds no rows",
            header.header_type()
        );
    };
    Ok(IpcFrame::Message(IpcMessage {
        body: span(file, metadata.end, header.bodyLength())?,
        metadata,
        kind,
    }))
}

pub(super) fn parse_message(bytes: &[u8]) -> Result<ipc::Message<'_>> {
    root_as_message(bytes).map_err(|error| {
        err!(
            InvalidInput,
            "a message's header is damaged, or its types nest deeper than the limit of \
             {MAX_NESTING}"
        )
        .with_source(error.to_string())
    })
}

/// The file at `start`, and its end. Only the footer is reliable: Polars does not frame the schema
/// that follows the magic word.
fn read_file(file: &LocalFile, start: u64) -> Result<(IpcSection, u64)> {
    if let Some(section) = read_by_footer(file, start..file.len)? {
        return Ok((section, file.len));
    }
    for window_start in (start + MAGIC_BYTES..file.len).step_by(SEARCH_WINDOW_BYTES as usize) {
        // Windows overlap, so that none cuts the word.
        let window_end = window_start + SEARCH_WINDOW_BYTES + MAGIC_BYTES - 1;
        let window = file.read(window_start..window_end.min(file.len))?;
        for found in memmem::find_iter(&window, ARROW_FILE_MAGIC) {
            let end = window_start + found as u64 + MAGIC_BYTES;
            if let Some(section) = read_by_footer(file, start..end)? {
                return Ok((section, end));
            }
        }
    }
    bail!(
        InvalidInput,
        "the file that starts at byte {start} has no valid footer, so it ends early or is damaged"
    )
}

/// `None` unless `extent` ends with a footer whose messages reach up to it. The magic word may
/// also be part of a value, or end a later file.
fn read_by_footer(file: &LocalFile, extent: Range<u64>) -> Result<Option<IpcSection>> {
    let Some(footer_range) = footer_range(file, &extent)? else {
        return Ok(None);
    };
    let bytes = file.read(footer_range.clone())?;
    let Ok(footer) = root_as_footer(&bytes) else {
        return Ok(None);
    };
    let Some(schema) = footer.schema() else {
        return Ok(None);
    };
    let dictionaries = footer.dictionaries().into_iter().flatten();
    let blocks: Vec<_> = dictionaries
        .chain(footer.recordBatches().into_iter().flatten())
        .collect();
    let block_ends = blocks.iter().map(|block| {
        i128::from(extent.start)
            + i128::from(block.offset())
            + i128::from(block.metaDataLength())
            + i128::from(block.bodyLength())
    });
    if let Some(last_end) = block_ends.max()
        && !(0..=MAX_GAP_BYTES.into()).contains(&(i128::from(footer_range.start) - last_end))
    {
        return Ok(None);
    }

    let mut messages = Vec::with_capacity(blocks.len());
    for block in blocks {
        let offset = span(file, extent.start, block.offset())?.end;
        match read_frame(file, offset)? {
            IpcFrame::Message(message) if message.body.end <= footer_range.start => {
                messages.push(message);
            }
            _ => bail!(InvalidInput, "its footer points at no message"),
        }
    }
    if messages.is_empty() && has_earlier_file(file, extent.start..footer_range.start)? {
        return Ok(None);
    }
    let schema = Arc::new(decode_schema(schema)?);
    Ok(Some(IpcSection::new(schema, messages)))
}

/// Whether the bytes before a footer that lists no messages are more than one file's schema, as
/// when a file that was cut short is followed by an empty one.
fn has_earlier_file(file: &LocalFile, before_footer: Range<u64>) -> Result<bool> {
    /// More than any schema takes.
    const MAX_SCHEMA_BYTES: u64 = 64 << 20;
    if before_footer.end - before_footer.start > MAX_SCHEMA_BYTES {
        return Ok(true);
    }
    let bytes = file.read(before_footer)?;
    Ok(memmem::find_iter(&bytes, b"ARROW1\0\0").count() > 1)
}

/// Where the footer would be, if `extent` ends with the magic word and a length that fits.
fn footer_range(file: &LocalFile, extent: &Range<u64>) -> Result<Option<Range<u64>>> {
    let content_start = extent.start + MAGIC_BYTES;
    if extent.end < content_start + LENGTH_BYTES + MAGIC_BYTES
        || file.read(extent.end - MAGIC_BYTES..extent.end)? != ARROW_FILE_MAGIC
    {
        return Ok(None);
    }
    let end = extent.end - MAGIC_BYTES - LENGTH_BYTES;
    Ok(match u64::try_from(read_length(file, end)?) {
        Ok(length) if length <= end - content_start => Some(end - length..end),
        _ => None,
    })
}
