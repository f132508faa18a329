//! The columns that text files turn out to have, nested for JSON, and the plan for converting them.

use foldhash::HashMap;

use super::profile::{Profile, Spelling};
use crate::error::{Result, bail};
use crate::protocol::schema::{self, DataType, Field};

/// Past this many fields, an object's keys are data, and it wants a map or variant column.
pub const MAX_FIELDS: usize = 10_000;

/// All that has been seen at one place in the records.
#[derive(Debug, Clone, Default)]
pub struct Shape {
    pub scalars: Profile,
    pub is_object: bool,
    pub fields: Vec<(String, Shape)>,
    by_name: HashMap<String, usize>,
    /// Set once there are too many fields to keep.
    pub overflows: bool,
    pub element: Option<Box<Shape>>,
    /// The line of the last CSV row, if that calls itself a total.
    pub total_line: Option<u64>,
}

/// How to convert the values at one place.
#[derive(Debug, Clone)]
pub struct Plan {
    /// As the files spell it.
    pub key: String,
    pub field: Field,
    pub spelling: Spelling,
    /// Whether the table or the schema declares it NOT NULL.
    pub is_required: bool,
    /// A struct's fields, or an array's element, or a map's value.
    pub children: Vec<Plan>,
}

pub struct Planner<'a> {
    pub given: Spelling,
    pub usual: Spelling,
    pub notes: &'a mut Vec<crate::Warning>,
}

/// `First Name`, `first_name` and `firstName` are one name; `price €` and `price $` are not.
fn loosely(name: &str) -> String {
    name.chars()
        .filter(|c| !c.is_whitespace() && !"_-.,:/'?()[]".contains(*c))
        .flat_map(char::to_lowercase)
        .collect()
}

/// The position among `known` of the field that `name` stands for.
pub fn find_field(known: &[Field], name: &str) -> Option<usize> {
    let mut alike = (0..known.len())
        .filter(|&at| !loosely(name).is_empty() && loosely(&known[at].name) == loosely(name));
    schema::position(known, name).or_else(|| alike.next().filter(|_| alike.next().is_none()))
}

impl Shape {
    /// The field of this name, ignoring case. It usually stands at `hint`.
    pub fn field(&mut self, name: &str, hint: usize) -> Option<&mut Self> {
        self.is_object = true;
        let at = match self.fields.get(hint) {
            Some((known, _)) if known == name => hint,
            _ => match self.by_name.get(&name.to_lowercase()) {
                Some(at) => *at,
                None if self.fields.len() == MAX_FIELDS => {
                    self.overflows = true;
                    return None;
                }
                None => {
                    self.fields.push((name.to_owned(), Self::default()));
                    *self
                        .by_name
                        .entry(name.to_lowercase())
                        .or_insert(self.fields.len() - 1)
                }
            },
        };
        Some(&mut self.fields[at].1)
    }

    pub fn add(&mut self, later: Self) {
        self.scalars.add(later.scalars);
        self.is_object |= later.is_object;
        self.overflows |= later.overflows;
        for (at, (name, shape)) in later.fields.into_iter().enumerate() {
            self.field(&name, at)
                .into_iter()
                .for_each(|known| known.add(shape.clone()));
        }
        if let Some(element) = later.element {
            self.element.get_or_insert_default().add(*element);
        }
    }

    /// The spellings on which all the columns that show one agree.
    pub fn usual_spelling(&self) -> Spelling {
        fn gather(shape: &Shape, all: &mut Vec<Spelling>) {
            all.push(shape.scalars.evidence());
            shape
                .fields
                .iter()
                .map(|(_, field)| field)
                .chain(shape.element.as_deref())
                .for_each(|inner| gather(inner, all));
        }
        fn agreed<T: PartialEq>(mut shown: impl Iterator<Item = T>) -> Option<T> {
            shown
                .next()
                .filter(|first| shown.all(|other| other == *first))
        }
        let mut all = Vec::new();
        gather(self, &mut all);
        Spelling {
            mark: agreed(all.iter().filter_map(|it| it.mark)),
            order: agreed(all.iter().filter_map(|it| it.order)),
        }
    }
}

