//! Respells the expressions that a table stores, so that Spark accepts them.
//!
//! We accept more than Spark: other names for functions and types, and a value that needs a cast to
//! fit its column. Delta on Spark also allows only some functions in a generated column. Spark
//! reads a table with any such definition, but cannot write to it or alter it.
//!
//! A definition that Spark accepts stays as it was written. `syntax` finds the spellings that
//! parsing erases, `print` writes a syntax tree in Spark's terms, and `calls` has the equivalents
//! of the functions that Spark lacks or forbids. [`definitions`] applies that to a table.

mod calls;
pub mod definitions;
mod print;
mod syntax;

use self::print::{SparkPrinter, cast};
use super::bind::Scope;
use super::parse::parse;
use crate::error::Result;
use crate::protocol::schema::{self, DataType, Field};
use crate::protocol::time_zone::TimeZone;

/// What a stored expression defines.
#[derive(Clone, Copy, PartialEq)]
enum DefinitionKind {
    /// The generated column at this position.
    Generated(usize),
    /// The default of the column at this position.
    Default(usize),
    Constraint,
}

/// A definition as near to Spark's terms as it can be.
struct PortableSql {
    sql: String,
    /// What Spark still rejects in it.
    obstacle: Option<String>,
}

/// `sql` with the same meaning, for a table with these `fields`. An expression that we cannot
/// evaluate is unchanged, as it is refused elsewhere or is another engine's.
fn to_portable(sql: &str, kind: DefinitionKind, fields: &[Field]) -> PortableSql {
    let scope = Scope::from_fields(fields, TimeZone::UTC);
    let unchanged = |obstacle| PortableSql {
        sql: sql.to_owned(),
        obstacle,
    };
    if scope.bind_value(sql).is_err() {
        return unchanged(None);
    }
    match respell(sql, kind, fields) {
        Ok(portable) if scope.bind_value(&portable.sql).is_ok() => portable,
        _ => unchanged(Some("the way it is written".into())),
    }
}

fn respell(sql: &str, kind: DefinitionKind, fields: &[Field]) -> Result<PortableSql> {
    let mut printer = SparkPrinter::new(kind, fields);
    let printed = printer.print(&parse(sql)?)?;
    let mut portable = PortableSql {
        sql: if printer.has_respelled || syntax::is_foreign(sql, kind)? {
            printed.sql
        } else {
            sql.to_owned()
        },
        obstacle: printer.obstacle,
    };
    let (DefinitionKind::Generated(column) | DefinitionKind::Default(column)) = kind else {
        return Ok(portable);
    };
    let from = Scope::from_fields(fields, TimeZone::UTC)
        .bind_value(&portable.sql)?
        .data_type;
    let to = &fields[column].data_type;
    let fits = if matches!(kind, DefinitionKind::Generated(_)) {
        from.to_arrow() == to.to_arrow()
    } else {
        is_valid_default(&from, to)
    };
    if !has_same_field_order(&from, to) {
        portable.obstacle = Some("a struct whose fields are not in the column's order".into());
    } else if !fits {
        portable.sql = cast(&portable.sql, to);
    }
    Ok(portable)
}

/// Whether Spark converts a default of this type by itself.
fn is_valid_default(from: &DataType, to: &DataType) -> bool {
    let is_scalar =
        |data_type: &DataType| data_type.is_primitive() && *data_type != DataType::Boolean;
    (is_scalar(from) && is_scalar(to)) || is_upcast(from, to)
}

fn is_upcast(from: &DataType, to: &DataType) -> bool {
    use DataType::{Array, String, Struct, Void};
    match (from, to) {
        (Void, _) => true,
        (Array { element: from, .. }, Array { element: to, .. }) => is_upcast(from, to),
        (Struct(from), Struct(to)) => {
            std::iter::zip(from, to).all(|(from, to)| is_upcast(&from.data_type, &to.data_type))
        }
        (_, String) => from.is_primitive(),
        _ => from.fits_in(to) || from.to_arrow() == to.to_arrow(),
    }
}

/// Whether pairing struct fields by position, as Spark would, pairs them as their names do.
fn has_same_field_order(from: &DataType, to: &DataType) -> bool {
    use DataType::{Array, Map, Struct};
    match (from, to) {
        (Array { element: from, .. }, Array { element: to, .. })
        | (Map { value: from, .. }, Map { value: to, .. }) => has_same_field_order(from, to),
        (Struct(from), Struct(to)) => {
            from.len() == to.len()
                && from.iter().enumerate().all(|(index, field)| {
                    schema::position(to, &field.name).is_none_or(|named| named == index)
                        && has_same_field_order(&field.data_type, &to[index].data_type)
                })
        }
        _ => true,
    }
}
