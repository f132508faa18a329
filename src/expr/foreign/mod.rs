//! Translates input values whose types Delta lacks, at any depth, or refuses them by name.
//!
//! Every way in passes through here before `conform`, so a type has one fate, which docs/types.md
//! states. `leaves` has the rule for each type, with `decimals` and `periods` for the longer ones.

mod decimals;
mod leaves;
mod periods;

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, StructArray};
use arrow::compute::{cast, take, union_extract};
use arrow::datatypes::{DataType as ArrowType, Field as ArrowField, FieldRef, Fields, Schema};

use self::leaves::{is_plain_leaf, translate_leaf};
use super::conform::{NestedParts, assemble_nested, offsets_from_zero, used_values};
use super::recurse;
use crate::batch::rows::{batch_with_len, struct_field};
use crate::error::{Context, Result, bail};
use crate::protocol::arrow_types::{ArrowSchemaOrigin, delta_fields};
use crate::protocol::extensions::{self, inner_fields, with_inner_fields};
use crate::protocol::schema::{self, DataType, Field};

/// The columns that input is meant for.
#[derive(Clone, Copy, Default)]
pub struct TargetColumns<'a> {
    /// Those whose types the user gave for this input.
    pub declared: &'a [Field],
    pub in_table: &'a [Field],
}

impl<'a> TargetColumns<'a> {
    pub fn of_table(in_table: &'a [Field]) -> Self {
        Self {
            declared: &[],
            in_table,
        }
    }

    fn column(self, name: &str) -> TargetType<'a> {
        let find = |fields: &'a [Field]| Some(&fields[schema::position(fields, name)?].data_type);
        TargetType {
            declared: find(self.declared),
            in_table: find(self.in_table),
        }
    }

    /// The Delta fields that input of this schema has once it is translated.
    pub fn delta_fields(self, input: &Fields) -> Result<Vec<Field>> {
        if self.are_plain(input) {
            return delta_fields(input, ArrowSchemaOrigin::Data);
        }
        let empty = RecordBatch::new_empty(Arc::new(Schema::new(input.clone())));
        let translated = self.translate(&empty)?;
        delta_fields(translated.schema_ref().fields(), ArrowSchemaOrigin::Data)
    }

    /// `batch` with only types that `conform` takes.
    pub fn translate(self, batch: &RecordBatch) -> Result<RecordBatch> {
        if self.are_plain(batch.schema_ref().fields()) {
            return Ok(batch.clone());
        }
        let mut fields = batch.schema_ref().fields().to_vec();
        let mut columns = batch.columns().to_vec();
        for (field, column) in fields.iter_mut().zip(&mut columns) {
            let target = self.column(field.name());
            if !is_plain(field, target) {
                *column = translate(field, column, target)
                    .context(|| format!("column `{}`", field.name()))?;
                *field = field_for(field, column);
            }
        }
        batch_with_len(&Arc::new(Schema::new(fields)), columns, batch.num_rows())
    }

    fn are_plain(self, input: &Fields) -> bool {
        // Most columns need no look-up by name, which is slow in a wide table.
        input.iter().all(|field| {
            let is_ordinary = self.declared.is_empty()
                && field.extension_type_name().is_none()
                && is_plain_leaf(field, TargetType::default())
                && inner_fields(field.data_type()).is_empty()
                && decoded_field(field).is_none();
            is_ordinary || is_plain(field, self.column(field.name()))
        })
    }
}

/// The type that one input value is meant for, if any.
#[derive(Clone, Copy, Default)]
struct TargetType<'a> {
    declared: Option<&'a DataType>,
    in_table: Option<&'a DataType>,
}

impl<'a> TargetType<'a> {
    fn get(self) -> Option<&'a DataType> {
        self.declared.or(self.in_table)
    }

    /// The target of `child`, which is at `position` among a type's inner fields.
    fn inner(self, position: usize, child: &ArrowField) -> Self {
        let descend = |outer: &'a DataType| match outer {
            DataType::Struct(fields) => {
                Some(&fields[schema::position(fields, child.name())?].data_type)
            }
            DataType::Array { element, .. } => Some(&**element),
            DataType::Map { key, .. } if position == 0 => Some(&**key),
            DataType::Map { value, .. } => Some(&**value),
            _ => None,
        };
        Self {
            declared: self.declared.and_then(descend),
            in_table: self.in_table.and_then(descend),
        }
    }
}

