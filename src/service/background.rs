//! The service's background workers. Each has a loop of its own, so that one which waits stops no other.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::account::Accounting;
use super::admin::device_admin::DeviceAdmin;
use super::blobs::Blobs;
use super::blobs::collect::{Collector, LEASE_RENEWAL};
use super::blobs::presence::{Presence, REPORT_INTERVAL};
use super::limits::capacity::Capacity;
use super::log::Log;
use super::mover::Mover;
use super::names::gate::Gate;
use super::supervisor::{RETRY_DELAY, Supervisor};
use super::team::lifecycle::Lifecycle;
use super::ticker::Ticker;
use super::upkeep::healing::Healer;
use super::{Result, blocking};
use crate::attributes::{DAY_SECONDS, LIFECYCLE_TICK_SECONDS};
use crate::catalog::{Chore, Clock, FactTable, NameTable, Release};
use crate::config::Config;
use crate::device::Recovery;

const PROBE_INTERVAL: Duration = Duration::from_secs(2);

/// A device under suspicion is examined again this soon.
const EXAMINATION_PAUSE: Duration = Duration::from_millis(100);

const TIDY_INTERVAL: Duration = Duration::from_secs(10);

/// How often the latest writes are looked for. On remote devices that costs requests.
const SPOT_CHECK_INTERVAL: Duration = Duration::from_secs(3);
const REMOTE_SPOT_CHECK_INTERVAL: Duration = Duration::from_secs(15);

const SURVEY_INTERVAL: Duration = Duration::from_secs(3600);

/// Where others may be writing, a partial file counts as abandoned only after this long.
pub(super) const ABANDONED_FILE_AGE: Duration = Duration::from_secs(24 * 3600);

const POLL: Duration = Duration::from_secs(1);

/// However long a pass over the unwell blobs takes, the next follows within this time.
const LONGEST_REST: Duration = Duration::from_secs(10);

const LONGEST_MOVING_REST: Duration = Duration::from_secs(300);

const SHORTEST_WALK_REST: Duration = Duration::from_secs(5);

/// Compaction rests as long as it took, so that it keeps up with writers, and takes half the time at most.
const LONGEST_COMPACTION_REST: Duration = Duration::from_secs(20);

/// A walk through the buckets with lifecycle rules rests this many times as long as it took.
const WALK_REST: u32 = 100;
const LONGEST_LIFECYCLE_REST: Duration = Duration::from_secs(3600);

/// How often the clock of locks is noted on the devices. After a rebuild, a lock may last this much longer.
const LOCK_CLOCK_NOTE: Duration = Duration::from_secs(3600);

/// The same for the clock of lifecycle rules, and the life of an object.
const LIFECYCLE_CLOCK_NOTE: Duration = Duration::from_secs(DAY_SECONDS);

/// How long a stop waits for the last changes to reach the devices.
const LAST_WRITE_PATIENCE: Duration = Duration::from_secs(3);

const DOUBT_RETRY: Duration = Duration::from_millis(250);

#[derive(Debug, Clone)]
pub struct Background(pub(super) Arc<Crew>);

#[derive(Debug)]
pub(super) struct Crew {
    pub config: Arc<Config>,
    pub blobs: Blobs,
    pub names: NameTable,
    pub facts: FactTable,
    pub capacity: Arc<Capacity>,
    pub collector: Arc<Collector>,
    pub accounting: Arc<Accounting>,
    pub devices: Arc<DeviceAdmin>,
    pub healer: Healer,
    pub mover: Arc<Mover>,
    pub gate: Arc<Gate>,
    pub log: Arc<Log>,
    pub presence: Presence,
    /// It works while doubts about the catalog hold up all others.
    pub catcher: Accounting,
    pub supervisor: Arc<Supervisor>,
    pub lifecycle: Lifecycle,
    pub lock_clock: Ticker,
    pub lifecycle_clock: Ticker,
}

