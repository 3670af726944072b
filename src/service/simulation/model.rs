//! What Tannery promises about one message id.
//!
//! A read gives the last acknowledged write or deletion, or one that was attempted since, and goes
//! on giving the same. A lost or outdated catalog changes nothing in that once it has been rebuilt.
//! Each place where the promise is weaker is marked **Weaker**.

use std::collections::BTreeSet;

/// What a read comes to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reading {
    Absent,
    /// The bytes of the write with this number.
    Write(usize),
    /// The catalog lists a version whose shards are gone.
    Unreadable,
}

/// A write of which some shard is left.
#[derive(Debug, Clone, Copy)]
pub struct Remnant {
    pub write: usize,
    pub is_sealed: bool,
    /// Whether a device that may have its shard is away.
    pub may_be_hidden: bool,
}

/// How far a catalog is from the truth.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Lag {
    None,
    Behind,
    /// It saw an upload begin and not end, and so takes that for one that was cut off.
    Misled,
}

/// What the service could not know when it made a change.
#[derive(Debug, Clone, Copy)]
pub struct Ignorance {
    /// It has not compared the devices with the catalog since it started.
    pub of_devices: bool,
    /// The clock has been set back.
    pub of_time: bool,
}

#[derive(Debug)]
pub struct Promise {
    /// What a read may give now, unless the catalog lags.
    allowed: BTreeSet<Reading>,
    /// The last acknowledged change, and those attempted since.
    latest: BTreeSet<Reading>,
    /// What else a rebuild may come to.
    excused: BTreeSet<Reading>,
    /// All that a catalog can ever have shown.
    past: BTreeSet<Reading>,
    unsealed: BTreeSet<Reading>,
    /// The writes that a catalog lost track of while a device was away.
    hidden: BTreeSet<Reading>,
    lag: Lag,
    lag_of_backup: Lag,
}

impl Promise {
    pub fn new() -> Self {
        Self {
            allowed: [Reading::Absent].into(),
            latest: [Reading::Absent].into(),
            excused: [].into(),
            past: [Reading::Absent, Reading::Unreadable].into(),
            unsealed: [].into(),
            hidden: [].into(),
            lag: Lag::None,
            lag_of_backup: Lag::None,
        }
    }

    pub fn is_behind(&self) -> bool {
        self.lag != Lag::None
    }

    /// Whether a backup may list it although it was deleted. A small one can then be read from too few shards to heal it.
    pub fn may_be_a_ruin(&self) -> bool {
        self.excused.contains(&Reading::Unreadable)
    }

    /// The write that the message must be, at the latest after a rebuild, if there is just one.
    pub fn certain_write(&self) -> Option<usize> {
        match Vec::from_iter(self.latest.union(&self.excused))[..] {
            [&Reading::Write(write)] => Some(write),
            _ => None,
        }
    }

    pub fn attempt(&mut self, change: Reading, is_unsealed: bool) {
        for set in [&mut self.allowed, &mut self.latest, &mut self.past] {
            set.insert(change);
        }
        self.unsealed.extend(is_unsealed.then_some(change));
        self.lag_of_backup = self.lag_of_backup.max(Lag::Behind);
    }

    /// **Weaker:** until its first survey ends, a server cannot delete versions that its catalog
    /// does not list. If the catalog is also behind, only the clock orders a write after them.
    /// The same goes for a version that a new catalog has never seen, because its device is away.
    pub fn acknowledge(&mut self, change: Reading, ignorance: Ignorance) {
        let is_unordered = change == Reading::Absent || self.is_behind() && ignorance.of_time;
        match ignorance.of_devices && is_unordered {
            true => self.excused.extend(writes(&self.latest)),
            false => self.excused.clear(),
        }
        if change == Reading::Absent || ignorance.of_time {
            self.excused.extend(&self.hidden);
        }
        (self.allowed, self.latest, self.lag) = ([change].into(), [change].into(), Lag::None);
    }

