//! Statements on tables as Spark and other engines leave them.

use std::sync::Arc;

use alluvium::ErrorKind::{InvalidInput, Unsupported};
use alluvium::arrow::array::{ArrayRef, MapArray, NullArray, StringArray};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use serde_json::{Value, json};

use crate::lake::{Lake, assert_fails, batch, longs, rows};

/// Commits a change to the schema's fields, as another engine would. The table must still have the
/// metadata of version 0.
async fn forge_fields(lake: &Lake, protocol: Option<Value>, edit: impl FnOnce(&mut Value)) {
    let mut metadata = lake.action(0, "metaData");
    let text = metadata["schemaString"].as_str().unwrap();
    let mut schema: Value = serde_json::from_str(text).unwrap();
    edit(&mut schema["fields"]);
    metadata["schemaString"] = schema.to_string().into();
    let mut actions = vec![json!({"metaData": metadata})];
    actions.extend(protocol.map(|protocol| json!({"protocol": protocol})));
    lake.forge(lake.version().await + 1, &actions);
}

fn writer_features(features: &[&str]) -> Option<Value> {
    Some(json!({"minReaderVersion": 1, "minWriterVersion": 7, "writerFeatures": features}))
}

async fn with_inert_metadata(protocol: Option<Value>) -> Lake {
    let lake = Lake::with(
        "(id long, g long, i long, d long) PARTITIONED BY (g); INSERT INTO t VALUES (1, 50, 60, 70)",
    )
    .await;
    forge_fields(&lake, protocol, |fields| {
        fields[1]["metadata"] = json!({"delta.generationExpression": "id + 1"});
        fields[2]["metadata"] = json!({"delta.identity.start": 1, "delta.identity.step": 1});
        fields[3]["metadata"] = json!({
            "CURRENT_DEFAULT": "7",
            "delta.typeChanges": [{"fromType": "integer", "toType": "long"}],
        });
    })
    .await;
    lake
}

#[tokio::test]
async fn column_metadata_without_its_feature_does_not_bind_writes() {
    let lake = with_inert_metadata(None).await;
    lake.run(
        "UPDATE t SET id = 2; INSERT INTO t (id) VALUES (3); INSERT INTO t VALUES (4, 0, 0, 0)",
    )
    .await;
    assert_eq!(lake.rows().await, "2,50,60,70 3,NULL,NULL,NULL 4,0,0,0");
    assert_eq!(lake.matching("id = 2").await, "2,50,60,70");

    let lake = Lake::with("(id long)").await;
    forge_fields(&lake, writer_features(&[]), |fields| {
        let invariant = json!({"expression": {"expression": "id > 0"}}).to_string();
        fields[0]["metadata"] = json!({"delta.invariants": invariant});
    })
    .await;
    lake.run("INSERT INTO t VALUES (-1)").await;
}

#[tokio::test]
async fn alter_gives_inert_metadata_no_effect() {
    let lake = with_inert_metadata(None).await;
    lake.run("ALTER TABLE t SET TBLPROPERTIES (a = 1)").await;
    assert!(lake.actions(3, "protocol").is_empty());
    // Writer version 4 implies generated columns.
    lake.run("ALTER TABLE t SET TBLPROPERTIES (delta.enableChangeDataFeed = true)")
        .await;
    assert_eq!(lake.action(4, "protocol")["minWriterVersion"], 4);
    lake.run("UPDATE t SET id = 2").await;
    assert_eq!(lake.matching("id = 2").await, "2,50,60,70");
}

#[tokio::test]
async fn an_update_recomputes_only_the_generated_columns_whose_sources_it_sets() {
    for update in [
        "UPDATE t SET n = 5, s.b = 5",
        "MERGE INTO t USING t AS u ON t.n = u.n WHEN MATCHED THEN UPDATE SET n = 5, s.b = 5",
    ] {
        let lake = Lake::with(
            "(n long, s struct<a: timestamp, b: long>, twice long, day date) PARTITIONED BY (day);
             INSERT INTO t VALUES (1, named_struct('a', TIMESTAMP '2024-03-02 03:00:00', 'b', 1), 2, DATE '2024-03-01')",
        )
        .await;
        // That is the day in Los Angeles.
        forge_fields(&lake, writer_features(&["generatedColumns"]), |fields| {
            fields[2]["metadata"] = json!({"delta.generationExpression": "n * 2"});
            fields[3]["metadata"] = json!({"delta.generationExpression": "CAST(s.a AS DATE)"});
        })
        .await;
        let generated = || rows(lake.reopened().scan().select(["twice", "day"]));
        lake.run(update).await;
        assert_eq!(generated().await, "10,2024-03-01");
        lake.refuses("UPDATE t SET twice = 1", InvalidInput, "generated")
            .await;
        lake.run("UPDATE t SET s.a = TIMESTAMP '2024-05-05 12:00:00'")
            .await;
        assert_eq!(generated().await, "10,2024-05-05");
    }
}

