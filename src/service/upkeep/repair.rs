//! Restoring a blob's shards to what was written.
//!
//! A first pass decodes every codeword of a blob and finds the damaged shards. Only if all of it
//! matched its hashes does a second pass write those shards anew, each replacing the old at once.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::blob::{
    CodewordSpan, Goal, MAX_SHARDS, Recovered, ShardBuffers, ShardSet, ShardWriters, Source, check_framing,
};
use crate::catalog::{Damage, Finding};
use crate::code::Codeword;
use crate::device::is_full;
use crate::service::blobs::Blobs;
use crate::service::blobs::live::OpenBlob;
use crate::service::blobs::recover::Recovery;
use crate::service::meters::progress::{Progress, TaskKind, Tasks};
use crate::service::{Result, ServiceError, blocking};

/// What a repair did, or with `dry_run` would do.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
pub struct RepairReport {
    /// Symbols that were wrong or unreadable, parity included. A shard whose header or trailer
    /// alone is damaged counts as one.
    pub repaired: u64,
    /// The shards written anew.
    pub shards: usize,
    /// Shards that could not be checked or written, because their device is offline, slow or failing.
    pub unreachable_shards: usize,
    /// The devices that returned wrong symbols under valid checksums.
    pub lying_devices: Vec<usize>,
    /// What the repair asked of the devices.
    pub storage_requests: u64,
    pub bytes_read: u64,
    pub dry_run: bool,
}

#[derive(Debug, Clone, Copy, Default)]
pub(in crate::service) struct RepairMode {
    pub dry_run: bool,
    /// The most bytes to read in a second.
    pub rate: Option<u64>,
}

#[derive(Debug, Clone)]
pub(in crate::service) struct Repairs {
    pub blobs: Blobs,
    pub recovery: Recovery,
    pub tasks: Arc<Tasks>,
    /// Advances by the bytes of a blob in each pass.
    pub progress: Progress,
}

/// One blob under repair.
struct Patient<'a> {
    source: &'a OpenBlob,
    trailer: Arc<[u8]>,
    mode: RepairMode,
}

impl Repairs {
    /// A copy whose progress is listed while it lives.
    pub fn as_task(&self, kind: TaskKind, subject: String) -> Self {
        Self { progress: self.tasks.start(kind, subject), ..self.clone() }
    }

    /// Repairs some blobs, and any injected faults that they are seen through.
    pub async fn repair(&self, blobs: &[OpenBlob], mode: RepairMode) -> Result<RepairReport> {
        let mut report = RepairReport { dry_run: mode.dry_run, ..RepairReport::default() };
        for blob in blobs {
            self.repair_blob(blob, mode, &mut report).await?;
        }
        report.lying_devices.sort_unstable();
        report.lying_devices.dedup();
        if !mode.dry_run && report.repaired > 0 {
            self.recovery.metrics.note_repair(report.repaired);
            let id = &blobs[0].blob.manifest.id;
            tracing::info!(%id, symbols = report.repaired, shards = report.shards, "repaired a message");
        }
        Ok(report)
    }

    pub async fn repair_one(&self, blob: &OpenBlob, mode: RepairMode) -> Result<RepairReport> {
        self.repair(std::slice::from_ref(blob), mode).await
    }

    async fn repair_blob(
        &self,
        source: &OpenBlob,
        mode: RepairMode,
        report: &mut RepairReport,
    ) -> Result<()> {
        let patient = Patient { source, trailer: self.blobs.trailer(source).await?, mode };
        let (damage, mut unreachable) = self.survey(&patient, report).await?;
        let all = patient.source.blob.shards();
        let mut damaged =
            all.iter().filter(|&shard| damage[shard] > 0).collect::<ShardSet>().without(unreachable);
        if !mode.dry_run {
            let failed = self.rewrite(&patient, damaged, report).await?;
            if !damaged.is_empty() || !source.live.damage.is_none() {
                self.record(&patient, unreachable, failed).await?;
            }
            (damaged, unreachable) = (damaged.without(failed), unreachable.with(failed));
        }
        report.repaired += damaged.iter().map(|shard| damage[shard]).sum::<u64>();
        report.shards += damaged.len();
        report.unreachable_shards += unreachable.len();
        Ok(())
    }

