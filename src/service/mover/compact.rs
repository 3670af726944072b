//! Merging small packs, and rewriting those with much that is unused.
//!
//! By itself it merges blobs only when there are several of about one size, and rewrites one only when
//! half of it is unused. So a byte is written at most once for each tier, and once more for each byte that ends.
//!
//! A new blob is never less safe than those that it replaces, so while a device is away most have to wait.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashlink::LruCache;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::report::note_reason;
use super::{Mover, PAUSE};
use crate::catalog::{BlobState, Candidate, Release, VersionId};
use crate::device::{BlobName, DeviceState, Duty, Purpose};
use crate::host::patiently;
use crate::service::write::{Repacking, Rewritten};
use crate::service::{Result, ServiceError, uncancellable};

/// A new blob takes no further source once it has this many bytes.
const FULL_BYTES: u64 = 4 << 20;

/// A blob below one of these sizes, and not below the one before, is in its tier.
const TIERS: [u64; 3] = [32 << 10, 256 << 10, 2 << 20];
const MERGED_AT: usize = 8;

/// A blob is rewritten when one part in this many is unused, and sooner once a device is full.
const WASTED_SHARE: i64 = 2;
const WASTED_SHARE_WHEN_FULL: i64 = 8;

/// The background leaves a blob alone for this long after failing with it, unless a device changes its state.
const REST_AFTER_FAILURE: Duration = Duration::from_secs(300);
const RESTING_BLOBS: usize = 1 << 16;

/// The bytes of a version that has ended stay in a pack for at most this long, while a server runs.
const PURGED_AFTER: Duration = Duration::from_secs(7 * 24 * 3600);

/// A reader that lingers for longer is not waited for.
const COLLECTION_PATIENCE: Duration = Duration::from_secs(30);

/// What a compaction did.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
pub struct CompactReport {
    /// The blobs that it has replaced or found unused.
    pub blobs_freed: u64,
    /// Their size on the devices.
    pub bytes_freed: u64,
    pub blobs_written: u64,
    pub bytes_written: u64,
    /// The blobs that it could not empty, or could not yet delete from every device.
    pub failed: u64,
    /// Why.
    pub reasons: Vec<String>,
}

/// How far a compaction goes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Effort {
    Due,
    All,
}

/// Why some blobs are rewritten.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Gain {
    /// Each one's space.
    Space,
    /// There are fewer afterwards, which takes two at least.
    Merging,
}

/// What one compaction tells the next.
#[derive(Debug)]
pub(super) struct Memory {
    /// The last of the unpacked objects that the background has looked at.
    last_single: Option<VersionId>,
    failed: LruCache<BlobName, Instant>,
    /// The devices, as they were then.
    states: Vec<DeviceState>,
}

/// One compaction.
struct Compaction<'a> {
    mover: &'a Mover,
    memory: &'a mut Memory,
    effort: Effort,
    report: CompactReport,
    freed: Vec<BlobName>,
}

impl Default for Memory {
    fn default() -> Self {
        Self { last_single: None, failed: LruCache::new(RESTING_BLOBS), states: Vec::new() }
    }
}

impl Mover {
    /// Returns when nothing unused is left on the devices, and no small blob that could be merged.
    pub async fn compact(self: &Arc<Self>) -> Result<CompactReport> {
        let mover = self.clone();
        uncancellable(async move {
            let mut memory = patiently(&*mover.blobs.host, mover.compaction.lock()).await;
            Compaction::new(&mover, &mut memory, Effort::All).run().await
        })
        .await
    }

    /// Does what is due. It must not be cancelled.
    pub(in crate::service) async fn compact_if_due(&self) -> Result<()> {
        let Ok(mut memory) = self.compaction.try_lock() else { return Ok(()) };
        for reason in Compaction::new(self, &mut memory, Effort::Due).run().await?.reasons {
            tracing::warn!(reason, "could not compact a blob");
        }
        Ok(())
    }
}

impl<'a> Compaction<'a> {
    fn new(mover: &'a Mover, memory: &'a mut Memory, effort: Effort) -> Self {
        let serving = mover.blobs.devices.health().into_iter().filter(|health| health.duty == Duty::Serving);
        let states = Vec::from_iter(serving.map(|health| health.state()));
        if effort == Effort::All || states != memory.states {
            memory.failed.clear();
            memory.states = states;
        }
        Self { mover, memory, effort, report: Default::default(), freed: Vec::new() }
    }

