//! Deleting the shards of versions that nobody needs.
//!
//! A process never collects what it holds. Where several share a catalog, each also keeps renewing
//! a lease on what it holds, and a replaced version starts out with one.

use std::time::Duration;

use super::{Result, Service, blocking};
use crate::catalog::{self, CatalogError};
use crate::device::{Version, in_parallel};

const LEASE_SECONDS: i64 = 120;

pub(super) const LEASE_RENEWAL: Duration = Duration::from_secs(20);

impl Service {
    /// When a lease taken now ends.
    pub(super) fn keep_until(&self) -> i64 {
        if self.catalog.is_shared() { catalog::now() + LEASE_SECONDS } else { 0 }
    }

    pub(super) async fn renew_leases(&self) -> Result<()> {
        for version in self.holds.versions() {
            self.catalog.keep(version, self.keep_until()).await?;
        }
        Ok(())
    }

    /// Collects every loose version that is free to go.
    pub(super) async fn collect_all(&self) -> Result<()> {
        let mut after = None;
        loop {
            let versions = self.catalog.expired(catalog::now(), after).await?;
            let Some(&last) = versions.last() else { return Ok(()) };
            for version in versions {
                self.collect(version, catalog::now()).await?;
            }
            after = Some(last);
        }
    }

    /// Collects a replaced version now if it can be; else the background task will.
    pub(super) async fn collect_soon(&self, version: Version) {
        self.collect_or_defer(version, catalog::now()).await;
    }

    /// The same for this process's own failed upload, whose lease nobody else relies on.
    pub(super) async fn abandon(&self, version: Version) {
        self.collect_or_defer(version, self.keep_until()).await;
    }

    async fn collect_or_defer(&self, version: Version, time: i64) {
        if let Err(error) = self.collect(version, time).await {
            tracing::warn!(%version, %error, "could not collect a version yet");
        }
    }

    async fn collect(&self, version: Version, time: i64) -> Result<()> {
        if self.holds.defers_collection(version)
            || !self.even_if_full(|| self.catalog.condemn(version, time)).await?
        {
            return Ok(());
        }
        let devices = self.devices.clone();
        let delete = move || in_parallel(0..devices.count(), |number| devices.get(number)?.delete(version));
        // The row stays for as long as any device might still have a shard.
        if blocking(delete).await?.iter().all(|deleted| deleted.is_ok()) {
            self.catalog.forget(version).await?;
        }
        Ok(())
    }

    /// Runs a change that leads to freeing space, giving up the reserve if the catalog's disk is full.
    pub(super) async fn even_if_full<T, Change>(&self, change: impl Fn() -> Change) -> Result<T>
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
