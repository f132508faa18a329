//! Expressions give Spark's bits, and tables store them in terms that Spark accepts.
//!
//! The expected values are those of Spark 4.2 with Delta 4.4.

use alluvium::ErrorKind::{InvalidInput, Unsupported};
use alluvium::WarningKind;
use serde_json::Value;

use crate::lake::*;

async fn one_row() -> Lake {
    Lake::remote(
        "(f float, s string, lon int, lat int, place struct<lat:int, lon:int>);
         INSERT INTO t VALUES (2.675, 'a', 1, 2, NULL)",
    )
    .await
}

async fn assert_true(facts: &[&str]) {
    let lake = one_row().await;
    for fact in facts {
        assert_ne!(lake.matching(fact).await, "", "{fact}");
    }
}

#[tokio::test]
async fn decimals_have_sparks_digits() {
    assert_true(&[
        "CAST(f AS decimal(10,2)) = 2.67 AND try_cast(f AS decimal(10,2)) = 2.67",
        "CAST(2.675D AS decimal(10,2)) = 2.68",
        "CAST(0.1F AS decimal(38,30)) = 0.10000000149011612 AND CAST(0.1D AS decimal(38,30)) = 0.1",
        "CAST(-1.0000019 AS timestamp) = '1969-12-31 23:59:58.999999'",
    ])
    .await;
}

#[tokio::test]
async fn unix_timestamp_rounds_toward_1970() {
    assert_true(&[
        "unix_timestamp(TIMESTAMP '1969-12-31 23:59:59.5') = 0",
        "unix_seconds(TIMESTAMP '1969-12-31 23:59:59.5') = -1",
    ])
    .await;
}

#[tokio::test]
async fn logarithms_and_powers_have_javas_last_bit() {
    assert_true(&[
        "ln(1.5203700031152043D) = 0.4189537283376969D",
        "ln(0.8578527943670455D) = -0.15332276255048227D",
        "log(5.700717621153109D) = 1.740592065363874D",
        "ln(1.0000001D) = 9.999999505838704e-08 AND ln(1.9999999D) = 0.693147130559944D",
        "ln(4.9e-324) = -744.4400719213812D AND ln(1) = 0 AND ln(0) IS NULL",
        "log10(1.3436424411240122D) = 0.12828371328131155D AND log10(0.001D) = -3",
        "log10(0.8578527943670455D) = -0.066587229725837D AND log10(1000) = 3",
        "log2(663.76D) = 9.374517881046293D AND log2(8) = 3",
        "exp(1) = 2.7182818284590455D",
        "pow(910.48D, 4) = 687197611488.0481D AND pow(203.35D, 2.7D) = 1707101.2376221498D",
        "isnan(pow(1, double('NaN'))) AND isnan(pow(-1, double('inf')))",
        "string(sign(-0.0D)) = '-0.0'",
    ])
    .await;
}

#[tokio::test]
async fn strings_have_sparks_escapes() {
    assert_true(&[
        r"'\u00e9' = 'é' AND '\U0001F600' = '😀' AND '\ud83d\ude00' = '😀' AND '\ud83d' = '?'",
        r"'\101' = 'A' AND '\200' = '200' AND '\01' = string(X'0031') AND '\u00' = 'u00'",
        r"'\a\f\x41' = 'afx41' AND '\b\Z' = string(X'081A') AND '\%\_' = '\\%\\_'",
        r#"'a''b' = "a'b" AND "a""b" = 'a"b' AND 'a""b' = 'a\"\"b' AND 'a' "b" = 'ab'"#,
        r#"r'\d' = '\\d' AND R"\'" = '\\\''"#,
    ])
    .await;
    let lake = one_row().await;
    lake.refuses(r"UPDATE t SET s = r'a''b'", InvalidInput, "raw string")
        .await;
    lake.run("ALTER TABLE t ADD COLUMN `a``b` int; UPDATE t SET `a``b` = 1")
        .await;
    assert_eq!(rows(lake.table.scan().select(["a`b"])).await, "1");
}

