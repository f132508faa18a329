//! The columns that text files turn out to have, nested for JSON, each with the profile of its
//! values.

use foldhash::HashMap;

use super::profile::{Notation, ValueProfile};

/// Past this many fields, an object's keys are data, and it needs a map or variant column.
pub const MAX_FIELDS: usize = 10_000;

/// All that has been seen at one path in the records. JSON may have scalars, objects and arrays at
/// the same path.
#[derive(Debug, Clone, Default)]
pub struct ObservedShape {
    pub scalars: ValueProfile,
    pub has_objects: bool,
    /// The objects' fields, in the order in which they first appear.
    pub fields: Vec<ObservedField>,
    index_by_lowercase_name: HashMap<String, usize>,
    /// The values of the fields beyond [`MAX_FIELDS`], taken together.
    pub excess_fields: Option<Box<ObservedShape>>,
    /// Whether there are objects or arrays here that nest too deep to be looked into.
    pub is_too_deep: bool,
    /// The elements of the arrays, if there are any arrays.
    pub element: Option<Box<ObservedShape>>,
}

#[derive(Debug, Clone)]
pub struct ObservedField {
    /// As it was first spelled.
    pub name: String,
    pub shape: ObservedShape,
}

impl ObservedShape {
    /// The field of this name, ignoring case, which is added if it is new.
    ///
    /// Records usually keep their fields in one order, so `likely_index` saves a look-up.
    pub fn field_mut(&mut self, name: &str, likely_index: usize) -> &mut Self {
        self.has_objects = true;
        let index = match self.fields.get(likely_index) {
            Some(field) if field.name == name => Some(likely_index),
            _ => self.find_or_add_field(name),
        };
        match index {
            Some(index) => &mut self.fields[index].shape,
            None => self.excess_fields.get_or_insert_default(),
        }
    }

    /// `None` if there are too many.
    fn find_or_add_field(&mut self, name: &str) -> Option<usize> {
        let lowercase = name.to_lowercase();
        if let Some(index) = self.index_by_lowercase_name.get(&lowercase) {
            return Some(*index);
        }
        let index = self.fields.len();
        if index == MAX_FIELDS {
            return None;
        }
        self.fields.push(ObservedField {
            name: name.to_owned(),
            shape: Self::default(),
        });
        self.index_by_lowercase_name.insert(lowercase, index);
        Some(index)
    }

    pub fn retain_fields(&mut self, keep: impl FnMut(&ObservedField) -> bool) {
        self.fields.retain(keep);
        self.index_fields();
    }

    /// Puts the fields in the order of their names, at every depth.
    pub fn sort_fields(&mut self) {
        self.fields.sort_by(|a, b| a.name.cmp(&b.name));
        self.index_fields();
        for field in &mut self.fields {
            field.shape.sort_fields();
        }
        if let Some(element) = &mut self.element {
            element.sort_fields();
        }
    }

    fn index_fields(&mut self) {
        let indexed = self.fields.iter().enumerate();
        self.index_by_lowercase_name = indexed
            .map(|(index, field)| (field.name.to_lowercase(), index))
            .collect();
    }

    /// Adds the shape of records that come later.
    pub fn merge(&mut self, later: Self) {
        self.scalars.merge(later.scalars);
        self.has_objects |= later.has_objects;
        self.is_too_deep |= later.is_too_deep;
        for (index, field) in later.fields.into_iter().enumerate() {
            self.field_mut(&field.name, index).merge(field.shape);
        }
        if let Some(excess) = later.excess_fields {
            self.excess_fields.get_or_insert_default().merge(*excess);
        }
        if let Some(element) = later.element {
            self.element.get_or_insert_default().merge(*element);
        }
    }

    /// Whether nothing but NULL has been seen.
    pub fn is_blank(&self) -> bool {
        self.scalars.is_blank() && !self.has_objects && self.element.is_none()
    }

    /// The notation on which all the columns that prove one agree.
    pub fn common_notation(&self) -> Notation {
        let mut proven = Vec::new();
        self.collect_proven_notations(&mut proven);
        Notation {
            decimal_mark: unanimous(proven.iter().filter_map(|notation| notation.decimal_mark)),
            date_order: unanimous(proven.iter().filter_map(|notation| notation.date_order)),
            ..Notation::default()
        }
    }

    fn collect_proven_notations(&self, proven: &mut Vec<Notation>) {
        proven.push(self.scalars.proven_notation());
        for field in &self.fields {
            field.shape.collect_proven_notations(proven);
        }
        if let Some(element) = &self.element {
            element.collect_proven_notations(proven);
        }
    }
}

fn unanimous<T: PartialEq>(mut values: impl Iterator<Item = T>) -> Option<T> {
    let first = values.next()?;
    values.all(|value| value == first).then_some(first)
}
