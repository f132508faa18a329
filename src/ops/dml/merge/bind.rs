//! Checks a merge request, evolves the schema if asked, and binds its expressions into a plan.

use std::sync::Arc;

use super::plan::{BoundAction, BoundClause, JoinKey, JoinMatching, MergePlan, input_columns};
use super::request::{ClauseAction, ClauseKind, MergeRequest, WhenClause};
use crate::error::{Context, Hint, Result, bail};
use crate::expr::bind::{self, CharValues, Relation, Scope};
use crate::expr::bound::{BoundExpr, Op};
use crate::expr::compare::Comparison;
use crate::expr::conform::CastMode;
use crate::ops::dml::schema_merge::merge_schema;
use crate::ops::rewrite::assign::{Assignments, BoundSetItem};
use crate::protocol::metadata_column::MetadataColumn;
use crate::protocol::schema::{self, ColumnPath, DataType, Field, StringLengths};
use crate::protocol::table_config::TableConfiguration;
use crate::write::rules::RowRules;

/// Binds `request` to a table and to the source's columns.
pub fn bind_merge(
    request: &MergeRequest,
    current: &Arc<TableConfiguration>,
    source: &[Field],
) -> Result<MergePlan> {
    check_request(request, current)?;
    let config = if request.evolves_schema {
        merge_schema(current, &written_fields(request, current, source))?
    } else {
        current.clone()
    };
    let rules = RowRules::for_existing_table(&config)?;
    let source_offset = config.fields.len() + MetadataColumn::ALL.len();
    let binder = ClauseBinder {
        request,
        rules: &rules,
        target: target_relation(request, &config.fields),
        source: Relation {
            offset: source_offset,
            ..relation(
                request,
                request.source_alias.as_deref(),
                ["source", "s"],
                source,
            )
        },
    };

    let joined_scope = binder.scope(ClauseKind::Matched);
    let on = joined_scope.bind_predicate(request.on.sql())?;
    let conjuncts = on.conjuncts();
    let mut keys: Vec<_> = conjuncts
        .iter()
        .filter_map(|conjunct| as_join_key(conjunct, source_offset))
        .collect();
    let mut matching = JoinMatching::Condition;
    if let Some(change) = &request.queried_change {
        matching = JoinMatching::IdenticalKeys;
        for (index, name) in change.keys.iter().enumerate() {
            keys.push(binder.identity_key(name, index)?);
        }
    }
    let target_conjuncts = conjuncts
        .into_iter()
        .filter(|conjunct| conjunct.reads_only(&|column| column < source_offset))
        .cloned()
        .collect();
    let plan = MergePlan {
        matched: binder.bind_clauses(ClauseKind::Matched)?,
        not_matched: binder.bind_clauses(ClauseKind::NotMatched)?,
        not_matched_by_source: binder.bind_clauses(ClauseKind::NotMatchedBySource)?,
        config,
        rules,
        source_offset,
        on,
        keys,
        matching,
        target_conjuncts,
    };
    check_unused_columns(&plan, request, source)?;
    Ok(plan)
}

fn check_request(request: &MergeRequest, config: &TableConfiguration) -> Result<()> {
    if let Some(message) = request.builder_error {
        bail!(InvalidInput, "{message}");
    }
    if request.clauses.is_empty() {
        bail!(InvalidInput, "a merge needs at least one WHEN clause");
    }
    let only_inserts = request
        .clauses
        .iter()
        .all(|clause| clause.kind == ClauseKind::NotMatched);
    if !only_inserts {
        config.check_not_append_only()?;
    }
    Ok(())
}

fn target_relation<'a>(request: &'a MergeRequest, fields: &'a [Field]) -> Relation<'a> {
    relation(
        request,
        request.target_alias.as_deref(),
        ["target", "t"],
        fields,
    )
}

/// One side, named by its own alias, and by the standard names that neither side's alias has taken.
fn relation<'a>(
    request: &MergeRequest,
    own: Option<&'a str>,
    standard: [&'static str; 2],
    fields: &'a [Field],
) -> Relation<'a> {
    let taken = [&request.target_alias, &request.source_alias];
    let mut free_names = Vec::new();
    for name in standard {
        let mut taken = taken.into_iter().flatten();
        if !taken.any(|alias| schema::same_name(alias, name)) {
            free_names.push(name);
        }
    }
    // An upsert's condition uses the standard names, whatever the aliases.
    let prefers_columns = request.is_sql || (own.is_some() && !request.is_upsert);
    Relation {
        aliases: own.into_iter().chain(free_names.clone()).collect(),
        weak_aliases: if prefers_columns {
            free_names
        } else {
            Vec::new()
        },
        fields,
        offset: 0,
        char_values: CharValues::Padded,
    }
}