    /// **Weaker:** between restoring a backup and rebuilding, a message that changed after the
    /// backup reads as it once was, as absent, or not at all. One that cannot be read may yet come
    /// back with a device that missed its deletion.
    #[track_caller]
    pub fn observe(&mut self, reading: Reading) {
        let allowed = if self.is_behind() { &self.past } else { &self.allowed };
        assert!(allowed.contains(&reading), "a read gave {reading:?}, against {self:?}");
        self.allowed = [reading].into();
        if reading == Reading::Unreadable {
            self.allowed.extend(writes(&self.excused));
        }
    }

    /// The backup is taken before the change that is under way, if any, has been acknowledged.
    pub fn back_up(&mut self) {
        let has_open_attempt = self.latest.len() > 1;
        self.lag_of_backup = if has_open_attempt { Lag::Misled } else { self.lag };
    }

    /// A backup from before a compaction or a migration lists the blobs that it replaced, and so is behind.
    pub fn move_blob(&mut self) {
        self.lag_of_backup = self.lag_of_backup.max(Lag::Behind);
    }

    /// **Weaker:** a deletion after the backup is forgotten. The message is listed again, and
    /// cannot be read if its shards have gone.
    pub fn roll_back(&mut self, remnants: &[Remnant]) {
        self.lag = self.lag_of_backup;
        if self.is_behind() && self.latest.contains(&Reading::Absent) {
            self.excused.insert(Reading::Unreadable);
        }
        self.forget(remnants);
    }

    pub fn lose_catalog(&mut self, remnants: &[Remnant]) {
        self.lag = Lag::Behind;
        if self.excused.contains(&Reading::Unreadable) {
            self.excused.insert(Reading::Absent);
        }
        self.forget(remnants);
    }

    /// **Weaker:** only the catalog records a deletion until its shards are gone or its tombstone is
    /// written, so without it such a version comes back. And a rebuild prefers it, if it is sealed,
    /// to a later one that is not.
    fn forget(&mut self, remnants: &[Remnant]) {
        let (may_be_deleted, may_be_unsealed) =
            (self.latest.contains(&Reading::Absent), !self.latest.is_disjoint(&self.unsealed));
        for remnant in remnants {
            self.hidden.extend(remnant.may_be_hidden.then_some(Reading::Write(remnant.write)));
            if self.lag != Lag::None && (may_be_deleted || may_be_unsealed && remnant.is_sealed) {
                self.excused.insert(Reading::Write(remnant.write));
            }
        }
    }

    /// **Weaker:** a rebuild cannot tell a complete upload that was cut off from one that was
    /// acknowledged, so such an attempt may take effect only then. And while a device is away, it
    /// cannot tell whether a sealed version has made way for one that is not.
    pub fn rebuild(&mut self, has_finished: bool, may_hide_sealed: bool) {
        let has_finished = has_finished && (!may_hide_sealed || self.latest.is_disjoint(&self.unsealed));
        let outcomes = &self.latest | &self.excused;
        if outcomes.len() > 1 {
            self.lag_of_backup = self.lag_of_backup.max(Lag::Behind);
        }
        match self.is_behind() && has_finished {
            true => (self.allowed, self.lag) = (outcomes, Lag::None),
            false => self.allowed.extend(writes(&outcomes)),
        }
    }

    /// **Weaker:** a purge before the rebuild gives up the writes that the catalog has lost.
    pub fn purge(&mut self) {
        if self.is_behind() {
            self.excused.extend(&self.past);
        }
    }

    /// **Weaker:** so does waiting out the grace period, for a write during which the backup was taken.
    pub fn outlast_grace(&mut self) {
        if self.lag == Lag::Misled {
            self.purge();
        }
    }
}

fn writes(readings: &BTreeSet<Reading>) -> impl Iterator<Item = Reading> {
    readings.iter().copied().filter(|reading| matches!(reading, Reading::Write(_)))
}
