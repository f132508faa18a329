//! Binding: resolves the names in a syntax tree against a schema, and gives every node a type.

mod char_padding;
mod computed_constants;
mod intervals;
mod lambdas;
mod times;

use self::char_padding::{CharColumn, trimmed};
use self::computed_constants::widen_computed_integer;
use self::lambdas::is_lambda;
use super::bound::{BoundExpr, Op};
use super::compare::Comparison;
use super::functions::nested;
use super::parse::{Ast, SUBSCRIPT, Syntax, parse};
use super::{coerce, functions, recurse};
use crate::error::{Context, Error, Result, bail, err};
use crate::protocol::schema::{self, ColumnPath, DataType, Field, StringLengths};
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::time_zone::TimeZone;

pub use self::char_padding::padded;
#[cfg(feature = "datafusion")]
pub use super::coerce::common_type;
pub use super::coerce::comparison;
pub use super::functions::nested::bind_struct_field as field;

/// These give one result under every collation.
const COLLATION_FREE_FUNCTIONS: &[&str] = &[
    "array",
    "array_join",
    "array_size",
    "cardinality",
    "coalesce",
    "concat",
    "concat_ws",
    "flatten",
    "get",
    "if",
    "iff",
    "ifnull",
    "isnotnull",
    "isnull",
    "left",
    "length",
    "map_entries",
    "map_keys",
    "map_values",
    "named_struct",
    "nvl",
    "right",
    "size",
    "slice",
    "struct",
    "substr",
    "substring",
    "to_json",
];

/// How an expression sees the values of `char(n)` columns.
#[derive(Clone, Copy, PartialEq)]
pub enum CharValues {
    Padded,
    /// As Spark's constraints and generated columns see new rows. Comparisons still pad.
    AsGiven,
}

/// A table or a merge's source, as an expression sees it.
#[derive(Clone)]
pub struct Relation<'a> {
    /// The names that may qualify its columns.
    pub aliases: Vec<&'a str>,
    /// Those of `aliases` that the user did not choose, and that yield to a struct column's name.
    pub weak_aliases: Vec<&'a str>,
    pub fields: &'a [Field],
    /// Where its columns start in the rows that the expression is evaluated on.
    pub offset: usize,
    pub char_values: CharValues,
}

impl Relation<'_> {
    fn has_alias(&self, name: &str) -> bool {
        self.aliases
            .iter()
            .any(|alias| schema::same_name(alias, name))
    }

    fn has_column(&self, name: &str) -> bool {
        schema::position(self.fields, name).is_some()
    }

    fn has_weak_alias(&self, name: &str) -> bool {
        self.weak_aliases
            .iter()
            .any(|alias| schema::same_name(alias, name))
    }

    /// Whether a generation expression may read `column`. They are searched as text.
    fn may_generate_from(&self, column: &Field) -> bool {
        let name = column.name.to_lowercase().replace('`', "``");
        self.fields
            .iter()
            .filter_map(|field| field.metadata_str(schema::GENERATION_EXPRESSION))
            .any(|sql| sql.to_lowercase().contains(&name))
    }

    /// A column's name, then the names of any fields or map keys nested in it.
    fn bind_column(&self, parts: &[String], zone: TimeZone) -> Result<BoundExpr> {
        let position = schema::resolve(self.fields, &parts[..1])?[0];
        let column = &self.fields[position];
        if column.has_interval() {
            return Err(column.interval_error());
        }
        let path = vec![self.offset + position];
        let mut value = BoundExpr::column(path, column.data_type.clone(), zone);
        for name in &parts[1..] {
            if matches!(value.data_type, DataType::Map { .. }) && column.has_collation() {
                return Err(collation_error(column));
            }
            value = nested::bind_member(value, name)?;
        }
        Ok(value)
    }
}

/// A column or nested field that an expression reads.
struct ScopedColumn<'a> {
    relation: &'a Relation<'a>,
    /// Among the relation's own fields.
    path: ColumnPath,
}

impl ScopedColumn<'_> {
    fn field(&self) -> &Field {
        schema::field_at(self.relation.fields, &self.path)
    }

    fn char_width(&self) -> Option<usize> {
        StringLengths::char_width(self.relation.fields, &self.path)
    }
}

