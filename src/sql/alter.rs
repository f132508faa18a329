//! ALTER TABLE, and the statements for bloom filter indexes.

use super::grammar::{bracketed, column, items, settings, word};
use super::{Output, Session};
use crate::Table;
use crate::error::{Result, bail, err};
use crate::expr::ddl;
use crate::expr::tokens::Cursor;
use crate::index::DEFAULT_FPP;
use crate::operations::Alter;

/// Definitions as they are written, for [`Alter::add_columns`] to read.
fn new_columns<'a>(cursor: &mut Cursor<'a>) -> Result<&'a str> {
    if !cursor.eat("(") {
        return cursor.rest();
    }
    let definitions = cursor.text_until(&[])?;
    cursor.expect(")").map(|()| definitions)
}

fn change_column(cursor: &mut Cursor<'_>, alter: Alter) -> Result<Alter> {
    cursor.eat("COLUMN");
    let name = column(cursor)?;
    Ok(if cursor.eat("TYPE") || cursor.eat("SET DATA TYPE") {
        let start = cursor.at;
        ddl::data_type(cursor, 0)?;
        alter.widen_column(name, cursor.text_since(start).unwrap_or_default())
    } else if cursor.eat("COMMENT") {
        alter.comment_column(name, cursor.string()?)
    } else if cursor.eat("SET NOT NULL") {
        alter.set_nullable(name, false)
    } else if cursor.eat("DROP NOT NULL") {
        alter.set_nullable(name, true)
    } else if cursor.eat("SET DEFAULT") {
        alter.set_default(name, cursor.rest()?)
    } else if cursor.eat("DROP DEFAULT") {
        alter.drop_default(name)
    } else {
        return Err(cursor
            .expected("TYPE, COMMENT, SET NOT NULL, DROP NOT NULL, SET DEFAULT or DROP DEFAULT"));
    })
}

fn change(cursor: &mut Cursor<'_>, alter: Alter) -> Result<Alter> {
    Ok(if cursor.eat("SET TBLPROPERTIES") {
        let set = |alter: Alter, (key, value): (String, String)| match key.as_str() {
            "comment" => alter.comment(value),
            _ => alter.set_property(key, value),
        };
        settings(cursor)?.into_iter().fold(alter, set)
    } else if cursor.eat("UNSET TBLPROPERTIES") {
        let unset = if cursor.eat("IF EXISTS") {
            Alter::unset_property_if_exists
        } else {
            Alter::unset_property
        };
        bracketed(cursor, word)?.into_iter().fold(alter, unset)
    } else if cursor.eat("ADD CONSTRAINT") {
        let name = cursor.name()?;
        cursor.expect("CHECK (")?;
        let condition = cursor.text_until(&[])?;
        cursor.expect(")")?;
        alter.add_constraint(name, condition)
    } else if cursor.eat("DROP CONSTRAINT IF EXISTS") {
        alter.drop_constraint_if_exists(cursor.name()?)
    } else if cursor.eat("DROP CONSTRAINT") {
        alter.drop_constraint(cursor.name()?)
    } else if cursor.eat("ADD COLUMNS") || cursor.eat("ADD COLUMN") {
        alter.add_columns(new_columns(cursor)?)
    } else if cursor.eat("DROP COLUMNS") || cursor.eat("DROP COLUMN") {
        items(cursor, column)?
            .into_iter()
            .fold(alter, Alter::drop_column)
    } else if cursor.eat("RENAME COLUMN") {
        let old = column(cursor)?;
        cursor.expect("TO")?;
        alter.rename_column(old, cursor.name()?)
    } else if cursor.eat("ALTER") || cursor.eat("CHANGE") {
        change_column(cursor, alter)?
    } else if cursor.eat("CLUSTER BY NONE") {
        alter.cluster_by([""; 0])
    } else if cursor.eat("CLUSTER BY") {
        alter.cluster_by(items(cursor, column)?)
    } else {
        let known = "ADD, DROP, RENAME or ALTER COLUMN, ADD or DROP CONSTRAINT, SET or UNSET TBLPROPERTIES, or CLUSTER BY";
        return Err(cursor.expected(known));
    })
}

/// The false-positive rate in `OPTIONS(...)`, if that follows and has one.
fn rate(cursor: &mut Cursor<'_>) -> Result<Option<f64>> {
    let mut rate = None;
    for (key, value) in cursor
        .eat("OPTIONS")
        .then(|| settings(cursor))
        .transpose()?
        .unwrap_or_default()
    {
        match key.to_ascii_lowercase().as_str() {
            "fpp" => {
                rate = Some(
                    value
                        .parse()
                        .map_err(|_| err!(InvalidInput, "fpp must be a number, not {value}"))?,
                )
            }
            // Each filter is sized by its file's real count of values.
            "numitems" | "maxexpectedfpp" => {}
            _ => bail!(
                InvalidInput,
                "`{key}` is not an option of a bloom filter index; use fpp"
            ),
        }
    }
    Ok(rate)
}

impl Session {
    pub(super) async fn alter(&mut self, cursor: &mut Cursor<'_>) -> Result<Output> {
        let table = self.table(cursor).await?;
        let alter = change(cursor, table.alter())?;
        cursor.finish()?;
        alter
            .on_progress(self.progress())
            .await
            .map(Output::Altered)
    }

    async fn indexed_table(&mut self, cursor: &mut Cursor<'_>) -> Result<Table> {
        cursor.expect("ON")?;
        cursor.eat("TABLE");
        self.table(cursor).await
    }

    pub(super) async fn create_index(&mut self, cursor: &mut Cursor<'_>) -> Result<Output> {
        let table = self.indexed_table(cursor).await?;
        cursor.expect("FOR COLUMNS")?;
        let columns = bracketed(cursor, |cursor| Ok((column(cursor)?, rate(cursor)?)))?;
        let shared = rate(cursor)?.unwrap_or(DEFAULT_FPP);
        cursor.finish()?;
        let create = table.create_index([""; 0]);
        let create = columns.into_iter().fold(create, |create, (name, own)| {
            create.column(name, own.unwrap_or(shared))
        });
        create
            .on_progress(self.progress())
            .await
            .map(Output::Indexed)
    }

    pub(super) async fn drop_index(&mut self, cursor: &mut Cursor<'_>) -> Result<Output> {
        let mut drop = self.indexed_table(cursor).await?.drop_index();
        if cursor.eat("FOR COLUMNS") {
            drop = drop.columns(bracketed(cursor, column)?);
        }
        cursor.finish()?;
        drop.await.map(Output::Altered)
    }
}
