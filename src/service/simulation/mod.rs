//! The simulation: the real service, directories and SQLite catalog, stopped at chosen steps.
//!
//! A step is a call to the [`crate::host::Host`]: each change to a file, and each side of a commit.
//! SQLite itself is trusted to keep what it has committed.
//!
//! There are three kinds of schedule. In [`schedule`], one client meets lost and outdated catalogs, and
//! [`model`] says what must hold. In [`traffic`], several clients run at once, and their history must be linearizable.
//! In [`versions`], one name gathers versions and locks.
//!
//! `TANNERY_CRASH_SCHEDULES` runs that many schedules on fresh seeds, and `TANNERY_CRASH_SEED` starts from a given one.

mod cases;
mod disk;
mod machine;
mod model;
mod schedule;
mod store;
mod traffic;
mod turns;
mod versions;
mod world;

use std::panic::catch_unwind;

type Random = rand::rngs::Xoshiro256PlusPlus;

const USUAL_SCHEDULES: u64 = 200;

/// A long run goes on after a failure, but not after this many.
const MOST_FAILURES: usize = 8;

#[test]
fn no_crash_breaks_the_promise() {
    run_schedules("no_crash", |seed| schedule::run(seed).crashes);
}

#[test]
fn every_history_is_linearizable() {
    run_schedules("linearizable", |seed| traffic::run(seed).crashes);
}

#[test]
fn versions_and_locks_outlast_everything() {
    run_schedules("outlast", |seed| versions::run(seed).crashes);
}

/// `run` returns how many crashes a schedule had.
fn run_schedules(test: &str, run: fn(u64) -> usize) {
    let variable = |name| std::env::var(name).ok().map(|value| value.parse::<u64>().expect(name));
    let (first, count) = match (variable("TANNERY_CRASH_SEED"), variable("TANNERY_CRASH_SCHEDULES")) {
        (None, None) => (0, USUAL_SCHEDULES),
        (seed, count) => (seed.unwrap_or_else(|| rand::random::<u64>() >> 16), count.unwrap_or(1)),
    };
    let (mut crashes, mut failed) = (0, Vec::new());
    for seed in first..first + count {
        match catch_unwind(|| run(seed)) {
            Ok(count) => crashes += count,
            Err(_) if failed.len() < MOST_FAILURES => failed.push(seed),
            Err(_) => break,
        }
    }
    assert!(
        failed.is_empty(),
        "of the schedules from {first} on, {failed:?} failed; replay one with TANNERY_CRASH_SEED=… cargo test --lib {test}"
    );
    println!("{count} schedules from seed {first} passed, with {crashes} crashes");
}

#[test]
fn a_seed_replays_step_for_step() {
    for seed in 0..6 {
        assert_eq!(schedule::run(seed).story, schedule::run(seed).story);
        assert_eq!(traffic::run(seed).story, traffic::run(seed).story);
        assert_eq!(versions::run(seed).story, versions::run(seed).story);
    }
}
