//! DELETE and UPDATE with subqueries.
//!
//! A query of the table gives, for each row that the predicate selects, the columns that the
//! statement's subqueries and predicate may read, and the SET values that hold a subquery. Rows that
//! are identical in those columns fare alike, so a merge on them finds the rows again. What may
//! differ between identical rows, such as `uuid()`, is left to the merge, which evaluates it for
//! each row.

use sqlparser::tokenizer::Token;

use super::common_tables::CommonTables;
use super::session::Session;
use super::target::StatementTarget;
use crate::error::{Result, bail};
use crate::expr::bind::Scope;
use crate::expr::builder::Expr;
use crate::expr::parse::parse;
use crate::expr::tokens::TokenCursor;
use crate::ops::dml::row_change::{ChangeReport, RowVerb};
use crate::ops::rewrite::assign::SetItem;
use crate::protocol::schema::{self, DataType, Field, backtick};

/// The words that start a subquery after `(`.
const QUERY_KEYWORDS: [&str; 5] = ["SELECT", "WITH", "VALUES", "TABLE", "FROM"];
/// Ways to read columns without naming them.
const WILDCARDS: [&str; 4] = [". *", "( *", ", *", "IDENTIFIER ("];

/// Whether the text of an expression holds a subquery.
pub fn has_subquery(sql: &str) -> Result<bool> {
    // This spares the many constants of a VALUES list their tokens.
    if !sql.contains('(') {
        return Ok(false);
    }
    let mut cursor = TokenCursor::new(sql)?;
    while !cursor.is_done() {
        if eat_subquery_start(&mut cursor) {
            // In `size(values)`, the keyword is a column.
            return Ok(parse(sql).is_err());
        }
        cursor.position += 1;
    }
    Ok(false)
}

/// Consumes a `(` that a query's first word follows.
fn eat_subquery_start(cursor: &mut TokenCursor<'_>) -> bool {
    if !cursor.eat("(") {
        return false;
    }
    let is_query = QUERY_KEYWORDS.iter().any(|word| cursor.next_is(word));
    if !is_query {
        cursor.position -= 1;
    }
    is_query
}

impl Session {
    /// `predicate` and the SET values are as the statement spells them.
    pub(super) async fn change_by_query(
        &mut self,
        common: &CommonTables<'_>,
        target: &StatementTarget,
        mut verb: RowVerb,
        predicate: Option<&str>,
    ) -> Result<ChangeReport> {
        if common.defines(&target.name) {
            bail!(
                InvalidInput,
                "WITH defines {}, which is also the table to change",
                target.name
            );
        }
        let mut query = RowQuery::new(target);
        let mut row_filter = None;
        if let Some(predicate) = predicate {
            row_filter = query.add_predicate(predicate)?;
        }
        if let RowVerb::Update(items) = &mut verb {
            for item in items {
                query.add_set_item(item)?;
            }
        }
        let keys = query.keys();
        let rows = self.query(&common.before(&query.sql(&keys))).await?;
        let mut merge = target.table.merge(rows, "true").with_sql_names();
        merge = merge.on_progress(self.progress_callback());
        merge.change_rows(verb, keys, row_filter, predicate).await
    }
}

/// The query that selects the rows to change.
struct RowQuery<'a> {
    target: &'a StatementTarget,
    /// For each of the table's columns, whether `values` or `filters` may read it.
    is_read: Vec<bool>,
    values: Vec<String>,
    filters: Vec<String>,
}

impl<'a> RowQuery<'a> {
    fn new(target: &'a StatementTarget) -> Self {
        Self {
            target,
            is_read: vec![false; target.snapshot.config().fields.len()],
            values: Vec::new(),
            filters: Vec::new(),
        }
    }

