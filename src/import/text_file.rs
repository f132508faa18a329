//! The passes over one text file. One thread cuts it into chunks, and all cores parse them.

use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::TryStreamExt;
use futures::stream::BoxStream;

use super::chunk::{ChunkSummary, ParsedChunk, RecordSyntax};
use super::csv;
use super::csv::sniff::sniff_dialect;
use super::csv::warnings::{dialect_warnings, row_warnings};
use super::infer::evidence::weigh_evidence;
use super::infer::plan::ColumnPlan;
use super::infer::shape::ObservedShape;
use super::input::ImportInput;
use super::location::{Numbering, TextName};
use super::options::{Format, ImportOptions, ReadPurpose};
use super::text_reader::{TextChunk, TextReader};
use crate::error::{Hint, Result, Warning, bail, warning};
use crate::protocol::schema::{Field, same_name};
use crate::runtime::progress::ProgressStage;
use crate::runtime::{prefetch, task, threads};

/// A CSV file, a JSON file or a sheet, whose syntax is known.
#[derive(Clone)]
pub struct TextFile {
    pub input: ImportInput,
    pub format: Format,
    options: Arc<ImportOptions>,
    name: TextName,
    syntax: RecordSyntax,
    /// The bytes of text before the first record.
    data_start: usize,
}

/// A file that is positioned at its first record.
pub struct OpenTextFile {
    file: TextFile,
    reader: TextReader,
}

impl TextFile {
    /// Opens a file, and guesses its syntax from its start. `None` if a CSV file has nothing in it.
    ///
    /// `known_fields` are the declared columns, and then the table's others.
    pub async fn sniff(
        input: ImportInput,
        format: Format,
        options: Arc<ImportOptions>,
        known_fields: Arc<[Field]>,
        progress: ProgressStage,
    ) -> Result<Option<OpenTextFile>> {
        let mut file = Self {
            name: TextName {
                name: input.name.clone(),
                numbering: match format {
                    Format::Excel => Numbering::SheetRows,
                    _ => Numbering::Lines,
                },
            },
            input,
            format,
            options,
            syntax: RecordSyntax::Json,
            data_start: 0,
        };
        task::blocking(move || {
            let mut reader = file.open_reader(&progress)?;
            if format != Format::Json {
                let fields = file.positional_fields(&known_fields);
                let Some(dialect) = sniff_dialect(&mut reader, &file.name, &file.options, &fields)?
                else {
                    return Ok(None);
                };
                tracing::debug!(
                    file = %file.name,
                    delimiter = %dialect.syntax.delimiter.escape_ascii(),
                    columns = dialect.header.len(),
                    "found the dialect"
                );
                file.syntax = RecordSyntax::Csv(Arc::new(dialect));
                file.data_start = reader.position();
            }
            Ok(Some(OpenTextFile { file, reader }))
        })
        .await
    }

    /// Reads the file anew, and gives one batch for each chunk.
    pub async fn convert(
        self,
        plans: Arc<[ColumnPlan]>,
        progress: ProgressStage,
    ) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let options = self.options.clone();
        let opened = task::blocking(move || {
            let mut reader = self.open_reader(&progress)?;
            if !reader.skip(self.data_start)? {
                bail!(
                    InvalidInput,
                    "{} changed while it was being read",
                    self.name
                );
            }
            Ok(OpenTextFile { file: self, reader })
        })
        .await?;
        Ok(opened.map_chunks(move |chunk| chunk.convert(&plans, &options.null_values)))
    }

    /// Blocks.
    fn open_reader(&self, progress: &ProgressStage) -> Result<TextReader> {
        let label = match self.format {
            Format::Excel => Some("utf-8"),
            _ => self.options.encoding.as_deref(),
        };
        TextReader::open(&self.input, self.name.clone(), label, progress)
    }

    /// The columns of a CSV file that is read by position. In Spark, those of folders take no cell.
    fn positional_fields(&self, known_fields: &[Field]) -> Vec<Field> {
        let mut fields = known_fields.to_vec();
        if self.options.purpose == ReadPurpose::Query {
            for (name, _) in &self.input.folder_values {
                fields.retain(|field| !same_name(&field.name, name));
            }
        }
        fields
    }

    /// The file's columns, given the summary of all its chunks. `None` if it is empty.
    fn conclude(
        &self,
        summary: ChunkSummary,
        known_fields: &[Field],
        warnings: &mut Vec<Warning>,
    ) -> Result<Option<ObservedShape>> {
        let name = &self.name;
        if summary.opened_arrays != summary.closed_arrays {
            bail!(
                InvalidInput,
                "{name}: the JSON array is not closed; the file may be cut short"
            );
        }
        if summary.has_guessed_encoding {
            let warning = warning!(
                InputGuess,
                "{name} is not valid UTF-8, and was read as Windows-1252"
            );
            warnings.push(warning.with_hint(Hint::SetEncoding));
        }
        let mut shape = summary.shape;
        let mut delimiter = None;
        match &self.syntax {
            RecordSyntax::Csv(dialect) => {
                csv::drop_unused_columns(&mut shape, dialect);
                warnings.extend(dialect_warnings(name, dialect, &self.options));
                warnings.extend(row_warnings(name, &summary.notes));
                if !dialect.is_sheet() {
                    delimiter = Some(dialect.syntax.delimiter);
                }
            }
            // `[]` says that there are no rows, where no text at all may be a failed export.
            RecordSyntax::Json if !shape.has_objects && summary.opened_arrays == 0 => {
                return Ok(None);
            }
            RecordSyntax::Json => {}
        }
        weigh_evidence(&mut shape, known_fields, delimiter);
        Ok(Some(shape))
    }
}

impl OpenTextFile {
    /// Reads the whole file, for its columns and what their values look like. `None` if it is
    /// empty.
    pub async fn examine(
        self,
        known_fields: &[Field],
        warnings: &mut Vec<Warning>,
    ) -> Result<Option<(TextFile, ObservedShape)>> {
        let file = self.file.clone();
        let mut whole = ChunkSummary {
            has_guessed_encoding: self.reader.has_guessed_encoding(),
            ..ChunkSummary::default()
        };
        if let RecordSyntax::Csv(dialect) = &file.syntax {
            whole.shape = csv::header_shape(dialect);
        }
        let options = file.options.clone();
        let mut summaries = self.map_chunks(move |chunk| Ok(chunk.observe(&options.null_values)));
        while let Some(summary) = summaries.try_next().await? {
            whole.append(summary);
        }
        let shape = file.conclude(whole, known_fields, warnings)?;
        Ok(shape.map(|shape| (file, shape)))
    }

    /// Parses each chunk and runs `work` on it, in parallel. The results come in the file's order.
    fn map_chunks<T: Send + 'static>(
        self,
        work: impl Fn(ParsedChunk<'_>) -> Result<T> + Send + Sync + 'static,
    ) -> BoxStream<'static, Result<T>> {
        let Self { file, mut reader } = self;
        let syntax = file.syntax.clone();
        let chunks = std::iter::from_fn(move || {
            reader
                .next_chunk(|text| syntax.whole_records_length(text))
                .transpose()
        });
        // With a budget of one byte, each chunk is handed on as soon as it is cut.
        let chunks = prefetch::produce(Box::new(chunks), 1, |chunk| chunk.text.len());
        let work = Arc::new(move |chunk: TextChunk| work(file.syntax.parse(&chunk, &file.name)?));
        let jobs = chunks.map_ok(move |chunk| {
            let work = work.clone();
            (1, async move { task::blocking(move || work(chunk)).await })
        });
        task::read_ahead(jobs, threads::thread_count() + 1)
    }
}
