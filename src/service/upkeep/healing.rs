//! The work that nobody asked for: mending what is on record as unwell, audits, and scrubs.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};

use super::mender::Mender;
use super::repair::{RepairMode, RepairReport, Repairs};
use crate::blob::{ShardSet, tolerance_of};
use crate::catalog::{BlobProfile, BlobRow, Chore, Finding};
use crate::config::Config;
use crate::device::Devices;
use crate::device::{BlobName, DeviceHealth};
use crate::service::blobs::Blobs;
use crate::service::blobs::live::OpenBlob;
use crate::service::blocking;
use crate::service::meters::metrics::Metrics;
use crate::service::meters::progress::TaskKind;
use crate::service::{Result, ServiceError, all_of};

/// The setting that says when the scrubber last caught up, in seconds since 1970.
pub(in crate::service) const LAST_SCRUB_KEY: &str = "last_scrub";

/// After this long the blobs are ordered anew, since a more urgent one may have come.
const LONGEST_ROUND: Duration = Duration::from_secs(60);

/// Work that failed for now, or was interrupted, is taken up again after this long.
const RETRY_SECONDS: i64 = 10;

/// Work that achieved nothing, and would only do so again, waits this long.
const FUTILE_SECONDS: i64 = 300;

/// A scrub that could not reach every shard is repeated after this share of the interval.
const PARTIAL_SCRUB_SHARE: i64 = 7;

#[derive(Debug, Clone)]
pub(in crate::service) struct Healer {
    pub config: Arc<Config>,
    pub blobs: Blobs,
    pub metrics: Arc<Metrics>,
    pub repairs: Repairs,
    pub mender: Arc<dyn Mender>,
}

