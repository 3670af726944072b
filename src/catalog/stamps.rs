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
const OF_STORE: usize = COUNTERS;
/// A counter has the changes that are under way in its low half, and those that have begun in its high half.
const ONE_BEGUN: u64 = 1 << 32;

/// The state of a name at one moment.
#[derive(Debug, Clone, Copy)]
pub struct Stamp {
    counter: usize,
    reading: u64,
    generation: u64,
}

pub(super) struct Stamps {
    counters: Box<[AtomicU64]>,
    /// It grows whenever any name may have changed.
    generation: AtomicU64,
    hasher: RandomState,
}

/// While it lives, the name gets no stamp. Its earlier stamps are void for good.
pub(super) struct Changing<'a>(&'a AtomicU64);

impl Catalog {
    /// To be taken before a name is read. There is none if the name may change unnoticed.
    pub fn stamp(&self, id: &MessageId) -> Option<Stamp> {
        self.stamp_at(self.0.stamps.counter_of(id))
    }

    /// The same for what is known of the whole store: its facts, and its buckets.
    pub fn stamp_of_store(&self) -> Option<Stamp> {
        self.stamp_at(OF_STORE)
    }

    fn stamp_at(&self, counter: usize) -> Option<Stamp> {
        let Stamps { counters, generation, .. } = &self.0.stamps;
        let (reading, generation) =
            (counters[counter].load(Ordering::SeqCst), generation.load(Ordering::SeqCst));
        (reading.is_multiple_of(ONE_BEGUN) && self.is_at_rest()).then_some(Stamp {
            counter,
            reading,
            generation,
        })
    }

    pub fn is_unchanged_since(&self, stamp: Stamp) -> bool {
        let Stamps { counters, generation, .. } = &self.0.stamps;
        counters[stamp.counter].load(Ordering::SeqCst) == stamp.reading
            && generation.load(Ordering::SeqCst) == stamp.generation
    }

    pub(super) fn void_stamps(&self) {
        self.0.stamps.generation.fetch_add(1, Ordering::SeqCst);
    }

    pub(super) fn changing(&self, id: &MessageId) -> Changing<'_> {
        self.changing_at(self.0.stamps.counter_of(id))
    }

    pub(super) fn changing_store(&self) -> Changing<'_> {
        self.changing_at(OF_STORE)
    }

    fn changing_at(&self, counter: usize) -> Changing<'_> {
        let counter = &self.0.stamps.counters[counter];
        counter.fetch_add(ONE_BEGUN + 1, Ordering::SeqCst);
        Changing(counter)
    }
}

impl Stamps {
    pub fn new() -> Self {
        Self {
            counters: (0..=OF_STORE).map(|_| AtomicU64::new(0)).collect(),
            generation: 0.into(),
            hasher: RandomState::default(),
        }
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
