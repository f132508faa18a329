//! Committers, post-commit hooks, and deferred upkeep.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use alluvium::ErrorKind::*;
use alluvium::transactions::{
    CommitEvent, CommitRequest, CommitResponse, Committer, PostCommitHook,
};
use alluvium::{Error, Result, Table, WarningKind};
use futures::future::BoxFuture;

use crate::lake::*;
use crate::store::{Fate, Request};

#[derive(Clone, Copy)]
enum Behaviour {
    Delegate,
    Refuse,
    /// It stores the file without the library's help.
    WriteItself,
    WriteItselfAndFail,
    WriteItselfAndClaimRefusal,
    FailOnce,
    FailAlways,
    FailOnceThenRefuse,
    ClaimSuccess,
    WriteAndClaimRefusal,
}

struct Scripted {
    behaviour: Behaviour,
    folder: std::path::PathBuf,
    calls: AtomicUsize,
}

impl Committer for Scripted {
    fn commit<'a>(&'a self, request: &'a CommitRequest) -> BoxFuture<'a, Result<CommitResponse>> {
        let is_first = self.calls.fetch_add(1, Ordering::SeqCst) == 0;
        let timeout = Err(Error::new(Storage, "the lock service timed out"));
        let refusal = Ok(CommitResponse::Refused(Error::new(Unsupported, "frozen")));
        let write_itself =
            || std::fs::write(self.folder.join(request.path()), request.contents()).unwrap();
        Box::pin(async move {
            match self.behaviour {
                Behaviour::FailOnce | Behaviour::FailOnceThenRefuse if is_first => timeout,
                Behaviour::Delegate | Behaviour::FailOnce => request.write_to_log().await,
                Behaviour::Refuse | Behaviour::FailOnceThenRefuse => refusal,
                Behaviour::FailAlways => timeout,
                Behaviour::ClaimSuccess => Ok(CommitResponse::Committed),
                Behaviour::WriteItself => {
                    write_itself();
                    Ok(CommitResponse::Committed)
                }
                Behaviour::WriteItselfAndFail => {
                    write_itself();
                    timeout
                }
                Behaviour::WriteItselfAndClaimRefusal => {
                    write_itself();
                    refusal
                }
                Behaviour::WriteAndClaimRefusal => {
                    request.write_to_log().await?;
                    refusal
                }
            }
        })
    }
}

#[tokio::test]
async fn whatever_a_committer_says_no_committed_file_is_deleted_and_no_lost_commit_acknowledged() {
    use Behaviour::*;
    let cases = [
        (Delegate, None, 1),
        (WriteItself, None, 1),
        (WriteItselfAndFail, None, 1),
        (WriteItselfAndClaimRefusal, None, 1),
        (FailOnce, None, 1),
        (WriteAndClaimRefusal, None, 1),
        (Refuse, Some(Unsupported), 0),
        (FailAlways, Some(CommitOutcomeUnknown), 1),
        (FailOnceThenRefuse, Some(CommitOutcomeUnknown), 1),
        (ClaimSuccess, Some(CommitOutcomeUnknown), 1),
    ];
    for (case, (behaviour, failure, data_files)) in cases.into_iter().enumerate() {
        let lake = Lake::with("(id long)").await;
        let committer = Arc::new(Scripted {
            behaviour,
            folder: lake.path(""),
            calls: AtomicUsize::new(0),
        });
        let table = lake
            .options
            .clone()
            .committer(committer.clone())
            .table(lake.table.url())
            .unwrap();
        let result = table.append(ids([1])).await;
        assert_eq!(
            result.err().map(|error| error.kind()),
            failure,
            "case {case}"
        );
        assert_eq!(
            lake.rows().await,
            if failure.is_none() { "1" } else { "" },
            "case {case}"
        );
        assert_eq!(lake.files(".parquet").len(), data_files, "case {case}");
        assert!(committer.calls.load(Ordering::SeqCst) > 0);
    }
}

#[tokio::test]
async fn a_committer_that_loses_the_race_is_asked_for_the_next_version() {
    let lake = Lake::remote("(id long)").await;
    let committer = Arc::new(Scripted {
        behaviour: Behaviour::Delegate,
        folder: "".into(),
        calls: 0.into(),
    });
    let table = lake
        .options
        .clone()
        .committer(committer.clone())
        .table(lake.table.url())
        .unwrap();
    lake.interrupt("INSERT INTO t VALUES (1)");
    assert_eq!(table.append(ids([2])).await.unwrap().version, 2);
    assert_eq!(committer.calls.load(Ordering::SeqCst), 2);
    assert_eq!(lake.rows().await, "1 2");
}

#[derive(Default)]
struct Recorder(Mutex<Vec<String>>);

impl PostCommitHook for Recorder {
    fn name(&self) -> &str {
        "the recorder"
    }

