//! Reads inputs of any format as one stream: a first pass settles the columns, and a second converts.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arrow::array::RecordBatch;
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType as Arrow, Field as ArrowField, Schema};
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::infer::profile::{Example, Spelling};
use super::infer::shape::{Plan, Planner, Shape, find_field};
use super::input::{Input, format_of_name};
use super::source::{DecimalMark, Format, Settings};
use super::text_file::TextFile;
use super::typed;
use crate::batch::rows::{batch_of, repeat};
use crate::batch::stream::Batches;
use crate::error::Warning;
use crate::error::warning;
use crate::error::{Context, Result, bail, err};
use crate::expr::conform::{CastMode, conform};
use crate::ops::job::Job;
use crate::protocol::arrow_types::{ArrowForm, arrow_field, arrow_schema, from_arrow};
use crate::protocol::schema::{self, Field};
use crate::protocol::{hive, text};
use crate::runtime::progress::{ProgressStage, Unit};
use crate::runtime::task;
use crate::scan::origin::{Origin, TableRead};
use crate::snapshot::Snapshot;

enum Reading {
    Text(TextFile),
    Typed(Input, Format),
}

/// Adds the fields that `all` lacks. Of two types for one name, the wider stays.
fn unite(all: &mut Vec<Field>, more: impl IntoIterator<Item = Field>) {
    for field in more {
        match schema::position(all, &field.name).map(|at| &mut all[at].data_type) {
            Some(schema::DataType::Struct(known)) => unite(known, field.children().to_vec()),
            Some(known)
                if *known == schema::DataType::Void || known.widens_to(&field.data_type) =>
            {
                *known = field.data_type
            }
            Some(_) => {}
            None => all.push(field),
        }
    }
}

/// `table` holds the columns whose types are already fixed.
pub fn read<'a>(
    job: &'a Job,
    inputs: Vec<Input>,
    settings: &'a Settings,
    table: &'a [Field],
    warnings: &'a mut Vec<Warning>,
) -> BoxFuture<'a, Result<Batches>> {
    Box::pin(async move {
        let reads: Vec<_> = inputs
            .iter()
            .filter_map(Input::table)
            .map(TableRead::whole)
            .collect();
        if reads.is_empty() {
            return read_inputs(job, inputs, settings, table, warnings).await;
        }
        let rows = read_inputs(job, inputs.clone(), settings, table, warnings).await?;
        let request = Arc::new((job.clone(), settings.clone(), table.to_vec()));
        let reread = move |newer: Snapshot| {
            let request = request.clone();
            let mut inputs = inputs.clone();
            inputs.iter_mut().for_each(|input| input.repin(&newer));
            async move {
                let (job, settings, table) = &*request;
                read(job, inputs, settings, table, &mut Vec::new()).await
            }
        };
        Ok(rows.with_origin(Origin::new(reads).with_reread(reread)))
    })
}

