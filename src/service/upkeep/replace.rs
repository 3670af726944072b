//! Rebuilding the shards of a device that has been replaced.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::repair::{RepairMode, Repairs};
use crate::blob::{Manifest, ShardSet};
use crate::catalog::{BlobEntry, Damage, Tally};
use crate::service::Result;
use crate::service::meters::progress::TaskKind;

/// For the estimate: what rebuilding a shard costs besides its blob's bytes.
const SHARD_OVERHEAD_BYTES: u64 = 64 << 10;

/// What replacing a device came to.
#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Replacement {
    /// The shards that were rebuilt on it.
    pub rebuilt: u64,
    /// The shards that could not be. The log names their messages.
    pub failed: u64,
}

impl Repairs {
    /// Rebuilds every shard that a device lacks. One that is there but damaged is left to the scrubber.
    pub async fn refill(&self, device: usize) -> Result<Replacement> {
        let (catalog, task) = (&self.blobs.catalog, self.as_task(TaskKind::Replace, device.to_string()));
        let work = |blobs: u64, stored_bytes: u64| 2 * stored_bytes + blobs * SHARD_OVERHEAD_BYTES;
        let uses_it = |tally: &Tally| tally.blob_profile().is_some_and(|blob| blob.devices.contains(&device));
        let tallies = catalog.tallies().await?.into_iter().filter(uses_it);
        task.progress.expect(tallies.map(|tally| work(tally.blobs, tally.blob_bytes)).sum());

        let (mut replacement, mut done) = (Replacement::default(), 0);
        let mut walk = catalog.walk_device(device).await?;
        while let Some(page) = catalog.next_on_device(&mut walk).await? {
            for blob in &page {
                task.rebuild_shard(device, blob, &mut replacement).await?;
                done += work(1, blob.stored_bytes);
                task.progress.reach(done);
            }
        }
        Ok(replacement)
    }

    async fn rebuild_shard(&self, device: usize, entry: &BlobEntry, tally: &mut Replacement) -> Result<()> {
        let manifest = &entry.manifest;
        let shard: ShardSet = manifest.devices.iter().position(|&home| home == device).into_iter().collect();
        if self.has_shard(manifest, shard).await? {
            return Ok(());
        }
        let repaired = match self.blobs.open(manifest.version).await {
            Ok(None) => return Ok(()),
            Ok(Some(blob)) => self.repair_one(&blob, RepairMode::default()).await.map(drop),
            Err(error) => Err(error),
        };
        if self.has_shard(manifest, shard).await? {
            tally.rebuilt += 1;
            return Ok(());
        }
        tally.failed += 1;
        let error = repaired.err().map(|error| error.to_string());
        tracing::error!(id = %manifest.id, device, error, "could not rebuild a shard");
        self.blobs.note_damage(manifest.version, move |known| known.with(Damage::missing(shard))).await
    }

    async fn has_shard(&self, manifest: &Manifest, shard: ShardSet) -> Result<bool> {
        let attendance = self.blobs.look_for(manifest, shard).await?;
        Ok(attendance.absent.with(attendance.unanswered).is_empty())
    }
}
