//! The memory for buffers, reserved as it is really needed.
//!
//! An upload's reservation grows with the bytes that arrive, so a slow client holds little. A step
//! is granted only while all that the holder may still ask for is free. It could then finish, and
//! so could the others after it, which rules out a deadlock. Nobody waits behind a larger request.
//!
//! What a read reserves stays until its client has taken it, which may be minutes. So reads together get only
//! a share, and one gets more before it has given back the last only while memory is plentiful.
//! Strangers get half of that share.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task;

use crate::service::{Result, ServiceError};

/// One part in this many is kept for small needs, so that a few large, slow requests cannot starve the rest.
const KEPT_SHARE: usize = 16;
const SMALL_BYTES: usize = 2 << 20;

/// Large reads leave one part in this many to writes. They read ahead only while as little is in use.
const WRITERS_SHARE: usize = 4;

tokio::task_local! {
    static IS_FOR_STRANGER: bool;
}

#[derive(Debug)]
pub(in crate::service) struct Budget {
    total: usize,
    patience: Duration,
    ledger: Mutex<Ledger>,
    released: Notify,
    /// Each who waits holds a copy.
    waiters: Arc<()>,
}

#[derive(Debug, Default)]
struct Ledger {
    free: usize,
    held_by_reads: usize,
    held_for_strangers: usize,
    /// How many reservations each task has for reading. A download is one task.
    readers: HashMap<task::Id, usize>,
}

#[derive(Debug)]
pub struct Reservation {
    budget: Arc<Budget>,
    held: usize,
    most: usize,
    /// What it must leave free.
    spared: usize,
    is_large_read: bool,
    is_for_stranger: bool,
    reader: Option<task::Id>,
}

/// What this work reserves for reading counts against the strangers' share, or else does not.
pub fn reading_for<Work: Future>(is_stranger: bool, work: Work) -> impl Future<Output = Work::Output> {
    IS_FOR_STRANGER.scope(is_stranger, work)
}

/// For work that is handed to another task.
pub fn is_for_stranger() -> bool {
    IS_FOR_STRANGER.try_get().unwrap_or(false)
}

impl Budget {
    pub fn new(total: usize, patience: Duration) -> Self {
        let ledger = Mutex::new(Ledger { free: total, ..Ledger::default() });
        Self { total, patience, ledger, released: Notify::new(), waiters: Arc::default() }
    }

    /// An empty reservation that may grow. A need beyond the whole budget takes all that it may, and so runs alone.
    pub fn up_to(self: &Arc<Self>, most: usize) -> Reservation {
        let spared = if most > SMALL_BYTES { self.total / KEPT_SHARE } else { 0 };
        let most = most.min(self.total - spared);
        Reservation {
            budget: self.clone(),
            held: 0,
            most,
            spared,
            is_large_read: false,
            is_for_stranger: false,
            reader: None,
        }
    }

    /// Memory for a read.
    pub async fn reserve(self: &Arc<Self>, bytes: usize) -> Result<Reservation> {
        let mut reservation = self.for_reading(bytes);
        let reader = task::try_id().filter(|_| reservation.is_large_read);
        if let Some(reader) = reader {
            // This waits for the client, whose connection has its own time-out.
            self.until(|| {
                let ledger = self.ledger.lock();
                !ledger.readers.contains_key(&reader) || self.total - ledger.free < self.total / WRITERS_SHARE
            })
            .await;
        }
        reservation.grow_to(bytes).await?;
        if let Some(reader) = reader {
            *self.ledger.lock().readers.entry(reader).or_default() += 1;
            reservation.reader = Some(reader);
        }
        Ok(reservation)
    }

    /// For a read that can do without: a reservation, if half of the budget would still be free.
    pub fn reserve_if_ample(self: &Arc<Self>, bytes: usize) -> Option<Reservation> {
        let mut reservation = self.for_reading(bytes);
        (self.is_ample_after(bytes) && reservation.try_grow_to(bytes)).then_some(reservation)
    }

    /// Whether half of the budget would be free with this much more reserved, and half of a stranger's share.
    pub fn is_ample_after(&self, bytes: usize) -> bool {
        let ledger = self.ledger.lock();
        ledger.free >= bytes + self.total / 2
            && (!is_for_stranger() || ledger.held_for_strangers + bytes <= self.strangers_share() / 2)
    }

    /// Whether anybody is waiting for memory.
    pub fn is_awaited(&self) -> bool {
        Arc::strong_count(&self.waiters) > 1
    }

    /// All of `bytes`, if they are free now.
    pub(super) fn reserve_at_once(self: &Arc<Self>, bytes: usize) -> Option<Reservation> {
        let mut reservation = self.up_to(bytes);
        (reservation.most == bytes && reservation.try_grow_to(bytes)).then_some(reservation)
    }

