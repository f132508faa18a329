//! The one evaluator of predicates against what is known of zones: partitions, files, row groups and pages.

mod generated_columns;
mod monotonic;

use std::cell::RefCell;
use std::cmp::Ordering;
use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, StringArray};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{not, nullif};

use self::generated_columns::Derivations;
use self::monotonic::{apply_to, has_plain_year, is_call, ordered_argument};
use crate::batch::rows::{Rows, is_true, validity};
use crate::error::Result;
use crate::expr::bound::{BoundExpr, Op};
use crate::expr::compare::{Comparison, ValueSet, compare, is_nan};
use crate::protocol::schema::ColumnPath;
use crate::protocol::stats_read::ColumnStats;
use crate::protocol::stats_write::string_above;
use crate::protocol::table_config::TableConfiguration;

/// A run of zones, each a set of rows.
pub trait PruningStatistics {
    /// How many zones there are, with the columns that hold one value throughout each.
    fn constants(&self) -> &Rows;

    fn bounds(&self, column: &ColumnPath) -> Option<ColumnStats>;

    /// Where a bloom filter allows any of `probe`'s values. `None` without filters.
    fn may_contain(&self, _probe: usize) -> Option<BooleanBuffer> {
        None
    }
}

/// For each zone: whether some row may match, and whether every row does.
#[derive(Debug, Clone)]
pub struct PruneResult {
    pub maybe: BooleanBuffer,
    pub always: BooleanBuffer,
}

/// Values that the predicate looks for in a column, which a bloom filter can rule out.
#[derive(Debug, Clone)]
pub struct Probe {
    pub column: ColumnPath,
    pub values: ArrayRef,
}

/// Which results a predicate may have for the rows of each zone.
#[derive(Clone)]
struct Outcomes {
    yes: BooleanBuffer,
    no: BooleanBuffer,
    null: BooleanBuffer,
}

#[derive(Debug)]
pub struct PruningPredicate {
    predicate: BoundExpr,
    derivations: Derivations,
    probes: Vec<Probe>,
}

impl PruningPredicate {
    pub fn new(predicate: BoundExpr, table: &TableConfiguration) -> Arc<Self> {
        let mut probes = Vec::new();
        predicate.visit(&mut |node| {
            let found = sought(node).filter(|(column, _)| !table.is_partition(column[0]));
            probes.extend(found.map(|(column, values)| Probe {
                column: column.clone(),
                values: values.clone(),
            }));
        });
        Arc::new(Self {
            derivations: Derivations::new(table, &predicate),
            predicate,
            probes,
        })
    }

    pub fn predicate(&self) -> &BoundExpr {
        &self.predicate
    }

    pub fn probes(&self) -> &[Probe] {
        &self.probes
    }

    /// The top-level columns whose values or statistics may decide a verdict.
    pub fn columns(&self) -> Vec<usize> {
        let mut columns = self.predicate.columns();
        columns.extend(self.derivations.partition_columns());
        columns.sort_unstable();
        columns.dedup();
        columns
    }

    pub fn prune(&self, zones: &dyn PruningStatistics) -> PruneResult {
        let mut trial = Trial {
            judge: self,
            zones,
            derivations: None,
            bounds: RefCell::default(),
        };
        let outcomes = trial.outcomes(&self.predicate);
        let always = &outcomes.yes & &!&(&outcomes.no | &outcomes.null);
        if self.derivations.is_empty() {
            return PruneResult {
                always,
                maybe: outcomes.yes,
            };
        }
        // A generated column rests on another writer's word. It may skip a zone, but never shows that every row
        // matches, on which a DELETE drops a file unread.
        trial.derivations = Some(&self.derivations);
        PruneResult {
            maybe: &trial.outcomes(&self.predicate).yes | &always,
            always,
        }
    }
}

/// The column and constants of an equality or an IN list.
pub(super) fn sought(node: &BoundExpr) -> Option<(&ColumnPath, &ArrayRef)> {
    let values = match &node.op {
        Op::Compare(Comparison::Eq | Comparison::Same) => node.args[1].as_literal()?,
        Op::In(set) => &set.values,
        _ => return None,
    };
    Some((node.args[0].as_column()?, values))
}

struct Trial<'a> {
    judge: &'a PruningPredicate,
    zones: &'a dyn PruningStatistics,
    derivations: Option<&'a Derivations>,
    bounds: RefCell<HashMap<ColumnPath, Option<ColumnStats>>>,
}

