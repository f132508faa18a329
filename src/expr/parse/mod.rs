//! SQL text to a small syntax tree.

use std::sync::Arc;

use arrow::array::BinaryArray;
use sqlparser::ast::{self as sql, BinaryOperator as Binary, Expr as Sql, UnaryOperator as Unary};
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::Token;

use super::arithmetic::Arithmetic;
use super::bound::BoundExpr;
use super::compare::Comparison;
use super::{ddl, tokens};
use crate::error::{Context, Error, Result, bail, err};
use crate::protocol::schema::DataType;
use crate::protocol::{properties, text};

/// How deep an expression may nest. Chains of AND or OR, and IN lists, count as one level.
pub const MAX_DEPTH: usize = 256;
const MAX_TERMS: usize = 4_000_000;
const STACK_PER_TOKEN: usize = 512;

#[derive(Debug, Clone)]
pub struct Ast {
    pub syntax: Syntax,
    pub args: Vec<Ast>,
}

#[derive(Debug, Clone)]
pub enum Syntax {
    Literal(BoundExpr),
    /// A column, with any qualifier before it and fields after it.
    Name(Vec<String>),
    Field(String),
    Cast {
        to: DataType,
        or_null: bool,
    },
    Compare(Comparison),
    Arithmetic(Arithmetic),
    Interval {
        months: i64,
        micros: i64,
    },
    Like {
        ignore_case: bool,
    },
    /// The value, then the list.
    In,
    IsNull,
    Not,
    And,
    Or,
    /// Conditions and results in turn, then the ELSE result.
    Case,
    Call(String),
}

pub fn parse(text: &str) -> Result<Ast> {
    let read = || {
        let tokens = tokens::tokenize(text)?;
        // sqlparser builds, and drops, a long chain of operators as a tree that is as deep as the chain is long.
        let stack = (1 << 20) + tokens.len().saturating_mul(STACK_PER_TOKEN);
        stacker::maybe_grow(stack, stack, || {
            let mut parser = Parser::new(&tokens::Spark)
                .with_recursion_limit(MAX_DEPTH)
                .with_tokens_with_locations(tokens);
            let parsed = parser.parse_expr().map_err(syntax_error)?;
            match parser.peek_token() {
                end if end.token == Token::EOF => Converter { terms: 0 }.convert(&parsed, 0),
                extra => bail!(
                    InvalidInput,
                    "unexpected `{}`{}",
                    extra.token,
                    extra.span.start
                ),
            }
        })
    };
    read().context(|| format!("cannot read the expression \"{text:.200}\""))
}

fn too_deep() -> Error {
    err!(
        InvalidInput,
        "an expression may nest at most {MAX_DEPTH} deep"
    )
}

pub fn syntax_error(error: ParserError) -> Error {
    match error {
        ParserError::RecursionLimitExceeded => too_deep(),
        ParserError::ParserError(message) | ParserError::TokenizerError(message) => {
            err!(InvalidInput, "{message:.300}")
        }
    }
}

fn leaf(syntax: Syntax) -> Ast {
    Ast {
        syntax,
        args: Vec::new(),
    }
}

fn not_if(negated: bool, ast: Ast) -> Ast {
    if negated {
        Ast {
            syntax: Syntax::Not,
            args: vec![ast],
        }
    } else {
        ast
    }
}

struct Converter {
    terms: usize,
}

impl Converter {
    fn convert(&mut self, expr: &Sql, depth: usize) -> Result<Ast> {
        self.terms += 1;
        if depth > MAX_DEPTH {
            return Err(too_deep());
        } else if self.terms > MAX_TERMS {
            bail!(
                InvalidInput,
                "an expression may have at most {MAX_TERMS} terms"
            );
        }
        super::recurse(|| self.predicate(expr, depth + 1))
    }

