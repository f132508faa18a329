//! The main job from end to end: ingest, delete, update, time travel, Z-order and vacuum.
//!
//! `cargo run --example tour [FILE.csv]`. Without a file, it makes up some flights.

use std::path::{Path, PathBuf};
use std::time::Duration;

use alluvium::arrow::array::AsArray;
use alluvium::arrow::compute::cast;
use alluvium::arrow::datatypes::DataType;
use alluvium::import::Source;
use alluvium::{Error, ErrorKind, Expr, Result, Table, col, lit};

const FILES: u64 = 64;

#[tokio::main]
async fn main() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let input = match std::env::args_os().nth(1) {
        Some(path) => PathBuf::from(path),
        None => made_up_flights(folder.path())?,
    };
    let table = Table::new(folder.path().join("table"))?;

    let rows = table.load(Source::new([&input])).await?.write.rows;
    let per_file = rows.div_ceil(FILES).max(1);
    let version = table.optimize().max_rows_per_file(per_file).await?.version;
    println!(
        "Loaded {rows} rows into {} files.",
        table.detail().await?.num_files
    );

    let [first, second] = telling_columns(&table).await?;
    let doomed = equals_a_value(&table, &first).await?;
    println!(
        "Deleted {} rows where {doomed}.",
        table.delete(doomed.clone()).await?.rows
    );

    let changed = equals_a_value(&table, &second).await?;
    let updated = table
        .update()
        .set(&second, lit(None::<i64>))
        .filter(changed.clone())
        .await?;
    println!(
        "Set {second} to NULL in {} rows where {changed}.",
        updated.rows
    );

    let then = table
        .at_version(version)
        .await?
        .scan()
        .filter(doomed.clone())
        .count()
        .await?;
    println!("Version {version} still has {then} rows where {doomed}.");

    let lookup = equals_a_value(&table, &first).await?;
    show_skipping(&table, &lookup, "Before Z-order").await?;
    table
        .optimize()
        .zorder_by([&first, &second])
        .max_rows_per_file(per_file)
        .await?;
    show_skipping(
        &table,
        &lookup,
        &format!("After Z-order by {first} and {second}"),
    )
    .await?;

    // Nobody else uses this table, so it need keep nothing for them.
    let vacuumed = table.vacuum().retain(Duration::ZERO).force().await?;
    println!(
        "VACUUM deleted {} old files, and {} rows remain.",
        vacuumed.deleted.files,
        table.scan().count().await?
    );
    Ok(())
}

fn made_up_flights(folder: &Path) -> Result<PathBuf> {
    let mut random = fastrand::Rng::with_seed(1);
    let airports = [
        "ATL", "BOS", "DEN", "DFW", "IAD", "LAX", "MIA", "MSP", "ORD", "PHX", "SEA", "SFO",
    ];
    let row = |id| {
        format!(
            "{id},{},{}\n",
            airports[random.usize(..airports.len())],
            random.i32(-10..120)
        )
    };
    let path = folder.join("flights.csv");
    std::fs::write(
        &path,
        format!(
            "id,dest,delay\n{}",
            (0..100_000).map(row).collect::<String>()
        ),
    )?;
    Ok(path)
}

/// The two columns by which a filter skips least, which ordering has most to offer.
async fn telling_columns(table: &Table) -> Result<[String; 2]> {
    let mut varied = Vec::new();
    for column in table.layout().await?.columns {
        let equality = equals_a_value(table, &column.column).await?;
        let is_common =
            table.scan().filter(equality).count().await? * 4 > table.scan().count().await?;
        varied.push((is_common, (column.skipped * 100.0) as u32, column.column));
    }
    varied.sort_by_key(|(is_common, skipped, _)| (*is_common, *skipped));
    match &varied[..] {
        [first, second, ..] => Ok([first.2.clone(), second.2.clone()]),
        _ => Err(Error::new(
            ErrorKind::InvalidInput,
            "the tour needs a file with rows, and two or more columns",
        )),
    }
}

/// `column = value`, for the first value that the column holds; false if it holds none.
async fn equals_a_value(table: &Table, column: &str) -> Result<Expr> {
    let found = table
        .scan()
        .filter(col(column).is_not_null())
        .select([column])
        .limit(1)
        .collect()
        .await?;
    let Some(batch) = found.first() else {
        return Ok(lit(false));
    };
    Ok(col(column).eq(cast(batch.column(0), &DataType::Utf8)?
        .as_string::<i32>()
        .value(0)))
}

async fn show_skipping(table: &Table, predicate: &Expr, when: &str) -> Result<()> {
    let (rows, metrics) = table
        .scan()
        .filter(predicate.clone())
        .count_with_metrics()
        .await?;
    let (skipped, all) = (
        metrics.skipped_by_statistics.files,
        table.detail().await?.num_files,
    );
    println!("{when}, {predicate} finds {rows} rows and skips {skipped} of {all} files.");
    Ok(())
}
