//! ALTER TABLE's changes to single columns: adding, renaming, dropping, widening, moving and
//! annotating them.

use serde_json::Value;
use sqlparser::tokenizer::Token;

use super::locate::{LocatedField, locate, struct_after, type_after};
use crate::error::{Context, Result, bail};
use crate::expr::ddl;
use crate::expr::portable::definitions::respell_column;
use crate::expr::tokens::{TokenCursor, tokenize};
use crate::protocol::evolution::{ConfigurationEdit, record_type_changes, type_change};
use crate::protocol::properties;
use crate::protocol::schema::{self, ColumnMappingMode, ColumnPath, DataType, Field};
use crate::protocol::table_config::TableConfiguration;

/// A change to a column, or nested field, that is already in the table.
#[derive(Debug, Clone)]
pub enum ColumnChange {
    Rename(String),
    Drop,
    /// To this type, as SQL.
    Widen(String),
    SetNotNull,
    DropNotNull,
    /// Sets or removes one key of the column's metadata.
    Annotate(&'static str, Option<String>),
    MoveFirst,
    /// To just after this field of the same struct.
    MoveAfter(String),
}

impl ColumnChange {
    /// Applies this to the column `name` of `edit`, which started as `config`.
    pub fn apply(
        &self,
        edit: &mut ConfigurationEdit,
        config: &TableConfiguration,
        clustering: &[ColumnPath],
        name: &str,
    ) -> Result<()> {
        let parts = if schema::position(&edit.fields, name).is_some() {
            vec![name.to_owned()]
        } else {
            schema::split_name(name)
        };
        let LocatedField {
            siblings,
            index,
            steps,
        } = locate(&mut edit.fields, &parts)?;
        let column = NamedColumn {
            name,
            path: schema::resolve(&config.fields, &parts).ok(),
            parts: &parts,
            steps,
            config,
        };
        self.check_allowed(&column)?;

        let field = &mut siblings[index];
        match self {
            Self::SetNotNull => field.nullable = false,
            Self::DropNotNull => field.nullable = true,
            Self::Annotate(key, Some(text)) => {
                column.annotate(field, key, text)?;
                if *key == schema::CURRENT_DEFAULT {
                    respell_column(siblings, index);
                }
            }
            Self::Annotate(key, None) => {
                field.metadata.shift_remove(*key);
            }
            Self::MoveFirst => siblings[..=index].rotate_right(1),
            Self::MoveAfter(other) => {
                if schema::same_name(&field.name, other) {
                    bail!(InvalidInput, "{name} cannot come after itself");
                }
                let moved = siblings.remove(index);
                let position = schema::resolve(siblings, &[other])?[0] + 1;
                siblings.insert(position, moved);
            }
            Self::Widen(type_name) => column.widen(field, type_name)?,
            Self::Rename(new_name) => {
                let old_name = std::mem::replace(&mut field.name, new_name.clone());
                if column.is_top_level() {
                    rename_partition_column(edit, &old_name, new_name);
                }
                self.update_stats_columns(edit, &column)?;
            }
            Self::Drop => {
                if column.is_partition() || column.holds_any_of(clustering) {
                    bail!(
                        InvalidInput,
                        "{name} cannot be dropped: the table is partitioned or clustered by it"
                    );
                }
                siblings.remove(index);
                self.update_stats_columns(edit, &column)?;
            }
        }
        Ok(())
    }

    fn check_allowed(&self, column: &NamedColumn<'_>) -> Result<()> {
        let widens = matches!(self, Self::Widen(_));
        let removes_name = matches!(self, Self::Rename(_) | Self::Drop);
        if !column.steps.is_empty() && !widens {
            bail!(
                InvalidInput,
                "{} is part of an array or map, not a column",
                column.name
            );
        }
        if removes_name && column.config.mapping == ColumnMappingMode::None {
            bail!(
                InvalidInput,
                "renaming or dropping a column needs column mapping; first set {} to name",
                properties::COLUMN_MAPPING_MODE
            );
        }
        if removes_name || widens {
            check_unreferenced(column.config, column.parts)?;
        }
        Ok(())
    }