    fn node<'a>(
        &mut self,
        syntax: Syntax,
        args: impl IntoIterator<Item = &'a Sql>,
        depth: usize,
    ) -> Result<Ast> {
        Ok(Ast {
            syntax,
            args: args
                .into_iter()
                .map(|arg| self.convert(arg, depth))
                .collect::<Result<_>>()?,
        })
    }

    fn call<'a>(
        &mut self,
        name: &str,
        args: impl IntoIterator<Item = &'a Sql>,
        depth: usize,
    ) -> Result<Ast> {
        self.node(Syntax::Call(name.to_ascii_lowercase()), args, depth)
    }

    fn compare(&mut self, how: Comparison, left: &Sql, right: &Sql, depth: usize) -> Result<Ast> {
        self.node(Syntax::Compare(how), [left, right], depth)
    }

    fn predicate(&mut self, expr: &Sql, depth: usize) -> Result<Ast> {
        let truth = |value: bool| Sql::value(sql::Value::Boolean(value));
        let same = Comparison::Same;
        Ok(match expr {
            Sql::IsNull(it) | Sql::IsUnknown(it) => self.node(Syntax::IsNull, [&**it], depth)?,
            Sql::IsNotNull(it) | Sql::IsNotUnknown(it) => {
                not_if(true, self.node(Syntax::IsNull, [&**it], depth)?)
            }
            Sql::IsTrue(it) => self.compare(same, it, &truth(true), depth)?,
            Sql::IsFalse(it) => self.compare(same, it, &truth(false), depth)?,
            Sql::IsNotTrue(it) => not_if(true, self.compare(same, it, &truth(true), depth)?),
            Sql::IsNotFalse(it) => not_if(true, self.compare(same, it, &truth(false), depth)?),
            Sql::IsDistinctFrom(left, right) => {
                not_if(true, self.compare(same, left, right, depth)?)
            }
            Sql::IsNotDistinctFrom(left, right) => self.compare(same, left, right, depth)?,
            Sql::InList {
                expr,
                list,
                negated,
            } => not_if(
                *negated,
                self.node(Syntax::In, std::iter::once(&**expr).chain(list), depth)?,
            ),
            Sql::Between {
                expr,
                negated,
                low,
                high,
            } => {
                let above = self.compare(Comparison::GtEq, expr, low, depth)?;
                let below = self.compare(Comparison::LtEq, expr, high, depth)?;
                not_if(
                    *negated,
                    Ast {
                        syntax: Syntax::And,
                        args: vec![above, below],
                    },
                )
            }
            Sql::Like {
                negated,
                any: false,
                expr: value,
                pattern,
                escape_char,
            }
            | Sql::ILike {
                negated,
                any: false,
                expr: value,
                pattern,
                escape_char,
            } => {
                let syntax = Syntax::Like {
                    ignore_case: matches!(expr, Sql::ILike { .. }),
                };
                let respelled = escape_char
                    .as_ref()
                    .map(|escape| with_backslashes(pattern, &escape.value))
                    .transpose()?;
                not_if(
                    *negated,
                    self.node(
                        syntax,
                        [&**value, respelled.as_ref().unwrap_or(pattern)],
                        depth,
                    )?,
                )
            }
            Sql::RLike {
                negated,
                expr,
                pattern,
                ..
            } => not_if(*negated, self.call("rlike", [&**expr, pattern], depth)?),
            Sql::BinaryOp {
                op: op @ (Binary::And | Binary::Or),
                ..
            } => {
                let syntax = if *op == Binary::And {
                    Syntax::And
                } else {
                    Syntax::Or
                };
                self.node(syntax, chain_terms(expr, op), depth)?
            }
            Sql::BinaryOp { left, op, right } => {
                self.node(binary_syntax(op)?, [&**left, right], depth)?
            }
            Sql::UnaryOp {
                op: Unary::Not | Unary::BangNot,
                expr,
            } => self.node(Syntax::Not, [&**expr], depth)?,
            other => self.value(other, depth)?,
        })
    }

    fn value(&mut self, expr: &Sql, depth: usize) -> Result<Ast> {
        Ok(match expr {
            Sql::Nested(inner)
            | Sql::UnaryOp {
                op: Unary::Plus,
                expr: inner,
            } => self.convert(inner, depth)?,
            Sql::Identifier(name) => leaf(Syntax::Name(vec![name.value.clone()])),
            Sql::CompoundIdentifier(parts) => leaf(Syntax::Name(
                parts.iter().map(|it| it.value.clone()).collect(),
            )),
            Sql::CompoundFieldAccess { root, access_chain } => {
                let root = self.convert(root, depth + access_chain.len())?;
                access_chain
                    .iter()
                    .try_fold(root, |parent, step| self.access(parent, step, depth))?
            }
            Sql::Value(value) => leaf(Syntax::Literal(literal(&value.value, "")?)),
            Sql::UnaryOp {
                op: Unary::Minus,
                expr,
            } => match &**expr {
                Sql::Value(it) if matches!(it.value, sql::Value::Number(..)) => {
                    leaf(Syntax::Literal(literal(&it.value, "-")?))
                }
                other => self.call("negative", [other], depth)?,
            },
            Sql::TypedString(typed) => {
                let to = ddl::parse_type(&typed.data_type.to_string())?;
                leaf(Syntax::Literal(
                    literal(&typed.value.value, "")?.cast_now(&to)?,
                ))
            }
            Sql::Cast {
                kind,
                expr,
                data_type,
                format: None,
                array: false,
            } => {
                let or_null = matches!(kind, sql::CastKind::TryCast | sql::CastKind::SafeCast);
                self.node(
                    Syntax::Cast {
                        to: ddl::parse_type(&data_type.to_string())?,
                        or_null,
                    },
                    [&**expr],
                    depth,
                )?
            }
            Sql::Case {
                operand,
                conditions,
                else_result,
                ..
            } => {
                let mut args = Vec::new();
                for when in conditions {
                    args.push(match operand {
                        Some(operand) => {
                            self.compare(Comparison::Eq, operand, &when.condition, depth)?
                        }
                        None => self.convert(&when.condition, depth)?,
                    });
                    args.push(self.convert(&when.result, depth)?);
                }
                args.push(
                    self.convert(
                        else_result
                            .as_deref()
                            .unwrap_or(&Sql::value(sql::Value::Null)),
                        depth,
                    )?,
                );
                Ast {
                    syntax: Syntax::Case,
                    args,
                }
            }
            Sql::Interval(interval) => leaf(interval_syntax(interval)?),
            other => self.function(other, depth)?,
        })
    }

    fn access(&mut self, mut parent: Ast, step: &sql::AccessExpr, depth: usize) -> Result<Ast> {
        Ok(match (step, &mut parent.syntax) {
            (sql::AccessExpr::Dot(Sql::Identifier(name)), Syntax::Name(parts)) => {
                parts.push(name.value.clone());
                parent
            }
            (sql::AccessExpr::Dot(Sql::Identifier(name)), _) => Ast {
                syntax: Syntax::Field(name.value.clone()),
                args: vec![parent],
            },
            (sql::AccessExpr::Subscript(sql::Subscript::Index { index }), _) => Ast {
                syntax: Syntax::Call("[]".into()),
                args: vec![parent, self.convert(index, depth)?],
            },
            _ => return Err(unsupported(step)),
        })
    }

    fn function(&mut self, expr: &Sql, depth: usize) -> Result<Ast> {
        let plain = sql::CeilFloorKind::DateTimeField(sql::DateTimeField::NoDateTime);
        match expr {
            Sql::Function(function) if is_plain_call(function) => {
                let listed = match &function.args {
                    sql::FunctionArguments::None => &[][..],
                    sql::FunctionArguments::List(list) => &list.args,
                    _ => return Err(unsupported(expr)),
                };
                let args = listed.iter().map(|arg| match arg {
                    sql::FunctionArg::Unnamed(sql::FunctionArgExpr::Expr(arg)) => Ok(arg),
                    _ => Err(unsupported(expr)),
                });
                self.call(
                    &function.name.to_string(),
                    args.collect::<Result<Vec<_>>>()?,
                    depth,
                )
            }
            Sql::Extract { field, expr, .. } => {
                let name = field.to_string().to_ascii_lowercase();
                if name == "second" {
                    bail!(
                        Unsupported,
                        "EXTRACT(SECOND) is not supported; second() gives the whole seconds"
                    );
                }
                let aliases = [
                    ("week", "weekofyear"),
                    ("dow", "dayofweek"),
                    ("doy", "dayofyear"),
                ];
                self.call(
                    aliases
                        .iter()
                        .find(|it| it.0 == name)
                        .map_or(&name, |it| it.1),
                    [&**expr],
                    depth,
                )
            }
            Sql::Ceil { expr, field } if *field == plain => self.call("ceil", [&**expr], depth),
            Sql::Floor { expr, field } if *field == plain => self.call("floor", [&**expr], depth),
            Sql::Position { expr, r#in } => self.call("locate", [&**expr, r#in], depth),
            Sql::Substring {
                expr,
                substring_from: Some(from),
                substring_for,
                ..
            } => self.call(
                "substring",
                [&**expr, from].into_iter().chain(substring_for.as_deref()),
                depth,
            ),
            Sql::Trim {
                trim_where,
                trim_what,
                expr,
                trim_characters: None,
            } => {
                let name = match trim_where {
                    Some(sql::TrimWhereField::Leading) => "ltrim",
                    Some(sql::TrimWhereField::Trailing) => "rtrim",
                    _ => "trim",
                };
                self.call(
                    name,
                    trim_what.as_deref().into_iter().chain([&**expr]),
                    depth,
                )
            }
            other => Err(unsupported(other)),
        }
    }
}

