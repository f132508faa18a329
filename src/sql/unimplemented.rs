//! Tells Spark's syntax that is not implemented here from a mistake.
//!
//! The parsers know only what they run, and call all else invalid. A statement that they have
//! refused is therefore compared with the [`FORMS`] that Spark has besides.

use sqlparser::tokenizer::Token;

use super::grammar::table_name;
use crate::error::{Error, ErrorKind, err};
use crate::expr::tokens::TokenCursor;

/// A longer statement keeps its first error, so that a refusal stays quick.
const MAX_STATEMENT_BYTES: usize = 1 << 16;

/// The one form whose error goes on to name what the statement says.
const OTHER_FILE_FORMAT: &str = "the file format";
const OTHER_FILE_FORMATS: &str = "ORC AVRO TEXT XML BINARYFILE HIVE ICEBERG JDBC";

/// Each form's name, and the patterns of the statements that use it.
///
/// A pattern matches from a statement's start. In it, `A/B` is either word, `[A]` may be missing,
/// `...` is any tokens, and the words in lower case are those of [`eat_word`].
const FORMS: &[(&str, &[&str])] = &[
    (
        "a JAR, FILE or ARCHIVE",
        &[
            "ADD JAR/JARS/FILE/FILES/ARCHIVE/ARCHIVES any",
            "LIST JAR/JARS/FILE/FILES/ARCHIVE/ARCHIVES",
        ],
    ),
    (
        "a statement about functions",
        &[
            "CREATE [OR] [REPLACE] [TEMP/TEMPORARY] FUNCTION name any",
            "DROP [TEMP/TEMPORARY] FUNCTION name",
            "DESC/DESCRIBE/REFRESH FUNCTION any",
            "SHOW [USER/SYSTEM/ALL] FUNCTIONS",
        ],
    ),
    (
        "a procedure",
        &[
            "CALL name (",
            "SHOW PROCEDURES",
            "DESC/DESCRIBE PROCEDURE name",
        ],
    ),
    (
        "a statement about catalogs",
        &["SHOW CATALOGS", "SET/DESC/DESCRIBE CATALOG name"],
    ),
    (
        "SHOW CURRENT",
        &["SHOW CURRENT CATALOG/NAMESPACE/DATABASE/SCHEMA"],
    ),
    ("SHOW TABLE EXTENDED", &["SHOW TABLE EXTENDED any"]),
    ("SET -v", &["SET - V"]),
    (
        "a variable",
        &[
            "DECLARE name any",
            "SET VAR/VARIABLE any",
            "DROP TEMP/TEMPORARY VAR/VARIABLE name",
        ],
    ),
    ("EXECUTE IMMEDIATE", &["EXECUTE IMMEDIATE any"]),
    (
        "a transaction of several statements",
        &["START/BEGIN TRANSACTION", "COMMIT/ROLLBACK"],
    ),
    ("BEGIN ... END", &["BEGIN"]),
    (
        "access control",
        &[
            "GRANT/REVOKE any any",
            "CREATE/DROP/SET ROLE name",
            "SHOW [CURRENT] GRANT/GRANTS/ROLE/ROLES/PRINCIPALS",
        ],
    ),
    ("LOAD DATA", &["LOAD DATA [LOCAL] INPATH"]),
    (
        "adding, dropping or repairing a partition",
        &[
            "[MSCK] REPAIR TABLE name",
            "ALTER TABLE name RECOVER PARTITIONS",
            "ALTER TABLE name [ADD/DROP] [IF] [NOT] [EXISTS] PARTITION (",
        ],
    ),
    ("SET LOCATION", &["ALTER TABLE name SET LOCATION"]),
    ("REPLACE COLUMNS", &["ALTER TABLE name REPLACE COLUMNS"]),
    ("SYNC IDENTITY", &["ALTER TABLE ... SYNC IDENTITY"]),
    (
        "DROP COLUMN IF EXISTS",
        &["ALTER TABLE name DROP COLUMN/COLUMNS IF EXISTS"],
    ),
    (
        "DROP CONSTRAINT with CASCADE or RESTRICT",
        &["ALTER TABLE name DROP CONSTRAINT [IF] [EXISTS] name CASCADE/RESTRICT"],
    ),
    (
        "a key or a UNIQUE constraint",
        &[
            "CREATE/REPLACE/ALTER ... PRIMARY/FOREIGN KEY",
            "CREATE/REPLACE/ALTER ... name UNIQUE (/)/,",
            "CREATE/REPLACE/ALTER ... , UNIQUE (",
            "CREATE/REPLACE ... (/, column name REFERENCES name",
        ],
    ),
    (
        "CHECK without CONSTRAINT and a name",
        &[
            "CREATE/REPLACE/ALTER ... ADD/, CHECK (",
            "CREATE/REPLACE ... (/, column name CHECK (",
        ],
    ),
    (
        "a Hive storage clause",
        &[
            "CREATE/REPLACE ... STORED AS/BY name",
            "CREATE/REPLACE ... ROW FORMAT DELIMITED/SERDE",
            "CREATE/REPLACE/ALTER ... CLUSTERED/SKEWED BY (",
            "ALTER TABLE name SET SERDE/SERDEPROPERTIES/FILEFORMAT",
            "SHOW CREATE TABLE name AS SERDE",
        ],
    ),
    (
        OTHER_FILE_FORMAT,
        &[
            "CREATE/REPLACE ... USING ORC/AVRO/TEXT/XML/BINARYFILE/HIVE/ICEBERG/JDBC",
            "... FROM/JOIN/DELTA/CLONE ORC/AVRO/TEXT/XML/BINARYFILE/ICEBERG . path",
            "COPY INTO ... FILEFORMAT = ORC/AVRO/TEXT/XML/BINARYFILE",
        ],
    ),
    (
        "a clone of Parquet files",
        &["CREATE/REPLACE ... CLONE PARQUET . path"],
    ),
    (
        "a clone with TBLPROPERTIES",
        &["CREATE/REPLACE ... CLONE ... TBLPROPERTIES ("],
    ),
    (
        "partitioning by a transform",
        &["CREATE/REPLACE ... PARTITIONED BY ... (/, YEARS/MONTHS/DAYS/HOURS/BUCKET ("],
    ),
    (
        "a collation",
        &[
            "SHOW COLLATIONS",
            "... DEFAULT COLLATION name",
            "... STRING COLLATE name",
        ],
    ),
    (
        "a materialized view, streaming table or flow",
        &[
            "CREATE/DROP/REFRESH [OR] [REPLACE/REFRESH] MATERIALIZED VIEW name",
            "CREATE [OR] [REFRESH] STREAMING TABLE name",
            "CREATE FLOW name AS",
        ],
    ),
    (
        "an index other than a BLOOMFILTER INDEX",
        &["CREATE/DROP INDEX ... ON"],
    ),
    (
        "a view's TBLPROPERTIES or WITH SCHEMA",
        &[
            "CREATE/ALTER ... VIEW ... TBLPROPERTIES (/IF",
            "CREATE/ALTER ... VIEW ... WITH SCHEMA BINDING/COMPENSATION/EVOLUTION/TYPE",
        ],
    ),
    (
        "COMMENT ON DATABASE",
        &["COMMENT ON DATABASE/SCHEMA/NAMESPACE name IS"],
    ),
    ("ANALYZE TABLES", &["ANALYZE TABLES ... COMPUTE STATISTICS"]),
    (
        "DESCRIBE with PARTITION or AS JSON",
        &[
            "DESC/DESCRIBE ... name PARTITION (",
            "DESC/DESCRIBE ... AS JSON",
        ],
    ),
    ("DESCRIBE VALUES", &["DESC/DESCRIBE VALUES ("]),
    (
        "CACHE TABLE with OPTIONS",
        &["CACHE [LAZY] TABLE name OPTIONS ("],
    ),
    (
        "INSERT OVERWRITE DIRECTORY",
        &["INSERT OVERWRITE [LOCAL] DIRECTORY string/USING"],
    ),
    (
        "INSERT with options, IF NOT EXISTS or REPLACE ON",
        &[
            "INSERT INTO/OVERWRITE [TABLE] name WITH (",
            "INSERT OVERWRITE ... ) IF NOT EXISTS",
            "INSERT INTO ... REPLACE ON",
        ],
    ),
    ("VACUUM with an inventory", &["VACUUM ... USING INVENTORY"]),
    ("UPGRADE UNIFORM", &["REORG TABLE ... UPGRADE UNIFORM"]),
    ("NO STATISTICS", &["CONVERT TO DELTA ... NO STATISTICS"]),
    (
        "EXPLAIN of anything but a query",
        &[
            "EXPLAIN [ANALYZE/EXTENDED/FORMATTED/COST] \
             INSERT/DELETE/UPDATE/MERGE/CREATE/REPLACE/ALTER/DROP/TRUNCATE any",
            "EXPLAIN [ANALYZE/EXTENDED/FORMATTED/COST] \
             SHOW/DESC/DESCRIBE/OPTIMIZE/VACUUM/RESTORE/CACHE/SET/USE any",
        ],
    ),
    ("EXPLAIN CODEGEN", &["EXPLAIN CODEGEN any"]),
    ("the pipe operator |>", &["... | >"]),
    (
        "a query that starts with FROM or TABLE",
        &[
            "[EXPLAIN/DESC/DESCRIBE] [QUERY] FROM name",
            "[EXPLAIN] TABLE name",
            "DESC/DESCRIBE QUERY TABLE name",
            "INSERT INTO/OVERWRITE [TABLE] name FROM name",
            "WITH ... ) FROM name SELECT/INSERT",
            "... FROM/JOIN/IN/AS/EXISTS ( FROM name",
            "... FROM/JOIN ( TABLE name",
        ],
    ),
    (
        "a script in a query",
        &[
            "MAP/REDUCE ... USING string",
            "... SELECT TRANSFORM ( ... USING string",
        ],
    ),
    ("IDENTIFIER()", &["... IDENTIFIER ( string"]),
    (
        "this spelling of VERSION AS OF or TIMESTAMP AS OF",
        &[
            "... FOR VERSION/TIMESTAMP AS OF",
            "... SYSTEM_VERSION/SYSTEM_TIME AS OF",
        ],
    ),
    ("TABLESAMPLE by size", &["... TABLESAMPLE ( any B/K/M/G )"]),
    (
        "a cast to an INTERVAL",
        &["... AS INTERVAL YEAR/MONTH/DAY/HOUR/MINUTE/SECOND"],
    ),
    (
        "DISTRIBUTE BY, SORT BY or CLUSTER BY in a window",
        &["... OVER ( DISTRIBUTE/SORT/CLUSTER BY"],
    ),
    ("MAX RECURSION LEVEL", &["... MAX RECURSION LEVEL"]),
    (
        "an order for mode()",
        &[
            "... MODE ( ) WITHIN GROUP",
            "... MODE ( name , TRUE/FALSE )",
        ],
    ),
    (
        "a count for max_by() or min_by()",
        &["... MAX_BY/MIN_BY ( name , name , number )"],
    ),
    (
        "an argument to a ranking function",
        &["... RANK/DENSE_RANK/PERCENT_RANK ( name ) OVER"],
    ),
    (
        "grouping by a time window",
        &["... GROUP BY ... WINDOW/SESSION_WINDOW ("],
    ),
    (
        "trim() with FROM but no characters",
        &["... TRIM ( BOTH/LEADING/TRAILING FROM"],
    ),
    (
        "a row of VALUES without brackets",
        &["... FROM VALUES string/number"],
    ),
    (
        "a space after the X of a binary literal",
        &["... (/,/= X string"],
    ),
    ("the current user", &["... CURRENT_USER/SESSION_USER"]),
    ("grouping__id", &["... GROUPING__ID"]),
];

