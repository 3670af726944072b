//! Schedules in which several clients run at once, with something befalling the store between their rounds.

mod client;
mod history;

use std::time::Duration;

use client::{Client, FOLDER, NAMES, Record, Request};
use history::is_linearizable;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::Random;
use super::database::Engine;
use super::disk::{PastShard, file_names, shard_name};
use super::machine::{Mishap, Plan};
use super::store::{CHECKPOINT_SEGMENTS, DEVICES, Store};
use crate::catalog::BlobState;

/// About as many steps as a round takes.
const ROUND_STEPS: usize = 70 * DEVICES;

#[derive(Debug, Clone, Copy)]
enum Event {
    Nothing,
    /// All devices store the shards of some earlier blob, late or once more.
    LateShards,
    TakeSnapshot,
    /// One device goes back to the snapshot. The others get back what they have deleted since.
    RestoreSnapshot,
    ReplaceEveryDevice,
    SetKey,
    BackUp,
    RollBack,
    LoseCatalog,
}

pub struct Traffic {
    store: Store,
    random: Random,
    record: Record,
    snapshot: Vec<PastShard>,
    pub story: Vec<String>,
    pub crashes: usize,
}

pub fn run(seed: u64, engine: Engine) -> Traffic {
    let mut random = Random::seed_from_u64(seed);
    let mut store = Store::new(random.random(), seed.is_multiple_of(3), engine);
    store.set_parity((!seed.is_multiple_of(4)).then_some(2));
    let mut record = Record::default();
    record.packed_thirds = *[0, 2, 3].choose(&mut random).unwrap();
    let mut traffic = Traffic { store, random, record, snapshot: Vec::new(), story: Vec::new(), crashes: 0 };
    traffic.store.start().unwrap();
    traffic.store.put(&FOLDER.parse().unwrap(), b"", traffic.has_key(), true).unwrap();
    for _ in 0..traffic.random.random_range(1..5) {
        traffic.run_round();
        traffic.run_event();
    }
    traffic.check_for_leaks();
    traffic
}

impl Traffic {
    fn has_key(&self) -> bool {
        self.store.config().key_file.is_some()
    }

    fn draw_request(&mut self, is_contest: bool) -> Request {
        use Request::*;
        if is_contest {
            return *[Create(0), Update(0), Update(0), Rebuild, Rebuild].choose(&mut self.random).unwrap();
        }
        // Most requests go to one name, so that they meet.
        let name = self.random.random_range(0..2 * NAMES).saturating_sub(NAMES);
        let copies = self.random.random_bool(0.5).then_some(0);
        let has_upload = u32::from(!self.record.uploads.borrow().is_empty());
        let weighted = [
            (Get(name), 5),
            (List(name), 2),
            (Put(name), 6),
            (Create(name), 4),
            (Update(name), 3),
            (Delete(name), 5),
            (DeleteAll, 1),
            (Copy { from: self.random.random_range(0..NAMES), to: name }, 5),
            (SendParts { name, parts: 1 + u32::from(self.random.random_bool(0.2)), copies }, 3),
            (Complete, 1 + 8 * has_upload),
            (GiveUp, has_upload),
            (Repair(name), 1),
            (Background, 2),
            (Compact, self.record.packed_thirds as u32),
            (Rebuild, 4),
        ];
        weighted.choose_weighted(&mut self.random, |(_, weight)| *weight).unwrap().0
    }

    fn run_round(&mut self) {
        // In some rounds, conditional writes and rebuilds are all that happens.
        let is_contest = self.random.random_bool(0.2);
        let mut scripts: Vec<Vec<Request>> = (0..self.random.random_range(2..5))
            .map(|_| (0..self.random.random_range(1..3)).map(|_| self.draw_request(is_contest)).collect())
            .collect();
        // A second migration would wait for the first, and nothing that waits can be given a turn.
        if self.random.random_bool(0.3) {
            scripts.push(vec![Request::Migrate]);
        }
        let mishap = *[Mishap::Error, Mishap::Kill, Mishap::PowerCut].choose(&mut self.random).unwrap();
        let mishap = self.random.random_bool(0.3).then(|| (self.random.random_range(0..ROUND_STEPS), mishap));
        self.story.push(format!("{scripts:?}, {mishap:?}"));

        let Self { store, random, record, .. } = self;
        store.machine.state().clock += Duration::from_millis(300);
        store.machine.begin(Plan { mishap, backup: None });
        store.call(async |service| {
            let client = Client { service, record };
            let run = async |script: &Vec<Request>| {
                for &request in script {
                    client.ask(request).await;
                }
            };
            store.machine.turns.interleave(scripts.iter().map(run).collect(), random).await
        });
        let (was_disturbed, failures) = (store.machine.end(), record.failures.take());
        assert!(was_disturbed || failures.is_empty(), "{failures:?}");
        if let Some((_, mishap @ (Mishap::Kill | Mishap::PowerCut))) = mishap {
            self.crashes += 1;
            store.stop();
            if mishap == Mishap::PowerCut {
                store.machine.state().disk.cut_power(random);
            }
            store.start().unwrap();
        }
        self.check();
    }

