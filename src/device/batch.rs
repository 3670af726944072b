//! Calling many devices at once, and not waiting for the last few.
//!
//! A device is late when it takes much longer than the others did over the same work. So a load
//! that slows all of them makes none late.

use std::io;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::BlobName;
use super::location::{Location, Standing, Work};

/// A call is late after this long, plus a multiple of what its peers took.
const LATE_AFTER: Duration = Duration::from_millis(250);
const LATE_MULTIPLE: u32 = 3;

/// Giving up on a change leaves work behind, so a device in good standing gets far longer.
const WRITE_GRACE: Duration = Duration::from_secs(5);
const WRITE_MULTIPLE: u32 = 8;

/// A disk may pause for seconds and be well, but a network that does so is narrow.
const REMOTE_WRITE_GRACE: Duration = Duration::from_secs(2);
const PROBATION_GRACE: Duration = Duration::from_secs(1);

/// A remote call ends by itself once it falls silent or only trickles, so one that is needed is left to do so.
const UNTIL_IT_ENDS: Duration = Duration::from_secs(24 * 3600);

/// A batch that takes longer than this counts among the [`long_waits`].
pub const LONG_WAIT: Duration = Duration::from_millis(250);

/// Waking for each answer would cost more than most calls do. So a batch wakes for the last, and this often.
const LOOK_INTERVAL: Duration = Duration::from_millis(25);

static LONG_WAITS: AtomicUsize = AtomicUsize::new(0);

/// How many reads and appends are being kept waiting by devices.
pub fn long_waits() -> usize {
    LONG_WAITS.load(Ordering::Relaxed)
}

/// Counts in [`LONG_WAITS`] while it lives.
struct LongWait;

impl LongWait {
    fn start() -> Self {
        LONG_WAITS.fetch_add(1, Ordering::Relaxed);
        Self
    }
}

impl Drop for LongWait {
    fn drop(&mut self) {
        LONG_WAITS.fetch_sub(1, Ordering::Relaxed);
    }
}

/// A listing may take this many time-outs, since its time grows with the store.
const SCAN_TIMEOUTS: u32 = 20;

/// What all batches share.
#[derive(Debug)]
pub(super) struct Pace {
    pub timeout: Duration,
    /// A moving average in microseconds, for judging a read that has no peers.
    recent_read: AtomicU64,
    /// Signalled when a device was late or failed to write.
    pub suspicion: Notify,
}

impl Pace {
    pub fn new(timeout: Duration) -> Self {
        Self { timeout, recent_read: AtomicU64::new(0), suspicion: Notify::new() }
    }

    fn recent_read(&self) -> Duration {
        Duration::from_micros(self.recent_read.load(Ordering::Relaxed))
    }

    fn note_read(&self, took: Duration) {
        let average = (7 * self.recent_read() + took) / 8;
        self.recent_read.store(average.as_micros() as u64, Ordering::Relaxed);
    }
}

type Answer<T> = (usize, io::Result<T>, Instant);

/// Where the answers of a batch arrive.
struct Inbox<T> {
    answers: Mutex<Vec<Answer<T>>>,
    /// The calls that have not answered, and one more until the batch begins to wait.
    awaited: AtomicUsize,
    waiter: OnceLock<Thread>,
}

impl<T> Inbox<T> {
    fn put(&self, answer: Answer<T>) {
        self.answers.lock().push(answer);
        if self.awaited.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.waiter.get().into_iter().for_each(Thread::unpark);
        }
    }
}

/// Calls of one kind, which run as they are added.
pub struct Batch<'a, T> {
    pace: &'a Pace,
    work: Work,
    blob: Option<BlobName>,
    results: Vec<Option<io::Result<T>>>,
    running: Vec<Running>,
    /// Made with the first call that needs a thread.
    inbox: Option<Arc<Inbox<T>>>,
}

struct Running {
    index: usize,
    location: Arc<Location>,
    number: u64,
    started: Instant,
    standing: Standing,
}