    /// Carries a rename or drop over to the property that lists the columns with statistics.
    fn update_stats_columns(
        &self,
        edit: &mut ConfigurationEdit,
        column: &NamedColumn<'_>,
    ) -> Result<()> {
        let Some(changed_path) = &column.path else {
            return Ok(());
        };
        let Some(listed) = column.config.properties().get(properties::STATS_COLUMNS) else {
            return Ok(());
        };
        let mut names = Vec::new();
        for name in schema::split_unquoted(listed, ',') {
            match schema::resolve_name(&column.config.fields, name) {
                Ok(path) if path.starts_with(changed_path) => {
                    if matches!(self, Self::Rename(_)) {
                        names.push(schema::display_path(&edit.fields, &path));
                    }
                }
                _ => names.push(name.to_owned()),
            }
        }
        edit.set_property(properties::STATS_COLUMNS, &names.join(","))
    }
}

/// The column that a change names, as it is before the change.
struct NamedColumn<'a> {
    name: &'a str,
    /// The name, split at its dots.
    parts: &'a [String],
    /// The last parts, if they are steps into an array or map.
    steps: &'a [String],
    /// `None` if the name leads through an array or map.
    path: Option<ColumnPath>,
    config: &'a TableConfiguration,
}

impl NamedColumn<'_> {
    fn is_top_level(&self) -> bool {
        self.parts.len() == 1
    }

    fn is_partition(&self) -> bool {
        let path = self.path.as_ref();
        path.is_some_and(|path| self.config.is_partition(path[0]))
    }

    /// Whether one of `paths` is this column, or a field inside it.
    fn holds_any_of(&self, paths: &[ColumnPath]) -> bool {
        let own = self.path.as_ref();
        own.is_some_and(|own| paths.iter().any(|path| path.starts_with(own)))
    }

    fn annotate(&self, field: &mut Field, key: &str, text: &str) -> Result<()> {
        if key == schema::CURRENT_DEFAULT && (!self.is_top_level() || is_computed(field)) {
            bail!(
                InvalidInput,
                "{} is nested or generated, and cannot have a default",
                self.name
            );
        }
        field.metadata.insert(key.into(), text.into());
        Ok(())
    }

    fn widen(&self, field: &mut Field, type_name: &str) -> Result<()> {
        let new_type = ddl::parse_type_without_length(type_name)?;
        // The log keeps the old values' spelling, which other engines parse only as an integer.
        if self.is_partition() && !new_type.is_integer() && new_type != field.data_type {
            bail!(
                InvalidInput,
                "{} is a partition column; overwrite the table to change its type",
                self.name
            );
        }
        widen_field(field, self.steps, &new_type, self.config)
    }
}

/// Whether the table fills the column itself.
fn is_computed(field: &Field) -> bool {
    field.is_identity() || field.metadata_str(schema::GENERATION_EXPRESSION).is_some()
}

fn rename_partition_column(edit: &mut ConfigurationEdit, old_name: &str, new_name: &str) {
    for name in &mut edit.metadata.partition_columns {
        if schema::same_name(name, old_name) {
            new_name.clone_into(name);
        }
    }
}

/// Widens the type that `steps` lead to, and records that in the field's metadata for readers of
/// older files.
fn widen_field(
    field: &mut Field,
    steps: &[String],
    new_type: &DataType,
    config: &TableConfiguration,
) -> Result<()> {
    let is_computed = is_computed(field);
    let name = &field.name;
    let Some(current) = type_after(&mut field.data_type, steps) else {
        return Ok(());
    };
    if current == new_type {
        return Ok(());
    }
    if !current.widens_to(new_type) || is_computed {
        bail!(
            InvalidInput,
            "`{name}` cannot be widened from {current} to {new_type}; \
             overwrite the table to change its type"
        );
    }
    if !config.properties().is_enabled(properties::TYPE_WIDENING) {
        bail!(
            InvalidInput,
            "widening `{name}` needs the table property {} set to true",
            properties::TYPE_WIDENING
        );
    }
    let old_type = std::mem::replace(current, new_type.clone());
    let field_path = steps.join(".").to_ascii_lowercase();
    record_type_changes(field, vec![type_change(&old_type, new_type, &field_path)]);
    Ok(())
}

