//! The names by which a clause knows columns, and their resolution.

use datafusion::logical_expr::LogicalPlan;
use sqlparser::ast::{Ident, NamedWindowDefinition, ObjectName, TableAlias, TableAliasColumnDef};

use super::attribute_id::AttributeId;
use super::{BlockId, Planner, refuse, unsupported};
use crate::error::{Error, Result, bail};
use crate::expr::parse::Ast;
use crate::protocol::schema::{self, DataType, Field, same_name};

/// A plan, and the names of its columns.
pub struct NamedPlan {
    pub plan: LogicalPlan,
    pub columns: Vec<ColumnBinding>,
}

#[derive(Clone)]
pub struct ColumnBinding {
    /// The parts of its table's name, or its alias. Any last ones of them may qualify it.
    pub qualifier: Vec<String>,
    pub name: String,
    pub attribute: AttributeId,
    pub visibility: Visibility,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Visibility {
    Listed,
    /// Only after its qualifier, as one side's key of a join with USING.
    Qualified,
    /// By its name, where no listed column has that, and never in `*`.
    Hidden,
}

/// An item of a SELECT list.
#[derive(Clone)]
pub struct NamedValue {
    pub name: String,
    pub value: Ast,
}

/// What an expression may name and contain, where it stands.
#[derive(Clone, Copy)]
pub struct ClauseScope<'a> {
    /// For messages.
    pub clause: &'static str,
    pub columns: &'a [ColumnBinding],
    /// That of the query around a subquery.
    pub outer: Option<&'a ClauseScope<'a>>,
    /// The items of the SELECT list.
    pub aliases: &'a [NamedValue],
    pub precedence: Precedence<'a>,
    /// The SELECT whose groups an aggregate would be of. `None` where there may be none.
    pub aggregates: Option<BlockId>,
    /// The WINDOW clause. `None` where there may be no window function.
    pub windows: Option<&'a [NamedWindowDefinition]>,
    /// The rows that each aggregate is limited to, in a PIVOT.
    pub aggregate_filter: Option<&'a Ast>,
}

/// Which is meant by a name that both a column and an item of the SELECT list have.
#[derive(Clone, Copy)]
pub enum Precedence<'a> {
    Column,
    Alias,
    /// The column if it is one of these keys.
    GroupingKey(&'a [Ast]),
}

impl ColumnBinding {
    pub fn new(name: impl Into<String>, attribute: AttributeId) -> Self {
        Self {
            qualifier: Vec::new(),
            name: name.into(),
            attribute,
            visibility: Visibility::Listed,
        }
    }

    pub fn is_listed(&self) -> bool {
        self.visibility == Visibility::Listed
    }

    pub fn has_qualifier(&self, parts: &[String]) -> bool {
        parts.len() <= self.qualifier.len()
            && std::iter::zip(parts.iter().rev(), self.qualifier.iter().rev())
                .all(|(a, b)| same_name(a, b))
    }
}

impl<'a> ClauseScope<'a> {
    /// A scope with no aggregates and no windows.
    pub fn new(
        clause: &'static str,
        columns: &'a [ColumnBinding],
        outer: Option<&'a ClauseScope<'a>>,
    ) -> Self {
        Self {
            clause,
            columns,
            outer,
            aliases: &[],
            precedence: Precedence::Column,
            aggregates: None,
            windows: None,
            aggregate_filter: None,
        }
    }
}

/// The one column of this qualifier and name, if there is any.
pub fn find_column<'a>(
    columns: &'a [ColumnBinding],
    qualifier: &[String],
    name: &str,
) -> Result<Option<&'a ColumnBinding>> {
    let mut matches: Vec<_> = columns
        .iter()
        .filter(|column| same_name(&column.name, name) && column.has_qualifier(qualifier))
        .filter(|column| column.visibility != Visibility::Qualified || !qualifier.is_empty())
        .collect();
    if matches.iter().any(|it| it.visibility != Visibility::Hidden) {
        matches.retain(|column| column.visibility != Visibility::Hidden);
    }
    if matches.len() > 1 {
        bail!(
            InvalidInput,
            "`{name}` is ambiguous; qualify it by its table, or give the columns aliases"
        );
    }
    Ok(matches.pop())
}

/// The column that must have this bare name.
pub fn require_column<'a>(columns: &'a [ColumnBinding], name: &str) -> Result<&'a ColumnBinding> {
    find_column(columns, &[], name)?.ok_or_else(|| unknown_column(columns, name))
}

fn unknown_column(columns: &[ColumnBinding], name: &str) -> Error {
    let listed = columns.iter().filter(|column| column.is_listed());
    let fields: Vec<_> = listed
        .map(|column| Field::new(&column.name, DataType::Void))
        .collect();
    schema::unknown_column(&fields, name)
}

pub fn name_parts(name: &ObjectName) -> Result<Vec<String>> {
    let mut parts = Vec::new();
    for part in &name.0 {
        match part.as_ident() {
            Some(identifier) => parts.push(identifier.value.clone()),
            None => return unsupported(name),
        }
    }
    Ok(parts)
}

