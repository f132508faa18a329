//! Completes keywords, tables and columns. It asks the session for names only when Tab is pressed.

use std::collections::BTreeSet;
use std::time::Duration;

use alluvium::arrow::array::AsArray;
use alluvium::sql::{Output, Session, split};
use rustyline::completion::Completer;
use rustyline::highlight::Highlighter;
use rustyline::hint::Hinter;
use rustyline::validate::Validator;
use rustyline::{Context, Helper};
use tokio::runtime::Handle;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout_at};

use crate::escape::escape;

/// A slow store gives fewer names, and does not freeze the prompt.
const MAX_LOOKUP_TIME: Duration = Duration::from_secs(5);
/// Before a statement names a table, the columns of this many are offered.
const MAX_UNNAMED_TABLES: usize = 20;

const FIRST_KEYWORDS: &str = "ALTER ANALYZE CACHE COMMENT CONVERT COPY CREATE DELETE DESCRIBE \
    DROP EXPLAIN FSCK GENERATE INSERT MERGE OPTIMIZE REORG REPLACE RESET RESTORE SELECT SET SHOW \
    TRUNCATE UPDATE USE VACUUM VALUES WITH";
const LATER_KEYWORDS: &str = "ADD ALL ALTER ANALYZE AND AS ASC BETWEEN BLOOMFILTER BY CASE CAST \
    CHECK CLONE CLUSTER COLUMN COLUMNS COMMENT CONSTRAINT CREATE CROSS DATABASE DATABASES DEFAULT \
    DELETE DESC DETAIL DISTINCT DROP DRY ELSE END EXCEPT EXISTS EXTENDED FALSE FEATURE FILEFORMAT \
    FROM FULL GROUP HAVING HISTORY HOURS IF IN INDEX INNER INSERT INTERSECT INTERVAL INTO IS JOIN \
    LEFT LIKE LIMIT LOCATION MATCHED NOT NULL OF OFFSET ON OR ORDER OUTER OVER OVERWRITE \
    PARTITION PARTITIONED PARTITIONS QUALIFY RENAME REPLACE RETAIN RIGHT RUN SELECT SET SHALLOW \
    TABLE TABLES TBLPROPERTIES TEMPORARY THEN TIMESTAMP TO TRUE UNION UNSET UPDATE USING VALUES \
    VERSION VIEW VIEWS WHEN WHERE WITH ZORDER";
/// After these comes a table, or another keyword.
const BEFORE_TABLES: &str = "DESC DESCRIBE DETAIL FROM HISTORY INTO JOIN OPTIMIZE OVERWRITE \
    PARTITIONS RESTORE TABLE TBLPROPERTIES UPDATE USING VACUUM VIEW";

pub struct NameCompleter<'a> {
    pub session: &'a Mutex<Session>,
    /// The lines of the statement before the one that is being edited.
    pub earlier_lines: String,
}

impl Completer for NameCompleter<'_> {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        position: usize,
        _: &Context<'_>,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        let (typed, after) = line.split_at(position);
        // A pasted tab arrives as this key too, so it stays a tab where it indents or is data.
        let indents = !self.earlier_lines.is_empty() && typed.trim().is_empty();
        if indents || is_in_quotes(&format!("{}{typed}", self.earlier_lines)) {
            return Ok((position, vec!["\t".to_owned()]));
        }
        let before = typed.trim_end_matches(is_name_char);
        let prefix = &typed[before.len()..];
        let text_before = format!("{}{before}", self.earlier_lines);
        let statement_start = text_before.rsplit(';').next().unwrap_or_default();
        let Ok(mut session) = self.session.try_lock() else {
            return Ok((position, Vec::new()));
        };
        let mut lookup = NameLookup {
            session: &mut session,
            deadline: Instant::now() + MAX_LOOKUP_TIME,
        };
        let candidates = lookup.candidates(statement_start, prefix, after);
        let candidates = tokio::task::block_in_place(|| Handle::current().block_on(candidates));
        Ok((before.len(), candidates.into_iter().collect()))
    }
}

impl Hinter for NameCompleter<'_> {
    type Hint = String;
}

impl Highlighter for NameCompleter<'_> {}
impl Validator for NameCompleter<'_> {}
impl Helper for NameCompleter<'_> {}