    /// How much is bad in each shard, and the shards of which that is not known.
    async fn survey(
        &self,
        patient: &Patient<'_>,
        report: &mut RepairReport,
    ) -> Result<([u64; MAX_SHARDS], ShardSet)> {
        let (source, trailer) = (patient.source.clone(), patient.trailer.clone());
        let framing = blocking(move || check_framing(&source, &trailer)).await?;
        let (mut damage, mut lies, mut away) = ([0; MAX_SHARDS], [0; MAX_SHARDS], ShardSet::default());
        for span in patient.source.blob.layout.spans() {
            let ((), recovered) = self.recover(patient, &span, report, |_| ()).await?;
            recovered.bad_slots.iter().for_each(|&slot| damage[span.placement.place(slot).shard] += 1);
            lies.iter_mut().zip(recovered.lies).for_each(|(all, count)| *all += count);
            away = away.with(recovered.traffic.away);
        }
        framing.broken().iter().for_each(|shard| damage[shard] = damage[shard].max(1));
        self.recovery.findings.note_lies(patient.source, lies);
        report.lying_devices.extend(
            patient.source.blob.devices_of((0..MAX_SHARDS).filter(|&shard| lies[shard] > 0).collect()),
        );
        Ok((damage, away.without(framing.broken()).with(framing.unknown)))
    }

    /// Returns the shards that could not be written.
    async fn rewrite(
        &self,
        patient: &Patient<'_>,
        shards: ShardSet,
        report: &mut RepairReport,
    ) -> Result<ShardSet> {
        if shards.is_empty() {
            self.progress.advance(patient.source.blob.manifest.size);
            return Ok(shards);
        }
        let Source { devices, format, blob, .. } = &**patient.source;
        let mut writers =
            ShardWriters::new(devices, format.clone(), &blob.manifest.devices, shards, MAX_SHARDS);
        for span in blob.layout.spans() {
            let append = move |codeword: &Codeword| {
                writers.append(codeword, &mut ShardBuffers::default());
                writers
            };
            writers = self.recover(patient, &span, report, append).await?.0;
        }
        let trailer = patient.trailer.clone();
        blocking(move || {
            writers.commit(trailer);
            match writers.failures().find(|(_, error)| is_full(error)) {
                Some((device, _)) if writers.failed() == shards => Err(ServiceError::StorageFull(format!(
                    "device {device} is full, and no shard could be rewritten; free space and repair again"
                ))),
                _ => Ok(writers.failed()),
            }
        })
        .await?
    }

    async fn recover<T: Send + 'static>(
        &self,
        patient: &Patient<'_>,
        span: &CodewordSpan,
        report: &mut RepairReport,
        then: impl FnOnce(&Codeword) -> T + Send + 'static,
    ) -> Result<(T, Recovered)> {
        let (taken, recovered) = self.recovery.recover(patient.source, span, Goal::Codeword, then).await?;
        self.progress.advance(span.size() as u64);
        report.storage_requests += recovered.traffic.requests;
        report.bytes_read += recovered.traffic.bytes;
        if let Some(rate) = patient.mode.rate {
            tokio::time::sleep(Duration::from_secs_f64(recovered.traffic.bytes as f64 / rate as f64)).await;
        }
        Ok((taken, recovered))
    }

    /// A shard that could not be reached stays on record as it was.
    async fn record(&self, patient: &Patient<'_>, unreachable: ShardSet, failed: ShardSet) -> Result<()> {
        let version = patient.source.version();
        // Injected faults that this repair did not see may be what has destroyed the blob.
        let stays_destroyed = patient.source.live.damage.finding == Finding::Destroyed
            && patient.source.faults.is_none()
            && !self.blobs.catalog.faulty_users(version).await?.is_empty();
        let update = move |known: Damage| Damage {
            missing: known.missing.within(unreachable).with(failed),
            finding: if stays_destroyed { known.finding } else { Finding::Sound },
        };
        self.blobs.note_damage(version, update).await
    }
}
