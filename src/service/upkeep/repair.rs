//! Restoring a blob's shards to what was written.
//!
//! It takes one pass. Each codeword is decoded and checked against its hashes, and a shard is written
//! anew from the first codeword in which it is found damaged. A codeword that is beyond recovery
//! fails the repair only after all the others have been healed.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::refit::Refit;
use crate::blob::{CodewordSpan, Goal, MAX_SHARDS, Recovered, ShardSet, check_framing};
use crate::catalog::{Damage, Finding};
use crate::code::Codeword;
use crate::service::blobs::Blobs;
use crate::service::blobs::findings::Observation;
use crate::service::blobs::live::OpenBlob;
use crate::service::blobs::pace::{keep_to, weight};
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
    /// The most bytes to read in a second, or their weight in requests.
    pub rate: Option<u64>,
    /// Whether the blob stays on record as damaged or destroyed, for a reason that the repair cannot see.
    pub keeps_finding: bool,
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

    /// It goes on with the other blobs after one that is destroyed.
    pub async fn repair(&self, blobs: &[OpenBlob], mode: RepairMode) -> Result<RepairReport> {
        let mut report = RepairReport { dry_run: mode.dry_run, ..RepairReport::default() };
        let mut first_loss = None;
        for blob in blobs {
            match self.repair_blob(blob, mode, &mut report).await {
                Err(loss @ (ServiceError::Destroyed { .. } | ServiceError::DevicesAway { .. })) => {
                    first_loss.get_or_insert(loss);
                }
                repaired => repaired?,
            }
        }
        report.lying_devices.sort_unstable();
        report.lying_devices.dedup();
        if !mode.dry_run && report.repaired > 0 {
            self.recovery.metrics.note_repair(report.repaired);
            let id = &blobs[0].blob.manifest.owner;
            tracing::info!(%id, symbols = report.repaired, shards = report.shards, "repaired a message");
        }
        first_loss.map_or(Ok(report), Err)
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
        let (mut refit, mut symbols) = (Refit::new(blob, shards), 0);
        for span in blob.blob.layout.spans() {
            let appender = refit.appender(&span);
            let append = move |codeword: &Codeword, _: &Recovered| appender(codeword, ShardSet::default());
            let recovered = self.recover(blob, &span, Goal::Without(shards), mode, append).await;
            let Some(((), Recovered { traffic, .. })) = refit.note(recovered)? else {
                self.check_hope(blob, &refit)?;
                continue;
            };
            self.recovery.findings.note(blob, Observation { traffic, ..Observation::default() }).await;
            symbols += shards.iter().map(|shard| span.placement.symbols(shard) as u64).sum::<u64>();
        }
        refit.check_gain()?;
        let failed = refit.commit(self.blobs.trailer(blob).await?).await?;
        let finding = if refit.loss.is_some() { Finding::Damaged } else { Finding::Sound };
        let update = move |known: Damage| Damage {
            missing: known.missing.without(shards).with(failed),
            finding: known.finding.max(finding),
        };
        self.blobs.note_damage(blob.name(), update).await?;
        if failed != shards {
            self.recovery.metrics.note_repair(symbols);
        }
        refit.loss.map_or(Ok(failed), Err)
    }

    /// With more whole shards lost than the code bears, the other codewords would fail as the first has.
    fn check_hope(&self, blob: &OpenBlob, refit: &Refit) -> Result<()> {
        match blob.live.profile().lost(&self.blobs.devices).len() > blob.blob.tolerance {
            true => refit.check_gain(),
            false => Ok(()),
        }
    }

    async fn repair_blob(&self, blob: &OpenBlob, mode: RepairMode, report: &mut RepairReport) -> Result<()> {
        let (source, trailer) = (blob.clone(), self.blobs.trailer(blob).await?);
        let (framing, trailer) = blocking(move || (check_framing(&source, &trailer), trailer)).await?;
        if let Some(rate) = mode.rate {
            keep_to(rate, weight(0, framing.requests)).await;
        }
        let mut refit = Refit::new(blob, if mode.dry_run { ShardSet::default() } else { framing.broken() });
        let (mut bad_symbols, mut lies) = ([0; MAX_SHARDS], [0; MAX_SHARDS]);
        let (mut damaged, mut away) = (framing.broken(), framing.unknown);
        for span in blob.blob.layout.spans() {
            let (place, appender) = (span.clone(), refit.appender(&span));
            let append = move |codeword: &Codeword, recovered: &Recovered| {
                let bad: ShardSet =
                    recovered.bad_slots.iter().map(|&slot| place.placement.place(slot).shard).collect();
                let bad = bad.without(recovered.traffic.away).without(framing.unknown);
                if !mode.dry_run {
                    appender(codeword, bad);
                }
                bad
            };
            let recovered = self.recover(blob, &span, Goal::Codeword, mode, append).await;
            let Some((bad, recovered)) = refit.note(recovered)? else {
                self.check_hope(blob, &refit)?;
                continue;
            };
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

        refit.check_gain()?;
        let (unreachable, mut failed) = (away.without(damaged), ShardSet::default());
        if !mode.dry_run && (!damaged.is_empty() || !blob.live.damage.is_none()) {
            failed = refit.commit(trailer).await?;
            self.record(blob, unreachable, failed, refit.loss.is_some() || mode.keeps_finding).await?;
        }
        let repaired = damaged.without(failed);
        report.repaired += repaired.iter().map(|shard| bad_symbols[shard].max(1)).sum::<u64>();
        report.shards += repaired.len();
        report.unreachable_shards += unreachable.with(failed).len();
        refit.loss.map_or(Ok(()), Err)
    }

    async fn recover<T: Send + 'static>(
        &self,
        blob: &OpenBlob,
        span: &CodewordSpan,
        goal: Goal,
        mode: RepairMode,
        then: impl FnOnce(&Codeword, &Recovered) -> T + Send + 'static,
    ) -> Result<(T, Recovered)> {
        let (recovered, whole) = (self.recovery.recover(blob, span, goal, then).await, span.stored_bytes());
        self.progress.advance(whole);
        let traffic = recovered.as_ref().ok().map(|(_, recovered)| recovered.traffic);
        traffic.inspect(|&traffic| self.recovery.metrics.note_traffic(traffic));
        if let Some(rate) = mode.rate {
            keep_to(rate, traffic.map_or(whole, |traffic| weight(traffic.bytes, traffic.requests))).await;
        }
        recovered
    }

    /// A shard that could not be reached stays on record as it was.
    async fn record(
        &self,
        blob: &OpenBlob,
        unreachable: ShardSet,
        failed: ShardSet,
        keeps_finding: bool,
    ) -> Result<()> {
        let update = move |known: Damage| Damage {
            missing: known.missing.within(unreachable).with(failed),
            finding: if keeps_finding { known.finding.max(Finding::Damaged) } else { Finding::Sound },
        };
        self.blobs.note_damage(blob.name(), update).await
    }
}
