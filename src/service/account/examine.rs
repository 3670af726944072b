//! Finding out what one blob without a message is.

use std::collections::HashMap;

use super::Accounting;
use super::evidence::{Contents, Evidence, FoundBlob};
use crate::blob::pack::Amendment;
use crate::blob::{Blob, Keys, Manifest, Role, TrailerError};
use crate::catalog::{BlobEntry, BlobState, Entry, Head, MessageVersion, Stray, StrayReason, Which};
use crate::device::Version;
use crate::id::MessageId;
use crate::service::{Result, blocking};

/// What a stray was found to be.
#[derive(Debug, Clone, Copy)]
pub(super) struct Found {
    pub reason: StrayReason,
    /// Whether nothing that could not be read might change that.
    pub is_conclusive: bool,
}

/// How sure it must be that a blob is gone.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Absence {
    /// The devices that are away could not make up for what the others lack.
    Certain,
    /// That, or no device that answers has a shard. It is enough for preferring a copy of the same bytes.
    AsFarAsSeen,
}

impl Accounting {
    /// Looks at a blob that nobody is writing, and that had this state or no row, and records it as a stray.
    /// There is no finding if it has no shards, is known to be retired, or has changed its state meanwhile.
    pub(super) async fn account_for(
        &self,
        version: Version,
        before: Option<BlobState>,
    ) -> Result<Option<Found>> {
        let catalog = &self.blobs.catalog;
        if before.is_none() && catalog.was_collected(version).await? {
            return self.retire(version, before).await.map(|()| None);
        }
        let evidence = self.evidence(version).await?;
        let Some(stored_bytes) = evidence.stored_bytes else {
            match before.filter(|_| evidence.all_answered) {
                Some(BlobState::Stray(reason)) if self.may_be_a_lost_write(version, reason).await? => {
                    catalog.forget_stray(version, reason).await?
                }
                // A device may yet store a shard of it late, so it is remembered.
                Some(state) => self.retire(version, Some(state)).await?,
                None => {}
            }
            return Ok(None);
        };
        let manifest = evidence.blob.as_ref().ok().map(|found| &found.blob.entry.manifest);
        // A write that the catalog saw begin may have run beside the deletion, and have ended after it.
        let is_first_sight = matches!(before, None | Some(BlobState::Stray(StrayReason::Unreadable)));
        if let Some(manifest) = manifest
            && is_first_sight
            && self.as_amended(Head::of(manifest, &[]), manifest).await?.is_none()
        {
            return self.retire(version, before).await.map(|()| None);
        }
        let reason = self.judge(&evidence, before).await?;
        let stray = Stray {
            version,
            reason,
            id: manifest.map(|manifest| manifest.id.clone()),
            sequence: manifest.map_or(0, Manifest::sequence),
            is_kept: manifest.is_some_and(|manifest| manifest.attributes.kept),
            stored_bytes,
            found_at: Default::default(),
        };
        if before != Some(BlobState::Stray(reason)) {
            if !catalog.note_stray(&stray, before).await? {
                return Ok(None);
            }
            let id = stray.id.as_ref().map(MessageId::to_string);
            tracing::info!(%version, id, reason = reason.as_str(), "keeping an unaccounted version");
        }
        if let Ok(found) = &evidence.blob {
            self.note_contents(found).await?;
        }
        // It was judged while its trailers could be read, and no device will bring those back.
        let has_rotted =
            matches!(evidence.blob, Err(TrailerError::Undecided)) && reason != StrayReason::Unreadable;
        let is_conclusive = evidence.all_answered
            && (has_rotted || !evidence.blob.as_ref().is_err_and(TrailerError::is_inconclusive));
        Ok(Some(Found { reason, is_conclusive }))
    }

