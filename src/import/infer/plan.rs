//! Matches observed columns with known ones, and plans the conversion of each.

use super::profile::Notation;
use super::resolve::ScalarResolver;
use super::shape::ObservedShape;
use crate::error::{Error, Hint, Result, Warning, err, warning};
use crate::import::options::TextTyping;
use crate::protocol::schema::{self, DataType, Field, MAX_NESTING};

/// What a loose comparison of names ignores, besides case and spaces.
const IGNORED_PUNCTUATION: &str = "_-.,:/'?()[]";

/// How to convert the values of one column, nested field, array element or map value.
#[derive(Debug, Clone)]
pub struct ColumnPlan {
    /// The name as the files spell it. Elements and map values have none.
    pub input_name: String,
    /// The name and type in the result.
    pub field: Field,
    pub notation: Notation,
    /// Whether the table or the schema declares it NOT NULL.
    pub is_required: bool,
    /// A struct's fields, or an array's element, or a map's value.
    pub children: Vec<ColumnPlan>,
}

impl ColumnPlan {
    fn unnamed(data_type: DataType, notation: Notation, children: Vec<Self>) -> Self {
        Self {
            input_name: String::new(),
            field: Field::new("", data_type),
            notation,
            is_required: false,
            children,
        }
    }

    fn named(mut self, input_name: &str, name: &str) -> Self {
        self.input_name = input_name.to_owned();
        self.field.name = name.to_owned();
        self
    }
}

/// The position of the plan for the column that files call `input_name`, ignoring case.
///
/// Files usually keep their columns in one order, so `likely_index` saves a search.
pub fn find_plan(plans: &[ColumnPlan], input_name: &str, likely_index: usize) -> Option<usize> {
    if plans
        .get(likely_index)
        .is_some_and(|plan| plan.input_name == input_name)
    {
        return Some(likely_index);
    }
    schema::find_name(
        plans.iter().map(|plan| plan.input_name.as_str()),
        input_name,
    )
}

/// The field that `name` stands for: the one of that name, or else the only one whose name is
/// loosely the same.
pub fn find_field<'a>(fields: &'a [Field], name: &str) -> Option<&'a Field> {
    if let Some(index) = schema::position(fields, name) {
        return Some(&fields[index]);
    }
    let wanted = loose_name(name);
    if wanted.is_empty() {
        return None;
    }
    let mut alike = fields
        .iter()
        .filter(|field| loose_name(&field.name) == wanted);
    let first = alike.next()?;
    alike.next().is_none().then_some(first)
}

/// Whether a table's column needs no value from the input.
pub fn is_filled_by_writer(field: &Field) -> bool {
    field.is_identity()
        || field.metadata_str(schema::GENERATION_EXPRESSION).is_some()
        || field.metadata_str(schema::CURRENT_DEFAULT).is_some()
}

/// `First Name`, `first_name` and `firstName` are one name; `price €` and `price $` are not.
fn loose_name(name: &str) -> String {
    name.chars()
        .filter(|c| !c.is_whitespace() && !IGNORED_PUNCTUATION.contains(*c))
        .flat_map(char::to_lowercase)
        .collect()
}

/// Turns shapes into plans.
pub struct ColumnPlanner<'a> {
    /// The notation that the user chose.
    pub chosen: Notation,
    /// The notation on which the files' columns agree.
    pub common: Notation,
    pub typing: TextTyping,
    pub warnings: &'a mut Vec<Warning>,
}