    fn run<'a>(&'a self, commit: &'a CommitEvent) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let version = commit.snapshot().version();
            let rows = commit.snapshot().scan().count().await?;
            let files = commit.added().files;
            let seen = format!(
                "{version} {} {files} {} {rows}",
                commit.operation(),
                commit.changes_data()
            );
            self.0.lock().unwrap().push(seen);
            Ok(())
        })
    }
}

struct Broken;

impl PostCommitHook for Broken {
    fn name(&self) -> &str {
        "the broken hook"
    }

    fn run<'a>(&'a self, commit: &'a CommitEvent) -> BoxFuture<'a, Result<()>> {
        assert!(commit.operation() != "OPTIMIZE", "no compactions");
        Box::pin(async { Err(Error::new(Storage, "out of order")) })
    }
}

#[tokio::test]
async fn hooks_see_each_commit_and_their_failures_are_warnings() {
    let lake = Lake::with("(id long); INSERT INTO t VALUES (1)").await;
    let recorder = Arc::new(Recorder::default());
    let options = lake
        .options
        .clone()
        .post_commit_hook(Arc::new(Broken))
        .post_commit_hook(recorder.clone());
    let table = options.table(lake.table.url()).unwrap();

    let report = table.append(ids([2])).defer_upkeep().await.unwrap();
    assert_eq!(
        report.warnings,
        ["version 2 is committed, but the broken hook failed: out of order"]
    );
    assert_eq!(report.warning_details[0].kind, WarningKind::UpkeepFailed);
    assert!(table.optimize().await.unwrap().warnings[0].contains("no compactions"));
    assert_eq!(
        *recorder.0.lock().unwrap(),
        ["2 WRITE 1 true 2", "3 OPTIMIZE 1 false 2"]
    );
}

async fn append_singly(table: &Table, rows: i64) {
    for id in 0..rows {
        table.append(ids([id])).await.unwrap();
    }
}

#[tokio::test]
async fn deferred_upkeep_is_done_on_request_by_any_handle() {
    let script = "(id long) TBLPROPERTIES (delta.autoOptimize.autoCompact = true);
                  CREATE BLOOMFILTER INDEX ON TABLE t FOR COLUMNS (id)";
    let lake = Lake::with(script).await;
    append_singly(
        &lake
            .options
            .clone()
            .defer_upkeep()
            .table(lake.table.url())
            .unwrap(),
        63,
    )
    .await;
    assert_eq!(lake.version().await, 64);
    assert_eq!(lake.files("checkpoint.parquet").len(), 0);
    assert_eq!(lake.files(".crc").len(), 65);
    let packs = lake.files("_alluvium").len();
    assert!(packs >= 63);

    let report = lake.reopened().upkeep().await.unwrap();
    assert_eq!(
        (report.version, report.committed, report.warnings.len()),
        (65, true, 0)
    );
    assert!(lake.log_file(64, "checkpoint.parquet").exists());
    assert!(lake.files("_alluvium").len() < packs / 2);
    assert_eq!(lake.table.detail().await.unwrap().num_files, 1);
    assert_eq!(lake.table.scan().count().await.unwrap(), 63);

    assert!(!lake.reopened().upkeep().await.unwrap().committed);
    assert_eq!(lake.files("checkpoint.parquet").len(), 1);
}

#[tokio::test]
async fn one_operation_can_defer_its_checkpoint() {
    let lake = Lake::with("(id long)").await;
    append_singly(&lake.table, 9).await;
    lake.table.append(ids([9])).defer_upkeep().await.unwrap();
    assert_eq!(lake.files("checkpoint.parquet").len(), 0);
    append_singly(&lake.table, 10).await;
    assert!(lake.log_file(20, "checkpoint.parquet").exists());
}

/// Calls every outcome that is not a clear success a refusal, or never answers.
struct Careless {
    answers: bool,
}

impl Committer for Careless {
    fn commit<'a>(&'a self, request: &'a CommitRequest) -> BoxFuture<'a, Result<CommitResponse>> {
        Box::pin(async move {
            if !self.answers {
                std::future::pending::<()>().await;
            }
            Ok(request
                .write_to_log()
                .await
                .unwrap_or_else(CommitResponse::Refused))
        })
    }
}

#[tokio::test(start_paused = true)]
async fn a_lost_reply_is_read_back_even_if_called_a_refusal_and_silence_ends_at_the_timeout() {
    let lake = Lake::remote("(id long)").await;
    let open = |answers| {
        lake.options
            .clone()
            .committer(Arc::new(Careless { answers }))
            .table(lake.table.url())
            .unwrap()
    };
    lake.store.set_hook(|request: Request| async move {
        if request.is_commit() {
            Fate::FailAfter
        } else {
            Fate::Pass
        }
    });
    assert_eq!(open(true).append(ids([1])).await.unwrap().version, 1);
    assert_fails(
        open(false).append(ids([2])).await,
        CommitOutcomeUnknown,
        "did not answer",
    );
    assert_eq!(lake.rows().await, "1");
}
