//! Putting on record what a read has found, for the blob's health and for the healer.

use std::time::Duration;

use super::Blobs;
use super::live::OpenBlob;
use crate::blob::{MAX_SHARDS, Traffic};
use crate::catalog::{Damage, Finding};
use crate::device::BlobName;
use crate::service::{Result, uncancellable};

#[derive(Debug, Clone)]
pub(in crate::service) struct Findings {
    pub blobs: Blobs,
    pub repair_delay: Duration,
    pub heals_injected_faults: bool,
}

/// What one read met in one blob.
#[derive(Debug, Clone, Copy, Default)]
pub(in crate::service) struct Observation {
    pub traffic: Traffic,
    /// For each shard, the wrong symbols that passed their check.
    pub lies: [u64; MAX_SHARDS],
    /// Whether the answer was not simply what is stored.
    pub was_corrected: bool,
    pub is_destroyed: bool,
}

impl Findings {
    /// The read's answer stands whether or not this succeeds.
    pub async fn note(&self, blob: &OpenBlob, mut observation: Observation) {
        if blob.has_injected_faults() && blob.blob.manifest.is_pack() {
            // They are one member's, and must not mark the others.
            (observation.is_destroyed, observation.was_corrected) = (false, false);
        }
        let traffic = observation.traffic;
        let is_damaged = self.note_lies(blob, observation.lies)
            || !traffic.damaged.without(traffic.absent).is_empty()
            || observation.was_corrected && self.heals_injected_faults && blob.has_injected_faults();
        let finding = match (observation.is_destroyed, is_damaged) {
            (true, _) => Finding::Destroyed,
            (false, true) => Finding::Damaged,
            (false, false) => Finding::Sound,
        };
        let found = Damage { missing: traffic.absent, finding };
        if found.is_none() {
            return;
        }
        let is_news = {
            let mut reported = blob.live.reported.lock();
            let before = *reported;
            *reported = before.with(found);
            *reported != before
        };
        if is_news && let Err(error) = Box::pin(self.record(blob.name(), found)).await {
            *blob.live.reported.lock() = blob.live.damage;
            tracing::warn!(id = %blob.blob.manifest.owner, %error, "could not record damage");
        }
    }

    /// Charges the devices with their lies, and says whether any was not simulated.
    pub fn note_lies(&self, blob: &OpenBlob, lies: [u64; MAX_SHARDS]) -> bool {
        let (devices, mut is_real) = (&self.blobs.devices, false);
        for (&number, count) in blob.blob.manifest.devices.iter().zip(lies).filter(|(_, count)| *count > 0) {
            devices.note_lies(number, count);
            is_real |= !devices.get(number).is_ok_and(|device| device.is_simulated_liar());
        }
        is_real
    }

    async fn record(&self, name: BlobName, found: Damage) -> Result<()> {
        let catalog = self.blobs.catalog.clone();
        let repair_at = catalog.now() + self.repair_delay.as_secs() as i64;
        uncancellable(async move { Ok(catalog.claim(name, repair_at).await?) }).await?;
        self.blobs.note_damage(name, move |known| known.with(found)).await
    }
}
