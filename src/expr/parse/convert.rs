//! Reduces sqlparser's tree to an [`Ast`], within limits on its depth and size.

use sqlparser::ast::{self as sql, BinaryOperator, Expr as SqlExpr, UnaryOperator};

use super::ast::{Ast, SUBSCRIPT, Syntax};
use super::bound_size::BoundSize;
use super::{MAX_DEPTH, intervals, json_paths, literals, too_deep, unsupported};
use crate::error::Result;
use crate::expr::arithmetic::Arithmetic;
use crate::expr::bound::BoundExpr;
use crate::expr::cast::CastMode;
use crate::expr::compare::Comparison;
use crate::expr::dialect::UNSIGNED_SHIFT;
use crate::expr::{ddl, recurse, terms};
use crate::protocol::schema::DataType;

/// With three arguments, these take a unit of time as a bare word.
pub const FUNCTIONS_WITH_UNIT: [&str; 7] = [
    "timestampadd",
    "timestampdiff",
    "dateadd",
    "date_add",
    "datediff",
    "date_diff",
    "timediff",
];

/// Converts the syntax that only its caller knows, such as a query's aggregates. It is asked first
/// about each node, and gives `None` for the others.
pub type SyntaxExtension<'a> = dyn FnMut(&SqlExpr) -> Result<Option<Ast>> + 'a;

pub fn to_ast(expr: &SqlExpr, extension: &mut SyntaxExtension<'_>) -> Result<Ast> {
    let mut converter = AstConverter {
        extension,
        terms: 0,
        depth: 0,
    };
    let ast = converter.convert(expr)?;
    terms::check_count(BoundSize::of(&ast).terms)?;
    Ok(ast)
}

struct AstConverter<'a, 'b> {
    extension: &'a mut SyntaxExtension<'b>,
    /// How many nodes have been converted. BETWEEN and CASE repeat their operand, so a short text
    /// that nests them can stand for a huge tree.
    terms: usize,
    /// How many nodes enclose the one that is converted next.
    depth: usize,
}

impl AstConverter<'_, '_> {
    fn convert(&mut self, expr: &SqlExpr) -> Result<Ast> {
        self.terms += 1;
        if self.depth > MAX_DEPTH {
            return Err(too_deep());
        }
        terms::check_count(self.terms)?;
        self.depth += 1;
        let ast = recurse(|| match (self.extension)(expr)? {
            Some(ast) => Ok(ast),
            None => self.convert_operator(expr),
        });
        self.depth -= 1;
        ast
    }

