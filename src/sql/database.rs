//! CREATE DATABASE, DROP DATABASE and USE.

use super::grammar::{database_name, eat_before_name, property_list, set_once};
use super::output::{Output, StatementReport};
use super::session::Session;
use crate::catalog::database::DropBehavior;
use crate::catalog::name::CATALOG_NAME;
use crate::catalog::stored::DatabaseDefinition;
use crate::error::{ErrorKind, HasWarnings, Result, bail};
use crate::expr::tokens::TokenCursor;

impl Session {
    pub(super) async fn create_database(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let may_exist = cursor.eat("IF NOT EXISTS");
        let database = database_name(cursor)?;
        let mut definition = DatabaseDefinition::default();
        while !cursor.is_done() {
            if cursor.eat("COMMENT") {
                set_once(&mut definition.comment, cursor.string()?, "COMMENT")?;
            } else if cursor.eat("WITH DBPROPERTIES") || cursor.eat("WITH PROPERTIES") {
                definition.properties.extend(property_list(cursor)?);
            } else if cursor.eat("LOCATION") || cursor.eat("MANAGED LOCATION") {
                bail!(
                    Unsupported,
                    "a database is a folder of the warehouse; give each table a LOCATION instead"
                );
            } else {
                return Err(cursor.expected("COMMENT or WITH DBPROPERTIES"));
            }
        }
        match self.catalog.create_database(&database, definition).await {
            Ok(()) => Ok(Output::done(format!("Created the database {database}."))),
            Err(error) if may_exist && error.kind() == ErrorKind::AlreadyExists => {
                Ok(Output::done("The database is already there."))
            }
            Err(error) => Err(error),
        }
    }

    pub(super) async fn alter_database(&mut self, _: &mut TokenCursor<'_>) -> Result<Output> {
        bail!(
            Unsupported,
            "ALTER DATABASE is not supported; a database keeps what CREATE DATABASE gave it"
        )
    }

    pub(super) async fn drop_database(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let may_be_missing = cursor.eat("IF EXISTS");
        let database = database_name(cursor)?;
        let behavior = if cursor.eat("CASCADE") {
            DropBehavior::Cascade
        } else {
            cursor.eat("RESTRICT");
            DropBehavior::Restrict
        };
        cursor.finish()?;
        if may_be_missing && !self.catalog.has_database(&database).await? {
            return Ok(Output::done("There is no such database."));
        }
        let mut tables = self.catalog.drop_database(&database, behavior).await?;
        let report = StatementReport::new(format!("Dropped the database {database}."));
        Ok(Output::Done(report.with_warnings(tables.take_warnings())))
    }

    pub(super) async fn use_database(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let is_catalog = eat_before_name(cursor, &["CATALOG"]);
        eat_before_name(cursor, &["DATABASE", "SCHEMA", "NAMESPACE"]);
        let name = database_name(cursor)?;
        cursor.finish()?;
        if name != CATALOG_NAME {
            if is_catalog {
                bail!(NotFound, "the only catalog is {CATALOG_NAME}");
            }
            self.catalog.use_database(&name).await?;
        }
        let database = self.catalog.current_database();
        Ok(Output::done(format!("Using the database {database}.")))
    }
}