impl Trial<'_> {
    fn uniform(&self, value: bool) -> BooleanBuffer {
        let len = self.zones.constants().len;
        if value {
            BooleanBuffer::new_set(len)
        } else {
            BooleanBuffer::new_unset(len)
        }
    }

    fn outcomes(&self, node: &BoundExpr) -> Outcomes {
        crate::expr::recurse(|| {
            if let Some(exact) = self.exactly(node) {
                return exact;
            }
            let negated = |it: Outcomes| Outcomes {
                yes: it.no,
                no: it.yes,
                null: it.null,
            };
            let both = |a: Outcomes, b: Outcomes| Outcomes {
                null: &(&a.null & &(&b.yes | &b.null)) | &(&b.null & &(&a.yes | &a.null)),
                yes: &a.yes & &b.yes,
                no: &a.no | &b.no,
            };
            let always = Outcomes {
                yes: self.uniform(true),
                no: self.uniform(false),
                null: self.uniform(false),
            };
            let terms = node.args.iter().map(|term| self.outcomes(term));
            match node.op {
                Op::And => terms.fold(always, both),
                Op::Or => negated(terms.map(negated).fold(always, both)),
                Op::Not => negated(terms.fold(always, both)),
                _ => self.leaf(node),
            }
        })
    }

    /// A test of constant columns is simply run. If it fails, the rows will say so.
    fn exactly(&self, node: &BoundExpr) -> Option<Outcomes> {
        let constants = self.zones.constants();
        let result = node
            .reads_only(&|column| constants.get(column).is_some())
            .then(|| node.evaluate(constants))?
            .ok()?;
        let result = result.as_boolean_opt()?;
        Some(Outcomes {
            yes: is_true(result),
            no: is_true(&not(result).ok()?),
            null: !&validity(result),
        })
    }

    fn leaf(&self, node: &BoundExpr) -> Outcomes {
        let subject = if node.as_column().is_some() {
            Some(node)
        } else {
            node.args.first()
        };
        let bounds = subject.and_then(|subject| self.bounds(subject));
        let judged = bounds
            .as_ref()
            .and_then(|bounds| by_bounds(node, bounds).ok()?);
        let mut outcomes = judged.unwrap_or_else(|| Outcomes {
            yes: self.uniform(true),
            no: self.uniform(true),
            null: self.uniform(true),
        });
        let probe = sought(node).and_then(|(column, values)| {
            self.judge
                .probes
                .iter()
                .position(|it| Arc::ptr_eq(&it.values, values) && it.column == *column)
        });
        let by_filters = probe.and_then(|probe| self.zones.may_contain(probe));
        let by_partitions = self
            .derivations
            .iter()
            .flat_map(|it| it.allow(node, self.zones.constants()));
        for allowed in by_filters.into_iter().chain(by_partitions) {
            outcomes.yes = &outcomes.yes & &allowed;
        }
        outcomes
    }

    /// The bounds of a column, or of a function of one that keeps its order.
    fn bounds(&self, term: &BoundExpr) -> Option<ColumnStats> {
        if let Some(path) = term.as_column() {
            return self
                .bounds
                .borrow_mut()
                .entry(path.clone())
                .or_insert_with(|| self.zones.bounds(path))
                .clone();
        }
        let inner = self.bounds(ordered_argument(term)?)?;
        let mut min = apply_to(term, &inner.min)?;
        let mut max = apply_to(term, &inner.max)?;
        if is_call(term, "date_format") {
            let is_unordered =
                BooleanArray::new(!&(&has_plain_year(&min) & &has_plain_year(&max)), None);
            min = nullif(&min, &is_unordered).ok()?;
            max = nullif(&max, &is_unordered).ok()?;
        }
        Some(ColumnStats { min, max, ..inner })
    }
}

