//! An error has the kind that a caller would act on, and a value is never taken for SQL.

use alluvium::ErrorKind::{Corrupt, Internal};
use alluvium::{Batches, col, lit};

use crate::lake::*;

#[tokio::test]
async fn a_panic_in_a_task_is_no_damage_to_the_table() {
    let lake = Lake::with("(id long)").await;
    let reader = alluvium::arrow::array::RecordBatchIterator::new(
        std::iter::from_fn(|| panic!("a bug")),
        ids([]).schema(),
    );
    assert_fails(
        lake.table.append(Batches::from_reader(reader)).await,
        Internal,
        "a bug",
    );
    assert_eq!(lake.table.append(ids([1])).await.unwrap().version, 1);
}

/// No kind depends on what a message happens to hold, such as a path.
#[tokio::test]
async fn a_folders_name_does_not_change_an_errors_kind() {
    let lake = Lake::empty();
    let table = lake.options.table(lake.path("has a gap")).unwrap();
    table.append(ids([1])).await.unwrap();
    let read = table.snapshot().await.unwrap();
    table.append(ids([2])).await.unwrap();
    table.append(ids([3])).await.unwrap();
    table.checkpoint().await.unwrap();
    std::fs::write(lake.path("has a gap").join(log_name(1, "json")), "{").unwrap();
    let other = lake.options.table(table.url()).unwrap();
    assert_fails(
        other.overwrite(ids([9])).based_on(&read).await,
        Corrupt,
        "1.json is damaged",
    );
}

#[tokio::test]
async fn values_are_stored_as_they_are() {
    let lake =
        Lake::with("(a string, b string, c string); INSERT INTO t VALUES ('x', 'y', 'z')").await;
    let input = "c || 'DEFAULT' --";
    lake.table
        .update()
        .set_value("a", input)
        .set("b", lit("DEFAULT"))
        .filter(col("c").eq("z"))
        .await
        .unwrap();
    assert_eq!(lake.rows().await, format!("{input},DEFAULT,z"));
}
