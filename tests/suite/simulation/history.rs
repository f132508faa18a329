//! The commits of a run, and their rows, read without the product.

use std::collections::HashMap;

use alluvium::chrono::{DateTime, Utc};
use alluvium::object_store::ObjectStoreExt;
use alluvium::object_store::memory::InMemory;
use parquet::arrow::arrow_reader::ParquetRecordBatchReader;
use roaring::RoaringTreemap;
use serde_json::Value;

use super::model::Row;
use super::step::rows_of;
use crate::lake::json_lines;

pub struct Commit {
    /// The label of the step that made it; empty for the simulation's own.
    pub label: String,
    pub time: DateTime<Utc>,
    pub info: Value,
    pub adds: Vec<Value>,
    pub removes: Vec<Value>,
    pub txns: Vec<Value>,
}

impl Commit {
    pub fn removes_data(&self) -> bool {
        self.removes
            .iter()
            .any(|remove| remove["dataChange"] == true)
    }
}

pub async fn read_history(archive: &InMemory) -> Vec<Commit> {
    let mut history = Vec::new();
    while let Ok(file) = archive
        .get(&format!("t/_delta_log/{:020}.json", history.len()).into())
        .await
    {
        let lines = json_lines(&file.bytes().await.unwrap());
        let all = |kind: &str| {
            lines
                .iter()
                .filter_map(|line| line.get(kind).cloned())
                .collect::<Vec<_>>()
        };
        let info = all("commitInfo").remove(0);
        // A statement has no user metadata, and quotes its label in its predicate.
        let quoted = || {
            info["operationParameters"]["predicate"]
                .as_str()?
                .split('\'')
                .nth(1)
        };
        history.push(Commit {
            label: info["userMetadata"]
                .as_str()
                .or_else(quoted)
                .unwrap_or_default()
                .to_owned(),
            time: DateTime::from_timestamp_millis(info["timestamp"].as_i64().unwrap()).unwrap(),
            adds: all("add"),
            removes: all("remove"),
            txns: all("txn"),
            info,
        });
    }
    history
}

/// The keys of an action's data file and of its deletion vector's file.
fn files_of(add: &Value) -> Vec<String> {
    let vector = add["deletionVector"]["pathOrInlineDv"].as_str().map(|id| {
        format!(
            "t/deletion_vector_{}.bin",
            uuid::Uuid::from_slice(&z85::decode(id).unwrap()).unwrap()
        )
    });
    [format!("t/{}", add["path"].as_str().unwrap())]
        .into_iter()
        .chain(vector)
        .collect()
}

async fn live_rows(archive: &InMemory, add: &Value) -> Vec<Row> {
    let read = async |key: &str| {
        archive
            .get(&key.into())
            .await
            .unwrap()
            .bytes()
            .await
            .unwrap()
    };
    let files = files_of(add);
    let mut deleted = RoaringTreemap::new();
    if let Some(offset) = add["deletionVector"]["offset"].as_u64() {
        // The bitmap follows its size and a magic number.
        deleted = RoaringTreemap::deserialize_from(&read(&files[1]).await[offset as usize + 8..])
            .unwrap();
    }
    let batches = ParquetRecordBatchReader::try_new(read(&files[0]).await, 1024).unwrap();
    let rows = batches.flat_map(|batch| rows_of(&batch.unwrap()));
    (0..)
        .zip(rows)
        .filter(|(position, _)| !deleted.contains(*position))
        .map(|(_, row)| row)
        .collect()
}

/// Each version's rows, in order.
pub async fn stored_rows(archive: &InMemory, history: &[Commit]) -> Vec<Vec<Row>> {
    let mut live = HashMap::new();
    let mut versions = Vec::new();
    for commit in history {
        commit
            .removes
            .iter()
            .for_each(|remove| drop(live.remove(&remove["path"]).unwrap()));
        for add in &commit.adds {
            live.insert(&add["path"], live_rows(archive, add).await);
        }
        let mut rows: Vec<_> = live.values().flatten().copied().collect();
        rows.sort_unstable();
        versions.push(rows);
    }
    versions
}

/// No version needs a file that was deleted before the version came, or while it was the latest.
pub fn check_no_live_file_was_deleted(history: &[Commit], deletions: &[(String, u64)]) {
    let deleted_at: HashMap<_, _> = deletions
        .iter()
        .rev()
        .map(|(file, version)| (file, *version))
        .collect();
    let mut live = HashMap::new();
    for (version, commit) in (0..).zip(history) {
        commit
            .removes
            .iter()
            .for_each(|remove| drop(live.remove(&remove["path"])));
        live.extend(commit.adds.iter().map(|add| (&add["path"], files_of(add))));
        let lost = live
            .values()
            .flatten()
            .find(|file| deleted_at.get(file).is_some_and(|at| *at <= version));
        assert_eq!(lost, None, "a file of version {version} was deleted");
    }
}