#[tokio::test]
async fn digests() {
    assert_true(&[
        "md5(s) = '0cc175b9c0f1b6a831c399e269772661' AND md5(NULL) IS NULL",
        "md5(X'ff') = '00594fd4f42ba43fc1ca0427a0576295' AND crc32(s) = 3904355907",
        "sha1(s) = '86f7e437faa5a7fce15d1ddcb9eaeaea377667b8' AND sha(s) = sha1(s)",
        "sha2(s, 224) = 'abd37534c7d9a2efb9465de931cd7055ffdb8879563ae98078d6d6d5'",
        "sha2(s, 0) = 'ca978112ca1bbdcafac231b39a23dc4da786eff8147c4e72b9807785afee48bb'",
        "sha2(s, 256) = sha2(s, 0) AND sha2(s, 1) IS NULL",
        "sha2(s, 384) LIKE '54a59b9f%fd3145f31' AND sha2(s, 512) LIKE '1f40fc92%52fe9a75'",
    ])
    .await;
}

#[tokio::test]
async fn regular_expressions_are_javas() {
    // Each pattern, with a text in which its matches are marked.
    let cases = [
        (r"^\d+$", "\u{661}\u{662}", "\u{661}\u{662}"),
        (r"^\d+$", "12", "<12>"),
        (r"^\w+$", "a\n", "<a>\n"),
        (r"\S+", "a\u{a0}b\u{2028}", "<a\u{a0}b\u{2028}>"),
        (r"(?i)é", "é É", "<é> É"),
        (r"(?iu)é", "é É", "<é> <É>"),
        (r"(?i)k", "K\u{212a}", "<K>\u{212a}"),
        (r"(?i)[^a-c]", "aBc aBC", "aBc< >aBC"),
        (r"(a(?i)b)c", "aBc aBC", "<aBc> aBC"),
        (
            r"^[\w-\.]+@([\w-]+\.)+[\w-]{2,4}$",
            "a.b-c@d-e.org",
            "<a.b-c@d-e.org>",
        ),
        (r"$", "a\r\n", "a<>\r\n<>"),
        (r"(?m)^", "a\nb\n", "<>a\n<>b\n"),
        (r"(?m)$", "a\rb", "a<>\rb<>"),
        (r".", "a\rb", "<a>\r<b>"),
        (r"b*", "abc", "<>a<b><>c<>"),
        (r"\Qa.b\E", "a.b-c@d-e.org", "<a.b>-c@d-e.org"),
        (r"\p{Alpha}+", "é É", "é É"),
        (r"\p{L}+", "é É", "<é> <É>"),
        (r"[[:alpha:]]", "abc", "<a>bc"),
        (r"[a-z&&[^b]]", "abc", "<a>b<c>"),
        (r"[]a]", "<]}~:,", "<<]>}~:,"),
        (r"\<", "<]}~:,", "<<>]}~:,"),
        (r"\0101", "ABC", "<A>BC"),
        (r"(?U)\d", "\u{661}\u{662}", "<\u{661}><\u{662}>"),
    ];
    let lake = one_row().await;
    for (pattern, text, marked) in cases {
        let replaced = format!("regexp_replace('{text}', r'{pattern}', '<$0>') = '{marked}'");
        let matches = format!("('{text}' RLIKE r'{pattern}') = {}", text != marked);
        let fact = format!("{replaced} AND {matches}");
        assert_ne!(lake.matching(&fact).await, "", "{fact}");
    }
    assert_true(&[
        r"regexp_replace('ab', '(a)(?<x>b)', '$2$10${x}\\$') = 'ba0b$'",
        "regexp_replace('a', 'b', '$') = 'a' AND regexp_extract('a', 'b') = ''",
        r"regexp_extract('a\n', '(a$)') = 'a'",
    ])
    .await;
}

