//! Checks the live data files and deletion vectors against the log.

use std::sync::Arc;

use arrow::array::ArrayRef;
use futures::TryStreamExt;

use super::{Problem, VerifyReport};
use crate::batch::rows::{Rows, is_true, validity};
use crate::error::{HasWarnings, warning};
use crate::error::{Result, bail};
use crate::expr::compare::{Comparison, compare, is_nan};
use crate::index::{IndexedColumn, maintain};
use crate::log::file_batch::FileBatch;
use crate::ops::job::Job;
use crate::protocol::actions::Add;
use crate::protocol::schema::{self, ColumnPath};
use crate::protocol::stats_read::ColumnStats;
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::text::describe_value;
use crate::runtime::progress::Unit;
use crate::runtime::task;
use crate::scan::plan::flatten;
use crate::scan::read::{FileRead, Reader, open_data_file};
use crate::scan::vectors;
use crate::snapshot::Snapshot;

pub async fn check(
    job: &Job,
    snapshot: &Snapshot,
    reads_data: bool,
    report: &mut VerifyReport,
) -> Result<()> {
    let (storage, table) = (snapshot.storage(), snapshot.clone());
    let stage = job.progress.stage(
        "checking files",
        Unit::Files,
        snapshot.known_totals().map(|totals| totals.files),
    );
    let checks = flatten(snapshot.adds(true))
        .map_ok(move |add| (1, check_file(table.clone(), Arc::new(add), reads_data)));
    let mut results = task::read_ahead(checks, storage.io_concurrency());
    while let Some(problems) = results.try_next().await? {
        // Many files may share one deletion vector file.
        let fresh: Vec<_> = problems
            .into_iter()
            .filter(|problem| {
                !report
                    .problems
                    .iter()
                    .rev()
                    .take(64)
                    .any(|it| it == problem)
            })
            .collect();
        report.problems.extend(fresh);
        report.data_files += 1;
        stage.advance(1);
    }
    for column in IndexedColumn::all(snapshot.config()) {
        let damaged = maintain::coverage(storage, &column, true).await?.damaged;
        report.warn_all(damaged.into_iter().map(|path| {
            warning!(
                Index,
                "the index file {path} is damaged; OPTIMIZE rebuilds it"
            )
        }));
    }
    report.version = Some(snapshot.version());
    Ok(())
}

async fn check_file(snapshot: Snapshot, add: Arc<Add>, reads_data: bool) -> Result<Vec<Problem>> {
    let (storage, mut problems) = (snapshot.storage(), Vec::new());
    let path = storage.root.identity(&add.path);
    let deleted = vectors::load(storage, add.deletion_vector.as_deref()).await;
    if let Err(error) = &deleted {
        let file = add
            .deletion_vector
            .as_ref()
            .and_then(|vector| vector.file().ok()?);
        problems.push(Problem::of(
            &file.map_or_else(
                || path.to_string(),
                |file| storage.root.identity(&file).into_owned(),
            ),
            error.clone(),
        )?);
    }
    let checked = async {
        match storage.resolve(&add.path)?.head().await? {
            None => bail!(NotFound, "the data file is missing"),
            Some(file) if file.size != add.bytes() => {
                bail!(
                    Corrupt,
                    "the data file has {} bytes, but the log says {}",
                    file.size,
                    add.size
                )
            }
            Some(_) => {}
        }
        let rows = open_data_file(storage, &add).await?.rows();
        if let Some(logged) = add.physical_rows().filter(|logged| *logged != rows) {
            bail!(
                Corrupt,
                "the data file has {rows} rows, but the log says {logged}"
            );
        } else if deleted
            .as_ref()
            .is_ok_and(|deleted| deleted.max() >= Some(rows))
        {
            bail!(Corrupt, "its deletion vector names rows beyond its end");
        }
        if reads_data && deleted.is_ok() {
            check_rows(&snapshot, &add).await
        } else {
            Ok(())
        }
    };
    problems.extend(
        checked
            .await
            .err()
            .map(|error| Problem::of(&path, error))
            .transpose()?,
    );
    Ok(problems)
}

async fn check_rows(snapshot: &Snapshot, add: &Arc<Add>) -> Result<()> {
    let (storage, table) = (snapshot.storage(), snapshot.config().clone());
    let (batch, mut columns) = (
        FileBatch::from_adds([add.as_ref()].into_iter())?,
        schema::leaves(&table.fields, &[]),
    );
    columns.retain(|path| !table.is_partition(path[0]));
    let bounds: Vec<_> = columns
        .into_iter()
        .map(|path| (batch.bounds(&table, &path), path))
        .collect();
    let reader = Reader {
        memory: storage.settings.memory.limit() / storage.io_concurrency(),
        ..Reader::new(storage, &table, (0..table.fields.len()).collect())
    };
    let check = move |rows: &Rows| {
        bounds
            .iter()
            .try_for_each(|(bounds, path)| check_column(&rows.at_path(path)?, bounds, &table, path))
    };
    reader
        .read_with(
            futures::stream::iter([Ok(FileRead::whole(add))]),
            move |chunk| check(&chunk.rows),
            |()| 1 << 16,
        )
        .try_collect()
        .await
}

/// Fails on any value that skipping by these bounds would lose.
fn check_column(
    values: &ArrayRef,
    bounds: &ColumnStats,
    table: &TableConfiguration,
    path: &ColumnPath,
) -> Result<()> {
    let (present, nan) = (validity(values), is_nan(values));
    let mut wrong = Vec::new();
    wrong.extend((!bounds.may_have_null.value(0)).then(|| !&present));
    wrong.extend((!bounds.may_have_value.value(0)).then(|| present.clone()));
    wrong.extend((!bounds.may_have_nan.value(0)).then(|| nan.clone()));
    if table.field(path).data_type.has_bounds() {
        for (how, bound) in [(Comparison::Lt, &bounds.min), (Comparison::Gt, &bounds.max)] {
            wrong.push(&is_true(&compare(how, values, bound)?) & &!&nan);
        }
    }
    match wrong.iter().find_map(|rows| rows.set_indices().next()) {
        Some(row) => bail!(
            Corrupt,
            "its statistics leave out {} = {}",
            schema::display_path(&table.fields, path),
            describe_value(values, row)
        ),
        None => Ok(()),
    }
}
