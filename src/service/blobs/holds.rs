//! The blobs that this process is reading or writing, whose shards must stay.

use std::sync::{Arc, OnceLock, Weak};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::device::BlobName;

#[derive(Debug, Default)]
pub(in crate::service) struct Holds {
    held: Mutex<HashMap<BlobName, Held>>,
    /// Signalled when a blob that the collector had to pass over is let go.
    pub released: Notify,
    /// Shared by those who are between finding a blob and holding it.
    finders: Mutex<Arc<Finders>>,
}

/// Those who began to find blobs in one stretch of time. They keep those of the next alive, so that these end in order.
#[derive(Debug, Default)]
pub(in crate::service) struct Finders {
    later: OnceLock<Arc<Finders>>,
}

#[derive(Debug, Default)]
struct Held {
    holders: usize,
    is_awaited: bool,
}

#[derive(Debug)]
pub(in crate::service) struct Hold {
    holds: Arc<Holds>,
    names: Arc<[BlobName]>,
}

impl Holds {
    pub fn hold(self: &Arc<Self>, names: Arc<[BlobName]>) -> Hold {
        let mut held = self.held.lock();
        for &name in names.iter() {
            held.entry(name).or_default().holders += 1;
        }
        Hold { holds: self.clone(), names }
    }

    /// To be kept from before a blob is looked up until it is held.
    pub fn find(&self) -> Arc<Finders> {
        self.finders.lock().clone()
    }

    /// It is gone once whoever has found a blob by now holds it.
    pub fn finders_so_far(&self) -> Weak<Finders> {
        let mut finders = self.finders.lock();
        let earlier = std::mem::take(&mut *finders);
        earlier.later.get_or_init(|| finders.clone());
        Arc::downgrade(&earlier)
    }

    /// Returns whether the blob is held. If so, its release will be signalled.
    pub fn defers_collection(&self, name: BlobName) -> bool {
        self.held.lock().get_mut(&name).map(|held| held.is_awaited = true).is_some()
    }

    pub fn is_held(&self, name: BlobName) -> bool {
        self.held.lock().contains_key(&name)
    }

    pub fn names(&self) -> Vec<BlobName> {
        self.held.lock().keys().copied().collect()
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let mut all = self.holds.held.lock();
        for name in self.names.iter() {
            let held = all.get_mut(name).expect("a hold is counted while it lives");
            held.holders -= 1;
            if held.holders == 0 && all.remove(name).is_some_and(|held| held.is_awaited) {
                self.holds.released.notify_one();
            }
        }
    }
}
