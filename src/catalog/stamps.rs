//! Telling whether what was read of a name is still true, without asking the database.
//!
//! Names share a fixed number of counters by their hash. A change moves only its own counter, so
//! writes to other names hardly ever disturb a cache.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU64, Ordering};

use foldhash::fast::RandomState;

use super::Catalog;
use crate::id::MessageId;

const COUNTERS: usize = 1 << 16;
/// A counter has the changes that are under way in its low half, and those that have begun in its high half.
const ONE_BEGUN: u64 = 1 << 32;

/// The state of a name at one moment.
#[derive(Debug, Clone, Copy)]
pub struct Stamp {
    counter: usize,
    reading: u64,
}

pub(super) struct Stamps {
    counters: Box<[AtomicU64]>,
    hasher: RandomState,
}

/// While it lives, the name gets no stamp. Its earlier stamps are void for good.
pub(super) struct Changing<'a>(&'a AtomicU64);

impl Catalog {
    /// To be taken before a name is read. There is none if the name may change unnoticed.
    pub fn stamp(&self, id: &MessageId) -> Option<Stamp> {
        let counter = self.0.stamps.counter_of(id);
        let reading = self.0.stamps.counters[counter].load(Ordering::SeqCst);
        (reading.is_multiple_of(ONE_BEGUN) && self.is_at_rest()).then_some(Stamp { counter, reading })
    }

    pub fn is_unchanged_since(&self, stamp: Stamp) -> bool {
        self.0.stamps.counters[stamp.counter].load(Ordering::SeqCst) == stamp.reading
    }

    pub(super) fn changing(&self, id: &MessageId) -> Changing<'_> {
        let counter = &self.0.stamps.counters[self.0.stamps.counter_of(id)];
        counter.fetch_add(ONE_BEGUN + 1, Ordering::SeqCst);
        Changing(counter)
    }
}

impl Stamps {
    pub fn new() -> Self {
        Self { counters: (0..COUNTERS).map(|_| AtomicU64::new(0)).collect(), hasher: RandomState::default() }
    }

    fn counter_of(&self, id: &MessageId) -> usize {
        self.hasher.hash_one(id) as usize % COUNTERS
    }
}

impl std::fmt::Debug for Stamps {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Stamps")
    }
}

impl Drop for Changing<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::SeqCst);
    }
}