/// Creates the table `e` beside `t`, with these columns and rows.
async fn create_source(lake: &Lake, columns: &str, values: &str) {
    lake.run(&format!(
        "CREATE TABLE e ({columns}); INSERT INTO e VALUES {values}"
    ))
    .await;
}

#[tokio::test]
async fn a_struct_column_outranks_a_built_in_alias() {
    let lake = Lake::with("(id long, at long); INSERT INTO t VALUES (1, 0)").await;
    create_source(
        &lake,
        "id long, ts_ms long, source struct<ts_ms: long>, target struct<at: long>",
        "(1, 10, named_struct('ts_ms', 20), named_struct('at', 30))",
    )
    .await;
    for (value, expected) in [
        ("source.ts_ms", "1,20"),
        ("target.at", "1,30"),
        ("e.ts_ms", "1,10"),
        ("source.id", "1,1"),
    ] {
        lake.run(&format!(
            "MERGE INTO t AS l USING e ON l.id = e.id WHEN MATCHED THEN UPDATE SET at = {value}"
        ))
        .await;
        assert_eq!(lake.rows().await, expected, "{value}");
    }
}

#[tokio::test]
async fn setting_a_field_does_not_add_the_source_column_of_its_name() {
    let lake =
        Lake::with("(id long, place struct<lat: long>); INSERT INTO t VALUES (1, NULL)").await;
    create_source(&lake, "id long, lat long", "(1, 2)").await;
    lake.run(
        "MERGE WITH SCHEMA EVOLUTION INTO t USING e ON t.id = e.id
         WHEN MATCHED THEN UPDATE SET place.lat = e.lat",
    )
    .await;
    assert_eq!(lake.rows().await, "1,{lat: 2}");
}

/// The rows are Spark's.
#[tokio::test]
async fn update_all_keeps_a_struct_null_where_both_sides_are() {
    let lake = Lake::with(
        "(id long, s struct<a: long, b: long>);
         INSERT INTO t VALUES (1, named_struct('a', 1, 'b', 2)), (2, NULL), (3, named_struct('a', 1, 'b', NULL)), (4, NULL)",
    )
    .await;
    let values = "(1, NULL), (2, NULL), (3, NULL), (4, named_struct('a', NULL))";
    create_source(&lake, "id long, s struct<a: long>", values).await;
    lake.run("MERGE INTO t USING e ON t.id = e.id WHEN MATCHED THEN UPDATE SET *")
        .await;
    assert_eq!(
        lake.rows().await,
        "1,{a: NULL, b: 2} 2,NULL 3,{a: NULL, b: NULL} 4,{a: NULL, b: NULL}"
    );
}

#[tokio::test]
async fn default_has_the_table_compute_a_column() {
    for kind in ["ALWAYS", "BY DEFAULT"] {
        let lake = Lake::with(&format!(
            "(id long GENERATED {kind} AS IDENTITY, n long, g long GENERATED ALWAYS AS (n + 1));
             INSERT INTO t VALUES (DEFAULT, 10, DEFAULT), (default, 20, DEFAULT);
             INSERT INTO t (id) VALUES (DEFAULT);
             UPDATE t SET g = DEFAULT"
        ))
        .await;
        create_source(&lake, "n long", "(40)").await;
        lake.run(
            "MERGE INTO t USING e ON t.n = e.n
             WHEN NOT MATCHED THEN INSERT (id, n, g) VALUES (DEFAULT, e.n, DEFAULT)",
        )
        .await;
        assert_eq!(lake.rows().await, "1,10,11 2,20,21 3,NULL,NULL 4,40,41");
        for refused in [
            "UPDATE t SET id = DEFAULT",
            "INSERT INTO t (id) VALUES (DEFAULT), (9)",
        ] {
            lake.refuses(refused, InvalidInput, "DEFAULT").await;
        }
    }
}