    /// What frees room comes first. The names of deleted messages go with the checkpoint.
    async fn run(mut self) -> Result<CompactReport> {
        self.purge().await?;
        self.pack_singles().await?;
        self.merge().await?;
        if self.effort == Effort::All {
            if let Err(error) = self.mover.log.checkpoint().await {
                self.fail(1, format!("the log: {error}"));
            }
            self.await_collection().await?;
        }
        Ok(self.report)
    }

    /// Packs the small objects that have blobs of their own. The background takes a page at a time.
    async fn pack_singles(&mut self) -> Result<()> {
        let mut after = self.memory.last_single.filter(|_| self.effort == Effort::Due);
        loop {
            let page = self.mover.rewriter.packs.unpacked(after).await?;
            let singles =
                page.iter().map(|tenant| Candidate { blob: tenant.blob, size: tenant.head.size, waste: 0 });
            self.rewrite(singles.collect(), Gain::Space).await?;
            after = page.last().map(|tenant| tenant.head.version);
            if after.is_none() || self.effort == Effort::Due {
                self.memory.last_single = after;
                return Ok(());
            }
        }
    }

    /// Writers may make new work for ever, so it makes one walk.
    async fn purge(&mut self) -> Result<()> {
        let (catalog, mut after) = (&self.mover.rewriter.packs, None);
        let since = match self.effort {
            Effort::Due => catalog.now() - PURGED_AFTER.as_secs() as i64,
            Effort::All => i64::MAX,
        };
        let share = if self.memory.states.contains(&DeviceState::Full) {
            WASTED_SHARE_WHEN_FULL
        } else {
            WASTED_SHARE
        };
        loop {
            let mut page = catalog.wasteful(share, since, after).await?;
            let Some(last) = page.last() else { return Ok(()) };
            after = Some(last.blob);
            // On a full disk, those that need the least room make room for the others.
            page.sort_by_key(used_bytes);
            self.rewrite(page, Gain::Space).await?;
        }
    }

    async fn merge(&mut self) -> Result<()> {
        let mut seen = HashSet::new();
        loop {
            let (mut small, is_all) = self.mover.rewriter.packs.smaller_than(TIERS[TIERS.len() - 1]).await?;
            let has_news =
                small.iter().fold(false, |has_news, candidate| seen.insert(candidate.blob) | has_news);
            small.retain(|candidate| !self.is_resting(candidate));
            small.truncate(self.worth_merging(&small));
            self.rewrite(small, Gain::Merging).await?;
            if is_all || !has_news || self.effort == Effort::Due {
                return Ok(());
            }
        }
    }

    fn is_resting(&self, candidate: &Candidate) -> bool {
        self.memory.failed.peek(&candidate.blob).is_some_and(|failed| failed.elapsed() < REST_AFTER_FAILURE)
    }

    /// How many of these blobs, the smallest first.
    fn worth_merging(&self, small: &[Candidate]) -> usize {
        let ends = TIERS.map(|size| small.partition_point(|candidate| candidate.size < size));
        let is_crowded =
            |tier: &usize| ends[*tier] - tier.checked_sub(1).map_or(0, |below| ends[below]) >= MERGED_AT;
        match self.effort {
            Effort::Due => (0..TIERS.len()).rfind(is_crowded).map_or(0, |tier| ends[tier]),
            Effort::All if small.len() > 1 => small.len(),
            Effort::All => 0,
        }
    }

