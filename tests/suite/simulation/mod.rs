//! Writers, readers and maintenance race on a faulty store or disk, and the history is held to a
//! plain model.
//!
//! `ALLUVIUM_SEEDS=N` runs the first N seeds, and `ALLUVIUM_SEED=S` runs one.

mod actors;
mod answers;
mod faults;
mod history;
mod model;
mod step;
mod storage;
mod world;

use std::panic::catch_unwind;
use std::sync::atomic::{AtomicU64, Ordering};

use tokio::runtime::Builder;

use self::world::World;

const DEFAULT_SEEDS: u64 = 200;

/// Returns the history, as each commit's label.
fn simulate_store(seed: u64) -> Vec<String> {
    let runtime = Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .max_blocking_threads(1)
        .build();
    runtime.unwrap().block_on(async {
        let mut world = World::in_store(seed);
        let actors = world.prepare().await;
        let record = actors::race(&world, &actors, actors::ROUNDS).await;
        world.check(&record).await
    })
}

/// `share` says how many seeds of the full count stand for one of these.
fn for_each_seed(share: u64, simulate: fn(u64) -> Vec<String>) {
    let number = |name: &str| {
        std::env::var(name)
            .ok()
            .map(|text| text.parse::<u64>().unwrap())
    };
    let all = 0..number("ALLUVIUM_SEEDS")
        .unwrap_or(DEFAULT_SEEDS)
        .div_ceil(share);
    let seeds = number("ALLUVIUM_SEED").map_or(all, |seed| seed..seed + 1);
    let next = AtomicU64::new(seeds.start);
    let work = || {
        while let Some(seed) =
            Some(next.fetch_add(1, Ordering::SeqCst)).filter(|seed| *seed < seeds.end)
        {
            if catch_unwind(|| simulate(seed)).is_err() {
                next.store(seeds.end, Ordering::SeqCst);
                panic!("the simulation fails with ALLUVIUM_SEED={seed}");
            }
        }
    };
    std::thread::scope(|threads| {
        (0..std::thread::available_parallelism().unwrap().get())
            .for_each(|_| drop(threads.spawn(work)))
    });
}

#[test]
fn every_seed_keeps_the_promises_in_a_store() {
    for_each_seed(1, simulate_store);
}

#[cfg(all(
    target_os = "linux",
    target_env = "gnu",
    any(target_arch = "x86_64", target_arch = "aarch64")
))]
#[test]
fn every_seed_keeps_the_promises_on_a_failing_disk() {
    use crate::faulty_disk::{runtime, under_shim};

    fn simulate_disk(seed: u64) -> Vec<String> {
        let sound = runtime("sound");
        let mut world = sound.block_on(async { World::on_disk(seed) });
        let actors = sound.block_on(world.prepare());
        let faulty = runtime(&format!("io-{}-{seed}", world.scenario.fault_percent));
        let record = faulty.block_on(actors::race(&world, &actors, actors::ROUNDS));
        drop(faulty);
        sound.block_on(world.check(&record))
    }
    under_shim(|| for_each_seed(10, simulate_disk));
}

#[test]
fn a_seed_repeats_its_history() {
    for seed in 0..3 {
        let history = simulate_store(seed);
        assert!(history.len() > 10);
        assert_eq!(history, simulate_store(seed), "seed {seed}");
    }
}