#[tokio::test]
async fn a_schema_overwrite_changes_the_case_of_a_name() {
    let lake = Lake::with("(USERID long, P long) PARTITIONED BY (P)").await;
    let input = batch([("userId", longs([1])), ("p", longs([2]))]);
    let overwrite = lake.table.overwrite(input);
    overwrite
        .schema_mode(alluvium::SchemaMode::Overwrite)
        .await
        .unwrap();
    let metadata = lake.action(1, "metaData");
    assert!(
        metadata["schemaString"]
            .as_str()
            .unwrap()
            .contains("userId")
    );
    assert_eq!(metadata["partitionColumns"], json!(["p"]));
    assert_eq!(lake.rows().await, "1,2");
}

async fn declare_types(lake: &Lake, types: &[(usize, &str)]) {
    forge_fields(lake, None, |fields| {
        for &(column, declared) in types {
            fields[column]["metadata"]["__CHAR_VARCHAR_TYPE_STRING"] = declared.into();
        }
    })
    .await;
}

/// The values and results are Spark's.
#[tokio::test]
async fn char_columns_are_padded_when_read_and_compared() {
    let lake = Lake::with(
        "(c string, d string, a array<string>, s struct<x: string>, p string) PARTITIONED BY (p);
         INSERT INTO t VALUES ('NO', 'NO', array('a'), named_struct('x', 'y'), 'p')",
    )
    .await;
    let types = [
        (0, "char(5)"),
        (1, "char(3)"),
        (2, "array<char(2)>"),
        (3, "struct<x:char(3)>"),
        (4, "char(4)"),
    ];
    declare_types(&lake, &types).await;
    let row = "NO   ,NO ,[a ],{x: y  },p   ";
    assert_eq!(lake.rows().await, row);
    for holds in [
        "c = 'NO'",
        "'NO      ' = c",
        "c = d",
        "c IN ('NO', 'x')",
        "c IN (d)",
        "c <=> 'NO'",
        "c = concat('N', 'O')",
        "CASE c WHEN 'NO' THEN true END",
        "length(c) = 5",
        "p = 'p'",
    ] {
        assert_eq!(lake.matching(holds).await, row, "{holds}");
    }
    for fails in [
        "c <> 'NO'",
        "c > 'NO'",
        "c LIKE 'NO'",
        "c = trim(d)",
        "upper(c) = 'NO'",
        "CAST(c AS string) = 'NO'",
        "s.x = 'y'",
        "a[0] = 'a'",
    ] {
        assert_eq!(lake.matching(fails).await, "", "{fails}");
    }
    lake.run("DELETE FROM t WHERE c <> 'NO'").await;
    assert_eq!(lake.rows().await, row);
}

#[tokio::test]
async fn skipping_is_blind_to_how_a_char_is_stored() {
    let stored = ["NO", "NO ", "NO  ", "N", "NO\t", "NO A", "O", "é"];
    let lake =
        Lake::with("(id long, c string, s struct<x: string>, p string) PARTITIONED BY (p)").await;
    for (id, text) in stored.iter().enumerate() {
        lake.run(&format!(
            "INSERT INTO t VALUES ({id}, '{text}', named_struct('x', '{text}'), '{text}')"
        ))
        .await;
    }
    let types = [(1, "char(4)"), (2, "struct<x:char(4)>"), (3, "char(4)")];
    declare_types(&lake, &types).await;
    lake.run("CREATE BLOOMFILTER INDEX ON TABLE t FOR COLUMNS (c)")
        .await;

    for constant in ["NO", "NO ", "NO     ", "NO\t", "NO A", "é", ""] {
        for op in ["=", "<>", "<", "<=", ">", ">="] {
            let holds = |text: &&&str| {
                let order = format!("{text:8}").cmp(&format!("{constant:8}"));
                op.contains(['<', '=', '>'][(order as i8 + 1) as usize])
            };
            let expected = stored.iter().filter(holds).count();
            for column in ["c", "p"] {
                let test = format!("{column} {op} '{constant}'");
                for (predicate, expected) in [
                    (format!("NOT ({test})"), stored.len() - expected),
                    (test, expected),
                ] {
                    let found = lake.table.scan().filter(predicate.as_str()).count().await;
                    assert_eq!(found.unwrap(), expected as u64, "{predicate}");
                }
            }
        }
    }
    for predicate in [
        "c LIKE 'NO  %'",
        "left(c, 4) = 'NO  '",
        "s.x = 'NO  '",
        "p LIKE 'NO  '",
    ] {
        assert_eq!(
            lake.matching(predicate).await.matches('{').count(),
            3,
            "{predicate}"
        );
    }
    assert_eq!(lake.files_for("c = 'NO'").await, 3);
    assert_eq!(lake.files_for("c >= 'O'").await, 2);
}

