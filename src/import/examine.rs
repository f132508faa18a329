//! The first pass over all inputs, which settles the schema of their rows.

use std::sync::Arc;

use arrow::array::RecordBatch;

use super::columns::{cast_declared_strings, infer_folder_fields};
use super::infer::plan::ColumnPlan;
use super::infer::shape::ObservedShape;
use super::input::ImportInput;
use super::options::{Format, ImportOptions, ReadPurpose};
use super::text_columns::plan_text_columns;
use super::text_file::TextFile;
use super::typed;
use crate::error::{Context, Result, Warning, bail, warning};
use crate::ops::job::Job;
use crate::protocol::arrow_types::{ArrowSchemaOrigin, delta_fields};
use crate::protocol::schema::{self, DataType, Field};
use crate::runtime::progress::{ProgressStage, Unit};
use crate::storage::settings::PageCodec;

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
    /// The columns whose types the user declared.
    pub declared_fields: Vec<Field>,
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
        typed_fields: Vec::new(),
    };
    for input in inputs {
        match input.format {
            format @ (Format::Csv | Format::Json | Format::Excel) => {
                examiner.add_text(input, format, warnings).await?
            }
            format => examiner.add_typed(input, format, &declared_fields).await?,
        }
    }
    let is_json = |input: &ExaminedInput| input.format() == Format::Json;
    if options.purpose == ReadPurpose::Query && examiner.inputs.iter().all(is_json) {
        examiner.text_shape.sort_fields();
    }
    let text_columns = plan_text_columns(
        &examiner.text_shape,
        &examiner.known_fields,
        options,
        job.storage().settings.time_zone,
        warnings,
    )?;

    let mut fields = examiner.typed_fields;
    merge_fields(
        &mut fields,
        text_columns.iter().map(|plan| plan.field.clone()),
    );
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
    merge_fields(&mut fields, folder_fields.clone());
    apply_declared_types(
        &mut fields,
        &declared_fields,
        &text_columns,
        &examiner.inputs,
    )?;
    Ok(ImportPlan {
        inputs: examiner.inputs,
        fields,
        text_columns,
        folder_fields,
        declared_fields,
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
    /// The columns of all other inputs.
    typed_fields: Vec<Field>,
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

    async fn add_typed(
        &mut self,
        input: ImportInput,
        format: Format,
        declared_fields: &[Field],
    ) -> Result<()> {
        // No row is read, so there is no read-ahead and no progress.
        let stored_schema = typed::open(
            &input,
            format,
            0,
            PageCodec::default(),
            &ProgressStage::default(),
        )
        .await?
        .schema;
        let empty = cast_declared_strings(
            RecordBatch::new_empty(stored_schema),
            &input,
            declared_fields,
        )?;
        let fields = delta_fields(empty.schema_ref().fields(), ArrowSchemaOrigin::Data)
            .context(|| &input.name)?;
        merge_fields(&mut self.typed_fields, fields);
        self.progress.advance(input.size);
        self.inputs.push(ExaminedInput::Typed { input, format });
        Ok(())
    }
}

/// Adds the fields that `fields` lacks. Of two types for one name, the wider stays.
fn merge_fields(fields: &mut Vec<Field>, more: impl IntoIterator<Item = Field>) {
    for field in more {
        let Some(index) = schema::position(fields, &field.name) else {
            fields.push(field);
            continue;
        };
        let existing = &mut fields[index].data_type;
        if let DataType::Struct(children) = existing {
            merge_fields(children, field.children().to_vec());
        } else if *existing == DataType::Void || existing.widens_to(&field.data_type) {
            *existing = field.data_type;
        }
    }
}

/// Gives `fields` their declared types, and fails on a declared column that the inputs should have
/// and lack.
fn apply_declared_types(
    fields: &mut Vec<Field>,
    declared_fields: &[Field],
    text_columns: &[ColumnPlan],
    inputs: &[ExaminedInput],
) -> Result<()> {
    let has_json = inputs.iter().any(|input| input.format() == Format::Json);
    for declared in declared_fields {
        if let Some(index) = schema::position(fields, &declared.name) {
            // A planned struct also has the fields that the files add to the declared ones.
            let planned = text_columns
                .iter()
                .find(|plan| plan.field.name == declared.name);
            let field = planned.map_or(declared, |plan| &plan.field);
            fields[index].data_type = field.data_type.clone();
        } else if has_json {
            // JSON may leave out a key whose value is always NULL.
            fields.push(declared.clone());
        } else if !is_filled_by_writer(declared) {
            let error = schema::unknown_column(fields, &declared.name);
            return Err(error.context("the schema names a column that the files lack"));
        }
    }
    Ok(())
}

fn is_filled_by_writer(field: &Field) -> bool {
    field.is_identity()
        || field.metadata_str(schema::GENERATION_EXPRESSION).is_some()
        || field.metadata_str(schema::CURRENT_DEFAULT).is_some()
}
