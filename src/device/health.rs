//! How a device is doing, as its operators see it.

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use hashlink::LinkedHashMap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{BlobName, SimulatedState, Simulation, Space};

/// A shard that keeps failing counts again after this long, or once this many others have failed.
const RECOUNT_AFTER: Duration = Duration::from_secs(3600);
const REMEMBERED_SHARDS: usize = 4096;

/// What a device does, whether really or by simulation.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = DeviceCondition)]
pub enum DeviceState {
    Online,
    /// It is missing, unreachable or hung.
    Offline,
    Full,
    ReadOnly,
    /// Writes to it fail for another reason.
    Failing,
    /// It answers much later than the others, so requests go on without it.
    Slow,
    /// It returns wrong symbols under valid checksums.
    Lying,
}

/// Whether an operator wants a device in the store.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Duty {
    #[default]
    Serving,
    /// It gets no new blobs, and those that it has are being moved.
    Draining,
    /// Nothing is expected of it, so it may be unplugged.
    Drained,
    /// It is listed, and waits to be added. Nothing is expected of it yet.
    New,
}

impl Duty {
    pub fn may_have_shards(self) -> bool {
        matches!(self, Self::Serving | Self::Draining)
    }
}

#[derive(Debug, Clone)]
pub struct DeviceHealth {
    pub duty: Duty,
    pub zone: Option<String>,
    pub node: Option<String>,
    /// Whether it is on a node or an endpoint that does not answer.
    pub is_out_of_reach: bool,
    pub space: Option<Space>,
    pub location: String,
    /// Why it is offline, unless that is simulated.
    pub absence: Option<String>,
    pub simulation: Simulation,
    pub write_failure: Option<ErrorKind>,
    pub is_slow: bool,
    pub is_too_slow_to_change: bool,
    /// Whether it was recently caught lying.
    pub is_distrusted: bool,
}

impl DeviceHealth {
    pub fn is_online(&self) -> bool {
        self.absence.is_none() && self.simulation.state != SimulatedState::Offline
    }

    /// Whether it may have shards that cannot be seen now.
    pub fn is_missed(&self) -> bool {
        !self.is_online() && self.duty.may_have_shards()
    }

    pub fn is_writable(&self) -> bool {
        self.is_online() && self.simulation.state != SimulatedState::Full && self.write_failure.is_none()
    }

    pub fn can_delete(&self) -> bool {
        self.is_online() && !self.is_too_slow_to_change && self.state() != DeviceState::ReadOnly
    }

    pub fn state(&self) -> DeviceState {
        match (self.simulation.state, self.write_failure) {
            _ if !self.is_online() => DeviceState::Offline,
            (SimulatedState::Full, _) | (_, Some(ErrorKind::StorageFull | ErrorKind::QuotaExceeded)) => {
                DeviceState::Full
            }
            (_, Some(ErrorKind::ReadOnlyFilesystem | ErrorKind::PermissionDenied)) => DeviceState::ReadOnly,
            (_, Some(_)) => DeviceState::Failing,
            (simulated, _) if self.is_distrusted || simulated == SimulatedState::Lying => DeviceState::Lying,
            _ if self.is_slow => DeviceState::Slow,
            _ => DeviceState::Online,
        }
    }

    pub fn problem(&self) -> Option<String> {
        let refusal = |kind: ErrorKind| format!("{} cannot be written: {kind}", self.location);
        self.absence.clone().or_else(|| self.write_failure.map(refusal))
    }
}

/// The ways in which a device can fail.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Failure {
    /// A shard was not delivered, or only in part.
    Read,
    /// A record of a shard failed its checksum or tag.
    Checksum,
    /// A shard could not be written.
    Write,
    /// A symbol was wrong although its checksum held.
    Lie,
}

impl Failure {
    pub const NAMED: [(Self, &str); 4] =
        [(Self::Read, "read"), (Self::Checksum, "checksum"), (Self::Write, "write"), (Self::Lie, "lie")];
}

/// Since the process started, or the disk was replaced.
#[derive(Debug, Default)]
pub struct FailureCounts {
    counts: [AtomicU64; Failure::NAMED.len()],
    counted: Mutex<LinkedHashMap<(BlobName, Failure), Instant>>,
    /// Each holder of a clone is refilling the device.
    refills: Arc<()>,
}

impl FailureCounts {
    pub fn add(&self, failure: Failure, count: u64) {
        self.counts[failure as usize].fetch_add(count, Ordering::Relaxed);
    }

    /// Counts a shard once, however many of its records fail and however many readers meet them.
    pub fn add_shard(&self, failure: Failure, blob: BlobName) {
        let mut counted = self.counted.lock();
        if counted.get(&(blob, failure)).is_none_or(|time| time.elapsed() > RECOUNT_AFTER) {
            counted.insert((blob, failure), Instant::now());
            if counted.len() > REMEMBERED_SHARDS {
                counted.pop_front();
            }
            self.add(failure, 1);
        }
    }

    /// While the result lives, the device is not blamed for shards that it lacks.
    pub fn excuse_absences(&self) -> Arc<()> {
        self.refills.clone()
    }

    pub fn are_absences_excused(&self) -> bool {
        Arc::strong_count(&self.refills) > 1
    }

    /// A new disk starts with a clean record.
    pub fn forget(&self) {
        self.counted.lock().clear();
        self.counts.iter().for_each(|count| count.store(0, Ordering::Relaxed));
    }

    pub fn get(&self, failure: Failure) -> u64 {
        self.counts[failure as usize].load(Ordering::Relaxed)
    }
}
