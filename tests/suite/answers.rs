//! Expressions give the answers that Spark gave, which `testdata/answers/` records.
//!
//! A sheet there has one item to a line:
//!
//! - `@zone ZONE` sets the time zone.
//! - `@column NAME TYPE = VALUE` adds a column to the table `t`, which has one row.
//! - `EXPRESSION ==> TYPE "TEXT"` is a question and its answer, cast to a string and written as
//!   JSON. The answer may also be `error`.
//!
//! Write only the question; `tests/interop/run --golden` adds the answer.

use alluvium::{ErrorKind, Options, Table, lit};

use crate::lake::*;

const SHEETS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/testdata/answers");

#[derive(Default)]
struct Sheet {
    options: Options,
    definitions: Vec<String>,
    values: Vec<String>,
    table: Option<Table>,
}

impl Sheet {
    fn apply(&mut self, directive: &str) {
        self.table = None;
        match directive.split_once(' ').unwrap() {
            ("zone", zone) => self.options = Options::new().time_zone(zone.parse().unwrap()),
            ("column", column) => {
                let (definition, value) = column.split_once(" = ").unwrap();
                let (_, data_type) = definition.split_once(' ').unwrap();
                self.definitions.push(definition.to_owned());
                self.values.push(format!("CAST({value} AS {data_type})"));
            }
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

    /// What is wrong with our answer, if anything.
    async fn check(&mut self, expression: &str, answer: &str) -> Option<String> {
        let text: Option<String> = match answer.split_once(' ') {
            Some((_, json)) => serde_json::from_str(json).unwrap(),
            None => None,
        };
        let filter = format!(
            "CAST(({expression}) AS string) <=> {}",
            String::from(lit(text))
        );
        let matching = self.table().await.scan().filter(filter).count().await;
        match (matching, answer) {
            (Err(error), "error") if error.kind() == ErrorKind::InvalidInput => None,
            (Err(error), _) => Some(error.to_string()),
            (Ok(_), "error") => Some("no error".into()),
            (Ok(1), _) => None,
            (Ok(_), _) => Some("another value".into()),
        }
    }
}

#[tokio::test]
async fn expressions_give_sparks_answers() {
    let paths = glob::glob(&format!("{}/*.txt", glob::Pattern::escape(SHEETS))).unwrap();
    let mut question_count = 0;
    let mut faults = Vec::new();
    for path in paths.flatten() {
        let mut sheet = Sheet::default();
        for line in std::fs::read_to_string(&path).unwrap().lines() {
            if let Some(directive) = line.strip_prefix('@') {
                sheet.apply(directive);
            } else if !line.is_empty() && !line.starts_with('#') {
                let (question, answer) = line.split_once(" ==> ").expect(line);
                question_count += 1;
                if let Some(fault) = sheet.check(question, answer).await {
                    faults.push(format!("{line}: {fault}"));
                }
            }
        }
    }
    assert!(question_count > 0);
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}