async fn read_inputs(
    job: &Job,
    inputs: Vec<Input>,
    settings: &Settings,
    table: &[Field],
    warnings: &mut Vec<Warning>,
) -> Result<Batches> {
    let declared = settings
        .schema
        .as_ref()
        .map(|columns| columns.fields())
        .transpose()?
        .unwrap_or_default();
    let mut known = declared.clone();
    known.extend(
        table
            .iter()
            .filter(|field| schema::position(&declared, &field.name).is_none())
            .cloned(),
    );
    let (storage, total) = (job.storage(), inputs.iter().map(|input| input.size).sum());
    let (settings, memory) = (Arc::new(settings.clone()), storage.settings.memory.limit());
    let folder_fields = folder_fields(&inputs, &known);
    let first_name = inputs
        .first()
        .map(|input| input.name.clone())
        .unwrap_or_default();

    let (mut shape, mut fields, mut readings) = (Shape::default(), Vec::new(), Vec::new());
    let mut doubts: Vec<(String, Example)> = Vec::new();
    let examining = job.progress.stage("examining", Unit::Bytes, Some(total));
    for mut input in inputs {
        let named = settings
            .format
            .or_else(|| format_of_name(&input.name))
            .or(input.table().map(|_| Format::Arrow));
        if named != Some(Format::Parquet) {
            input.make_local(storage).await?;
        }
        let unnamed = input.clone();
        match if let Some(format) = named {
            format
        } else {
            task::blocking(move || typed::sniff(&unnamed)).await?
        } {
            format @ (Format::Csv | Format::Json) => {
                let guessed = Arc::new(AtomicBool::new(false));
                let found = TextFile::examine(
                    input.clone(),
                    format,
                    &settings,
                    &known,
                    &examining,
                    &guessed,
                )
                .await?;
                if guessed.load(Ordering::Relaxed) {
                    warnings.push(warning!(InputGuess,
                        "{} is not valid UTF-8, and was read as Windows-1252; --encoding names another",
                        input.name
                    ));
                }
                let Some((file, own)) = found else {
                    warnings.push(warning!(InputGuess, "{} is empty", input.name));
                    continue;
                };
                warnings.extend(
                    file.notes()
                        .into_iter()
                        .map(|note| warning!(InputGuess, "{note}")),
                );
                if settings.decimal_mark.is_none() && own.usual_spelling().mark.is_none() {
                    for (key, column) in &own.fields {
                        doubts.extend(
                            column
                                .scalars
                                .doubtful_number()
                                .map(|example| (key.clone(), example.clone())),
                        );
                    }
                }
                shape.add(own);
                readings.push(Reading::Text(file));
            }
            format => {
                let (own, _) =
                    typed::open(&input, format, memory, &ProgressStage::default()).await?;
                let own =
                    with_declared_texts(RecordBatch::new_empty(own), &input, &declared)?.schema();
                unite(
                    &mut fields,
                    from_arrow(own.fields(), false).context(|| &input.name)?,
                );
                examining.advance(input.size);
                readings.push(Reading::Typed(input, format));
            }
        }
    }
    let given = Spelling {
        mark: settings.decimal_mark,
        order: settings.date_order,
    };
    let plans = Arc::new(
        Planner {
            given,
            usual: shape.usual_spelling(),
            notes: warnings,
        }
        .fields(&shape, &known, "")?,
    );
    check_doubts(&doubts, &plans)?;
    warnings.extend(
        padding_note(&shape, &plans, &settings)
            .into_iter()
            .map(|note| warning!(InputGuess, "{note}")),
    );
    warnings.extend(
        blank_note(&shape, &plans, &known)
            .into_iter()
            .map(|note| warning!(InputGuess, "{note}")),
    );
    unite(&mut fields, plans.iter().map(|plan| plan.field.clone()));
    if fields.is_empty() {
        bail!(
            InvalidInput,
            "{first_name} is empty: it has no columns and no rows"
        );
    }
    unite(&mut fields, folder_fields.clone());
    for wanted in &declared {
        match schema::position(&fields, &wanted.name) {
            Some(at) => {
                fields[at].data_type = plans
                    .iter()
                    .find(|plan| plan.field.name == wanted.name)
                    .map_or(wanted, |plan| &plan.field)
                    .data_type
                    .clone()
            }
            None if readings
                .iter()
                .any(|it| matches!(it, Reading::Text(file) if file.is_json())) =>
            {
                fields.push(wanted.clone())
            }
            None if wanted.is_identity()
                || [schema::GENERATION, schema::DEFAULT]
                    .iter()
                    .any(|key| wanted.text(key).is_some()) => {}
            None => {
                return Err(schema::unknown_column(&fields, &wanted.name))
                    .context(|| "the schema names a column that the files lack");
            }
        }
    }

    let (progress, extras) = (
        job.progress.stage("loading", Unit::Bytes, Some(total)),
        Arc::new((folder_fields, declared)),
    );
    let rows_of = move |reading: Reading| {
        let (plans, progress, extras) = (plans.clone(), progress.clone(), extras.clone());
        let opening = async move {
            let (input, batches): (_, BoxStream<'static, _>) = match reading {
                Reading::Text(file) => (file.input.clone(), file.convert(plans, progress).await?),
                Reading::Typed(input, format) => (
                    input.clone(),
                    typed::open(&input, format, memory, &progress).await?.1,
                ),
            };
            // A file that was written to during this last pass may have given rows of two contents.
            let last_check = stream::once(input.clone().check_unchanged())
                .filter_map(async |it| it.err().map(Err));
            Ok(batches
                .map(move |batch| complete(batch?, &input, &extras.0, &extras.1))
                .chain(last_check))
        };
        Ok((1, opening))
    };
    let batches =
        task::read_ahead(stream::iter(readings).map(rows_of), task::cores()).try_flatten();
    Ok(Batches::from_stream(
        arrow_schema(&fields, ArrowForm::Rows),
        batches,
    ))
}

/// One file's decimal mark proves nothing about another's, and a wrong guess is off by a thousand.
fn check_doubts(doubts: &[(String, Example)], plans: &[Plan]) -> Result<()> {
    for (key, Example { text, place }) in doubts {
        let Some(plan) = plans.iter().find(|plan| schema::same_name(&plan.key, key)) else {
            continue;
        };
        if plan.field.data_type.is_numeric()
            && (text.contains(',') || plan.spelling.mark == Some(DecimalMark::Comma))
        {
            bail!(
                InvalidInput,
                "{place}, column `{key}`: '{text}' may have thousands or decimals, and no value in that file says which; choose with --decimal-mark point or --decimal-mark comma"
            );
        }
    }
    Ok(())
}

