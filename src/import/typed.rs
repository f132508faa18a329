//! Inputs that carry their own types: Parquet, Arrow and other Delta tables.

use std::io::{BufRead, BufReader, Read};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrow::ipc::reader::StreamReader;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::decompress::open_decompressed;
use super::detect::{ARROW_CONTINUATION, ARROW_FILE_MAGIC};
use super::input::ImportInput;
use super::options::Format;
use crate::batch::rows::batch_bytes;
use crate::error::{Error, ErrorKind, Result, bail};
use crate::parquet::file::{FileCaching, ParquetFile};
use crate::parquet::part::RowGroupPart;
use crate::runtime::prefetch::{self, Prefetched};
use crate::runtime::progress::ProgressStage;
use crate::runtime::{task, threads};
use crate::storage::object::Object;
use crate::storage::settings::PageCodec;

/// The decoded bytes of a Parquet file that one thread keeps ready, at most.
pub const MAX_READ_AHEAD_PER_THREAD: usize = 16 << 20;
/// The decoded bytes of an Arrow file that are kept ready.
const ARROW_READ_AHEAD: usize = 4 << 20;

/// An opened input. Its rows are read only when `batches` is polled.
pub struct TypedRows {
    pub schema: SchemaRef,
    pub batches: BoxStream<'static, Result<RecordBatch>>,
}

/// Opens an input. `read_ahead_bytes` bounds the decoded rows of a Parquet file that wait for the
/// consumer.
pub async fn open(
    input: &ImportInput,
    format: Format,
    read_ahead_bytes: usize,
    codec: PageCodec,
    progress: &ProgressStage,
) -> Result<TypedRows> {
    if let Some(table) = input.table() {
        let rows = table.scan().stream().await?;
        return Ok(TypedRows {
            schema: rows.schema(),
            batches: rows.boxed(),
        });
    }
    let opened = if format == Format::Parquet {
        open_parquet(input.clone(), read_ahead_bytes, codec, progress.clone()).await
    } else {
        open_arrow(input.clone(), progress.clone()).await
    };
    let name = input.name.clone();
    let rows = opened.map_err(|error| blame_input(error, &name, format))?;
    let batches = rows
        .batches
        .map_err(move |error| blame_input(error, &name, format));
    Ok(TypedRows {
        schema: rows.schema,
        batches: batches.boxed(),
    })
}

/// A damaged input is the caller's mistake, not damage to the table.
fn blame_input(error: Error, name: &str, format: Format) -> Error {
    match error.kind() {
        ErrorKind::Corrupt | ErrorKind::InvalidInput => error
            .with_kind(ErrorKind::InvalidInput)
            .context(format_args!("cannot read {name} as {format:?}")),
        _ => error,
    }
}

/// Decodes one row group on each core, and yields their rows in order.
async fn open_parquet(
    input: ImportInput,
    read_ahead_bytes: usize,
    codec: PageCodec,
    progress: ProgressStage,
) -> Result<TypedRows> {
    let file = match input.remote_object() {
        Some(object) => {
            ParquetFile::open(object.clone(), input.size, FileCaching::Never, codec).await?
        }
        None => {
            let object = Object::Local(input.name.clone().into());
            task::blocking(move || ParquetFile::open_local(object, input.open()?, codec)).await?
        }
    };
    let schema = file.schema().clone();
    let bytes_per_thread = read_ahead_bytes / threads::thread_count();
    let row_groups = 0..file.footer().num_row_groups();
    let reads = stream::iter(row_groups).map(move |row_group| {
        let file = file.clone();
        let progress = progress.clone();
        let read = async move {
            let part = RowGroupPart {
                row_group,
                leaves: file.leaves_where(|_| true),
                rows: None,
            };
            let fetched = file.fetch(&part).await?;
            let stored_bytes = file.footer().row_group(row_group).compressed_size();
            progress.advance(stored_bytes.unsigned_abs());
            task::compute(move || {
                Prefetched::first_chunk(file.decode(fetched, &part)?, bytes_per_thread, batch_bytes)
            })
            .await
        };
        Ok((1, read))
    });
    let batches = task::read_ahead(reads, threads::thread_count())
        .map_ok(Prefetched::into_stream)
        .try_flatten()
        .boxed();
    Ok(TypedRows { schema, batches })
}

async fn open_arrow(input: ImportInput, progress: ProgressStage) -> Result<TypedRows> {
    let mut reader = task::blocking(move || arrow_stream_reader(&input, &progress)).await?;
    let schema = reader.schema();
    let decoded = std::iter::from_fn(move || {
        task::catch_decoder_panic(|| Ok(reader.next().transpose()?)).transpose()
    });
    let batches = prefetch::produce(Box::new(decoded), ARROW_READ_AHEAD, batch_bytes);
    Ok(TypedRows { schema, batches })
}

/// Blocks. Arrow's file format is its stream format between a padded magic word and a footer, so
/// one reader serves both.
fn arrow_stream_reader(
    input: &ImportInput,
    progress: &ProgressStage,
) -> Result<StreamReader<BufReader<Box<dyn Read + Send>>>> {
    let mut bytes = BufReader::new(open_decompressed(input, progress)?);
    let start = bytes.fill_buf()?;
    let header_length = match start.strip_prefix(ARROW_FILE_MAGIC) {
        Some(rest) => ARROW_FILE_MAGIC.len() + rest.iter().take_while(|byte| **byte == 0).count(),
        None => 0,
    };
    if !start[header_length..].starts_with(ARROW_CONTINUATION) {
        bail!(
            InvalidInput,
            "it does not start as an Arrow file or stream does"
        );
    }
    bytes.consume(header_length);
    task::catch_decoder_panic(|| Ok(StreamReader::try_new(bytes, None)?))
}
