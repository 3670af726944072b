//! Getting the catalog's changes onto the devices, as the segments of the log.
//!
//! A plain write or deletion is answered at once, and goes with the next second's segment. Whoever makes
//! any other change ships a segment for all that are waiting by then, and answers after that.

mod checkpoint;
mod segment;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
pub(super) use segment::{allowed_failures, parse};

use crate::catalog::{LogTable, Receipt, Release};
use crate::config::Config;
use crate::device::BlobName;
use crate::host::patiently;
use crate::service::blobs::Blobs;
use crate::service::blobs::collect::Collector;
use crate::service::limits::capacity::Capacity;
use crate::service::{Result, ServiceError};

/// Another front end's segment is waited for in steps of this, and for longer than its lease.
const PAUSE: Duration = Duration::from_millis(5);
const PATIENCE: Duration = Duration::from_secs(20);

/// No call may be cancelled.
#[derive(Debug)]
pub(in crate::service) struct Log {
    config: Arc<Config>,
    table: LogTable,
    blobs: Blobs,
    capacity: Arc<Capacity>,
    collector: Arc<Collector>,
    turn: tokio::sync::Mutex<()>,
    /// The latest segment that this process has written, by which a catalog that has gone back is noticed.
    last_head: Mutex<Option<BlobName>>,
    /// Whether so many devices were away at the last comparison that they may have a later segment.
    may_be_behind: AtomicBool,
}

impl Log {
    pub fn new(
        config: Arc<Config>,
        blobs: Blobs,
        capacity: Arc<Capacity>,
        collector: Arc<Collector>,
    ) -> Self {
        let (turn, last_head, may_be_behind) = Default::default();
        Self {
            config,
            table: LogTable::of(&blobs.catalog),
            blobs,
            capacity,
            collector,
            turn,
            last_head,
            may_be_behind,
        }
    }

    /// Returns once a change is on the devices. After an error it is in force all the same, and may get there later.
    pub async fn confirm(&self, receipt: Option<Receipt>) -> Result<()> {
        self.ship_up_to(receipt).await.map_err(|error| {
            tracing::warn!(%error, "a change is only in the catalog so far");
            match error {
                ServiceError::StorageFull(_) => ServiceError::StorageFull(
                    "the change is made, but there is no room for it in the log; free space, and try again"
                        .into(),
                ),
                _ => ServiceError::Unsettled("the log on the devices cannot be written"),
            }
        })
    }

    /// The same for all changes so far.
    pub async fn confirm_all(&self) -> Result<()> {
        self.confirm(self.table.last_unshipped().await?).await
    }

    /// Ships all changes so far.
    pub async fn flush(&self) -> Result<()> {
        self.collector.report_aborts().await?;
        self.ship_up_to(self.table.last_unshipped().await?).await
    }

    /// The same, and then deletes the shards that may go. If the log takes nothing now, they go later.
    pub async fn flush_and_collect(&self) -> Result<()> {
        if let Err(error) = self.flush().await {
            tracing::warn!(%error, "could not write the log, so retired blobs stay for now");
        }
        self.collector.collect_all(Release::Logged).await
    }

    pub fn last_head(&self) -> Option<BlobName> {
        *self.last_head.lock()
    }

    /// To be called when the catalog has all that the devices which answer can tell.
    pub fn note_compared(&self, may_be_behind: bool) {
        *self.last_head.lock() = None;
        self.may_be_behind.store(may_be_behind, Ordering::Relaxed);
    }

    async fn ship_up_to(&self, receipt: Option<Receipt>) -> Result<()> {
        let Some(receipt) = receipt else { return Ok(()) };
        let is_done = async || {
            let is_shipped = self.table.is_shipped(receipt).await?;
            is_shipped.ok_or(ServiceError::Unsettled("the catalog has gone back"))
        };
        self.ship_until(false, is_done).await
    }

    async fn ship_until<Done>(&self, restates: bool, is_done: impl Fn() -> Done) -> Result<()>
    where
        Done: Future<Output = Result<bool>>,
    {
        let mut last_progress = Instant::now();
        loop {
            let turn = patiently(&*self.blobs.host, self.turn.lock()).await;
            if is_done().await? {
                return Ok(());
            }
            let has_shipped = match Box::pin(self.ship(restates)).await {
                Err(ServiceError::StorageFull(_)) if !restates => {
                    self.collector.collect_all(Release::Deleted).await?;
                    Box::pin(self.ship(restates)).await?
                }
                outcome => outcome?,
            };
            drop(turn);
            if has_shipped {
                last_progress = Instant::now();
                self.blobs.holds.released.notify_one();
            } else if last_progress.elapsed() < PATIENCE {
                self.blobs.host.sleep(PAUSE).await;
            } else {
                return Err(ServiceError::Busy("waiting for another front end to write the log"));
            }
        }
    }

    /// Writes one segment, unless another front end is at that.
    async fn ship(&self, restates: bool) -> Result<bool> {
        let (catalog, last_head) = (&self.table, self.last_head());
        let state = catalog.log_state().await?.unwrap_or_default();
        // A segment from a catalog that is behind would hide the true ones for good.
        if state.head() < last_head || self.may_be_behind.load(Ordering::Relaxed) {
            catalog.doubt();
            return Err(ServiceError::DevicesUnavailable(
                "the log may have later segments than the catalog knows; bring back the devices that are away".into(),
            ));
        }
        let tallies = catalog.tallies().await?;
        let restates = (restates || state.checkpoint.is_none()) && self.may_restate(&tallies);
        let Some(shipment) = catalog.shipment(restates).await?.filter(|shipment| !shipment.is_empty()) else {
            return Ok(false);
        };
        let head = self.write_segment(shipment, tallies).await?;
        let mut last_head = self.last_head.lock();
        *last_head = head.max(*last_head);
        Ok(head.is_some())
    }
}
