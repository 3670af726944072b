//! Rebuilding the shards of a device that has been replaced.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::repair::{RepairMode, Repairs};
use crate::blob::{Owner, ShardSet};
use crate::catalog::{BlobEntry, Damage, Finding, Tally};
use crate::device::BlobName;
use crate::service::meters::progress::TaskKind;
use crate::service::{Result, all_of};

/// Small blobs mostly wait for their syncs, which they can share.
const AT_ONCE: usize = 8;

/// A large one holds a worker, so on a slow device more would leave no memory for anyone's stand-in.
const LARGE_AT_ONCE: usize = 3;
const LARGE_BYTES: u64 = 16 << 20;

/// The other front ends heal the same device. A blob that one has claimed is left to it for this long.
const HEALER_PAUSE: Duration = Duration::from_millis(500);
const HEALER_PAUSES: usize = 10;
const CLAIMED_RATE: u64 = 32 << 20;

/// What replacing a device came to.
#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Replacement {
    /// The shards that were rebuilt on it, without those of the log.
    pub rebuilt: u64,
    /// The shards that could not be, or only in part. The log names their messages.
    pub failed: u64,
}

impl Repairs {
    /// Rebuilds every shard that a device lacks. One that is there but damaged is left to the scrubber.
    pub async fn refill(&self, device: usize) -> Result<Replacement> {
        let (catalog, task) = (&self.blobs.catalog, self.as_task(TaskKind::Replace, device.to_string()));
        let uses_it = |tally: &Tally| tally.blob_profile().is_some_and(|blob| blob.devices.contains(&device));
        let tallies = catalog.tallies().await?.into_iter().filter(uses_it);
        task.progress.expect(tallies.map(|tally| tally.blob_bytes).sum());

        let (mut replacement, mut done) = (Replacement::default(), 0);
        let mut walk = catalog.walk_device(device).await?;
        while let Some(page) = catalog.next_on_device(&mut walk).await? {
            done += page.iter().map(|blob| blob.stored_bytes).sum::<u64>();
            let (large, small): (Vec<_>, _) =
                page.into_iter().partition(|blob| blob.stored_bytes > LARGE_BYTES);
            for (blobs, at_once) in [(small, AT_ONCE), (large, LARGE_AT_ONCE)] {
                let shards = stream::iter(blobs).map(|blob| task.rebuild_shard(device, blob));
                for one in all_of(shards.buffer_unordered(self.blobs.at_once(at_once))).await? {
                    replacement.rebuilt += one.rebuilt;
                    replacement.failed += one.failed;
                }
            }
            task.progress.reach(done);
        }
        Ok(replacement)
    }

    /// A blob that was short of a shard should not wait for the healer with damage in its others.
    async fn mend_what_showed(&self, name: BlobName) -> Result<()> {
        if let Some(blob) =
            self.blobs.open(name).await?.filter(|blob| blob.live.damage.finding != Finding::Sound)
            && let Err(error) = self.repair_one(&blob, RepairMode::default()).await
        {
            tracing::error!(id = %blob.blob.manifest.owner, %error, "could not repair a blob");
        }
        Ok(())
    }

    async fn rebuild_shard(&self, device: usize, entry: BlobEntry) -> Result<Replacement> {
        let (catalog, manifest) = (&self.blobs.catalog, &entry.manifest);
        let shard: ShardSet = manifest.devices.iter().position(|&home| home == device).into_iter().collect();
        for _ in 0..HEALER_PAUSES {
            let attendance = self.blobs.look_for(manifest, shard).await?;
            if attendance.absent.with(attendance.unanswered).is_empty() {
                return Ok(Replacement::default());
            } else if !catalog.is_shared() || self.blobs.claim(&entry, CLAIMED_RATE).await? {
                break;
            }
            self.blobs.host.sleep(HEALER_PAUSE).await;
        }
        let failed = match self.blobs.open(manifest.name).await {
            Ok(None) => return Ok(Replacement::default()),
            Ok(Some(blob)) => self.rebuild_shards(&blob, shard, RepairMode::default()).await,
            Err(error) => Err(error),
        };
        if catalog.is_shared() {
            catalog.reclaim(manifest.name, catalog.now()).await?;
        }
        if failed.as_ref().is_ok_and(|failed| failed.is_empty()) {
            self.mend_what_showed(manifest.name).await?;
            return Ok(Replacement { rebuilt: u64::from(manifest.owner != Owner::Log), failed: 0 });
        }
        let error = failed.err().map(|error| error.to_string());
        tracing::error!(id = %manifest.owner, device, error, "could not rebuild a shard");
        // It is there if only some of its codewords could not be rebuilt.
        let attendance = self.blobs.look_for(manifest, shard).await?;
        let lacking = Damage::missing(attendance.absent.with(attendance.unanswered));
        self.blobs.note_damage(manifest.name, move |known| known.with(lacking)).await?;
        Ok(Replacement { rebuilt: 0, failed: 1 })
    }
}
