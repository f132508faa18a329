//! Each conflict rule of `spec/commits.md`, and each of its exceptions, on hand-written commits.

use std::sync::Arc;

use serde_json::{Value, json};

use super::*;
use crate::expr::bind::Scope;
use crate::expr::pruning::PruningPredicate;
use crate::protocol::actions::{DomainMetadata, Remove};
use crate::snapshot::Snapshot;
use crate::storage::Storage;
use crate::storage::settings::HandleSettings;

fn commit(version: u64, lines: &[Value]) -> Commit {
    let text: String = lines.iter().map(|line| format!("{line}\n")).collect();
    let mut actions = Actions::default();
    actions.read_json(text.as_bytes()).unwrap();
    Commit {
        version,
        actions,
        fingerprint: None,
    }
}

fn metadata(properties: Value) -> Value {
    let field = |name, data_type| json!({"name": name, "type": data_type, "nullable": true, "metadata": {}});
    let schema = json!({"type": "struct", "fields": [field("id", "long"), field("day", "string")]});
    json!({"metaData": {
        "id": "t", "schemaString": schema.to_string(), "partitionColumns": ["day"], "configuration": properties,
    }})
}

fn protocol() -> Value {
    json!({"protocol": {"minReaderVersion": 1, "minWriterVersion": 2}})
}

fn table(properties: Value) -> Snapshot {
    let storage = Storage::open(
        TableRoot::new("file", "", "lake/t"),
        HandleSettings::default(),
    )
    .unwrap();
    let offset = json!({"txn": {"appId": "stream", "version": 7}});
    let first = commit(0, &[protocol(), metadata(properties), offset]);
    Snapshot::after_commits(&storage, None, &[Arc::new(first)]).unwrap()
}

fn blind_append() -> PendingCommit {
    PendingCommit::on(&table(json!({})), "WRITE")
}

fn reading(snapshot: &Snapshot, predicate: &str) -> PendingCommit {
    let config = snapshot.config();
    let bound = Scope::of_table(config).bind_predicate(predicate).unwrap();
    let mut pending = PendingCommit::on(snapshot, "DELETE");
    pending.read_set.predicate = ReadPredicate::Matching(PruningPredicate::new(bound, config));
    pending
}

/// A file of Monday with ids from 10 to 20.
fn add() -> Value {
    let stats = json!({"numRecords": 2, "minValues": {"id": 10}, "maxValues": {"id": 20}, "nullCount": {"id": 0}});
    json!({"add": {
        "path": "a", "partitionValues": {"day": "mon"}, "size": 1, "dataChange": true, "stats": stats.to_string(),
    }})
}

fn remove(path: &str) -> Value {
    json!({"remove": {"path": path, "dataChange": false}})
}

fn rule(pending: &PendingCommit, winner: &[Value]) -> Option<String> {
    let root = TableRoot::new("file", "", "lake/t");
    let violation = check_conflicts(pending, &commit(1, winner).actions, &root).unwrap();
    violation.map(|violation| violation.rule.to_string())
}

#[track_caller]
fn assert_rule(pending: &PendingCommit, winner: &[Value], expected: &str) {
    assert_eq!(rule(pending, winner).as_deref(), Some(expected));
}

#[test]
fn c1_any_protocol_or_metadata_action_conflicts() {
    assert_rule(&blind_append(), &[protocol()], "C1");
    assert_rule(&blind_append(), &[metadata(json!({}))], "C1");
    assert_eq!(rule(&blind_append(), &[add(), remove("b")]), None);
}

#[test]
fn c2_an_application_id_conflicts_unless_it_was_only_renewed() {
    let mut pending = blind_append();
    pending.set_app_version("stream", 8, 0);
    let txn = |id, version, time: i64| json!({"txn": {"appId": id, "version": version, "lastUpdated": time}});
    assert_rule(&pending, &[txn("stream", 7, 0)], "C2");
    assert_rule(
        &pending,
        &[txn("stream", 8, SetTransaction::NEVER_EXPIRES)],
        "C2",
    );
    assert_eq!(
        rule(&pending, &[txn("stream", 7, SetTransaction::NEVER_EXPIRES)]),
        None
    );
    assert_eq!(rule(&pending, &[txn("other", 8, 0)]), None);
}

