//! Waits between the attempts of racing or failing writers.

use std::time::Duration;

use tokio::time::Instant;

use crate::storage::Storage;

/// How often in a row the store may fail before we stop asking.
pub const MAX_STORE_FAILURES: u32 = 8;
const MIN_UNIT: Duration = Duration::from_millis(1);
const MAX_WAIT: Duration = Duration::from_secs(2);
/// Growth stops early: a writer that waited ever longer would lose to every newcomer.
const MAX_DOUBLINGS: u32 = 3;
/// Stands in for the jitter of a clock that gives one outside 0 to 1.
const FALLBACK_JITTER: f64 = 0.5;

/// Random waits that grow with the attempts, in units of how long an attempt takes.
pub struct Backoff {
    attempts: u32,
    attempt_started: Instant,
}

impl Backoff {
    pub fn new() -> Self {
        Self {
            attempts: 0,
            attempt_started: Instant::now(),
        }
    }

    pub async fn wait(&mut self, storage: &Storage) {
        let unit = self.attempt_started.elapsed().max(MIN_UNIT);
        let longest = unit
            .saturating_mul(1 << self.attempts.min(MAX_DOUBLINGS))
            .min(MAX_WAIT);
        let mut jitter = storage.settings.clock.jitter();
        if !(0.0..=1.0).contains(&jitter) {
            jitter = FALLBACK_JITTER;
        }
        tokio::time::sleep(longest.mul_f64(jitter)).await;
        self.attempts += 1;
        self.attempt_started = Instant::now();
    }
}
