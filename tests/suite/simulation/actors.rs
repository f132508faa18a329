//! The writers, the maintainers and the follower, and the record of what each was told.

use std::time::Duration;

use alluvium::arrow::array::AsArray;
use alluvium::{Error, OnRewrite, Position, Result, Table};
use futures::future::{join, join_all};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::faults::{Dice, HOUR, Pace};
use super::model::Row;
use super::step::{Answer, Step, rows_of};
use super::world::World;

const WRITERS: u64 = 3;
const MAINTAINERS: u64 = 2;
/// The last follows the table.
pub const ACTORS: u64 = WRITERS + MAINTAINERS + 1;

/// Rounds are hours apart, so that files and commits expire. In each, every actor takes its steps
/// one after another.
pub const ROUNDS: u32 = 3;
const ROUND: Duration = Duration::from_secs(13 * 3600);
const STEPS: u32 = 3;

pub struct Actor {
    dice: Dice,
    pub table: Table,
}

pub struct Attempt {
    /// The appends of a group have one label.
    pub label: String,
    pub step: Step,
    /// `None` if its future was dropped.
    pub result: Option<Result<Answer>>,
    /// The versions that were the latest while it ran.
    pub window: std::ops::RangeInclusive<u64>,
}

/// What the follower was given.
pub enum Increment {
    /// The rows of these versions, each with whether it came or went.
    Rows {
        versions: std::ops::Range<u64>,
        came: Vec<Row>,
        went: Vec<Row>,
    },
    Failure(Error),
}

pub struct Record {
    pub attempts: Vec<Attempt>,
    pub increments: Vec<Increment>,
}

pub async fn race(world: &World, actors: &[Actor], rounds: u32) -> Record {
    let start = Instant::now();
    let starts: Vec<_> = (0..rounds).map(|round| start + ROUND * round).collect();
    let (follower, others) = actors.split_last().unwrap();
    let acting = join_all(others.iter().map(|actor| actor.act(world, &starts)));
    let (attempts, increments) = join(acting, follower.follow(world, &starts)).await;
    // Requests that timed out may still land, and so may the commits of dropped futures.
    let settled = if world.scenario.pace == Pace::Glacial {
        200 * HOUR
    } else {
        HOUR
    };
    sleep(settled + HOUR.mul_f64(12.0 * world.dice.roll("end").f64())).await;
    Record {
        attempts: attempts.into_iter().flatten().collect(),
        increments,
    }
}

impl Actor {
    pub fn new(world: &World, actor: u64) -> Self {
        let dice = Dice {
            actor,
            ..world.dice
        };
        Self {
            dice,
            table: world.storage.table(dice),
        }
    }

    async fn act(&self, world: &World, rounds: &[Instant]) -> Vec<Attempt> {
        let mut random = self.dice.roll(("steps", rounds.len()));
        let mut attempts = Vec::new();
        for (round, start) in (0..).zip(rounds) {
            sleep_until(*start).await;
            for turn in (round * STEPS..(round + 1) * STEPS).map(i64::from) {
                sleep(self.dice.wait(random.u64(..200))).await;
                let unique = (turn + 1) * 10 + self.dice.actor as i64;
                let steps = if self.dice.actor >= WRITERS {
                    let versions = world.first_version..=world.storage.latest_version();
                    vec![Step::of_maintainer(&mut random, &world.scenario, versions)]
                } else if random.u8(..12) == 0 {
                    (0..4)
                        .map(|nth| Step::Append(vec![(unique * 8 + nth, 0)], None))
                        .collect()
                } else {
                    vec![Step::of_writer(&mut random, &world.scenario, unique, turn)]
                };
                let run = |(nth, step): (u64, Step)| {
                    let is_dropped = world.scenario.drops_futures && random.u8(..5) == 0;
                    let patience = is_dropped.then(|| random.u64(..400));
                    self.attempt(world, unique.to_string(), step, nth * 30, patience)
                };
                attempts.extend(join_all((0..).zip(steps).map(run)).await);
            }
        }
        attempts
    }

    async fn attempt(
        &self,
        world: &World,
        label: String,
        step: Step,
        delay: u64,
        patience: Option<u64>,
    ) -> Attempt {
        sleep(self.dice.wait(delay)).await;
        let first = world.storage.latest_version();
        let running = step.run(&self.table, &label);
        let result = match patience {
            None => Some(running.await),
            Some(millis) if self.dice.start.is_some() => {
                timeout(self.dice.wait(millis), running).await.ok()
            }
            // No time passes on a disk, so there it is the turns on the disk's thread that count.
            Some(turns) => tokio::select! {
                result = running => Some(result),
                () = disk_turns(turns / 8) => None,
            },
        };
        Attempt {
            label,
            step,
            result,
            window: first..=world.storage.latest_version(),
        }
    }

    /// Takes what is new several times in each round. After a failure it resumes from the position
    /// that it has saved.
    async fn follow(&self, world: &World, rounds: &[Instant]) -> Vec<Increment> {
        let mut increments = Vec::new();
        let mut saved: Option<Position> = None;
        let mut follower = None;
        for start in rounds {
            sleep_until(*start).await;
            for _ in 0..STEPS {
                sleep(self.dice.wait(self.dice.roll("poll").u64(..2000))).await;
                let poll = async {
                    let follower = match &mut follower {
                        Some(running) => running,
                        None => follower.insert(self.start_following(world, saved.clone()).await?),
                    };
                    let Some(increment) = follower.poll().await? else {
                        return Ok(None);
                    };
                    Ok(Some((increment.rows.into_vec().await?, increment.position)))
                };
                match poll.await {
                    Ok(None) => {}
                    Ok(Some((batches, position))) => {
                        let first = saved
                            .as_ref()
                            .map_or(world.first_version + 1, Position::version);
                        let (came, went) = split_changes(&batches);
                        increments.push(Increment::Rows {
                            versions: first..position.version(),
                            came,
                            went,
                        });
                        saved = Some(position.to_string().parse().unwrap());
                    }
                    Err(error) => {
                        increments.push(Increment::Failure(error));
                        follower = None;
                    }
                }
            }
        }
        increments
    }

    async fn start_following(
        &self,
        world: &World,
        saved: Option<Position>,
    ) -> Result<alluvium::Follower> {
        let follow = self
            .table
            .follow()
            .from_version(world.first_version + 1)
            .on_rewrite(OnRewrite::Skip);
        let follow = if world.scenario.has_change_feed {
            follow.change_feed()
        } else {
            follow
        };
        saved
            .into_iter()
            .fold(follow, |follow, position| follow.resume(position))
            .await
    }
}

async fn disk_turns(count: u64) {
    for _ in 0..count {
        tokio::task::spawn_blocking(|| {}).await.unwrap();
    }
}

/// The rows that came, and those that went.
fn split_changes(batches: &[alluvium::arrow::array::RecordBatch]) -> (Vec<Row>, Vec<Row>) {
    let mut came = Vec::new();
    let mut went = Vec::new();
    for batch in batches {
        let kinds = batch
            .column_by_name("_change_type")
            .map(|kinds| kinds.as_string::<i32>());
        for (at, row) in rows_of(batch).into_iter().enumerate() {
            let has_gone =
                kinds.is_some_and(|kinds| ["delete", "update_preimage"].contains(&kinds.value(at)));
            if has_gone {
                went.push(row)
            } else {
                came.push(row)
            }
        }
    }
    (came, went)
}