    fn node<'a>(
        &mut self,
        syntax: Syntax,
        args: impl IntoIterator<Item = &'a SqlExpr>,
    ) -> Result<Ast> {
        let args = args.into_iter().map(|arg| self.convert(arg));
        Ok(Ast::new(syntax, args.collect::<Result<_>>()?))
    }

    fn unary(&mut self, syntax: Syntax, operand: &SqlExpr) -> Result<Ast> {
        self.node(syntax, [operand])
    }

    fn binary(&mut self, syntax: Syntax, left: &SqlExpr, right: &SqlExpr) -> Result<Ast> {
        self.node(syntax, [left, right])
    }

    fn compare(&mut self, comparison: Comparison, left: &SqlExpr, right: &SqlExpr) -> Result<Ast> {
        self.binary(Syntax::Compare(comparison), left, right)
    }

    fn convert_operator(&mut self, expr: &SqlExpr) -> Result<Ast> {
        let ast = match expr {
            SqlExpr::IsNull(operand)
            | SqlExpr::IsNotNull(operand)
            | SqlExpr::IsUnknown(operand)
            | SqlExpr::IsNotUnknown(operand) => self.unary(Syntax::IsNull, operand)?,
            SqlExpr::IsTrue(operand) | SqlExpr::IsNotTrue(operand) => {
                let constant = SqlExpr::value(sql::Value::Boolean(true));
                self.compare(Comparison::NullSafeEq, operand, &constant)?
            }
            SqlExpr::IsFalse(operand) | SqlExpr::IsNotFalse(operand) => {
                let constant = SqlExpr::value(sql::Value::Boolean(false));
                self.compare(Comparison::NullSafeEq, operand, &constant)?
            }
            SqlExpr::IsNotDistinctFrom(left, right) | SqlExpr::IsDistinctFrom(left, right) => {
                self.compare(Comparison::NullSafeEq, left, right)?
            }
            SqlExpr::InList {
                expr,
                list,
                negated: _,
            } => self.node(Syntax::In, std::iter::once(&**expr).chain(list))?,
            SqlExpr::Between {
                expr,
                low,
                high,
                negated: _,
            } => {
                let from_low = self.compare(Comparison::GtEq, expr, low)?;
                let up_to_high = self.compare(Comparison::LtEq, expr, high)?;
                Ast::new(Syntax::And, vec![from_low, up_to_high])
            }
            SqlExpr::Like { .. } | SqlExpr::ILike { .. } => self.convert_like(expr)?,
            SqlExpr::RLike {
                expr,
                pattern,
                negated: _,
                regexp: _,
            } => self.binary(call("rlike"), expr, pattern)?,
            SqlExpr::BinaryOp { left, op, right } => match op {
                BinaryOperator::And => self.node(Syntax::And, chain_terms(expr, op))?,
                BinaryOperator::Or => self.node(Syntax::Or, chain_terms(expr, op))?,
                _ => self.binary(binary_syntax(op)?, left, right)?,
            },
            SqlExpr::UnaryOp { op, expr: operand } => match op {
                UnaryOperator::Not | UnaryOperator::BangNot => self.unary(Syntax::Not, operand)?,
                UnaryOperator::Plus if matches!(**operand, SqlExpr::Interval(_)) => {
                    self.convert(operand)?
                }
                UnaryOperator::Plus => self.unary(call("positive"), operand)?,
                UnaryOperator::BitwiseNot => self.unary(call("~"), operand)?,
                UnaryOperator::Minus => self.convert_minus(operand)?,
                _ => return Err(unsupported(expr)),
            },
            _ => self.convert_value(expr)?,
        };
        Ok(if is_negated(expr) { ast.negated() } else { ast })
    }

    fn convert_like(&mut self, like: &SqlExpr) -> Result<Ast> {
        let (SqlExpr::Like {
            negated,
            any,
            expr,
            pattern,
            escape_char,
        }
        | SqlExpr::ILike {
            negated,
            any,
            expr,
            pattern,
            escape_char,
        }) = like
        else {
            return Err(unsupported(like));
        };
        let ignore_case = matches!(like, SqlExpr::ILike { .. });
        let mut test = |pattern: &SqlExpr| -> Result<Ast> {
            let syntax = Syntax::Like { ignore_case };
            let test = match escape_char {
                Some(escape) => {
                    let respelled = literals::with_backslash_escapes(pattern, &escape.value)?;
                    self.binary(syntax, expr, &respelled)?
                }
                None => self.binary(syntax, expr, pattern)?,
            };
            Ok(if *negated { test.negated() } else { test })
        };
        let list = match PatternList::from_call(pattern) {
            _ if *any => PatternList::after_any(pattern)?,
            Some(list) => list,
            None => return test(pattern),
        };
        let tests = list.patterns.into_iter().map(test);
        Ok(Ast::new(list.connective, tests.collect::<Result<_>>()?))
    }

    /// The sign is part of a number, because the minimum of a type has no positive counterpart in
    /// it.
    fn convert_minus(&mut self, operand: &SqlExpr) -> Result<Ast> {
        if let SqlExpr::Value(value) = operand
            && let Some(spelling) = literals::number_spelling(&value.value)
        {
            return Ok(Ast::literal(literals::number(&format!("-{spelling}"))?));
        }
        self.unary(call("negative"), operand)
    }

    fn convert_value(&mut self, expr: &SqlExpr) -> Result<Ast> {
        match expr {
            SqlExpr::Nested(inner) => self.convert(inner),
            SqlExpr::Identifier(name) => Ok(Ast::leaf(Syntax::Name(vec![name.value.clone()]))),
            SqlExpr::CompoundIdentifier(parts) => {
                let parts = parts.iter().map(|part| part.value.clone()).collect();
                Ok(Ast::leaf(Syntax::Name(parts)))
            }
            SqlExpr::CompoundFieldAccess { root, access_chain } => {
                self.convert_access_chain(root, access_chain)
            }
            SqlExpr::Value(value) => Ok(Ast::literal(literals::literal(&value.value)?)),
            SqlExpr::TypedString(sql::TypedString {
                data_type,
                value,
                uses_odbc_syntax: _,
            }) => {
                let to = ddl::parse_type(&data_type.to_string())?;
                let text = literals::literal(&value.value)?;
                let is_word = text
                    .as_text()
                    .is_some_and(|text| text.trim_start().starts_with(char::is_alphabetic));
                if to == DataType::Timestamp || is_word {
                    // Its value depends on the time zone, which binding knows.
                    let mode = CastMode::Cast;
                    return Ok(Ast::new(
                        Syntax::Cast { to, mode },
                        vec![Ast::literal(text)],
                    ));
                }
                Ok(Ast::literal(text.cast_to(&to)?))
            }
            SqlExpr::Interval(interval) => {
                Ok(Ast::leaf(Syntax::Interval(intervals::interval(interval)?)))
            }
            SqlExpr::Cast {
                kind,
                expr,
                data_type,
                format: None,
                array: false,
            } => {
                let to = ddl::parse_type(&data_type.to_string())?;
                let mode = match kind {
                    sql::CastKind::TryCast | sql::CastKind::SafeCast => CastMode::TryCast,
                    _ => CastMode::Cast,
                };
                self.unary(Syntax::Cast { to, mode }, expr)
            }
            SqlExpr::Case {
                operand,
                conditions,
                else_result,
                case_token: _,
                end_token: _,
            } => self.convert_case(operand.as_deref(), conditions, else_result.as_deref()),
            SqlExpr::Tuple(values) => self.convert_struct(values),
            SqlExpr::Struct { values, fields } if fields.is_empty() => self.convert_struct(values),
            SqlExpr::Lambda(sql::LambdaFunction {
                params,
                body,
                syntax: _,
            }) => {
                let names = params.iter().map(|parameter| match parameter {
                    sql::LambdaFunctionParameter {
                        name,
                        data_type: None,
                    } => Ok(name.value.clone()),
                    typed => Err(unsupported(typed)),
                });
                self.unary(Syntax::Lambda(names.collect::<Result<_>>()?), body)
            }
            SqlExpr::JsonAccess { value, path } => {
                let path = string(&json_paths::to_text(path)?);
                self.binary(call(":"), value, &path)
            }
            _ => self.convert_call(expr),
        }
    }

    fn convert_case(
        &mut self,
        operand: Option<&SqlExpr>,
        branches: &[sql::CaseWhen],
        otherwise: Option<&SqlExpr>,
    ) -> Result<Ast> {
        let mut args = Vec::new();
        for branch in branches {
            args.push(match operand {
                Some(operand) => self.compare(Comparison::Eq, operand, &branch.condition)?,
                None => self.convert(&branch.condition)?,
            });
            args.push(self.convert(&branch.result)?);
        }
        let null = SqlExpr::value(sql::Value::Null);
        args.push(self.convert(otherwise.unwrap_or(&null))?);
        Ok(Ast::new(Syntax::Case, args))
    }

    /// `root.field[index]...`
    fn convert_access_chain(&mut self, root: &SqlExpr, chain: &[sql::AccessExpr]) -> Result<Ast> {
        // Each access wraps the root in one more node.
        self.depth += chain.len();
        let root = self.convert(root);
        self.depth -= chain.len();

        let mut ast = root?;
        for access in chain {
            match access {
                sql::AccessExpr::Dot(SqlExpr::Identifier(name)) => match &mut ast.syntax {
                    Syntax::Name(parts) => parts.push(name.value.clone()),
                    _ => ast = Ast::new(Syntax::Field(name.value.clone()), vec![ast]),
                },
                sql::AccessExpr::Subscript(sql::Subscript::Index { index }) => {
                    ast = Ast::new(call(SUBSCRIPT), vec![ast, self.convert(index)?]);
                }
                _ => return Err(unsupported(access)),
            }
        }
        Ok(ast)
    }

    /// A `named_struct` of values, each of which may have `AS name`.
    fn convert_struct<'a>(&mut self, values: impl IntoIterator<Item = &'a SqlExpr>) -> Result<Ast> {
        let mut args = Vec::new();
        for (value, number) in values.into_iter().zip(1..) {
            let (value, alias) = match value {
                SqlExpr::Named { expr, name } => (self.convert(expr)?, Some(name.value.as_str())),
                unnamed => (self.convert(unnamed)?, None),
            };
            let name = alias.or_else(|| field_name(&value));
            let name = name.map_or(format!("col{number}"), str::to_owned);
            args.extend([Ast::literal(BoundExpr::string(&name)), value]);
        }
        Ok(Ast::new(call("named_struct"), args))
    }

    fn convert_function(&mut self, name: &str, args: Vec<&SqlExpr>) -> Result<Ast> {
        match args.as_slice() {
            [_, ..] if name == "struct" => self.convert_struct(args),
            [SqlExpr::Identifier(unit), first, second]
                if FUNCTIONS_WITH_UNIT.contains(&name) && unit.quote_style.is_none() =>
            {
                self.node(call(name), [&string(&unit.value), *first, *second])
            }
            _ => self.node(call(name), args),
        }
    }

    /// A function call, or one of the functions for which SQL has a syntax of their own.
    fn convert_call(&mut self, expr: &SqlExpr) -> Result<Ast> {
        let no_unit = sql::CeilFloorKind::DateTimeField(sql::DateTimeField::NoDateTime);
        match expr {
            SqlExpr::Function(function) if is_plain_call(function) => {
                let args = positional_args(function).ok_or_else(|| unsupported(expr))?;
                self.convert_function(&function.name.to_string().to_ascii_lowercase(), args)
            }
            // Spark lacks this field, but tables may store it.
            SqlExpr::Extract {
                field: sql::DateTimeField::DayOfYear,
                expr,
                syntax: _,
            } => self.unary(call("dayofyear"), expr),
            SqlExpr::Extract {
                field,
                expr,
                syntax: _,
            } => {
                let field = match field {
                    sql::DateTimeField::Custom(name) => name.value.to_ascii_lowercase(),
                    known => known.to_string().to_ascii_lowercase(),
                };
                self.binary(call("date_part"), &string(&field), expr)
            }
            SqlExpr::Overlay {
                expr,
                overlay_what,
                overlay_from,
                overlay_for,
            } => {
                let required = [&**expr, overlay_what, overlay_from];
                self.node(
                    call("overlay"),
                    required.into_iter().chain(overlay_for.as_deref()),
                )
            }
            SqlExpr::Ceil { expr, field } if *field == no_unit => self.unary(call("ceil"), expr),
            SqlExpr::Floor { expr, field } if *field == no_unit => self.unary(call("floor"), expr),
            SqlExpr::Position { expr, r#in } => self.binary(call("locate"), expr, r#in),
            SqlExpr::Substring {
                expr,
                substring_from: Some(start),
                substring_for,
                special: _,
                shorthand: _,
            } => match substring_for {
                Some(length) => self.node(call("substring"), [&**expr, start, length]),
                None => self.binary(call("substring"), expr, start),
            },
            SqlExpr::Trim {
                trim_where,
                trim_what,
                expr,
                trim_characters: None,
            } => {
                let syntax = match trim_where {
                    Some(sql::TrimWhereField::Leading) => call("ltrim"),
                    Some(sql::TrimWhereField::Trailing) => call("rtrim"),
                    _ => call("trim"),
                };
                match trim_what {
                    Some(characters) => self.binary(syntax, characters, expr),
                    None => self.unary(syntax, expr),
                }
            }
            _ => Err(unsupported(expr)),
        }
    }
}

