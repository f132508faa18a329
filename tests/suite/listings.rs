//! Listings of data files, as structs and as Arrow, and a snapshot's protocol and id.

use std::collections::BTreeMap;
use std::sync::Arc;

use alluvium::arrow::array::RecordBatch;
use alluvium::arrow::datatypes::{DataType, TimeUnit};
use alluvium::arrow::json::ArrayWriter;
use alluvium::{DataFile, ErrorKind, Hint, MemoryPool, Scan};
use futures::TryStreamExt;
use serde_json::{Value, json};

use crate::lake::*;

const MAPPED: &str = "(id long, home struct<city:string, zip:int>, day date) PARTITIONED BY (day) \
    TBLPROPERTIES (delta.columnMapping.mode = name);
    INSERT INTO t VALUES (1, struct('Oslo', 10), '2024-02-29'),
        (5, struct('Rome', NULL), '2024-02-29');
    ALTER TABLE t RENAME COLUMN home.city TO town;
    ALTER TABLE t RENAME COLUMN day TO born";

async fn files(scan: Scan) -> Vec<DataFile> {
    let listing = scan.files().await.unwrap();
    listing.into_vec().await.unwrap()
}

async fn arrow_batches(scan: Scan) -> Vec<RecordBatch> {
    let listing = scan.files_as_arrow().await.unwrap();
    let schema = listing.schema();
    let batches = listing.into_vec().await.unwrap();
    assert!(batches.iter().all(|batch| batch.schema() == schema));
    batches
}

/// The Arrow listing with an object for each file, which leaves out what is NULL.
async fn arrow_rows(scan: Scan) -> Vec<Value> {
    let mut writer = ArrayWriter::new(Vec::new());
    for batch in arrow_batches(scan).await {
        writer.write(&batch).unwrap();
    }
    writer.finish().unwrap();
    serde_json::from_slice(&writer.into_inner()).unwrap()
}

/// Each column's minimum, maximum and null count.
fn statistics(file: &DataFile) -> Value {
    let columns = file.column_statistics().into_iter();
    columns
        .map(|(name, column)| (name, json!([column.min, column.max, column.null_count])))
        .collect()
}

/// Another engine's `add` action, for a file that no test opens.
fn add(path: &str, more: Value) -> Value {
    let mut add = json!({
        "path": path,
        "partitionValues": {},
        "size": 10,
        "modificationTime": 1_700_000_000_123_i64,
        "dataChange": true,
    });
    for (key, value) in more.as_object().unwrap() {
        add[key] = value.clone();
    }
    json!({"add": add})
}

#[tokio::test]
async fn a_file_has_all_that_its_add_action_records() {
    let lake = Lake::with(
        "(id long) TBLPROPERTIES (delta.enableDeletionVectors = true, \
         delta.enableRowTracking = true)",
    )
    .await;
    lake.table.append(ids(0..100)).await.unwrap();
    lake.table.delete("id >= 97").await.unwrap();
    let add = lake.action(2, "add");
    let logged_vector = &add["deletionVector"];
    let from_commits = lake.reopened().snapshot().await.unwrap();
    lake.table.checkpoint().await.unwrap();
    let from_checkpoint = lake.reopened().snapshot().await.unwrap();

    for snapshot in [from_commits, from_checkpoint] {
        let listed = files(snapshot.scan()).await;
        let [file] = &listed[..] else {
            panic!("there should be one file");
        };
        assert_eq!(
            serde_json::to_value(file).unwrap(),
            json!({
                "path": add["path"],
                "size": add["size"],
                "rows": 97,
                "deletedRows": 3,
                "partitionValues": {},
            })
        );
        assert_eq!(
            file.modification_time().timestamp_millis(),
            add["modificationTime"]
        );
        assert_eq!(json!(file.tags()), add["tags"]);
        assert_eq!(file.statistics_json(), add["stats"].as_str());
        assert_eq!(file.base_row_id(), Some(0));
        assert_eq!(
            file.default_row_commit_version(),
            add["defaultRowCommitVersion"].as_i64()
        );
        // The bounds are wide: they still cover the deleted rows.
        assert_eq!(statistics(file), json!({"id": ["0", "99", 0]}));
        let vector = file.deletion_vector().unwrap();
        assert_eq!(
            &json!({
                "storageType": vector.storage_type,
                "pathOrInlineDv": vector.path_or_inline_dv,
                "offset": vector.offset,
                "sizeInBytes": vector.size_in_bytes,
                "cardinality": vector.cardinality,
            }),
            logged_vector
        );

        let row = &arrow_rows(snapshot.scan()).await[0];
        assert_eq!(row["rows"], 97);
        assert_eq!(row["deleted_rows"], 3);
        assert_eq!(row["tags"], add["tags"]);
        assert_eq!(row["base_row_id"], 0);
        assert_eq!(
            row["default_row_commit_version"],
            add["defaultRowCommitVersion"]
        );
        assert_eq!(
            row["deletion_vector"],
            json!({
                "storage_type": "u",
                "path_or_inline_dv": logged_vector["pathOrInlineDv"],
                "offset": logged_vector["offset"],
                "size_in_bytes": logged_vector["sizeInBytes"],
                "cardinality": 3,
            })
        );
    }
}

