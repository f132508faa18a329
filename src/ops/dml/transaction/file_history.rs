//! Searches the log for what has become of a program's own files since they were written.

use std::collections::HashSet;
use std::time::Duration;

use futures::TryStreamExt;

use crate::error::{ConflictRule, Result, bail, err};
use crate::log::commit::Commit;
use crate::log::file_batch::WithStats;
use crate::log::listing::commit_path;
use crate::ops::job::Job;
use crate::snapshot::Snapshot;
use crate::transaction::vacuum_start::VacuumStart;

/// Fails if one of `paths` has been committed, or a VACUUM may be about to delete it. No file is
/// older than `oldest_file`.
///
/// A file that is in the table, or has left it, would have its rows counted twice or brought back.
pub(super) async fn check_new_to_table(
    job: &Job,
    snapshot: &Snapshot,
    paths: &[String],
    oldest_file: i64,
) -> Result<()> {
    let root = &snapshot.storage().root;
    let paths: HashSet<&str> = paths.iter().map(String::as_str).collect();
    let check = |uri: &str| {
        let path = root.identity(uri);
        if paths.contains(path.as_ref()) {
            bail!(AlreadyExists, "{path} has already been committed");
        }
        Ok(())
    };
    let mut live_files = snapshot.live_adds(WithStats::No);
    while let Some(adds) = live_files.try_next().await? {
        adds.iter().try_for_each(|add| check(&add.path))?;
    }
    let mut tombstones = snapshot.tombstones();
    while let Some(removes) = tombstones.try_next().await? {
        removes.iter().try_for_each(|remove| check(&remove.path))?;
    }

    // Tombstones expire, so the commits since the files were written are searched too.
    let first = version_before(snapshot, oldest_file).await?;
    let retention = snapshot.config().properties().deleted_file_retention()?;
    let mut commits = job.handle.snapshots.commits(first, snapshot.version());
    while let Some(commit) = commits.try_next().await? {
        let adds = &commit.actions.adds;
        adds.iter().try_for_each(|add| check(&add.path))?;
        check_no_vacuum(&commit, retention, oldest_file)?;
    }
    Ok(())
}

/// Rule C7 for the time before staging: a VACUUM that found a file old enough may still be about to
/// delete it.
fn check_no_vacuum(commit: &Commit, retention: Duration, oldest_file: i64) -> Result<()> {
    if VacuumStart::from_actions(&commit.actions)
        .is_some_and(|vacuum| vacuum.cutoff(retention) >= oldest_file)
    {
        let rule = ConflictRule::ConcurrentVacuum;
        let error = err!(
            Conflict,
            "the VACUUM of version {} may take a file as old as these for an orphan (rule {rule}); \
             copy them to new names",
            commit.version
        );
        return Err(error.with_conflict(rule, commit.version));
    }
    Ok(())
}

/// A version that was committed before `time`, or 0 if the table is younger.
async fn version_before(snapshot: &Snapshot, time: i64) -> Result<u64> {
    let storage = snapshot.storage();
    let mut first = snapshot.version() + 1;
    // Files are mostly staged just after they are written, so the steps back start small.
    let mut step = 1;
    while first > 0 {
        let earlier = first.saturating_sub(step);
        match storage.object(&commit_path(earlier)).head().await? {
            Some(commit_file) if commit_file.modified < time => return Ok(earlier),
            Some(_) => {
                first = earlier;
                step *= 2;
            }
            None if step > 1 => step = 1,
            None => bail!(
                InvalidInput,
                "a file is older than the log's first commit, so nothing shows whether it has been \
                 committed before; if it has not, copy it to a new name"
            ),
        }
    }
    Ok(0)
}