fn blank_note(shape: &Shape, plans: &[Plan], known: &[Field]) -> Option<String> {
    let is_blank = |((_, own), plan): &(&(String, Shape), &Plan)| {
        own.scalars.is_blank()
            && !own.is_object
            && own.element.is_none()
            && schema::position(known, &plan.field.name).is_none()
    };
    let (_, plan) = shape.fields.iter().zip(plans).find(is_blank)?;
    Some(format!(
        "columns with no values, such as `{}`, are taken for text; --schema sets a type",
        plan.field.name
    ))
}

fn padding_note(shape: &Shape, plans: &[Plan], settings: &Settings) -> Option<String> {
    let is_padded = |((_, own), plan): &(&(String, Shape), &Plan)| {
        own.scalars.is_padded && plan.field.data_type == schema::DataType::String
    };
    let (_, plan) = shape
        .fields
        .iter()
        .zip(plans)
        .find(is_padded)
        .filter(|_| settings.trims.is_none())?;
    Some(format!(
        "some texts in column `{}` start or end with spaces, which are kept; --trim removes them",
        plan.field.name
    ))
}

fn folder_fields(inputs: &[Input], known: &[Field]) -> Vec<Field> {
    let all = || inputs.iter().flat_map(|input| &input.folders);
    let mut fields = Vec::new();
    for (name, _) in all() {
        if schema::position(&fields, name).is_none() {
            let values = all()
                .filter(|(other, _)| other == name)
                .map(|(_, value)| value.as_deref());
            fields.push(Field::new(
                name,
                find_field(known, name)
                    .map_or_else(|| hive::infer(values), |at| known[at].data_type.clone()),
            ));
        }
    }
    fields
}

/// Spells out the columns that are declared as text, which is how those of a type that Delta lacks can be kept.
fn with_declared_texts(
    batch: RecordBatch,
    input: &Input,
    declared: &[Field],
) -> Result<RecordBatch> {
    let (mut fields, mut columns) = (
        batch.schema_ref().fields().to_vec(),
        batch.columns().to_vec(),
    );
    let checked = CastOptions {
        safe: false,
        ..CastOptions::default()
    };
    for (field, column) in fields.iter_mut().zip(&mut columns) {
        let is_text = schema::position(declared, field.name())
            .is_some_and(|at| declared[at].data_type == schema::DataType::String);
        if is_text && !field.data_type().is_nested() {
            *column = cast_with_options(&*column, &Arrow::Utf8, &checked).map_err(|error| {
                err!(
                    InvalidInput,
                    "{}, column `{}`: {error}",
                    input.name,
                    field.name()
                )
            })?;
            *field = Arc::new(ArrowField::new(field.name().clone(), Arrow::Utf8, true));
        }
    }
    batch_of(&Arc::new(Schema::new(fields)), columns, batch.num_rows())
}

/// Gives a batch its folders' columns, and the declared types.
fn complete(
    batch: RecordBatch,
    input: &Input,
    folder_fields: &[Field],
    declared: &[Field],
) -> Result<RecordBatch> {
    if input.folders.is_empty() && declared.is_empty() {
        return Ok(batch);
    }
    let batch = with_declared_texts(batch, input, declared)?;
    let (mut fields, mut columns) = (
        batch.schema_ref().fields().to_vec(),
        batch.columns().to_vec(),
    );
    for (field, column) in fields.iter_mut().zip(&mut columns) {
        if let Some(wanted) = schema::position(declared, field.name())
            .map(|at| &declared[at])
            .filter(|it| it.data_type.is_primitive())
        {
            *column = conform(column, &wanted.data_type, CastMode::Exact)
                .context(|| format!("{}, column `{}`", input.name, wanted.name))?;
            *field = Arc::new(arrow_field(wanted, ArrowForm::Rows));
        }
    }
    for (name, value) in &input.folders {
        let is_stored = fields
            .iter()
            .any(|field| schema::same_name(field.name(), name));
        if let Some(field) = schema::position(folder_fields, name)
            .map(|at| &folder_fields[at])
            .filter(|_| !is_stored)
        {
            columns.push(repeat(
                &text::parse_all([value.as_deref()].into_iter(), &field.data_type)
                    .context(|| &input.name)?,
                batch.num_rows(),
            )?);
            fields.push(Arc::new(arrow_field(field, ArrowForm::Rows)));
        }
    }
    batch_of(&Arc::new(Schema::new(fields)), columns, batch.num_rows())
}