    async fn rewrite(&mut self, mut candidates: Vec<Candidate>, gain: Gain) -> Result<()> {
        candidates.retain(|candidate| !self.is_resting(candidate));
        let mut batches = batches(&candidates);
        batches.reverse();
        while let Some(batch) = batches.pop() {
            if gain == Gain::Merging && batch.len() < 2 {
                continue;
            }
            let rewritten = self.rewrite_batch(batch).await;
            // On a full disk the next needs the room that this one has freed.
            let is_full = self.memory.states.contains(&DeviceState::Full);
            if is_full || self.effort == Effort::All {
                self.mover.log.flush_and_collect().await?;
            }
            if is_full && self.mover.blobs.end_needless_leases().await? {
                self.mover.collector.collect_all(Release::Logged).await?;
            }
            match rewritten {
                Ok(rewritten) => rewritten.into_iter().for_each(|rewritten| self.note(batch, rewritten)),
                // Fewer need less room, and may all be blobs that have lacked a shard anyway.
                Err(
                    error @ (ServiceError::StorageFull(_)
                    | ServiceError::DevicesUnavailable(_)
                    | ServiceError::Conflict(_)),
                ) => {
                    let (first, second) = batch.split_at(batch.len() / 2);
                    if batch.len() > if gain == Gain::Merging { 2 } else { 1 } {
                        batches.extend([second, first]);
                    } else {
                        self.rest(batch);
                        self.fail(batch.len() as u64, error.to_string());
                    }
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// There is nothing if another front end has come to the same batch.
    async fn rewrite_batch(&self, batch: &[Candidate]) -> Result<Option<Rewritten>> {
        let (Mover { rewriter, leases, .. }, purpose) = (self.mover, Purpose::Compaction);
        let (sources, size) =
            (Vec::from_iter(batch.iter().map(|source| source.blob)), batch.iter().map(used_bytes).sum());
        let is_due = self.effort == Effort::Due;
        let work = rewriter.repack(&sources, Repacking { purpose, size });
        if is_due { leases.with(sources[0], work).await?.transpose() } else { work.await.map(Some) }
    }

    fn note(&mut self, batch: &[Candidate], rewritten: Rewritten) {
        self.report.blobs_written += u64::from(rewritten.bytes_written > 0);
        self.report.bytes_written += rewritten.bytes_written;
        self.report.blobs_freed += rewritten.freed.len() as u64;
        self.report.bytes_freed += rewritten.freed.iter().map(|(_, bytes)| bytes).sum::<u64>();
        self.mover.metrics.compacted_bytes.inc_by(rewritten.bytes_written);
        if !rewritten.failures.is_empty() {
            self.rest(batch);
        }
        rewritten.failures.into_iter().for_each(|reason| self.fail(1, reason));
        if self.effort == Effort::All {
            self.freed.extend(rewritten.freed.iter().map(|(blob, _)| blob));
        }
    }

    fn rest(&mut self, batch: &[Candidate]) {
        batch.iter().for_each(|candidate| _ = self.memory.failed.insert(candidate.blob, Instant::now()));
    }

    /// Waits until what it has freed is off the devices, and reports what is not.
    async fn await_collection(&mut self) -> Result<()> {
        let (Mover { blobs, collector, .. }, began) = (self.mover, tokio::time::Instant::now());
        blobs.end_needless_leases().await?;
        collector.collect_all(Release::Logged).await?;
        for page in std::mem::take(&mut self.freed).chunks(512) {
            while !blobs.catalog.released_among(page).await?.is_empty()
                && began.elapsed() < COLLECTION_PATIENCE
            {
                blobs.host.sleep(PAUSE).await;
                blobs.end_needless_leases().await?;
                collector.collect_all(Release::Logged).await?;
            }
            let mut left = blobs.catalog.some_blobs(page).await?;
            left.retain(|row| row.state != BlobState::Collected);
            if !left.is_empty() {
                self.fail(
                    left.len() as u64,
                    "old shards stay until their devices are back, or their readers done".into(),
                );
            }
        }
        Ok(())
    }

    fn fail(&mut self, blobs: u64, reason: String) {
        self.report.failed += blobs;
        note_reason(&mut self.report.reasons, reason);
    }
}

fn used_bytes(candidate: &Candidate) -> u64 {
    candidate.size.saturating_sub(candidate.waste)
}

/// Runs of candidates that each fill a new blob.
fn batches(mut candidates: &[Candidate]) -> Vec<&[Candidate]> {
    let mut batches = Vec::new();
    while !candidates.is_empty() {
        let sizes_before =
            candidates.iter().scan(0, |size, next| Some(std::mem::replace(size, *size + used_bytes(next))));
        let count = sizes_before.take_while(|&before| before < FULL_BYTES).count();
        batches.extend(candidates.split_off(..count));
    }
    batches
}
