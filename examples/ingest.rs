//! Ingests a growing text file, each line exactly once, however often the program is killed and
//! started again.
//!
//! `cargo run --example ingest LINES.txt TABLE`

use std::io::{BufRead, BufReader, Seek, SeekFrom};
use std::sync::Arc;
use std::time::Duration;

use alluvium::Table;
use alluvium::arrow::array::{ArrayRef, RecordBatch, StringArray};

const BATCH_LINES: usize = 100;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let Ok([input, location]) =
        <[String; 2]>::try_from(std::env::args().skip(1).collect::<Vec<_>>())
    else {
        return Err("usage: ingest LINES.txt TABLE".into());
    };
    let table = Table::new(location)?;
    table
        .create("line string not null")
        .property("delta.autoOptimize.autoCompact", "true")
        .if_not_exists()
        .await?;
    let writer = table
        .stream_writer()
        .max_bytes(64 << 10)
        .max_age(Duration::from_millis(200))
        .await?;

    // The offset is committed with the rows, so it is never ahead of them or behind them.
    let source = format!("lines of {}", std::fs::canonicalize(&input)?.display());
    let mut offset = writer.offset(&source).unwrap_or(0);
    let mut file = BufReader::new(std::fs::File::open(&input)?);
    file.seek(SeekFrom::Start(offset.try_into()?))?;
    println!("Starting at byte {offset}.");

    let mut is_at_end = false;
    while !is_at_end {
        let mut lines = Vec::new();
        while lines.len() < BATCH_LINES && !is_at_end {
            let mut line = String::new();
            file.read_line(&mut line)?;
            // A line without its end may still be being written.
            is_at_end = !line.ends_with('\n');
            if !is_at_end {
                offset += i64::try_from(line.len())?;
                lines.push(line.trim_end_matches(['\r', '\n']).to_owned());
            }
        }
        let batch =
            RecordBatch::try_from_iter([("line", Arc::new(StringArray::from(lines)) as ArrayRef)])?;
        writer.write_at(batch, &source, offset).await?;
    }
    println!(
        "Done at byte {offset}; the table is at version {}.",
        writer.flush().await?
    );
    Ok(())
}
