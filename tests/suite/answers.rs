//! Expressions and queries give the answers that Spark gave, which `testdata/answers/` records.
//!
//! A sheet there has one item to a line:
//!
//! - `@zone ZONE` sets the time zone.
//! - `@column NAME TYPE = VALUE` adds a column to the table `t`, which has one row.
//! - `@table NAME QUERY` makes a table for queries.
//! - `EXPRESSION ==> TYPE "TEXT"` is a question and its answer, cast to a string and written as
//!   JSON. It is asked in a filter, and with the `datafusion` feature in a SELECT list too.
//! - `QUERY ==> [[TYPES], [ROW], ...]` is the same for a query, and needs that feature. The rows'
//!   order counts if it ends in an ORDER BY without brackets.
//!
//! An answer may also be `error`.
//!
//! Write only the question; `tests/interop/run --golden` adds the answer.

use alluvium::sql::Session;
use alluvium::{ErrorKind, Options, Result, Table, lit};

use crate::lake::*;

const SHEETS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/testdata/answers");
const QUERY_STARTS: [&str; 3] = ["SELECT ", "WITH ", "VALUES "];

struct Sheet {
    options: Options,
    definitions: Vec<String>,
    values: Vec<String>,
    table: Option<Table>,
    warehouse: tempfile::TempDir,
}

/// What is wrong with an outcome, if anything.
fn fault(outcome: Result<Option<String>>, answer: &str) -> Option<String> {
    match (outcome, answer) {
        (Err(error), "error")
            if matches!(
                error.kind(),
                ErrorKind::InvalidInput | ErrorKind::Unsupported
            ) =>
        {
            None
        }
        (Err(error), _) => Some(error.to_string()),
        (Ok(_), "error") => Some("no error".into()),
        (Ok(difference), _) => difference,
    }
}

/// The type and the text in the answer about an expression.
fn type_and_text(answer: &str) -> (&str, Option<String>) {
    match answer.split_once(' ') {
        Some((data_type, json)) => (data_type, serde_json::from_str(json).unwrap()),
        None => ("", None),
    }
}

impl Sheet {
    fn new() -> Self {
        Self {
            options: Options::new(),
            definitions: Vec::new(),
            values: Vec::new(),
            table: None,
            warehouse: tempfile::tempdir().unwrap(),
        }
    }

    fn session(&self) -> Session {
        Session::new(self.options.clone()).warehouse(self.warehouse.path().to_str().unwrap())
    }

    async fn apply(&mut self, directive: &str) {
        self.table = None;
        match directive.split_once(' ').unwrap() {
            ("zone", zone) => self.options = Options::new().time_zone(zone.parse().unwrap()),
            ("column", column) => {
                let (definition, value) = column.split_once(" = ").unwrap();
                let (_, data_type) = definition.split_once(' ').unwrap();
                self.definitions.push(definition.to_owned());
                self.values.push(format!("CAST({value} AS {data_type})"));
            }
            ("table", table) if cfg!(feature = "datafusion") => {
                let statement = format!("CREATE TABLE {}", table.replacen(' ', " AS ", 1));
                self.session().execute(&statement).await.unwrap();
            }
            ("table", _) => {}
            _ => panic!("unknown directive @{directive}"),
        }
    }

    async fn table(&mut self) -> Table {
        if self.table.is_none() {
            let table = self.options.table("memory:///t").unwrap();
            let script = format!(
                "CREATE TABLE t ({}); INSERT INTO t VALUES ({})",
                self.definitions.join(", "),
                self.values.join(", ")
            );
            run_on(&table, &script).await.unwrap();
            self.table = Some(table);
        }
        self.table.clone().unwrap()
    }

    async fn ask_in_filter(&mut self, expression: &str, answer: &str) -> Result<Option<String>> {
        let (data_type, text) = type_and_text(answer);
        let table = self.table().await;
        let has_value = format!(
            "CAST(({expression}) AS string) <=> {}",
            String::from(lit(text))
        );
        if table.scan().filter(has_value).count().await? != 1 {
            return Ok(Some("another value".into()));
        }
        let has_type = format!("typeof({expression}) = '{data_type}'");
        let is_right = table.scan().filter(has_type).count().await? == 1;
        Ok((!is_right).then(|| "another type".into()))
    }
}