/// The error to give for a `statement` that failed with `error`.
pub fn explain_refusal(statement: &str, error: Error) -> Error {
    // A keyword that a parser does not know may have been taken for a table's name.
    let may_be_syntax = matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::NotFound);
    if !may_be_syntax || statement.len() > MAX_STATEMENT_BYTES {
        return error;
    }
    let Ok(mut cursor) = TokenCursor::new(statement) else {
        return error;
    };
    for (form, patterns) in FORMS {
        if patterns.iter().any(|it| matches_pattern(&mut cursor, it)) {
            let form = match *form {
                OTHER_FILE_FORMAT => format!("{form} {}", last_file_format(&mut cursor)),
                _ => (*form).to_owned(),
            };
            return err!(Unsupported, "{form} is not supported").with_source(error);
        }
    }
    error
}

/// The name of the file format that the cursor has last passed.
fn last_file_format(cursor: &mut TokenCursor<'_>) -> String {
    let format = (0..cursor.position).rev().find_map(|position| {
        cursor.position = position;
        OTHER_FILE_FORMATS.split(' ').find(|it| cursor.next_is(it))
    });
    format.unwrap_or_default().to_lowercase()
}

fn matches_pattern(cursor: &mut TokenCursor<'_>, pattern: &str) -> bool {
    cursor.position = 0;
    let mut phrases = pattern.split("...");
    let start = phrases.next().unwrap_or_default();
    eat_phrase(cursor, start) && phrases.all(|phrase| skip_past(cursor, phrase))
}

fn skip_past(cursor: &mut TokenCursor<'_>, phrase: &str) -> bool {
    while !cursor.is_done() {
        let start = cursor.position;
        if eat_phrase(cursor, phrase) {
            return true;
        }
        cursor.position = start + 1;
    }
    false
}

fn eat_phrase(cursor: &mut TokenCursor<'_>, phrase: &str) -> bool {
    phrase.split_whitespace().all(|element| {
        let mut choices = element.trim_matches(['[', ']']).split('/');
        choices.any(|word| eat_word(cursor, word)) || element.starts_with('[')
    })
}

fn eat_word(cursor: &mut TokenCursor<'_>, word: &str) -> bool {
    let is_next = match word {
        "name" => return table_name(cursor).is_ok(),
        "string" => return cursor.string().is_ok(),
        "number" => matches!(cursor.peek(), Token::Number(..)),
        "any" => !cursor.is_done(),
        "column" => matches!(cursor.peek(), Token::Word(_)) && !cursor.next_is("CONSTRAINT"),
        "path" => matches!(cursor.peek(), Token::Word(name) if name.quote_style.is_some()),
        keyword => return cursor.eat(keyword),
    };
    cursor.position += usize::from(is_next);
    is_next
}
