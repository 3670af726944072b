//! Doing an operation to the store and to the model.

mod checks;

use std::time::Duration;

use rand::{RngExt, SeedableRng};

use super::Random;
use super::database::Engine;
use super::machine::{Mishap, Plan};
use super::model::{Promise, Reading};
use super::store::Store;
use crate::device::BlobName;
use crate::id::MessageId;

pub const IDS: usize = 2;

/// After this long every blob is due for a scrub, and every pause of the healer is over.
const HEALING_TIME: Duration = Duration::from_secs(8 * 24 * 3600);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Start,
    Put {
        id: usize,
        size: usize,
        seal: bool,
    },
    /// A write that shares its blob, or will once it is compacted.
    Pack {
        id: usize,
    },
    Compact,
    /// Moves every blob to the store's code, and seals it if there is a key.
    Migrate,
    /// An upload that contradicts its digest.
    BadPut {
        id: usize,
    },
    Delete {
        id: usize,
    },
    /// A download that stalls, and so keeps the message's shards until a stop or a compaction.
    BeginReading {
        id: usize,
    },
    Repair {
        id: usize,
    },
    Background,
    /// The wall clock moves on until all healing is due, and the background tasks run.
    Heal,
    /// The same for the store's own clock and the grace period.
    OutlastGrace,
    Purge,
    Rebuild,
    LoseCatalog,
    RollBack,
    StepClock {
        seconds: i64,
    },
    Harm {
        device: usize,
        harm: Harm,
    },
    /// Mounts or replaces the device that is out.
    Recover,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Harm {
    Unmount,
    Wipe,
    LoseShards,
    Rot,
}

#[derive(Default)]
pub struct Write {
    pub id: usize,
    pub bytes: Vec<u8>,
    is_sealed: bool,
    /// The blobs that it was written as or has been read from.
    pub versions: Vec<BlobName>,
    is_packed: bool,
    has_ended: bool,
}

pub struct World {
    pub store: Store,
    pub random: Random,
    pub promises: [Promise; IDS],
    pub writes: Vec<Write>,
    /// What each message last read as.
    pub readings: [Reading; IDS],
    /// The blob that each was read from.
    blobs: [Option<BlobName>; IDS],
    /// The device that is unmounted or wiped.
    pub outage: Option<(usize, Harm)>,
    /// Whether every message has all its shards, so that a device can be harmed within the tolerance.
    pub is_whole: bool,
    has_rotted: bool,
    pub lacks_catalog: bool,
    /// Each operation so far, and how it went.
    pub story: Vec<String>,
    pub crashes: usize,
}

pub fn message_id(id: usize) -> MessageId {
    format!("message-{id}").parse().unwrap()
}

impl World {
    pub fn new(seed: u64, has_key: bool, engine: Engine) -> Self {
        let mut random = Random::seed_from_u64(seed);
        let mut store = Store::new(random.random(), has_key, engine);
        store.set_parity(Some(2));
        Self {
            store,
            random,
            promises: std::array::from_fn(|_| Promise::new()),
            writes: Vec::new(),
            readings: [Reading::Absent; IDS],
            blobs: [None; IDS],
            outage: None,
            is_whole: true,
            has_rotted: false,
            lacks_catalog: false,
            story: Vec::new(),
            crashes: 0,
        }
    }

    pub fn run(&mut self, operation: Operation) {
        self.run_with(operation, Plan::default());
    }

    /// Says whether the mishap came before the operation's end.
    pub fn run_with(&mut self, operation: Operation, plan: Plan) -> bool {
        self.story.push(format!("{operation:?}, {plan:?}"));
        let change = self.prepare(operation);
        let machine = self.store.machine.clone();
        machine.state().clock += Duration::from_millis(300);
        machine.begin(plan);
        let outcome = self.perform(operation);
        let was_disturbed = machine.end();
        self.story.push(format!("  {} steps, ok: {}", machine.state().steps, outcome.is_ok()));

        self.judge(operation, &outcome, was_disturbed);
        if let (Some((id, change)), Ok(())) = (change, &outcome) {
            self.acknowledge(id, change);
        }
        if operation == Operation::Heal && !was_disturbed && self.outage.is_none() {
            self.check_healed();
            self.is_whole = true;
        }
        if let Some((_, mishap @ (Mishap::Kill | Mishap::PowerCut))) = plan.mishap {
            self.crash(mishap);
        }
        if self.store.is_running() {
            self.read_all();
        }
        was_disturbed
    }

