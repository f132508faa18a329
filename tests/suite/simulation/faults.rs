//! What a seed decides: the table, the clocks, and the fate of each request.
//!
//! Chance is a hash of the seed, the actor, the time and the request, so it does not depend on how
//! threads interleave.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use alluvium::Clock;
use alluvium::chrono::{DateTime, TimeDelta, Utc};
use tokio::time::Instant;

use super::actors::ACTORS;
use crate::store::{Fate, Request};

pub const HOUR: Duration = Duration::from_secs(3600);
/// 2023-11-15, 00:00 UTC.
const MIDNIGHT_MILLIS: i64 = 1_700_006_400_000;

#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub enum Pace {
    Quick,
    /// Some requests take minutes.
    Slow,
    /// Some commits take so long that clean-up and VACUUM overtake them.
    Glacial,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Rebuild {
    Never,
    /// The handles know a table whose commits have the sizes of this one's.
    AsTwin,
    /// The handles were busy on a table with a longer log.
    AfterRace,
}

#[derive(Debug, Clone, Copy)]
pub struct Scenario {
    pub is_serializable: bool,
    /// Whether VACUUM keeps nothing, which makes readers and writers fail but may never cost a
    /// committed row.
    pub is_reckless: bool,
    pub is_clustered: bool,
    pub is_partitioned: bool,
    pub has_vectors: bool,
    pub has_change_feed: bool,
    pub has_commit_timestamps: bool,
    pub is_indexed: bool,
    pub log_retention: Duration,
    pub file_retention: Duration,
    pub fault_percent: u32,
    pub pace: Pace,
    /// The most that an actor's clock differs from the store's.
    pub skew: Duration,
    pub page_size: usize,
    pub rebuild: Rebuild,
    pub drops_futures: bool,
}

impl Scenario {
    pub fn of(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut one_in = |odds: u8| random.u8(..odds) == 0;
        Self {
            is_serializable: one_in(2),
            is_reckless: one_in(4),
            is_clustered: one_in(3),
            is_partitioned: one_in(2),
            has_vectors: one_in(2),
            has_change_feed: one_in(2),
            has_commit_timestamps: one_in(2),
            is_indexed: one_in(3),
            log_retention: if one_in(2) { Duration::ZERO } else { 20 * HOUR },
            file_retention: 12 * HOUR,
            skew: Duration::from_secs(if one_in(3) { 90 } else { 0 }),
            page_size: if one_in(3) { 5 } else { 1000 },
            drops_futures: one_in(3),
            fault_percent: [0, 1, 3][seed as usize % 3],
            pace: [Pace::Quick, Pace::Quick, Pace::Slow, Pace::Glacial][random.usize(..4)],
            rebuild: [
                Rebuild::Never,
                Rebuild::Never,
                Rebuild::AsTwin,
                Rebuild::AfterRace,
            ][random.usize(..4)],
        }
    }
}

/// One actor's source of time and chance. The actor after the last stands for the store.
#[derive(Clone, Copy)]
pub struct Dice {
    pub seed: u64,
    pub actor: u64,
    pub scenario: Scenario,
    /// `None` on a real disk, whose files have the real time.
    pub start: Option<Instant>,
}

impl Dice {
    fn millis(&self) -> u64 {
        self.start
            .map_or(0, |start| start.elapsed().as_millis() as u64)
    }

    pub fn roll(&self, about: impl Hash) -> fastrand::Rng {
        let mut hasher = DefaultHasher::new();
        (self.seed, self.actor, self.millis(), about).hash(&mut hasher);
        fastrand::Rng::with_seed(hasher.finish())
    }

    /// A wait of about `millis` that ends in a millisecond of this actor's own, so that no two
    /// actors' requests tie.
    pub fn wait(&self, millis: u64) -> Duration {
        let slot = (self.millis() + millis) / ACTORS + 1;
        Duration::from_millis(slot * ACTORS + self.actor - self.millis())
    }

    fn latency(&self, request: &Request, random: &mut fastrand::Rng) -> Duration {
        let odds = if request.is_commit() || request.verb == "DELETE" {
            12
        } else {
            400
        };
        let is_slow = random.u32(..odds) == 0;
        self.wait(match self.scenario.pace {
            Pace::Glacial if is_slow && request.is_commit() && random.bool() => {
                random.u64(3_600_000..100_000_000)
            }
            Pace::Slow | Pace::Glacial if is_slow => random.u64(1000..200_000),
            _ if random.u8(..20) == 0 || request.verb == "DELETE" => random.u64(..600),
            _ => random.u64(..24),
        })
    }

    pub async fn fate(self, request: Request) -> Fate {
        // Other names are random.
        let mut random = self.roll((
            request.verb,
            request.path.contains("_delta_log").then_some(&request.path),
        ));
        tokio::time::sleep(self.latency(&request, &mut random)).await;
        let percent = self.scenario.fault_percent * if request.is_commit() { 10 } else { 1 };
        let delay = self.latency(&request, &mut random);
        let faults = [
            Fate::FailBefore,
            Fate::FailAfter,
            Fate::ExistsAfter,
            Fate::ExistsBefore,
            Fate::Late(delay),
        ];
        if random.u32(..100) < percent {
            faults[random.usize(..faults.len())]
        } else if random.u8(..4) == 0 {
            Fate::SlowReply(delay)
        } else {
            Fate::Pass
        }
    }
}

impl Clock for Dice {
    fn now(&self) -> DateTime<Utc> {
        let skew = if self.actor < ACTORS {
            self.scenario.skew.as_millis() as i64
        } else {
            0
        };
        let skew = TimeDelta::milliseconds(
            fastrand::Rng::with_seed(self.seed * ACTORS + self.actor).i64(-skew..=skew),
        );
        // The first round runs across midnight, when clean-up's cut-off jumps.
        let simulated =
            DateTime::from_timestamp_millis(MIDNIGHT_MILLIS - 1500 + self.millis() as i64).unwrap();
        (if self.start.is_some() {
            simulated
        } else {
            Utc::now()
        }) + skew
    }

    fn jitter(&self) -> f64 {
        if self.start.is_some() {
            self.roll("jitter").f64()
        } else {
            fastrand::f64()
        }
    }
}