/// The source's columns that some clause writes to the table.
fn written_fields(
    request: &MergeRequest,
    target: &TableConfiguration,
    source: &[Field],
) -> Vec<Field> {
    let scope = Scope {
        relations: vec![target_relation(request, &target.fields)],
        time_zone: target.time_zone,
    };
    let writes = |clause: &WhenClause, field: &Field| match &clause.action {
        ClauseAction::Delete => false,
        ClauseAction::SetAll => !clause.excludes(&field.name),
        ClauseAction::Set(items) => items
            .iter()
            .any(|item| may_name(&item.column, field, &scope)),
    };
    source
        .iter()
        .filter(|field| request.clauses.iter().any(|clause| writes(clause, field)))
        .cloned()
        .collect()
}

/// The top-level column is the whole of a SET target, its first part, or its second part after an
/// alias.
fn may_name(set_target: &str, field: &Field, scope: &Scope<'_>) -> bool {
    let is_field = |name: &str| schema::same_name(name, &field.name);
    match schema::split_name(set_target).as_slice() {
        [first, ..] if is_field(first) => true,
        [alias, second, ..] if scope.is_target(alias) && is_field(second) => true,
        _ => is_field(set_target),
    }
}

/// `conjunct` as a key, if it equates an expression of the target with one of the source.
fn as_join_key(conjunct: &BoundExpr, source_offset: usize) -> Option<JoinKey> {
    let is_null_safe = match conjunct.op {
        Op::Compare(Comparison::Eq) => false,
        Op::Compare(Comparison::NullSafeEq) => true,
        _ => return None,
    };
    let [left, right] = conjunct.args.as_slice() else {
        return None;
    };
    if left.as_literal().is_some() || right.as_literal().is_some() {
        return None;
    }
    for (target, source) in [(left, right), (right, left)] {
        if target.reads_only(&|column| column < source_offset)
            && source.reads_only(&|column| column >= source_offset)
        {
            return Some(JoinKey {
                target: target.clone(),
                source: source.clone(),
                is_null_safe,
            });
        }
    }
    None
}

/// A source may carry columns of its own, but one that goes unused beside a column left unset is
/// likely a typo.
fn check_unused_columns(plan: &MergePlan, request: &MergeRequest, source: &[Field]) -> Result<()> {
    let target = &plan.config.fields;
    let sets_all = request
        .clauses
        .iter()
        .any(|clause| matches!(clause.action, ClauseAction::SetAll));
    let is_excluded = |name: &str| request.clauses.iter().any(|clause| clause.excludes(name));
    let source_lacks_a_column = target.iter().enumerate().any(|(column, field)| {
        schema::position(source, &field.name).is_none()
            && !plan.rules.is_computed(column)
            && !is_excluded(&field.name)
    });
    let is_strict = request.is_upsert || (sets_all && source_lacks_a_column);
    if !is_strict {
        return Ok(());
    }

    let mut used = plan.on.columns();
    used.extend(input_columns(&plan.matched));
    used.extend(input_columns(&plan.not_matched));
    for (index, field) in source.iter().enumerate() {
        let is_used = used.contains(&(plan.source_offset + index)) || is_excluded(&field.name);
        if !is_used && schema::position(target, &field.name).is_none() {
            return Err(schema::unknown_column(target, &field.name)
                .context("the source does not fit the table's schema")
                .with_hint(Hint::MergeSchema));
        }
    }
    Ok(())
}

struct ClauseBinder<'a> {
    request: &'a MergeRequest,
    rules: &'a Arc<RowRules>,
    target: Relation<'a>,
    source: Relation<'a>,
}

