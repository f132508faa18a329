//! The public transaction: staged files, several changes in one commit, and the conflict rules
//! applied to them.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use alluvium::ConflictRule::*;
use alluvium::ErrorKind::*;
use alluvium::arrow::array::{
    Decimal128Array, Float64Array, Int32Array, Int64Array, RecordBatch, StringArray,
};
use alluvium::transactions::{StagedFiles, Transaction};
use alluvium::{ConflictRule, DataFile, Result, Table};
use parquet::arrow::ArrowWriter;
use serde_json::json;

use crate::lake::*;
use crate::store::{Fate, Request};

const DOMAINS: &str = "TBLPROPERTIES ('delta.feature.domainMetadata' = 'supported')";

async fn commit_files(table: &Table, files: &StagedFiles) -> Result<u64> {
    let mut transaction = table.transaction().await?;
    transaction.add_files(files.clone())?;
    Ok(transaction.commit().await?.version)
}

async fn files_of(transaction: &Transaction) -> Vec<DataFile> {
    let files = transaction.snapshot().scan().files().await.unwrap();
    files.into_vec().await.unwrap()
}

#[track_caller]
fn assert_conflict<T>(result: Result<T>, rule: ConflictRule, version: u64) {
    let error = result.err().expect("a conflict");
    let conflict = error.conflict().unwrap_or_else(|| panic!("{error:?}"));
    assert_eq!(
        (error.kind(), conflict.rule, conflict.version),
        (Conflict, rule, version)
    );
}

async fn assert_sound(lake: &Lake) {
    assert_eq!(lake.reopened().verify().data().await.unwrap().problems, []);
}

fn write_parquet(lake: &Lake, relative: &str, rows: RecordBatch) {
    let path = lake.path(relative);
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    let mut writer =
        ArrowWriter::try_new(std::fs::File::create(path).unwrap(), rows.schema(), None).unwrap();
    writer.write(&rows).unwrap();
    writer.close().unwrap();
}

#[tokio::test]
async fn files_written_elsewhere_appear_together_with_all_that_the_commit_records() {
    let lake = Lake::with(&format!(
        "(id long, day string) PARTITIONED BY (day) {DOMAINS}"
    ))
    .await;
    let mut messages = Vec::new();
    for (id, day) in [(1, "a b"), (2, "c/d")] {
        let rows = batch([
            ("id", longs([id])),
            ("day", Arc::new(StringArray::from(vec![day]))),
        ]);
        let files = lake.reopened().write_files(rows).await.unwrap();
        messages.push(serde_json::to_vec(&files).unwrap());
    }
    assert_eq!(lake.rows().await, "");

    let mut transaction = lake.table.transaction().await.unwrap();
    for message in messages {
        transaction
            .add_files(serde_json::from_slice(&message).unwrap())
            .unwrap();
    }
    transaction.set_app_version("topic-0", 10);
    transaction.set_app_version("topic-1", 20);
    transaction
        .set_domain_metadata("org.example", "{\"k\":1}")
        .unwrap();
    let commit = transaction
        .commit()
        .operation("INGEST")
        .parameter("source", "topic");
    let report = commit
        .commit_info("job.id", json!({"run": 7}))
        .await
        .unwrap();
    assert_eq!((report.version, report.rows, report.added.files), (1, 2, 2));

    assert_eq!(lake.rows().await, "1,a b 2,c/d");
    assert_eq!(lake.files_for("id = 2").await, 1);
    let snapshot = lake.reopened().snapshot().await.unwrap();
    assert_eq!(
        ["topic-0", "topic-1"].map(|id| snapshot.txn_version(id)),
        [Some(10), Some(20)]
    );
    assert_eq!(snapshot.domain_metadata("org.example"), Some("{\"k\":1}"));
    let info = lake.action(1, "commitInfo");
    assert_eq!(info["operation"], "INGEST");
    assert_eq!(info["operationParameters"]["source"], "topic");
    assert_eq!(info["isBlindAppend"], true);
    assert_eq!(info["job.id"], json!({"run": 7}));
    let history = lake.table.history().await.unwrap();
    assert_eq!(
        Vec::from_iter(history[0].commit_info.clone()),
        [("job.id".into(), "{\"run\":7}".into())]
    );
    assert_sound(&lake).await;
}

