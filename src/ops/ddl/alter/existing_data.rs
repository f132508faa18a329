//! What an altered definition demands of the files that are already in the table.

use std::sync::Arc;

use futures::TryStreamExt;

use super::alteration::Alteration;
use super::columns::ColumnChange;
use crate::error::{Context, Result, bail};
use crate::log::file_batch::WithStats;
use crate::ops::job::Job;
use crate::ops::rewrite::row_count::physical_rows;
use crate::protocol::actions::Add;
use crate::protocol::schema::{self, ColumnPath, Field};
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::{properties, stats_json};
use crate::runtime::progress::Unit;
use crate::runtime::task;
use crate::scan::plan::ScanPlanner;
use crate::scan::read::{DataFileReader, FileRead};
use crate::snapshot::Snapshot;
use crate::storage::Storage;
use crate::transaction::PendingCommit;
use crate::transaction::read_set::{ReadPredicate, ReadSet};
use crate::write::rules::RowCheck;

/// What a checked chunk weighs in the read-ahead budget. It leaves no result, so this only bounds
/// the chunks in flight.
const CHUNK_WEIGHT_BYTES: usize = 1 << 16;

/// Every file must have statistics for the clustering columns that it holds.
pub async fn check_clustering_statistics(
    snapshot: &Snapshot,
    altered: &TableConfiguration,
    clustering: &[ColumnPath],
) -> Result<()> {
    let current = snapshot.config();
    for path in clustering {
        let physical_names = altered.physical_path(path).into_iter();
        let physical_names: Vec<_> = physical_names.map(str::to_owned).collect();
        // A column that is only now added is in no file.
        let Some(current_path) = current.resolve_physical(&physical_names) else {
            continue;
        };
        let stats_columns = current.stats_columns(&snapshot.clustering())?;
        if !stats_columns.contains(&current_path) && snapshot.totals().await?.files > 0 {
            let name = schema::display_path(&altered.fields, path);
            bail!(
                InvalidInput,
                "cannot cluster by {name}: its files have no statistics; \
                 first name it in {}, and rewrite them",
                properties::STATS_COLUMNS
            );
        }
    }
    Ok(())
}

/// Holds every row to the CHECK and NOT NULL constraints that `commit` adds, and puts that read in
/// its read set.
pub async fn check_new_constraints(
    job: &Job,
    snapshot: &Snapshot,
    alterations: &[Alteration],
    commit: &mut PendingCommit,
) -> Result<()> {
    let altered = commit.config.clone();
    let checks = new_checks(snapshot.config(), &altered, alterations)?;
    if checks.is_empty() {
        return Ok(());
    }
    commit.read_set.predicate = ReadPredicate::Everything;

    let mut columns: Vec<_> = checks
        .iter()
        .flat_map(|check| check.condition.columns())
        .collect();
    columns.sort_unstable();
    columns.dedup();
    let total_bytes = snapshot.known_totals().map(|totals| totals.bytes);
    let reader = DataFileReader {
        progress: job
            .progress
            .stage("checking rows", Unit::Bytes, total_bytes),
        ..DataFileReader::new(snapshot.storage(), &altered, columns)
    };
    let files = ScanPlanner::new(snapshot, None)
        .stream()
        .map_ok(FileRead::from);
    let checked_chunks = reader.read_with(
        files,
        move |chunk| {
            for check in &checks {
                check.enforce(&chunk.rows, &altered.fields)?;
            }
            Ok(())
        },
        |()| CHUNK_WEIGHT_BYTES,
    );
    checked_chunks
        .try_collect::<()>()
        .await
        .context(|| "the table's rows do not allow this change")
}

fn new_checks(
    current: &TableConfiguration,
    altered: &TableConfiguration,
    alterations: &[Alteration],
) -> Result<Vec<RowCheck>> {
    let fields = &altered.fields;
    let known: Vec<_> = current.properties().constraints().collect();
    let mut checks = Vec::new();
    for (name, sql) in altered.properties().constraints() {
        if !known.contains(&(name, sql)) {
            let description = format!("the CHECK constraint {name}");
            checks.push(RowCheck::new(description, sql, altered)?);
        }
    }
    for alteration in alterations {
        if let Alteration::Column { name, change } = alteration
            && matches!(change, ColumnChange::SetNotNull)
        {
            let sql = not_null_sql(fields, name)?;
            checks.push(RowCheck::new("NOT NULL".into(), &sql, altered)?);
        }
    }
    Ok(checks)
}

/// A nested field may be NULL where its parent is.
fn not_null_sql(fields: &[Field], name: &str) -> Result<String> {
    let path = schema::resolve_name(fields, name)?;
    let parts: Vec<_> = schema::fields_along(fields, &path)
        .iter()
        .map(|field| schema::backtick(&field.name))
        .collect();
    let is_not_null = format!("{} IS NOT NULL", parts.join("."));
    match parts.split_last() {
        Some((_, parent)) if !parent.is_empty() => {
            Ok(format!("{is_not_null} OR {} IS NULL", parent.join(".")))
        }
        _ => Ok(is_not_null),
    }
}

/// Row tracking may be turned on only with an id for every row, so files without are added again to
/// get some.
pub async fn backfill_row_ids(snapshot: &Snapshot, commit: &mut PendingCommit) -> Result<()> {
    let enables_row_tracking = commit.config.row_tracking_columns().is_some()
        && snapshot.config().row_tracking_columns().is_none();
    if !enables_row_tracking {
        return Ok(());
    }
    let storage = snapshot.storage();
    let adds = snapshot.live_adds(WithStats::Yes).try_concat().await?;
    commit.read_set = ReadSet::new(ReadPredicate::Everything, &adds, &storage.root);
    let counting = adds
        .into_iter()
        .filter(|add| add.base_row_id.is_none() || add.default_row_commit_version.is_none())
        .map(|add| with_row_count(storage.clone(), add))
        .collect();
    commit.actions.adds = task::in_parallel(counting, storage.io_concurrency())
        .try_collect()
        .await?;
    Ok(())
}

/// The commit assigns row ids by `numRecords`, so a file without statistics gets that one from its
/// footer.
async fn with_row_count(storage: Arc<Storage>, mut add: Add) -> Result<Add> {
    if add.physical_rows().is_none() {
        let rows = physical_rows(storage, Arc::new(add.clone())).await?;
        add.stats = Some(stats_json::with_wide_bounds(add.stats.as_deref(), rows));
    }
    Ok(add)
}
