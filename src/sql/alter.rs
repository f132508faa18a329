//! ALTER TABLE and COMMENT ON, which make one commit, and DROP TABLE.

use super::grammar::{
    NO_COLUMNS, column_list, column_path, dotted_name, parenthesized_list, property_list,
    property_text, table_name, text_until_close,
};
use super::output::Output;
use super::session::Session;
use crate::catalog::PinnedTable;
use crate::catalog::drop::OnMissingTable;
use crate::catalog::name::TableName;
use crate::error::{Result, bail};
use crate::expr::ddl::{self, DeclaredType};
use crate::expr::tokens::TokenCursor;
use crate::ops::ddl::alter::Alter;
use crate::ops::ddl::alter::columns::ColumnChange;
use crate::protocol::schema::{self, Field};

impl Session {
    pub(super) async fn alter_table(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let name = table_name(cursor)?;
        if cursor.eat("RENAME TO") {
            return self.rename(&name, cursor).await;
        }
        let PinnedTable { table, snapshot } = self.catalog.pin(&name).await?;
        if cursor.eat("DROP FEATURE") {
            let drop = table.drop_feature(parse_feature_name(cursor)?);
            let report = drop.on_progress(self.progress_callback()).await?;
            return Ok(Output::FeatureDropped(report));
        }
        let alter = parse_table_change(cursor, table.alter(), &snapshot.config().fields)?;
        cursor.finish()?;
        let report = alter.on_progress(self.progress_callback()).await?;
        Ok(Output::Altered(report))
    }

    /// Reads what follows RENAME TO.
    pub(super) async fn rename(
        &mut self,
        name: &TableName,
        cursor: &mut TokenCursor<'_>,
    ) -> Result<Output> {
        let new_name = table_name(cursor)?;
        cursor.finish()?;
        self.catalog.rename(name, &new_name).await?;
        Ok(Output::done(format!("Renamed {name} to {new_name}.")))
    }

    pub(super) async fn comment_on(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let (name, column) = if cursor.eat("TABLE") {
            (table_name(cursor)?, None)
        } else if cursor.eat("COLUMN") {
            let mut parts = dotted_name(cursor)?;
            let column = parts.pop();
            if parts.is_empty() {
                bail!(InvalidInput, "name the column with its table: table.column");
            }
            (TableName::from_parts(parts), column)
        } else {
            return Err(cursor.expected("TABLE or COLUMN"));
        };
        cursor.expect("IS")?;
        let comment = if cursor.eat("NULL") {
            None
        } else {
            Some(cursor.string()?)
        };
        cursor.finish()?;
        let alter = self.catalog.open(&name).await?.alter();
        let alter = match column {
            Some(column) => alter.column(
                schema::quote(&column),
                ColumnChange::Annotate(schema::COMMENT, comment),
            ),
            None => alter.comment(comment.unwrap_or_default()),
        };
        alter.await.map(Output::Altered)
    }

    pub(super) async fn drop_table(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let on_missing = if cursor.eat("IF EXISTS") {
            OnMissingTable::Ignore
        } else {
            OnMissingTable::Fail
        };
        let name = table_name(cursor)?;
        // There is no trash for PURGE to skip.
        cursor.eat("PURGE");
        cursor.finish()?;
        let is_view = self.catalog.is_temporary_view(&name);
        let report = self.catalog.drop_table(&name, on_missing).await?;
        if is_view {
            return Ok(Output::done(format!("Dropped the view {name}.")));
        }
        Ok(Output::Dropped(report))
    }
}

/// Reads the rest of DROP FEATURE.
fn parse_feature_name(cursor: &mut TokenCursor<'_>) -> Result<String> {
    let name = cursor.string().or_else(|_| cursor.name())?;
    if cursor.eat("TRUNCATE HISTORY") {
        bail!(
            Unsupported,
            "TRUNCATE HISTORY is not supported; without it, a feature is dropped at once"
        );
    }
    cursor.finish()?;
    Ok(name)
}

/// Reads what follows the table's name, and adds that change to `alter`.
fn parse_table_change(
    cursor: &mut TokenCursor<'_>,
    alter: Alter,
    fields: &[Field],
) -> Result<Alter> {
    if cursor.eat("SET TBLPROPERTIES") {
        parse_set_properties(cursor, alter)
    } else if cursor.eat("UNSET TBLPROPERTIES") {
        parse_unset_properties(cursor, alter)
    } else if cursor.eat("ADD CONSTRAINT") {
        let name = cursor.name()?;
        cursor.expect("CHECK (")?;
        Ok(alter.add_constraint(name, text_until_close(cursor)?))
    } else if cursor.eat("DROP CONSTRAINT IF EXISTS") {
        Ok(alter.drop_constraint_if_exists(cursor.name()?))
    } else if cursor.eat("DROP CONSTRAINT") {
        Ok(alter.drop_constraint(cursor.name()?))
    } else if cursor.eat("ADD COLUMNS") || cursor.eat("ADD COLUMN") {
        // The operation parses the definitions itself.
        let definitions = if cursor.eat("(") {
            text_until_close(cursor)?
        } else {
            cursor.rest()?
        };
        Ok(alter.add_columns(definitions))
    } else if cursor.eat("DROP COLUMNS") || cursor.eat("DROP COLUMN") {
        let columns = column_list(cursor)?;
        Ok(columns.into_iter().fold(alter, Alter::drop_column))
    } else if cursor.eat("RENAME COLUMN") {
        let old_name = column_path(cursor)?;
        cursor.expect("TO")?;
        Ok(alter.rename_column(old_name, cursor.name()?))
    } else if cursor.eat("ALTER") || cursor.eat("CHANGE") {
        cursor.eat("COLUMN");
        let mut alter = parse_column_changes(cursor, alter, fields)?;
        while cursor.eat(",") {
            alter = parse_column_changes(cursor, alter, fields)?;
        }
        Ok(alter)
    } else if cursor.eat("CLUSTER BY NONE") {
        Ok(alter.cluster_by(NO_COLUMNS))
    } else if cursor.eat("CLUSTER BY") {
        Ok(alter.cluster_by(column_list(cursor)?))
    } else {
        Err(cursor.expected(
            "ADD, DROP, RENAME or ALTER COLUMN, ADD or DROP CONSTRAINT, \
             SET or UNSET TBLPROPERTIES, DROP FEATURE, CLUSTER BY or RENAME TO",
        ))
    }
}

