//! Types, names, and changes to a table's columns.

use std::sync::Arc;

use alluvium::ErrorKind::InvalidInput;
use alluvium::arrow::array::*;
use alluvium::arrow::datatypes::{self as arrow_schema, DataType, Field, Int8Type, Int32Type};
use alluvium::{Batches, SchemaMode};
use parquet::basic::{LogicalType, TimeUnit};
use parquet::file::metadata::{ParquetMetaData, ParquetMetaDataReader};
use serde_json::{Value, json};

use crate::lake::*;

fn records(rows: Value) -> Batches {
    Batches::from_rows(rows.as_array().unwrap()).unwrap()
}

fn footer(lake: &Lake) -> ParquetMetaData {
    ParquetMetaDataReader::new()
        .parse_and_finish(&std::fs::File::open(&lake.files("part-")[0]).unwrap())
        .unwrap()
}

#[tokio::test]
async fn fields_match_by_name_at_every_depth() {
    let lake =
        Lake::with("(s struct<a:string, b:string>, l array<struct<a:string, b:string>>)").await;
    let swapped = named_pair();
    let list = ListArray::new(
        Arc::new(Field::new("item", swapped.data_type().clone(), true)),
        alluvium::arrow::buffer::OffsetBuffer::from_lengths([1]),
        swapped.clone(),
        None,
    );
    lake.table
        .append(batch([("L", Arc::new(list)), ("s", swapped)]))
        .await
        .unwrap();
    assert_eq!(lake.rows().await, "{a: A, b: B},[{a: A, b: B}]");
    assert_fails(
        lake.table.append(records(json!([{"s": {"c": "C"}}]))).await,
        InvalidInput,
        "`c`",
    );
}

fn named_pair() -> ArrayRef {
    Arc::new(StructArray::from(
        record_batch!(("b", Utf8, ["B"]), ("a", Utf8, ["A"])).unwrap(),
    ))
}

#[tokio::test]
async fn old_files_read_an_added_field_as_null() {
    let lake = Lake::with("(s struct<a:long>); INSERT INTO t VALUES (struct(1))").await;
    lake.table
        .append(records(json!([{"s": {"a": 2, "b": 5}, "n": 7}])))
        .schema_mode(SchemaMode::Merge)
        .await
        .unwrap();
    assert_eq!(lake.matching("s.b IS NULL").await, "{a: 1, b: NULL},NULL");
    lake.run("OPTIMIZE t ZORDER BY (s.b, n); UPDATE t SET s.b = 6 WHERE n IS NULL")
        .await;
    assert_eq!(lake.rows().await, "{a: 1, b: 6},NULL {a: 2, b: 5},7");
}

#[tokio::test]
async fn a_write_edits_the_metadata_and_keeps_the_rest() {
    let lake = Lake::with(
        r#"(id long not null comment 'a "b" \\ c', twice long GENERATED ALWAYS AS (id * 2)) COMMENT 'kept'"#,
    )
    .await;
    let columns = |version| {
        serde_json::from_str::<Value>(
            lake.action(version, "metaData")["schemaString"]
                .as_str()
                .unwrap(),
        )
        .unwrap()
    };
    lake.table
        .overwrite(records(json!([{"id": 1, "new": 1}])))
        .schema_mode(SchemaMode::Merge)
        .await
        .unwrap();
    for key in ["id", "description", "createdTime"] {
        assert_eq!(
            lake.action(1, "metaData")[key],
            lake.action(0, "metaData")[key]
        );
    }
    assert_eq!(
        columns(1)["fields"].as_array().unwrap()[..2],
        columns(0)["fields"].as_array().unwrap()[..]
    );
    assert_eq!(
        (&columns(1)["fields"][2]["nullable"], lake.rows().await),
        (&json!(true), "1,2,1".into())
    );
}

