//! The workloads that need one long-lived handle. `benches/run` runs them beside the peers.

use std::sync::Arc;
use std::time::{Duration, Instant};

use alluvium::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch, StringArray};
use alluvium::object_store::memory::InMemory;
use alluvium::object_store::throttle::{ThrottleConfig, ThrottledStore};
use alluvium::{Options, Result, Table};
use futures::future::try_join_all;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const TASKS: i64 = 200;
const APPENDS_PER_TASK: i64 = 25;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let words: Vec<String> = std::env::args()
        .skip(1)
        .filter(|word| word != "--bench")
        .collect();
    match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["appends", folder, count] => {
            let table = Table::new(folder)?;
            for nth in 0..count.parse()? {
                table.append(rows(nth * 100, 100)?).await?;
            }
        }
        ["latency"] | [] => {
            println!(
                "| on a store with latency | ours | one at a time | ratio |\n| --- | --- | --- | --- |"
            );
            group_commit().await?;
            round_trips().await?;
        }
        _ => return Err("usage: handle appends FOLDER COUNT | handle latency".into()),
    }
    Ok(())
}

fn rows(first: i64, count: i64) -> Result<RecordBatch> {
    let ids = first..first + count;
    let columns: [(&str, ArrayRef); 3] = [
        ("id", Arc::new(Int64Array::from_iter_values(ids.clone()))),
        (
            "value",
            Arc::new(Float64Array::from_iter_values(
                ids.clone().map(|id| id as f64 * 0.5),
            )),
        ),
        (
            "name",
            Arc::new(StringArray::from_iter_values(
                ids.map(|id| format!("name-{id}")),
            )),
        ),
    ];
    Ok(RecordBatch::try_from_iter(columns)?)
}

fn slow_store(latency: Duration) -> Options {
    let config = ThrottleConfig {
        wait_delete_per_call: latency,
        wait_get_per_call: latency,
        wait_list_per_call: latency,
        wait_list_with_delimiter_per_call: latency,
        wait_put_per_call: latency,
        ..ThrottleConfig::default()
    };
    Options::new().store(Arc::new(ThrottledStore::new(InMemory::new(), config)))
}

async fn seconds<T>(work: impl IntoFuture<Output = Result<T>>) -> Result<f64> {
    let started = Instant::now();
    work.await.map(|_| started.elapsed().as_secs_f64())
}

async fn group_commit() -> Result<()> {
    let table = slow_store(Duration::from_millis(50)).table("slow:///appends")?;
    table.append(rows(0, 100)?).await?;
    let append = async |task: i64| -> Result<()> {
        for nth in 0..APPENDS_PER_TASK {
            table
                .append(rows((task * APPENDS_PER_TASK + nth) * 100, 100)?)
                .await?;
        }
        Ok(())
    };
    let alone = APPENDS_PER_TASK as f64 / seconds(append(0)).await?;
    let together =
        (TASKS * APPENDS_PER_TASK) as f64 / seconds(try_join_all((1..=TASKS).map(&append))).await?;
    assert_eq!(
        table.scan().count().await? as i64,
        (1 + (TASKS + 1) * APPENDS_PER_TASK) * 100
    );
    println!(
        "| appends a second from {TASKS} tasks, 50 ms | {together:.0} | {alone:.1} | {:.0}x |",
        together / alone
    );
    Ok(())
}

/// Each operation starts from a new handle. The comparison is what its data files alone would cost
/// in turn.
async fn round_trips() -> Result<()> {
    const FILES: i64 = 1000;
    const LATENCY: Duration = Duration::from_millis(30);
    let options = slow_store(LATENCY);
    let table = || options.table("slow:///files");
    let write = table()?
        .append(rows(0, FILES * 1000)?)
        .max_rows_per_file(1000);
    let timings = [
        (
            "write",
            seconds(write.property("delta.enableDeletionVectors", "true")).await?,
        ),
        ("scan", seconds(table()?.scan().collect()).await?),
        (
            "delete a row from each of",
            seconds(table()?.delete("id % 1000 = 7")).await?,
        ),
        ("compact", seconds(table()?.optimize()).await?),
    ];
    let in_turn = LATENCY.as_secs_f64() * FILES as f64;
    for (name, taken) in timings {
        println!(
            "| {name} {FILES} files, 30 ms | {taken:.2} s | {in_turn:.0} s | {:.0}x |",
            in_turn / taken
        );
    }
    Ok(())
}