/// The field of a dictionary's or a run-end encoding's values; `None` for any other.
fn decoded_field(field: &ArrowField) -> Option<ArrowField> {
    match field.data_type() {
        ArrowType::Dictionary(_, values) => Some(field.clone().with_data_type((**values).clone())),
        ArrowType::RunEndEncoded(_, values) => Some((**values).clone()),
        _ => None,
    }
}

fn is_union(field: &ArrowField) -> bool {
    matches!(field.data_type(), ArrowType::Union(..))
        || field.extension_type_name() == Some(extensions::TAGGED_UNION)
}

/// Whether `conform` can take the field as it is.
fn is_plain(field: &ArrowField, target: TargetType<'_>) -> bool {
    if let Some(decoded) = decoded_field(field) {
        return is_plain(&decoded, target);
    }
    if is_union(field) {
        return false;
    }
    if !field.data_type().is_nested() {
        return is_plain_leaf(field, target);
    }
    // The typed parts of a shredded variant go back into it.
    let is_variant = field.extension_type_name() == Some(extensions::VARIANT)
        || target.get() == Some(&DataType::Variant);
    let mut children = inner_fields(field.data_type()).iter().enumerate();
    is_variant
        || recurse(|| {
            children.all(|(position, child)| is_plain(child, target.inner(position, child)))
        })
}

fn field_for(original: &ArrowField, translated: &ArrayRef) -> FieldRef {
    let is_nullable = original.is_nullable() || translated.null_count() > 0;
    let data_type = translated.data_type().clone();
    Arc::new(ArrowField::new(original.name(), data_type, is_nullable))
}

/// Translates the values of a field that is not plain.
fn translate(field: &ArrowField, array: &ArrayRef, target: TargetType<'_>) -> Result<ArrayRef> {
    if let Some(decoded) = decoded_field(field) {
        let values = match array.as_any_dictionary_opt() {
            Some(dictionary) => take(dictionary.values(), dictionary.keys(), None)?,
            None => cast(array, decoded.data_type())?,
        };
        return translate(&decoded, &values, target);
    }
    if is_union(field) {
        if !matches!(target.get(), Some(DataType::Struct(_))) {
            bail!(
                InvalidInput,
                "Delta has no type for a union; a struct with a field for each member can hold it"
            );
        }
        return translate_children(&union_members(array)?, target);
    }
    match array.data_type() {
        ArrowType::LargeList(item)
        | ArrowType::ListView(item)
        | ArrowType::LargeListView(item)
        | ArrowType::FixedSizeList(item, _) => {
            translate_children(&cast(array, &ArrowType::List(item.clone()))?, target)
        }
        nested if nested.is_nested() => translate_children(array, target),
        _ => translate_leaf(field, array, target),
    }
}

/// Translates the inside of a struct, list or map.
fn translate_children(array: &ArrayRef, target: TargetType<'_>) -> Result<ArrayRef> {
    let Some(NestedParts { children, offsets }) = NestedParts::of(array) else {
        return Ok(array.clone());
    };
    let mut fields = inner_fields(array.data_type()).to_vec();
    let mut children = children.to_vec();
    for (position, (field, child)) in fields.iter_mut().zip(&mut children).enumerate() {
        if let Some(offsets) = offsets {
            *child = used_values(child, offsets);
        }
        let target = target.inner(position, field);
        if is_plain(field, target) {
            continue;
        }
        // What a child holds below a NULL struct is arbitrary, and must not be refused.
        if offsets.is_none() && !is_union(field) {
            *child = struct_field(array, position)?;
        }
        *child = recurse(|| translate(field, child, target))
            .context(|| format!("field `{}`", field.name()))?;
        *field = field_for(field, child);
    }
    let data_type = with_inner_fields(array.data_type(), fields);
    let nulls = array.nulls().cloned();
    let offsets = offsets.map(offsets_from_zero);
    assemble_nested(&data_type, array.len(), nulls, children, offsets)
}

/// A union as a struct, in which every member but the row's own is NULL.
fn union_members(array: &ArrayRef) -> Result<ArrayRef> {
    let mut fields = Vec::new();
    let mut members = Vec::new();
    if let Some(union) = array.as_union_opt() {
        for (_, field) in union.fields().iter() {
            fields.push(Arc::new(ArrowField::clone(field).with_nullable(true)));
            members.push(union_extract(union, field.name())?);
        }
    } else if let Some(tagged) = array.as_struct_opt() {
        fields.extend(tagged.fields().iter().skip(1).cloned());
        members.extend(tagged.columns().iter().skip(1).cloned());
    }
    let nulls = array.nulls().cloned();
    let members = StructArray::try_new_with_length(fields.into(), members, nulls, array.len())?;
    Ok(Arc::new(members))
}
