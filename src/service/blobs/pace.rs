//! Keeping work that moves much data to a rate, and out of the clients' way.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// While there are clients, work rests this many times as long as it took to read, but no longer than the limit.
const COURTESY: u32 = 4;
const LONGEST_COURTESY: Duration = Duration::from_secs(2);

/// A disk that seeks takes about as long over a request as over this many bytes, when many devices share the work.
const REQUEST_BYTES: u64 = 64 << 10;

/// What some work counts as against a rate: its bytes, or more if they came in many requests.
pub(in crate::service) fn weight(bytes: u64, requests: u64) -> u64 {
    bytes.max(requests * REQUEST_BYTES)
}

/// Rests for as long as work of this weight takes at a rate.
pub(in crate::service) async fn keep_to(bytes_per_second: u64, weight: u64) {
    tokio::time::sleep(Duration::from_secs_f64(weight as f64 / bytes_per_second as f64)).await;
}

/// The clients' reads and writes in this process.
#[derive(Debug, Default)]
pub(in crate::service) struct Clients {
    arrivals: AtomicU64,
    present: Arc<()>,
}

/// A client counts as present while this lives.
#[derive(Debug)]
pub(in crate::service) struct Presence(#[expect(dead_code, reason = "it is only held")] Arc<()>);

/// One rate, which all who work under it share.
#[derive(Debug)]
pub(in crate::service) struct Pace {
    bytes_per_second: u64,
    clients: Arc<Clients>,
    /// When the rate will have caught up with the bytes so far.
    due: Mutex<Instant>,
}

/// The start of a piece of work.
#[derive(Debug, Clone, Copy)]
pub(in crate::service) struct Stint {
    began: Instant,
    arrivals: u64,
}

impl Clients {
    pub fn arrive(&self) -> Presence {
        self.arrivals.fetch_add(1, Ordering::Relaxed);
        Presence(self.present.clone())
    }
}

impl Pace {
    pub fn new(bytes_per_second: u64, clients: Arc<Clients>) -> Self {
        Self { bytes_per_second, clients, due: Mutex::new(Instant::now()) }
    }

    pub fn begin(&self) -> Stint {
        Stint { began: Instant::now(), arrivals: self.clients.arrivals.load(Ordering::Relaxed) }
    }

    /// To follow a piece of work on this many bytes.
    pub async fn rest(&self, stint: Stint, bytes: u64) {
        let rest = self.rest_after(stint, bytes, Instant::now());
        if !rest.is_zero() {
            tokio::time::sleep(rest).await;
        }
    }

    fn rest_after(&self, stint: Stint, bytes: u64, now: Instant) -> Duration {
        let has_met_clients =
            self.begin().arrivals != stint.arrivals || Arc::strong_count(&self.clients.present) > 1;
        let courtesy = (COURTESY * u32::from(has_met_clients) * (now - stint.began)).min(LONGEST_COURTESY);
        let mut due = self.due.lock();
        *due = stint.began.max(*due) + Duration::from_secs_f64(bytes as f64 / self.bytes_per_second as f64);
        courtesy.max(*due - now)
    }
}

#[test]
fn workers_share_the_rate_and_rest_longer_beside_clients() {
    let (clients, tenth) = (Arc::<Clients>::default(), Duration::from_millis(100));
    let pace = Pace::new(1000, clients.clone());
    let stint = pace.begin();
    let rests = [500, 500].map(|bytes| pace.rest_after(stint, bytes, stint.began + tenth));
    assert_eq!(rests, [4 * tenth, 9 * tenth]);

    let pace = Pace::new(1000, clients.clone());
    let rest = |stint: Stint| pace.rest_after(stint, 0, stint.began + tenth);
    let before_a_visit = pace.begin();
    let presence = clients.arrive();
    assert_eq!(rest(pace.begin()), 4 * tenth);
    drop(presence);
    assert_eq!([rest(before_a_visit), rest(pace.begin())], [4 * tenth, Duration::ZERO]);
}
