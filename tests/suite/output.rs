//! What the binary prints, and where. tests/interop/test_terminal.py has what needs a terminal.

use std::sync::Arc;

use alluvium::arrow::array::{
    ArrayRef, BinaryArray, Date32Array, ListArray, StructArray, TimestampMicrosecondArray,
};
use alluvium::arrow::buffer::OffsetBuffer;
use alluvium::arrow::datatypes::{DataType, Field};
use serde_json::{Value, json};

use crate::cli::{attempt, run, words};
use crate::lake::*;

const TWO_ROWS: &str = "(id long); INSERT INTO t VALUES (1), (2)";

fn sql(lake: &Lake, flags: &str, script: &str) -> (i32, String, String) {
    let line = format!("sql --warehouse . {flags}");
    attempt(lake, &[words(line.trim()), vec![script]].concat(), "")
}

fn parse(text: &str) -> Vec<Value> {
    json_lines(text.as_bytes())
}

#[tokio::test]
async fn every_listing_goes_to_a_file_in_any_format() {
    let lake = Lake::with(&format!("{TWO_ROWS}; DELETE FROM t WHERE true")).await;
    let listings = [
        ("DESCRIBE HISTORY t", "version,timestamp,", 3),
        ("DESCRIBE HISTORY t LIMIT 1", "version,timestamp,", 1),
        ("DESCRIBE DETAIL t", "format,id,", 1),
        ("SHOW TABLES", "tableName,", 1),
        ("VACUUM t RETAIN 0 HOURS FORCE DRY RUN", "path\n", 1),
        ("FSCK REPAIR TABLE t DRY RUN", "dataFilePath\n", 0),
    ];
    for (statement, header, rows) in listings {
        let (code, csv, errors) = sql(&lake, "--format csv", statement);
        assert!(code == 0 && csv.starts_with(header), "{csv}{errors}");
        assert_eq!(csv.lines().count(), rows + 1, "{statement}");
        assert_eq!(sql(&lake, "-o out.csv", statement).1, "");
        let written = std::fs::read_to_string(lake.path("../out.csv")).unwrap();
        assert_eq!(written, csv);
        assert_eq!(parse(&sql(&lake, "--format json", statement).1).len(), rows);
        for file in ["out.parquet", "out.arrow", "out.txt"] {
            let report = sql(&lake, &format!("--json -o {file}"), statement).1;
            assert_eq!(parse(&report), [json!({"rows": rows, "output": file})]);
        }
    }
}

#[tokio::test]
async fn reports_stay_out_of_rows_for_a_program() {
    let lake = Lake::with(TWO_ROWS).await;
    let script = "INSERT INTO t VALUES (3); SHOW COLUMNS IN t; DELETE FROM t WHERE id = 3";
    let (_, out, errors) = sql(&lake, "--format csv", script);
    assert_eq!(out, "col_name\nid\n");
    assert!(errors.contains("Wrote 1 row") && errors.contains("Deleted 1 row"));

    let (_, out, errors) = sql(&lake, "--format csv --json", script);
    assert_eq!(out, "col_name\nid\n");
    assert_eq!(parse(&errors)[1]["rows"], 1);
}

#[tokio::test]
async fn a_file_without_exactly_one_result_gets_a_warning() {
    let lake = Lake::with(TWO_ROWS).await;
    let errors = sql(&lake, "-o out.csv", "OPTIMIZE t").2;
    assert!(errors.contains("out.csv was not written"), "{errors}");
    let errors = sql(&lake, "-o out.csv", "SHOW TABLES; DESCRIBE t").2;
    assert!(errors.contains("each wrote out.csv anew"), "{errors}");
}