/// What an expression is bound against.
pub struct Scope<'a> {
    /// The relations whose columns it may name.
    pub relations: Vec<Relation<'a>>,
    pub time_zone: TimeZone,
}

impl<'a> Scope<'a> {
    /// The scope of columns that have no qualifier.
    pub fn from_fields(fields: &'a [Field], time_zone: TimeZone) -> Self {
        let relation = Relation {
            aliases: Vec::new(),
            weak_aliases: Vec::new(),
            fields,
            offset: 0,
            char_values: CharValues::Padded,
        };
        Self {
            relations: vec![relation],
            time_zone,
        }
    }

    /// The scope of one table that has no alias.
    pub fn of_table(config: &'a TableConfiguration) -> Self {
        Self::from_fields(&config.fields, config.time_zone)
    }

    /// The scope of an expression that names no column.
    pub fn of_constants(time_zone: TimeZone) -> Self {
        Self::from_fields(&[], time_zone)
    }

    /// The scope of a table's rules for the rows that are written to it. Its expressions are not
    /// for pruning.
    pub fn for_new_rows(config: &'a TableConfiguration) -> Self {
        let mut scope = Self::of_table(config);
        scope.relations[0].char_values = CharValues::AsGiven;
        scope
    }

    /// Parses and binds an expression of any type.
    pub fn bind_value(&self, sql: &str) -> Result<BoundExpr> {
        let ast = parse(sql)?;
        self.bind(&ast).context(|| format!("in \"{sql:.200}\""))
    }

    /// Parses and binds an expression that must be boolean.
    pub fn bind_predicate(&self, sql: &str) -> Result<BoundExpr> {
        coerce::condition(self.bind_value(sql)?).context(|| format!("in \"{sql:.200}\""))
    }

    /// Whether `alias` names the first relation, which is the table being changed.
    pub fn is_target(&self, alias: &str) -> bool {
        self.relations
            .first()
            .is_some_and(|target| target.has_alias(alias))
    }

    pub fn bind(&self, ast: &Ast) -> Result<BoundExpr> {
        recurse(|| {
            if let Some(bound) = self.bind_time_operator(ast)? {
                return Ok(bound);
            }
            if let Some(call) = self.bind_call_by_syntax(ast)? {
                return Ok(call.in_zone(self.time_zone));
            }
            let args = widen_computed_integer(ast, self.bind_all(&ast.args)?)?;
            self.check_collations(&ast.syntax, &args)?;
            if let Some(test) = self.bind_char_test(ast, &args)? {
                return Ok(test);
            }
            let node = self.bind_node(&ast.syntax, args)?.in_zone(self.time_zone);
            if let Some(column) = node.as_column().and_then(|path| self.column_at(path))
                && column.relation.char_values == CharValues::Padded
                && let Some(width) = column.char_width()
            {
                return padded(node, width);
            }
            Ok(node)
        })
    }

    fn bind_all(&self, asts: &[Ast]) -> Result<Vec<BoundExpr>> {
        asts.iter().map(|ast| self.bind(ast)).collect()
    }

    /// `ast`, if it is a call that needs more of its arguments than their values.
    fn bind_call_by_syntax(&self, ast: &Ast) -> Result<Option<BoundExpr>> {
        let Syntax::Call(name) = &ast.syntax else {
            return Ok(None);
        };
        let last = ast.args.last().map(|arg| &arg.syntax);
        let call = match (name.as_str(), last) {
            _ if ast.args.iter().any(is_lambda) => self.bind_higher_order(name, ast)?,
            ("sequence", Some(Syntax::Interval(step))) if ast.args.len() == 3 => {
                nested::bind_time_sequence(self.bind_all(&ast.args[..2])?, Some(*step))?
            }
            ("arrays_zip", _) => {
                let names = ast.args.iter().enumerate().map(|(index, arg)| {
                    last_name(arg).map_or_else(|| index.to_string(), String::clone)
                });
                nested::bind_zip(self.bind_all(&ast.args)?, names.collect())?
            }
            _ => return Ok(None),
        };
        Ok(Some(call))
    }

