//! Finding out whether the devices have segments that the catalog lacks, and replaying them.

use std::collections::{BTreeSet, HashSet};
use std::sync::atomic::Ordering;

use super::Accounting;
use super::evidence::{Contents, Depth, Evidence, FoundBlob};
use super::examine::{Occasion, Outcome};
use crate::blob::{Link, MAX_SHARDS, Manifest, Owner, Role, TrailerError};
use crate::catalog::{BlobState, LogState, Replayed, SURVEY_DUE, Tally};
use crate::device::{BlobName, OnlineDevice, Work};
use crate::name::SEGMENT_PREFIX;
use crate::service::blobs::homes::Roster;
use crate::service::{Progress, Result, ServiceError, blocking};

/// No log gets this far, and a name that only looks like a segment's must not use up the numbers.
const LATEST_NUMBER: u64 = 1 << 43;

/// What comparing the catalog with the log came to.
#[derive(Debug, Clone, Copy, Default)]
pub(in crate::service) struct Comparison {
    pub replayed: Replayed,
    /// Whether it believed a log without a seal, although there is a key.
    pub is_unsealed: bool,
    /// Whether the log has no checkpoint yet, or is to be ignored.
    pub is_passed_over: bool,
}

/// The segments to replay, the earliest first.
struct Chain {
    segments: Vec<Manifest>,
    is_from_checkpoint: bool,
}

impl Accounting {
    /// Brings the catalog up to date, if it has gone back while the server ran.
    pub(in crate::service) async fn catch_up(&self) -> Result<()> {
        if self.replay_if_behind(false, &Progress::default()).await?.is_passed_over {
            self.begin_log().await?;
        }
        if self.take_back_last_stored().await? || self.is_survey_due().await? {
            self.is_surveyed.store(false, Ordering::Relaxed);
            self.survey().await?;
        }
        Ok(())
    }

    /// Whether the catalog may lack plain writes, so that nothing may be served before a survey.
    pub(in crate::service) async fn is_survey_due(&self) -> Result<bool> {
        self.blobs.catalog.note_timeline().await?;
        Ok(self.blobs.catalog.settings().await?.get(SURVEY_DUE).is_some_and(|due| due == "true"))
    }

    /// Whether the catalog lacks the latest segment or the latest write of this process.
    pub(in crate::service) async fn has_gone_back(&self) -> Result<bool> {
        let last_head = self.log.last_head();
        Ok(self.segments.log_state().await?.unwrap_or_default().head() < last_head
            || self.lost_write().await?.is_some())
    }

    async fn lost_write(&self) -> Result<Option<BlobName>> {
        let Some(name) = *self.last_stored.lock() else { return Ok(None) };
        let state = self.blobs.catalog.blob(name).await?.map(|row| row.state);
        Ok(state.is_none_or(|state| state == BlobState::Writing).then_some(name))
    }

    /// Says whether the catalog had lost it, and so perhaps others.
    async fn take_back_last_stored(&self) -> Result<bool> {
        let Some(name) = self.lost_write().await? else { return Ok(false) };
        let outcome = self.account_for(name, Occasion::Rebuild).await?;
        self.last_stored.lock().take_if(|last| *last == name);
        Ok(outcome != Outcome::Settled)
    }

