//! The source of time and chance.

use chrono::{DateTime, Utc};

/// The source of time and chance. Replace it to test retention, or to make a simulation repeatable.
///
/// Waits and deadlines use Tokio's clock, which `tokio::time::pause` controls.
pub trait Clock: Send + Sync + 'static {
    /// The time that goes into the log, and against which retention is measured.
    fn now(&self) -> DateTime<Utc>;

    /// A number from 0 up to 1, which spreads out the retries of racing writers.
    fn jitter(&self) -> f64 {
        fastrand::f64()
    }
}

pub struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> DateTime<Utc> {
        Utc::now()
    }
}
