//! The room that is kept back on each disk, so that a full store can still be compacted.

use serde::{Deserialize, Serialize};

/// It holds the largest pack with all its shards, should the devices share one disk.
const MOST_KEPT_BACK: u64 = 64 << 20;

/// A small disk keeps back one part in this many.
const KEPT_SHARE: u64 = 10;

/// The room on the file system that a device is on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Space {
    pub total: u64,
    pub free: u64,
    /// The same for devices that share one.
    pub file_system: u64,
}

/// Why a shard is written, which decides how much of the room that is kept back it may take.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// For a client's bytes, which take none of it.
    Storing,
    /// For repairs and moves, which may take half.
    Upkeep,
    /// It frees more than it writes, and may take all but an eighth.
    Compaction,
    /// No room is freed before the log says so, and so it may take all.
    Log,
}

impl Space {
    /// What is left for a purpose, unless the disk is fuller than that allows.
    pub fn free_for(self, purpose: Purpose) -> Option<u64> {
        let kept_back = MOST_KEPT_BACK.min(self.total / KEPT_SHARE);
        self.free.checked_sub(match purpose {
            Purpose::Storing => kept_back,
            Purpose::Upkeep => kept_back / 2,
            Purpose::Compaction => kept_back / 8,
            Purpose::Log => 0,
        })
    }
}
