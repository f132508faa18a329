//! ALTER TABLE's changes to single columns.

use sqlparser::tokenizer::Token;

use crate::error::{Context, Result, bail};
use crate::expr::ddl;
use crate::expr::tokens::{Cursor, tokenize};
use crate::protocol::evolution::{ConfigurationEdit, record_type_changes, type_change};
use crate::protocol::properties;
use crate::protocol::schema::{self, ColumnMappingMode, ColumnPath, DataType, Field};
use crate::protocol::table_config::TableConfiguration;

#[derive(Debug, Clone)]
pub enum ColumnChange {
    Rename(String),
    Drop,
    Widen(String),
    Nullable(bool),
    /// Sets or removes one key of the column's metadata.
    Annotate(&'static str, Option<String>),
}

/// The type that `element`, `key` or `value` leads to.
fn step_into<'a>(data_type: &'a mut DataType, step: &str) -> Option<&'a mut DataType> {
    match (data_type, step.to_ascii_lowercase().as_str()) {
        (DataType::Array { element, .. }, "element") => Some(element),
        (DataType::Map { key, .. }, "key") => Some(key),
        (DataType::Map { value, .. }, "value") => Some(value),
        _ => None,
    }
}

/// The last field that `parts` names, as its siblings and its place among them, and any steps left after it.
fn locate<'a, 'b>(
    fields: &'a mut Vec<Field>,
    parts: &'b [String],
) -> Result<(&'a mut Vec<Field>, usize, &'b [String])> {
    let at = schema::resolve(fields, &parts[..1])?[0];
    let mut probe = fields[at].data_type.clone();
    let (mut inner, mut steps) = (&mut probe, 0);
    while let Some(step) = parts
        .get(1 + steps)
        .filter(|_| !matches!(inner, DataType::Struct(_)))
    {
        let Some(next) = step_into(inner, step) else {
            bail!(InvalidInput, "`{}` has no field `{step}`", parts[steps])
        };
        (inner, steps) = (next, steps + 1);
    }
    if parts.len() == 1 + steps {
        return Ok((fields, at, &parts[1..]));
    }
    locate(
        struct_at(&mut fields[at].data_type, &parts[1..=steps])?,
        &parts[1 + steps..],
    )
}

fn type_at<'a>(data_type: &'a mut DataType, steps: &[String]) -> Option<&'a mut DataType> {
    steps
        .iter()
        .try_fold(data_type, |outer, step| step_into(outer, step))
}

fn struct_at<'a>(data_type: &'a mut DataType, steps: &[String]) -> Result<&'a mut Vec<Field>> {
    match type_at(data_type, steps) {
        Some(DataType::Struct(fields)) => Ok(fields),
        _ => bail!(InvalidInput, "only a struct has fields"),
    }
}

pub fn add(draft: &mut ConfigurationEdit, definitions: &str) -> Result<()> {
    let mut cursor = Cursor::new(definitions)?;
    let one = |cursor: &mut Cursor<'_>| {
        let (mut parents, mut name) = (Vec::new(), cursor.name()?);
        while cursor.eat(".") {
            parents.push(std::mem::replace(&mut name, cursor.name()?));
        }
        let field = ddl::field_named(cursor, name, 0)?;
        if !field.nullable
            || field.is_identity()
            || [schema::GENERATION, schema::DEFAULT]
                .iter()
                .any(|key| field.text(key).is_some())
        {
            bail!(
                InvalidInput,
                "`{}` would be NULL in the rows already there, so it cannot be NOT NULL, generated or have a default",
                field.name
            );
        }
        let siblings = if parents.is_empty() {
            &mut draft.fields
        } else {
            let (outer, at, steps) = locate(&mut draft.fields, &parents)?;
            struct_at(&mut outer[at].data_type, steps)?
        };
        let place = match cursor.eat("FIRST") {
            true => 0,
            false if cursor.eat("AFTER") => schema::resolve(siblings, &[cursor.name()?])?[0] + 1,
            false => siblings.len(),
        };
        siblings.insert(place, field);
        Ok(())
    };
    cursor
        .list(one)
        .and_then(|_| cursor.finish())
        .context(|| "cannot add columns")
}

/// Refuses a change to a column that an expression mentions. Tokens are compared, as we may not know its functions.
fn check_unreferenced(table: &TableConfiguration, parts: &[String]) -> Result<()> {
    let constraints = table
        .properties()
        .constraints()
        .map(|(name, sql)| (format!("the constraint {name}"), sql.to_owned()));
    let mut others = Vec::new();
    schema::visit_fields_mut(&mut table.fields.clone(), &mut |field| {
        let invariant = field
            .text(schema::INVARIANTS)
            .and_then(|json| serde_json::from_str::<serde_json::Value>(json).ok());
        let sql = field
            .text(schema::GENERATION)
            .or_else(|| invariant.as_ref()?["expression"]["expression"].as_str());
        others.extend(sql.map(|sql| {
            (
                format!("the expression of `{}`", field.name),
                sql.to_owned(),
            )
        }));
    });
    for (owner, sql) in constraints.chain(others) {
        let tokens = tokenize(&sql)?;
        let mentions = |part: &String| {
            tokens.iter().any(
                |it| matches!(&it.token, Token::Word(word) if schema::same_name(&word.value, part)),
            )
        };
        if parts.iter().all(mentions) {
            bail!(
                InvalidInput,
                "{} is used by {owner} ({sql})",
                parts.join(".")
            );
        }
    }
    Ok(())
}

