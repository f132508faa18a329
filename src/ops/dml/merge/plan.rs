//! A merge's expressions, bound to the table and the source.
//!
//! They are evaluated on rows that hold the target's columns first, then its hidden ones, then the source's.

use std::sync::Arc;

use super::{Action, Clause, Request, When};
use crate::error::{Context, Result, bail};
use crate::expr::bind::{self, Relation, Scope};
use crate::expr::bound::{BoundExpr, Op};
use crate::expr::compare::Comparison;
use crate::expr::conform::CastMode;
use crate::ops::rewrite::assign::Assignments;
use crate::protocol::evolution::ConfigurationEdit;
use crate::protocol::metadata_column::MetadataColumn;
use crate::protocol::schema::{self, ColumnPath, DataType, Field};
use crate::protocol::table_config::TableConfiguration;
use crate::write::rules::RowRules;

/// An equality between the two sides, in the type in which they are compared.
pub struct Key {
    pub target: BoundExpr,
    pub source: BoundExpr,
    pub is_null_safe: bool,
}

pub struct BoundClause {
    pub condition: Option<BoundExpr>,
    /// `None` deletes.
    pub assignments: Option<Assignments>,
}

pub struct Plan {
    pub table: Arc<TableConfiguration>,
    pub rules: Arc<RowRules>,
    /// Where the source's columns start.
    pub source_offset: usize,
    pub on: BoundExpr,
    pub keys: Vec<Key>,
    /// The terms of `on` that test the target alone.
    pub target_terms: Vec<BoundExpr>,
    pub matched: Vec<BoundClause>,
    pub not_matched: Vec<BoundClause>,
    pub by_source: Vec<BoundClause>,
}

impl Plan {
    pub fn bind(
        request: &Request,
        current: &Arc<TableConfiguration>,
        source: &[Field],
    ) -> Result<Self> {
        if let Some(misuse) = request.misuse.or(request
            .clauses
            .is_empty()
            .then_some("a merge needs at least one WHEN clause"))
        {
            bail!(InvalidInput, "{misuse}");
        }
        if request
            .clauses
            .iter()
            .any(|clause| clause.when != When::NotMatched)
        {
            current.check_mutable()?;
        }
        let table = if request.evolves_schema {
            evolve(request, current, source)?
        } else {
            current.clone()
        };
        let (rules, source_offset) = (
            RowRules::new(&table)?,
            table.fields.len() + MetadataColumn::ALL.len(),
        );
        let given: Vec<_> = request.aliases.iter().flatten().collect();
        let relation = |side: usize, standard: [&'static str; 2], fields, offset| {
            let free = standard
                .into_iter()
                .filter(|name| !given.iter().any(|alias| schema::same_name(alias, name)));
            Relation {
                aliases: request.aliases[side]
                    .as_deref()
                    .into_iter()
                    .chain(free)
                    .collect(),
                fields,
                offset,
            }
        };
        let sides = [
            relation(0, ["target", "t"], &table.fields[..], 0),
            relation(1, ["source", "s"], source, source_offset),
        ];
        let scope = |when: When| match when {
            When::Matched => Scope(sides.to_vec()),
            When::NotMatched => Scope(vec![
                Relation {
                    fields: &[],
                    ..sides[0].clone()
                },
                sides[1].clone(),
            ]),
            When::NotMatchedBySource => Scope(sides[..1].to_vec()),
        };
        let on = scope(When::Matched).predicate(request.on.sql())?;
        let bind_group = |when: When| {
            let clauses: Vec<&Clause> = request
                .clauses
                .iter()
                .filter(|clause| clause.when == when)
                .collect();
            if clauses
                .iter()
                .rev()
                .skip(1)
                .any(|clause| clause.condition.is_none())
            {
                bail!(
                    InvalidInput,
                    "of several clauses for the same rows, only the last may go without a condition"
                );
            }
            let bind = |clause: &&Clause| {
                let assignments = match &clause.action {
                    Action::Delete => None,
                    Action::All => Some(assign_all(&rules, source, source_offset, when)?),
                    Action::Set(pairs) => Some(Assignments::bind(&rules, &scope(when), pairs)?),
                };
                Ok(BoundClause {
                    condition: clause
                        .condition
                        .as_ref()
                        .map(|it| scope(when).predicate(it.sql()))
                        .transpose()?,
                    assignments,
                })
            };
            clauses.iter().map(bind).collect::<Result<Vec<_>>>()
        };
        let plan = Self {
            keys: on
                .conjuncts()
                .into_iter()
                .filter_map(|term| key_of(term, source_offset))
                .collect(),
            target_terms: on
                .conjuncts()
                .into_iter()
                .filter(|term| term.reads_only(&|at| at < source_offset))
                .cloned()
                .collect(),
            matched: bind_group(When::Matched)?,
            not_matched: bind_group(When::NotMatched)?,
            by_source: bind_group(When::NotMatchedBySource)?,
            on,
            source_offset,
            rules: rules.clone(),
            table: table.clone(),
        };
        plan.check_unused_columns(request, source).map(|()| plan)
    }

