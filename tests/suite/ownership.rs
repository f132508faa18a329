//! VACUUM and DROP delete only what is the table's own.

use std::time::Duration;

use alluvium::ErrorKind::InvalidInput;
use alluvium::Table;
use alluvium::import::Source;
use alluvium::sql::Output;

use crate::lake::*;

/// The report's warnings.
async fn vacuum_all(table: &Table) -> String {
    table
        .vacuum()
        .lite()
        .retain(Duration::ZERO)
        .force()
        .await
        .unwrap();
    table
        .vacuum()
        .retain(Duration::ZERO)
        .force()
        .await
        .unwrap()
        .warnings
        .join("\n")
}

fn assert_there(lake: &Lake, paths: &[impl AsRef<str>]) {
    assert_eq!(
        paths
            .iter()
            .map(AsRef::as_ref)
            .find(|path| !lake.path(path).exists()),
        None
    );
}

#[tokio::test]
async fn a_table_in_a_users_folder_leaves_their_files_alone() {
    let lake = Lake::empty();
    lake.write_file("etl.py");
    std::fs::write(lake.path("a.csv"), "id\n1\n").unwrap();
    let created = lake
        .table
        .load(Source::new([lake.path("a.csv")]))
        .await
        .unwrap()
        .write;
    lake.calendar.skip(DAY);
    let later = [
        "export.parquet".into(),
        "p=1/notes.txt".into(),
        format!("backup/{}", writers_name(1)),
    ];
    later.iter().for_each(|path| lake.write_file(path));
    lake.write_file(&format!("p=1/{}", writers_name(2)));
    lake.write_file(&writers_name(3));
    lake.calendar.skip(30 * DAY);

    let report = lake.table.vacuum().await.unwrap();
    assert_eq!(report.paths, [writers_name(3)]);
    assert!(
        report.warnings[0].contains("a.csv") && report.warnings[0].contains("etl.py"),
        "{report:?}"
    );
    assert!(created.warnings[0].contains("convert"), "{created:?}");
}

#[tokio::test]
async fn drop_deletes_the_table_and_nothing_else_in_its_folder() {
    let lake = Lake::empty();
    let others = [
        "etl.py".into(),
        writers_name(1),
        "_delta_log_notes".into(),
        ".git/config".into(),
    ];
    others.iter().for_each(|path| lake.write_file(path));
    lake.calendar.skip(DAY);
    lake.run("CREATE TABLE t (id long); CREATE BLOOMFILTER INDEX ON t FOR COLUMNS (id); INSERT INTO t VALUES (1), (2)")
        .await;
    lake.run("DELETE FROM t WHERE id = 1").await;
    let inner = Table::new(lake.path("p=1")).unwrap();
    inner.append(ids([7])).await.unwrap();
    lake.calendar.skip(DAY);
    lake.write_file(&writers_name(2));

    // The first forgets the name that the test gave it.
    let Output::Dropped(report) = lake.run("DROP TABLE t; DROP TABLE t").await else {
        panic!()
    };
    assert_there(&lake, &others);
    assert_eq!(rows(inner.scan()).await, "7");
    assert_eq!(lake.files("").len(), others.len() + lake.files("p=1").len());
    assert!(format!("{report:?}").contains("etl.py"));
}

#[tokio::test]
async fn on_a_disk_drop_takes_no_empty_file_for_a_folder_marker() {
    let lake = Lake::empty();
    lake.run("CREATE TABLE t (id long); INSERT INTO t VALUES (1)")
        .await;
    std::fs::write(lake.path("done=yes"), "").unwrap();
    lake.run("DROP TABLE t; DROP TABLE t").await;
    assert_there(&lake, &["done=yes"]);
}

#[tokio::test]
async fn parquet_files_from_before_the_table_stay_even_after_a_copy() {
    let lake = Lake::empty();
    let earlier = [writers_name(1), format!("day=1/{}", writers_name(2))];
    earlier.iter().for_each(|path| lake.write_file(path));
    lake.table.append(ids([1])).await.unwrap();
    // A copy gives every file a new time.
    lake.calendar.skip(DAY);
    earlier.iter().for_each(|path| lake.write_file(path));
    assert!(vacuum_all(&lake.table).await.contains("before the table"));
    assert_there(&lake, &earlier);
}

