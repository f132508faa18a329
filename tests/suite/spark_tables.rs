//! The tables that Spark wrote into `testdata/spark/`, and the forms of values that it needs of ours.
//!
//! `tests/interop/run --golden` makes each table from its script, and stores Spark's reading of it.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use alluvium::ErrorKind::Unsupported;
use alluvium::arrow::array::{ArrayRef, Date32Array, RecordBatch, TimestampMicrosecondArray};
use alluvium::arrow::ipc::reader::StreamReader;
use parquet::arrow::ArrowWriter;
use parquet::file::metadata::{KeyValue, ParquetMetaData, ParquetMetaDataReader};
use parquet::file::properties::WriterProperties;
use serde_json::json;

use crate::lake::*;

const GOLDEN: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/testdata/spark");
/// 0001-01-01 in the Julian calendar. By the Gregorian one, this number is 0000-12-30.
const JULIAN_DAY_ONE: i32 = -719_164;
const MICROS_PER_DAY: i64 = 86_400_000_000;

fn copy_of(name: &str) -> Lake {
    let lake = Lake::empty();
    for (relative, file) in files_below(&Path::new(GOLDEN).join(name).join("table")) {
        let target = lake.path(&relative);
        std::fs::create_dir_all(target.parent().unwrap()).unwrap();
        std::fs::copy(file, target).unwrap();
    }
    lake
}

fn read_arrow(path: PathBuf) -> Vec<RecordBatch> {
    let reader = StreamReader::try_new(File::open(path).unwrap(), None).unwrap();
    reader.map(Result::unwrap).collect()
}

/// The columns of `actual` that `expected` has, as text.
fn text_like(actual: &[RecordBatch], expected: &[RecordBatch]) -> String {
    let wanted = expected[0].schema();
    let project = |batch: &RecordBatch| {
        let names = wanted.fields().iter().map(|field| field.name());
        let positions = names.map(|name| batch.schema().index_of(name).unwrap());
        batch.project(&positions.collect::<Vec<_>>()).unwrap()
    };
    text(&actual.iter().map(project).collect::<Vec<_>>())
}

#[tokio::test]
async fn sparks_tables_read_as_in_spark_before_and_after_our_maintenance() {
    let scripts = glob::glob(&format!("{}/*.sql", glob::Pattern::escape(GOLDEN))).unwrap();
    let scripts: Vec<_> = scripts.flatten().collect();
    assert!(!scripts.is_empty());
    for script in scripts {
        let name = script.file_stem().unwrap().to_str().unwrap();
        let folder = script.with_extension("");
        let lake = copy_of(name);
        let expected = read_arrow(folder.join("rows.arrows"));
        let check = async || {
            let table = lake.reopened();
            let actual = table.scan().collect().await.unwrap();
            assert_eq!(text_like(&actual, &expected), text(&expected), "{name}");
            assert_eq!(table.verify().data().await.unwrap().problems, [], "{name}");
        };
        check().await;
        if folder.join("changes.arrows").exists() {
            let expected = read_arrow(folder.join("changes.arrows"));
            let changes = lake.table.changes(0).await.unwrap();
            let actual = changes.into_vec().await.unwrap();
            assert_eq!(text_like(&actual, &expected), text(&expected), "{name}");
        }

        if name == "rules" {
            lake.run("OPTIMIZE t ZORDER BY (id)").await;
        } else {
            lake.run("UPDATE t SET id = id; OPTIMIZE t").await;
        }
        lake.run("VACUUM t RETAIN 0 HOURS FORCE").await;
        lake.table.checkpoint().await.unwrap();
        check().await;
    }
}

#[tokio::test]
async fn sparks_variants_keep_their_json_and_their_stored_order() {
    let lake = copy_of("variant");
    let same = || lake.table.scan().filter("CAST(v AS string) = json");
    assert_eq!(rows(same().select(["id"])).await, "1 2 3");

    lake.run("UPDATE t SET id = id + 1; VACUUM t RETAIN 0 HOURS FORCE")
        .await;
    assert_eq!(rows(same().select(["id"])).await, "2 3 4");
    let footer = footer_of(&lake.files(".parquet")[0]);
    let leaves = footer.file_metadata().schema_descr().columns();
    let names: Vec<_> = leaves.iter().map(|leaf| leaf.path().string()).collect();
    assert_eq!(names, ["id", "v.value", "v.metadata", "json"]);
}