    /// Tells the model of the change that is about to be attempted, if there is one.
    fn prepare(&mut self, operation: Operation) -> Option<(usize, Reading)> {
        let (id, change) = match operation {
            Operation::Put { id, size, seal } => {
                let bytes = (0..size).map(|_| self.random.random()).collect();
                self.writes.push(Write { id, bytes, is_sealed: seal, ..Write::default() });
                (id, Reading::Write(self.writes.len() - 1))
            }
            Operation::Pack { id } => {
                let (bytes, is_sealed) =
                    (self.random.random::<[u8; 16]>().into(), self.store.config().key_file.is_some());
                self.writes.push(Write { id, bytes, is_sealed, is_packed: true, ..Write::default() });
                (id, Reading::Write(self.writes.len() - 1))
            }
            Operation::Delete { id } => (id, Reading::Absent),
            _ => return None,
        };
        self.promises[id].attempt(change);
        Some((id, change))
    }

    fn perform(&mut self, operation: Operation) -> anyhow::Result<()> {
        let (machine, store) = (self.store.machine.clone(), &mut self.store);
        match operation {
            Operation::Start => store.start()?,
            Operation::Put { id, .. } | Operation::Pack { id } => {
                let write = self.writes.last_mut().expect("it was prepared");
                machine.state().versions.clear();
                let stored = match write.is_packed {
                    false => store.put(&message_id(id), &write.bytes, write.is_sealed, true),
                    true => store.pack(&message_id(id), &write.bytes),
                };
                write.versions = machine.state().versions.clone();
                stored?
            }
            Operation::Compact => {
                store.readers.clear();
                store.compact()?;
            }
            Operation::Migrate => _ = store.call(async |service| service.mover.migrate(true, false).await)?,
            Operation::BadPut { id } => store.put(&message_id(id), b"not what was meant", false, false)?,
            Operation::Delete { id } => store.call(async |service| {
                service.gate.delete(message_id(id), Default::default()).await.map(drop)
            })?,
            Operation::BeginReading { id } => {
                let reader = store.call(async |service| {
                    service.index.open_version(&message_id(id), Default::default()).await
                })?;
                store.readers.push(reader);
            }
            Operation::Repair { id } => {
                _ = store.call(async |service| {
                    service.checks.repair(message_id(id), Default::default(), false).await
                })?
            }
            Operation::Background => store.work_in_background(Duration::ZERO)?,
            Operation::Heal => {
                machine.state().clock += HEALING_TIME;
                store.work_in_background(Duration::ZERO)?
            }
            Operation::OutlastGrace => store.work_in_background(store.config().grace_period)?,
            Operation::Purge => _ = store.call(async |service| service.accounting.purge(None).await)?,
            Operation::Rebuild => store.rebuild()?,
            Operation::LoseCatalog => {
                machine.state().backup = None;
                store.replace_catalog(None);
                self.lacks_catalog = true;
            }
            Operation::RollBack => {
                let backup = machine.state().backup.clone().expect("there is a backup");
                store.replace_catalog(Some(&backup));
            }
            Operation::StepClock { seconds } => {
                let clock = &mut machine.state().clock;
                *clock = Duration::from_secs(clock.as_secs().saturating_add_signed(seconds));
            }
            Operation::Harm { device, harm } => self.harm(device, harm),
            Operation::Recover => match self.outage.expect("a device is out") {
                (device, Harm::Unmount) => {
                    store.mount(device);
                    store.call(async |service| service.index.blobs.devices.probe(true));
                    self.outage = None;
                }
                (device, _) => {
                    _ = store.call(async |service| service.devices.replace(device as u64).await)?
                }
            },
        }
        Ok(())
    }