    /// A version that was found in a blob, with what has been said of it since. There is none if it has ended.
    pub(super) async fn as_amended(
        &self,
        head: Head,
        blob: &Manifest,
    ) -> Result<Option<(Head, Option<Amendment>)>> {
        let catalog = &self.blobs.catalog;
        let known = catalog.fact(&head.version.to_string()).await?;
        // A stray's tombstone may name a part, which lives on in its successor.
        let known = known.filter(|_| !matches!(blob.role, Some(Role::Part { .. })));
        let fact = known.filter(|known| known.is_trusted || blob.key.is_none()).map(|known| known.fact);
        let amendment = fact.as_ref().and_then(|fact| fact.amendment());
        let head = head.amended(amendment.clone());
        let has_ended = fact.is_some_and(|fact| fact.value.is_none())
            || !head.attributes.kept && head.sequence <= catalog.deleted_at(&head.id).await?;
        Ok((!has_ended).then_some((head, amendment)))
    }

    /// Whether a stray, were all its shards there, could prove that the catalog is behind.
    async fn may_be_a_lost_write(&self, version: Version, reason: StrayReason) -> Result<bool> {
        Ok(match reason {
            StrayReason::Unknown => true,
            StrayReason::Unacknowledged | StrayReason::Superseded => false,
            StrayReason::Incomplete | StrayReason::Unreadable => {
                !self.blobs.catalog.was_announced(version).await?
            }
        })
    }

    async fn retire(&self, version: Version, before: Option<BlobState>) -> Result<()> {
        match before {
            Some(state) => self.blobs.catalog.retire(version, state).await?,
            None => self.blobs.catalog.retire_unlisted(version).await?,
        };
        self.collector.collect(&[version]).await;
        Ok(())
    }

    async fn judge(&self, evidence: &Evidence, before: Option<BlobState>) -> Result<StrayReason> {
        use StrayReason::*;
        let earlier = if let Some(BlobState::Stray(reason)) = before { Some(reason) } else { None };
        let (manifest, contents) = match &evidence.blob {
            Ok(FoundBlob { blob, is_complete: true, contents }) => (&blob.entry.manifest, contents),
            _ if earlier == Some(Superseded) => return Ok(Superseded),
            Err(error) if error.is_inconclusive() => {
                return Ok(earlier.filter(|earlier| *earlier != Incomplete).unwrap_or(Unreadable));
            }
            _ => return Ok(earlier.filter(|_| !evidence.all_answered).unwrap_or(Incomplete)),
        };
        if manifest.lineage.is_some()
            && let Some(twin) = self.live_blobs_beside(manifest).await?.remove(&manifest.origin())
        {
            // Either a move was cut off, or the catalog has lost one that went on to delete the twin.
            return Ok(if self.is_gone(&twin, Absence::AsFarAsSeen).await? { Unknown } else { Superseded });
        }
        let otherwise = match earlier {
            Some(Superseded) => Superseded,
            None if before == Some(BlobState::Writing) => Unacknowledged,
            // A write that was cut off stays one, also if it could not be read at first.
            Some(reason) if !self.may_be_a_lost_write(manifest.version, reason).await? => Unacknowledged,
            _ => Unknown,
        };
        if let Contents::Members(members) = contents
            && otherwise != Unknown
            && self.claims(manifest, members, true).await?.mends
        {
            return Ok(Unknown);
        }
        // A part's sequence says nothing: the index that needs it is written later.
        if manifest.id.is_shared() || matches!(manifest.role, Some(Role::Part { .. })) {
            return Ok(otherwise);
        }
        let Some((head, _)) = self.as_amended(Head::of(manifest, &[]), manifest).await? else {
            return Ok(Superseded);
        };
        let catalog = &self.blobs.catalog;
        let rival =
            if head.attributes.kept { None } else { catalog.get_version(&head.id, Which::Null).await? };
        Ok(match rival {
            _ if catalog.entry(head.version).await?.is_some() => Superseded,
            // Only a commit that the catalog has lost could have let the null version's shards go.
            Some(rival) if self.has_vanished(&rival, Absence::Certain).await? => Unknown,
            Some(rival)
                if Rank::of_current(&rival, manifest.key.is_some()) >= Rank::new(manifest, head.sequence) =>
            {
                Superseded
            }
            _ => otherwise,
        })
    }

