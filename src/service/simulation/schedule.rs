//! Drawing a schedule from a seed: the operations, and the steps at which they go wrong.

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::database::Engine;
use super::machine::{Mishap, Plan};
use super::store::DEVICES;
use super::world::{Harm, IDS, Operation, World};

const YEAR: i64 = 365 * 24 * 3600;

/// Runs one schedule. It ends with a power cut, after which all must come right.
pub fn run(seed: u64, engine: Engine) -> World {
    let mut world = World::new(seed, seed.is_multiple_of(3), engine);
    // A schedule leans to one kind of trouble, so that a short one can go deep.
    let theme =
        *[Theme::Catalog, Theme::Catalog, Theme::Devices, Theme::Both].choose(&mut world.random).unwrap();
    let packed_share = *[0.0, 0.6, 1.0].choose(&mut world.random).unwrap();
    while !world.store.is_running() {
        let plan = Plan { backup: None, ..draw_plan(&mut world, Operation::Start, FIRST_START_STEPS) };
        world.run_with(Operation::Start, plan);
    }
    for _ in 0..world.random.random_range(4..14) {
        let operation = draw_operation(&mut world, theme, packed_share);
        // Two messages must share a pack before one can leave bytes behind in it.
        if operation == Operation::Compact && world.random.random_bool(0.5) {
            (0..IDS).for_each(|id| world.run(Operation::Pack { id }));
        }
        // A deletion is easiest to lose while its shards stay.
        let read = match operation {
            Operation::Delete { id } if world.random.random_bool(0.5) => Some(Operation::BeginReading { id }),
            _ => None,
        };
        read.into_iter().for_each(|read| world.run(read));
        let plan = draw_plan(&mut world, operation, usual_steps(operation));
        world.run_with(operation, plan);
        if read.is_some() && world.store.is_running() {
            world.run(Operation::Background);
        }
    }
    world.crash(Mishap::PowerCut);
    world.settle_and_check_for_leaks();
    world
}

#[derive(Clone, Copy, PartialEq)]
enum Theme {
    Catalog,
    Devices,
    Both,
}

fn draw_operation(world: &mut World, theme: Theme, packed_share: f64) -> Operation {
    use Operation::*;
    let (has_key, has_backup) =
        (world.store.config().key_file.is_some(), world.store.machine.state().backup.is_some());
    let random = &mut world.random;
    // Most changes go to one message, so that they meet.
    let (id, device) = (random.random_range(0..2 * IDS).saturating_sub(IDS), random.random_range(0..DEVICES));
    let size = *[16, 16, 300, 2000].choose(random).unwrap();
    let (put, pack) = (Put { id, size, seal: has_key && random.random_bool(0.7) }, Pack { id });
    let (put, packs) =
        (if random.random_bool(packed_share) { pack } else { put }, u32::from(packed_share > 0.0));
    let harm = *[
        self::Harm::Unmount,
        self::Harm::Unmount,
        self::Harm::Wipe,
        self::Harm::LoseShards,
        self::Harm::Rot,
    ]
    .choose(random)
    .unwrap();
    let step_clock = StepClock { seconds: *[-YEAR, -3600, -2, YEAR].choose(random).unwrap() };
    let (catalog, devices) = (u32::from(theme != Theme::Devices), u32::from(theme != Theme::Catalog));
    let roll_back = (RollBack, 8 * catalog * u32::from(has_backup));
    let weighted = match world.store.is_running() {
        _ if world.lacks_catalog => vec![(Rebuild, 4), (Start, 1)],
        false => {
            vec![(Start, 16), (Rebuild, 4), (LoseCatalog, 3 * catalog), roll_back]
        }
        true if world.writes.is_empty() => vec![(put, 1)],
        true => vec![
            (put, 16),
            (BadPut { id }, 1),
            (Compact, 6 * packs),
            (Migrate, 4),
            (Delete { id }, 5),
            (BeginReading { id }, 3 * catalog),
            (Repair { id }, 2 * devices),
            (Background, 4),
            (Heal, 4 * devices),
            (OutlastGrace, 2),
            (Purge, 1),
            (Rebuild, 1),
            (LoseCatalog, 4 * catalog),
            roll_back,
            (step_clock, 4),
            (Harm { device, harm }, 16 * devices * u32::from(world.is_whole)),
            (Recover, 8 * u32::from(world.outage.is_some())),
        ],
    };
    weighted.choose_weighted(random, |(_, weight)| *weight).unwrap().0
}

const FIRST_START_STEPS: usize = 18 * DEVICES;

/// A little more than an operation tends to take, so that a mishap can come at any step or just after the last.
fn usual_steps(operation: Operation) -> usize {
    match operation {
        Operation::Put { seal: false, .. } => 14 * DEVICES,
        Operation::Put { .. } | Operation::Pack { .. } => 9 * DEVICES,
        Operation::Compact | Operation::Migrate => 42 * DEVICES,
        Operation::Heal | Operation::OutlastGrace | Operation::Background => 18 * DEVICES,
        Operation::Start | Operation::Rebuild | Operation::Recover | Operation::BadPut { .. } => 10 * DEVICES,
        Operation::Delete { .. } | Operation::Repair { .. } | Operation::Purge => 3 * DEVICES + 1,
        Operation::LoseCatalog
        | Operation::RollBack
        | Operation::BeginReading { .. }
        | Operation::StepClock { .. }
        | Operation::Harm { .. } => 0,
    }
}

fn draw_plan(world: &mut World, operation: Operation, steps: usize) -> Plan {
    if steps == 0 {
        return Plan::default();
    }
    let (random, odds) = (&mut world.random, if operation == Operation::Start { 0.2 } else { 0.45 });
    let mishap = *[Mishap::Error, Mishap::Kill, Mishap::PowerCut].choose(random).unwrap();
    let takes_backup = !world.lacks_catalog && random.random_bool(0.25);
    Plan {
        mishap: random.random_bool(odds).then(|| (random.random_range(0..steps), mishap)),
        backup: takes_backup.then(|| random.random_range(0..steps)),
    }
}
