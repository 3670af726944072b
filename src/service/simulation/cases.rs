//! Stories that are too particular to be left to chance. The world checks the model after each operation.

use std::cell::Cell;

use rand::SeedableRng;

use super::Random;
use super::database::Engine;
use super::machine::{Mishap, Plan};
use super::model::Reading;
use super::store::{DEVICES, Store, packed, upload};
use super::world::Operation::{self, *};
use super::world::{self, World, message_id};
use crate::catalog::Condition;
use crate::service::Upload;

const PUT: Operation = Put { id: 0, size: 16, seal: false };

const A_YEAR_BACK: Operation = StepClock { seconds: -365 * 24 * 3600 };

fn world_after(operations: &[Operation]) -> World {
    let mut world = World::new(0, false, Engine::Sqlite);
    operations.iter().for_each(|&operation| world.run(operation));
    world
}

fn at_every_step(before: &[Operation], (operation, mishap): (Operation, Mishap), then: impl Fn(&mut World)) {
    for step in 0.. {
        let mut world = world_after(before);
        let was_reached = world.run_with(operation, Plan { mishap: Some((step, mishap)), backup: None });
        then(&mut world);
        world.crash(Mishap::PowerCut);
        world.settle_and_check_for_leaks();
        if !was_reached {
            break;
        }
    }
}

#[test]
fn an_interrupted_rebuild_can_be_run_again() {
    let before = [Start, PUT, Put { id: 1, size: 16, seal: false }, LoseCatalog];
    at_every_step(&before, (Rebuild, Mishap::Kill), |world| {
        [Start, Rebuild, Start, OutlastGrace].into_iter().for_each(|operation| world.run(operation));
        assert_eq!(world.readings, [Reading::Write(0), Reading::Write(1)]);
    });
}

#[test]
fn a_deletion_outlives_the_catalog_wherever_its_compaction_is_cut_off() {
    let before = [Start, Pack { id: 0 }, Pack { id: 1 }, Compact, Delete { id: 0 }, Background];
    at_every_step(&before, (Compact, Mishap::PowerCut), |world| {
        [LoseCatalog, Rebuild, Start].into_iter().for_each(|operation| world.run(operation));
        assert_eq!(world.readings, [Reading::Absent, Reading::Write(1)]);
    });
}

#[test]
fn a_deletion_outlives_every_catalog_while_a_reader_keeps_its_shards() {
    let mut world = world_after(&[Start, PUT, BeginReading { id: 0 }, Delete { id: 0 }, Background]);
    for _ in 0..2 {
        [LoseCatalog, Rebuild, Start, Background, Compact].into_iter().for_each(|next| world.run(next));
        assert_eq!(world.readings[0], Reading::Absent);
    }
    world.settle_and_check_for_leaks();
}

#[test]
fn a_lost_move_is_taken_back_although_an_absent_device_might_have_the_old_blob() {
    let mut world = world_after(&[Start, PUT]);
    world.run_with(Migrate, Plan { mishap: None, backup: Some(0) });
    let unmount = Harm { device: 0, harm: world::Harm::Unmount };
    [unmount, RollBack, Rebuild, Start].into_iter().for_each(|next| world.run(next));
    assert_eq!(world.readings[0], Reading::Write(0));
}

#[test]
fn a_second_deletion_does_not_take_the_first_off_the_devices() {
    let deleted = [Start, Pack { id: 0 }, BeginReading { id: 0 }, Delete { id: 0 }, Background];
    let mut world = world_after(&deleted);
    for second_deletion in [Delete { id: 0 }, Start] {
        [LoseCatalog, Rebuild, Start, second_deletion].into_iter().for_each(|next| world.run(next));
        assert_eq!(world.readings[0], Reading::Absent);
    }
}

#[test]
fn the_loser_of_a_rebuild_does_not_take_the_place_of_a_winner_that_has_moved() {
    for (write, moves) in [(PUT, Migrate), (Pack { id: 0 }, Compact)] {
        at_every_step(&[Start, Pack { id: 0 }], (write, Mishap::Kill), |world| {
            [Rebuild, Start, Pack { id: 1 }].into_iter().for_each(|next| world.run(next));
            let winner = world.readings[0];
            world.run_with(moves, Plan { mishap: None, backup: Some(0) });
            [RollBack, Rebuild, Start].into_iter().for_each(|next| world.run(next));
            assert_eq!(world.readings[0], winner);
        });
    }
}

#[test]
fn an_interrupted_first_start_is_finished_by_the_next() {
    at_every_step(&[], (Start, Mishap::Kill), |world| world.run(Start));
}

#[test]
fn an_interrupted_replacement_leaves_nothing_behind() {
    let before = [Start, PUT, Harm { device: 3, harm: world::Harm::Wipe }];
    at_every_step(&before, (Recover, Mishap::Kill), |world| world.run(Start));
}