#[tokio::test]
async fn staged_files_commit_once_even_after_they_were_compacted_away() {
    let lake = Lake::remote("(id long); INSERT INTO t VALUES (0)").await;
    let files = lake.table.write_files(ids([1])).await.unwrap();
    let mut twice = lake.table.transaction().await.unwrap();
    twice.add_files(files.clone()).unwrap();
    assert_fails(twice.add_files(files.clone()), InvalidInput, "twice");

    assert_eq!(commit_files(&lake.table, &files).await.unwrap(), 2);
    assert_fails(twice.commit().await, AlreadyExists, "version 2");
    lake.run("OPTIMIZE t").await;
    assert_fails(
        commit_files(&lake.reopened(), &files).await,
        AlreadyExists,
        "version 2",
    );
    assert_eq!(lake.rows().await, "0 1");
}

#[tokio::test]
async fn racing_commits_of_the_same_files_through_one_handle_add_them_once() {
    let lake = Lake::remote("(id long)").await;
    let files = lake.table.write_files(ids([1])).await.unwrap();
    let results =
        futures::future::join_all((0..8).map(|_| commit_files(&lake.table, &files))).await;
    assert_eq!(results.iter().filter(|result| result.is_ok()).count(), 1);
    assert_eq!(lake.table.detail().await.unwrap().num_files, 1);
}

