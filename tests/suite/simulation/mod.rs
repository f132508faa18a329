//! Writers, a compactor, VACUUM, checkpoints and log clean-up race on a faulty store, in simulated time.
//!
//! `ALLUVIUM_SEEDS=N` runs seeds 0 to N, and `ALLUVIUM_SEED=S` runs one.

mod check;
mod step;
mod world;

use std::panic::catch_unwind;
use std::sync::atomic::{AtomicU64, Ordering};

/// Returns the history, as each commit's label.
fn simulate(seed: u64) -> Vec<String> {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).max_blocking_threads(1).build();
    runtime.unwrap().block_on(async {
        let world = world::World::new(seed).await;
        let attempts = world.race().await;
        check::check(&world, &attempts).await
    })
}

#[test]
fn every_seed_gives_a_serial_history() {
    let number = |name: &str| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let seeds = number("ALLUVIUM_SEED").map_or(0..number("ALLUVIUM_SEEDS").unwrap_or(200), |seed| seed..seed + 1);
    let next = AtomicU64::new(seeds.start);
    let work = || {
        while let Some(seed) = Some(next.fetch_add(1, Ordering::SeqCst)).filter(|seed| *seed < seeds.end) {
            if catch_unwind(|| simulate(seed)).is_err() {
                next.store(seeds.end, Ordering::SeqCst);
                panic!("the simulation fails with ALLUVIUM_SEED={seed}");
            }
        }
    };
    std::thread::scope(|threads| {
        (0..std::thread::available_parallelism().unwrap().get()).for_each(|_| drop(threads.spawn(work)))
    });
}

#[test]
fn a_seed_repeats_its_history() {
    for seed in 0..3 {
        let history = simulate(seed);
        assert!(history.len() > 10);
        assert_eq!(history, simulate(seed), "seed {seed}");
    }
}