#[tokio::test]
async fn with_json_each_line_of_standard_error_is_an_object() {
    let lake = Lake::with(TWO_ROWS).await;
    let failures = [
        ("count missing --json", "NotFound", 3, "missing"),
        ("--json delete t --where x=1", "InvalidInput", 6, "`x`"),
        ("sql --json COMMIT", "Unsupported", 7, "transaction"),
        ("delete t --json", "Usage", 2, "--where"),
        ("--json frobnicate", "Usage", 2, "frobnicate"),
        ("--json", "Usage", 2, "command"),
        ("scan t --limit x --json", "Usage", 2, "--limit"),
        ("scan t --json -o rows.xlsx", "Usage", 2, ".xlsx"),
        ("count t --json --storage-option a", "Usage", 2, "KEY=VALUE"),
    ];
    for (line, kind, expected_code, cause) in failures {
        let (code, out, errors) = attempt(&lake, &words(line), "");
        assert_eq!((code, out.as_str()), (expected_code, ""), "{line}");
        let [error] = &parse(&errors)[..] else {
            panic!("{line}: {errors}")
        };
        assert_eq!(error["level"], "error");
        assert_eq!(error["kind"], kind);
        assert_eq!(error["exitCode"], code);
        assert!(
            error["message"].as_str().unwrap().contains(cause),
            "{error}"
        );
    }
    let notes = attempt(&lake, &words("count t --json --explain"), "").2;
    assert_eq!(parse(&notes)[0]["level"], "note");
    assert!(run(&lake, &words("scan --json --help")).contains("Usage:"));
}

#[tokio::test]
async fn an_error_that_quotes_a_cell_stays_on_its_line() {
    let lake = Lake::with(r"(s string); INSERT INTO t VALUES ('a\nb\r\u001b[2J\u009b')").await;
    for flags in ["", "--json"] {
        let (code, _, errors) = sql(&lake, flags, "DELETE FROM t WHERE int(s) = 1");
        assert_eq!(code, 6);
        let line = errors.strip_suffix('\n').unwrap();
        assert!(
            line.contains("[2J") && !line.contains(char::is_control),
            "{line}"
        );
    }
}

#[tokio::test]
async fn a_table_that_cannot_be_opened_is_listed_with_a_warning() {
    let lake = Lake::with(TWO_ROWS).await;
    lake.run("CREATE DATABASE d; CREATE TABLE d.torn (id long); CREATE TABLE torn (id long)")
        .await;
    run(&lake, &["clone", "t", "no name"]);
    std::fs::create_dir(lake.path("../plain")).unwrap();
    for folder in ["torn", "d.db/torn"] {
        let commit = format!("../{folder}/{}", log_name(1, "json"));
        std::fs::write(lake.path(&commit), "{\"add\": {\"pa\n{}\n").unwrap();
    }
    let protocol = json!({"minReaderVersion": 3, "minWriterVersion": 7,
        "readerFeatures": ["teleport"], "writerFeatures": ["teleport"]});
    lake.forge(2, &[json!({"protocol": protocol})]);

    let (code, out, errors) = sql(&lake, "--json --table given=torn", "SHOW TABLES");
    assert_eq!(code, 0);
    let rows: Vec<Value> = serde_json::from_str(&out).unwrap();
    let names: Vec<_> = rows.iter().map(|row| &row["tableName"]).collect();
    assert_eq!(names, ["given", "no name", "t", "torn"]);
    let warnings = parse(&errors);
    assert_eq!(warnings.len(), 4, "{errors}");
    assert!(
        warnings[2]["message"]
            .as_str()
            .unwrap()
            .contains("teleport")
    );

    let (code, _, errors) = sql(&lake, "", "DROP DATABASE d");
    assert!(code == 6 && errors.contains("still holds torn"), "{errors}");
    let (code, _, errors) = sql(&lake, "", "DROP DATABASE d CASCADE");
    assert!(code == 0 && errors.contains("left the files"), "{errors}");
    assert!(lake.path("../d.db/torn/_delta_log").exists());
}

