//! Deleting messages, and the shards of retired blobs. Nothing else deletes a shard.
//!
//! A process never collects what it holds. Where several share a catalog, each also keeps renewing
//! a lease on what it holds, and a replaced version starts out with one.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::catalog::{BlobRow, BlobState, CatalogError, Condition, Outcome, PendingUpload};
use crate::device::Version;
use crate::id::MessageId;
use crate::service::limits::data_directory::DataDirectory;
use crate::service::names::index::Index;
use crate::service::{Result, ServiceError, blocking, uncancellable};

const LEASE_SECONDS: i64 = 120;

pub(in crate::service) const LEASE_RENEWAL: Duration = Duration::from_secs(20);

/// A blob that is gone from all devices but those that are away is not tried again for this long,
/// unless they all return.
const RETRY_SECONDS: i64 = 3600;

/// Beyond this many, aborted uploads that the catalog has not heard of are left to their grace period.
const MAX_UNREPORTED_ABORTS: usize = 65_536;

/// A request that lets more blobs go leaves the rest to the background task.
const COLLECTED_AT_ONCE: usize = 32;

#[derive(Debug)]
pub struct Collector {
    pub(in crate::service) index: Arc<Index>,
    pub(in crate::service) data_directory: DataDirectory,
    pub(in crate::service) unreported_aborts: Mutex<Vec<Version>>,
}

impl Collector {
    /// When a lease taken now ends.
    pub(in crate::service) fn keep_until(&self) -> i64 {
        if self.index.catalog.is_shared() { self.index.catalog.now() + LEASE_SECONDS } else { 0 }
    }

    pub(in crate::service) async fn renew_leases(&self) -> Result<()> {
        let held = self.index.holds.versions();
        if !held.is_empty() {
            self.index.catalog.keep(&held, self.keep_until()).await?;
        }
        Ok(())
    }

    pub async fn delete(self: &Arc<Self>, id: MessageId, condition: Box<Condition>) -> Result<()> {
        self.delete_if(id, Some(condition)).await
    }

    /// Deletes a message, on the condition that no other's id begins with its own.
    pub async fn delete_folder(self: &Arc<Self>, id: MessageId) -> Result<()> {
        self.delete_if(id, None).await
    }

    async fn delete_if(self: &Arc<Self>, id: MessageId, condition: Option<Box<Condition>>) -> Result<()> {
        let collector = self.clone();
        uncancellable(async move {
            let (index, changing) = (&collector.index, collector.index.changing(&id));
            let delete = || async {
                match &condition {
                    Some(condition) => index.catalog.delete(&id, condition, collector.keep_until()).await,
                    None => index.catalog.delete_folder(&id, collector.keep_until()).await,
                }
            };
            let outcome = collector.even_if_full(delete).await?;
            drop(changing);
            match outcome {
                Outcome::Done(Some(version)) => collector.collect_message(version).await,
                Outcome::Done(None) | Outcome::TooLate | Outcome::NoFolder => {
                    return Err(ServiceError::NoSuchMessage(id));
                }
                Outcome::ConditionFailed => return Err(ServiceError::PreconditionFailed),
            }
            Ok(())
        })
        .await
    }

    /// Ends an upload that has had no part since a time, and says whether there was one.
    pub(in crate::service) async fn give_up(&self, upload: &PendingUpload, idle_since: i64) -> Result<bool> {
        let has_ended = self.even_if_full(|| self.index.catalog.give_up(upload, idle_since)).await?;
        self.collect_message(upload.name).await;
        Ok(has_ended)
    }

    /// Collects every retired blob that is free to go.
    pub(in crate::service) async fn collect_all(&self) -> Result<()> {
        let unreported = self.unreported_aborts.lock().clone();
        for version in unreported {
            self.even_if_full(|| self.index.catalog.abort(version)).await?;
            self.unreported_aborts.lock().retain(|other| *other != version);
        }
        let mut after = None;
        loop {
            let rows = self.index.catalog.blobs_in(BlobState::Retired, after).await?;
            let Some(last) = rows.last() else { return Ok(()) };
            after = Some(last.version);
            let can_all_delete = self.index.devices.health().iter().all(|health| health.can_delete());
            for row in
                rows.iter().filter(|row| can_all_delete || row.claimed_until <= self.index.catalog.now())
            {
                self.collect(row).await?;
            }
        }
    }

    /// Collects the retired blobs of a version or an upload now if it can be; else the background task will.
    pub(in crate::service) async fn collect_message(&self, version: Version) {
        let collect = async {
            let rows = self.index.catalog.blobs_of(version).await?;
            let mut retired = rows.iter().filter(|row| row.state == BlobState::Retired);
            for row in retired.by_ref().take(COLLECTED_AT_ONCE) {
                self.collect(row).await?;
            }
            if retired.next().is_some() {
                self.index.holds.released.notify_one();
            }
            Ok::<_, ServiceError>(())
        };
        if let Err(error) = collect.await {
            tracing::warn!(%version, %error, "could not collect a version yet");
        }
    }

    /// Undoes this process's own failed upload. If it `may_be_live`, because its commit was never
    /// answered, only the catalog can say whether the shards may go.
    pub(in crate::service) async fn abort(&self, version: Version, may_be_live: bool) {
        let outcome = match self.even_if_full(|| self.index.catalog.abort(version)).await {
            Ok(true) => self.remove(version).await,
            Ok(false) => Ok(()),
            Err(error) => {
                if !may_be_live {
                    _ = self.delete_shards(version).await;
                }
                let mut unreported = self.unreported_aborts.lock();
                if unreported.len() < MAX_UNREPORTED_ABORTS {
                    unreported.push(version);
                }
                Err(error)
            }
        };
        if let Err(error) = outcome {
            tracing::warn!(%version, %error, "could not clear up a failed upload yet");
        }
    }

    async fn collect(&self, row: &BlobRow) -> Result<()> {
        let is_held = self.index.holds.defers_collection(row.owner.unwrap_or(row.version));
        let is_leased = self.index.catalog.is_shared() && row.keep_until > self.index.catalog.now();
        if row.state != BlobState::Retired || is_held || is_leased {
            return Ok(());
        }
        self.remove(row.version).await
    }

    /// Deletes a retired blob. Its row stays for as long as any device might still have a shard.
    pub(in crate::service) async fn remove(&self, version: Version) -> Result<()> {
        let catalog = &self.index.catalog;
        match self.delete_shards(version).await? {
            true => self.even_if_full(|| catalog.forget(version, BlobState::Retired)).await,
            false => Ok(catalog.reclaim(version, catalog.now() + RETRY_SECONDS).await?),
        }
    }

    async fn delete_shards(&self, version: Version) -> Result<bool> {
        let devices = self.index.devices.clone();
        blocking(move || devices.delete_all(&[version]) == [version]).await
    }

    /// Runs a change that leads to freeing space, giving up the reserve if the catalog's disk is full.
    pub(in crate::service) async fn even_if_full<T, Change>(&self, change: impl Fn() -> Change) -> Result<T>
    where
        Change: Future<Output = std::result::Result<T, CatalogError>>,
    {
        match change().await {
            Err(error) if error.is_full() => {}
            other => return Ok(other?),
        }
        let directory = self.data_directory.clone();
        blocking(move || directory.release_reserve()).await?;
        Ok(change().await?)
    }
}