#[tokio::test]
async fn a_regular_expression_that_cannot_be_translated_is_refused() {
    let lake = one_row().await;
    for (pattern, kind, cause) in [
        ("(?=a)", Unsupported, "look-ahead"),
        (r"(a)\1", Unsupported, "back-reference"),
        ("a++", Unsupported, "possessive"),
        ("(?>a)", Unsupported, "atomic"),
        (r"\p{InGreek}", Unsupported, "InGreek"),
        (r"a$\n", Unsupported, "after `$`"),
        ("a{,2}", InvalidInput, "repetition"),
        (r"[a-\d]", InvalidInput, "range"),
        (r"\y", InvalidInput, "escape"),
        ("(a", InvalidInput, "not closed"),
        (&"[".repeat(100_000), InvalidInput, "nest"),
    ] {
        let delete = format!(r"DELETE FROM t WHERE (s || '\n') RLIKE r'{pattern}'");
        lake.refuses(&delete, kind, cause).await;
    }
}

#[tokio::test]
async fn a_struct_names_its_fields_after_its_arguments() {
    let lake = one_row().await;
    lake.run("UPDATE t SET place = struct(lon, lat)").await;
    assert_ne!(lake.matching("place.lat = 2 AND place.lon = 1").await, "");
    lake.refuses("UPDATE t SET place = struct(lon, 5)", InvalidInput, "col2")
        .await;
    for fact in [
        "struct(place.lon, lat + 1).lon = 1 AND struct(place.lon, lat + 1).col2 = 3",
        // A comparison and a CAST go by position.
        "struct(lon, lat) != struct(lat, lon) AND place = struct(2, 1)",
        "CAST(struct(lon, lat) AS struct<lat:int, lon:int>).lat = 1",
        "array(struct(lon))::array<struct<a:long>> = array(struct(1L))",
    ] {
        assert_ne!(lake.matching(fact).await, "", "{fact}");
    }
}

#[tokio::test]
async fn a_variant_keeps_the_digits_of_its_numbers() {
    let lake = one_row().await;
    let fraction = format!("0.{}", "1".repeat(38));
    for (json, printed) in [
        ("12345678901234567890", "12345678901234567890"),
        (&fraction, &fraction),
        (&format!("{fraction}1"), "0.1111111111111111"),
        ("1.10", "1.1"),
        ("-0.0", "0"),
        (
            r#" {"b": [true, null, "x"], "a": [300, 1234567890.123456789]} "#,
            r#"{"a":[300,1234567890.123456789],"b":[true,null,"x"]}"#,
        ),
    ] {
        let fact = format!("string(parse_json('{json}')) = '{printed}'");
        assert_ne!(lake.matching(&fact).await, "", "{fact}");
    }
    let deep = "[".repeat(1000) + &"]".repeat(1000);
    for (json, cause) in [("{", "not valid JSON"), (&deep, "nest")] {
        let update = format!("UPDATE t SET s = string(parse_json('{json}'))");
        lake.refuses(&update, InvalidInput, cause).await;
    }
}

const SOURCES: &str = "id long, s string, m decimal(10,2), day date, at timestamp";

/// What the column `name` has under `key` in a version's schema.
fn stored(lake: &Lake, version: u64, name: &str, key: &str) -> String {
    let metadata = lake.action(version, "metaData");
    let schema: Value = serde_json::from_str(metadata["schemaString"].as_str().unwrap()).unwrap();
    let fields = schema["fields"].as_array().unwrap();
    let field = fields.iter().find(|field| field["name"] == name).unwrap();
    field["metadata"][key].as_str().unwrap().to_owned()
}

/// Returns the stored expression, after checking that it gives what the written one does.
async fn generated(data_type: &str, written: &str) -> String {
    let lake = Lake::empty();
    let columns = format!("{SOURCES}, g {data_type} GENERATED ALWAYS AS ({written})");
    let report = lake.table.create(columns).await.unwrap();
    assert!(report.warnings.is_empty(), "{written}");
    lake.run(
        "INSERT INTO t (id, s, m, day, at) VALUES
           (7, 'a-b-c', 1.5, '2024-01-31', '2024-01-31 23:30:00.5'),
           (-3, '', -2.25, '1969-12-31', '1969-12-31 23:59:59.5'),
           (NULL, NULL, NULL, NULL, NULL)",
    )
    .await;
    let differs = format!("NOT g <=> CAST({written} AS {data_type})");
    assert_eq!(lake.matching(&differs).await, "", "{written}");
    stored(&lake, 0, "g", "delta.generationExpression")
}