impl Healer {
    /// Repairs every blob that lacks a shard which could be written now, or that a read found damaged.
    /// Those nearest to loss go first. The others cost nothing, since they are passed over by their profiles.
    pub async fn mend_unwell(&self) -> Result<()> {
        let catalog = &self.blobs.catalog;
        let mut unwell = catalog.tallies().await?;
        unwell.retain(|tally| tally.blob_profile().is_some_and(|profile| self.can_mend(profile)));
        if unwell.is_empty() {
            return Ok(());
        }
        let devices = self.blobs.devices.clone();
        let by_urgency = move || {
            unwell.sort_by_cached_key(|tally| urgency(&tally.kinds[0], &devices));
            unwell
        };
        let unwell = blocking(by_urgency).await?;
        let healer = self.as_task(TaskKind::Heal);
        healer.repairs.progress.expect(unwell.iter().map(|tally| tally.blob_bytes).sum());
        let began = Instant::now();
        for tally in unwell {
            let mut after = None;
            loop {
                let page = catalog.unclaimed_with(tally.profile, after).await?;
                let Some(last) = page.last() else { break };
                after = Some(last.name);
                let mended = stream::iter(page).map(|row| healer.mend(row));
                all_of(mended.buffer_unordered(self.workers())).await?;
                if began.elapsed() > LONGEST_ROUND {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// Half of the workers at most, so that users keep the others.
    fn workers(&self) -> usize {
        self.blobs.at_once((self.config.workers / 2).max(1))
    }

    fn as_task(&self, kind: TaskKind) -> Self {
        Self { repairs: self.repairs.as_task(kind, String::new()), ..self.clone() }
    }

    fn can_mend(&self, profile: &BlobProfile) -> bool {
        let damage = profile.damage();
        if damage.is_none() || profile.key.is_some_and(|key| self.blobs.keys.find(key).is_err()) {
            return false;
        }
        !self.writable(profile).is_empty() || damage.finding != Finding::Sound && self.config.repair_on_read
    }

    /// The missing shards that could be written now.
    fn writable(&self, profile: &BlobProfile) -> ShardSet {
        let health = self.blobs.devices.health();
        let is_fit = |health: &DeviceHealth| health.is_writable() && !health.is_too_slow_to_change;
        profile
            .damage()
            .missing
            .iter()
            .filter(|&shard| health.get(profile.devices[shard]).is_some_and(is_fit))
            .collect()
    }

    async fn mend(&self, row: BlobRow) -> Result<()> {
        if !self.claim(&row).await? {
            return Ok(());
        }
        let Some(blob) = self.blobs.open(row.name).await? else { return Ok(()) };
        let (damage, shards) = (blob.live.damage, self.writable(&blob.live.profile()));
        let mode = RepairMode {
            rate: Some(self.config.scrub_rate.div_ceil(self.workers() as u64)),
            ..RepairMode::default()
        };
        let mended = match damage.finding {
            Finding::Sound if shards.is_empty() => Ok(RepairReport::default()),
            Finding::Sound => {
                let failed = self.repairs.rebuild_shards(&blob, shards, mode).await;
                let id = &blob.blob.manifest.owner;
                failed.inspect_err(|error| tracing::error!(%id, %error, "a background repair failed")).map(
                    |failed| RepairReport { unreachable_shards: failed.len(), ..RepairReport::default() },
                )
            }
            _ => self.repair_open(&blob, mode).await,
        };
        let lacks_shards = !damage.missing.is_empty() || damage.is_none();
        let pause = match mended {
            Ok(report) if report.unreachable_shards > 0 => RETRY_SECONDS,
            Ok(report) if report.repaired > 0 || lacks_shards => 0,
            Ok(_) => FUTILE_SECONDS,
            Err(error) => pause_after(&error),
        };
        Ok(self.blobs.catalog.reclaim(row.name, self.blobs.catalog.now() + pause).await?)
    }

    /// Does a chore for each blob that is due for it.
    pub async fn catch_up(&self, chore: Chore) -> Result<()> {
        let catalog = &self.blobs.catalog;
        let interval =
            if chore == Chore::Scrub { self.config.scrub_interval } else { self.config.audit_interval };
        let (interval, started) = (interval.as_secs().max(1) as i64, catalog.now());
        if catalog.next_due(chore, started - interval).await?.is_none() {
            return Ok(());
        }
        let task = self
            .repairs
            .as_task(if chore == Chore::Scrub { TaskKind::Scrub } else { TaskKind::Audit }, String::new());
        task.progress.expect(catalog.count_due(chore, started - interval).await?);
        while let Some(row) = catalog.next_due(chore, started - interval).await? {
            task.progress.advance(1);
            if !self.claim(&row).await? {
                continue;
            }
            let is_complete = match chore {
                Chore::Scrub => self.repair(row.name).await.map(|report| report.unreachable_shards == 0),
                Chore::Audit => self.audit(row.name).await.map(|()| true),
            };
            match is_complete {
                Ok(true) | Err(ServiceError::Destroyed { .. }) => {
                    catalog.note_done(chore, row.name, catalog.now()).await?;
                    self.metrics
                        .scrubbed
                        .inc_by(u64::from(chore == Chore::Scrub && row.name.segment_number().is_none()));
                }
                Ok(false) => {
                    let soon = (interval / PARTIAL_SCRUB_SHARE).max(1);
                    catalog.note_done(chore, row.name, catalog.now() - interval + soon).await?;
                }
                Err(error) => catalog.reclaim(row.name, catalog.now() + pause_after(&error)).await?,
            }
        }
        if chore == Chore::Scrub {
            catalog.set(LAST_SCRUB_KEY, &catalog.now().to_string()).await?;
        }
        Ok(())
    }

    async fn claim(&self, row: &BlobRow) -> Result<bool> {
        self.blobs
            .claim(row.entry.as_ref().expect("only live blobs are healed"), self.config.scrub_rate)
            .await
    }

    async fn audit(&self, name: BlobName) -> Result<()> {
        let Some(blob) = self.blobs.open(name).await? else { return Ok(()) };
        if self.mender.finds_damage(&blob, self.config.scrub_rate).await? {
            self.repair(name).await?;
        }
        Ok(())
    }

    /// A blob that has gone meanwhile needs nothing.
    async fn repair(&self, name: BlobName) -> Result<RepairReport> {
        let Some(blob) = self.blobs.open(name).await? else { return Ok(RepairReport::default()) };
        self.repair_open(&blob, RepairMode { rate: Some(self.config.scrub_rate), ..RepairMode::default() })
            .await
    }

    async fn repair_open(&self, blob: &OpenBlob, mode: RepairMode) -> Result<RepairReport> {
        let id = &blob.blob.manifest.owner;
        self.mender
            .repair(&self.repairs, blob, mode)
            .await
            .inspect_err(|error| tracing::error!(%id, %error, "a background repair failed"))
    }
}

/// How many more devices a blob could lose.
fn urgency(profile: &BlobProfile, devices: &Devices) -> usize {
    let tolerance = tolerance_of(profile.inner, profile.graph, profile.devices.len()).unwrap_or(0);
    tolerance.saturating_sub(profile.lost(devices).len())
}

fn pause_after(error: &ServiceError) -> i64 {
    match error {
        ServiceError::Destroyed { .. } | ServiceError::MissingKey(_) => FUTILE_SECONDS,
        _ => RETRY_SECONDS,
    }
}