#[tokio::test]
async fn statistics_have_logical_names_under_column_mapping() {
    let lake = Lake::with(MAPPED).await;
    let expected =
        json!({"id": ["1", "5", 0], "home.town": ["Oslo", "Rome", 0], "home.zip": ["10", "10", 1]});
    assert_eq!(statistics(&files(lake.table.scan()).await[0]), expected);

    let row = &arrow_rows(lake.table.scan()).await[0];
    assert_eq!(row["partition_values"], json!({"born": "2024-02-29"}));
    assert_eq!(
        row["min_values"],
        json!({"id": 1, "home": {"town": "Oslo", "zip": 10}})
    );
    assert_eq!(
        row["max_values"],
        json!({"id": 5, "home": {"town": "Rome", "zip": 10}})
    );
    assert_eq!(
        row["null_count"],
        json!({"id": 0, "home": {"town": 0, "zip": 1}})
    );

    // A new column of a dropped one's name does not inherit its statistics.
    lake.run("ALTER TABLE t DROP COLUMN id; ALTER TABLE t ADD COLUMN id long")
        .await;
    assert!(
        !files(lake.table.scan()).await[0]
            .column_statistics()
            .contains_key("id")
    );
    assert!(arrow_rows(lake.table.scan()).await[0]["max_values"]["id"].is_null());
}

#[tokio::test]
async fn statistics_come_from_a_checkpoint_that_has_them_only_as_a_struct() {
    let lake = Lake::with(
        "(id long, name string) TBLPROPERTIES (delta.checkpoint.writeStatsAsJson = false, \
         delta.checkpoint.writeStatsAsStruct = true);
         INSERT INTO t VALUES (1, 'a'), (2, NULL)",
    )
    .await;
    lake.table.checkpoint().await.unwrap();
    assert_eq!(
        statistics(&files(lake.reopened().scan()).await[0]),
        json!({"id": ["1", "2", 0], "name": ["a", "a", 1]})
    );
}

