//! Finds the spellings that Spark rejects and that leave no trace in a syntax tree.

use super::DefinitionKind;
use crate::error::Result;
use crate::expr::ddl;
use crate::expr::tokens::TokenCursor;

const FOREIGN_PHRASES: [&str; 3] = ["SAFE_CAST (", "DOUBLE PRECISION", "EXTRACT ( dayofyear"];

/// The tokens that a type may follow.
const BEFORE_TYPE: [&str; 4] = ["AS", "::", ":", "array <"];

pub(super) fn is_foreign(sql: &str, kind: DefinitionKind) -> Result<bool> {
    // Spark 4 computes BETWEEN and `nullif` in a way that only a constraint may use, and there not
    // one inside the other.
    let rejects_between =
        kind != DefinitionKind::Constraint || sql.to_ascii_lowercase().contains("nullif");
    let mut cursor = TokenCursor::new(sql)?;
    let mut position = 0;
    while !cursor.is_done() {
        if (rejects_between && cursor.next_is("BETWEEN"))
            || FOREIGN_PHRASES.iter().any(|phrase| cursor.next_is(phrase))
            || (kind == DefinitionKind::Constraint && at_bare_clock(&cursor))
            || at_foreign_type(&mut cursor)
        {
            return Ok(true);
        }
        cursor.position = position;
        if at_foreign_constant(&mut cursor) {
            return Ok(true);
        }
        position += 1;
        cursor.position = position;
    }
    Ok(false)
}

/// In a constraint, Spark takes `current_date` without brackets for a column that is always NULL.
fn at_bare_clock(cursor: &TokenCursor<'_>) -> bool {
    ["current_date", "current_timestamp"]
        .iter()
        .any(|name| cursor.next_is(name) && !cursor.next_is(&format!("{name} (")))
}

fn at_foreign_type(cursor: &mut TokenCursor<'_>) -> bool {
    BEFORE_TYPE.iter().any(|before| cursor.eat(before))
        && (cursor.next_is("text")
            || cursor.next_is("bool")
            || (cursor.next_is("varchar") && !cursor.next_is("varchar (")))
}

/// Whether `int '1'` or its like comes next. Spark has such constants only for times.
fn at_foreign_constant(cursor: &mut TokenCursor<'_>) -> bool {
    ddl::declared_type(cursor).is_ok_and(|declared| !declared.data_type.is_temporal())
        && cursor.string().is_ok()
}