impl<'a, T: Send + 'static> Batch<'a, T> {
    pub(super) fn new(pace: &'a Pace, work: Work, blob: Option<BlobName>) -> Self {
        Self { pace, work, blob, results: Vec::new(), running: Vec::new(), inbox: None }
    }

    /// Adds a result that needed no call.
    pub fn add_result(&mut self, result: io::Result<T>) {
        self.results.push(Some(result));
    }

    pub(super) fn add_at(
        &mut self,
        location: &Arc<Location>,
        call: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) {
        let (index, started) = (self.results.len(), Instant::now());
        let standing = location.standing();
        let new =
            || Arc::new(Inbox { answers: Mutex::default(), awaited: 1.into(), waiter: OnceLock::new() });
        let inbox = self.inbox.get_or_insert_with(new);
        inbox.awaited.fetch_add(1, Ordering::AcqRel);
        let owned = inbox.clone();
        let deliver = move |result| owned.put((index, result, Instant::now()));
        match location.start(self.work, self.blob, call, deliver) {
            Ok(number) => {
                self.running.push(Running { index, location: location.clone(), number, started, standing });
                self.results.push(None);
            }
            Err(error) => {
                inbox.awaited.fetch_sub(1, Ordering::AcqRel);
                self.add_result(Err(error));
            }
        }
    }

    /// The results, in the order of the calls. Up to `spare` late calls are given up, less one for
    /// each that failed. The others are waited for until the devices' time-out.
    pub fn wait(mut self, spare: usize) -> Vec<io::Result<T>> {
        if let Some(inbox) = self.inbox.take() {
            inbox.waiter.get_or_init(thread::current);
            inbox.awaited.fetch_sub(1, Ordering::AcqRel);
            let (mut answered, mut last_news) = (Vec::new(), Instant::now());
            let (began, mut long_wait) = (last_news, None);
            loop {
                for (index, result, ended) in std::mem::take(&mut *inbox.answers.lock()) {
                    let place = self.running.iter().position(|call| call.index == index);
                    let call = self.running.swap_remove(place.expect("each call answers once"));
                    if result.is_ok() {
                        answered.push((ended - call.started, call));
                    }
                    (self.results[index], last_news) = (Some(result), last_news.max(ended));
                }
                if self.running.is_empty() {
                    break;
                }
                if began.elapsed() >= LONG_WAIT && matches!(self.work, Work::Read | Work::Append) {
                    long_wait.get_or_insert_with(LongWait::start);
                }
                // The deadline moves while the peers' parts are under way, so it is worked out anew.
                match self.deadline(spare, &answered, last_news).checked_duration_since(Instant::now()) {
                    Some(patience) => thread::park_timeout(patience.min(LOOK_INTERVAL)),
                    None if inbox.answers.lock().is_empty() => break,
                    None => {}
                }
            }
            self.judge(&answered);
        }
        let late = || Err(io::Error::new(io::ErrorKind::TimedOut, "it did not answer in time"));
        self.results.into_iter().map(|result| result.unwrap_or_else(late)).collect()
    }

    fn deadline(&self, spare: usize, answered: &[(Duration, Running)], last_news: Instant) -> Instant {
        let failed = self.results.iter().flatten().filter(|result| result.is_err()).count();
        let usual = self.usual(answered).filter(|_| self.running.len() + failed <= spare);
        let slowest = answered.iter().map(|(took, _)| *took).max().unwrap_or_default();
        let deadline = |call: &Running| {
            let is_remote = call.location.device.is_remote();
            match (self.work, usual) {
                (_, None) if is_remote => last_news + UNTIL_IT_ENDS,
                (Work::Scan, None) => last_news + SCAN_TIMEOUTS * self.pace.timeout,
                (_, None) => last_news + self.pace.timeout,
                (Work::Scan, Some(_)) => call.started + self.pace.timeout + WRITE_MULTIPLE * slowest,
                (Work::Append | Work::Commit | Work::Delete | Work::Discard, Some(usual))
                    if call.standing.late_changes == 0 =>
                {
                    let grace = if is_remote { REMOTE_WRITE_GRACE } else { WRITE_GRACE };
                    match call.standing.is_on_probation() {
                        true => call.started + PROBATION_GRACE + LATE_MULTIPLE * usual,
                        false => call.started + grace + WRITE_MULTIPLE * slowest.max(usual),
                    }
                }
                (_, Some(usual)) => call.started + late_after(usual),
            }
        };
        self.running.iter().map(deadline).max().unwrap_or(last_news)
    }

    /// What the work takes on a device that is well, if there is anything to go by.
    fn usual(&self, answered: &[(Duration, Running)]) -> Option<Duration> {
        // An append to a remote device takes no time until it has to wait for the part before.
        let time = |(took, call): &(Duration, Running)| match self.work {
            Work::Append => call.location.device.part_time().max(*took),
            _ => *took,
        };
        let mut times: Vec<Duration> = answered.iter().map(time).collect();
        times.sort_unstable();
        let median = times.get(times.len() / 2).copied();
        match self.work {
            // One slow device may be the only one whose read was not in the cache.
            Work::Read if times.len() + self.running.len() < 3 => Some(self.pace.recent_read()),
            Work::Read => Some(median.unwrap_or_default().max(self.pace.recent_read())),
            Work::Probe => Some(median.unwrap_or_default()),
            _ => median.filter(|_| times.len() > self.running.len()),
        }
    }

    fn judge(&self, answered: &[(Duration, Running)]) {
        self.running.iter().for_each(|call| call.location.abandon(call.number));
        let Some(limit) = self.usual(answered).map(late_after) else { return };
        let ended = answered.iter().map(|(took, call)| (call, *took, false));
        let given_up = self.running.iter().map(|call| (call, call.started.elapsed(), true));
        for (call, took, is_given_up) in ended.chain(given_up) {
            // Waiting for a part now and then is what a remote device does when it is well.
            let is_excused = self.work == Work::Append && call.location.device.is_remote();
            let is_late = is_given_up || took > limit && !is_excused;
            call.location.judge(self.work, call.started, is_late);
            let held_up = is_given_up || took > limit + PROBATION_GRACE;
            if is_late && held_up && matches!(self.work, Work::Append | Work::Commit) {
                call.location.put_on_probation();
            }
            if is_late && !matches!(self.work, Work::Probe | Work::Scan | Work::Discard) {
                self.pace.suspicion.notify_one();
            }
        }
        if self.work == Work::Read {
            let is_typical = |took: &Duration| *took <= limit || answered.len() >= 3;
            answered
                .iter()
                .map(|(took, _)| *took)
                .min()
                .filter(is_typical)
                .inspect(|took| self.pace.note_read(*took));
        }
    }
}

fn late_after(usual: Duration) -> Duration {
    LATE_AFTER + LATE_MULTIPLE * usual
}
