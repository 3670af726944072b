//! Finding out what one blob is that is not live, and that nobody is writing.

use std::sync::atomic::Ordering;

use super::Accounting;
use super::evidence::{Contents, Depth, Evidence, FoundBlob};
use crate::blob::pack::places;
use crate::blob::{Manifest, Owner, Role, TrailerError};
use crate::catalog::{
    Arrival, BlobEntry, BlobState, Entry, ExtentEntry, Ground, Head, LogState, NewBlob, PartPlace, Staging,
    Stray, StrayReason, Terms,
};
use crate::device::BlobName;
use crate::service::{Result, blocking};

/// Why the devices are compared with the catalog.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::service) enum Occasion {
    Routine,
    /// An operator wants back whatever plain write can be read.
    Rebuild,
    /// The same without a log to go by.
    Inference,
}

/// What became of a blob.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    /// It is retired or has no shards, or somebody else has decided on it.
    Settled,
    /// Devices that did not answer may have its shards.
    Unseen,
    /// It is live, with this many versions.
    Adopted(u64),
    Stray {
        reason: StrayReason,
        /// Whether nothing that could not be read might change that.
        is_conclusive: bool,
    },
}

impl Accounting {
    pub(super) async fn account_for(&self, name: BlobName, occasion: Occasion) -> Result<Outcome> {
        let catalog = &self.blobs.catalog;
        let mut evidence = self.evidence(name, Depth::Listing).await?;
        // The row is read after the shards, and the horizon after the row, so that each is the later news.
        let row = catalog.blob(name).await?;
        let before = row.as_ref().map(|row| row.state);
        let Some(stored_bytes) = evidence.stored_bytes else {
            return match before {
                _ if !evidence.all_answered => Ok(Outcome::Unseen),
                Some(BlobState::Writing | BlobState::Stray(_)) => self.retire(name, before).await,
                _ => Ok(Outcome::Settled),
            };
        };
        let log = self.segments.log_state().await?.unwrap_or_default();
        let manifest = evidence.blob.as_ref().ok().map(|found| found.blob.entry.manifest.clone());
        match (before, &manifest) {
            (Some(BlobState::Live | BlobState::Retired | BlobState::Lingering), _) => {
                return Ok(Outcome::Settled);
            }
            (Some(BlobState::Collected), _) => return self.retire(name, before).await,
            _ if may_lead_the_log(name, manifest.as_ref(), &log) => return Ok(Outcome::Settled),
            (_, Some(Manifest { owner: Owner::Log, .. })) => return self.retire(name, before).await,
            (_, Some(Manifest { owner: Owner::Journal, .. })) if log.checkpoint.is_some() => {
                return self.retire(name, before).await;
            }
            (None, Some(blob)) if blob.epoch < self.surveys.horizon().await? => {
                return self.retire(name, before).await;
            }
            _ => {}
        }
        let predates_log = match (&row, &manifest) {
            (Some(row), _) => row.predates_log,
            _ if occasion == Occasion::Inference => true,
            (None, Some(blob)) => blob.epoch == 0,
            (None, None) => log.checkpoint.is_none(),
        };
        let mut reason = None;
        if !predates_log && self.is_candidate(&evidence, (before, occasion), &log) {
            evidence = self.evidence(name, Depth::Everything).await?;
            if let Ok(found @ FoundBlob { is_complete: true, .. }) = &evidence.blob {
                match self.adopt(found).await? {
                    Outcome::Adopted(0) => reason = Some(StrayReason::Superseded),
                    outcome => return Ok(outcome),
                }
            }
        }
        let reason = reason.unwrap_or(judge(&evidence, before, predates_log));
        let stray = Stray {
            name,
            reason,
            sequence: manifest.as_ref().map_or(0, Manifest::sequence),
            is_kept: manifest.as_ref().is_some_and(|manifest| manifest.attributes.kept),
            owner: manifest.map(|manifest| manifest.owner),
            stored_bytes,
            predates_log,
            found_at: Default::default(),
        };
        if before != Some(BlobState::Stray(reason)) {
            if !self.surveys.note_stray(&stray, before).await? {
                return Ok(Outcome::Settled);
            }
            let id = stray.owner.as_ref().map(Owner::to_string);
            tracing::info!(blob = %name, id, reason = reason.as_str(), "keeping an unaccounted version");
        }
        // It was judged while its trailers could be read, and no device will bring those back.
        let has_rotted =
            matches!(evidence.blob, Err(TrailerError::Undecided)) && reason != StrayReason::Unreadable;
        let is_conclusive = evidence.all_answered
            && (has_rotted || !evidence.blob.as_ref().is_err_and(TrailerError::is_inconclusive));
        Ok(Outcome::Stray { reason, is_conclusive })
    }

    /// Takes a write that another front end has a lease on, if it is still not committed.
    pub(super) async fn adopt_leased(&self, name: BlobName, occasion: Occasion) -> Result<Outcome> {
        let log = self.segments.log_state().await?.unwrap_or_default();
        let evidence = self.evidence(name, Depth::Listing).await?;
        if self.is_candidate(&evidence, (Some(BlobState::Writing), occasion), &log)
            && let Some(found) = self.evidence(name, Depth::Everything).await?.into_complete()
        {
            return self.adopt(&found).await;
        }
        Ok(Outcome::Settled)
    }

