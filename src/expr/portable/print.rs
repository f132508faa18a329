//! Writes a syntax tree as Spark SQL, and notes whether it had to change more than its layout.

use arrow::array::AsArray;

use super::DefinitionKind;
use crate::error::{Result, bail};
use crate::expr::arithmetic::Arithmetic;
use crate::expr::bind::Scope;
use crate::expr::bound::BoundExpr;
use crate::expr::builder::{binary_literal, string_literal};
use crate::expr::cast::CastMode;
use crate::expr::parse::{Ast, CalendarInterval, IntervalUnit, Syntax};
use crate::expr::recurse;
use crate::protocol::datetime::MICROS_PER_DAY;
use crate::protocol::properties::unit_micros;
use crate::protocol::schema::{self, DataType, Field, backtick};
use crate::protocol::text::format_value;
use crate::protocol::time_zone::TimeZone;

/// Some equivalents repeat an argument, so nesting them doubles the text each time.
const MAX_RESPELLED_BYTES: usize = 1 << 20;

/// The units of a fixed length, longest first.
const TIME_UNITS: [&str; 5] = ["day", "hour", "minute", "second", "microsecond"];

/// The text of one node.
#[derive(Clone)]
pub(super) struct PrintedTerm {
    pub sql: String,
    has_operator: bool,
}

impl PrintedTerm {
    /// A name, a constant or a call.
    pub fn atom(sql: String) -> Self {
        Self {
            sql,
            has_operator: false,
        }
    }

    pub fn operation(sql: String) -> Self {
        Self {
            sql,
            has_operator: true,
        }
    }

    pub fn call(name: &str, args: &[Self]) -> Self {
        Self::atom(format!("{name}({})", list(args)))
    }

    /// `operands` with `operator` between them.
    pub fn infix(operator: &str, operands: &[Self]) -> Self {
        let operands: Vec<_> = operands.iter().map(Self::operand).collect();
        Self::operation(operands.join(&format!(" {operator} ")))
    }

    /// The text, as an operand of any operator.
    pub fn operand(&self) -> String {
        if self.has_operator {
            format!("({})", self.sql)
        } else {
            self.sql.clone()
        }
    }
}

fn list(terms: &[PrintedTerm]) -> String {
    let texts: Vec<_> = terms.iter().map(|term| term.sql.as_str()).collect();
    texts.join(", ")
}

pub(super) fn cast(sql: &str, to: &DataType) -> String {
    // A line break ends any comment in the text.
    let space = if sql.contains("--") { "\n" } else { " " };
    format!("CAST({sql}{space}AS {to})")
}

pub(super) struct SparkPrinter<'a> {
    pub kind: DefinitionKind,
    fields: &'a [Field],
    /// Whether something that Spark rejects has been replaced.
    pub has_respelled: bool,
    /// Something that Spark rejects and that has no equivalent.
    pub obstacle: Option<String>,
}

impl<'a> SparkPrinter<'a> {
    pub fn new(kind: DefinitionKind, fields: &'a [Field]) -> Self {
        Self {
            kind,
            fields,
            has_respelled: false,
            obstacle: None,
        }
    }

    pub fn is_generated(&self) -> bool {
        matches!(self.kind, DefinitionKind::Generated(_))
    }

    pub fn bind(&self, term: &PrintedTerm) -> Result<BoundExpr> {
        Scope::from_fields(self.fields, TimeZone::UTC).bind_value(&term.sql)
    }

    pub fn type_of(&self, term: &PrintedTerm) -> Result<DataType> {
        Ok(self.bind(term)?.data_type)
    }

    /// `term`, with a cast unless it has the type already.
    pub fn cast_term(&self, term: &PrintedTerm, to: &DataType) -> Result<PrintedTerm> {
        if self.type_of(term)? == *to {
            return Ok(term.clone());
        }
        Ok(PrintedTerm::atom(cast(&term.sql, to)))
    }

    pub fn print(&mut self, ast: &Ast) -> Result<PrintedTerm> {
        let term = recurse(|| self.print_node(ast))?;
        if self.has_respelled && term.sql.len() > MAX_RESPELLED_BYTES {
            bail!(InvalidInput, "the expression is too long to respell");
        }
        Ok(term)
    }