#[test]
fn c3_a_domain_conflicts_where_it_is_written_or_read() {
    let domain =
        |name| json!({"domainMetadata": {"domain": name, "configuration": "{}", "removed": false}});
    let mut pending = blind_append();
    pending.actions.domain_metadata.push(DomainMetadata {
        domain: "ours".into(),
        configuration: "{}".into(),
        removed: true,
    });
    assert_rule(&pending, &[domain("ours")], "C3");
    assert_eq!(rule(&pending, &[domain("delta.clustering")]), None);
    pending.read_set.reads_clustering = true;
    assert_rule(&pending, &[domain("delta.clustering")], "C3");
}

#[test]
fn c4_an_added_file_conflicts_only_if_it_may_match() {
    let snapshot = table(json!({}));
    for matching in [
        "id = 10",
        "id >= 20",
        "day = 'mon'",
        "day = 'tue' OR id = 15",
    ] {
        assert_rule(&reading(&snapshot, matching), &[add()], "C4");
    }
    for other in [
        "id = 9",
        "id > 20",
        "id IS NULL",
        "day = 'tue'",
        "day = 'tue' AND id = 15",
    ] {
        assert_eq!(rule(&reading(&snapshot, other), &[add()]), None, "{other}");
    }
    let mut without_stats = add();
    without_stats["add"]["stats"] = Value::Null;
    assert_rule(&reading(&snapshot, "id = 9"), &[without_stats], "C4");

    let mut compacted = add();
    compacted["add"]["dataChange"] = false.into();
    assert_eq!(rule(&reading(&snapshot, "id = 10"), &[compacted]), None);
}

#[test]
fn c4_a_blind_append_counts_only_when_serializable_or_redefining() {
    let winner = [json!({"commitInfo": {"isBlindAppend": true}}), add()];
    let mut pending = reading(&table(json!({})), "id = 10");
    assert_eq!(rule(&pending, &winner), None);

    let serializable = table(json!({"delta.isolationLevel": "Serializable"}));
    assert_rule(&reading(&serializable, "id = 10"), &winner, "C4");

    pending.config = table(json!({"delta.constraints.small": "id < 5"}))
        .config()
        .clone();
    assert_rule(&pending, &winner, "C4");
}

#[test]
fn c5_and_c6_compare_files_however_their_paths_are_spelled() {
    let mut reader = blind_append();
    reader.read_set.files.insert("day=a b/x".into());
    let mut remover = blind_append();
    remover.actions.removes.push(Remove {
        path: "day=a%20b/x".into(),
        ..Remove::default()
    });
    for spelling in ["day=a%20b/x", "day%3Da%20b/x", "file:///lake/t/day=a%20b/x"] {
        assert_rule(&reader, &[remove(spelling)], "C5");
        assert_rule(&remover, &[remove(spelling)], "C6");
    }
    assert_eq!(rule(&reader, &[remove("day=a%20b/y")]), None);
    assert_eq!(
        rule(&remover, &[remove("file:///lake/other/day=a%20b/x")]),
        None
    );
}

#[test]
fn the_error_names_the_rule_and_the_winner() {
    let winner = commit(12, &[json!({"commitInfo": {"operation": "MERGE"}})]);
    let error = Violation::new(ConflictRule::ConcurrentDeleteRead, "a").to_error(&winner);
    assert_eq!(
        error.to_string(),
        "a concurrent MERGE (version 12) removed a, which this operation read (rule C5)"
    );
    let conflict = error.conflict().unwrap();
    assert_eq!(conflict.rule, ConflictRule::ConcurrentDeleteRead);
    assert_eq!(conflict.version, 12);
}