fn footer_of(path: &Path) -> ParquetMetaData {
    let file = File::open(path).unwrap();
    ParquetMetaDataReader::new()
        .parse_and_finish(&file)
        .unwrap()
}

#[tokio::test]
async fn filters_find_the_old_dates_of_legacy_files() {
    for name in ["julian_int96", "julian_int64", "julian_dates_only"] {
        let lake = copy_of(name);
        let copies = if name == "julian_int64" { 2 } else { 1 };
        for (filter, id) in [
            ("day = '0001-01-01'", "1"),
            ("day < '0001-01-02'", "1"),
            ("day = '1582-10-04'", "3"),
            ("time = '1000-03-01 23:59:59.999'", "2"),
            ("wall = '0001-01-01 00:00:00'", "1"),
        ] {
            let found = rows(lake.table.scan().filter(filter).select(["id"])).await;
            assert_eq!(found, vec![id; copies].join(" "), "{name}: {filter}");
        }
    }
}

/// A file of one row, 0001-01-01 by Julian numbers, with these `org.apache.spark.` footer entries.
fn write_day_one(lake: &Lake, entries: &[(&str, &str)]) {
    let time = TimestampMicrosecondArray::from(vec![i64::from(JULIAN_DAY_ONE) * MICROS_PER_DAY]);
    let day: ArrayRef = Arc::new(Date32Array::from(vec![JULIAN_DAY_ONE]));
    let row = batch([("day", day), ("time", Arc::new(time.with_timezone("UTC")))]);
    let entries = entries
        .iter()
        .map(|(key, value)| KeyValue::new(format!("org.apache.spark.{key}"), value.to_string()));
    let properties = WriterProperties::builder()
        .set_key_value_metadata(Some(entries.collect()))
        .set_bloom_filter_enabled(true)
        .build();
    let file = File::create(lake.path("a.parquet")).unwrap();
    let mut writer = ArrowWriter::try_new(file, row.schema(), Some(properties)).unwrap();
    writer.write(&row).unwrap();
    writer.close().unwrap();
}

/// A table of [`write_day_one`]'s file, with the bounds that its footer has.
async fn table_of_day_one(entries: &[(&str, &str)]) -> Lake {
    let lake = Lake::with("(day date, time timestamp)").await;
    write_day_one(&lake, entries);
    let bounds = json!({"day": "0000-12-30", "time": "0000-12-30T00:00:00.000Z"});
    let stats = json!({"numRecords": 1, "minValues": bounds, "maxValues": bounds});
    let size = std::fs::metadata(lake.path("a.parquet")).unwrap().len();
    let add = json!({
        "path": "a.parquet", "partitionValues": {}, "size": size, "modificationTime": 0,
        "dataChange": true, "stats": stats.to_string(),
    });
    lake.forge(1, &[json!({ "add": add })]);
    lake
}

#[tokio::test]
async fn the_footer_decides_the_calendar_and_no_bound_or_bloom_filter_hides_a_rebased_row() {
    let cases: [(&[(&str, &str)], &str); 5] = [
        (&[("version", "2.4.8")], "0001-01-01"),
        (
            &[("version", "3.5.0"), ("legacyDateTime", "")],
            "0001-01-01",
        ),
        (&[("version", "3.5.0"), ("legacyINT96", "")], "0000-12-30"),
        (&[("version", "3.0.1")], "0000-12-30"),
        (&[], "0000-12-30"),
    ];
    for (entries, day) in cases {
        let lake = table_of_day_one(entries).await;
        for filter in [format!("day = '{day}'"), format!("time = '{day} 00:00:00'")] {
            let expected = format!("{day},{day}T00:00:00Z");
            assert_eq!(lake.matching(&filter).await, expected, "{entries:?}");
        }
    }
}

#[tokio::test]
async fn an_old_timestamp_in_another_zones_legacy_calendar_is_refused() {
    let entries = [
        ("version", "3.5.0"),
        ("legacyDateTime", ""),
        ("timeZone", "Europe/Oslo"),
    ];
    let lake = table_of_day_one(&entries).await;
    assert_fails(
        lake.table.scan().collect().await,
        Unsupported,
        "Europe/Oslo",
    );
    assert_eq!(rows(lake.table.scan().select(["day"])).await, "0001-01-01");
}