#[cfg(feature = "datafusion")]
mod in_queries {
    use alluvium::arrow::array::AsArray;
    use alluvium::sql::Output;

    use super::*;

    type TextRow = Vec<Option<String>>;

    async fn text_rows(mut session: Session, query: &str) -> Result<Vec<TextRow>> {
        let Output::Rows(rows) = session.execute(query).await? else {
            panic!("{query} gave no rows")
        };
        let mut texts = Vec::new();
        for batch in rows.into_vec().await? {
            for row in 0..batch.num_rows() {
                let cells = batch.columns().iter().map(|column| {
                    let cell = column.as_string_opt::<i32>()?.iter().nth(row)?;
                    cell.map(str::to_owned)
                });
                texts.push(cells.collect());
            }
        }
        Ok(texts)
    }

    impl Sheet {
        pub async fn ask_in_select(
            &mut self,
            expression: &str,
            answer: &str,
        ) -> Result<Option<String>> {
            let mut session = self.session();
            session.register("t", self.table().await);
            let rows = text_rows(session, &format!("SELECT string({expression}) FROM t")).await?;
            Ok((rows != [[type_and_text(answer).1]]).then(|| format!("{rows:?} in a SELECT list")))
        }

        pub async fn ask_query(&self, query: &str, answer: &str) -> Result<Option<String>> {
            if answer == "error" {
                return text_rows(self.session(), query).await.map(|_| None);
            }
            let mut expected: Vec<TextRow> = serde_json::from_str(answer).unwrap();
            let types = expected.remove(0);
            let list = |template: &str| {
                let items = (0..types.len()).map(|index| template.replace('#', &index.to_string()));
                items.collect::<Vec<_>>().join(", ")
            };
            let texts = list("string(c#)");
            let names = list("c#");
            let as_text = format!(
                "SELECT {texts}, {} FROM ({query}) AS q({names})",
                list("typeof(c#)")
            );
            let mut rows = text_rows(self.session(), &as_text).await?;
            for row in &mut rows {
                let actual = row.split_off(types.len());
                if actual != types {
                    return Ok(Some(format!("the types {actual:?}")));
                }
            }
            let order = query.rsplit_once("ORDER BY ");
            if order.is_none_or(|(_, keys)| keys.contains(['(', ')'])) {
                rows.sort();
                expected.sort();
            }
            Ok((rows != expected).then(|| serde_json::to_string(&rows).unwrap()))
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn expressions_and_queries_give_sparks_answers() {
    let paths = glob::glob(&format!("{}/*.txt", glob::Pattern::escape(SHEETS))).unwrap();
    let mut question_count = 0;
    let mut faults = Vec::new();
    for path in paths.flatten() {
        let mut sheet = Sheet::new();
        for line in std::fs::read_to_string(&path).unwrap().lines() {
            if let Some(directive) = line.strip_prefix('@') {
                sheet.apply(directive).await;
                continue;
            }
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            let (question, answer) = line.split_once(" ==> ").expect(line);
            let mut outcomes = Vec::new();
            if QUERY_STARTS.iter().any(|start| question.starts_with(start)) {
                #[cfg(feature = "datafusion")]
                outcomes.push(sheet.ask_query(question, answer).await);
            } else {
                outcomes.push(sheet.ask_in_filter(question, answer).await);
                #[cfg(feature = "datafusion")]
                outcomes.push(sheet.ask_in_select(question, answer).await);
            }
            question_count += outcomes.len();
            let first_fault = outcomes
                .into_iter()
                .find_map(|outcome| fault(outcome, answer));
            faults.extend(first_fault.map(|fault| format!("{line}\n    we: {fault}")));
        }
    }
    assert!(question_count > 0);
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}