    pub(in crate::service) async fn replay_if_behind(
        &self,
        believes_unsealed: bool,
        progress: &Progress,
    ) -> Result<Comparison> {
        let mut comparison = Comparison::default();
        loop {
            // The state is read after the listing, so that it knows of any segment that another front end is writing.
            let (segments, silent) = self.list_segments().await?;
            let state = self.segments.log_state().await?;
            let Some(head) = self.find_head(&segments, &state.clone().unwrap_or_default()).await? else {
                self.log.note_compared(self.may_hide_segment(&silent).await?);
                return Ok(comparison);
            };
            comparison.is_unsealed = head.key.is_none() && self.blobs.keys.newest().is_some();
            if comparison.is_unsealed
                && !believes_unsealed
                && self.is_log_sealed(&segments, state.as_ref()).await?
            {
                let reason = format!(
                    "the log's latest segment {} has no seal, though earlier ones have. If a server without the key wrote it, run `tannery rebuild-catalog --trust-unsealed`. Otherwise delete the files of that name from the devices",
                    head.name
                );
                return Err(ServiceError::CatalogBehind { reason, lacks_key: false });
            }
            self.flush_devices(head.devices.clone()).await?;
            let Some(mut chain) = self.chain_to(&head, state.as_ref()).await? else {
                return Ok(Comparison { is_passed_over: true, ..comparison });
            };
            tracing::warn!(
                segments = chain.segments.len(),
                "the catalog is older than its devices; replaying their log"
            );
            let (seen, mut replayed) = (state.unwrap_or_default(), None);
            while replayed.is_none()
                && self.segments.log_state().await?.unwrap_or_default().attempt == seen.attempt
            {
                replayed = self.replay(&chain, &seen, progress).await?;
                if replayed.is_none() && !chain.is_from_checkpoint {
                    chain = self
                        .chain_to(&head, None)
                        .await?
                        .ok_or_else(|| gap(head.name, "it follows no checkpoint", false))?;
                }
            }
            if let Some(replayed @ Replayed { segments, versions, others }) = replayed {
                tracing::info!(segments, versions, others, "the catalog has caught up with the log");
                comparison.replayed = replayed;
            }
            self.blobs.follow_duties().await?;
        }
    }

    /// Declares the catalog true, whatever segments there are.
    pub(in crate::service) async fn begin_log(&self) -> Result<()> {
        let numbers = self.list_segments().await?.0.into_iter().filter_map(BlobName::segment_number);
        let passed_over = numbers.filter(|number| *number < LATEST_NUMBER).max();
        Ok(self.segments.begin_log(passed_over.unwrap_or(0)).await?)
    }

    /// The names, and the devices that could not be listed. Any segment is on half of its devices at least.
    async fn list_segments(&self) -> Result<(BTreeSet<BlobName>, Vec<usize>)> {
        let devices = self.blobs.devices.clone();
        blocking(move || {
            let list = |device: &OnlineDevice| {
                let mut names = Vec::new();
                device.list(SEGMENT_PREFIX, &mut |name, _| names.push(name)).map(|()| names)
            };
            let (numbers, mut names, mut silent) = (devices.in_use(), BTreeSet::new(), Vec::new());
            let spare = numbers.len().min(MAX_SHARDS).saturating_sub(1) / 2;
            for (number, listed) in
                numbers.iter().zip(devices.call_each(numbers.clone(), (Work::Scan, None, spare), list))
            {
                listed.map_or_else(|_| silent.push(*number), |listed| names.extend(listed));
            }
            (names, silent)
        })
        .await
    }

    /// A location that has been listed in the settings, and never taken into use, hides nothing.
    async fn may_hide_segment(&self, silent: &[usize]) -> Result<bool> {
        if silent.is_empty() || Roster::of(&self.blobs.devices).is_one_node_of_several(silent) {
            return Ok(false);
        }
        let tallies = self.blobs.catalog.tallies().await?;
        let homes = tallies.iter().filter_map(Tally::blob_profile).flat_map(|blob| {
            (0..blob.devices.len())
                .filter(|&shard| !blob.damage().missing.contains(shard))
                .map(|shard| blob.devices[shard])
        });
        let used = BTreeSet::from_iter(homes);
        Ok(2 * silent.iter().filter(|device| used.contains(device)).count() > used.len().min(MAX_SHARDS))
    }

    /// The latest segment that the catalog does not know. One that cannot be read must have been cut off.
    async fn find_head(&self, segments: &BTreeSet<BlobName>, state: &LogState) -> Result<Option<Manifest>> {
        let mut committed = HashSet::new();
        for &name in segments.iter().rev().take_while(|name| name.segment_number() > Some(state.attempt)) {
            if self.blobs.catalog.blob(name).await?.is_some() {
                continue;
            }
            let evidence = self.evidence(name, Depth::Everything).await?;
            if let Ok(found) = &evidence.blob {
                let manifest = &found.blob.entry.manifest;
                if manifest.owner != Owner::Log {
                    continue;
                } else if found.is_complete {
                    return Ok(Some(manifest.clone()));
                }
                committed.extend(links(manifest).0.map(|previous| previous.segment));
            }
            if committed.contains(&name) || evidence.holders > 0 && self.may_be_acknowledged(&evidence) {
                return Err(unreadable(name, &evidence));
            }
        }
        Ok(None)
    }

