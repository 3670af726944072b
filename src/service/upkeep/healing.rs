//! The work that nobody asked for: mending what is on record as unwell, audits, and scrubs.

use std::sync::Arc;

use super::audit::Audits;
use super::repair::{RepairMode, RepairReport, Repairs};
use crate::catalog::{BlobEntry, BlobRow, Chore, Finding};
use crate::config::Config;
use crate::device::DeviceHealth;
use crate::service::meters::metrics::Metrics;
use crate::service::names::index::Index;
use crate::service::names::message::OpenMessage;
use crate::service::{Result, ServiceError};

/// Work that failed for now, or was interrupted, is taken up again after this long.
const RETRY_SECONDS: i64 = 10;

/// Work that achieved nothing, and would only do so again, waits this long.
const FUTILE_SECONDS: i64 = 300;

/// A scrub that could not reach every shard is repeated after this share of the interval.
const PARTIAL_SCRUB_SHARE: i64 = 7;

#[derive(Debug)]
pub(in crate::service) struct Healer {
    pub config: Arc<Config>,
    pub index: Arc<Index>,
    pub metrics: Arc<Metrics>,
    pub repairs: Repairs,
    pub audits: Audits,
}

impl Healer {
    /// Repairs every blob that lacks a shard which could be written now, or that a read found damaged.
    pub async fn mend_unwell(&self) -> Result<()> {
        let (catalog, mut after) = (&self.index.catalog, None);
        loop {
            let (rows, health) = (catalog.unwell(after).await?, self.index.devices.health());
            let Some(last) = rows.last() else { return Ok(()) };
            after = Some(last.version);
            for row in
                rows.iter().filter(|row| row.entry.as_ref().is_some_and(|blob| self.can_mend(blob, &health)))
            {
                let Some((message, extent)) = self.claim(row).await? else { continue };
                let pause = match self.repair(&message, extent).await {
                    Ok(report) if report.unreachable_shards > 0 => RETRY_SECONDS,
                    Ok(report) if report.repaired > 0 || !message.extents[extent].missing.is_empty() => 0,
                    Ok(_) => FUTILE_SECONDS,
                    Err(error) => pause_after(&error),
                };
                catalog.reclaim(row.version, catalog.now() + pause).await?;
            }
        }
    }

    fn can_mend(&self, blob: &BlobEntry, health: &[DeviceHealth]) -> bool {
        let is_fit = |shard: usize| {
            health
                .get(blob.manifest.devices[shard])
                .is_some_and(|health| health.is_writable() && !health.is_too_slow_to_change)
        };
        blob.missing.iter().any(is_fit) || blob.finding != Finding::Sound && self.config.repair_on_read
    }

    /// Does a chore for each blob that is due for it.
    pub async fn catch_up(&self, chore: Chore) -> Result<()> {
        let catalog = &self.index.catalog;
        let interval =
            if chore == Chore::Scrub { self.config.scrub_interval } else { self.config.audit_interval };
        let (interval, started) = (interval.as_secs().max(1) as i64, catalog.now());
        while let Some(row) = catalog.next_due(chore, started - interval).await? {
            let Some((message, extent)) = self.claim(&row).await? else { continue };
            let is_complete = match chore {
                Chore::Scrub => {
                    self.repair(&message, extent).await.map(|report| report.unreachable_shards == 0)
                }
                Chore::Audit => self.audit(&message, extent).await.map(|()| true),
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

    /// Claims a blob for as long as two passes over it should take, and opens its message.
    async fn claim(&self, row: &BlobRow) -> Result<Option<(Arc<OpenMessage>, usize)>> {
        let (catalog, blob) = (&self.index.catalog, row.entry.as_ref().expect("only live blobs are healed"));
        let until = catalog.now() + RETRY_SECONDS + (2 * blob.stored_bytes / self.config.scrub_rate) as i64;
        if !catalog.claim(row.version, until).await? {
            return Ok(None);
        }
        self.index.open_blob(&blob.manifest.id, row.version).await
    }

    async fn audit(&self, message: &OpenMessage, extent: usize) -> Result<()> {
        let (_, has_damage) =
            self.audits.audit_extents(message, extent..extent + 1, self.config.heal_injected_faults).await?;
        if has_damage {
            self.repair(message, extent).await?;
        }
        Ok(())
    }

    async fn repair(&self, message: &OpenMessage, extent: usize) -> Result<RepairReport> {
        let simulated = self.config.heal_injected_faults && !message.faults.is_empty();
        // Injected faults belong to the whole message, and can only be cleared together.
        let extents = if simulated { 0..message.extents.len() } else { extent..extent + 1 };
        let mode = RepairMode { dry_run: false, simulated, rate: Some(self.config.scrub_rate) };
        let repaired = self.repairs.repair_extents(message, extents, mode).await;
        repaired
            .inspect_err(|error| tracing::error!(id = %message.head.id, %error, "a background repair failed"))
    }
}

fn pause_after(error: &ServiceError) -> i64 {
    match error {
        ServiceError::Destroyed { .. } | ServiceError::MissingKey(_) => FUTILE_SECONDS,
        _ => RETRY_SECONDS,
    }
}