#[tokio::test]
async fn staged_files_are_refused_where_they_no_longer_fit() {
    let lake = Lake::with("(id long)").await;
    let files = lake.table.write_files(ids([-1])).await.unwrap();
    assert_fails(
        commit_files(&Lake::with("(id long)").await.table, &files).await,
        InvalidInput,
        "another table",
    );

    let escaping = files.to_string().replace("\"part-", "\"../part-");
    assert_fails(
        commit_files(&lake.table, &escaping.parse().unwrap()).await,
        InvalidInput,
        "../part-",
    );
    let partitioned = Lake::with("(id long, p long) PARTITIONED BY (p)").await;
    let rows = batch([("id", longs([1])), ("p", longs([7]))]);
    let text = partitioned.table.write_files(rows).await.unwrap();
    let not_a_number = text.to_string().replace(r#""p":"7""#, r#""p":"abc""#);
    assert_fails(
        commit_files(&partitioned.table, &not_a_number.parse().unwrap()).await,
        InvalidInput,
        "altered",
    );
    let later_format = files.to_string().replace("\"format\":1", "\"format\":2");
    assert_fails(
        later_format.parse::<StagedFiles>(),
        InvalidInput,
        "format 2",
    );

    let lost = lake.table.write_files(ids([2])).await.unwrap();
    std::fs::remove_file(lake.path(&lost.paths()[0])).unwrap();
    assert_fails(
        commit_files(&lake.table, &lost).await,
        NotFound,
        &lost.paths()[0],
    );

    lake.run("ALTER TABLE t ADD CONSTRAINT positive CHECK (id > 0)")
        .await;
    assert_conflict(commit_files(&lake.table, &files).await, MetadataChanged, 1);
    assert_fails(
        lake.table.write_files(ids([-1])).await,
        InvalidInput,
        "positive",
    );
    assert_eq!(lake.files(".parquet").len(), 1);
}

#[tokio::test]
async fn a_vacuum_since_the_files_were_written_stops_their_commit() {
    let lake = Lake::remote("(id long); INSERT INTO t VALUES (0); DELETE FROM t").await;
    let files = lake.table.write_files(ids([1])).await.unwrap();
    // The VACUUM has announced itself, and has yet to delete.
    lake.store.set_hook(|request: Request| async move {
        if request.verb == "DELETE" {
            Fate::FailBefore
        } else {
            Fate::Pass
        }
    });
    lake.calendar.skip(DAY);
    lake.table
        .vacuum()
        .retain(Duration::ZERO)
        .force()
        .await
        .unwrap_err();
    assert_conflict(commit_files(&lake.table, &files).await, ConcurrentVacuum, 3);
}

#[tokio::test]
async fn a_replay_is_skipped_and_a_partial_one_refused() {
    let lake = Lake::remote("(id long)").await;
    let begin = async |id: i64, versions: [i64; 2]| {
        let mut transaction = lake.table.transaction().await.unwrap();
        transaction.append(ids([id])).await.unwrap();
        transaction.set_app_version("a", versions[0]);
        transaction.set_app_version("b", versions[1]);
        transaction
    };
    let racing_replay = begin(2, [5, 5]).await;
    let racing_later = begin(3, [6, 6]).await;
    assert!(begin(1, [5, 5]).await.commit().await.unwrap().committed);

    assert!(!racing_replay.commit().await.unwrap().committed);
    assert_conflict(racing_later.commit().await, ConcurrentTransaction, 1);
    assert!(!begin(4, [5, 4]).await.commit().await.unwrap().committed);
    assert_fails(begin(5, [5, 6]).await.commit().await, Conflict, "`a`");
    assert_eq!(lake.rows().await, "1");
}

#[tokio::test]
async fn a_delete_a_removal_and_an_append_are_one_version_of_rows_and_changes() {
    for properties in [
        "",
        ", delta.enableDeletionVectors = true, delta.enableRowTracking = true",
    ] {
        let lake = Lake::with(&format!(
            "(id long) TBLPROPERTIES (delta.enableChangeDataFeed = true{properties});
             INSERT INTO t VALUES (1), (2), (3); INSERT INTO t VALUES (10), (11); INSERT INTO t VALUES (20)"
        ))
        .await;
        let mut transaction = lake.table.transaction().await.unwrap();
        let pair = files_of(&transaction)
            .await
            .into_iter()
            .find(|file| file.rows == Some(2))
            .unwrap();
        transaction.append(ids([2, 4])).await.unwrap();
        transaction.delete("id = 2").unwrap();
        transaction.delete("id = 10").unwrap();
        transaction.remove_file(&pair);
        let report = transaction.commit().await.unwrap();
        assert_eq!(
            (report.version, report.rows, report.rows_deleted),
            (4, 2, 3)
        );

        assert_eq!(lake.rows().await, "1 2 20 3 4");
        let changes = lake
            .table
            .changes(4)
            .await
            .unwrap()
            .into_vec()
            .await
            .unwrap();
        let changes: Vec<_> = changes
            .iter()
            .map(|batch| batch.project(&[0, 1]).unwrap())
            .collect();
        assert_eq!(
            text(&changes),
            "10,delete 11,delete 2,delete 2,insert 4,insert"
        );
        assert_sound(&lake).await;
    }
}

#[tokio::test]
async fn what_a_transaction_read_or_removes_decides_its_conflicts() {
    let script = format!(
        "(id long) {DOMAINS}; INSERT INTO t VALUES (1), (2); INSERT INTO t VALUES (10), (11)"
    );
    type Prepare = fn(&mut Transaction);
    let cases: [(&str, Prepare, _); 5] = [
        ("DELETE FROM t WHERE id = 10", |_| {}, None),
        (
            "DELETE FROM t WHERE id = 10",
            |reader| drop(reader.read("id < 5").unwrap()),
            None,
        ),
        (
            "DELETE FROM t WHERE id = 10",
            |reader| drop(reader.read("id = 10").unwrap()),
            Some(ConcurrentDeleteRead),
        ),
        (
            "UPDATE t SET id = 3 WHERE id = 10",
            |deleter| deleter.delete("id < 5").unwrap(),
            Some(ConcurrentAppend),
        ),
        (
            "ALTER TABLE t ADD COLUMN x int",
            |_| {},
            Some(MetadataChanged),
        ),
    ];
    for (rival, prepare, expected) in cases {
        let lake = Lake::remote(&script).await;
        let mut transaction = lake.table.transaction().await.unwrap();
        prepare(&mut transaction);
        transaction.append(ids([100])).await.unwrap();
        lake.run(rival).await;
        match expected {
            Some(rule) => assert_conflict(transaction.commit().await, rule, 3),
            None => assert_eq!(transaction.commit().await.unwrap().version, 4),
        }
    }

    let lake = Lake::remote(&script).await;
    let mut remover = lake.table.transaction().await.unwrap();
    remover.remove_file(&files_of(&remover).await[0]);
    let mut first = lake.table.transaction().await.unwrap();
    let mut second = lake.table.transaction().await.unwrap();
    first.set_domain_metadata("d", "1").unwrap();
    second.set_domain_metadata("d", "2").unwrap();
    lake.run("OPTIMIZE t").await;
    assert_conflict(remover.commit().await, ConcurrentDeleteDelete, 3);
    first.commit().await.unwrap();
    assert_conflict(second.commit().await, ConcurrentDomainMetadata, 4);
}

#[tokio::test]
async fn a_file_from_an_older_listing_is_not_removed() {
    let lake = Lake::with(&format!(
        "(id long) {VECTORS}; INSERT INTO t VALUES (1), (2)"
    ))
    .await;
    let listed = files_of(&lake.table.transaction().await.unwrap()).await;
    for change in ["DELETE FROM t WHERE id = 1", "DELETE FROM t"] {
        lake.run(change).await;
        let mut transaction = lake.table.transaction().await.unwrap();
        transaction.remove_file(&listed[0]);
        assert_fails(transaction.commit().await, Conflict, &listed[0].path);
    }
}

#[tokio::test]
async fn rows_appended_from_the_table_itself_count_as_read() {
    let lake = Lake::remote("(id long); INSERT INTO t VALUES (1)").await;
    let mut transaction = lake.table.transaction().await.unwrap();
    transaction
        .append(lake.table.scan().stream().await.unwrap())
        .await
        .unwrap();
    lake.run("DELETE FROM t").await;
    let newer = lake.table.scan().stream().await.unwrap();
    assert_fails(transaction.append(newer).await, InvalidInput, "version 2");
    assert_conflict(transaction.commit().await, ConcurrentDeleteRead, 2);
}

#[tokio::test]
async fn what_the_table_or_the_protocol_forbids_is_refused() {
    let lake =
        Lake::with("(id long) TBLPROPERTIES (delta.appendOnly = true); INSERT INTO t VALUES (1)")
            .await;
    let begin = async || lake.table.transaction().await.unwrap();
    let mut transaction = begin().await;
    assert_fails(
        transaction.set_domain_metadata("d", "{}"),
        InvalidInput,
        "domainMetadata",
    );
    assert_fails(transaction.delete("true"), InvalidInput, "append-only");
    transaction.remove_file(&files_of(&transaction).await[0]);
    assert_fails(transaction.commit().await, InvalidInput, "append-only");
    assert_fails(
        begin().await.commit().operation("VACUUM START").await,
        InvalidInput,
        "VACUUM START",
    );
    assert_fails(
        begin().await.commit().commit_info("txnId", "x").await,
        InvalidInput,
        "reserved",
    );
    assert_fails(
        lake.table.append(ids([2])).commit_info("userId", 7).await,
        InvalidInput,
        "string",
    );
    assert!(!begin().await.commit().await.unwrap().committed);
    assert_eq!((lake.version().await, lake.files(".parquet").len()), (1, 1));

    let lake = Lake::with(&format!(
        "(id long, n long GENERATED ALWAYS AS IDENTITY) {DOMAINS}"
    ))
    .await;
    assert_fails(
        lake.table.write_files(ids([1])).await,
        Unsupported,
        "identity",
    );
    let mut transaction = lake.table.transaction().await.unwrap();
    assert_fails(
        transaction.set_domain_metadata("delta.rowTracking", "{}"),
        InvalidInput,
        "delta.",
    );
}

#[tokio::test]
async fn a_removed_domain_leaves_a_tombstone_with_its_configuration() {
    let lake = Lake::with(&format!("(id long) {DOMAINS}")).await;
    let mut transaction = lake.table.transaction().await.unwrap();
    transaction.set_domain_metadata("d", "first").unwrap();
    transaction.set_domain_metadata("d", "second").unwrap();
    transaction.commit().await.unwrap();
    let mut transaction = lake.table.transaction().await.unwrap();
    transaction.remove_domain_metadata("d").unwrap();
    transaction.remove_domain_metadata("absent").unwrap();
    transaction.commit().await.unwrap();
    assert_eq!(
        lake.action(2, "domainMetadata"),
        json!({"domain": "d", "configuration": "second", "removed": true})
    );
    assert_eq!(
        lake.reopened()
            .snapshot()
            .await
            .unwrap()
            .domain_metadata("d"),
        None
    );
}

#[tokio::test]
async fn a_programs_own_parquet_files_are_described_and_committed() {
    let lake =
        Lake::with("(id long NOT NULL, x double, note string, day date) PARTITIONED BY (day)")
            .await;
    let floats = Arc::new(Float64Array::from(vec![1.0, f64::NAN]));
    write_parquet(
        &lake,
        "day=2024-03-25/a b.parquet",
        batch([("id", longs([1, 2])), ("x", floats)]),
    );
    write_parquet(&lake, "day=__HIVE_DEFAULT_PARTITION__/b.parquet", ids([7]));
    let paths = [
        "day=2024-03-25/a b.parquet",
        "day=__HIVE_DEFAULT_PARTITION__/b.parquet",
    ];
    let files = lake.table.stage_files(paths).await.unwrap();
    assert_eq!(
        (files.rows(), files.paths()),
        (3, paths.map(String::from).to_vec())
    );
    commit_files(&lake.table, &files).await.unwrap();

    assert_eq!(lake.matching("x > 5").await, "2,NaN,NULL,2024-03-25");
    assert_eq!(
        lake.matching("day IS NULL AND note IS NULL").await,
        "7,NULL,NULL,NULL"
    );
    assert_eq!(lake.files_for("id = 7").await, 1);
    assert_sound(&lake).await;
    assert_fails(
        lake.table.stage_files([paths[0]]).await,
        AlreadyExists,
        paths[0],
    );
    lake.run("DELETE FROM t").await;
    assert_fails(
        lake.table.stage_files([paths[0]]).await,
        AlreadyExists,
        paths[0],
    );
}

#[tokio::test]
async fn a_programs_own_files_must_fit_the_table() {
    let lake = Lake::with("(id long NOT NULL, day int) PARTITIONED BY (day)").await;
    lake.run("ALTER TABLE t ADD CONSTRAINT small CHECK (id < 10 * day)")
        .await;
    let day = Arc::new(Int32Array::from(vec![1]));
    let cases = [
        (
            "day=1/null.parquet",
            batch([("id", Arc::new(Int64Array::from(vec![None])))]),
            "NOT NULL",
        ),
        ("day=1/large.parquet", ids([10]), "small"),
        ("day=1/narrow.parquet", batch([("id", day.clone())]), "`id`"),
        (
            "day=1/extra.parquet",
            batch([("id", longs([1])), ("other", longs([1]))]),
            "`other`",
        ),
        (
            "day=1/stored.parquet",
            batch([("id", longs([1])), ("day", day)]),
            "`day`",
        ),
        (
            "day=1/twice.parquet",
            batch([("id", longs([1])), ("id", longs([2]))]),
            "two columns or fields named `id`",
        ),
        ("day=x/value.parquet", ids([1]), "'x'"),
        ("flat.parquet", ids([1]), "partition columns"),
        ("_hidden/day=1/a.parquet", ids([1]), "_hidden"),
        ("../outside.parquet", ids([1]), "outside.parquet"),
    ];
    for (path, rows, cause) in cases {
        write_parquet(&lake, path, rows);
        assert_fails(lake.table.stage_files([path]).await, InvalidInput, cause);
    }
    assert_fails(
        lake.table.stage_files(["day=1/absent.parquet"]).await,
        NotFound,
        "absent.parquet",
    );
}

#[tokio::test]
async fn a_folders_value_is_not_rounded_to_fit_its_column() {
    for (data_type, fitting, rounded) in [
        ("decimal(5,2)", "1.550", "1.555"),
        ("date", "2024-03-25", "2024-03-25 10%3A00"),
        (
            "timestamp",
            "2024-03-25 10%3A00Z",
            "2024-03-25 10%3A00%3A00.0000001",
        ),
        (
            "timestamp_ntz",
            "2024-03-25 10%3A00",
            "2024-03-25 10%3A00+01",
        ),
        ("double", "-Infinity", "1e400"),
        ("double", "0.1", "1e-400"),
        ("float", "0.10000000149011612", "16777217"),
        ("binary", "%C3%A9", "%FF"),
        ("string", "100%", "%FF"),
    ] {
        let lake = Lake::with(&format!("(id long, p {data_type}) PARTITIONED BY (p)")).await;
        let stage = async |value: &str| {
            let path = format!("p={value}/a.parquet");
            write_parquet(&lake, &path, ids([1]));
            lake.table.stage_files([path]).await
        };
        assert_eq!(stage(fitting).await.unwrap().rows(), 1);
        assert_fails(stage(rounded).await, InvalidInput, "exactly");
    }
}

#[tokio::test]
async fn an_own_file_with_more_digits_than_its_decimal_type_is_refused() {
    let lake = Lake::with("(price decimal(3,0))").await;
    let prices = Decimal128Array::from(vec![12_345]).with_precision_and_scale(3, 0);
    let rows = batch([("price", Arc::new(prices.unwrap()))]);
    write_parquet(&lake, "a.parquet", rows);
    assert_fails(
        lake.table.stage_files(["a.parquet"]).await,
        InvalidInput,
        "`price`",
    );
}

#[tokio::test]
async fn an_own_file_is_not_staged_again_after_its_tombstone_has_expired() {
    let lake = Lake::with("(id long); INSERT INTO t VALUES (0)").await;
    write_parquet(&lake, "own.parquet", ids([1]));
    let files = lake.table.stage_files(["own.parquet"]).await.unwrap();
    commit_files(&lake.table, &files).await.unwrap();
    lake.run("OPTIMIZE t").await;
    lake.calendar.skip(8 * DAY);
    lake.table.checkpoint().await.unwrap();
    let stage = async || lake.reopened().stage_files(["own.parquet"]).await;
    assert_fails(stage().await, AlreadyExists, "own.parquet");

    for version in 0..=2 {
        std::fs::remove_file(lake.log_file(version, "json")).unwrap();
    }
    // The file's age must not depend on how fine the disk's clock is.
    let file = std::fs::File::open(lake.path("own.parquet")).unwrap();
    file.set_modified(SystemTime::now() - Duration::from_secs(60))
        .unwrap();
    assert_fails(stage().await, InvalidInput, "older than the log");
}

#[tokio::test]
async fn an_application_version_does_not_go_back_within_a_transaction() {
    let lake = Lake::with("(id long)").await;
    let mut transaction = lake.table.transaction().await.unwrap();
    transaction.set_app_version("a", 5);
    transaction.set_app_version("a", 3);
    transaction.commit().await.unwrap();
    assert_eq!(lake.action(1, "txn")["version"], 5);
}

#[tokio::test]
async fn an_own_file_that_a_started_vacuum_may_delete_is_refused() {
    let lake = Lake::with("(id long); INSERT INTO t VALUES (0); DELETE FROM t").await;
    write_parquet(&lake, "old.parquet", ids([1]));
    lake.calendar.skip(8 * DAY);
    lake.table.vacuum().await.unwrap();
    assert_fails(
        lake.table.stage_files(["old.parquet"]).await,
        Conflict,
        "VACUUM",
    );
}

#[tokio::test]
async fn a_repeat_is_recognised_whatever_has_happened_since() {
    for later in [
        "ALTER TABLE t ADD COLUMN x int",
        "DELETE FROM t; VACUUM t RETAIN 0 HOURS FORCE",
    ] {
        let lake = Lake::with("(id long)").await;
        let files = lake.table.write_files(ids([1])).await.unwrap();
        commit_files(&lake.table, &files).await.unwrap();
        lake.run(later).await;
        assert_fails(
            commit_files(&lake.table, &files).await,
            AlreadyExists,
            "version 1",
        );
    }
}

#[tokio::test]
async fn new_files_beside_committed_ones_are_not_reported_as_committed() {
    let lake = Lake::with("(id long)").await;
    let old = lake.table.write_files(ids([1])).await.unwrap();
    let new = lake.table.write_files(ids([2])).await.unwrap();
    commit_files(&lake.table, &old).await.unwrap();
    let mut transaction = lake.table.transaction().await.unwrap();
    transaction.add_files(old).unwrap();
    transaction.add_files(new.clone()).unwrap();
    assert_fails(
        transaction.commit().await,
        Conflict,
        "1 of the transaction's 2 files",
    );
    commit_files(&lake.table, &new).await.unwrap();
    assert_eq!(lake.rows().await, "1 2");
}

#[tokio::test]
async fn files_whose_rows_may_be_out_of_date_are_refused() {
    let lake = Lake::with("(id long); INSERT INTO t VALUES (1)").await;
    let own_rows = lake.table.scan().stream().await.unwrap();
    assert_fails(
        lake.table.write_files(own_rows).await,
        InvalidInput,
        "Transaction::append",
    );

    write_parquet(&lake, "batch.parquet", ids([2]));
    let files = lake.table.stage_files(["batch.parquet"]).await.unwrap();
    write_parquet(&lake, "batch.parquet", ids([3]));
    let rewritten = std::fs::File::open(lake.path("batch.parquet")).unwrap();
    rewritten
        .set_modified(std::time::SystemTime::now() + Duration::from_secs(5))
        .unwrap();
    assert_fails(
        commit_files(&lake.table, &files).await,
        InvalidInput,
        "has changed",
    );
}