fn string(text: &str) -> SqlExpr {
    SqlExpr::value(sql::Value::SingleQuotedString(text.into()))
}

/// The patterns of `LIKE ANY (..)`, `LIKE SOME (..)` or `LIKE ALL (..)`.
struct PatternList<'a> {
    /// AND or OR.
    connective: Syntax,
    patterns: Vec<&'a SqlExpr>,
}

impl<'a> PatternList<'a> {
    fn after_any(list: &'a SqlExpr) -> Result<Self> {
        let patterns = match list {
            SqlExpr::Tuple(patterns) => patterns.iter().collect(),
            SqlExpr::Nested(pattern) => vec![&**pattern],
            other => return Err(unsupported(other)),
        };
        Ok(Self {
            connective: Syntax::Or,
            patterns,
        })
    }

    /// sqlparser takes the other two words for functions.
    fn from_call(pattern: &'a SqlExpr) -> Option<Self> {
        let SqlExpr::Function(function) = pattern else {
            return None;
        };
        let connective = match function.name.to_string().to_ascii_lowercase().as_str() {
            "all" => Syntax::And,
            "some" => Syntax::Or,
            _ => return None,
        };
        let patterns = positional_args(function)?;
        (is_plain_call(function) && !patterns.is_empty()).then_some(Self {
            connective,
            patterns,
        })
    }
}