    /// Whether a version cannot be read because its shards are absent, not merely away.
    pub(super) async fn has_vanished(&self, version: &Entry, absence: Absence) -> Result<bool> {
        for blob in version.extents.iter().map(|extent| &extent.blob) {
            if !matches!(blob.manifest.role, Some(Role::Index { .. })) && self.is_gone(blob, absence).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// A blob that was replaced and collected meanwhile does not count.
    pub(super) async fn is_gone(&self, blob: &BlobEntry, absence: Absence) -> Result<bool> {
        Ok(self.lacks_shards(blob, absence).await?
            && self.blobs.catalog.blob(blob.version()).await?.is_some_and(|row| row.entry.is_some()))
    }

    /// The live blobs of a blob's message and of its upload, by their origins.
    pub(super) async fn live_blobs_beside(&self, manifest: &Manifest) -> Result<HashMap<Version, BlobEntry>> {
        let catalog = &self.blobs.catalog;
        let own =
            catalog.entry(MessageVersion(manifest.origin())).await?.into_iter().flat_map(|own| own.extents);
        let mut blobs: Vec<BlobEntry> = own.map(|extent| extent.blob).collect();
        if let Some(upload) = manifest.upload() {
            blobs.extend(catalog.parted_blobs(&manifest.id).await?);
            blobs
                .extend(catalog.parts(upload, 0, u32::MAX as usize).await?.into_iter().map(|part| part.blob));
        }
        Ok(blobs.into_iter().map(|blob| (blob.manifest.origin(), blob)).collect())
    }

    async fn lacks_shards(&self, blob: &BlobEntry, absence: Absence) -> Result<bool> {
        let manifest = blob.manifest.clone();
        let attendance = self.blobs.look_for(&manifest, (0..manifest.devices.len()).collect()).await?;
        let is_unseen = attendance.absent.with(attendance.unanswered).len() == manifest.devices.len();
        if absence == Absence::AsFarAsSeen && is_unseen && !attendance.absent.is_empty() {
            return Ok(true);
        }
        // A device that does not answer is taken to have its shard, unless it is on record as lacking it.
        let absent = attendance.absent.with(attendance.unanswered.within(blob.damage.missing));
        blocking(move || Ok(Blob::new(manifest, &Keys::default())?.is_hopeless_without(absent))).await?
    }
}

/// The order in which versions of one message are believed. Anyone can write an unsealed shard, so
/// on the word of its shards alone none is preferred to a sealed one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank {
    pub is_vouched_for: bool,
    pub sequence: u64,
}

impl Rank {
    pub fn new(blob: &Manifest, sequence: u64) -> Self {
        Self { is_vouched_for: blob.key.is_some(), sequence }
    }

    /// That of the catalog's version, against a rival. If its own writer committed it, it needs no seal.
    pub fn of_current(current: &Entry, is_rival_sealed: bool) -> Self {
        let is_vouched_for =
            is_rival_sealed && (is_sealed(current) || current.head.is_marker || !current.head.is_rebuilt);
        Self { is_vouched_for, sequence: current.head.sequence }
    }

    pub fn beats(self, current: &Entry) -> bool {
        (self.is_vouched_for || !is_sealed(current)) && self > Self::of_current(current, self.is_vouched_for)
    }

    /// Whether a blob may be believed to hold the same as one that is gone.
    pub fn may_replace(found: &Manifest, gone: &Manifest) -> bool {
        found.key.is_some() || gone.key.is_none()
    }
}

fn is_sealed(version: &Entry) -> bool {
    version.extents.last().is_some_and(|last| last.blob.manifest.key.is_some())
}