impl Background {
    /// The tasks end when the set is dropped.
    pub fn start(&self) -> JoinSet<()> {
        let (mut set, config) = (JoinSet::new(), &self.0.config);
        self.repeat(&mut set, "probing devices", Crew::probe);
        self.repeat(&mut set, "following the devices' duties and simulated states", async |crew| {
            sleep(PROBE_INTERVAL).await;
            crew.blobs.follow_duties().await?;
            crew.devices.follow_simulations().await
        });
        self.repeat(&mut set, "moving blobs", async |crew| {
            sleep(PROBE_INTERVAL).await;
            let started = Instant::now();
            // What it could not move will not move at once either.
            if crew.mover.help().await?.is_some_and(|report| report.failed > 0) {
                sleep((WALK_REST * started.elapsed()).clamp(LONGEST_REST, LONGEST_MOVING_REST)).await;
            }
            Ok(())
        });
        self.repeat(&mut set, "examining devices", async |crew| {
            _ = timeout(PROBE_INTERVAL, crew.blobs.devices.suspicion()).await;
            blocking(move || crew.blobs.devices.examine()).await?;
            sleep(EXAMINATION_PAUSE).await;
            Ok(())
        });
        self.repeat(&mut set, "collecting shards", async |crew| {
            if crew.presence.has_job("collecting").await? {
                crew.collect().await?;
            }
            _ = timeout(
                TIDY_INTERVAL.min(crew.config.grace_period.max(POLL)),
                crew.blobs.holds.released.notified(),
            )
            .await;
            Ok(())
        });
        self.repeat(&mut set, "writing the log", async |crew| {
            sleep(POLL).await;
            crew.log.flush().await
        });
        self.repeat(&mut set, "writing checkpoints", async |crew| {
            crew.log.checkpoint_if_due().await?;
            sleep(TIDY_INTERVAL).await;
            Ok(())
        });
        self.0.blobs.catalog.heed_doubts();
        self.repeat(&mut set, "catching the catalog up", Crew::dispel_doubts);
        self.repeat(&mut set, "compacting", async |crew| {
            sleep(SHORTEST_WALK_REST).await;
            let started = Instant::now();
            crew.mover.compact_if_due().await?;
            sleep(started.elapsed().min(LONGEST_COMPACTION_REST)).await;
            Ok(())
        });
        self.repeat(&mut set, "applying lifecycle rules", async |crew| {
            let started = Instant::now();
            if crew.presence.has_job("applying rules").await? {
                crew.lifecycle.apply_rules().await?;
            }
            sleep((WALK_REST * started.elapsed()).clamp(SHORTEST_WALK_REST, LONGEST_LIFECYCLE_REST)).await;
            Ok(())
        });
        self.repeat(&mut set, "moving the clock of locks", Crew::count_time);
        self.repeat(&mut set, "moving the clock of lifecycle rules", Crew::count_age);
        self.repeat(&mut set, "tidying", Crew::tidy);
        self.repeat(&mut set, "checking the latest writes", Crew::spot_check);
        self.repeat(&mut set, "surveying the devices", Crew::survey);
        if self.0.blobs.catalog.is_shared() {
            self.repeat(&mut set, "reporting to the other front ends", async |crew| {
                sleep(REPORT_INTERVAL).await;
                crew.presence.report().await
            });
            self.repeat(&mut set, "renewing leases", async |crew| {
                sleep(LEASE_RENEWAL).await;
                crew.collector.renew_leases().await
            });
        }
        if config.scrub || config.repair_on_read {
            self.repeat(&mut set, "mending", async |crew| {
                let started = Instant::now();
                crew.healer.mend_unwell().await?;
                sleep((4 * started.elapsed()).clamp(POLL, LONGEST_REST)).await;
                Ok(())
            });
        }
        for (task, chore) in
            [("scrubbing", Chore::Scrub), ("auditing", Chore::Audit)].into_iter().filter(|_| config.scrub)
        {
            self.repeat(&mut set, task, move |crew| async move {
                sleep(POLL).await;
                crew.healer.catch_up(chore).await
            });
        }
        set
    }

    /// One pass of each task that changes the store, in turn.
    #[cfg(test)]
    pub async fn run_once(&self) -> Result<()> {
        self.0.accounting.survey().await?;
        self.0.discard_abandoned_files().await?;
        self.0.lifecycle.apply_rules().await?;
        self.0.log.flush().await?;
        self.0.log.checkpoint_if_due().await?;
        self.0.collect().await?;
        self.0.healer.mend_unwell().await?;
        self.0.healer.catch_up(Chore::Audit).await?;
        self.0.healer.catch_up(Chore::Scrub).await
    }

    /// For when no more requests come: what they have changed should not wait for the next start.
    pub async fn flush_log(&self) {
        _ = timeout(LAST_WRITE_PATIENCE, self.0.log.flush()).await;
    }

    /// Flushes and closes the catalog.
    pub async fn stop(&self) {
        _ = timeout(POLL, self.0.presence.leave()).await;
        self.0.blobs.catalog.close().await;
    }

    fn repeat<Step>(
        &self,
        set: &mut JoinSet<()>,
        name: &'static str,
        step: impl Fn(Arc<Crew>) -> Step + Send + 'static,
    ) where
        Step: Future<Output = Result<()>> + Send + 'static,
    {
        let crew = self.0.clone();
        self.0.supervisor.employ(set, name, Box::new(move || Box::pin(step(crew.clone()))));
    }
}

impl Crew {
    /// When a device returns, it is owed the deletions that it missed, and may have come back changed.
    async fn probe(self: Arc<Self>) -> Result<()> {
        sleep(PROBE_INTERVAL).await;
        let devices = self.blobs.devices.clone();
        blocking(move || devices.probe(false)).await?;
        if let Some(recovery) = self.blobs.devices.take_recovery() {
            self.blobs.catalog.doubt();
            self.blobs.holds.released.notify_one();
            if recovery == Recovery::Own {
                self.collector.survey_wanted.notify_one();
            }
        }
        Ok(())
    }