#[tokio::test]
async fn another_writers_statistics_are_given_as_recorded() {
    let lake =
        Lake::with("(price decimal(30,2), seen timestamp, name string, list array<int>)").await;
    let stats = r#"{"numRecords":4,
        "minValues":{"price":1234567890123456789012.50,
            "seen":"2024-01-01T00:00:00.000Z","name":"a\"b"},
        "maxValues":{"seen":"2024-01-02T03:04:05.678Z","name":null},
        "nullCount":{"list":2}}"#;
    lake.forge(
        1,
        &[add(
            "a%20b.parquet",
            json!({"stats": stats, "tags": {"k": "v", "none": null}}),
        )],
    );

    let file = &files(lake.table.scan()).await[0];
    assert_eq!(file.path, "a b.parquet");
    assert_eq!(
        file.tags(),
        BTreeMap::from([
            ("k".to_owned(), Some("v".to_owned())),
            ("none".to_owned(), None)
        ])
    );
    assert_eq!(
        statistics(file),
        json!({
            "price": ["1234567890123456789012.50", null, null],
            "seen": ["2024-01-01T00:00:00.000Z", "2024-01-02T03:04:05.678Z", null],
            "name": ["a\"b", null, null],
            "list": [null, null, 2],
        })
    );

    let batch = &arrow_batches(lake.table.scan()).await[0];
    let DataType::Struct(bounds) = batch["min_values"].data_type() else {
        panic!("min_values should be a struct");
    };
    let types: Vec<_> = bounds
        .iter()
        .map(|field| field.data_type().clone())
        .collect();
    let timestamp = DataType::Timestamp(TimeUnit::Microsecond, Some(Arc::from("UTC")));
    assert_eq!(
        types,
        [DataType::Decimal128(30, 2), timestamp, DataType::Utf8]
    );
    let row = &arrow_rows(lake.table.scan()).await[0];
    assert_eq!(row["path"], "a b.parquet");
    assert_eq!(row["size"], 10);
    assert_eq!(row["modification_time"], "2023-11-14T22:13:20.123Z");
    assert_eq!(
        row["max_values"],
        json!({"seen": "2024-01-02T03:04:05.678Z"})
    );
    assert_eq!(row["null_count"], json!({"list": 2}));
}

#[tokio::test]
async fn files_without_usable_statistics_are_listed() {
    let lake = Lake::with("(id long)").await;
    lake.forge(
        1,
        &[
            add("none", json!({})),
            add("cut", json!({"stats": "{\"minValues\":{\"id\""})),
        ],
    );
    for file in files(lake.table.scan()).await {
        assert_eq!(file.rows, None);
        assert!(file.column_statistics().is_empty());
        assert!(file.tags().is_empty());
        assert_eq!(file.deletion_vector(), None);
        assert_eq!(file.base_row_id(), None);
    }
    let expected = ["none", "cut"].map(|path| {
        json!({
            "path": path, "size": 10, "modification_time": "2023-11-14T22:13:20.123Z",
            "deleted_rows": 0, "min_values": {}, "max_values": {}, "null_count": {},
        })
    });
    assert_eq!(
        arrow_rows(lake.table.scan().filter("id = 1")).await,
        expected
    );
}

#[tokio::test]
async fn an_empty_table_has_the_columns_but_no_struct_without_fields() {
    let cases = [
        (
            "(id long, day date) PARTITIONED BY (day)",
            "partition_values min_values max_values null_count",
        ),
        ("(bytes binary)", "null_count"),
    ];
    for (definition, structs) in cases {
        let lake = Lake::with(definition).await;
        let listing = lake.table.scan().files_as_arrow().await.unwrap();
        let schema = listing.schema();
        let names: Vec<_> = schema
            .fields()
            .iter()
            .map(|field| field.name().as_str())
            .collect();
        assert_eq!(
            names.join(" "),
            format!(
                "path size modification_time rows deleted_rows {structs} tags deletion_vector \
                 base_row_id default_row_commit_version"
            )
        );
        assert!(listing.into_vec().await.unwrap().is_empty());
    }
}

#[tokio::test]
async fn the_arrow_listing_honours_the_filter() {
    let lake = Lake::with(
        "(id long, part int) PARTITIONED BY (part);
         INSERT INTO t VALUES (1, 1); INSERT INTO t VALUES (2, 1); INSERT INTO t VALUES (2, NULL)",
    )
    .await;
    let filter = "part = 1 AND id = 2";
    let rows = arrow_rows(lake.table.scan().filter(filter)).await;
    assert_eq!(rows.len(), 1);
    assert_eq!(rows[0]["path"], lake.action(2, "add")["path"]);
    assert_eq!(rows[0]["partition_values"], json!({"part": 1}));

    let rows = arrow_rows(lake.table.scan().filter("part IS NULL")).await;
    assert_eq!(rows.len(), 1);
    assert_eq!(rows[0]["partition_values"], json!({}));

    let mut listing = lake
        .table
        .scan()
        .filter(filter)
        .files_as_arrow()
        .await
        .unwrap();
    while listing.try_next().await.unwrap().is_some() {}
    assert_eq!(listing.metrics().skipped_by_partition.files, 1);
    assert_eq!(listing.metrics().skipped_by_statistics.files, 1);
}

