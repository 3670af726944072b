//! The blobs that this process is reading or writing, whose shards must stay.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::device::Version;

#[derive(Debug, Default)]
pub(in crate::service) struct Holds {
    held: Mutex<HashMap<Version, Held>>,
    /// Signalled when a version that the collector had to pass over is let go.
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
    versions: Arc<[Version]>,
}

impl Holds {
    pub fn hold(self: &Arc<Self>, versions: Arc<[Version]>) -> Hold {
        let mut held = self.held.lock();
        for &version in versions.iter() {
            held.entry(version).or_default().holders += 1;
        }
        Hold { holds: self.clone(), versions }
    }

    /// Returns whether the version is held. If so, its release will be signalled.
    pub fn defers_collection(&self, version: Version) -> bool {
        self.held.lock().get_mut(&version).map(|held| held.is_awaited = true).is_some()
    }

    pub fn is_held(&self, version: Version) -> bool {
        self.held.lock().contains_key(&version)
    }

    pub fn versions(&self) -> Vec<Version> {
        self.held.lock().keys().copied().collect()
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let mut all = self.holds.held.lock();
        for version in self.versions.iter() {
            let held = all.get_mut(version).expect("a hold is counted while it lives");
            held.holders -= 1;
            if held.holders == 0 && all.remove(version).is_some_and(|held| held.is_awaited) {
                self.holds.released.notify_one();
            }
        }
    }
}