    /// All requests wait for this, so it tries again sooner than other tasks do.
    async fn dispel_doubts(self: Arc<Self>) -> Result<()> {
        let (doubt, mut last_warning) = (self.blobs.catalog.next_doubt().await, None::<Instant>);
        while let Err(error) = self.catcher.catch_up().await {
            if last_warning.is_none_or(|warned| warned.elapsed() > RETRY_DELAY) {
                tracing::warn!(%error, "could not compare the catalog with the log, and will try again");
                last_warning = Some(Instant::now());
            }
            sleep(DOUBT_RETRY).await;
        }
        self.blobs.catalog.dispel(doubt);
        Ok(())
    }

    async fn collect(&self) -> Result<()> {
        self.collector.collect_all(Release::Logged).await?;
        self.accounting.settle_uploads().await?;
        self.accounting.expire().await
    }

    async fn tidy(self: Arc<Self>) -> Result<()> {
        sleep(TIDY_INTERVAL).await;
        self.blobs.devices.tidy();
        let crew = self.clone();
        blocking(move || crew.capacity.tidy()).await?;
        self.collector.reserve.restore().await?;
        self.blobs.catalog.come_to_rest().await?;
        self.names.sum_up_usage().await?;
        Ok(self.blobs.catalog.sum_up_tallies().await?)
    }

    /// The clock stands while there are no locks, so that an idle store writes nothing.
    async fn count_time(self: Arc<Self>) -> Result<()> {
        sleep(TIDY_INTERVAL).await;
        let catalog = &self.blobs.catalog;
        if !self.names.has_locks().await? {
            return self.lock_clock.look(catalog).await.map(drop);
        }
        let reading = self.lock_clock.tick(catalog).await?;
        self.note(Clock::Locks, reading, |before| {
            before.is_none_or(|before| reading >= before + LOCK_CLOCK_NOTE)
        })
        .await
    }

    /// This clock runs without rules too, since a new rule goes by the age that versions have by then.
    async fn count_age(self: Arc<Self>) -> Result<()> {
        sleep(Duration::from_secs(LIFECYCLE_TICK_SECONDS)).await;
        let catalog = &self.blobs.catalog;
        if self.names.folders("", 1).await?.is_empty() {
            return self.lifecycle_clock.look(catalog).await.map(drop);
        }
        self.lifecycle_clock.tick(catalog).await?;
        self.note_age().await
    }

    pub async fn note_age(&self) -> Result<()> {
        let reading = Duration::from_secs(self.gate.moment().await?.lifecycle);
        self.note(Clock::Lifecycle, reading, |before| {
            reading >= before.unwrap_or_default() + LIFECYCLE_CLOCK_NOTE
        })
        .await
    }

    /// Puts a reading on the devices, if that is due after the one that is there.
    async fn note(
        &self,
        clock: Clock,
        reading: Duration,
        is_due: impl Fn(Option<Duration>) -> bool,
    ) -> Result<()> {
        let noted = self.facts.fact(clock.name()).await?;
        if is_due(noted.as_ref().and_then(|fact| fact.value.parse().ok()).map(Duration::from_secs)) {
            let seen = noted.map_or(0, |fact| fact.sequence);
            self.gate.set_fact(clock.name(), reading.as_secs().to_string(), seen).await?;
        }
        Ok(())
    }

    async fn spot_check(self: Arc<Self>) -> Result<()> {
        sleep(if self.blobs.devices.are_remote() { REMOTE_SPOT_CHECK_INTERVAL } else { SPOT_CHECK_INTERVAL })
            .await;
        if self.accounting.has_gone_back().await? {
            self.blobs.catalog.doubt();
        } else if self.accounting.lacks_latest_shards().await? {
            self.collector.survey_wanted.notify_one();
        }
        Ok(())
    }

    /// The start has missed those that were young, or on a device that was away.
    async fn discard_abandoned_files(&self) -> Result<()> {
        let devices = self.blobs.devices.clone();
        blocking(move || devices.discard_partial_writes(ABANDONED_FILE_AGE)).await
    }

    pub async fn take_stock(&self) -> Result<()> {
        self.accounting.survey().await?;
        self.accounting.expire_uploads(self.config.s3_upload_expiry).await
    }

    async fn survey(self: Arc<Self>) -> Result<()> {
        let interval = SURVEY_INTERVAL.min(self.config.s3_upload_expiry);
        let is_routine = timeout(interval, self.collector.survey_wanted.notified()).await.is_err();
        if is_routine && !self.presence.has_job("surveying").await? {
            return Ok(());
        }
        let started = Instant::now();
        self.take_stock().await.inspect_err(|_| self.collector.survey_wanted.notify_one())?;
        self.discard_abandoned_files().await?;
        // A device that comes and goes must not keep a large store listing all the time.
        sleep(4 * started.elapsed()).await;
        Ok(())
    }
}
