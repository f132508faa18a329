//! Refuses the clauses of a query that parse, and that DataFusion would pass over without a word.
//!
//! Every field is named, so that one which a newer parser adds cannot pass unseen.

use std::collections::HashSet;
use std::sync::LazyLock;

use datafusion::execution::SessionStateDefaults;
use sqlparser::ast::{Function, GroupByExpr, Query, Select, TableFactor};

use crate::error::{Result, bail};
use crate::expr::parse::is_plain_call;

/// Fails for the first of these clauses that the query has.
fn refuse<const N: usize>(clauses: [(&str, bool); N]) -> Result<()> {
    match clauses.into_iter().find(|(_, is_given)| *is_given) {
        Some((clause, _)) => bail!(Unsupported, "{clause} is not supported in a query"),
        None => Ok(()),
    }
}

pub fn check_query(query: &Query) -> Result<()> {
    let Query {
        with: _,
        body: _,
        order_by: _,
        limit_clause: _,
        fetch: _,
        pipe_operators: _,
        locks,
        for_clause,
        settings,
        format_clause,
    } = query;
    refuse([
        ("FOR", !locks.is_empty() || for_clause.is_some()),
        ("SETTINGS", settings.is_some()),
        ("FORMAT", format_clause.is_some()),
    ])
}

pub fn check_select(select: &Select) -> Result<()> {
    let Select {
        select_token: _,
        optimizer_hints: _,
        distinct: _,
        top: _,
        top_before_distinct: _,
        projection: _,
        from: _,
        lateral_views: _,
        selection: _,
        cluster_by: _,
        distribute_by: _,
        sort_by: _,
        having: _,
        named_window: _,
        qualify: _,
        window_before_qualify: _,
        flavor: _,
        into,
        select_modifiers,
        exclude,
        prewhere,
        connect_by,
        group_by: GroupByExpr::All(modifiers) | GroupByExpr::Expressions(_, modifiers),
        value_table_mode,
    } = select;
    if into.is_some() {
        bail!(
            Unsupported,
            "SELECT INTO is not supported; write CREATE TABLE AS"
        );
    }
    if let Some(modifier) = modifiers.first() {
        bail!(
            Unsupported,
            "GROUP BY ... {modifier} is not supported; \
             write GROUP BY ROLLUP, CUBE or GROUPING SETS (...)"
        );
    }
    refuse([
        (
            "a modifier of SELECT",
            select_modifiers.is_some() || value_table_mode.is_some(),
        ),
        ("EXCLUDE", exclude.is_some()),
        ("PREWHERE", prewhere.is_some()),
        ("CONNECT BY", !connect_by.is_empty()),
    ])
}

pub fn check_table(factor: &TableFactor) -> Result<()> {
    match factor {
        TableFactor::Table {
            name: _,
            alias: _,
            args: _,
            version: _,
            with_hints,
            with_ordinality,
            partitions,
            json_path,
            sample,
            index_hints,
        } => refuse([
            ("TABLESAMPLE", sample.is_some()),
            (
                "a table hint",
                !with_hints.is_empty() || !index_hints.is_empty(),
            ),
            ("WITH ORDINALITY", *with_ordinality),
            ("PARTITION", !partitions.is_empty()),
            ("a JSON path", json_path.is_some()),
        ]),
        TableFactor::Derived {
            lateral: _,
            subquery: _,
            alias: _,
            sample,
        } => refuse([("TABLESAMPLE", sample.is_some())]),
        _ => Ok(()),
    }
}

/// Only aggregates and window functions take DISTINCT, FILTER, OVER and their like.
pub fn check_call(call: &Function) -> Result<()> {
    static AGGREGATE_AND_WINDOW_NAMES: LazyLock<HashSet<String>> =
        LazyLock::new(aggregate_and_window_names);
    let identifier = call.name.0.last().and_then(|part| part.as_ident());
    let name = identifier.map_or("", |identifier| &identifier.value);
    if !is_plain_call(call) && !AGGREGATE_AND_WINDOW_NAMES.contains(name) {
        bail!(
            Unsupported,
            "{name}() is no aggregate or window function, and takes only arguments"
        );
    }
    Ok(())
}

fn aggregate_and_window_names() -> HashSet<String> {
    let mut names = HashSet::new();
    for function in SessionStateDefaults::default_aggregate_functions() {
        names.insert(function.name().to_owned());
        names.extend(function.aliases().iter().cloned());
    }
    for function in SessionStateDefaults::default_window_functions() {
        names.insert(function.name().to_owned());
        names.extend(function.aliases().iter().cloned());
    }
    names
}
