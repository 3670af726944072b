//! Restoring a blob's shards to what was written.
//!
//! It takes one pass. Each codeword is decoded and checked against its hashes, and a shard is written
//! anew from the first codeword in which it is found damaged. Only if all of the blob has matched do the
//! new shards replace the old, each at once.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::blob::{
    CodewordSpan, Goal, MAX_SHARDS, Recovered, ShardBuffers, ShardSet, ShardWriters, check_framing,
};
use crate::catalog::{Damage, Finding};
use crate::code::Codeword;
use crate::device::is_full;
use crate::service::blobs::Blobs;
use crate::service::blobs::findings::Observation;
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
    /// Advances by the bytes that a blob takes on the devices.
    pub progress: Progress,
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

    /// Writes some shards that are known to be missing, reading as little as it can. Returns those that it could not write.
    pub async fn rebuild_shards(
        &self,
        blob: &OpenBlob,
        shards: ShardSet,
        mode: RepairMode,
    ) -> Result<ShardSet> {
        let (mut writers, mut symbols) = (writers_for(blob, shards), 0);
        for span in blob.blob.layout.spans() {
            let append = move |codeword: &Codeword, _: &Recovered| {
                writers.append(codeword, &mut ShardBuffers::default());
                writers
            };
            let (appended, Recovered { traffic, .. }) =
                self.recover(blob, &span, Goal::Without(shards), mode, append).await?;
            self.recovery.findings.note(blob, Observation { traffic, ..Observation::default() }).await;
            writers = appended;
            symbols += shards.iter().map(|shard| span.placement.records(shard) as u64).sum::<u64>();
        }
        let failed = commit(writers, self.blobs.trailer(blob).await?).await?;
        let update =
            move |known: Damage| Damage { missing: known.missing.without(shards).with(failed), ..known };
        self.blobs.note_damage(blob.version(), update).await?;
        if failed != shards {
            self.recovery.metrics.note_repair(symbols);
        }
        Ok(failed)
    }

    async fn repair_blob(&self, blob: &OpenBlob, mode: RepairMode, report: &mut RepairReport) -> Result<()> {
        let (source, trailer) = (blob.clone(), self.blobs.trailer(blob).await?);
        let (framing, trailer) = blocking(move || (check_framing(&source, &trailer), trailer)).await?;
        let mut writers =
            writers_for(blob, if mode.dry_run { ShardSet::default() } else { framing.broken() });
        let (mut bad_symbols, mut lies) = ([0; MAX_SHARDS], [0; MAX_SHARDS]);
        let (mut damaged, mut away) = (framing.broken(), framing.unknown);
        for span in blob.blob.layout.spans() {
            let place = span.clone();
            let append = move |codeword: &Codeword, recovered: &Recovered| {
                let bad: ShardSet =
                    recovered.bad_slots.iter().map(|&slot| place.placement.place(slot).shard).collect();
                let bad = bad.without(recovered.traffic.away).without(framing.unknown);
                if !mode.dry_run {
                    for shard in bad.without(writers.taken_up()).iter() {
                        writers.join(shard, place.bytes_of(shard, 0..0).start);
                    }
                    writers.append(codeword, &mut ShardBuffers::default());
                }
                (writers, bad)
            };
            let ((appended, bad), recovered) =
                self.recover(blob, &span, Goal::Codeword, mode, append).await?;
            writers = appended;
            damaged = damaged.with(bad);
            away = away.with(recovered.traffic.away);
            recovered.bad_slots.iter().for_each(|&slot| bad_symbols[span.placement.place(slot).shard] += 1);
            lies.iter_mut().zip(recovered.lies).for_each(|(all, count)| *all += count);
            report.storage_requests += recovered.traffic.requests;
            report.bytes_read += recovered.traffic.bytes;
        }
        self.recovery.findings.note_lies(blob, lies);
        report
            .lying_devices
            .extend(blob.blob.devices_of((0..MAX_SHARDS).filter(|&shard| lies[shard] > 0).collect()));

        let (unreachable, mut failed) = (away.without(damaged), ShardSet::default());
        if !mode.dry_run && (!damaged.is_empty() || !blob.live.damage.is_none()) {
            failed = commit(writers, trailer).await?;
            self.record(blob, unreachable, failed).await?;
        }
        let repaired = damaged.without(failed);
        report.repaired += repaired.iter().map(|shard| bad_symbols[shard].max(1)).sum::<u64>();
        report.shards += repaired.len();
        report.unreachable_shards += unreachable.with(failed).len();
        Ok(())
    }

    async fn recover<T: Send + 'static>(
        &self,
        blob: &OpenBlob,
        span: &CodewordSpan,
        goal: Goal,
        mode: RepairMode,
        then: impl FnOnce(&Codeword, &Recovered) -> T + Send + 'static,
    ) -> Result<(T, Recovered)> {
        let (taken, recovered) = self.recovery.recover(blob, span, goal, then).await?;
        self.progress.advance((span.code.length() * span.record_size()) as u64);
        self.recovery.metrics.note_traffic(recovered.traffic);
        if let Some(rate) = mode.rate {
            tokio::time::sleep(Duration::from_secs_f64(recovered.traffic.bytes as f64 / rate as f64)).await;
        }
        Ok((taken, recovered))
    }

    /// A shard that could not be reached stays on record as it was.
    async fn record(&self, blob: &OpenBlob, unreachable: ShardSet, failed: ShardSet) -> Result<()> {
        // Injected faults that this repair did not see may be what has destroyed the blob.
        let stays_destroyed = blob.live.damage.finding == Finding::Destroyed
            && blob.faults.is_none()
            && !blob.blob.manifest.is_pack()
            && !self.blobs.catalog.faulty_users(blob.version()).await?.is_empty();
        let update = move |known: Damage| Damage {
            missing: known.missing.within(unreachable).with(failed),
            finding: if stays_destroyed { known.finding } else { Finding::Sound },
        };
        self.blobs.note_damage(blob.version(), update).await
    }
}

fn writers_for(blob: &OpenBlob, shards: ShardSet) -> ShardWriters {
    let mut writers = ShardWriters::new(
        &blob.devices,
        blob.format.clone(),
        &blob.blob.manifest.devices,
        shards,
        MAX_SHARDS,
    );
    writers.planned_codewords = blob.blob.layout.codewords();
    writers
}

/// Returns the shards that could not be written.
async fn commit(mut writers: ShardWriters, trailer: Arc<[u8]>) -> Result<ShardSet> {
    blocking(move || {
        let wanted = writers.taken_up();
        writers.commit(trailer);
        match writers.failures().find(|(_, error)| is_full(error)) {
            Some((device, _)) if writers.failed() == wanted => Err(ServiceError::StorageFull(format!(
                "device {device} is full, and no shard could be rewritten; free space and repair again"
            ))),
            _ => Ok(writers.failed()),
        }
    })
    .await?
}