    /// Whether a blob may be a plain write whose acknowledgement the catalog has lost.
    fn is_candidate(
        &self,
        evidence: &Evidence,
        (before, occasion): (Option<BlobState>, Occasion),
        log: &LogState,
    ) -> bool {
        let Ok(FoundBlob { blob, is_complete: true, .. }) = &evidence.blob else { return false };
        let Manifest { plain, key, .. } = blob.entry.manifest;
        let is_believed = key.is_some() || !log.is_sealed || self.blobs.keys.newest().is_none();
        let is_wanted = match before {
            Some(BlobState::Stray(StrayReason::Superseded)) => false,
            None => true,
            // A deletion ends the strays of its name, but cannot find the members of a stray pack.
            _ if occasion != Occasion::Routine && !blob.entry.manifest.is_pack() => true,
            // A catalog that is known to be current has seen how this write ended.
            Some(BlobState::Writing)
                if occasion == Occasion::Routine && self.is_surveyed.load(Ordering::Relaxed) =>
            {
                false
            }
            Some(BlobState::Stray(StrayReason::Unacknowledged)) => false,
            Some(_) => self.may_be_acknowledged(evidence),
        };
        plain && is_believed && is_wanted
    }

    async fn adopt(&self, FoundBlob { blob, contents, .. }: &FoundBlob) -> Result<Outcome> {
        let manifest = &blob.entry.manifest;
        self.flush_devices(manifest.devices.clone()).await?;
        let entries =
            match (contents, &manifest.role, manifest.owner.message()) {
                (_, &Some(Role::Part { upload, number }), Some(id)) => {
                    let staging = self
                        .uploads
                        .stage(
                            PartPlace { id, upload, number },
                            Arrival::Found(blob),
                            self.collector.keep_until(),
                        )
                        .await?;
                    return Ok(Outcome::Adopted(u64::from(matches!(staging, Staging::Done(_)))));
                }
                (Contents::Members(members), ..) => Vec::from_iter(
                    places(members).filter(|(member, _)| !member.waits).map(|(member, bytes)| Entry {
                        head: Head::of_member(member, manifest),
                        extents: vec![ExtentEntry { blob: blob.entry.clone(), bytes }],
                    }),
                ),
                (_, None, Some(id)) => vec![whole(Head::of(id.clone(), manifest), [blob])],
                _ => Vec::new(),
            };
        if entries.is_empty() {
            return Ok(Outcome::Adopted(0));
        }
        let terms = Terms { floor: 0, keep_until: self.collector.keep_until() };
        let taken = self.surveys.adopt(&[blob], &entries, (Ground::Plain, terms)).await?;
        if let Some(versions @ 1..) = taken {
            tracing::info!(id = %manifest.owner, versions, "took back a write that the catalog lacked");
        }
        Ok(taken.map_or(Outcome::Settled, Outcome::Adopted))
    }

    /// A writer may have died before it synced what can be seen. A device that cannot sync is failing anyway.
    pub(super) async fn flush_devices(&self, numbers: Vec<usize>) -> Result<()> {
        let devices = self.blobs.devices.clone();
        blocking(move || _ = devices.flush(numbers)).await
    }

    async fn retire(&self, name: BlobName, before: Option<BlobState>) -> Result<Outcome> {
        self.collector.reserve.even_if_full(|| self.blobs.catalog.retire(name, before)).await?;
        self.collector.collect(name).await;
        Ok(Outcome::Settled)
    }
}

/// A version that is all of some blobs.
pub(super) fn whole<'a>(head: Head, blobs: impl IntoIterator<Item = &'a NewBlob>) -> Entry {
    let extents = blobs.into_iter().map(|blob| BlobEntry::clone(&blob.entry)).map(ExtentEntry::whole);
    Entry { head, extents: extents.collect() }
}

/// A segment beyond the head is left alone. It may be all that the devices have of some changes, until the next is written.
fn may_lead_the_log(name: BlobName, blob: Option<&Manifest>, log: &LogState) -> bool {
    name.segment_number().is_some()
        && Some(name) > log.head()
        && blob.is_none_or(|blob| blob.owner == Owner::Log)
}

fn judge(evidence: &Evidence, before: Option<BlobState>, predates_log: bool) -> StrayReason {
    use StrayReason::*;
    let earlier = if let Some(BlobState::Stray(reason)) = before { Some(reason) } else { None };
    match (&evidence.blob, earlier) {
        (_, Some(Superseded)) => Superseded,
        (Ok(found), Some(reason @ (Unacknowledged | Unknown))) if found.is_complete => reason,
        (Ok(found), _) if found.is_complete && predates_log && before != Some(BlobState::Writing) => Unknown,
        (Ok(found), _) if found.is_complete => Unacknowledged,
        (Err(error), _) if error.is_inconclusive() => {
            earlier.filter(|earlier| *earlier != Incomplete).unwrap_or(Unreadable)
        }
        _ => earlier.filter(|_| !evidence.all_answered).unwrap_or(Incomplete),
    }
}
