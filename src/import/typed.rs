//! Inputs that carry their own types: Parquet, Arrow and other Delta tables.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType as ArrowType, Field as ArrowField, Schema, SchemaRef};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::input::ImportInput;
use super::ipc::{decode_section, find_sections};
use super::options::Format;
use crate::batch::rows::{batch_bytes, batch_with_len};
use crate::error::{Error, ErrorKind, Result, Warning, warning};
use crate::ops::folder_conflicts::{FolderCheck, FolderConflict};
use crate::parquet::file::{FileCaching, ParquetFile};
use crate::parquet::joined::check_single_file;
use crate::parquet::logical::LogicalFile;
use crate::protocol::pandas::{RangeIndex, unnamed_index_warning};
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
    /// One for each file or stream of Arrow input, and otherwise one.
    pub schemas: Vec<SchemaRef>,
    pub warnings: Vec<Warning>,
    /// The warning that a pandas index without a name is left out.
    pub unnamed_index: Option<Warning>,
    pub batches: BoxStream<'static, Result<RecordBatch>>,
}

/// Rows of one schema.
struct TypedSection {
    schema: SchemaRef,
    rows: u64,
    batches: BoxStream<'static, Result<RecordBatch>>,
}

/// Opens an input. `read_ahead_bytes` bounds the decoded rows of a Parquet file that wait
/// for the consumer.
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
            schemas: vec![rows.schema()],
            warnings: Vec::new(),
            unnamed_index: None,
            batches: rows.boxed(),
        });
    }
    let opened = if format == Format::Parquet {
        let section = open_parquet(input.clone(), read_ahead_bytes, codec, progress.clone()).await;
        section.map(|section| vec![section])
    } else {
        open_arrow(input.clone(), progress.clone()).await
    };
    let name = input.name.clone();
    let mut warnings = Vec::new();
    let mut unnamed_index = None;
    let mut schemas = Vec::new();
    let mut streams = Vec::new();
    for section in opened.map_err(|error| blame_input(error, &name, format))? {
        if unnamed_index.is_none() {
            unnamed_index = unnamed_index_warning(&section.schema, section.rows, &name);
        }
        let section = section.with_range_index(&name, &mut warnings);
        schemas.push(section.schema);
        streams.push(section.batches);
    }
    let batches = stream::iter(streams)
        .flatten()
        .map_err(move |error| blame_input(error, &name, format));
    Ok(TypedRows {
        schemas,
        warnings,
        unnamed_index,
        batches: batches.boxed(),
    })
}

impl TypedSection {
    /// Ends the rows with the named pandas index that only the metadata holds, if there is one.
    fn with_range_index(self, input_name: &str, warnings: &mut Vec<Warning>) -> Self {
        let Some(index) = RangeIndex::of(&self.schema) else {
            return self;
        };
        if let Some(obstacle) = index.obstacle(self.schema.fields(), self.rows) {
            warnings.push(warning!(
                InputGuess,
                "{input_name}: the pandas index `{}` is left out, because {obstacle}",
                index.name
            ));
            return self;
        }
        let field = Arc::new(ArrowField::new(&index.name, ArrowType::Int64, true));
        let extend = move |schema: &Schema| {
            let fields = schema.fields().iter().chain([&field]).cloned();
            Arc::new(Schema::new(fields.collect::<Vec<_>>()))
        };
        let schema = extend(&self.schema);
        let mut next_row = 0;
        let batches = self.batches.map(move |batch| {
            let batch = batch?;
            let mut columns = batch.columns().to_vec();
            columns.push(Arc::new(index.values(next_row, batch.num_rows())));
            next_row += batch.num_rows();
            batch_with_len(&extend(batch.schema_ref()), columns, batch.num_rows())
        });
        Self {
            schema,
            rows: self.rows,
            batches: batches.boxed(),
        }
    }
}

/// A damaged input is the caller's mistake, not damage to the table.
fn blame_input(error: Error, name: &str, format: Format) -> Error {
    match error.kind() {
        ErrorKind::Corrupt | ErrorKind::InvalidInput => error
            .with_kind(ErrorKind::InvalidInput)
            .context(format_args!("cannot read {name} as {format:?}")),
        ErrorKind::Unsupported => error.in_file(name),
        _ => error,
    }
}

/// Where a Parquet file's values differ from those of its folders.
pub async fn check_parquet_folders(
    input: ImportInput,
    check: FolderCheck,
) -> Result<Vec<FolderConflict>> {
    let name = input.name.clone();
    let blame = |error| blame_input(error, &name, Format::Parquet);
    let opened = read_footer(input, PageCodec::default()).await;
    let file = opened.map_err(blame)?;
    check.read_parquet(file).await.map_err(blame)
}

async fn read_footer(input: ImportInput, codec: PageCodec) -> Result<LogicalFile> {
    let file = match input.remote_object() {
        Some(object) => {
            ParquetFile::open(object.clone(), input.size, FileCaching::Never, codec).await?
        }
        None => {
            let object = Object::Local(input.name.clone().into());
            task::blocking(move || ParquetFile::open_local(object, input.open()?, codec)).await?
        }
    };
    check_single_file(&file).await?;
    task::blocking(move || LogicalFile::new(&file)).await
}

/// Decodes one row group on each core, and yields their rows in order.
async fn open_parquet(
    input: ImportInput,
    read_ahead_bytes: usize,
    codec: PageCodec,
    progress: ProgressStage,
) -> Result<TypedSection> {
    let file = read_footer(input, codec).await?;
    let schema = file.schema().clone();
    let rows = file.raw.rows();
    let bytes_per_thread = read_ahead_bytes / threads::thread_count();
    let row_groups = 0..file.raw.footer().num_row_groups();
    let reads = stream::iter(row_groups).map(move |row_group| {
        let file = file.clone();
        let progress = progress.clone();
        let read = async move {
            let part = file.part(row_group);
            let fetched = file.raw.fetch(&part).await?;
            let stored_bytes = file.raw.footer().row_group(row_group).compressed_size();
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
    Ok(TypedSection {
        schema,
        rows,
        batches,
    })
}

async fn open_arrow(input: ImportInput, progress: ProgressStage) -> Result<Vec<TypedSection>> {
    let listed_size = input.size;
    let file = task::blocking(move || input.open()).await?;
    let searched = file.clone();
    let found = task::blocking(move || find_sections(&searched)).await?;
    // Progress counts the bytes of the input as it was listed, before any unpacking.
    let stored_share = listed_size as f64 / file.len as f64;
    let mut sections = Vec::with_capacity(found.len());
    for section in found {
        let schema = section.schema.clone();
        let rows = section.rows;
        let progress = progress.clone();
        let on_read = move |bytes: u64| progress.advance((bytes as f64 * stored_share) as u64);
        let decoded = decode_section(file.clone(), section, on_read);
        sections.push(TypedSection {
            schema,
            rows,
            batches: prefetch::produce(decoded, ARROW_READ_AHEAD, batch_bytes),
        });
    }
    Ok(sections)
}