/// Whether a call has no clause besides its arguments. Every field is named, so that a new one cannot pass unseen.
pub fn is_plain_call(function: &sql::Function) -> bool {
    let sql::Function {
        name: _,
        uses_odbc_syntax: _,
        args,
        parameters,
        filter,
        null_treatment,
        over,
        within_group,
    } = function;
    let has_modifier = |list: &sql::FunctionArgumentList| {
        list.duplicate_treatment.is_some() || !list.clauses.is_empty()
    };
    !matches!(args, sql::FunctionArguments::List(list) if has_modifier(list))
        && *parameters == sql::FunctionArguments::None
        && filter.is_none()
        && null_treatment.is_none()
        && over.is_none()
        && within_group.is_empty()
}

fn unsupported(syntax: &impl std::fmt::Display) -> Error {
    err!(
        Unsupported,
        "`{:.100}` is not supported in an expression",
        syntax.to_string()
    )
}

/// The terms of a chain of one operator, left to right, however it is bracketed.
fn chain_terms<'a>(chain: &'a Sql, operator: &Binary) -> Vec<&'a Sql> {
    let (mut pending, mut terms) = (vec![chain], Vec::new());
    while let Some(next) = pending.pop() {
        match next {
            Sql::BinaryOp { left, op, right } if op == operator => pending.extend([&**right, left]),
            Sql::Nested(inner) => pending.push(inner),
            term => terms.push(term),
        }
    }
    terms
}