    fn print_node(&mut self, ast: &Ast) -> Result<PrintedTerm> {
        if let Syntax::Arithmetic(op) = &ast.syntax
            && let [left, right] = ast.args.as_slice()
        {
            return self.arithmetic(*op, left, right);
        }
        let args = ast.args.iter().map(|arg| self.print(arg));
        let args = args.collect::<Result<Vec<_>>>()?;
        Ok(match (&ast.syntax, args.as_slice()) {
            (Syntax::Literal(value), _) => PrintedTerm::atom(constant(value)?),
            (Syntax::Name(parts), _) => self.name(parts),
            (Syntax::Field(name), [parent]) => {
                PrintedTerm::atom(format!("{}.{}", parent.operand(), backtick(name)))
            }
            (Syntax::Cast { to, mode }, [value]) => {
                let prefix = if *mode == CastMode::TryCast {
                    "TRY_"
                } else {
                    ""
                };
                PrintedTerm::atom(format!("{prefix}{}", cast(&value.sql, to)))
            }
            (Syntax::Compare(comparison), _) => PrintedTerm::infix(comparison.symbol(), &args),
            (Syntax::Like { ignore_case: false }, _) => PrintedTerm::infix("LIKE", &args),
            (Syntax::Like { .. }, _) if self.is_generated() => {
                self.has_respelled = true;
                let lowered = args.chunks(1).map(|arg| PrintedTerm::call("lower", arg));
                PrintedTerm::infix("LIKE", &lowered.collect::<Vec<_>>())
            }
            (Syntax::Like { .. }, _) => PrintedTerm::infix("ILIKE", &args),
            (Syntax::In, [value, items @ ..]) => {
                PrintedTerm::operation(format!("{} IN ({})", value.operand(), list(items)))
            }
            (Syntax::IsNull, [value]) => {
                PrintedTerm::operation(format!("{} IS NULL", value.operand()))
            }
            (Syntax::Not, [value]) => PrintedTerm::operation(format!("NOT {}", value.operand())),
            (Syntax::And, _) => PrintedTerm::infix("AND", &args),
            (Syntax::Or, _) => PrintedTerm::infix("OR", &args),
            (Syntax::Case, [branches @ .., otherwise]) => case(branches, otherwise),
            (Syntax::Call(name), _) => self.function(name, &args)?,
            (Syntax::Interval(_), _) => bail!(
                Unsupported,
                "in a table's definition, an INTERVAL can only be added to or taken from a time"
            ),
            (other, _) => bail!(Internal, "{other:?} cannot be written as SQL"),
        })
    }

    /// In Spark one generated column cannot read another, so it gets the other's expression.
    fn name(&mut self, parts: &[String]) -> PrintedTerm {
        let mut quoted: Vec<_> = parts.iter().map(|part| backtick(part)).collect();
        if let DefinitionKind::Generated(own) = self.kind
            && let Some(column) = schema::position(self.fields, &parts[0])
            && let Some(sql) = self.fields[column].metadata_str(schema::GENERATION_EXPRESSION)
        {
            if column < own && !sql.contains("--") {
                self.has_respelled = true;
                quoted[0] = format!("({sql})");
            } else {
                self.obstacle = Some(format!("the use of the generated column {}", quoted[0]));
            }
        }
        PrintedTerm::atom(quoted.join("."))
    }

