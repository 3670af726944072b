//! Random operations and faults against a model.
//!
//! Whatever happens, no read may give wrong bytes. And while the model counts a message's damage
//! as within the tolerance, every read and repair of it must succeed.
//!
//! `TANNERY_SIMULATION_SECONDS` runs fresh seeds for that long; `TANNERY_SIMULATION_SEED` replays one.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::support::*;

const DEVICES: usize = 8;
const TOLERANCE: usize = 4;
const STEPS: usize = 250;

struct Modelled {
    bytes: Vec<u8>,
    symbol_size: usize,
    shard_name: PathBuf,
    /// Devices whose shard may be absent or damaged.
    damaged: BTreeSet<usize>,
    /// The sum of the injected rates.
    injected: f64,
}

struct World {
    server: Server,
    random: Xoshiro256PlusPlus,
    messages: BTreeMap<&'static str, Modelled>,
    offline: BTreeSet<usize>,
    /// Those of the offline devices that were wiped, and so need replacing.
    wiped: BTreeSet<usize>,
}

impl World {
    fn is_within_tolerance(&self, message: &Modelled) -> bool {
        let lost = message.damaged.union(&self.offline).count();
        if message.injected == 0.0 { lost <= TOLERANCE } else { lost <= 1 && message.injected <= 0.06 }
    }

    fn step(&mut self) {
        let id = *["a", "b", "c"].choose(&mut self.random).unwrap();
        let device = self.random.random_range(0..DEVICES);
        match self.random.random_range(0..100) {
            0..15 => self.put(id),
            15..18 => {
                let status = self.server.call(&format!("DELETE /v1/messages/{id}")).status;
                assert_eq!(status, if self.messages.remove(id).is_some() { 204 } else { 404 });
            }
            18..20 => self.server.restart(),
            20..26 => self.take_away(device),
            26..36 => self.bring_back(),
            _ if !self.messages.contains_key(id) => {
                assert_eq!(self.server.call(&format!("GET /v1/messages/{id}")).status, 404)
            }
            36..46 => self.damage(id, device),
            46..54 => self.inject(id),
            54..57 => {
                self.server.clear(id);
                self.messages.get_mut(id).unwrap().injected = 0.0;
            }
            57..67 => self.repair(id),
            67..82 => self.read_symbol(id),
            _ => self.read_range(id),
        }
    }

    fn put(&mut self, id: &'static str) {
        let size = *[0, 1, 5000, 97_280, 300_000].choose(&mut self.random).unwrap();
        let (bytes, symbol_size) =
            (random_bytes(size, self.random.random()), self.random.random_range(32..100));
        let witness = (0..DEVICES)
            .find(|device| !self.offline.contains(device))
            .map(|device| self.server.device(device));
        let before = witness.as_deref().map(files_in).unwrap_or_default();
        let answer = send(
            self.server
                .request(&format!("PUT /v1/messages/{id}?vertices=32&symbol_size={symbol_size}"))
                .body(bytes.clone()),
        );
        if self.offline.len() >= TOLERANCE {
            return answer.assert_problem(503, "devices_unavailable", "");
        }
        assert_eq!(answer.ok()["missing_devices"], json!(self.offline));
        let witness = witness.unwrap();
        let shard = files_in(&witness).into_iter().find(|path| !before.contains(path)).unwrap();
        let shard_name = shard.strip_prefix(witness).unwrap().into();
        self.messages.insert(
            id,
            Modelled { bytes, symbol_size, shard_name, damaged: self.offline.clone(), injected: 0.0 },
        );
    }

    fn take_away(&mut self, device: usize) {
        self.offline.insert(device);
        if self.random.random_bool(0.6) {
            return self.server.simulate([device], json!({"state": "offline"}));
        }
        _ = remove_all(self.server.device(device));
        self.server.call("GET /v1/admin/devices").ok();
        self.wiped.insert(device);
        self.messages.values_mut().for_each(|message| _ = message.damaged.insert(device));
    }

    fn bring_back(&mut self) {
        let Some(device) = self.offline.pop_first() else { return };
        if !self.wiped.remove(&device) {
            return self.server.simulate([device], json!({}));
        }
        self.server.call(&format!("POST /v1/admin/devices/{device}/replace")).ok();
        for message in self
            .messages
            .values_mut()
            .filter(|message| message.damaged.union(&self.offline).count() <= TOLERANCE)
        {
            assert!(self.server.device(device).join(&message.shard_name).exists());
            message.damaged.retain(|device| self.offline.contains(device));
        }
    }

