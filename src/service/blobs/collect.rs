//! Deleting the shards of retired blobs. Nothing else deletes a shard.
//!
//! A blob that has been live keeps its shards until the log says that it is retired.
//!
//! A process never collects what it holds. Where several share a catalog, each also keeps renewing
//! a lease on what it holds, and a replaced blob starts out with one.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Blobs;
use crate::catalog::{BlobRow, BlobState, CatalogError, Release};
use crate::device::BlobName;
use crate::service::limits::reserve::Reserve;
use crate::service::{Result, blocking};

pub(in crate::service) const LEASE_SECONDS: i64 = 120;
pub(in crate::service) const LEASE_RENEWAL: Duration = Duration::from_secs(20);
/// Beyond this many, aborted uploads that the catalog has not heard of are left to their grace period.
const MAX_UNREPORTED_ABORTS: usize = 65_536;
/// A survey is asked for whenever this many blobs have been collected, since only that lets the catalog forget them.
const COLLECTED_PER_SURVEY: u64 = 50_000;

#[derive(Debug)]
pub(in crate::service) struct Collector {
    blobs: Blobs,
    pub reserve: Reserve,
    unreported_aborts: Mutex<Vec<BlobName>>,
    /// Whoever has the turn deletes all that are waiting by then, so that they share the devices' syncs.
    waiting: Mutex<Batch>,
    turn: tokio::sync::Mutex<()>,
    collected: AtomicU64,
    pub survey_wanted: Notify,
}

#[derive(Debug, Default)]
struct Batch {
    names: Vec<BlobName>,
    /// Those that are certainly gone, ascending.
    gone: Arc<OnceLock<Vec<BlobName>>>,
}

impl Collector {
    pub fn new(blobs: Blobs, reserve: Reserve) -> Self {
        Self {
            blobs,
            reserve,
            unreported_aborts: Mutex::default(),
            waiting: Mutex::default(),
            turn: Default::default(),
            collected: AtomicU64::new(0),
            survey_wanted: Notify::new(),
        }
    }

    /// When a lease taken now ends.
    pub fn keep_until(&self) -> i64 {
        if self.blobs.catalog.is_shared() { self.blobs.catalog.now() + LEASE_SECONDS } else { 0 }
    }

    pub async fn renew_leases(&self) -> Result<()> {
        let held = self.blobs.holds.names();
        if !held.is_empty() {
            self.blobs.catalog.keep(&held, self.keep_until()).await?;
        }
        Ok(())
    }

    /// Collects a retired blob now if it is free to go. Otherwise the background task will.
    pub async fn collect(&self, retired: BlobName) {
        let sweep = async { self.sweep(&self.blobs.catalog.released_among(&[retired]).await?).await };
        if let Err(error) = sweep.await {
            tracing::warn!(blob = %retired, %error, "could not collect a retired blob yet");
        }
    }

    /// Tells the catalog of the failed uploads that it could not be told of at the time.
    pub async fn report_aborts(&self) -> Result<()> {
        let unreported = self.unreported_aborts.lock().clone();
        for name in unreported {
            self.reserve.even_if_full(|| self.blobs.catalog.abort(name)).await?;
            self.unreported_aborts.lock().retain(|other| *other != name);
        }
        Ok(())
    }

    /// Collects every retired blob that is free to go. Those that wait for a device cost nothing while it is away.
    pub async fn collect_all(&self, release: Release) -> Result<()> {
        let catalog = &self.blobs.catalog;
        self.report_aborts().await?;
        if self
            .blobs
            .devices
            .health()
            .iter()
            .all(|health| health.can_delete() || !health.duty.may_have_shards())
        {
            self.sweep_all(|after| catalog.blobs_in(BlobState::Lingering, after)).await?;
        }
        self.sweep_all(|after| catalog.released(after, release)).await
    }

    /// Whether some retired blobs only wait for the log, or for their lease to end.
    pub async fn is_freeing_space(&self) -> Result<bool> {
        let retired = self.blobs.catalog.blobs_in(BlobState::Retired, None).await?;
        let awaits_log = self.blobs.catalog.released(None, Release::Logged).await?.len() < retired.len();
        Ok(awaits_log || retired.iter().any(|row| row.keep_until > 0))
    }

    /// Undoes this process's own failed upload. If it `may_be_live`, because its commit was never
    /// answered, only the catalog can say whether the shards may go.
    pub async fn abort(&self, name: BlobName, may_be_live: bool) {
        // First, since these shards may be what has filled the catalog's disk. Another front end might have taken them.
        if !may_be_live && !self.blobs.catalog.is_shared() {
            _ = self.delete_shards(&[name]).await;
        }
        match self.blobs.catalog.abort(name).await {
            Ok(()) => self.collect(name).await,
            Err(error) => {
                tracing::warn!(blob = %name, %error, "could not clear up a failed upload yet");
                let mut unreported = self.unreported_aborts.lock();
                if unreported.len() < MAX_UNREPORTED_ABORTS {
                    unreported.push(name);
                }
            }
        }
    }

    async fn sweep_all<Page>(&self, page_after: impl Fn(Option<BlobName>) -> Page) -> Result<()>
    where
        Page: Future<Output = std::result::Result<Vec<BlobRow>, CatalogError>>,
    {
        let mut after = None;
        while let page @ [.., last] = &page_after(after).await?[..] {
            after = Some(last.name);
            self.sweep(page).await?;
        }
        Ok(())
    }

    /// A blob's row stays for as long as any device might still have a shard.
    async fn sweep(&self, rows: &[BlobRow]) -> Result<()> {
        let catalog = &self.blobs.catalog;
        let mut free: Vec<BlobName> =
            rows.iter().filter(|row| self.is_free(row)).map(|row| row.name).collect();
        if free.is_empty() {
            return Ok(());
        }
        let gone = self.delete_shards(&free).await?;
        free.retain(|name| gone.binary_search(name).is_err());
        if !gone.is_empty() {
            self.reserve.even_if_full(|| catalog.note_collected(&gone)).await?;
            let before = self.collected.fetch_add(gone.len() as u64, Ordering::Relaxed);
            if before % COLLECTED_PER_SURVEY + gone.len() as u64 >= COLLECTED_PER_SURVEY {
                self.survey_wanted.notify_one();
            }
        }
        if !free.is_empty() {
            catalog.note_lingering(&free).await?;
        }
        Ok(())
    }

    fn is_free(&self, row: &BlobRow) -> bool {
        let is_leased = self.blobs.catalog.is_shared() && row.keep_until > self.blobs.catalog.now();
        !is_leased && !self.blobs.holds.defers_collection(row.name)
    }

    /// Returns those of the blobs that are certainly gone, ascending.
    async fn delete_shards(&self, names: &[BlobName]) -> Result<Vec<BlobName>> {
        let outcome = {
            let mut waiting = self.waiting.lock();
            waiting.names.extend(names);
            waiting.gone.clone()
        };
        let _turn = self.turn.lock().await;
        if Arc::ptr_eq(&outcome, &self.waiting.lock().gone) {
            let (batch, devices) = (std::mem::take(&mut *self.waiting.lock()), self.blobs.devices.clone());
            let mut gone = blocking(move || devices.delete_all(&batch.names)).await?;
            gone.sort_unstable();
            outcome.get_or_init(|| gone);
        }
        let all_gone = outcome.get().map_or(&[][..], Vec::as_slice);
        let mut gone: Vec<BlobName> =
            names.iter().copied().filter(|name| all_gone.binary_search(name).is_ok()).collect();
        gone.sort_unstable();
        Ok(gone)
    }
}
