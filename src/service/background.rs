//! The service's recurring tasks.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::collect::LEASE_RENEWAL;
use super::{Result, Service, blocking};

const PROBE_INTERVAL: Duration = Duration::from_secs(2);

const TIDY_INTERVAL: Duration = Duration::from_secs(10);

const COLLECT_INTERVAL: Duration = Duration::from_secs(60);

const SCRUB_POLL: Duration = Duration::from_secs(1);

/// A task that failed, most likely because the catalog is away, rests this long.
const RETRY_DELAY: Duration = Duration::from_secs(5);

impl Service {
    /// The tasks end when the set is dropped.
    pub fn start_background_tasks(self: &Arc<Self>) -> JoinSet<()> {
        let mut tasks = JoinSet::new();
        tasks.spawn(self.clone().watch_devices());
        self.repeat(&mut tasks, "collecting shards", async |service| {
            service.collect_all().await?;
            _ = timeout(COLLECT_INTERVAL, service.holds.released.notified()).await;
            Ok(())
        });
        self.repeat(&mut tasks, "tidying", async |service| {
            sleep(TIDY_INTERVAL).await;
            blocking(move || service.tidy()).await
        });
        if self.catalog.is_shared() {
            self.repeat(&mut tasks, "renewing leases", async |service| {
                sleep(LEASE_RENEWAL).await;
                service.renew_leases().await
            });
        }
        if self.config.repair_on_read {
            self.repeat(&mut tasks, "repairing after reads", async |service| {
                service.repair_next_queued().await
            });
        }
        if self.config.scrub {
            self.repeat(&mut tasks, "scrubbing", async |service| {
                sleep(SCRUB_POLL).await;
                service.scrub_due().await
            });
        }
        tasks
    }

    fn repeat<Step>(
        self: &Arc<Self>,
        tasks: &mut JoinSet<()>,
        task: &'static str,
        step: impl Fn(Arc<Self>) -> Step + Send + 'static,
    ) where
        Step: Future<Output = Result<()>> + Send,
    {
        let service = self.clone();
        tasks.spawn(async move {
            loop {
                let step = step(service.clone());
                if let Err(error) = step.await {
                    tracing::warn!(task, %error, "a background task failed, and will try again");
                    sleep(RETRY_DELAY).await;
                }
            }
        });
    }

    /// When a device returns, it is owed the deletions and the shards that it missed.
    async fn watch_devices(self: Arc<Self>) {
        let mut is_owed = false;
        loop {
            sleep(PROBE_INTERVAL).await;
            if let Err(error) = self.refresh_devices(true).await {
                tracing::warn!(%error, "could not refresh the devices");
            }
            is_owed |= self.devices.take_recovery();
            if is_owed {
                self.holds.released.notify_one();
                is_owed = self.catalog.hasten_degraded_scrubs().await.is_err();
            }
        }
    }

    fn tidy(&self) {
        self.capacity.tidy();
        self.devices.locations().iter().for_each(|device| device.tidy());
        self.data_directory.restore_reserve();
    }
}