#[tokio::test]
async fn a_generated_column_that_spark_accepts_is_stored_as_written() {
    for (data_type, written) in [
        ("long", "PMOD(xxhash64(id),  16)"),
        ("date", "cast(at as date)"),
        ("decimal(3,2)", "pmod(m, 2)"),
        ("string", "sha2(s, 256)"),
        ("boolean", "s = 'iff(a BETWEEN b)'"),
    ] {
        assert_eq!(generated(data_type, written).await, written);
    }
}

#[tokio::test]
async fn a_generated_column_that_spark_rejects_is_stored_in_its_terms() {
    for (data_type, written, portable) in [
        (
            "int",
            "pmod(xxhash64(id), 16)",
            "CAST(pmod(xxhash64(id), 16) AS integer)",
        ),
        (
            "long",
            "iff(id > 0, 1, -1)",
            "CAST(if(`id` > 0, 1, -1) AS long)",
        ),
        (
            "boolean",
            "starts_with(s, 'a')",
            "left(`s`, length('a')) = 'a'",
        ),
        (
            "boolean",
            "endswith(s, 'c')",
            "right(`s`, length('c')) = 'c'",
        ),
        (
            "long",
            "iff(true, ~id & 3, id >> 1)",
            "if(true, (~`id`) & 3, shiftright(`id`, 1))",
        ),
        ("boolean", "contains(s, '')", "instr(`s`, '') > 0"),
        ("boolean", "s ILIKE 'A%'", "lower(`s`) LIKE lower('A%')"),
        (
            "boolean",
            "m BETWEEN 0.5 AND 2",
            "(`m` >= 0.5BD) AND (`m` <= 2)",
        ),
        (
            "long",
            "nullif(id, 7)",
            "CASE WHEN `id` = 7 THEN NULL ELSE `id` END",
        ),
        ("string", "btrim(s, 'a')", "trim(BOTH 'a' FROM `s`)"),
        ("string", "id::text", "CAST(`id` AS string)"),
        ("int", "EXTRACT(dayofyear FROM day)", "dayofyear(`day`)"),
        (
            "int",
            "day - DATE '2020-01-01'",
            "datediff(`day`, DATE '2020-01-01')",
        ),
        (
            "int",
            "unix_date(day)",
            "datediff(`day`, DATE '1970-01-01')",
        ),
        ("date", "day + id", "date_add(`day`, CAST(`id` AS integer))"),
        (
            "date",
            "day + INTERVAL '1 month 2 days'",
            "date_add(add_months(`day`, 1), 2)",
        ),
        (
            "timestamp",
            "at - INTERVAL 90 MINUTES",
            "timestampadd(minute, -90, `at`)",
        ),
        (
            "timestamp",
            "date_trunc('days', at)",
            "date_trunc('day', `at`)",
        ),
        ("long", "unix_seconds(at)", "CAST(`at` AS long)"),
        (
            "timestamp",
            "timestamp_millis(id)",
            "CAST(`id` * 0.001 AS timestamp)",
        ),
        (
            "string",
            "split_part(s, '-', 2)",
            "substring_index(substring_index(concat(`s`, repeat('-', 2)), '-', 2), '-', -1)",
        ),
    ] {
        assert_eq!(generated(data_type, written).await, portable);
    }
}

#[tokio::test]
async fn a_generated_column_takes_in_the_expression_of_another_that_it_reads() {
    let lake = Lake::with(
        "(id int, a int GENERATED ALWAYS AS (id + 1), b int GENERATED ALWAYS AS (a * 2));
         INSERT INTO t (id) VALUES (3)",
    )
    .await;
    assert_eq!(lake.rows().await, "3,4,8");
    assert_eq!(
        stored(&lake, 0, "b", "delta.generationExpression"),
        "(id + 1) * 2"
    );
}

