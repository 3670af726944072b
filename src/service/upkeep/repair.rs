//! Restoring a message's shards to what was written.
//!
//! A first pass decodes every codeword of a blob and finds the damaged shards. Only if all of it
//! matched its hashes does a second pass write those shards anew, each replacing the old at once.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::blob::faults::Injection;
use crate::blob::{
    CodewordSpan, Framing, Goal, MAX_SHARDS, Recovered, ShardBuffers, ShardSet, ShardWriters, Source,
    Trailer, check_framing,
};
use crate::catalog::Finding;
use crate::code::Codeword;
use crate::device::is_full;
use crate::id::MessageId;
use crate::service::blobs::recover::Recovery;
use crate::service::meters::progress::{Progress, TaskKind, Tasks};
use crate::service::names::index::Index;
use crate::service::names::message::OpenMessage;
use crate::service::{Result, ServiceError, blocking, uncancellable};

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

#[derive(Debug, Clone, Copy)]
pub(in crate::service) struct RepairMode {
    pub dry_run: bool,
    /// Whether it sees, and so repairs, injected faults.
    pub simulated: bool,
    /// The most bytes to read in a second.
    pub rate: Option<u64>,
}

#[derive(Debug, Clone)]
pub struct Repairs {
    pub(in crate::service) index: Arc<Index>,
    pub(in crate::service) recovery: Recovery,
    pub tasks: Arc<Tasks>,
    /// Advances by the bytes of the message in each pass.
    pub(in crate::service) progress: Progress,
}

/// One blob under repair.
struct Patient<'a> {
    message: &'a OpenMessage,
    extent: usize,
    source: Source,
    trailer: Arc<[u8]>,
    mode: RepairMode,
}

impl Repairs {
    /// A copy whose progress is listed while it lives.
    pub(in crate::service) fn as_task(&self, kind: TaskKind, subject: String) -> Self {
        Self { progress: self.tasks.start(kind, subject), ..self.clone() }
    }

    /// A repair on request: at full speed, and of injected faults too.
    pub async fn repair(&self, id: MessageId, dry_run: bool) -> Result<RepairReport> {
        let turn = self.recovery.capacity.repair().await?;
        let repairs = self.as_task(TaskKind::Repair, id.as_str().into());
        uncancellable(async move {
            let (_turn, message) = (turn, repairs.index.open(&id).await?);
            repairs.progress.expect(message.head.size * if dry_run { 1 } else { 2 });
            repairs
                .repair_extents(
                    &message,
                    0..message.extents.len(),
                    RepairMode { dry_run, simulated: true, rate: None },
                )
                .await
        })
        .await
    }

    pub(in crate::service) async fn repair_extents(
        &self,
        message: &OpenMessage,
        extents: Range<usize>,
        mode: RepairMode,
    ) -> Result<RepairReport> {
        let mut report = RepairReport { dry_run: mode.dry_run, ..RepairReport::default() };
        for extent in extents.clone() {
            self.repair_blob(message, extent, mode, &mut report).await?;
        }
        report.lying_devices.sort_unstable();
        report.lying_devices.dedup();
        if mode.dry_run {
            return Ok(report);
        }
        if mode.simulated && !message.faults.is_empty() && extents.len() == message.extents.len() {
            // Faults injected since the repair began were not seen by it, and so they stay.
            let healed = message.faults.clone();
            let clear = move |faults: &mut Vec<Injection>| {
                let count =
                    faults.iter().zip(&*healed).take_while(|(current, healed)| current == healed).count();
                faults.drain(..count).len() > 0
            };
            self.index.change_faults(&message.head, clear).await?;
        }
        if report.repaired > 0 {
            self.recovery.metrics.note_repair(report.repaired);
            tracing::info!(id = %message.head.id, symbols = report.repaired, shards = report.shards, "repaired a message");
        }
        Ok(report)
    }

    async fn repair_blob(
        &self,
        message: &OpenMessage,
        extent: usize,
        mode: RepairMode,
        report: &mut RepairReport,
    ) -> Result<()> {
        let source = message.source(extent, mode.simulated)?;
        let manifest = source.blob.manifest.clone();
        let hashes = self.index.catalog.hashes(manifest.version, 0..source.blob.layout.chunks()).await?;
        let format = source.format.clone();
        let trailer = blocking(move || format.write_trailer(&Trailer { manifest, hashes })).await?.into();
        let patient = Patient { message, extent, source, trailer, mode };

        let (damage, mut unreachable) = self.survey(&patient, report).await?;
        let all = patient.source.blob.shards();
        let mut damaged =
            all.iter().filter(|&shard| damage[shard] > 0).collect::<ShardSet>().without(unreachable);
        if !mode.dry_run {
            let failed = self.rewrite(&patient, damaged, report).await?;
            let known = &message.extents[extent];
            if !damaged.with(known.missing).is_empty() || known.finding != Finding::Sound {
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
        let framings = blocking(move || check_framing(&source, &trailer)).await?;
        let with = |framing: Framing| {
            (0..framings.len()).filter(|&shard| framings[shard] == framing).collect::<ShardSet>()
        };
        let (mut damage, mut lies, mut away) = ([0; MAX_SHARDS], [0; MAX_SHARDS], ShardSet::default());
        for span in patient.source.blob.layout.spans() {
            let ((), recovered) = self.recover(patient, &span, report, |_| ()).await?;
            recovered.bad_slots.iter().for_each(|&slot| damage[span.placement.place(slot).shard] += 1);
            lies.iter_mut().zip(recovered.lies).for_each(|(all, count)| *all += count);
            away = away.with(recovered.traffic.away);
        }
        with(Framing::Damaged).iter().for_each(|shard| damage[shard] = damage[shard].max(1));
        self.recovery.findings.note_lies(patient.message, patient.extent, lies);
        report.lying_devices.extend(
            patient.source.blob.devices_of((0..MAX_SHARDS).filter(|&shard| lies[shard] > 0).collect()),
        );
        Ok((damage, away.without(with(Framing::Damaged)).with(with(Framing::Unknown))))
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
        let Source { devices, format, blob, .. } = &patient.source;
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
        let (taken, recovered) = self
            .recovery
            .recover((patient.message, patient.extent), (&patient.source, span), Goal::Codeword, then)
            .await?;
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
        let known = &patient.message.extents[patient.extent];
        let keeps_injected_faults = !patient.mode.simulated && !patient.message.faults.is_empty();
        let update = move |missing: &mut ShardSet, finding: &mut Finding| {
            *missing = missing.within(unreachable).with(failed);
            if *finding != Finding::Destroyed || !keeps_injected_faults {
                *finding = Finding::Sound;
            }
        };
        self.index.note_condition(&patient.message.head, known.version(), update).await
    }
}