#[tokio::test]
async fn names_ignore_case_and_may_hold_dots() {
    let lake = Lake::with(
        "(qty long, `a.b` long, a struct<b:long>); INSERT INTO t VALUES (1, 2, struct(3))",
    )
    .await;
    lake.table
        .append(records(json!([{"Qty": 4}])))
        .schema_mode(SchemaMode::Merge)
        .await
        .unwrap();
    assert_eq!(
        lake.table.snapshot().await.unwrap().schema().fields().len(),
        3
    );
    assert_eq!(lake.matching("`A.B` = 2 AND A.b = 3").await, "1,2,{b: 3}");
    lake.refuses("ALTER TABLE t ADD COLUMN QTY int", InvalidInput, "QTY")
        .await;
    assert_fails(
        lake.table.scan().filter("qyt = 1").count().await,
        InvalidInput,
        "did you mean `qty`",
    );
}

#[tokio::test]
async fn unsigned_integers_widen() {
    let lake = Lake::empty();
    lake.table
        .append(
            record_batch!(
                ("a", UInt8, [200]),
                ("b", UInt32, [u32::MAX]),
                ("c", UInt64, [u64::MAX])
            )
            .unwrap(),
        )
        .await
        .unwrap();
    assert_eq!(
        lake.table.detail().await.unwrap().columns,
        ["a short", "b long", "c decimal(20,0)"]
    );
    assert_eq!(
        lake.matching("a = 200 AND c > 1").await,
        "200,4294967295,18446744073709551615"
    );
}

#[tokio::test]
async fn a_value_that_would_change_is_an_error() {
    let lake = Lake::with("(i int, d decimal(4,2), at timestamp)").await;
    let nanos = batch([(
        "at",
        Arc::new(TimestampNanosecondArray::from(vec![1]).with_timezone("UTC")) as _,
    )])
    .into();
    let cases = [
        json!({"i": "x"}),
        json!({"i": 1.5}),
        json!({"i": 1i64 << 40}),
        json!({"d": 100}),
        json!({"d": 0.125}),
    ];
    for rows in cases
        .map(|row| records(json!([row])))
        .into_iter()
        .chain([nanos])
    {
        assert_fails(lake.table.append(rows).await, InvalidInput, "column `");
    }
    assert_eq!((lake.version().await, lake.files("part-").len()), (0, 0));
}

#[tokio::test]
async fn files_have_standard_timestamps_and_child_names() {
    let lake = Lake::empty();
    let mut map = MapBuilder::new(None, StringBuilder::new(), Int32Builder::new());
    map.keys().append_value("k");
    map.values().append_value(1);
    map.append(true).unwrap();
    let rows = batch([
        (
            "zoned",
            Arc::new(TimestampSecondArray::from(vec![1]).with_timezone("+02:00")),
        ),
        ("local", Arc::new(TimestampMillisecondArray::from(vec![1]))),
        (
            "list",
            Arc::new(LargeListArray::from_iter_primitive::<Int32Type, _, _>([
                Some([Some(1)]),
            ])),
        ),
        ("map", Arc::new(map.finish())),
        (
            "coded",
            Arc::new(DictionaryArray::<Int8Type>::from_iter(["a"])),
        ),
        ("view", Arc::new(StringViewArray::from(vec!["b"]))),
    ]);
    lake.table.append(rows).await.unwrap();
    assert_eq!(
        lake.rows().await,
        "1970-01-01T00:00:01Z,1970-01-01T00:00:00.001,[1],{k: 1},a,b"
    );
    let schema = footer(&lake).file_metadata().schema_descr_ptr();
    let paths: Vec<_> = schema.columns()[2..5]
        .iter()
        .map(|leaf| leaf.path().string())
        .collect();
    assert_eq!(
        paths,
        [
            "list.list.element",
            "map.key_value.key",
            "map.key_value.value"
        ]
    );
    for (leaf, is_utc) in [(0, true), (1, false)] {
        assert_eq!(
            schema.column(leaf).logical_type_ref(),
            Some(&LogicalType::timestamp(is_utc, TimeUnit::MICROS))
        );
    }
}