    fn for_reading(self: &Arc<Self>, bytes: usize) -> Reservation {
        let share = if is_for_stranger() { self.strangers_share() } else { self.readers_share() };
        let mut reservation = self.up_to(bytes.min(share));
        reservation.is_for_stranger = is_for_stranger();
        reservation.is_large_read = bytes > SMALL_BYTES;
        reservation
    }

    fn readers_share(&self) -> usize {
        self.total - self.total / WRITERS_SHARE
    }

    fn strangers_share(&self) -> usize {
        self.readers_share() / 2
    }

    /// Tests again whenever memory is released.
    async fn until(&self, mut is_done: impl FnMut() -> bool) {
        loop {
            let mut released = pin!(self.released.notified());
            released.as_mut().enable();
            if is_done() {
                return;
            }
            released.await;
        }
    }
}

impl Reservation {
    pub async fn grow_to(&mut self, bytes: usize) -> Result<()> {
        if self.try_grow_to(bytes) {
            return Ok(());
        }
        let (budget, _waiter) = (self.budget.clone(), self.budget.waiters.clone());
        let granted = budget.until(|| self.try_grow_to(bytes));
        tokio::time::timeout(budget.patience, granted).await.map_err(|_| ServiceError::Busy("buffer_memory"))
    }

    fn try_grow_to(&mut self, bytes: usize) -> bool {
        let (step, mut ledger) = (bytes.min(self.most).saturating_sub(self.held), self.budget.ledger.lock());
        let held_by_reads = ledger.held_by_reads + if self.is_large_read { step } else { 0 };
        let held_for_strangers = ledger.held_for_strangers + if self.is_for_stranger { step } else { 0 };
        let is_granted = step == 0
            || ledger.free >= self.most - self.held + self.spared
                && held_by_reads <= self.budget.readers_share()
                && held_for_strangers <= self.budget.strangers_share();
        if is_granted {
            (ledger.free, ledger.held_by_reads) = (ledger.free - step, held_by_reads);
            ledger.held_for_strangers = held_for_strangers;
            self.held += step;
        }
        is_granted
    }

    /// Up to this much of an upload's reservation, as one that cannot grow.
    pub fn split_off(&mut self, bytes: usize) -> Self {
        let held = bytes.min(self.held);
        self.held -= held;
        let mut part = self.budget.up_to(0);
        part.held = held;
        part
    }

    pub fn shrink_to(&mut self, bytes: usize) {
        if self.held == 0 && self.reader.is_none() {
            return;
        }
        let (released, mut ledger) = (self.held.saturating_sub(bytes), self.budget.ledger.lock());
        self.held -= released;
        ledger.free += released;
        ledger.held_by_reads -= if self.is_large_read { released } else { 0 };
        ledger.held_for_strangers -= if self.is_for_stranger { released } else { 0 };
        if let Some(reader) = self.reader.take_if(|_| bytes == 0)
            && let Some(count @ 2..) = ledger.readers.remove(&reader)
        {
            ledger.readers.insert(reader, count - 1);
        }
        drop(ledger);
        self.budget.released.notify_waiters();
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn growing_reservations_never_strand_each_other() {
        let budget = Arc::new(Budget::new(100, Duration::ZERO));
        let mut uploads: Vec<_> = (0..10).map(|_| budget.up_to(40)).collect();
        let sizes = uploads.iter_mut().map(|upload| upload.try_grow_to(20));
        assert_eq!(sizes.filter(|&is_granted| is_granted).count(), 4, "a fifth could not finish");
        assert!(budget.up_to(5).try_grow_to(5), "a small request passes those that wait");
        while !uploads.is_empty() {
            assert!(uploads.remove(0).try_grow_to(40));
        }
        assert_eq!(budget.ledger.lock().free, 100);
    }
}

#[tokio::test]
async fn large_needs_leave_room_for_small_ones() {
    let budget = Arc::new(Budget::new(64 << 20, Duration::ZERO));
    let mut stalled = budget.up_to(usize::MAX);
    stalled.grow_to(usize::MAX).await.unwrap();
    assert!(budget.reserve(SMALL_BYTES + 1).await.is_err());
    assert!(budget.reserve(SMALL_BYTES).await.is_ok());
}

#[tokio::test]
async fn strangers_who_read_slowly_leave_memory_to_other_readers() {
    let budget = Arc::new(Budget::new(64 << 20, Duration::ZERO));
    let read = async |is_stranger| {
        let budget = budget.clone();
        tokio::spawn(reading_for(is_stranger, async move { budget.reserve(20 << 20).await.ok() }))
            .await
            .unwrap()
    };
    let first = read(true).await;
    assert!(first.is_some() && read(true).await.is_none() && read(false).await.is_some());
    drop(first);
    assert!(read(true).await.is_some());
}