#[tokio::test]
async fn a_partition_generated_from_a_char_hides_no_row() {
    let lake = Lake::with(
        "(c string, g int GENERATED ALWAYS AS (hash(c))) PARTITIONED BY (g); INSERT INTO t (c) VALUES ('NO')",
    )
    .await;
    declare_types(&lake, &[(0, "char(4)")]).await;
    assert!(lake.matching("c = 'NO'").await.starts_with("NO  ,"));
}

#[tokio::test]
async fn char_keys_and_partitions_match_however_they_are_padded() {
    let lake =
        Lake::with("(n long, p string) PARTITIONED BY (p); INSERT INTO t VALUES (1, 'a')").await;
    declare_types(&lake, &[(1, "char(3)")]).await;
    let row = |n, p: &str| {
        let texts: ArrayRef = Arc::new(StringArray::from(vec![p]));
        batch([("n", longs([n])), ("p", texts)])
    };
    lake.table.upsert(row(2, "a "), ["p"]).await.unwrap();
    assert_eq!(lake.rows().await, "2,a  ");
    lake.table
        .overwrite(row(3, "a"))
        .overwrite_partitions()
        .await
        .unwrap();
    assert_eq!(lake.rows().await, "3,a  ");
}

#[tokio::test]
async fn length_limits_hold_at_every_depth() {
    let lake = Lake::with("(v varchar(2), a array<struct<d: decimal(5,2), x: string>>, s struct<x: string>, m map<string, string>)").await;
    let types = [
        (1, "array<struct<d:decimal(5,2),x:char(2)>>"),
        (2, "struct<x:varchar(2)>"),
        (3, "map<char(1),varchar(2)>"),
    ];
    declare_types(&lake, &types).await;
    for (column, value) in [
        ("v", "?"),
        ("a", "array(named_struct('d', 1, 'x', ?))"),
        ("s", "named_struct('x', ?)"),
    ] {
        let insert = |text| {
            format!(
                "INSERT INTO t ({column}) VALUES ({})",
                value.replace('?', text)
            )
        };
        lake.run(&insert("'éé'")).await;
        lake.refuses(&insert("'ab '"), InvalidInput, "length limit")
            .await;
    }
    let map = |key: &str, value: &str| {
        let values = StringArray::from(vec![value]);
        let map = MapArray::new_from_strings([key].into_iter(), &values, &[0, 1]).unwrap();
        batch([("m", Arc::new(map) as ArrayRef)])
    };
    lake.table.append(map("k", "ab")).await.unwrap();
    for too_long in [map("kk", "ab"), map("k", "abc")] {
        assert_fails(
            lake.table.append(too_long).await,
            InvalidInput,
            "length limit",
        );
    }
}

#[tokio::test]
async fn a_declared_type_follows_changes_inside_its_column() {
    let lake =
        Lake::with("(s struct<x: string>) TBLPROPERTIES (delta.columnMapping.mode = name)").await;
    declare_types(&lake, &[(0, "struct<x:char(2)>")]).await;
    lake.run("ALTER TABLE t RENAME COLUMN s.x TO y; ALTER TABLE t ADD COLUMNS (s.n date FIRST)")
        .await;
    let metadata = lake.action(3, "metaData");
    let schema = metadata["schemaString"].as_str().unwrap();
    assert!(schema.contains("struct<n:date,y:char(2)>"), "{schema}");
}

#[tokio::test]
async fn snapshot_isolation_does_not_stop_writes() {
    let lake = Lake::with("(id long)").await;
    let mut metadata = lake.action(0, "metaData");
    metadata["configuration"] = json!({"delta.isolationLevel": "SnapshotIsolation"});
    lake.forge(1, &[json!({"metaData": metadata})]);
    lake.run("INSERT INTO t VALUES (1), (2); DELETE FROM t WHERE id = 1; ALTER TABLE t SET TBLPROPERTIES (a = 1)")
        .await;
    assert_eq!(lake.rows().await, "2");
}

