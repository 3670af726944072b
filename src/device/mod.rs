//! Places that hold shards: one narrow trait with a module for each backend, and the store's set of them.
//!
//! Fault model: a device may fail any call, never answer it, lose or truncate a shard, or return
//! wrong bytes. Only an answer that a shard is absent means that it is.

mod batch;
#[cfg(test)]
mod conformance;
mod directory;
mod footing;
mod health;
mod location;
mod marker;
mod node;
mod online;
mod registry;
mod room;
mod s3;
mod seating;
mod simulated;

use std::cell::Cell;
use std::fmt::Debug;
use std::io;
use std::ops::Range;
use std::time::Duration;

pub use crate::name::BlobName;
pub use batch::{LONG_WAIT, long_waits};
pub use directory::{Directory, create_directory};
pub use footing::{CONSENT_NAME, Footing, Neighbour};
pub use health::{DeviceHealth, DeviceState, Duty, Failure};
pub use location::Work;
pub use marker::Sighting;
pub use node::{DiskAddress, DiskServer, NodeAddress, Peers, network_bytes};
pub use online::{OnlineDevice, OpenShard};
pub use registry::{Devices, Recovery, Site};
pub use room::{Purpose, Space};
pub use s3::{S3Address, S3Endpoints, S3Settings};
pub use seating::MAX_DEVICES;
use simulated::Simulated;
pub use simulated::{SimulatedState, Simulation};

pub const MARKER_NAME: &str = ".tannery-device";

/// Anything longer is not a marker, and is not read further.
const MAX_MARKER_BYTES: u64 = 4096;

/// A shard's part of a short codeword.
const MAX_SPARE_BYTES: usize = 128 << 10;

const SHARD_SUFFIX: &str = ".shard";

/// A device holds at most one shard of each blob, and a marker. Calls may block,
/// unless they say otherwise.
pub trait Device: Debug + Send + Sync {
    /// Where the device is, without secrets.
    fn location(&self) -> String;

    /// Whether it is a bucket, whose calls are slow, may be billed, and end by themselves. A node's disk is none.
    fn is_remote(&self) -> bool {
        false
    }

    /// Whether calls now fail at once because the device stopped answering. This state ends
    /// by itself, or when [`Self::read_marker`] gets an answer.
    fn is_down(&self) -> bool {
        false
    }

    /// Whether it takes a shard only under the marker that was last read, so that a writer need not look.
    fn guards_its_writes(&self) -> bool {
        false
    }

    /// The most memory that one of its writers holds.
    fn writer_memory(&self) -> usize {
        0
    }

    /// How long it now takes over a part of a shard, if its writers send those in the background. This never blocks.
    fn part_time(&self) -> Duration {
        Duration::ZERO
    }

    fn read_marker(&self) -> io::Result<Option<Vec<u8>>>;

    /// Writes the marker durably, creating the location if the backend can.
    fn write_marker(&self, marker: &[u8]) -> io::Result<()>;

    /// Starts a shard, which replaces any of that blob once it is committed.
    fn create(&self, blob: BlobName) -> io::Result<Box<dyn ShardWriter>>;

    /// The room that it has, if that can be known.
    fn space(&self) -> Option<Space> {
        None
    }

    /// What it stands on, if it is a directory.
    fn footing(&self) -> Option<Footing> {
        None
    }

    /// Closes to other accounts what an earlier release or a copy has left open.
    fn make_private(&self) -> io::Result<()> {
        Ok(())
    }

    /// Fails if a write certainly would. It writes nothing.
    fn check_writable(&self) -> io::Result<()> {
        Ok(())
    }

    /// Really writes something small, and leaves the device as it was. `marker` is what its marker holds.
    fn test_write(&self, marker: &[u8]) -> io::Result<()> {
        self.write_marker(marker)
    }

    /// Reads ranges of a shard. A failure costs only the ranges, or pages, that it touches.
    fn read(&self, blob: BlobName, ranges: &[Range<u64>]) -> Fetched;

    /// Reads ranges only if all are whole and take no waiting, and so may be called on any thread.
    fn read_if_cached(&self, _blob: BlobName, _ranges: &[Range<u64>]) -> Option<Fetched> {
        None
    }

    /// The size of a shard, or `None` if there is none. Later reads see the shard that this saw,
    /// or a newer one.
    fn size(&self, blob: BlobName) -> io::Result<Option<u64>>;

