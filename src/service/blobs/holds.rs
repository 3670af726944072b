//! The blobs that this process is reading or writing, whose shards must stay.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::device::BlobName;

#[derive(Debug, Default)]
pub(in crate::service) struct Holds {
    held: Mutex<HashMap<BlobName, Held>>,
    /// Signalled when a blob that the collector had to pass over is let go.
    pub released: Notify,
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
