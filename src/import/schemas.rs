//! Gathers the schemas of all inputs, and settles the columns of their rows.

use arrow::datatypes::{DataType as ArrowType, Fields};

use super::columns::{ColumnTypes, UnitedColumn};
use super::infer::plan::{ColumnPlan, is_filled_by_writer};
use super::infer::shape::ObservedShape;
use super::input::ImportInput;
use super::options::Format;
use super::typed;
use super::unite::{FieldGroup, group_fields};
use crate::error::{Context, Hint, Result, Warning, warning};
use crate::expr::foreign::TargetColumns;
use crate::protocol::arrow_types::check_distinct_names;
use crate::protocol::extensions::{extension_warnings, nested_fields};
use crate::protocol::schema::{self, DataType, Field};
use crate::runtime::progress::ProgressStage;
use crate::storage::settings::PageCodec;

/// The columns of one or more inputs, under the name of the first that has them.
struct InputSchema {
    input: String,
    fields: Vec<Field>,
}

pub struct InputSchemas {
    declared_fields: Vec<Field>,
    table_fields: Vec<Field>,
    /// No two are the same.
    schemas: Vec<InputSchema>,
    /// One warning is enough for a frame that was split into many files.
    has_unnamed_index: bool,
}

impl InputSchemas {
    pub fn new(declared_fields: &[Field], table_fields: &[Field]) -> Self {
        Self {
            declared_fields: declared_fields.to_vec(),
            table_fields: table_fields.to_vec(),
            schemas: Vec::new(),
            has_unnamed_index: false,
        }
    }

    /// Adds the columns of a Parquet file, of Arrow input or of a table.
    pub async fn add_typed(
        &mut self,
        input: &ImportInput,
        warnings: &mut Vec<Warning>,
    ) -> Result<()> {
        // No row is read, so there is no read-ahead and no progress.
        let progress = ProgressStage::default();
        let opened = typed::open(input, input.format, 0, PageCodec::default(), &progress).await?;
        let mut found_warnings = opened.warnings;
        if !self.has_unnamed_index {
            self.has_unnamed_index = opened.unnamed_index.is_some();
            found_warnings.extend(opened.unnamed_index);
        }
        for (index, stored) in opened.schemas.iter().enumerate() {
            let name = match opened.schemas.len() {
                1 => input.name.clone(),
                _ => format!("part {} of {}", index + 1, input.name),
            };
            check_distinct_names(stored.fields()).context(|| &name)?;
            let target = TargetColumns {
                declared: &self.declared_fields,
                in_table: &self.table_fields,
            };
            let fields = target
                .delta_fields(stored.fields())
                .map_err(|error| error.context(&name).with_hint(Hint::SetColumnType))?;
            found_warnings.extend(extension_warnings(stored.fields()));
            found_warnings.extend(self.duration_warnings(stored.fields()));
            self.add(name, fields);
        }
        for warning in found_warnings {
            if !warnings.contains(&warning) {
                warnings.push(warning);
            }
        }
        Ok(())
    }

    /// Whoever declares a number may expect the file's own unit.
    fn duration_warnings(&self, stored: &Fields) -> Vec<Warning> {
        let mut warnings = Vec::new();
        for declared in &self.declared_fields {
            let names = stored.iter().map(|field| field.name().as_str());
            if declared.data_type.any(&DataType::is_numeric)
                && let Some(index) = schema::find_name(names, &declared.name)
                && nested_fields(&stored[index])
                    .iter()
                    .any(|field| matches!(field.data_type(), ArrowType::Duration(_)))
            {
                warnings.push(warning!(
                    InputGuess,
                    "column `{}` has durations, which a number holds as seconds",
                    declared.name
                ));
            }
        }
        warnings
    }

    fn add(&mut self, input: String, fields: Vec<Field>) {
        if self.schemas.iter().all(|known| known.fields != fields) {
            self.schemas.push(InputSchema { input, fields });
        }
    }

    /// `known_fields`, and then the types that text must take from the typed inputs because its
    /// values cannot show them.
    pub fn known_for_text(&self, known_fields: &[Field], text: &ObservedShape) -> Vec<Field> {
        let mut known = known_fields.to_vec();
        for schema in &self.schemas {
            for field in fields_for_text(&schema.fields, text) {
                if schema::position(&known, &field.name).is_none() {
                    known.push(field);
                }
            }
        }
        known
    }