/// An expression that is stored in a table's metadata.
struct StoredExpression {
    /// What it belongs to, for a message.
    owner: String,
    sql: String,
}

/// Refuses a change to a column that an expression mentions. Tokens are compared, as we may not
/// know its functions.
fn check_unreferenced(config: &TableConfiguration, parts: &[String]) -> Result<()> {
    for StoredExpression { owner, sql } in stored_expressions(config) {
        let tokens = tokenize(&sql)?;
        let mentions_column = parts.iter().all(|part| {
            let mut tokens = tokens.iter();
            tokens.any(|spanned| is_word(&spanned.token, part))
        });
        if mentions_column {
            let name = parts.join(".");
            bail!(InvalidInput, "{name} is used by {owner} ({sql})");
        }
    }
    Ok(())
}

fn is_word(token: &Token, name: &str) -> bool {
    matches!(token, Token::Word(word) if schema::same_name(&word.value, name))
}

/// The table's CHECK constraints, generation expressions and invariants.
fn stored_expressions(config: &TableConfiguration) -> Vec<StoredExpression> {
    let mut expressions = Vec::new();
    for (name, sql) in config.properties().constraints() {
        expressions.push(StoredExpression {
            owner: format!("the constraint {name}"),
            sql: sql.to_owned(),
        });
    }
    schema::visit_fields_mut(&mut config.fields.clone(), &mut |field| {
        if let Some(sql) = field_expression(field) {
            let owner = format!("the expression of `{}`", field.name);
            expressions.push(StoredExpression { owner, sql });
        }
    });
    expressions
}

/// A field's generation expression, or else its invariant.
fn field_expression(field: &Field) -> Option<String> {
    if let Some(sql) = field.metadata_str(schema::GENERATION_EXPRESSION) {
        return Some(sql.to_owned());
    }
    let invariant: Value = serde_json::from_str(field.metadata_str(schema::INVARIANTS)?).ok()?;
    let sql = invariant["expression"]["expression"].as_str()?;
    Some(sql.to_owned())
}

/// ADD COLUMNS. `definitions` is a list of `name type [options] [FIRST | AFTER name]`, where a name
/// may be nested.
pub fn add_columns(edit: &mut ConfigurationEdit, definitions: &str) -> Result<()> {
    let mut cursor = TokenCursor::new(definitions)?;
    cursor
        .list(|cursor| add_column(&mut edit.fields, cursor))
        .and_then(|_| cursor.finish())
        .context(|| "cannot add columns")
}

fn add_column(columns: &mut Vec<Field>, cursor: &mut TokenCursor<'_>) -> Result<()> {
    let mut parent_parts = Vec::new();
    let mut name = cursor.name()?;
    while cursor.eat(".") {
        parent_parts.push(name);
        name = cursor.name()?;
    }
    let field = ddl::column_named(cursor, name)?;
    if !field.nullable
        || is_computed(&field)
        || field.metadata_str(schema::CURRENT_DEFAULT).is_some()
    {
        bail!(
            InvalidInput,
            "`{}` would be NULL in the rows already there, \
             so it cannot be NOT NULL, generated or have a default",
            field.name
        );
    }
    let siblings = if parent_parts.is_empty() {
        columns
    } else {
        let parent = locate(columns, &parent_parts)?;
        struct_after(&mut parent.siblings[parent.index].data_type, parent.steps)?
    };
    let position = if cursor.eat("FIRST") {
        0
    } else if cursor.eat("AFTER") {
        schema::resolve(siblings, &[cursor.name()?])?[0] + 1
    } else {
        siblings.len()
    };
    siblings.insert(position, field);
    Ok(())
}
