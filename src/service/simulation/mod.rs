//! The simulation: the real service, directories and catalog, stopped at chosen steps.
//!
//! A step is a call to the [`crate::host::Host`]: each change to a file, and each side of a commit.
//! The database itself is trusted to keep what it has committed.
//!
//! There are three kinds of schedule. In [`schedule`], one client meets lost and outdated catalogs, and
//! [`model`] says what must hold. In [`traffic`], several clients run at once, and their history must be linearizable.
//! In [`versions`], one name gathers versions and locks.
//!
//! `TANNERY_CRASH_SCHEDULES` runs that many schedules on fresh seeds, and `TANNERY_CRASH_SEED` starts from a given one.

mod cases;
mod database;
mod disk;
mod machine;
mod model;
mod schedule;
mod store;
mod traffic;
mod turns;
mod versions;
mod world;

use std::panic::{AssertUnwindSafe, catch_unwind};

use database::Engine;

type Random = rand::rngs::Xoshiro256PlusPlus;

/// On SQLite, and on PostgreSQL.
const USUAL_SCHEDULES: [u64; 2] = [200, 20];

/// A long run goes on after a failure, but not after this many.
const MOST_FAILURES: usize = 8;

/// Runs the schedule of a seed, and returns how many crashes it had.
type Kind = fn(u64, Engine) -> usize;

const ONE_CLIENT: Kind = |seed, engine| schedule::run(seed, engine).crashes;
const TRAFFIC: Kind = |seed, engine| traffic::run(seed, engine).crashes;
const VERSIONS: Kind = |seed, engine| versions::run(seed, engine).crashes;

#[test]
fn no_crash_breaks_the_promise() {
    run_schedules("no_crash", ONE_CLIENT, Engine::Sqlite);
}

#[test]
fn every_history_is_linearizable() {
    run_schedules("linearizable", TRAFFIC, Engine::Sqlite);
}

#[test]
fn versions_and_locks_outlast_everything() {
    run_schedules("outlast", VERSIONS, Engine::Sqlite);
}

#[test]
fn all_that_holds_on_postgres_too() {
    let Some(server) = crate::test_service("TANNERY_TEST_POSTGRES", "the simulation on PostgreSQL") else {
        return;
    };
    let engine = Engine::postgres(server.parse().unwrap());
    for kind in [ONE_CLIENT, TRAFFIC, VERSIONS] {
        run_schedules("on_postgres_too", kind, engine.clone());
    }
}

fn run_schedules(test: &str, run: Kind, engine: Engine) {
    let variable = |name| std::env::var(name).ok().map(|value| value.parse::<u64>().expect(name));
    let (first, count) = match (variable("TANNERY_CRASH_SEED"), variable("TANNERY_CRASH_SCHEDULES")) {
        (None, None) => (0, USUAL_SCHEDULES[usize::from(matches!(engine, Engine::Postgres(_)))]),
        (seed, count) => (seed.unwrap_or_else(|| rand::random::<u64>() >> 16), count.unwrap_or(1)),
    };
    let (mut crashes, mut failed) = (0, Vec::new());
    for seed in first..first + count {
        match catch_unwind(AssertUnwindSafe(|| run(seed, engine.clone()))) {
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
        assert_eq!(schedule::run(seed, Engine::Sqlite).story, schedule::run(seed, Engine::Sqlite).story);
        assert_eq!(traffic::run(seed, Engine::Sqlite).story, traffic::run(seed, Engine::Sqlite).story);
        assert_eq!(versions::run(seed, Engine::Sqlite).story, versions::run(seed, Engine::Sqlite).story);
    }
}