fn call(name: &str) -> Syntax {
    Syntax::Call(name.to_ascii_lowercase())
}

/// The name that an argument of `struct` gives its field: that of a column, a field or a map's key.
fn field_name(value: &Ast) -> Option<&str> {
    match (&value.syntax, value.args.last().map(|arg| &arg.syntax)) {
        // `$1` stands for any operand in an expression that is lifted out of a query.
        (Syntax::Name(parts), _) if parts.first()?.starts_with('$') => None,
        (Syntax::Name(parts), _) => parts.last().map(String::as_str),
        (Syntax::Field(name), _) => Some(name),
        (Syntax::Call(name), Some(Syntax::Literal(key))) if name == SUBSCRIPT => key.as_text(),
        _ => None,
    }
}

/// Whether `expr` is the negative form of an operator, such as NOT IN. It becomes a NOT over the
/// positive form.
fn is_negated(expr: &SqlExpr) -> bool {
    match expr {
        SqlExpr::IsNotNull(_)
        | SqlExpr::IsNotUnknown(_)
        | SqlExpr::IsNotTrue(_)
        | SqlExpr::IsNotFalse(_)
        | SqlExpr::IsDistinctFrom(..) => true,
        SqlExpr::InList { negated, .. }
        | SqlExpr::Between { negated, .. }
        | SqlExpr::RLike { negated, .. } => *negated,
        _ => false,
    }
}