#[tokio::test]
async fn many_files_come_in_bounded_batches_and_can_be_stored() {
    let lake = Lake::with("(id long)").await;
    let paths: Vec<_> = (0..10_000)
        .map(|index| format!("{index}.parquet"))
        .collect();
    let adds: Vec<_> = paths.iter().map(|path| add(path, json!({}))).collect();
    lake.forge(1, &adds);
    lake.table.checkpoint().await.unwrap();

    let batches = arrow_batches(lake.reopened().scan()).await;
    assert!(
        batches
            .iter()
            .all(|batch| (1..=8192).contains(&batch.num_rows()))
    );
    let listed: Vec<_> = batches
        .iter()
        .map(|batch| batch.project(&[0]).unwrap())
        .collect();
    assert_eq!(lines(&listed), paths);

    let inventory = Lake::empty();
    inventory.table.append(batches).await.unwrap();
    assert_eq!(inventory.table.scan().count().await.unwrap(), 10_000);
}

#[tokio::test]
async fn a_snapshot_gives_its_protocol_and_id() {
    let lake = Lake::with("(id long)").await;
    let upgraded = json!({
        "minReaderVersion": 3,
        "minWriterVersion": 7,
        "readerFeatures": ["timestampNtz", "deletionVectors"],
        "writerFeatures": ["timestampNtz", "someFutureFeature", "deletionVectors"],
    });
    lake.forge(1, &[json!({"protocol": upgraded})]);

    let created = lake.table.at_version(0).await.unwrap();
    let legacy = created.protocol();
    assert_eq!(
        json!({
            "minReaderVersion": legacy.min_reader_version,
            "minWriterVersion": legacy.min_writer_version,
        }),
        lake.action(0, "protocol")
    );
    assert!(legacy.reader_features.is_empty() && legacy.writer_features.is_empty());

    let latest = lake.table.snapshot().await.unwrap();
    let protocol = latest.protocol();
    assert_eq!(
        json!({
            "minReaderVersion": protocol.min_reader_version,
            "minWriterVersion": protocol.min_writer_version,
            "readerFeatures": protocol.reader_features,
            "writerFeatures": protocol.writer_features,
        }),
        upgraded
    );
    assert_eq!(created.table_id(), lake.action(0, "metaData")["id"]);
    assert_eq!(latest.table_id(), created.table_id());
}

#[tokio::test]
async fn a_scan_reserves_its_read_ahead_and_a_listing_does_not() {
    let lake = Lake::with("(id long); INSERT INTO t VALUES (1)").await;
    let pool = MemoryPool::new(64 << 20);
    let table = lake
        .options
        .clone()
        .memory_pool(&pool)
        .table(lake.table.url())
        .unwrap();
    files(table.scan()).await;
    assert_eq!(pool.peak_reserved(), 0);

    let unread = table.scan().stream().await.unwrap();
    assert!(pool.reserved() > 0);
    drop(unread);
    assert_eq!(pool.reserved(), 0);

    let mut finished = table.scan().stream().await.unwrap();
    while finished.try_next().await.unwrap().is_some() {}
    assert_eq!(pool.reserved(), 0);
}

#[tokio::test]
async fn preloading_without_a_cache_hints_at_the_option() {
    let lake = Lake::with("(id long)").await;
    let error = lake.table.scan().preload().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput);
    assert_eq!(error.hint(), Some(Hint::SetCacheDir));
    assert!(!error.to_string().contains("--"));
}
