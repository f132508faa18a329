//! Keeps one table equal to another, by merging in its change data feed. It can be stopped and run
//! again at any time.
//!
//! `cargo run --example replicate SOURCE TARGET
//! KEY`. The source needs `delta.enableChangeDataFeed`, and a unique key.

use std::collections::HashSet;

use alluvium::arrow::array::{AsArray, RecordBatch, UInt32Array};
use alluvium::arrow::compute::{concat_batches, take_record_batch};
use alluvium::arrow::datatypes::Int64Type;
use alluvium::arrow::row::{RowConverter, SortField};
use alluvium::{Result, Table, col};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let Ok([from, to, key]) = <[String; 3]>::try_from(std::env::args().skip(1).collect::<Vec<_>>())
    else {
        return Err("usage: replicate SOURCE TARGET KEY".into());
    };
    let (source, target) = (Table::open(from).await?, Table::new(to)?);
    let (snapshot, app_id) = (
        source.snapshot().await?,
        format!("replica of {}", source.detail().await?.id),
    );

    // The target records, with each commit, the source's version that it equals.
    if !target.exists().await? {
        target
            .append(snapshot.scan().stream().await?)
            .txn(&app_id, snapshot.version().try_into()?)
            .await?;
    }
    let done = target
        .snapshot()
        .await?
        .txn_version(&app_id)
        .ok_or("the target is not a replica of the source")?;

    let mut follower = source
        .follow()
        .change_feed()
        .from_version(u64::try_from(done)? + 1)
        .await?;
    while let Some(increment) = follower.poll().await? {
        let (schema, version) = (increment.rows.schema(), increment.position.version() - 1);
        let changes = concat_batches(&schema, &increment.rows.into_vec().await?)?;
        let report = target
            .merge(
                last_changes(&changes, &key)?,
                col("t").field(&key).eq_null_safe(col("s").field(&key)),
            )
            .when_matched_delete()
            .only_if("s._change_type IN ('delete', 'update_preimage')")
            .when_matched_update_all()
            .when_not_matched_insert_all()
            .only_if("s._change_type IN ('insert', 'update_postimage')")
            .txn(&app_id, version.try_into()?)
            .await?;
        let counts = [
            report.rows_inserted,
            report.rows_updated,
            report.rows_deleted,
        ];
        println!(
            "Up to version {version}: {} inserted, {} updated, {} deleted.",
            counts[0], counts[1], counts[2]
        );
    }
    Ok(())
}

/// One change for each key: of its last version, and there the row that came rather than the one
/// that went.
fn last_changes(changes: &RecordBatch, key: &str) -> Result<RecordBatch> {
    let column = |name: &str| {
        changes
            .schema()
            .index_of(name)
            .map(|at| changes.column(at).clone())
    };
    let (keys, kinds, versions) = (
        column(key)?,
        column("_change_type")?,
        column("_commit_version")?,
    );
    let keys = RowConverter::new(vec![SortField::new(keys.data_type().clone())])?
        .convert_columns(&[keys])?;
    let came =
        |row: usize| ["insert", "update_postimage"].contains(&kinds.as_string::<i32>().value(row));

    let mut rows: Vec<usize> = (0..changes.num_rows()).collect();
    rows.sort_by_key(|&row| {
        std::cmp::Reverse((versions.as_primitive::<Int64Type>().value(row), came(row)))
    });
    let mut seen = HashSet::new();
    let last: UInt32Array = rows
        .into_iter()
        .filter(|&row| seen.insert(keys.row(row)))
        .map(|row| row as u32)
        .collect();
    Ok(take_record_batch(changes, &last)?)
}
