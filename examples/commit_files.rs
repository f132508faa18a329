//! Workers write data files, and one committer makes them visible together, exactly once.
//!
//! `cargo run --example commit_files TABLE [ROUNDS]`
//!
//! The workers here are tasks. What they send is text, so they could as well be processes on other
//! machines. Run the program again and it carries on after the last round that the table has
//! recorded.

use std::sync::Arc;

use alluvium::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use alluvium::transactions::StagedFiles;
use alluvium::{Options, Table};

const WORKERS: i64 = 4;
const ROWS_PER_ROUND: i64 = 1000;
const DEFAULT_ROUNDS: i64 = 3;

type BoxError = Box<dyn std::error::Error + Send + Sync>;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let mut arguments = std::env::args().skip(1);
    let location = arguments
        .next()
        .ok_or("usage: commit_files TABLE [ROUNDS]")?;
    let rounds = match arguments.next() {
        Some(number) => number.parse()?,
        None => DEFAULT_ROUNDS,
    };

    // Checkpoints wait until the end, so that no round is slower than the others.
    let table = Options::new().defer_upkeep().table(&location)?;
    table
        .create("worker long, id long not null")
        .partition_by(["worker"])
        .if_not_exists()
        .await?;

    let last_round = table.snapshot().await?.txn_version(&app_id(0));
    let first_round = last_round.map_or(0, |round| round + 1);
    for round in first_round..rounds {
        let mut workers = Vec::new();
        for worker in 0..WORKERS {
            workers.push(tokio::spawn(write_round(location.clone(), worker, round)));
        }

        let mut transaction = table.transaction().await?;
        for (worker, message) in (0..).zip(workers) {
            let files: StagedFiles = message.await??.parse()?;
            transaction.add_files(files)?;
            // Each worker's progress is committed with its rows.
            transaction.set_app_version(app_id(worker), round);
        }
        let report = transaction.commit().commit_info("round", round).await?;
        println!(
            "Round {round}: {} rows in {} files, as version {}.",
            report.rows, report.added.files, report.version
        );
    }

    table.upkeep().await?;
    println!("The table has {} rows.", table.scan().count().await?);
    Ok(())
}

fn app_id(worker: i64) -> String {
    format!("commit-files-{worker}")
}

/// One worker's part of a round. It has a handle of its own, and commits nothing.
async fn write_round(location: String, worker: i64, round: i64) -> Result<String, BoxError> {
    let first_id = (round * WORKERS + worker) * ROWS_PER_ROUND;
    let ids = Int64Array::from_iter_values(first_id..first_id + ROWS_PER_ROUND);
    let workers = Int64Array::from_value(worker, ids.len());
    let rows = RecordBatch::try_from_iter([
        ("worker", Arc::new(workers) as ArrayRef),
        ("id", Arc::new(ids)),
    ])?;

    let files = Table::open(location).await?.write_files(rows).await?;
    Ok(files.to_string())
}