#[tokio::test]
async fn constraints_and_defaults_are_stored_in_sparks_terms() {
    let lake = Lake::with(
        "(s string, day date DEFAULT '2024-01-01', ok boolean DEFAULT 'true', n int,
          CONSTRAINT a CHECK (starts_with(s, 'a')), CONSTRAINT b CHECK (n between 1 and 2),
          CONSTRAINT e CHECK (day < current_date),
          CONSTRAINT d CHECK (nullif(n, 0) between 1 and 2));
         ALTER TABLE t ADD CONSTRAINT c CHECK (iff(ok, n, 0) > 0);
         ALTER TABLE t ALTER COLUMN n SET DEFAULT iff(true, 1, 2);
         INSERT INTO t (s) VALUES ('a')",
    )
    .await;
    assert_eq!(lake.rows().await, "a,2024-01-01,true,1");
    let properties = &lake.action(2, "metaData")["configuration"];
    assert_eq!(properties["delta.constraints.a"], "startswith(`s`, 'a')");
    assert_eq!(properties["delta.constraints.b"], "n between 1 and 2");
    assert_eq!(properties["delta.constraints.c"], "if(`ok`, `n`, 0) > 0");
    assert_eq!(
        properties["delta.constraints.d"],
        "(nullif(`n`, 0) >= 1) AND (nullif(`n`, 0) <= 2)"
    );
    assert_eq!(properties["delta.constraints.e"], "`day` < current_date()");
    let default = |name| stored(&lake, 2, name, "CURRENT_DEFAULT");
    assert_eq!(default("day"), "'2024-01-01'");
    assert_eq!(default("ok"), "CAST('true' AS boolean)");
    assert_eq!(default("n"), "if(true, 1, 2)");
}

#[tokio::test]
async fn a_definition_that_has_no_form_for_spark_gets_a_warning() {
    for (data_type, written, cause) in [
        ("long", "unix_micros(at)", "unix_micros()"),
        ("string", "split_part(s, s, 1)", "split_part()"),
        ("double", "try_divide(id, id)", "try_divide()"),
        ("decimal(21,0)", "floor(id, -1)", "floor()"),
        ("struct<s:string, id:long>", "struct(id, s)", "order"),
    ] {
        let columns = format!("{SOURCES}, g {data_type} GENERATED ALWAYS AS ({written})");
        let lake = Lake::empty();
        let report = lake.table.create(columns).await.unwrap();
        let [warning] = &report.warning_details[..] else {
            panic!("{written} should have one warning")
        };
        assert_eq!(warning.kind, WarningKind::Compatibility);
        assert!(warning.message.contains(cause), "{warning}");
        assert_eq!(stored(&lake, 0, "g", "delta.generationExpression"), written);
    }
}

#[tokio::test]
async fn the_statement_that_made_a_table_matches_its_respelled_definitions() {
    let definition = "(id long, g int GENERATED ALWAYS AS (id % 2), CONSTRAINT c CHECK (iff(id > 0, true, false)))";
    let lake = Lake::with(definition).await;
    let location = lake.table.url();
    lake.run(&format!(
        "CREATE TABLE u {definition} LOCATION '{location}'"
    ))
    .await;
    assert_eq!(lake.version().await, 0);
}

#[tokio::test]
async fn replacing_a_table_respells_and_warns_and_a_later_write_does_not() {
    let lake = Lake::with("(id long)").await;
    let columns = "id long, at timestamp, a int GENERATED ALWAYS AS (id), \
                   b long GENERATED ALWAYS AS (unix_micros(at))";
    let replaced = lake.table.create(columns).or_replace().await.unwrap();
    assert_eq!(replaced.warnings.len(), 1);
    assert_eq!(
        stored(&lake, 1, "a", "delta.generationExpression"),
        "CAST(id AS integer)"
    );
    assert!(
        lake.table
            .append(ids([1]))
            .await
            .unwrap()
            .warnings
            .is_empty()
    );
}
