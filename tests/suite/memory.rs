//! The memory pool that operations share.

use alluvium::{ErrorKind, MemoryPool, Options};
use futures::TryStreamExt;

use crate::lake::*;

const POOL_BYTES: usize = 64 << 20;

#[tokio::test(flavor = "multi_thread")]
async fn operations_on_several_tables_keep_within_one_pool_and_give_it_back() {
    let pool = MemoryPool::new(POOL_BYTES);
    let options = Options::new().memory_pool(&pool);
    let work = async |name: usize| {
        let table = options.table(format!("memory:///{name}")).unwrap();
        table.append(ids(0..50_000)).await.unwrap();
        table
            .append(table.scan().filter("id < 10").stream().await.unwrap())
            .await
            .unwrap();
        table.upsert(ids(40_000..60_000), ["id"]).await.unwrap();
        table.optimize().zorder_by(["id"]).await.unwrap();
        table.scan().count().await.unwrap()
    };
    assert_eq!(
        futures::future::join_all((0..3).map(work)).await,
        [60_010; 3]
    );
    assert!(
        (POOL_BYTES / 2..=POOL_BYTES).contains(&pool.peak_reserved()),
        "{}",
        pool.peak_reserved()
    );
    assert_eq!(pool.reserved(), 0);
}

#[tokio::test]
async fn a_scan_holds_its_memory_until_it_is_dropped() {
    let pool = MemoryPool::new(POOL_BYTES);
    let table = Options::new()
        .memory_pool(&pool)
        .table("memory:///t")
        .unwrap();
    table.append(ids(0..100_000)).await.unwrap();
    let mut rows = table.scan().stream().await.unwrap();
    rows.try_next().await.unwrap();
    assert!(pool.reserved() > 0);
    drop(rows);
    assert_eq!(pool.reserved(), 0);
}

#[tokio::test]
async fn settings_that_cannot_work_are_refused() {
    let tiny = Options::new().memory_pool(&MemoryPool::new(10));
    assert_fails(
        tiny.table("memory:///t"),
        ErrorKind::InvalidInput,
        "memory pool",
    );
    assert_fails(alluvium::set_threads(0), ErrorKind::InvalidInput, "from 1");
    Lake::with("(id long); INSERT INTO t VALUES (1)").await;
    assert_fails(
        alluvium::set_threads(4000),
        ErrorKind::InvalidInput,
        "before the first operation",
    );
}