struct NameLookup<'a> {
    session: &'a mut Session,
    deadline: Instant,
}

impl NameLookup<'_> {
    /// What `prefix` may become, between the statement's text `before` and `after` it.
    async fn candidates(&mut self, before: &str, prefix: &str, after: &str) -> BTreeSet<String> {
        let words_before = words(before);
        let Some(last_word) = words_before.last() else {
            return keywords(FIRST_KEYWORDS, prefix);
        };
        let qualifier = last_word.strip_suffix('.');
        let follows_table_keyword = is_before_table(last_word);
        let mut names = match qualifier {
            Some(database) => self.names(&format!("SHOW TABLES IN {database}")).await,
            None if follows_table_keyword => self.names("SHOW TABLES").await,
            None => Vec::new(),
        };
        if !follows_table_keyword {
            names.extend(self.columns(&format!("{before} {after}")).await);
        }
        let lower_case = prefix.to_lowercase();
        names.retain(|name| name.to_lowercase().starts_with(&lower_case) && escape(name) == *name);
        let mut candidates: BTreeSet<_> = names.iter().map(|name| quoted(name)).collect();
        let has_table = follows_table_keyword && !candidates.is_empty();
        if qualifier.is_none() && !prefix.is_empty() && !has_table {
            candidates.extend(keywords(LATER_KEYWORDS, prefix));
        }
        candidates
    }

    /// The columns of the tables that the statement names, or else of any.
    async fn columns(&mut self, statement: &str) -> Vec<String> {
        let words = words(statement);
        let pairs = words.windows(2).filter(|pair| is_before_table(pair[0]));
        let mut columns = Vec::new();
        for table in pairs.map(|pair| pair[1]) {
            columns.extend(self.names(&format!("SHOW COLUMNS IN {table}")).await);
        }
        if columns.is_empty() {
            let tables = self.names("SHOW TABLES").await;
            for table in tables.iter().take(MAX_UNNAMED_TABLES).map(|it| quoted(it)) {
                columns.extend(self.names(&format!("SHOW COLUMNS IN {table}")).await);
            }
        }
        columns
    }

    /// The first column of a statement's rows. One that fails, or is too slow, has none.
    async fn names(&mut self, statement: &str) -> Vec<String> {
        let read = async {
            let Output::Rows(rows) = self.session.execute(statement).await.ok()? else {
                return None;
            };
            let mut names = Vec::new();
            for batch in rows.into_vec().await.ok()? {
                let column = batch.columns().first()?.as_string_opt::<i32>()?;
                names.extend(column.iter().flatten().map(str::to_owned));
            }
            Some(names)
        };
        let names = timeout_at(self.deadline, read).await;
        names.ok().flatten().unwrap_or_default()
    }
}

/// Whether `text` ends inside a string, a quoted name or a block comment.
pub fn is_in_quotes(text: &str) -> bool {
    split(text).is_err()
}

fn is_name_char(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

/// Keywords and names, each with its dots and whatever it has in backticks.
fn words(text: &str) -> Vec<&str> {
    let mut is_quoted = false;
    let words = text.split(|c: char| {
        is_quoted ^= c == '`';
        !(is_quoted || is_name_char(c) || c == '`' || c == '.')
    });
    words.filter(|word| !word.is_empty()).collect()
}

fn is_before_table(word: &str) -> bool {
    BEFORE_TABLES
        .split(' ')
        .any(|keyword| keyword.eq_ignore_ascii_case(word))
}

/// Those that start with `prefix`, in lower case if that is.
fn keywords(all: &str, prefix: &str) -> BTreeSet<String> {
    let upper_case = prefix.to_uppercase();
    let matching = all.split(' ').filter(|it| it.starts_with(&upper_case));
    if prefix.starts_with(char::is_lowercase) {
        matching.map(str::to_lowercase).collect()
    } else {
        matching.map(str::to_owned).collect()
    }
}

fn quoted(name: &str) -> String {
    if name.chars().all(is_name_char) && !name.starts_with(|c: char| c.is_ascii_digit()) {
        name.to_owned()
    } else {
        format!("`{}`", name.replace('`', "``"))
    }
}
