//! The two passes over one CSV or JSON file. One thread cuts it into chunks, and all cores parse
//! them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arrow::array::RecordBatch;
use futures::TryStreamExt;
use futures::stream::BoxStream;

use super::csv::dialect::CsvDialect;
use super::csv::sniff::sniff_dialect;
use super::infer::plan::ColumnPlan;
use super::infer::shape::{ChunkSummary, ObservedShape};
use super::input::ImportInput;
use super::options::{Format, ImportOptions, ReadPurpose};
use super::text_reader::{TextChunk, TextReader};
use super::{csv, json};
use crate::error::{Hint, Result, Warning, bail, warning};
use crate::protocol::schema::{Field, same_name};
use crate::runtime::progress::ProgressStage;
use crate::runtime::{prefetch, task, threads};

/// How a file's records are written.
#[derive(Clone)]
enum RecordSyntax {
    Csv(Arc<CsvDialect>),
    Json,
}

impl RecordSyntax {
    fn whole_records_length(&self, text: &str) -> usize {
        match self {
            Self::Csv(dialect) => csv::records::whole_records_length(text, dialect.delimiter),
            Self::Json => json::records::whole_records_length(text),
        }
    }
}

/// A CSV or JSON file. Each pass opens it anew.
#[derive(Clone)]
pub struct TextFile {
    pub input: ImportInput,
    pub format: Format,
    pub options: Arc<ImportOptions>,
    /// These name the columns of a CSV file that is read by position.
    pub known_fields: Arc<[Field]>,
}

/// A file that is positioned at its first record.
struct OpenTextFile {
    reader: TextReader,
    syntax: RecordSyntax,
}

/// What the first pass found in a file.
struct FileSummary {
    shape: ObservedShape,
    /// The guesses about its layout.
    warnings: Vec<Warning>,
}

impl TextFile {
    /// The first pass: the file's columns and what their values look like. `None` if the file is
    /// empty.
    pub async fn examine(
        &self,
        progress: &ProgressStage,
        warnings: &mut Vec<Warning>,
    ) -> Result<Option<ObservedShape>> {
        let name = &self.input.name;
        let guessed_encoding = Arc::new(AtomicBool::new(false));
        let summary = match self
            .open(progress.clone(), guessed_encoding.clone())
            .await?
        {
            Some(opened) => self.summarize(opened).await?,
            None => None,
        };
        if guessed_encoding.load(Ordering::Relaxed) {
            let warning = warning!(
                InputGuess,
                "{name} is not valid UTF-8, and was read as Windows-1252"
            );
            warnings.push(warning.with_hint(Hint::SetEncoding));
        }
        let Some(summary) = summary else {
            warnings.push(warning!(InputGuess, "{name} is empty"));
            return Ok(None);
        };
        warnings.extend(summary.warnings);
        Ok(Some(summary.shape))
    }

