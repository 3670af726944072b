//! What Tannery promises about one message id.
//!
//! A read gives the last acknowledged write or deletion, or one that was attempted since, and goes
//! on giving the same. A lost or outdated catalog changes nothing in that.
//! Each place where the promise is weaker is marked **Weaker**.

use std::collections::BTreeSet;

/// What a read comes to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reading {
    Absent,
    /// The bytes of the write with this number.
    Write(usize),
}

#[derive(Debug)]
pub struct Promise {
    /// What a read may give now.
    allowed: BTreeSet<Reading>,
    /// What it may give once the catalog is lost.
    logged: BTreeSet<Reading>,
    /// The writes that got no answer, and were attempted since the last change that did.
    cut_off: BTreeSet<Reading>,
    /// Those that were cut off while a device was away, or before it went.
    hidden: BTreeSet<Reading>,
}

impl Promise {
    pub fn new() -> Self {
        let absent = BTreeSet::from([Reading::Absent]);
        Self { allowed: absent.clone(), logged: absent, cut_off: [].into(), hidden: [].into() }
    }

    pub fn attempt(&mut self, change: Reading) {
        self.allowed.insert(change);
        self.logged.insert(change);
        self.cut_off.extend((change != Reading::Absent).then_some(change));
    }

    /// **Weaker:** a deletion goes with the catalog until the log has it.
    pub fn acknowledge(&mut self, change: Reading) {
        if change != Reading::Absent {
            self.logged = [change].into();
        }
        self.allowed = [change].into();
        self.cut_off.clear();
    }

    #[track_caller]
    pub fn observe(&mut self, reading: Reading) {
        assert!(self.allowed.contains(&reading), "a read gave {reading:?}, against {self:?}");
        self.allowed = [reading].into();
    }

    /// The log has all that the catalog does.
    pub fn flush_log(&mut self) {
        self.logged = &self.allowed | &self.cut_off;
    }

    pub fn lose_catalog(&mut self) {
        self.allowed.extend(&self.logged);
    }

    /// **Weaker:** a start or a rebuild cannot tell a complete write that was cut off from one that was
    /// acknowledged, so such an attempt may take effect only then. If a device has hidden it from the
    /// first of those, that may be after a deletion.
    pub fn start(&mut self, is_device_away: bool) {
        if is_device_away {
            self.hidden.extend(&self.cut_off);
        }
        self.allowed.extend(&self.cut_off);
        self.survey();
    }

    pub fn survey(&mut self) {
        self.allowed.extend(&self.hidden);
        self.logged.extend(&self.allowed);
    }
}