impl ColumnChange {
    pub fn apply(
        &self,
        draft: &mut ConfigurationEdit,
        table: &TableConfiguration,
        clustering: &[ColumnPath],
        name: &str,
    ) -> Result<()> {
        let parts = if schema::position(&draft.fields, name).is_some() {
            vec![name.to_owned()]
        } else {
            schema::split_name(name)
        };
        let path = schema::resolve(&table.fields, &parts).ok();
        let (siblings, at, steps) = locate(&mut draft.fields, &parts)?;
        if !steps.is_empty() && !matches!(self, Self::Widen(_)) {
            bail!(
                InvalidInput,
                "{name} is part of an array or map, not a column"
            );
        }
        if matches!(self, Self::Rename(_) | Self::Drop) && table.mapping == ColumnMappingMode::None
        {
            bail!(
                InvalidInput,
                "renaming or dropping a column needs column mapping; first set {} to name",
                properties::MAPPING_MODE
            );
        }
        if matches!(self, Self::Rename(_) | Self::Drop | Self::Widen(_)) {
            check_unreferenced(table, &parts)?;
        }
        let field = &mut siblings[at];
        match self {
            Self::Nullable(nullable) => field.nullable = *nullable,
            Self::Annotate(schema::DEFAULT, Some(_))
                if parts.len() > 1
                    || field.is_identity()
                    || field.text(schema::GENERATION).is_some() =>
            {
                bail!(
                    InvalidInput,
                    "{name} is nested or generated, and cannot have a default"
                )
            }
            Self::Annotate(key, Some(text)) => {
                _ = field.metadata.insert((*key).into(), text.as_str().into())
            }
            Self::Annotate(key, None) => _ = field.metadata.shift_remove(*key),
            Self::Widen(type_name) => {
                let to = ddl::parse_type_without_length(type_name)?;
                // The log keeps the old values' spelling, which other engines parse only as an integer.
                if path
                    .as_ref()
                    .is_some_and(|path| table.is_partition(path[0]))
                    && !to.is_integer()
                    && to != field.data_type
                {
                    bail!(
                        InvalidInput,
                        "{name} is a partition column; overwrite the table to change its type"
                    );
                }
                widen(field, steps, &to, table)?
            }
            Self::Rename(new_name) => {
                let old = std::mem::replace(&mut field.name, new_name.clone());
                draft
                    .metadata
                    .partition_columns
                    .iter_mut()
                    .filter(|it| parts.len() == 1 && schema::same_name(it, &old))
                    .for_each(|it| it.clone_from(new_name));
            }
            Self::Drop
                if path.as_ref().is_some_and(|path| {
                    table.is_partition(path[0]) || clustering.iter().any(|it| it.starts_with(path))
                }) =>
            {
                bail!(
                    InvalidInput,
                    "{name} cannot be dropped: the table is partitioned or clustered by it"
                )
            }
            Self::Drop => _ = siblings.remove(at),
        }
        if let (Some(path), Some(listed), Self::Rename(_) | Self::Drop) = (
            path,
            table.properties().get(properties::STATS_COLUMNS),
            self,
        ) {
            let respell = |item: &str| match schema::resolve_name(&table.fields, item) {
                Ok(column) if column.starts_with(&path) => matches!(self, Self::Rename(_))
                    .then(|| schema::display_path(&draft.fields, &column)),
                _ => Some(item.to_owned()),
            };
            let listed: Vec<_> = schema::split_unquoted(listed, ',')
                .filter_map(respell)
                .collect();
            draft.set_property(properties::STATS_COLUMNS, &listed.join(","))?;
        }
        Ok(())
    }
}

fn widen(
    field: &mut Field,
    steps: &[String],
    to: &DataType,
    table: &TableConfiguration,
) -> Result<()> {
    let (name, is_computed) = (
        field.name.clone(),
        field.is_identity() || field.text(schema::GENERATION).is_some(),
    );
    let Some(current) = type_at(&mut field.data_type, steps).filter(|current| **current != *to)
    else {
        return Ok(());
    };
    if !current.widens_to(to) || is_computed {
        bail!(
            InvalidInput,
            "`{name}` cannot be widened from {current} to {to}; overwrite the table to change its type"
        );
    } else if !table.properties().is_on(properties::TYPE_WIDENING) {
        bail!(
            InvalidInput,
            "widening `{name}` needs the table property {} set to true",
            properties::TYPE_WIDENING
        );
    }
    let change = type_change(
        &std::mem::replace(current, to.clone()),
        to,
        &steps.join(".").to_ascii_lowercase(),
    );
    record_type_changes(field, vec![change]);
    Ok(())
}
