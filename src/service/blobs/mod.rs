//! Blobs as they lie on the devices. Nothing here knows of messages.

pub mod blueprint;
pub mod collect;
pub mod findings;
pub mod holds;
pub mod homes;
pub mod intake;
pub mod live;
pub mod pace;
pub mod presence;
pub mod recover;

use std::sync::Arc;

use holds::Holds;
use live::{HeldBlob, LiveBlob, OpenBlob};

use crate::blob::{Keys, Manifest, ShardSet, Trailer};
use crate::catalog::{BlobEntry, BlobTable, Damage};
use crate::device::{BlobName, Devices, Duty, Work};
use crate::host::Host;
use crate::service::{Result, blocking, uncancellable};

/// No claim on a blob is shorter.
const CLAIM_SECONDS: i64 = 10;

/// All that it takes to reach a blob. It is a cheap handle.
#[derive(Debug, Clone)]
pub(in crate::service) struct Blobs {
    pub catalog: BlobTable,
    pub devices: Devices,
    pub keys: Arc<Keys>,
    pub holds: Arc<Holds>,
    pub clients: Arc<pace::Clients>,
    pub host: Arc<dyn Host>,
}

/// What the devices say of a blob's shards. The others are there.
#[derive(Debug, Clone, Copy, Default)]
pub(in crate::service) struct Attendance {
    pub absent: ShardSet,
    pub unanswered: ShardSet,
}

impl Blobs {
    /// How many blobs a job may work on at once, if it would like this many.
    pub fn at_once(&self, wanted: usize) -> usize {
        if self.host.is_sequential() { 1 } else { wanted }
    }

    /// Tells the devices their duties, which any front end may have changed.
    pub async fn follow_duties(&self) -> Result<()> {
        let settings = self.catalog.settings().await?;
        for number in 0..self.devices.count() {
            let duty = settings.get(&duty_key(number)).and_then(|json| serde_json::from_str(json).ok());
            self.devices.assign(number, duty.unwrap_or_default());
        }
        Ok(())
    }

    pub async fn set_duty(&self, number: usize, duty: Duty) -> Result<()> {
        self.catalog.set(&duty_key(number), &duty_value(duty)).await?;
        self.follow_duties().await
    }

    /// Says that a device has been drained, unless that was called off meanwhile.
    pub async fn end_drain(&self, number: usize) -> Result<()> {
        self.catalog
            .set_if(&duty_key(number), &duty_value(Duty::Draining), &duty_value(Duty::Drained))
            .await?;
        self.follow_duties().await
    }

    /// Keeps other healers off a blob, unless one has it, for twice as long as reading it at this rate takes.
    pub async fn claim(&self, blob: &BlobEntry, rate: u64) -> Result<bool> {
        let until = self.catalog.now() + CLAIM_SECONDS + (2 * blob.stored_bytes / rate) as i64;
        Ok(self.catalog.claim(blob.name(), until).await?)
    }

    /// Whether this process holds a blob, or another has a lease on it that ends at `keep_until`.
    pub fn is_in_use(&self, name: BlobName, keep_until: i64) -> bool {
        self.holds.is_held(name) || self.catalog.is_shared() && keep_until > self.catalog.now()
    }

    /// Keeps a blob from being collected, unless it is no longer live.
    pub async fn open(&self, name: BlobName) -> Result<Option<HeldBlob>> {
        // The hold comes first: it is good only if the blob was still live after it was taken.
        let hold = self.holds.hold([name].into());
        let Some(entry) = self.catalog.blob(name).await?.and_then(|row| row.entry) else {
            return Ok(None);
        };
        let keys = self.keys.clone();
        let live = blocking(move || LiveBlob::new(entry, &keys)).await??;
        Ok(Some(HeldBlob::new(live.open(&self.devices)?, hold)))
    }

    /// The bytes with which each of a blob's shards should end.
    pub async fn trailer(&self, blob: &OpenBlob) -> Result<Arc<[u8]>> {
        let hashes = self.catalog.hashes(blob.name(), 0..blob.blob.layout.chunks()).await?;
        let (format, manifest) = (blob.format.clone(), blob.blob.manifest.clone());
        blocking(move || format.write_trailer(&Trailer { manifest, hashes }).into()).await
    }

    /// Changes what is on record as wrong with a blob.
    pub async fn note_damage(
        &self,
        name: BlobName,
        edit: impl Fn(Damage) -> Damage + Send + Sync + 'static,
    ) -> Result<()> {
        let catalog = self.catalog.clone();
        uncancellable(async move { Ok(catalog.note_damage(name, &edit).await?) }).await
    }

    /// Asks the devices whether they have some of a blob's shards.
    pub async fn look_for(&self, manifest: &Manifest, shards: ShardSet) -> Result<Attendance> {
        let (devices, name) = (self.devices.clone(), manifest.name);
        let homes: Vec<usize> = shards.iter().map(|shard| manifest.devices[shard]).collect();
        let ask =
            move || devices.call_each(homes, (Work::Scan, None, usize::MAX), move |device| device.size(name));
        let mut attendance = Attendance::default();
        for (shard, size) in shards.iter().zip(blocking(ask).await?) {
            match size {
                Ok(Some(_)) => {}
                Ok(None) => attendance.absent.insert(shard),
                Err(_) => attendance.unanswered.insert(shard),
            }
        }
        Ok(attendance)
    }
}

fn duty_key(number: usize) -> String {
    format!("duty/{number}")
}

fn duty_value(duty: Duty) -> String {
    serde_json::to_string(&duty).expect("a duty is a word")
}