impl<'a> ClauseBinder<'a> {
    /// The columns that a clause of this kind may read.
    fn scope(&self, kind: ClauseKind) -> Scope<'a> {
        let target = self.target.clone();
        let relations = match kind {
            ClauseKind::Matched => vec![target, self.source.clone()],
            // There is no target row, but the target's alias may still qualify the inserted
            // columns.
            ClauseKind::NotMatched => {
                let alias_only = Relation {
                    fields: &[],
                    ..target
                };
                vec![alias_only, self.source.clone()]
            }
            ClauseKind::NotMatchedBySource => vec![target],
        };
        Scope {
            relations,
            time_zone: self.rules.config.time_zone,
        }
    }

    /// Pairs the target's column `name` with the source's column at `index`.
    fn identity_key(&self, name: &str, index: usize) -> Result<JoinKey> {
        let zone = self.rules.config.time_zone;
        let path = schema::resolve(self.target.fields, &[name])?;
        let field = &self.target.fields[path[0]];
        let Some(given) = self.source.fields.get(index) else {
            bail!(InvalidInput, "the source lacks the key `{name}`");
        };
        let source_path = vec![self.source.offset + index];
        let mut source = BoundExpr::column(source_path, given.data_type.clone(), zone)
            .convert(&field.data_type, CastMode::Exact)?;
        let mut target = BoundExpr::column(path, field.data_type.clone(), zone);
        // Other writers may store a char(n) without the padding that a query gives it.
        if let StringLengths::Char(width) = StringLengths::of(field) {
            source = bind::padded(source, width)?;
            target = bind::padded(target, width)?;
        }
        Ok(JoinKey {
            target,
            source,
            is_null_safe: true,
        })
    }

    fn bind_clauses(&self, kind: ClauseKind) -> Result<Vec<BoundClause>> {
        let clauses: Vec<&WhenClause> = self.request.clauses_for(kind).collect();
        if let Some((_last, earlier)) = clauses.split_last()
            && earlier.iter().any(|clause| clause.condition.is_none())
        {
            bail!(
                InvalidInput,
                "of several clauses for the same rows, only the last may go without a condition"
            );
        }
        clauses
            .into_iter()
            .map(|clause| self.bind_clause(clause))
            .collect()
    }

    fn bind_clause(&self, clause: &WhenClause) -> Result<BoundClause> {
        let scope = self.scope(clause.kind);
        let action = match &clause.action {
            ClauseAction::Delete => BoundAction::Delete,
            ClauseAction::SetAll => BoundAction::Set(self.assign_all(clause)?),
            ClauseAction::Set(items) => {
                let assignments = Assignments::bind(self.rules, &scope, items)?;
                if clause.kind != ClauseKind::NotMatched {
                    assignments.check_update()?;
                }
                BoundAction::Set(assignments)
            }
        };
        let condition = match &clause.condition {
            Some(condition) => Some(scope.bind_predicate(condition.sql())?),
            None => None,
        };
        Ok(BoundClause { condition, action })
    }

    /// `SET *` and `INSERT *`. Values convert as in a write: unchanged, or not at all.
    fn assign_all(&self, clause: &WhenClause) -> Result<Assignments> {
        let source = self.source.fields;
        for name in &clause.excluded {
            if schema::position(source, name).is_none() {
                schema::resolve(self.target.fields, &[name])?;
            }
        }
        let mut items = StarItems::default();
        for (column, field) in self.target.fields.iter().enumerate() {
            if clause.excludes(&field.name) {
                continue;
            }
            let Some(index) = schema::position(source, &field.name) else {
                continue;
            };
            let source_path = vec![self.source.offset + index];
            let data_type = source[index].data_type.clone();
            let value = BoundExpr::column(source_path, data_type, self.rules.config.time_zone);
            assign_field(clause.kind, vec![column], field, value, &mut items)
                .context(|| format!("column `{}`", field.name))?;
        }
        let assignments = Assignments::new(self.rules, items.values)?;
        Ok(assignments.keeping_null_structs(items.partial_structs))
    }
}

/// What `SET *` or `INSERT *` stands for.
#[derive(Default)]
struct StarItems {
    values: Vec<BoundSetItem>,
    /// The structs that are set field by field, inner ones first.
    partial_structs: Vec<BoundSetItem>,
}

/// Adds the items that store `value` in `field`, which is at `path`.
fn assign_field(
    kind: ClauseKind,
    path: ColumnPath,
    field: &Field,
    value: BoundExpr,
    items: &mut StarItems,
) -> Result<()> {
    let children = field.children();
    // An update leaves alone the nested fields that the source lacks, as it does whole columns.
    if kind == ClauseKind::Matched
        && let DataType::Struct(given) = &value.data_type
        && lacks_fields(given, children)
    {
        for child in given {
            let index = schema::resolve(children, &[&child.name])?[0];
            let child_path = [path.as_slice(), &[index]].concat();
            let child_value = bind::field(value.clone(), &child.name)?;
            assign_field(kind, child_path, &children[index], child_value, items)?;
        }
        items.partial_structs.push(BoundSetItem { path, value });
        return Ok(());
    }
    let value = value.convert(&field.data_type, CastMode::Exact)?;
    items.values.push(BoundSetItem { path, value });
    Ok(())
}

/// Whether `given` lacks one of the `wanted` fields, at any depth of structs.
fn lacks_fields(given: &[Field], wanted: &[Field]) -> bool {
    wanted.iter().any(|field| {
        let Some(index) = schema::position(given, &field.name) else {
            return true;
        };
        let given_children = given[index].children();
        !given_children.is_empty() && lacks_fields(given_children, field.children())
    })
}