    fn arithmetic(&mut self, op: Arithmetic, left: &Ast, right: &Ast) -> Result<PrintedTerm> {
        match (&left.syntax, op, &right.syntax) {
            (Syntax::Interval(interval), Arithmetic::Add, _) => {
                return self.add_interval(right, *interval);
            }
            (_, Arithmetic::Add, Syntax::Interval(interval)) => {
                return self.add_interval(left, *interval);
            }
            (_, Arithmetic::Subtract, Syntax::Interval(interval)) => {
                return self.add_interval(left, interval.negated());
            }
            _ => {}
        }
        let mut operands = [self.print(left)?, self.print(right)?];
        let types = [self.type_of(&operands[0])?, self.type_of(&operands[1])?];
        // Spark's difference of dates is an interval, and it counts days only in an int.
        let function = match (op, types) {
            (Arithmetic::Subtract, [DataType::Date, DataType::Date]) => "datediff",
            (Arithmetic::Subtract, [DataType::Date, DataType::Long]) => "date_sub",
            (Arithmetic::Add, [DataType::Date, DataType::Long]) => "date_add",
            (Arithmetic::Add, [DataType::Long, DataType::Date]) => {
                operands.reverse();
                "date_add"
            }
            _ => return Ok(PrintedTerm::infix(op.symbol(), &operands)),
        };
        self.has_respelled = true;
        self.function(function, &operands)
    }

    /// One of Spark's intervals has months or shorter units, and a generated column may have none.
    fn add_interval(&mut self, time: &Ast, interval: CalendarInterval) -> Result<PrintedTerm> {
        let mut sum = self.print(time)?;
        let is_date = self.type_of(&sum)? == DataType::Date;
        let stays_date = is_date && interval.finest_unit <= IntervalUnit::Day;
        if is_date && !stays_date && interval.micros % MICROS_PER_DAY == 0 {
            // The hours are printed as days, which would keep it a date.
            sum = self.cast_term(&sum, &DataType::Timestamp)?;
        }
        let mut steps = Vec::new();
        if interval.months != 0 {
            steps.push((interval.months, "month"));
        }
        if interval.micros != 0 || steps.is_empty() {
            steps.extend(in_longest_unit(interval.micros));
        }
        self.has_respelled |= self.is_generated() || steps.len() > 1;
        for (count, unit) in steps {
            sum = match unit {
                _ if !self.is_generated() => {
                    PrintedTerm::operation(format!("{} + INTERVAL {count} {unit}", sum.operand()))
                }
                "month" if stays_date => {
                    PrintedTerm::atom(format!("add_months({}, {count})", sum.sql))
                }
                _ if stays_date => PrintedTerm::atom(format!("date_add({}, {count})", sum.sql)),
                _ => PrintedTerm::atom(format!("timestampadd({unit}, {count}, {})", sum.sql)),
            };
        }
        Ok(sum)
    }
}

fn in_longest_unit(micros: i64) -> Option<(i64, &'static str)> {
    TIME_UNITS.into_iter().find_map(|unit| {
        let length = unit_micros(unit)?;
        (micros % length == 0).then_some((micros / length, unit))
    })
}

/// `branches` are conditions and results in turn.
pub(super) fn case(branches: &[PrintedTerm], otherwise: &PrintedTerm) -> PrintedTerm {
    let mut sql = String::from("CASE");
    for [condition, result] in branches.as_chunks::<2>().0 {
        sql.push_str(&format!(" WHEN {} THEN {}", condition.sql, result.sql));
    }
    PrintedTerm::operation(format!("{sql} ELSE {} END", otherwise.sql))
}

fn constant(value: &BoundExpr) -> Result<String> {
    let Some(array) = value.as_literal() else {
        bail!(Internal, "a constant has no value");
    };
    if let Some(bytes) = array.as_binary_opt::<i32>() {
        return Ok(binary_literal(bytes.value(0)));
    }
    let Some(text) = format_value(array, 0)? else {
        return Ok("NULL".into());
    };
    let is_finite = text.ends_with(|c: char| c.is_ascii_digit());
    let digits = text.trim_start_matches(['-', '0']).replace('.', "");
    Ok(match &value.data_type {
        DataType::Boolean | DataType::Integer => text,
        DataType::Byte => text + "Y",
        DataType::Short => text + "S",
        DataType::Long => text + "L",
        DataType::Float if is_finite => text + "F",
        DataType::Double if is_finite => text + "D",
        DataType::Decimal(precision, _) if digits.len() == usize::from(*precision) => text + "BD",
        DataType::String => string_literal(&text),
        DataType::Date => format!("DATE '{text}'"),
        other => cast(&string_literal(&text), other),
    })
}
