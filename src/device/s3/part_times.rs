//! How long a device takes over the parts of shards, by which its peers are judged.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

#[derive(Debug, Clone, Default)]
pub(super) struct PartTimes(Arc<Mutex<Times>>);

#[derive(Debug, Default)]
struct Times {
    under_way: Vec<Instant>,
    latest: Duration,
}

/// A part counts as under way while this lives.
pub(super) struct Timing(PartTimes, Instant);

impl PartTimes {
    pub fn start(&self) -> Timing {
        let now = Instant::now();
        self.0.lock().under_way.push(now);
        Timing(self.clone(), now)
    }

    /// What the latest part took, or what one has taken so far if that is longer.
    pub fn current(&self) -> Duration {
        let times = self.0.lock();
        times.under_way.iter().map(Instant::elapsed).fold(times.latest, Duration::max)
    }
}

impl Drop for Timing {
    fn drop(&mut self) {
        let mut times = self.0.0.lock();
        if let Some(place) = times.under_way.iter().position(|&started| started == self.1) {
            times.under_way.swap_remove(place);
        }
        times.latest = self.1.elapsed();
    }
}