#[tokio::test]
async fn a_default_that_we_cannot_evaluate_fails_only_where_it_is_needed() {
    let lake = Lake::with("(id long, u string DEFAULT 'x')").await;
    forge_fields(&lake, None, |fields| {
        fields[1]["metadata"]["CURRENT_DEFAULT"] = "spark_partition_id()".into();
    })
    .await;
    lake.run("INSERT INTO t VALUES (1, 'a'); UPDATE t SET id = 2")
        .await;
    assert_eq!(lake.rows().await, "2,a");
    for needs_it in [
        "INSERT INTO t (id) VALUES (3)",
        "INSERT INTO t VALUES (3, DEFAULT)",
        "UPDATE t SET u = DEFAULT",
        "CREATE OR REPLACE TABLE t (u string DEFAULT spark_partition_id())",
    ] {
        lake.refuses(needs_it, Unsupported, "spark_partition_id")
            .await;
    }
}

#[tokio::test]
async fn quotes_around_a_partition_value_make_no_difference() {
    let lake = Lake::with(
        "(id long, year int, code string) PARTITIONED BY (year, code);
         INSERT INTO t VALUES (1, 2024, '7'), (2, 2024, '07'), (3, 2024, 'x');
         INSERT OVERWRITE t PARTITION (year = '2024', code = 7) VALUES (4)",
    )
    .await;
    assert_eq!(lake.rows().await, "2,2024,07 3,2024,x 4,2024,7");
    let not_a_year = "INSERT INTO t PARTITION (year = 'soon', code = 7) VALUES (5)";
    lake.refuses(not_a_year, InvalidInput, "soon").await;
}

#[tokio::test]
async fn convert_types_a_column_by_the_files_that_have_values() {
    let lake = Lake::empty();
    std::fs::create_dir_all(lake.path("")).unwrap();
    let nulls: ArrayRef = Arc::new(NullArray::new(1));
    for (id, values) in [(1, nulls.clone()), (2, longs([5])), (3, nulls.clone())] {
        let rows = batch([("id", longs([id])), ("n", values)]);
        let file = std::fs::File::create(lake.path(&format!("{id}.parquet"))).unwrap();
        let mut writer = ArrowWriter::try_new(file, rows.schema(), None).unwrap();
        writer.write(&rows).unwrap();
        writer.close().unwrap();
    }
    lake.table.convert().await.unwrap();
    assert_eq!(lake.matching("n + 1 = 6").await, "2,5");
    assert_eq!(lake.rows().await, "1,NULL 2,5 3,NULL");
    assert_eq!(lake.matching("n IS NULL").await, "1,NULL 3,NULL");
}

