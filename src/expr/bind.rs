//! Resolves the names in an expression against a schema, and settles its types.

use super::arithmetic::Arithmetic;
use super::bound::{BoundExpr, Op};
use super::conform::CastMode;
use super::parse::{Ast, Syntax, parse};
use super::{coerce, functions};
use crate::error::{Context, Result, bail};
use crate::protocol::schema::{self, DataType, Field};
use crate::protocol::text::MICROS_PER_DAY;

pub use super::coerce::comparison;

/// A table or a merge's source, as an expression sees it.
#[derive(Clone)]
pub struct Relation<'a> {
    /// The names that may qualify its columns.
    pub aliases: Vec<&'a str>,
    pub fields: &'a [Field],
    /// Where its columns start in the rows that the expression is evaluated on.
    pub offset: usize,
}

pub struct Scope<'a>(pub Vec<Relation<'a>>);

impl<'a> Scope<'a> {
    pub fn of(fields: &'a [Field]) -> Self {
        Self(vec![Relation {
            aliases: Vec::new(),
            fields,
            offset: 0,
        }])
    }

    pub fn value(&self, sql: &str) -> Result<BoundExpr> {
        let ast = parse(sql)?;
        self.bind(&ast).context(|| format!("in \"{sql:.200}\""))
    }

    pub fn predicate(&self, sql: &str) -> Result<BoundExpr> {
        coerce::boolean(self.value(sql)?).context(|| format!("in \"{sql:.200}\""))
    }

    /// Whether `alias` names the first relation, which is the table being changed.
    pub fn is_target(&self, alias: &str) -> bool {
        self.0
            .iter()
            .take(1)
            .flat_map(|relation| &relation.aliases)
            .any(|known| schema::same_name(known, alias))
    }