    /// The second pass: one batch for each chunk.
    pub async fn convert(
        self,
        plans: Arc<[ColumnPlan]>,
        progress: ProgressStage,
    ) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let Some(opened) = self.open(progress, Arc::default()).await? else {
            bail!(
                InvalidInput,
                "{} changed while it was being read",
                self.input.name
            );
        };
        Ok(opened.map_chunks(move |syntax, chunk| {
            let name = &self.input.name;
            let nulls = &self.options.null_values;
            match syntax {
                RecordSyntax::Csv(dialect) => {
                    csv::convert_chunk(chunk, name, dialect, &plans, nulls)
                }
                RecordSyntax::Json => json::convert_chunk(chunk, name, &plans, nulls),
            }
        }))
    }

    /// `None` if a CSV file has nothing in it.
    async fn open(
        &self,
        progress: ProgressStage,
        guessed_encoding: Arc<AtomicBool>,
    ) -> Result<Option<OpenTextFile>> {
        let file = self.clone();
        task::blocking(move || {
            let label = file.options.encoding.as_deref();
            let mut reader = TextReader::open(&file.input, label, &progress, guessed_encoding)?;
            let syntax = if file.format != Format::Json {
                let mut options = ImportOptions::clone(&file.options);
                if file.format == Format::Excel {
                    options.delimiter = Some(',');
                    options.decimal_mark = Some(super::DecimalMark::Point);
                }
                let dialect = sniff_dialect(
                    &mut reader,
                    &file.input.name,
                    &options,
                    &file.positional_fields(),
                )?;
                let Some(dialect) = dialect else {
                    return Ok(None);
                };
                RecordSyntax::Csv(Arc::new(dialect))
            } else {
                RecordSyntax::Json
            };
            Ok(Some(OpenTextFile { reader, syntax }))
        })
        .await
    }

    /// The columns of a CSV file that is read by position. In Spark, those of folders take no cell.
    fn positional_fields(&self) -> Vec<Field> {
        let mut fields = self.known_fields.to_vec();
        if self.options.purpose == ReadPurpose::Query {
            for (name, _) in &self.input.folder_values {
                fields.retain(|field| !same_name(&field.name, name));
            }
        }
        fields
    }

    /// Reads the whole file. `None` if it has no columns.
    async fn summarize(&self, opened: OpenTextFile) -> Result<Option<FileSummary>> {
        let name = &self.input.name;
        let syntax = opened.syntax.clone();
        let file = self.clone();
        let mut chunks = opened.map_chunks(move |syntax, chunk| file.observe_chunk(syntax, chunk));

        let mut whole = ChunkSummary::default();
        if let RecordSyntax::Csv(dialect) = &syntax {
            whole.shape = csv::header_shape(dialect);
        }
        while let Some(chunk) = chunks.try_next().await? {
            whole.append(chunk);
        }
        if whole.open_brackets != 0 {
            bail!(
                InvalidInput,
                "{name}: the JSON array is not closed; the file may be cut short"
            );
        }

        let mut shape = whole.shape;
        let mut warnings = Vec::new();
        if let RecordSyntax::Csv(dialect) = &syntax {
            csv::drop_unused_columns(&mut shape, dialect);
            warnings = csv::layout_warnings(name, dialect, &self.options, whole.total_line);
        }
        if shape.fields.is_empty() {
            return Ok(None);
        }
        Ok(Some(FileSummary { shape, warnings }))
    }

    fn observe_chunk(&self, syntax: &RecordSyntax, chunk: &TextChunk) -> Result<ChunkSummary> {
        let name = &self.input.name;
        let nulls = &self.options.null_values;
        match syntax {
            RecordSyntax::Csv(dialect) => csv::observe_chunk(chunk, name, dialect, nulls),
            RecordSyntax::Json => json::observe_chunk(chunk, name, nulls),
        }
    }
}

impl OpenTextFile {
    /// Runs `parse` on each chunk, in parallel, and yields the results in the file's order.
    fn map_chunks<T: Send + 'static>(
        self,
        parse: impl Fn(&RecordSyntax, &TextChunk) -> Result<T> + Send + Sync + 'static,
    ) -> BoxStream<'static, Result<T>> {
        let Self { mut reader, syntax } = self;
        let reader_syntax = syntax.clone();
        let chunks = std::iter::from_fn(move || {
            reader
                .next_chunk(|text| reader_syntax.whole_records_length(text))
                .transpose()
        });
        // With a budget of one byte, each chunk is handed on as soon as it is cut.
        let chunks = prefetch::produce(Box::new(chunks), 1, |chunk| chunk.text.len());
        let parse = Arc::new(move |chunk: TextChunk| parse(&syntax, &chunk));
        let jobs = chunks.map_ok(move |chunk| {
            let parse = parse.clone();
            (1, async move { task::blocking(move || parse(chunk)).await })
        });
        task::read_ahead(jobs, threads::thread_count() + 1)
    }
}
