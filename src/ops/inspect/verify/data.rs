//! Checks the live data files, deletion vectors and bloom indexes against the log.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, StringArray};
use futures::{TryStreamExt, stream};

use super::{Problem, VerifyReport};
use crate::batch::rows::{is_true, validity};
use crate::error::{HasWarnings, Result, bail, warning};
use crate::expr::compare::{Comparison, compare, is_nan};
use crate::index::IndexedColumn;
use crate::index::maintain::{self, PackCheck};
use crate::log::file_batch::{FileBatch, WithStats};
use crate::ops::job::Job;
use crate::ops::ownership::deletion_vector_uri;
use crate::protocol::actions::Add;
use crate::protocol::paths::TableRoot;
use crate::protocol::schema::{self, ColumnPath, StringLengths};
use crate::protocol::stats_read::ColumnStats;
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::text::describe_value;
use crate::runtime::progress::Unit;
use crate::runtime::task;
use crate::scan::deletion_vectors;
use crate::scan::plan::flatten;
use crate::scan::read::{DataFileReader, FileRead, ReaderMemory, open_data_file};
use crate::snapshot::Snapshot;
use crate::storage::Storage;

/// Many files may share one deletion vector file, so a problem is dropped if it repeats one of this
/// many before it.
const DUPLICATE_WINDOW: usize = 64;
/// The weight of a checked chunk in the reader's queue. It holds no rows, but must count to bound
/// the read-ahead.
const CHECKED_CHUNK_BYTES: usize = 1 << 16;

/// How much of each data file is read.
#[derive(Clone, Copy, PartialEq)]
pub enum VerifyDepth {
    Footers,
    Rows,
}

pub async fn check(
    job: &Job,
    snapshot: &Snapshot,
    depth: VerifyDepth,
    report: &mut VerifyReport,
) -> Result<()> {
    check_files(job, snapshot, depth, report).await?;
    for column in IndexedColumn::all(snapshot.config()) {
        let coverage =
            maintain::read_coverage(snapshot.storage(), &column, PackCheck::EveryPage).await?;
        for path in coverage.damaged {
            report.warn(warning!(
                Index,
                "the index file {path} is damaged; OPTIMIZE rebuilds it"
            ));
        }
    }
    report.version = Some(snapshot.version());
    Ok(())
}

async fn check_files(
    job: &Job,
    snapshot: &Snapshot,
    depth: VerifyDepth,
    report: &mut VerifyReport,
) -> Result<()> {
    let storage = snapshot.storage();
    let files = snapshot.known_totals().map(|totals| totals.files);
    let stage = job.progress.stage("checking files", Unit::Files, files);
    let concurrency = storage.io_concurrency();
    let reservation = match depth {
        VerifyDepth::Rows => Some(storage.settings.memory.reserve_all()),
        VerifyDepth::Footers => None,
    };
    let verifier = FileVerifier {
        snapshot: snapshot.clone(),
        depth,
        memory_budget: reservation
            .as_ref()
            .map_or(0, |reservation| reservation.bytes() / concurrency),
    };
    let checks = flatten(snapshot.live_adds(WithStats::Yes))
        .map_ok(move |add| (1, verifier.clone().check(Arc::new(add))));
    let mut results = task::read_ahead(checks, concurrency);
    while let Some(mut problems) = results.try_next().await? {
        let recent = &report.problems[report.problems.len().saturating_sub(DUPLICATE_WINDOW)..];
        problems.retain(|problem| !recent.contains(problem));
        report.problems.extend(problems);
        report.data_files += 1;
        stage.advance(1);
    }
    Ok(())
}

/// Checks one live file.
#[derive(Clone)]
struct FileVerifier {
    snapshot: Snapshot,
    depth: VerifyDepth,
    /// The budget for reading the file's rows, if `depth` asks for that.
    memory_budget: usize,
}

impl FileVerifier {
    async fn check(self, add: Arc<Add>) -> Result<Vec<Problem>> {
        let storage = self.snapshot.storage();
        let mut problems = Vec::new();
        let data_check = match deletion_vectors::load(storage, add.deletion_vector.as_deref()).await
        {
            Ok(deleted_rows) => self.check_data(&add, deleted_rows.max()).await,
            // Without its deletion vector, only the file's footer can be checked.
            Err(error) => {
                let path = deletion_vector_path(&storage.root, &add);
                problems.push(Problem::from_error(&path, error)?);
                check_footer(storage, &add, None).await
            }
        };
        if let Err(error) = data_check {
            let path = storage.root.identity(&add.path);
            problems.push(Problem::from_error(&path, error)?);
        }
        Ok(problems)
    }