    /// The column at this path in the rows.
    fn column_at(&self, path: &[usize]) -> Option<ScopedColumn<'_>> {
        let (&position, nested_path) = path.split_first()?;
        self.relations.iter().find_map(|relation| {
            let own_position = position.checked_sub(relation.offset)?;
            relation.fields.get(own_position)?;
            let path = [&[own_position], nested_path].concat();
            Some(ScopedColumn { relation, path })
        })
    }

    /// Fails if a node would treat the strings of a collated column as bytes.
    fn check_collations(&self, syntax: &Syntax, args: &[BoundExpr]) -> Result<()> {
        if !depends_on_collation(syntax, args) {
            return Ok(());
        }
        let has_strings = |arg: &&BoundExpr| arg.data_type.any(&|inner| *inner == DataType::String);
        for path in args.iter().filter(has_strings).flat_map(BoundExpr::paths) {
            if let Some(column) = self.column_at(path)
                && column.field().has_collation()
            {
                return Err(collation_error(column.field()));
            }
        }
        Ok(())
    }

    /// The top-level `char(n)` column that `ast` names, if it does. Spark pads for no other
    /// operand.
    fn char_column(&self, ast: &Ast) -> Option<CharColumn> {
        let Syntax::Name(parts) = &ast.syntax else {
            return None;
        };
        let stored = self.bind_name(parts).ok()?;
        let column = self.column_at(stored.as_column()?)?;
        if column.path.len() > 1 {
            return None;
        }
        Some(CharColumn {
            width: column.char_width()?,
            allows_pruning: !column.relation.may_generate_from(column.field()),
            stored,
        })
    }

    /// `ast`, if it is a test of a `char(n)` column that needs more than the padded value.
    fn bind_char_test(&self, ast: &Ast, args: &[BoundExpr]) -> Result<Option<BoundExpr>> {
        match (&ast.syntax, ast.args.as_slice()) {
            (Syntax::IsNull, [value]) => Ok(self
                .char_column(value)
                .map(|column| BoundExpr::predicate(Op::IsNull, vec![column.stored]))),
            (Syntax::In, [value, list @ ..]) => {
                let Some(column) = self.char_column(value) else {
                    return Ok(None);
                };
                if let Some(test) = column.in_constants(&args[1..])? {
                    return Ok(Some(test));
                }
                let mut equalities = Vec::with_capacity(list.len());
                for (item, bound) in list.iter().zip(&args[1..]) {
                    equalities.push(self.compare_char(Comparison::Eq, &column, item, bound)?);
                }
                Ok(Some(BoundExpr::any(equalities)))
            }
            (&Syntax::Compare(op), [left, right]) => {
                if let Some(column) = self.char_column(left) {
                    self.compare_char(op, &column, right, &args[1]).map(Some)
                } else if let Some(column) = self.char_column(right) {
                    self.compare_char(op.flipped(), &column, left, &args[0])
                        .map(Some)
                } else {
                    Ok(None)
                }
            }
            _ => Ok(None),
        }
    }

    /// `column <op> other`, where `bound` is `other` after binding.
    fn compare_char(
        &self,
        op: Comparison,
        column: &CharColumn,
        other: &Ast,
        bound: &BoundExpr,
    ) -> Result<BoundExpr> {
        if let Some(test) = column.compare_constant(op, bound)? {
            return Ok(test);
        }
        let mut width = column.width;
        let right = if let Some(other) = self.char_column(other) {
            width = width.max(other.width);
            padded(other.stored, width)?
        } else if bound.data_type == DataType::String && self.reads_only_source(bound) {
            // A merge's source has no declared lengths, and its keys must match all the same.
            padded(trimmed(bound.clone())?, width)?
        } else {
            bound.clone()
        };
        comparison(op, padded(column.stored.clone(), width)?, right)
    }

    fn reads_only_source(&self, value: &BoundExpr) -> bool {
        let source = self.relations.get(1);
        source.is_some_and(|source| value.reads_only(&|column| column >= source.offset))
    }

    /// One node, whose arguments are bound already. The parser has given it the right number of
    /// them.
    fn bind_node(&self, syntax: &Syntax, mut args: Vec<BoundExpr>) -> Result<BoundExpr> {
        match syntax {
            Syntax::Literal(value) => Ok(value.clone()),
            Syntax::Name(parts) => self.bind_name(parts),
            Syntax::Field(name) => nested::bind_member(args.remove(0), name),
            Syntax::Cast { to, mode } => nested::bind_cast(args.remove(0), to, *mode),
            Syntax::Compare(op) => comparison(*op, args.remove(0), args.remove(0)),
            Syntax::Arithmetic(_) | Syntax::Interval(_) => {
                bail!(Internal, "{syntax:?} is bound with its operands")
            }
            &Syntax::Like { ignore_case } => {
                let texts = coerce::cast_all(args, &DataType::String)?;
                Ok(BoundExpr::predicate(Op::Like { ignore_case }, texts))
            }
            Syntax::Lambda(_) => bail!(InvalidInput, "a lambda can only be a function's argument"),
            Syntax::In => coerce::in_list(args.remove(0), args),
            Syntax::IsNull => Ok(BoundExpr::predicate(Op::IsNull, args)),
            Syntax::Not => Ok(BoundExpr::predicate(Op::Not, conditions(args)?)),
            Syntax::And => Ok(BoundExpr::all(conditions(args)?)),
            Syntax::Or => coerce::disjunction(conditions(args)?),
            Syntax::Case => functions::bind_case(args),
            Syntax::Call(name) if args.is_empty() => functions::bind_nullary(name, self.time_zone),
            Syntax::Call(name) => functions::bind_call(name, args),
        }
    }

    /// A dotted name. Its first part is a relation's alias or a column.
    fn bind_name(&self, parts: &[String]) -> Result<BoundExpr> {
        let first = &parts[0];
        let with_column: Vec<_> = self
            .relations
            .iter()
            .filter(|relation| relation.has_column(first))
            .collect();

        let names_a_field =
            |relation: &&Relation<'_>| relation.bind_column(parts, self.time_zone).is_ok();

        // Where a column has an alias's name, the alias wins only if its relation has the second
        // part.
        if let Some(second) = parts.get(1)
            && let Some(aliased) = self
                .relations
                .iter()
                .find(|relation| relation.has_alias(first))
            && (with_column.is_empty() || aliased.has_column(second))
            && !(aliased.has_weak_alias(first) && with_column.iter().any(names_a_field))
        {
            return aliased.bind_column(&parts[1..], self.time_zone);
        }
        match with_column.as_slice() {
            [] => Err(self.unknown_column(parts)),
            [relation] => relation.bind_column(parts, self.time_zone),
            [a, b, ..] => {
                let a = a.aliases.first().copied().unwrap_or_default();
                let b = b.aliases.first().copied().unwrap_or_default();
                bail!(
                    InvalidInput,
                    "`{first}` is ambiguous; write {a}.{first} or {b}.{first}"
                )
            }
        }
    }

    fn unknown_column(&self, parts: &[String]) -> Error {
        let all_fields: Vec<_> = self
            .relations
            .iter()
            .flat_map(|relation| relation.fields)
            .cloned()
            .collect();
        let error = schema::unknown_column(&all_fields, &parts[0]);
        let dotted_name = parts.join(".");
        if schema::position(&all_fields, &dotted_name).is_some() {
            error.context(format!("write `{dotted_name}` in backticks"))
        } else {
            error
        }
    }
}

/// The name of the column or field that `ast` is.
fn last_name(ast: &Ast) -> Option<&String> {
    match &ast.syntax {
        Syntax::Name(parts) => parts.last(),
        Syntax::Field(name) => Some(name),
        _ => None,
    }
}

fn collation_error(column: &Field) -> Error {
    err!(
        Unsupported,
        "`{}` has a collation, and comparing or searching by one is not supported",
        column.name
    )
}

fn depends_on_collation(syntax: &Syntax, args: &[BoundExpr]) -> bool {
    match (syntax, args) {
        (Syntax::Compare(_) | Syntax::In | Syntax::Like { .. }, _) => true,
        (Syntax::Call(name), [container, _]) if name == SUBSCRIPT || name == "element_at" => {
            !matches!(container.data_type, DataType::Array { .. })
        }
        (Syntax::Field(_), [parent]) => matches!(parent.data_type, DataType::Map { .. }),
        (Syntax::Call(name), _) => !COLLATION_FREE_FUNCTIONS.contains(&name.as_str()),
        _ => false,
    }
}

fn conditions(args: Vec<BoundExpr>) -> Result<Vec<BoundExpr>> {
    args.into_iter().map(coerce::condition).collect()
}