impl Planner<'_> {
    /// A plan for each field of `shape`. One that is `known` takes that field's name and type.
    pub fn fields(&mut self, shape: &Shape, known: &[Field], prefix: &str) -> Result<Vec<Plan>> {
        if shape.overflows {
            bail!(
                InvalidInput,
                "the objects at `{prefix}` have over {MAX_FIELDS} different keys; give the column a map or variant type with --schema"
            );
        }
        let is_taken = |field: &Field, key: &str| {
            shape
                .fields
                .iter()
                .any(|(other, _)| other != key && schema::same_name(other, &field.name))
        };
        let plan = |(key, inner): &(String, Shape)| {
            let wanted = find_field(known, key)
                .map(|at| &known[at])
                .filter(|field| !is_taken(field, key));
            let name = wanted.map_or(key, |field| &field.name);
            let mut plan = self.value(
                inner,
                wanted.map(|field| &field.data_type),
                &format!("{prefix}{name}"),
            )?;
            (plan.key, plan.field.name) = (key.clone(), name.clone());
            plan.is_required = wanted.is_some_and(|field| !field.nullable);
            Ok(plan)
        };
        shape.fields.iter().map(plan).collect()
    }

    fn value(&mut self, shape: &Shape, wanted: Option<&DataType>, name: &str) -> Result<Plan> {
        let nothing = Shape::default();
        let (has_fields, is_only_nested) = (
            !shape.fields.is_empty(),
            shape.scalars.is_empty() && shape.is_object != shape.element.is_some(),
        );
        let (mut children, mut spelling) = (Vec::new(), self.given);
        let data_type = match (wanted, shape.element.as_deref()) {
            (Some(DataType::Struct(known)), _) => {
                children = self.fields(shape, known, &format!("{name}."))?;
                for field in known
                    .iter()
                    .filter(|field| children.iter().all(|child| child.field.name != field.name))
                    .collect::<Vec<_>>()
                {
                    let unseen = self.value(&nothing, Some(&field.data_type), name)?;
                    children.push(Plan {
                        key: field.name.clone(),
                        field: Field::new(&field.name, unseen.field.data_type.clone()),
                        ..unseen
                    });
                }
                DataType::Struct(children.iter().map(|child| child.field.clone()).collect())
            }
            (None, None) if is_only_nested && has_fields => {
                children = self.fields(shape, &[], &format!("{name}."))?;
                DataType::Struct(children.iter().map(|child| child.field.clone()).collect())
            }
            (Some(DataType::Array { element, .. }), items) => {
                children.push(self.value(items.unwrap_or(&nothing), Some(element), name)?);
                DataType::array(children[0].field.data_type.clone())
            }
            (None, Some(items)) if is_only_nested => {
                children.push(self.value(items, None, name)?);
                DataType::array(children[0].field.data_type.clone())
            }
            (Some(DataType::Map { key, value, .. }), _) => {
                let mut values = Shape::default();
                shape
                    .fields
                    .iter()
                    .for_each(|(_, inner)| values.add(inner.clone()));
                children.push(self.value(&values, Some(value), name)?);
                DataType::map(key.as_ref().clone(), children[0].field.data_type.clone())
            }
            (None, items) if has_fields || items.is_some() || shape.is_object => {
                self.notes.push(crate::error::warning!(InputGuess,
                    "column `{name}` has no one shape, and is kept as JSON text; --schema can make it a variant"
                ));
                DataType::String
            }
            (wanted, _) => {
                let settled = shape
                    .scalars
                    .settle(name, wanted, self.given, self.usual, self.notes)?;
                spelling = settled.1;
                settled.0
            }
        };
        Ok(Plan {
            key: String::new(),
            field: Field::new("", data_type),
            spelling,
            is_required: false,
            children,
        })
    }
}
