//! The two passes over one CSV or JSON file. One thread cuts it into pieces, and all cores parse them.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use arrow::array::{Array, ArrayRef, RecordBatch};
use futures::TryStreamExt;
use futures::stream::BoxStream;

use super::convert::{Misfit, Texts, primitives};
use super::csv::dialect::Dialect;
use super::csv::records::{self, Fault};
use super::infer::number::is_number_or_date;
use super::infer::profile::Token;
use super::infer::shape::{Plan, Shape};
use super::input::Input;
use super::json;
use super::source::{Format, Settings};
use super::text_reader::{Piece, TextReader};
use crate::batch::rows::batch_of;
use crate::error::{Error, Result, bail, err};
use crate::protocol::arrow_types::{ArrowForm, arrow_schema};
use crate::protocol::schema::{self, Field};
use crate::runtime::progress::ProgressStage;
use crate::runtime::task;

#[derive(Clone)]
pub struct TextFile {
    pub input: Input,
    settings: Arc<Settings>,
    /// `None` for JSON.
    dialect: Option<Arc<Dialect>>,
    /// The names for a CSV file without a header.
    known: Arc<[Field]>,
    /// The line of the last row, if that calls itself a total.
    total_line: Option<u64>,
}

/// A CSV column's name, or the one that stands in where the header has none.
fn column_name(dialect: &Dialect, at: usize) -> String {
    Some(dialect.names[at].clone())
        .filter(|name| !name.is_empty())
        .unwrap_or_else(|| format!("_c{at}"))
}

impl TextFile {
    pub fn is_json(&self) -> bool {
        self.dialect.is_none()
    }

    pub fn notes(&self) -> Vec<String> {
        let (mut notes, name) = (Vec::new(), &self.input.name);
        let Some(dialect) = &self.dialect else {
            return notes;
        };
        if let rows @ 1.. = dialect.title_rows {
            notes.push(format!(
                "{name}: took {rows} row(s) above the header for a title; --skip-rows says where the header is"
            ));
        }
        // Years often do name columns.
        let is_value = |text: &&String| {
            is_number_or_date(text) && !matches!(text.parse::<u32>(), Ok(1900..=2100))
        };
        let is_guessed = !self.settings.lacks_header && self.settings.skip_rows.is_none();
        if let Some(value) = dialect.names.iter().find(is_value).filter(|_| is_guessed) {
            notes.push(format!(
                "{name}: took the row with '{value}' for the header; if it is data, use --no-header"
            ));
        }
        if let Some(line) = self.total_line {
            notes.push(format!(
                "{name}, line {line}: the last row looks like a total, but is read as any other"
            ));
        }
        notes
    }

    fn fault(&self, Fault { line, message }: Fault) -> Error {
        err!(InvalidInput, "{}, line {line}: {message}", self.input.name)
    }

