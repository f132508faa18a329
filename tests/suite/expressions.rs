//! SQL expressions, with Spark's results.

use alluvium::ErrorKind::{InvalidInput, Unsupported};
use alluvium::{col, lit};

use crate::lake::*;

async fn one_row() -> Lake {
    Lake::remote(
        "(i int, n int, m decimal(10,2), s string, day date, at timestamp, st struct<a:int>, l array<int>);
         INSERT INTO t VALUES (7, NULL, 12.35, 'Spark SQL', '2024-02-29', '2024-02-29 13:45:30.5', struct(1), array(4, 5))",
    )
    .await
}

#[tokio::test]
async fn these_are_true() {
    let lake = one_row().await;
    let facts = [
        "I = '7' AND i IN (6, 7) AND i BETWEEN 7 AND 8 AND i NOT IN (1) AND NOT i <> 7",
        "(n = 1) IS NULL AND n <=> NULL AND (n = 1 OR true) AND NOT (n = 1 AND false) AND (i NOT IN (1, NULL)) IS NULL",
        "i / 2 = 3.5 AND i DIV 2 = 3 AND -i % 4 = -3 AND pmod(-i, 4) = 1 AND m * 2 = 24.7",
        "m = '12.35' AND m != '12.354' AND m != 12.354 AND round(m, 1) = 12.4",
        "CASE WHEN n > 0 THEN 1 WHEN i > 0 THEN 2 ELSE 1 / 0 END = 2 AND coalesce(n, i) = 7 AND nullif(i, 7) IS NULL",
        "s LIKE 'Sp_rk%' AND s ILIKE '%sql' AND s NOT LIKE 'Sp\\_%' AND s RLIKE 'k S' AND s = \"Spark SQL\"",
        "upper(substring(s, 2, 3)) || '!' = 'PAR!' AND length(trim(' a ')) = 1 AND concat(s, NULL) IS NULL",
        "year(day) = 2024 AND dayofweek(day) = 5 AND day + INTERVAL 1 YEAR = '2025-02-28' AND datediff(day, '2024-02-01') = 28",
        "hour(at) = 13 AND CAST(at AS date) = day AND date_format(at, 'yyyy-MM-dd-HH') = '2024-02-29-13' AND at > day",
        "to_date('29.02.2024', 'dd.MM.yyyy') = day AND date_trunc('month', at) = '2024-02-01'",
        "st.A = 1 AND l[1] = 5 AND size(l) = 2 AND try_cast(s AS int) IS NULL AND CAST(-m AS int) = -12",
        "double('NaN') = double('NaN') AND double('NaN') > double('Infinity') AND double('-0.0') = 0",
        // The examples in Spark's reference for these two functions.
        "hash('Spark', array(123), 2) = -1321691492 AND xxhash64('Spark', array(123), 2) = 5602566077635097486",
    ];
    for fact in facts {
        assert_ne!(lake.matching(fact).await, "", "{fact}");
    }
}

#[tokio::test]
async fn these_are_errors_and_never_null() {
    let lake = one_row().await;
    let cases = [
        ("i + 2147483647 > 0", "verflow"),
        ("i / 0 > 0", "zero"),
        ("CAST(s AS int) > 0", "Spark SQL"),
        ("day = 'soon'", "soon"),
        ("i", "true or false"),
        ("i = ", "cannot read"),
        ("l = 1", "compared"),
    ];
    for (predicate, cause) in cases {
        lake.refuses(
            &format!("DELETE FROM t WHERE {predicate}"),
            InvalidInput,
            cause,
        )
        .await;
    }
    lake.refuses("UPDATE t SET i = true", InvalidInput, "CAST")
        .await;
    lake.refuses("DELETE FROM t WHERE mystery(i)", Unsupported, "mystery")
        .await;
}

#[tokio::test]
async fn long_chains_work_and_deep_nesting_is_refused() {
    let lake = one_row().await;
    let count = |predicate: String| lake.table.scan().filter(predicate).count();
    let terms = |shape: fn(i32) -> String, between: &str| {
        (0..20_000).map(shape).collect::<Vec<_>>().join(between)
    };
    assert_eq!(
        count(terms(|at| format!("i = {at}"), " OR "))
            .await
            .unwrap(),
        1
    );
    assert_eq!(
        count(terms(|at| format!("(i = {at} AND m > 0)"), " OR "))
            .await
            .unwrap(),
        1
    );
    assert_eq!(
        count(format!("i IN ({})", terms(|at| at.to_string(), ",")))
            .await
            .unwrap(),
        1
    );
    assert_fails(
        count(format!("{}i{} = 7", "(".repeat(20_000), ")".repeat(20_000))).await,
        InvalidInput,
        "nest",
    );
    assert_fails(
        count(terms(|_| "i".into(), " + ") + " = 0").await,
        InvalidInput,
        "nest",
    );
}

#[tokio::test]
async fn a_built_expression_never_takes_a_value_for_sql() {
    let lake = one_row().await;
    let hostile = "' OR true OR '\\";
    assert_eq!(
        lake.table
            .scan()
            .filter(col("s").eq(hostile))
            .count()
            .await
            .unwrap(),
        0
    );
    lake.table.update().set("s", lit(hostile)).await.unwrap();
    assert_eq!(rows(lake.table.scan().select(["s"])).await, hostile);
}

#[tokio::test]
async fn a_try_function_gives_null_only_for_the_rows_that_fail() {
    let lake = Lake::with("(i int); INSERT INTO t VALUES (0), (2), (2147483647)").await;
    assert_eq!(lake.matching("try_divide(4, i) IS NULL").await, "0");
    assert_eq!(lake.matching("try_add(i, 1) = 3").await, "2");
}

#[tokio::test]
async fn a_random_value_is_drawn_for_each_row() {
    let values: Vec<_> = (0..200).map(|id| format!("({id}, 1)")).collect();
    let lake = Lake::with(&format!(
        "(id int, part int) PARTITIONED BY (part); INSERT INTO t VALUES {}",
        values.join(", ")
    ))
    .await;
    for filter in ["rand() < 0.5", "part = 1 AND rand() * part < 0.5"] {
        let count = lake.table.scan().filter(filter).count().await.unwrap();
        assert!((1..200).contains(&count), "{filter}: {count}");
    }
    lake.run("DELETE FROM t WHERE rand() < 0.5").await;
    assert!((1..200).contains(&lake.table.scan().count().await.unwrap()));
    lake.refuses("DELETE FROM t WHERE rand(1) < 0.5", Unsupported, "seed")
        .await;
}

#[tokio::test]
async fn a_rule_of_a_table_cannot_be_random() {
    let lake = Lake::with("(id int)").await;
    let constraint = "ALTER TABLE t ADD CONSTRAINT c CHECK (id > rand())";
    lake.refuses(constraint, InvalidInput, "random").await;
    let columns = "id int, key string GENERATED ALWAYS AS (uuid())";
    let empty = Lake::empty();
    assert_fails(empty.table.create(columns).await, InvalidInput, "random");
}

#[tokio::test]
async fn a_random_default_differs_in_each_row_and_gets_a_warning() {
    let lake = Lake::empty();
    let columns = "id int, draw double DEFAULT rand()";
    let report = lake.table.create(columns).await.unwrap();
    assert!(report.warning_details[0].message.contains("rand()"));
    lake.run("INSERT INTO t (id) VALUES (1), (1)").await;
    let rows = lake.rows().await;
    let (first, second) = rows.split_once(' ').unwrap();
    assert_ne!(first, second);
}
