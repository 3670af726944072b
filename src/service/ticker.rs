//! Moving one of the store's clocks by the time for which this server has run.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::attributes::LIFECYCLE_TICK_SECONDS;
use crate::catalog::{Catalog, Clock};
use crate::service::Result;

/// After a long outage of the catalog, what was written just before the tick must not get all that time.
const LONGEST_STEP: Duration = Duration::from_secs(3 * LIFECYCLE_TICK_SECONDS);

#[derive(Debug)]
pub(in crate::service) struct Ticker {
    clock: Clock,
    /// Its reading when it was last seen, and since when it has stood there.
    seen: Mutex<Option<(Duration, Instant)>>,
}

impl Ticker {
    pub fn new(clock: Clock) -> Self {
        Self { clock, seen: Mutex::default() }
    }

    /// Adds the time for which the clock has been seen standing, so that many front ends move it no faster than one.
    pub async fn tick(&self, catalog: &Catalog) -> Result<Duration> {
        let (reading, seen) = (catalog.clock(self.clock).await?, *self.seen.lock());
        if let Some((_, since)) = seen.filter(|(seen, _)| *seen == reading) {
            catalog.advance_clock(self.clock, reading, since.elapsed().min(LONGEST_STEP)).await?;
        }
        self.look(catalog).await
    }

    /// Lets the time since the last tick go uncounted.
    pub async fn look(&self, catalog: &Catalog) -> Result<Duration> {
        let reading = catalog.clock(self.clock).await?;
        *self.seen.lock() = Some((reading, Instant::now()));
        Ok(reading)
    }
}
