//! The actors, their clocks, and the faults that they meet.
//!
//! Chance is a hash of the seed, the actor, the time and the request, so it does not depend on how threads interleave.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use alluvium::chrono::{DateTime, Utc};
use alluvium::{Clock, Options, Result, Table};
use tokio::time::{Instant, sleep_until};

use super::step::{SHARED_KEYS, Step};
use crate::store::{Client, Disk, Fate, Request};

pub const RETENTION: Duration = Duration::from_secs(60);
const ROUND: Duration = Duration::from_secs(20);
const ROUNDS: u32 = 6;
const WRITERS: u64 = 4;
/// The writers, the compactor, and one that vacuums and checkpoints.
const ACTORS: u64 = WRITERS + 2;

#[derive(Clone, Copy)]
struct Dice {
    seed: u64,
    actor: u64,
    start: Instant,
}

impl Dice {
    fn millis(&self) -> u64 {
        self.start.elapsed().as_millis() as u64
    }

    fn roll(&self, about: impl Hash) -> fastrand::Rng {
        let mut hasher = DefaultHasher::new();
        (self.seed, self.actor, self.millis(), about).hash(&mut hasher);
        fastrand::Rng::with_seed(hasher.finish())
    }

    /// A wait that ends in a millisecond of this actor's own, so that no two actors' requests tie.
    fn delay(&self, random: &mut fastrand::Rng) -> Duration {
        let slots = if random.u8(..20) == 0 { random.u64(1..100) } else { random.u64(1..5) };
        Duration::from_millis((self.millis() / ACTORS + slots) * ACTORS + self.actor - self.millis())
    }

    async fn fate(self, request: Request) -> Fate {
        // Other names are random.
        let mut random = self.roll((request.verb, request.path.contains("_delta_log").then_some(&request.path)));
        tokio::time::sleep(self.delay(&mut random)).await;
        let percent = [0, 1, 3][self.seed as usize % 3] * if request.is_commit() { 10 } else { 1 };
        let faults = [
            Fate::FailBefore,
            Fate::FailAfter,
            Fate::ExistsAfter,
            Fate::ExistsBefore,
            Fate::Late(self.delay(&mut random)),
        ];
        if random.u32(..100) < percent { faults[random.usize(..faults.len())] } else { Fate::Pass }
    }
}

impl Clock for Dice {
    fn now(&self) -> DateTime<Utc> {
        DateTime::from_timestamp_millis(1_700_000_000_000 + self.millis() as i64).unwrap()
    }

    fn jitter(&self) -> f64 {
        self.roll("jitter").f64()
    }
}

pub struct Attempt {
    pub label: String,
    pub step: Step,
    pub result: Result<(u64, bool)>,
}

pub struct World {
    dice: Dice,
    pub disk: Arc<Disk>,
    pub is_serializable: bool,
    /// Whether VACUUM keeps nothing, which makes writers fail but may never cost a committed row.
    pub is_reckless: bool,
    is_clustered: bool,
}

impl World {
    pub async fn new(seed: u64) -> Self {
        let (dice, mut random) = (Dice { seed, actor: ACTORS, start: Instant::now() }, fastrand::Rng::with_seed(seed));
        let [is_serializable, is_reckless, is_clustered, is_partitioned] =
            [3, 4, 3, 2].map(|odds| random.u8(..odds) == 0);
        let world = Self { dice, disk: Disk::new(Arc::new(dice)), is_serializable, is_reckless, is_clustered };
        let retention = format!("interval {} seconds", RETENTION.as_secs());
        let mut create = (world.table().create("k long, v long, p long"))
            .property("delta.isolationLevel", if is_serializable { "Serializable" } else { "WriteSerializable" })
            .property("delta.enableDeletionVectors", random.bool().to_string())
            .property("delta.enableInCommitTimestamps", random.bool().to_string())
            .property("delta.checkpointInterval", "7")
            .property("delta.logRetentionDuration", &retention)
            .property("delta.deletedFileRetentionDuration", &retention);
        if is_clustered {
            create = create.cluster_by(["k"]);
        } else if is_partitioned {
            create = create.partition_by(["p"]);
        }
        create.await.unwrap();
        world
    }

    /// A new handle that meets no fault.
    pub fn table(&self) -> Table {
        Options::new().store(Arc::new(Client::new(&self.disk))).clock(Arc::new(self.dice)).table("test:///t").unwrap()
    }

    pub fn now(&self) -> DateTime<Utc> {
        self.dice.now()
    }

    pub async fn race(&self) -> Vec<Attempt> {
        let step = Step::Append((0..SHARED_KEYS - 2).map(|key| (key, 0)).collect(), None);
        let first = Attempt { result: step.run(&self.table(), "first").await, label: "first".into(), step };
        let raced = futures::future::join_all((0..ACTORS).map(|actor| self.act(actor))).await;
        // Requests that timed out may still land.
        tokio::time::sleep(Duration::from_secs(2)).await;
        [first].into_iter().chain(raced.into_iter().flatten()).collect()
    }

    async fn act(&self, actor: u64) -> Vec<Attempt> {
        let (dice, store, mut attempts) = (Dice { actor, ..self.dice }, Client::new(&self.disk), Vec::new());
        store.set_hook(move |request| dice.fate(request));
        let table = Options::new().store(Arc::new(store)).clock(Arc::new(dice)).table("test:///t").unwrap();
        let mut random = dice.roll("steps");
        for round in 1..=ROUNDS {
            sleep_until(dice.start + ROUND * round + Duration::from_millis(random.u64(..200))).await;
            let unique = i64::from(round) * 10 + actor as i64;
            let step = match actor {
                ..WRITERS => Step::of_writer(&mut random, unique, round.into(), self.is_clustered),
                WRITERS => Step::Optimize,
                _ if random.u8(..4) == 0 => Step::Checkpoint,
                _ => Step::Vacuum(self.is_reckless.then_some(Duration::ZERO)),
            };
            let label = unique.to_string();
            attempts.push(Attempt { result: step.run(&table, &label).await, label, step });
        }
        attempts
    }
}
