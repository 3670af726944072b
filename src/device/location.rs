//! One configured directory or bucket: its threads, and how it has been answering.
//!
//! A call to a hung mount cannot be cancelled. So every call runs on threads of the location's own,
//! of which there are only so many, and a caller that stops waiting loses nothing but the answer.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::runtime::{Builder, Runtime};

use super::{BlobName, Device};

/// For reads, and as many for changes, so that a file system that is frozen can still be read.
const LOCAL_THREADS: usize = 16;
const REMOTE_THREADS: usize = 32;

/// More calls than this are refused rather than queued.
const MAX_CALLS: usize = 4096;

/// A location that is late with this many changes in a row gets no more until it passes an examination.
const LATE_CHANGES_TO_SKIP: u8 = 2;

/// A location that has owed an answer for this long counts as slow, whatever the call was.
const STUCK_AFTER: Duration = Duration::from_secs(1);

/// A location that kept a change waiting gets less grace for this long, whatever it does meanwhile. An
/// examination cannot clear it, since a narrow link passes a small write as quickly as a wide one.
const PROBATION: Duration = Duration::from_secs(60);

const LOG_INTERVAL: Duration = Duration::from_secs(10);

/// What kind of call is made, which decides how long it may take.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Work {
    Read,
    /// Reading the marker, or listing: reads whose time says nothing about the device.
    Probe,
    Scan,
    Append,
    /// A change that ends with a sync.
    Commit,
    /// A small write and read that only tests the device.
    Examine,
    Delete,
    /// Removing a shard that was never committed.
    Discard,
}

impl Work {
    pub(super) fn is_change(self) -> bool {
        !matches!(self, Self::Read | Self::Probe | Self::Scan)
    }
}

#[derive(Debug)]
pub(super) struct Location {
    pub device: Arc<dyn Device>,
    /// Tokio's pools for blocking work: one for reads and one for changes. Without them, calls run at once.
    pools: Option<[Runtime; 2]>,
    record: Mutex<Record>,
}

#[derive(Debug, Default)]
struct Record {
    calls: HashMap<u64, Call>,
    next_call: u64,
    standing: Standing,
    last_late_change: Option<Instant>,
    last_logged: Option<Instant>,
    unlogged: u64,
}

#[derive(Debug)]
struct Call {
    started: Instant,
    /// The shard that it writes.
    blob: Option<BlobName>,
    is_abandoned: bool,
}

/// How a location has been answering.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Standing {
    pub is_late_to_read: bool,
    pub late_changes: u8,
    /// When it last kept a change waiting.
    held_up: Option<Instant>,
    /// When the oldest call began that nobody waits for any more.
    pub stuck_since: Option<Instant>,
    /// Why the last attempt to write failed.
    pub write_failure: Option<io::ErrorKind>,
}

impl Standing {
    pub fn is_slow(self) -> bool {
        self.is_late_to_read
            || self.late_changes > 0
            || self.stuck_since.is_some_and(|since| since.elapsed() > STUCK_AFTER)
    }

    pub fn is_on_probation(self) -> bool {
        self.held_up.is_some_and(|since| since.elapsed() < PROBATION)
    }

    pub fn is_too_slow_to_change(self) -> bool {
        self.late_changes >= LATE_CHANGES_TO_SKIP
    }
}

impl Location {
    pub fn new(device: Arc<dyn Device>, is_sequential: bool) -> io::Result<Self> {
        let threads = if device.is_remote() { REMOTE_THREADS } else { LOCAL_THREADS };
        let pool =
            || Builder::new_current_thread().max_blocking_threads(threads).thread_name("device").build();
        let pools = if is_sequential { None } else { Some([pool()?, pool()?]) };
        Ok(Self { device, pools, record: Mutex::default() })
    }

    pub fn standing(&self) -> Standing {
        self.record.lock().standing
    }

    /// Whether a call that writes `blob` has not returned, and so could still make its shard appear.
    pub fn is_writing(&self, blob: BlobName) -> bool {
        self.record.lock().calls.values().any(|call| call.blob == Some(blob))
    }

