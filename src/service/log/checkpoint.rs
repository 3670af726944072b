//! Bounding the log: a checkpoint states everything anew, and then the segments before it go.

use super::Log;
use super::segment::choose_code;
use crate::blob::tolerance_of;
use crate::catalog::{BlobProfile, Checkpoint, Finding, LogSize, Tally};
use crate::service::{Result, ServiceError, blocking};

/// No checkpoint is due for growth before there are this many segments after the last.
const FEWEST_SEGMENTS: u64 = 32;

/// What a segment costs besides its bytes: about a block on each device.
const SEGMENT_OVERHEAD: u64 = 48 << 10;

/// A smaller checkpoint is not written anew just because the store has shrunk.
const SMALL_BYTES: u64 = 1 << 20;

/// The name of a deleted message stays in the log for at most this long, while a server runs.
const OLDEST_SECONDS: i64 = 7 * 24 * 3600;

impl Log {
    /// Returns once every segment that there is now has been retired.
    pub async fn checkpoint(&self) -> Result<()> {
        let head = self.table.log_state().await?.unwrap_or_default().head();
        if !self.may_restate(&self.table.tallies().await?) {
            return Err(ServiceError::Conflict(
                "the log names sealed messages, and cannot be written anew without a key; set key_file"
                    .into(),
            ));
        }
        self.restate_until(|checkpoint| Some(checkpoint.first) > head).await
    }

    pub async fn checkpoint_if_due(&self) -> Result<()> {
        let (state, tallies) =
            (self.table.log_state().await?.unwrap_or_default(), self.table.tallies().await?);
        if state.has_needless_segments {
            return self.restate_until(|_| true).await;
        }
        let is_due = match state.checkpoint {
            _ if !self.may_restate(&tallies) => false,
            Some(last) if !state.is_restating() => {
                self.has_grown(last, &tallies).await? || self.is_unfit(tallies).await?
            }
            _ => true,
        };
        let last = state.checkpoint.map(|last| last.first);
        if is_due { self.restate_until(|checkpoint| Some(checkpoint.first) != last).await } else { Ok(()) }
    }

    /// Without a key, the names of sealed messages would be written in the clear.
    pub(super) fn may_restate(&self, tallies: &[Tally]) -> bool {
        let mut profiles = tallies.iter().filter_map(Tally::blob_profile);
        self.blobs.keys.newest().is_some()
            || profiles.all(|profile| profile.is_segment || profile.key.is_none())
    }

    async fn restate_until(&self, is_enough: impl Fn(Checkpoint) -> bool + Sync) -> Result<()> {
        let is_done = async || {
            let state = self.table.log_state().await?.unwrap_or_default();
            Ok(state.checkpoint.is_some_and(&is_enough) && !state.has_needless_segments)
        };
        self.ship_until(true, is_done).await
    }

    async fn has_grown(&self, last: Checkpoint, tallies: &[Tally]) -> Result<bool> {
        let [before, since] = self.table.log_sizes(last.last).await?;
        let cost = |size: LogSize| size.bytes + size.segments * SEGMENT_OVERHEAD;
        let versions: u64 = tallies.iter().map(|tally| tally.messages).sum();
        Ok(since.segments >= FEWEST_SEGMENTS && cost(since) >= cost(before)
            || before.bytes > SMALL_BYTES && 2 * versions < last.versions
            || since.segments > 0 && self.table.now() - last.ended > OLDEST_SECONDS)
    }

    /// Whether a segment is destroyed, or less safe than a new one would be.
    async fn is_unfit(&self, tallies: Vec<Tally>) -> Result<bool> {
        let (blobs, config) = (self.blobs.clone(), self.config.clone());
        blocking(move || {
            let serving = blobs.devices.serving();
            let (_, wanted) = choose_code(&config, serving.len(), &tallies)?;
            let is_unfit = |segment: &BlobProfile| {
                segment.damage().finding == Finding::Destroyed
                    || blobs.keys.newest().is_some()
                        && segment.key.is_none_or(|key| blobs.keys.find(key).is_err())
                    || segment.devices.iter().any(|home| !serving.contains(home))
                    || tolerance_of(segment.inner, segment.graph, segment.devices.len())
                        .is_ok_and(|own| own < wanted)
            };
            Ok(tallies.iter().filter_map(Tally::blob_profile).filter(|blob| blob.is_segment).any(is_unfit))
        })
        .await?
    }
}