fn parse_set_properties(cursor: &mut TokenCursor<'_>, mut alter: Alter) -> Result<Alter> {
    for (key, value) in property_list(cursor)? {
        // As in Spark, this key is the table's description and no property.
        alter = if key == "comment" {
            alter.comment(value)
        } else {
            alter.set_property(key, value)
        };
    }
    Ok(alter)
}

fn parse_unset_properties(cursor: &mut TokenCursor<'_>, mut alter: Alter) -> Result<Alter> {
    let if_exists = cursor.eat("IF EXISTS");
    for key in parenthesized_list(cursor, property_text)? {
        alter = if if_exists {
            alter.unset_property_if_exists(key)
        } else {
            alter.unset_property(key)
        };
    }
    Ok(alter)
}

/// A column, and all that is to change about it.
fn parse_column_changes(
    cursor: &mut TokenCursor<'_>,
    mut alter: Alter,
    fields: &[Field],
) -> Result<Alter> {
    let column = column_path(cursor)?;
    let start = cursor.position;
    let Some(redefinition) = ColumnRedefinition::parse(cursor) else {
        cursor.position = start;
        alter = parse_column_change(cursor, alter, &column)?;
        return parse_more_changes(cursor, alter, &column);
    };
    let field = schema::field_at(fields, &schema::resolve_name(fields, &column)?);
    let declared = redefinition.declared;
    let keeps_type = declared.data_type.to_arrow() == field.data_type.to_arrow()
        && declared.varchar.as_deref() == field.metadata_str(schema::CHAR_TYPE);
    let keeps_name = redefinition.name == field.name;
    // A statement that changes nothing still needs one alteration.
    if !keeps_type || (keeps_name && cursor.is_done()) {
        alter = alter.widen_column(&column, redefinition.type_text);
    }
    alter = parse_more_changes(cursor, alter, &column)?;
    Ok(if keeps_name {
        alter
    } else {
        alter.rename_column(column, redefinition.name)
    })
}

/// The `new_name type` of Hive's CHANGE COLUMN.
struct ColumnRedefinition<'a> {
    name: String,
    declared: DeclaredType,
    type_text: &'a str,
}

impl<'a> ColumnRedefinition<'a> {
    fn parse(cursor: &mut TokenCursor<'a>) -> Option<Self> {
        // A type's name may follow these too.
        if cursor.next_is("TYPE") || cursor.next_is("AFTER") {
            return None;
        }
        let name = cursor.name().ok()?;
        let start = cursor.position;
        Some(Self {
            name,
            declared: ddl::declared_type(cursor).ok()?,
            type_text: cursor.text_since(start)?,
        })
    }
}

fn parse_more_changes(
    cursor: &mut TokenCursor<'_>,
    mut alter: Alter,
    column: &str,
) -> Result<Alter> {
    while !cursor.is_done() && !cursor.next_is(",") {
        alter = parse_column_change(cursor, alter, column)?;
    }
    Ok(alter)
}

fn parse_column_change(cursor: &mut TokenCursor<'_>, alter: Alter, column: &str) -> Result<Alter> {
    if cursor.eat("TYPE") || cursor.eat("SET DATA TYPE") {
        // The type is parsed only to find its end: the operation takes its text.
        let start = cursor.position;
        ddl::declared_type(cursor)?;
        Ok(alter.widen_column(column, cursor.text_since(start).unwrap_or_default()))
    } else if cursor.eat("COMMENT") {
        Ok(alter.comment_column(column, cursor.string()?))
    } else if cursor.eat("SET NOT NULL") {
        Ok(alter.set_nullable(column, false))
    } else if cursor.eat("DROP NOT NULL") {
        Ok(alter.set_nullable(column, true))
    } else if cursor.eat("SET DEFAULT") {
        Ok(alter.set_default(column, cursor.text_until(&[","])?))
    } else if cursor.eat("DROP DEFAULT") {
        Ok(alter.drop_default(column))
    } else if cursor.eat("FIRST") {
        Ok(alter.column(column, ColumnChange::MoveFirst))
    } else if cursor.eat("AFTER") {
        Ok(alter.column(column, ColumnChange::MoveAfter(cursor.name()?)))
    } else {
        Err(cursor.expected(
            "TYPE, COMMENT, SET NOT NULL, DROP NOT NULL, SET DEFAULT, DROP DEFAULT, FIRST or AFTER",
        ))
    }
}
