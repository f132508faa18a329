//! One run: a table is built, perhaps dropped and built again under the actors' handles, and
//! checked after their race.

use std::sync::Arc;
use std::time::Duration;

use alluvium::chrono::TimeDelta;
use alluvium::{Clock, Table};
use tokio::time::Instant;

use super::actors::{self, ACTORS, Actor, Record};
use super::answers;
use super::faults::{Dice, Pace, Rebuild, Scenario};
use super::history::{Commit, check_no_live_file_was_deleted, read_history, stored_rows};
use super::model::{Row, State, replay};
use super::step::{SHARED_KEYS, arrow, read_rows};
use super::storage::Storage;
use crate::store::Disk;

pub struct World {
    pub scenario: Scenario,
    pub storage: Storage,
    pub dice: Dice,
    /// The version with which the race starts, and its rows.
    pub first_version: u64,
    pub first_rows: Vec<Row>,
}

impl World {
    pub fn in_store(seed: u64) -> Self {
        let dice = Dice {
            seed,
            actor: ACTORS,
            scenario: Scenario::of(seed),
            start: Some(Instant::now()),
        };
        Self::new(dice, Storage::Store(Disk::new(Arc::new(dice))))
    }

    pub fn on_disk(seed: u64) -> Self {
        let scenario = Scenario {
            pace: Pace::Quick,
            ..Scenario::of(seed)
        };
        Self::new(
            Dice {
                seed,
                actor: ACTORS,
                scenario,
                start: None,
            },
            Storage::Disk(tempfile::tempdir().unwrap()),
        )
    }

    fn new(dice: Dice, storage: Storage) -> Self {
        Self {
            scenario: dice.scenario,
            storage,
            dice,
            first_version: 0,
            first_rows: Vec::new(),
        }
    }

    /// A new handle that meets no fault.
    pub fn table(&self) -> Table {
        self.storage.table(self.dice)
    }

    /// Builds the table, and returns the actors.
    pub async fn prepare(&mut self) -> Vec<Actor> {
        let actors: Vec<_> = (0..ACTORS).map(|actor| Actor::new(self, actor)).collect();
        if self.scenario.rebuild != Rebuild::Never {
            self.build(1).await;
            if self.scenario.rebuild == Rebuild::AfterRace {
                let record = actors::race(self, &actors, 1).await;
                self.check(&record).await;
            }
            // A fault may keep a handle from looking.
            futures::future::join_all(actors.iter().map(|actor| actor.table.snapshot())).await;
            self.storage.wipe().await;
        }
        self.build(2).await;
        actors
    }

    async fn build(&mut self, first_value: i64) {
        let scenario = self.scenario;
        let table = self.table();
        let interval = |period: Duration| format!("interval {} seconds", period.as_secs());
        let mut create = (table.create("k long, v long, p long"))
            .property(
                "delta.isolationLevel",
                if scenario.is_serializable {
                    "Serializable"
                } else {
                    "WriteSerializable"
                },
            )
            .property(
                "delta.enableDeletionVectors",
                scenario.has_vectors.to_string(),
            )
            .property(
                "delta.enableChangeDataFeed",
                scenario.has_change_feed.to_string(),
            )
            .property(
                "delta.enableInCommitTimestamps",
                scenario.has_commit_timestamps.to_string(),
            )
            // Making a zstd context for each tiny page would take a quarter of the time.
            .property("delta.parquet.compression.codec", "snappy")
            .property("delta.checkpointInterval", "6")
            .property(
                "delta.logRetentionDuration",
                interval(scenario.log_retention),
            )
            .property(
                "delta.deletedFileRetentionDuration",
                interval(scenario.file_retention),
            );
        if scenario.is_clustered {
            create = create.cluster_by(["k"]);
        } else if scenario.is_partitioned {
            create = create.partition_by(["p"]);
        }
        create.await.unwrap();
        if scenario.is_indexed {
            table.create_index(["k"]).await.unwrap();
        }
        self.first_rows = (0..SHARED_KEYS - 2).map(|key| (key, first_value)).collect();
        self.first_version = table.append(arrow(&self.first_rows)).await.unwrap().version;
    }

    /// Holds the race to the promises in `docs/guarantees.md`. Returns each commit's label.
    pub async fn check(&self, record: &Record) -> Vec<String> {
        let live = self.table();
        // The more that is deleted, the more the checks of retention mean.
        live.vacuum().await.unwrap();
        assert_eq!(live.checkpoint().await.unwrap().warnings, [""; 0]);

        let files = self.storage.archive().await;
        let history = read_history(&files).await;
        let stored = stored_rows(&files, &history).await;
        let (states, landings) = replay(self, &history, &stored, &record.attempts);
        answers::check_attempts(self, &record.attempts, &landings, &states);
        answers::check_follower(self, &record.increments, &history, &states);

        let journal = self.storage.journal();
        check_no_live_file_was_deleted(&history, &journal.deletions);
        assert!(
            journal.reused_versions.is_empty() || self.scenario.pace == Pace::Glacial,
            "clean-up freed the names of {:?} while a request for them was under way",
            journal.reused_versions
        );
        self.check_retained_versions(&live, &history, &states).await;
        assert_eq!(live.verify().await.unwrap().problems, []);
        history.into_iter().map(|commit| commit.label).collect()
    }

    /// Every version that was the latest at some time in both retention periods must still read.
    async fn check_retained_versions(&self, live: &Table, history: &[Commit], states: &[State]) {
        let Scenario {
            is_reckless,
            log_retention,
            file_retention,
            skew,
            ..
        } = self.scenario;
        let period = if is_reckless {
            Duration::ZERO
        } else {
            log_retention.min(file_retention)
        };
        let oldest = self.dice.now() - TimeDelta::from_std(period).unwrap() + 2 * skew;
        let latest = history.len() - 1;
        assert_eq!(live.snapshot().await.unwrap().version(), latest as u64);
        let superseded =
            (0..latest).filter(|version| !period.is_zero() && history[version + 1].time > oldest);
        for version in superseded.chain([latest]) {
            assert_eq!(
                rows_at(live, version as u64).await,
                states[version].rows,
                "retained version {version}"
            );
        }
    }
}

async fn rows_at(table: &Table, version: u64) -> Vec<Row> {
    let read = async { read_rows(table.at_version(version).await?.scan()).await };
    read.await
        .unwrap_or_else(|error| panic!("version {version} does not read: {error}"))
}