/// An alias's own names for the columns.
pub fn alias_columns(alias: &TableAlias) -> Result<Vec<String>> {
    let TableAlias {
        explicit: _,
        name: _,
        columns,
        at,
    } = alias;
    refuse([("AT in an alias", at.is_some())])?;
    let mut names = Vec::new();
    for TableAliasColumnDef { name, data_type } in columns {
        refuse([("a type in an alias", data_type.is_some())])?;
        names.push(name.value.clone());
    }
    Ok(names)
}

/// Gives the listed columns these names, unless there are none.
pub fn rename_columns(columns: &mut [ColumnBinding], names: &[String]) -> Result<()> {
    let listed: Vec<_> = columns.iter_mut().filter(|it| it.is_listed()).collect();
    if !names.is_empty() && names.len() != listed.len() {
        bail!(
            InvalidInput,
            "{} names are given to {} columns",
            names.len(),
            listed.len()
        );
    }
    for (column, name) in listed.into_iter().zip(names) {
        column.name.clone_from(name);
    }
    Ok(())
}

pub fn rename_values(values: &mut [NamedValue], aliases: &[Ident]) -> Result<()> {
    if !aliases.is_empty() && aliases.len() != values.len() {
        bail!(
            InvalidInput,
            "{} names are given to {} columns",
            aliases.len(),
            values.len()
        );
    }
    for (value, alias) in values.iter_mut().zip(aliases) {
        value.name.clone_from(&alias.value);
    }
    Ok(())
}

impl Planner<'_> {
    /// The value that a dotted name stands for.
    pub(super) fn resolve_name(&self, parts: &[String], scope: &ClauseScope<'_>) -> Result<Ast> {
        let mut level = Some(scope);
        while let Some(current) = level {
            if let Some((value, fields)) = self.find_name(parts, current)? {
                return fields
                    .iter()
                    .try_fold(value, |value, name| self.member(value, name));
            }
            level = current.outer;
        }
        let is_qualifier = |it: &ColumnBinding| it.has_qualifier(&parts[..1]);
        let unknown = match parts {
            [_, second, ..] if scope.columns.iter().any(is_qualifier) => second,
            _ => &parts[0],
        };
        Err(unknown_column(scope.columns, unknown))
    }

    /// A column or alias that `parts` start with, and the parts that follow it.
    fn find_name<'p>(
        &self,
        parts: &'p [String],
        scope: &ClauseScope<'_>,
    ) -> Result<Option<(Ast, &'p [String])>> {
        let alias = || Ok(find_alias(scope.aliases, &parts[0])?.map(|value| (value, &parts[1..])));
        for length in (1..=parts.len()).rev() {
            let (name, fields) = parts.split_at(length);
            let qualifier = &name[..length - 1];
            let name = &name[length - 1];
            if length == 1
                && matches!(scope.precedence, Precedence::Alias)
                && let Some(found) = alias()?
            {
                return Ok(Some(found));
            }
            let Some(column) = find_column(scope.columns, qualifier, name)? else {
                continue;
            };
            let value = self.read(column.attribute);
            if length == 1
                && matches!(scope.precedence, Precedence::GroupingKey(keys) if !keys.contains(&value))
                && let Some(found) = alias()?
            {
                return Ok(Some(found));
            }
            return Ok(Some((value, fields)));
        }
        alias()
    }

    /// `parent.name`. A field is spelled as its struct has it, so that equal values look equal.
    pub(super) fn member(&self, parent: Ast, name: &str) -> Result<Ast> {
        if let DataType::Struct(fields) = self.type_of(&parent)? {
            let position = schema::resolve(&fields, &[name])?[0];
            return Ok(parent.field(&fields[position].name));
        }
        Ok(parent.field(name))
    }

    /// Makes `relation` one item of a FROM clause, known by `alias` or else by `name`.
    pub(super) fn name_relation(
        &mut self,
        mut relation: NamedPlan,
        name: &[String],
        alias: Option<&TableAlias>,
    ) -> Result<NamedPlan> {
        relation
            .columns
            .retain(|it| it.visibility != Visibility::Qualified);
        let mut qualifier = name.to_vec();
        if let Some(alias) = alias {
            rename_columns(&mut relation.columns, &alias_columns(alias)?)?;
            qualifier = vec![alias.name.value.clone()];
        }
        let source = self.new_block();
        for column in &mut relation.columns {
            column.qualifier.clone_from(&qualifier);
            self.set_source(column.attribute, source);
        }
        Ok(relation)
    }
}

fn find_alias(aliases: &[NamedValue], name: &str) -> Result<Option<Ast>> {
    let mut matches = aliases.iter().filter(|alias| same_name(&alias.name, name));
    let Some(first) = matches.next() else {
        return Ok(None);
    };
    if matches.any(|other| other.value != first.value) {
        bail!(
            InvalidInput,
            "`{name}` is ambiguous: several selected columns have that name"
        );
    }
    Ok(Some(first.value.clone()))
}