#[test]
fn a_lost_write_beats_a_sealed_version_whose_only_other_device_never_had_it() {
    let mut world = World::new(0, true, Engine::Sqlite);
    let sealed = Put { id: 0, size: 16, seal: true };
    [Start, Harm { device: 0, harm: world::Harm::Wipe }, sealed].into_iter().for_each(|next| world.run(next));
    world.run_with(Background, Plan { mishap: None, backup: Some(0) });
    [PUT, RollBack, Rebuild, Start].into_iter().for_each(|next| world.run(next));
    assert_eq!(world.readings[0], Reading::Write(1));
}

#[test]
fn a_lost_write_outlasts_an_absent_device_and_the_grace_period() {
    let mut world = World::new(0, true, Engine::Sqlite);
    [Start, Put { id: 0, size: 16, seal: true }].into_iter().for_each(|next| world.run(next));
    world.run_with(Background, Plan { mishap: None, backup: Some(0) });
    let unmount = Harm { device: 0, harm: world::Harm::Unmount };
    [PUT, unmount, RollBack, Rebuild, Start, Recover, OutlastGrace, Rebuild, Start]
        .into_iter()
        .for_each(|next| world.run(next));
    assert_eq!(world.readings[0], Reading::Write(1));
}

#[test]
fn the_later_write_wins_a_rebuild_although_the_clock_went_back() {
    at_every_step(&[Start, PUT, A_YEAR_BACK, Start], (PUT, Mishap::Kill), |world| {
        world.run(Start);
        let was_replaced = world.readings[0] == Reading::Write(1);
        [LoseCatalog, Rebuild, Start].into_iter().for_each(|operation| world.run(operation));
        assert!(!was_replaced || world.readings[0] == Reading::Write(1));
    });
}

#[test]
fn a_write_wins_over_one_that_was_cut_off_before_the_clock_went_back() {
    at_every_step(&[Start], (PUT, Mishap::Kill), |world| {
        [A_YEAR_BACK, Start, PUT, LoseCatalog, Rebuild, Start].into_iter().for_each(|next| world.run(next));
        assert_eq!(world.readings[0], Reading::Write(1));
    });
}

#[test]
fn the_modification_time_moves_on_when_the_clock_goes_back() {
    let modified = |world: &World| {
        world.store.call(async |service| service.index.find(&message_id(0)).await.unwrap().head.modified)
    };
    let mut world = world_after(&[Start, PUT, A_YEAR_BACK, Start]);
    let before = modified(&world);
    world.run(PUT);
    assert!(modified(&world) > before);
}

#[test]
fn scrubbing_and_mending_go_on_when_the_clock_goes_back() {
    for harm in [world::Harm::Rot, world::Harm::LoseShards] {
        world_after(&[Start, PUT, Harm { device: 3, harm }, A_YEAR_BACK, Heal]);
    }
}

#[test]
fn a_clock_that_leaps_ahead_uses_up_no_grace() {
    let mut world = world_after(&[Start]);
    world.run_with(PUT, Plan { mishap: None, backup: Some(5) });
    let leap = StepClock { seconds: 10 * 365 * 24 * 3600 };
    [RollBack, Start, Background, leap, Background, Heal, Rebuild, Start]
        .into_iter()
        .for_each(|next| world.run(next));
    assert_eq!(world.readings[0], Reading::Write(0));
}

#[test]
fn the_loser_of_a_condition_stays_the_loser_wherever_it_is_cut_off_and_the_catalog_lost() {
    for (usual, step) in
        [upload, packed].into_iter().flat_map(|usual| (0..24 * DEVICES).map(move |step| (usual, step)))
    {
        let mut world = world_after(&[Start]);
        let Store { machine, .. } = &world.store;
        let create = |bytes| Upload { condition: Condition::unchanged(None), ..usual(&message_id(0), bytes) };
        machine.begin(Plan { mishap: Some((step, Mishap::Kill)), backup: None });
        let winner = Cell::new(None);
        world.store.call(async |service| {
            let ask = async |bytes: &'static [u8]| {
                if service.uploads.store(create(bytes)).await.is_ok() {
                    assert_eq!(winner.replace(Some(bytes)), None);
                }
            };
            machine
                .turns
                .interleave(vec![ask(b"first"), ask(b"second")], &mut Random::seed_from_u64(step as u64))
                .await
        });
        machine.end();
        world.store.replace_catalog(None);
        world.store.rebuild().and_then(|()| world.store.start()).unwrap();
        if let Some(winner) = winner.get() {
            assert_eq!(world.store.get(&message_id(0)).unwrap(), winner, "at step {step}");
        }
    }
}

#[test]
fn a_backup_from_the_middle_of_a_checkpoint_does_not_build_on_segments_that_are_gone() {
    for step in (0..18 * DEVICES).step_by(3) {
        let mut world = world_after(&[Start, Pack { id: 0 }, Background]);
        world.run_with(Compact, Plan { mishap: None, backup: Some(step) });
        [RollBack, Start, LoseCatalog, Rebuild, Start].into_iter().for_each(|next| world.run(next));
        assert_eq!(world.readings[0], Reading::Write(0));
    }
}