#[tokio::test]
async fn parquet_files_from_before_another_writers_table_stay() {
    let lake = Lake::empty();
    lake.write_file(&writers_name(1));
    lake.calendar.skip(DAY);
    lake.table.append(ids([1])).await.unwrap();
    let _ = std::fs::remove_dir_all(lake.path("_alluvium"));
    assert!(vacuum_all(&lake.table).await.contains("before the table"));
    assert_there(&lake, &[writers_name(1)]);
}

#[tokio::test]
async fn converted_files_are_the_tables_own() {
    let lake = Lake::with("(id long); INSERT INTO t VALUES (1)").await;
    std::fs::remove_dir_all(lake.path("_delta_log")).unwrap();
    std::fs::rename(&lake.files("part-")[0], lake.path("a.parquet")).unwrap();
    lake.table.convert().await.unwrap();
    lake.run("DELETE FROM t").await;
    // The checkpoint forgets the removal.
    lake.calendar.skip(8 * DAY);
    lake.table.checkpoint().await.unwrap();
    assert_eq!(lake.reopened().vacuum().await.unwrap().paths, ["a.parquet"]);
    lake.write_file("a.parquet");
    assert!(vacuum_all(&lake.table).await.contains("a.parquet"));
}

#[tokio::test]
async fn a_clone_around_its_original_never_deletes_its_files() {
    for lake in [Lake::empty(), Lake::empty_remote()] {
        let orders = lake
            .options
            .table(format!("{}/orders", lake.table.url()))
            .unwrap();
        orders.append(ids([1, 2])).await.unwrap();
        orders.shallow_clone(&lake.table).await.unwrap();
        lake.run("DELETE FROM t WHERE id = 1").await;
        let warnings = vacuum_all(&lake.table).await;
        assert_eq!(
            (rows(orders.scan()).await, lake.rows().await),
            ("1 2".into(), "2".into())
        );
        assert!(warnings.contains("another table"));
    }
}

#[tokio::test]
async fn a_nested_tables_files_are_not_taken_for_plain_ones() {
    let lake = Lake::with("(id long); INSERT INTO t VALUES (1)").await;
    std::fs::remove_dir_all(lake.path("_delta_log")).unwrap();
    Table::new(lake.path("orders"))
        .unwrap()
        .append(ids([2]))
        .await
        .unwrap();
    let copy = Table::new("memory:///copy").unwrap();
    copy.load(Source::new([lake.path("")])).await.unwrap();
    let report = lake.table.convert().await.unwrap();
    assert_eq!(
        (lake.rows().await, rows(copy.scan()).await),
        ("1".into(), "1".into())
    );
    assert!(report.warnings[0].contains("orders/"));
}

#[tokio::test]
async fn a_table_in_a_partition_leaves_the_outer_tables_files_alone() {
    let lake = Lake::with("(id long, p int) PARTITIONED BY (p); INSERT INTO t VALUES (1, 1)").await;
    let inner = lake.options.table(lake.path("p=1")).unwrap();
    assert_fails(
        inner.convert().await,
        InvalidInput,
        "partition of the Delta table",
    );
    inner.append(ids([7])).await.unwrap();
    tokio::time::sleep(Duration::from_millis(20)).await;
    lake.run("INSERT INTO t VALUES (2, 1)").await;
    vacuum_all(&inner).await;
    vacuum_all(&lake.table).await;
    assert_eq!(
        (lake.rows().await, rows(inner.scan()).await),
        ("1,1 2,1".into(), "7".into())
    );
}

#[tokio::test]
async fn files_that_a_table_further_up_has_taken_in_stay_its_own() {
    let lake = Lake::with("(id long); INSERT INTO t VALUES (1)").await;
    std::fs::remove_dir_all(lake.path("_delta_log")).unwrap();
    std::fs::create_dir(lake.path("2024")).unwrap();
    std::fs::rename(&lake.files("part-")[0], lake.path("2024/a.parquet")).unwrap();
    lake.table.convert().await.unwrap();
    let inner = Table::new(lake.path("2024")).unwrap();
    assert_fails(
        inner.convert().await,
        InvalidInput,
        "a.parquet is a file of a Delta table above",
    );

    // Another engine converts it all the same.
    std::fs::rename(lake.path("_delta_log"), lake.path("_aside")).unwrap();
    inner.convert().await.unwrap();
    std::fs::rename(lake.path("_aside"), lake.path("_delta_log")).unwrap();
    inner.delete("true").await.unwrap();
    assert!(vacuum_all(&inner).await.contains("a.parquet"));
    assert_eq!(lake.rows().await, "1");
}
