//! The first pass over all inputs, which settles the schema of their rows.

use std::sync::Arc;

use super::columns::{ColumnTypes, infer_folder_fields};
use super::detect::{format_by_content, format_by_extension};
use super::infer::plan::{ColumnPlan, ColumnPlanner};
use super::infer::profile::{ExampleValue, Notation};
use super::infer::shape::ObservedShape;
use super::input::ImportInput;
use super::options::{DecimalMark, Format, ImportOptions, ReadPurpose};
use super::schemas::{InputSchemas, add_folder_fields, apply_declared_types};
use super::text_file::TextFile;
use crate::error::{Hint, Result, Warning, bail, err, warning};
use crate::ops::job::Job;
use crate::protocol::schema::{self, DataType, Field};
use crate::protocol::time_zone::TimeZone;
use crate::runtime::progress::{ProgressStage, Unit};
use crate::runtime::task;
use crate::storage::Storage;

/// An input whose format is known.
pub enum ExaminedInput {
    Text(TextFile),
    Typed { input: ImportInput, format: Format },
}

impl ExaminedInput {
    pub fn input(&self) -> &ImportInput {
        match self {
            Self::Text(file) => &file.input,
            Self::Typed { input, .. } => input,
        }
    }

    pub fn format(&self) -> Format {
        match self {
            Self::Text(file) => file.format,
            Self::Typed { format, .. } => *format,
        }
    }
}

/// All that the second pass needs.
pub struct ImportPlan {
    /// The inputs, without the empty text files.
    pub inputs: Vec<ExaminedInput>,
    /// The schema of the rows: every column of any input.
    pub fields: Vec<Field>,
    /// How to convert each column of the text files.
    pub text_columns: Vec<ColumnPlan>,
    /// The columns that `name=value` folders give.
    pub folder_fields: Vec<Field>,
    pub column_types: ColumnTypes,
}

/// Reads text files in full and the others' schemas. A declared type overrules the table's, and
/// that an inferred one.
pub async fn examine_inputs(
    job: &Job,
    inputs: Vec<ImportInput>,
    options: &ImportOptions,
    table_fields: &[Field],
    warnings: &mut Vec<Warning>,
) -> Result<ImportPlan> {
    let declared_fields = options.declared_fields()?;
    let undeclared = table_fields
        .iter()
        .filter(|field| schema::position(&declared_fields, &field.name).is_none());
    let known_fields: Arc<[Field]> = declared_fields.iter().chain(undeclared).cloned().collect();
    let folder_fields = infer_folder_fields(&inputs, &known_fields);
    let first_name = inputs
        .first()
        .map(|input| input.name.clone())
        .unwrap_or_default();
    let total_bytes = inputs.iter().map(|input| input.size).sum();

    let mut examiner = InputExaminer {
        options: Arc::new(options.clone()),
        time_zone: job.storage().settings.time_zone,
        known_fields,
        progress: job
            .progress
            .stage("examining", Unit::Bytes, Some(total_bytes)),
        inputs: Vec::new(),
        text_shape: ObservedShape::default(),
        ambiguous_numbers: Vec::new(),
    };
    let mut schemas = InputSchemas::new(&declared_fields, table_fields);
    for mut input in inputs {
        match resolve_format(&mut input, options, job.storage()).await? {
            format @ (Format::Csv | Format::Json) => {
                examiner.add_text(input, format, warnings).await?
            }
            format => {
                schemas
                    .add_typed(&mut input, format, job.storage(), warnings)
                    .await?;
                examiner.progress.advance(input.size);
                examiner.inputs.push(ExaminedInput::Typed { input, format });
            }
        }
    }
    let is_json = |input: &ExaminedInput| input.format() == Format::Json;
    if options.purpose == ReadPurpose::Query && examiner.inputs.iter().all(is_json) {
        examiner.text_shape.sort_fields();
    }
    examiner.known_fields = schemas
        .known_for_text(&examiner.known_fields, &examiner.text_shape)
        .into();
    let text_columns = examiner.plan_text_columns(warnings)?;
    let text_names: Vec<_> = examiner
        .inputs
        .iter()
        .filter(|input| matches!(input, ExaminedInput::Text(_)))
        .map(|input| input.input().name.as_str())
        .collect();
    schemas.add_text(&text_names, &text_columns);

    let (mut fields, column_types) = schemas.unite(warnings)?;
    if fields.is_empty() {
        bail!(
            InvalidInput,
            "{first_name} is empty: it has no columns and no rows"
        );
    }
    add_folder_fields(&mut fields, &folder_fields);
    let formats: Vec<_> = examiner.inputs.iter().map(ExaminedInput::format).collect();
    apply_declared_types(&mut fields, &declared_fields, &text_columns, &formats)?;
    Ok(ImportPlan {
        inputs: examiner.inputs,
        fields,
        text_columns,
        folder_fields,
        column_types,
    })
}

