//! Deep clones.

use std::fs;

use alluvium::ErrorKind::{AlreadyExists, NotFound};

use super::beside;
use crate::cli;
use crate::lake::*;
use crate::store::Request;

#[tokio::test]
async fn a_deep_clone_outlives_its_original() {
    let lake = Lake::with(
        "(id long, p string) PARTITIONED BY (p) TBLPROPERTIES (delta.columnMapping.mode = name, \
         delta.enableDeletionVectors = true, delta.enableRowTracking = true); \
         INSERT INTO t VALUES (1, 'a/b'), (2, 'a/b'), (3, NULL); DELETE FROM t WHERE id = 1",
    )
    .await;
    lake.table.append(ids([4])).txn("app", 7).await.unwrap();
    lake.run("CREATE TABLE shallow SHALLOW CLONE t; CREATE TABLE old DEEP CLONE t VERSION AS OF 1")
        .await;
    cli::run(&lake, &["clone", "t", "new", "--deep"]);
    cli::run(&lake, &["clone", "shallow", "of_shallow", "--deep"]);
    fs::remove_dir_all(lake.path("")).unwrap();

    assert_eq!(
        rows(beside(&lake, "old").scan()).await,
        "1,a/b 2,a/b 3,NULL"
    );
    for name in ["new", "of_shallow"] {
        let clone = beside(&lake, name);
        assert_eq!(rows(clone.scan()).await, "2,a/b 3,NULL 4,NULL");
        assert!(clone.verify().data().await.unwrap().problems.is_empty());
        clone.delete("id = 2").await.unwrap();
        assert_eq!(rows(clone.scan()).await, "3,NULL 4,NULL");
    }
    let replay = beside(&lake, "new").append(ids([4])).txn("app", 7).await;
    assert!(!replay.unwrap().committed);
}

#[tokio::test]
async fn a_deep_clone_that_misses_a_file_leaves_nothing() {
    let original =
        Lake::with("(id long); INSERT INTO t VALUES (1); INSERT INTO t VALUES (2)").await;
    let lost = original.action(2, "add");
    let lost = lost["path"].as_str().unwrap();
    fs::remove_file(original.path(lost)).unwrap();
    let target = Lake::empty();
    assert_fails(
        original.table.deep_clone(&target.table).await,
        NotFound,
        lost,
    );
    assert!(target.files("").is_empty());
}

#[tokio::test]
async fn the_loser_of_two_deep_clones_deletes_only_its_own_copies() {
    let original = Lake::with("(id long); INSERT INTO t VALUES (1), (2)").await;
    let target = Lake::empty_remote();
    let rival = original.table.deep_clone(&target.rival());
    target.before_request(
        Request::is_commit,
        async move { drop(rival.await.unwrap()) },
    );
    let lost = original.table.deep_clone(&target.table).await;
    assert_fails(lost, AlreadyExists, "already");
    assert_eq!(target.rows().await, "1 2");
    let requests = target.requests();
    let deletes = requests.iter().filter(|request| request.verb == "DELETE");
    assert_eq!(deletes.filter(|it| it.path.contains("part-")).count(), 1);
}
