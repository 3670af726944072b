//! Finding out what one blob without a message is.

use super::Accounting;
use crate::blob::{Blob, Keys, Role, ShardSet, Trailer, TrailerError, read_trailer};
use crate::catalog::{BlobEntry, BlobState, Finding, NewBlob, Stray, StrayReason};
use crate::device::{Devices, Version, Work};
use crate::id::MessageId;
use crate::service::{Result, blocking};

/// What the devices have of a blob.
pub(super) struct Evidence {
    /// The devices that have a shard, each with its size.
    shards: Vec<(usize, u64)>,
    pub all_answered: bool,
    /// The blob, and whether enough of its shards are there to read it.
    pub blob: std::result::Result<(NewBlob, bool), TrailerError>,
}

/// What a stray was found to be.
#[derive(Debug, Clone, Copy)]
pub(super) struct Found {
    pub reason: StrayReason,
    /// Whether nothing that could not be read might change that.
    pub is_conclusive: bool,
}

impl Evidence {
    fn gather(devices: &Devices, keys: &std::sync::Arc<Keys>, version: Version) -> Self {
        let sizes = devices.call_each(0..devices.count(), (Work::Scan, None, usize::MAX), move |device| {
            device.size(version)
        });
        let all_answered = sizes.iter().all(|size| size.is_ok());
        let shards: Vec<_> =
            sizes.into_iter().enumerate().filter_map(|(number, size)| Some((number, size.ok()??))).collect();
        let blob = read_trailer(devices, keys, version, &shards).and_then(|Trailer { manifest, hashes }| {
            let blob = Blob::new(manifest, keys).map_err(|error| TrailerError::Damaged(error.to_string()))?;
            let missing: ShardSet = blob.shards_on(|home| shards.iter().all(|(number, _)| *number != home));
            let (stored_bytes, is_complete) = (blob.stored_bytes(), missing.len() <= blob.tolerance);
            let entry = BlobEntry { manifest: blob.manifest, stored_bytes, missing, finding: Finding::Sound };
            Ok((NewBlob { entry, hashes }, is_complete))
        });
        Self { shards, all_answered, blob }
    }
}

impl Accounting {
    pub(super) async fn evidence(&self, version: Version) -> Result<Evidence> {
        let (devices, keys) = (self.index.devices.clone(), self.index.keys.clone());
        blocking(move || Evidence::gather(&devices, &keys, version)).await
    }

    /// Looks at a blob that nobody is writing, and that had this state or no row, and records it as a
    /// stray. There is no finding if it has no shards, or if its state has changed meanwhile.
    pub(super) async fn account_for(
        &self,
        version: Version,
        before: Option<BlobState>,
    ) -> Result<Option<Found>> {
        let (catalog, evidence) = (&self.index.catalog, self.evidence(version).await?);
        if evidence.shards.is_empty() {
            if let Some(state) = before.filter(|_| evidence.all_answered) {
                catalog.forget(version, state).await?;
            }
            return Ok(None);
        }
        let reason = self.judge(&evidence, before).await?;
        let manifest = evidence.blob.as_ref().ok().map(|(blob, _)| &blob.entry.manifest);
        let stray = Stray {
            version,
            reason,
            id: manifest.map(|manifest| manifest.id.clone()),
            sequence: manifest.map_or(0, |manifest| manifest.sequence()),
            stored_bytes: evidence.shards.iter().map(|(_, size)| size).sum(),
            found_at: Default::default(),
        };
        if before != Some(BlobState::Stray(reason)) {
            if !catalog.note_stray(&stray, before).await? {
                return Ok(None);
            }
            let id = stray.id.as_ref().map(MessageId::to_string);
            tracing::info!(%version, id, reason = reason.as_str(), "keeping an unaccounted version");
        }
        let is_conclusive =
            evidence.all_answered && !evidence.blob.as_ref().is_err_and(TrailerError::is_inconclusive);
        Ok(Some(Found { reason, is_conclusive }))
    }

    async fn judge(&self, evidence: &Evidence, before: Option<BlobState>) -> Result<StrayReason> {
        use StrayReason::*;
        let earlier = if let Some(BlobState::Stray(reason)) = before { Some(reason) } else { None };
        let manifest = match &evidence.blob {
            Ok((blob, true)) => &blob.entry.manifest,
            _ if earlier == Some(Superseded) => return Ok(Superseded),
            Err(error) if error.is_inconclusive() => {
                return Ok(earlier.filter(|earlier| *earlier != Incomplete).unwrap_or(Unreadable));
            }
            _ => return Ok(earlier.filter(|_| !evidence.all_answered).unwrap_or(Incomplete)),
        };
        // A part's sequence says nothing: the index that needs it is written later.
        let current = match manifest.role {
            Some(Role::Part { .. }) => None,
            _ => self.index.catalog.get(&manifest.id).await?,
        };
        let was_announced = before == Some(BlobState::Writing) || earlier == Some(Unacknowledged);
        Ok(match current {
            // Only a commit that the catalog has lost could have let the current version's shards go.
            Some(current) if self.has_vanished(&current.blobs).await? => Unknown,
            _ if earlier == Some(Superseded) => Superseded,
            Some(current) if current.head.sequence >= manifest.sequence() => Superseded,
            _ if was_announced => Unacknowledged,
            _ => Unknown,
        })
    }

    /// Whether a version cannot be read because its shards are absent, not merely away.
    pub(super) async fn has_vanished(&self, blobs: &[BlobEntry]) -> Result<bool> {
        for blob in blobs.iter().filter(|blob| !matches!(blob.manifest.role, Some(Role::Index { .. }))) {
            if self.lacks_shards(blob).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn lacks_shards(&self, blob: &BlobEntry) -> Result<bool> {
        let (devices, manifest, missing) = (self.index.devices.clone(), blob.manifest.clone(), blob.missing);
        blocking(move || {
            let (version, homes) = (manifest.version, manifest.devices.clone());
            let sizes =
                devices.call_each(homes, (Work::Scan, None, usize::MAX), move |device| device.size(version));
            // A device that does not answer is taken to have its shard, unless it is on record as lacking it.
            let is_absent =
                |&shard: &usize| sizes[shard].as_ref().map_or(missing.contains(shard), Option::is_none);
            let absent = (0..sizes.len()).filter(is_absent).collect();
            Ok(Blob::new(manifest, &Keys::default())?.is_hopeless_without(absent))
        })
        .await?
    }
}