    /// A source may carry columns of its own, but one that goes unused beside a column left unset is likely a typo.
    fn check_unused_columns(&self, request: &Request, source: &[Field]) -> Result<()> {
        let fields = &self.table.fields;
        let is_unset = |(at, field): (usize, &Field)| {
            schema::position(source, &field.name).is_none()
                && !self.rules.is_generated(at)
                && !field.is_identity()
        };
        let has_star = request
            .clauses
            .iter()
            .any(|clause| matches!(clause.action, Action::All));
        let is_strict = request.is_upsert || (has_star && fields.iter().enumerate().any(is_unset));
        if !is_strict {
            return Ok(());
        }
        let used = [
            self.on.columns(),
            inputs(&self.matched),
            inputs(&self.not_matched),
        ]
        .concat();
        let is_stray = |(at, field): &(usize, &Field)| {
            !used.contains(&(self.source_offset + at))
                && schema::position(fields, &field.name).is_none()
        };
        match source.iter().enumerate().find(is_stray) {
            Some((_, field)) => Err(schema::unknown_column(fields, &field.name))
                .context(|| "the source does not fit the table's schema unless it is merged"),
            None => Ok(()),
        }
    }

    /// Whether several source rows may match one target row: deleting it twice is no ambiguity.
    pub fn allows_duplicates(&self) -> bool {
        matches!(
            self.matched[..],
            [BoundClause {
                condition: None,
                assignments: None
            }]
        )
    }

    pub fn records_changes(&self) -> bool {
        self.table.has_change_feed() && !(self.matched.is_empty() && self.by_source.is_empty())
    }

    pub fn target_columns(&self, mut columns: Vec<usize>) -> Vec<usize> {
        columns.retain(|column| *column < self.source_offset);
        columns.sort_unstable();
        columns.dedup();
        columns
    }

    /// The target's columns that these clauses need, to decide and to build their rows.
    pub fn needs(&self, clauses: &[BoundClause]) -> Vec<usize> {
        let carried = clauses
            .iter()
            .filter_map(|clause| clause.assignments.as_ref())
            .flat_map(Assignments::carried);
        let recorded =
            (0..self.table.fields.len()).filter(|_| self.records_changes() && !clauses.is_empty());
        self.target_columns(carried.chain(recorded).chain(inputs(clauses)).collect())
    }
}

/// The columns that the clauses' expressions read.
pub fn inputs(clauses: &[BoundClause]) -> Vec<usize> {
    let conditions = clauses
        .iter()
        .filter_map(|clause| clause.condition.as_ref())
        .flat_map(BoundExpr::columns);
    conditions
        .chain(
            clauses
                .iter()
                .filter_map(|clause| clause.assignments.as_ref())
                .flat_map(Assignments::inputs),
        )
        .collect()
}

fn key_of(term: &BoundExpr, source_offset: usize) -> Option<Key> {
    let (Op::Compare(how @ (Comparison::Eq | Comparison::Same)), [left, right]) =
        (&term.op, term.args.as_slice())
    else {
        return None;
    };
    let is_of = |side: &BoundExpr, source: bool| {
        side.as_literal().is_none() && side.reads_only(&|at| (at >= source_offset) == source)
    };
    let (target, source) = [(left, right), (right, left)]
        .into_iter()
        .find(|(target, source)| is_of(target, false) && is_of(source, true))?;
    Some(Key {
        target: target.clone(),
        source: source.clone(),
        is_null_safe: *how == Comparison::Same,
    })
}

fn evolve(
    request: &Request,
    current: &Arc<TableConfiguration>,
    source: &[Field],
) -> Result<Arc<TableConfiguration>> {
    let writes = |clause: &Clause, field: &Field| match &clause.action {
        Action::Delete => false,
        Action::All => true,
        Action::Set(pairs) => pairs.iter().any(|(name, _)| {
            schema::same_name(name, &field.name)
                || schema::split_name(name)
                    .iter()
                    .take(2)
                    .any(|part| schema::same_name(part, &field.name))
        }),
    };
    let written: Vec<_> = source
        .iter()
        .filter(|field| request.clauses.iter().any(|clause| writes(clause, field)))
        .cloned()
        .collect();
    let mut draft = ConfigurationEdit::edit(current);
    draft.merge_schema(&written);
    Ok(if draft.fields == current.fields {
        current.clone()
    } else {
        Arc::new(draft.finish()?)
    })
}

/// `SET *` and `INSERT *`. Values convert as in a write: unchanged, or not at all.
fn assign_all(
    rules: &Arc<RowRules>,
    source: &[Field],
    source_offset: usize,
    when: When,
) -> Result<Assignments> {
    fn assign(
        path: ColumnPath,
        field: &Field,
        value: BoundExpr,
        keeps_rest: bool,
        out: &mut Vec<(ColumnPath, BoundExpr)>,
    ) -> Result<()> {
        match &value.data_type {
            // An update leaves alone the nested fields that the source lacks, as it does whole columns.
            DataType::Struct(given) if keeps_rest && lacks_fields(given, field.children()) => {
                given.iter().try_for_each(|child| {
                    let at = schema::resolve(field.children(), &[&child.name])?[0];
                    assign(
                        [path.as_slice(), &[at]].concat(),
                        &field.children()[at],
                        bind::field(value.clone(), &child.name)?,
                        true,
                        out,
                    )
                })
            }
            _ => value
                .convert(&field.data_type, CastMode::Exact)
                .map(|value| out.push((path, value))),
        }
    }
    fn lacks_fields(given: &[Field], wanted: &[Field]) -> bool {
        wanted.iter().any(|field| {
            schema::position(given, &field.name).is_none_or(|at| {
                !given[at].children().is_empty()
                    && lacks_fields(given[at].children(), field.children())
            })
        })
    }
    let mut values = Vec::new();
    for (at, field) in rules.table.fields.iter().enumerate() {
        if let Some(from) = schema::position(source, &field.name) {
            let value =
                BoundExpr::column(vec![source_offset + from], source[from].data_type.clone());
            assign(vec![at], field, value, when == When::Matched, &mut values)
                .context(|| format!("column `{}`", field.name))?;
        }
    }
    Assignments::new(rules, values)
}