    /// Opens the file at its first record, and runs `work` on each piece. `None` if a CSV file is empty.
    async fn pieces<T: Send + 'static>(
        &mut self,
        is_csv: bool,
        progress: ProgressStage,
        guessed: Arc<AtomicBool>,
        work: impl Fn(&Self, Piece) -> Result<T> + Send + Sync + 'static,
    ) -> Result<Option<BoxStream<'static, Result<T>>>> {
        let file = self.clone();
        let open = move || {
            let mut reader = TextReader::open(
                &file.input,
                file.settings.encoding.as_deref(),
                &progress,
                &guessed,
            )?;
            let dialect = is_csv
                .then(|| Dialect::sniff(&mut reader, &file.input.name, &file.settings, &file.known))
                .transpose()?;
            Ok((reader, dialect))
        };
        let (mut reader, dialect) = task::blocking(open).await?;
        if matches!(dialect, Some(None)) {
            return Ok(None);
        }
        self.dialect = dialect.flatten().map(Arc::new);
        let delimiter = self.dialect.as_ref().map(|dialect| dialect.delimiter);
        let cut = move |text: &str| {
            delimiter.map_or_else(
                || json::whole_records(text),
                |delimiter| records::whole_records(text, delimiter),
            )
        };
        let pieces = task::produce(
            Box::new(std::iter::from_fn(move || {
                reader.next_piece(cut).transpose()
            })),
            1,
            |piece| piece.text.len(),
        );
        let shared = Arc::new((self.clone(), work));
        let jobs = pieces.map_ok(move |piece| {
            let shared = shared.clone();
            (1, async move {
                task::blocking(move || (shared.1)(&shared.0, piece)).await
            })
        });
        Ok(Some(task::read_ahead(jobs, task::cores() + 1)))
    }

    /// The first pass. `None` if the file is empty.
    pub async fn examine(
        input: Input,
        format: Format,
        settings: &Arc<Settings>,
        known: &[Field],
        progress: &ProgressStage,
        guessed: &Arc<AtomicBool>,
    ) -> Result<Option<(Self, Shape)>> {
        let mut file = Self {
            input,
            settings: settings.clone(),
            dialect: None,
            known: known.into(),
            total_line: None,
        };
        let Some(mut parts) = file
            .pieces(
                format == Format::Csv,
                progress.clone(),
                guessed.clone(),
                Self::observe,
            )
            .await?
        else {
            return Ok(None);
        };
        let (mut shape, mut brackets) = (Shape::default(), 0);
        // A blank in the header is a column only if it turns out to hold something, and then keeps its place.
        let mut blanks = Vec::new();
        for (dialect, at) in file
            .dialect
            .iter()
            .flat_map(|dialect| (0..dialect.names.len()).map(move |at| (dialect, at)))
        {
            shape.field(&column_name(dialect, at), at);
            blanks.extend(
                dialect.names[at]
                    .is_empty()
                    .then(|| column_name(dialect, at)),
            );
        }
        while let Some((more, opened)) = parts.try_next().await? {
            file.total_line = more.total_line;
            shape.add(more);
            brackets += opened;
        }
        if brackets != 0 {
            bail!(
                InvalidInput,
                "{}: the JSON array is not closed; the file may be cut short",
                file.input.name
            );
        }
        let mut kept = Shape::default();
        for (name, own) in shape
            .fields
            .into_iter()
            .filter(|(name, own)| !(blanks.contains(name) && own.scalars.is_blank()))
        {
            kept.field(&name, usize::MAX)
                .into_iter()
                .for_each(|slot| *slot = own.clone());
        }
        kept.overflows = shape.overflows;
        Ok((!kept.fields.is_empty()).then_some((file, kept)))
    }

    fn is_null(&self, text: &str) -> bool {
        self.settings
            .null_values
            .as_ref()
            .is_some_and(|words| words.iter().any(|word| word == text.trim()))
    }

    fn observe(&self, piece: Piece) -> Result<(Shape, i64)> {
        let (mut shape, place) = (Shape::default(), |line: u64| {
            format!("{}, line {line}", self.input.name)
        });
        let Some(dialect) = &self.dialect else {
            let records = json::records(&piece).map_err(|fault| self.fault(fault))?;
            records
                .texts
                .iter()
                .zip(&records.lines)
                .for_each(|(json, line)| {
                    json::observe(&mut shape, json, 0, &|| place(*line), &|text| {
                        self.is_null(text)
                    })
                });
            return Ok((shape, records.brackets));
        };
        let grid = dialect.parse(&piece).map_err(|fault| self.fault(fault))?;
        for (at, column) in grid.columns.iter().enumerate() {
            let Some(own) = shape.field(&column_name(dialect, at), at) else {
                break;
            };
            for (text, line) in column
                .iter()
                .zip(&grid.lines)
                .filter_map(|(text, line)| Some((text.as_deref()?, line)))
            {
                if !self.is_null(text) {
                    own.scalars.observe(text, Token::Cell, || place(*line));
                }
            }
        }
        let label = grid
            .columns
            .first()
            .and_then(|column| column.last()?.as_deref())
            .unwrap_or("");
        let label = label.trim().trim_end_matches(':').to_ascii_lowercase();
        if ["total", "totals", "grand total", "sum"].contains(&label.as_str()) {
            shape.total_line = grid.lines.last().copied();
        }
        Ok((shape, 0))
    }

    /// The second pass.
    pub async fn convert(
        mut self,
        plans: Arc<Vec<Plan>>,
        progress: ProgressStage,
    ) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let (is_csv, name) = (!self.is_json(), self.input.name.clone());
        let batches = self
            .pieces(is_csv, progress, Arc::default(), move |file, piece| {
                file.batch(&piece, &plans)
            })
            .await?;
        batches.ok_or_else(|| err!(InvalidInput, "{name} changed while it was being read"))
    }

    fn batch(&self, piece: &Piece, plans: &[Plan]) -> Result<RecordBatch> {
        let null_values = self.settings.null_values.as_deref();
        let misfit = |lines: &[u64],
                      column: &str,
                      Misfit {
                          row,
                          field,
                          message,
                      }: Misfit| {
            let (line, column) = (
                lines.get(row).unwrap_or(&piece.line),
                format!("{column}{field}"),
            );
            let column = if column.is_empty() {
                column
            } else {
                format!(", column `{}`", column.trim_start_matches('.'))
            };
            err!(
                InvalidInput,
                "{}, line {line}{column}: {message}",
                self.input.name
            )
        };
        let Some(dialect) = &self.dialect else {
            let records = json::records(piece).map_err(|fault| self.fault(fault))?;
            let objects: Vec<_> = records
                .texts
                .iter()
                .map(|json| Some(json.as_ref()))
                .collect();
            let columns = json::fields(&objects, plans, null_values)
                .map_err(|error| misfit(&records.lines, "", error))?;
            for (plan, column) in plans.iter().zip(&columns) {
                require_values(column, plan)
                    .map_err(|error| misfit(&records.lines, &plan.field.name, error))?;
            }
            return batch_of(
                &arrow_schema(plans.iter().map(|plan| &plan.field), ArrowForm::Rows),
                columns,
                objects.len(),
            );
        };
        let grid = dialect.parse(piece).map_err(|fault| self.fault(fault))?;
        let (mut fields, mut columns) = (Vec::new(), Vec::new());
        for (at, texts) in grid.columns.iter().enumerate() {
            let Some(found) = schema::find_name(
                plans.iter().map(|plan| plan.key.as_str()),
                &column_name(dialect, at),
            ) else {
                continue;
            };
            let plan = &plans[found];
            let column = csv_column(texts, plan, null_values)
                .and_then(|it| require_values(&it, plan).map(|()| it));
            columns.push(column.map_err(|error| misfit(&grid.lines, &plan.field.name, error))?);
            fields.push(&plan.field);
        }
        batch_of(
            &arrow_schema(fields, ArrowForm::Rows),
            columns,
            grid.lines.len(),
        )
    }
}

/// The writer would refuse the NULL too, but no longer knows its line.
fn require_values(column: &ArrayRef, plan: &Plan) -> Result<(), Misfit> {
    let nulls = Array::nulls(column).filter(|_| plan.is_required);
    match nulls.and_then(|nulls| nulls.iter().position(|is_valid| !is_valid)) {
        Some(row) => Err(Misfit {
            row,
            field: String::new(),
            message: "it is NOT NULL, but has no value here".into(),
        }),
        None => Ok(()),
    }
}

/// A nested value in a CSV cell is JSON.
fn csv_column(
    texts: &Texts<'_>,
    plan: &Plan,
    null_values: Option<&[String]>,
) -> Result<ArrayRef, Misfit> {
    match &plan.field.data_type {
        flat if flat.is_primitive() => primitives(texts, flat, plan.spelling, null_values),
        _ => json::column(
            &texts
                .iter()
                .map(|text| text.as_deref().map(str::trim).filter(|it| !it.is_empty()))
                .collect::<Vec<_>>(),
            plan,
            null_values,
        ),
    }
}