/// Whether a call has no clause besides its arguments. Every field is named, so that a new one
/// cannot pass unseen.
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
    let has_modifier = match args {
        sql::FunctionArguments::List(sql::FunctionArgumentList {
            duplicate_treatment,
            args: _,
            clauses,
        }) => duplicate_treatment.is_some() || !clauses.is_empty(),
        _ => false,
    };
    !has_modifier
        && *parameters == sql::FunctionArguments::None
        && filter.is_none()
        && null_treatment.is_none()
        && over.is_none()
        && within_group.is_empty()
}

/// `None` if an argument is named, a wildcard or a subquery.
fn positional_args(function: &sql::Function) -> Option<Vec<&SqlExpr>> {
    let args = match &function.args {
        sql::FunctionArguments::None => return Some(Vec::new()),
        sql::FunctionArguments::List(list) => &list.args,
        _ => return None,
    };
    args.iter()
        .map(|arg| match arg {
            sql::FunctionArg::Unnamed(sql::FunctionArgExpr::Expr(arg)) => Some(arg),
            _ => None,
        })
        .collect()
}

/// The terms of a chain of one operator, left to right, however it is bracketed. A chain can be too
/// deep to recurse on.
fn chain_terms<'a>(chain: &'a SqlExpr, operator: &BinaryOperator) -> Vec<&'a SqlExpr> {
    let mut pending = vec![chain];
    let mut terms = Vec::new();
    while let Some(next) = pending.pop() {
        match next {
            SqlExpr::BinaryOp { left, op, right } if op == operator => {
                pending.push(right);
                pending.push(left);
            }
            SqlExpr::Nested(inner) => pending.push(inner),
            term => terms.push(term),
        }
    }
    terms
}

fn binary_syntax(operator: &BinaryOperator) -> Result<Syntax> {
    Ok(match operator {
        BinaryOperator::Eq => Syntax::Compare(Comparison::Eq),
        BinaryOperator::NotEq => Syntax::Compare(Comparison::NotEq),
        BinaryOperator::Lt => Syntax::Compare(Comparison::Lt),
        BinaryOperator::LtEq => Syntax::Compare(Comparison::LtEq),
        BinaryOperator::Gt => Syntax::Compare(Comparison::Gt),
        BinaryOperator::GtEq => Syntax::Compare(Comparison::GtEq),
        BinaryOperator::Spaceship => Syntax::Compare(Comparison::NullSafeEq),
        BinaryOperator::Plus => Syntax::Arithmetic(Arithmetic::Add),
        BinaryOperator::Minus => Syntax::Arithmetic(Arithmetic::Subtract),
        BinaryOperator::Multiply => Syntax::Arithmetic(Arithmetic::Multiply),
        BinaryOperator::Divide => Syntax::Arithmetic(Arithmetic::Divide),
        BinaryOperator::Modulo => Syntax::Arithmetic(Arithmetic::Remainder),
        BinaryOperator::MyIntegerDivide => call("div"),
        BinaryOperator::BitwiseAnd => call("&"),
        BinaryOperator::BitwiseOr => call("|"),
        BinaryOperator::BitwiseXor => call("^"),
        BinaryOperator::PGBitwiseShiftLeft => call("shiftleft"),
        BinaryOperator::PGBitwiseShiftRight => call("shiftright"),
        BinaryOperator::Custom(symbol) if symbol == UNSIGNED_SHIFT => call("shiftrightunsigned"),
        BinaryOperator::StringConcat => call("concat"),
        other => return Err(unsupported(other)),
    })
}