    fn column(&self, parts: &[String]) -> Result<BoundExpr> {
        let names_it = |relation: &&Relation<'_>| {
            parts.len() > 1
                && relation
                    .aliases
                    .iter()
                    .any(|alias| schema::same_name(alias, &parts[0]))
        };
        let holds = |relation: &&Relation<'_>, name: &str| {
            schema::position(relation.fields, name).is_some()
        };
        let holders: Vec<_> = self
            .0
            .iter()
            .filter(|relation| holds(relation, &parts[0]))
            .collect();
        let (relation, parts) = match (self.0.iter().find(names_it), holders.as_slice()) {
            (Some(named), _) if holders.is_empty() || holds(&named, &parts[1]) => {
                (named, &parts[1..])
            }
            (_, [only]) => (*only, parts),
            (_, [first, second, ..]) => {
                let [a, b] =
                    [first, second].map(|it| it.aliases.first().copied().unwrap_or_default());
                bail!(
                    InvalidInput,
                    "`{0}` is ambiguous; write {a}.{0} or {b}.{0}",
                    parts[0]
                )
            }
            (_, []) => {
                let fields: Vec<_> = self
                    .0
                    .iter()
                    .flat_map(|relation| relation.fields)
                    .cloned()
                    .collect();
                let whole = parts.join(".");
                let is_dotted = schema::position(&fields, &whole).is_some();
                return Err(schema::unknown_column(&fields, &parts[0])).map_err(|error| {
                    if is_dotted {
                        error.context(format!("write `{whole}` in backticks"))
                    } else {
                        error
                    }
                });
            }
        };
        let mut path = schema::resolve(relation.fields, parts)?;
        let data_type = schema::field_at(relation.fields, &path).data_type.clone();
        path[0] += relation.offset;
        Ok(BoundExpr::column(path, data_type))
    }

    fn bind(&self, ast: &Ast) -> Result<BoundExpr> {
        super::recurse(|| {
            if let Some(shifted) = self.shift_by_interval(ast)? {
                return Ok(shifted);
            }
            let args = ast
                .args
                .iter()
                .map(|arg| self.bind(arg))
                .collect::<Result<_>>()?;
            self.combine(&ast.syntax, args)
        })
    }

    fn combine(&self, syntax: &Syntax, mut args: Vec<BoundExpr>) -> Result<BoundExpr> {
        let conditions = |args: Vec<BoundExpr>| {
            args.into_iter()
                .map(coerce::boolean)
                .collect::<Result<Vec<_>>>()
        };
        match syntax {
            Syntax::Literal(value) => Ok(value.clone()),
            Syntax::Name(parts) => self.column(parts),
            Syntax::Field(name) => field(args.remove(0), name),
            Syntax::Cast { to, or_null } => args.remove(0).convert(
                to,
                if *or_null {
                    CastMode::TryCast
                } else {
                    CastMode::Cast
                },
            ),
            Syntax::Compare(how) => coerce::comparison(*how, args.remove(0), args.remove(0)),
            Syntax::Arithmetic(op) => coerce::arithmetic(*op, args.remove(0), args.remove(0)),
            Syntax::Interval { .. } => bail!(
                InvalidInput,
                "an INTERVAL can only be added to or taken from a time"
            ),
            Syntax::Like { ignore_case } => {
                let texts = args
                    .into_iter()
                    .map(|arg| arg.cast_now(&DataType::String))
                    .collect::<Result<_>>()?;
                Ok(BoundExpr::predicate(
                    Op::Like {
                        ignore_case: *ignore_case,
                    },
                    texts,
                ))
            }
            Syntax::In => coerce::membership(args.remove(0), args),
            Syntax::IsNull => Ok(BoundExpr::predicate(Op::IsNull, args)),
            Syntax::Not => Ok(BoundExpr::predicate(Op::Not, conditions(args)?)),
            Syntax::And => Ok(BoundExpr::all(conditions(args)?)),
            Syntax::Or => coerce::disjunction(conditions(args)?),
            Syntax::Case => functions::special::case(args),
            Syntax::Call(name) => functions::call(name, args),
        }
    }

    fn shift_by_interval(&self, ast: &Ast) -> Result<Option<BoundExpr>> {
        let (time, months, micros) = match (&ast.syntax, ast.args.as_slice()) {
            (
                Syntax::Arithmetic(Arithmetic::Add),
                [
                    time,
                    Ast {
                        syntax: Syntax::Interval { months, micros },
                        ..
                    },
                ],
            )
            | (
                Syntax::Arithmetic(Arithmetic::Add),
                [
                    Ast {
                        syntax: Syntax::Interval { months, micros },
                        ..
                    },
                    time,
                ],
            ) => (time, *months, *micros),
            (
                Syntax::Arithmetic(Arithmetic::Subtract),
                [
                    time,
                    Ast {
                        syntax: Syntax::Interval { months, micros },
                        ..
                    },
                ],
            ) => (time, months.saturating_neg(), micros.saturating_neg()),
            _ => return Ok(None),
        };
        let time = self.bind(time)?;
        let result = match time.data_type {
            DataType::Date if micros % MICROS_PER_DAY == 0 => DataType::Date,
            DataType::TimestampNtz => DataType::TimestampNtz,
            _ => DataType::Timestamp,
        };
        functions::call(
            "+ interval",
            vec![time, BoundExpr::long(months), BoundExpr::long(micros)],
        )?
        .cast_now(&result)
        .map(Some)
    }
}

/// One field of a struct value.
pub fn field(parent: BoundExpr, name: &str) -> Result<BoundExpr> {
    let DataType::Struct(fields) = &parent.data_type else {
        bail!(InvalidInput, "a {} has no field `{name}`", parent.data_type);
    };
    let at = schema::resolve(fields, &[name])?[0];
    let data_type = fields[at].data_type.clone();
    Ok(match parent.as_column() {
        Some(path) => BoundExpr::column([path.as_slice(), &[at]].concat(), data_type),
        None => BoundExpr::new(Op::Field(at), vec![parent], data_type),
    })
}