fn binary_syntax(operator: &Binary) -> Result<Syntax> {
    Ok(match operator {
        Binary::Eq => Syntax::Compare(Comparison::Eq),
        Binary::NotEq => Syntax::Compare(Comparison::NotEq),
        Binary::Lt => Syntax::Compare(Comparison::Lt),
        Binary::LtEq => Syntax::Compare(Comparison::LtEq),
        Binary::Gt => Syntax::Compare(Comparison::Gt),
        Binary::GtEq => Syntax::Compare(Comparison::GtEq),
        Binary::Spaceship => Syntax::Compare(Comparison::Same),
        Binary::Plus => Syntax::Arithmetic(Arithmetic::Add),
        Binary::Minus => Syntax::Arithmetic(Arithmetic::Subtract),
        Binary::Multiply => Syntax::Arithmetic(Arithmetic::Multiply),
        Binary::Divide => Syntax::Arithmetic(Arithmetic::Divide),
        Binary::Modulo => Syntax::Arithmetic(Arithmetic::Remainder),
        Binary::MyIntegerDivide => Syntax::Call("div".into()),
        Binary::StringConcat => Syntax::Call("concat".into()),
        other => return Err(unsupported(other)),
    })
}

fn string_of(value: &sql::Value) -> Option<&str> {
    match value {
        sql::Value::SingleQuotedString(text) | sql::Value::DoubleQuotedString(text) => Some(text),
        _ => None,
    }
}

