//! What each operation asks of an object store.

use crate::lake::*;

/// The requests since the last call, as verbs and kinds of file.
fn made(lake: &Lake) -> String {
    let describe = |request: crate::store::Request| {
        format!(
            "{} {}",
            request.verb,
            request.path.rsplit(['.', '/']).next().unwrap()
        )
    };
    let mut all: Vec<_> = lake.requests().into_iter().map(describe).collect();
    all.sort();
    all.join(", ")
}

async fn twelve_commits() -> Lake {
    let lake = Lake::remote("(id long)").await;
    for id in 1..=12 {
        lake.table.append(ids([id])).await.unwrap();
    }
    lake.requests();
    lake
}

#[tokio::test]
async fn opening_reads_the_hint_one_listing_and_the_tail() {
    let lake = twelve_commits().await;
    let table = lake.reopened();
    assert_eq!(table.detail().await.unwrap().num_files, 12);
    assert_eq!(
        made(&lake),
        "GET _last_checkpoint, GET crc, GET json, GET json, HEAD json, LIST _delta_log"
    );
    assert_eq!(table.scan().count().await.unwrap(), 12);
    assert_eq!(made(&lake), "GET parquet, LIST _delta_log");
}

#[tokio::test]
async fn a_warm_append_is_three_puts_between_two_listings_and_a_refresh_one_listing() {
    let lake = twelve_commits().await;
    lake.table.append(ids([13])).await.unwrap();
    assert_eq!(
        made(&lake),
        "LIST _delta_log, LIST _delta_log, PUT crc, PUT json, PUT parquet"
    );
    lake.table.snapshot().await.unwrap();
    assert_eq!(made(&lake), "LIST _delta_log");
}

#[tokio::test]
async fn a_cold_append_never_reads_the_file_list() {
    let lake = twelve_commits().await;
    lake.reopened().append(ids([13])).await.unwrap();
    assert!(!made(&lake).contains("GET parquet"));
}

#[tokio::test]
async fn a_large_file_goes_up_in_parts_and_comes_down_in_few_ranges() {
    let (lake, mut random) = (Lake::empty_remote(), fastrand::Rng::with_seed(1));
    let blobs = (0..2400).map(|_| {
        std::iter::repeat_with(|| random.u64(..).to_le_bytes())
            .take(1000)
            .flatten()
            .collect::<Vec<_>>()
    });
    let blobs = std::sync::Arc::new(alluvium::arrow::array::BinaryArray::from_iter_values(blobs));
    lake.table
        .append(batch([("id", longs(0..2400)), ("blob", blobs)]))
        .await
        .unwrap();
    assert!(made(&lake).contains("MULTIPART parquet"));
    assert_eq!(
        lake.table
            .scan()
            .collect()
            .await
            .unwrap()
            .iter()
            .map(|it| it.num_rows())
            .sum::<usize>(),
        2400
    );
    assert!(made(&lake).matches("GET parquet").count() <= 4);
}

fn cached_blocks(lake: &Lake) -> Vec<std::path::PathBuf> {
    let files = files_below(lake.folder.path());
    files.into_iter().map(|(_, path)| path).collect()
}

#[tokio::test]
async fn the_disk_cache_spares_data_reads_and_survives_damage() {
    let lake = twelve_commits().await;
    let cached = || {
        lake.options
            .clone()
            .cache_dir(lake.folder.path())
            .table("test:///t")
            .unwrap()
    };
    let data_reads = || {
        lake.requests()
            .iter()
            .filter(|it| it.verb == "GET" && it.path.contains("part-"))
            .count()
    };
    cached().scan().filter("id <= 4").preload().await.unwrap();
    assert_eq!(data_reads(), 4);
    for expected in [8, 0] {
        assert_eq!(
            (rows(cached().scan()).await, data_reads()),
            (text(&[ids(1..=12)]), expected)
        );
    }
    lake.rival().append(ids([13])).await.unwrap();
    std::fs::write(&cached_blocks(&lake)[0], "damaged block").unwrap();
    assert_eq!(
        (rows(cached().scan()).await, data_reads()),
        (text(&[ids(1..=13)]), 2)
    );
}

#[tokio::test]
async fn the_disk_cache_drops_what_was_used_longest_ago() {
    let lake = twelve_commits().await;
    let table = lake
        .options
        .clone()
        .cache_dir(lake.folder.path())
        .cache_limit(2500)
        .table("test:///t")
        .unwrap();
    for id in 2..=12 {
        table
            .scan()
            .filter(format!("id = {id}"))
            .preload()
            .await
            .unwrap();
        table.scan().filter("id = 1").preload().await.unwrap();
    }
    assert_eq!(
        lake.requests()
            .iter()
            .filter(|it| it.path.contains("part-"))
            .count(),
        12
    );
    assert!(
        cached_blocks(&lake)
            .iter()
            .map(|block| block.metadata().unwrap().len())
            .sum::<u64>()
            <= 2500
    );
}