#[tokio::test]
async fn detail_counts_the_rows_that_are_not_deleted() {
    let lake = Lake::with("(id long) TBLPROPERTIES (delta.enableDeletionVectors = true)").await;
    let rows = |line: &str| parse(&run(&lake, &words(line)))[0]["numRows"].clone();
    lake.table.append(ids(0..1200)).await.unwrap();
    lake.run("DELETE FROM t WHERE id < 7; INSERT INTO t VALUES (0)")
        .await;
    assert_eq!(lake.actions(2, "add").len(), 1);
    assert_eq!(rows("detail t --json"), 1194);
    assert_eq!(rows("detail t --json --version 0"), 0);
    assert!(run(&lake, &words("detail t")).contains("\nrows            1,194\n"));
    assert_eq!(
        parse(&sql(&lake, "--json", "DESCRIBE DETAIL t").1)[0]["numRows"],
        1194
    );

    lake.forge_stats(3, "{}");
    assert_eq!(rows("detail t --json"), Value::Null);
    assert!(run(&lake, &words("detail t")).contains("unknown"));
}

/// The texts are those of `java.time`.
#[tokio::test]
async fn times_print_to_the_ends_of_their_integers() {
    let lake = Lake::with(
        "(d date, ntz timestamp_ntz, at timestamp, all array<timestamp>) \
         TBLPROPERTIES (delta.enableChangeDataFeed = true)",
    )
    .await;
    let micros = TimestampMicrosecondArray::from(vec![i64::MAX, i64::MIN, 1_500_000]);
    let instants: ArrayRef = Arc::new(micros.clone().with_timezone("UTC"));
    let item = Arc::new(Field::new_list_field(instants.data_type().clone(), true));
    let lists = ListArray::new(
        item,
        OffsetBuffer::from_lengths([1; 3]),
        instants.clone(),
        None,
    );
    let rows = batch([
        (
            "d",
            Arc::new(Date32Array::from(vec![i32::MAX, i32::MIN, -1])),
        ),
        ("ntz", Arc::new(micros)),
        ("at", instants),
        ("all", Arc::new(lists)),
    ]);
    lake.table.append(rows).await.unwrap();

    let dates = ["+5881580-07-11", "-5877641-06-23", "1969-12-31"];
    let in_utc = [
        "+294247-01-10T04:00:54.775807",
        "-290308-12-21T19:59:05.224192",
        "1970-01-01T00:00:01.500",
    ];
    let zones = [
        ("UTC", in_utc.map(|time| format!("{time}Z"))),
        (
            "+14:00",
            [
                "+294247-01-10T18:00:54.775807+14:00".into(),
                "-290308-12-22T09:59:05.224192+14:00".into(),
                "1970-01-01T14:00:01.500+14:00".into(),
            ],
        ),
        (
            "America/New_York",
            [
                "+294247-01-09T23:00:54.775807-05:00".into(),
                format!("{}Z", in_utc[1]),
                "1969-12-31T19:00:01.500-05:00".into(),
            ],
        ),
    ];
    for (zone, zoned) in zones {
        for command in ["scan t", "changes t --from 1"] {
            let print = |format: &str| {
                let line = format!("{command} --time-zone {zone} --format {format}");
                run(&lake, &words(&line))
            };
            let json = parse(&print("json"));
            let csv = print("csv");
            let table = print("table");
            for (row, at) in zoned.iter().enumerate() {
                let printed = ["d", "ntz", "at", "all"].map(|name| json[row][name].clone());
                assert_eq!(json!(printed), json!([dates[row], in_utc[row], at, [at]]));
                let line = format!(r#"{},{},{at},"[""{at}""]""#, dates[row], in_utc[row]);
                assert!(csv.contains(&line), "{csv}");
                assert!(table.contains(at), "{table}");
            }
        }
    }
}

#[tokio::test]
async fn values_that_json_lacks_print_as_strings() {
    let lake = Lake::with(
        "(f array<float>, b binary, by_number map<double, int>, by_list map<array<date>, binary>, \
          v variant); \
         INSERT INTO t VALUES (array(float('NaN'), float('-inf')), X'00ff', map(double('NaN'), 1), \
           map(array(DATE '2024-02-29'), X'22'), CAST(array(double('inf'), 1.5D) AS variant))",
    )
    .await;
    let expected = json!({"f": ["NaN", "-Infinity"], "b": "00ff", "by_number": {"NaN": 1},
        "by_list": {"[\"2024-02-29\"]": "22"}, "v": ["Infinity", 1.5]});
    assert_eq!(
        parse(&run(&lake, &words("scan t --format json"))),
        [expected]
    );
}

/// A table of variants with these bytes, and the keys `a` and `b`.
async fn variants(values: &[&[u8]]) -> Lake {
    let lake = Lake::with("(v variant)").await;
    let metadata = values.iter().map(|_| b"\x01\x02\x00\x01\x02ab");
    let part = |name: &str, bytes: BinaryArray| {
        let field = Field::new(name, DataType::Binary, false);
        (Arc::new(field), Arc::new(bytes) as ArrayRef)
    };
    let column = StructArray::from(vec![
        part("metadata", BinaryArray::from_iter_values(metadata)),
        part("value", BinaryArray::from_iter_values(values)),
    ]);
    let rows = batch([("v", Arc::new(column) as ArrayRef)]);
    lake.table.append(rows).await.unwrap();
    lake
}

/// The bytes follow Parquet's VariantEncoding.md.
#[tokio::test]
async fn a_variant_of_any_type_prints() {
    let cases: [(&[u8], Value); 14] = [
        (b"\x00", json!(null)),
        (b"\x0c\xff", json!(-1)),
        (b"\x20\x02\x39\x30\x00\x00", json!(123.45)),
        (b"\x2c\xff\xff\xff\x7f", json!("+5881580-07-11")),
        (
            b"\x30\xff\xff\xff\xff\xff\xff\xff\x7f",
            json!("+294247-01-10T04:00:54.775807+00:00"),
        ),
        (b"\x34\0\0\0\0\0\0\0\0", json!("1970-01-01T00:00:00.000000")),
        (b"\x38\x00\x00\xc0\x7f", json!("NaN")),
        (b"\x3c\x01\0\0\0\xff", json!("/w==")),
        (b"\x44\0\0\0\0\0\0\0\0", json!("00:00:00.0")),
        (
            b"\x48\x01\0\0\0\0\0\0\0",
            json!("1970-01-01T00:00:00.000000001+00:00"),
        ),
        (
            b"\x50\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\x01",
            json!("00000000-0000-0000-0000-000000000001"),
        ),
        (b"\x09\"\n", json!("\"\n")),
        (b"\x03\x02\x00\x01\x04\x04\x03\x00\x00", json!([true, []])),
        (
            b"\x02\x02\x00\x01\x01\x00\x03\x08\x0c\x07",
            json!({"a": 7, "b": false}),
        ),
    ];
    let lake = variants(&cases.each_ref().map(|(bytes, _)| *bytes)).await;
    let expected = cases.map(|(_, value)| json!({"v": value}));
    assert_eq!(parse(&run(&lake, &words("scan t --format json"))), expected);
}

#[tokio::test]
async fn a_damaged_variant_is_an_error() {
    let shares_a_value = b"\x02\x02\x00\x01\x00\x00\x01\x00";
    for bytes in [
        &b"\x50\x00"[..],
        b"\x03\x09",
        b"\x02\x01\x05\x00\x01\x00",
        shares_a_value,
    ] {
        let lake = variants(&[bytes]).await;
        let (code, _, errors) = attempt(&lake, &words("scan t"), "");
        assert!(code == 8 && errors.contains("variant"), "{errors}");
    }
}

#[cfg(feature = "datafusion")]
#[tokio::test]
async fn a_plan_prints_as_lines() {
    let lake = Lake::with(TWO_ROWS).await;
    for explain in ["EXPLAIN", "/* why */ explain analyze"] {
        let statement = format!("{explain} SELECT id, count(*) FROM t GROUP BY id");
        let plan = sql(&lake, "", &statement).1;
        assert!(plan.lines().count() > 3 && !plan.contains("\\n"), "{plan}");
        let rows = parse(&sql(&lake, "--format json", &statement).1);
        assert!(rows[0]["plan"].as_str().unwrap().contains('\n'));
    }
}
