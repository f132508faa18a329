//! What release 4baa111 stored, which is format version 1, still opens whole.
//!
//! Nothing here is ever blessed again. A failure means that the product must change, not the files.

use std::path::Path;

use alluvium::import::Source;
use xxhash_rust::xxh64::Xxh64;

use crate::lake::*;

const TESTDATA: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/testdata");

async fn copy_into_store(lake: &Lake, folder: &str, prefix: &str) {
    for (name, path) in files_below(&Path::new(TESTDATA).join(folder)) {
        let key = alluvium::object_store::path::Path::parse(format!("{prefix}{name}")).unwrap();
        alluvium::object_store::ObjectStoreExt::put(
            &lake.store,
            &key,
            std::fs::read(path).unwrap().into(),
        )
        .await
        .unwrap();
    }
}

/// A test store that holds a copy of one of `testdata/format-1/`.
pub async fn released(name: &str) -> Lake {
    let lake = Lake::empty_remote();
    copy_into_store(&lake, &format!("format-1/{name}"), "").await;
    lake
}

#[test]
fn the_released_files_are_untouched() {
    let is_released = |name: &str| {
        let is_table =
            |folder: &&str| name.starts_with(&format!("{folder}/")) && !name.ends_with("log.txt");
        name.starts_with("format-1/") || ["indexed", "plain", "vectors"].iter().any(is_table)
    };
    let mut digest = Xxh64::new(0);
    for (name, path) in files_below(Path::new(TESTDATA))
        .into_iter()
        .filter(|(name, _)| is_released(name))
    {
        digest.update(name.as_bytes());
        digest.update(&std::fs::read(path).unwrap());
    }
    assert_eq!(format!("{:016x}", digest.digest()), "8262b0018b279244");
}

#[tokio::test]
async fn released_tables_can_be_changed_and_maintained() {
    for name in ["indexed", "plain", "vectors"] {
        let lake = Lake::empty_remote();
        copy_into_store(&lake, &format!("{name}/table"), "t/").await;
        let versions = std::fs::read_to_string(format!("{TESTDATA}/{name}/rows.txt")).unwrap();
        let (_, expected) = versions.lines().last().unwrap().split_once(": ").unwrap();
        lake.run("UPDATE t SET id = id; OPTIMIZE t; VACUUM t RETAIN 0 HOURS FORCE")
            .await;
        lake.table.checkpoint().await.unwrap();
        assert_eq!(lake.rows().await, expected);
        assert_eq!(lake.table.verify().data().await.unwrap().problems, []);
    }
}

#[tokio::test]
async fn released_offsets_loaded_files_and_positions_hold() {
    let lake = released("marks").await;
    assert_eq!(
        lake.table
            .load(Source::new(["test:///in/a.csv"]))
            .skip_loaded()
            .await
            .unwrap()
            .files_skipped,
        1
    );
    assert_eq!(
        lake.table
            .stream_writer()
            .await
            .unwrap()
            .offset("partition-0"),
        Some(7)
    );
    assert!(
        !lake
            .table
            .append(ids([3]))
            .txn("job", 1)
            .await
            .unwrap()
            .committed
    );

    let position =
        std::fs::read_to_string(format!("{TESTDATA}/format-1/marks/position.json")).unwrap();
    let mut follower = lake
        .table
        .follow()
        .resume(position.parse().unwrap())
        .await
        .unwrap();
    assert_eq!(
        text(
            &follower
                .next()
                .await
                .unwrap()
                .rows
                .into_vec()
                .await
                .unwrap()
        ),
        "2 3"
    );
}

#[tokio::test]
async fn a_released_z_order_is_not_done_again() {
    let lake = released("zordered").await;
    assert!(
        !lake
            .table
            .optimize()
            .zorder_by(["x", "y"])
            .max_rows_per_file(2)
            .await
            .unwrap()
            .committed
    );
    assert_eq!(lake.rows().await, "0,0 0,9 9,0 9,9");
}