/// Finds an input's format, and downloads it unless it is known to be Parquet, which is read in
/// ranges.
async fn resolve_format(
    input: &mut ImportInput,
    options: &ImportOptions,
    storage: &Storage,
) -> Result<Format> {
    let named = options.format.or_else(|| format_by_extension(&input.name));
    if named != Some(Format::Parquet) {
        input.make_local(storage).await?;
    }
    match named {
        Some(format) => Ok(format),
        // A table's scan gives Arrow batches.
        None if input.table().is_some() => Ok(Format::Arrow),
        None => {
            let input = input.clone();
            task::blocking(move || format_by_content(&input)).await
        }
    }
}

/// A number such as `1,234`, in a file where no value shows which mark is the decimal one.
struct AmbiguousNumber {
    column: String,
    example: ExampleValue,
}

/// Gathers what the inputs show, one after another.
struct InputExaminer {
    options: Arc<ImportOptions>,
    time_zone: TimeZone,
    /// The declared columns, and then the table's others.
    known_fields: Arc<[Field]>,
    progress: ProgressStage,
    inputs: Vec<ExaminedInput>,
    /// The columns of all text files.
    text_shape: ObservedShape,
    ambiguous_numbers: Vec<AmbiguousNumber>,
}

impl InputExaminer {
    async fn add_text(
        &mut self,
        input: ImportInput,
        format: Format,
        warnings: &mut Vec<Warning>,
    ) -> Result<()> {
        let file = TextFile {
            input,
            format,
            options: self.options.clone(),
            known_fields: self.known_fields.clone(),
        };
        let Some(shape) = file.examine(&self.progress, warnings).await? else {
            return Ok(());
        };
        if self.options.decimal_mark.is_none() && shape.common_notation().decimal_mark.is_none() {
            for field in &shape.fields {
                if let Some(example) = field.shape.scalars.unresolved_number() {
                    self.ambiguous_numbers.push(AmbiguousNumber {
                        column: field.name.clone(),
                        example: example.clone(),
                    });
                }
            }
        }
        self.text_shape.merge(shape);
        self.inputs.push(ExaminedInput::Text(file));
        Ok(())
    }

    /// One plan for each field of `text_shape`, in its order.
    fn plan_text_columns(&self, warnings: &mut Vec<Warning>) -> Result<Vec<ColumnPlan>> {
        let mut planner = ColumnPlanner {
            chosen: Notation {
                decimal_mark: self.options.decimal_mark,
                date_order: self.options.date_order,
                time_zone: self.time_zone,
            },
            common: self.text_shape.common_notation(),
            typing: self.options.typing,
            warnings,
        };
        let plans = planner.plan_fields(&self.text_shape, &self.known_fields, "")?;
        self.check_ambiguous_numbers(&plans)?;
        if self.options.trim.is_none() {
            self.warn_of_padding(&plans, warnings);
        }
        // A query may not use the column at all.
        if self.options.purpose == ReadPurpose::Load {
            self.warn_of_blank_columns(&plans, warnings);
        }
        Ok(plans)
    }

    /// One file's decimal mark proves nothing about another's, and a wrong guess is off by a
    /// thousand.
    fn check_ambiguous_numbers(&self, plans: &[ColumnPlan]) -> Result<()> {
        for AmbiguousNumber { column, example } in &self.ambiguous_numbers {
            let Some(plan) = plans
                .iter()
                .find(|plan| schema::same_name(&plan.input_name, column))
            else {
                continue;
            };
            let ExampleValue { text, location } = example;
            let involves_comma =
                text.contains(',') || plan.notation.decimal_mark == Some(DecimalMark::Comma);
            if plan.field.data_type.is_numeric() && involves_comma {
                let error = err!(
                    InvalidInput,
                    "{location}, column `{column}`: '{text}' may have thousands or decimals, \
                     and no value in that file says which"
                );
                return Err(error.with_hint(Hint::SetDecimalMark));
            }
        }
        Ok(())
    }

    /// Names the first text column that has spaces around a value.
    fn warn_of_padding(&self, plans: &[ColumnPlan], warnings: &mut Vec<Warning>) {
        for (observed, plan) in self.text_shape.fields.iter().zip(plans) {
            if observed.shape.scalars.is_padded() && plan.field.data_type == DataType::String {
                let warning = warning!(
                    InputGuess,
                    "some texts in column `{}` start or end with spaces, which are kept",
                    plan.field.name
                );
                warnings.push(warning.with_hint(Hint::Trim));
                return;
            }
        }
    }

    /// Names the first column that has neither a value nor a known type.
    fn warn_of_blank_columns(&self, plans: &[ColumnPlan], warnings: &mut Vec<Warning>) {
        for (observed, plan) in self.text_shape.fields.iter().zip(plans) {
            let name = &plan.field.name;
            if observed.shape.is_blank() && schema::position(&self.known_fields, name).is_none() {
                let warning = warning!(
                    InputGuess,
                    "columns with no values, such as `{name}`, are taken for text"
                );
                warnings.push(warning.with_hint(Hint::SetColumnType));
                return;
            }
        }
    }
}