    /// Starts a call that concerns `blob`, hands its result to `deliver`, and returns its number.
    pub fn start<T>(
        self: &Arc<Self>,
        work: Work,
        blob: Option<BlobName>,
        call: impl FnOnce() -> T + Send + 'static,
        deliver: impl FnOnce(T) + Send + 'static,
    ) -> io::Result<u64> {
        let number = {
            let mut record = self.record.lock();
            if record.calls.len() >= MAX_CALLS {
                return Err(io::Error::new(io::ErrorKind::ResourceBusy, "it is busy with earlier calls"));
            }
            record.next_call += 1;
            let (number, blob) =
                (record.next_call, blob.filter(|_| matches!(work, Work::Append | Work::Commit)));
            record.calls.insert(number, Call { started: Instant::now(), blob, is_abandoned: false });
            number
        };
        let (location, span) = (self.clone(), tracing::Span::current());
        self.spawn(
            work,
            Box::new(move || {
                let result = span.in_scope(call);
                location.finish(number);
                deliver(result);
            }),
        );
        Ok(number)
    }

    /// Runs work that nobody waits for.
    pub fn spawn(&self, work: Work, job: Box<dyn FnOnce() + Send>) {
        match &self.pools {
            Some(pools) => drop(pools[usize::from(work.is_change())].spawn_blocking(job)),
            None => job(),
        }
    }

    fn finish(&self, number: u64) {
        let mut record = self.record.lock();
        if record.calls.remove(&number).is_some_and(|call| call.is_abandoned) {
            record.find_stuck();
        }
    }

    pub fn abandon(&self, number: u64) {
        let mut record = self.record.lock();
        if let Some(call) = record.calls.get_mut(&number) {
            call.is_abandoned = true;
            record.find_stuck();
        }
    }

    /// Notes whether a call that began at `started` kept up with those to other locations.
    pub fn judge(&self, work: Work, started: Instant, is_late: bool) {
        let record = &mut *self.record.lock();
        let (standing, last_late) = (&mut record.standing, record.last_late_change);
        let before = *standing;
        match (work, is_late) {
            (Work::Probe | Work::Scan | Work::Discard, _)
            | (Work::Read | Work::Append | Work::Delete, false) => {}
            (Work::Read, true) => standing.is_late_to_read = true,
            // Calls that were caught in one stall count once.
            (_, true) if last_late.is_some_and(|judged| started < judged) => {}
            (_, true) => {
                standing.late_changes = standing.late_changes.saturating_add(1);
                record.last_late_change = Some(Instant::now());
            }
            (Work::Commit, false) => standing.late_changes = 0,
            (Work::Examine, false) if standing.stuck_since.is_some() => {}
            (Work::Examine, false) => (standing.late_changes, standing.is_late_to_read) = (0, false),
        }
        match (before.is_too_slow_to_change(), standing.is_too_slow_to_change()) {
            (false, true) => tracing::warn!(location = self.device.location(), "a device is slow"),
            (true, false) => tracing::info!(location = self.device.location(), "a device is quick again"),
            _ => {}
        }
    }

    pub fn put_on_probation(&self) {
        self.record.lock().standing.held_up = Some(Instant::now());
    }

    pub fn note_write(&self, failure: Option<io::ErrorKind>) {
        self.record.lock().standing.write_failure = failure;
    }

    /// Forgets how it has been answering, for when the cause is known to be gone.
    pub fn pardon(&self) {
        let standing = &mut self.record.lock().standing;
        *standing = Standing { stuck_since: standing.stuck_since, ..Standing::default() };
    }

    /// A failing disk fails thousands of calls a second, so most are only counted.
    pub fn log_failure(&self, work: Work, error: &io::Error) {
        let mut record = self.record.lock();
        if record.last_logged.is_some_and(|logged| logged.elapsed() < LOG_INTERVAL) {
            record.unlogged += 1;
            return;
        }
        record.last_logged = Some(Instant::now());
        let not_logged = std::mem::take(&mut record.unlogged);
        tracing::warn!(location = self.device.location(), ?work, %error, not_logged, "a device failed a call");
    }
}

impl Record {
    fn find_stuck(&mut self) {
        let abandoned = self.calls.values().filter(|call| call.is_abandoned);
        self.standing.stuck_since = abandoned.map(|call| call.started).min();
    }
}

impl Drop for Location {
    fn drop(&mut self) {
        self.pools.take().into_iter().flatten().for_each(Runtime::shutdown_background);
    }
}
