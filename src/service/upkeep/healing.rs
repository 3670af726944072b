//! The work that nobody asked for: mending what is on record as unwell, audits, and scrubs.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::audit::Audits;
use super::repair::{RepairMode, RepairReport, Repairs};
use crate::catalog::{BlobProfile, BlobRow, Chore, Finding};
use crate::config::Config;
use crate::device::{DeviceHealth, Version};
use crate::service::blobs::Blobs;
use crate::service::meters::metrics::Metrics;
use crate::service::{Result, ServiceError};

/// Work that failed for now, or was interrupted, is taken up again after this long.
const RETRY_SECONDS: i64 = 10;

/// Work that achieved nothing, and would only do so again, waits this long.
const FUTILE_SECONDS: i64 = 300;

/// A scrub that could not reach every shard is repeated after this share of the interval.
const PARTIAL_SCRUB_SHARE: i64 = 7;

/// Injected faults belong to messages, of which upkeep knows nothing. So it asks this to deal with them.
pub(in crate::service) trait InjectedFaults: std::fmt::Debug + Send + Sync {
    /// Whether an audit through them meets damage, unless no message that uses the blob has any.
    fn audit(&self, blob: Version) -> BoxFuture<'_, Result<Option<bool>>>;

    /// Repairs and clears them, with the same exception.
    fn repair(&self, blob: Version, mode: RepairMode) -> BoxFuture<'_, Result<Option<RepairReport>>>;
}

#[derive(Debug)]
pub(in crate::service) struct Healer {
    pub config: Arc<Config>,
    pub blobs: Blobs,
    pub metrics: Arc<Metrics>,
    pub repairs: Repairs,
    pub audits: Audits,
    /// Only if they are to be healed.
    pub injected: Option<Arc<dyn InjectedFaults>>,
}

impl Healer {
    /// Repairs every blob that lacks a shard which could be written now, or that a read found damaged.
    /// The others cost nothing, since they are passed over by their profiles.
    pub async fn mend_unwell(&self) -> Result<()> {
        let catalog = &self.blobs.catalog;
        for tally in catalog.tallies().await? {
            let mut after = None;
            while tally.blob_profile().is_some_and(|profile| self.can_mend(profile))
                && let page @ [.., last] = &catalog.unclaimed_with(tally.profile, after).await?[..]
            {
                after = Some(last.version);
                for row in page {
                    self.mend(row).await?;
                }
            }
        }
        Ok(())
    }

    fn can_mend(&self, profile: &BlobProfile) -> bool {
        let damage = profile.damage();
        if damage.is_none() || profile.key.is_some_and(|key| self.blobs.keys.find(key).is_err()) {
            return false;
        }
        let health = self.blobs.devices.health();
        let is_fit = |health: &DeviceHealth| health.is_writable() && !health.is_too_slow_to_change;
        damage.missing.iter().any(|shard| health.get(profile.devices[shard]).is_some_and(is_fit))
            || damage.finding != Finding::Sound && self.config.repair_on_read
    }

    async fn mend(&self, row: &BlobRow) -> Result<()> {
        if !self.claim(row).await? {
            return Ok(());
        }
        let lacks_shards = row.entry.as_ref().is_some_and(|blob| !blob.damage.missing.is_empty());
        let pause = match self.repair(row.version).await {
            Ok(report) if report.unreachable_shards > 0 => RETRY_SECONDS,
            Ok(report) if report.repaired > 0 || lacks_shards => 0,
            Ok(_) => FUTILE_SECONDS,
            Err(error) => pause_after(&error),
        };
        Ok(self.blobs.catalog.reclaim(row.version, self.blobs.catalog.now() + pause).await?)
    }

    /// Does a chore for each blob that is due for it.
    pub async fn catch_up(&self, chore: Chore) -> Result<()> {
        let catalog = &self.blobs.catalog;
        let interval =
            if chore == Chore::Scrub { self.config.scrub_interval } else { self.config.audit_interval };
        let (interval, started) = (interval.as_secs().max(1) as i64, catalog.now());
        while let Some(row) = catalog.next_due(chore, started - interval).await? {
            if !self.claim(&row).await? {
                continue;
            }
            let is_complete = match chore {
                Chore::Scrub => self.repair(row.version).await.map(|report| report.unreachable_shards == 0),
                Chore::Audit => self.audit(row.version).await.map(|()| true),
            };
            match is_complete {
                Ok(true) | Err(ServiceError::Destroyed { .. }) => {
                    catalog.note_done(chore, row.version, catalog.now()).await?;
                    self.metrics.scrubbed.inc_by(u64::from(chore == Chore::Scrub));
                }
                Ok(false) => {
                    let soon = (interval / PARTIAL_SCRUB_SHARE).max(1);
                    catalog.note_done(chore, row.version, catalog.now() - interval + soon).await?;
                }
                Err(error) => catalog.reclaim(row.version, catalog.now() + pause_after(&error)).await?,
            }
        }
        Ok(())
    }

    /// Claims a blob for as long as two passes over it should take.
    async fn claim(&self, row: &BlobRow) -> Result<bool> {
        let (catalog, blob) = (&self.blobs.catalog, row.entry.as_ref().expect("only live blobs are healed"));
        let until = catalog.now() + RETRY_SECONDS + (2 * blob.stored_bytes / self.config.scrub_rate) as i64;
        Ok(catalog.claim(row.version, until).await?)
    }

    async fn audit(&self, version: Version) -> Result<()> {
        let has_damage = if let Some(injected) = &self.injected
            && let Some(has_damage) = injected.audit(version).await?
        {
            has_damage
        } else if let Some(blob) = self.blobs.open(version).await? {
            self.audits.audit(std::slice::from_ref(&blob)).await?.has_damage
        } else {
            false
        };
        if has_damage {
            self.repair(version).await?;
        }
        Ok(())
    }

    /// A blob that has gone meanwhile needs nothing.
    async fn repair(&self, version: Version) -> Result<RepairReport> {
        let Some(blob) = self.blobs.open(version).await? else { return Ok(RepairReport::default()) };
        let mode = RepairMode { dry_run: false, rate: Some(self.config.scrub_rate) };
        let repaired = async {
            if let Some(injected) = &self.injected
                && let Some(report) = injected.repair(version, mode).await?
            {
                return Ok(report);
            }
            self.repairs.repair_one(&blob, mode).await
        };
        let id = &blob.blob.manifest.id;
        repaired.await.inspect_err(|error| tracing::error!(%id, %error, "a background repair failed"))
    }
}

fn pause_after(error: &ServiceError) -> i64 {
    match error {
        ServiceError::Destroyed { .. } | ServiceError::MissingKey(_) => FUTILE_SECONDS,
        _ => RETRY_SECONDS,
    }
}
