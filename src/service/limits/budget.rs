//! The memory for buffers, reserved as it is really needed.
//!
//! An upload's reservation grows with the bytes that arrive, so a slow client holds little. A step
//! is granted only while all that the holder may still ask for is free. It could then finish, and
//! so could the others after it, which rules out a deadlock. Nobody waits behind a larger request.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::service::{Result, ServiceError};

/// One part in this many is kept for small needs, so that a few large, slow requests cannot starve the rest.
const KEPT_SHARE: usize = 16;
const SMALL_BYTES: usize = 2 << 20;

#[derive(Debug)]
pub(in crate::service) struct Budget {
    total: usize,
    patience: Duration,
    free: Mutex<usize>,
    released: Notify,
}

#[derive(Debug)]
pub(in crate::service) struct Reservation {
    budget: Arc<Budget>,
    held: usize,
    most: usize,
    /// What it must leave free.
    spared: usize,
}

impl Budget {
    pub fn new(total: usize, patience: Duration) -> Self {
        Self { total, patience, free: Mutex::new(total), released: Notify::new() }
    }

    /// An empty reservation that may grow. A need beyond the whole budget takes all that it may, and so runs alone.
    pub fn up_to(self: &Arc<Self>, most: usize) -> Reservation {
        let spared = if most > SMALL_BYTES { self.total / KEPT_SHARE } else { 0 };
        Reservation { budget: self.clone(), held: 0, most: most.min(self.total - spared), spared }
    }

    pub async fn reserve(self: &Arc<Self>, bytes: usize) -> Result<Reservation> {
        let mut reservation = self.up_to(bytes);
        reservation.grow_to(bytes).await?;
        Ok(reservation)
    }

    /// For work that can do without: a reservation, if half of the budget would still be free.
    pub fn reserve_if_ample(self: &Arc<Self>, bytes: usize) -> Option<Reservation> {
        let is_ample = *self.free.lock() >= bytes + self.total / 2;
        let mut reservation = self.up_to(bytes);
        (is_ample && reservation.try_grow_to(bytes)).then_some(reservation)
    }
}

impl Reservation {
    pub async fn grow_to(&mut self, bytes: usize) -> Result<()> {
        if self.try_grow_to(bytes) {
            return Ok(());
        }
        let budget = self.budget.clone();
        let granted = async {
            loop {
                let mut released = pin!(budget.released.notified());
                released.as_mut().enable();
                if self.try_grow_to(bytes) {
                    return;
                }
                released.await;
            }
        };
        tokio::time::timeout(budget.patience, granted).await.map_err(|_| ServiceError::Busy("buffer_memory"))
    }

    fn try_grow_to(&mut self, bytes: usize) -> bool {
        let (step, mut free) = (bytes.min(self.most).saturating_sub(self.held), self.budget.free.lock());
        let is_granted = step == 0 || *free >= self.most - self.held + self.spared;
        if is_granted {
            (*free, self.held) = (*free - step, self.held + step);
        }
        is_granted
    }

    pub fn shrink_to(&mut self, bytes: usize) {
        let released = self.held.saturating_sub(bytes);
        self.held -= released;
        *self.budget.free.lock() += released;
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
        assert_eq!(*budget.free.lock(), 100);
    }
}

#[tokio::test]
async fn large_needs_leave_room_for_small_ones() {
    let budget = Arc::new(Budget::new(64 << 20, Duration::ZERO));
    let _stalled = budget.reserve(usize::MAX).await.unwrap();
    assert!(budget.reserve(SMALL_BYTES + 1).await.is_err());
    assert!(budget.reserve(SMALL_BYTES).await.is_ok());
}