impl ColumnPlanner<'_> {
    /// A plan for each field of `shape`. One that is among `known_fields` takes that field's name
    /// and type.
    ///
    /// `prefix` is the path to the fields, for messages.
    pub fn plan_fields(
        &mut self,
        shape: &ObservedShape,
        known_fields: &[Field],
        prefix: &str,
    ) -> Result<Vec<ColumnPlan>> {
        if shape.excess_fields.is_some() {
            return Err(too_many_fields(prefix));
        }
        let mut plans = Vec::with_capacity(shape.fields.len());
        for observed in &shape.fields {
            // A loose match gives way to another column that has the field's very name.
            let is_taken = |field: &Field| {
                let mut others = shape
                    .fields
                    .iter()
                    .filter(|other| other.name != observed.name);
                field.name != observed.name
                    && others.any(|other| schema::same_name(&other.name, &field.name))
            };
            let known = find_field(known_fields, &observed.name).filter(|field| !is_taken(field));
            let name = known.map_or(&observed.name, |field| &field.name);
            let known_type = known.map(|field| &field.data_type);
            let mut plan =
                self.plan_value(&observed.shape, known_type, &format!("{prefix}{name}"))?;
            plan.is_required = known.is_some_and(|field| !field.nullable);
            plans.push(plan.named(&observed.name, name));
        }
        Ok(plans)
    }

    fn plan_value(
        &mut self,
        shape: &ObservedShape,
        known_type: Option<&DataType>,
        path: &str,
    ) -> Result<ColumnPlan> {
        let stays_text = match self.typing {
            TextTyping::Inferred => false,
            TextTyping::JsonLiteralsOnly => shape.scalars.has_text,
            TextTyping::Strings => true,
        };
        match known_type {
            None if stays_text => self.plan_value(shape, Some(&DataType::String), path),
            Some(DataType::Struct(known_fields)) => self.plan_struct(shape, known_fields, path),
            Some(DataType::Array { element, .. }) => self.plan_array(shape, Some(element), path),
            Some(DataType::Map { key, value, .. }) => self.plan_map(shape, key, value, path),
            None if shape.is_too_deep => Err(too_deep(path)),
            None if shape.has_objects || shape.element.is_some() => self.infer_nested(shape, path),
            _ => {
                let resolver = ScalarResolver::new(path, &shape.scalars, self.chosen, self.common);
                let data_type = resolver.resolve(known_type, self.warnings)?;
                Ok(ColumnPlan::unnamed(
                    data_type,
                    resolver.notation,
                    Vec::new(),
                ))
            }
        }
    }

    /// Objects alone make a struct, and arrays alone an array. A mixture has no Delta type but text
    /// or variant.
    fn infer_nested(&mut self, shape: &ObservedShape, path: &str) -> Result<ColumnPlan> {
        if shape.scalars.is_empty() {
            if shape.element.is_none() && !shape.fields.is_empty() {
                return self.plan_struct(shape, &[], path);
            }
            if !shape.has_objects {
                return self.plan_array(shape, None, path);
            }
        }
        let warning = warning!(
            InputGuess,
            "column `{path}` has no one shape, and is kept as JSON text"
        );
        self.warnings.push(warning.with_hint(Hint::SetVariantType));
        Ok(ColumnPlan::unnamed(
            DataType::String,
            self.chosen,
            Vec::new(),
        ))
    }

    /// The struct has the observed fields, and then the known ones that no record has.
    fn plan_struct(
        &mut self,
        shape: &ObservedShape,
        known_fields: &[Field],
        path: &str,
    ) -> Result<ColumnPlan> {
        let mut children = self.plan_fields(shape, known_fields, &format!("{path}."))?;
        for field in known_fields {
            if children.iter().all(|child| child.field.name != field.name) {
                let unseen =
                    self.plan_value(&ObservedShape::default(), Some(&field.data_type), path)?;
                children.push(unseen.named(&field.name, &field.name));
            }
        }
        let fields = children.iter().map(|child| child.field.clone()).collect();
        Ok(ColumnPlan::unnamed(
            DataType::Struct(fields),
            self.chosen,
            children,
        ))
    }

    fn plan_array(
        &mut self,
        shape: &ObservedShape,
        element_type: Option<&DataType>,
        path: &str,
    ) -> Result<ColumnPlan> {
        let no_elements = ObservedShape::default();
        let elements = shape.element.as_deref().unwrap_or(&no_elements);
        let element = self.plan_value(elements, element_type, path)?;
        let data_type = DataType::array(element.field.data_type.clone());
        Ok(ColumnPlan::unnamed(data_type, self.chosen, vec![element]))
    }

    /// A map is read from objects, so its values are those of all their fields.
    fn plan_map(
        &mut self,
        shape: &ObservedShape,
        key_type: &DataType,
        value_type: &DataType,
        path: &str,
    ) -> Result<ColumnPlan> {
        let mut values = ObservedShape::default();
        for field in &shape.fields {
            values.merge(field.shape.clone());
        }
        if let Some(excess) = &shape.excess_fields {
            values.merge(ObservedShape::clone(excess));
        }
        let value = self.plan_value(&values, Some(value_type), path)?;
        let data_type = DataType::map(key_type.clone(), value.field.data_type.clone());
        Ok(ColumnPlan::unnamed(data_type, self.chosen, vec![value]))
    }
}

/// `prefix` is the path to the fields, with a dot after it.
fn too_many_fields(prefix: &str) -> Error {
    match prefix.strip_suffix('.') {
        Some(path) => {
            let error = err!(
                InvalidInput,
                "the objects in column `{path}` have more different keys than the limit of 10,000"
            );
            error.with_hint(Hint::SetMapOrVariantType)
        }
        None => err!(
            InvalidInput,
            "the files have more columns than the limit of 10,000"
        ),
    }
}

fn too_deep(path: &str) -> Error {
    let column = path.split('.').next().unwrap_or(path);
    let error = err!(
        InvalidInput,
        "column `{column}` nests deeper than the limit of {MAX_NESTING} levels"
    );
    error.with_hint(Hint::SetVariantType)
}
