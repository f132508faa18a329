//! CREATE and DROP BLOOMFILTER INDEX.

use super::grammar::{NO_COLUMNS, column_path, parenthesized_list, property_list};
use super::output::Output;
use super::session::Session;
use crate::error::{Result, bail, err};
use crate::expr::tokens::TokenCursor;
use crate::index::{DEFAULT_FPP, can_index};
use crate::protocol::schema;
use crate::protocol::table_config::TableConfiguration;
use crate::table::Table;

impl Session {
    pub(super) async fn create_index(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let table = self.open_indexed_table(cursor).await?;
        let columns = if cursor.eat("FOR COLUMNS") {
            parenthesized_list(cursor, |cursor| {
                let column = column_path(cursor)?;
                let fpp = parse_fpp_option(cursor)?;
                Ok((column, fpp))
            })?
        } else {
            let columns = indexable_columns(table.snapshot().await?.config());
            columns.into_iter().map(|column| (column, None)).collect()
        };
        let default_fpp = parse_fpp_option(cursor)?.unwrap_or(DEFAULT_FPP);
        cursor.finish()?;
        let mut create = table.create_index(NO_COLUMNS);
        for (column, fpp) in columns {
            create = create.column(column, fpp.unwrap_or(default_fpp));
        }
        let report = create.on_progress(self.progress_callback()).await?;
        Ok(Output::Indexed(report))
    }

    pub(super) async fn drop_index(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Output> {
        let mut drop_index = self.open_indexed_table(cursor).await?.drop_index();
        if cursor.eat("FOR COLUMNS") {
            drop_index = drop_index.columns(parenthesized_list(cursor, column_path)?);
        }
        cursor.finish()?;
        drop_index.await.map(Output::Altered)
    }

    /// Reads `ON [TABLE] table`, and opens the table.
    async fn open_indexed_table(&mut self, cursor: &mut TokenCursor<'_>) -> Result<Table> {
        cursor.expect("ON")?;
        cursor.eat("TABLE");
        self.open_table(cursor).await
    }
}

fn indexable_columns(config: &TableConfiguration) -> Vec<String> {
    schema::leaves(&config.fields, &[])
        .iter()
        .filter(|path| !config.is_partition(path[0]) && can_index(&config.field(path).data_type))
        .map(|path| schema::display_path(&config.fields, path))
        .collect()
}

/// The false-positive probability in `OPTIONS(...)`, if that follows and has one.
fn parse_fpp_option(cursor: &mut TokenCursor<'_>) -> Result<Option<f64>> {
    if !cursor.eat("OPTIONS") {
        return Ok(None);
    }
    let mut fpp = None;
    for (key, value) in property_list(cursor)? {
        match key.to_ascii_lowercase().as_str() {
            "fpp" => {
                let not_a_number = |_| err!(InvalidInput, "fpp must be a number, not {value}");
                fpp = Some(value.parse().map_err(not_a_number)?);
            }
            // Each filter is sized by its file's real count of values.
            "numitems" | "maxexpectedfpp" => {}
            _ => bail!(
                InvalidInput,
                "`{key}` is not an option of a bloom filter index; use fpp"
            ),
        }
    }
    Ok(fpp)
}
