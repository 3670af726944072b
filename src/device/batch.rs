//! Calling many devices at once, and not waiting for the last few.
//!
//! A device is late when it takes much longer than the others did over the same work. So a load
//! that slows all of them makes none late.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use super::Version;
use super::location::{Location, Work};

/// A call is late after this long, plus a multiple of what its peers took.
const LATE_AFTER: Duration = Duration::from_millis(250);
const LATE_MULTIPLE: u32 = 3;

/// Giving up on a change leaves work behind, so a device in good standing gets far longer.
const WRITE_GRACE: Duration = Duration::from_secs(5);
const WRITE_MULTIPLE: u32 = 8;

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

type Channel<T> = (mpsc::Sender<T>, mpsc::Receiver<T>);

/// Calls of one kind, which run as they are added.
pub struct Batch<'a, T> {
    pace: &'a Pace,
    work: Work,
    version: Option<Version>,
    results: Vec<Option<io::Result<T>>>,
    running: Vec<Running>,
    /// Made with the first call that needs a thread.
    channel: Option<Channel<Answer<T>>>,
}

struct Running {
    index: usize,
    location: Arc<Location>,
    number: u64,
    started: Instant,
    is_in_good_standing: bool,
}

impl<'a, T: Send + 'static> Batch<'a, T> {
    pub(super) fn new(pace: &'a Pace, work: Work, version: Option<Version>) -> Self {
        Self { pace, work, version, results: Vec::new(), running: Vec::new(), channel: None }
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
        let is_in_good_standing = location.standing().late_changes == 0;
        let sender = self.channel.get_or_insert_with(mpsc::channel).0.clone();
        let deliver = move |result| _ = sender.send((index, result, Instant::now()));
        match location.start(self.work, self.version, call, deliver) {
            Ok(number) => {
                self.running.push(Running {
                    index,
                    location: location.clone(),
                    number,
                    started,
                    is_in_good_standing,
                });
                self.results.push(None);
            }
            Err(error) => self.add_result(Err(error)),
        }
    }

    /// The results, in the order of the calls. Up to `spare` late calls are given up, less one for
    /// each that failed. The others are waited for until the devices' time-out.
    pub fn wait(mut self, spare: usize) -> Vec<io::Result<T>> {
        if let Some((_, receiver)) = self.channel.take() {
            let (mut answered, mut last_news) = (Vec::new(), Instant::now());
            while !self.running.is_empty() {
                let patience =
                    self.deadline(spare, &answered, last_news).saturating_duration_since(Instant::now());
                let Ok((index, result, ended)) = receiver.recv_timeout(patience) else { break };
                let place = self.running.iter().position(|call| call.index == index);
                let call = self.running.swap_remove(place.expect("each call answers once"));
                if result.is_ok() {
                    answered.push((ended - call.started, call));
                }
                (self.results[index], last_news) = (Some(result), Instant::now());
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
                // A remote device ends its own silences, and sends its parts whenever they are full.
                (Work::Append, _) | (_, None) if is_remote => last_news + Duration::from_secs(24 * 3600),
                (Work::Scan, None) => last_news + SCAN_TIMEOUTS * self.pace.timeout,
                (_, None) => last_news + self.pace.timeout,
                (Work::Scan, Some(_)) => call.started + self.pace.timeout + WRITE_MULTIPLE * slowest,
                (Work::Append | Work::Commit | Work::Delete | Work::Discard, Some(_))
                    if call.is_in_good_standing =>
                {
                    call.started + WRITE_GRACE + WRITE_MULTIPLE * slowest
                }
                (_, Some(usual)) => call.started + late_after(usual),
            }
        };
        self.running.iter().map(deadline).max().unwrap_or(last_news)
    }

    /// What the work takes on a device that is well, if there is anything to go by.
    fn usual(&self, answered: &[(Duration, Running)]) -> Option<Duration> {
        let mut times: Vec<Duration> = answered.iter().map(|(took, _)| *took).collect();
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
        let timed = answered.iter().map(|(took, call)| (call, *took > limit));
        for (call, is_late) in timed.chain(self.running.iter().map(|call| (call, true))) {
            if self.work != Work::Append || !call.location.device.is_remote() {
                call.location.judge(self.work, call.started, is_late);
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
