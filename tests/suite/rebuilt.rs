//! A table that is dropped, and made again, under a handle.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use alluvium::ErrorKind::{CommitOutcomeUnknown, Conflict};
use alluvium::Table;

use crate::lake::*;
use crate::store::Disk;

/// One commit for each id. Tables of as many ids have commits of the same sizes.
async fn build(table: &Table, rows: impl IntoIterator<Item = i64>) {
    table
        .create("id long")
        .property("delta.checkpointInterval", "4")
        .await
        .unwrap();
    for id in rows {
        table.append(ids([id])).await.unwrap();
    }
}

async fn rebuild(disk: Arc<Disk>, rival: Table, rows: std::ops::Range<i64>) {
    disk.wipe().await;
    build(&rival, rows).await;
}

async fn built(rows: std::ops::Range<i64>) -> Lake {
    let lake = Lake::empty_remote();
    build(&lake.table, rows).await;
    lake
}

async fn assert_sound(lake: &Lake, expected: &str) {
    assert_eq!(lake.rows().await, expected);
    assert_eq!(lake.rival().verify().data().await.unwrap().problems, []);
}

#[tokio::test]
async fn a_handle_tells_a_table_from_its_twin() {
    // At version 4, a new handle has only a checkpoint behind it.
    for count in [3, 4] {
        let lake = built(1..1 + count).await;
        let handles = [
            lake.table.clone(),
            lake.reopened(),
            lake.reopened(),
            lake.reopened(),
        ];
        for handle in &handles {
            handle.snapshot().await.unwrap();
        }
        rebuild(lake.store.disk.clone(), lake.rival(), 5..5 + count).await;
        let expected = text(&[ids(5..5 + count)]);
        handles[0].checkpoint().await.unwrap();
        assert_sound(&lake, &expected).await;
        assert_eq!(rows(handles[1].scan()).await, expected);
        assert_eq!(
            rows(handles[2].at_version(count as u64).await.unwrap().scan()).await,
            expected
        );
        assert_eq!(
            handles[3]
                .vacuum()
                .retain(DAY / 86_400_000)
                .force()
                .await
                .unwrap()
                .paths,
            [""; 0]
        );
    }
}

#[tokio::test]
async fn a_local_handle_on_a_checkpoint_tells_a_table_from_its_twin() {
    let lake = Lake::empty();
    build(&lake.table, 1..5).await;
    let handle = lake.reopened();
    assert_eq!(rows(handle.scan()).await, "1 2 3 4");
    std::fs::remove_dir_all(lake.path("")).unwrap();
    build(&lake.reopened(), 5..9).await;
    assert_eq!(handle.append(ids([9])).await.unwrap().version, 5);
    assert_eq!(rows(handle.scan()).await, "5 6 7 8 9");
}

#[tokio::test]
async fn a_busy_writer_leaves_no_gap() {
    let lake = built(1..4).await;
    rebuild(lake.store.disk.clone(), lake.rival(), 5..6).await;
    assert_fails(lake.table.append(ids([8])).await, Conflict, "replaced");
    assert_eq!(lake.table.append(ids([9])).await.unwrap().version, 2);
    assert_sound(&lake, "5 9").await;
}

#[tokio::test]
async fn the_old_tables_application_ids_skip_no_write() {
    let lake = built(1..2).await;
    lake.table.append(ids([2])).txn("job", 1).await.unwrap();
    rebuild(lake.store.disk.clone(), lake.rival(), 5..6).await;
    assert!(
        lake.table
            .append(ids([6]))
            .txn("job", 1)
            .await
            .unwrap()
            .committed
    );
    assert_sound(&lake, "5 6").await;
}

/// The append makes version 4, so it also writes a checkpoint.
#[tokio::test]
async fn a_table_may_be_rebuilt_before_any_request_of_an_append() {
    for count in [1, 3, 6] {
        for nth in 0.. {
            let lake = built(1..4).await;
            let requests = AtomicUsize::new(0);
            let is_due = move |_: &_| requests.fetch_add(1, Ordering::SeqCst) == nth;
            lake.before_request(
                is_due,
                rebuild(lake.store.disk.clone(), lake.rival(), 10..10 + count),
            );
            lake.requests();
            let result = lake.table.append(ids([4])).await;
            let Some(interrupted) = lake.requests().into_iter().nth(nth) else {
                break;
            };
            let stored = lake.rival().snapshot().await.unwrap();
            if stored.version() > count as u64 {
                // Create-if-absent cannot stop a commit that is on its way into a log of the same
                // length.
                assert!(interrupted.is_commit() && count == 3);
                assert_fails(result, CommitOutcomeUnknown, "replaced");
            } else {
                assert_eq!(
                    rows(stored.scan()).await,
                    text(&[ids(10..10 + count)]),
                    "{interrupted:?}, {result:?}"
                );
                lake.rival().append(ids([7])).await.unwrap();
                assert_eq!(
                    lake.rival().scan().count().await.unwrap(),
                    count as u64 + 1,
                    "{interrupted:?}"
                );
            }
        }
    }
}

#[tokio::test]
async fn a_snapshot_does_not_read_the_new_tables_checkpoint() {
    let lake = Lake::empty();
    build(&lake.table, 1..5).await;
    let old = lake.reopened().snapshot().await.unwrap();
    std::fs::remove_dir_all(lake.path("")).unwrap();
    build(&lake.reopened(), 5..9).await;
    assert_fails(old.scan().collect().await, Conflict, "replaced");
}

#[tokio::test]
async fn streams_end_with_their_table() {
    let lake = built(1..4).await;
    let mut behind = lake.table.follow().from_version(1).await.unwrap();
    let writer = lake.table.stream_writer().await.unwrap();
    rebuild(lake.store.disk.clone(), lake.rival(), 5..8).await;
    writer.write(ids([9])).await.unwrap();
    assert_fails(writer.flush().await, Conflict, "replaced");
    assert_fails(behind.poll().await, Conflict, "replaced");
    assert_sound(&lake, "5 6 7").await;
}

#[tokio::test]
async fn a_log_that_was_put_back_from_a_copy_is_another_history() {
    let lake = Lake::with("(id long); INSERT INTO t VALUES (1); INSERT INTO t VALUES (2)").await;
    let read = lake.table.snapshot().await.unwrap();
    ["json", "crc"]
        .iter()
        .for_each(|extension| std::fs::remove_file(lake.log_file(2, extension)).unwrap());
    run_on(
        &lake.reopened(),
        "INSERT INTO t VALUES (3); INSERT INTO t VALUES (4)",
    )
    .await
    .unwrap();
    assert_fails(
        lake.table.overwrite(ids([9])).based_on(&read).await,
        Conflict,
        "replaced",
    );
    assert_eq!(rows(lake.table.scan()).await, "1 3 4");
}
