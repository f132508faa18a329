//! Bloom filter indexes.

use std::sync::Arc;

use alluvium::arrow::array::StringArray;
use proptest::prelude::*;

use crate::lake::*;
use crate::skipping::{COLUMNS, definition, inserts};

/// Ten files whose ranges all overlap, so that only an index can tell them apart.
async fn scattered(properties: &str) -> Lake {
    let lake = Lake::with(&format!("(id int, v long) {properties}")).await;
    let rows = batch([
        ("id", longs((0..1000).map(|row| row % 100 * 10 + row / 100))),
        ("v", longs([0; 1000])),
    ]);
    lake.table
        .append(rows)
        .max_rows_per_file(100)
        .await
        .unwrap();
    lake.run("CREATE BLOOMFILTER INDEX ON TABLE t FOR COLUMNS (id OPTIONS (fpp = 0.00001))")
        .await;
    lake
}

#[tokio::test]
async fn one_key_among_a_thousand_files_costs_few_requests() {
    const KEYS: usize = 200_000;
    let (lake, mut random) = (
        Lake::remote("(key string); CREATE BLOOMFILTER INDEX ON t FOR COLUMNS (key)").await,
        fastrand::Rng::with_seed(3),
    );
    let keys: Vec<_> = (0..KEYS)
        .map(|_| format!("{:016x}", random.u64(..)))
        .collect();
    let rows = batch([("key", Arc::new(StringArray::from(keys.clone())) as _)]);
    lake.table
        .append(rows)
        .max_rows_per_file(KEYS as u64 / 1000)
        .await
        .unwrap();
    assert!(lake.table.indexes().await.unwrap()[0].bytes as f64 <= 3.5 * KEYS as f64);
    let mut opened = 0;
    for key in keys.iter().step_by(KEYS / 40) {
        lake.requests();
        assert_eq!(
            crate::lake::rows(lake.table.scan().filter(format!("key = '{key}'"))).await,
            *key
        );
        let requests = lake.requests();
        assert!(
            requests
                .iter()
                .filter(|it| it.path.contains("_alluvium"))
                .count()
                <= 20
        );
        opened += requests
            .iter()
            .filter(|it| it.path.contains("part-"))
            .count();
    }
    assert!(opened <= 3 * 40, "{opened}");
}

#[tokio::test]
async fn an_index_serves_scans_and_changes_across_renames_and_widening() {
    let lake = scattered(
        "TBLPROPERTIES (delta.columnMapping.mode = name, delta.enableTypeWidening = true)",
    )
    .await;
    lake.run(
        "ALTER TABLE t RENAME COLUMN id TO k; ALTER TABLE t ALTER COLUMN k TYPE decimal(20,2)",
    )
    .await;
    for (predicate, files) in [
        ("k = 505", 1),
        ("k <=> 505", 1),
        ("k IN (505, 506) AND v = 0", 2),
        ("k = 505 OR k = 507", 2),
        ("k = 505 OR v = 0", 10),
    ] {
        assert_eq!(lake.files_for(predicate).await, files, "{predicate}");
    }
    let unindexed = lake
        .table
        .scan()
        .filter("k = 505")
        .bloom_filters(false)
        .files()
        .await
        .unwrap();
    assert_eq!(unindexed.into_vec().await.unwrap().len(), 10);
    let merged = lake
        .table
        .upsert(batch([("k", longs([505])), ("v", longs([1]))]), ["k"])
        .await
        .unwrap();
    assert_eq!((merged.files_probed, merged.rows_updated), (1, 1));
    assert_eq!(
        (
            lake.files_for("k = 505").await,
            lake.matching("k = 505").await
        ),
        (1, "505.00,1".into())
    );
}

#[tokio::test]
async fn optimize_and_vacuum_look_after_the_index() {
    let lake = scattered("").await;
    lake.run("INSERT INTO t VALUES (5000, 0); INSERT INTO t VALUES (5001, 0)")
        .await;
    // As if another engine had written the files.
    lake.files(".bloom")
        .iter()
        .for_each(|pack| std::fs::remove_file(pack).unwrap());
    lake.run("INSERT INTO t VALUES (5002, 0)").await;
    assert_eq!(
        (
            lake.table.indexes().await.unwrap()[0].files_unindexed,
            lake.matching("id = 5000").await
        ),
        (12, "5000,0".into())
    );
    lake.table.optimize().max_rows_per_file(100).await.unwrap();
    let before = lake.table.indexes().await.unwrap().remove(0);
    assert_eq!((before.files_unindexed, lake.files(".bloom").len()), (0, 1));
    lake.run("DELETE FROM t WHERE id < 1000; VACUUM t RETAIN 0 HOURS FORCE")
        .await;
    assert!(lake.table.indexes().await.unwrap()[0].bytes < before.bytes / 2);
    lake.run("DROP BLOOMFILTER INDEX ON TABLE t").await;
    assert_eq!(
        (lake.table.indexes().await.unwrap(), lake.files(".bloom")),
        (vec![], vec![])
    );
}

#[tokio::test]
async fn damage_anywhere_in_an_index_costs_no_row() {
    let lake = scattered("").await;
    let pack = lake.files(".bloom").remove(0);
    let (sound, mut warnings) = (std::fs::read(&pack).unwrap(), 0);
    for start in (0..sound.len()).step_by(211) {
        let mut bytes = sound.clone();
        bytes
            .iter_mut()
            .skip(start)
            .take(211)
            .for_each(|byte| *byte = 0);
        std::fs::write(
            &pack,
            &bytes[..if start % 5 == 4 { start } else { bytes.len() }],
        )
        .unwrap();
        let (count, metrics) = lake
            .table
            .scan()
            .filter("id = 505")
            .count_with_metrics()
            .await
            .unwrap();
        assert_eq!(count, 1);
        warnings += metrics.warnings.len();
    }
    assert!(warnings > 0);
}

#[tokio::test]
async fn parquets_own_filters_skip_row_groups() {
    let lake = scattered("").await;
    lake.run("INSERT INTO t VALUES (2000, 0), (2002, 0); DROP BLOOMFILTER INDEX ON t")
        .await;
    let (count, metrics) = lake
        .table
        .scan()
        .filter("id = 2001")
        .count_with_metrics()
        .await
        .unwrap();
    assert_eq!(
        (count, metrics.selected.files, metrics.row_groups_skipped),
        (0, 1, 1)
    );
}

proptest! {
    #![proptest_config(cases(12))]

    #[test]
    fn no_type_has_a_false_negative(before in inserts(), after in inserts()) {
        block_on(async {
            let names = COLUMNS.map(|column| column.0).join(", ");
            let lake = Lake::remote(&format!("{}; {before} CREATE BLOOMFILTER INDEX ON t FOR COLUMNS ({names}); {after}", definition())).await;
            for (name, _, values) in COLUMNS {
                for value in values {
                    let count = |skips: bool| lake.table.scan().filter(format!("{name} = {value}")).skipping(skips).count();
                    assert_eq!(count(true).await.unwrap(), count(false).await.unwrap(), "{name} = {value}");
                }
            }
        });
    }
}