    fn fields(&self) -> &'a [Field] {
        &self.target.snapshot.config().fields
    }

    /// Returns the terms that the merge must test.
    fn add_predicate(&mut self, predicate: &str) -> Result<Option<Expr>> {
        let mut volatile_terms = Vec::new();
        for term in conjuncts(predicate)? {
            if self.is_volatile(term) {
                volatile_terms.push(Expr::from(self.target.unqualify(term)?));
            } else {
                self.note_columns(term)?;
                self.filters.push(format!("({term})"));
            }
        }
        Ok(volatile_terms.into_iter().reduce(Expr::and))
    }

    /// Rewrites `item` for the merge.
    fn add_set_item(&mut self, item: &mut SetItem) -> Result<()> {
        let value = item.value.sql();
        if !has_subquery(value)? {
            item.value = self.target.unqualify(value)?.into();
            return Ok(());
        }
        self.note_columns(value)?;
        let name = format!("_subquery_value_{}", self.values.len());
        self.values.push(format!("({value}) AS {name}"));
        item.value = name.into();
        Ok(())
    }

    /// False also for a text that the core evaluator cannot bind.
    fn is_volatile(&self, sql: &str) -> bool {
        let scope = Scope::of_table(self.target.snapshot.config());
        let unqualified = self.target.unqualify(sql);
        let bound = unqualified.and_then(|sql| scope.bind_value(&sql));
        bound.is_ok_and(|value| value.is_volatile())
    }

    /// Takes every word that spells a column for that column. One too many only splits the rows
    /// more finely.
    fn note_columns(&mut self, sql: &str) -> Result<()> {
        self.check_depends_on_values_only(sql)?;
        let mut cursor = TokenCursor::new(sql)?;
        while !cursor.is_done() {
            if cursor.eat("count ( * )") {
                continue;
            }
            if WILDCARDS.iter().any(|wildcard| cursor.next_is(wildcard)) {
                self.is_read.fill(true);
            }
            if let Token::Word(word) = cursor.peek() {
                if let Some(column) = schema::position(self.fields(), &word.value) {
                    self.is_read[column] = true;
                } else if schema::same_name(&word.value, "_metadata") {
                    bail!(Unsupported, "_metadata is not supported with a subquery");
                }
            }
            cursor.position += 1;
        }
        Ok(())
    }

    /// Refuses what, outside the subqueries, could tell identical rows apart.
    fn check_depends_on_values_only(&self, sql: &str) -> Result<()> {
        let mut cursor = TokenCursor::new(sql)?;
        while !cursor.is_done() {
            let start = cursor.position;
            if eat_subquery_start(&mut cursor) {
                cursor.text_until(&[])?;
                continue;
            }
            if cursor.next_is(") OVER") {
                bail!(InvalidInput, "DELETE and UPDATE take no window function");
            }
            if let Some(call) = eat_call(&mut cursor)
                && self.is_volatile(call)
            {
                bail!(
                    Unsupported,
                    "{call} is not supported in one expression with a subquery"
                );
            }
            cursor.position = start + 1;
        }
        Ok(())
    }

    /// The names of the columns by which the rows are found again.
    fn keys(&self) -> Vec<String> {
        let fields = self.fields().iter().zip(&self.is_read);
        fields
            .filter(|(field, is_read)| **is_read && field.data_type != DataType::Void)
            .map(|(field, _)| field.name.clone())
            .collect()
    }

    fn sql(&self, keys: &[String]) -> String {
        let mut items = Vec::new();
        for (index, key) in keys.iter().enumerate() {
            items.push(format!("{} AS _subquery_key_{index}", backtick(key)));
        }
        items.extend_from_slice(&self.values);
        if items.is_empty() {
            items.push("1 AS _subquery_match".to_owned());
        }
        let mut sql = format!("SELECT {} FROM {}", items.join(", "), self.target.relation);
        if !self.filters.is_empty() {
            sql += &format!(" WHERE {}", self.filters.join(" AND "));
        }
        // Without keys, one row stands for all.
        if keys.is_empty() {
            sql += " LIMIT 1";
        }
        sql
    }
}

/// The text of `name(...)`, if that comes next.
fn eat_call<'a>(cursor: &mut TokenCursor<'a>) -> Option<&'a str> {
    let start = cursor.position;
    cursor.name().ok()?;
    cursor.expect("(").ok()?;
    if !cursor.next_is(")") {
        cursor.text_until(&[]).ok()?;
    }
    cursor.expect(")").ok()?;
    cursor.text_since(start)
}

/// The terms of `a AND b AND ...`; the whole of any other predicate.
fn conjuncts(predicate: &str) -> Result<Vec<&str>> {
    let mut cursor = TokenCursor::new(predicate)?;
    let mut terms = Vec::new();
    loop {
        let start = cursor.position;
        cursor.text_until(&["AND", "OR", "BETWEEN"])?;
        while cursor.eat("BETWEEN") {
            cursor.text_until(&["AND"])?;
            cursor.expect("AND")?;
            cursor.text_until(&["AND", "OR", "BETWEEN"])?;
        }
        terms.extend(cursor.text_since(start));
        if cursor.next_is("OR") {
            // This refuses a stray `)`, which would close the query's own bracket.
            cursor.text_until(&[])?;
            cursor.finish()?;
            return Ok(vec![predicate]);
        }
        if !cursor.eat("AND") {
            cursor.finish()?;
            return Ok(terms);
        }
    }
}