#[tokio::test]
async fn a_collated_column_is_written_but_not_compared() {
    let lake = Lake::with("(id long, name string); INSERT INTO t VALUES (1, 'Ada')").await;
    forge_fields(
        &lake,
        writer_features(&["collations", "domainMetadata"]),
        |fields| {
            fields[1]["metadata"] = json!({"__COLLATIONS": {"name": "spark.UTF8_LCASE"}});
        },
    )
    .await;
    lake.run(
        "INSERT INTO t VALUES (2, 'ada'), (3, NULL); OPTIMIZE t; DELETE FROM t WHERE name IS NULL",
    )
    .await;
    assert_eq!(lake.matching("length(name) = 3").await, "1,Ada 2,ada");
    for predicate in [
        "name = 'ada'",
        "name IN ('ada')",
        "name LIKE 'a%'",
        "startswith(name, 'a')",
        "concat(name, 'x') < 'b'",
    ] {
        let delete = format!("DELETE FROM t WHERE {predicate}");
        lake.refuses(&delete, Unsupported, "collation").await;
    }
    let merge = "MERGE INTO t USING t AS u ON t.name = u.name WHEN MATCHED THEN DELETE";
    lake.refuses(merge, Unsupported, "collation").await;

    lake.run("ALTER TABLE t SET TBLPROPERTIES (delta.columnMapping.mode = name); ALTER TABLE t RENAME COLUMN name TO who")
        .await;
    let metadata = lake.action(lake.version().await, "metaData");
    let schema = metadata["schemaString"].as_str().unwrap();
    assert!(schema.contains(r#"{"who":"spark.UTF8_LCASE"}"#), "{schema}");
}

#[tokio::test]
async fn a_void_column_reads_as_null_until_a_write_gives_it_a_type() {
    let lake = Lake::with("(id long, v long); INSERT INTO t (id) VALUES (1)").await;
    forge_fields(&lake, None, |fields| fields[1]["type"] = "void".into()).await;
    lake.run(
        "INSERT INTO t VALUES (2, NULL), (9, NULL); UPDATE t SET id = 3 WHERE id = 9; OPTIMIZE t",
    )
    .await;
    assert_eq!(lake.matching("v IS NULL").await, "1,NULL 2,NULL 3,NULL");
    lake.refuses("INSERT INTO t VALUES (4, 4)", InvalidInput, "void")
        .await;
    let typed = lake
        .table
        .append(batch([("id", longs([4])), ("v", longs([4]))]));
    typed
        .schema_mode(alluvium::SchemaMode::Merge)
        .await
        .unwrap();
    assert_eq!(lake.rows().await, "1,NULL 2,NULL 3,NULL 4,4");
}

#[tokio::test]
async fn an_array_of_void_takes_no_new_files() {
    let lake = Lake::with("(id long, a array<long>)").await;
    forge_fields(&lake, None, |fields| {
        fields[1]["type"]["elementType"] = "void".into()
    })
    .await;
    lake.refuses("INSERT INTO t (id) VALUES (1)", Unsupported, "array<void>")
        .await;
}

#[tokio::test]
async fn an_interval_column_refuses_only_what_needs_its_values() {
    let lake = Lake::with("(id long, took long); INSERT INTO t VALUES (1, 90000000)").await;
    let interval = "interval day to second";
    forge_fields(&lake, None, |fields| fields[1]["type"] = interval.into()).await;
    lake.run("DESCRIBE HISTORY t; VACUUM t; INSERT INTO t (id) VALUES (2); ALTER TABLE t ADD COLUMNS (n long)")
        .await;
    let metadata = lake.action(lake.version().await, "metaData");
    assert!(
        metadata["schemaString"]
            .as_str()
            .unwrap()
            .contains(interval)
    );
    assert!(lake.table.checkpoint().await.unwrap().written);
    assert_eq!(rows(lake.reopened().scan().select(["id"])).await, "1 2");
    assert_fails(lake.table.scan().collect().await, Unsupported, "interval");
    for needs_it in [
        "DELETE FROM t WHERE took > 0",
        "INSERT INTO t (took) VALUES (1)",
    ] {
        lake.refuses(needs_it, Unsupported, "interval").await;
    }
}

#[tokio::test]
async fn restore_gives_inert_metadata_no_effect() {
    let lake = with_inert_metadata(None).await;
    lake.run(
        "ALTER TABLE t SET TBLPROPERTIES (delta.enableChangeDataFeed = true);
         RESTORE TABLE t TO VERSION AS OF 2; UPDATE t SET id = 2",
    )
    .await;
    assert_eq!(lake.rows().await, "2,50,60,70");
}

#[tokio::test]
async fn a_generated_char_partition_hides_no_row() {
    let lake =
        Lake::with("(s string, p string) PARTITIONED BY (p); INSERT INTO t VALUES ('abc', 'a  ')")
            .await;
    forge_fields(&lake, writer_features(&["generatedColumns"]), |fields| {
        fields[1]["metadata"] = json!({
            "delta.generationExpression": "substring(s, 1, 1)",
            "__CHAR_VARCHAR_TYPE_STRING": "char(3)",
        });
    })
    .await;
    assert_eq!(lake.matching("s = 'abc'").await, "abc,a  ");
}

#[tokio::test]
async fn create_keeps_the_length_limits_of_arrays_and_maps() {
    let lake = Lake::with("(a array<array<varchar(2)>>, m map<long, char(3)>)").await;
    let metadata = lake.action(0, "metaData");
    assert!(
        metadata["schemaString"]
            .as_str()
            .unwrap()
            .contains("map<long,varchar(3)>")
    );
    let too_long = "INSERT INTO t (a) VALUES (array(array('abc')))";
    lake.refuses(too_long, InvalidInput, "length limit").await;
}

#[tokio::test]
async fn a_void_field_is_left_out_of_data_files() {
    let lake = Lake::with("(s struct<nothing: long, b: long>)").await;
    forge_fields(&lake, None, |fields| {
        fields[0]["type"]["fields"][0]["type"] = "void".into()
    })
    .await;
    lake.run("INSERT INTO t VALUES (named_struct('nothing', NULL, 'b', 2)), (NULL)")
        .await;
    assert_eq!(lake.stats(2)["nullCount"], json!({"s": {"b": 1}}));
    let file = std::fs::File::open(&lake.files("part-")[0]).unwrap();
    let reader = ParquetRecordBatchReaderBuilder::try_new(file).unwrap();
    assert_eq!(reader.parquet_schema().num_columns(), 1);
    lake.run("OPTIMIZE t ZORDER BY (s.b)").await;
    assert_eq!(lake.matching("s.b = 2").await, "{nothing: NULL, b: 2}");
}
