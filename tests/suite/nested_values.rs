//! What the sheets of answers cannot show of nested values: many rows, limits, assignments, and
//! the paths into JSON strings, which follow Databricks' documentation.

use alluvium::ErrorKind::{InvalidInput, Unsupported};

use crate::lake::*;

/// Checks that `predicate` matches the rows that `model` does, of which there are some.
async fn assert_same_rows(lake: &Lake, predicate: &str, model: &str) {
    let expected = lake.matching(model).await;
    assert_ne!(expected, "", "{model}");
    assert_eq!(lake.matching(predicate).await, expected, "{predicate}");
}

async fn several_rows() -> Lake {
    Lake::remote(
        "(id int, part int, a array<int>, s string) PARTITIONED BY (part);
         INSERT INTO t VALUES (1, 1, array(1, 2), 'x'), (2, 1, NULL, 'x'), (3, 1, array(), 'x'),
           (4, 1, array(0, 4, 9), 'x'), (5, 2, array(2), 'x')",
    )
    .await
}

#[tokio::test]
async fn a_lambda_reads_the_columns_of_its_own_row() {
    let lake = several_rows().await;
    for (predicate, ids) in [
        ("exists(a, x -> x = id)", "1, 4"),
        ("exists(a, id -> id = part)", "1, 5"),
        ("exists(array(2, 7), x -> x = part)", "5"),
        ("exists(array(1, 7), x -> x + part = id)", "2"),
        ("forall(a, x -> exists(a, y -> x + y > id))", "1, 3, 4"),
        ("id <> 4 AND forall(a, x -> 2 / x >= 1)", "1, 3, 5"),
        (
            "aggregate(a, id, (s, x) -> s + x * part) IN (3, 9, 17)",
            "3, 4, 5",
        ),
        ("array_contains(sequence(part, id), 4)", "4, 5"),
        ("to_json(a) IN ('[]', '[2]')", "3, 5"),
    ] {
        assert_same_rows(&lake, predicate, &format!("id IN ({ids})")).await;
    }
    lake.run("UPDATE t SET a = transform(a, x -> id DIV x) WHERE id <> 4")
        .await;
    assert_same_rows(&lake, "a IN (array(1, 0), array(2))", "id IN (1, 5)").await;
}

#[tokio::test]
async fn arrays_that_would_exhaust_memory_are_refused() {
    let lake = several_rows().await;
    for (value, cause) in [
        ("sequence(id, 2000000000)", "at most"),
        ("array_repeat(id, 2000000000)", "at most"),
        ("array_repeat(repeat(s, 100000), 30000)", "2 GiB"),
        ("array_repeat(sequence(id, 100000), 30000)", "2 GiB"),
        (
            "transform(sequence(id, 30000), x -> sequence(1, 100000))",
            "2 GiB",
        ),
    ] {
        let delete = format!("DELETE FROM t WHERE size({value}) > 0");
        lake.refuses(&delete, InvalidInput, cause).await;
    }
}

#[tokio::test]
async fn only_a_written_cast_makes_text_of_an_array_or_a_variant_of_text() {
    let lake = Lake::remote(
        "(a array<int>, s string, v variant); INSERT INTO t VALUES (array(1), '{}', NULL)",
    )
    .await;
    for assignment in ["s = a", "v = s"] {
        let update = format!("UPDATE t SET {assignment}");
        lake.refuses(&update, InvalidInput, "cannot be stored")
            .await;
    }
    lake.run("UPDATE t SET s = string(a), v = CAST(s AS variant)")
        .await;
    assert_same_rows(&lake, "s = '[1]' AND to_json(v) = '\"{}\"'", "true").await;
}

#[tokio::test]
async fn a_path_into_a_json_string_gives_text() {
    let lake = Lake::remote(
        r#"(j string, twice string, bad string); INSERT INTO t VALUES
           ('{"Owner": "amy", "n": null, "l": [{"p": 8.950}, {}]}', '{"a": 1, "A": 2}', '{"a": 1')"#,
    )
    .await;
    for fact in [
        "j:owner = 'amy'",
        "j:n IS NULL",
        "j:missing.more IS NULL",
        "j:l[0].p = '8.950'",
        r#"j:l[0] = '{"p":8.950}'"#,
        "j:l[*].p = '[8.950,null]'",
        "bad:a IS NULL",
    ] {
        assert_same_rows(&lake, fact, "true").await;
    }
    let ambiguous = "DELETE FROM t WHERE twice:a = '1'";
    lake.refuses(ambiguous, InvalidInput, "several keys").await;
    let wildcards = "DELETE FROM t WHERE get_json_object(j, '$.l[*][*]') = ''";
    lake.refuses(wildcards, Unsupported, "several [*]").await;
}

#[tokio::test]
async fn json_of_any_depth_is_read_without_overflowing_the_stack() {
    let lake = several_rows().await;
    let nested = |depth| format!("repeat('[', {depth} + 0 * id) || repeat(']', {depth})");
    let copied = format!("length(get_json_object({}, '$')) = 2000", nested(1000));
    assert_same_rows(&lake, &copied, "true").await;
    let too_deep = format!("json_array_length({}) IS NULL", nested(100_000));
    assert_same_rows(&lake, &too_deep, "true").await;
}

#[tokio::test]
async fn a_variant_may_have_an_empty_key() {
    let lake = several_rows().await;
    for parse in ["parse_json", "try_parse_json"] {
        let fact = format!(r#"string({parse}('{{"z": 1, "": [2]}}')) = '{{"":[2],"z":1}}'"#);
        assert_same_rows(&lake, &fact, "true").await;
    }
}
