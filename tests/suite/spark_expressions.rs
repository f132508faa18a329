//! Expressions give Spark's bits, and tables store them in terms that Spark accepts.
//!
//! The expected values are those of Spark 4.2 with Delta 4.4.

use alluvium::ErrorKind::{InvalidInput, Unsupported};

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