    fn run_event(&mut self) {
        use Event::*;
        let machine_has_backup = self.store.machine.state().backup.is_some();
        let weighted = [
            (Nothing, 4),
            (LateShards, 3),
            (TakeSnapshot, 2),
            (RestoreSnapshot, 6 * u32::from(!self.snapshot.is_empty())),
            (ReplaceEveryDevice, if self.record.uploads.borrow().is_empty() { 0 } else { 3 }),
            (SetKey, u32::from(!self.has_key())),
            (BackUp, 3),
            (RollBack, 6 * u32::from(machine_has_backup)),
            (LoseCatalog, 2),
        ];
        let event = weighted.choose_weighted(&mut self.random, |(_, weight)| *weight).unwrap().0;
        self.story.push(format!("{event:?}"));
        let machine = self.store.machine.clone();
        match event {
            Nothing => return,
            LateShards => {
                let past = machine.state().disk.past_shards.clone();
                let name = past.choose(&mut self.random).map(|shard| shard.path.file_name());
                let late = past.iter().filter(|shard| Some(shard.path.file_name()) == name);
                late.for_each(|shard| machine.state().disk.put_back(shard));
            }
            TakeSnapshot => self.snapshot = machine.state().disk.snapshot(&self.store.config().data_dir),
            RestoreSnapshot => {
                self.heal();
                let device = self.store.device(self.random.random_range(0..DEVICES));
                let disk = &mut machine.state().disk;
                disk.snapshot(&device).iter().for_each(|shard| disk.destroy(&shard.path));
                self.snapshot.iter().for_each(|shard| disk.put_back(shard));
            }
            ReplaceEveryDevice => {
                self.heal();
                for device in 0..DEVICES {
                    machine.state().disk.destroy(&self.store.device(device));
                    self.store.call(async |service| service.devices.replace(device as u64).await).unwrap();
                }
            }
            SetKey => {
                self.store.set_key();
                self.store.start().unwrap();
            }
            BackUp => {
                let state = &mut *machine.state();
                state.backup = Some(state.back_up());
            }
            RollBack => {
                self.heal();
                let backup = machine.state().backup.clone();
                self.store.replace_catalog(backup.as_ref());
                self.store.start().unwrap();
            }
            LoseCatalog => {
                self.heal();
                self.store.replace_catalog(None);
                self.store.rebuild().and_then(|()| self.store.start()).unwrap();
            }
        }
        self.heal();
        let summary = self.store.call(async |service| service.accounting.summary().await).unwrap();
        assert!(!summary.catalog_behind, "the store takes a retired blob for a lost write");
        self.check();
    }

    fn heal(&self) {
        self.store.call(async |service| service.index.blobs.devices.tidy());
        // Past every pause of the healer.
        self.store.machine.state().clock += Duration::from_secs(600);
        self.store.work_in_background(Duration::ZERO).unwrap();
    }

    fn check(&mut self) {
        for name in 0..NAMES {
            self.store
                .call(async |service| Client { service, record: &self.record }.ask(Request::Get(name)).await);
            let calls = self.record.calls[name].borrow();
            self.story.push(format!("  {} calls on name {name}, the last {:?}", calls.len(), calls.last()));
            assert!(is_linearizable(&calls), "no order explains {calls:#?}");
        }
    }

    /// Once the grace period is over, the devices hold the shards of the live blobs and nothing else.
    fn check_for_leaks(&mut self) {
        self.heal();
        self.store.work_in_background(self.store.config().grace_period).unwrap();
        self.store.compact().unwrap();
        self.check();
        let mut rows =
            self.store.call(async |service| service.index.blobs.catalog.blobs(None).await).unwrap();
        rows.retain(|row| row.state != BlobState::Collected);
        assert!(rows.iter().all(|row| row.entry.is_some()), "rows have leaked: {rows:?}");
        let segments = rows.iter().filter(|row| row.name.segment_number().is_some());
        assert_eq!(segments.count(), CHECKPOINT_SEGMENTS, "segments have leaked");
        let live: Vec<String> = rows.iter().map(|row| shard_name(row.name)).collect();
        for device in 0..DEVICES {
            let mut shards = file_names(&self.store.device(device));
            shards.retain(|name| name.ends_with(".shard"));
            shards.sort();
            assert_eq!(shards, live, "on device {device}");
        }
    }
}

impl Drop for Traffic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.story.join("\n"));
        }
    }
}
