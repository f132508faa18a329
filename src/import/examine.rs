//! The first pass over all inputs, which settles the schema of their rows.

use std::sync::Arc;

use super::columns::{ColumnTypes, infer_folder_fields};
use super::infer::plan::{ColumnPlan, is_filled_by_writer};
use super::infer::shape::ObservedShape;
use super::input::ImportInput;
use super::options::{Format, ImportOptions, ReadPurpose};
use super::schemas::{InputSchemas, add_folder_fields, apply_declared_types};
use super::text_columns::plan_text_columns;
use super::text_file::TextFile;
use crate::error::{Result, Warning, bail, warning};
use crate::ops::job::Job;
use crate::protocol::schema::{self, Field};
use crate::runtime::progress::{ProgressStage, Unit};

/// An input whose format is known.
#[derive(Clone)]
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
        known_fields,
        progress: job
            .progress
            .stage("examining", Unit::Bytes, Some(total_bytes)),
        inputs: Vec::new(),
        text_shape: ObservedShape::default(),
    };
    let mut schemas = InputSchemas::new(&declared_fields, table_fields);
    for input in inputs {
        match input.format {
            format @ (Format::Csv | Format::Json | Format::Excel) => {
                examiner.add_text(input, format, warnings).await?
            }
            format => {
                schemas.add_typed(&input, warnings).await?;
                examiner.progress.advance(input.size);
                examiner.inputs.push(ExaminedInput::Typed { input, format });
            }
        }
    }
    let is_json = |input: &ExaminedInput| input.format() == Format::Json;
    if options.purpose == ReadPurpose::Query && examiner.inputs.iter().all(is_json) {
        examiner.text_shape.sort_fields();
    }
    let text_columns = plan_text_columns(
        &examiner.text_shape,
        &schemas.known_for_text(&examiner.known_fields, &examiner.text_shape),
        options,
        job.storage().settings.time_zone,
        warnings,
    )?;
    let text_names: Vec<_> = examiner
        .inputs
        .iter()
        .filter(|input| matches!(input, ExaminedInput::Text(_)))
        .map(|input| input.input().name.as_str())
        .collect();
    schemas.add_text(&text_names, &text_columns);

    let (mut fields, column_types) = schemas.unite(warnings)?;
    if fields.is_empty() && !examiner.inputs.is_empty() {
        // JSON such as `[]` names no column, and so suits any.
        let known = examiner.known_fields.iter();
        let given = known.filter(|field| !is_filled_by_writer(field));
        fields.extend(given.map(|field| Field::new(&field.name, field.data_type.clone())));
    }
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

/// Gathers what the inputs show, one after another.
struct InputExaminer {
    options: Arc<ImportOptions>,
    /// The declared columns, and then the table's others.
    known_fields: Arc<[Field]>,
    progress: ProgressStage,
    inputs: Vec<ExaminedInput>,
    /// The columns of all text files.
    text_shape: ObservedShape,
}

impl InputExaminer {
    async fn add_text(
        &mut self,
        input: ImportInput,
        format: Format,
        warnings: &mut Vec<Warning>,
    ) -> Result<()> {
        let name = input.name.clone();
        let opened = TextFile::sniff(
            input,
            format,
            self.options.clone(),
            self.known_fields.clone(),
            self.progress.clone(),
        )
        .await?;
        let examined = match opened {
            Some(opened) => opened.examine(&self.known_fields, warnings).await?,
            None => None,
        };
        let Some((file, shape)) = examined else {
            warnings.push(warning!(InputGuess, "{name} is empty"));
            return Ok(());
        };
        self.text_shape.merge(shape);
        self.inputs.push(ExaminedInput::Text(file));
        Ok(())
    }
}
