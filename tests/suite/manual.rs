//! The Rust examples of README.md and docs/. tests/interop/test_manual.py runs the others.
//!
//! Each block stands word for word in a test here, between what it needs and what it must do. Only
//! the table that it opens differs: that is `location`.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use alluvium::arrow::array::{RecordBatch, StringArray};
use alluvium::{Batches, Error, ErrorKind, Options, ParquetOptions, Position, Result};
use regex::Regex;

use crate::lake::*;

/// Without what rustfmt may change.
fn compact(code: &str) -> String {
    let code: String = code.split_whitespace().collect();
    code.replace(",)", ")").replace(",]", "]")
}

#[test]
fn every_rust_block_is_in_a_test() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let docs = files_below(&root.join("docs")).into_iter();
    let mut pages: Vec<PathBuf> = docs.map(|(_, path)| path).collect();
    pages.retain(|path| path.extension().is_some_and(|it| it == "md"));
    pages.push(root.join("README.md"));

    let tests = compact(include_str!("manual.rs"));
    let block = Regex::new(r"(?s)```rust[^\n]*\n(.*?)```").unwrap();
    let opened_table = Regex::new(r#"open\("[^"]*"\)"#).unwrap();
    let mut blocks = 0;
    for page in pages {
        for found in block.captures_iter(&std::fs::read_to_string(&page).unwrap()) {
            let code = opened_table.replace_all(&found[1], "open(location)");
            let page = page.display();
            assert!(
                tests.contains(&compact(&code)),
                "no test has this block of {page}:\n{code}"
            );
            blocks += 1;
        }
    }
    assert!(blocks > 0);
}

async fn flights() -> Lake {
    let script = "(id long, dest string, month long, day date);
        INSERT INTO t VALUES (1, 'SFO', 10, '2023-10-01'), (2, 'SEA', 3, '2024-03-25')";
    Lake::with(script).await
}

fn flight(id: i64, dest: &str) -> RecordBatch {
    batch([
        ("id", longs([id])),
        ("dest", Arc::new(StringArray::from(vec![dest]))),
    ])
}

async fn destinations(lake: &Lake) -> String {
    rows(lake.table.scan().select(["id", "dest"])).await
}

#[tokio::test]
async fn readme() -> Result<()> {
    let lake = flights().await;
    let location = lake.path("");
    let batches = flight(3, "SFO");
    let corrections = flight(1, "LAX");

    let table = alluvium::Table::open(location).await?;
    table.append(batches).txn("ingest-7", 42).await?; // a replay of 42 is skipped
    table.upsert(corrections, ["id"]).await?;
    let rows = table
        .at_version(1)
        .await?
        .scan()
        .filter("dest = 'SFO'")
        .stream()
        .await?;

    assert_eq!(text(&rows.into_vec().await?), "1,SFO,10,2023-10-01");
    assert_eq!(destinations(&lake).await, "1,LAX 2,SEA 3,SFO");
    Ok(())
}

#[cfg(feature = "blocking")]
#[test]
#[expect(unused_variables)]
fn without_async() -> Result<()> {
    let lake = block_on(flights());
    let location = lake.path("");

    use alluvium::blocking::{Wait, WaitEach};

    let table = alluvium::Table::open(location).wait()?;
    table.delete("month = 10").wait()?;
    for batch in table.scan().stream().wait()?.wait_each() { /* ... */ }

    assert_eq!(table.scan().count().wait()?, 1);
    Ok(())
}

#[tokio::test]
async fn parquet_options() -> Result<()> {
    let lake = flights().await;
    let table = &lake.table;
    let batches = flight(3, "SFO");

    let options = ParquetOptions::new()
        .max_row_group_rows(100_000)
        .bloom_filter("id");
    table.append(batches).parquet_options(options).await?;

    assert_eq!(destinations(&lake).await, "1,SFO 2,SEA 3,SFO");
    Ok(())
}

#[tokio::test]
async fn storage_options() -> Result<()> {
    let lake = flights().await;
    let location = lake.path("");

    let table = Options::new()
        .storage_option("aws_region", "eu-west-1")
        .open(location)
        .await?;

    assert_eq!(table.scan().count().await?, 2);
    Ok(())
}