    /// Deletes a shard. It is no error if there is none.
    fn delete(&self, blob: BlobName) -> io::Result<()>;

    /// Deletes several shards, and shares among them the cost of making that durable.
    fn delete_all(&self, blobs: &[BlobName]) -> io::Result<()> {
        blobs.iter().try_for_each(|&blob| self.delete(blob))
    }

    /// Calls `visit` with every shard whose name begins with these hex digits, and its size.
    fn list(&self, prefix: &str, visit: &mut dyn FnMut(BlobName, u64)) -> io::Result<()>;

    /// Makes durable all that can be seen. A writer that died or failed at its last step leaves a
    /// marker or shard that looks finished, and that a power cut would take.
    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    /// Removes what crashed writers left, if it was last touched at least `age` ago.
    fn discard_partial_writes(&self, _age: Duration) -> io::Result<()> {
        Ok(())
    }

    /// Lets go of resources that have been idle for a while.
    fn tidy(&self) {}
}

/// Dropping a writer discards what it wrote.
pub trait ShardWriter: Send {
    /// Says, before the first write, that the shard may grow this large.
    fn plan_for(&mut self, _bytes: u64) {}

    fn write(&mut self, bytes: &[u8]) -> io::Result<()>;

    /// Makes the shard visible, whole and durable.
    fn commit(self: Box<Self>) -> io::Result<()>;
}

/// The result of reading ranges. A range that fails or passes the end comes back short or empty,
/// or with zeros in place of the pages that could not be read.
#[derive(Debug, Default)]
pub struct Fetched {
    /// What each range delivered, end to end.
    bytes: Vec<u8>,
    lengths: Vec<usize>,
    /// Reads or requests really sent, retries included.
    pub requests: u64,
    /// Bytes really received, gaps between merged ranges included.
    pub bytes_read: u64,
    /// Why some range was not delivered, unless the shard merely ends before it.
    pub failure: Option<io::Error>,
}

thread_local! {
    /// What this thread last read into, which is still in the processor's cache and needs no zeroing.
    static SPARE_MEMORY: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

impl Fetched {
    /// Leaves its memory to this thread's next read, unless it is large.
    pub fn recycle(self) {
        if self.bytes.capacity() <= MAX_SPARE_BYTES {
            SPARE_MEMORY.set(self.bytes);
        }
    }

    /// All of it must be overwritten.
    fn used_memory(length: usize) -> Vec<u8> {
        let mut bytes = if length <= MAX_SPARE_BYTES { SPARE_MEMORY.take() } else { Vec::new() };
        if bytes.capacity() < length {
            return vec![0; length];
        }
        bytes.resize(length, 0);
        bytes
    }

    /// Whether the device said that it has no such shard.
    pub fn is_absent(&self) -> bool {
        self.failure.as_ref().is_some_and(|error| error.kind() == io::ErrorKind::NotFound)
    }

    /// What each range delivered, in the order asked.
    pub fn ranges_mut(&mut self) -> impl Iterator<Item = &mut [u8]> {
        let mut rest = self.bytes.as_mut_slice();
        self.lengths.iter().map(move |&length| rest.split_off_mut(..length).unwrap_or_default())
    }

    /// What all ranges delivered, end to end.
    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }

    /// The same, unless some range failed.
    pub fn into_result(self) -> io::Result<Vec<u8>> {
        self.failure.map_or(Ok(self.bytes), Err)
    }

    fn push(&mut self, delivered: &[u8]) {
        self.bytes.extend_from_slice(delivered);
        self.lengths.push(delivered.len());
    }
}

/// Whether the same call may well succeed a little later, so that the failure says nothing about the data.
pub fn is_passing(error: &io::Error) -> bool {
    use io::ErrorKind::*;
    use rustix::io::Errno;
    matches!(error.kind(), TimedOut | NotConnected | ResourceBusy | Interrupted | OutOfMemory)
        || matches!(
            Errno::from_io_error(error),
            Some(Errno::MFILE | Errno::NFILE | Errno::AGAIN | Errno::STALE)
        )
}

/// Whether a write failed for lack of space.
pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

fn shard_name(blob: BlobName) -> String {
    format!("{blob}{SHARD_SUFFIX}")
}

fn parse_shard_name(name: &str) -> Option<BlobName> {
    name.strip_suffix(SHARD_SUFFIX)?.parse().ok().filter(|&blob| shard_name(blob) == name)
}

fn unless_missing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
