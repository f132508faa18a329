//! ALTER TABLE, which makes one change, and DROP TABLE.

use super::grammar::{
    NO_COLUMNS, column_list, column_path, parenthesized_list, property_list, property_text,
    table_name, text_until_close,
};
use super::output::Output;
use super::session::Session;
use crate::catalog::drop::OnMissingTable;
use crate::error::{Result, bail};
use crate::expr::ddl;
use crate::expr::tokens::TokenCursor;
use crate::ops::ddl::alter::Alter;

impl Session {
    pub(super) async fn alter_table(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let table = self.open_table(cursor).await?;
        if cursor.eat("DROP FEATURE") {
            let drop = table.drop_feature(parse_feature_name(cursor)?);
            let report = drop.on_progress(self.progress_callback()).await?;
            return Ok(Output::FeatureDropped(report));
        }
        let alter = parse_table_change(cursor, table.alter())?;
        cursor.finish()?;
        let report = alter.on_progress(self.progress_callback()).await?;
        Ok(Output::Altered(report))
    }

    pub(super) async fn drop_table(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let on_missing = if cursor.eat("IF EXISTS") {
            OnMissingTable::Ignore
        } else {
            OnMissingTable::Fail
        };
        let name = table_name(cursor)?;
        cursor.finish()?;
        let report = self.catalog.drop_table(&name, on_missing).await?;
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
fn parse_table_change(cursor: &mut TokenCursor<'_>, alter: Alter) -> Result<Alter> {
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
        parse_column_change(cursor, alter)
    } else if cursor.eat("CLUSTER BY NONE") {
        Ok(alter.cluster_by(NO_COLUMNS))
    } else if cursor.eat("CLUSTER BY") {
        Ok(alter.cluster_by(column_list(cursor)?))
    } else {
        Err(cursor.expected(
            "ADD, DROP, RENAME or ALTER COLUMN, ADD or DROP CONSTRAINT, \
             SET or UNSET TBLPROPERTIES, DROP FEATURE, or CLUSTER BY",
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

fn parse_column_change(cursor: &mut TokenCursor<'_>, alter: Alter) -> Result<Alter> {
    cursor.eat("COLUMN");
    let column = column_path(cursor)?;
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
        Ok(alter.set_default(column, cursor.rest()?))
    } else if cursor.eat("DROP DEFAULT") {
        Ok(alter.drop_default(column))
    } else {
        Err(cursor
            .expected("TYPE, COMMENT, SET NOT NULL, DROP NOT NULL, SET DEFAULT or DROP DEFAULT"))
    }
}