#[tokio::test]
async fn int96_and_two_level_lists_read() {
    use parquet::data_type::{Int32Type, Int96, Int96Type};
    let lake = Lake::empty();
    std::fs::create_dir(lake.path("")).unwrap();
    let schema =
        "message m { required int96 at; required group l (LIST) { repeated int32 array; } }";
    let schema = Arc::new(parquet::schema::parser::parse_message_type(schema).unwrap());
    let file = std::fs::File::create(lake.path("old.parquet")).unwrap();
    let mut writer =
        parquet::file::writer::SerializedFileWriter::new(file, schema, Default::default()).unwrap();
    let mut group = writer.next_row_group().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    let julian_days = [1_721_426, 5_373_484].map(|day| Int96::from(vec![0, 0, day]));
    column
        .typed::<Int96Type>()
        .write_batch(&julian_days, None, None)
        .unwrap();
    column.close().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    column
        .typed::<Int32Type>()
        .write_batch(&[1, 2, 3], Some(&[1, 1, 1]), Some(&[0, 1, 0]))
        .unwrap();
    column.close().unwrap();
    group.close().unwrap();
    writer.close().unwrap();
    lake.table.convert().await.unwrap();
    assert_eq!(
        lake.rows().await,
        "0001-01-01T00:00:00Z,[1, 2] 9999-12-31T00:00:00Z,[3]"
    );
}

#[tokio::test]
async fn a_mapped_table_stores_physical_names() {
    for mode in ["name", "id"] {
        let lake = Lake::with(&format!(
            "(a int, s struct<x:int>, p int) PARTITIONED BY (p) TBLPROPERTIES (delta.columnMapping.mode = {mode});
             INSERT INTO t VALUES (1, struct(2), 3)"
        ))
        .await;
        let is_physical = |names: &Value| {
            names
                .as_object()
                .unwrap()
                .keys()
                .all(|name| name.starts_with("col-"))
        };
        assert!(
            is_physical(&lake.stats(1)["minValues"])
                && is_physical(&lake.action(1, "add")["partitionValues"])
        );
        assert_eq!(lake.action(0, "metaData")["partitionColumns"], json!(["p"]));
        assert!(
            footer(&lake)
                .file_metadata()
                .schema_descr()
                .columns()
                .iter()
                .all(|it| it.self_type().get_basic_info().has_id())
        );
        lake.run(
            "ALTER TABLE t RENAME COLUMN p TO q; ALTER TABLE t RENAME COLUMN s.x TO y; ALTER TABLE t DROP COLUMN a;
             ALTER TABLE t ADD COLUMN a int FIRST; INSERT INTO t VALUES (4, struct(5), 3); OPTIMIZE t",
        )
        .await;
        assert_eq!(
            lake.matching("q = 3 AND s.y > 1").await,
            "4,{y: 5},3 NULL,{y: 2},3"
        );
    }
}

#[tokio::test]
async fn serde_structs_go_in_and_come_out() {
    #[derive(Debug, PartialEq, serde::Serialize, serde::Deserialize)]
    struct Order {
        id: u32,
        day: String,
        tags: Vec<String>,
        note: Option<String>,
    }
    let lake = Lake::empty();
    let orders = [Order {
        id: 1,
        day: "2024-03-25".into(),
        tags: vec!["a".into()],
        note: None,
    }];
    lake.table
        .append(Batches::from_rows_as(&orders, "day date").unwrap())
        .await
        .unwrap();
    assert_eq!(
        lake.table
            .snapshot()
            .await
            .unwrap()
            .schema()
            .field(1)
            .data_type(),
        &DataType::Date32
    );
    assert_eq!(
        lake.table
            .scan()
            .stream()
            .await
            .unwrap()
            .into_rows::<Order>()
            .await
            .unwrap(),
        orders
    );
    assert_fails(
        lake.table
            .scan()
            .select(["id"])
            .stream()
            .await
            .unwrap()
            .into_rows::<Order>()
            .await,
        InvalidInput,
        "day",
    );
}
