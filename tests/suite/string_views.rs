//! Scans that return string and binary views.

use alluvium::arrow::datatypes::{DataType, Fields};

use crate::lake::*;

const TABLE: &str = "(id long, p string, s string, b binary, place struct<name: string, n: int>,
        deep array<map<string, struct<raw: binary>>>, v variant) PARTITIONED BY (p)
    TBLPROPERTIES (delta.enableDeletionVectors = true, delta.columnMapping.mode = name);
    INSERT INTO t VALUES
        (1, 'a', 'longer than twelve bytes', X'00ff', named_struct('name', 'Oslo', 'n', 1),
            array(map('k', named_struct('raw', X'01')), NULL), parse_json('{\"a\": 1}')),
        (2, 'a', '', X'', named_struct('name', NULL, 'n', 2), array(), parse_json('2')),
        (3, 'a', 'gone', NULL, NULL, NULL, NULL),
        (4, NULL, NULL, NULL, NULL, NULL, NULL);
    DELETE FROM t WHERE id = 3;
    ALTER TABLE t ADD COLUMNS (later string)";

fn leaf_types(fields: &Fields) -> Vec<String> {
    let leaves = |data_type: &DataType| match data_type {
        DataType::Struct(fields) => leaf_types(fields),
        DataType::List(item) | DataType::Map(item, _) => leaf_types(&[item.clone()].into()),
        leaf => vec![leaf.to_string()],
    };
    fields
        .iter()
        .flat_map(|field| leaves(field.data_type()))
        .collect()
}

#[tokio::test]
async fn views_stand_at_every_depth_and_hold_the_same_values() {
    let lake = Lake::with(TABLE).await;
    for predicate in ["true", "s != ''", "p IS NULL", "false"] {
        let scan = lake.table.scan().filter(predicate).with_string_views();
        let batches = scan.stream().await.unwrap();
        let schema = batches.schema();
        assert_eq!(
            leaf_types(schema.fields()).join(" "),
            "Int64 Utf8View Utf8View BinaryView Utf8View Int32 Utf8View BinaryView Binary Binary Utf8View"
        );
        let batches = batches.into_vec().await.unwrap();
        assert!(batches.iter().all(|batch| batch.schema() == schema));
        assert_eq!(text(&batches), lake.matching(predicate).await);
    }
    let scan = lake.table.scan().select(["place.name"]).with_string_views();
    let names = scan.filter("id < 3").limit(1).collect().await.unwrap();
    assert_eq!(names[0].column(0).data_type(), &DataType::Utf8View);
    assert_eq!(text(&names), "Oslo");
}

#[tokio::test]
async fn views_can_be_written_back() {
    let lake = Lake::with(TABLE).await;
    let before = lake.rows().await;
    let views = lake
        .table
        .scan()
        .with_string_views()
        .stream()
        .await
        .unwrap();
    lake.table.overwrite(views).await.unwrap();
    assert_eq!(lake.rows().await, before);
}
