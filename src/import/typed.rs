//! Inputs that carry their own types: Parquet, Arrow and other Delta tables.

use std::io::{BufReader, Read};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrow::ipc::reader::StreamReader;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::input::Input;
use super::source::Format;
use super::text_reader::bytes_of;
use crate::batch::rows::batch_bytes;
use crate::error::{Error, ErrorKind, Result, bail};
use crate::parquet::file::{ParquetFile, Part};
use crate::runtime::progress::ProgressStage;
use crate::runtime::task::{self, Turn};
use crate::storage::object::Object;

const TURN_BYTES: usize = 16 << 20;

pub type Typed = (SchemaRef, BoxStream<'static, Result<RecordBatch>>);

/// Blocks. The format that a file's first bytes show.
pub fn sniff(input: &Input) -> Result<Format> {
    let mut start = Vec::new();
    bytes_of(input, &ProgressStage::default())?
        .take(4096)
        .read_to_end(&mut start)?;
    let text: Vec<u8> = start
        .iter()
        .copied()
        .filter(|byte| byte.is_ascii_graphic())
        .take(2)
        .collect();
    Ok(match (start.as_slice(), text.as_slice()) {
        ([b'P', b'A', b'R', b'1', ..], _) => Format::Parquet,
        ([b'A', b'R', b'R', b'O', b'W', b'1', ..] | [0xff, 0xff, 0xff, 0xff, ..], _) => {
            Format::Arrow
        }
        (_, [b'{', ..] | [b'[', b'{' | b']']) => Format::Json,
        _ => Format::Csv,
    })
}

/// Opens an input. Its rows are read only when the stream is polled.
pub async fn open(
    input: &Input,
    format: Format,
    memory: usize,
    progress: &ProgressStage,
) -> Result<Typed> {
    if let Some(table) = input.table() {
        let rows = table.scan().stream().await?;
        return Ok((rows.schema(), rows.boxed()));
    }
    // A damaged input is the caller's mistake, not damage to the table.
    let name = input.name.clone();
    let blame = move |error: Error| match error.kind() {
        ErrorKind::Corrupt | ErrorKind::InvalidInput => error
            .with_kind(ErrorKind::InvalidInput)
            .context(format_args!("cannot read {name} as {format:?}")),
        _ => error,
    };
    let opened = if format == Format::Parquet {
        parquet(input.clone(), memory, progress.clone()).await
    } else {
        arrow(input.clone(), progress.clone()).await
    };
    let (schema, batches) = opened.map_err(&blame)?;
    Ok((schema, batches.map_err(blame).boxed()))
}

async fn parquet(input: Input, memory: usize, progress: ProgressStage) -> Result<Typed> {
    let file = match input.remote() {
        Some(object) => ParquetFile::open(object.clone(), input.size, None).await?,
        None => {
            task::blocking(move || {
                ParquetFile::open_local(Object::Local(input.name.clone().into()), input.open()?)
            })
            .await?
        }
    };
    let (schema, turn) = (
        file.schema().clone(),
        TURN_BYTES.min(memory / 8 / task::cores()),
    );
    let read = move |row_group: usize| {
        let (file, progress) = (file.clone(), progress.clone());
        (row_group < file.footer().num_row_groups()).then_some(async move {
            let part = Part {
                row_group,
                leaves: file.leaves_where(|_| true),
                rows: None,
            };
            let source = file.fetch(&part).await?;
            progress.advance(
                file.footer()
                    .row_group(row_group)
                    .compressed_size()
                    .unsigned_abs(),
            );
            task::compute(move || Turn::take(file.decode(source, &part)?, turn, batch_bytes)).await
        })
    };
    let jobs = stream::iter((0..).map_while(read)).map(|job| Ok((1, job)));
    Ok((
        schema,
        task::read_ahead(jobs, task::cores())
            .map_ok(Turn::into_stream)
            .try_flatten()
            .boxed(),
    ))
}

async fn arrow(input: Input, progress: ProgressStage) -> Result<Typed> {
    let mut reader = task::blocking(move || {
        let mut bytes = BufReader::new(bytes_of(&input, &progress)?);
        let start = std::io::BufRead::fill_buf(&mut bytes)?;
        // The file format is the stream format, between a padded magic word and a footer.
        let padding = start.strip_prefix(b"ARROW1").map_or(0, |rest| {
            6 + rest.iter().take_while(|byte| **byte == 0).count()
        });
        if !start[padding..].starts_with(&[0xff; 4]) {
            bail!(
                InvalidInput,
                "it does not start as an Arrow file or stream does"
            );
        }
        std::io::BufRead::consume(&mut bytes, padding);
        task::guarded(|| Ok(StreamReader::try_new(bytes, None)?))
    })
    .await?;
    let schema = reader.schema();
    let batches =
        std::iter::from_fn(move || task::guarded(|| Ok(reader.next().transpose()?)).transpose());
    Ok((
        schema,
        task::produce(Box::new(batches), TURN_BYTES / 4, batch_bytes),
    ))
}
