//! Reads Arrow IPC: files, streams, and any number of either, one after another.
//!
//! `layout` finds every message, and accounts for every byte, before a row is decoded here.

mod layout;

use std::collections::HashMap;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::buffer::Buffer;
use arrow::datatypes::SchemaRef;
use arrow::ipc;
use arrow::ipc::reader::{read_dictionary, read_record_batch};

use self::layout::{IpcMessage, parse_message};
pub use self::layout::{IpcSection, find_sections, starts_as_arrow};
use crate::error::{Result, bail};
use crate::runtime::prefetch::Producer;
use crate::runtime::task::catch_decoder_panic;
use crate::storage::local_file::LocalFile;

/// A blocking decoder of one file or stream. It tells `on_read` the stored bytes of each message.
pub fn decode_section(
    file: LocalFile,
    section: IpcSection,
    on_read: impl Fn(u64) + Send + 'static,
) -> Producer<RecordBatch> {
    let mut decoder = MessageDecoder {
        file,
        schema: section.schema,
        dictionaries: HashMap::new(),
    };
    Box::new(section.messages.into_iter().filter_map(move |message| {
        on_read(message.body.end - message.metadata.start);
        catch_decoder_panic(|| decoder.decode(&message)).transpose()
    }))
}

struct MessageDecoder {
    file: LocalFile,
    schema: SchemaRef,
    dictionaries: HashMap<i64, ArrayRef>,
}

impl MessageDecoder {
    /// `None` for a dictionary, which later batches use.
    fn decode(&mut self, message: &IpcMessage) -> Result<Option<RecordBatch>> {
        let metadata = self.file.read(message.metadata.clone())?;
        let header = parse_message(&metadata)?;
        let version = header.version();
        let body = Buffer::from(self.file.read(message.body.clone())?);
        let dictionaries = &mut self.dictionaries;
        if let Some(batch) = header.header_as_record_batch() {
            check_unpacked_sizes(batch, &body)?;
            let schema = self.schema.clone();
            let batch = read_record_batch(&body, batch, schema, dictionaries, None, &version)?;
            return Ok(Some(batch));
        }
        let Some(dictionary) = header.header_as_dictionary_batch() else {
            bail!(InvalidInput, "a message is neither rows nor a dictionary");
        };
        if let Some(values) = dictionary.data() {
            check_unpacked_sizes(values, &body)?;
        }
        read_dictionary(&body, dictionary, &self.schema, dictionaries, &version)?;
        Ok(None)
    }
}

/// Arrow allocates whatever size a compressed buffer claims, and a failed allocation ends the
/// process.
fn check_unpacked_sizes(batch: ipc::RecordBatch<'_>, body: &[u8]) -> Result<()> {
    if batch.compression().is_none() {
        return Ok(());
    }
    for buffer in batch.buffers().into_iter().flatten() {
        let stored = body.get(buffer.offset() as usize..).unwrap_or_default();
        if buffer.length() > 0
            && let Some(prefix) = stored.first_chunk()
            && let Ok(size) = usize::try_from(i64::from_le_bytes(*prefix))
            && Vec::<u8>::new().try_reserve_exact(size).is_err()
        {
            bail!(
                InvalidInput,
                "a compressed buffer claims {size} bytes, which memory does not hold"
            );
        }
    }
    Ok(())
}