#[tokio::test]
async fn our_footers_tell_spark_that_they_are_gregorian() {
    let lake = Lake::with("(day date); INSERT INTO t VALUES ('0001-01-01')").await;
    let footer = footer_of(&lake.files(".parquet")[0]);
    let entries = footer.file_metadata().key_value_metadata().unwrap();
    let version = KeyValue::new("org.apache.spark.version".into(), "3.1.0".to_owned());
    assert_eq!(entries, &[version]);
}

#[tokio::test]
async fn a_bound_whose_offset_lost_its_seconds_hides_no_row() {
    let lake = Lake::with("(time timestamp); INSERT INTO t VALUES ('1930-03-04 09:40:28')").await;
    let bounds = json!({"time": "1930-03-04T10:00:00.000+00:19"});
    let stats = json!({"numRecords": 1, "minValues": bounds, "maxValues": bounds});
    lake.forge_stats(1, &stats.to_string());
    let scan = lake
        .reopened()
        .scan()
        .filter("time < '1930-03-04 09:40:30'");
    assert_eq!(rows(scan).await, "1930-03-04T09:40:28Z");
}

#[tokio::test]
async fn a_partition_time_without_a_zone_gets_none_from_a_rewrite() {
    const LOCAL: &str = "2024-01-01 10:00:00";
    for statement in [
        "OPTIMIZE t ZORDER BY (id)",
        "UPDATE t SET part = 1",
        "DELETE FROM t WHERE id = 1",
        "MERGE INTO t USING t s ON t.id = s.id WHEN MATCHED THEN UPDATE SET id = 7",
    ] {
        let lake = Lake::with(&format!(
            "(id long, time timestamp, part int) PARTITIONED BY (time, part) \
             TBLPROPERTIES (delta.enableChangeDataFeed = true); \
             INSERT INTO t VALUES (1, '{LOCAL}', 0), (2, '{LOCAL}', 0)"
        ))
        .await;
        let mut add = lake.action(1, "add");
        add["partitionValues"]["time"] = LOCAL.into();
        lake.forge(1, &[json!({ "add": add })]);
        run_on(&lake.reopened(), statement).await.unwrap();
        let files = [lake.actions(2, "add"), lake.actions(2, "cdc")].concat();
        assert!(!files.is_empty());
        for file in files {
            assert_eq!(file["partitionValues"]["time"], LOCAL, "{statement}");
        }
    }
}

/// An empty table of these schema fields, at writer version 4.
fn table_of(fields: serde_json::Value) -> Lake {
    let lake = Lake::empty();
    let schema = json!({"type": "struct", "fields": fields});
    let metadata = json!({
        "id": "t", "format": {"provider": "parquet", "options": {}},
        "schemaString": schema.to_string(), "partitionColumns": [], "configuration": {},
    });
    let protocol = json!({"minReaderVersion": 1, "minWriterVersion": 4});
    lake.forge(
        0,
        &[json!({"protocol": protocol}), json!({"metaData": metadata})],
    );
    lake
}

#[tokio::test]
async fn the_bounds_of_an_unpadded_char_value_are_no_damage() {
    let metadata = json!({"__CHAR_VARCHAR_TYPE_STRING": "char(4)"});
    let lake = table_of(json!([{"name": "c", "type": "string", "metadata": metadata}]));
    lake.run("INSERT INTO t VALUES ('b')").await;
    let problems = async || lake.reopened().verify().data().await.unwrap().problems;
    assert_eq!(problems().await, []);
    lake.forge_stats(1, r#"{"numRecords":1,"maxValues":{"c":"a"}}"#);
    assert_eq!(problems().await.len(), 1);
}

#[tokio::test]
async fn a_stored_struct_expression_fills_its_column_by_position() {
    let long = |name: &str| json!({"name": name, "type": "long"});
    let lake = table_of(json!([long("a"), long("b"), {
        "name": "g",
        "type": {"type": "struct", "fields": [long("a"), long("b")]},
        "metadata": {"delta.generationExpression": "struct(b, a)"},
    }]));
    lake.run("INSERT INTO t (a, b) VALUES (1, 2)").await;
    assert_eq!(lake.rows().await, "1,2,{a: 2, b: 1}");
}