fn literal(value: &sql::Value, sign: &str) -> Result<BoundExpr> {
    Ok(match value {
        sql::Value::Null => BoundExpr::null(DataType::Void),
        sql::Value::Boolean(value) => BoundExpr::boolean(*value),
        sql::Value::Number(digits, long) => {
            number(&format!("{sign}{digits}{}", if *long { "l" } else { "" }))?
        }
        sql::Value::HexStringLiteral(hex) => {
            let padded = format!("{}{hex}", "0".repeat(hex.len() % 2));
            let byte = |at: usize| u8::from_str_radix(padded.get(at..at + 2)?, 16).ok();
            let bytes: Option<Vec<u8>> = (0..padded.len()).step_by(2).map(byte).collect();
            let bytes = bytes.ok_or_else(|| err!(InvalidInput, "X'{hex}' is not hexadecimal"))?;
            BoundExpr::literal(
                Arc::new(BinaryArray::from_iter_values([bytes])),
                DataType::Binary,
            )
        }
        other => BoundExpr::string(string_of(other).ok_or_else(|| unsupported(other))?),
    })
}

/// Digits, with a sign and a fraction at most.
pub fn plain_number(text: &str) -> Option<BoundExpr> {
    text.trim_start_matches('-')
        .bytes()
        .all(|byte| byte.is_ascii_digit() || byte == b'.')
        .then(|| number(text).ok())?
}

fn number(spelled: &str) -> Result<BoundExpr> {
    let spelled = spelled.to_ascii_lowercase();
    let digits = spelled.trim_end_matches(char::is_alphabetic);
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let precision = (whole.trim_start_matches(['-', '0']).len() + fraction.len()).max(1);
    let data_type = match &spelled[digits.len()..] {
        "y" => DataType::Byte,
        "s" => DataType::Short,
        "l" => DataType::Long,
        "f" => DataType::Float,
        "" if digits.parse::<i32>().is_ok() => DataType::Integer,
        "" if digits.parse::<i64>().is_ok() => DataType::Long,
        "" | "bd" if !digits.contains('e') && precision <= 38 => {
            DataType::decimal(precision as u64, fraction.len() as u64)?
        }
        _ => DataType::Double,
    };
    Ok(BoundExpr::literal(
        text::parse_all([Some(digits)].into_iter(), &data_type)?,
        data_type,
    ))
}

/// A LIKE pattern that uses its own escape character, respelled with backslashes.
fn with_backslashes(pattern: &Sql, escape: &sql::Value) -> Result<Sql> {
    let text = if let Sql::Value(value) = pattern {
        string_of(&value.value)
    } else {
        None
    };
    let (Some(text), Some(Ok(escape))) = (text, string_of(escape).map(str::parse::<char>)) else {
        bail!(
            InvalidInput,
            "ESCAPE needs a constant pattern and one character"
        );
    };
    let (mut out, mut chars) = (String::new(), text.chars());
    while let Some(c) = chars.next() {
        match c {
            _ if c == escape => out.extend(['\\', chars.next().unwrap_or(escape)]),
            '\\' => out.push_str("\\\\"),
            _ => out.push(c),
        }
    }
    Ok(Sql::value(sql::Value::SingleQuotedString(out)))
}

fn interval_syntax(interval: &sql::Interval) -> Result<Syntax> {
    let unit = interval
        .leading_field
        .as_ref()
        .map(ToString::to_string)
        .unwrap_or_default();
    let spelled = format!("{} {unit}", interval.value)
        .replace('\'', "")
        .to_ascii_lowercase();
    let words: Vec<_> = spelled.split_whitespace().collect();
    let add = |(months, micros): (i64, i64), pair: &[&str]| {
        let (count, unit) = (pair[0].parse::<i64>().ok()?, pair.get(1)?);
        Some(match unit.trim_end_matches('s') {
            "year" => (months.checked_add(count.checked_mul(12)?)?, micros),
            "month" => (months.checked_add(count)?, micros),
            _ => (
                months,
                micros.checked_add(count.checked_mul(properties::unit_micros(unit)?)?)?,
            ),
        })
    };
    match words.chunks(2).try_fold((0, 0), add) {
        Some((months, micros)) if interval.last_field.is_none() => {
            Ok(Syntax::Interval { months, micros })
        }
        _ => Err(unsupported(interval)),
    }
}