    /// Adds the columns that the text files, whose names these are, have together.
    pub fn add_text(&mut self, names: &[&str], columns: &[ColumnPlan]) {
        let input = match names {
            [] => return,
            [only] => (*only).to_owned(),
            [first, ..] => format!("{first} or another text file"),
        };
        self.add(
            input,
            columns.iter().map(|plan| plan.field.clone()).collect(),
        );
    }

    /// Every column of any input, and what the second pass needs to give each batch their types.
    pub fn unite(self, warnings: &mut Vec<Warning>) -> Result<(Vec<Field>, ColumnTypes)> {
        let schemas = self.schemas.iter();
        let groups = group_fields(schemas.map(|schema| (&*schema.input, &*schema.fields)));
        let mut fields = Vec::with_capacity(groups.len());
        let mut united = Vec::new();
        for group in groups {
            if schema::position(&self.declared_fields, &group.first.name).is_some() {
                fields.push(group.first.clone());
                continue;
            }
            let field = group.unite(&self.table_fields, "", warnings)?;
            united.extend(united_column(&group, &field));
            fields.push(field);
        }
        let types = ColumnTypes {
            declared: self.declared_fields,
            in_table: self.table_fields,
            in_inputs: fields.clone(),
            united,
        };
        Ok((fields, types))
    }
}

/// `None` if every input has the column in its united type already.
fn united_column(group: &FieldGroup<'_>, field: &Field) -> Option<UnitedColumn> {
    let mut types = group.types.clone();
    if types.iter().all(|seen| *seen.data_type == field.data_type) {
        return None;
    }
    types.dedup_by_key(|seen| seen.data_type);
    let is_widest = |data_type: &DataType| *data_type == field.data_type;
    let inputs: Vec<_> = match types.iter().find(|seen| is_widest(seen.data_type)) {
        Some(widest) => vec![widest.input],
        None => types.iter().map(|seen| seen.input).collect(),
    };
    Some(UnitedColumn {
        field: field.clone(),
        inputs: inputs.join(" and "),
    })
}

fn fields_for_text(typed: &[Field], text: &ObservedShape) -> Vec<Field> {
    let mut fields = Vec::new();
    for observed in &text.fields {
        if let Some(index) = schema::position(typed, &observed.name)
            && let Some(data_type) = type_for_text(&typed[index].data_type, &observed.shape)
        {
            fields.push(Field::new(&typed[index].name, data_type));
        }
    }
    fields
}

/// `None` where text is better typed by its own values, as a fraction beside integers is.
fn type_for_text(typed: &DataType, text: &ObservedShape) -> Option<DataType> {
    match typed {
        DataType::Void => None,
        DataType::Struct(fields) if text.has_objects => {
            let known = fields_for_text(fields, text);
            (!known.is_empty()).then_some(DataType::Struct(known))
        }
        DataType::Array { element, .. } if text.element.is_some() => {
            type_for_text(element, text.element.as_ref()?).map(DataType::array)
        }
        DataType::Map { .. } if text.has_objects => Some(typed.clone()),
        DataType::String | DataType::TimestampNtz | DataType::Variant => Some(typed.clone()),
        _ => text.is_blank().then(|| typed.clone()),
    }
}

/// Adds the columns that only folders give. Where files have one too, the wider type stays.
pub fn add_folder_fields(fields: &mut Vec<Field>, folder_fields: &[Field]) {
    for field in folder_fields {
        let Some(index) = schema::position(fields, &field.name) else {
            fields.push(field.clone());
            continue;
        };
        let existing = &mut fields[index].data_type;
        if *existing == DataType::Void || existing.widens_to(&field.data_type) {
            *existing = field.data_type.clone();
        }
    }
}

/// Gives `fields` their declared types, and fails on a declared column that inputs of these
/// `formats` should have and lack.
pub fn apply_declared_types(
    fields: &mut Vec<Field>,
    declared_fields: &[Field],
    text_columns: &[ColumnPlan],
    formats: &[Format],
) -> Result<()> {
    for declared in declared_fields {
        if let Some(index) = schema::position(fields, &declared.name) {
            // A planned struct also has the fields that the files add to the declared ones.
            let planned = text_columns
                .iter()
                .find(|plan| plan.field.name == declared.name);
            let field = planned.map_or(declared, |plan| &plan.field);
            fields[index].data_type = field.data_type.clone();
        } else if formats.contains(&Format::Json) {
            // JSON may leave out a key whose value is always NULL.
            fields.push(declared.clone());
        } else if !is_filled_by_writer(declared) {
            let error = schema::unknown_column(fields, &declared.name);
            return Err(error.context("the schema names a column that the files lack"));
        }
    }
    Ok(())
}
