//! Places that hold shards: one narrow trait, a module for each backend, and wrappers.

#[cfg(test)]
mod conformance;
mod directory;
mod registry;
mod s3;
mod simulated;
mod version;

use std::fmt::Debug;
use std::io;
use std::ops::Range;
use std::time::Duration;

pub use directory::{Directory, create_directory};
pub use registry::{DeviceHealth, Devices, Marker, in_parallel};
pub use s3::{S3Address, S3Endpoints, S3Settings};
pub use simulated::{Simulated, SimulatedState, Simulation};
pub use version::Version;

const MARKER_NAME: &str = ".tannery-device";

/// Anything longer is not a marker, and is not read further.
const MAX_MARKER_BYTES: u64 = 4096;

const SHARD_SUFFIX: &str = ".shard";

/// A device holds at most one shard of each version, and a marker. Calls may block,
/// unless they say otherwise.
pub trait Device: Debug + Send + Sync {
    /// Where the device is, without secrets.
    fn location(&self) -> String;

    /// Whether a call crosses a network, and so is worth overlapping with others.
    fn is_remote(&self) -> bool {
        false
    }

    /// Whether calls now fail at once because the device stopped answering. Only
    /// [`Self::read_marker`] still tries, and ends this state when it gets an answer.
    fn is_down(&self) -> bool {
        false
    }

    /// The most memory that one of its writers holds.
    fn writer_memory(&self) -> usize {
        0
    }

    fn read_marker(&self) -> io::Result<Option<Vec<u8>>>;

    /// Writes the marker durably, creating the location if the backend can.
    fn write_marker(&self, marker: &[u8]) -> io::Result<()>;

    /// Starts a shard, which replaces any of that version once it is committed.
    fn create(&self, version: Version) -> io::Result<Box<dyn ShardWriter>>;

    /// Starts reading ranges of a shard.
    fn read(&self, version: Version, ranges: Vec<Range<u64>>) -> Pending;

    /// Reads a range only if that takes no waiting, and so may be called on an async thread.
    fn read_if_cached(&self, _version: Version, _range: Range<u64>) -> Option<Vec<u8>> {
        None
    }

    /// The size of a shard, or `None` if there is none. Later reads see the shard that this saw,
    /// or a newer one.
    fn size(&self, version: Version) -> io::Result<Option<u64>>;

    /// Deletes a shard. It is no error if there is none.
    fn delete(&self, version: Version) -> io::Result<()>;

    /// Calls `visit` with every shard and its size.
    fn list(&self, visit: &mut dyn FnMut(Version, u64)) -> io::Result<()>;

    /// Removes what crashed writers left, if it was last touched at least `age` ago.
    fn discard_partial_writes(&self, _age: Duration) -> io::Result<()> {
        Ok(())
    }

    /// Lets go of resources that have been idle for a while.
    fn tidy(&self) {}
}

/// Dropping a writer discards what it wrote.
pub trait ShardWriter: Send {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()>;

    /// Makes the shard visible, whole and durable.
    fn commit(self: Box<Self>) -> io::Result<()>;
}

/// A read in progress. Calling it waits for the result.
pub type Pending = Box<dyn FnOnce() -> Fetched + Send>;

/// The result of reading ranges. A range that fails or passes the end comes back short or empty.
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

impl Fetched {
    /// What each range delivered, in the order asked.
    pub fn ranges_mut(&mut self) -> impl Iterator<Item = &mut [u8]> {
        let mut rest = self.bytes.as_mut_slice();
        self.lengths.iter().map(move |&length| rest.split_off_mut(..length).unwrap_or_default())
    }

    /// What all ranges delivered, end to end.
    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }

    fn push(&mut self, delivered: &[u8]) {
        self.bytes.extend_from_slice(delivered);
        self.lengths.push(delivered.len());
    }
}

/// Whether the same call may well succeed a little later, so that the failure says nothing about the data.
pub fn is_passing(error: &io::Error) -> bool {
    use io::ErrorKind::*;
    matches!(error.kind(), TimedOut | NotConnected | ResourceBusy | Interrupted | OutOfMemory)
}

fn shard_name(version: Version) -> String {
    format!("{version}{SHARD_SUFFIX}")
}

fn parse_shard_name(name: &str) -> Option<Version> {
    name.strip_suffix(SHARD_SUFFIX)?.parse().ok()
}

fn unless_missing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
