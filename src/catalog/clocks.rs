//! The store's own clocks. They move only when a running server moves them, so neither a wrong date
//! nor a week without a server uses up a grace period or a lock.

use std::time::Duration;

use super::change::Change;
use super::error::Result;
use super::rows::number;
use super::{Catalog, Query};
use crate::attributes::Moment;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Clock {
    /// Strays age by it. A new catalog starts it afresh.
    Grace,
    /// Locks run out by it. A rebuild sets it to the latest reading that it finds.
    Locks,
}

impl Clock {
    /// The setting that holds its reading, in milliseconds.
    pub fn name(self) -> &'static str {
        match self {
            Self::Grace => "clock",
            Self::Locks => "lock_clock",
        }
    }

    fn read(self) -> Query<'static> {
        sqlx::query("SELECT COALESCE(MAX(CAST(value AS BIGINT)), 0) AS reading FROM settings WHERE name = $1")
            .bind(self.name())
    }
}

impl Catalog {
    pub async fn clock(&self, clock: Clock) -> Result<Duration> {
        Ok(Duration::from_millis(number(&self.fetch(clock.read()).await?[0], "reading")?))
    }

    /// Moves a clock on from `reading`, unless another server has.
    pub async fn advance_clock(&self, clock: Clock, reading: Duration, by: Duration) -> Result<()> {
        self.set_if(clock.name(), &reading.as_millis().to_string(), &(reading + by).as_millis().to_string())
            .await
    }

    pub async fn moment(&self) -> Result<Moment> {
        let running = self.clock(Clock::Locks).await?.as_secs();
        Ok(Moment { wall: self.0.host.since_1970().as_millis() as u64, running })
    }
}

impl Change<'_> {
    pub(super) async fn moment(&mut self) -> Result<Moment> {
        let running = number(&self.fetch(Clock::Locks.read()).await?[0], "reading")? / 1000;
        Ok(Moment { wall: self.since_1970().as_millis() as u64, running })
    }
}