fn by_bounds(node: &BoundExpr, bounds: &ColumnStats) -> Result<Option<Outcomes>> {
    let nothing = BooleanBuffer::new_unset(bounds.may_have_null.len());
    let constant = node
        .args
        .get(1)
        .and_then(BoundExpr::as_literal)
        .filter(|value| value.null_count() == 0);
    Ok(Some(match (&node.op, constant) {
        (Op::IsNull, _) => Outcomes {
            yes: bounds.may_have_null.clone(),
            no: bounds.may_have_value.clone(),
            null: nothing,
        },
        (Op::Column(_), _) => ordering(
            Comparison::Eq,
            bounds,
            &(Arc::new(BooleanArray::from(vec![true])) as ArrayRef),
        )?,
        (Op::Compare(how), Some(constant)) => ordering(*how, bounds, constant)?,
        (Op::In(set), _) => membership(set, bounds)?,
        (Op::Like { ignore_case: false }, Some(pattern)) => {
            let pattern = pattern.as_string::<i32>().value(0);
            let (prefix, rest) =
                pattern.split_at(pattern.find(['%', '_', '\\']).unwrap_or(pattern.len()));
            let mut outcomes = starting_with(prefix, bounds)?;
            if rest != "%" {
                outcomes.no = bounds.may_have_value.clone();
            }
            outcomes
        }
        (Op::Call(function), Some(prefix)) if function.name() == "startswith" => {
            starting_with(prefix.as_string::<i32>().value(0), bounds)?
        }
        _ => return Ok(None),
    }))
}

/// Where a comparison with a bound holds, or the bound is unknown.
fn possibly(how: Comparison, bound: &ArrayRef, constant: &ArrayRef) -> Result<BooleanBuffer> {
    Ok(compare(how, bound, constant)?.values() | &!&validity(bound))
}

fn ordering(how: Comparison, bounds: &ColumnStats, constant: &ArrayRef) -> Result<Outcomes> {
    let within = &possibly(Comparison::LtEq, &bounds.min, constant)?
        & &possibly(Comparison::GtEq, &bounds.max, constant)?;
    let nan_order = if is_nan(constant).value(0) {
        Ordering::Equal
    } else {
        Ordering::Greater
    };
    let cases = [
        (
            Ordering::Less,
            possibly(Comparison::Lt, &bounds.min, constant)?,
        ),
        (Ordering::Equal, within),
        (
            Ordering::Greater,
            possibly(Comparison::Gt, &bounds.max, constant)?,
        ),
        (nan_order, bounds.may_have_nan.clone()),
    ];
    let nothing = BooleanBuffer::new_unset(bounds.may_have_null.len());
    let gather = |wanted: bool| {
        let matching = cases
            .iter()
            .filter(|(order, _)| how.accepts(*order) == wanted);
        &matching.fold(nothing.clone(), |so_far, (_, zones)| &so_far | zones)
            & &bounds.may_have_value
    };
    Ok(match how {
        Comparison::Same => Outcomes {
            yes: gather(true),
            no: &gather(false) | &bounds.may_have_null,
            null: nothing,
        },
        _ => Outcomes {
            yes: gather(true),
            no: gather(false),
            null: bounds.may_have_null.clone(),
        },
    })
}

fn membership(set: &ValueSet, bounds: &ColumnStats) -> Result<Outcomes> {
    let (below, up_to) = (
        set.ranks(&bounds.min, false)?,
        set.ranks(&bounds.max, true)?,
    );
    let count = set.values.len();
    let mut hit = BooleanBuffer::collect_bool(below.len(), |zone| {
        below[zone]
            < if bounds.max.is_null(zone) {
                count
            } else {
                up_to[zone]
            }
    });
    let is_single =
        &is_true(&compare(Comparison::Eq, &bounds.min, &bounds.max)?) & &!&bounds.may_have_nan;
    let miss = &!&(&is_single & &hit) & &bounds.may_have_value;
    if is_nan(&set.values).count_set_bits() > 0 {
        hit = &hit | &bounds.may_have_nan;
    }
    let yes = &hit & &bounds.may_have_value;
    Ok(match set.has_null {
        true => Outcomes {
            yes,
            no: BooleanBuffer::new_unset(below.len()),
            null: &miss | &bounds.may_have_null,
        },
        false => Outcomes {
            yes,
            no: miss,
            null: bounds.may_have_null.clone(),
        },
    })
}

fn starting_with(prefix: &str, bounds: &ColumnStats) -> Result<Outcomes> {
    let constant = |text: &str| Arc::new(StringArray::from(vec![text])) as ArrayRef;
    let mut outcomes = ordering(Comparison::GtEq, bounds, &constant(prefix))?;
    if let Some(end) = string_above(prefix) {
        let before_end = ordering(Comparison::Lt, bounds, &constant(&end))?;
        outcomes.yes = &outcomes.yes & &before_end.yes;
        outcomes.no = &outcomes.no | &before_end.no;
    }
    Ok(outcomes)
}
