//! Putting on record what a read has found, for the message's health and for the healer.

use std::sync::Arc;
use std::time::Duration;

use crate::blob::{MAX_SHARDS, ShardSet, Traffic};
use crate::catalog::Finding;
use crate::service::names::index::Index;
use crate::service::names::message::OpenMessage;
use crate::service::{Result, uncancellable};

#[derive(Debug, Clone)]
pub(in crate::service) struct Findings {
    pub index: Arc<Index>,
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
    pub async fn note(&self, message: &OpenMessage, extent: usize, observation: Observation) {
        let (known, traffic) = (&message.extents[extent], observation.traffic);
        let is_damaged = self.note_lies(message, extent, observation.lies)
            || !traffic.damaged.without(traffic.absent).is_empty()
            || observation.was_corrected && self.heals_injected_faults && !message.faults.is_empty();
        let finding = match (observation.is_destroyed, is_damaged) {
            (true, _) => Finding::Destroyed,
            (false, true) => Finding::Damaged,
            (false, false) => Finding::Sound,
        };
        let is_news = (finding != Finding::Sound || !traffic.absent.is_empty()) && {
            let mut reported = message.reported.lock();
            let (absent, found) = reported.entry(extent).or_insert((known.missing, known.finding));
            let before = (*absent, *found);
            (*absent, *found) = (absent.with(traffic.absent), finding.max(*found));
            before != (*absent, *found)
        };
        if is_news && let Err(error) = Box::pin(self.record(message, extent, traffic.absent, finding)).await {
            tracing::warn!(id = %message.head.id, %error, "could not record damage");
        }
    }

    /// Charges the devices with their lies, and says whether any was not simulated.
    pub fn note_lies(&self, message: &OpenMessage, extent: usize, lies: [u64; MAX_SHARDS]) -> bool {
        let (devices, mut is_real) = (&self.index.devices, false);
        for (&number, count) in
            message.extents[extent].blob.manifest.devices.iter().zip(lies).filter(|(_, count)| *count > 0)
        {
            devices.note_lies(number, count);
            is_real |= !devices.get(number).is_ok_and(|device| device.is_simulated_liar());
        }
        is_real
    }

    async fn record(
        &self,
        message: &OpenMessage,
        extent: usize,
        absent: ShardSet,
        found: Finding,
    ) -> Result<()> {
        let (catalog, version) = (self.index.catalog.clone(), message.extents[extent].version());
        let repair_at = catalog.now() + self.repair_delay.as_secs() as i64;
        uncancellable(async move { Ok(catalog.claim(version, repair_at).await?) }).await?;
        let add = move |missing: &mut ShardSet, finding: &mut Finding| {
            (*missing, *finding) = (missing.with(absent), found.max(*finding));
        };
        self.index.note_condition(&message.head, version, add).await
    }
}