    async fn is_log_sealed(&self, segments: &BTreeSet<BlobName>, state: Option<&LogState>) -> Result<bool> {
        let known = state.map_or(0, |state| state.attempt);
        for &name in segments.iter().rev().take_while(|name| name.segment_number() > Some(known)) {
            if self
                .evidence(name, Depth::Listing)
                .await?
                .blob
                .is_ok_and(|found| found.blob.entry.manifest.key.is_some())
            {
                return Ok(true);
            }
        }
        Ok(state.is_some_and(|state| state.is_sealed))
    }

    /// Goes back to the catalog's head, or else to the latest checkpoint. There may be neither.
    async fn chain_to(&self, head: &Manifest, own: Option<&LogState>) -> Result<Option<Chain>> {
        let (checkpoint, mut segments) = (links(head).1, vec![head.clone()]);
        let is_from_checkpoint = loop {
            let earliest = &segments[segments.len() - 1];
            let previous = links(earliest).0.cloned();
            if own.is_some_and(|own| own.head == previous) && (previous.is_some() || checkpoint.is_none()) {
                break false;
            } else if Some(earliest.name) == checkpoint {
                break true;
            }
            let Some(Link { segment, blake3 }) = previous else { return Ok(None) };
            let evidence = self.evidence(segment, Depth::Listing).await?;
            match &evidence.blob {
                Ok(found) if found.blob.entry.manifest.blake3 == blake3 => {
                    segments.push(found.blob.entry.manifest.clone())
                }
                Ok(_) => return Err(gap(segment, "it is not the one that the next segment names", false)),
                Err(_) => return Err(unreadable(segment, &evidence)),
            }
        };
        segments.reverse();
        Ok(Some(Chain { segments, is_from_checkpoint }))
    }

    async fn replay(&self, chain: &Chain, seen: &LogState, progress: &Progress) -> Result<Option<Replayed>> {
        let Some(mut replay) = self.segments.begin_replay(seen, chain.is_from_checkpoint).await? else {
            return Ok(None);
        };
        progress.expect(chain.segments.iter().map(|segment| segment.size).sum());
        for segment in &chain.segments {
            let evidence = self.evidence(segment.name, Depth::Everything).await?;
            let failure = unreadable(segment.name, &evidence);
            match evidence.into_complete().filter(|found| found.blob.entry.manifest == *segment) {
                Some(FoundBlob { blob, contents: Contents::Segment(contents), .. }) => {
                    replay.apply(&blob, contents).await?
                }
                _ => return Err(failure),
            }
            progress.advance(segment.size);
        }
        Ok(replay.finish().await?)
    }
}

/// The segment before one, and the first of its checkpoint.
fn links(segment: &Manifest) -> (Option<&Link>, Option<BlobName>) {
    match &segment.role {
        Some(Role::Segment { previous, checkpoint }) => (previous.as_ref(), *checkpoint),
        _ => (None, None),
    }
}

fn unreadable(segment: BlobName, evidence: &Evidence) -> ServiceError {
    gap(segment, &evidence.excuse(), matches!(evidence.blob, Err(TrailerError::Key(_))))
}

fn gap(segment: BlobName, cause: &str, lacks_key: bool) -> ServiceError {
    let remedy = match lacks_key {
        true => {
            "Try again with the key. If that is lost, run `tannery rebuild-catalog --ignore-missing-keys`"
        }
        false => {
            "Bring back the devices that are away. If they are lost, run `tannery rebuild-catalog --ignore-log`"
        }
    };
    let reason = format!(
        "the catalog is older than the log on the devices, whose segment {segment} cannot be read: {cause}. {remedy}"
    );
    ServiceError::CatalogBehind { reason, lacks_key }
}