#[tokio::test]
async fn exactly_once() -> Result<()> {
    let lake = flights().await;
    let table = &lake.table;
    for batches in [flight(3, "SFO"), flight(4, "SFO")] {
        let report = table.append(batches).txn("ingest-7", 42).await?;
        if !report.committed { /* 42 was already there */ }
    }
    assert_eq!(destinations(&lake).await, "1,SFO 2,SEA 3,SFO");
    Ok(())
}

#[tokio::test]
async fn writing_rows_back() -> Result<()> {
    let lake = flights().await;
    let table = &lake.table;
    let schema = table.scan().stream().await?.schema();
    let repair = |rows: RecordBatch| {
        let mut columns = rows.columns().to_vec();
        columns[1] = Arc::new(StringArray::from(vec!["PDX"; rows.num_rows()]));
        Ok(RecordBatch::try_new(rows.schema(), columns)?)
    };

    let rows = table.scan().filter("day = '2024-03-25'").stream().await?;
    let fixed = rows.map_batches(schema, repair);
    table
        .overwrite(fixed)
        .replace_where("day = '2024-03-25'")
        .await?;

    assert_eq!(destinations(&lake).await, "1,SFO 2,PDX");
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn the_stream_writer() -> Result<()> {
    let lake = flights().await;
    let table = &lake.table;
    let batch = flight(3, "SFO");

    let writer = table
        .stream_writer()
        .max_age(Duration::from_secs(5))
        .await?;
    let last = writer.offset("partition-0"); // where to resume
    let receipt = writer.write_at(batch, "partition-0", 1200).await?;
    let version = receipt.await?; // the batch is durable

    assert_eq!(last, None);
    assert_eq!(version, 2);
    assert_eq!(
        table.stream_writer().await?.offset("partition-0"),
        Some(1200)
    );
    Ok(())
}

#[tokio::test]
async fn merge() -> Result<()> {
    let lake = Lake::with("(id long, v long); INSERT INTO t VALUES (1, 0), (2, 0)").await;
    let table = &lake.table;
    let operations = Arc::new(StringArray::from(vec!["D", "U", "I", "D"]));
    let changes = batch([
        ("id", longs(1..5)),
        ("v", longs([7; 4])),
        ("op", operations),
    ]);

    table
        .merge(changes, "t.id = s.id")
        .when_matched_delete()
        .only_if("s.op = 'D'")
        .when_matched_update_all()
        .when_not_matched_insert_all()
        .only_if("s.op != 'D'")
        .await?;

    assert_eq!(lake.rows().await, "2,7 3,7");
    Ok(())
}

#[tokio::test]
async fn the_follower() -> Result<()> {
    let lake = flights().await;
    let table = &lake.table;
    let saved: Position = table.follow().await?.next().await?.position;
    table.append(flight(3, "LAX")).await?;
    let process = async |rows: Batches| {
        assert_eq!(text(&rows.into_vec().await?), "3,LAX,NULL,NULL");
        Result::<()>::Ok(())
    };
    // Only an error ends the loop.
    let save = |_: String| Result::<()>::Err(Error::new(ErrorKind::Storage, "enough"));

    let ended: Result<()> = async {
        let mut follower = table.follow().resume(saved).await?;
        loop {
            let increment = follower.next().await?;
            process(increment.rows).await?;
            save(increment.position.to_string())?;
        }
    }
    .await;

    assert_fails(ended, ErrorKind::Storage, "enough");
    Ok(())
}

#[tokio::test]
async fn a_transaction() -> Result<()> {
    let lake = flights().await;
    let table = &lake.table;
    let batches = flight(3, "LAX");

    // A worker, on any machine that reaches the table:
    let message = table.write_files(batches).await?.to_string();

    // The committer:
    let mut transaction = table.transaction().await?;
    transaction.add_files(message.parse()?)?;
    transaction.delete("day < '2024-01-01'")?;
    transaction.set_app_version("topic-0", 1200);
    transaction.commit().commit_info("run", 7).await?;

    assert_eq!(destinations(&lake).await, "2,SEA 3,LAX");
    assert_eq!(lake.version().await, 2);
    Ok(())
}
