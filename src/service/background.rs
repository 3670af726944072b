//! The service's recurring tasks. Each has a loop of its own, so that one which waits stops no other.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::account::Accounting;
use super::admin::device_admin::DeviceAdmin;
use super::limits::capacity::Capacity;
use super::names::index::Index;
use super::upkeep::collect::{Collector, LEASE_RENEWAL};
use super::upkeep::healing::Healer;
use super::{Result, blocking};
use crate::catalog::Chore;
use crate::config::Config;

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

/// A task that failed, most likely because the catalog is away, rests this long.
const RETRY_DELAY: Duration = Duration::from_secs(5);

#[derive(Debug, Clone)]
pub struct Background(pub(super) Arc<Tasks>);

#[derive(Debug)]
pub(super) struct Tasks {
    pub config: Arc<Config>,
    pub index: Arc<Index>,
    pub capacity: Arc<Capacity>,
    pub collector: Arc<Collector>,
    pub accounting: Arc<Accounting>,
    pub devices: Arc<DeviceAdmin>,
    pub healer: Healer,
    pub survey_wanted: Notify,
}

impl Background {
    /// The tasks end when the set is dropped.
    pub fn start(&self) -> JoinSet<()> {
        let (mut set, config) = (JoinSet::new(), &self.0.config);
        self.repeat(&mut set, "probing devices", Tasks::probe);
        self.repeat(&mut set, "following simulated states", async |tasks| {
            sleep(PROBE_INTERVAL).await;
            tasks.devices.follow_simulations().await
        });
        self.repeat(&mut set, "examining devices", async |tasks| {
            _ = timeout(PROBE_INTERVAL, tasks.index.devices.suspicion()).await;
            blocking(move || tasks.index.devices.examine()).await?;
            sleep(EXAMINATION_PAUSE).await;
            Ok(())
        });
        self.repeat(&mut set, "collecting shards", async |tasks| {
            tasks.collect().await?;
            _ = timeout(
                TIDY_INTERVAL.min(tasks.config.grace_period.max(POLL)),
                tasks.index.holds.released.notified(),
            )
            .await;
            Ok(())
        });
        self.repeat(&mut set, "tidying", Tasks::tidy);
        self.repeat(&mut set, "checking the latest writes", Tasks::spot_check);
        self.repeat(&mut set, "surveying the devices", Tasks::survey);
        if self.0.index.catalog.is_shared() {
            self.repeat(&mut set, "renewing leases", async |tasks| {
                sleep(LEASE_RENEWAL).await;
                tasks.collector.renew_leases().await
            });
        }
        if config.scrub || config.repair_on_read {
            self.repeat(&mut set, "mending", async |tasks| {
                let started = Instant::now();
                tasks.healer.mend_unwell().await?;
                sleep((4 * started.elapsed()).clamp(POLL, LONGEST_REST)).await;
                Ok(())
            });
        }
        for (task, chore) in
            [("scrubbing", Chore::Scrub), ("auditing", Chore::Audit)].into_iter().filter(|_| config.scrub)
        {
            self.repeat(&mut set, task, move |tasks| async move {
                sleep(POLL).await;
                tasks.healer.catch_up(chore).await
            });
        }
        set
    }

    /// One pass of each task that changes the store, in turn.
    #[cfg(test)]
    pub async fn run_once(&self) -> Result<()> {
        self.0.accounting.survey().await?;
        self.0.collect().await?;
        self.0.healer.mend_unwell().await?;
        self.0.healer.catch_up(Chore::Audit).await?;
        self.0.healer.catch_up(Chore::Scrub).await
    }

    /// Flushes and closes the catalog.
    pub async fn stop(&self) {
        self.0.index.catalog.close().await;
    }

    fn repeat<Step>(
        &self,
        set: &mut JoinSet<()>,
        task: &'static str,
        step: impl Fn(Arc<Tasks>) -> Step + Send + 'static,
    ) where
        Step: Future<Output = Result<()>> + Send,
    {
        let tasks = self.0.clone();
        let endless: BoxFuture<()> = Box::pin(async move {
            loop {
                let step = step(tasks.clone());
                if let Err(error) = step.await {
                    tracing::warn!(task, %error, "a background task failed, and will try again");
                    sleep(RETRY_DELAY).await;
                }
            }
        });
        set.spawn(endless);
    }
}

impl Tasks {
    /// When a device returns, it is owed the deletions that it missed, and may have come back changed.
    async fn probe(self: Arc<Self>) -> Result<()> {
        sleep(PROBE_INTERVAL).await;
        let devices = self.index.devices.clone();
        blocking(move || devices.probe(false)).await?;
        if self.index.devices.take_recovery() {
            self.index.holds.released.notify_one();
            self.survey_wanted.notify_one();
        }
        Ok(())
    }

    async fn collect(&self) -> Result<()> {
        self.collector.collect_all().await?;
        self.accounting.settle_uploads().await?;
        self.accounting.expire().await
    }

    async fn tidy(self: Arc<Self>) -> Result<()> {
        sleep(TIDY_INTERVAL).await;
        self.index.devices.tidy();
        let tasks = self.clone();
        blocking(move || {
            tasks.capacity.tidy();
            tasks.collector.data_directory.restore_reserve();
        })
        .await?;
        Ok(self.index.catalog.sum_up_tallies().await?)
    }

    async fn spot_check(self: Arc<Self>) -> Result<()> {
        sleep(if self.index.devices.are_remote() { REMOTE_SPOT_CHECK_INTERVAL } else { SPOT_CHECK_INTERVAL })
            .await;
        if self.accounting.has_gone_back().await? {
            self.survey_wanted.notify_one();
        }
        Ok(())
    }

    pub async fn take_stock(&self) -> Result<()> {
        self.accounting.survey().await?;
        self.accounting.expire_uploads(self.config.s3_upload_expiry).await
    }

    async fn survey(self: Arc<Self>) -> Result<()> {
        _ = timeout(SURVEY_INTERVAL.min(self.config.s3_upload_expiry), self.survey_wanted.notified()).await;
        let started = Instant::now();
        self.take_stock().await.inspect_err(|_| self.survey_wanted.notify_one())?;
        // The start has missed those on the devices that were away then.
        let devices = self.index.devices.clone();
        blocking(move || devices.discard_partial_writes(ABANDONED_FILE_AGE)).await?;
        // A device that comes and goes must not keep a large store listing all the time.
        sleep(4 * started.elapsed()).await;
        Ok(())
    }
}