    /// The service is not told, and finds out in the course of its next calls.
    fn harm(&mut self, device: usize, harm: Harm) {
        let (directory, machine) = (self.store.device(device), self.store.machine.clone());
        let shards = machine.state().disk.shards().into_iter().map(|(path, _)| path);
        let shards: Vec<_> = shards.filter(|path| path.starts_with(&directory)).collect();
        match harm {
            Harm::Unmount => self.store.unmount(device),
            Harm::Wipe => machine.state().disk.destroy(&directory),
            Harm::LoseShards => shards.iter().for_each(|path| machine.state().disk.destroy(path)),
            Harm::Rot => shards.iter().for_each(|path| machine.state().disk.rot(path, &mut self.random)),
        }
        self.outage = matches!(harm, Harm::Unmount | Harm::Wipe).then_some((device, harm));
        self.has_rotted |= harm == Harm::Rot;
        self.is_whole = false;
    }

    /// Once the log says that a write has ended its own blob goes, and after a compaction its bytes in a pack do.
    fn check_ended(&self, is_compacted: bool) {
        let summary = self.store.call(async |service| service.accounting.summary().await).unwrap();
        let is_excused =
            self.outage.is_some() || !self.store.readers.is_empty() || summary.unaccounted_versions > 0;
        for (number, write) in
            self.writes.iter().enumerate().filter(|(_, write)| write.has_ended && !is_excused)
        {
            assert!(
                write.is_packed && !is_compacted || !self.has_trace_of(number),
                "write {number} is not gone"
            );
        }
    }

    fn has_trace_of(&self, write: usize) -> bool {
        self.writes[write]
            .versions
            .iter()
            .any(|&version| self.store.machine.state().disk.has_trace_of(version))
    }

    /// An operation that nothing disturbed must succeed, unless it is one that must fail.
    fn judge(&mut self, operation: Operation, outcome: &anyhow::Result<()>, was_disturbed: bool) {
        let must_fail = match operation {
            Operation::BadPut { .. } => true,
            Operation::Start => self.lacks_catalog,
            Operation::Delete { id } | Operation::BeginReading { id } => self.readings[id] == Reading::Absent,
            Operation::Repair { id } => !matches!(self.readings[id], Reading::Write(_)),
            _ => false,
        };
        let has_finished = !was_disturbed && outcome.is_ok();
        // A rebuild that was cut off after its last commit has done all its work.
        let is_rebuilt = operation == Operation::Start && self.lacks_catalog && outcome.is_ok();
        assert!(is_rebuilt || was_disturbed || outcome.is_err() == must_fail, "it came to {outcome:?}");
        let is_device_away = matches!(self.outage, Some((_, Harm::Unmount)));
        match operation {
            Operation::Start | Operation::Rebuild => {
                self.promises.iter_mut().for_each(|promise| promise.start(is_device_away));
                self.lacks_catalog &= outcome.is_err();
            }
            Operation::Background | Operation::Heal | Operation::OutlastGrace => {
                self.promises.iter_mut().for_each(Promise::survey)
            }
            Operation::LoseCatalog | Operation::RollBack => {
                self.promises.iter_mut().for_each(Promise::lose_catalog);
                self.writes.iter_mut().for_each(|write| write.has_ended = false);
                self.is_whole = false;
            }
            Operation::Recover if has_finished => self.outage = None,
            _ => {}
        }
        if has_finished && matches!(operation, Operation::Background | Operation::Heal | Operation::Compact) {
            self.read_all();
            self.promises.iter_mut().for_each(Promise::flush_log);
            self.check_ended(operation == Operation::Compact);
        }
        self.is_whole &= !was_disturbed && operation != Operation::Rebuild;
    }

    fn acknowledge(&mut self, id: usize, change: Reading) {
        self.promises[id].acknowledge(change);
        if let Reading::Write(displaced) = self.readings[id] {
            self.writes[displaced].has_ended = true;
        }
    }

    pub fn crash(&mut self, mishap: Mishap) {
        self.crashes += 1;
        self.store.stop();
        if mishap == Mishap::PowerCut {
            self.store.machine.state().disk.cut_power(&mut self.random);
        }
    }
}

impl Drop for World {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.story.join("\n"));
        }
    }
}
