//! The store's own clocks. They move only when a running server moves them, so neither a wrong date
//! nor a week without a server uses up a grace period, a lock or the life of an object.

use std::time::Duration;

use sqlx::any::AnyRow;

use super::change::Change;
use super::error::Result;
use super::rows::number;
use super::{Catalog, Query};
use crate::attributes::Moment;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Clock {
    /// Strays age by it. A new catalog starts it afresh.
    Grace,
    /// Locks run out by it. A replay sets it to the latest reading that the log has.
    Locks,
    /// Versions and uploads age by it. A replay sets it likewise.
    Lifecycle,
}

impl Clock {
    /// Those whose readings are facts of the same names.
    pub const NOTED: [Self; 2] = [Self::Locks, Self::Lifecycle];

    /// The setting that holds its reading, in milliseconds.
    pub fn name(self) -> &'static str {
        match self {
            Self::Grace => "clock",
            Self::Locks => "lock_clock",
            Self::Lifecycle => "lifecycle_clock",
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

    /// To be called after facts were taken from the devices.
    pub async fn resume_clocks(&self) -> Result<()> {
        self.in_time(async {
            let mut change = self.begin().await?;
            change.resume_clocks().await?;
            change.commit(()).await
        })
        .await
    }

    pub async fn moment(&self) -> Result<Moment> {
        moment(&self.fetch(readings()).await?[0], self.0.host.since_1970())
    }
}

impl Change<'_> {
    /// Moves each clock on to the reading in seconds that was noted as a fact, if it is behind that.
    pub(super) async fn resume_clocks(&mut self) -> Result<()> {
        for clock in Clock::NOTED {
            let select = sqlx::query("SELECT * FROM facts WHERE key = $1").bind(clock.name());
            let noted = self.fetch(select).await?.first().map(super::facts::fact).transpose()?;
            let noted = noted.and_then(|fact| fact.value.parse::<u32>().ok()).map_or(0, u64::from) * 1000;
            if noted > number(&self.fetch(clock.read()).await?[0], "reading")? {
                self.set(clock.name(), &noted.to_string()).await?;
            }
        }
        Ok(())
    }

    pub(super) async fn moment(&mut self) -> Result<Moment> {
        moment(&self.fetch(readings()).await?[0], self.since_1970())
    }
}

fn readings() -> Query<'static> {
    let select = sqlx::query(
        "SELECT COALESCE((SELECT CAST(value AS BIGINT) FROM settings WHERE name = $1), 0) AS locks,
             COALESCE((SELECT CAST(value AS BIGINT) FROM settings WHERE name = $2), 0) AS lifecycle",
    );
    select.bind(Clock::Locks.name()).bind(Clock::Lifecycle.name())
}

fn moment(readings: &AnyRow, wall: Duration) -> Result<Moment> {
    let seconds = |column| number(readings, column).map(|milliseconds| milliseconds / 1000);
    Ok(Moment { wall: wall.as_millis() as u64, running: seconds("locks")?, lifecycle: seconds("lifecycle")? })
}
