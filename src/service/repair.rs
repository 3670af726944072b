//! Restoring a message's shards to what was written.
//!
//! A first pass decodes every codeword and finds the damaged shards. Only if all of the message
//! matched its hashes does a second pass write those shards anew, each replacing the old at once.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::recover::{Goal, Injected, Recovered};
use super::{Message, Result, Service, ServiceError, blocking, uncancellable};
use crate::blob::faults::Injection;
use crate::blob::shard::{self, Trailer};
use crate::blob::{MAX_SHARDS, Segment, ShardSet, ShardWriters};
use crate::device::{Devices, in_parallel};
use crate::id::MessageId;

/// What a repair did, or with `dry_run` would do.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize, ToSchema)]
pub struct RepairReport {
    /// Symbols that were wrong or unreadable, parity included. A shard whose header or trailer
    /// alone is damaged counts as one.
    pub repaired: u64,
    /// The shards written anew.
    pub shards: usize,
    /// Shards that could not be checked or written, because their device is offline or failing.
    pub unreachable_shards: usize,
    pub dry_run: bool,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct RepairMode {
    pub dry_run: bool,
    pub injected: Injected,
    /// The most bytes to read in a second.
    pub rate: Option<u64>,
}

impl Service {
    /// A repair on request: at full speed, and of injected faults too.
    pub async fn repair(self: &Arc<Self>, id: MessageId, dry_run: bool) -> Result<RepairReport> {
        let turn = self.capacity.repair().await?;
        let service = self.clone();
        uncancellable(async move {
            let _turn = turn;
            service.repair_as(&id, RepairMode { dry_run, injected: Injected::Seen, rate: None }).await
        })
        .await
    }

    pub(super) async fn repair_as(
        self: &Arc<Self>,
        id: &MessageId,
        mode: RepairMode,
    ) -> Result<RepairReport> {
        let message = Arc::new(self.open(id).await?);
        let hashes = self.catalog.hashes(message.manifest().version, 0..message.layout.chunks()).await?;
        let trailer = Arc::new(Trailer { manifest: message.manifest().clone(), hashes }.to_bytes());
        let (framings, damage) = self.survey(&message, &trailer, mode).await?;
        let shards = 0..framings.len();
        let mut unreachable: ShardSet = shards.clone().filter(|&shard| framings[shard].is_none()).collect();
        let mut damaged =
            shards.clone().filter(|&shard| damage[shard] > 0).collect::<ShardSet>().without(unreachable);
        if !mode.dry_run {
            let failed = self.rewrite(&message, damaged, trailer, mode).await?;
            (damaged, unreachable) = (damaged.without(failed), unreachable.with(failed));
            self.record_repair(&message, unreachable, mode).await?;
        }
        let repaired = shards.filter(|&shard| damaged.contains(shard)).map(|shard| damage[shard]).sum();
        if !mode.dry_run && repaired > 0 {
            self.metrics.note_repair(repaired);
            tracing::info!(%id, symbols = repaired, shards = damaged.len(), "repaired a message");
        }
        Ok(RepairReport {
            repaired,
            shards: damaged.len(),
            unreachable_shards: unreachable.len(),
            dry_run: mode.dry_run,
        })
    }

    /// For each shard: whether its framing is intact, if it can be reached; and how much is bad.
    async fn survey(
        &self,
        message: &Arc<Message>,
        trailer: &Arc<Vec<u8>>,
        mode: RepairMode,
    ) -> Result<(Vec<Option<bool>>, [u64; MAX_SHARDS])> {
        let (devices, checked, trailer) = (self.devices.clone(), message.clone(), trailer.clone());
        let framings = blocking(move || {
            devices.probe(false);
            in_parallel(0..checked.manifest().devices.len(), |shard| {
                has_intact_framing(&devices, &checked, shard, &trailer)
            })
        })
        .await?;
        let mut damage = [0; MAX_SHARDS];
        for segment in message.layout.segments() {
            let placement = segment.placement.clone();
            let count = move |recovered: Recovered<'_>| {
                recovered.bad_slots.iter().for_each(|&slot| damage[placement.place(slot).shard] += 1);
                damage
            };
            damage = self.recover(message, &segment, Goal::Codeword, mode.injected, count).await?;
            pace(&segment, mode).await;
        }
        for (damage, _) in damage.iter_mut().zip(&framings).filter(|(_, framing)| **framing == Some(false)) {
            *damage = (*damage).max(1);
        }
        Ok((framings, damage))
    }

    /// Returns the shards that could not be written.
    async fn rewrite(
        &self,
        message: &Arc<Message>,
        shards: ShardSet,
        trailer: Arc<Vec<u8>>,
        mode: RepairMode,
    ) -> Result<ShardSet> {
        if shards.is_empty() {
            return Ok(shards);
        }
        let (devices, manifest) = (self.devices.clone(), message.manifest().clone());
        let mut writers =
            blocking(move || ShardWriters::create(&devices, manifest.version, &manifest.devices, shards))
                .await?;
        for segment in message.layout.segments() {
            let append = move |recovered: Recovered<'_>| {
                writers.append(recovered.word);
                writers
            };
            writers = self.recover(message, &segment, Goal::Codeword, mode.injected, append).await?;
            pace(&segment, mode).await;
        }
        blocking(move || {
            writers.commit(&trailer);
            writers
                .failures()
                .for_each(|(device, error)| tracing::warn!(device, %error, "could not rewrite a shard"));
            match writers.failures().find(|(_, error)| crate::blob::is_full(error)) {
                Some((device, _)) if writers.failed() == shards => Err(ServiceError::StorageFull(format!(
                    "device {device} is full, and no shard could be rewritten; free space and repair again"
                ))),
                _ => Ok(writers.failed()),
            }
        })
        .await?
    }

    async fn record_repair(
        self: &Arc<Self>,
        message: &Message,
        missing: ShardSet,
        mode: RepairMode,
    ) -> Result<()> {
        if missing != message.entry.missing {
            let _changing = self.cache.changing(&message.manifest().id);
            self.catalog.set_missing(message.manifest().version, missing).await?;
        }
        // Faults injected since the repair began were not seen by it, and so they stay.
        let healed = message.entry.faults.clone();
        if mode.injected == Injected::Seen && !healed.is_empty() {
            let clear = move |faults: &mut Vec<Injection>| {
                let count =
                    faults.iter().zip(&healed).take_while(|(current, healed)| current == healed).count();
                faults.drain(..count).len() > 0
            };
            self.change_faults(message, clear).await?;
        }
        Ok(())
    }
}

/// Whether a shard has its size, header and trailer; `None` if its device is offline.
fn has_intact_framing(devices: &Devices, message: &Message, shard: usize, trailer: &[u8]) -> Option<bool> {
    let version = message.manifest().version;
    let device = devices.get(message.manifest().devices[shard]).ok()?;
    let start = message.layout.trailer_offset(shard);
    let end = start + trailer.len() as u64;
    if !device.size(version).is_ok_and(|size| size == Some(end)) {
        return Some(false);
    }
    let framing = device.read(version, vec![0..shard::HEADER_BYTES as u64, start..end])().into_bytes();
    Some(framing.strip_suffix(trailer) == Some(&shard::header(version, shard)))
}

async fn pace(segment: &Segment, mode: RepairMode) {
    if let Some(rate) = mode.rate {
        let bytes = segment.code.length() * segment.record_size();
        tokio::time::sleep(Duration::from_secs_f64(bytes as f64 / rate as f64)).await;
    }
}