    async fn check_data(&self, add: &Arc<Add>, last_deleted_row: Option<u64>) -> Result<()> {
        check_footer(self.snapshot.storage(), add, last_deleted_row).await?;
        if self.depth == VerifyDepth::Rows {
            self.check_rows(add).await?;
        }
        Ok(())
    }

    /// Reads every row, and compares it with the file's statistics in the log.
    async fn check_rows(&self, add: &Arc<Add>) -> Result<()> {
        let config = self.snapshot.config().clone();
        let batch = FileBatch::from_adds([add.as_ref()].into_iter())?;
        let stats_by_column: Vec<_> = schema::leaves(&config.fields, &[])
            .into_iter()
            .filter(|path| !config.is_partition(path[0]))
            .map(|path| (batch.column_stats(&config, &path), path))
            .collect();
        let all_columns = (0..config.fields.len()).collect();
        let reader = DataFileReader {
            memory: ReaderMemory::Reserved(self.memory_budget),
            ..DataFileReader::new(self.snapshot.storage(), &config, all_columns)
        };
        let checks = reader.read_with(
            stream::iter([Ok(FileRead::whole(add))]),
            move |chunk| {
                for (stats, path) in &stats_by_column {
                    check_column(&chunk.rows.nested_column(path)?, stats, &config, path)?;
                }
                Ok(())
            },
            |()| CHECKED_CHUNK_BYTES,
        );
        checks.try_collect().await
    }
}

/// The file to blame for a bad deletion vector: its own, or the data file if it is inline or names
/// none.
fn deletion_vector_path(root: &TableRoot, add: &Add) -> String {
    let uri = match deletion_vector_uri(add.deletion_vector.as_deref()) {
        Ok(Some(uri)) => uri,
        Ok(None) | Err(_) => add.path.clone(),
    };
    root.identity(&uri).into_owned()
}

/// Compares the file's size and row count with the log and the deletion vector.
async fn check_footer(
    storage: &Arc<Storage>,
    add: &Add,
    last_deleted_row: Option<u64>,
) -> Result<()> {
    let Some(file) = storage.resolve(&add.path)?.head().await? else {
        bail!(NotFound, "the data file is missing");
    };
    if file.size != add.bytes() {
        bail!(
            Corrupt,
            "the data file has {} bytes, but the log says {}",
            file.size,
            add.size
        );
    }
    let rows = open_data_file(storage, add).await?.rows();
    if let Some(logged) = add.physical_rows()
        && logged != rows
    {
        bail!(
            Corrupt,
            "the data file has {rows} rows, but the log says {logged}"
        );
    }
    if last_deleted_row.is_some_and(|row| row >= rows) {
        bail!(Corrupt, "its deletion vector names rows beyond its end");
    }
    Ok(())
}

/// Fails on any value that pruning by these statistics would lose.
fn check_column(
    values: &ArrayRef,
    stats: &ColumnStats,
    config: &TableConfiguration,
    path: &ColumnPath,
) -> Result<()> {
    let non_null = validity(values);
    let nan = is_nan(values);
    // One mask of offending rows for each claim that the statistics make.
    let mut violations = Vec::new();
    if !stats.may_have_null.value(0) {
        violations.push(!&non_null);
    }
    if !stats.may_have_value.value(0) {
        violations.push(non_null);
    }
    if !stats.may_have_nan.value(0) {
        violations.push(nan.clone());
    }
    if config.field(path).data_type.has_bounds() {
        let not_nan = !&nan;
        let unpadded = without_padding(values, config, path);
        for (comparison, values, bound) in [
            (Comparison::Lt, values, &stats.min),
            (Comparison::Gt, &unpadded, &stats.max),
        ] {
            let out_of_bounds = is_true(&compare(comparison, values, bound)?);
            violations.push(&out_of_bounds & &not_nan);
        }
    }
    if let Some(row) = violations.iter().find_map(|rows| rows.set_indices().next()) {
        bail!(
            Corrupt,
            "its statistics leave out {} = {}",
            schema::display_path(&config.fields, path),
            describe_value(values, row)
        );
    }
    Ok(())
}

/// A `char(n)` is read with spaces that its file, and so its maximum, may lack.
fn without_padding(values: &ArrayRef, config: &TableConfiguration, path: &ColumnPath) -> ArrayRef {
    match values.as_string_opt::<i32>() {
        Some(strings) if StringLengths::char_width(&config.fields, path).is_some() => {
            let trimmed = strings.iter().map(|text| Some(text?.trim_end_matches(' ')));
            Arc::new(trimmed.collect::<StringArray>())
        }
        _ => values.clone(),
    }
}