    fn damage(&mut self, id: &str, device: usize) {
        let message = self.messages.get_mut(id).unwrap();
        let path = self.server.device(device).join(&message.shard_name);
        let (cut, kind, seed) =
            (self.random.random::<f64>(), self.random.random_range(0..3), self.random.random());
        message.damaged.insert(device);
        let Ok(bytes) = fs::read(&path) else { return };
        let kept = &bytes[..(cut * bytes.len() as f64) as usize];
        match kind {
            0 => fs::remove_file(path),
            1 => fs::write(path, kept),
            _ => fs::write(path, [kept, &random_bytes(bytes.len() - kept.len(), seed)].concat()),
        }
        .unwrap();
    }

    fn inject(&mut self, id: &str) {
        let rate = *[0.01, 0.03, 0.03, 0.2, 0.5].choose(&mut self.random).unwrap();
        let kind = ["silent", "bitrot", "erase"].choose(&mut self.random).unwrap();
        let pattern = ["uniform", "burst"].choose(&mut self.random).unwrap();
        self.server.corrupt(
            id,
            json!({"rate": rate, "kind": kind, "pattern": pattern, "seed": self.random.random::<u32>()}),
        );
        self.messages.get_mut(id).unwrap().injected += rate;
    }

    fn repair(&mut self, id: &str) {
        let answer = self.server.call(&format!("POST /v1/admin/messages/{id}/repair"));
        if answer.status == 503 && !self.is_within_tolerance(&self.messages[id]) {
            return;
        }
        assert_eq!(answer.ok()["unreachable_shards"], self.offline.len());
        assert_eq!(self.server.repair(id)["repaired"], 0);
        let message = self.messages.get_mut(id).unwrap();
        message.damaged.retain(|device| self.offline.contains(device));
        message.injected = 0.0;
    }

    fn read_symbol(&mut self, id: &str) {
        let message = &self.messages[id];
        let index = self.random.random_range(0..=message.bytes.len() / message.symbol_size);
        let answer = self.server.call(&format!(
            "GET /v1/messages/{id}/symbols/{index}?fallback=true&seed={}",
            self.random.random::<u32>()
        ));
        match message.bytes.chunks(message.symbol_size).nth(index) {
            None => assert_eq!(answer.status, 404),
            Some(_) if answer.status == 503 && !self.is_within_tolerance(message) => {}
            Some(symbol) => assert_eq!(answer.ok()["hex"], hex::encode(symbol)),
        }
    }

    fn read_range(&mut self, id: &str) {
        let message = &self.messages[id];
        let first = self.random.random_range(0..message.bytes.len().max(1));
        let range = if message.bytes.is_empty() { "bytes=-1".into() } else { format!("bytes={first}-") };
        match try_send(self.server.request(&format!("GET /v1/messages/{id}")).header("range", range)) {
            Ok(answer) if answer.status < 300 => {
                assert!(answer.bytes == message.bytes[first..], "wrong bytes")
            }
            _ => assert!(!self.is_within_tolerance(message), "a read failed within the tolerance"),
        }
    }

    fn check_that_nothing_leaked(&mut self) {
        while !self.offline.is_empty() {
            self.bring_back();
        }
        self.messages
            .keys()
            .for_each(|id| assert_eq!(self.server.call(&format!("DELETE /v1/messages/{id}")).status, 204));
        self.server.restart();
        // It clears away the records of the deletions that devices had missed.
        self.server.compact();
        assert_eq!(self.server.files(), [] as [PathBuf; 0]);
    }
}

fn simulate(seed: u64) {
    // The runner shows this only if the test fails.
    println!("replay with TANNERY_SIMULATION_SEED={seed}");
    let server = Server::start(&[("DEVICES", &DEVICES.to_string()), NO_HEALING[0], NO_HEALING[1]]);
    let (messages, offline, wiped) = Default::default();
    let mut world =
        World { server, random: Xoshiro256PlusPlus::seed_from_u64(seed), messages, offline, wiped };
    (0..STEPS).for_each(|_| world.step());
    world.check_that_nothing_leaked();
}

#[test]
fn the_service_follows_the_model() {
    let variable = |name: &str| std::env::var(name).ok().map(|value| value.parse::<u64>().unwrap());
    match (variable("TANNERY_SIMULATION_SEED"), variable("TANNERY_SIMULATION_SECONDS")) {
        (Some(seed), _) => simulate(seed),
        (None, None) => (1..=3).for_each(simulate),
        (None, Some(seconds)) => {
            let deadline = Instant::now() + Duration::from_secs(seconds);
            while Instant::now() < deadline {
                simulate(rand::random());
            }
        }
    }
}
